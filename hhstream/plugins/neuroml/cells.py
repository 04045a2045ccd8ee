"""NeuroML's single-compartment cells, as one of our cell types and the settings of its populations."""

import math
from collections.abc import Mapping
from typing import Any

from hhstream.plugins.neuroml.channels import GateWriter, identifier, q10_factor
from hhstream.plugins.neuroml.elements import Element, number_text

POOLS = ("decayingPoolConcentrationModel", "fixedFactorConcentrationModel")
_DENSITIES = ("channelDensity", "channelDensityVShift", "channelDensityNernst", "channelPopulation")
_FARADAY, _GAS_CONSTANT = 96485.3, 8.3144621  # C/mol and J/(K mol), as NeuroML defines them


def _part(cell: Element, tag: str, known: Mapping[str, Element]) -> Element:
    return cell.target(tag, known) if tag in cell.attributes else cell.one(tag)


def _area(morphology: Element) -> float:
    """Return the area in um2: of a sphere if the segment's ends meet, else of its side."""
    morphology.only("segment", "segmentGroup")
    segments = morphology.all("segment")
    if len(segments) != 1:
        raise (segments[1] if segments else morphology).refuse("hhstream simulates cells of exactly one compartment")
    for setting in (setting for group in morphology.all("segmentGroup") for setting in group.all("property")):
        if setting["tag"] == "numberInternalDivisions" and setting["value"] != "1":
            raise setting.refuse("hhstream simulates cells of exactly one compartment")
    segments[0].only("proximal", "distal")
    ends = [segments[0].one(tag) for tag in ("proximal", "distal")]
    length = math.dist(*([end.number(axis) for axis in "xyz"] for end in ends))
    near, far = (end.number("diameter") / 2 for end in ends)
    area = math.pi * (near + far) * math.hypot(length, near - far) if length else 4 * math.pi * far * far
    if not 1e-6 < area < 1e15:
        raise segments[0].error(f"its area is {area:g} um2")
    return area


def _groups_with_the_segment(morphology: Element) -> set[str]:
    groups = morphology.all("segmentGroup")
    covering = {"all"} | {group["id"] for group in groups if group.all("member", "path", "subTree")}
    for _ in groups:
        covering |= {
            group["id"] for group in groups if any(part["segmentGroup"] in covering for part in group.all("include"))
        }
    return covering


