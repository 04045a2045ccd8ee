"""Printing a kernel as numba source that works on whole vectors of cells.

A kernel gets one table of 64-bit integers:

    cells, address of the uniform constants, address of the attention bits,
    the address of each of `kernel.rows`,
    for each of `kernel.rings`: its address, its number of slots, and the bytes from slot to slot
"""

from hhstream.codegen.printing import Printer
from hhstream.codegen.statements import ATTENTION, Kernel
from hhstream.config.units import NUMBER
from hhstream.model.expression import Symbol

_HEADER = 3
_RENAMED = {"min": "minimum", "max": "maximum", "abs": "absolute", "pow": "power"}


class _NumbaPrinter(Printer):
    def __init__(self, kernel: Kernel) -> None:
        super().__init__(kernel)
        self.rows = {place: _HEADER + n for n, place in enumerate(kernel.rows)}
        self.rings = kernel.rings

    def function(self, name: str, operands: list[str]) -> str:
        if name == "where" and all(NUMBER.fullmatch(operand) for operand in operands[1:]):
            operands = [operands[0], f"spread(V, {operands[1]})", operands[2]]  # two literals have no type
        return super().function(_RENAMED.get(name, name), operands)

    def assign(self, name: str, value: str, *, truth: bool) -> str:
        return f"{name} = {value}"

    def load(self, place: Symbol) -> str:
        if place.role == "uniform":
            return f"broadcast(V, constants, {place.name})"
        if place.role == "arrival":
            half = "load_firsts" if place.tap == "start" else "load_seconds"
            return f"{half}(V, ring_{self.rings.index(place.name)}, cell)"
        return f"load(V, table[{self.rows[place]}], cell)"

    def store(self, place: Symbol, value: str) -> str:
        if place == ATTENTION:
            return f"store_bits(attention, cell, {value})"
        return f"store(V, table[{self.rows[place]}], cell, {value})"

    def clear(self, synapse: str) -> str:
        return f"store_pairs(V, ring_{self.rings.index(synapse)}, cell, 0.0, 0.0)"


def numba_source(kernel: Kernel, precision: str, lanes: int) -> str:
    """Return a module that defines `kernel(table, step, offset)`, for `lanes` cells at a time."""
    printer = _NumbaPrinter(kernel)
    lines = [
        "from hhstream.codegen.lane_functions import *",
        "",
        f"V = Lanes({precision}, {lanes})",
        "",
        "",
        "def kernel(table, step, offset):",
        "    constants, attention = table[1], table[2]",
    ]
    for ring in range(len(printer.rings)):
        at = _HEADER + len(printer.rows) + 3 * ring
        lines.append(f"    ring_{ring} = table[{at}] + ring_slot(step, table[{at + 1}]) * table[{at + 2}]")
    lines.append(f"    for cell in range(0, table[0], {lanes}):")
    return "\n".join([*lines, *(f"        {line}" for line in printer.body()), ""])
