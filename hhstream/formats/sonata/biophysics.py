"""What a cell's model sets in each of its regions, from the Allen Institute's _fit.json or from NeuroML."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from hhstream.config.places import Place, Problems
from hhstream.errors import shorten, suggest, warn
from hhstream.formats.neuroml.elements import DESCRIPTIONS, Element
from hhstream.formats.neuroml.xml_files import parse_xml
from hhstream.formats.sonata.json_files import UNSUPPORTED, Entries, as_number
from hhstream.formats.sonata.zones import REGIONS

LEAK = "pas"
ALL_REGIONS = tuple(dict.fromkeys(REGIONS.values()))


@dataclass
class Region:
    """Its mechanisms, and its values under NEURON's names and in NEURON's units. Each has the place that gave it."""

    inserted: dict[str, Place] = field(default_factory=dict)
    values: dict[str, tuple[float, Place]] = field(default_factory=dict)
    reversals: dict[str, float] = field(default_factory=dict)  # by ion, in mV. They count where the ion is used


Biophysics = dict[str, Region]


def empty_biophysics() -> Biophysics:
    return {name: Region() for name in ALL_REGIONS}


def _regions(biophysics: Biophysics, name: str, place: Place) -> list[Region]:
    if name.lower() == "all":
        return list(biophysics.values())
    if name.lower() not in REGIONS:
        raise place.error(f"unknown section '{name}'. {suggest(name, ['soma', 'axon', 'dend', 'apic', 'all'])}")
    return [biophysics[REGIONS[name.lower()]]]


def _set(biophysics: Biophysics, entries: Entries, key: str, name: str, section: str = "all") -> None:
    """Give NEURON's variable `name` the value under `key`."""
    for region in _regions(biophysics, section, entries.place / "section"):
        region.values[name] = entries.number(key), entries.place / key


def _only(fit: Entries, key: str) -> Entries:
    listed = fit.sections(key)
    if len(listed) != 1:
        raise fit.place.error(f"expected a list of one object under '{key}', as in the Allen Institute's _fit.json")
    return listed[0]


def apply_fit(biophysics: Biophysics, fit: Entries, celsius: float) -> None:
    """Set what a perisomatic or an all-active model gives. The simulation's own temperature and v_init hold."""
    passive, conditions = _only(fit, "passive"), _only(fit, "conditions")
    for region in biophysics.values():
        region.inserted[LEAK] = passive.place
    for key, name in (("ra", "Ra"), ("e_pas", "e_pas")):
        if passive.has(key):
            _set(biophysics, passive, key, name)
    for entry in passive.sections("cm"):
        _set(biophysics, entry, "cm", "cm", entry.text("section"))
        entry.refuse_the_rest()
    for gene in fit.sections("genome"):
        section = gene.text("section")
        if section == "glob":
            warn(f"{gene.place}: as in BMTK, a value for the section 'glob' is not used")
            continue
        if mechanism := gene.text("mechanism", ""):
            for region in _regions(biophysics, section, gene.place / "section"):
                region.inserted[mechanism] = gene.place / "mechanism"
        _set(biophysics, gene, "value", gene.text("name"), section)
        gene.refuse_the_rest()
    for entry in conditions.sections("erev"):
        for region in _regions(biophysics, entry.text("section"), entry.place / "section"):
            region.reversals |= {ion: entry.number(f"e{ion}") for ion in ("na", "k") if entry.has(f"e{ion}")}
        entry.refuse_the_rest()
    if conditions.number("celsius", celsius) != celsius:
        warn(f"{conditions.place / 'celsius'}: as in BMTK, the cell runs at the simulation's {celsius:g} degC instead")
    conditions.accept("v_init")
    fit.accept("fitting", "axon_morph")  # how it was fitted; `model_processing` decides about the axon
    passive.refuse_the_rest()
    conditions.refuse_the_rest()
    fit.warn_of_the_rest()


