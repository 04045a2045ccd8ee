"""What kernels can do besides Python's operators: convert, choose, load, store and count."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from hhstream.ir.values import BOOL, INT, DType, Operand, Value, alike, as_value, cast, emit, pure, target


def real(number: Operand) -> Operand:
    return cast(number, target().real)


def wide(number: Operand) -> Operand:
    return cast(number, target().wide)


def integer(number: Operand) -> Operand:
    return cast(number, INT)


def bits_as(value: Operand, dtype: DTypeLike) -> Operand:
    """Read the same bits as another type."""
    return pure("bitcast", np.dtype(dtype), value)


def where(condition: Operand, yes: Operand, no: Operand) -> Operand:
    """Choose without branching. Both sides are computed."""
    yes, no = alike(yes, no)
    return pure("select", yes.dtype, condition, yes, no)


def minimum(x: Operand, y: Operand) -> Operand:
    """It passes on a NaN in x, as `maximum` does."""
    return where(y < x, y, x)


def maximum(x: Operand, y: Operand) -> Operand:
    return where(y > x, y, x)


def fma(a: Operand, b: Operand, c: Operand) -> Operand:
    """Return a × b + c, rounded once. Nothing else is fused on a CPU, so every loop rounds alike."""
    operands = alike(a, b, c)
    return pure("fma", operands[0].dtype, *operands)


def function(name: str, *operands: Operand) -> Operand:
    """Apply a function of C's math library."""
    values = alike(*operands)
    return pure("function", values[0].dtype, *values, detail=name)


def is_finite(number: Operand) -> Operand:
    return number - number == 0


def like(lanes_of: Operand, number: Operand, dtype: DTypeLike) -> Operand:
    """Return a number in every lane of another value, to start a variable that will differ between lanes."""
    value = cast(number, dtype)
    return value if lanes_of.lanes == 1 else shuffle([0] * lanes_of.lanes, value)


def first_lane(index: Operand) -> Operand:
    """Return the first of the neighbours that an index stands for."""
    return index.inputs[0] if index.lanes > 1 else index


def shuffle(order: list[int], *vectors: Operand) -> Operand:
    """Pick lanes by number from one vector, or from two laid end to end."""
    return emit("shuffle", vectors[0].dtype, *vectors, lanes=len(order), detail=tuple(order))


def pack(mask: Operand) -> Operand:
    """Return an unsigned integer, of at least a byte, with a bit for each lane."""
    return emit("pack", np.dtype(f"u{max(mask.lanes // 8, 1)}"), mask, lanes=1)


def any_lane(mask: Operand) -> Operand:
    return mask if mask.lanes == 1 else pack(mask) != 0


def machine(name: str, dtype: DTypeLike | None, *operands: Operand) -> Operand:
    """Use an instruction that only one back end has."""
    return emit("machine", None if dtype is None else np.dtype(dtype), *map(as_value, operands), detail=name)


def truth(condition: Operand) -> Operand:
    """Return a condition as a Python bool if it is known now, and otherwise as a value."""
    if not isinstance(condition, Value):
        return bool(condition)
    return condition if condition.dtype == BOOL else condition != 0


@dataclass(frozen=True)
class Pointer:
    """An array, as a kernel sees it. An `unchanging` one is not written while the kernel runs."""

    address: Operand
    dtype: DType
    unchanging: bool = False

    def _place(self, index: Operand) -> tuple[Value, int]:
        index = integer(index)
        return index.inputs[0] if index.name == "ramp" else index, index.lanes

    def __getitem__(self, index: Operand) -> Operand:
        place, lanes = self._place(index)
        if self.unchanging and lanes == 1:
            return pure("load", self.dtype, self.address, place, detail="unchanging")
        return emit("load", self.dtype, self.address, place, lanes=lanes)

    def __setitem__(self, index: Operand, value: Operand) -> None:
        """Storing converts to the array's type."""
        place, lanes = self._place(index)
        emit("store", None, self.address, place, cast(value, self.dtype), lanes=lanes)


def pointer(address: Operand, dtype: DTypeLike) -> Pointer:
    return Pointer(as_value(address), np.dtype(dtype))


def address_of(array: Operand, index: Operand = 0) -> Operand:
    return array.address + integer(index) * array.dtype.itemsize


def read_unaligned(address: Operand, dtype: DTypeLike) -> Operand:
    return emit("load", np.dtype(dtype), address, as_value(0), detail="unaligned")


def atomic(operation: str, array: Operand, index: Operand, value: Operand) -> Operand:
    """Apply `add`, `min` or `max` to an int64 that other threads use too, and return what it was."""
    return emit("atomic", INT, array.address, integer(index), integer(value), detail=operation)


class Variable:
    """What a name becomes when a branch or a loop assigns to it. It keeps the type and lanes of its first value."""

    def __init__(self, first: Operand) -> None:
        value = as_value(first)
        self.place = emit("variable", value.dtype, lanes=value.lanes)
        self.set(value)

    def get(self) -> Operand:
        return emit("get", self.place.dtype, self.place)

    def set(self, value: Operand) -> None:
        value = as_value(value, self.place.dtype)
        if value.dtype is not None and value.dtype.kind in "iu" and self.place.dtype == INT:
            value = integer(value)
        emit("set", None, self.place, value)
