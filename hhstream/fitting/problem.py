"""All objectives of a fit, as one loss of a point in the unit cube."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Self

import numpy as np

from hhstream.fitting.description import Description, Experiment
from hhstream.fitting.features import FeatureObjective
from hhstream.fitting.objective import Objective, Report, Tolerances
from hhstream.fitting.space import Floats, Space
from hhstream.fitting.targets import TargetObjective
from hhstream.fitting.traces import TraceObjective
from hhstream.program.team import Team

_TRACE_TOLERANCE = 0.01  # of a recording's range: what counts as an error of 1, where traces stand beside features
_TRACE_STEP = 1e-5  # of an axis, for finite differences. Features move in jumps, and need a far longer one
_FEATURE_STEP = 0.02


def matches_trace(description: Description, experiment: Experiment) -> bool:
    match = description.fit.match
    if match not in (None, "trace") and all(each.clamp == "voltage" for each in description.experiments):
        raise (description.place / "match").error("a voltage clamp has no features. Match its trace")
    return experiment.clamp == "voltage" or match == "trace"


class Problem:
    """The loss is the mean of the recordings' losses, or their rms if all are matched by the trace.

    Args:
        held_out: whether to take the sweeps that are not fitted, in place of those that are.
        run: replaces keys of the model's `run`.
    """

    def __init__(
        self,
        description: Description,
        space: Space,
        team: Team,
        *,
        held_out: bool = False,
        run: Mapping[str, object] | None = None,
    ) -> None:
        self.space = space
        self.team = team
        self.held_out = held_out
        self.objectives: list[Objective] = (
            [] if held_out or not description.fit.targets else [TargetObjective(description, run or {})]
        )
        for experiment in description.experiments:
            if sweeps := experiment.sweeps(held_out=held_out):
                kind = TraceObjective if matches_trace(description, experiment) else FeatureObjective
                objective = kind(description, experiment, sweeps, run or {})
                if not isinstance(objective, Tolerances) or objective.terms:
                    self.objectives.append(objective)
                elif not held_out:
                    raise experiment.place.error("the fitted sweeps have none of the features under 'match'")
        by_trace = [matches_trace(description, each) for each in description.experiments if each.spec.sweeps != ()]
        self.is_least_squares = bool(by_trace) and all(by_trace)
        self._pooled = self.objectives
        if self.is_least_squares:  # a held-out recording with features has a loss of another kind
            self._pooled = [each for each in self.objectives if isinstance(each, TraceObjective)]

    def _weight(self, objective: Objective) -> float:
        return 1 / _TRACE_TOLERANCE if isinstance(objective, TraceObjective) and not self.is_least_squares else 1.0

    def _pool(self, losses: list[Floats]) -> Floats:
        weighted = np.array([loss * self._weight(each) for loss, each in zip(losses, self._pooled, strict=True)])
        with np.errstate(over="ignore"):
            return np.sqrt(np.mean(weighted**2, axis=0)) if self.is_least_squares else weighted.mean(axis=0)

    def losses(self, points: Floats) -> Floats:
        """Return the loss at each of the points [candidates, axes]. Each MPI rank simulates and scores its share."""
        own = np.array_split(points, self.team.share.ranks)[self.team.share.rank]
        losses: Floats = np.empty(0)
        if len(own):
            values = self.space.values(own)
            losses = self._pool([objective.losses(values) for objective in self._pooled])
        return np.concatenate(self.team.gather_all(losses))

    def neighbours(self, point: Floats) -> Floats:
        """Return a point, and one beside it along each axis, on the side where there is more room."""
        step = _TRACE_STEP if self.is_least_squares else _FEATURE_STEP
        return np.vstack([point, point + np.diag(np.where(point < 0.5, step, -step))])

    def products(self, points: Floats) -> Floats:
        """Return the mean products of the columns of [J r], where r are the residuals at a point and J their slopes.

        That is all that least squares needs of them. `points` are the `neighbours` of the point.
        """
        steps = np.diag(points[1:] - points[0])
        values = self.space.values(points)
        products = np.zeros((len(points), len(points)))
        for objective in self._pooled:
            columns = objective.residuals(values)
            with np.errstate(all="ignore"):
                columns[1:] -= columns[0]
                if not self.is_least_squares:  # an undefined feature says nothing about the slope
                    columns = np.nan_to_num(columns, nan=0.0)
                products += columns @ columns.T * self._weight(objective) ** 2 / columns.shape[1]
        order = np.roll(np.arange(len(points)), -1)
        divisors = np.append(steps, 1.0)
        products = products[np.ix_(order, order)] / np.outer(divisors, divisors) / len(self._pooled)
        return self.team.gather_all(products)[0]  # so that ranks on unlike machines stay in step

    def report(self, point: Floats) -> tuple[float | None, Report]:
        """Return the loss at a point, or None if there is nothing to score, and what that loss is made of."""
        whole = Report()
        losses = []
        for objective in self.objectives:
            loss, report = objective.report(self.space.values(point[None]))
            if objective in self._pooled:
                losses.append(np.array([loss]))
            whole.scores += [replace(score, held_out=self.held_out) for score in report.scores]
            whole.overlays += [replace(overlay, held_out=self.held_out) for overlay in report.overlays]
        return float(self._pool(losses)[0]) if losses else None, whole

    @property
    def notes(self) -> list[str]:
        """The warnings of the last simulations."""
        return [note for objective in self.objectives for note in objective.candidates.notes]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        for objective in self.objectives:
            objective.candidates.close()
