"""Elements that stand in for others: a ball for channels that have no cell with a shape, and sums of synapses."""

import math
from collections.abc import Container

from hhstream.formats.formulas import unused_name
from hhstream.formats.neuroml.elements import Element
from hhstream.formats.neuroml.quantities import number_text

_REVERSALS = {"na": 50, "k": -77, "ca": 130}  # mV; NEURON's defaults
CALCIUM_AT_REST = Element(
    "fixedFactorConcentrationModel",
    {"id": "calcium at rest", "restingConc": "5e-5 mM", "decayConstant": "1 ms", "rho": "0"},
    "",
)


def _cell(original: Element, name: str, area: float, membrane: list[Element], inside: list[Element]) -> Element:
    """Return a sphere of 1 uF/cm2. `area` is in um2."""

    def part(tag: str, *children: Element, **attributes: str) -> Element:
        return Element(tag, attributes, original.where, list(children))

    centre = {"x": "0", "y": "0", "z": "0", "diameter": number_text(math.sqrt(area / math.pi))}
    shape = part("morphology", part("segment", part("proximal", **centre), part("distal", **centre), id="0"))
    outside = part("membraneProperties", *membrane, part("specificCapacitance", value="1 uF_per_cm2"))
    physics = part("biophysicalProperties", outside, part("intracellularProperties", *inside))
    return part("cell", shape, physics, id=name)


def for_point_cell(cell: Element) -> Element:
    """A <pointCellCondBased> has a capacitance, and populations of channels."""
    capacitance = cell.number("C", "pF")
    if capacitance <= 0:
        raise cell.error("its capacitance must be positive")
    tags = {"initMembPotential": "v0", "spikeThresh": "thresh"}
    levels = [Element(tag, {"value": cell[key]}, cell.where) for tag, key in tags.items()]
    membrane = [*cell.only("channelPopulation"), *levels]
    return _cell(cell, cell["id"], area=100 * capacitance, membrane=membrane, inside=[])


def for_channel(channel: Element) -> Element:
    """A channel alone gets 1 mS/cm2, and calcium that stays at rest."""
    reversal = f"{_REVERSALS.get(channel.attributes.get('species', ''), -65)} mV"
    density = {"id": "channel", "ionChannel": channel["id"], "condDensity": "1 mS_per_cm2", "erev": reversal}
    calcium = {"id": "ca", "concentrationModel": CALCIUM_AT_REST["id"]}
    calcium |= {"initialConcentration": "5e-5 mM", "initialExtConcentration": "2 mM"}
    membrane = [
        Element("channelDensity", density, channel.where),
        Element("initMembPotential", {"value": "-65 mV"}, ""),
    ]
    inside = [Element("species", calcium, channel.where)]
    return _cell(channel, f"{channel['id']}_cell", area=1000, membrane=membrane, inside=inside)


def for_three_exponentials(synapse: Element, taken: Container[str]) -> list[Element]:
    """An <expThreeSynapse> is the sum of two <expTwoSynapse>s with one rise time. Returns that sum, and then both."""
    synapse.only()
    halves = []
    for number in (1, 2):
        attributes = {
            "id": unused_name(f"{synapse['id']}_decay{number}", taken),
            "gbase": synapse.written(f"gbase{number}", "nS"),
            "erev": synapse.written("erev", "mV"),
            "tauRise": synapse.written("tauRise", "ms"),
            "tauDecay": synapse.written(f"tauDecay{number}", "ms"),
        }
        halves.append(Element("expTwoSynapse", attributes, synapse.where))
    both = {"id": synapse["id"], "synapse1": halves[0]["id"], "synapse2": halves[1]["id"]}
    return [Element("doubleSynapse", both, synapse.where), *halves]
