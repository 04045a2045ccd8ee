"""Means of a signal over time steps, exact at its edges.

Each step is cut wherever the signal jumps, bends or changes fast, and each piece gets a two-point Gauss rule. Time
is counted in steps here, so a step's result does not depend on which chunk it is computed in.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

_GAUSS = np.array([-1.0, 1.0]) / np.sqrt(3.0)
_INSIDE = 1e-6  # of half a step: far enough from an edge to be past a jump there
Floats = NDArray[np.float64]


def in_steps(times: ArrayLike, dt: float) -> Floats:
    """Convert ms to steps. A time that is a grid point but for rounding becomes that grid point."""
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.asarray(times) / dt
        nearest = np.round(2 * steps) / 2
        return np.where(np.abs(steps - nearest) <= 1e-9 + 1e-14 * np.abs(steps), nearest, steps)


def time_of(step: int, dt: float) -> float:
    """Return a step's time in ms as a user would write it: 144 × 0.025 is 3.6, not 3.6000000000000005."""
    return float(f"{step * dt:.15g}")


def just_before(step: int, dt: float) -> float:
    """Return the earliest time that `in_steps` takes for this step."""
    return (step - 1e-9 - 1e-14 * step) * dt


def _for_both_nodes(values: Floats) -> Floats:
    return np.repeat(values[:, None], 2, axis=1)


@dataclass(frozen=True)
class Pieces:
    """The mean over step s is the sum of weights × signal(nodes) over the pieces whose owner is s."""

    owner: NDArray[np.int64]  # [pieces]
    ends: Floats  # [pieces + 1], in steps
    middle: Floats  # [pieces], in steps
    nodes: Floats  # [pieces, 2], in steps
    weights: Floats  # [pieces, 2]


@dataclass(frozen=True)
class Steps:
    """Consecutive steps, and which of a signal's moments to take over each.

    tap: `whole` is the mean from n to n+1, and `half` the mean from n-½ to n+½. `slope` is how far the
    best straight line through the whole step rises from its middle to its end. `start` and `end` are the
    values just inside the step's two ends.
    """

    first: int
    count: int
    dt: float
    tap: str

    @property
    def edges(self) -> Floats:
        """Where each step starts, and the last one ends: [count + 1], in steps. Nothing lies before 0."""
        edges = np.arange(self.first, self.first + self.count + 1, dtype=float)
        return np.maximum(edges - 0.5, 0.0) if self.tap == "half" else edges

    def span(self, start: float, stop: float) -> tuple[float, float]:
        """Return the part of these steps, in steps, that lies between two times in ms."""
        shift = 0.5 * (self.tap == "half")
        low, high = in_steps([start, stop], self.dt)
        return max(low, self.first - shift, 0.0), min(high, self.first + self.count - shift)

    def pieces(self, low: float, high: float, breaks: Floats) -> Pieces:
        """Cut the steps between `low` and `high` at `breaks`, all in steps."""
        edges = self.edges
        cuts = np.concatenate([edges, breaks]) if len(breaks) else edges
        cuts = cuts[(cuts > low) & (cuts < high)]
        cuts = np.concatenate([[low], np.unique(cuts) if len(breaks) else cuts, [high]])
        half = np.diff(cuts) / 2
        middle = cuts[:-1] + half
        owner = np.searchsorted(edges, cuts[:-1], side="right") - 1
        if self.tap in ("start", "end"):
            is_end = int(self.tap == "end")
            own_ends = cuts[1:] if is_end else cuts[:-1]
            is_at_the_edge = own_ends == edges[owner + is_end]
            nodes = _for_both_nodes(own_ends + (middle - own_ends) * _INSIDE)
            weights = _for_both_nodes(0.5 * is_at_the_edge)
        else:
            offsets = half[:, None] * _GAUSS
            nodes = middle[:, None] + offsets
            weights = _for_both_nodes(half / np.diff(edges)[owner])
            if self.tap == "slope":  # the best line rises by 6 × the mean of signal × (time from the step's middle)
                weights *= 6 * ((middle - edges[owner] - 0.5)[:, None] + offsets)
        return Pieces(owner=owner, ends=cuts, middle=middle, nodes=nodes, weights=weights)

    def total(self, owner: NDArray[np.int64], terms: Floats) -> Floats:
        """Add up terms [pieces, any] by step."""
        return np.bincount(np.repeat(owner, terms.shape[1]), terms.ravel(), self.count).astype(float, copy=False)

    def coverage(self, low: float, high: float) -> Floats:
        """Return the moment of a signal that is 1 between `low` and `high`, and 0 elsewhere."""
        if (low, high) == self.span(0.0, np.inf):
            return np.full(self.count, float(self.tap != "slope"))
        edges = self.edges
        if self.tap == "start":
            return ((low <= edges[:-1]) & (edges[:-1] < high)).astype(float)
        if self.tap == "end":
            return ((low < edges[1:]) & (edges[1:] <= high)).astype(float)
        inside = np.clip(edges, low, high)
        share = np.diff(inside) / np.diff(edges)
        return share * 3 * ((inside[1:] - edges[1:]) + (inside[:-1] - edges[:-1])) if self.tap == "slope" else share
