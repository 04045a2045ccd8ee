"""NEURON's section lists as the regions of an imported cell, with a named parameter for each value in each."""

from collections.abc import Iterator, Mapping

import numpy as np

from hhstream.formats.formulas import plain_name, unused_name
from hhstream.formats.nmodl.interpreter import hoc
from hhstream.plugins.neuron.capture.layout import Keys, Layout
from hhstream.plugins.neuron.capture.sections import CellShape, Floats, HocObject, Indices
from hhstream.plugins.neuron.internals.procedures import object_names


def _section_lists(owner: HocObject, script_variables: Mapping[str, object]) -> Iterator[tuple[str, HocObject]]:
    """Yield the lists of a cell's own object, and then those at the top level of hoc and of Python."""
    h = hoc()
    candidates = []
    own = dir(owner)
    if hasattr(owner, "hocobjptr"):
        own += object_names(owner.hname().partition("[")[0])
    for holder, names in [(owner, own), (h, object_names())]:
        for name in names:
            try:
                candidates.append((name, getattr(holder, name)))
            except Exception:  # it is private, or is a property that cannot be had now
                continue
    for name, value in [*candidates, *script_variables.items()]:
        if isinstance(value, h.SectionList):
            yield name, value


def _joins_others(sections: set[str], lists: list[set[str]]) -> bool:
    """Whether a list is mostly made up of shorter ones, as `all` is, even where it lacks a section."""
    covered = set[str]().union(*(other for other in lists if other < sections))
    return len(covered) > len(sections) / 2


def _regions_of(shape: CellShape, script_variables: Mapping[str, object]) -> dict[str, set[str]]:
    """Return the sections of each region. A section has only one, so the longer of two lists that overlap is kept."""
    everything = list(hoc().allsec())
    names = {everything[number]: name for number, name in zip(shape.section_numbers, shape.sections, strict=True)}
    owner = everything[shape.section_numbers[0]].cell()
    lists = [
        (name, {names[x] for x in listed if x in names}) for name, listed in _section_lists(owner, script_variables)
    ]
    lists = [(name, sections) for name, sections in lists if not _joins_others(sections, [x for _, x in lists])]
    regions: dict[str, set[str]] = {}
    for name, sections in sorted(lists, key=lambda entry: -len(entry[1])):
        if 0 < len(sections) < len(names) and all(sections.isdisjoint(other) for other in regions.values()):
            regions[unused_name(plain_name(name), {"all", *shape.sections, *regions})] = sections
    return regions


def _is_absent(parameter: str, rows: dict[str, Floats], compartments: Indices) -> bool:
    """Whether a parameter belongs to a mechanism that these compartments lack."""
    switches = [name for name in rows if name.startswith("has_") and name != parameter]
    return any(parameter.endswith(name[len("has") :]) and not rows[name][compartments].any() for name in switches)


def _with_regions(cell: Keys, regions: dict[str, set[str]], named: dict[str, float]) -> Keys:
    """Move each parameter that has one value in each region out of `by_compartment`. `named` gains those values."""
    region_of = {section: region for region, sections in regions.items() for section in sections}
    sections: dict[str, Keys] = cell["morphology"]["sections"]
    labels = np.array([region_of.get(name, "") for name, keys in sections.items() for _ in keys["areas"]])
    parts = {label: np.flatnonzero(labels == label) for label in dict.fromkeys(labels.tolist())}
    rows: dict[str, Floats] = cell.get("by_compartment", {})
    parameters: dict[str, float] = dict(cell["parameters"])
    settings: dict[str, dict[str, float | str]] = {region: {} for region in regions}
    listed = {}
    written = dict(cell)
    for name, row in rows.items():
        if any(np.ptp(row[part]) for part in parts.values()):
            listed[name] = row
            continue
        for region, part in parts.items():
            value = float(row[part[0]])
            if not region:
                (written if name == "capacitance" else parameters)[name] = value
            elif name.startswith("has_") or name.endswith("_start"):
                settings[region][name] = value
            elif not _is_absent(name, rows, part):
                settings[region][name] = own = unused_name(f"{name}_{region}", {*named, *parameters})
                named[own] = value
    sections = {
        name: keys | ({"region": region_of[name]} if name in region_of else {}) for name, keys in sections.items()
    }
    written |= {"parameters": parameters, "morphology": {"sections": sections}, "by_compartment": listed}
    written["regions"] = {region: values for region, values in settings.items() if values}
    return {key: part for key, part in written.items() if not (isinstance(part, dict) and not part)}


def add_regions(network: Keys, layout: Layout, script_variables: Mapping[str, object]) -> None:
    """`script_variables` has the globals of a Python script."""
    named: dict[str, float] = {}
    cell_types: dict[str, Keys] = network["cells"]
    for name, cell in layout.first_of_type.items():
        shape = layout.tree.cells[cell]
        if regions := _regions_of(shape, script_variables):
            cell_types[name] = _with_regions(cell_types[name], regions, named)
    if named:
        network["parameters"] = named
