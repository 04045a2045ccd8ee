"""A point process that watches a presynaptic voltage through a POINTER, and remembers what it has seen.

Its memory is in ASSIGNED variables, which a step keeps as they are unless some condition holds. The others only follow.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from hhstream.formats.nmodl.hand_steps import as_the_step_vanishes
from hhstream.formats.nmodl.refusals import UntranslatableError
from hhstream.formats.synapses.equations import replace_parts
from hhstream.model.diagram import state
from hhstream.model.symbolic.expression import ZERO, Expr, names_in, substitute


class Remembered(NamedTuple):
    """The variables that a watcher keeps from step to step, as states."""

    each_step: dict[str, Expr]  # the new value of each variable of the memory, as dt vanishes
    rates: dict[str, Expr]  # per ms. That of a variable which counts down by dt is -1
    between_events: Callable[[Expr], Expr]  # gives a formula from the step in terms of the memory


def _outcomes(value: Expr) -> Iterator[Expr]:
    """Go through the values that a variable may get, whichever way its conditions go."""
    if value.op == "where":
        yield from _outcomes(value.args[1])
        yield from _outcomes(value.args[2])
    else:
        yield value


def _may_stay(name: str, new: Expr) -> bool:
    return any(as_the_step_vanishes(outcome)[0] is state(name) for outcome in _outcomes(new))


def find_memory(new: dict[str, Expr]) -> Remembered:
    """`new` has what a step leaves in each variable. There the old values stand as states."""
    kept = [name for name, value in new.items() if _may_stay(name, value)]
    settled = {new[name]: state(name) for name in kept}
    followers = {name: replace_parts(value, settled) for name, value in new.items() if name not in kept}

    def followed(formula: Expr) -> Expr:
        """Write the followers' old values in terms of the memory. One may follow another."""
        for _ in range(len(followers) + 1):
            old = names_in(formula, "state") & followers.keys()
            if not old:
                return formula
            formula = substitute(formula, {state(name).value: followers[name] for name in old})
        raise UntranslatableError(f"{min(old)} builds up from step to step in a way that we cannot follow", min(old))

    each_step = {}
    rates = {}
    for name in kept:
        each_step[name], slope = as_the_step_vanishes(followed(new[name]))
        # A counter stands still only in the step in which it is set, so its rate is that of its other outcomes.
        rates[name] = next((outcome for outcome in _outcomes(slope) if outcome is not ZERO), ZERO)
    return Remembered(each_step, rates, between_events=lambda formula: followed(replace_parts(formula, settled)))
