"""Delivering spikes. Each thread takes all of them to its own cells.

Arrivals are added by step, then pathway, then source cell, on any number of threads.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np

from hhstream.backends.cpu.inboxes import Inboxes, PairSink, Posting
from hhstream.backends.cpu.tiles import Tile
from hhstream.ir.language import Pointer, address_of, machine, pointer
from hhstream.ir.records import Array, Memory, Record, RecordList
from hhstream.ir.tracing import kernel
from hhstream.ir.values import Integer, Value, ramp
from hhstream.kernels.delivery import Route, Timing
from hhstream.kernels.spikes import SpikeList
from hhstream.network.parts import Pathway, extent
from hhstream.program.program import Program

_GATHERED = 256  # spikes
_ROWS_AHEAD = 8  # how many spikes ahead a row of connections is fetched
_ROW_CONNECTIONS = 80  # how much of it. A fixed amount needs no branch, and the CPU follows a longer row itself
_LINE = 64  # bytes


@dataclass
class Ring(PairSink):
    """Adds arrivals straight into a ring."""

    ring: Array
    slot_length: int

    def open(self, slot: Integer) -> Pointer:
        return pointer(address_of(self.ring, slot * self.slot_length), self.ring.dtype)

    def add(self, opened: Pointer, target: Integer, pair: Value) -> None:
        opened[ramp(2 * target, 2)] += pair


@dataclass(frozen=True)
class Spikes:
    """A placeholder for the arrays of a list that may yet grow."""

    spikes: SpikeList
    resources: str

    def current(self) -> tuple[Array | None, ...]:
        spikes = self.spikes
        return spikes.ends, spikes.fractions, spikes.cells, spikes.efficacies.get(self.resources)


@dataclass
class Sender(Record):
    """A list of spikes, with the connections of one pathway whose targets one thread owns."""

    spikes: tuple[Array, ...]  # see Spikes.current
    row_starts: Array  # for each source cell
    row_stops: Array
    route: Route

    def fetch_row(self, cell: Integer) -> None:
        """Ask the CPU to fetch the start of a source's connections."""
        first = self.row_starts[cell]
        route = self.route
        starts = [(route.targets.address(first), route.targets.width.value)]
        starts += [(address_of(values, first), 4) for values in (route.weights, route.delays) if values is not None]
        for start, width in starts:
            for distance in range(0, _ROW_CONNECTIONS * width + _LINE, _LINE):
                machine("prefetch", None, start + distance)


class _Batch:
    """Spikes that are gathered from all senders first, so that their rows can be fetched ahead."""

    def __init__(self) -> None:
        self.senders, self.cells, self.fractions, self.scales = (
            pointer(machine("stack_words", np.int64, _GATHERED), dtype) for dtype in (np.int64, np.int64, float, float)
        )


@dataclass
class Deliver(Record):
    senders: RecordList[Sender]
    timing: Timing
    sink: Ring | Posting

    @kernel
    def send(self, batch: _Batch, count: Integer, next_slot: Integer) -> None:
        """Deliver the first `count` spikes of a batch, each while the row of a later one is being fetched."""
        for spike in range(-min(_ROWS_AHEAD, count), count):
            ahead = spike + min(_ROWS_AHEAD, count)
            if ahead < count:
                self.senders[batch.senders[ahead]].fetch_row(batch.cells[ahead])
            if spike >= 0:
                sender, cell = self.senders[batch.senders[spike]], batch.cells[spike]
                row = range(sender.row_starts[cell], sender.row_stops[cell])
                sender.route.deliver(
                    self.sink, self.timing, row, next_slot, batch.fractions[spike], batch.scales[spike]
                )

    @kernel
    def run(self, step: int, offset: int) -> None:
        """Deliver the spikes of one step, a batch at a time."""
        batch, count, next_slot = _Batch(), 0, self.timing.slots.position(offset + 1)
        for number in range(self.senders.count):
            sender = self.senders[number]
            ends, fractions, cells, efficacies = sender.spikes
            for entry in range(ends[offset], ends[offset + 1]):
                batch.senders[count], batch.cells[count], batch.fractions[count] = (
                    number,
                    cells[entry],
                    fractions[entry],
                )
                batch.scales[count] = (
                    sender.route.weight if efficacies is None else sender.route.weight * efficacies[entry]
                )
                machine("prefetch", None, address_of(sender.row_starts, cells[entry]))
                count += 1
                if count == _GATHERED:
                    self.send(batch, count, next_slot)
                    count = 0
        self.send(batch, count, next_slot)


