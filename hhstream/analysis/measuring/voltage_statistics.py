"""Statistics of one population's recorded voltages, from one block of frames at a time."""

import math

import numpy as np

from hhstream.analysis.measuring.spike_statistics import mean_of_defined
from hhstream.analysis.measuring.windows import Floats, Window
from hhstream.results.stores import TraceStore

COARSEST_FOR_SHAPE = 0.25  # ms between frames; any coarser, and the peak falls between them
_SHAPE_CELLS = 32
_SHAPE_FRAMES = 200_000
_SHAPE_SPIKES = 50
_LONGEST_SPIKE = 50.0  # ms


def _synchrony(store: TraceStore, frames: range) -> float:
    """Golomb and Rinzel's χ: the sd of the mean voltage, over the rms sd of the single voltages."""
    columns = store.first_columns
    if len(columns) < 2 or len(frames) < 2:
        return math.nan
    origin = np.asarray(store.data[frames.start], float)[columns]
    sums = np.zeros(len(origin))
    squares = 0.0
    mean_sum = 0.0
    mean_squares = 0.0
    for block in store.blocks(frames, None if len(columns) == len(store.cells) else columns):
        moved = block - origin
        means = moved.mean(axis=1)
        sums += moved.sum(axis=0)
        squares += np.vdot(moved, moved)
        mean_sum += means.sum()
        mean_squares += means @ means
    # Both are variances times the number of frames.
    of_single_cells = (squares - sums @ sums / len(frames)) / len(origin)
    of_the_mean = max(mean_squares - mean_sum**2 / len(frames), 0)
    return math.sqrt(of_the_mean / of_single_cells) if of_single_cells > 1e-12 * len(frames) else math.nan


def _shapes(v: Floats, every: float, threshold: float) -> list[tuple[float, float]]:
    """Return the peak, and the width at half height above the median voltage, of the first spikes."""
    reach = math.ceil(_LONGEST_SPIKE / every)
    base = float(np.median(v))
    shapes = []
    crossings = np.flatnonzero((v[:-1] < threshold) & (v[1:] >= threshold)) + 1
    for onset in crossings[:_SHAPE_SPIKES]:
        length = int(np.argmax(v[onset : onset + reach] < threshold))
        if not length:
            continue
        top = onset + int(np.argmax(v[onset : onset + length]))
        half = (base + v[top]) / 2
        width = 0.0
        for flank in (v[top : top + reach], v[top::-1][:reach]):
            below = int(np.argmax(flank < half))  # the first frame, away from the top, that is under half height
            if below:
                width += below - (half - flank[below]) / (flank[below - 1] - flank[below])
            else:
                width = math.nan
        shapes.append((v[top], width * every))
    return shapes


def voltage_statistics(store: TraceStore, window: Window, threshold: float) -> dict[str, float]:
    """Return the synchrony, and the mean peak (mV) and width (ms) of some spikes that cross `threshold` mV."""
    frames = store.frames(window.start, window.stop)
    shapes = [(math.nan, math.nan)]
    if store.every <= COARSEST_FOR_SHAPE * (1 + 1e-9) and len(frames) > 2 and len(store.cells):
        columns = store.first_columns
        columns = columns[np.unique(np.linspace(0, len(columns) - 1, _SHAPE_CELLS).astype(np.int64))]
        for v in np.concatenate(list(store.blocks(frames[:_SHAPE_FRAMES], columns))).T:
            shapes += _shapes(v.astype(float), store.every, threshold)
    peak, width = map(mean_of_defined, np.array(shapes).T)
    return {"synchrony": _synchrony(store, frames), "spike_peak_mv": peak, "spike_width_ms": width}
