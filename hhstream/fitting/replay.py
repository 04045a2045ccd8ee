"""One cell under the commands of some sweeps, for many candidates at once.

The simulation's clock starts at 0, and a sweep's first sample comes `settle` ms after that.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hhstream.batch.sweeps import SweepResults
from hhstream.config import units
from hhstream.config.document import Document, copied
from hhstream.config.loading import Config, load_config
from hhstream.config.recording_schema import PICOAMPERE
from hhstream.errors import InputError, collected_warnings
from hhstream.fitting.description import Experiment
from hhstream.fitting.objective import Candidates, Overlay, stride_within
from hhstream.fitting.space import Floats, Values
from hhstream.formats.recordings.sweeps import Sweep
from hhstream.network.build import plan_network

Input = dict[str, object]  # as under a config's `inputs`
_MOST_LEVELS = 12  # of a command that is replayed as exact steps
_SETTLE = 300.0  # ms under a holding current
_OPENING = 10.0  # ms at the start of a sweep, in which a held cell's voltage
_STEADY = 1.0  # moves by less than this many mV
_PICOAMPERES_PER_UM2 = 0.01  # at 1 uA/cm2


def jumps_of(command: Floats) -> NDArray[np.int64] | None:
    """Return the samples at which a command takes a new level, or None if it is not made of a few steps."""
    jumps = np.flatnonzero(np.diff(command)) + 1
    return jumps if len(jumps) < _MOST_LEVELS else None


def _holding_level(sweep: Sweep) -> float:
    assert sweep.command is not None
    opening = sweep.command[sweep.times <= sweep.times[0] + _OPENING]
    return float(opening[0] if opening[:3].std() == 0 else np.median(opening))


def _was_held(sweep: Sweep) -> bool:
    """Whether a current had been on for long before the sweep, and was not switched on with it."""
    thirds = np.array_split(sweep.response[: max(np.searchsorted(sweep.times, sweep.times[0] + _OPENING), 3)], 3)
    return _holding_level(sweep) != 0 and float(np.ptp([np.median(part) for part in thirds])) < _STEADY


@dataclass(frozen=True)
class Responses:
    """`values` [frames, sweeps, candidates] times `scale` are in the recording's unit. `failed` is by candidate."""

    values: NDArray[np.floating]
    scale: float
    failed: NDArray[np.bool_]


