"""A population of edges. Only the rows and the columns that are asked for are read."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import h5py
import numpy as np

from hhstream.errors import InputError
from hhstream.formats.sonata import hdf5_tables as tables
from hhstream.formats.sonata.hdf5_tables import WINDOW, Floats, Indices, Mask
from hhstream.formats.sonata.type_tables import TypeTable

SECTION = ("sec_id", "afferent_section_id")  # the older name and the newer one
POSITION = ("sec_x", "afferent_section_pos")
_TARGETS, _SOURCES, _TYPES = "target_node_id", "source_node_id", "edge_type_id"


@dataclass(frozen=True)
class Census:
    """What one pass over the targets, the types and the positions of all the edges shows."""

    by_target: Indices  # the number of edges onto each node
    by_type: Indices  # and of each row of the table of types
    is_sorted: bool  # by target
    has_ends: bool  # whether any lies at the very start or end of a section


class EdgeTable:
    def __init__(self, path: Path, types: Path, name: str) -> None:
        self.path = path
        self.name = name
        self.types = TypeTable(types, _TYPES, name)
        with tables.opened(path) as file:
            population = file["edges"][name]
            self.count = len(tables.column(population, _TYPES))
            self.source = self._population_of(tables.column(population, _SOURCES, self.count))
            self.target = self._population_of(tables.column(population, _TARGETS, self.count))
            groups = tables.numbered_groups(population)
            self.group_columns = {number: tables.dataset_names(group) for number, group in groups.items()}

    @staticmethod
    def _population_of(ids: h5py.Dataset) -> str:
        if "node_population" not in ids.attrs:
            raise InputError(f"{tables.where(ids)} lacks the attribute 'node_population'")
        return tables.as_text(ids.attrs["node_population"])

    def error(self, row: int, message: str) -> InputError:
        return InputError(f"{self.path}: /edges/{self.name}, row {row}: {message}")

    def in_groups(self, *names: str) -> bool:
        """Whether any edge has one of these attributes for itself."""
        return any(name in columns for columns in self.group_columns.values() for name in names)

    def require_nodes(self, ids: Indices, rows: Indices, size: int, population: str) -> None:
        if len(wrong := np.flatnonzero((ids < 0) | (ids >= size))):
            message = f"{ids[wrong[0]]} is not a node of '{population}'. Its ids run from 0 to {size - 1}"
            raise self.error(int(rows[wrong[0]]), message)

    def scan(self, size: int, span: range | None = None) -> Iterator[tuple[Indices, Indices, Indices]]:
        """Yield some rows at a time, with their targets among `size` nodes, and their rows of the table of types."""
        span = range(self.count) if span is None else span
        with tables.opened(self.path) as file:
            population = file["edges"][self.name]
            for start in span[::WINDOW]:
                stop = min(start + WINDOW, span.stop)
                rows = np.arange(start, stop)
                targets = tables.whole_numbers(population[_TARGETS], start, stop)
                self.require_nodes(targets, rows, size, self.target)
                type_ids = tables.whole_numbers(population[_TYPES], start, stop)
                types = self.types.find(type_ids)
                if len(wrong := np.flatnonzero(types < 0)):
                    raise self.error(start + wrong[0], f"the {_TYPES} {type_ids[wrong[0]]} is not in {self.types.path}")
                yield rows, targets, types

    def _has_ends(self) -> bool:
        if any(row.number(name) in (0, 1) for row in self.types.rows for name in POSITION):
            return True
        with tables.opened(self.path) as file:
            for group in tables.numbered_groups(file["edges"][self.name]).values():
                for positions in (tables.column(group, name) for name in POSITION if name in group):
                    for start in range(0, len(positions), WINDOW):
                        if np.isin(positions[start : start + WINDOW], (0, 1)).any():
                            return True
        return False

    @lru_cache(maxsize=16)  # noqa: B019 - `open_edges` keeps as many tables alive anyway
    def census(self, size: int) -> Census:
        """`size` is that of the target population."""
        by_target = np.zeros(size, np.int64)
        by_type = np.zeros(len(self.types.rows), np.int64)
        is_sorted = True
        last = 0
        for _, targets, types in self.scan(size):
            by_target += np.bincount(targets, minlength=size)
            by_type += np.bincount(types, minlength=len(by_type))
            is_sorted &= bool((np.diff(targets, prepend=last) >= 0).all())
            last = targets[-1]
        return Census(by_target, by_type, is_sorted, self._has_ends())

    def rows_onto(self, nodes: range, size: int, is_wanted_type: Mask) -> tuple[Indices, Indices, Indices]:
        """Return the rows, targets and types of the edges of some types onto some of `size` nodes, by target."""
        census = self.census(size)
        span = None
        if census.is_sorted:
            span = range(census.by_target[: nodes.start].sum(), census.by_target[: nodes.stop].sum())
        found: list[Indices] = [np.empty((3, 0), np.int64)]
        for rows, targets, types in self.scan(size, span):
            wanted = is_wanted_type[types] & (targets >= nodes.start) & (targets < nodes.stop)
            found.append(np.stack([rows[wanted], targets[wanted], types[wanted]]))
        joined = np.concatenate(found, axis=1)
        rows, targets, types = joined if census.is_sorted else joined[:, np.argsort(joined[1], kind="stable")]
        return rows, targets, types


class EdgeRows:
    """The attributes of some edges of an open file. Those in an edge's group go before those of its type."""

    def __init__(self, table: EdgeTable, file: h5py.File, rows: Indices, types: Indices) -> None:
        self.table = table
        self.rows = rows
        self.types = types
        self._population = file["edges"][table.name]
        self._group_ids = self._ids("edge_group_id", default=np.zeros(len(rows), np.int64))
        self._group_indices = self._ids("edge_group_index", default=rows)
        if table.group_columns:
            self.refuse(
                ~np.isin(self._group_ids, list(table.group_columns)), "there is no group with its edge_group_id"
            )

    def _ids(self, name: str, default: Indices) -> Indices:
        if name not in self._population:
            return default
        values = tables.gather(tables.column(self._population, name, self.table.count), self.rows)
        self.refuse(values != np.floor(values), f"its {name} is not a whole number")
        return values.astype(np.int64)

    def refuse(self, wrong: Mask, message: str) -> None:
        if wrong.any():
            raise self.table.error(int(self.rows[wrong.argmax()]), message)

    def sources(self, size: int) -> Indices:
        ids = self._ids(_SOURCES, default=self.rows)
        self.table.require_nodes(ids, self.rows, size, self.table.source)
        return ids

    def numbers(self, *names: str) -> Floats:
        """Return the first of these attributes that each edge has, or else NaN."""
        values: Floats = np.full(len(self.rows), np.nan)
        for name in reversed(names):
            if name in self.table.types.columns:
                of_types = np.array([row.number(name) for row in self.table.types.rows])[self.types]
                values = np.where(np.isnan(of_types), values, of_types)
        for number, columns in self.table.group_columns.items():
            for name in reversed(names):
                if name in columns:
                    own = self._group_ids == number
                    dataset = tables.column(self._population[str(number)], name)
                    outside = (self._group_indices < 0) | (self._group_indices >= len(dataset))
                    self.refuse(own & outside, f"its edge_group_index is beyond the end of {number}/{name}")
                    values[own] = tables.gather(dataset, self._group_indices[own])
        return values


@lru_cache(maxsize=16)
def _table(path: Path, types: Path, name: str, versions: tuple[tuple[int, int], ...]) -> EdgeTable:
    return EdgeTable(path, types, name)


def open_edges(path: Path, types: Path, name: str) -> EdgeTable:
    """All the projections from one population of edges share its table and census, until one of its files changes."""
    versions = tuple((status.st_mtime_ns, status.st_size) for status in (path.stat(), types.stat()))
    return _table(path.absolute(), types.absolute(), name, versions)
