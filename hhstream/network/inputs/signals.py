"""Functions of time that drive a current or a parameter, and their moments over steps."""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhstream.config.places import Place
from hhstream.errors import warn
from hhstream.formats.arrays import RowReader
from hhstream.model.symbolic.evaluation import evaluate
from hhstream.model.symbolic.expression import Expr, symbol, walk
from hhstream.model.symbolic.functions import COMPARISONS
from hhstream.network.inputs.fast_changes import FastChanges
from hhstream.quadrature import Floats, Pieces, Steps, in_steps

TIME = symbol("time", "t")
_HAIR = 1e-3  # of a step, and more than any rounding of a time
_BISECTIONS = 44  # which place a jump to 1e-14 of a step
_LOOKS_PER_STEP = 4  # at the conditions in an expression. `fast_changes` finds the pulses that fall between them


class Blend(NamedTuple):
    """Step s is the sum over k of weights[s, k] × rows[first[s] + k]."""

    rows: Floats
    first: NDArray[np.int64]
    weights: Floats


class Signal:
    """The constant 1, and the base of other signals."""

    columns = 1  # 1 if all cells get the same signal; otherwise one for each
    rows_per_ms = 0.0

    def moments(self, steps: Steps, low: float, high: float) -> Floats | Blend:
        """Return the moment over each step, counting only the time between `low` and `high` (steps)."""
        return steps.coverage(low, high)

    def jumps(self, steps: Steps) -> Floats:
        """Return where it jumps within these steps."""
        return np.empty(0)


@dataclass
class Pulses(Signal):
    """1 for the time `width` after `start`, and after every `period` from then on. All are in ms."""

    start: float
    width: float
    period: float

    def __post_init__(self) -> None:
        self.rows_per_ms = 2 / self.period

    def jumps(self, steps: Steps) -> Floats:
        first, last = (steps.edges[[0, -1]] * steps.dt - self.start) // self.period
        onsets = self.start + self.period * np.arange(max(first - 1, 0), last + 2)
        return in_steps(np.concatenate([onsets, onsets + self.width]), steps.dt)

    def moments(self, steps: Steps, low: float, high: float) -> Floats:
        pieces = steps.pieces(low, high, self.jumps(steps))
        is_on = (pieces.middle * steps.dt - self.start) % self.period < self.width
        return steps.total(pieces.owner, pieces.weights * is_on[:, None])


def _flips(test: Expr, steps: Steps) -> Floats:
    """Return the times, in steps, at which an expression in TIME goes from one constant value to another."""

    def answers_at(times: NDArray[np.floating]) -> Floats:
        return evaluate([test], {TIME.value: times * steps.dt})[0]

    edges = steps.edges
    looks = np.linspace(edges[:-1], edges[1:], _LOOKS_PER_STEP, endpoint=False, axis=1)
    looks = np.append(looks, edges[-1])
    answers = answers_at(looks)
    flips = np.flatnonzero(answers[1:] != answers[:-1])
    before, after = looks[flips], looks[flips + 1]
    for _ in range(_BISECTIONS if len(flips) else 0):
        middle = (before + after) / 2
        is_unchanged = answers_at(middle) == answers[flips]
        before = np.where(is_unchanged, middle, before)
        after = np.where(is_unchanged, after, middle)
    return in_steps(after, 1.0)


@dataclass
class Formula(Signal):
    """An expression in TIME."""

    expr: Expr
    place: Place
    _searches: dict[float, FastChanges] = field(default_factory=dict, compare=False, repr=False)  # by dt
    _has_warned: bool = field(default=False, compare=False, repr=False)

    def jumps(self, steps: Steps) -> Floats:
        """Find where a comparison or a `floor` changes its answer, by bisection."""
        tests = [part for part in walk([self.expr]) if part.op in (*COMPARISONS, "floor") and part.symbols]
        return np.concatenate([np.empty(0), *(_flips(test, steps) for test in tests)])

    def _pieces(self, steps: Steps, low: float, high: float) -> Pieces:
        """Cut the steps at the jumps, and then wherever the expression changes too fast for the Gauss rule."""
        jumps = self.jumps(steps)
        pieces = steps.pieces(low, high, jumps)
        if steps.tap in ("start", "end"):
            return pieces
        if steps.dt not in self._searches:
            self._searches[steps.dt] = FastChanges(self.expr, TIME.value, steps.dt)
        cuts = self._searches[steps.dt].cuts(pieces)
        if cuts.unresolved is not None and not self._has_warned:
            self._has_warned = True
            warn(
                f"{self.place}: this changes too often within one step, at t = {cuts.unresolved * steps.dt:.6g} ms, "
                "for its mean to be exact. Check its time scale, which is in ms, or lower run.dt"
            )
        return steps.pieces(low, high, np.concatenate([jumps, cuts.places])) if len(cuts.places) else pieces

    def moments(self, steps: Steps, low: float, high: float) -> Floats:
        pieces = self._pieces(steps, low, high)
        times = pieces.nodes * steps.dt
        values = np.broadcast_to(evaluate([self.expr], {TIME.value: times})[0], times.shape)
        if not np.isfinite(values).all():
            raise self.place.error(f"the expression is not finite at t = {times[~np.isfinite(values)][0]:.6g} ms")
        return steps.total(pieces.owner, pieces.weights * values)


