"""Computing few exponentials: exp(-v/10) is the 4th power of exp(-v/40), so one call serves both.

Only the exponentials in rates are shared. They saturate, far beyond any rate that a step resolves,
so that no voltage can overflow them and any two can be multiplied. Such values are marked `tame`.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache

from hhstream.model.stepping.update import DT, HALF_GRID_DT
from hhstream.model.symbolic.expression import (
    ONE,
    Expr,
    call,
    distribute,
    factors_of,
    hold,
    is_constant,
    lift,
    node,
    product,
    rebuild,
    rewrite,
    terms_of,
    walk,
)

_PADE_BELOW = 0.13  # the |x| at which the approximant's error, x³/72, meets that of float32 rounding
_NEVER_SHARED = 10**6  # a power that no precision can bear


@dataclass(frozen=True)
class Limits:
    """What one precision can bear."""

    ceiling: float  # a rate's exponential saturates near exp(ceiling)
    floor: float  # the lowest argument whose exponential is a normal number
    power: int  # the highest power of a shared exponential; its error grows by this factor
    offset: float  # how far the exponents that share may lie from a multiple of the base
    series_below: float  # the |x| under which x / (exp(x) - 1) comes from its series
    smoothing: float = 0  # what a rate's x / (exp(x) - 1) adds to both its sides instead. Its bias is half of that
    shared_divisions: int = 1  # how many gates can share one division, without their product overflowing
    keeps_small_changes: bool = False  # whether a slow decay must be subtracted, as its factor would round badly


_FLOAT64 = Limits(ceiling=70, floor=-700, power=128, offset=25, series_below=3e-3, smoothing=1e-12, shared_divisions=3)
_FLOAT32 = Limits(ceiling=32, floor=-85, power=92, offset=6, series_below=0.2, keeps_small_changes=True)


def limits_of(precision: str, backend: str) -> Limits:
    """Return the limits of `run.precision` on `run.backend`."""
    if precision == "float64":
        return _FLOAT64
    # CUDA's exp is cheap, and has several times our error, which high powers would multiply.
    return replace(_FLOAT32, power=16) if backend == "gpu" else _FLOAT32


@dataclass(frozen=True)
class _Exponent:
    """slope × (a direction that its group shares) + offset."""

    expr: Expr
    slope: float
    offset: float


@lru_cache(maxsize=4096)
def _denominator(ratio: float) -> int:
    """Return q, if a ratio of two slopes is a fraction p/q with a small q."""
    fraction = Fraction(ratio).limit_denominator(128)
    return fraction.denominator if abs(fraction - ratio) <= 1e-14 * ratio else _NEVER_SHARED


def _steepest(group: list[_Exponent]) -> _Exponent:
    return max(group, key=lambda member: abs(member.slope))


def _highest_power(group: list[_Exponent], limits: Limits) -> int:
    """Return the power that the steepest member would be of a base that all can share."""
    lead = _steepest(group)
    if any(abs(member.offset - member.slope / lead.slope * lead.offset) > limits.offset for member in group):
        return _NEVER_SHARED
    return math.lcm(*(_denominator(abs(member.slope / lead.slope)) for member in group))


def _groups(exponents: list[Expr], limits: Limits) -> list[list[_Exponent]]:
    """Sort exponents into groups that can each share one exponential.

    Only multiples of one direction, such as v - vt, can share. Among those, the two groups that would need the lowest
    power are joined, for as long as the precision can bear that power.
    """
    by_direction = defaultdict(list)
    for expr in exponents:
        offset, terms = terms_of(expr)
        slope = next(iter(terms.values()))
        direction = tuple((term, f"{coefficient / slope:.13e}") for term, coefficient in terms.items())
        by_direction[direction].append([_Exponent(expr, slope, offset)])
    for groups in by_direction.values():
        while len(groups) > 1:
            pairs = itertools.combinations(range(len(groups)), 2)
            power, a, b = min((_highest_power(groups[a] + groups[b], limits), a, b) for a, b in pairs)
            if power > limits.power:
                break
            groups[a] += groups.pop(b)
    return [group for groups in by_direction.values() for group in groups]


def _tame(expr: Expr, degree: int = 1) -> Expr:
    """Mark a value whose size is at most exp(ceiling)**degree, give or take a modest factor."""
    return node("tame", (expr,), degree)


def _chain(wanted: Sequence[int]) -> dict[int, int]:
    """Plan the powers in this order. Each k is the product of the powers chain[k] and k - chain[k]."""
    chain = {1: 0}

    def reach(k: int) -> None:
        if k not in chain:
            from_two_known = (a for a in sorted(chain, reverse=True) if k - a in chain)
            low = next(from_two_known, k // 2 if k % 2 == 0 else 1)
            reach(low)
            reach(k - low)
            chain[k] = low

    for k in wanted:
        reach(k)
    return chain


def _powers(base: Expr, wanted: list[int]) -> dict[int, Expr]:
    """Return base**k for each wanted k, by the shortest of the chains of multiplications that were tried."""
    orders = itertools.islice(itertools.permutations(wanted), 120)
    powers: dict[int, Expr] = {}
    for k, low in min(map(_chain, orders), key=len).items():
        powers[k] = node("mul", (powers[low], powers[k - low])) if low else base
    return powers


def _share(group: list[_Exponent], limits: Limits) -> dict[Expr, Expr]:
    """Return the exponential of each member, as a constant times or over a power of one base."""
    lead = _steepest(group)
    highest = _highest_power(group, limits)
    like_the_lead = sum(member.slope * lead.slope > 0 for member in group)
    sign = 1 if 2 * like_the_lead >= len(group) else -1  # so that most members multiply, and few divide
    bounded = node("min", (node("max", (lead.expr * (sign / highest), lift(limits.floor))), lift(limits.ceiling)))
    ks = {member: round(member.slope / lead.slope * sign * highest) for member in group}
    powers = _powers(node("bounded_exp", (bounded,)), sorted({abs(k) for k in ks.values()}))
    result = {}
    for member, k in ks.items():
        ratio = member.slope / lead.slope
        value = powers[abs(k)]
        if abs(k) > 1:
            value = node("min", (value, lift(math.exp(limits.ceiling))))
        offset = member.offset - ratio * lead.offset
        result[member.expr] = product([(_tame(value), 1 if k > 0 else -1)], math.exp(round(offset, 14)))
    return result


def _exprel(x: Expr, limits: Limits) -> Expr:
    """Return (exp(x) - 1) / x as a quotient whose two sides turn to a series near 0."""
    x = hold(x)
    near_zero = node("lt", (node("abs", (x,)), lift(limits.series_below)))
    top = node("where", (near_zero, lift(1), call("exp", x) - 1))
    return top / node("where", (near_zero, 1 + x * hold(x / 12 - 0.5), x))


def _rate_exprel(x: Expr, exponential: Expr, scale: Expr, limits: Limits) -> Expr:
    """Return (exponential - 1) / x, in fewer operations than `_exprel` takes.

    The positive constant `scale` joins the constants of x. It is the one that the rate will be multiplied by.
    """
    level, factors = factors_of(exponential)
    below = product((factor, -power) for factor, power in factors.items() if power < 0)
    level, side = (1.0, 1) if below is ONE else (level, -1)  # `rise` is about level × (x + side × x²/2)
    rise = exponential * below - below
    x = hold(distribute(scale, x))
    if tiny := limits.smoothing:  # x (exp(x) - 1) / x², with a little of the series added to both sides
        top = x * hold(rise + side * level * tiny / 2) + level * tiny * scale
        bottom = hold(x * x + tiny * scale**2)
    else:  # near 0, the Padé approximant (6 + x) / (6 - 2x)
        near_zero = node("lt", (node("abs", (x,)), _PADE_BELOW * scale))
        top = node("where", (near_zero, 6 * scale + side * x, rise))
        bottom = node("where", (near_zero, (6 * scale**2 - 2 * side * scale * x) / level, x))
    return scale * _tame(top) / _tame(bottom * below, 0 if below is ONE else 1)


def _scales(parts: list[Expr]) -> dict[Expr, Expr]:
    """For each factor that a term divides by, find the number and the time step that go with it."""
    scales: dict[Expr, Expr] = {}
    for a_sum in (part for part in parts if part.op == "sum"):
        for term, coefficient in terms_of(a_sum)[1].items():
            if 1e-4 < abs(coefficient) < 1e4:
                factors = factors_of(term)[1]
                steps = [(step, factors[step]) for step in (DT, HALF_GRID_DT) if step in factors]
                scale = product(steps, abs(coefficient))
                scales |= {factor: scale for factor, power in factors.items() if power == -1}
    return scales


def _fold_large_constants(expr: Expr) -> Expr:
    """Write 1e13 * exp(x) as exp(x + 30), so that saturation acts on the rate's true size."""
    if expr.op != "sum":
        return expr
    constant, terms = terms_of(expr)
    result = lift(constant)
    for term, coefficient in terms.items():
        factors = factors_of(term)[1]
        shared = next((factor for factor in factors if factor.op == "rate_exp" and factors[factor] == 1), None)
        if shared and abs(math.log(abs(coefficient))) > 10:
            term = term / shared * call("rate_exp", shared.args[0] + math.log(abs(coefficient)))
            coefficient = math.copysign(1, coefficient)
        result += coefficient * term
    return result


