"""Writing any derivative as a filter: a part that relaxes, which is stepped implicitly, and the rest."""

from hhstream.model.diagram import OWN
from hhstream.model.symbolic.expression import ONE, ZERO, Expr, call, factors_of, hold, terms_of, total


def _split(expr: Expr, own: Expr) -> tuple[Expr, Expr]:
    """Return `expr` with OWN where `own` enters linearly, and its slope in OWN."""
    if expr is own:
        return OWN, ONE
    if expr.op == "hold":
        change, slope = _split(expr.args[0], own)
        return (expr, ZERO) if slope is ZERO else (change, slope)
    if expr.op == "sum":
        constant, terms = terms_of(expr)
        changes, slopes = [], []
        for term, coefficient in terms.items():
            change, slope = _split(term, own)
            changes.append(change * coefficient)
            slopes.append(slope * coefficient)
        return total(changes) + constant, total(slopes)
    if expr.op == "product":
        for factor, power in factors_of(expr)[1].items():
            change, slope = _split(factor, own) if power == 1 else (factor, ZERO)
            if slope is not ZERO:
                return expr / factor * change, expr / factor * slope
    return expr, ZERO


def as_filter(derivative: Expr, own: Expr) -> tuple[Expr, Expr]:
    """Return the change and the rate of the state `own`; see `Filter`.

    Any `own` that is left in them, as in v**2 or an instant gate, is read like another state: it gets a
    predicted half step. So any choice of the rate is second order. Where the equation is not linear,
    the rate is kept from going negative: the 5 v of a quadratic cell is no growth, and stepping it as
    one would diverge.
    """
    change, slope = _split(derivative, own)
    if own.value not in change.symbols:
        return change, -slope
    rate = hold(call("max", -slope, 0))
    return derivative + rate * (own - OWN), rate
