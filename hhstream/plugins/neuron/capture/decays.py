"""The commonest synapses, such as ExpSyn and Exp2Syn, whose current is a sum of exponential decays.

Each state is then one of our exponential synapses. Their parameters may differ from one to the next at no cost, and a
state that is not 0 at the start is just one more spike.
"""

from functools import lru_cache
from typing import NamedTuple

from hhstream.formats.nmodl.mechanisms import Mechanism
from hhstream.model.diagram import VOLTAGE, state
from hhstream.model.symbolic.differentiating import slope_in
from hhstream.model.symbolic.expression import ZERO, Expr, names_in, substitute, total


class Decay(NamedTuple):
    """A state x with dx/dt = -rate × x, which passes the current x × conductance × (v - reversal) in nA.

    A spike adds `jump` to it. That is a formula in the weight and the parameters, and the others in the parameters.
    """

    state: str
    rate: Expr
    jump: Expr
    conductance: Expr
    reversal: Expr


def _factor_of(expr: Expr, name: str) -> tuple[Expr, Expr]:
    """Return a and b, if the formula is a × the state + b. If it is not, `a` still has that state in it."""
    return slope_in(expr, state(name)), substitute(expr, {state(name).value: ZERO})


@lru_cache(maxsize=256)
def _decays(rates: tuple[tuple[str, Expr], ...], spiked: tuple[Expr, ...], current: Expr) -> tuple[Decay, ...]:
    decays = []
    for (name, rate), after_a_spike in zip(rates, spiked, strict=True):
        slope, drive = _factor_of(rate, name)
        kept, jump = _factor_of(after_a_spike, name)
        share, current = _factor_of(current, name)
        conductance, offset = _factor_of(share, VOLTAGE)
        is_constant = not any(names_in(part, "state") for part in (slope, jump, conductance, offset))
        is_a_decay = drive is ZERO and slope is not ZERO and kept - 1 is ZERO and conductance is not ZERO
        if not (is_constant and is_a_decay):
            return ()
        decays.append(Decay(name, -slope, jump, conductance, -offset / conductance))
    return tuple(decays) if current is ZERO else ()


def decays_of(mechanism: Mechanism) -> tuple[Decay, ...]:
    """Return the decays that a synapse comes to, or none if it is of another form."""
    if mechanism.on_spike is None or mechanism.on_timer or mechanism.concentrations:
        return ()
    spiked = tuple(mechanism.on_spike.get(name, state(name)) for name in mechanism.rates)
    try:
        return _decays(tuple(mechanism.rates.items()), spiked, total(mechanism.currents.values()))
    except ArithmeticError:
        return ()
