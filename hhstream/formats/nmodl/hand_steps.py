"""Finding the differential equation behind a hand-written step, such as  m = m + (1 - exp(-dt/tau))*(inf - m)."""

from typing import NamedTuple

from hhstream.formats.nmodl.refusals import UntranslatableError
from hhstream.model.symbolic.differentiating import slope_in
from hhstream.model.symbolic.expression import (
    ONE,
    ZERO,
    Expr,
    call,
    is_constant,
    product,
    rebuild,
    substitute,
    symbol,
    total,
    walk,
)

STEP = symbol("step", "dt")


class Limits:
    """Called with a formula, it returns its value at dt = 0 and its derivative in dt there. It remembers each part."""

    def __init__(self) -> None:
        self._known: dict[Expr, tuple[Expr, Expr]] = {STEP: (ZERO, ONE)}

    def __call__(self, formula: Expr) -> tuple[Expr, Expr]:
        for part in walk([formula], self._is_known):
            if not self._is_known(part):
                self._known[part] = self._of_operation(part)
        return self._of(formula)

    def _is_known(self, part: Expr) -> bool:
        return part in self._known or STEP.value not in part.symbols

    def _of(self, part: Expr) -> tuple[Expr, Expr]:
        return self._known.get(part, (part, ZERO))

    def _of_operation(self, part: Expr) -> tuple[Expr, Expr]:
        values = tuple(self._of(argument)[0] for argument in part.args)
        slopes = [self._of(argument)[1] for argument in part.args]
        value = rebuild(part, values)
        match part.op:
            case "sum":
                return value, total(slope * scale for slope, scale in zip(slopes, part.value[1:], strict=True))
            case "product":
                return value, _slope_of_product(values, part.value, slopes)
            case "exp":
                return value, value * slopes[0]
            case "where":
                return _choice(*values), _choice(values[0], slopes[1], slopes[2])
            case "min" | "max":
                is_first = call("le", *values) if part.op == "min" else call("le", *reversed(values))
                return value, _choice(is_first, slopes[0], slopes[1])
            case "lt" | "le" | "floor":
                return value, ZERO
        if all(slope is ZERO for slope in slopes):
            return value, ZERO
        raise UntranslatableError(f"dt inside {part.op}() is not supported", "dt")


def _choice(condition: Expr, if_true: Expr, if_false: Expr) -> Expr:
    return if_true if if_true is if_false else call("where", condition, if_true, if_false)


def _slope_of_product(factors: tuple[Expr, ...], powers: tuple[int, ...], slopes: list[Expr]) -> Expr:
    terms = []
    for index, slope in enumerate(slopes):
        if slope is not ZERO:
            lowered = list(powers)
            lowered[index] -= 1
            terms.append(slope * powers[index] * product(zip(factors, lowered, strict=True)))
    return total(terms)


def as_the_step_vanishes(formula: Expr) -> tuple[Expr, Expr]:
    """Return the value of a formula at dt = 0, and its derivative in dt there."""
    return Limits()(formula)


def rate_of_fixed_step(old: Expr, new: Expr, dt: float) -> Expr | None:
    """Return the derivative that takes a state from `old` to `new` in `dt` ms, if new = a old + b.

    While a and b are held, that is (log(a) old + b log(a)/(a - 1)) / dt. A step with noise in it needs this,
    since noise has no limit as dt vanishes.
    """
    kept = slope_in(new, old)
    is_tested = any(old.value in part.args[0].symbols for part in walk([new]) if part.op in ("where", "floor"))
    if is_tested or old.value in kept.symbols or (kept.op == "number" and kept.value <= 0):
        return None
    decay = call("log", kept)
    return (decay * old + substitute(new, {old.value: ZERO}) / call("exprel", decay)) / dt


class Bound(NamedTuple):
    """A value at which a state is made to stop."""

    limit: Expr
    is_upper: bool

    def stopping(self, state: Expr, rate: Expr) -> Expr:
        """Return a state's derivative, which is 0 while it pushes against this bound."""
        beyond, outwards = (state - self.limit, rate) if self.is_upper else (self.limit - state, -rate)
        return call("where", call("le", 0, beyond) * call("lt", 0, outwards), 0, rate)


def without_bounds(value: Expr) -> tuple[Expr, list[Bound]]:
    """Take off what statements such as  if (x < least) { x = least }  have made of a value."""
    bounds = []
    while value.op == "where":
        condition, limit, inner = value.args
        if not (is_constant(limit) and condition.op in ("lt", "le") and set(condition.args) == {limit, inner}):
            break
        bounds.append(Bound(limit, is_upper=condition.args[0] is limit))
        value = inner
    return value, bounds
