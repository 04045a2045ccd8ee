"""The branched cells of one population: the type and the shape of each, and the places on them.

There are three ways to count a node:

    node    within its cell, as the cell's Shape does
    row     within the population's distinct anatomies, end to end. Copies of a cell share their rows
    id      within the population, with the nodes of its cells end to end
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hhstream.config.cell_schema import Cell
from hhstream.config.morphology_schema import Location
from hhstream.config.places import Place
from hhstream.model.cells.cell_types import CellType
from hhstream.morphology.branches import Floats
from hhstream.morphology.shape import Indices, Mask, Shape, depths_in, unknown_place


@dataclass(frozen=True, eq=False)
class BranchedType:
    """A cell type with the shapes that it has in one population. A built-in point cell has no `spec`."""

    spec: Cell | None
    cell: CellType
    shapes: list[Shape]
    place: Place


def starts_of(counts: Iterable[int] | Indices) -> Indices:
    """Return where each of some stretches starts if they lie end to end, and where the last one stops."""
    return np.append(0, np.cumsum(counts if isinstance(counts, np.ndarray) else list(counts), dtype=np.int64))


def stretches(firsts: Indices, counts: Indices) -> Indices:
    """Return the numbers of some stretches, end to end."""
    starts = starts_of(counts)
    return np.repeat(firsts - starts[:-1], counts) + np.arange(starts[-1])


def groups_of(numbers: Indices) -> Iterator[tuple[int, Indices]]:
    """Yield each distinct number, in rising order, with the positions at which it stands."""
    if len(numbers) and numbers.min() == numbers.max():
        yield int(numbers[0]), np.arange(len(numbers))
        return
    order = np.argsort(numbers, kind="stable")
    distinct, firsts = np.unique(numbers[order], return_index=True)
    yield from zip(distinct.tolist(), np.split(order, firsts[1:]), strict=False)


def distinct_patterns(traits: list[Mask]) -> Indices:
    """Number the distinct combinations of some traits, and return the number of each entry's."""
    packed = np.ascontiguousarray(np.packbits(np.stack(traits, axis=1), axis=1))
    return np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)[1]


class Places(NamedTuple):
    """Some nodes of each anatomy: those of anatomy a are rows[starts[a] : starts[a + 1]]."""

    rows: Indices
    starts: Indices


