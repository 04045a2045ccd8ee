"""Bursts: runs of spikes that follow one another within a gap. Only whole cycles, from onset to onset, count."""

import numpy as np

from hhstream.analysis.measuring.spike_statistics import by_cell
from hhstream.analysis.measuring.windows import Window
from hhstream.quadrature import Floats
from hhstream.results.stores import SpikeStore

BURST_MEASURES = {
    "burst_period_ms": "burst period (ms)",
    "duty_cycle": "duty cycle",
    "spikes_per_burst": "spikes in a burst",
}
_EDGES = 2 ** np.arange(-4, 20, 1 / 8)  # ms
_VALLEY_BINS = 8  # a factor of two
_MOST_IN_VALLEY = 0.05  # of the intervals on its smaller side


def typical_gap(store: SpikeStore, size: int, window: Window) -> float | None:
    """Return the time that parts a population's intervals into short and long ones, or None if they form one group."""
    counts = np.zeros(len(_EDGES) - 1)
    for _, _, intervals in by_cell(store, size, window):
        counts += np.histogram(intervals[intervals > 0], _EDGES)[0]
    below = np.cumsum(counts)
    # For a valley that starts at each bin, count the intervals on both sides of it, and in it.
    shorter = below[:-_VALLEY_BINS]
    longer = below[-1] - below[_VALLEY_BINS:]
    inside = below[-1] - shorter - longer
    smaller_side = np.minimum(shorter, longer)
    valleys = np.flatnonzero((smaller_side >= 2) & (inside <= _MOST_IN_VALLEY * smaller_side))
    if not len(valleys):
        return None
    neighbouring = np.split(valleys, np.flatnonzero(np.diff(valleys) > 1) + 1)
    widest = max(neighbouring, key=len)
    return float(_EDGES[widest[len(widest) // 2] + _VALLEY_BINS // 2 + 1])


def burst_statistics(store: SpikeStore, size: int, window: Window, gap: float | None) -> dict[str, Floats]:
    """Return each cell's measures. They are NaN for a cell that does not burst.

    An onset is a spike after a silence of more than `gap` ms. Between a cell's first and last onset,
    period = time / cycles,  duty cycle = 1 - silence / time,  and  spikes in a burst = spikes / cycles.
    """
    gap = gap or typical_gap(store, size, window)
    if gap is None:
        return {name: np.full(size, np.nan) for name in BURST_MEASURES}
    spikes = np.zeros(size)
    onsets = np.zeros(size)
    silence = np.zeros(size)  # ms, summed over the gaps before onsets
    # Of each cell's first and last onset: its time, its number among the cell's spikes, and the gap before it.
    first = np.full((3, size), np.nan)
    last = np.full((3, size), np.nan)
    for times, cells, intervals in by_cell(store, size, window):
        numbers = spikes[cells] + np.arange(len(cells)) - np.searchsorted(cells, cells)
        spikes += np.bincount(cells, minlength=size)
        is_onset = intervals > gap
        facts = np.stack([times, numbers, intervals])[:, is_onset]
        bursting = cells[is_onset]
        onsets += np.bincount(bursting, minlength=size)
        silence += np.bincount(bursting, intervals[is_onset], size)
        is_first = (np.diff(bursting, prepend=-1) != 0) & np.isnan(first[0, bursting])
        is_last = np.diff(bursting, append=-1) != 0
        first[:, bursting[is_first]] = facts[:, is_first]
        last[:, bursting[is_last]] = facts[:, is_last]
    span, count, _ = last - first
    _, _, first_gap = first  # it lies before the first whole cycle
    cycles = np.where(count > onsets - 1, onsets - 1, np.nan)  # single spikes are no bursts
    with np.errstate(all="ignore"):
        duty = np.where(cycles > 0, 1 - (silence - first_gap) / span, np.nan)
        return {"burst_period_ms": span / cycles, "duty_cycle": duty, "spikes_per_burst": count / cycles}
