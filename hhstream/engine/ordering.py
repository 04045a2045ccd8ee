"""Putting a chunk's spikes in the order in which results hold them."""

from dataclasses import dataclass

import numpy as np

from hhstream.backends.cpu.native import host_call
from hhstream.ir.language import integer, wide
from hhstream.ir.records import Array, Record
from hhstream.ir.tracing import kernel
from hhstream.ir.values import Integer, Operand
from hhstream.program.events import NO_EVENTS, Events, joined

_FEW_SPIKES = 4000  # so few are not worth a compiled routine
_MOST_MOVES = 16  # for each spike. Volleys that are tighter still are left to a general sort


@kernel
def _running_sums(counts: Array, length: Integer) -> None:
    """Turn each count into the sum of those before it."""
    total = 0
    for index in range(length):
        counts[index], total = total, total + counts[index]


@dataclass
class _Order(Record):
    """A stable sort by time, in linear time. It is run with the first step and the number of steps.

    Each step gets as many buckets as it has spikes. Dealing the spikes into those leaves them nearly in
    order, and an insertion sort does the rest.
    """

    offsets: Array
    fractions: Array
    cells: Array
    count: int
    dt: float
    step_starts: Array  # zeros, one more than there are steps
    places: Array  # `count` zeros
    buckets: Array
    times: Array  # out
    ordered_cells: Array  # out
    done: Array  # out: 1 if it finished

    @classmethod
    def of(cls, events: Events, steps: int, dt: float) -> "_Order":
        """Return the sort of a chunk of so many steps, with its room allotted."""
        count = len(events.cells)
        return cls(
            offsets=events.offsets,
            fractions=events.fractions,
            cells=events.cells,
            count=count,
            dt=dt,
            step_starts=np.zeros(steps + 1, np.int32),
            places=np.zeros(count, np.int32),
            buckets=np.zeros(count, np.int32),
            times=np.empty(count),
            ordered_cells=np.empty(count, np.int64),
            done=np.zeros(1, np.int64),
        )

    def time(self, first_step: int, spike: Integer) -> Operand:
        """Return a spike's time in ms: (first step + offset + fraction of a step) × dt."""
        return (wide(first_step + self.offsets[spike]) + self.fractions[spike]) * self.dt

    @kernel
    def run(self, first_step: int, steps: int) -> None:
        firsts = self.step_starts
        places = self.places
        times = self.times
        cells = self.ordered_cells
        # Count the spikes of each step, to find where its buckets begin.
        for spike in range(self.count):
            firsts[self.offsets[spike]] += 1
        _running_sums(firsts, steps + 1)
        # Choose each spike's bucket by how far into its step it lies, and then deal them out.
        for spike in range(self.count):
            offset = self.offsets[spike]
            first = firsts[offset]
            size = firsts[offset + 1] - firsts[offset]
            share = self.time(first_step, spike) * (1 / self.dt) - wide(first_step + offset)  # equal for equal times
            bucket = self.buckets[spike] = first + max(min(integer(share * wide(size)), size - 1), 0)
            places[bucket] += 1
        _running_sums(places, self.count)
        for spike in range(self.count):
            place = places[self.buckets[spike]]
            places[self.buckets[spike]] = place + 1
            times[place] = self.time(first_step, spike)
            cells[place] = self.cells[spike]
        # Finish with an insertion sort, and give up if that takes too many moves.
        moves = 0
        for spike in range(1, self.count):
            time = times[spike]
            cell = cells[spike]
            free = spike
            while free > 0 and times[max(free - 1, 0)] > time:
                times[free] = times[free - 1]
                cells[free] = cells[free - 1]
                free -= 1
            times[free] = time
            cells[free] = cell
            moves += spike - free
            if moves > _MOST_MOVES * self.count:
                return
        self.done[0] = 1


def prepare_to_sort(cells: int) -> None:
    """Compile the sort if a network of this size will need it, so that no chunk waits for the compiler."""
    if cells > _FEW_SPIKES // 4:
        host_call(_Order.of(NO_EVENTS, 0, 1.0))


def in_time_order(parts: list[Events], steps: range, dt: float) -> tuple[Array, Array]:
    """Return the times and cells of the spikes of a chunk. Those at one time keep the order of the parts."""
    events = joined(parts)
    if len(events.cells) > _FEW_SPIKES:
        sort = _Order.of(events, len(steps), dt)
        host_call(sort).run(steps.start, len(steps))
        if sort.done[0]:
            return sort.times, sort.ordered_cells
    unordered = (events.offsets.astype(np.int64) + steps.start + events.fractions) * dt
    order = unordered.argsort(kind="stable")
    return unordered.take(order), events.cells.take(order).astype(np.int64)
