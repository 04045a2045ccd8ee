"""A model's own formulas, as the compiler optimised them, inside a kernel."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import cast

from hhstream.codegen.statements import StageCode
from hhstream.ir.language import Readable, Writable, fma, function, maximum, minimum, real, where
from hhstream.ir.records import Record, Unchanging
from hhstream.ir.values import Integer, Operand
from hhstream.kernels import elementary
from hhstream.kernels.tasks import Arrivals, Cells, Places, Row, Slot, Task
from hhstream.model.symbolic.expression import Symbol

_OPERATIONS: dict[str, Callable[..., Operand]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "lt", "le", "eq", "ne", "abs")},
    **{name: getattr(elementary, name) for name in ("exp", "bounded_exp", "small_exp", "log", "atan", "erf")},
    "rough_root": elementary.rough_root,
    **{name: partial(function, name) for name in ("sqrt", "sin", "cos", "pow", "floor")},
    "div": operator.truediv,
    "and": operator.and_,
    "or": operator.or_,
    "negation": operator.invert,
    "where": where,
    "min": minimum,
    "max": maximum,
    "fma": fma,
    "fms": lambda a, b, c: fma(a, b, -c),
    "fnma": lambda a, b, c: fma(-a, b, c),
}


def apply(formulas: StageCode, places: Places, cell: Integer) -> None:
    """Write the formulas for one cell, or one vector of cells.

    `places` has a row for each place that they use, a Slot for each Symbol("arrival", synapse), and the
    array of their uniform constants under UNIFORM.
    """
    results: dict[int, Operand] = {}
    for number, (op, operands, place) in enumerate(formulas.statements):
        values = [results[operand] if isinstance(operand, int) else real(operand) for operand in operands]
        if place is None:
            results[number] = _OPERATIONS[op](*values)
        elif op == "store":
            cast(Writable, places[place])[cell] = values[0]
        elif op == "clear":
            cast(Slot, places[place]).clear(cell)
        elif place.role == "uniform":
            results[number] = cast(Readable, places[UNIFORM])[int(place.name)]
        elif place.role == "arrival":
            results[number] = cast(Slot, places[place._replace(tap="")]).read(cell, int(place.tap == "end"))
        else:
            results[number] = cast(Readable, places[place])[cell]


UNIFORM = Symbol("uniform", "")


@dataclass
class Formulas(Record):
    """Straight-line code, with the places that it reads and writes."""

    code: StageCode
    uniform: Unchanging
    rows: dict[Symbol, Row]
    arrivals: dict[str, Arrivals]

    def places(self, offset: int) -> dict[Symbol, Readable | Writable | Slot]:
        """Return what `apply` needs, for a step of the chunk."""
        slots = {Symbol("arrival", synapse): waiting.at(offset) for synapse, waiting in self.arrivals.items()}
        return {UNIFORM: self.uniform, **self.rows, **slots}


@dataclass
class Compute(Task):
    """Applies formulas to every cell. This is the step of the cells themselves."""

    cells: Cells
    formulas: Formulas

    def run(self, step: int, offset: int) -> None:
        self.cells.compute(self.formulas.code, self.formulas.places(offset))
