"""Channel noise, as a diffusion approximation on the channel's whole kinetic scheme.

Each transition gets white noise whose variance is its traffic, (forward p_from + backward p_to) / count
(Fox and Lu 1994; Orio and Soudry 2012). Gates such as m³h are first written out as the scheme that they stand for,
since noise on m and h themselves has the wrong variance (Goldwyn and Shea-Brown 2011).
"""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

from hhstream.model.cells.kinetic_schemes import MOST_STATES
from hhstream.model.diagram import Scheme, Transition, state
from hhstream.model.symbolic.expression import Expr, call, hold, symbol, total

_NOISE = " noise "


class Subunits(NamedTuple):
    """`power` copies of a scheme, all of which have to be open."""

    scheme: Scheme
    open: tuple[str, ...]
    power: int


class NoisyChannel(NamedTuple):
    scheme: Scheme
    open: Expr
    shares: dict[str, Expr]  # for each state of a subunit, the share of those subunits that are in it


def is_noise_port(name: str) -> bool:
    return _NOISE in name


def noisy_channel(name: str, gates: Mapping[str, Subunits], count: Expr) -> NoisyChannel:
    """A state of the channel lists the state of each subunit. Raises ValueError if there are too many."""
    size = math.prod(math.comb(len(x.scheme.states) + x.power - 1, x.power) for x in gates.values())
    if size > MOST_STATES:
        raise ValueError(
            f"with its gates written out this channel has {size} states, but noise takes {MOST_STATES} at most"
        )
    choices = (itertools.combinations_with_replacement(sorted(x.scheme.states), x.power) for x in gates.values())
    states = [tuple(sorted(itertools.chain(*parts))) for parts in itertools.product(*choices)]
    names = {units: f"{name} state {number}" for number, units in enumerate(states)}
    transitions: list[Transition] = []
    for units, step in itertools.product(states, (step for gate in gates.values() for step in gate.scheme.transitions)):
        if step.origin in units:
            place = units.index(step.origin)
            moved = tuple(sorted((*units[:place], step.to, *units[place + 1 :])))
            forward, backward = units.count(step.origin) * step.forward, moved.count(step.to) * step.backward
            traffic = call("abs", forward * state(names[units]) + backward * state(names[moved]))
            noise = call("sqrt", traffic / count) * symbol("input", f"{name}{_NOISE}{len(transitions)}")
            transitions.append(Transition(names[units], names[moved], forward, backward, noise))
    open_states = {each for gate in gates.values() for each in gate.open}
    opened = hold(total(state(names[units]) for units in states if set(units) <= open_states))
    shares = {
        each: hold(total(state(names[units]) * (units.count(each) / gate.power) for units in states))
        for gate in gates.values()
        for each in gate.scheme.states
    }
    return NoisyChannel(Scheme(name, tuple(names.values()), tuple(transitions)), opened, shares)
