"""The kernel IR: typed operations in nested blocks.

An operation is also the value that it gives. Python's operators on values add operations to the block
that is being written. A value has one lane, or on a CPU several; one-lane operands serve every lane.

    numbers     constant, parameter, the keys of OPERATORS, neg, not, fma, select, cast, bitcast, function
    memory      load, store and atomic, at an address and an index. An index with lanes gathers
    variables   variable, get, set
    control     if, repeat, block, and leave, which jumps to the end of a block
    lanes       ramp (a number, plus each lane's own), shuffle, pack (a mask as the bits of an integer)
    machine     what only one back end has, by name
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

DType: TypeAlias = np.dtype[Any]
BOOL = np.dtype(bool)
INT = np.dtype(np.int64)
NOTHING = np.dtype("V0")  # the type of an operation that gives no value, such as a store

# Each operator of two operands, with its spelling in C.
OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%", "and": "&", "or": "|", "xor": "^"}
OPERATORS |= {"shl": "<<", "shr": ">>", "lt": "<", "le": "<=", "eq": "==", "ne": "!="}
COMPARISONS = ("lt", "le", "eq", "ne")

# A kernel is written as if on Python's numbers: a Value can index an array, bound a `range` or fill a record's `int`
# or `float` field. So to a type checker it is an int, which is also accepted wherever a float is.
if TYPE_CHECKING:
    _Number = int
else:
    _Number = object


@dataclass(frozen=True)
class Target:
    """What a kernel is written for."""

    real: DType  # of states
    wide: DType  # of spike times and sums: float64, but `real` on a GPU, where that would be slow
    is_gpu: bool
    pipelined: bool = False  # whether a CPU's loops over cells are worth scheduling as software pipelines


@dataclass(eq=False, repr=False, slots=True)
class Value(_Number):
    """One operation. A `steady` one is in no block: it is the same throughout a call, and can be computed anywhere.

    Integer // and % are for operands that are not negative. == writes a comparison, so tell values apart with `is`.
    """

    name: str
    dtype: DType
    lanes: int = 1
    inputs: tuple["Value", ...] = ()
    detail: Any = None  # a constant's number, a function's name, the block to leave, and so on
    blocks: tuple[list["Value"], ...] = ()
    steady: bool = False

    __array_ufunc__ = None  # so that a NumPy number on the left leaves the operation to us
    __hash__ = object.__hash__

    def __bool__(self) -> bool:
        raise TypeError("a value is known only when the kernel runs. Branch on it in a function marked @kernel")

    def __neg__(self) -> "Value":
        return pure("neg", self.dtype, self)

    def __invert__(self) -> "Value":
        return pure("not", self.dtype, self)

    def __abs__(self) -> "Value":
        return pure("function", self.dtype, self, detail="fabs")

    def __add__(self, other: "Operand") -> "Value":
        return operate("add", self, other)

    def __radd__(self, other: "Operand") -> "Value":
        return operate("add", other, self)

    def __sub__(self, other: "Operand") -> "Value":
        return operate("sub", self, other)

    def __rsub__(self, other: "Operand") -> "Value":
        return operate("sub", other, self)

    def __mul__(self, other: "Operand") -> "Value":
        return operate("mul", self, other)

    def __rmul__(self, other: "Operand") -> "Value":
        return operate("mul", other, self)

    def __truediv__(self, other: "Operand") -> "Value":
        return operate("div", self, other)

    def __rtruediv__(self, other: "Operand") -> "Value":
        return operate("div", other, self)

    def __floordiv__(self, other: "Integer") -> "Value":
        return operate("div", self, other)

    def __rfloordiv__(self, other: "Integer") -> "Value":
        return operate("div", other, self)

    def __mod__(self, other: "Integer") -> "Value":
        return operate("rem", self, other)

    def __rmod__(self, other: "Integer") -> "Value":
        return operate("rem", other, self)

    def __lshift__(self, other: "Integer") -> "Value":
        return operate("shl", self, other)

    def __rlshift__(self, other: "Integer") -> "Value":
        return operate("shl", other, self)

    def __rshift__(self, other: "Integer") -> "Value":
        return operate("shr", self, other)

    def __rrshift__(self, other: "Integer") -> "Value":
        return operate("shr", other, self)

    def __and__(self, other: "Integer") -> "Value":
        return operate("and", self, other)

    def __rand__(self, other: "Integer") -> "Value":
        return operate("and", other, self)

    def __or__(self, other: "Integer") -> "Value":
        return operate("or", self, other)

    def __ror__(self, other: "Integer") -> "Value":
        return operate("or", other, self)

    def __xor__(self, other: "Integer") -> "Value":
        return operate("xor", self, other)

    def __rxor__(self, other: "Integer") -> "Value":
        return operate("xor", other, self)

    def __lt__(self, other: "Operand") -> "Value":  # type: ignore[override]
        return operate("lt", self, other)

    def __le__(self, other: "Operand") -> "Value":  # type: ignore[override]
        return operate("le", self, other)

    def __gt__(self, other: "Operand") -> "Value":  # type: ignore[override]
        return operate("lt", other, self)

    def __ge__(self, other: "Operand") -> "Value":  # type: ignore[override]
        return operate("le", other, self)

    def __eq__(self, other: "Operand") -> "Value":  # type: ignore[override]
        return operate("eq", self, other)

    def __ne__(self, other: "Operand") -> "Value":  # type: ignore[override]
        return operate("ne", self, other)


# A Python number takes the type of the value beside it.
Operand: TypeAlias = Value | float
Integer: TypeAlias = Value | int  # an index, a count or a word of bits
Condition: TypeAlias = Value | bool


@dataclass
class Function:
    """A kernel. It returns nothing, and its parameters are 64-bit integers."""

    target: Target
    parameters: list[Value]
    body: list[Value] = field(default_factory=list)


def operations_in(block: list[Value]) -> Iterator[Value]:
    """Yield a block's operations in order, with those of the blocks inside it."""
    for op in block:
        yield op
        for inner in op.blocks:
            yield from operations_in(inner)


