"""A synapse's current, split into the parts that our synapse types have: a conductance, a block and a reversal."""

from typing import NamedTuple

from hhstream.formats.formulas import Description, text_of
from hhstream.formats.synapses.equations import UnsupportedSynapseError
from hhstream.model.diagram import VOLTAGE, state
from hhstream.model.symbolic.expression import ONE, Expr, factors_of, terms_of

_FORM = "its current has to be its states' conductance times a function of v"


class CurrentTerm(NamedTuple):
    """scale × opened × block × (v - reversal), in nA. With no reversal it is an inward current."""

    scale: float
    opened: Expr  # of the synapse's states
    block: Expr  # of the voltage
    reversal: float | None  # mV

    def keys(self) -> Description:
        """Return the keys that say how a synapse acts on its target."""
        written: Description = {}
        if self.block is not ONE:
            written["block"] = text_of(self.block)
        if self.reversal is None:
            written["current_based"] = True
        else:
            written["reversal"] = f"{self.reversal!r} mV"
        return written


def _split(term: Expr, scale: float) -> CurrentTerm:
    voltage = state(VOLTAGE)
    opened = block = ONE
    force = None  # the first factor that is a straight line in v
    for factor, power in factors_of(term)[1].items():
        if voltage.value not in factor.symbols:
            opened *= factor**power
        elif force is None and power == 1 and list(terms_of(factor)[1]) == [voltage]:
            force = factor
        else:
            block *= factor**power
    if opened is ONE or block.symbols - {voltage.value}:
        raise UnsupportedSynapseError(_FORM)
    if force is None:
        return CurrentTerm(-scale, opened, block, reversal=None)
    offset, slopes = terms_of(force)
    scale *= slopes[voltage]
    sign = -1 if scale < 0 else 1  # a conductance's weight cannot be negative
    return CurrentTerm(sign * scale, sign * opened, block, reversal=0.0 - offset / slopes[voltage])


def terms_of_current(current: Expr) -> list[CurrentTerm]:
    """Split an outward current, whose parameters are numbers."""
    constant, terms = terms_of(current)
    if constant and terms:
        raise UnsupportedSynapseError(_FORM)
    return [_split(term, scale) for term, scale in terms.items()]
