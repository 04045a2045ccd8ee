"""Where a cell has which channel, and how much of it."""

from dataclasses import dataclass, field

from hhstream.errors import warn
from hhstream.formats.neuroml import lems
from hhstream.formats.neuroml.channels import identifier, q10_factor
from hhstream.formats.neuroml.elements import Element, Model, number_text
from hhstream.formats.neuroml.geometry import Geometry

DENSITIES = (
    *("channelDensity", "channelDensityVShift", "channelPopulation", "channelDensityNonUniform"),
    *("channelDensityNernst", "channelDensityNernstCa2", "channelDensityNonUniformNernst"),
    *("channelDensityGHK", "channelDensityGHK2", "channelDensityNonUniformGHK"),
)


@dataclass
class Distribution:
    """One of our channels. In a branched cell it stands for all densities that differ only in place and amount."""

    densities: list[Element] = field(default_factory=list)
    amounts: dict[str, str] = field(default_factory=dict)  # by section: in mS/cm2, or cm/ms for a permeability

    @property
    def first(self) -> Element:
        return self.densities[0]


def ion_of(density: Element) -> str:
    """A density for the second pool carries that pool's ion, though models often write ion="ca" on it."""
    return "ca2" if density.tag.endswith("Ca2") else density.attributes.get("ion", "")


def driving_force(density: Element) -> str:
    return next((kind for kind in ("Nernst", "GHK2", "GHK") if kind in density.tag), "fixed")


def _along_the_path(variable: Element, geometry: Geometry) -> dict[str, str]:
    """Return a <variableParameter> in each of its sections, in SI units, as a formula in `distance`."""
    variable.only("inhomogeneousValue")
    value, sections = variable.one("inhomogeneousValue"), geometry.covered_by(variable)
    holders = {each["id"]: group for group in geometry.groups.values() for each in group.all("inhomogeneousParameter")}
    group = value.target("inhomogeneousParameter", holders)
    metric = next(each for each in group.all("inhomogeneousParameter") if each["id"] == value["inhomogeneousParameter"])
    if metric["metric"] != "Path Length from root":
        raise metric.refuse(f"the metric '{metric['metric']}' is not supported")
    metric.only("proximal", "distal")
    spanned = geometry.covered_by(Element(group.tag, {"segmentGroup": group["id"]}, group.where))
    starts = {name: geometry.start_of(name)[0] for name in spanned}
    shift, scale = 0.0, 1.0
    if metric.all("proximal"):
        shift = metric.one("proximal").number("translationStart") - min(starts.values(), default=0)
    if metric.all("distal") and starts:
        farthest = max(start + geometry.length(name) for name, start in starts.items())
        scale = metric.one("distal").number("normalizationEnd") / (farthest + shift)
    paths = {
        name: f"({geometry.path_length(name, variable)} + {number_text(shift)}) * {number_text(scale)}"
        for name in sections
    }
    return {name: lems.translate(value, "value", {metric["variable"]: path}) for name, path in paths.items()}


def _amounts(density: Element, geometry: Geometry, model: Model) -> dict[str, str]:
    channel = density.target("ionChannel", model.known)
    scale = 1.0
    for scaling in channel.all("q10ConductanceScaling"):
        scale *= q10_factor(scaling, model)
    key, unit = ("permeability", "cm/ms") if driving_force(density) == "GHK" else ("condDensity", "mS/cm2")
    if "NonUniform" in density.tag:
        amounts: dict[str, str] = {}
        for variable in density.only("variableParameter"):
            if variable["parameter"] != key:
                raise variable.refuse(f"only {key} may vary along the cell")
            formulas = _along_the_path(variable, geometry)  # both S/m2 and m/s are a tenth of our unit
            amounts |= {name: f"{number_text(scale / 10)} * ({formula})" for name, formula in formulas.items()}
        return amounts
    density.only()
    sections = geometry.covered_by(density)
    if density.tag != "channelPopulation":
        amount = density.number(key, unit)
    elif geometry.is_branched:
        raise density.refuse("a number of channels needs a cell of one compartment")
    else:
        amount = density.number("number") * channel.number("conductance", "mS") / (geometry.area * 1e-8)
    return dict.fromkeys(sections, number_text(scale * amount))


def distributions(membrane: Element, geometry: Geometry, model: Model) -> dict[str, Distribution]:
    """Return the cell's channels by name: that of their density, or of the ion channel if they stand for several.

    In one compartment, densities add up. In a branched cell a later density of an ion channel replaces an earlier
    one where they overlap, since that is how NEURON runs these models.
    """
    densities = membrane.all(*DENSITIES)
    if len({identifier(density) for density in densities}) < len(densities):
        raise membrane.error("two of its channels have one id")
    alike: dict[object, Distribution] = {}
    for density in densities:
        amounts, key = _amounts(density, geometry, model), density["id"]
        if geometry.is_branched:
            for earlier in (each for each in alike.values() if each.first["ionChannel"] == density["ionChannel"]):
                if replaced := [earlier.amounts.pop(name) for name in amounts if name in earlier.amounts]:
                    warn(str(density.error(f"replaces an earlier density of its channel in {len(replaced)} sections")))
            shifts = [density.number(name, "mV", 0.0) for name in ("erev", "vShift")]
            key = repr((density["ionChannel"], ion_of(density), driving_force(density), shifts))
        alike.setdefault(key, Distribution()).densities.append(density)
        alike[key].amounts |= amounts
    named: dict[str, Distribution] = {}
    ids = {density["id"] for density in densities}
    for each in alike.values():
        channel = identifier(each.first, "ionChannel") if len(each.densities) > 1 else ""
        named[channel if channel and channel not in ids and channel not in named else each.first["id"]] = each
    return {name: each for name, each in named.items() if each.amounts}
