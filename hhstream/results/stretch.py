"""What was recorded over a stretch of steps, and what a whole recording looks like."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hhstream.network.recording.selection import Recording

SpikeArrays = tuple[NDArray[np.float64], NDArray[np.int64]]  # times in ms, rising, and the cell of each


@dataclass(frozen=True)
class Description:
    """What is known about a result before the run starts."""

    config: dict[str, Any]
    sizes: dict[str, int]
    recording: Recording
    dt: float
    compression: str = "none"


@dataclass
class Stretch:
    """The recording from step `first` up to step `last`."""

    first: int
    last: int
    spikes: dict[str, SpikeArrays] = field(default_factory=dict)  # by population
    frames: dict[tuple[str, str], NDArray[np.floating]] = field(default_factory=dict)  # by population and variable
    first_cells: dict[str, int] = field(default_factory=dict)  # where this process's columns belong


def joined_by_cell(parts: list[Stretch], first: int, last: int) -> Stretch:
    """Join what several processes recorded over the same steps. The first part names every quantity."""
    if len(parts) == 1:
        return parts[0]
    batch = Stretch(first, last)
    if not parts:
        return batch
    for name in parts[0].spikes:
        # Each part has a range of cells of its own, and is sorted. So a stable sort only merges them.
        runs = [part.spikes[name] for part in parts if name in part.spikes]
        runs.sort(key=lambda run: list(run[1][:1]))  # by their first cells
        times, cells = map(np.concatenate, zip(*runs, strict=True))
        order = np.argsort(times, kind="stable")
        if np.any((np.diff(times[order]) == 0) & (np.diff(cells[order].astype(np.int64)) < 0)):
            order = np.lexsort((cells, times))  # the ranges of a population of several parts interleave
        batch.spikes[name] = times[order], cells[order]
    for key in parts[0].frames:
        ordered = sorted(parts, key=lambda part: part.first_cells[key[0]])
        batch.frames[key] = np.concatenate([part.frames[key] for part in ordered], axis=1)
    return batch
