"""A population of nodes, with the attributes that each has from its group or else from its type.

Every array has an entry for each id from 0 to the largest, so that a cell's index is its node id.
"""

from functools import cached_property
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from hhstream.config.places import Place
from hhstream.config.sonata_schema import NodeFile
from hhstream.errors import InputError, shorten
from hhstream.formats.sonata import hdf5_tables as tables
from hhstream.formats.sonata.hdf5_tables import Floats, Indices, Mask
from hhstream.formats.sonata.type_tables import NO_VALUE, TypeTable

Attributes = NDArray[np.object_]  # None where a node lacks the attribute
VIRTUAL, BIOPHYSICAL = "virtual", "biophysical"
POINT_TYPES = ("point_neuron", "point_process")
_MOST_UNUSED_IDS = 1_000_000


def _values_of(group: h5py.Group, name: str) -> NDArray[np.generic]:
    """Read a dataset, with its text decoded and its enumeration looked up."""
    dataset = group[name]
    if not dataset.shape:
        raise InputError(f"{tables.where(dataset)} should have a row for each node of its group")
    values = dataset[()]
    if isinstance(library := group.get(f"@library/{name}"), h5py.Dataset):
        values = tables.gather(library, tables.whole_numbers(tables.column(group, name)))
    if values.dtype.kind in "OS" and values.ndim == 1:
        texts = map(tables.as_text, values)
        return np.array([None if text in NO_VALUE else text for text in texts], object)
    return values


