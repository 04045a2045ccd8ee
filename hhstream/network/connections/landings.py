"""Where on their branched targets the connections of a projection land."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from hhstream.config.morphology_schema import Location
from hhstream.config.places import Place
from hhstream.errors import InputError
from hhstream.morphology.branches import Floats
from hhstream.morphology.shape import Indices, Shape, unknown_place
from hhstream.network.forest.cells import BranchedCells, Places, groups_of

MISSED = -1  # in the place of a row, for a cell that lacks the place


class Landing(Protocol):
    @property
    def is_drawn(self) -> bool:
        """Whether `rows` reads its `shares`."""

    def rows(self, cells: Indices, serials: Indices, shares: Floats, columns: Mapping[str, Floats]) -> Indices:
        """Return the row (see forest.cells) of each connection onto `cells`. `shares` are uniform draws.

        `columns` are those of the rule's block.
        """


@dataclass(frozen=True)
class Scatter:
    """Each connection lands on one of some places, with a chance in proportion to its length or its area."""

    cells: BranchedCells
    places: Places
    sizes: Floats  # by row

    @property
    def is_drawn(self) -> bool:
        return len(self.places.rows) > 1

    def rows(self, cells: Indices, serials: Indices, shares: Floats, columns: Mapping[str, Floats]) -> Indices:
        rows = np.full(len(cells), MISSED)
        for anatomy, own in groups_of(self.cells.anatomy_of[cells]):
            choices = self.places.rows[self.places.starts[anatomy] : self.places.starts[anatomy + 1]]
            if len(choices):
                cumulative = np.cumsum(self.sizes[choices])
                rows[own] = choices[np.searchsorted(cumulative, shares[own] * cumulative[-1])]
        return rows


class ListedPlaces(NamedTuple):
    """A place for each connection, in the order of the rule's list."""

    names: list[str]  # the distinct sections
    sections: Indices  # of each connection, in `names`
    shares: Floats  # of the way along it. NaN stands for its middle, or goes with a name such as dend.end
    error: Callable[[int, str], InputError]  # blames a connection

    @classmethod
    def of(cls, sections: list[str], shares: Floats, error: Callable[[int, str], InputError]) -> "ListedPlaces":
        numbers = {name: number for number, name in enumerate(dict.fromkeys(sections))}
        return cls(list(numbers), np.array([numbers[name] for name in sections], np.int64), shares, error)


def _nodes_of_section(shape: Shape, name: str, place: Place) -> range:
    """A section may be given by its number, in the cell's own order."""
    if name in shape.sections:
        return shape.sections[name]
    if name.isascii() and name.isdigit() and int(name) < len(shape.sections):
        return list(shape.sections.values())[shape.section_ids.index(int(name)) if shape.section_ids else int(name)]
    middle = shape.find(Location(name, None), place, one=True)
    if not len(middle):
        return range(0)
    node = int(middle[0])
    is_end = name.rpartition(".")[2] in ("start", "end")
    return range(node, node + 1) if is_end else list(shape.sections.values())[shape.section_numbers[node]]


@dataclass(frozen=True)
class Listed:
    """Each connection lands where its list says."""

    by_connection: Indices  # the row of each, or MISSED if its target is not one of these cells
    is_drawn: bool = False

    @classmethod
    def resolve(cls, listed: ListedPlaces, targets: Indices, cells: BranchedCells, place: Place) -> "Listed":
        """`targets` has the cell of each connection, or -1 if it is none of `cells`."""
        own = np.flatnonzero(targets >= 0)
        anatomies = cells.anatomy_of[targets[own]]
        pairs, examples, pair_of = np.unique(
            anatomies * len(listed.names) + listed.sections[own], return_index=True, return_inverse=True
        )
        firsts, counts = np.empty((2, len(pairs)), np.int64)
        for number, pair in enumerate(pairs.tolist()):
            anatomy, section = divmod(pair, len(listed.names))
            shape, name = cells.shapes[anatomy], listed.names[section]
            nodes = _nodes_of_section(shape, name, place)
            if not nodes:
                raise listed.error(int(own[examples[number]]), unknown_place(name, [shape]))
            firsts[number], counts[number] = nodes.start, len(nodes)
        shares = np.nan_to_num(listed.shares[own], nan=0.5)
        along = np.minimum((shares * counts[pair_of]).astype(np.int64), counts[pair_of] - 1)
        rows = np.full(len(targets), MISSED)
        rows[own] = cells.first_rows[anatomies] + firsts[pair_of] + along
        return cls(rows)

    def rows(self, cells: Indices, serials: Indices, shares: Floats, columns: Mapping[str, Floats]) -> Indices:
        return self.by_connection[serials]
