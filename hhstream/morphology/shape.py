"""A cell's compartments, and the tree of conductances that joins them.

The nodes of the tree are the compartments, and after them the ends of sections. An end has no membrane.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhstream.config.morphology_schema import Location
from hhstream.config.places import Place
from hhstream.errors import suggest
from hhstream.morphology.branches import Floats

Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]
EVERYWHERE = "all"
SIDES = ("start", "end")  # of a section, as in "dend.end"


class Tree(NamedTuple):
    """How the nodes are joined. Node 0 is the root."""

    parents: Indices  # the root is its own
    conductances: Floats  # to the parent, in nS
    resistivities: Floats  # Ohm cm, for which each conductance holds; NaN where it was given directly


def depths_in(parents: Indices) -> Indices:
    """Return how many links lie between each node and its root. A root is its own parent."""
    depths = (parents != np.arange(len(parents))).astype(np.int64)
    ancestors = parents
    while (above := depths[ancestors]).any():  # each round doubles the reach
        depths = depths + above
        ancestors = ancestors[ancestors]
    return depths


@dataclass(frozen=True, eq=False)
class Shape:
    """The arrays have an entry for each compartment, unless they say otherwise. The root section comes first."""

    sections: dict[str, range]
    regions: dict[str, list[str]]
    areas: Floats  # um2
    lengths: Floats
    distances: Floats  # along the path from the middle of the root
    ends: Floats  # [compartments, 2, 3]: the coordinates of each compartment's two ends
    tree: Tree
    section_ends: Indices | None  # [sections, 2]: the node at the start and at the end. A reduced model has none
    is_drawn_to_scale: bool  # whether `ends` are the cell's own, and not just laid out for a figure
    is_cut: bool = True  # whether its compartments stand for a continuous cable
    refinement: int = 1  # how many compartments stand for each one that the user asked for
    section_ids: tuple[int, ...] | None = None  # by which SONATA files know the sections, unless that is their order

    @property
    def size(self) -> int:
        """The number of compartments."""
        return len(self.areas)

    @property
    def node_count(self) -> int:
        return len(self.tree.parents)

    @property
    def middle_of_root(self) -> int:
        return len(next(iter(self.sections.values()))) // 2

    @property
    def centre(self) -> Floats:
        """The coordinates of the middle of the root section."""
        count = len(next(iter(self.sections.values())))
        middle = self.ends[count // 2]
        return middle.mean(axis=0) if count % 2 else middle[0]

    @property
    def radii(self) -> Floats:
        return self.areas / (2 * math.pi * self.lengths)

    @cached_property
    def compartments_of_nodes(self) -> Indices:
        """For each node, the compartment that it is, or of which it is an end."""
        return np.append(np.arange(self.size), self.tree.parents[self.size :])

    @cached_property
    def section_numbers(self) -> Indices:
        """The section of each node. Where sections meet, the node is the parent's."""
        counts = [len(part) for part in self.sections.values()]
        return np.repeat(np.arange(len(counts)), counts)[self.compartments_of_nodes]

    @cached_property
    def shares(self) -> Floats:
        """How far along its section each node lies."""
        bounds = np.array([(part.start, len(part)) for part in self.sections.values()])
        firsts, counts = bounds[self.section_numbers].T
        shares = (self.compartments_of_nodes - firsts + 0.5) / counts
        if self.section_ends is not None:
            ends = np.arange(self.size, self.node_count)
            shares[ends] = self.section_ends[self.section_numbers[ends], 1] == ends
        return shares

    @cached_property
    def place_names(self) -> NDArray[np.str_]:
        """Each node, as `at` would name it."""
        names = list(self.sections)
        nodes = zip(self.section_numbers.tolist(), self.shares.tolist(), strict=True)
        return np.array([place_name(names[section], share) for section, share in nodes])

    @cached_property
    def _numbers_of_sections(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self.sections)}

    def _named(self, name: str) -> tuple[list[str], str | None]:
        """Return the sections that a name stands for, if any, and the side if it names an end of them."""
        if sections := sections_named(name, self.sections, self.regions):
            return sections, None
        stem, _, side = name.rpartition(".")
        if side in SIDES and self.section_ends is not None:
            return sections_named(stem, self.sections, self.regions), side
        return [], None

    def find(self, at: Location, place: Place, *, one: bool = False) -> Indices:
        """Return the node at a place, or all those of a section or a region. It is empty if the cell lacks the place.

        With `one`, the bare name of a section means its middle.
        """
        names, side = self._named(at.name)
        if not names:
            return np.arange(0)
        share = 0.5 if one and at.share is None else at.share
        if side and at.share is not None:
            raise place.error(f"'{at.name}' is one place already. Leave out ({at.share:g})")
        if share is not None and len(names) > 1 and at.name.partition(".")[0] != "soma":
            example = f"{names[0]}.{side}" if side else f"{names[0]}({share:g})"
            raise place.error(f"'{at.name}' has {len(names)} sections. Name one of them, as in {example}")
        if side and self.section_ends is not None:
            numbers = [self._numbers_of_sections[name] for name in (names[:1] if one else names)]
            return self.section_ends[numbers, SIDES.index(side)]
        if share is None:
            return np.array([compartment for name in names for compartment in self.sections[name]])
        part = self.sections[names[0]]
        return np.array([part[compartment_at(share, len(part))]])

    def locate(self, at: Location, place: Place) -> Indices:
        """As `find`, but a place that the cell lacks is an error."""
        nodes = self.find(at, place)
        if not len(nodes):
            raise place.error(unknown_place(at.name, [self]))
        return nodes


def place_name(section: str, share: float) -> str:
    """Name the node that lies this share of the way along a section."""
    return f"{section}.{SIDES[int(share)]}" if share in (0, 1) else f"{section}({share:.6g})"


def compartment_at(share: float, count: int) -> int:
    """Return which of a section's `count` compartments holds a place."""
    return min(int(share * count), count - 1)


def sections_named(name: str, sections: Iterable[str], regions: dict[str, list[str]]) -> list[str]:
    """Return the sections of a region, or the one of that name, or none."""
    if name in regions:
        return regions[name]
    if name in sections:
        return [name]
    return list(sections) if name == EVERYWHERE else []


def unknown_place(name: str, shapes: list[Shape]) -> str:
    """Say that none of these shapes has a section or a region, and which was probably meant."""
    known = {EVERYWHERE: None}
    for shape in shapes[:20]:
        known |= dict.fromkeys([*shape.regions, *shape.sections])
    stem, _, side = name.rpartition(".")
    if side in SIDES and stem in known:
        return f"'{stem}' is a whole compartment, and has no node at its {side}. Write {stem}"
    subject = "the cell has no" if len(shapes) == 1 else "none of the cells has a"
    return f"{subject} section or region '{name}'. {suggest(name, known)}"


def point_shape() -> Shape:
    """Return the shape of a point cell: one compartment, called soma. Its area is not the cell's."""
    return Shape(
        sections={"soma": range(1)},
        regions={},
        areas=np.ones(1),
        lengths=np.ones(1),
        distances=np.zeros(1),
        ends=np.zeros((1, 2, 3)),
        tree=Tree(np.zeros(1, np.int64), np.zeros(1), np.full(1, np.nan)),
        section_ends=None,
        is_drawn_to_scale=False,
        is_cut=False,
    )
