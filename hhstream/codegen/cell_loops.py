"""Writing a generated step as a loop over vectors of cells, which numba code can call."""

from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hhstream.codegen.lanes import Lanes, Vector, element_at
from hhstream.codegen.pipeline import Schedule, in_order, pipelined
from hhstream.codegen.tracing import Operation, Trace

_INDEX = ir.IntType(64)
_Handed = list[dict[Operation, Vector]]  # by stage, the results that earlier stages made for its cells


class Cells:
    """One vector of cells, by its number. An `entry` is a place in the kernel's table; see `numba_source`."""

    def __init__(self, builder: Any, lanes: Lanes, entries: Callable[[int], Any], vector: Any) -> None:
        self._builder, self._lanes, self._entry = builder, lanes, entries
        self._vector, self._cell = vector, builder.mul(vector, _INDEX(lanes.count))
        self._pairs = Lanes(lanes.dtype, 2 * lanes.count)

    def literal(self, value: Any) -> Vector:
        return Vector(self._builder, self._lanes, self._lanes.llvm(None)).like(value)

    def uniform(self, entry: int, index: int) -> Vector:
        place = element_at(self._builder, self._entry(entry), self._lanes.llvm.element, _INDEX(index))
        return Vector.spread(self._builder, self._lanes, self._builder.load(place))

    def load(self, entry: int) -> Vector:
        return Vector.load(self._builder, self._lanes, self._entry(entry), self._cell)

    load_to_copy = load  # see tracing.Trace.store

    def store(self, entry: int, value: Any) -> None:
        self.literal(value).store(self._entry(entry), self._cell)

    def arrivals(self, entry: int, side: int) -> Vector:
        """Return the first or the second of each cell's pair."""
        both = Vector.load(self._builder, self._pairs, self._entry(entry), self._builder.add(self._cell, self._cell))
        return both.shuffle(list(range(side, self._pairs.count, 2)))

    def clear_arrivals(self, entry: int) -> None:
        zeros = Vector(self._builder, self._pairs, self._pairs.llvm(None))
        zeros.store(self._entry(entry), self._builder.add(self._cell, self._cell))

    def store_bits(self, entry: int, mask: Vector) -> None:
        """A vector of fewer than 8 cells takes a whole byte, and so has to be the only one."""
        builder, count = self._builder, self._lanes.count
        word = ir.IntType(max(count, 8))
        place = element_at(builder, self._entry(entry), word, self._vector)
        builder.store(builder.zext(builder.bitcast(mask.value, ir.IntType(count)), word), place, align=1)


def _entries(builder: Any, table: Any) -> Callable[[int], Any]:
    """Return what reads the table. It does so once, ahead of the loops."""

    @cache
    def entry(index: int) -> Any:
        with builder.goto_entry_block():
            return builder.load(builder.gep(table, [_INDEX(index)]))

    return entry


