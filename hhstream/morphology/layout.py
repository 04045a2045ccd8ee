"""Sections and compartments that a config lists by name: putting them in order, and laying them out in space."""

import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from hhstream.config.morphology_schema import Cylinder, Location, Lump
from hhstream.config.places import Place
from hhstream.errors import suggest
from hhstream.morphology.branches import Branch
from hhstream.morphology.shape import SIDES, Shape, Tree

_FAN = math.radians(140)  # the angle over which the children at one joint spread, in a figure


def _parents_first(parents: Mapping[str, str | None], place: Place) -> list[str]:
    """Return the names depth first from the root, once they are known to form one tree."""
    children = defaultdict(list)
    for name, parent in parents.items():
        if parent is not None and parent not in parents:
            raise (place / name / "parent").error(f"unknown parent '{parent}'. {suggest(parent, parents)}")
        children[parent].append(name)
    roots = children[None]
    if len(roots) != 1:
        have = f"{' and '.join(roots[:3])} have none" if roots else "there is no such one"
        raise place.error(f"exactly one of these, the root, has no parent, but {have}")
    order = []
    waiting = list(roots)
    while waiting:
        order.append(waiting.pop())
        waiting += reversed(children[order[-1]])
    if lost := sorted(parents.keys() - set(order)):
        raise (place / lost[0] / "parent").error(f"a loop: the parents of '{lost[0]}' never lead to the root")
    return order


def regions_of(members: Mapping[str, str | None]) -> dict[str, list[str]]:
    """Turn each section's region into each region's sections. A section belongs to the region of its own name too."""
    regions = defaultdict(list)
    for name, region in members.items():
        if region is not None:
            regions[region].append(name)
    for region, names in regions.items():
        if region in members and members[region] != region:
            names.insert(0, region)
    return dict(regions)


def _joint(parent: Location, sections: Mapping[str, Cylinder]) -> tuple[str, float]:
    """Return the section that a child joins, and how far along it."""
    stem, _, side = parent.name.rpartition(".")
    if parent.name not in sections and parent.share is None and side in SIDES:
        return stem, float(SIDES.index(side))
    return parent.name, 1.0 if parent.share is None else parent.share


def lay_out_cylinders(sections: Mapping[str, Cylinder], place: Place) -> list[Branch]:
    """The root starts at the origin, and runs along x. Children fan out in the plane."""
    joints = {name: _joint(spec.parent, sections) for name, spec in sections.items() if spec.parent}
    order = _parents_first({name: joints[name][0] if name in joints else None for name in sections}, place)
    numbers = {name: number for number, name in enumerate(order)}
    siblings = defaultdict(list)
    for name, joint in joints.items():
        siblings[joint].append(name)
    branches: list[Branch] = []
    angles = {order[0]: 0.0}
    for name in order:
        spec = sections[name]
        parent_name, share = joints.get(name, ("", 1.0))
        parent = numbers[parent_name] if name in joints else None
        if parent is not None:
            fan = siblings[joints[name]]
            place_in_fan = (fan.index(name) + 0.5) / len(fan) - 0.5
            angles[name] = angles[parent_name] + math.pi * (1 - share) + _FAN * place_in_fan
        if spec.length is None:
            assert spec.points is not None
            points = spec.points[:, :3]
            diameters = spec.points[:, 3]
        else:
            start = np.zeros(3) if parent is None else branches[parent].at(np.array(share))
            direction = np.array([math.cos(angles[name]), math.sin(angles[name]), 0])
            points = np.array([start, start + spec.length * direction])
            diameters = np.array(spec.diameter)
        count = spec.compartments if spec.areas is None else len(spec.areas)
        branches.append(Branch(name, spec.region, points, diameters, parent, joins_at=share, compartments=count))
    return branches


def reduced_shape(lumps: Mapping[str, Lump], place: Place) -> Shape:
    """Return the shape of a reduced model. For figures, each compartment is a cylinder that is as long as wide."""
    order = _parents_first({name: spec.parent for name, spec in lumps.items()}, place)
    numbers = {name: number for number, name in enumerate(order)}
    parents = np.array([numbers[lumps[name].parent or name] for name in order])
    areas = np.array([lumps[name].area for name in order])
    couplings = np.array([lumps[name].coupling or 0.0 for name in order])
    lengths = np.sqrt(areas / math.pi)
    distances = np.zeros(len(order))
    for number, parent in enumerate(parents[1:], start=1):
        distances[number] = distances[parent] + (lengths[parent] + lengths[number]) / 2
    ends = np.zeros((len(order), 2, 3))
    ends[..., 0] = distances[:, None] + np.outer(lengths, [-0.5, 0.5])
    return Shape(
        sections={name: range(number, number + 1) for name, number in numbers.items()},
        regions=regions_of({name: lumps[name].region for name in order}),
        areas=areas,
        lengths=lengths,
        distances=distances,
        ends=ends,
        tree=Tree(parents, couplings, resistivities=np.full(len(order), np.nan)),
        section_ends=None,
        is_drawn_to_scale=False,
        is_cut=False,
    )
