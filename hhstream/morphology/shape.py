"""A cell's compartments, and the tree of conductances that joins them."""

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
EVERYWHERE = "all"


class Tree(NamedTuple):
    """The nodes are the compartments, and then the forks, which have no membrane. Node 0 is the root."""

    parents: Indices  # the root is its own
    conductances: Floats  # to the parent, in nS

    def by_depth(self) -> Indices:
        """Return the nodes from the root outwards. Neighbours in this order seldom depend on one another."""
        depths, ancestors = (self.parents != np.arange(len(self.parents))).astype(np.int64), self.parents
        while ancestors.any():  # each round doubles the reach
            depths, ancestors = depths + depths[ancestors], ancestors[ancestors]
        return np.argsort(depths, kind="stable")


@dataclass(frozen=True)
class Shape:
    """The arrays have an entry for each compartment. The root section comes first."""

    sections: dict[str, range]
    regions: dict[str, list[str]]
    areas: Floats
    lengths: Floats
    distances: Floats  # along the path from the middle of the root
    ends: Floats  # [compartments, 2, 3]
    tree: Tree
    is_drawn_to_scale: bool  # whether `ends` are the cell's own, and not just laid out for a figure
    is_cut: bool = True  # whether its compartments stand for a continuous cable
    refinement: int = 1  # how many compartments stand for each one that the user asked for

    @property
    def size(self) -> int:
        return len(self.areas)

    @property
    def middle_of_root(self) -> int:
        return len(next(iter(self.sections.values()))) // 2

    @property
    def radii(self) -> Floats:
        return self.areas / (2 * math.pi * self.lengths)

    @cached_property
    def section_numbers(self) -> Indices:
        return np.repeat(np.arange(len(self.sections)), [len(part) for part in self.sections.values()])

    @cached_property
    def shares(self) -> Floats:
        """How far along its section each compartment's centre lies."""
        return np.concatenate([(np.arange(len(part)) + 0.5) / len(part) for part in self.sections.values()])

    @property
    def place_names(self) -> NDArray[np.str_]:
        """The centre of each compartment, as `at` would name it."""
        names = list(self.sections)
        return np.array(
            [f"{names[n]}({share:.6g})" for n, share in zip(self.section_numbers, self.shares, strict=True)]
        )

    def locate(self, at: Location, place: Place) -> Indices:
        """Return the compartment that holds a place, or all those of a section or a region."""
        names = sections_named(at.name, self.sections, self.regions, place)
        if at.share is None:
            return np.concatenate([np.arange(self.sections[name].start, self.sections[name].stop) for name in names])
        if len(names) > 1 and at.name != "soma":
            raise place.error(
                f"'{at.name}' has {len(names)} sections. Name one of them, as in {names[0]}({at.share:g})"
            )
        part = self.sections[names[0]]
        return np.array([part[compartment_at(at.share, len(part))]])

    def locate_all(self, places: Iterable[Location] | None, place: Place) -> Indices:
        if places is None:
            return np.array([self.middle_of_root])
        return np.unique(np.concatenate([self.locate(at, place) for at in places]))

    def locate_one(self, at: Location | None, place: Place) -> int:
        """A bare name means the middle of that section."""
        if at is None:
            return self.middle_of_root
        return int(self.locate(at._replace(share=0.5) if at.share is None else at, place)[0])


def compartment_at(share: float, count: int) -> int:
    return min(int(share * count), count - 1)


def sections_named(name: str, sections: Iterable[str], regions: dict[str, list[str]], place: Place) -> list[str]:
    if name in regions:
        return regions[name]
    if name in sections:
        return [name]
    if name == EVERYWHERE:
        return list(sections)
    raise place.error(f"the cell has no section or region '{name}'. {suggest(name, [*regions, EVERYWHERE, *sections])}")
