"""Variables that only remember the highest or lowest value of something, as in  if (v > top) { top = v  when = t }."""

from typing import NamedTuple

from hhstream.model.diagram import state
from hhstream.model.symbolic.expression import Expr, names_in


class Extreme(NamedTuple):
    """The extreme `of` a formula so far. The `companions` keep the values that their formulas had at that moment."""

    of: Expr
    is_maximum: bool
    companions: dict[str, Expr]


def find_extremes(new: dict[str, Expr]) -> dict[str, Extreme]:
    """`new` has what a step leaves in each variable that builds up. There the old values stand as states."""
    updates = {}  # of the variables that a condition either keeps, or sets to something without memory
    for key, value in new.items():
        if value.op == "where" and value.args[2] is state(key):
            condition, replacement, _ = value.args
            is_plain = all(each.role in ("state", "parameter", "ion") for each in replacement.symbols)
            if is_plain and not names_in(replacement, "state") & new.keys():
                updates[key] = (condition, replacement)

    extremes = {}
    for key, (condition, replacement) in updates.items():
        if condition.op in ("lt", "le") and set(condition.args) == {state(key), replacement}:
            companions = {other: x for other, (test, x) in updates.items() if test is condition and other != key}
            extremes[key] = Extreme(replacement, condition.args[0] is state(key), companions)
    return extremes
