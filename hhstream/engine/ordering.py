"""Putting a chunk's spikes in the order in which results hold them."""

from typing import Any

import numpy as np

from hhstream.engine.cpu import jobs
from hhstream.engine.events import Events

_FEW_CELLS, _FEW_SPIKES = 1000, 4000  # so few are not worth compiling a routine for, or filling its job


class SpikeOrder:
    """Sorts the spikes of a network that records so many cells."""

    def __init__(self, cells: int, dt: float) -> None:
        self.dt, self.job = dt, jobs.Order("float64", dt=dt) if cells > _FEW_CELLS else None
        if self.job:
            self.job.run()  # with no spikes; so a chunk never waits for the compiler

    def __call__(self, parts: list[Events], steps: range) -> tuple[Any, Any]:
        """Return the times and cells of the spikes of some steps. Those at one time keep the order of the parts."""
        if not parts:
            return np.empty(0), np.empty(0, np.int64)
        events = parts[0] if len(parts) == 1 else Events(*map(np.concatenate, zip(*parts, strict=True)))
        if self.job and (count := len(events.cells)) > _FEW_SPIKES:
            times, cells = np.empty(count), np.empty(count, np.int64)
            room = {"step_starts": len(steps) + 1, "places": count, "buckets": count}
            self.job.set(**{name: np.zeros(size, np.int32) for name, size in room.items()})
            self.job.set(**events._asdict(), count=count, times=times, ordered_cells=cells, done=0)
            self.job.run(steps.start, len(steps))
            if self.job.get("done"):
                return times, cells
        unordered = (events.steps + events.fractions) * self.dt
        order = unordered.argsort(kind="stable")
        return unordered.take(order), events.cells.take(order).astype(np.int64)
