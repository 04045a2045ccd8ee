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
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

BOOL, INT = np.dtype(bool), np.dtype(np.int64)
OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%", "and": "&", "or": "|", "xor": "^"}
OPERATORS |= {"shl": "<<", "shr": ">>", "lt": "<", "le": "<=", "eq": "==", "ne": "!="}
COMPARISONS = ("lt", "le", "eq", "ne")

Operand: TypeAlias = Any  # a Value, or a Python number, which takes the type of the value beside it
DType: TypeAlias = np.dtype[Any]


@dataclass(frozen=True)
class Target:
    """What a kernel is written for."""

    real: DType  # of states
    wide: DType  # of spike times and sums: float64, but `real` on a GPU, where that would be slow
    is_gpu: bool


@dataclass(eq=False, repr=False, slots=True)
class Value:
    """One operation. A `steady` one is in no block: it is the same throughout a call, and can be computed anywhere."""

    name: str
    dtype: DType | None
    lanes: int = 1
    inputs: tuple["Value", ...] = ()
    detail: Any = None  # a constant's number, a function's name, the block to leave, and so on
    blocks: tuple[list["Value"], ...] = ()
    steady: bool = False

    __array_ufunc__ = None  # so that a NumPy number on the left leaves the operation to us

    def __bool__(self) -> bool:
        raise TypeError("a value is known only when the kernel runs. Branch on it in a function marked @kernel")

    def __neg__(self) -> "Value":
        return pure("neg", self.dtype, self)

    def __invert__(self) -> "Value":
        return pure("not", self.dtype, self)

    def __abs__(self) -> "Value":
        return pure("function", self.dtype, self, detail="fabs")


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
    target: Target
    block: list[Value]
    steady: dict[tuple[object, ...], Value] = field(default_factory=dict)


_WRITER: ContextVar[_Writer] = ContextVar("kernel writer")


def target() -> Target:
    return _WRITER.get().target


@contextmanager
def writing(function: Function) -> Iterator[None]:
    token = _WRITER.set(_Writer(function.target, function.body))
    try:
        yield
    finally:
        _WRITER.reset(token)


@contextmanager
def inside(block: list[Value]) -> Iterator[None]:
    """Send operations to another block for a while."""
    writer = _WRITER.get()
    outer, writer.block = writer.block, block
    try:
        yield
    finally:
        writer.block = outer


def emit(
    name: str, dtype: DType | None, *inputs: Value, lanes: int = 0, detail: object = None, blocks: int = 0
) -> Value:
    """Add an operation to the present block. By default it has as many lanes as its widest input."""
    lanes = lanes or max((value.lanes for value in inputs), default=1)
    value = Value(name, dtype, lanes, inputs, detail, tuple([] for _ in range(blocks)))
    _WRITER.get().block.append(value)
    return value


def pure(name: str, dtype: DType | None, *inputs: Value, detail: object = None) -> Value:
    """Add an operation that has no effect and cannot fail. With steady inputs it is steady, and made only once."""
    if not all(value.steady for value in inputs):
        return emit(name, dtype, *inputs, detail=detail)
    key = (name, dtype, *map(id, inputs), repr(detail))
    return _WRITER.get().steady.setdefault(key, Value(name, dtype, 1, inputs, detail, steady=True))


def as_value(operand: Operand, dtype: DTypeLike | None = None) -> Value:
    """Make a Python number a constant. With no type given, an int is an int64 and a float is `wide`."""
    if isinstance(operand, Value):
        return operand
    if dtype is None:
        dtype = BOOL if isinstance(operand, bool) else INT if isinstance(operand, int) else target().wide
    if isinstance(operand, float) and np.dtype(dtype).kind != "f":
        raise TypeError(f"{operand} is not of the type {dtype}. Convert the other operand")
    with np.errstate(over="ignore"):
        return pure("constant", np.dtype(dtype), detail=np.dtype(dtype).type(operand).item())


def cast(operand: Operand, dtype: DTypeLike) -> Operand:
    """Convert a number. A float becomes an integer by dropping its fraction."""
    value = as_value(operand, dtype)
    return value if value.dtype == dtype else pure("cast", np.dtype(dtype), value)


def alike(*operands: Operand) -> list[Value]:
    """Give operands one type. Unlike integers become int64; floats are never converted silently."""
    types = {operand.dtype for operand in operands if isinstance(operand, Value)}
    if len(types) > 1 and not all(dtype is not None and dtype.kind in "iu" for dtype in types):
        raise TypeError(f"cannot mix {' and '.join(map(str, types))}. Convert one of them")
    dtype = INT if len(types) > 1 else types.pop() if types else as_value(operands[0]).dtype
    return [cast(operand, dtype) for operand in operands]


def ramp(first: Operand, lanes: int) -> Operand:
    """Return first, first + 1, ... in the lanes. As an index it loads or stores neighbours at once."""
    return emit("ramp", INT, cast(first, INT), lanes=lanes)


def operate(name: str, left: Operand, right: Operand) -> Value:
    left, right = alike(left, right)
    if name == "add" and right.name == "ramp":
        left, right = right, left
    if name in ("add", "sub") and left.name == "ramp" and right.lanes == 1:
        return ramp(operate(name, left.inputs[0], right), left.lanes)
    if name in ("div", "rem") and left.dtype.kind != "f":  # this fails on a zero, so it stays where it was written
        return emit(name, left.dtype, left, right)
    return pure(name, BOOL if name in COMPARISONS else left.dtype, left, right)


def _give_values_their_operators() -> None:
    """Integer // and % are for operands that are not negative."""
    methods = {"truediv": "div", "floordiv": "div", "mod": "rem", "lshift": "shl", "rshift": "shr"}
    for method, name in (methods | {name: name for name in ("add", "sub", "mul", "and", "or", "xor")}).items():
        setattr(Value, f"__{method}__", lambda self, other, name=name: operate(name, self, other))
        setattr(Value, f"__r{method}__", lambda self, other, name=name: operate(name, other, self))
    for name in COMPARISONS:
        setattr(Value, f"__{name}__", lambda self, other, name=name: operate(name, self, other))
    for method, name in {"gt": "lt", "ge": "le"}.items():
        setattr(Value, f"__{method}__", lambda self, other, name=name: operate(name, other, self))


_give_values_their_operators()
