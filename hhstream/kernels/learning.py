"""Weights that learn, with the exact times of arrivals and of the target's spikes.

An arrival has to find the weight that all earlier spikes of the target have left, so it is handled only after the cells
have taken its step. It then goes to the next step, and makes up the charge that it missed; see `delivery`. Until then a
spike waits in its source's history.

A connection's traces are stored as they will be at the end of the step of its last event. Its stamp holds that step,
and in its lowest bit whether the target's spike of that step has been applied.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import DTypeLike

from hhstream.ir.language import (
    Pointer,
    Variable,
    address_of,
    function,
    integer,
    machine,
    maximum,
    minimum,
    pack,
    pointer,
    real,
    where,
    wide,
)
from hhstream.ir.records import Array, Record, Static
from hhstream.ir.tracing import kernel
from hhstream.ir.values import DType, Integer, Operand, Value, cast, ramp, target
from hhstream.kernels.delivery import Route, Sink, Timing
from hhstream.kernels.detection import HISTORY_FULL, Report
from hhstream.kernels.elementary import bounded_exp
from hhstream.kernels.formulas import Formulas, apply
from hhstream.kernels.randomness import as_float
from hhstream.kernels.spikes import Moments, SpikeList
from hhstream.kernels.tasks import GROUP, Job, Workers
from hhstream.model.symbolic.expression import Symbol

_LANES = 16
_EVENTS_AT_ONCE = 128
_SPIKES_AHEAD = 32  # whose connections are fetched into the cache
_WARP = 32  # GPU threads that share a row
_MOST_THREADS = 1 << 19
_LARGEST_EXPONENT = 80.0  # of a float32


def _sharing() -> int:
    """Return how many threads share the connections of one spike."""
    return _WARP if target().is_gpu else 1


@dataclass
class History(Record):
    """Each source cell's last `depth` spikes, in a ring. `depth` is a power of two."""

    spikes: Moments
    efficacies: Array | None
    counts: Array
    busy_until: Array  # the last step in which one of its spikes may arrive. It is padded to whole groups
    depth: int
    reach: int  # steps from a spike's own to the last in which it may arrive

    def place(self, source: Integer, number: Integer) -> Integer:
        """Return where a source's spike is kept. `number` counts all its spikes since the run began."""
        return source * self.depth + (number & (self.depth - 1))

    def is_in_flight(self, source: Integer, number: Integer, step: Integer) -> Value:
        """Whether that spike may still arrive somewhere, in this step or later."""
        return self.spikes.steps[self.place(source, number)] + self.reach >= step


@dataclass
class Remember(Job):
    """Adds a step's spikes to the history. One worker takes all those of a cell, in order."""

    workers: Workers
    spikes: SpikeList
    resources: str | None
    history: History
    report: Report
    parts: int  # a power of two

    @property
    def threads(self) -> int:
        return self.parts

    @kernel
    def run(self, step: int, offset: int) -> None:
        spikes = self.spikes
        history = self.history
        for part in self.workers.share(0, self.parts):
            for entry in range(spikes.ends[offset], spikes.ends[offset + 1]):
                source = integer(spikes.cells[entry])
                if source & (self.parts - 1) == part:
                    place = history.place(source, history.counts[source])
                    if history.is_in_flight(source, history.counts[source], step):
                        self.report.keep("max", HISTORY_FULL, 1)
                    history.spikes.set(place, step, spikes.fractions[entry])
                    if history.efficacies is not None and self.resources is not None:
                        history.efficacies[place] = spikes.efficacies[self.resources][entry]
                    history.counts[source] += 1
                    history.busy_until[source] = step + history.reach


class _Held(dict[int, Value]):
    """Stands in for a row while a rule works on one connection."""


@dataclass
class Column(Record):
    """One of the 32-bit values of each connection. They lie side by side, since connections are visited at random."""

    table: Array
    place: Static[int]  # among a connection's values
    width: Static[int]  # of the table
    dtype: DType

    def address(self, connection: Integer) -> Value:
        return address_of(self.table, connection * self.width.value + self.place.value)

    def __getitem__(self, connection: Integer) -> Value:
        return pointer(self.address(connection), self.dtype)[0]

    def __setitem__(self, connection: Integer, value: Operand) -> None:
        pointer(self.address(connection), self.dtype)[0] = value


def _fetch_ahead(address: Integer) -> None:
    machine("prefetch", None, address)


