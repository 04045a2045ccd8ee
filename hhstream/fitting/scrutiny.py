"""What the best fit is worth: which parameters the data leave loose, and whether it leans on the step's error."""

import math
from dataclasses import dataclass

import numpy as np

from hhstream.fitting.problem import Problem
from hhstream.fitting.search import DISTINCT, Seen
from hhstream.fitting.space import Floats, Space

FINER = 4  # the check's step is the fit's over this
_AT_A_BOUND = 0.01  # of an axis
_LOOSE_SHARE = 1 / 3  # of an axis, which the range of an undetermined parameter exceeds
_LOOSE_RATIO = 2.0  # or else the ratio of its ends does
_MOST_SOLUTIONS = 50


@dataclass(frozen=True)
class Estimate:
    """A fitted parameter, in `unit`. From `least` to `most`, the others can make up for it at nearly the best loss."""

    value: float
    unit: str
    least: float
    most: float
    bound: str | None  # "low" or "high", if it sits there
    is_determined: bool


@dataclass(frozen=True)
class Solutions:
    """Candidates that are nearly as good as the best, which comes first."""

    points: Floats
    losses: Floats


def _margin(loss: float, *, least_squares: bool) -> float:
    """Return by how much a loss may exceed the best and be nearly as good.

    For a trace, a thousandth is the 95% limit of about 2000 independent samples.
    """
    return max(0.001 * loss, 1e-5) if least_squares else max(0.1 * loss, 0.05)


def good_candidates(seen: Seen, loss: float, *, least_squares: bool) -> Solutions:
    """Return the candidates that are nearly as good as the best, whose final loss is `loss`, from that one on."""
    order = np.argsort(seen.losses, kind="stable")
    good = order[seen.losses[order] <= seen.best.loss + _margin(loss, least_squares=least_squares)]
    return Solutions(seen.points[good], np.append(loss, seen.losses[good[1:]]))


def distinct(good: Solutions) -> Solutions:
    """Thin out good candidates to a few that span them: each next one is the farthest from those already taken."""
    taken = [0]
    distances = np.abs(good.points - good.points[0]).max(axis=1)
    while len(taken) < _MOST_SOLUTIONS and distances.max() > DISTINCT:
        taken.append(int(distances.argmax()))
        distances = np.minimum(distances, np.abs(good.points - good.points[taken[-1]]).max(axis=1))
    taken.sort()
    return Solutions(good.points[taken], good.losses[taken])


def _linear_half_widths(problem: Problem, point: Floats, loss: float, margin: float) -> Floats:
    """Return how far each axis can move, with all others free to follow, before the loss has risen by the margin.

    With the slopes J of the residuals, a move d raises the squared loss by d' J'J d. The widest reach of that ellipsoid
    along axis i is the root of (J'J)^-1 at (i, i). Adding the identity keeps a flat direction to the cube's size.
    """
    curvature = problem.products(problem.neighbours(point))[:-1, :-1]
    if not np.isfinite(curvature).all():
        return np.zeros(len(point))
    allowed = (loss + margin) ** 2 - loss**2
    return np.sqrt(np.abs(np.diag(np.linalg.inv(curvature / allowed + np.eye(len(point))))))


def estimates(problem: Problem, space: Space, good: Solutions) -> dict[str, Estimate]:
    """Each range joins what the slopes at the best point predict with what the search found."""
    best = good.points[0]
    loss = float(good.losses[0])
    reach = _linear_half_widths(problem, best, loss, _margin(loss, least_squares=problem.is_least_squares))
    lower = np.clip(np.minimum(best - reach, good.points.min(axis=0)), 0, 1)
    upper = np.clip(np.maximum(best + reach, good.points.max(axis=0)), 0, 1)
    numbers = space.numbers(np.array([best, lower, upper]))
    found = {}
    for axis, name in enumerate(space.names):
        value, least, most = numbers[:, axis].tolist()
        is_a_magnitude = space.lows[axis] >= 0
        is_loose = upper[axis] - lower[axis] > _LOOSE_SHARE or (is_a_magnitude and most > _LOOSE_RATIO * least)
        unit = space.units[axis]
        bound = _bound(best[axis], lower[axis], upper[axis])
        found[name] = Estimate(value, unit.name if unit else "", least, most, bound, not is_loose)
    return found


def _bound(position: float, lower: float, upper: float) -> str | None:
    """A value that is close to a bound does not sit there if the data keep it away."""
    if position < _AT_A_BOUND and lower < 1e-4:
        return "low"
    return "high" if position > 1 - _AT_A_BOUND and upper > 1 - 1e-4 else None


def leans_on_the_step(loss: float, finer_loss: float, *, least_squares: bool) -> bool:
    """Whether the loss at a smaller step is clearly worse: by a tenth, and by more than is negligible."""
    negligible = 0.001 if least_squares else 0.2
    return not math.isfinite(finer_loss) or finer_loss - loss > max(0.1 * loss, negligible)