def _on_table(name: str, build: Callable[[Any, Callable[[int], Any]], None]) -> Any:
    """Return f(table) -> bool for numba code to call. build(builder, entries) writes its body."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(1), [args[0].type])
        function = ir.Function(builder.module, kind, builder.module.get_unique_name(name))
        function.attributes.add("noinline")  # each loop then has all the registers to itself
        inner, body = ir.IRBuilder(function.append_basic_block()), function.append_basic_block()
        inner.branch(body)
        inner.position_at_end(body)
        build(inner, _entries(inner, function.args[0]))
        return builder.call(function, args)

    return intrinsic(lambda typing, table: (types.boolean(table), emit))


class _Replay:
    """Writes recorded operations for one vector of cells, and holds their results."""

    def __init__(self, cells: Cells, results: dict[Operation, Vector]) -> None:
        self.cells, self.results = cells, results

    def of(self, argument: Any) -> Any:
        if not isinstance(argument, Operation):
            return argument
        return self.results[argument] if argument in self.results else self.write(argument)

    def write(self, operation: Operation) -> Any:
        arguments = [self.of(argument) for argument in operation.arguments]
        return getattr(self.cells if operation.on_cells else arguments.pop(0), operation.name)(*arguments)


def all_small(lanes: Lanes, exponents: Callable[[Any], Iterable[Any]]) -> Any:
    """Return f(table), which says whether all cells' scaled exponents are under 2; see `small_exponents`."""
    bits, half = lanes.dtype.bitwidth, lanes.count // 2
    words = Lanes(getattr(types, f"uint{bits}"), half)

    def build(builder: Any, entry: Callable[[int], Any]) -> None:
        seen = cgutils.alloca_once_value(builder, words.llvm(None))  # every bit that any of them has
        with cgutils.for_range_slice(builder, _INDEX(0), entry(0), _INDEX(lanes.count)) as (_, vector):
            for x in exponents(Cells(builder, lanes, entry, vector)):
                low, high = (x.bits_as(words.dtype).shuffle(list(range(n, n + half))) for n in (0, half))
                builder.store((low | high | low.new(builder.load(seen))).value, seen)
        large = Vector(builder, words, builder.load(seen)).apply("and_", 1 << (bits - 2)).apply("ne", 0)
        builder.ret(builder.not_(large.any()))

    return _on_table("all_small", build)


def _write_loop(builder: Any, entry: Callable[[int], Any], lanes: Lanes, schedule: Schedule) -> None:
    """In each turn, stage s has the vector of cells that the first stage had s turns ago."""
    times, length, count, width = schedule.times, schedule.turn, schedule.stages, lanes.count
    order, last_reads = sorted(times, key=lambda operation: times[operation] % length), schedule.last_reads()

    def turn(front: Any, handed: _Handed, active: range) -> _Handed:
        cells = (Cells(builder, lanes, entry, builder.sub(front, _INDEX(stage))) for stage in range(count))
        replays = [_Replay(part, dict(results)) for part, results in zip(cells, handed, strict=False)]
        for operation in order:
            if (stage := times[operation] // length) in active:
                replays[stage].results[operation] = replays[stage].write(operation)
        return [{}] + [
            {key: x for key, x in replay.results.items() if last_reads.get(key, 0) // length > stage}
            for stage, replay in enumerate(replays)
        ]

    handed: _Handed = [{}]
    for n in range(count - 1):  # filling
        handed = turn(_INDEX(n), handed, range(n + 1))
    before, loop, after = builder.block, builder.append_basic_block(), builder.append_basic_block()
    builder.branch(loop)
    builder.position_at_end(loop)
    front = builder.phi(_INDEX)
    carried = [{key: Vector(builder, x.type, builder.phi(x.value.type)) for key, x in part.items()} for part in handed]
    results, following = turn(front, carried, range(count)), builder.add(front, _INDEX(1))
    front.add_incoming(_INDEX(count - 1), before)
    front.add_incoming(following, loop)
    for stage, part in enumerate(carried):
        for key, phi in part.items():
            phi.value.add_incoming(handed[stage][key].value, before)
            phi.value.add_incoming(results[stage][key].value, loop)
    builder.cbranch(builder.icmp_signed("<", builder.mul(following, _INDEX(width)), entry(0)), loop, after)
    builder.position_at_end(after)
    for n in range(count - 1):  # draining
        results = turn(builder.add(following, _INDEX(n)), results, range(n + 1, count))
    builder.ret(ir.IntType(1)(1))


def cell_loop(lanes: Lanes, step: Callable[[Any], None], *, pipeline: bool) -> tuple[Any, int]:
    """Return f(table), which takes every cell through `step`, and the fewest cells that it can take."""
    operations = Trace(lanes, step).operations
    schedule = pipelined(operations) if pipeline else in_order(operations)
    write = partial(_write_loop, lanes=lanes, schedule=schedule)
    loop = _on_table("pipeline" if pipeline else "plain_loop", write)
    return loop, (schedule.stages - 1) * lanes.count + 1