@dataclass
class Connections(Record):
    """The state of a pathway's connections, and its rule."""

    weights: Column | Pointer  # a Pointer while some are copied aside; see _Events
    traces: Mapping[str, Column | Pointer]
    rates: dict[str, float]  # at which the traces decay, per step
    stamps: Column | Pointer
    on_pre: Formulas
    on_post: Formulas

    def stamp(self, step: Integer, post_is_applied: Integer) -> Value:
        """Return the stamp of an event in this step. It may wrap round, since only differences are used."""
        return cast(2 * (step + 1) + post_is_applied, np.uint32)

    def lacks_post(self, connection: Integer, step: Integer) -> Value:
        """Whether the target's spike of this step has yet to be applied to a connection."""
        return self.stamps[connection] != self.stamp(step, 1)

    def learn(self, connection: Integer, step: Integer, fraction: Operand, *, post: bool) -> None:
        """Decay the traces to the time of an event, and apply its assignments."""
        rule = self.on_post if post else self.on_pre
        old = self.stamps[connection]
        steps = as_float((self.stamp(step, 1) - (old | 1)) >> 1)  # from the traces' time to the end of this step
        to_go = cast(1 - fraction, np.float32)  # steps, from the event to that end
        arrays = {"weight": self.weights, **self.traces}

        def decay(name: str, time: Operand) -> Value:
            exponent = time * cast(-self.rates[name], np.float32)
            return bounded_exp(minimum(maximum(exponent, -_LARGEST_EXPONENT), _LARGEST_EXPONENT))

        values = {name: _Held({0: real(array[connection])}) for name, array in arrays.items()}
        for name in self.traces:
            values[name][0] *= real(decay(name, steps - to_go))
        apply(rule.code, rule.places(0) | {Symbol("state", name): value for name, value in values.items()}, 0)
        for name, array in arrays.items():
            array[connection] = values[name][0] * real(decay(name, to_go)) if name in self.traces else values[name][0]
        self.stamps[connection] = (
            self.stamp(step, 1) if post else where(old == self.stamp(step, 1), old, self.stamp(step, 0))
        )

    def fetch_ahead(self, connection: Integer) -> None:
        """Ask the CPU's cache for a connection's values."""
        assert isinstance(self.weights, Column)
        _fetch_ahead(self.weights.address(connection))

    def arrays(self) -> list[Column | Pointer]:
        return [self.weights, self.stamps, *self.traces.values()]


class _Events:
    """Events of one kind on distinct connections. A CPU copies those aside, to apply the rule to whole vectors."""

    def __init__(self, connections: Connections, step: Integer, *, post: bool) -> None:
        self.connections = connections
        self.step = step
        self.post = post
        if not target().is_gpu:
            self.count = Variable(0)
            self.numbers = self._scratch(np.int64)  # of the connections
            self.fractions = self._scratch(target().wide)
            traces = {name: self._scratch(np.float32) for name in connections.traces}
            self.copies = replace(
                connections, weights=self._scratch(np.float32), stamps=self._scratch(np.uint32), traces=traces
            )

    @staticmethod
    def _scratch(dtype: DTypeLike) -> Pointer:
        return pointer(machine("stack_words", np.int64, _EVENTS_AT_ONCE), dtype)

    @kernel
    def add(self, connection: Integer, fraction: Operand) -> None:
        """Queue an event at a share of the step, or on a GPU apply it at once."""
        if target().is_gpu:
            self.connections.learn(connection, self.step, fraction, post=self.post)
            return
        place = self.count.get()
        self.numbers[place], self.fractions[place] = connection, fraction
        for copy, array in zip(self.copies.arrays(), self.connections.arrays(), strict=True):
            copy[place] = array[connection]
        self.count.set(place + 1)
        if place + 1 == _EVENTS_AT_ONCE:
            self.finish()

    @kernel
    def finish(self) -> None:
        """Apply the rule to the queued events, and copy their connections back."""
        if target().is_gpu:
            return
        for first in range(0, self.count.get(), _LANES):
            self.copies.learn(ramp(first, _LANES), self.step, self.fractions[ramp(first, _LANES)], post=self.post)
        for place in range(self.count.get()):
            connection = self.numbers[place]
            for copy, array in zip(self.copies.arrays(), self.connections.arrays(), strict=True):
                array[connection] = copy[place]
        self.count.set(0)


