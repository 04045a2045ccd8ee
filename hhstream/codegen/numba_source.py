"""Printing a kernel as numba source that works on whole vectors of cells.

A kernel gets one table of 64-bit integers:

    cells, address of the uniform constants, address of the attention bits, whether to prefetch,
    the address of each of `kernel.rows`,
    for each of `kernel.rings`: its address, its number of slots, and the bytes from slot to slot
"""

from hhstream.codegen.passes import split_into_passes
from hhstream.codegen.printing import Printer, mangle
from hhstream.codegen.statements import ATTENTION, Kernel
from hhstream.config.units import NUMBER
from hhstream.model.expression import Symbol

_HEADER = 4
_RENAMED = {"min": "minimum", "max": "maximum", "abs": "absolute", "pow": "power"}


class _NumbaPrinter(Printer):
    def __init__(self, part: Kernel, whole: Kernel, first_name: int) -> None:
        super().__init__(part, first_name)
        self.rows = {place: f"row_{n}, cell" for n, place in enumerate(whole.rows)}
        self.rings = whole.rings

    def row(self, place: Symbol) -> str:
        return self.rows.get(place) or f"scratch, cell - block + {place.name} * BLOCK"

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
        return f"load(V, {self.row(place)})"

    def store(self, place: Symbol, value: str) -> str:
        if place == ATTENTION:
            return f"store_bits(attention, cell, {value})"
        return f"store(V, {self.row(place)}, {value})"

    def clear(self, synapse: str) -> str:
        return f"store(PAIRS, ring_{self.rings.index(synapse)}, 2 * cell, 0.0)"


def numba_source(kernel: Kernel, precision: str, lanes: int, block: int) -> str:
    """Return a module that defines `kernel(table, step, offset)`.

    It takes `lanes` cells at a time, and `block` cells through each pass before the next.
    """
    passes = split_into_passes(kernel)
    scratch_rows = len({place for part in passes for place in part.places if place.role == "scratch"})
    lines = [
        "from hhstream.codegen.lane_functions import *",
        "",
        f"V, PAIRS, BLOCK = Lanes({precision}, {lanes}), Lanes({precision}, {2 * lanes}), {block}",
        "",
        "",
        "def kernel(table, step, offset):",
        "    cells, constants, attention, far = table[0], table[1], table[2], table[3]",
    ]
    lines += [f"    row_{n} = table[{_HEADER + n}]  # {mangle(place)}" for n, place in enumerate(kernel.rows)]
    lines += [f"    scratch = on_stack(V, {scratch_rows * block // lanes})"] * bool(scratch_rows)
    for ring in range(len(kernel.rings)):
        at = _HEADER + len(kernel.rows) + 3 * ring
        lines.append(f"    ring_{ring} = table[{at}] + ring_slot(step, table[{at + 1}]) * table[{at + 2}]")
    lines.append("    for block in range(0, cells, BLOCK):")
    names = 0
    for part in passes:
        lines.append(f"        for cell in range(block, block + BLOCK if block + BLOCK < cells else cells, {lanes}):")
        lines += [f"            {line}" for line in _NumbaPrinter(part, kernel, names).body()]
        if not names:  # fetch the next block's rows while this one computes
            rows = [n for n, place in enumerate(kernel.rows) if place.role in ("state", "per cell")]
            lines.append("            if far:")
            lines += [f"                prefetch(V, row_{n}, cell + BLOCK)" for n in rows]
            lines += [
                f"                prefetch(PAIRS, ring_{n}, 2 * (cell + BLOCK))" for n in range(len(kernel.rings))
            ]
        names += len(part.statements)
    return "\n".join([*lines, ""])
