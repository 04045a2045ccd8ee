"""The search for the least loss in the unit cube.

Each *attempt* surveys the cube at random, and runs CMA-ES (Hansen 2016) from the best point that it saw. Later attempts
have larger generations, as in Auger and Hansen (2005). The search ends when enough attempts agree on the best loss, or
when its budget is spent.

In a fit to traces, least squares finishes each attempt. It gets down a narrow valley in a tenth of the generations that
CMA-ES needs, so there the first attempts are short, and only those that follow give CMA-ES more time.
"""

import itertools
import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hhstream.config.fit_schema import Fit
from hhstream.errors import SimulationError, needs
from hhstream.fitting.journal import Journal
from hhstream.fitting.problem import Problem
from hhstream.fitting.space import Floats

Progress = Callable[[float, float, str], None]  # the share of the budget that is spent, 1, and a line of text
DISTINCT = 0.02  # of some axis, between two solutions that are not the same one
_EVALUATIONS_FOR_A_PARAMETER = 500  # the budget, if none is given. It is twice that for traces
_FEWEST_EVALUATIONS = 3000
_SURVEY_GENERATIONS = 4
_SHORT_GENERATIONS = 8  # of CMA-ES, in the first attempts at traces
_FIRST_SPREAD = 0.2  # of an axis
_LAST_SPREAD = 0.002
_LEAST_GAIN = 0.01  # of the loss, within a stretch of generations
_MOST_LEAST_SQUARES_STEPS = 50
_GENERATIONS_FOR_THE_CHECKS = 3  # the time that is kept back for what follows the search
# The shares of the budget at which a fit to traces ends CMA-ES, and least squares on a rough problem.
_SHARE_FOR_EVOLVING = 0.8
_SHARE_FOR_ROUGH = 0.9


class _BudgetSpent(Exception):
    pass


def _folded(positions: Floats) -> Floats:
    """Reflect positions at the walls of the cube, so that CMA-ES needs to know of no bounds."""
    return 1 - np.abs(positions % 2 - 1)


class Best(NamedTuple):
    loss: float
    point: Floats


class Seen(NamedTuple):
    """Candidates: each one's point, its loss, and the seconds into the fit at which that was known."""

    points: Floats
    losses: Floats
    seconds: Floats

    @classmethod
    def joined(cls, parts: list["Seen"]) -> "Seen":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def best(self) -> Best:
        return Best(float(self.losses.min()), self.points[self.losses.argmin()])


@dataclass(frozen=True)
class History:
    """`final` leaves out of `everything` the candidates that were scored only roughly, if any were."""

    everything: Seen
    final: Seen
    evaluations: int
    converged: bool


