"""A point process that watches a presynaptic voltage through a POINTER, and remembers what it has seen.

Its memory is in ASSIGNED variables, which a step keeps as they are unless some condition holds. The others only follow.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from hhstream.formats.nmodl.hand_steps import as_the_step_vanishes
from hhstream.formats.nmodl.refusals import UntranslatableError
from hhstream.formats.synapses.equations import replace_parts
from hhstream.model.diagram import state
from hhstream.model.symbolic.expression import Expr, names_in, substitute


class Memory(NamedTuple):
    each_step: dict[str, Expr]  # the new value of each variable of the memory, as dt vanishes
    rates: dict[str, Expr]
    between_events: Callable[[Expr], Expr]  # gives a formula from the step in terms of the memory


def _outcomes(value: Expr) -> Iterator[Expr]:
    if value.op == "where":
        yield from _outcomes(value.args[1])
        yield from _outcomes(value.args[2])
    else:
        yield value


def find_memory(new: dict[str, Expr]) -> Memory:
    """`new` has what a step leaves in each variable. There the old values stand as states."""
    kept = [name for name in new if any(as_the_step_vanishes(x)[0] is state(name) for x in _outcomes(new[name]))]
    settled = {new[name]: state(name) for name in kept}
    followers = {name: replace_parts(value, settled) for name, value in new.items() if name not in kept}

    def followed(expr: Expr) -> Expr:
        for _ in range(len(followers) + 1):
            if not (old := names_in(expr, "state") & followers.keys()):
                return expr
            expr = substitute(expr, {state(name).value: followers[name] for name in old})
        raise UntranslatableError(f"{min(old)} builds up from step to step in a way that we cannot follow", min(old))

    limits = {name: as_the_step_vanishes(followed(new[name])) for name in kept}
    each_step = {name: value for name, (value, _) in limits.items()}
    # A counter stands still only in the step in which it is set, so its rate is that of its other outcomes.
    rates = {
        name: max(_outcomes(slope), key=lambda x: x.op != "number" or x.value != 0)
        for name, (_, slope) in limits.items()
    }
    return Memory(each_step, rates, lambda expr: followed(replace_parts(expr, settled)))
