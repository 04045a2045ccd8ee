"""Finding the 0/0 points of rate formulas, however they are spelled.

A quotient such as (v + 40) / (1 - exp(-(v + 40)/10)) is smooth, but evaluates to NaN at -40 mV and
to noise beside it. Rewritten with exprel(x) = (exp(x) - 1)/x, it is accurate everywhere.
"""

import math
from collections import defaultdict
from typing import NamedTuple

from hhstream.model.symbolic.expression import (
    ONE,
    ZERO,
    Expr,
    Symbol,
    call,
    factors_of,
    is_constant,
    lift,
    linear,
    product,
    rewrite,
    terms_of,
    total,
)

# Two zeros this close, relative to their size, are one zero that was written with rounded constants.
_SAME_ZERO = 2e-6
_MOST_TERMS = 64


class _Vanishing(NamedTuple):
    """A factor that equals scale × (exp(x) - 1)."""

    scale: Expr
    x: Expr


def _expand(expr: Expr) -> Expr:
    """Multiply out products of sums, as long as the result stays small."""
    constant, terms = terms_of(expr)
    parts = []
    for term, coefficient in terms.items():
        pieces = [lift(coefficient)]
        for factor, power in factors_of(term)[1].items():
            summands = _summands(_expand(factor)) if factor.op == "sum" and power == 1 else [factor**power]
            if len(pieces) * len(summands) > _MOST_TERMS:
                return expr
            pieces = [piece * summand for piece in pieces for summand in summands]
        parts += pieces
    return total(parts) + constant


def _summands(expr: Expr) -> list[Expr]:
    """Return the terms of a sum, each with its coefficient."""
    constant, terms = terms_of(expr)
    parts = [term * coefficient for term, coefficient in terms.items()]
    return [*parts, lift(constant)] if constant else parts


def _split_exponential(expr: Expr) -> tuple[float, Expr, Expr]:
    """Write a product as coefficient × rest × exp(exponent)."""
    coefficient, factors = factors_of(expr)
    exponent = linear((factor.args[0], power) for factor, power in factors.items() if factor.op == "exp")
    return coefficient, product(item for item in factors.items() if item[0].op != "exp"), exponent


def _as_vanishing(factor: Expr) -> _Vanishing | None:
    """Write a factor as scale × (exp(x) - 1), if it is a tanh or a difference of two exponentials."""
    if factor.op == "tanh":
        x = 2 * factor.args[0]
        return _Vanishing(1 / (call("exp", x) + 1), x)
    summands = _summands(factor)
    if len(summands) != 2:
        return None
    (a, rest, upper), (b, other_rest, lower) = map(_split_exponential, summands)
    if is_constant(upper):
        a, upper, b, lower = b, lower, a, upper
    if rest is not other_rest or a * b >= 0 or is_constant(upper - lower):
        return None
    return _Vanishing(-b * rest * call("exp", lower), upper - lower + math.log(-a / b))


def _affine(expr: Expr, variable: Symbol) -> tuple[Expr, Expr] | None:
    """Write `expr` as slope × variable + offset, with a constant slope."""
    slope = ZERO
    offset = ZERO
    for summand in _summands(_expand(expr)):
        if variable not in summand.symbols:
            offset += summand
            continue
        factors = factors_of(summand)[1]
        bare = next((factor for factor in factors if factor.value == variable), None)
        if bare is None or not is_constant(summand / bare):
            return None
        slope += summand / bare
    return None if slope is ZERO else (slope, offset)


def _quotient(numerator: Expr, x: Expr) -> Expr | None:
    """Return numerator / x in a form that is finite where both vanish, if they can both vanish."""
    for variable in sorted(each for each in numerator.symbols & x.symbols if each.role != "parameter"):
        top = _affine(numerator, variable)
        bottom = _affine(x, variable)
        if top is None or bottom is None:
            continue
        ratio = top[0] / bottom[0]
        offset = _expand(top[1])
        matching = _expand(ratio * bottom[1])
        residual = offset - matching
        size = max(abs(factors_of(part)[0]) for part in [*_summands(offset), *_summands(matching), ZERO])
        if all(abs(factors_of(part)[0]) <= _SAME_ZERO * size for part in _summands(residual)):
            return ratio
        if residual.symbols and is_constant(residual):  # whether the zeros meet depends on parameters
            meet = call("le", call("abs", residual), _SAME_ZERO * call("abs", offset))
            return ratio + call("where", meet, 0, residual / x)
    return None


def _divisor(expr: Expr) -> Expr:
    """Return a factor that `expr` divides by and that can vanish, or else 1."""
    factors = factors_of(expr)[1]
    return next((factor for factor in factors if factors[factor] == -1 and _as_vanishing(factor)), ONE)


def _cancel_in_product(expr: Expr) -> Expr:
    """Rewrite each quotient of a vanishing factor and a partner with the same zero, with exprel."""
    coefficient, factors = factors_of(expr)
    for factor, power in factors.items():
        vanishing = _as_vanishing(factor)
        partners = [other for other in factors if factors[other] * power < 0]  # across the fraction bar
        for partner in partners if vanishing else []:
            assert vanishing
            ratio = _quotient(partner, vanishing.x)
            if ratio is not None:
                sign = 1 if power < 0 else -1
                smooth = ratio / (vanishing.scale * call("exprel", vanishing.x))  # = partner / factor
                rest = product([*factors.items(), (partner, -sign), (factor, sign)], coefficient)
                return _cancel_in_product(rest * smooth**sign)
        if factor.op == "sum" and power == 1 and any(_divisor(part) is not ONE for part in _summands(factor)):
            parts = [part * (expr / factor) for part in _summands(factor)]  # as in x * (1 + 1/tanh(x))
            if (cancelled := [_cancel_in_product(part) for part in parts]) != parts:
                return total(cancelled)
    return expr


def _cancel_in_sum(expr: Expr) -> Expr:
    """Put terms over the vanishing denominator that they share, as in 0.1*v/d + 4/d."""
    groups: dict[Expr, list[Expr]] = defaultdict(list)
    for summand in _summands(expr):
        below = _divisor(summand)
        groups[below].append(summand * below)
    return total(_cancel_in_product(total(numerators) / below) for below, numerators in groups.items())


def _cancel(expr: Expr) -> Expr:
    if expr.op == "product":
        return _cancel_in_product(expr)
    return _cancel_in_sum(expr) if expr.op == "sum" and len(expr.args) > 1 else expr


def remove_singularities(expr: Expr) -> Expr:
    """Return `expr` with its removable 0/0 points of exponential form rewritten away."""
    return rewrite([expr], _cancel)[0]