class Search:
    """The attempts work on `rough`. If that is not `problem` itself, least squares takes their best on from there.

    `began` is when the fit did, on perf_counter.
    """

    def __init__(
        self, problem: Problem, rough: Problem, fit: Fit, journal: Journal, began: float, progress: Progress | None
    ) -> None:
        self.problem = problem
        self.rough = rough
        self.journal = journal
        self.began = began
        self.progress = progress
        self.axes = len(problem.space)
        self.size = fit.candidates or (16 if self.axes <= 4 else 32)
        self.most_seconds = fit.budget.time / 1000 if fit.budget.time else math.inf
        usual = max(_EVALUATIONS_FOR_A_PARAMETER * self.axes, _FEWEST_EVALUATIONS) * (1 + problem.is_least_squares)
        self.most_evaluations = fit.budget.evaluations or (math.inf if fit.budget.time else usual)

        self.evaluations = 0
        self.seconds = 0.0
        self.least = math.inf
        self.attempts: list[Best] = []  # the best of each that has ended
        self._pace = 0.0  # seconds that the last answer took
        self._seen: list[Seen] = []

    def _answer(self, points: Floats, compute: Callable[[Floats], Floats], share: float) -> Floats:
        """Look some points up or compute them, unless that would pass this share of the budget."""
        finish = self.seconds + (1 + _GENERATIONS_FOR_THE_CHECKS) * self._pace
        is_over = self.evaluations + len(points) > share * self.most_evaluations or finish > share * self.most_seconds
        if is_over and self.evaluations:
            raise _BudgetSpent
        before = self.seconds
        question = np.append(points, share)  # the share tells the stages apart
        if entry := self.journal.recall(question):
            answer, self.seconds = entry.answer, entry.seconds
            self.began = min(self.began, time.perf_counter() - entry.seconds)
        else:
            answer = compute(points)
            self.seconds = self.problem.team.gather_all(time.perf_counter() - self.began)[0]
            self.journal.note(question, answer, self.seconds)
        self._pace = self.seconds - before if self.evaluations else 0.0  # the first includes compiling
        self.evaluations += len(points)
        return answer

    def _keep(self, points: Floats, losses: Floats) -> None:
        self._seen.append(Seen(points, losses, np.full(len(points), self.seconds)))
        self.least = min(self.least, float(losses.min()))
        if self.progress:
            spent = max(self.evaluations / self.most_evaluations, self.seconds / self.most_seconds)
            text = f"attempt {len(self.attempts) + 1}, {self.evaluations:,} evaluations, loss {self.least:.4g}"
            self.progress(min(spent, 1.0), 1.0, text)

    def _losses(self, points: Floats) -> Floats:
        losses = self._answer(points, self.rough.losses, _SHARE_FOR_EVOLVING if self.rough.is_least_squares else 1.0)
        self._keep(points, losses)
        return losses

    def _survey(self, size: int, random: np.random.Generator) -> Floats:
        """Return the best of some random points. The very first is the config's own."""
        points = random.random((_SURVEY_GENERATIONS, size, self.axes))
        if not self._seen:
            points[0, 0] = self.problem.space.start
        losses = np.array([self._losses(generation) for generation in points])
        self._require_a_success()
        return points.reshape(-1, self.axes)[losses.argmin()]

    def _require_a_success(self) -> None:
        if math.isinf(self.least):
            reason = next(iter(self.rough.notes), "they all diverged")
            raise SimulationError(f"none of the first {self.evaluations} candidates could be simulated: {reason}")

    def _evolve(self, size: int, generations: float, random: np.random.Generator) -> None:
        """Run CMA-ES for so many generations, or until they have drawn together or no longer gain."""
        start = self._survey(size, random)
        seed = int(random.integers(2**32))
        strategy = needs("cmaes", "fit").CMA(start, _FIRST_SPREAD, seed=seed, population_size=size)
        patience = 10 + 2 * self.axes
        typical: list[float] = []  # the lower quartile of each generation's losses
        while len(typical) < generations:
            positions = np.array([strategy.ask() for _ in range(size)])
            losses = self._losses(_folded(positions))
            strategy.tell(list(zip(positions, losses, strict=True)))
            typical.append(float(np.sort(losses)[size // 4]))
            has_stalled = len(typical) > patience and not min(typical) < (1 - _LEAST_GAIN) * min(typical[:-patience])
            if has_stalled or positions.std(axis=0).max() < _LAST_SPREAD:
                return

    def _linearised(self, problem: Problem, point: Floats) -> Floats:
        """Return a small matrix [J r] with the same products as that of all the samples."""
        share = 1.0 if problem is self.problem else _SHARE_FOR_ROUGH
        products = self._answer(problem.neighbours(point), problem.products, share)
        if not np.isfinite(products).all():
            return np.full_like(products, np.nan)
        self._keep(point[None].copy(), np.sqrt(products[-1, -1:]))
        lengths = np.sqrt(np.diag(products)) + 1e-150
        values, vectors = np.linalg.eigh(products / np.outer(lengths, lengths))
        return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * lengths

    def _descend(self, problem: Problem, start: Floats) -> None:
        """Go down to the nearest minimum, by SciPy's trust-region least squares."""
        from scipy.optimize import least_squares

        known: dict[bytes, Floats] = {}

        def matrix(point: Floats) -> Floats:
            if point.tobytes() not in known:
                known[point.tobytes()] = self._linearised(problem, point)
            return known[point.tobytes()]

        start = np.clip(start, 1e-6, 1 - 1e-6)
        if np.isfinite(matrix(start)).all():
            with np.errstate(all="ignore"):
                least_squares(
                    lambda point: matrix(point)[:, -1],
                    start,
                    jac=lambda point: matrix(point)[:, :-1],
                    bounds=(0, 1),
                    ftol=1e-4,
                    xtol=1e-6,
                    gtol=1e-15,
                    max_nfev=_MOST_LEAST_SQUARES_STEPS,
                )

    def _attempt(self, number: int, seed: int) -> bool:
        """Return whether there is budget for another."""
        by_trace = self.rough.is_least_squares
        doublings = min(number // (6 if by_trace else 2), 3)
        size = int(min(self.size * 2**doublings, self.most_evaluations))
        generations = _SHORT_GENERATIONS * 2 ** (number // 3) if by_trace else math.inf
        first = len(self._seen)
        has_budget = False
        with suppress(_BudgetSpent):
            self._evolve(size, generations, np.random.default_rng([seed, number]))
            has_budget = True
        if len(self._seen) > first:
            if by_trace:
                with suppress(_BudgetSpent):
                    self._descend(self.rough, Seen.joined(self._seen[first:]).best.point)
            self.attempts.append(Seen.joined(self._seen[first:]).best)
        return has_budget

    def _leading_attempts(self) -> list[Best]:
        """Return those that came as low as any, but for a hundredth in a fit to traces and a twentieth otherwise."""
        margin = max(0.01 * self.least, 1e-4) if self.rough.is_least_squares else max(0.05 * self.least, 0.02)
        leading = [best for best in self.attempts if best.loss <= self.least + margin]
        return sorted(leading, key=lambda best: best.loss)

    def _has_converged(self) -> bool:
        """Short attempts often meet in a local minimum, so it takes more of them."""
        return len(self._leading_attempts()) >= (3 if self.rough.is_least_squares else 2)

    def run(self, seed: int) -> History:
        for number in itertools.count():
            if not self._attempt(number, seed) or self._has_converged():
                break
        self._require_a_success()
        converged = self._has_converged()
        first_precise = len(self._seen)
        if self.rough is not self.problem:
            starts: list[Floats] = []
            with suppress(_BudgetSpent):
                for _, point in self._leading_attempts():
                    if all(np.abs(point - start).max() > DISTINCT for start in starts):
                        starts.append(point)
                        self._descend(self.problem, point)
        final = self._seen[first_precise:] or self._seen
        return History(Seen.joined(self._seen), Seen.joined(final), self.evaluations, converged)
