"""NeuroML's conductance-based cells, as one of our cell types and the settings of its populations."""

from dataclasses import dataclass, field
from typing import Any

from hhstream.formats.neuroml import lems
from hhstream.formats.neuroml.channels import GateWriter
from hhstream.formats.neuroml.densities import DENSITIES, Distribution, distributions, driving_force, ion_of
from hhstream.formats.neuroml.elements import KELVIN, Element, Model, number_text
from hhstream.formats.neuroml.geometry import Geometry
from hhstream.formats.neuroml.pools import FARADAY, convert_pool

CELLS = ("cell", "cell2CaPools")
_GAS_CONSTANT = 8.3144621  # J/(K mol), as NeuroML defines it
_IONS = {"ca": "", "ca2": "2"}  # with what LEMS adds to caConc and iCa for each


@dataclass
class ImportedCell:
    cell: dict[str, Any]
    settings: dict[str, Any]  # the keys that its populations need
    geometry: Geometry | None = None
    channels: dict[str, str] = field(default_factory=dict)  # our name for each density

    def place(self, user: Element, segment: str = "segmentId", share: str = "fractionAlong") -> str | None:
        return self.geometry.place(user, segment, share) if self.geometry else None


def _part(owner: Element, tag: str, model: Model) -> Element:
    """Return a part that an element holds or refers to. In a cell with two pools its tag has a suffix."""
    if tag in owner.attributes:
        return owner.target(tag, model.known)
    return owner.one(f"{tag}2CaPools" if owner.all(f"{tag}2CaPools") else tag)


