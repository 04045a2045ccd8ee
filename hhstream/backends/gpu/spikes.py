"""Spikes on the device: logs, rings and delivery. Arrivals are added as integers, whose sum has no order."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hhstream.backends.gpu.cells import COUNT, END, OFFSET, STOP, ThreadCell
from hhstream.ir.language import atomic, function, integer, real
from hhstream.ir.records import Array, Record, RecordList
from hhstream.ir.tracing import kernel
from hhstream.ir.values import Integer, Operand, Value, cast
from hhstream.kernels.delivery import Route, Timing
from hhstream.kernels.spikes import SpikeList
from hhstream.kernels.tasks import Cycle, Job, Workers
from hhstream.network.inputs.random import RandomInput
from hhstream.network.parts import Pathway
from hhstream.program.plan import Plan

_WEIGHT_BITS = 36  # of the largest weight; 2**27 such spikes can reach one cell in one step
_WARP, _CONNECTIONS_A_WARP, _MOST_WARPS = 32, 128, 16384


class _Pair(NamedTuple):
    early: Operand
    late: Operand

    def __mul__(self, factor: Operand) -> "_Pair":  # type: ignore[override]
        return _Pair(self.early * factor, self.late * factor)


@dataclass
class Ring(Record):
    """A synapse's arrivals, as whole multiples of `quantum`, a power of two."""

    words: Array
    slots: Cycle
    receptors: int
    quantum: float
    per_quantum: float

    def in_quanta(self, weight: Operand) -> Value:
        return integer(function("rint", weight * real(self.per_quantum)))

    def open(self, slot: Integer) -> Integer:
        return slot * self.receptors

    def pair(self, early: Operand, late: Operand) -> _Pair:
        return _Pair(early, late)

    def add(self, opened: Integer, target: Integer, pair: _Pair) -> None:
        for side, weight in enumerate(pair):
            atomic("add", self.words, 2 * (opened + target) + side, self.in_quanta(weight))


def quantum_of(plan: Plan, synapse: str) -> float:
    """Return the power of two in whose multiples a synapse's arrivals are summed: 2**-36 of its largest weight."""
    weights = [pathway.weight for pathway in plan.network.pathways if pathway.synapse.name == synapse]
    weights += [
        np.max(np.abs(each.weight), initial=1.0) for each in plan.network.plastic if each.synapse.name == synapse
    ]
    for population in plan.network.populations.values():
        weights += [each.weights_into(synapse) for each in population.inputs if isinstance(each, RandomInput)]
    own_largest = max((float(np.max(np.abs(each), initial=0)) for each in weights), default=0.0)
    largest = max(plan.team.gather_all(own_largest))
    return 2.0 ** min(max(math.frexp(largest)[1] - _WEIGHT_BITS, -120), 120)


@dataclass(frozen=True)
class _OwnSlot:
    """A thread's own pair. Nothing is delivered while cells step, so it needs no atomic operation."""

    ring: Ring
    first: Integer

    def read(self, cell: Integer, side: int) -> Value:
        return real(self.ring.words[2 * (self.first + cell) + side]) * real(self.ring.quantum)

    def add(self, cell: Integer, early: Operand, late: Operand) -> None:
        for side, weight in enumerate((early, late)):
            self.ring.words[2 * (self.first + cell) + side] += self.ring.in_quanta(weight)

    def clear(self, cell: Integer) -> None:
        for side in (0, 1):
            self.ring.words[2 * (self.first + cell) + side] = 0


@dataclass
class ThreadArrivals(Record):
    ring: Ring
    first: int  # the receptor of the population's first owned cell

    def at(self, offset: Integer) -> _OwnSlot:
        return _OwnSlot(self.ring, self.ring.open(self.ring.slots.position(offset)) + self.first)


@dataclass
class DeviceLog(Record):
    """See kernels.spikes.SpikeLog. The threads count its entries up in the end of the present epoch."""

    spikes: SpikeList
    full: int  # with more entries than this, it might not hold another epoch
    clock: Array

    def begin_step(self, offset: Integer) -> None:
        pass

    @kernel
    def new_entry(self, cell: Integer, step: Integer, offset: Integer) -> Value:
        entry = atomic("add", self.spikes.ends, self.clock[END], 1)
        if entry >= self.full:
            self.stop(offset)
        return entry

    def stop(self, offset: Integer) -> None:
        atomic("max", self.clock, STOP, 1)

    def watched(self, step: Integer) -> Iterator[Integer]:
        return ThreadCell(0).each()


@dataclass
class Deliver(Job):
    """A warp takes one slice of a spike's row, so that a few long rows keep the whole card busy too."""

    workers: Workers
    spikes: SpikeList
    resources: str | None  # the key of its efficacies
    starts: Array
    route: Route
    timing: Timing
    ring: Ring
    slices: int
    warps: int

    @staticmethod
    def sizes(pathway: Pathway) -> tuple[int, int]:
        """Return the slices of a row, and enough warps for a thirtieth of the sources to fire at once."""
        sources = max(len(pathway.starts) - 1, 1)
        mean_row = len(pathway.targets) / sources
        slices = int(np.clip(math.ceil(mean_row / _CONNECTIONS_A_WARP), 1, _MOST_WARPS))
        return slices, min(slices * math.ceil(sources / 32), _MOST_WARPS)

    @property
    def threads(self) -> int:
        return self.warps * _WARP

    @kernel
    def run(self, step: int, offset: int) -> None:
        spikes, first = self.spikes, self.spikes.ends[offset]
        for item in self.workers.share(0, (spikes.ends[self.workers.until(offset)] - first) * self.slices * _WARP):
            warp, slices = cast(item >> 5, np.uint32), cast(self.slices, np.uint32)
            entry, place = first + warp // slices, integer(warp % slices) * _WARP + (item & (_WARP - 1))
            cell, next_slot = spikes.cells[entry], self.timing.slots.position(spikes.offsets[entry] + 1)
            row = range(self.starts[cell] + place, self.starts[cell + 1], self.slices * _WARP)
            efficacy = 1.0 if self.resources is None else spikes.efficacies[self.resources][entry]
            self.route.deliver(
                self.ring, self.timing, row, next_slot, spikes.fractions[entry], self.route.weight * efficacy
            )


@dataclass
class LogEnds(Record):
    ends: Array
    keeps: int  # 1 if the spikes are recorded. Otherwise each epoch overwrites the last
    report_place: int


@dataclass
class Tick(Record):
    """One thread ends an epoch and begins the next. Once the chunk is over, the epoch is empty."""

    clock: Array
    epoch: int
    logs: RecordList[LogEnds]
    reports: Array

    @kernel
    def run(self, item: int) -> None:
        clock = self.clock
        if item > 0:  # no other thread may even read the clock
            return
        if clock[OFFSET] >= clock[COUNT]:
            return
        done = clock[END]
        if clock[STOP]:
            clock[COUNT] = done
        clock[OFFSET], clock[END] = done, min(done + self.epoch, clock[COUNT])
        for log in self.logs.each():
            kept = log.ends[done] * log.keeps if done > 0 else 0
            log.ends[done] = log.ends[clock[END]] = self.reports[log.report_place] = kept
