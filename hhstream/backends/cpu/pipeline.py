"""Scheduling a step as a software pipeline, by modulo scheduling.

A cell's step is one long chain: an exponential, then the gates' divisions, then the voltage's. A CPU
looks too few instructions ahead to overlap that chain for several vectors of cells. So each turn of the
loop works on several vectors, at a different stage for each, and few instructions have to wait.

Time is counted in slots. A slot is what one vector instruction takes to start, about half a cycle.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

from hhstream.ir.values import Value as Operation

COPY = "copy"  # the detail of a load that is stored as it is. It has a place in the schedule, as other loads have not
_STORE_SLOTS = 2  # for each register's worth
_DIVISION_SLOTS, _DIVIDER_SLOTS = 3, 24  # to start a division, and until the divider can take the next
_LATENCY = 12  # half as long again as a multiplication's
_MOST_REGISTERS = 25  # of 32. The rest hold constants, and with fewer than that LLVM spills and reorders
_MOST_STAGES = 7  # filling and draining the pipeline repeats the code once for each


def _is_repeated(operation: Operation) -> bool:
    """Whether it is redone wherever it is read. It costs no slot, and would hold a register in between."""
    if operation.name == "store" or operation.detail == COPY:
        return False
    return operation.lanes == 1 or operation.name in ("load", "ramp", "bitcast", "neg", "not")


class Schedule(NamedTuple):
    """An operation at time t is in the stage t // turn. The loop has its operations in the order of t % turn."""

    times: dict[Operation, int]  # but for the repeated ones
    turn: int

    @property
    def stages(self) -> int:
        return max(self.times.values()) // self.turn + 1

    def last_reads(self) -> dict[Operation, int]:
        """Return when each result is last read."""
        readers = sorted(self.times, key=self.times.__getitem__)
        return {source: self.times[reader] for reader in readers for source in _sources(reader)}

    def registers(self) -> float:
        """Return how many results are waiting to be read, on average."""
        return sum(time - self.times[source] for source, time in self.last_reads().items()) / self.turn


@lru_cache(maxsize=4096)
def _reach(operation: Operation) -> list[Operation]:
    """Return an operation's inputs, and those of its repeated inputs."""
    reached = list(operation.inputs)
    for source in filter(_is_repeated, operation.inputs):
        reached += _reach(source)
    return reached


@lru_cache(maxsize=4096)
def _sources(operation: Operation) -> list[Operation]:
    return [source for source in _reach(operation) if not _is_repeated(source)]


@lru_cache(maxsize=4096)
def _rows_read(operation: Operation) -> set[Operation]:
    """A row goes by its address."""
    return {part.inputs[0] for part in [operation, *_reach(operation)] if part.name == "load" and part.lanes > 1}


def _divides(operation: Operation) -> bool:
    return operation.name == "div" or operation.detail == "sqrt"


class _Planner:
    """Places operations in the slots of a turn, each at least `latency` slots after those that it reads."""

    def __init__(self, operations: list[Operation], latency: int) -> None:
        self.operations, self.latency = operations, latency
        self.lanes = min(operation.lanes for operation in operations if operation.lanes > 1)
        self.turn = sum(map(self.slots, operations)) + 1
        self.free = set(range(self.turn))
        self.times: dict[Operation, int] = {}
        self.last_reads: dict[Operation, int] = {}
        self.divisions: list[int] = []
        self.spacing = min(_DIVIDER_SLOTS, self.turn // (sum(map(_divides, operations)) + 1))

    def slots(self, operation: Operation) -> int:
        if operation.name == "store":
            return _STORE_SLOTS * max(operation.lanes // self.lanes, 1)
        return _DIVISION_SLOTS if _divides(operation) else 1

    def delay(self, operation: Operation) -> int:
        return self.latency * (4 if _divides(operation) else 1)

    def place(self, operation: Operation, time: int, direction: int) -> None:
        """Take the first free slots from `time` on, going forwards or backwards."""
        turn, spacing = self.turn, self.spacing

        def free_from(start: int) -> Iterator[int]:
            return (t for t in range(start, start + direction * turn, direction) if t % turn in self.free)

        def divider_is_idle(t: int) -> bool:
            return all(spacing <= (t - other) % turn <= turn - spacing for other in self.divisions)

        if _divides(operation):
            time = next(filter(divider_is_idle, free_from(time)), time)
        slots = list(islice(free_from(time), self.slots(operation)))
        time = self.times[operation] = slots[0]
        self.free -= {t % turn for t in slots}
        if _divides(operation):
            self.divisions.append(time)
        for row in _rows_read(operation):
            self.last_reads[row] = max(self.last_reads.get(row, time), time)

    def ready(self, operation: Operation) -> int:
        """Return when its inputs are there and, for a write, when the old values are no longer needed."""
        times = [self.times[source] + self.delay(source) for source in _sources(operation)]
        rows = set() if times else _rows_read(operation)  # with nothing to wait for, it joins the rows' other readers
        if operation.name == "store":
            rows = rows | {operation.inputs[0]}
        return max([*times, *(self.last_reads[row] + 1 for row in rows & self.last_reads.keys())], default=-self.turn)

    def schedule(self) -> Schedule:
        """Place what the longest chain's end needs as late as possible, and then the rest as early."""
        depth: dict[Operation, int] = {}
        for operation in self.operations:
            depth[operation] = max((depth[x] + self.delay(x) for x in _sources(operation)), default=0)
        read = set().union(*map(_rows_read, self.operations))
        ends = [x for x in self.operations if x.name == "store" and x.inputs[0] not in read]
        deadlines = {max(ends, key=depth.__getitem__): 0} if ends else {}  # no such write waits for a read
        for operation in sorted(self.operations, key=depth.__getitem__)[::-1]:
            if operation in deadlines:
                self.place(operation, deadlines[operation], -1)
                for source in _sources(operation):
                    deadlines[source] = min(deadlines.get(source, 0), self.times[operation] - self.delay(source))
        for operation in self.operations:
            if operation not in self.times:
                self.place(operation, self.ready(operation), 1)
        start = min(self.times.values())
        return Schedule({operation: time - start for operation, time in self.times.items()}, self.turn)


def in_order(operations: list[Operation]) -> Schedule:
    """Return the schedule that has one stage."""
    placed = [operation for operation in operations if not _is_repeated(operation)]
    placed.sort(key=lambda operation: operation.name == "store")  # every read comes before every write
    return Schedule({operation: time for time, operation in enumerate(placed)}, len(placed))


def pipelined(operations: list[Operation]) -> Schedule:
    """Return the schedule with the most slack that fits the registers, or else the one that comes nearest."""
    plain = in_order(operations)
    shallow: list[Schedule] = []
    for latency in range(_LATENCY, 0, -1):
        if shallow and (latency <= _LATENCY // 2 or shallow[-1].registers() <= _MOST_REGISTERS):
            break
        candidate = _Planner(list(plain.times), latency).schedule()
        if candidate.stages <= _MOST_STAGES:
            shallow.append(candidate)
    return min(shallow, key=Schedule.registers, default=plain)
