"""NeuroML's conductance-based cells, as one of our cell types and the settings of its populations."""

from dataclasses import dataclass, field

from hhstream.errors import warn
from hhstream.formats.neuroml import written
from hhstream.formats.neuroml.channels import GateWriter
from hhstream.formats.neuroml.densities import DENSITIES, Distribution, Force, distributions, driving_force, ion_of
from hhstream.formats.neuroml.elements import Element, Model
from hhstream.formats.neuroml.geometry import Geometry
from hhstream.formats.neuroml.lems import Definitions
from hhstream.formats.neuroml.pools import Pool, convert_pool, outer_concentration
from hhstream.formats.neuroml.quantities import CM2_PER_UM2, FARADAY, GAS_CONSTANT, KELVIN, number_text
from hhstream.formats.neuroml.regions import AREA, SectionValues

CELLS = ("cell", "cell2CaPools")
_IONS = {"ca": "", "ca2": "2"}  # with what LEMS adds to caConc and iCa for each
_INSIDES = ("intracellularProperties", "intracellularProperties2CaPools")


@dataclass
class ImportedCell:
    cell: written.Cell
    settings: written.Population  # the keys that its populations need
    geometry: Geometry | None = None
    channels: dict[str, str] = field(default_factory=dict)  # our name for each density
    renamed: dict[str, str] = field(default_factory=dict)  # our name for a variable, where it is not NeuroML's
    is_isolated: bool = False  # its type has no place for inputs, and sends no spikes

    def place(self, user: Element, segment: str = "segmentId", share: str = "fractionAlong") -> str | None:
        """Return the place that two of an element's attributes point to, or None if the cell has only one."""
        return self.geometry.place(user, segment, share) if self.geometry else None


def _part(owner: Element, tag: str, model: Model) -> Element:
    """Return a part that an element holds or refers to. In a cell with two pools its tag has a suffix."""
    if tag in owner.attributes:
        return owner.target(tag, model.known)
    return owner.one(f"{tag}2CaPools" if owner.all(f"{tag}2CaPools") else tag)


def _species_by_ion(inside: list[Element]) -> dict[str, list[Element]]:
    """Group the <species> among a cell's intracellular properties by their ion."""
    by_ion: dict[str, list[Element]] = {}
    for species in inside:
        if species.tag == "species":
            ion = species.attributes.get("ion", species["id"])
            if ion not in _IONS:
                raise species.refuse("the species that are supported are calcium's, ca and ca2")
            by_ion.setdefault(ion, []).append(species)
    return by_ion


def _inward_current(ion: str, channels: dict[str, Distribution]) -> str:
    """Return our text for the current that an ion carries into the cell, in uA/cm2."""
    carriers = [f"{name}.current" for name, spread in channels.items() if ion_of(spread.first) == ion]
    return f"(-{' - '.join(carriers)})" if carriers else "0"


