"""Reading a config that has a `fit`: the model, the fit's own keys, and the recordings that they name."""

import hashlib
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hhstream.config.arithmetic import with_parameters
from hhstream.config.document import Document, copied, from_python, read_yaml
from hhstream.config.fields import Section
from hhstream.config.fit_schema import Fit, FitRecording
from hhstream.config.loading import Config, load_config, validate
from hhstream.config.overrides import apply_setting
from hhstream.config.places import Place
from hhstream.config.recording_schema import ClampMode
from hhstream.errors import InputError, collected_warnings, shorten, suggest, warn
from hhstream.formats.recordings.reading import load_recording
from hhstream.formats.recordings.sweeps import Recording, Samples, Sweep
from hhstream.version import __version__

FitSource = str | os.PathLike[str] | Mapping[str, object]
Overrides = Mapping[str, object] | Iterable[tuple[str, Document]] | None
_LONGEST_CLAMP_STEP = 0.1  # ms
_ROUGH_STEPS = 8000  # that are enough to tell good candidates from bad ones in a voltage clamp
_ROUGHEST = 10  # times the model's step


class _OnlyTheFit(Section):
    fit: Fit


@dataclass(frozen=True)
class Experiment:
    """A recording, with the keys that go with it. All its sweeps have one clamp, and are of one `population`."""

    spec: FitRecording
    place: Place
    recording: Recording
    clamp: ClampMode
    population: str
    fitted_elsewhere: frozenset[int] = frozenset()  # the numbers of the sweeps whose data another entry fits

    def sweeps(self, *, held_out: bool) -> list[Sweep]:
        """Return the sweeps that this entry fits, or else those that no entry does."""
        chosen = self.spec.sweeps
        fitted = [sweep for sweep in self.recording if chosen is None or sweep.number in chosen]
        if not held_out:
            return fitted
        seen = self.fitted_elsewhere | {sweep.number for sweep in fitted}
        return [sweep for sweep in self.recording if sweep.number not in seen]

    def counts(self, sweep: Sweep, times: Samples) -> NDArray[np.bool_]:
        """Return which of these times count: those of the sweep within `from` and `to` that are not skipped."""
        spec = self.spec
        hair = 1e-6  # ms, so that a time on a bound but for rounding is on it
        counts = (times > max(spec.start, sweep.times[0]) - hair) & (times < min(spec.stop, sweep.times[-1]) + hair)
        for start, stop in spec.skip:
            counts &= (times < start - hair) | (times > stop - hair)
        return counts


@dataclass(frozen=True)
class Description:
    """`model` is the config without its `fit`. Unless it `has_duration`, its run's duration is only a stand-in."""

    fit: Fit
    place: Place
    model: Config
    has_duration: bool
    has_dt: bool
    experiments: list[Experiment]
    written_fit: dict[str, object]
    thinning: int = 1  # a trace is matched at one sample in so many

    @property
    def seed(self) -> int:
        return self.model.run.seed if self.fit.seed is None else self.fit.seed

    def rough(self) -> "Description | None":
        """Return a cheaper form of a long voltage clamp, with a longer step and fewer samples, to explore with.

        A long protocol is about slow gates. There is none for any other fit, or if the user chose the step.
        """
        if self.has_dt or _step_for_clamps(self.experiments) is None:
            return None
        sweeps = [(each.recording[0], each.spec.stop) for each in self.experiments]
        shortest = min(min(stop, sweep.times[-1]) - sweep.times[0] for sweep, stop in sweeps)
        factor = min(round(shortest / self.model.run.dt / _ROUGH_STEPS), _ROUGHEST)
        if factor < 2:
            return None
        return replace(self, model=load_config(self.model, {"run.dt": factor * self.model.run.dt}), thinning=factor)

    def fingerprint(self) -> str:
        """Return a digest of all that decides the course of the search. The budget only decides where that ends."""
        model = self.model.resolved()
        del model["run"]["threads"]
        keys = {key: value for key, value in self.written_fit.items() if key != "budget"}
        with np.printoptions(threshold=2**62, floatmode="unique"):
            digest = hashlib.sha256(repr((__version__, model, self.has_dt, keys)).encode())
        for path in self.model.files().values():
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        for experiment in self.experiments:
            for sweep in experiment.recording:
                digest.update(np.array([sweep.times, sweep.voltage, sweep.current]).tobytes())
        return digest.hexdigest()


