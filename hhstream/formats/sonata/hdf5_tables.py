"""What files of nodes, of edges and of spikes share: populations, with a dataset for each column."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from hhstream.config.hdf5 import open_for_reading
from hhstream.config.text import require_file
from hhstream.errors import InputError, suggest

Indices = NDArray[np.int64]
Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
WINDOW = 1 << 20  # rows that are read at a time


@contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    """Open an HDF5 file, and report damage to it as bad input."""
    require_file(path)
    try:
        with open_for_reading(path) as file:
            yield file
    except OSError as error:
        raise InputError(f"{path}: cannot read this as an HDF5 file ({error})") from None


def population_names(path: Path, root: str) -> list[str]:
    """Return the populations under /nodes, /edges or /spikes."""
    with opened(path) as file:
        if not isinstance(file.get(root), h5py.Group):
            raise InputError(f"{path}: this has no group /{root}, so it is not a SONATA file of {root}")
        return [name for name in file[root] if isinstance(file[root].get(name), h5py.Group)]


def choose_population(path: Path, root: str, wanted: str | None) -> str:
    """A file with a single population needs no name."""
    names = population_names(path, root)
    if wanted is None and len(names) == 1:
        return names[0]
    if wanted is None or wanted not in names:
        raise InputError(f"{path}: say which 'population' of its {root} to read. {suggest(wanted or '', names)}")
    return wanted


def as_text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def where(item: h5py.HLObject, row: int | None = None) -> str:
    """Name a group or a dataset, and one of its rows, for a message."""
    return f"{item.file.filename}: {item.name}" + ("" if row is None else f", row {row}")


def column(group: h5py.Group, name: str, length: int | None = None) -> h5py.Dataset:
    """Return a dataset with one number in each row."""
    dataset = group.get(name)
    if not isinstance(dataset, h5py.Dataset):
        raise InputError(f"{where(group)} lacks the dataset '{name}'")
    if dataset.ndim != 1 or dataset.dtype.kind not in "biuf":
        raise InputError(f"{where(dataset)} should hold one number in each row")
    if length not in (None, len(dataset)):
        raise InputError(f"{where(dataset)} has {len(dataset)} rows, but those beside it have {length}")
    return dataset


def whole_numbers(dataset: h5py.Dataset, start: int = 0, stop: int | None = None) -> Indices:
    """Read some rows of ids. Older files hold them as floats."""
    values = dataset[start:stop]
    if values.dtype.kind == "f" and len(odd := np.flatnonzero(~np.isfinite(values) | (values != np.floor(values)))):
        raise InputError(f"{where(dataset, start + odd[0])}: expected a whole number, but got {values[odd[0]]}")
    return values.astype(np.int64)


def gather(dataset: h5py.Dataset, rows: Indices) -> NDArray[np.generic]:
    """Read any rows, a window at a time. HDF5 reads a span far faster than a list."""
    values = np.empty(len(rows), dataset.dtype)
    if not len(rows):
        return values
    if rows.min() < 0 or rows.max() >= len(dataset):
        outside = rows.min() if rows.min() < 0 else rows.max()
        raise InputError(f"{where(dataset)} has {len(dataset)} rows, but a group index points at row {outside}")
    windows = (rows - rows.min()) // WINDOW
    for window in np.flatnonzero(np.bincount(windows)):
        inside = windows == window
        own = rows[inside]
        values[inside] = dataset[own.min() : own.max() + 1][own - own.min()]
    return values


def numbered_groups(population: h5py.Group) -> dict[int, h5py.Group]:
    """Return the groups that hold the attributes of a population's nodes or edges."""
    names = [name for name in population if name.isascii() and name.isdigit()]
    return {int(name): population[name] for name in names if isinstance(population.get(name), h5py.Group)}


def dataset_names(group: h5py.Group) -> list[str]:
    """Return a group's attributes. Those of its dynamics are named as in dynamics_params/tau."""
    names = [name for name in group if isinstance(group.get(name), h5py.Dataset)]
    if isinstance(group.get("dynamics_params"), h5py.Group):
        names += [f"dynamics_params/{name}" for name in dataset_names(group["dynamics_params"])]
    return names
