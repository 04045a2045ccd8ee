"""What kernels can do besides Python's operators: convert, choose, load, store and count."""

from dataclasses import dataclass
from typing import Protocol
from typing import cast as checked_as

import numpy as np
from numpy.typing import DTypeLike, NDArray

from hhstream.ir.values import (
    BOOL,
    INT,
    Condition,
    DType,
    Integer,
    Operand,
    Value,
    alike,
    as_value,
    cast,
    emit,
    pure,
    target,
)


def real(number: Operand) -> Value:
    """Convert to the run's precision, in which states are kept."""
    return cast(number, target().real)


def wide(number: Operand) -> Value:
    """Convert to the precision of spike times and sums."""
    return cast(number, target().wide)


def integer(number: Operand) -> Value:
    """Convert to an int64. A float drops its fraction, and has to be finite."""
    return cast(number, INT)


def bits_as(value: Operand, dtype: DTypeLike) -> Value:
    """Read the same bits as another type."""
    return pure("bitcast", np.dtype(dtype), as_value(value))


def where(condition: Integer, yes: Operand, no: Operand) -> Value:
    """Choose without branching. Both sides are computed."""
    if_true, if_false = alike(yes, no)
    return pure("select", if_true.dtype, as_value(condition), if_true, if_false)


def minimum(x: Operand, y: Operand) -> Value:
    """Return the lesser, or x if either is NaN."""
    return where(y < x, y, x)


def maximum(x: Operand, y: Operand) -> Value:
    """Return the greater, or x if either is NaN."""
    return where(y > x, y, x)


def fma(a: Operand, b: Operand, c: Operand) -> Value:
    """Return a × b + c, rounded once. Nothing else is fused, so every loop rounds alike."""
    operands = alike(a, b, c)
    return pure("fma", operands[0].dtype, *operands)


def function(name: str, *operands: Operand) -> Value:
    """Apply a function of C's math library."""
    values = alike(*operands)
    return pure("function", values[0].dtype, *values, detail=name)


def is_finite(number: Operand) -> Condition:
    return number - number == 0


def lanes_in(number: Operand) -> int:
    """Return how many cells, or other neighbours, a value stands for."""
    return number.lanes if isinstance(number, Value) else 1


def like(lanes_of: Operand, number: Operand, dtype: DTypeLike) -> Value:
    """Return a number in every lane of another value, to start a variable that will differ between lanes."""
    value = cast(number, dtype)
    lanes = lanes_in(lanes_of)
    return value if lanes == 1 else shuffle([0] * lanes, value)


def first_lane(index: Integer) -> Value:
    """Return the first of the neighbours that an index stands for."""
    value = as_value(index)
    return value.inputs[0] if value.lanes > 1 else value


def shuffle(order: list[int], *vectors: Operand) -> Value:
    """Pick lanes by number from one vector, or from two laid end to end."""
    values = [as_value(vector) for vector in vectors]
    return emit("shuffle", values[0].dtype, *values, lanes=len(order), detail=tuple(order))


def pack(mask: Operand) -> Value:
    """Return an unsigned integer, of at least a byte, with a bit for each lane."""
    return emit("pack", np.dtype(f"u{max(lanes_in(mask) // 8, 1)}"), as_value(mask), lanes=1)


def any_lane(mask: Condition) -> Value:
    """Whether a condition holds in at least one lane."""
    return as_value(mask) if lanes_in(mask) == 1 else pack(mask) != 0


def machine(name: str, dtype: DTypeLike | None, *operands: Operand) -> Value:
    """Use an instruction that only one back end has. `dtype` is that of its result, if it has one."""
    return emit("machine", None if dtype is None else np.dtype(dtype), *map(as_value, operands), detail=name)


def truth(condition: object) -> Condition:
    """Return a condition as a Python bool if it is known now, and otherwise as a value."""
    if not isinstance(condition, Value):
        return bool(condition)
    return condition if condition.dtype == BOOL else condition != 0


class Readable(Protocol):
    """Whatever a kernel can load from: an array, a row, or one value that stands in for a row."""

    def __getitem__(self, index: Integer, /) -> Value: ...


class Writable(Protocol):
    """Whatever a kernel can store to."""

    def __setitem__(self, index: Integer, value: Operand, /) -> None: ...


class Storage(Readable, Writable, Protocol):
    """Whatever a kernel can both load from and store to."""


@dataclass(frozen=True)
class Pointer:
    """An array, as a kernel sees it. An `unchanging` one is not written while the kernel runs."""

    address: Value
    dtype: DType
    unchanging: bool = False

    def _place(self, index: Integer) -> tuple[Value, int]:
        """Return the index to load or store at, and the lanes. A ramp of neighbours needs only its first."""
        place = integer(index)
        return place.inputs[0] if place.name == "ramp" else place, place.lanes

    def __getitem__(self, index: Integer) -> Value:
        place, lanes = self._place(index)
        if self.unchanging and lanes == 1:
            return pure("load", self.dtype, self.address, place, detail="unchanging")
        return emit("load", self.dtype, self.address, place, lanes=lanes)

    def __setitem__(self, index: Integer, value: Operand) -> None:
        """Storing converts to the array's type."""
        place, lanes = self._place(index)
        emit("store", None, self.address, place, cast(value, self.dtype), lanes=lanes)


def pointer(address: Integer, dtype: DTypeLike) -> Pointer:
    """Return the array of this type that begins at an address."""
    return Pointer(as_value(address), np.dtype(dtype))


def _traced(array: Pointer | NDArray[np.generic]) -> Pointer:
    """A record declares its arrays as the host fills them in. A kernel finds pointers in their place."""
    return checked_as(Pointer, array)


def address_of(array: Pointer | NDArray[np.generic], index: Integer = 0) -> Value:
    """Return the address of an element, in bytes."""
    return _traced(array).address + integer(index) * array.dtype.itemsize


def read_unaligned(address: Integer, dtype: DTypeLike) -> Value:
    """Load a number from an address that need not be a multiple of its size."""
    return emit("load", np.dtype(dtype), as_value(address), as_value(0), detail="unaligned")


def atomic(operation: str, array: Pointer | NDArray[np.generic], index: Integer, value: Operand) -> Value:
    """Apply `add`, `min` or `max` to an int64 that other threads use too, and return what it was."""
    return emit("atomic", INT, _traced(array).address, integer(index), integer(value), detail=operation)


class Variable:
    """What a name becomes when a branch or a loop assigns to it. It keeps the type and lanes of its first value."""

    def __init__(self, first: Operand) -> None:
        value = as_value(first)
        self.place = emit("variable", value.dtype, lanes=value.lanes)
        self.set(value)

    def get(self) -> Value:
        return emit("get", self.place.dtype, self.place)

    def set(self, number: Operand) -> None:
        value = as_value(number, self.place.dtype)
        if value.dtype.kind in "iu" and self.place.dtype == INT:
            value = integer(value)
        emit("set", None, self.place, value)