def choose_population(named: str | None, model: Config, place: Place) -> str:
    """Return the population that the key `population` names, or else the only one that has cells."""
    populations = model.network.populations
    with_cells = [name for name, population in populations.items() if population.cell]
    if named is None and len(with_cells) != 1:
        raise place.error(f"say which 'population' this is of. {suggest('', with_cells)}")
    if named is not None and named not in with_cells:
        raise (place / "population").error(f"no population of cells is called '{named}'. {suggest(named, with_cells)}")
    return named or with_cells[0]


def _experiment(spec: FitRecording, place: Place, model: Config) -> Experiment:
    with collected_warnings() as notes:
        recording = load_recording(spec, place)
    numbers = [sweep.number for sweep in recording]
    if any(sweep.command is None for sweep in recording):
        raise place.error(notes[-1])
    for note in notes:
        warn(note)
    clamps = {sweep.clamp for sweep in recording}
    clamp = clamps.pop()
    if clamps or clamp is None:
        what = "has sweeps of both clamps" if clamps else "does not show which of its two signals was the command"
        raise place.error(f"{recording.path.name} {what}. Add 'clamp: current' or 'clamp: voltage'")
    for position, number in enumerate(spec.sweeps or ()):
        if number not in numbers:
            known = f"{numbers[0]} to {numbers[-1]}" if len(numbers) > numbers[-1] - numbers[0] else shorten(numbers)
            raise (place / "sweeps" / position).error(f"there is no sweep {number}. The file has {known}")
    if spec.resistance and clamp == "current":
        raise (place / "resistance").error("is for a voltage clamp, but this is a current clamp")
    return Experiment(spec, place, recording, clamp, choose_population(spec.population, model, place))


def _fitted_elsewhere(experiment: Experiment, experiments: list[Experiment]) -> frozenset[int]:
    """Return the sweeps that other entries of the same file and channel fit, in times that count here too."""

    def source(each: Experiment) -> tuple[Path, int, ClampMode]:
        return each.recording.path.resolve(), each.spec.channel or 0, each.clamp

    numbers = set()
    for other in experiments:
        if other is experiment or source(other) != source(experiment):
            continue
        for sweep in other.sweeps(held_out=False):
            shared = other.counts(sweep, sweep.times) & experiment.counts(sweep, sweep.times)
            if shared.sum() > 2:  # windows that only touch share the samples at their ends
                numbers.add(sweep.number)
    return frozenset(numbers)


def _step_for_clamps(experiments: list[Experiment]) -> float | None:
    """A clamped cell fires no spikes, so its step can be as long as the samples are apart, up to a limit."""
    if not experiments or any(experiment.clamp == "current" for experiment in experiments):
        return None
    interval = min(experiment.recording[0].interval for experiment in experiments)
    return float(f"{interval / math.ceil(interval / _LONGEST_CLAMP_STEP - 1e-6):.6g}")


def read_description(source: FitSource, overrides: Overrides = None) -> Description:
    """Read and check a fit's config and its recordings."""
    if not isinstance(source, str | os.PathLike | Mapping):
        raise InputError(f"expected a config's path or a dict, but got {shorten(source)}")
    document = from_python(source, "config") if isinstance(source, Mapping) else read_yaml(Path(source))
    if not isinstance(document.data, dict) or "fit" not in document.data:
        raise document.root.error("a fit's config needs the key 'fit', with the 'parameters' and the 'recordings'")
    if isinstance(overrides, Mapping):
        overrides = [(path, from_python(value, f"override of {path}")) for path, value in overrides.items()]
    of_the_model = []
    for path, value in overrides or ():
        if path.partition(".")[0] in ("fit", "run"):
            apply_setting(document, path, value)
        else:
            of_the_model.append((path, value))

    fit_document = Document({"fit": document.data.pop("fit")}, document.origins)
    run = document.data["run"] = document.data.get("run") or {}
    given = set(run) if isinstance(run, dict) else set()
    if isinstance(run, dict):
        run.setdefault("duration", 0)
    model = load_config(document, of_the_model)
    with with_parameters(model.network.parameters):
        fit = validate(_OnlyTheFit, fit_document).fit
    place = fit_document.root / "fit"
    if fit.targets and "duration" not in given:
        raise (place / "targets").error("targets are measured in the config's own run, so that needs a 'duration'")

    experiments = [_experiment(spec, place / "recordings" / n, model) for n, spec in enumerate(fit.recordings)]
    experiments = [replace(each, fitted_elsewhere=_fitted_elsewhere(each, experiments)) for each in experiments]
    description = Description(
        fit, place, model, "duration" in given, "dt" in given, experiments, copied(fit_document.data["fit"])
    )
    step = _step_for_clamps(experiments)
    if not description.has_dt and step and step > model.run.dt:
        return replace(description, model=load_config(model, {"run.dt": step}))
    return description
