"""Keeping what was recorded until PyNN turns it into Neo objects."""

from collections import defaultdict
from typing import Any

import numpy as np
from pyNN import recording

from hhstream.config.places import Place
from hhstream.network.recording.selection import Recording, whole_steps
from hhstream.pynn import simulator
from hhstream.results.stretch import Stretch


class Recorder(recording.Recorder):
    _simulator = simulator

    def __init__(self, population: Any, file: Any = None) -> None:
        super().__init__(population, file)
        self.stride = 1
        self.forget()

    def forget(self) -> None:
        self.first_step = simulator.state.session.step
        self._spikes: list[tuple[Any, Any]] = []  # times and ids
        self._frames: dict[str, list[tuple[Any, Any, Any]]] = defaultdict(list)  # steps, cells and values
        self._spiking: Any = None  # for each cell, whether its spikes are kept

    def _record(self, variable: Any, new_ids: Any, sampling_interval: float | None = None) -> None:
        if sampling_interval is not None and variable.name != "spikes":
            self.stride = max(
                whole_steps(sampling_interval, simulator.state.dt, Place.of_argument("sampling_interval")), 1
            )
            self.sampling_interval = sampling_interval
        self._reset()

    def _reset(self) -> None:
        simulator.state.session.stale, self._spiking = True, None

    def _clear_simulator(self) -> None:
        moved = (simulator.state.session.step - self.first_step) % self.stride
        self.forget()
        simulator.state.session.stale |= bool(moved)

    def take(self, batch: Stretch, plan: Recording) -> None:
        population = self.population
        self.clear_flag = False
        if self._spiking is None:
            self._spiking = np.zeros(population.size, bool)
            for ids in (ids for variable, ids in self.recorded.items() if variable.name == "spikes"):
                self._spiking[np.array(list(ids), np.int64) - population.first_id] = True
        if self._spiking.any():
            times, cells = batch.spikes.get(population.name) or population.trains.sent(batch.first, batch.last)
            self._spikes.append((times[self._spiking[cells]], cells[self._spiking[cells]] + population.first_id))
        for trace in (each for each in plan.traces if each.population == population.name):
            steps = np.array(trace.frames(batch.first, batch.last), np.int64) * trace.stride - self.first_step
            keep = steps % self.stride == 0
            values = batch.frames[trace.population, trace.variable][keep]
            name = next(name for name, ours in population.states.items() if ours == trace.variable)
            self._frames[name].append((steps[keep], trace.cells, values))

    def _get_spiketimes(self, ids: Any, clear: bool = False) -> dict[int, Any]:
        times, cells = map(np.concatenate, zip((np.empty(0), np.empty(0, np.int64)), *self._spikes, strict=True))
        order = np.argsort(cells, kind="stable")
        times, cells = np.minimum(times[order], simulator.state.t), cells[order]
        return {int(cell): times[slice(*np.searchsorted(cells, [int(cell), int(cell) + 1]))] for cell in ids}

    def _local_count(self, variable: Any, filter_ids: Any = None) -> dict[int, int]:
        return {
            cell: len(times) for cell, times in self._get_spiketimes(self.filter_recorded(variable, filter_ids)).items()
        }

    def _get_all_signals(self, variable: Any, ids: Any, clear: bool = False) -> tuple[Any, None]:
        """PyNN's signals include the present time. Samples from before a cell was recorded are NaN."""
        session, cells = simulator.state.session, np.array(ids, np.int64) - self.population.first_id
        last, beyond = divmod(session.step - self.first_step, self.stride)
        signals = np.full((last + 1, len(cells)), np.nan)
        for steps, recorded, values in self._frames[variable.name]:
            _, ours, theirs = np.intersect1d(cells, recorded, return_indices=True)
            kept = np.flatnonzero(steps % self.stride == 0)  # they may date from another sampling interval
            signals[np.ix_(steps[kept] // self.stride, ours)] = values[np.ix_(kept, theirs)]
        if not beyond:
            signals[-1] = session.present(self.population, variable.name)[cells]
        return signals, None
