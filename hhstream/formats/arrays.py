"""Arrays in .npy, HDF5 and CSV files, read a few rows at a time so that they need not fit in memory."""

import math
import tempfile
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hhstream.config.places import Place
from hhstream.config.tables import CsvTable
from hhstream.config.text import require_file
from hhstream.errors import InputError, suggest

if TYPE_CHECKING:
    import h5py

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nwb")


@dataclass(frozen=True)
class RowReader:
    """A 2-D view of an array: its first axis, by all its other axes flattened."""

    label: str  # for messages
    shape: tuple[int, ...]
    read: Callable[[int, int], ArrayLike]  # from a first row, up to a last that is left out

    @property
    def length(self) -> int:
        return self.shape[0]

    @property
    def columns(self) -> int:
        return math.prod(self.shape[1:])

    def rows(self, start: int, stop: int) -> NDArray[np.float64]:
        """Return finite numbers, [stop - start, columns]."""
        try:
            rows = np.asarray(self.read(start, stop), dtype=float).reshape(stop - start, self.columns)
        except (OSError, ValueError, EOFError) as error:
            raise InputError(f"{self.label}: cannot read rows {start} to {stop - 1} ({error})") from None
        if not np.isfinite(rows).all():
            raise InputError(f"{self.label}: row {start + np.argwhere(~np.isfinite(rows))[0, 0]} is not finite")
        return rows


def _pick_dataset(file: "h5py.File", name: str | None, place: Place) -> "h5py.Dataset":
    """A file with a single dataset needs no name."""
    import h5py

    names: list[str] = []
    file.visititems(lambda key, item: names.append(key) if isinstance(item, h5py.Dataset) else None)
    if name is None and len(names) == 1:
        return file[names[0]]
    if name is None or name.strip("/") not in names:
        raise place.error(f"say which 'dataset' of {file.filename} to read. {suggest(name or '', names)}")
    return file[name]


def open_array(path: Path, dataset: str | None, place: Place) -> RowReader:
    """Open a .npy file, or a dataset of an HDF5 file."""
    require_file(path)
    try:
        if path.suffix.lower() in HDF5_SUFFIXES:
            from hhstream.config.hdf5 import open_for_reading

            array = _pick_dataset(open_for_reading(path), dataset, place)
            reader = RowReader(str(path), array.shape or (), lambda start, stop: array[start:stop])
        else:
            array = np.lib.format.open_memmap(path, mode="r")
            # Mapping the file anew for each read keeps the pages already read out of this process.
            reader = RowReader(str(path), array.shape, lambda start, stop: np.load(path, "r")[start:stop].copy())
    except InputError:
        raise
    except Exception as error:  # numpy's header parser raises many kinds
        raise place.error(f"cannot read {path} as an array of numbers ({error})") from None
    if array.dtype.kind not in "biuf" or not reader.shape or not math.prod(reader.shape):
        raise place.error(f"{path} holds {array.dtype} of shape {reader.shape}, but should hold real numbers")
    return reader


def spool_table(table: CsvTable, columns: list[int]) -> RowReader:
    """Check a CSV file, whose first given column is a time, and copy it to a temporary binary file."""
    spool = tempfile.TemporaryFile()  # noqa: SIM115 - it lives as long as the reader
    row_bytes = 8 * len(columns)
    length = 0
    last_time = -np.inf
    for lines, values, _ in table.blocks(columns):
        backwards = np.flatnonzero(np.diff(values[:, 0], prepend=last_time) < 0)
        if len(backwards):
            raise table.error(int(lines[backwards[0]]), "the time goes backwards here. Sort the rows by time")
        spool.write(values.tobytes())
        length += len(values)
        last_time = values[-1, 0]
    if length < 2:
        raise table.error(None, "samples are joined by lines, so there must be at least two rows")

    def read(start: int, stop: int) -> NDArray[np.float64]:
        spool.seek(row_bytes * start)
        return np.frombuffer(spool.read(row_bytes * (stop - start)))

    reader = RowReader(str(table.path), (length, len(columns)), read)
    weakref.finalize(reader, spool.close)
    return reader
