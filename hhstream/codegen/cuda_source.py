"""Printing a kernel as CUDA statements for one cell.

The caller wraps them in a function that defines `real`, `cell`, `constants` and the names below.
"""

from collections.abc import Mapping

from hhstream.codegen.printing import Printer
from hhstream.codegen.statements import Kernel
from hhstream.model.expression import Symbol

_RENAMED = {"min": "minimum", "max": "maximum", "abs": "fabs", "bounded_exp": "exp"}


class _CudaPrinter(Printer):
    def __init__(self, kernel: Kernel, places: Mapping[Symbol, str]) -> None:
        super().__init__(kernel)
        self.places = places

    def literal(self, value: float) -> str:
        return f"real({value!r})"

    def function(self, name: str, operands: list[str]) -> str:
        return super().function(_RENAMED.get(name, name), operands)

    def assign(self, name: str, value: str, *, truth: bool) -> str:
        return f"const {'bool' if truth else 'real'} {name} = {value};"

    def load(self, place: Symbol) -> str:
        return f"constants[{place.name}]" if place.role == "uniform" else self.places[place]

    def store(self, place: Symbol, value: str) -> str:
        return f"{self.places[place]} = {value};"

    def clear(self, synapse: str) -> str:
        return f"{self.places[Symbol('arrival', synapse)]};"


def cuda_statements(kernel: Kernel, places: Mapping[Symbol, str]) -> list[str]:
    """`places` gives the C expression of each place. For a synapse's arrivals as a whole, it clears them."""
    return list(_CudaPrinter(kernel, places).body())
