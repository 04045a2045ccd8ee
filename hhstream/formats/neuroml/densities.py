"""Where a cell has which channel, and how much of it."""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from enum import Enum

from hhstream.errors import warn
from hhstream.formats.neuroml.elements import Element, Model
from hhstream.formats.neuroml.geometry import Geometry
from hhstream.formats.neuroml.lems_formulas import translate
from hhstream.formats.neuroml.quantities import CM2_PER_UM2, number_text
from hhstream.formats.neuroml.rates import q10_factor

DENSITIES = (
    *("channelDensity", "channelDensityVShift", "channelPopulation", "channelDensityNonUniform"),
    *("channelDensityNernst", "channelDensityNernstCa2", "channelDensityNonUniformNernst"),
    *("channelDensityGHK", "channelDensityGHK2", "channelDensityNonUniformGHK"),
)


class Force(Enum):
    """What drives a channel's current. A density's tag holds the value of its force, and the first such counts."""

    NERNST = "Nernst"
    GHK2 = "GHK2"
    GHK = "GHK"
    FIXED_REVERSAL = ""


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


def driving_force(density: Element) -> Force:
    return next(force for force in Force if force.value in density.tag)


def _shift_and_scale(metric: Element, group: Element, geometry: Geometry) -> tuple[float, float]:
    """An <inhomogeneousParameter> is (path length + shift) × scale. It may fix its values at the group's two ends."""
    metric.only("proximal", "distal")
    sections = geometry.covered_by(Element(group.tag, {"segmentGroup": group["id"]}, group.where))
    starts = {name: geometry.path_to(name).length for name in sections}
    shift = 0.0
    scale = 1.0
    if metric.all("proximal"):
        shift = metric.one("proximal").number("translationStart") - min(starts.values(), default=0)
    if metric.all("distal") and starts:
        farthest = max(start + geometry.length(name) for name, start in starts.items())
        scale = metric.one("distal").number("normalizationEnd") / (farthest + shift)
    return shift, scale


def _along_the_path(variable: Element, geometry: Geometry) -> dict[str, str]:
    """Return a <variableParameter> in each of its sections, in SI units, as a formula in `distance`."""
    variable.only("inhomogeneousValue")
    value = variable.one("inhomogeneousValue")
    sections = geometry.covered_by(variable)
    metrics = {}
    group_of = {}
    for group in geometry.tree.groups.values():
        for metric in group.all("inhomogeneousParameter"):
            metrics[metric["id"]] = metric
            group_of[metric["id"]] = group
    metric = value.target("inhomogeneousParameter", metrics)
    if metric["metric"] != "Path Length from root":
        raise metric.refuse(f"the metric '{metric['metric']}' is not supported")
    shift, scale = _shift_and_scale(metric, group_of[metric["id"]], geometry)
    formulas = {}
    for name in sections:
        path = f"({geometry.path_length(name, variable)} + {number_text(shift)}) * {number_text(scale)}"
        formulas[name] = translate(value, "value", {metric["variable"]: path})
    return formulas


def _amounts(density: Element, geometry: Geometry, model: Model) -> dict[str, str]:
    """Return a conductance in mS/cm2, or a permeability in cm/ms, for each section that has the density."""
    channel = density.target("ionChannel", model.known)
    scale = math.prod(q10_factor(scaling, model) for scaling in channel.all("q10ConductanceScaling"))
    key, unit = ("permeability", "cm/ms") if driving_force(density) is Force.GHK else ("condDensity", "mS/cm2")
    if "NonUniform" in density.tag:
        amounts = {}
        for variable in density.only("variableParameter"):
            if variable["parameter"] != key:
                raise variable.refuse(f"only {key} may vary along the cell")
            for name, formula in _along_the_path(variable, geometry).items():
                amounts[name] = f"{number_text(scale / 10)} * ({formula})"  # S/m2 and m/s are a tenth of our units
        return amounts
    density.only()
    sections = geometry.covered_by(density)
    if density.tag != "channelPopulation":
        amount = density.number(key, unit)
    elif geometry.is_branched:
        raise density.refuse("a number of channels needs a cell of one compartment")
    else:
        amount = density.number("number") * channel.number("conductance", "mS") / (geometry.area * CM2_PER_UM2)
    return dict.fromkeys(sections, number_text(scale * amount))


def _make_room(density: Element, sections: Iterable[str], earlier: Iterable[Distribution]) -> None:
    """Take the sections of a density away from earlier ones of its ion channel."""
    for other in earlier:
        if other.first["ionChannel"] == density["ionChannel"]:
            replaced = [other.amounts.pop(name) for name in sections if name in other.amounts]
            if replaced:
                warn(density.message(f"replaces an earlier density of its channel in {len(replaced)} sections"))


def _all_but_place_and_amount(density: Element) -> Hashable:
    reversal = density.number("erev", "mV", default=0.0)
    shift = density.number("vShift", "mV", default=0.0)
    return density["ionChannel"], ion_of(density), driving_force(density), reversal, shift


def distributions(membrane: Element, geometry: Geometry, model: Model) -> dict[str, Distribution]:
    """Return the cell's channels by name: that of their density, or of the ion channel if they stand for several.

    In one compartment, densities add up. In a branched cell a later density of an ion channel replaces an earlier
    one where they overlap, since that is how NEURON runs these models.
    """
    densities = membrane.all(*DENSITIES)
    ids = {density.identifier() for density in densities}
    if len(ids) < len(densities):
        raise membrane.error("two of its channels have one id")
    alike: dict[Hashable, Distribution] = {}
    for density in densities:
        amounts = _amounts(density, geometry, model)
        key: Hashable = density["id"]
        if geometry.is_branched:
            _make_room(density, amounts, alike.values())
            key = _all_but_place_and_amount(density)
        distribution = alike.setdefault(key, Distribution())
        distribution.densities.append(density)
        distribution.amounts |= amounts
    named: dict[str, Distribution] = {}
    for distribution in alike.values():
        name = distribution.first["id"]
        if len(distribution.densities) > 1:
            channel = distribution.first.identifier("ionChannel")
            if channel not in ids and channel not in named:
                name = channel
        named[name] = distribution
    return {name: distribution for name, distribution in named.items() if distribution.amounts}
