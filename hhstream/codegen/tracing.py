"""Recording what a generated step does, one vector instruction at a time.

The step runs once on `Operation`s in place of numbers, and `cell_loops` then writes those in the order
that suits the CPU. That is also quicker than having numba infer a type for each of hundreds of values.
"""

from collections.abc import Callable
from functools import partialmethod
from typing import Any

from hhstream.codegen.lanes import OPERATORS, Lanes


class Operation:
    """A call of the method `name`, of a `lanes.Vector` or of `cell_loops.Cells`. It has a Vector's methods itself."""

    def __init__(self, trace: "Trace", name: str, arguments: tuple[Any, ...], *, on_cells: bool = False) -> None:
        self.trace, self.name, self.arguments, self.on_cells = trace, name, arguments, on_cells
        self.type = trace.lanes
        self.inputs = [argument for argument in arguments if isinstance(argument, Operation)]
        trace.operations.append(self)

    __hash__ = object.__hash__  # `==` is recorded like any other operator, and never reached for the same object

    def _call(self, name: str, *arguments: Any) -> "Operation":
        return Operation(self.trace, name, (self, *arguments))

    def like(self, value: Any) -> "Operation":
        return value if isinstance(value, Operation) else self.trace.literal(value)


for _name in (*OPERATORS, "__neg__", "__invert__", "bits_as", "choose", "fma", "llvm_function"):
    setattr(Operation, _name, partialmethod(Operation._call, _name))


class Trace:
    """What a step gets as `cells`. It records calls of the methods of `cell_loops.Cells`."""

    def __init__(self, lanes: Lanes, step: Callable[[Any], None]) -> None:
        self.lanes = lanes
        self.operations: list[Operation] = []
        step(self)

    def store(self, entry: int, value: Any) -> None:
        """A row that is copied is read by an operation of its own, so that no write depends on a row's old value."""
        if isinstance(value, Operation) and value.name == "load":
            value = self.load_to_copy(*value.arguments)
        Operation(self, "store", (entry, value), on_cells=True)

    def __getattr__(self, name: str) -> Callable[..., Operation]:
        return lambda *arguments: Operation(self, name, arguments, on_cells=True)
