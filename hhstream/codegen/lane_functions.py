"""The functions that the CPU routines call on vectors.

`V` is a Lanes type. An address is an integer or a pointer, and an index counts elements from it.
"""

from typing import Any

from llvmlite import ir
from numba import float32, types
from numba.core import cgutils
from numba.extending import intrinsic

from hhstream.codegen import lane_math
from hhstream.codegen.lanes import Lanes, Vector

RANDOM_GROUP = 64  # cells that draw their random numbers together
_WORDS = Lanes(types.uint32, RANDOM_GROUP)


@intrinsic
def load(typing: Any, V: Any, address: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return Vector.load(builder, V.instance_type, args[1], args[2]).value

    return V.instance_type(V, address, types.int64), emit


@intrinsic
def store(typing: Any, V: Any, address: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vector = Vector.of(context, builder, V.instance_type, value, args[3])
        vector.to(V.instance_type.dtype).store(args[1], args[2])

    return types.void(V, address, types.int64, value), emit


@intrinsic
def add_pairs(typing: Any, V: Any, address: Any, index: Any, firsts: Any, seconds: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        count, at = firsts.count, builder.add(args[2], args[2])
        order = [lane + side * count for lane in range(count) for side in (0, 1)]
        both = Vector(builder, firsts, args[3]).shuffle(order, Vector(builder, seconds, args[4]))
        Vector.load(builder, both.type, args[1], at).apply("add", both).store(args[1], at)

    return types.void(V, address, types.int64, firsts, seconds), emit


@intrinsic
def prefetch(typing: Any, address: Any) -> Any:
    """Start to load the line at an integer address into the second-level cache. The address need not be valid."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.inttoptr(args[0], cgutils.voidptr_t), word(0), word(2), word(1)])

    return types.void(types.int64), emit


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
    return types.boolean(mask), lambda context, builder, signature, args: Vector(builder, mask, args[0]).any()


@intrinsic
def ring_slot(typing: Any, step: Any, slots: Any) -> Any:
    """step % slots, without the sign handling of Python's operator."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        slot = cgutils.alloca_once_value(builder, args[0].type(0))
        with builder.if_then(builder.icmp_unsigned(">", args[1], args[1].type(1))):  # dividing is slow
            builder.store(builder.urem(*args), slot)
        return builder.load(slot)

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


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c, for a vector `a`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        x, y, z = (Vector.of(context, builder, a, *arg) for arg in zip(signature.args, args, strict=True))
        return x.fma(y, z).value

    return a(a, b, c), emit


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


def _quarters(whole: Vector) -> list[Vector]:
    width = RANDOM_GROUP // 4
    return [whole.shuffle(list(range(first, first + width))) for first in range(0, RANDOM_GROUP, width)]


@intrinsic
def polar(typing: Any, words: Any) -> Any:
    """In the words of `random_words`, replace the first and third quarters by the bits of squared radii."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = _quarters(Vector(builder, words, args[0]))
        parts[::2] = [lane_math.squared_radius(part).bits_as(types.uint32) for part in parts[::2]]
        return _joined(parts)

    return words(words), emit


@intrinsic
def normals(typing: Any, words: Any) -> Any:
    """Turn the words of `polar` into float32 normal deviates."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = _quarters(Vector(builder, words, args[0]))
        return _joined([x for n in (0, 2) for x in lane_math.box_muller(parts[n].bits_as(float32), parts[n + 1])])

    return Lanes(float32, RANDOM_GROUP)(words), emit