def _blend(steps: Steps, pieces: Pieces, rows: Floats, row: NDArray[np.int64], shares: Floats) -> Floats | Blend:
    """Sum pieces that each take `shares` [pieces, k] of the rows from `row` on."""
    spread = row[:, None] + np.arange(shares.shape[1])
    if rows.shape[1] == 1:
        return steps.total(pieces.owner, shares * rows[spread, 0])
    first: NDArray[np.int64] = np.zeros(steps.count, np.int64)
    owners, leading = np.unique(pieces.owner, return_index=True)
    first[owners] = row[leading]
    width = int((spread[:, -1] - first[pieces.owner]).max()) + 1
    first = np.minimum(first, len(rows) - width)
    weights = np.zeros((steps.count, width))
    np.add.at(weights, (pieces.owner[:, None], spread - first[pieces.owner][:, None]), shares)
    return Blend(rows, first, weights)


class Sampled(Signal):
    """Samples joined by straight lines. `times(a, b)` gives those of rows a to b, in ms."""

    def __init__(
        self, length: int, columns: int, times: Callable[[int, int], Floats], rows: Callable[[int, int], Floats]
    ) -> None:
        self.length = length
        self.columns = columns
        self._times = times
        self._rows = rows
        self.start = float(times(0, 1)[0])
        self.stop = float(times(length - 1, length)[0])
        self.rows_per_ms = length / max(self.stop - self.start, 1e-9)
        self._last_read: tuple[tuple[float, float], Floats, Floats] | None = None

    @classmethod
    def evenly(cls, array: RowReader, every: float) -> "Sampled":
        """Samples from t = 0. The last is held for one interval, so n samples span n intervals."""

        def rows(start: int, stop: int) -> Floats:
            read = array.rows(min(start, array.length - 1), min(stop, array.length))
            return read if len(read) == stop - start else np.concatenate([read, read[-1:]])

        return cls(array.length + 1, array.columns, lambda start, stop: np.arange(start, stop) * every, rows)

    def _samples_over(self, start: float, stop: float) -> tuple[Floats, Floats]:
        """Return the times and the rows that span a stretch, in ms. Every tap of a chunk asks for the same one."""

        def time(row: int) -> float:
            return self._times(row, row + 1)[0]

        if self._last_read is None or self._last_read[0] != (start, stop):
            first = max(bisect.bisect_right(range(self.length), start, key=time) - 1, 0)
            last = min(bisect.bisect_left(range(self.length), stop, first, key=time) + 1, self.length)
            self._last_read = (start, stop), self._times(first, last), self._rows(first, last)
        return self._last_read[1:]

    def moments(self, steps: Steps, low: float, high: float) -> Floats | Blend:
        times, rows = self._samples_over((math.ceil(low) - 1) * steps.dt, (math.ceil(high) + _HAIR) * steps.dt)
        knots = in_steps(times, steps.dt)
        pieces = steps.pieces(low, high, knots)
        # Each piece lies between the samples `row` and `row + 1`. `rise` is how far along its two nodes are.
        row = np.minimum(np.searchsorted(knots, pieces.middle, side="right"), len(knots) - 1) - 1
        rise = (pieces.nodes - knots[row, None]) / np.maximum(np.diff(knots), 1e-300)[row, None]
        shares = np.stack([(pieces.weights * (1 - rise)).sum(axis=1), (pieces.weights * rise).sum(axis=1)], axis=1)
        return _blend(steps, pieces, rows, row, shares)


class Held(Signal):
    """Samples [rows, columns]. Row k is held from times[k] up to times[k + 1] ms."""

    def __init__(self, samples: Floats, times: Floats) -> None:
        self.samples = samples
        self.columns = samples.shape[1]
        self.times = times
        self.rows_per_ms = len(samples) / (times[-1] - times[0])

    def moments(self, steps: Steps, low: float, high: float) -> Floats | Blend:
        knots = in_steps(self.times, steps.dt)
        first = max(np.searchsorted(knots, low, side="right") - 1, 0)
        last = np.searchsorted(knots, high)
        pieces = steps.pieces(low, high, knots[first:last])
        row = np.searchsorted(knots[first:last], pieces.middle, side="right") - 1
        return _blend(steps, pieces, self.samples[first:last], row, pieces.weights.sum(axis=1, keepdims=True))
