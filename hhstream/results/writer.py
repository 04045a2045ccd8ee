"""Writing one HDF5 file in the SONATA layout."""

import math
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from hhstream.config.hdf5 import open_for_reading
from hhstream.quadrature import time_of
from hhstream.results import layout
from hhstream.results.saving import describe_run
from hhstream.results.sonata import describe_report, describe_spikes
from hhstream.results.stores import BLOCK_VALUES, Sites
from hhstream.results.stretch import Description, Stretch

_CHUNK_VALUES = 1 << 17
_CHUNK_CELLS = 4096
_SPIKE_CHUNK = 1 << 13
_BUFFERED_SPIKES = 1 << 17


class _Growing(NamedTuple):
    """A dataset that grows along its first axis, by a row for each spike or frame."""

    dtype: DTypeLike
    row_shape: tuple[int, ...]
    unit: str | None
    chunk: tuple[int, ...]


class ResultWriter:
    """Streams batches to a new file, or lays earlier files end to end in one."""

    def __init__(self, path: Path, description: Description, steps: int) -> None:
        """`steps` is the most that the file will cover."""
        self.path = path
        self.description = description
        recording = description.recording
        self._growing: dict[str, _Growing] = {}  # by path in the file
        for name in recording.spikes:
            group = f"spikes/{layout.escape(name)}"
            self._growing[f"{group}/timestamps"] = _Growing(np.float64, row_shape=(), unit="ms", chunk=(_SPIKE_CHUNK,))
            self._growing[f"{group}/node_ids"] = _Growing(np.uint64, row_shape=(), unit=None, chunk=(_SPIKE_CHUNK,))
        for trace in recording.traces:
            columns = len(trace.cells)
            chunks_across = max(1, math.ceil(columns / _CHUNK_CELLS))
            width = max(1, math.ceil(columns / chunks_across))
            height = max(1, min(_CHUNK_VALUES // width, len(trace.frames(0, steps))))
            name = f"report/{layout.report_name(trace.population, trace.variable)}/data"
            self._growing[name] = _Growing(
                recording.precision, row_shape=(columns,), unit=trace.unit, chunk=(height, width)
            )
        self._waiting: dict[str, list[np.ndarray]] = defaultdict(list)
        self._waiting_spikes = 0
        self._datasets: dict[str, h5py.Dataset] = {}
        self.file = h5py.File(path, "w", locking=False, rdcc_nbytes=0 if description.compression == "none" else None)

    def _dataset(self, name: str) -> h5py.Dataset:
        """Return a growing dataset, which is made at its first use."""
        if name not in self._datasets:
            growing = self._growing[name]
            compression = None if self.description.compression == "none" else self.description.compression
            self._datasets[name] = self.file.create_dataset(
                name,
                shape=(0, *growing.row_shape),
                dtype=growing.dtype,
                maxshape=(None, *(width or None for width in growing.row_shape)),
                chunks=growing.chunk,
                compression=compression,
                shuffle=bool(compression),
                fill_time=None if compression else "never",
            )
        return self._datasets[name]

    def _extend(self, name: str, values: np.ndarray) -> None:
        if len(values):
            dataset = self._dataset(name)
            dataset.resize(len(dataset) + len(values), axis=0)
            dataset[-len(values) :] = values.astype(dataset.dtype, copy=False)

    def _flush_spikes(self) -> None:
        for name, parts in self._waiting.items():
            self._extend(name, np.concatenate(parts))
        self._waiting.clear()
        self._waiting_spikes = 0

    def append(self, batch: Stretch) -> None:
        """Write a stretch's frames. Its spikes wait until there are enough to be worth a write."""
        for name, (times, cells) in batch.spikes.items():
            if len(times):
                self._waiting[f"spikes/{layout.escape(name)}/timestamps"].append(times)
                self._waiting[f"spikes/{layout.escape(name)}/node_ids"].append(cells)
                self._waiting_spikes += len(times) + 100
        if self._waiting_spikes > _BUFFERED_SPIKES:
            self._flush_spikes()
        for key, values in batch.frames.items():
            self._extend(f"report/{layout.report_name(*key)}/data", values)

    def copy_from(self, parts: list[Path]) -> None:
        """Append the spikes and frames of these files, a block at a time."""
        for part in parts:
            with open_for_reading(part) as source:
                for name, growing in self._growing.items():
                    dataset = source[name]
                    rows = max(1, BLOCK_VALUES // max(1, math.prod(growing.row_shape)))
                    for at in range(0, len(dataset), rows):
                        self._extend(name, dataset[at : at + rows])

    def link_to(self, parts: list[Path], folder: Path) -> None:
        """Show the parts through virtual datasets, for a file that will stand in `folder`."""
        lengths = defaultdict(list)
        for part in parts:
            with open_for_reading(part) as source:
                for name in self._growing:
                    lengths[name].append(len(source[name]))
        links = [part.relative_to(folder).as_posix() for part in parts]
        for name, growing in self._growing.items():
            shape = growing.row_shape
            if sum(lengths[name]) * math.prod(shape):
                whole = h5py.VirtualLayout((sum(lengths[name]), *shape), growing.dtype)
                at = 0
                for link, length in zip(links, lengths[name], strict=True):
                    if length:  # HDF5 reads % in these names as a pattern
                        source = h5py.VirtualSource(link.replace("%", "%%"), name.replace("%", "%%"), (length, *shape))
                        whole[at : at + length] = source
                    at += length
                self.file.require_group(name.rpartition("/")[0])
                self._datasets[name] = self.file.create_virtual_dataset(name, whole)
        self.file[f"{layout.ROOT}/parts"] = links

    def finish(self, steps: int, *, complete: bool, checkpoint: Iterable[tuple[str, ArrayLike]] = ()) -> None:
        """Add what describes the data, and the named arrays of a checkpoint, and close the file."""
        self._flush_spikes()
        description = self.description
        file = self.file
        for name, growing in self._growing.items():
            self._dataset(name).attrs.update({} if growing.unit is None else {"units": growing.unit})
        for name in description.recording.spikes:
            describe_spikes(file[f"spikes/{layout.escape(name)}"])
        for trace in description.recording.traces:
            group = file[f"report/{layout.report_name(trace.population, trace.variable)}"]
            describe_report(group, trace.cells, Sites.of(trace.elements), 0.0, trace.stride * description.dt)
        describe_run(file, description.config, description.sizes, time_of(steps, description.dt), complete=complete)
        for name, value in checkpoint:
            file[f"{layout.CHECKPOINT}/{name}"] = value
        file.close()

    def abandon(self) -> None:
        """Close and delete the unfinished file."""
        with suppress(Exception):  # closing fails too when the disk is full
            self.file.close()
        self.path.unlink(missing_ok=True)
