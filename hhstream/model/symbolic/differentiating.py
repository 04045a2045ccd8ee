"""The slope of an expression in one of its symbols."""

import math

from hhstream.model.symbolic.expression import ONE, ZERO, Expr, call, factors_of, hold, product, total, walk

_SERIES_BELOW = 0.05  # |x| under which the slope of exprel(x) would lose its digits


def _slope_of_exprel(x: Expr, value: Expr) -> Expr:
    near = call("lt", call("abs", x), _SERIES_BELOW)
    return call("where", near, 0.5 + x * hold(1 / 3 + x / 8), hold(1 + (x - 1) * value) / call("where", near, 1, x))


def _rough_slope_of_exprel(x: Expr, value: Expr) -> Expr:
    """A cubic stands in for the slope of its logarithm, which runs from 0 to 1. That saves two divisions."""
    inner = hold(call("min", call("max", x, -6), 6))
    return value * hold(0.5 + inner * hold(0.081 - inner * inner / 1450))


def _slope_of_held(part: Expr, slopes: dict[Expr, Expr]) -> Expr:
    """A quotient such as alpha / (alpha + beta) is reused in its own slope, where no factor of it can be 0."""
    (inner,) = part.args
    moving = {factor: power for factor, power in factors_of(inner)[1].items() if factor in slopes}
    if inner.op == "product" and all(power < 0 or "exp" in factor.op for factor, power in moving.items()):
        return hold(part * hold(total(power * slopes[factor] / factor for factor, power in moving.items())))
    return hold(slopes[inner])


def _slope_of_product(part: Expr, slopes: list[Expr]) -> Expr:
    factors = list(zip(part.args, part.value, strict=True))
    return total(
        slope * factors[n][1] * product((factor, power - (k == n)) for k, (factor, power) in enumerate(factors))
        for n, slope in enumerate(slopes)
        if slope is not ZERO
    )


def _chain_rule(part: Expr, slopes: list[Expr], rough: bool) -> Expr:
    first, inner = part.args[0], slopes[0]
    match part.op:
        case "sum":
            return total(slope * k for slope, k in zip(slopes, part.value[1:], strict=True))
        case "product":
            return _slope_of_product(part, slopes)
        case "exp" | "rate_exp":
            return part * inner
        case "exprel" | "rate_exprel":
            return (_rough_slope_of_exprel if rough else _slope_of_exprel)(first, part) * inner
        case "log":
            return inner / first
        case "sqrt":
            return inner / (2 * call("max", part, 1e-15))
        case "sin":
            return call("cos", first) * inner
        case "cos":
            return -call("sin", first) * inner
        case "atan":
            return inner / (1 + first * first)
        case "erf":
            return 2 / math.sqrt(math.pi) * call("exp", -first * first) * inner
        case "tanh":
            return (1 - part * part) * inner
        case "abs":
            return call("where", call("lt", first, 0), -inner, inner)
        case "min" | "max":
            return call("where", call("eq", part, first), *slopes)
        case "where":
            return slopes[1] if slopes[1] is slopes[2] else call("where", first, *slopes[1:])
        case "pow":
            base = call("where", call("eq", first, 0), 1, first)  # at a base of 0 the slope is taken as 0
            return part * (
                part.args[1] * inner / base + (call("log", base) * slopes[1] if slopes[1] is not ZERO else 0)
            )
    return ZERO  # comparisons and `floor` are flat between their jumps


def slope_in(expr: Expr, variable: Expr, *, rough: bool = False) -> Expr:
    """Return d expr / d variable. A `rough` one is cheaper, and good enough to predict with."""
    slopes = {variable: ONE}
    for part in walk([expr], lambda part: variable.value not in part.symbols):
        if part.op == "hold" and variable.value in part.symbols:
            slopes[part] = _slope_of_held(part, slopes)
        elif part.args and variable.value in part.symbols:
            slopes[part] = _chain_rule(part, [slopes.get(arg, ZERO) for arg in part.args], rough)
    return slopes.get(expr, ZERO)
