"""NMODL's operators and built-in functions, on formulas."""

import math
import operator
from collections.abc import Callable

from hhstream.model.diagram import VOLTAGE
from hhstream.model.symbolic.expression import ONE, ZERO, Expr, call, is_constant, lift, names_in, terms_of
from hhstream.model.symbolic.parsing import BUILT_IN_FUNCTIONS, Function, truth

_LARGEST_NUDGE = 0.011  # mV


def _equality(test: str, left: Expr, right: Expr) -> Expr:
    """Solve a test such as (v + 40)/10 == 0 for v, as our 0.1*v + 4 would round otherwise than the file's own form."""
    offset, terms = terms_of(left - right)
    if len(terms) == 1 and (left.op == "sum" or right.op == "sum"):
        ((term, scale),) = terms.items()
        return call(test, term, float(f"{-offset / scale:.15g}"))
    return call(test, left, right)


def _remainder(x: Expr, y: Expr) -> Expr:
    """C's fmod, which has the sign of x."""
    size = call("abs", x) - call("abs", y) * call("floor", call("abs", x) / call("abs", y))
    return call("where", call("lt", x, 0), -size, size)


def _ours(name: str) -> Function:
    return BUILT_IN_FUNCTIONS[name]


OPERATORS: dict[str, Callable[[Expr, Expr], Expr]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "<": lambda left, right: call("lt", left, right),
    "<=": lambda left, right: call("le", left, right),
    ">": lambda left, right: call("lt", right, left),
    ">=": lambda left, right: call("le", right, left),
    "==": lambda left, right: _equality("eq", left, right),
    "!=": lambda left, right: _equality("ne", left, right),
    "&&": lambda left, right: truth(left) * truth(right),
    "||": lambda left, right: call("max", truth(left), truth(right)),
}
FUNCTIONS: dict[str, Function] = {
    **{name: _ours(name) for name in ("exp", "log", "log10", "sqrt", "floor", "erf", "sinh", "cosh", "tanh")},
    **{name: _ours(name) for name in ("sin", "cos", "tan", "asin", "acos", "atan", "atan2")},
    "fabs": _ours("abs"),
    "fmin": _ours("min"),
    "fmax": _ours("max"),
    "pow": Function(2, operator.pow),
    "fmod": Function(2, _remainder),
    "ceil": Function(1, lambda x: -call("floor", -x)),
    "expm1": Function(1, lambda x: x * call("exprel", x)),
    "at_time": Function(1, lambda time: ZERO),  # only a hint to NEURON's variable step
}


def negation(value: Expr) -> Expr:
    return ONE - truth(value)


def truncated(value: Expr) -> Expr:
    """Round towards 0, as C does to make an integer."""
    if value.op == "number":
        return lift(math.trunc(value.value))
    return call("where", call("lt", value, 0), -call("floor", -value), call("floor", value))


def whole_quotient(top: Expr, bottom: Expr) -> Expr:
    """Divide two of C's integers. The half keeps an exact quotient from being rounded to just below itself."""
    return truncated((top + call("where", call("lt", top, 0), -0.5, 0.5)) / bottom)


def _is_nudge(test: Expr, if_equal: Expr, otherwise: Expr) -> bool:
    """Whether this is  if (v == -40) { v = v + 1e-4 },  with which a file steps round a 0/0."""
    gap = test.args[0] - test.args[1]
    slopes = terms_of(otherwise)[1]
    terms = terms_of(gap)[1]
    if len(terms) != 1 or terms.keys() != slopes.keys():
        return False
    ((term, scale),) = terms.items()
    if term.op != "symbol" or names_in(term, "state") != {VOLTAGE}:
        return False
    # The new value is either the old one plus a little, or a number close to it.
    shifts = (if_equal - otherwise, if_equal - otherwise + gap * (slopes[term] / scale))
    return any(shift.op == "number" and abs(shift.value) < _LARGEST_NUDGE * abs(slopes[term]) for shift in shifts)


def either(condition: Expr, if_true: Expr, if_false: Expr) -> Expr:
    """Return the value of a variable after an `if`."""
    if is_constant(condition):  # it went the same way whenever it was asked before
        if if_true.op == "where" and if_true.args[0] is condition:
            if_true = if_true.args[1]
        if if_false.op == "where" and if_false.args[0] is condition:
            if_false = if_false.args[2]
    if if_true is if_false:
        return if_true
    # Our compiler takes the limit at a 0/0 itself, and a nudge would hide the point from it.
    if condition.op == "eq" and _is_nudge(condition, if_true, if_false):
        return if_false
    return call("where", condition, if_true, if_false)