class Nodes:
    def __init__(self, path: Path, types: Path | None, name: str) -> None:
        self.path = path
        self.name = name
        self.types = None if types is None else TypeTable(types, "node_type_id", name)
        self._attributes: dict[str, Attributes] = {}
        with tables.opened(path) as file:
            population = file["nodes"][name]
            self._type_ids = tables.whole_numbers(tables.column(population, "node_type_id"))
            count = len(self._type_ids)

            def optional(key: str, default: Indices) -> Indices:
                return tables.whole_numbers(tables.column(population, key, count)) if key in population else default

            self.ids = optional("node_id", np.arange(count))  # this and the next two are by row of the file
            self._group_ids = optional("node_group_id", np.zeros(count, np.int64))
            self._group_indices = optional("node_group_index", np.arange(count))
            groups = tables.numbered_groups(population)
            self._group_columns = {number: tables.dataset_names(group) for number, group in groups.items()}
        self._check_rows()
        self.size = int(self.ids.max(initial=-1)) + 1
        self.rows = np.full(self.size, -1)  # of each id
        self.rows[self.ids] = np.arange(count)

    @classmethod
    def named_by(cls, spec: NodeFile, place: Place) -> "Nodes":
        """Open what a config's key `nodes` names."""
        path = (place / "file").file(spec.file)
        types = (place / "types").file(spec.types) if spec.types else None
        return cls(path, types, tables.choose_population(path, "nodes", spec.population))

    def as_keys(self) -> dict[str, str]:
        """Return what names these nodes in a config."""
        types = {"types": str(self.types.path)} if self.types else {}
        return {"file": str(self.path), **types, "population": self.name}

    def _refuse_first(self, wrong: Mask, values: Indices, message: str) -> None:
        if wrong.any():
            row = int(wrong.argmax())
            raise InputError(f"{self.path}: /nodes/{self.name}, row {row}: {message.replace('#', str(values[row]), 1)}")

    def _check_rows(self) -> None:
        ids = self.ids
        too_far = (ids < 0) | (ids >= len(ids) + _MOST_UNUSED_IDS)
        self._refuse_first(too_far, ids, "the node_id # is out of range. Number the nodes from 0")
        is_repeat = np.ones(len(ids), bool)
        is_repeat[np.unique(ids, return_index=True)[1]] = False
        self._refuse_first(is_repeat, ids, "an earlier row has the node_id # too")
        if self._group_columns:
            unknown = ~np.isin(self._group_ids, list(self._group_columns))
            self._refuse_first(unknown, self._group_ids, "there is no group #")
        if self.types:
            unknown = self.types.find(self._type_ids) < 0
            self._refuse_first(unknown, self._type_ids, f"the node_type_id # is not in {self.types.path}")

    @property
    def exists(self) -> Mask:
        """Whether each id is that of a node."""
        return self.rows >= 0

    @cached_property
    def attribute_names(self) -> list[str]:
        names = ["node_id", "node_type_id", *(self.types.columns if self.types else ())]
        for columns in self._group_columns.values():
            names += columns
        return list(dict.fromkeys(names))

    def _from_groups(self, name: str) -> list[tuple[Indices, NDArray[np.generic]]]:
        """Return the ids of each group that has an attribute, with their values."""
        found = []
        for number, columns in self._group_columns.items():
            if name in columns:
                with tables.opened(self.path) as file:
                    values = _values_of(file["nodes"][self.name][str(number)], name)
                own, indices = self._group_ids == number, self._group_indices
                outside = own & ((indices < 0) | (indices >= len(values)))
                self._refuse_first(outside, indices, f"the node_group_index # is beyond the end of {number}/{name}")
                found.append((self.ids[own], values[indices[own]]))
        return found

    def attribute(self, name: str) -> Attributes:
        """Return an attribute that is one number or text for each node."""
        if name not in self._attributes:
            values = np.full(self.size, None, object)
            if name in ("node_id", "node_type_id"):
                values[self.ids] = self.ids if name == "node_id" else self._type_ids
            elif self.types and name in self.types.columns:
                by_type = np.array([row.attributes.get(name) for row in self.types.rows], object)
                values[self.ids] = by_type[self.types.find(self._type_ids)]
            for ids, own in self._from_groups(name):
                if own.ndim != 1:
                    raise InputError(f"{self.path}: '{name}' has several values for each node, but one is needed")
                values[ids] = own
            self._attributes[name] = values
        return self._attributes[name]

    def has_any_of(self, name: str, wanted: tuple[object, ...]) -> Mask:
        """Return the nodes whose attribute is one of these values."""
        choices = set(wanted)
        return np.array([value in choices for value in self.attribute(name)], bool)

    def numbers(self, name: str) -> Floats:
        """Return an attribute, with NaN where a node lacks it."""
        values = self.attribute(name)
        for node, value in enumerate(values):
            if isinstance(value, str):
                raise self.place_of(node, name).error(f"{name}: expected a number, but got {shorten(value)}")
        return values.astype(float)

    def vectors(self, name: str, length: int) -> Floats:
        """Return an attribute of several numbers as [nodes, length], with NaN where a node lacks it."""
        vectors = np.full((self.size, length), np.nan)
        if self.types and name in self.types.columns:
            type_rows = self.types.find(self._type_ids)
            for number, row in enumerate(self.types.rows):
                if (text := row.text(name)) is not None:
                    try:
                        vectors[self.ids[type_rows == number]] = np.array(text.split(), float).reshape(length)
                    except ValueError:
                        raise row.place.error(f"{name}: expected {length} numbers, but got {shorten(text)}") from None
        for ids, own in self._from_groups(name):
            if own.shape[1:] != (length,) or own.dtype.kind not in "iuf":
                raise InputError(f"{self.path}: '{name}' should have {length} numbers for each node")
            vectors[ids] = own
        return vectors

    def place_of(self, node: int, name: str) -> Place:
        """Return where a node has an attribute from: its row of the HDF5 file, or that of its type."""
        row = int(self.rows[node])
        if self.types and name not in self._group_columns.get(int(self._group_ids[row]), ()):
            return self.types.rows[self.types.find(self._type_ids[row : row + 1])[0]].place
        return Place.of_argument(f"{self.path}: /nodes/{self.name}, row {row}")

    @cached_property
    def is_virtual(self) -> Mask:
        return self.has_any_of("model_type", (VIRTUAL,))

    @cached_property
    def is_biophysical(self) -> Mask:
        return self.has_any_of("model_type", (BIOPHYSICAL,))

    @property
    def is_simulated(self) -> Mask:
        return self.exists & ~self.is_virtual


def as_selection(chosen: Mask) -> str | list[int]:
    """Write some cells, at least one, as a config's key `cells` takes them."""
    cells = np.flatnonzero(chosen)
    is_stretch = len(cells) > 2 and cells[-1] - cells[0] + 1 == len(cells)
    return f"{cells[0]}:{cells[-1] + 1}" if is_stretch else cells.tolist()