_UNITS = {"condDensity": "S_per_cm2", "erev": "mV", "specificCapacitance": "uF_per_cm2", "resistivity": "ohm_cm"}
_CONTAINERS = ("neuroml", "cell", "biophysicalProperties", "membraneProperties", "intracellularProperties")
_NOT_PARAMETERS = ("id", "type", "segmentGroup", "ion")  # of a concentration model
_NEURONS_OWN = {"spikeThresh": "spike_threshold", "initMembPotential": "v_init"}


class _NeuroMLReader:
    """In SONATA, the ids are those of the mod files' parameters, and units are not converted."""

    def __init__(self, biophysics: Biophysics, overrides: Mapping[str, tuple[float, Place]]) -> None:
        self.biophysics = biophysics
        self.overrides = overrides
        self.asked: set[str] = set()  # the names that an override could have had
        self.problems = Problems()

    def _value(self, element: Element, attribute: str) -> tuple[float, Place]:
        name = f"{element.attributes.get('id', element.tag)}.{attribute}"
        self.asked.add(name)
        if name in self.overrides:
            return self.overrides[name]
        place = Place.of_argument(element.message(attribute))
        number, _, unit = element[attribute].strip().partition(" ")
        expected = _UNITS.get(attribute, _UNITS.get(element.tag))
        if expected and unit.strip() not in ("", expected):
            warn(f"{place}: SONATA converts no units, so {shorten(element[attribute])} is read as {expected}")
        return as_number(number, place), place

    def _channel(self, element: Element, region: Region, place: Place) -> None:
        channel, ion = element["ionChannel"], element.attributes.get("ion")
        region.inserted[channel] = place
        region.values["g_pas" if channel == LEAK else element["id"]] = self._value(element, "condDensity")
        if channel == LEAK:
            region.values["e_pas"] = self._value(element, "erev")
        elif ion in ("na", "k") and element.tag == "channelDensity":
            region.reversals[ion] = self._value(element, "erev")[0]

    def _apply(self, element: Element, region: Region, place: Place) -> None:
        match element.tag:
            case "resistivity":
                region.values["Ra"] = self._value(element, "value")
            case "specificCapacitance":
                region.values["cm"] = self._value(element, "value")
            case "channelDensity" | "channelDensityNernst":
                self._channel(element, region, place)
            case "concentrationModel":
                region.inserted[element["id"]] = place
                for attribute in element.attributes:
                    if attribute not in _NOT_PARAMETERS:
                        region.values[f"{attribute}_{element['type']}"] = self._value(element, attribute)
            case "species":  # the concentration model's INITIAL block sets the inside
                outside = element.attributes.get("initialExtConcentration", "2 mM")
                if element.attributes.get("ion") != "ca" or outside.replace(".0 ", " ") != "2 mM":
                    warn(element.message("as in BMTK, NEURON's default concentrations are used in place of these"))
            case _:
                raise element.error(f"a SONATA cell cannot have this element. {UNSUPPORTED}")

    def read(self, element: Element) -> None:
        place = Place.of_argument(element.where)
        if element.tag in _CONTAINERS:
            for child in element.children:
                self.read(child)
        elif element.tag in _NEURONS_OWN:
            warn(element.message(f"the simulation's {_NEURONS_OWN[element.tag]} is used in place of this"))
        elif element.tag not in (
            *DESCRIPTIONS,
            "include",
            "morphology",
        ):  # the mod files and the SWC file replace those
            with self.problems.collect():
                for region in _regions(self.biophysics, element.attributes.get("segmentGroup", "all"), place):
                    self._apply(element, region, place)


def apply_neuroml(biophysics: Biophysics, path: Path, overrides: Mapping[str, tuple[float, Place]]) -> None:
    """Set what a NeuroML file gives. `overrides` are named ID.ATTRIBUTE, as in g_pas_apic.erev."""
    reader = _NeuroMLReader(biophysics, overrides)
    with path.open("rb") as file:
        root = parse_xml(file, str(path))
    if sum(child.tag == "cell" for child in root.children) != 1:
        raise root.error("expected exactly one <cell>")
    reader.read(root)
    for name, (_, place) in overrides.items():
        if name not in reader.asked:
            with reader.problems.collect():
                raise place.error(f"{path.name} has no value '{name}' that is used. {suggest(name, reader.asked)}")
    reader.problems.report()
