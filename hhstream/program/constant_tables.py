"""The constants of a pool's instances, as the tables that kernels.instances reads."""

import numpy as np

from hhstream.codegen.statements import CellProgram
from hhstream.ir.records import Array
from hhstream.kernels.instances import SHEET, ConstantTable
from hhstream.kernels.tasks import GROUP, padded
from hhstream.model.diagram import VOLTAGE, Diagram
from hhstream.model.symbolic.expression import names_in
from hhstream.network.values import Numbers
from hhstream.program.state import aligned


def table_columns(diagram: Diagram, program: CellProgram) -> list[list[int]]:
    """Return the numbers of the constants in each of two tables.

    The first has those of the states' kinetics, which are many and seldom differ. The second has conductances,
    reversals and the like, which often do.
    """
    kinetic: set[str] = set()
    for name, each in diagram.filters.items():
        if name != VOLTAGE:
            kinetic |= names_in(each.change, "parameter") | names_in(each.rate, "parameter")
    tables: list[list[int]] = [[], []]
    for number, constant in enumerate(program.per_cell):
        others = names_in(constant, "parameter") & diagram.parameters.keys() - kinetic
        tables[bool(others) or not diagram.parameters].append(number)
    return tables


def constant_table(columns: list[Numbers], count: int, dtype: np.dtype) -> ConstantTable:
    """Return a table of constants, each of which is one number or has one for each of `count` entries."""
    sheets = (padded(count) + GROUP) // SHEET
    with np.errstate(over="ignore"):
        varying: dict[int, Array] = {
            number: np.pad(values, (0, sheets * SHEET - count), mode="edge").astype(dtype).reshape(sheets, SHEET)
            for number, values in enumerate(columns)
            if np.ndim(values) and count
        }
        examples = np.zeros(1, np.int64)
        sheet_of = np.zeros(sheets, np.int64)
        if varying:
            contents = np.concatenate(list(varying.values()), axis=1)
            keys = contents.view(f"V{contents[0].nbytes}").ravel()
            _, first_uses, numbers = np.unique(keys, return_index=True, return_inverse=True)
            examples, sheet_of = np.unique(first_uses[numbers], return_inverse=True)  # in the order of their use
        table = aligned(len(examples) * max(len(columns), 1) * SHEET, dtype)
        for number, values in enumerate(columns):
            column = table.reshape(len(examples), len(columns), SHEET)[:, number]
            column[:] = varying[number][examples] if number in varying else 0 if np.ndim(values) else values
    return ConstantTable(table, (sheet_of * (len(columns) * SHEET)).astype(np.uint32))
