"""From a cell's `morphology` to its compartments.

A section is cut into equal compartments with a node at each centre, and nodes of no area at its ends.
"""

import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from hhstream.config import units
from hhstream.config.cell_schema import Cell
from hhstream.config.morphology_schema import Cylinder, Lump
from hhstream.config.places import Place
from hhstream.errors import suggest
from hhstream.morphology.branches import Branch, Floats
from hhstream.morphology.shape import Shape, Tree, compartment_at, sections_named

RESISTIVITY = "resistivity"
MOST_COMPARTMENTS = 10_000_000
_NANOSIEMENS = 1e5  # 1 / (Ohm cm / um)
_MEGAOHM = 100.0  # Ohm cm / um
_FAN = math.radians(70)  # between the outermost children of a section, in a figure


def _parents_first(parents: Mapping[str, str | None], place: Place) -> list[str]:
    children = defaultdict(list)
    for name, parent in parents.items():
        if parent is not None and parent not in parents:
            raise (place / name / "parent").error(f"unknown parent '{parent}'. {suggest(parent, parents)}")
        children[parent].append(name)
    if len(children[None]) != 1:
        have = f"{' and '.join(children[None][:3])} have none" if children[None] else "there is no such one"
        raise place.error(f"exactly one of these, the root, has no parent, but {have}")
    order, waiting = [], list(children[None])
    while waiting:
        order.append(waiting.pop())
        waiting += reversed(children[order[-1]])
    if lost := sorted(parents.keys() - set(order)):
        raise (place / lost[0] / "parent").error(f"a loop: the parents of '{lost[0]}' never lead to the root")
    return order


def _from_cylinders(sections: Mapping[str, Cylinder], place: Place) -> list[Branch]:
    """The root starts at the origin, and runs along x. Children fan out in the plane."""
    order = _parents_first({name: spec.parent and spec.parent.name for name, spec in sections.items()}, place)
    numbers, siblings = {name: number for number, name in enumerate(order)}, defaultdict(list)
    joints = {
        name: (x.parent.name, 1.0 if x.parent.share is None else x.parent.share)
        for name, x in sections.items()
        if x.parent
    }
    for name, joint in joints.items():
        siblings[joint].append(name)
    branches: list[Branch] = []
    angles: dict[str, float] = {}
    start: Floats
    for name in order:
        spec, start, angle, parent, share = sections[name], np.zeros(3), 0.0, None, 1.0
        if name in joints:
            (parent_name, share), fan = joints[name], siblings[joints[name]]
            parent = numbers[parent_name]
            start = branches[parent].at(np.array(share))
            angle = angles[parent_name] + math.pi * (1 - share) + _FAN * ((fan.index(name) + 0.5) / len(fan) - 0.5) * 2
        angles[name] = angle
        if spec.length is None:
            points, diameters = spec.points[:, :3], spec.points[:, 3]
        else:
            points = np.array([start, start + spec.length * np.array([math.cos(angle), math.sin(angle), 0])])
            diameters = np.array(spec.diameter)
        count = spec.compartments if spec.areas is None else len(spec.areas)
        branches.append(Branch(name, spec.region, points, diameters, parent, share, count))
    return branches


def _regions(members: Mapping[str, str | None]) -> dict[str, list[str]]:
    regions = defaultdict(list)
    for name, region in members.items():
        if region is not None:
            regions[region].append(name)
    return {
        region: [region, *names] if members.get(region, region) != region else names
        for region, names in regions.items()
    }


def _from_lumps(lumps: Mapping[str, Lump], place: Place) -> Shape:
    order = _parents_first({name: spec.parent for name, spec in lumps.items()}, place)
    numbers = {name: number for number, name in enumerate(order)}
    parents = np.array([numbers[lumps[name].parent or name] for name in order])
    areas = np.array([lumps[name].area for name in order])
    lengths, distances = np.sqrt(areas / math.pi), np.zeros(len(order))  # of cylinders that are as long as wide
    for number, parent in enumerate(parents[1:], start=1):
        distances[number] = distances[parent] + (lengths[parent] + lengths[number]) / 2
    ends = np.zeros((len(order), 2, 3))
    ends[..., 0] = distances[:, None] + np.outer(lengths, [-0.5, 0.5])
    tree = Tree(parents, np.array([lumps[name].coupling or 0.0 for name in order]))
    sections = {name: range(number, number + 1) for name, number in numbers.items()}
    regions = _regions({name: lumps[name].region for name in order})
    return Shape(sections, regions, areas, lengths, distances, ends, tree, is_drawn_to_scale=False, is_cut=False)


class _Nodes:
    """The tree as it grows. A fork is added only when a section joins it."""

    def __init__(self, size: int) -> None:
        self.parents, self.resistances, self.distances = list(range(size)), [math.inf] * size, [0.0] * size

    def add_fork(self, parent: int, resistance: float, distance: float) -> int:
        self.parents.append(parent)
        self.resistances.append(resistance)
        self.distances.append(distance)
        return len(self.parents) - 1


