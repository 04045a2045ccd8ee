"""Filters whose input is their own state plus a little, in float32.

Such a filter,  tau dy/dt = (y + ε) - y,  drifts far more slowly than its tau suggests, and ε is lost when it is added
to y. So y is taken out of the input before anything is rounded. In exact arithmetic the step stays the same.
"""

from dataclasses import replace

from hhstream.model.diagram import OWN, Diagram, Filter, state
from hhstream.model.symbolic.expression import ONE, Expr, call, factors_of, hold, linear, product, terms_of


def _is_one(coefficient: float) -> bool:
    """An input is recovered as (input / tau) × tau, which may leave a rounding."""
    return abs(coefficient - 1) < 1e-15


def _less_one(factor: Expr) -> Expr:
    """Return factor - 1, in a form that keeps its digits where the factor is near 1."""
    match factor.op:
        case "hold":
            return _less_one(factor.args[0])
        case "exp" | "rate_exp":
            return factor.args[0] * call("exprel", factor.args[0])
        case "where":
            return call("where", factor.args[0], *map(_less_one, factor.args[1:]))
        case "sum":
            constant, terms = terms_of(factor)
            whole = [term for term, k in terms.items() if _is_one(k)]
            if whole and not constant:  # the 1 is in a term such as exp(-ε)
                return _less_one(whole[0]) + (factor - terms[whole[0]] * whole[0])
        case "product":
            above = [(part, power) for part, power in factors_of(factor)[1].items() if power > 0]
            below = product(above) / factor
            if below is not ONE:  # a/b - 1 = ((a - 1) - (b - 1)) / b
                return hold(_less_one(product(above)) - _less_one(below)) / below
            first = above[0][0]  # a b - 1 = (a - 1) b + (b - 1)
            return hold(_less_one(first)) * (factor / first) + _less_one(factor / first)
    return factor - 1


def _less_state(value: Expr, y: Expr) -> Expr | None:
    """Return value - y with the two cancelled, or None if no term of `value` is a multiple of y."""
    if value.op == "hold":
        return _less_state(value.args[0], y)
    if value.op in ("where", "min", "max"):
        kept = 1 if value.op == "where" else 0  # the condition
        choices = [(choice, _less_state(choice, y)) for choice in value.args[kept:]]
        if not any(less for _, less in choices):
            return None
        return call(value.op, *value.args[:kept], *(less or choice - y for choice, less in choices))
    constant, terms = terms_of(value)
    multiples = {term: k for term, k in terms.items() if factors_of(term)[1].get(y) == 1}
    if multiples:
        multiplier = linear((term / y, k) for term, k in multiples.items())
        others = linear(((term, k) for term, k in terms.items() if term not in multiples), constant)
        return y * hold(_less_one(multiplier)) + others
    for term, k in terms.items():
        if less := _term_less_state(term, k, y):
            return less + (value - k * term)
    return None


def _term_less_state(term: Expr, k: float, y: Expr) -> Expr | None:
    """Return k × term - y, for a term such as (y + a)/(1 + b) or max(y + a, 0):  (y + e) f - y = e f + y (f - 1)."""
    for factor, power in factors_of(term)[1].items():
        is_compound = factor.op in ("sum", "hold", "where", "min", "max")
        if power == 1 and is_compound and (excess := _less_state(factor, y)):
            rest = term / factor * (1 if _is_one(k) else k)
            return hold(excess) * rest + y * hold(_less_one(rest))
    return None


def feeds_itself(each: Filter) -> bool:
    """Whether it is a filter with a time constant, whose input holds its own state."""
    return each.tau is not None and each.kind in ("filter", "gate") and state(each.name).value in each.change.symbols


def _with_state_cancelled(each: Filter) -> Filter:
    """Write input - y as (input - y as it is read) + (y as it is read - y). A method can form each exactly."""
    y = state(each.name)
    excess = _less_state(each.input, y)
    return each if excess is None else replace(each, change=(hold(excess) + hold(y - OWN)) * each.rate)


def with_self_inputs_cancelled(diagram: Diagram, names: frozenset[str]) -> Diagram:
    """Return the diagram with the same equations, in which those of `names` that feed themselves keep their digits."""
    chosen = [each for each in diagram.filters.values() if each.name in names and feeds_itself(each)]
    return replace(diagram, filters=diagram.filters | {each.name: _with_state_cancelled(each) for each in chosen})
