"""Printing a kernel as numba source that works on whole vectors of cells.

A kernel gets one table of 64-bit integers:

    cells, address of the uniform constants, address of the attention bits,
    the address of each of `kernel.rows`,
    for each of `kernel.rings`: room for the address of the present slot, and then the ring's address,
        its number of slots, and the bytes from slot to slot

Its three loops give the same bits. The fast one is a pipeline, and may assume small exponents. The plain
one takes any voltage, and cells too few to fill the pipeline. The narrow one spares a lone cell the wide
instructions, which slow the CPU's clock.
"""

from hhstream.codegen.fusing import fuse_multiply_adds
from hhstream.codegen.printing import Printer
from hhstream.codegen.small_exponents import EXPONENT, assume_small_exponents, small_exponents
from hhstream.codegen.statements import ATTENTION, Kernel
from hhstream.model.expression import Symbol

_CELLS, _CONSTANTS, _ATTENTION, _HEADER = range(4)
_NARROW = 2  # cells
_RENAMED = {"min": "minimum", "max": "maximum", "abs": "absolute", "pow": "power"}


class _NumbaPrinter(Printer):
    """`layout` is the kernel that the table was made for."""

    def __init__(self, kernel: Kernel, layout: Kernel) -> None:
        super().__init__(kernel)
        self.rows = {place: _HEADER + n for n, place in enumerate(layout.rows)}
        self.rings = {name: _HEADER + len(self.rows) + 4 * n for n, name in enumerate(layout.rings)}

    def function(self, name: str, operands: list[str]) -> str:
        return super().function(_RENAMED.get(name, name), operands)

    def assign(self, name: str, value: str, *, truth: bool) -> str:
        return f"{name} = {value}"

    def load(self, place: Symbol) -> str:
        match place.role:
            case "uniform":
                return f"cells.uniform({_CONSTANTS}, {place.name})"
            case "arrival":
                return f"cells.arrivals({self.rings[place.name]}, {int(place.tap != 'start')})"
        return f"cells.load({self.rows[place]})"

    def store(self, place: Symbol, value: str) -> str:
        if place == ATTENTION:
            return f"cells.store_bits({_ATTENTION}, {value})"
        if place == EXPONENT:
            return f"yield {value}"
        return f"cells.store({self.rows[place]}, {value})"

    def clear(self, synapse: str) -> str:
        return f"cells.clear_arrivals({self.rings[synapse]})"

    def definition(self, name: str) -> list[str]:
        return ["", "", f"def {name}(cells):", *(f"    {line}" for line in self.body())]


def numba_source(kernel: Kernel, precision: str, register_bytes: int) -> str:
    """Return a module that defines `kernel(table, step, offset)`, for a CPU with vector registers of this size."""
    lanes = max(8, register_bytes // {"float32": 4, "float64": 8}[precision])  # attention is stored in whole bytes
    whole = _NumbaPrinter(fuse_multiply_adds(kernel), kernel)
    short = assume_small_exponents(whole.kernel)
    lines = ["from hhstream.codegen.kernel_names import *", *whole.definition("whole_step")]
    loops = [f"V = Lanes({precision}, {lanes})", "plain_loop, _ = cell_loop(V, whole_step, pipeline=False)"]
    loops.append(f"narrow_loop, _ = cell_loop(Lanes({precision}, {_NARROW}), whole_step, pipeline=False)")
    fast_step, fast_fits = "whole_step", f"table[{_CELLS}] >= fewest_cells"
    if (exponents := small_exponents(short)).statements:
        lines += _NumbaPrinter(short, kernel).definition("short_step")
        lines += _NumbaPrinter(exponents, kernel).definition("exponents")
        loops.append(f"exponents_are_small = all_small(Lanes({precision}, {4 * lanes}), exponents)")
        fast_step, fast_fits = "short_step", f"{fast_fits} and exponents_are_small(table)"
    loops.append(f"fast_loop, fewest_cells = cell_loop(V, {fast_step}, pipeline=True)")
    lines += ["", "", *loops, "", "", "def kernel(table, step, offset):"]
    for at in whole.rings.values():
        lines.append(f"    table[{at}] = table[{at + 1}] + ring_slot(step, table[{at + 2}]) * table[{at + 3}]")
    lines += [f"    if table[{_CELLS}] <= {_NARROW}:", "        narrow_loop(table)"]
    lines += [f"    elif {fast_fits}:", "        fast_loop(table)", "    else:", "        plain_loop(table)", ""]
    return "\n".join(lines)