def _tree(branches: list[Branch], parts: list[range], resistances: list[Floats]) -> tuple[Tree, Floats]:
    """Return the tree and the compartments' distances. `resistances` are those of each section's halves."""
    nodes, forks = _Nodes(parts[-1].stop), {}

    def node_at(number: int, share: float) -> int:
        branch, part = branches[number], parts[number]
        while share == 0 and branch.parent is not None:  # the start of a section is the place that it joins
            number, share = branch.parent, branch.joins_at
            branch, part = branches[number], parts[number]
        if 0 < share < 1:
            return part[compartment_at(share, len(part))]
        if (number, share) not in forks:
            end = -1 if share else 0
            distance = nodes.distances[part[end]] + branch.length / len(part) / 2
            forks[number, share] = nodes.add_fork(part[end], resistances[number][end], distance)
        return forks[number, share]

    for branch, part, halves in zip(branches, parts, resistances, strict=True):
        centres = (np.arange(len(part)) + 0.5) * branch.length / len(part)
        parent = 0 if branch.parent is None else node_at(branch.parent, branch.joins_at)
        distances = np.abs(centres - branch.length / 2) if branch.parent is None else centres + nodes.distances[parent]
        nodes.parents[part.start : part.stop] = [parent, *part[:-1]]
        nodes.resistances[part.start : part.stop] = [halves[0], *(halves[1:-1:2] + halves[2::2])]
        nodes.distances[part.start : part.stop] = distances
    nodes.resistances[0] = math.inf
    tree = Tree(np.array(nodes.parents), _NANOSIEMENS / np.array(nodes.resistances))
    return tree, np.array(nodes.distances[: parts[-1].stop])


def _by_section(
    cell: Cell, key: str, unit: units.Unit, default: float, branches: list[Branch], place: Place
) -> dict[str, float]:
    """Return a value that regions may set for whole sections."""
    values, regions = {branch.name: default for branch in branches}, _regions({x.name: x.region for x in branches})
    for region, settings in cell.regions.items():
        names, at = (
            sections_named(region, values, regions, place / "regions" / region),
            place / "regions" / region / key,
        )
        if isinstance(given := settings.get(key), units.Quantity) and given.number > 0:
            with at.blame():
                values |= dict.fromkeys(names, float(given.to(unit)))
        elif given is not None and key == RESISTIVITY:
            raise at.error("expected one positive value, such as 100 ohm cm")
    return values


def _halves(branch: Branch, count: int, resistivity: float, spec: Cylinder | None) -> tuple[Floats, Floats]:
    """Return the areas and the resistances of the halves of a section's compartments."""
    if spec is None or spec.areas is None:
        halves = branch.halves(count)
        return halves.areas, halves.narrowness * resistivity
    parts, listed = count // len(spec.areas), spec.resistances * _MEGAOHM
    resistances = np.concatenate([listed[:1], np.repeat(listed[1:-1] / 2, 2), listed[-1:]])
    return np.repeat(spec.areas / (2 * parts), 2 * parts), np.repeat(resistances / parts, parts)


def in_written_order(cell: Cell, shape: Shape) -> NDArray[np.int64]:
    """Return the compartments in the order in which the cell's sections are written."""
    assert cell.morphology is not None
    names = cell.morphology.sections or cell.morphology.compartments or shape.sections
    return np.concatenate([np.arange(shape.sections[name].start, shape.sections[name].stop) for name in names])


def cut(cell: Cell, traced: list[Branch] | None, place: Place, refinement: int = 1) -> Shape:
    """Cut a cell into compartments, `refinement` times as many as it asks for. `traced` is what its file holds."""
    spec, at = cell.morphology, place / "morphology"
    assert spec is not None
    if spec.compartments is not None:
        return _from_lumps(spec.compartments, at / "compartments")
    branches = traced or _from_cylinders(spec.sections or {}, at / "sections")
    resistivities = _by_section(cell, RESISTIVITY, units.RESISTIVITY, cell.resistivity or 0.0, branches, place)
    counts = [branch.compartments or branch.count_by_length(spec.max_length or math.inf) for branch in branches]
    if spec.d_lambda:
        with (place / "capacitance").blame():
            usual = abs(cell.capacitance.to(units.CAPACITANCE))
        capacitances = _by_section(cell, "capacitance", units.CAPACITANCE, usual, branches, place)
        counts = [
            x.compartments or x.count_by_d_lambda(spec.d_lambda, resistivities[x.name], capacitances[x.name])
            for x in branches
        ]
    if sum(counts) * refinement > MOST_COMPARTMENTS:
        raise at.error(
            f"this makes {sum(counts) * refinement:,} compartments, but a cell has at most {MOST_COMPARTMENTS:,}"
        )
    stops = np.cumsum(counts) * refinement
    parts = [range(stop - count * refinement, stop) for stop, count in zip(stops.tolist(), counts, strict=True)]
    pairs = list(zip(branches, parts, strict=True))
    halves = [_halves(x, len(part), resistivities[x.name], (spec.sections or {}).get(x.name)) for x, part in pairs]
    tree, distances = _tree(branches, parts, [resistances for _, resistances in halves])
    corners = [branch.at(np.linspace(0, 1, len(part) + 1)) for branch, part in pairs]
    ends = np.concatenate([np.stack([points[:-1], points[1:]], axis=1) for points in corners])
    return Shape(
        {branch.name: part for branch, part in pairs},
        _regions({branch.name: branch.region for branch in branches}),
        np.concatenate([areas.reshape(-1, 2).sum(axis=1) for areas, _ in halves]),
        np.concatenate([np.full(len(part), branch.length / len(part)) for branch, part in pairs]),
        distances,
        ends,
        tree,
        is_drawn_to_scale=all(x.length is None for x in (spec.sections or {}).values())
        or np.abs(ends[..., 1]).max() < 1e-6,
        refinement=refinement,
    )
