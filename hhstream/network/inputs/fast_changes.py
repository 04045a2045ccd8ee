"""Finding where an expression of time changes too fast for a two-point Gauss rule over a whole step.

No set of samples is sure to hit a narrow pulse. But a formula can only have one where the argument of one of its
functions moves far within a step, or where it has a corner. Bounds on those arguments over a piece of time tell that,
however narrow the pulse is. Such a piece is cut up, and its parts are looked at again.

A piece that passes has no part that fails, so the cuts in a step do not depend on the chunk that it is computed in.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhstream.model.symbolic.bounds import Bounds, bounds_of
from hhstream.model.symbolic.expression import Expr, Symbol, terms_of, walk
from hhstream.quadrature import Floats, Pieces

Flags = NDArray[np.bool_] | np.bool_  # one for each piece, or one for all

# How far a function's argument may move within a piece. The Gauss rule is then good to about 1e-4 of the function.
_STRAIGHT_MOVE = 0.5  # of an argument that is linear in time
_CURVED_MOVE = 0.125  # of any other, and of the logarithm of a power
_NEGLIGIBLE = 1e-12  # a high power or an inverse that stays below this is not followed
_SILENCING = 1e-30  # a factor that stays below this hides whatever it multiplies
_FLAT_BEYOND = {"tanh": 15.0, "erf": 6.0, "exp": 40.0}  # so large an exponential can only be a divisor
_NEVER_FAST = ("number", "symbol", "sum", "hold", "where", "floor", "eq", "ne")
_BATCH = 16  # pieces that are first looked at as one
_PARTS = 4  # into which a piece is cut
_DEEPEST = 12  # rounds of cutting, which lead to 6e-8 of a step
_MOST_FAST_PIECES = 512  # in one step and round
_INSIDE = 1e-6  # of a piece: far enough from its ends to be past a jump there


class Cuts(NamedTuple):
    """Where to cut, in steps, and the first step that has too much detail to be cut finely enough."""

    places: Floats
    unresolved: float | None


def _slope(argument: Expr) -> float | None:
    """Return the slope of an argument that is a straight line in time."""
    terms = terms_of(argument)[1]
    return sum(terms.values()) if all(term.op == "symbol" for term in terms) else None


def _is_steep_power(power: float) -> bool:
    """The Gauss rule is exact up to cubes."""
    return power not in (0, 1, 2, 3)


def _power_is_fast(base: Bounds, power: float) -> Flags:
    least, most = base.size
    if power > 1:
        return (base.width * power > _STRAIGHT_MOVE * most) & (most**power > _NEGLIGIBLE)
    is_felt = least**power > _NEGLIGIBLE if power < 0 else most > 0
    return (base.width * max(abs(power), 1) > _CURVED_MOVE * least) & is_felt


def _is_fast(part: Expr, bounds: Mapping[Expr, Bounds]) -> Flags:
    """Tell the pieces in which one operation of a formula has a corner or a jump, or bends too much."""
    args = [bounds[arg] for arg in part.args]
    first = args[0]
    match part.op:
        case "product":
            steep = [_power_is_fast(x, n) for x, n in zip(args, part.value, strict=True) if _is_steep_power(n)]
            return np.logical_or.reduce(steep)
        case "pow" if part.args[1].op == "number":
            return _power_is_fast(first, part.args[1].value)
        case "pow":
            return _power_is_fast(bounds[part], 2.5)
        case "log" | "sqrt":
            return _power_is_fast(first, 0.5)
        case "abs":
            return (first.low < 0) & (first.high > 0)
        case "min" | "max" | "lt" | "le":
            return (first.low < args[1].high) & (first.high > args[1].low)
        case "sin" | "cos":
            return first.width > _STRAIGHT_MOVE
    move = _CURVED_MOVE if _slope(part.args[0]) is None else _STRAIGHT_MOVE
    if part.op == "exp":  # the error goes as its value, times the fourth power of the move
        return (first.width > move * np.exp(-np.minimum(first.high, 0) / 4)) & (first.low < _FLAT_BEYOND["exp"])
    least = first.size.low
    return (first.width > move * np.maximum(least, 1)) & (least < _FLAT_BEYOND.get(part.op, np.inf))


def _may_be_fast(part: Expr, dt: float) -> bool:
    """Rule out, once and for all, what most signals are made of: slow waves, slow decays, and switches at set times."""
    if part.op in _NEVER_FAST or not part.symbols:
        return False
    if part.op == "product":
        return any(map(_is_steep_power, part.value))
    if part.op in ("lt", "le"):  # straight lines cross once, and `Formula.jumps` finds that
        return _slope(part.args[0] - part.args[1]) is None
    slope = _slope(part.args[0])
    is_slow = slope is not None and abs(slope) * dt <= _STRAIGHT_MOVE
    return not (is_slow and part.op in ("sin", "cos", "exp", "exprel", "tanh"))


def _matters(parts: list[Expr], bounds: Mapping[Expr, Bounds]) -> dict[Expr, Flags]:
    """Tell the pieces in which each part acts on the last one. A tone does not, outside its envelope."""
    matters: dict[Expr, Flags] = dict.fromkeys(parts, np.False_)
    matters[parts[-1]] = np.True_
    for part in reversed(parts):
        heard = dict.fromkeys(part.args, matters[part])
        if part.op == "where" and len(heard) == 3:
            condition, yes, no = part.args
            heard[yes] = heard[yes] & (bounds[condition].size.high != 0)
            heard[no] = heard[no] & (bounds[condition].size.low == 0)
        elif part.op == "product":
            for factor, power in zip(part.args, part.value, strict=True):
                is_silent = (power > 0) & (bounds[factor].size.high < _SILENCING)
                heard = {other: where & ~is_silent for other, where in heard.items()}
        for argument, where in heard.items():
            matters[argument] = matters[argument] | where
    return matters


class FastChanges:
    """The search in one formula of `time`, for steps of `dt` ms."""

    def __init__(self, formula: Expr, time: Symbol, dt: float) -> None:
        self._time = time
        self._dt = dt
        self._parts = walk([formula])
        self._watched = [part for part in self._parts if _may_be_fast(part, dt)]

    def _are_fast(self, starts: Floats, stops: Floats) -> NDArray[np.bool_]:
        """Tell the pieces that have to be cut. Their ends are in steps."""
        bounds = bounds_of(self._parts, {self._time: Bounds(starts * self._dt, stops * self._dt)})
        matters = _matters(self._parts, bounds)
        fast = np.zeros(len(starts), bool)
        with np.errstate(all="ignore"):
            for part in self._watched:
                fast |= _is_fast(part, bounds) & matters[part]
        return fast

    def _suspects(self, ends: Floats) -> NDArray[np.int64]:
        """Return the pieces that may have to be cut. Most pass in whole batches, which is far quicker."""
        count = len(ends) - 1
        firsts = np.arange(0, count, _BATCH)
        are_fast = self._are_fast(ends[firsts], ends[np.minimum(firsts + _BATCH, count)])
        return np.flatnonzero(np.repeat(are_fast, _BATCH)[:count])

    def cuts(self, pieces: Pieces) -> Cuts:
        """Return where these pieces have to be cut further."""
        places, unresolved = [np.empty(0)], None
        suspects = self._suspects(pieces.ends) if self._watched else np.arange(0)
        starts, stops, owners = pieces.ends[suspects], pieces.ends[suspects + 1], pieces.owner[suspects]
        for _ in range(_DEEPEST if len(suspects) else 0):
            hair = (stops - starts) * _INSIDE
            fast = self._are_fast(starts + hair, stops - hair)
            if not fast.any():
                break
            crowded = fast & (np.bincount(owners, weights=fast)[owners] > _MOST_FAST_PIECES)
            if crowded.any() and unresolved is None:
                unresolved = float(starts[crowded][0])
            fast &= ~crowded
            ends = np.linspace(starts[fast], stops[fast], _PARTS + 1, axis=1)
            places.append(ends[:, 1:-1].ravel())
            starts, stops, owners = ends[:, :-1].ravel(), ends[:, 1:].ravel(), np.repeat(owners[fast], _PARTS)
        return Cuts(np.concatenate(places), unresolved)
