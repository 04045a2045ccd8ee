"""Scoring candidates by targets: features of a cell or measures of a population, in the config's own run."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from hhstream.analysis.measuring.features.catalogue import FEATURES, Extractor, feature_name
from hhstream.analysis.measuring.features.scanning import INTERVAL
from hhstream.analysis.measuring.features.table import stimulus_of_inputs, within
from hhstream.analysis.measuring.statistics import MEASURES, analyze
from hhstream.batch.sweeps import SweepResults
from hhstream.config import units
from hhstream.config.fit_schema import Target, Wanted
from hhstream.config.loading import load_config
from hhstream.config.places import Place
from hhstream.config.recording_schema import Span
from hhstream.errors import collected_warnings
from hhstream.fitting.description import Description, choose_population
from hhstream.fitting.features import unit_of
from hhstream.fitting.objective import Candidates, Overlay, Score, Tolerances, count_of, stride_within
from hhstream.fitting.space import Floats, Values

_OF_THE_VOLTAGE = ("synchrony", "spike_peak_mv", "spike_width_ms")
_MOST_CELLS = 100  # whose voltage is recorded for those
_UNITS_BY_ENDING = {"hz": units.HZ, "ms": units.MS, "mv": units.MV}


@dataclass
class _Probe:
    """One entry of `targets`. `features` and `measures` give the column of each among all terms."""

    target: Target
    place: Place
    population: str
    variable: str  # under which its cell's voltage is recorded
    features: dict[str, int] = field(default_factory=dict)
    measures: dict[str, int] = field(default_factory=dict)
    extractor: Extractor | None = None


def _term(probe: _Probe, name: str, wanted: Wanted, place: Place) -> Score:
    unit = unit_of(name) if name in FEATURES else _UNITS_BY_ENDING.get(name.rpartition("_")[2], units.PLAIN)
    with place.blame():
        mean = wanted.mean.to(unit)
        sd = wanted.sd.to(unit)
    if sd <= 0:
        raise (place / "sd").error(f"must be more than 0, but is {sd:g}")
    source = probe.population
    if name in FEATURES:
        source += f"[{probe.target.cell}]" + (f" at {probe.target.at}" if probe.target.at else "")
    return Score(source, None, name, mean, math.nan, sd, 0.0)


class TargetObjective(Tolerances):
    """Runs the whole network, and records only what the targets need."""

    def __init__(self, description: Description, run: Mapping[str, object]) -> None:
        self.model = description.model
        self.probes: list[_Probe] = []
        terms: list[Score] = []
        for number, target in enumerate(description.fit.targets):
            place = description.place / "targets" / number
            population = choose_population(target.population, self.model, place)
            self.probes.append(probe := _Probe(target, place, population, f"voltage_of_target_{number}"))
            if not target.model_extra:
                raise place.error("name a feature or a measure, such as 'rate_hz: {mean: 10, sd: 1}'")
            for written, wanted in target.model_extra.items():
                with (place / written).blame():
                    name = feature_name(written, MEASURES)
                (probe.features if name in FEATURES else probe.measures)[name] = len(terms)
                terms.append(_term(probe, name, wanted, place / written))
            self._check(probe)
        super().__init__(terms, description.fit.penalty)
        settings = {f"run.{key}": value for key, value in run.items()} | {"record": self._record()}
        self.candidates = Candidates(load_config(self.model, settings), list(description.fit.parameters))

    def _size(self, probe: _Probe) -> int:
        return self.model.network.populations[probe.population].size or 0

    def _check(self, probe: _Probe) -> None:
        if probe.target.cell >= self._size(probe):
            raise (probe.place / "cell").error(f"'{probe.population}' has the cells 0 to {self._size(probe) - 1}")
        if probe.target.start >= self.model.run.duration:
            raise (probe.place / "from").error(f"the run ends at {self.model.run.duration:g} ms")
        if not probe.features and (misplaced := probe.target.given("cell", "at", "stimulus", "threshold")):
            raise (probe.place / misplaced[0]).error("is for features. A measure is of the whole population")

    def _record(self) -> dict[str, object]:
        every = stride_within(INTERVAL, self.model.run.dt) * self.model.run.dt
        traces: dict[object, dict[str, object]] = {}
        for probe in self.probes:
            common = {"population": probe.population, "every": every}
            if probe.features:
                place = {"at": probe.target.at} if probe.target.at else {}
                traces[probe.variable] = (
                    common | place | {"define": {probe.variable: "v"}, "cells": [probe.target.cell]}
                )
            if probe.measures.keys() & _OF_THE_VOLTAGE:
                traces[probe.population, "v"] = common | {"cells": list(range(min(self._size(probe), _MOST_CELLS)))}
        spiking = list(dict.fromkeys(probe.population for probe in self.probes if probe.measures))
        return {"spikes": spiking or "none", "traces": list(traces.values())}

    def _stimulus(self, probe: _Probe) -> Span:
        duration = self.model.run.duration
        found = stimulus_of_inputs(self.model.network, probe.population, probe.target.cell, self._size(probe), duration)
        return probe.target.stimulus or found or (0.0, duration)

    def _measure_features(self, probe: _Probe, results: SweepResults, measured: Floats) -> None:
        traces = results.traces(probe.population, probe.variable)
        if traces.shape[3] != 1:
            raise (probe.place / "at").error("features are of one compartment, such as soma(0.5)")
        times = results.members.times(probe.population, probe.variable)
        frames = within(times, probe.target.window)
        if len(times[frames]) < 3:
            raise probe.place.error("'from' and 'to' leave almost nothing of the run")
        probe.extractor = probe.extractor or Extractor(times[frames], self._stimulus(probe), probe.target.threshold)
        found = probe.extractor.measure(traces[frames, 0, :, 0].T)
        for name, column in probe.features.items():
            measured[:, column] = found[name]

    def _measure_populations(self, results: SweepResults, candidate: int, row: Floats) -> None:
        analyses = {}
        for probe in self.probes:
            window = max(probe.target.start, 0.0), min(probe.target.stop, self.model.run.duration)
            if probe.measures and window not in analyses:
                with collected_warnings():
                    analyses[window] = analyze(results.members[candidate], start=window[0], stop=window[1])
            for name, column in probe.measures.items():
                value = analyses[window].populations[probe.population][name]
                row[column] = np.nan if value is None else value

    def measure(self, values: Values, overlays: list[Overlay] | None = None) -> tuple[Floats, Floats]:
        measured = np.full((count_of(values), len(self.terms)), np.nan)
        results = self.candidates.run(values)
        if results is None:
            return measured, np.full(len(measured), np.inf)
        for probe in self.probes:
            if probe.features:
                self._measure_features(probe, results, measured)
        for candidate in np.flatnonzero(~results.failed[0]).tolist():
            self._measure_populations(results, candidate, measured[candidate])
        return measured, np.where(results.failed[0], np.inf, 0.0)
