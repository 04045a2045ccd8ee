"""Spikes on their way through the engine."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhstream.ir.records import Array, Memory
from hhstream.kernels.short_term import Adapt, Resources
from hhstream.kernels.spikes import SpikeList
from hhstream.kernels.tasks import Workers


class Events(NamedTuple):
    """Spikes of a chunk, in the order of their steps. Each is at the time (first step + offset + fraction) × dt."""

    offsets: NDArray[np.int32]
    fractions: NDArray[np.floating]
    cells: NDArray[np.int32]


NO_EVENTS = Events(np.empty(0, np.int32), np.empty(0), np.empty(0, np.int32))


def joined(parts: list[Events]) -> Events:
    if len(parts) == 1:
        return parts[0]
    return Events(*map(np.concatenate, zip(NO_EVENTS, *parts, strict=True)))


def in_step_order(parts: list[Events]) -> Events:
    """Merge spikes. Those of one step keep the order of the parts."""
    events = joined(parts)
    if len(parts) < 2:
        return events
    order = np.argsort(events.offsets.astype(np.uint16), kind="stable")  # a radix sort; a chunk is never longer
    return Events(events.offsets.take(order), events.fractions.take(order), events.cells.take(order))


def spike_list(capacity: int, longest_chunk: int, resources: dict[str, Resources], wide: np.dtype) -> SpikeList:
    offsets, cells = np.zeros((2, capacity), np.int32)
    efficacies = {name: np.zeros(capacity, wide) for name in resources}
    return SpikeList(np.zeros(longest_chunk + 1, np.int64), offsets, np.zeros(capacity, wide), cells, efficacies)


class GivenSpikes:
    """Spikes that this process did not detect: those of a source, or of other processes."""

    def __init__(self, size: int, resources: dict[str, Resources], longest_chunk: int, wide: np.dtype) -> None:
        self.spikes = spike_list(0, longest_chunk, resources, wide)
        links: Array = np.zeros(0, np.int32)
        self.adapt = Adapt(Workers(), self.spikes, links, links, resources, size) if resources else None

    def _grow(self, capacity: int) -> None:
        spikes = self.spikes
        larger = spike_list(capacity, 0, dict.fromkeys(spikes.efficacies), spikes.fractions.dtype)  # type: ignore[arg-type]
        vars(spikes).update(vars(larger), ends=spikes.ends)
        if self.adapt:
            self.adapt.earlier, self.adapt.later = np.zeros((2, capacity), np.int32)

    def write(self, events: Events, offsets: range, memory: Memory) -> bool:
        """Hold just these spikes, of these steps. Returns whether the arrays had to move to make room."""
        spikes, count = self.spikes, len(events.cells)
        if moved := count > len(spikes.cells):
            self._grow(2 * count + 64)
        for array, column in zip((spikes.offsets, spikes.fractions, spikes.cells), events, strict=True):
            array[:count] = column
            memory.upload(array, count)
        steps = np.arange(offsets.start, offsets.stop + 1)
        spikes.ends[offsets.start : offsets.stop + 1] = np.searchsorted(events.offsets, steps)
        memory.upload(spikes.ends, offsets.stop + 1)
        if self.adapt:
            order = np.argsort(events.cells, kind="stable")
            same_cell = np.diff(events.cells[order]) == 0
            before, after = order[:-1][same_cell], order[1:][same_cell]
            for links, entries, partners in [(self.adapt.earlier, after, before), (self.adapt.later, before, after)]:
                links[:count] = -1
                links[entries] = partners
                memory.upload(links, count)
        return moved
