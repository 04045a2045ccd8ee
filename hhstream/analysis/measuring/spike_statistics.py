"""Statistics of one population's spikes, from one block of spikes at a time.

docs/analysis.md defines each. An undefined value is NaN.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from hhstream.analysis.measuring.spectra import peak_frequency
from hhstream.analysis.measuring.windows import Floats, Window
from hhstream.results.stores import SpikeStore

_LEAST_INTERVALS = 2


class _BinnedCounts:
    """The mean and variance, over bins, of each cell's spike count."""

    def __init__(self, size: int, window: Window, width: float) -> None:
        self.window = window
        self.width = width
        self.bins = window.bins(width)
        self.sums = np.zeros(size)
        self.squares = np.zeros(size)
        self.open_bin = np.full(size, -1)  # each cell's latest bin, which the next block may add to
        self.open_count = np.zeros(size)

    def add(self, times: Floats, cells: NDArray[np.int64]) -> None:
        """Take spikes that are sorted by cell, and then by time."""
        bins = self.window.bin_of(times, self.width)
        in_whole_bins = bins < self.bins
        bins = bins[in_whole_bins]
        cells = cells[in_whole_bins]
        firsts = np.flatnonzero((np.diff(bins, prepend=-1) != 0) | (np.diff(cells, prepend=-1) != 0))
        counts = np.diff(firsts, append=len(bins))
        bins = bins[firsts]
        cells = cells[firsts]
        before = np.where(self.open_bin[cells] == bins, self.open_count[cells], 0)
        self.sums += np.bincount(cells, counts, len(self.sums))
        # (before + counts)² takes the place of before², which was added with the last block.
        self.squares += np.bincount(cells, counts * (counts + 2 * before), len(self.sums))
        last = np.diff(cells, append=-1) != 0
        self.open_bin[cells[last]] = bins[last]
        self.open_count[cells[last]] = (counts + before)[last]

    def moments(self) -> tuple[Floats, Floats]:
        """Return each cell's mean and variance, which are NaN with fewer than two bins."""
        bins = self.bins if self.bins > 1 else np.nan
        return self.sums / bins, (self.squares * bins - self.sums**2) / bins**2


def by_cell(store: SpikeStore, size: int, window: Window) -> Iterator[tuple[Floats, NDArray[np.int64], Floats]]:
    """Yield blocks of times, cells, and the interval since each cell's last spike (NaN for its first)."""
    latest = np.full(size, np.nan)
    for times, cells in window.blocks(store):
        keys = np.sort((cells << 32) | np.arange(len(cells)))  # a quick, stable sort by cell
        times = times[keys & 0xFFFFFFFF]
        cells = keys >> 32
        first = np.diff(cells, prepend=-1) != 0
        last = np.diff(cells, append=-1) != 0
        intervals = np.diff(times, prepend=np.nan)
        intervals[first] = times[first] - latest[cells[first]]
        latest[cells[last]] = times[last]
        yield times, cells, intervals


def mean_of_defined(values: Floats) -> float:
    defined = values[np.isfinite(values)]
    return float(defined.mean()) if len(defined) else math.nan


def spike_statistics(
    store: SpikeStore, size: int, window: Window, *, fano_window: float = 100.0, correlation_bin: float = 5.0
) -> tuple[dict[str, float], dict[str, np.ndarray]]:
    """Return the population's measures, and those of each cell.

    The ISI CV is sd / mean of a cell's intervals. The Fano factor is variance / mean of its counts in `fano_window`
    ms. The correlation is Pearson's, of counts in `correlation_bin` ms, averaged over all pairs of cells.
    """
    counts = np.zeros(size, np.int64)
    sums = np.zeros(size)
    squares = np.zeros(size)
    typical = np.full(size, np.nan)
    fano_counts = _BinnedCounts(size, window, fano_window)
    correlation_counts = _BinnedCounts(size, window, correlation_bin)
    for times, cells, intervals in by_cell(store, size, window):
        counts += np.bincount(cells, minlength=size)
        fano_counts.add(times, cells)
        correlation_counts.add(times, cells)
        defined = ~np.isnan(intervals)
        cells = cells[defined]
        intervals = intervals[defined]
        # Summing differences from one of the cell's own intervals keeps a tiny variance accurate.
        unset = np.isnan(typical[cells])
        typical[cells[unset]] = intervals[unset]
        sums += np.bincount(cells, intervals - typical[cells], size)
        squares += np.bincount(cells, (intervals - typical[cells]) ** 2, size)
    with np.errstate(all="ignore"):
        interval_counts = np.where(counts > _LEAST_INTERVALS, counts - 1, np.nan)
        shift = sums / interval_counts  # of the mean interval from the typical one
        cv = np.sqrt(np.maximum(squares / interval_counts - shift**2, 0)) / (typical + shift)
        mean, variance = fano_counts.moments()
        each = {
            "spikes": counts,
            "rate_hz": 1000 * counts / window.length,
            "cv_isi": cv,
            "fano_factor": variance / mean,
        }
        rate = mean_of_defined(each["rate_hz"])
        measures = {
            "spikes": int(counts.sum()),
            "rate_hz": rate,
            "rate_sd_hz": math.sqrt(mean_of_defined((each["rate_hz"] - rate) ** 2)),
            "silent_fraction": mean_of_defined(1.0 * (counts == 0)),
            "cv_isi": mean_of_defined(cv),
            "fano_factor": mean_of_defined(each["fano_factor"]),
            "correlation": _mean_correlation(store, window, correlation_bin, correlation_counts.moments()[1]),
            "peak_frequency_hz": peak_frequency(store, size, window) if counts.sum() > 2 else math.nan,
        }
    return measures, each


def _mean_correlation(store: SpikeStore, window: Window, width: float, variances: Floats) -> float:
    """The variance of the sum of standardised counts is the sum of all correlations: O(N), and exact."""
    active = int(np.sum(variances > 0))
    if active < 2:
        return math.nan
    summed = window.histogram(store, width, np.where(variances > 0, variances**-0.5, 0.0))
    return float((summed.var() - active) / (active * (active - 1)))
