"""NeuroML's standard synapses."""

from typing import Literal, NamedTuple

from hhstream.formats.neuroml import written
from hhstream.formats.neuroml.elements import Element
from hhstream.formats.neuroml.quantities import number_text


class _Standard(NamedTuple):
    kind: str  # ours
    attributes: dict[Literal["tau", "rise", "decay", "reversal"], str]  # for each of our keys
    strength: str  # the attribute that a connection's weight multiplies
    unit: str  # of the strength


class _OfPyNN(NamedTuple):
    """These have plain numbers in ms and mV, and a connection's weight is their strength."""

    kind: str
    unit: str


_TWO_EXPONENTIALS = _Standard(
    "biexponential", {"rise": "tauRise", "decay": "tauDecay", "reversal": "erev"}, "gbase", "nS"
)
_STANDARD = {
    "expOneSynapse": _Standard("exponential", {"tau": "tauDecay", "reversal": "erev"}, "gbase", "nS"),
    "alphaSynapse": _Standard("alpha", {"tau": "tau", "reversal": "erev"}, "gbase", "nS"),
    "expTwoSynapse": _TWO_EXPONENTIALS,
    "blockingPlasticSynapse": _TWO_EXPONENTIALS,
    "alphaCurrentSynapse": _Standard("alpha", {"tau": "tau"}, "ibase", "nA"),
    "gapJunction": _Standard("gap", {}, "conductance", "nS"),
    "gradedSynapse": _Standard("graded", {"reversal": "erev"}, "conductance", "nS"),
}
_OF_PYNN = {
    "expCondSynapse": _OfPyNN("exponential", "uS"),
    "alphaCondSynapse": _OfPyNN("alpha", "uS"),
    "expCurrSynapse": _OfPyNN("exponential", "nA"),
    "alphaCurrSynapse": _OfPyNN("alpha", "nA"),
}
SYNAPSES = (*_STANDARD, *_OF_PYNN)
_BLOCK = "voltageConcDepBlockMechanism"
_PLASTICITIES = ("tsodyksMarkramDepMechanism", "tsodyksMarkramDepFacMechanism")
_BLOCK_TAGS = ("blockMechanism", _BLOCK)
_PLASTICITY_TAGS = ("plasticityMechanism", *_PLASTICITIES)


def _block(mechanism: Element) -> str:
    """Return the share of the channels that an ion such as magnesium leaves free."""
    if mechanism.kind != _BLOCK:
        raise mechanism.refuse(f"the type {mechanism['type']} is not supported")
    blocker = mechanism.text("blockConcentration", "mM")
    half = mechanism.text("scalingConc", "mM")
    return f"1 / (1 + {blocker}/{half} * exp(-v / {mechanism.text('scalingVolt', 'mV')}))"


def _short_term(mechanism: Element) -> written.ShortTerm:
    if mechanism.kind not in _PLASTICITIES:
        raise mechanism.refuse(f"the type {mechanism.kind} is not supported")
    return written.ShortTerm(
        use=mechanism.number("initReleaseProb"),
        depression=mechanism.written("tauRec", "ms"),
        facilitation=mechanism.written("tauFac", "ms") if "Fac" in mechanism.kind else 0,
    )


def _graded_rates(synapse: Element) -> written.Synapse:
    """NeuroML gives a sigmoid steady state s, and tau = (1 - s) / k."""
    rate = synapse.text("k", "1/ms")
    half = synapse.text("Vth", "mV")
    slope = synapse.text("delta", "mV")
    return written.Synapse(opening=f"{rate} * exp(min((v - ({half})) / {slope}, 30))", closing=rate)


def _of_pynn(synapse: Element) -> written.Synapse:
    kind, unit = _OF_PYNN[synapse.tag]
    keys = written.Synapse(kind=kind, tau=f"{synapse.text('tau_syn')} ms")
    if unit == "nA":
        keys["current_based"] = True
    else:
        keys["reversal"] = f"{synapse.text('e_rev')} mV"
    return keys


def convert_synapse(synapse: Element) -> written.Synapse:
    mechanisms = (*_BLOCK_TAGS, *_PLASTICITY_TAGS) if synapse.tag == "blockingPlasticSynapse" else ()
    synapse.only(*mechanisms)
    if synapse.tag in _OF_PYNN:
        return _of_pynn(synapse)
    standard = _STANDARD[synapse.tag]
    keys = written.Synapse(kind=standard.kind)
    for key, attribute in standard.attributes.items():
        keys[key] = synapse.written(attribute, "mV" if key == "reversal" else "ms")
    if standard.unit == "nA":
        keys["current_based"] = True
    if blocks := synapse.all(*_BLOCK_TAGS):
        keys["block"] = " * ".join(map(_block, blocks))
    if plasticities := synapse.all(*_PLASTICITY_TAGS):
        if len(plasticities) > 1:
            raise plasticities[1].refuse("a synapse can have one plasticity mechanism")
        keys["short_term"] = _short_term(plasticities[0])
    if standard.kind == "graded":
        keys |= _graded_rates(synapse)
    return keys


def strength(synapse: Element, weight: float) -> str:
    """Return our weight, with its unit, for a connection of NeuroML's plain `weight`."""
    if synapse.tag in _OF_PYNN:
        return f"{number_text(weight)} {_OF_PYNN[synapse.tag].unit}"
    if synapse.tag not in _STANDARD:
        raise synapse.refuse("hhstream cannot import this as a synapse")
    standard = _STANDARD[synapse.tag]
    return f"{number_text(weight * synapse.number(standard.strength, standard.unit))} {standard.unit}"
