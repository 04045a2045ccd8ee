"""Statistics of one population's spikes, from one block of spikes at a time.

docs/analysis.md defines each. An undefined value is NaN.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hhstream.analysis.measuring.spectra import peak_frequency
from hhstream.analysis.measuring.windows import Floats, Window
from hhstream.results.stores import SpikeStore

_LEAST_INTERVALS = 2


class _BinnedCounts:
    """The mean and variance, over bins, of each cell's spike count."""

    def __init__(self, size: int, window: Window, width: float) -> None:
        self.window, self.width, self.bins = window, width, window.bins(width)
        self.sums, self.squares = np.zeros(size), np.zeros(size)
        self.open_bin, self.open_count = np.full(size, -1), np.zeros(size)  # each cell's latest bin

    def add(self, times: Floats, cells: NDArray[np.int64]) -> None:
        """Take spikes that are sorted by cell, and then by time."""
        bins = self.window.bin_of(times, self.width)
        bins, cells = bins[bins < self.bins], cells[bins < self.bins]
        firsts = np.flatnonzero((np.diff(bins, prepend=-1) != 0) | (np.diff(cells, prepend=-1) != 0))
        counts, bins, cells = np.diff(firsts, append=len(bins)), bins[firsts], cells[firsts]
        before = np.where(self.open_bin[cells] == bins, self.open_count[cells], 0)
        self.sums += np.bincount(cells, counts, len(self.sums))
        self.squares += np.bincount(cells, counts * (counts + 2 * before), len(self.sums))
        last = np.diff(cells, append=-1) != 0
        self.open_bin[cells[last]], self.open_count[cells[last]] = bins[last], (counts + before)[last]

    def moments(self) -> tuple[Floats, Floats]:
        bins = self.bins if self.bins > 1 else np.nan
        return self.sums / bins, (self.squares * bins - self.sums**2) / bins**2


def by_cell(store: SpikeStore, size: int, window: Window) -> Any:
    """Yield blocks of times, cells, and the interval since each cell's last spike (NaN for its first)."""
    latest = np.full(size, np.nan)
    for times, cells in window.blocks(store):
        keys = np.sort((cells << 32) | np.arange(len(cells)))
        times, cells = times[keys & 0xFFFFFFFF], keys >> 32
        first, last = np.diff(cells, prepend=-1) != 0, np.diff(cells, append=-1) != 0
        intervals = np.diff(times, prepend=np.nan)
        intervals[first] = times[first] - latest[cells[first]]
        latest[cells[last]] = times[last]
        yield times, cells, intervals


def mean_of_defined(values: Floats) -> float:
    defined = values[np.isfinite(values)]
    return float(defined.mean()) if len(defined) else math.nan


def spike_statistics(
    store: SpikeStore, size: int, window: Window, *, fano_window: float = 100.0, correlation_bin: float = 5.0
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the population's measures, and those of each cell."""
    counts, sums, squares, typical = (np.zeros(size, np.int64), np.zeros(size), np.zeros(size), np.full(size, np.nan))
    windows, bins = _BinnedCounts(size, window, fano_window), _BinnedCounts(size, window, correlation_bin)
    for times, cells, intervals in by_cell(store, size, window):
        counts += np.bincount(cells, minlength=size)
        windows.add(times, cells)
        bins.add(times, cells)
        cells, intervals = cells[~np.isnan(intervals)], intervals[~np.isnan(intervals)]
        # Summing differences from one of the cell's own intervals keeps a tiny variance accurate.
        unset = np.isnan(typical[cells])
        typical[cells[unset]] = intervals[unset]
        sums += np.bincount(cells, intervals - typical[cells], size)
        squares += np.bincount(cells, (intervals - typical[cells]) ** 2, size)
    with np.errstate(all="ignore"):
        gaps = np.where(counts > _LEAST_INTERVALS, counts - 1, np.nan)
        cv = np.sqrt(np.maximum(squares / gaps - (sums / gaps) ** 2, 0)) / (typical + sums / gaps)
        mean, variance = windows.moments()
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
            "correlation": _mean_correlation(store, window, correlation_bin, bins.moments()[1]),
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