class _CellWriter:
    def __init__(self, cell: Element, model: Model) -> None:
        cell.only("morphology", "biophysicalProperties", "biophysicalProperties2CaPools")
        self.model, self.geometry = model, Geometry(_part(cell, "morphology", model))
        self.physics = _part(cell, "biophysicalProperties", model)
        insides = ("intracellularProperties", "intracellularProperties2CaPools")
        self.physics.only("membraneProperties", "membraneProperties2CaPools", *insides)
        self.membrane = _part(self.physics, "membraneProperties", model)
        self.membrane.only(*DENSITIES, "spikeThresh", "specificCapacitance", "initMembPotential")
        self.inside = [part for each in self.physics.all(*insides) for part in each.only("species", "resistivity")]
        self.species: dict[str, list[Element]] = {}
        for species in (part for part in self.inside if part.tag == "species"):
            if (ion := species.attributes.get("ion", species["id"])) not in _IONS:
                raise species.refuse("the species that are supported are calcium's, ca and ca2")
            self.species.setdefault(ion, []).append(species)
        self.definitions = lems.Definitions()
        self.gates = GateWriter(model, self.definitions)
        self.parameters: dict[str, str] = {}
        self.local: dict[str, dict[str, str]] = {name: {} for name in self.geometry.sections}  # values by section
        self.context = {"v": "v"} | {
            f"caConc{mark}": ion if ion in self.species else "0" for ion, mark in _IONS.items()
        }
        if model.temperature is not None:
            self.context["temperature"] = number_text(model.temperature)

    def setting(self, name: str, values: dict[str, str], elsewhere: str) -> str:
        """Return a parameter's value for the whole cell, and note the sections in which it has another."""
        everywhere = {values.get(section, elsewhere) for section in self.local}
        if len(everywhere) == 1 and "distance" not in (only := everywhere.pop()):
            return only
        for section, value in values.items():
            if value != elsewhere:
                self.local[section][name] = value
        return elsewhere

    def varying(self, name: str, values: dict[str, str], elsewhere: str) -> str:
        """Return our text for a number that may differ by section: itself, or else a new parameter."""
        value = self.setting(name, values, elsewhere)
        if not any(name in settings for settings in self.local.values()):
            return value
        self.parameters[name] = value
        return name

    def everywhere(self, name: str, parts: list[Element], tag: str, unit: str) -> str:
        values = {section: part.written("value", unit) for part in parts for section in self.geometry.covered_by(part)}
        if missing := [section for section in self.local if section not in values]:
            raise self.physics.error(f"the section '{missing[0]}' has no <{tag}>")
        return self.setting(name, values, values[self.geometry.root])

    def outside(self, ion: str, user: Element) -> str:
        if ion not in self.species:
            raise user.refuse(f"it needs a <species> for its ion, {ion}")
        values = {
            section: number_text(species.number("initialExtConcentration", "mM"))
            for species in self.species[ion]
            for section in self.geometry.covered_by(species)
        }
        first = number_text(self.species[ion][0].number("initialExtConcentration", "mM"))
        return self.varying(f"{ion}_outside", values, first)

    def channel(self, name: str, spread: Distribution) -> dict[str, Any]:
        density, force = spread.first, driving_force(spread.first)
        channel = density.target("ionChannel", self.model.known)
        shift = number_text(density.number("vShift", "mV", channel.number("vShift", "mV", 0.0)))
        gates = self.gates.gates(channel, name, self.context | {"vShift": shift})
        written: dict[str, Any] = {}
        if force == "GHK":
            ion, celsius = ion_of(density), number_text(self.model.kelvin(density) - KELVIN)
            permeability = self.varying(f"{name}_permeability", spread.amounts, "0")
            written["current"] = f"{permeability} * ghk(v, {ion}, {self.outside(ion, density)}, 2, {celsius})"
        elif force == "GHK2":
            ion, scale = ion_of(density), number_text(25 * self.model.kelvin(density) / (2 * 293.15))  # mV
            drive = f"{scale} * ({ion} / {self.outside(ion, density)} * exp(v/{scale}) - 1) / exprel(v/{scale})"
            written["current"] = f"{self.varying(f'{name}_conductance', spread.amounts, '0')} * {drive}"
        else:
            with_unit = {
                section: f"{amount} * 1 mS/cm2" if "(" in amount else f"{amount} mS/cm2"
                for section, amount in spread.amounts.items()
            }
            written["conductance"] = self.setting(f"{name}.conductance", with_unit, "0 mS/cm2")
        if force == "Nernst":
            ion, slope = ion_of(density), 1000 * _GAS_CONSTANT * self.model.kelvin(density) / (2 * FARADAY)
            written["reversal"] = f"{number_text(slope)} * log({self.outside(ion, density)} / {ion})"
        elif force == "fixed":
            written["reversal"] = density.written("erev", "mV")
        return written | ({"gates": gates} if gates else {})

    def concentration(self, ion: str, channels: dict[str, Distribution]) -> dict[str, Any]:
        """Each section follows the last <species> that covers it. With none, the concentration stays as it starts."""
        area = "area_in_cm2" if self.geometry.is_branched else number_text(self.geometry.area * 1e-08)
        context = self.context | {"concentration": ion, "surfaceArea": area}
        for each, mark in _IONS.items():
            carriers = [f"{name}.current" for name, x in channels.items() if ion_of(x.first) == each]
            inward = f"(-{' - '.join(carriers)})" if carriers else "0"
            context[f"iCa{mark}"] = f"{inward} * {area}"
            if each == ion:
                context["inward"] = inward
        owners = {section: species for species in self.species[ion] for section in self.geometry.covered_by(species)}
        pools = {
            species: convert_pool(species, self.model, context, self.definitions.under(f"{ion}_pool"))
            for species in self.species[ion]
            if species in owners.values()
        }
        if not pools:
            raise self.species[ion][0].error("its group holds no segment")
        if len({pool.least for pool in pools.values()}) > 1:
            raise self.species[ion][-1].refuse("the pools of one ion have to stop at the same least concentration")
        terms = []
        for number, derivative in enumerate(dict.fromkeys(pool.derivative for pool in pools.values()), start=1):
            inside = {section: "1" for section, species in owners.items() if pools[species].derivative == derivative}
            switch = self.varying(f"in_{ion}_pool_{number}", inside, "0")
            terms.append(derivative if switch == "1" else f"{switch} * ({derivative})")
        first = next(iter(pools.values()))
        starts = {section: pools[species].initial for section, species in owners.items()}
        state: dict[str, Any] = {
            "derivative": " + ".join(terms),
            "initial": self.varying(f"{ion}_start", starts, first.initial),
        }
        return state if first.least is None else state | {"min": first.least}

    def regions(self, cell: dict[str, Any]) -> dict[str, Any]:
        """Sections with the same values form a region.

        It takes the name of the group that it equals, if there is one.
        """
        alike: dict[tuple[tuple[str, str], ...], list[str]] = {}
        for section, values in self.local.items():
            if values:
                alike.setdefault(tuple(values.items()), []).append(section)
        names = {frozenset(self.geometry.members(name, group)): name for name, group in self.geometry.groups.items()}
        regions: dict[str, dict[str, str]] = {}
        if "area_in_cm2" in repr(cell):
            self.parameters["area_in_cm2"], regions["all"] = "1", {"area_in_cm2": "1e-8 * area"}
        region_of: dict[str, str] = {}
        for number, (settings, sections) in enumerate(alike.items(), start=1):
            members = frozenset(segment for section in sections for segment in self.geometry.sections[section])
            name = sections[0]
            if len(sections) > 1:
                name = self.geometry.unused_name(names.get(members, f"region_{number}"))
                while name in regions:
                    name = self.geometry.unused_name(f"{name}_")
                region_of |= dict.fromkeys(sections, name)
            regions[name] = dict(settings)
        return ({"regions": regions} if regions else {}) | {"morphology": self.geometry.written(region_of)}

    def whole_cell(self, tag: str) -> str:
        parts = self.membrane.all(tag)
        if len({part.written("value", "mV") for part in parts}) != 1:
            raise (parts[-1] if parts else self.membrane).error(f"expected one <{tag}> for the whole cell")
        return parts[0].written("value", "mV")

    def write(self) -> ImportedCell:
        channels = distributions(self.membrane, self.geometry, self.model)
        capacitances = self.membrane.all("specificCapacitance")
        head = {"capacitance": self.everywhere("capacitance", capacitances, "specificCapacitance", "uF/cm2")}
        written = {name: self.channel(name, each) for name, each in channels.items()}
        states = {ion: self.concentration(ion, channels) for ion in self.species}
        cell: dict[str, Any] = {
            "parameters": self.parameters,
            "define": dict(self.definitions),
            "channels": written or {"none": {"conductance": 0, "reversal": 0}},
            "filters": self.gates.filters,
            "states": self.gates.states | states,
        }
        settings: dict[str, Any] = {}
        if self.membrane.all("initMembPotential"):
            settings["initial"] = {"v": self.whole_cell("initMembPotential")}
        if self.membrane.all("spikeThresh"):
            settings["spike"] = {"threshold": self.whole_cell("spikeThresh")}
        if self.geometry.is_branched:
            resistivities = [part for part in self.inside if part.tag == "resistivity"]
            head["resistivity"] = self.everywhere("resistivity", resistivities, "resistivity", "ohm cm")
            cell |= self.regions(cell)
        else:
            settings = {"area": f"{number_text(self.geometry.area)} um2"} | settings
        names = {density["id"]: name for name, each in channels.items() for density in each.densities}
        return ImportedCell(head | {key: part for key, part in cell.items() if part}, settings, self.geometry, names)


def convert_cell(cell: Element, model: Model) -> ImportedCell:
    return _CellWriter(cell, model).write()