@dataclass
class Arrive(Job):
    """Transmits the spikes that arrive in a step at the receptors from `low` up to `high`, and applies `on_pre`."""

    workers: Workers
    history: History
    starts: Array
    route: Route
    connections: Connections
    last_post: Moments  # of each owned target cell
    first: int  # see network.parts.Plastic
    cells: Array | None
    timing: Timing
    sink: Sink
    low: int
    high: int
    sources: int

    @property
    def threads(self) -> int:
        return min(self.sources * _WARP, _MOST_THREADS)

    def arrival(self, connection: Integer, fraction: Operand) -> tuple[Integer, Operand]:
        """Return how many steps after its own a spike arrives, and how far into that step."""
        delays = self.route.delays
        time = fraction + (self.route.delay if delays is None else wide(delays[connection]) * self.timing.steps_per_ms)
        ahead = maximum(function("ceil", time) - 1, 0.0)
        return integer(ahead), time - ahead

    @kernel
    def first_from(self, age: Integer, fraction: Operand, source: Integer) -> Value:
        """Find the first connection of a row on which a spike arrives `age` steps after its own, or later."""
        low, high = self.starts[source], self.starts[source + 1]
        if self.route.delays is None:
            return high if self.arrival(low, fraction)[0] < age else low
        while low < high:
            middle = (low + high) >> 1
            is_earlier = self.arrival(middle, fraction)[0] < age
            low, high = middle + 1 if is_earlier else low, high if is_earlier else middle
        return low

    @kernel
    def transmit(
        self, connection: Integer, fraction: Operand, efficacy: Operand, opened: Operand, events: _Events
    ) -> None:
        """Deliver one arrival with the weight that it finds, after any earlier spike of its target in this step."""
        receptor = self.route.targets[connection]
        connections = self.connections
        step = events.step
        if self.low <= receptor < self.high:
            cell = receptor - self.first if self.cells is None else integer(self.cells[receptor - self.first])
            if self.last_post.steps[cell] == step:
                fired = self.last_post.fractions[cell]
                if fired < fraction and connections.lacks_post(connection, step):
                    connections.learn(connection, step, fired, post=True)
            weight = efficacy * wide(connections.weights[connection])
            share = 2 - fraction  # above 1, since it goes to the next step; see `delivery`
            self.sink.add(opened, receptor, self.sink.pair(weight * share, weight - weight * share))
            events.add(connection, fraction)

    @kernel
    def busy_sources(self, step: int) -> Iterator[tuple[Integer, Integer]]:
        """Loop over the sources that have spikes in flight, with the thread's place among those that share a row."""
        if target().is_gpu:
            for item in self.workers.share(0, self.sources * _WARP):
                if self.history.busy_until[item // _WARP] >= step:
                    yield item // _WARP, item & (_WARP - 1)
        else:
            for first in range(0, self.sources, GROUP):
                busy = integer(pack(self.history.busy_until[ramp(first, GROUP)] >= step))
                while busy:
                    source, busy = first + machine("lowest_set_bit", np.int64, busy), busy & (busy - 1)
                    yield source, 0

    @kernel
    def run(self, step: int, offset: int) -> None:
        """For each spike in flight, find the connections on which it arrives in this step, and transmit it there."""
        history = self.history
        sharing = _sharing()
        opened = self.sink.open(self.timing.slots.position(offset + 1))
        events = _Events(self.connections, step, post=False)
        for source, lane in self.busy_sources(step):
            count = history.counts[source]
            oldest = count - 1
            while oldest > count - history.depth and history.is_in_flight(source, oldest - 1, step):
                oldest -= 1
            for number in range(oldest, count):
                place = history.place(source, number)
                age = step - history.spikes.steps[place]
                fraction = history.spikes.fractions[place]
                efficacy = wide(1.0) if history.efficacies is None else history.efficacies[place]
                first, stop = self.first_from(age, fraction, source), self.first_from(age + 1, fraction, source)
                if age == 0 and not target().is_gpu:
                    for connection in range(stop, min(self.starts[source + 1], stop + _EVENTS_AT_ONCE), 4):
                        self.connections.fetch_ahead(connection)
                # A thread keeps to the same connections for all of a source's spikes.
                for connection in range(first + ((lane - first) & (sharing - 1)), stop, sharing):
                    self.transmit(connection, self.arrival(connection, fraction)[1], efficacy, opened, events)
                events.finish()


@dataclass
class Respond(Job):
    """Applies `on_post` to the connections of the cells that have fired, where no later arrival has done so."""

    workers: Workers
    spikes: SpikeList
    first_cell: int  # the first that is owned
    starts: Array
    incoming: Array
    connections: Connections
    cells: int

    @property
    def threads(self) -> int:
        return min(math.ceil(self.cells / 32) * _WARP, _MOST_THREADS)

    @kernel
    def fetch_ahead(self, first: Integer, stop: Integer) -> None:
        """Ask for the lists of some spikes' connections, and then for the connections, which lie all over memory."""
        for wants_lists in (True, False):
            for entry in range(first, stop):
                cell = self.spikes.cells[entry] - self.first_cell
                end = min(self.starts[cell + 1], self.starts[cell] + _EVENTS_AT_ONCE)
                for place in range(self.starts[cell], end, 16 if wants_lists else 1):
                    if wants_lists:
                        _fetch_ahead(address_of(self.incoming, place))
                    else:
                        self.connections.fetch_ahead(integer(self.incoming[place]))

    @kernel
    def run(self, step: int, offset: int) -> None:
        spikes = self.spikes
        sharing = _sharing()
        first = spikes.ends[offset]
        events = _Events(self.connections, step, post=True)
        last = spikes.ends[offset + 1]
        if not target().is_gpu:
            self.fetch_ahead(first, min(last, first + _SPIKES_AHEAD))
        for item in self.workers.share(0, (last - first) * sharing):
            entry = first + (item >> (sharing.bit_length() - 1))
            cell = spikes.cells[entry] - self.first_cell
            fraction = spikes.fractions[entry]
            for place in range(self.starts[cell] + (item & (sharing - 1)), self.starts[cell + 1], sharing):
                connection = integer(self.incoming[place])
                if self.connections.lacks_post(connection, step):
                    events.add(connection, fraction)
        events.finish()
