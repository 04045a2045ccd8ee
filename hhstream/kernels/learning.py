"""Weights that learn, with the exact times of arrivals and of the target's spikes.

An arrival has to find the weight that all earlier spikes of the target have left, so it is handled only after the cells
have taken its step. It then goes to the next step, and makes up the charge that it missed; see `delivery`. Until then a
spike waits in its source's history.

A connection's traces are stored as they will be at the end of the step of its last event. Its stamp holds that step,
and in its lowest bit whether the target's spike of that step has been applied.
"""

from dataclasses import dataclass

import numpy as np

from hhstream.ir.language import function, integer, maximum, minimum, real, wide
from hhstream.ir.records import Array, Record
from hhstream.ir.tracing import kernel
from hhstream.ir.values import Operand, cast, target
from hhstream.kernels.delivery import Route, Sink, Timing
from hhstream.kernels.detection import HISTORY_FULL, Report
from hhstream.kernels.elementary import bounded_exp
from hhstream.kernels.formulas import Formulas, apply
from hhstream.kernels.spikes import Moments, SpikeList
from hhstream.kernels.tasks import Job, Workers
from hhstream.model.expression import Symbol

_WARP = 32  # GPU threads that share a row
_MOST_THREADS = 1 << 19
_LARGEST_EXPONENT = 80.0  # of a float32


def _sharing() -> int:
    return _WARP if target().is_gpu else 1


@dataclass
class History(Record):
    """Each source cell's last `depth` spikes, in a ring. `depth` is a power of two."""

    spikes: Moments
    efficacies: Array | None
    counts: Array
    busy_until: Array  # the last step in which one of its spikes may arrive
    depth: int
    reach: int  # steps from a spike's own to the last in which it may arrive

    def place(self, source: Operand, number: Operand) -> Operand:
        return source * self.depth + (number & (self.depth - 1))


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
        spikes, history = self.spikes, self.history
        for part in self.workers.share(0, self.parts):
            for entry in range(spikes.ends[offset], spikes.ends[offset + 1]):
                source = integer(spikes.cells[entry])
                if source & (self.parts - 1) == part:
                    place = history.place(source, history.counts[source])
                    if history.spikes.steps[place] + history.reach >= step:
                        self.report.keep("max", HISTORY_FULL, 1)
                    history.spikes.set(place, step, spikes.fractions[entry])
                    if history.efficacies is not None and self.resources is not None:
                        history.efficacies[place] = spikes.efficacies[self.resources][entry]
                    history.counts[source] += 1
                    history.busy_until[source] = step + history.reach


class _Held(dict[int, Operand]):
    """Stands in for a row while a rule works on one connection."""


@dataclass
class Connections(Record):
    """The state of a pathway's connections, and its rule."""

    weights: Array
    traces: dict[str, Array]
    rates: dict[str, float]  # at which the traces decay, per step
    stamps: Array
    on_pre: Formulas
    on_post: Formulas

    def stamp(self, step: Operand, post_is_applied: Operand) -> Operand:
        return cast(2 * (step + 1) + post_is_applied, np.uint32)

    def lacks_post(self, connection: Operand, step: Operand) -> Operand:
        return self.stamps[connection] != self.stamp(step, 1)

    def learn(self, connection: Operand, step: Operand, fraction: Operand, *, post: bool) -> None:
        """Decay the traces to the time of an event, and apply its assignments."""
        rule, old = self.on_post if post else self.on_pre, self.stamps[connection]
        steps = integer((self.stamp(step, 1) - (old | 1)) >> 1)  # from the traces' time to the end of this step
        to_go, arrays = 1 - fraction, {"weight": self.weights, **self.traces}

        def decay(name: str, time: Operand) -> Operand:
            exponent = cast(-time * self.rates[name], np.float32)
            return bounded_exp(minimum(maximum(exponent, -_LARGEST_EXPONENT), _LARGEST_EXPONENT))

        values = {name: _Held({0: real(array[connection])}) for name, array in arrays.items()}
        for name in self.traces:
            values[name][0] *= real(decay(name, wide(steps) - to_go))
        apply(rule.code, rule.places(0) | {Symbol("state", name): value for name, value in values.items()}, 0)
        for name, array in arrays.items():
            array[connection] = values[name][0] * real(decay(name, to_go)) if name in self.traces else values[name][0]
        self.stamps[connection] = self.stamp(step, 1 if post else integer(old == self.stamp(step, 1)))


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

    def arrival(self, connection: Operand, fraction: Operand) -> tuple[Operand, Operand]:
        """Return how many steps after its own a spike arrives, and how far into that step."""
        delays = self.route.delays
        time = fraction + (self.route.delay if delays is None else wide(delays[connection]) * self.timing.steps_per_ms)
        ahead = maximum(function("ceil", time) - 1, 0.0)
        return integer(ahead), time - ahead

    @kernel
    def first_from(self, age: Operand, fraction: Operand, source: Operand) -> Operand:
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
    def transmit(self, connection: Operand, step: int, fraction: Operand, efficacy: Operand, opened: Operand) -> None:
        receptor, connections = self.route.targets[connection], self.connections
        if self.low <= receptor < self.high:
            cell = receptor - self.first if self.cells is None else integer(self.cells[receptor - self.first])
            if self.last_post.steps[cell] == step:
                fired = self.last_post.fractions[cell]
                if fired < fraction and connections.lacks_post(connection, step):
                    connections.learn(connection, step, fired, post=True)
            weight, share = efficacy * wide(connections.weights[connection]), 2 - fraction
            self.sink.add(opened, receptor, self.sink.pair(weight * share, weight - weight * share))
            connections.learn(connection, step, fraction, post=False)

    @kernel
    def run(self, step: int, offset: int) -> None:
        history, sharing, opened = self.history, _sharing(), self.sink.open(self.timing.slots.position(offset + 1))
        for item in self.workers.share(0, self.sources * sharing):
            source, lane = item >> (sharing.bit_length() - 1), item & (sharing - 1)
            if history.busy_until[source] >= step:
                count = history.counts[source]
                oldest = count - 1
                while (
                    oldest > count - history.depth
                    and history.spikes.steps[history.place(source, oldest - 1)] + history.reach >= step
                ):
                    oldest -= 1
                for number in range(oldest, count):
                    place = history.place(source, number)
                    age, fraction = step - history.spikes.steps[place], history.spikes.fractions[place]
                    efficacy = wide(1.0) if history.efficacies is None else history.efficacies[place]
                    first, stop = self.first_from(age, fraction, source), self.first_from(age + 1, fraction, source)
                    # A thread keeps to the same connections for all of a source's spikes.
                    for connection in range(first + ((lane - first) & (sharing - 1)), stop, sharing):
                        self.transmit(connection, step, self.arrival(connection, fraction)[1], efficacy, opened)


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
        return min(-(-self.cells // 32) * _WARP, _MOST_THREADS)

    @kernel
    def run(self, step: int, offset: int) -> None:
        spikes, sharing, first = self.spikes, _sharing(), self.spikes.ends[offset]
        for item in self.workers.share(0, (spikes.ends[offset + 1] - first) * sharing):
            entry = first + (item >> (sharing.bit_length() - 1))
            cell, fraction = spikes.cells[entry] - self.first_cell, spikes.fractions[entry]
            for place in range(self.starts[cell] + (item & (sharing - 1)), self.starts[cell + 1], sharing):
                connection = integer(self.incoming[place])
                if self.connections.lacks_post(connection, step):
                    self.connections.learn(connection, step, fraction, post=True)
