"""Where a result's numbers live. The arrays may be numpy's or HDF5's, and are read a block at a time."""

import bisect
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import h5py
import numpy as np
from numpy.typing import NDArray

from hhstream.morphology.shape import place_name
from hhstream.network.recording.samples import Elements

BLOCK_VALUES = 1 << 21
Stored: TypeAlias = np.ndarray | h5py.Dataset  # slicing either gives an array in memory


@dataclass(frozen=True)
class SpikeStore:
    """Spikes in order of time."""

    times: Stored
    cells: Stored
    ms_per_unit: float = 1.0
    ids: NDArray[np.int64] | None = None  # where cells are renumbered: the file's id of each, rising

    def __len__(self) -> int:
        return len(self.times)

    def _first_from(self, time: float) -> int:
        """Return the place of the first spike at or after `time` ms, reading only a few of the times."""
        if not math.isfinite(time):
            return 0 if time < 0 else len(self)
        return bisect.bisect_left(range(len(self)), time, key=lambda n: float(self.times[n]) * self.ms_per_unit)

    def between(self, start: float, stop: float) -> range:
        """Return the places of the spikes from `start` up to `stop` ms."""
        return range(self._first_from(start), self._first_from(stop))

    def blocks(
        self, start: float = -math.inf, stop: float = math.inf
    ) -> Iterator[tuple[NDArray[np.float64], NDArray[np.int64]]]:
        """Yield the times (ms) and cells of those spikes."""
        places = self.between(start, stop)
        for at in places[:: BLOCK_VALUES // 2]:
            part = slice(at, min(at + BLOCK_VALUES // 2, places.stop))
            cells = self.cells[part].astype(np.int64)
            if self.ids is not None:
                cells = np.searchsorted(self.ids, cells)
            yield np.asarray(self.times[part], float) * self.ms_per_unit, cells


@dataclass(frozen=True)
class Sites:
    """Where on a branched cell each column of a trace is: its section, and the share of the way along that."""

    section_names: list[str]
    sections: NDArray[np.int64]
    shares: NDArray[np.floating]
    section_ids: NDArray[np.int64] | None = None  # see Elements

    @classmethod
    def of(cls, elements: Elements | None) -> "Sites | None":
        return None if elements is None else cls(*elements)

    def names(self) -> NDArray[np.str_]:
        """Name each column's place as NEURON would, such as "dend(0.3)"."""
        places = zip(self.sections, self.shares, strict=True)
        return np.array([place_name(self.section_names[section], share) for section, share in places])


@dataclass(frozen=True)
class TraceStore:
    """Frame k of `data` [frames, columns] is at the time start + k × every, in ms.

    `cells` has the cell of each column. In a compartment report a cell has several.
    """

    data: Stored
    cells: NDArray[np.int64]
    start: float
    every: float
    unit: str
    sites: Sites | None = None

    @cached_property
    def first_columns(self) -> NDArray[np.int64]:
        """The first column of each cell, which stands for it. By SONATA's custom that is the soma."""
        return np.sort(np.unique(self.cells, return_index=True)[1])

    def columns_of(self, cells: NDArray[np.int64]) -> NDArray[np.int64]:
        """Return every column of these cells, in the order of the cells."""
        order = np.argsort(self.cells, kind="stable")
        firsts = np.searchsorted(self.cells[order], cells)
        counts = np.searchsorted(self.cells[order], cells, side="right") - firsts
        return order[np.repeat(firsts + counts - np.cumsum(counts), counts) + np.arange(counts.sum())]

    def frames(self, start: float = -math.inf, stop: float = math.inf) -> range:
        """Return the frames from `start` up to `stop`. One that lies on a bound but for rounding is on it."""

        def first_from(time: float) -> int:
            frame = (time - self.start) / self.every - 1e-6
            return math.ceil(min(max(frame, 0), len(self.data)))

        first = first_from(start)
        return range(first, max(first, first_from(stop)))

    def times(self, frames: range) -> NDArray[np.float64]:
        """Return the time of each frame, in ms."""
        return self.start + np.arange(frames.start, frames.stop) * self.every

    def blocks(self, frames: range, columns: NDArray[np.int64] | None = None) -> Iterator[NDArray[np.floating]]:
        """Yield these frames of these columns (all by default), some rows at a time."""
        # HDF5 reads a span of columns far faster than a list of them.
        low = 0
        high = len(self.cells)
        if columns is not None:
            low = int(columns.min(initial=len(self.cells)))
            high = int(columns.max(initial=-1)) + 1
        rows = max(1, BLOCK_VALUES // max(high - low, 1))
        for at in range(frames.start, frames.stop, rows):
            block = self.data[at : min(at + rows, frames.stop), min(low, high) : high]
            yield block if columns is None else block[:, columns - low]