def _general_power(base: Expr, exponent: Expr) -> Expr:
    """Return base**exponent. With a constant exponent that is exp(exponent × log|base|), which vectorises."""
    if not is_constant(exponent):
        return node("pow", (base, exponent))
    size = call("exp", exponent * call("log", call("abs", base)))
    negative = size * node("pow", (lift(-1), exponent))  # NaN unless the exponent is whole
    return call("where", call("eq", exponent, 0), 1, call("where", call("lt", base, 0), negative, size))


def expand_exponentials(roots: list[Expr], limits: Limits) -> list[Expr]:
    """Rewrite exprel, tanh, powers and the rates' exponentials in terms of exp and bounded_exp."""
    roots = rewrite(roots, _fold_large_constants)
    parts = walk(roots, is_constant)
    in_rates = [part.args[0] for part in parts if part.op.startswith("rate_") and not is_constant(part)]
    # An exponent that holds an exponential itself is rewritten first, and so cannot be planned for.
    plain = [x for x in dict.fromkeys(in_rates) if not any(_needs_expansion(part) for part in walk([x]))]
    shared: dict[Expr, Expr] = {}
    for group in _groups(plain, limits):
        shared |= _share(group, limits)
    scales = _scales(parts)

    def rate_exponential(x: Expr) -> Expr:
        return shared.get(x) or _share([_Exponent(x, 1.0, 0.0)], limits)[x]

    def expand(expr: Expr) -> Expr:
        if not _needs_expansion(expr):
            return expr
        x = expr.args[0]
        match expr.op:
            case "rate_exp":
                coefficient, factors = factors_of(rate_exponential(x))
                ((value, power),) = factors.items()
                if power < 0:  # keep the divisor away from zero
                    value = _tame(node("max", (value, lift(math.exp(-limits.ceiling)))))
                return product([(value, power)], coefficient)
            case "rate_exprel":
                return _rate_exprel(x, rate_exponential(x), scales.get(expr, ONE), limits)
            case "exprel":
                return _exprel(x, limits)
            case "tanh":
                x = hold(node("min", (node("max", (x, lift(-20))), lift(20))))
                grown = hold(2 * x * _exprel(2 * x, limits))
                return hold(grown / (grown + 2))
        return _general_power(*expr.args)

    done: dict[Expr, Expr] = {}
    for part in parts:
        done[part] = part if is_constant(part) else expand(rebuild(part, tuple(done[arg] for arg in part.args)))
    return [done[root] for root in roots]


def _needs_expansion(expr: Expr) -> bool:
    return expr.op in ("rate_exp", "rate_exprel", "exprel", "tanh", "pow") and not is_constant(expr)
