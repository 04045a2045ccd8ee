"""From a cell's `morphology` to its compartments.

A section is cut into equal compartments with a node at each centre, and nodes of no area at its ends. A section that
has a parent has no node of its own at its start: that is the node that it joins.
"""

import math
from typing import NamedTuple

import numpy as np

from hhstream.config import units
from hhstream.config.arithmetic import Computed
from hhstream.config.cell_schema import Cell
from hhstream.config.morphology_schema import Cylinder, Morphology
from hhstream.config.places import Place
from hhstream.morphology.branches import Branch, Floats
from hhstream.morphology.layout import lay_out_cylinders, reduced_shape, regions_of
from hhstream.morphology.shape import Indices, Shape, Tree, compartment_at, sections_named

RESISTIVITY = "resistivity"
MOST_COMPARTMENTS = 10_000_000
_NANOSIEMENS = 1e5  # in 1 / (Ohm cm / um)
_MEGAOHM = 100.0  # Ohm cm / um


class _Section(NamedTuple):
    """A section that has been cut. `areas` and `resistances` are those of the halves of its compartments, in order."""

    branch: Branch
    compartments: range
    areas: Floats  # um2
    resistances: Floats  # Ohm cm / um
    resistivity: float  # Ohm cm, or NaN if the config lists the resistances

    @property
    def compartment_length(self) -> float:
        return self.branch.length / len(self.compartments)


def _cut_section(branch: Branch, compartments: range, resistivity: float, spec: Cylinder | None) -> _Section:
    if spec is None or spec.areas is None:
        halves = branch.halves(len(compartments))
        return _Section(branch, compartments, halves.areas, halves.narrowness * resistivity, resistivity)
    parts = len(compartments) // len(spec.areas)  # above 1 if the shape is refined
    assert spec.resistances is not None
    listed = spec.resistances * _MEGAOHM
    resistances = np.concatenate([listed[:1], np.repeat(listed[1:-1] / 2, 2), listed[-1:]])
    areas = np.repeat(spec.areas / (2 * parts), 2 * parts)
    return _Section(branch, compartments, areas, np.repeat(resistances / parts, parts), math.nan)


def _join(sections: list[_Section]) -> tuple[Tree, Indices, Floats]:
    """Return the tree, the nodes at each section's ends, and each compartment's distance from the root's middle."""
    size = sections[-1].compartments.stop
    root_start = size + len(sections)  # it comes after the node at each section's end
    parents = np.arange(-1, root_start)
    resistances = np.empty(root_start + 1)
    resistivities = np.empty(root_start + 1)
    distances = np.empty(root_start + 1)
    section_ends = np.empty((len(sections), 2), np.int64)
    for number, section in enumerate(sections):
        branch = section.branch
        own = slice(section.compartments.start, section.compartments.stop)
        centres = (np.arange(len(section.compartments)) + 0.5) * branch.length / len(section.compartments)
        if branch.parent is None:
            start = root_start
            distances[own] = np.abs(centres - branch.length / 2)
            distances[start] = branch.length / 2
        else:
            beside = sections[branch.parent].compartments
            if 0 < branch.joins_at < 1:
                start = beside[compartment_at(branch.joins_at, len(beside))]
            else:
                start = section_ends[branch.parent, int(branch.joins_at)]
            distances[own] = centres + distances[start]
        end = size + number
        section_ends[number] = start, end
        parents[own.start] = start
        parents[end] = own.stop - 1
        halves = section.resistances
        resistances[own.start] = halves[0]
        resistances[own.start + 1 : own.stop] = halves[1:-1:2] + halves[2::2]
        resistances[end] = halves[-1]
        resistivities[own] = resistivities[end] = section.resistivity
        distances[end] = distances[own.stop - 1] + section.compartment_length / 2
    # The root of the tree is the first compartment, so the node at its start hangs from it.
    parents[[0, root_start]] = 0
    resistances[[0, root_start]] = math.inf, resistances[0]
    resistivities[root_start] = resistivities[0]
    return Tree(parents, _NANOSIEMENS / resistances, resistivities), section_ends, distances[:size]