def _row_positions(pathway: Pathway, receptor: int, receptors: int) -> Array:
    """For each source cell, find its first connection to `receptor` or beyond. All rows are bisected at once."""
    if receptor == 0 or receptor >= receptors:
        return pathway.starts[1:] if receptor else pathway.starts[:-1]
    low = pathway.starts[:-1].copy()
    high = pathway.starts[1:].copy()
    while (searching := low < high).any():
        middle = (low + high) >> 1
        below = pathway.targets[np.minimum(middle, len(pathway.targets) - 1)] < receptor
        low = np.where(searching & below, middle + 1, low)
        high = np.where(searching & ~below, middle, high)
    return low


def _form(pathway: Pathway) -> tuple[object, ...]:
    """Return what pathways must have in common to share a kernel."""
    return pathway.targets.width, np.ndim(pathway.weight), np.ndim(pathway.delay), pathway.short_term is None


def sink_of(synapse: str, program: Program, inboxes: dict[str, Inboxes]) -> Ring | Posting:
    ring = program.state.rings[synapse]
    return inboxes[synapse].posting() if synapse in inboxes else Ring(ring, ring[0].size)


def receptors_by_thread(layout: dict[str, range], tiles: list[Tile]) -> dict[int, range]:
    """Return the receptors of one synapse type that each thread's tiles hold."""
    firsts: dict[int, int] = {}
    for tile in tiles:
        if tile.population in layout:
            firsts.setdefault(tile.thread, layout[tile.population].start + tile.first)
    bounds = pairwise([*firsts.values(), extent(layout)])
    return {thread: range(start, stop) for thread, (start, stop) in zip(firsts, bounds, strict=True)}


def _rows_by_thread(
    pathway: Pathway, layout: dict[str, range], tiles: list[Tile]
) -> Iterator[tuple[int, Array, Array]]:
    """Yield each thread that a pathway reaches, with where its part of each row starts and stops."""
    owned = receptors_by_thread(layout, tiles)
    count = extent(layout)
    firsts = [part.start for part in owned.values()]
    bounds = [_row_positions(pathway, first, count) for first in [*firsts, count]]
    for thread, starts, stops in zip(owned, bounds, bounds[1:], strict=False):
        if not np.array_equal(starts, stops):
            yield thread, starts, stops


class Deliveries:
    """`jobs` holds each thread's work. Pathways into one ring stay in order, and share a job while they are alike."""

    def __init__(
        self, program: Program, tiles: list[Tile], lists: Mapping[str, list[SpikeList]], inboxes: dict[str, Inboxes]
    ) -> None:
        self.jobs: list[tuple[int, Deliver]] = []
        self._lists: list[tuple[Sender, Spikes]] = []
        network = program.plan.network
        for synapse in program.state.rings:
            sink = sink_of(synapse, program, inboxes)
            layout = network.receptors(synapse)
            into_ring = [pathway for pathway in network.pathways if pathway.synapse.name == synapse]
            for _, pathways in groupby(into_ring, _form):
                senders: dict[int, list[Sender]] = {}
                for pathway in pathways:
                    for thread, starts, stops in _rows_by_thread(pathway, layout, tiles):
                        for spikes in (Spikes(each, pathway.resources) for each in lists[pathway.source]):
                            sender = Sender(spikes.current(), starts, stops, program.route(pathway))  # type: ignore[arg-type]
                            senders.setdefault(thread, []).append(sender)
                            self._lists.append((sender, spikes))
                self.jobs += [
                    (thread, Deliver(RecordList(own), program.timings[synapse], sink))
                    for thread, own in senders.items()
                ]

    def follow_moved_lists(self, memory: Memory) -> None:
        for sender, spikes in self._lists:
            sender.spikes = spikes.current()  # type: ignore[assignment]
        for _, job in self.jobs:
            memory.refresh(job.senders)
