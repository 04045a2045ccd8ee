"""The stretch of a result that is measured or drawn."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hhstream.errors import InputError, warn
from hhstream.results.result import Result, TimeLike, time_in_ms
from hhstream.results.stores import SpikeStore

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Window:
    """A stretch of a result, in ms. It holds its `stop` only if that is the end of the result."""

    start: float
    stop: float
    closed: bool

    @property
    def length(self) -> float:
        return self.stop - self.start

    def blocks(self, store: SpikeStore) -> Iterator[tuple[Floats, NDArray[np.int64]]]:
        """Yield the times and cells of the spikes in the window, a block at a time."""
        return store.blocks(self.start, math.nextafter(self.stop, math.inf) if self.closed else self.stop)

    def bins(self, width: float) -> int:
        """Return how many whole bins fit."""
        return math.floor(self.length / width + 1e-9)

    def bin_of(self, times: Floats, width: float) -> NDArray[np.int64]:
        """Return the bin of each time. One that lies on an edge but for rounding is in the later bin."""
        return ((times - self.start) / width + 1e-9).astype(np.int64)

    def counts(self, store: SpikeStore, width: float, weights: Floats | None = None) -> Floats:
        """Count the spikes in each whole bin and then in the rest, optionally with a weight for each cell."""
        counts = np.zeros(self.bins(width) + 1)
        for times, cells in self.blocks(store):
            bins = np.minimum(self.bin_of(times, width), len(counts) - 1)
            counts[bins[0] : bins[-1] + 1] += np.bincount(bins - bins[0], None if weights is None else weights[cells])
        return counts

    def histogram(self, store: SpikeStore, width: float, weights: Floats | None = None) -> Floats:
        """As `counts`, for the whole bins alone."""
        return self.counts(store, width, weights)[:-1]


def window_of(result: Result, start: TimeLike, stop: TimeLike) -> Window:
    """Return the part of the result between two optional times, and warn of what had to be guessed."""
    first = time_in_ms(start, "start", result.start)
    last = time_in_ms(stop, "stop", result.stop)
    asked = f"{first:g} to {last:g} ms"
    if not result._guesses.duration:  # otherwise the user knows better than the spikes do
        first = max(first, result.start)
        last = min(last, result.stop)
    elif stop is None:
        warn(f"{result.path} records no duration, so its last spike is taken as the end. Give the end with --to")
    if first >= last and (start is not None or stop is not None):
        raise InputError(f"there is nothing from {asked}. This result covers {result.start:g} to {result.stop:g} ms")
    for name in result._guesses.sizes:
        warn(
            f"{result.path} does not say how many cells '{name}' has, so {result.populations[name]:,} is guessed from "
            f"the highest id. Give the number with --size {name}=N, or with `sizes` in hhstream.load"
        )
    return Window(first, last, last == result.stop)