class _CellWriter:
    def __init__(
        self, cell: Element, known: Mapping[str, Element], types: Mapping[str, Element], temperature: float | None
    ) -> None:
        cell.only("morphology", "biophysicalProperties")
        morphology, physics = (_part(cell, tag, known) for tag in ("morphology", "biophysicalProperties"))
        physics.only("membraneProperties", "intracellularProperties")
        self.known, self.temperature, self.area = known, temperature, _area(morphology)
        self.membrane, self.gates = physics.one("membraneProperties"), GateWriter(types, temperature)
        parts = self.membrane.only(*_DENSITIES, "spikeThresh", "specificCapacitance", "initMembPotential")
        inside = [
            part for inside in physics.all("intracellularProperties") for part in inside.only("species", "resistivity")
        ]
        self.species = [part for part in inside if part.tag == "species"]
        groups = _groups_with_the_segment(morphology)
        for part in parts + self.species:
            part.only()
            if part.attributes.get("segmentGroup", "all") not in groups:
                raise part.error(f"the group '{part['segmentGroup']}' does not hold the cell's segment")
        for number, species in enumerate(self.species):
            if number or species.attributes.get("ion", species["id"]) != "ca":
                raise species.refuse("the one species that is supported is calcium (ca)")

    def reversal(self, density: Element) -> str:
        if density.tag != "channelDensityNernst":
            return density.written("erev", "mV")
        if density["ion"] != "ca" or not self.species or self.temperature is None:
            raise density.refuse("a Nernst reversal needs the ion ca, its <species>, and a network with a temperature")
        slope = 1000 * _GAS_CONSTANT * self.temperature / (2 * _FARADAY)
        return (
            f"{number_text(slope)} * log({number_text(self.species[0].number('initialExtConcentration', 'mM'))} / ca)"
        )

    def channel(self, density: Element) -> dict[str, Any]:
        channel = density.target("ionChannel", self.known)
        context = {"v": "v", "vShift": number_text(density.number("vShift", "mV", channel.number("vShift", "mV", 0.0)))}
        context |= {"caConc": "ca" if self.species else "0"}
        context |= {} if self.temperature is None else {"temperature": number_text(self.temperature)}
        gates = self.gates.gates(channel, identifier(density), context)
        if density.tag == "channelPopulation":
            conductance = density.number("number") * channel.number("conductance", "mS") / (self.area * 1e-8)
        else:
            conductance = density.number("condDensity", "mS/cm2")
        conductance *= math.prod(
            q10_factor(scaling, self.temperature) for scaling in channel.all("q10ConductanceScaling")
        )
        return {"conductance": f"{number_text(conductance)} mS/cm2", "reversal": self.reversal(density)} | (
            {"gates": gates} if gates else {}
        )

    def calcium(self, species: Element) -> dict[str, Any]:
        """The pool follows  d ca/dt = gain × (inward current density) - (ca - rest) / tau,  in mM."""
        pool = species.target("concentrationModel", self.known)
        if pool.tag not in POOLS:
            raise pool.refuse("this is not a concentration model")
        if pool.tag == "fixedFactorConcentrationModel":
            gain = pool.number("rho", "mM cm2/uA/ms")
        else:
            radius, thickness = math.sqrt(self.area * 1e-8 / (4 * math.pi)), pool.number("shellThickness", "cm")
            if not 1e-12 < thickness < 1e3:
                raise pool.error("its shellThickness must be positive")
            shell = 4 / 3 * math.pi * (radius**3 - (radius - thickness) ** 3)
            gain = self.area * 1e-8 / (2 * _FARADAY * 1e3 * shell)  # 1 C/mol is 1000 nC/umol
        tau, rest = pool.number("decayConstant", "ms"), number_text(pool.number("restingConc", "mM"))
        currents = " + ".join(
            f"{part['id']}.current" for part in self.membrane.all(*_DENSITIES) if part.attributes.get("ion") == "ca"
        )
        return {
            "tau": f"{number_text(tau)} ms",
            "input": f"{rest} - {number_text(gain * tau)} * ({currents})" if currents else rest,
            "min": 0,
        }

    def write(self) -> tuple[dict[str, Any], dict[str, Any]]:
        membrane, densities = self.membrane, self.membrane.all(*_DENSITIES)
        channels = {density["id"]: self.channel(density) for density in densities}
        if len(channels) < len(densities):
            raise membrane.error("two of its channels have one id")
        cell: dict[str, Any] = {"capacitance": membrane.one("specificCapacitance").written("value", "uF/cm2")}
        cell |= {"define": self.gates.definitions} if self.gates.definitions else {}
        cell["channels"] = channels or {"none": {"conductance": 0, "reversal": 0}}
        settings: dict[str, Any] = {"area": f"{number_text(self.area)} um2"}
        settings["initial"] = {"v": membrane.one("initMembPotential").written("value", "mV")}
        for species in self.species:
            cell["filters"] = {"ca": self.calcium(species)}
            settings["initial"]["ca"] = species.written("initialConcentration", "mM")
        if membrane.all("spikeThresh"):
            settings["spike"] = {"threshold": membrane.one("spikeThresh").written("value", "mV")}
        return cell, settings


def convert_cell(
    cell: Element, known: Mapping[str, Element], types: Mapping[str, Element], temperature: float | None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the cell type, and the keys that its populations need. `temperature` is in kelvin."""
    return _CellWriter(cell, known, types, temperature).write()