@dataclass
class _Writer:
    """Where new operations go."""

    target: Target
    block: list[Value]
    steady: dict[tuple[object, ...], Value] = field(default_factory=dict)  # by what they compute


_WRITER: ContextVar[_Writer] = ContextVar("kernel writer")


def target() -> Target:
    """Return the target of the kernel that is being written."""
    return _WRITER.get().target


@contextmanager
def writing(function: Function) -> Iterator[None]:
    """Send operations to the body of a function."""
    token = _WRITER.set(_Writer(function.target, function.body))
    try:
        yield
    finally:
        _WRITER.reset(token)


@contextmanager
def inside(block: list[Value]) -> Iterator[None]:
    """Send operations to another block for a while."""
    writer = _WRITER.get()
    outer = writer.block
    writer.block = block
    try:
        yield
    finally:
        writer.block = outer


def emit(
    name: str, dtype: DType | None, *inputs: Value, lanes: int = 0, detail: object = None, blocks: int = 0
) -> Value:
    """Add an operation to the present block. By default it has as many lanes as its widest input."""
    if not lanes:
        lanes = 1
        for source in inputs:
            if source.lanes > lanes:
                lanes = source.lanes
    empty_blocks: tuple[list[Value], ...] = tuple([] for _ in range(blocks)) if blocks else ()
    value = Value(name, NOTHING if dtype is None else dtype, lanes, inputs, detail, empty_blocks)
    _WRITER.get().block.append(value)
    return value


def pure(name: str, dtype: DType, *inputs: Value, detail: object = None) -> Value:
    """Add an operation that has no effect and cannot fail. With steady inputs it is steady, and made only once."""
    for source in inputs:
        if not source.steady:
            return emit(name, dtype, *inputs, detail=detail)
    key = (name, dtype, *map(id, inputs), repr(detail))
    return _WRITER.get().steady.setdefault(key, Value(name, dtype, 1, inputs, detail, steady=True))


def as_value(operand: Operand, dtype: DTypeLike | None = None) -> Value:
    """Make a Python number a constant. With no type given, an int is an int64 and a float is `wide`."""
    if isinstance(operand, Value):
        return operand
    if dtype is None:
        dtype = BOOL if isinstance(operand, bool) else INT if isinstance(operand, int) else target().wide
    wanted: DType = np.dtype(dtype)
    if isinstance(operand, float) and wanted.kind != "f":
        raise TypeError(f"{operand} is not of the type {dtype}. Convert the other operand")
    with np.errstate(over="ignore"):
        return pure("constant", wanted, detail=wanted.type(operand).item())


def cast(operand: Operand, dtype: DTypeLike) -> Value:
    """Convert a number. A float becomes an integer by dropping its fraction."""
    value = as_value(operand, dtype)
    return value if value.dtype == dtype else pure("cast", np.dtype(dtype), value)


def alike(*operands: Operand) -> list[Value]:
    """Give operands one type. Unlike integers become int64; floats are never converted silently."""
    types = {operand.dtype for operand in operands if isinstance(operand, Value)}
    if not types:
        dtype = as_value(operands[0]).dtype
    elif len(types) == 1:
        dtype = types.pop()
    elif all(each.kind in "iu" for each in types):
        dtype = INT
    else:
        raise TypeError(f"cannot mix {' and '.join(map(str, types))}. Convert one of them")
    return [cast(operand, dtype) for operand in operands]


def ramp(first: Integer, lanes: int) -> Value:
    """Return first, first + 1, ... in the lanes. As an index it loads or stores neighbours at once."""
    return emit("ramp", INT, cast(first, INT), lanes=lanes)


def operate(name: str, left: Operand, right: Operand) -> Value:
    """Apply one of OPERATORS. A ramp that is moved by one number stays a ramp, and so needs no gather."""
    first, second = alike(left, right)
    if name == "add" and second.name == "ramp":
        first, second = second, first
    if name in ("add", "sub") and first.name == "ramp" and second.lanes == 1:
        return ramp(operate(name, first.inputs[0], second), first.lanes)
    if name in ("div", "rem") and first.dtype.kind != "f":  # this fails on a zero, so it stays where it was written
        return emit(name, first.dtype, first, second)
    return pure(name, BOOL if name in COMPARISONS else first.dtype, first, second)
