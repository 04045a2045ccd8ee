"""What the ways to score candidates have in common."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hhstream.batch.sweeps import SweepBatch, SweepResults
from hhstream.batch.variation import Variation
from hhstream.config.loading import Config
from hhstream.config.places import KeyPath
from hhstream.errors import InputError
from hhstream.fitting.description import Experiment
from hhstream.fitting.space import Floats, Values
from hhstream.formats.recordings.sweeps import Sweep


def stride_within(interval: float, dt: float) -> int:
    """Return the steps between frames that fall on samples `interval` ms apart. If none do, every step is a frame."""
    steps = interval / dt
    return round(steps) if steps >= 1 and math.isclose(steps, round(steps), rel_tol=1e-4) else 1


def count_of(values: Values) -> int:
    return int(np.size(next(iter(values.values()))["values"]))  # type: ignore[arg-type]


class Candidates:
    """A batch that a search can send any values to.

    Attributes:
        notes: the warnings of the last run, and why its first failed member failed.
    """

    def __init__(
        self,
        config: Config,
        names: list[str],
        sweeps: Sequence[Sequence[Mapping[str, object]]] = ((),),
        by_sweep: Mapping[str, object] | None = None,
    ) -> None:
        self._variation = Variation(config, names)
        self._batch = SweepBatch(config, names, sweeps, by_sweep)
        self._has_run = False
        self.notes: list[str] = []

    def varies(self, path: KeyPath) -> bool:
        return bool(self._variation.names_under(path))

    def run(self, values: Values) -> SweepResults | None:
        """Return None if the model refuses every candidate. At the first run, that is the config's fault."""
        try:
            results = self._batch.run(values)
        except InputError as error:
            if not self._has_run:
                raise InputError(re.sub(r"^member \d+ \((.*?)\): ", r"with \1: ", str(error))) from None
            self.notes = [str(error)]
            return None
        self._has_run = True
        self.notes = results.warnings
        return results

    def close(self) -> None:
        self._batch.close()


@dataclass(frozen=True)
class Score:
    """How well a candidate meets one feature or measure, or the trace of one sweep. `got` is NaN if it is undefined."""

    source: str
    sweep: int | None
    name: str
    wanted: float
    got: float
    tolerance: float
    error: float
    held_out: bool = False


@dataclass(frozen=True)
class Overlay:
    """A candidate's response in one sweep at the times that count, in the recording's units and on its clock."""

    experiment: Experiment
    sweep: Sweep
    times: Floats
    values: Floats
    held_out: bool = False


@dataclass
class Report:
    """One candidate, in full."""

    scores: list[Score] = field(default_factory=list)
    overlays: list[Overlay] = field(default_factory=list)


class Objective(ABC):
    """Scores candidates against one recording, or against the targets."""

    candidates: Candidates

    @abstractmethod
    def residuals(self, values: Values) -> Floats:
        """Return signed errors [candidates, terms] in the unit of the loss. They are NaN where a term is undefined."""

    @abstractmethod
    def losses(self, values: Values) -> Floats:
        """Return each candidate's loss, which is infinite if its simulation failed."""

    @abstractmethod
    def report(self, values: Values) -> tuple[float, Report]:
        """Return the loss of a single candidate, and what it is made of."""


class Tolerances(Objective):
    """An objective whose terms each have a wanted value and a tolerance.

    A term's error is its deviation in tolerances, but at most `penalty`. An undefined term's error is `penalty`, so a
    candidate gains nothing by lacking a feature. The loss is the mean error.
    """

    def __init__(self, terms: list[Score], penalty: float) -> None:
        self.terms = terms
        self.penalty = penalty
        self._wanted = np.array([term.wanted for term in terms])
        self._tolerances = np.array([term.tolerance for term in terms])

    @abstractmethod
    def measure(self, values: Values, overlays: list[Overlay] | None = None) -> tuple[Floats, Floats]:
        """Return the terms [candidates, terms], and 0 for each candidate or infinity if it failed.

        Any `overlays` get the first candidate's responses.
        """

    def _deviations(self, measured: Floats) -> Floats:
        return np.clip((measured - self._wanted) / self._tolerances, -self.penalty, self.penalty)

    def _errors(self, measured: Floats) -> Floats:
        return np.nan_to_num(np.abs(self._deviations(measured)), nan=self.penalty)

    def residuals(self, values: Values) -> Floats:
        measured, failure = self.measure(values)
        return np.where(failure[:, None] == 0, self._deviations(measured), np.nan)

    def losses(self, values: Values) -> Floats:
        measured, failure = self.measure(values)
        return self._errors(measured).mean(axis=1) + failure

    def report(self, values: Values) -> tuple[float, Report]:
        report = Report()
        measured, failure = self.measure(values, report.overlays)
        errors = self._errors(measured)[0]
        for term, got, error in zip(self.terms, measured[0].tolist(), errors.tolist(), strict=True):
            report.scores.append(replace(term, got=got, error=error))
        return float(errors.mean() + failure[0]), report
