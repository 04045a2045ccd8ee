"""Bounds on an expression while its symbols range over intervals, by interval arithmetic over numpy arrays.

The bounds always hold, but for rounding. They may be wider than the true range where a symbol occurs twice.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhstream.model.symbolic.expression import Expr, Symbol
from hhstream.model.symbolic.functions import FUNCTIONS

Floats = NDArray[np.float64] | np.float64


class Bounds(NamedTuple):
    """The least and the greatest value, for each of several intervals."""

    low: Floats
    high: Floats

    @property
    def width(self) -> Floats:
        return self.high - self.low

    @property
    def size(self) -> "Bounds":
        """The bounds of the absolute value."""
        return Bounds(np.maximum(np.maximum(self.low, -self.high), 0.0), np.maximum(-self.low, self.high))


def _spanning(first: Floats, second: Floats) -> Bounds:
    return Bounds(np.fmin(first, second), np.fmax(first, second))


def _times(left: Bounds, right: Bounds) -> Bounds:
    by_low = _spanning(left.low * right.low, left.low * right.high)
    by_high = _spanning(left.high * right.low, left.high * right.high)
    return Bounds(np.fmin(by_low.low, by_high.low), np.fmax(by_low.high, by_high.high))


def _to_the(base: Bounds, power: float) -> Bounds:
    """Return the bounds of base**power. They are infinite where a negative power meets a base of 0."""
    if power == 1:
        return base
    if power % 2 == 0:
        base = base.size
    elif power % 1:
        base = Bounds(np.maximum(base.low, 0.0), base.high)
    ends = _spanning(base.low**power, base.high**power)
    has_pole = (power < 0) & (base.low < 0) & (base.high >= 0)
    return Bounds(np.where(has_pole, -np.inf, ends.low), np.where(has_pole, np.inf, ends.high))


def _sine(phase: Bounds) -> Bounds:
    """Return the bounds of sin(phase): its values at the ends, or ±1 where a peak lies between them."""
    ends = _spanning(np.sin(phase.low), np.sin(phase.high))

    def passes(angle: float) -> NDArray[np.bool_]:
        return np.floor((phase.low - angle) / (2 * np.pi)) != np.floor((phase.high - angle) / (2 * np.pi))

    return Bounds(np.where(passes(-np.pi / 2), -1.0, ends.low), np.where(passes(np.pi / 2), 1.0, ends.high))


def _choice(condition: Bounds, yes: Bounds, no: Bounds) -> Bounds:
    """Return the bounds of where(condition, yes, no)."""
    always = condition.size.low > 0
    never = condition.size.high == 0
    return Bounds(
        np.where(always, yes.low, np.where(never, no.low, np.fmin(yes.low, no.low))),
        np.where(always, yes.high, np.where(never, no.high, np.fmax(yes.high, no.high))),
    )


def _function(part: Expr, args: list[Bounds]) -> Bounds:
    """Return the bounds of a call, given those of its arguments."""
    first = args[0]
    function = FUNCTIONS[part.op]
    match part.op:
        case "abs":
            return first.size
        case "sin":
            return _sine(first)
        case "cos":
            return _sine(Bounds(first.low + np.pi / 2, first.high + np.pi / 2))
        case "where":
            return _choice(*args)
        case "lt" | "le":
            return Bounds(function(first.high, args[1].low), function(first.low, args[1].high))
        case "eq" | "ne":  # which differ only at single points, unless both sides stand still
            return _spanning(function(first.low, args[1].low), function(first.high, args[1].high))
        case "pow" if part.args[1].op == "number":
            return _to_the(first, part.args[1].value)
        case "pow":
            exponent = _times(args[1], Bounds(np.log(np.maximum(first.low, 0.0)), np.log(first.high)))
            return Bounds(np.exp(exponent.low), np.exp(exponent.high))
        case "log" | "sqrt":
            return Bounds(function(np.maximum(first.low, 0.0)), function(first.high))
    # Every other function rises with each of its arguments.
    return Bounds(function(*(each.low for each in args)), function(*(each.high for each in args)))


def bounds_of(parts: Sequence[Expr], intervals: Mapping[Symbol, Bounds]) -> dict[Expr, Bounds]:
    """Return the bounds of all `parts`, which come each after its arguments, as `walk` lists them."""
    known: dict[Expr, Bounds] = {}
    with np.errstate(all="ignore"):
        for part in parts:
            args = [known[arg] for arg in part.args]
            if part.op == "number":
                found = Bounds(np.float64(part.value), np.float64(part.value))
            elif part.op == "symbol":
                found = intervals[part.value]
            elif part.op == "sum":
                found = Bounds(part.value[0], part.value[0])
                for coefficient, term in zip(part.value[1:], args, strict=True):
                    low, high = term if coefficient > 0 else reversed(term)
                    found = Bounds(found.low + coefficient * low, found.high + coefficient * high)
            elif part.op == "product":
                found, *others = map(_to_the, args, part.value)
                for factor in others:
                    found = _times(found, factor)
            else:
                found = _function(part, args)
            known[part] = found
    return known