class Replay:
    """Simulates sweeps of an experiment, and records the response at least every `interval` ms.

    Args:
        run: replaces keys of the model's `run`.
    """

    def __init__(
        self,
        model: Config,
        names: list[str],
        experiment: Experiment,
        sweeps: list[Sweep],
        interval: float,
        run: Mapping[str, object],
    ) -> None:
        self.experiment = experiment
        self.sweeps = sweeps
        self.variable = "v" if experiment.clamp == "current" else "clamp.current"
        is_held = experiment.clamp == "current" and any(map(_was_held, experiment.recording))
        settle = _SETTLE * is_held if experiment.spec.settle is None else experiment.spec.settle

        # A run with a smaller step keeps the frames of the model's own, so that it differs in nothing else.
        self.every = round(stride_within(interval, model.run.dt) * model.run.dt, 12)
        self.settle = math.ceil(settle / self.every - 1e-6) * self.every
        self.ends = [self._last_counted_time(sweep) for sweep in sweeps]
        longest = max(end - sweep.times[0] for sweep, end in zip(sweeps, self.ends, strict=True))
        self.frames = math.ceil((self.settle + longest) / self.every - 1e-6) + 1

        settings = {f"run.{key}": value for key, value in run.items()}
        settings["run.duration"] = self.duration
        settings["record"] = {"spikes": "none", "traces": [self.trace], "precision": "float64"}
        self.config = load_config(self._isolated(model), settings)
        inputs = [self.inputs(number) for number in range(len(sweeps))]
        self.candidates = Candidates(self.config, names, inputs, self.by_sweep())
        self._area_is_fitted = self.candidates.varies(("network", "populations", experiment.population, "area"))
        self._scale: float | None = None

    def _last_counted_time(self, sweep: Sweep) -> float:
        times = sweep.times[self.experiment.counts(sweep, sweep.times)]
        if len(times) < 3:
            raise self.experiment.place.error(
                f"'from', 'to' and 'skip' leave almost nothing of sweep {sweep.number}, "
                f"which lasts from {sweep.times[0]:g} to {sweep.times[-1]:g} ms"
            )
        return float(times[-1])

    def _isolated(self, model: Config) -> Document:
        """Return the model with one cell of the recorded population, and nothing that acts on it."""
        document = Document(copied(model.written.data), dict(model.written.origins))
        network = document.data["network"]
        population = network["populations"][self.experiment.population]
        population["size"] = 1
        population.pop("positions", None)
        network.update(populations={self.experiment.population: population}, projections=[], inputs=[])
        document.data.pop("record", None)
        return document

    @property
    def duration(self) -> float:
        return round(self.frames * self.every, 9)

    @property
    def trace(self) -> dict[str, object]:
        """The entry of `record.traces` for the response."""
        trace = {"population": self.experiment.population, "variables": [self.variable], "every": self.every}
        return trace | ({"at": self.experiment.spec.at} if self.experiment.spec.at else {})

    def by_sweep(self) -> dict[str, object]:
        """A clamped cell starts in its steady state at the holding voltage. Returns that override, for each sweep."""
        if self.experiment.clamp == "current":
            return {}
        return {f"populations.{self.experiment.population}.initial.v": list(map(_holding_level, self.sweeps))}

    def times(self, number: int) -> Floats:
        """Return the times of the frames on a sweep's own clock."""
        return np.round(np.arange(self.frames) * self.every - self.settle + self.sweeps[number].times[0], 9)

    def inputs(self, number: int) -> list[Input]:
        """Return the inputs that give a sweep's command."""
        sweep = self.sweeps[number]
        assert sweep.command is not None
        stop = int(np.searchsorted(sweep.times, self.ends[number])) + 2
        command = sweep.command[:stop]
        times = np.round(sweep.times[:stop] - sweep.times[0] + self.settle, 9)
        unit = "mV" if self.experiment.clamp == "voltage" else self.experiment.recording.current_unit
        common: Input = {"target": self.experiment.population}
        if self.experiment.spec.at:
            common["at"] = self.experiment.spec.at

        jumps = jumps_of(command)
        if jumps is None:
            interval = float(f"{sweep.interval:.9g}")
            grid = np.arange(math.ceil(self.frames * self.every / interval) + 1) * interval
            samples = np.interp(grid, times, command, left=_holding_level(sweep))
            return [common | self._imposing({"samples": samples, "every": interval} | ({"unit": unit} if unit else {}))]
        inputs = []
        starts = [0.0, *times[jumps].tolist()]
        for position, level in enumerate(command[[0, *jumps]].tolist()):
            if level or self.experiment.clamp == "voltage":
                span = {"start": starts[position]} | ({"stop": starts[position + 1]} if position < len(jumps) else {})
                inputs.append(common | self._imposing(f"{level:.9g} {unit}" if unit else level) | span)
        return inputs or [common | {"current": 0}]

    def _imposing(self, signal: object) -> Input:
        if self.experiment.clamp == "current":
            return {"current": signal}
        resistance = self.experiment.spec.resistance
        return {"clamp": {"voltage": signal} | ({"resistance": f"{resistance!r} MOhm"} if resistance else {})}

    def _current_scale(self, results: SweepResults) -> float:
        """Return what turns the clamp's current into the recording's unit."""
        population = self.experiment.population
        ours = results.members[0]._trace_store(population, self.variable).unit
        theirs = self.experiment.recording.current_unit
        if theirs in ("", ours):
            return 1.0
        if theirs != PICOAMPERE.name:
            raise self.experiment.place.error(f"the current is in {theirs}, but this cell has no area. Give it in pA")
        area = self.config.network.populations[population].area
        with collected_warnings():
            branched = plan_network(self.config).parts_of(population)[0].branched
        if branched is not None:  # the current is a density on the electrode's compartment
            electrode = branched.cells.find(self.config.record.traces[0].at, self.experiment.place / "at")
            return float(branched.cells.areas[electrode.rows[0]]) * _PICOAMPERES_PER_UM2
        if not isinstance(area, units.Quantity) or self._area_is_fitted:
            raise self.experiment.place.error(
                f"the current is that of a whole cell, so the population '{population}' needs one fixed 'area', "
                "or a cell whose capacitance is in pF"
            )
        return area.to(units.UM2) * _PICOAMPERES_PER_UM2

    def run(self, values: Values) -> Responses | None:
        """Return None if the model refuses every candidate."""
        try:
            results = self.candidates.run(values)
        except InputError as error:
            if problem := re.search(r"network\.inputs\[0\]\.at: (.*)", str(error)):  # the user wrote no such input
                raise (self.experiment.place / "at").error(problem[1]) from None
            raise
        if results is None:
            return None
        traces = results.traces(self.experiment.population, self.variable)
        if traces.shape[3] != 1:
            raise (self.experiment.place / "at").error("an electrode is in one compartment, such as soma(0.5)")
        if self._scale is None:
            self._scale = 1.0 if self.experiment.clamp == "current" else self._current_scale(results)
        return Responses(traces[..., 0], self._scale, np.asarray(results.failed.any(axis=0)))

    def overlays(self, responses: Responses) -> list[Overlay]:
        """Return the first candidate's response in each sweep."""
        overlays = []
        for number, sweep in enumerate(self.sweeps):
            times = self.times(number)
            counts = self.experiment.counts(sweep, times)
            overlays.append(
                Overlay(self.experiment, sweep, times[counts], responses.values[counts, number, 0] * responses.scale)
            )
        return overlays
