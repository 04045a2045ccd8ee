"""Signals and spike trains that the members of a stack share, so that each is stored and worked out once."""

import numpy as np

from hhstream.batch.members import Floats, Indices
from hhstream.network.inputs.signals import Blend, Signal
from hhstream.network.parts import Trains
from hhstream.quadrature import Steps

_MOST_REMEMBERED_STEPS = 2**21  # 16 MB for each tap


class Remembered(Signal):
    """A signal of one column that keeps its moments, since every run of a batch asks for the same ones.

    It serves one drive at one dt, so a step's moment is always the same.
    """

    def __init__(self, signal: Signal) -> None:
        self.signal = signal
        self.rows_per_ms = signal.rows_per_ms
        self._moments: dict[str, Floats] = {}  # by tap, for each step; NaN where none is known yet

    def jumps(self, steps: Steps) -> Floats:
        return self.signal.jumps(steps)

    def moments(self, steps: Steps, low: float, high: float) -> Floats | Blend:
        stop = steps.first + steps.count
        if stop > _MOST_REMEMBERED_STEPS:
            return self.signal.moments(steps, low, high)
        known = self._moments.get(steps.tap, np.empty(0))
        if len(known) < stop:
            known = self._moments[steps.tap] = np.concatenate([known, np.full(stop, np.nan)])
        part = known[steps.first : stop]
        if np.isnan(part).any():
            part[:] = self.signal.moments(steps, low, high)
        return part.copy()


class Repeated(Signal):
    """A signal with a column for each cell of one member. Only the rows of a chunk are copied for all members."""

    def __init__(self, signal: Signal, copies: int) -> None:
        self.signal = signal
        self.copies = copies
        self.columns = signal.columns * copies
        self.rows_per_ms = signal.rows_per_ms

    def jumps(self, steps: Steps) -> Floats:
        return self.signal.jumps(steps)

    def moments(self, steps: Steps, low: float, high: float) -> Blend:
        blend = self.signal.moments(steps, low, high)
        assert isinstance(blend, Blend)
        return blend._replace(rows=np.tile(blend.rows, self.copies))


class StackedTrains:
    """The spikes of a source in all members. Each entry of `groups` is a train, and the members that have it."""

    def __init__(self, groups: list[tuple[Trains, Indices]], size: int) -> None:
        self._groups = groups
        self._size = size  # cells in one member
        # Given spikes report no density, as they are in memory already. Their copies are not, so assume 20 Hz.
        self.density = sum((trains.density or 0.02 * size) * len(members) for trains, members in groups)

    def between(self, start: float, stop: float) -> tuple[Floats, Indices]:
        all_times: list[Floats] = [np.empty(0)]
        all_cells: list[Indices] = [np.empty(0, np.int64)]
        for trains, members in self._groups:
            times, cells = trains.between(start, stop)
            all_times.append(np.repeat(times, len(members)))
            all_cells.append((cells[:, None] + self._size * members).ravel())
        times, cells = np.concatenate(all_times), np.concatenate(all_cells)
        if len(self._groups) == 1:
            return times, cells
        order = np.argsort(times, kind="stable")
        return times[order], cells[order]

    def most_within(self, time: float) -> int:
        return max((trains.most_within(time) for trains, _ in self._groups), default=0)