class _CellWriter:
    def __init__(self, cell: Element, model: Model) -> None:
        cell.only("morphology", "biophysicalProperties", "biophysicalProperties2CaPools")
        self.model = model
        self.geometry = Geometry(_part(cell, "morphology", model))
        self.physics = _part(cell, "biophysicalProperties", model)
        self.physics.only("membraneProperties", "membraneProperties2CaPools", *_INSIDES)
        self.membrane = _part(self.physics, "membraneProperties", model)
        self.membrane.only(*DENSITIES, "spikeThresh", "specificCapacitance", "initMembPotential")
        self.inside = [part for each in self.physics.all(*_INSIDES) for part in each.only("species", "resistivity")]
        self.species = _species_by_ion(self.inside)
        self.definitions = Definitions()
        self.gates = GateWriter(model, self.definitions)
        self.values = SectionValues(self.geometry)
        self.context = {"v": "v"}  # our text for what the model's own types may require
        for ion, mark in _IONS.items():
            self.context[f"caConc{mark}"] = ion if ion in self.species else "0"
        if model.temperature is not None:
            self.context["temperature"] = number_text(model.temperature)

    def _by_section(self, parts: list[Element]) -> dict[str, Element]:
        """Each section follows the last of these elements that covers it."""
        return {section: part for part in parts for section in self.geometry.covered_by(part)}

    def _needed_everywhere(self, name: str, parts: list[Element], tag: str, unit: str) -> str:
        """Return a value that every section must have, as the root has it."""
        values = {section: part.written("value", unit) for section, part in self._by_section(parts).items()}
        for section in self.geometry.sections:
            if section not in values:
                raise self.physics.error(f"the section '{section}' has no <{tag}>")
        return self.values.setting(name, values, elsewhere=values[self.geometry.root])

    def _voltage_of_whole_cell(self, tag: str) -> str:
        parts = self.membrane.all(tag)
        if len({part.written("value", "mV") for part in parts}) != 1:
            raise parts[-1].error(f"expected one <{tag}> for the whole cell")
        return parts[0].written("value", "mV")

    def _outside(self, density: Element) -> dict[str, float]:
        """Return the outer concentration of a density's ion in each section, in mM."""
        ion = ion_of(density)
        if ion not in self.species:
            raise density.refuse(f"it needs a <species> for its ion, {ion}")
        owners = self._by_section(self.species[ion])
        usual = self.species[ion][0]
        return {name: outer_concentration(owners.get(name, usual), self.model) for name in self.geometry.sections}

    def _conductance(self, name: str, amounts: dict[str, str]) -> str:
        with_unit = {}
        for section, amount in amounts.items():
            is_formula = "(" in amount
            with_unit[section] = f"{amount} * 1 mS/cm2" if is_formula else f"{amount} mS/cm2"
        return self.values.setting(f"{name}.conductance", with_unit, elsewhere="0 mS/cm2")

    def _calcium_channel(self, name: str, spread: Distribution) -> written.Channel:
        """Return a Nernst or GHK channel. As LEMS defines them, they pass no current where there is no ion outside."""
        density = spread.first
        force = driving_force(density)
        ion = ion_of(density)
        kelvin = self.model.kelvin(density)
        levels = self._outside(density)
        amounts = {section: amount for section, amount in spread.amounts.items() if levels[section] > 0}
        if len(amounts) < len(spread.amounts):
            warn(density.message(f"this passes no current where the outer concentration of {ion} is 0"))
        if not amounts:
            return written.Channel(conductance=0, reversal=0)
        texts = {section: number_text(level) for section, level in levels.items()}
        usual = number_text(outer_concentration(self.species[ion][0], self.model))
        outside = self.values.varying(f"{ion}_outside", texts, elsewhere=usual)

        def kept_finite(formula: str) -> str:
            return formula if min(levels.values()) > 0 else f"where({outside} > 0, {formula}, 0)"

        if force is Force.NERNST:
            slope = number_text(1000 * GAS_CONSTANT * kelvin / (2 * FARADAY))  # RT/zF in mV
            reversal = kept_finite(f"{slope} * log({outside} / {ion})")
            return written.Channel(conductance=self._conductance(name, amounts), reversal=reversal)
        if force is Force.GHK:
            permeability = self.values.varying(f"{name}_permeability", amounts, elsewhere="0")
            flux = f"ghk(v, {ion}, {outside}, 2, {number_text(kelvin - KELVIN)})"
            return written.Channel(current=f"{permeability} * {flux}")
        slope = number_text(25 * kelvin / (2 * 293.15))  # RT/zF in mV, as GHK2 rounds it
        drive = kept_finite(f"{slope} * ({ion} / {outside} * exp(v/{slope}) - 1) / exprel(v/{slope})")
        conductance = self.values.varying(f"{name}_conductance", amounts, elsewhere="0")
        return written.Channel(current=f"{conductance} * {drive}")

    def _channel(self, name: str, spread: Distribution) -> written.Channel:
        """Return one channel density as our channel, with its gates and its driving force."""
        element = spread.first.target("ionChannel", self.model.known)
        shift = spread.first.number("vShift", "mV", default=element.number("vShift", "mV", default=0.0))
        gates = self.gates.gates(element, name, self.context | {"vShift": number_text(shift)})
        if driving_force(spread.first) is Force.FIXED_REVERSAL:
            conductance = self._conductance(name, spread.amounts)
            channel = written.Channel(conductance=conductance, reversal=spread.first.written("erev", "mV"))
        else:
            channel = self._calcium_channel(name, spread)
        if gates:
            channel["gates"] = gates
        return channel

    def _pools(self, ion: str, channels: dict[str, Distribution]) -> dict[Element, Pool]:
        """Return the pool of each <species> that has a section."""
        area = AREA if self.geometry.is_branched else number_text(self.geometry.area * CM2_PER_UM2)
        context = self.context | {"concentration": ion, "surfaceArea": area, "inward": _inward_current(ion, channels)}
        for other, mark in _IONS.items():
            context[f"iCa{mark}"] = f"{_inward_current(other, channels)} * {area}"
        used = set(self._by_section(self.species[ion]).values())
        define = self.definitions.under(f"{ion}_pool")
        pools = {each: convert_pool(each, self.model, context, define) for each in self.species[ion] if each in used}
        if not pools:
            raise self.species[ion][0].error("its group holds no segment")
        if len({pool.least for pool in pools.values()}) > 1:
            raise self.species[ion][-1].refuse("the pools of one ion have to stop at the same least concentration")
        return pools

    def _concentration(self, ion: str, channels: dict[str, Distribution]) -> written.State:
        """Each pool's term is switched on in its own sections. With none, the concentration stays as it starts."""
        pools = self._pools(ion, channels)
        pool_of = {section: pools[species] for section, species in self._by_section(self.species[ion]).items()}
        derivatives = dict.fromkeys(pool.derivative for pool in pools.values())
        terms = []
        for number, derivative in enumerate(derivatives, start=1):
            inside = {section: "1" for section, pool in pool_of.items() if pool.derivative == derivative}
            switch = self.values.varying(f"in_{ion}_pool_{number}", inside, elsewhere="0")
            terms.append(derivative if switch == "1" else f"{switch} * ({derivative})")
        first = next(iter(pools.values()))
        starts = {section: pool.initial for section, pool in pool_of.items()}
        initial = self.values.varying(f"{ion}_start", starts, elsewhere=first.initial)
        state = written.State(derivative=" + ".join(terms), initial=initial)
        if first.least is not None:
            state["min"] = first.least
        return state

    def _equations(self, spreads: dict[str, Distribution]) -> written.Cell:
        """Return the cell's channels, with the definitions, filters and concentrations that they need."""
        channels = {name: self._channel(name, spread) for name, spread in spreads.items()}
        concentrations = {ion: self._concentration(ion, spreads) for ion in self.species}
        keys = written.Cell()
        if self.definitions:
            keys["define"] = dict(self.definitions)
        keys["channels"] = channels or {"none": written.Channel(conductance=0, reversal=0)}
        if self.gates.filters:
            keys["filters"] = self.gates.filters
        if states := self.gates.rates.states | concentrations:
            keys["states"] = states
        return keys

    def _settings(self) -> written.Population:
        """Return the keys that NeuroML gives a cell and we give a population: the area, the start and the threshold."""
        settings = written.Population()
        if not self.geometry.is_branched:
            settings["area"] = f"{number_text(self.geometry.area)} um2"
        if self.membrane.all("initMembPotential"):
            settings["initial"] = {"v": self._voltage_of_whole_cell("initMembPotential")}
        if self.membrane.all("spikeThresh"):
            settings["spike"] = written.Spike(threshold=self._voltage_of_whole_cell("spikeThresh"))
        return settings

    def write(self) -> ImportedCell:
        spreads = distributions(self.membrane, self.geometry, self.model)
        cell = written.Cell()
        capacitances = self.membrane.all("specificCapacitance")
        cell["capacitance"] = self._needed_everywhere("capacitance", capacitances, "specificCapacitance", "uF/cm2")
        body = self._equations(spreads)
        settings = self._settings()
        if self.geometry.is_branched:
            resistivities = [part for part in self.inside if part.tag == "resistivity"]
            cell["resistivity"] = self._needed_everywhere("resistivity", resistivities, "resistivity", "ohm cm")
            body |= self.values.shape_and_regions(needs_area=AREA in repr(body))
        if self.values.parameters:
            cell["parameters"] = self.values.parameters
        names = {density["id"]: name for name, spread in spreads.items() for density in spread.densities}
        return ImportedCell(cell | body, settings, self.geometry, names)


def convert_cell(cell: Element, model: Model) -> ImportedCell:
    return _CellWriter(cell, model).write()
