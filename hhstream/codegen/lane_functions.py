"""The functions that generated kernels and the CPU routines call on vectors.

`V` is a Lanes type. An address is an integer or a pointer, and an index counts elements from it.
"""

from collections.abc import Callable
from operator import methodcaller
from typing import Any

from llvmlite import ir
from numba import float32, float64, types
from numba.core import cgutils
from numba.extending import intrinsic

from hhstream.codegen import lane_math
from hhstream.codegen.lanes import Lanes, Vector

__all__ = [
    "Lanes",
    "absolute",
    "bounded_exp",
    "broadcast",
    "cos",
    "exp",
    "float32",
    "float64",
    "load",
    "load_firsts",
    "load_seconds",
    "log",
    "maximum",
    "minimum",
    "on_stack",
    "power",
    "prefetch",
    "ring_slot",
    "sin",
    "spread",
    "sqrt",
    "store",
    "store_bits",
    "where",
]

RANDOM_GROUP = 64  # cells that draw their random numbers together
_WORDS = Lanes(types.uint32, RANDOM_GROUP)


def _element(builder: Any, address: Any, element: Any, index: Any) -> Any:
    convert = builder.inttoptr if isinstance(address.type, ir.IntType) else builder.bitcast
    return builder.gep(convert(address, element.as_pointer()), [index])


def _vector_at(builder: Any, lanes: Lanes, address: Any, index: Any) -> Any:
    return builder.bitcast(_element(builder, address, lanes.llvm.element, index), lanes.llvm.as_pointer())


def _load(builder: Any, lanes: Lanes, address: Any, index: Any) -> Vector:
    return Vector(builder, lanes, builder.load(_vector_at(builder, lanes, address, index), align=4))


def _store(builder: Any, address: Any, index: Any, vector: Vector) -> None:
    builder.store(vector.value, _vector_at(builder, vector.type, address, index), align=4)