def _by_section(
    cell: Cell, key: str, unit: units.Unit, default: float, branches: list[Branch], place: Place
) -> dict[str, float]:
    """Return a value by which sections are cut. A region's counts only if it is the same for all cells and places."""
    values = {branch.name: default for branch in branches}
    regions = regions_of({branch.name: branch.region for branch in branches})
    for region, settings in cell.regions.items():
        with (place / "regions" / region / key).blame():
            given = settings.get(key)
            if isinstance(given, Computed) and not given.needs:
                given = given.as_quantity()
            if isinstance(given, units.Quantity) and given.number > 0:
                values |= dict.fromkeys(sections_named(region, values, regions), float(given.to(unit)))
    return values


def _counts(
    cell: Cell, spec: Morphology, branches: list[Branch], resistivities: dict[str, float], place: Place
) -> list[int]:
    """Return the number of compartments in each section."""
    if spec.dl:
        return [branch.compartments or branch.count_by_dl(spec.dl) for branch in branches]
    if not spec.d_lambda:
        return [branch.compartments or branch.count_by_length(spec.max_length or math.inf) for branch in branches]
    with (place / "capacitance").blame():
        usual = abs(cell.capacitance.to(units.CAPACITANCE))
    capacitances = _by_section(cell, "capacitance", units.CAPACITANCE, usual, branches, place)
    return [
        branch.compartments
        or branch.count_by_d_lambda(spec.d_lambda, resistivities[branch.name], capacitances[branch.name])
        for branch in branches
    ]


def _coordinates(sections: list[_Section]) -> Floats:
    """Return where each compartment begins and ends, as [compartments, 2, 3]."""
    ends = np.empty((sections[-1].compartments.stop, 2, 3))
    for section in sections:
        own = section.compartments
        corners = section.branch.at(np.arange(len(own) + 1) / len(own))
        ends[own.start : own.stop, 0] = corners[:-1]
        ends[own.start : own.stop, 1] = corners[1:]
    return ends


def in_written_order(cell: Cell, shape: Shape) -> Indices:
    """Return the compartments in the order in which the cell's sections are written."""
    written = cell.morphology and (cell.morphology.sections or cell.morphology.compartments)
    names = written if written and written.keys() == shape.sections.keys() else shape.sections
    return np.array([compartment for name in names for compartment in shape.sections[name]])


def cut(cell: Cell, traced: list[Branch] | None, place: Place, refinement: int = 1) -> Shape:
    """Cut a cell into compartments, `refinement` times as many as it asks for. `traced` is what its file holds."""
    spec = cell.morphology
    assert spec is not None
    at = place / "morphology"
    if spec.compartments is not None:
        return reduced_shape(spec.compartments, at / "compartments")
    cylinders = {} if traced else spec.sections or {}
    branches = traced or lay_out_cylinders(cylinders, at / "sections")
    resistivities = _by_section(cell, RESISTIVITY, units.RESISTIVITY, cell.resistivity or 0.0, branches, place)
    counts = [count * refinement for count in _counts(cell, spec, branches, resistivities, place)]
    if sum(counts) > MOST_COMPARTMENTS:
        raise at.error(f"this makes {sum(counts):,} compartments, but a cell has at most {MOST_COMPARTMENTS:,}")
    sections = []
    first = 0
    for branch, count in zip(branches, counts, strict=True):
        compartments = range(first, first + count)
        sections.append(_cut_section(branch, compartments, resistivities[branch.name], cylinders.get(branch.name)))
        first += count
    tree, section_ends, distances = _join(sections)
    ends = _coordinates(sections)
    is_straight = bool(np.abs(ends[..., 1]).max() < 1e-6)
    return Shape(
        sections={section.branch.name: section.compartments for section in sections},
        regions=regions_of({branch.name: branch.region for branch in branches}),
        areas=np.concatenate([section.areas for section in sections]).reshape(-1, 2).sum(axis=1),
        lengths=np.repeat([section.compartment_length for section in sections], counts),
        distances=distances,
        ends=ends,
        tree=tree,
        section_ends=section_ends,
        is_drawn_to_scale=is_straight or all(cylinder.length is None for cylinder in cylinders.values()),
        refinement=refinement,
    )
