"""Keeping what was recorded until PyNN turns it into Neo objects."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pyNN import recording

from hhstream.config.places import Place
from hhstream.network.recording.selection import Recording, whole_steps
from hhstream.pynn import simulator
from hhstream.quadrature import Floats
from hhstream.results.stretch import SpikeArrays, Stretch

if TYPE_CHECKING:
    from hhstream.pynn.populations import ID, Population


class _Frames(NamedTuple):
    steps: NDArray[np.int64]  # since the recorder's first step
    cells: NDArray[np.int64]
    values: NDArray[np.floating]  # [steps, cells]


class Recorder(recording.Recorder):
    _simulator = simulator

    def __init__(self, population: "Population", file: str | None = None) -> None:
        super().__init__(population, file)
        self.stride = 1
        self.forget()

    def forget(self) -> None:
        """Drop what was recorded, and start again from the present step."""
        self.first_step = simulator.state.session.step
        self._spikes: list[SpikeArrays] = []  # times and ids
        self._frames: dict[str, list[_Frames]] = defaultdict(list)  # by PyNN's name for the variable
        self._spiking: NDArray[np.bool_] | None = None  # for each cell, whether its spikes are kept

    def _record(
        self, variable: recording.Variable, new_ids: Iterable["ID"], sampling_interval: float | None = None
    ) -> None:
        if sampling_interval is not None and variable.name != "spikes":
            self.stride = max(
                whole_steps(sampling_interval, simulator.state.dt, Place.of_argument("sampling_interval")), 1
            )
            self.sampling_interval = sampling_interval
        self._reset()

    def _reset(self) -> None:
        simulator.state.session.stale = True
        self._spiking = None

    def _clear_simulator(self) -> None:
        """Start again. If that moves the sampling grid, the network has to record at other steps."""
        moved = (simulator.state.session.step - self.first_step) % self.stride
        self.forget()
        simulator.state.session.stale |= bool(moved)

    def take(self, batch: Stretch, plan: Recording) -> None:
        """Keep this population's part of a stretch, at the steps and cells that the script asked for."""
        population = self.population
        self.clear_flag = False
        if self._spiking is None:
            self._spiking = np.zeros(population.size, bool)
            for variable, ids in self.recorded.items():
                if variable.name == "spikes":
                    self._spiking[np.array(list(ids), np.int64) - population.first_id] = True
        if self._spiking.any():
            times, cells = batch.spikes.get(population.name) or population.trains.sent(batch.first, batch.last)
            kept = self._spiking[cells]
            self._spikes.append((times[kept], cells[kept] + population.first_id))
        for trace in plan.traces:
            if trace.population != population.name:
                continue
            steps = np.array(trace.frames(batch.first, batch.last), np.int64) * trace.stride - self.first_step
            keep = steps % self.stride == 0
            values = batch.frames[trace.population, trace.variable][keep]
            name = next(name for name, ours in population.states.items() if ours == trace.variable)
            self._frames[name].append(_Frames(steps[keep], trace.cells, values))

    def _get_spiketimes(self, ids: Sequence["ID"], clear: bool = False) -> dict[int, Floats]:
        """Return each cell's spike times in ms. None may lie past the present, or Neo would refuse the train."""
        times, cells = map(np.concatenate, zip((np.empty(0), np.empty(0, np.int64)), *self._spikes, strict=True))
        order = np.argsort(cells, kind="stable")
        times = np.minimum(times[order], simulator.state.t)
        cells = cells[order]
        trains = {}
        for cell in map(int, ids):
            first, last = np.searchsorted(cells, [cell, cell + 1])
            trains[cell] = times[first:last]
        return trains

    def _local_count(self, variable: recording.Variable, filter_ids: Iterable["ID"] | None = None) -> dict[int, int]:
        trains = self._get_spiketimes(self.filter_recorded(variable, filter_ids))
        return {cell: len(times) for cell, times in trains.items()}

    def _get_all_signals(
        self, variable: recording.Variable, ids: Sequence["ID"], clear: bool = False
    ) -> tuple[Floats, None]:
        """PyNN's signals include the present time. Samples from before a cell was recorded are NaN."""
        session = simulator.state.session
        cells = np.array(ids, np.int64) - self.population.first_id
        last, beyond = divmod(session.step - self.first_step, self.stride)
        signals = np.full((last + 1, len(cells)), np.nan)
        for steps, recorded, values in self._frames[variable.name]:
            _, ours, theirs = np.intersect1d(cells, recorded, return_indices=True)
            kept = np.flatnonzero(steps % self.stride == 0)  # they may date from another sampling interval
            signals[np.ix_(steps[kept] // self.stride, ours)] = values[np.ix_(kept, theirs)]
        if not beyond:
            signals[-1] = session.present(self.population, variable.name)[cells]
        return signals, None