def _reader(read: Callable[[Any, Any, Lanes, Any, Any], Vector]) -> Any:
    def define(typing: Any, V: Any, address: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return read(context, builder, V.instance_type, args[1], args[2]).value

        return V.instance_type(V, address, types.int64), emit

    return intrinsic(define)


def _every_other(first: int) -> Any:
    def read(context: Any, builder: Any, lanes: Lanes, address: Any, index: Any) -> Vector:
        both = _load(builder, Lanes(lanes.dtype, 2 * lanes.count), address, builder.add(index, index))
        return both.shuffle(list(range(first, 2 * lanes.count, 2)))

    return _reader(read)


def _broadcast(context: Any, builder: Any, lanes: Lanes, address: Any, index: Any) -> Vector:
    value = builder.load(_element(builder, address, lanes.llvm.element, index))
    value.set_metadata("invariant.load", builder.module.add_metadata([]))  # so it can leave the loops
    return Vector.of(context, builder, lanes, lanes.dtype, value)


load = _reader(lambda context, builder, *place: _load(builder, *place))
broadcast = _reader(_broadcast)  # one element, which no kernel writes, in every lane
load_firsts, load_seconds = _every_other(0), _every_other(1)  # from an array of pairs


@intrinsic
def store(typing: Any, V: Any, address: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vector = Vector.of(context, builder, V.instance_type, value, args[3])
        _store(builder, args[1], args[2], vector.to(V.instance_type.dtype))

    return types.void(V, address, types.int64, value), emit


@intrinsic
def add_pairs(typing: Any, V: Any, address: Any, index: Any, firsts: Any, seconds: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        count, at = firsts.count, builder.add(args[2], args[2])
        order = [lane + side * count for lane in range(count) for side in (0, 1)]
        both = Vector(builder, firsts, args[3]).shuffle(order, Vector(builder, seconds, args[4]))
        _store(builder, args[1], at, _load(builder, both.type, args[1], at).apply("add", both))

    return types.void(V, address, types.int64, firsts, seconds), emit


@intrinsic
def prefetch(typing: Any, V: Any, address: Any, index: Any) -> Any:
    """Start loading a vector into the cache. The address need not be valid."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        lanes, word = V.instance_type, ir.IntType(32)
        first = builder.bitcast(_element(builder, args[1], lanes.llvm.element, args[2]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for byte in range(0, lanes.count * lanes.dtype.bitwidth // 8, 64):
            builder.call(function, [builder.gep(first, [word(byte)]), word(0), word(3), word(1)])

    return types.void(V, address, types.int64), emit


@intrinsic
def store_bits(typing: Any, address: Any, index: Any, mask: Any) -> Any:
    """Write a mask as bits. `index` counts bits, and is a multiple of the mask's length."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        word = ir.IntType(mask.count)
        place = _element(builder, args[0], word, builder.udiv(args[1], args[1].type(mask.count)))
        builder.store(builder.bitcast(args[2], word), place, align=1)

    return types.void(address, types.int64, mask), emit


@intrinsic(prefer_literal=True)
def on_stack(typing: Any, V: Any, count: Any) -> Any:
    """Return room for a literal number of vectors, which lasts until the function returns."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        with builder.goto_entry_block():
            room = builder.alloca(V.instance_type.llvm, count.literal_value)
        return builder.bitcast(room, V.instance_type.llvm.element.as_pointer())

    return types.CPointer(V.instance_type.dtype)(V, count), emit


@intrinsic
def any_lane(typing: Any, mask: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = ir.IntType(mask.count)
        return builder.icmp_unsigned("!=", builder.bitcast(args[0], word), word(0))

    return types.boolean(mask), emit


@intrinsic
def ring_slot(typing: Any, step: Any, slots: Any) -> Any:
    """step % slots, without the sign handling of Python's operator."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.urem(*args)

    return types.int64(types.int64, types.int64), emit


@intrinsic
def spread(typing: Any, V: Any, value: Any) -> Any:
    """Return a scalar in every lane, or a vector converted to the type V."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return Vector.of(context, builder, V.instance_type, value, args[1]).to(V.instance_type.dtype).value

    return V.instance_type(V, value), emit


@intrinsic
def pair(typing: Any, V: Any, first: Any, second: Any) -> Any:
    """Return two scalars as a vector of two lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b = (Vector.of(context, builder, V.instance_type, signature.args[n], args[n]) for n in (1, 2))
        return a.shuffle([0, 2], b).value

    return V.instance_type(V, first, second), emit


@intrinsic
def where(typing: Any, mask: Any, yes: Any, no: Any) -> Any:
    lanes = yes if isinstance(yes, Lanes) else no

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        choices = (Vector.of(context, builder, lanes, signature.args[n], args[n]).value for n in (1, 2))
        return builder.select(args[0], *choices)

    return lanes(mask, yes, no), emit


def _unary(function: Callable[[Any], Any]) -> Any:
    def define(typing: Any, x: Any) -> Any:
        return x(x), lambda context, builder, signature, args: function(Vector(builder, x, args[0])).value

    return intrinsic(define)


def _binary(function: Callable[[Any, Any], Any]) -> Any:
    def define(typing: Any, x: Any, y: Any) -> Any:
        lanes = x if isinstance(x, Lanes) else y

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return function(*(Vector.of(context, builder, lanes, *arg) for arg in zip((x, y), args, strict=True))).value

        return lanes(x, y), emit

    return intrinsic(define)


exp, bounded_exp, log = map(_unary, (lane_math.exp, lane_math.bounded_exp, lane_math.log))
absolute, sqrt, sin, cos = (_unary(methodcaller("llvm_function", name)) for name in ("fabs", "sqrt", "sin", "cos"))
power = _binary(lambda x, y: x.llvm_function("pow", y))
minimum = _binary(lambda x, y: (y < x).choose(y, x))  # both pass on a NaN in x
maximum = _binary(lambda x, y: (y > x).choose(y, x))


def _joined(parts: list[Any]) -> Any:
    low, high = (a.shuffle(list(range(RANDOM_GROUP // 2)), b) for a, b in (parts[:2], parts[2:]))
    return low.shuffle(list(range(RANDOM_GROUP)), high).value


@intrinsic
def random_words(typing: Any, key: Any, tick: Any, first: Any) -> Any:
    """Return a random uint32 for each of the 64 cells from `first`, a function of the arguments alone.

    Cell c gets word c // 16 % 4 of the counter (first + c % 16, 0, tick).
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wide = Lanes(types.uint64, RANDOM_GROUP // 4)
        vectors: list[Any] = [Vector.of(context, builder, wide, types.uint64, arg) for arg in args]
        keys, ticks, firsts = vectors
        counters = firsts + keys.new(ir.Constant(wide.llvm, list(range(wide.count))))
        words = lane_math.philox([counters, keys.like(0), ticks, ticks >> 32], [keys, keys >> 32])
        return _joined([word.to(types.uint32) for word in words])

    return _WORDS(*[types.int64] * 3), emit


@intrinsic
def normals(typing: Any, words: Any) -> Any:
    """Turn the words of `random_words` into float32 normal deviates."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole, width = Vector(builder, words, args[0]), RANDOM_GROUP // 4
        parts = [whole.shuffle(list(range(first, first + width))) for first in range(0, RANDOM_GROUP, width)]
        return _joined([*lane_math.box_muller(*parts[:2]), *lane_math.box_muller(*parts[2:])])

    return Lanes(float32, RANDOM_GROUP)(words), emit