class BranchedCells:
    """`anatomy_of` gives each cell its anatomy, which counts through the shapes of each type in turn."""

    def __init__(self, types: list[BranchedType], anatomy_of: Indices) -> None:
        self.types = types
        self.anatomy_of = anatomy_of
        self.shapes = [shape for kind in types for shape in kind.shapes]
        self.first_anatomies = starts_of(len(kind.shapes) for kind in types)  # of each type
        self.first_rows = starts_of(shape.node_count for shape in self.shapes)  # of each anatomy
        self.first_ids = starts_of(np.diff(self.first_rows)[anatomy_of])  # of each cell
        self._found: dict[tuple[tuple[Location, ...] | None, bool], Places] = {}

    @property
    def size(self) -> int:
        return len(self.anatomy_of)

    @property
    def row_count(self) -> int:
        return int(self.first_rows[-1])

    @property
    def are_copies(self) -> bool:
        return len(self.shapes) == 1

    def _by_row(self, of_shape: Callable[[Shape], np.ndarray]) -> np.ndarray:
        return np.concatenate([of_shape(shape) for shape in self.shapes])

    @cached_property
    def is_compartment(self) -> Mask:
        """By row. Any other node is the end of a section."""
        return self._by_row(lambda shape: np.arange(shape.node_count) < shape.size)

    @cached_property
    def areas(self) -> Floats:
        """By row, in um2. An end has that of the compartment beside it, which gives densities there a meaning."""
        return self._by_row(lambda shape: shape.areas[shape.compartments_of_nodes])

    @cached_property
    def lengths(self) -> Floats:
        """By row, in um; as `areas`."""
        return self._by_row(lambda shape: shape.lengths[shape.compartments_of_nodes])

    @cached_property
    def distances(self) -> Floats:
        """By row, in um; as `areas`."""
        return self._by_row(lambda shape: shape.distances[shape.compartments_of_nodes])

    @cached_property
    def parents(self) -> Indices:
        """The row of each row's parent. A root is its own."""
        firsts = np.repeat(self.first_rows[:-1], np.diff(self.first_rows))
        return firsts + self._by_row(lambda shape: shape.tree.parents)

    @cached_property
    def depths(self) -> Indices:
        """By row: the links between the node and its root."""
        return depths_in(self.parents)

    @cached_property
    def conductances(self) -> Floats:
        """By row; see Tree."""
        return self._by_row(lambda shape: shape.tree.conductances)

    @cached_property
    def resistivities(self) -> Floats:
        """By row; see Tree."""
        return self._by_row(lambda shape: shape.tree.resistivities)

    def place_names(self, rows: Indices) -> np.ndarray:
        """Return these nodes as `at` would name them."""
        return self._by_row(lambda shape: shape.place_names)[rows]

    def rows_of_type(self, number: int) -> slice:
        first, stop = self.first_rows[self.first_anatomies[number : number + 2]]
        return slice(int(first), int(stop))

    def types_of(self, cells: Indices) -> Indices:
        return np.searchsorted(self.first_anatomies, self.anatomy_of[cells], side="right") - 1

    def ids_in(self, cells: range) -> Indices:
        """Return all the nodes of some cells."""
        return np.arange(self.first_ids[cells.start], self.first_ids[cells.stop])

    def ids_of(self, cells: Indices, rows: Indices) -> Indices:
        return self.first_ids[cells] + rows - self.first_rows[self.anatomy_of[cells]]

    def cells_and_rows(self, ids: Indices) -> tuple[Indices, Indices]:
        cells = np.searchsorted(self.first_ids, ids, side="right") - 1
        return cells, ids - self.first_ids[cells] + self.first_rows[self.anatomy_of[cells]]

    def _places(self, nodes: list[Indices]) -> Places:
        counts = np.array([len(own) for own in nodes])
        return Places(np.concatenate(nodes) + np.repeat(self.first_rows[:-1], counts), starts_of(counts))

    def find(self, at: Iterable[Location] | None, place: Place, *, one: bool = False) -> Places:
        """Return the nodes that `at` names, in rising order. With no `at`, that is the middle of the root.

        A cell that lacks a place has no node for it. With `one`, a section's bare name means its middle.
        """
        key = None if at is None else tuple(at), one
        if key not in self._found:
            nodes = [np.array([shape.middle_of_root]) for shape in self.shapes]
            if key[0] is not None:
                found = [[shape.find(location, place, one=one) for location in key[0]] for shape in self.shapes]
                nodes = [np.unique(np.concatenate(own)) for own in found]
            self._found[key] = self._places(nodes)
        return self._found[key]

    def find_or_root(self, at: Location | None, place: Place) -> Indices:
        """Return one row for each anatomy: that of `at`, or the middle of the root where a cell lacks it."""
        rows = self.find(None, place).rows.copy()
        if at is not None:
            found = self.find([at], place, one=True)
            rows[np.diff(found.starts) > 0] = found.rows
        return rows

    def mask(self, places: Iterable[Places]) -> Mask:
        """Return, by row, where any of these lie."""
        mask = np.zeros(self.row_count, bool)
        for each in places:
            mask[each.rows] = True
        return mask

    def where(self, mask: Mask) -> Places:
        """Return the places at which a mask over the rows is true."""
        rows = np.flatnonzero(mask)
        return Places(rows, np.searchsorted(rows, self.first_rows))

    def on_cells(self, places: Places, cells: Indices) -> tuple[Indices, Indices]:
        """Return the ids of some places on some cells, and for each the position of its cell in `cells`."""
        anatomies = self.anatomy_of[cells]
        counts = np.diff(places.starts)[anatomies]
        positions = np.repeat(np.arange(len(cells)), counts)
        return self.ids_of(cells[positions], places.rows[stretches(places.starts[anatomies], counts)]), positions


def require_places(at: Iterable[Location] | None, populations: list[BranchedCells], place: Place) -> None:
    """Refuse a place that no cell has."""
    for location in at or ():
        if not any(len(cells.find([location], place).rows) for cells in populations):
            raise place.error(unknown_place(location.name, [shape for cells in populations for shape in cells.shapes]))
