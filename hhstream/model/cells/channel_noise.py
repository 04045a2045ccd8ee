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

ChannelState = tuple[str, ...]  # the state of each subunit, sorted


class Subunits(NamedTuple):
    """`power` copies of a scheme, all of which have to be open."""

    scheme: Scheme
    open: tuple[str, ...]
    power: int


class NoisyChannel(NamedTuple):
    """A whole channel as one scheme, and the share of such channels that is open."""

    scheme: Scheme
    open: Expr
    shares: dict[str, Expr]  # for each state of a subunit, the share of those subunits that are in it


def is_noise_port(name: str) -> bool:
    """Whether this input of a diagram is the white noise on one transition."""
    return _NOISE in name


def _channel_states(gates: Mapping[str, Subunits]) -> list[ChannelState]:
    """List the states of the whole channel. Subunits of one gate are alike, so their order does not count."""
    size = math.prod(math.comb(len(gate.scheme.states) + gate.power - 1, gate.power) for gate in gates.values())
    if size > MOST_STATES:
        raise ValueError(
            f"with its gates written out this channel has {size} states, but noise takes {MOST_STATES} at most"
        )
    choices = []
    for gate in gates.values():
        choices.append(itertools.combinations_with_replacement(sorted(gate.scheme.states), gate.power))
    return [tuple(sorted(itertools.chain(*parts))) for parts in itertools.product(*choices)]


def _transitions(
    name: str, names: Mapping[ChannelState, str], steps: list[Transition], count: Expr
) -> list[Transition]:
    """Return the transitions of the channel `name`. In each, any one subunit takes one of `steps`."""
    transitions: list[Transition] = []
    for before, step in itertools.product(names, steps):
        if step.origin not in before:
            continue
        moving = before.index(step.origin)
        after = tuple(sorted((*before[:moving], step.to, *before[moving + 1 :])))
        forward = before.count(step.origin) * step.forward
        backward = after.count(step.to) * step.backward
        traffic = call("abs", forward * state(names[before]) + backward * state(names[after]))
        noise = call("sqrt", traffic / count) * symbol("input", f"{name}{_NOISE}{len(transitions)}")
        transitions.append(Transition(names[before], names[after], forward, backward, noise))
    return transitions


def noisy_channel(name: str, gates: Mapping[str, Subunits], count: Expr) -> NoisyChannel:
    """Write `count` channels with these gates as one noisy scheme. Raises ValueError if it has too many states."""
    names = {each: f"{name} state {number}" for number, each in enumerate(_channel_states(gates))}
    steps = [step for gate in gates.values() for step in gate.scheme.transitions]
    scheme = Scheme(name, tuple(names.values()), tuple(_transitions(name, names, steps, count)))

    open_states = {each for gate in gates.values() for each in gate.open}
    opened = hold(total(state(label) for subunits, label in names.items() if set(subunits) <= open_states))

    shares = {}
    for gate in gates.values():
        for own in gate.scheme.states:
            parts = [state(label) * (subunits.count(own) / gate.power) for subunits, label in names.items()]
            shares[own] = hold(total(parts))
    return NoisyChannel(scheme, opened, shares)
