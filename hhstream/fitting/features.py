"""Scoring candidates by the features of a recording's sweeps."""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhstream.analysis.measuring.features.catalogue import FEATURES, Extractor, feature_name
from hhstream.analysis.measuring.features.scanning import INTERVAL
from hhstream.config import units
from hhstream.config.fit_schema import Tolerance
from hhstream.config.places import Place
from hhstream.config.recording_schema import Span
from hhstream.fitting.description import Description, Experiment
from hhstream.fitting.objective import Overlay, Score, Tolerances, count_of
from hhstream.fitting.replay import Replay
from hhstream.fitting.space import Floats, Values
from hhstream.formats.recordings.sweeps import Sweep

# The features that are matched unless `match` names others, by what the recorded sweep does.
_ALWAYS = ("Spikecount", "voltage_base")
_IF_IT_FIRES = (
    "time_to_first_spike",
    "time_to_last_spike",
    "inv_first_ISI",
    "inv_last_ISI",
    "AP_height",
    "AP_width",
    "min_voltage_between_spikes",
)
_IF_IT_IS_SILENT = ("steady_state_voltage_stimend",)
_IF_IT_IS_DEFLECTED = ("sag_amplitude", "decay_time_constant_after_stim")
_LEAST_DEFLECTION = 3.0  # mV. In less, noise would decide those features


def _usual_features(recorded: Mapping[str, float]) -> tuple[str, ...]:
    if recorded["spike_count_stimint"]:
        return (*_ALWAYS, *_IF_IT_FIRES)
    is_deflected = abs(recorded["voltage_deflection_vb_ssse"]) > _LEAST_DEFLECTION
    return (*_ALWAYS, *_IF_IT_IS_SILENT, *(_IF_IT_IS_DEFLECTED if is_deflected else ()))


def unit_of(name: str) -> units.Unit:
    return units.parse_unit(FEATURES[name].unit) if FEATURES[name].unit else units.PLAIN


def _tolerance(name: str, given: Tolerance, value: float, place: Place) -> float:
    """A share of a value of 0 would be 0, so there the feature's usual tolerance stands in."""
    if given.quantity:
        with place.blame():
            return given.quantity.to(unit_of(name))
    if given.share and value:
        return given.share * abs(value)
    return max(FEATURES[name].tolerance, FEATURES[name].share * abs(value))


def _stimulus(sweep: Sweep, experiment: Experiment) -> Span:
    """Return the stimulus as far as it counts. A constant command is a stimulus that lasts for the whole sweep."""
    times = sweep.times[experiment.counts(sweep, sweep.times)]
    start, stop = sweep.stimulus or (float(sweep.times[0]), math.inf)
    if start >= times[-1] or stop <= times[0]:
        raise experiment.place.error(
            f"the stimulus of sweep {sweep.number}, from {start:g} to {stop:g} ms, lies outside the times that count. "
            "Widen 'from' and 'to', or give another as 'stimulus'"
        )
    return start, min(stop, float(times[-1]))


def _terms(description: Description, experiment: Experiment, sweep: Sweep) -> list[Score]:
    """Return the features that a sweep is matched by. Those that it does not have itself are left out."""
    counts = experiment.counts(sweep, sweep.times)
    extractor = Extractor(sweep.times[counts], _stimulus(sweep, experiment), experiment.spec.threshold)
    recorded = {name: float(values[0]) for name, values in extractor.measure(sweep.response[None, counts]).items()}
    match = description.fit.match
    chosen = match if isinstance(match, dict) else dict.fromkeys(_usual_features(recorded), Tolerance())
    terms = []
    for written, given in chosen.items():
        place = description.place / "match" / written
        with place.blame():
            name = feature_name(written)
        if not math.isnan(value := recorded[name]):
            tolerance = _tolerance(name, given, value, place)
            terms.append(Score(experiment.recording.path.name, sweep.number, name, value, math.nan, tolerance, 0.0))
    return terms


class _Alike(NamedTuple):
    """Neighbouring sweeps with the same times and stimulus, which are measured in one pass."""

    sweeps: slice
    frames: slice | NDArray[np.int64]
    extractor: Extractor


class FeatureObjective(Tolerances):
    """The same pass measures the recording and the candidates."""

    def __init__(
        self, description: Description, experiment: Experiment, sweeps: list[Sweep], run: Mapping[str, object]
    ) -> None:
        self.replay = Replay(description.model, list(description.fit.parameters), experiment, sweeps, INTERVAL, run)
        self.candidates = self.replay.candidates
        terms = [term for sweep in sweeps for term in _terms(description, experiment, sweep)]
        super().__init__(terms, description.fit.penalty)
        self._positions = {sweep.number: position for position, sweep in enumerate(sweeps)}

        def timing(position: int) -> tuple[float, float, Span]:
            return sweeps[position].times[0], self.replay.ends[position], _stimulus(sweeps[position], experiment)

        self._groups = []
        for (_, _, stimulus), group in itertools.groupby(range(len(sweeps)), timing):
            positions = list(group)
            times = self.replay.times(positions[0])
            frames = np.flatnonzero(experiment.counts(sweeps[positions[0]], times))
            has_gaps = frames[-1] - frames[0] >= len(frames)
            alike = _Alike(
                sweeps=slice(positions[0], positions[-1] + 1),
                frames=frames if has_gaps else slice(frames[0], frames[-1] + 1),
                extractor=Extractor(times[frames], stimulus, experiment.spec.threshold),
            )
            self._groups.append(alike)

    def measure(self, values: Values, overlays: list[Overlay] | None = None) -> tuple[Floats, Floats]:
        count = count_of(values)
        measured = np.full((count, len(self.terms)), np.nan)
        responses = self.replay.run(values)
        if responses is None:
            return measured, np.full(count, np.inf)
        for group in self._groups:
            traces = responses.values[group.frames, group.sweeps]
            found = group.extractor.measure(traces.reshape(len(traces), -1).T)
            for column, term in enumerate(self.terms):
                position = self._positions[term.sweep or 0]
                if group.sweeps.start <= position < group.sweeps.stop:
                    measured[:, column] = found[term.name].reshape(-1, count)[position - group.sweeps.start]
        if overlays is not None:
            overlays += self.replay.overlays(responses)
        return measured, np.where(responses.failed, np.inf, 0.0)
