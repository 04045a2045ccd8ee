"""The spectrum of a population's rate, by Welch's method, and the frequency of its rhythm."""

import math
from typing import NamedTuple

import numpy as np

from hhstream.analysis.measuring.windows import Floats, Window
from hhstream.results.stores import SpikeStore

_FINEST_BIN = 0.1  # ms
_HIGHEST_HZ = 2500.0  # half of what those bins could show, so that little folds back into the range
_STEPS = (1.0, 0.5, 0.25, 0.2, 0.125, 0.1, 0.0625, 0.05, 0.04, 0.03125, 0.025)  # ms; simulators' usual time grids
_SHORTEST_SEGMENT = 1000.0  # ms
_BINS_IN_A_SEGMENT = 1 << 18  # at most
_BINS_IN_MEMORY = 1 << 21
_RESOLVED_CYCLES = 5  # in a segment. A slower rhythm calls for longer segments
_FEWEST_CYCLES = 2  # the taper smears the mean over the frequencies below


class Spectrum(NamedTuple):
    frequencies: Floats  # Hz; number k is k cycles in a segment
    power: Floats  # Hz²/Hz


def _shortest_bin(store: SpikeStore, window: Window) -> float:
    """Other tools round spike times to their step. Bins of whole steps keep that grid out of the spectrum."""
    first_block = next(window.blocks(store), None)
    times = first_block[0][:10_000] if first_block else np.empty(0)
    for step in _STEPS:
        shifted = (times - times[:1]) / step
        if np.all(np.abs(shifted - np.round(shifted)) < 1e-3):
            return step * math.ceil(_FINEST_BIN / step - 1e-9)
    return _FINEST_BIN


def _welch(store: SpikeStore, size: int, window: Window, segment: float, width: float) -> Spectrum:
    """Return the power of the mean rate of `size` cells, counted in bins of `width` ms.

    It is the average over Hann-tapered segments of `segment` ms, which overlap by half or more and reach both ends
    of the window.
    """
    bins = window.bins(width)
    length = min(bins, round(segment / width))
    if length < 8:
        return Spectrum(np.empty(0), np.empty(0))
    segment_count = math.ceil(2 * (bins - length) / length) + 1
    starts = np.linspace(0, bins - length, segment_count).round().astype(np.int64)
    mean = len(store.between(window.start, window.start + bins * width)) / bins
    taper = np.hanning(length + 1)[:-1]
    power = np.zeros(length // 2 + 1)
    for group in np.array_split(starts, math.ceil(len(starts) * length / _BINS_IN_MEMORY)):
        first, last = window.start + width * np.array([group[0] - 1e-6, group[-1] + length])
        counts = Window(first, last, closed=False).histogram(store, width) - mean
        segments = np.lib.stride_tricks.sliding_window_view(counts, length)[group - group[0]]
        power += np.square(np.abs(np.fft.rfft(segments * taper))).sum(axis=0)
    bins_per_second = 1000 / width
    power *= 2 * bins_per_second / (len(starts) * (taper @ taper) * max(size, 1) ** 2)
    return Spectrum(np.fft.rfftfreq(length, 1 / bins_per_second).astype(float), power)


def _resolving_spectrum(store: SpikeStore, size: int, window: Window) -> Spectrum:
    """Lengthen the segments until they resolve whatever is strong, or span the whole window."""
    segment = _SHORTEST_SEGMENT
    shortest = _shortest_bin(store, window)
    while True:
        width = shortest * math.ceil(min(segment, window.length) / shortest / _BINS_IN_A_SEGMENT + 1e-9)
        result = _welch(store, size, window, segment, width)
        slow = result.power[:_RESOLVED_CYCLES]
        resolved = result.power[_RESOLVED_CYCLES:]
        if segment >= window.length or slow.max(initial=0) <= resolved.max(initial=0) / 2:
            return result
        segment *= 4


def spectrum(store: SpikeStore, size: int, window: Window) -> Spectrum:
    """Return the power density of the population rate, over the frequencies that can be trusted."""
    frequencies, power = _resolving_spectrum(store, size, window)
    trusted = slice(_FEWEST_CYCLES, int(np.searchsorted(frequencies, _HIGHEST_HZ, side="right")))
    return Spectrum(frequencies[trusted], power[trusted])


def peak_frequency(store: SpikeStore, size: int, window: Window) -> float:
    """Take the lowest of the peaks that reach half the highest, since sharp volleys have strong harmonics.

    It is NaN if the strongest power lies outside the range that can be trusted.
    """
    frequencies, power = _resolving_spectrum(store, size, window)
    padded = np.pad(power, 1)
    peaks = (power >= padded[:-2]) & (power >= padded[2:]) & (frequencies <= _HIGHEST_HZ)
    peaks[:_FEWEST_CYCLES] = False
    highest = power[peaks].max(initial=0)
    if highest <= power.max(initial=0) / 10:
        return math.nan
    return float(frequencies[np.argmax(peaks & (power >= highest / 2))])
