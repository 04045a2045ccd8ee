"""The panels of a result's figure. Each reads its data in blocks and keeps only what pixels can show."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, PowerNorm
from numpy.typing import NDArray

from hhstream.analysis.drawing.style import colours_of, legend_beside, literal, say_empty
from hhstream.analysis.measuring.spectra import spectrum
from hhstream.analysis.measuring.spike_statistics import by_cell
from hhstream.analysis.measuring.windows import Floats, Window
from hhstream.results.result import Result
from hhstream.results.stores import TraceStore

_MOST_MARKS = 30_000  # beyond this, marks cover one another, and a raster shows their density instead
# Fewer than the panel's pixels, so that each bin gets at least one.
_COLUMNS = 1000
_ROWS = 320
_TRACES_SHOWN = 6


def _density(result: Result, name: str, window: Window, rows: int) -> Floats:
    """Return a population's spikes for each cell, in bins of cells and of time: [rows, _COLUMNS]."""
    size = result.populations[name]
    counts = np.zeros(rows * _COLUMNS)
    for times, cells in window.blocks(result._spike_store(name)):
        column = np.minimum(((times - window.start) * (_COLUMNS / window.length)).astype(np.int64), _COLUMNS - 1)
        counts += np.bincount(cells * rows // size * _COLUMNS + column, minlength=len(counts))
    first_cells = (np.arange(rows + 1) * size + rows - 1) // rows
    cells_in_row = np.diff(first_cells)
    return counts.reshape(rows, _COLUMNS) / cells_in_row[:, None]


def raster(axes: Axes, result: Result, window: Window) -> None:
    """Draw a mark for each spike, or their density if there are many. The populations are stacked."""
    names = [name for name in result.recorded_spikes if result.populations[name]]
    sizes = [result.populations[name] for name in names]
    colours = colours_of(result.populations)
    count = sum(len(result._spike_store(name).between(window.start, window.stop)) for name in names)
    firsts = np.cumsum([0, *sizes])
    for name, first, size in zip(names, firsts, sizes, strict=False):
        if count <= _MOST_MARKS:
            spikes = result.spikes(name, start=window.start, stop=window.stop)
            marks = {"marker": "|", "markersize": float(np.clip(130 / firsts[-1], 1.0, 12)), "markeredgewidth": 0.8}
            axes.plot(
                spikes.times, spikes.cells + first, linestyle="", color=colours[name], rasterized=count > 3000, **marks
            )
        else:
            density = _density(result, name, window, max(1, min(size, _ROWS * size // firsts[-1])))
            top = np.percentile(density[density > 0], 99) if density.any() else 1
            shades = LinearSegmentedColormap.from_list("", ["white", colours[name]])
            extent = (window.start, window.stop, first - 0.5, first + size - 0.5)
            axes.imshow(
                density,
                cmap=shades,
                norm=PowerNorm(gamma=0.8, vmin=0, vmax=top),
                aspect="auto",
                interpolation="nearest",
                origin="lower",
                extent=extent,
            )
        if len(names) <= 14:
            axes.text(
                1.01,
                (first + size / 2) / firsts[-1],
                literal(name),
                transform=axes.transAxes,
                color=colours[name],
                va="center",
            )
    axes.set(ylim=(-0.5, max(firsts[-1], 1) - 0.5), ylabel="cell")
    axes.yaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    if not count:
        say_empty(axes, "no spikes" if result.recorded_spikes else "no spikes were recorded")


def rate(axes: Axes, result: Result, window: Window) -> None:
    """Draw each population's mean rate, in bins of a round width that hold about five spikes or more."""
    colours = colours_of(result.populations)
    count = sum(len(result._spike_store(name).between(window.start, window.stop)) for name in result.recorded_spikes)
    least = max(window.length / min(600, max(count / 5, 10)), 1e-3)
    decade = 10.0 ** math.floor(math.log10(least))
    width = next(decade * k for k in (1, 2, 5, 10) if decade * k >= least)
    edges = window.start + width * np.arange(window.bins(width) + 2.0)
    edges[-1] = window.stop
    short_rest = len(edges) > 2 and edges[-1] - edges[-2] < width / 2  # too noisy alone, so it joins the last bin
    if short_rest:
        edges = np.delete(edges, -2)
    for name in result.recorded_spikes:
        counts = window.counts(result._spike_store(name), width)
        if short_rest:
            counts = np.append(counts[:-2], counts[-2:].sum())
        if size := result.populations[name]:
            rates = counts * 1000 / np.diff(edges) / size
            axes.stairs(rates, edges, baseline=None, color=colours[name], label=literal(name))
    axes.set(ylabel=f"rate (Hz)\nin {width:g} ms bins", ylim=(0, None if count else 1))
    legend_beside(axes)


def envelope(store: TraceStore, frames: range, columns: NDArray[np.int64]) -> tuple[Floats, Floats]:
    """Return times and values to draw. A long trace keeps each pixel's extremes, so that no spike is lost."""
    group = max(1, len(frames) // (2 * _COLUMNS))
    shape = (math.ceil(len(frames) / group), len(columns))
    lows = np.full(shape, np.inf)
    highs = np.full(shape, -np.inf)
    done = 0
    for block in store.blocks(frames, columns):
        pixels, firsts = np.unique((done + np.arange(len(block))) // group, return_index=True)
        lows[pixels] = np.minimum(lows[pixels], np.minimum.reduceat(block, firsts))
        highs[pixels] = np.maximum(highs[pixels], np.maximum.reduceat(block, firsts))
        done += len(block)
    times = store.start + (frames.start + group * np.arange(len(lows)) + (group - 1) / 2) * store.every
    if group == 1:
        return times, lows
    return np.repeat(times, 2), np.stack([lows, highs], axis=1).reshape(-1, len(columns))


def trace(axes: Axes, result: Result, window: Window, variable: str) -> None:
    """Draw a variable over time, for a few evenly spaced cells of each population, or places of a lone cell."""
    stores = {name: result._trace_store(name, key) for name, key in result.recorded_traces if key == variable}
    stores = {name: store for name, store in list(stores.items())[:_TRACES_SHOWN] if len(store.cells)}
    colours = colours_of(result.populations)
    for name, store in stores.items():
        cells = len(store.first_columns)
        count = min(cells, _TRACES_SHOWN // len(stores) if len(stores) > 2 else 3 // len(stores))
        offset = 0.5 if cells > count else 0.0  # take the middle of each share of the cells
        columns = store.first_columns[((np.arange(count) + offset) * cells / count).astype(np.int64)]
        labels = [f"{name} {store.cells[column]}" for column in columns]
        if cells == 1 < len(store.cells):  # places, electrodes or connections
            count = min(len(store.cells), _TRACES_SHOWN // len(stores))
            columns = np.linspace(0, len(store.cells) - 1, count).astype(np.int64)
            noun = "electrode" if variable == "extracellular" else "column"
            labels = list(store.sites.names()[columns]) if store.sites else [f"{noun} {column}" for column in columns]
        times, values = envelope(store, store.frames(window.start, window.stop), columns)
        for label, line in zip(labels, values.T, strict=True):
            colour = {"color": colours[name]} if count == 1 else {}
            axes.plot(times, line, linewidth=0.8, label=literal(label), **colour)
    unit = next((f" ({store.unit})" for store in stores.values() if store.unit), "")
    axes.set_ylabel(literal(variable + unit).replace(" (", "\n(" if len(variable + unit) > 14 else " ("))
    legend_beside(axes)
    if not stores:
        say_empty(axes, f"no {literal(variable)} was recorded")


def intervals(axes: Axes, result: Result, window: Window) -> None:
    """Draw each population's histogram of interspike intervals, on a logarithmic axis."""
    edges = 10 ** np.arange(-3, 8, 0.04)
    colours = colours_of(result.populations)
    shown = []
    for name in result.recorded_spikes:
        counts = np.zeros(len(edges) - 1)
        for _, _, gaps in by_cell(result._spike_store(name), result.populations[name], window):
            counts += np.histogram(gaps[gaps > 0], edges)[0]
        if counts.any():
            axes.stairs(counts / counts.sum(), edges, color=colours[name], label=literal(name))
            shown += [edges[:-1][counts > 0].min() / 2, edges[1:][counts > 0].max() * 2]
    axes.set(
        xscale="log",
        xlim=(min(shown, default=1), max(shown, default=1000)),
        xlabel="interspike interval (ms)",
        ylabel="share of intervals",
    )
    legend_beside(axes)
    if not shown:
        say_empty(axes, "no cell fired twice")


def spectra(axes: Axes, result: Result, window: Window) -> None:
    """Draw the spectrum of each population's rate, up to well beyond the fastest rhythm."""
    colours = colours_of(result.populations)
    peaks = []
    for name in result.recorded_spikes:
        frequencies, power = spectrum(result._spike_store(name), result.populations[name], window)
        if np.any(power > 0):
            axes.semilogy(frequencies, np.maximum(power, 1e-6 * power.max()), color=colours[name], label=literal(name))
            peaks.append(frequencies[np.argmax(power >= power.max() / 2)])
    highest = max(peaks, default=50.0)  # Hz
    axes.set(
        xlim=(0, 10 * highest if highest < 5 else max(250, 2 * highest)),
        xlabel="frequency (Hz)",
        ylabel="power of the rate (Hz²/Hz)",
    )
    legend_beside(axes)
    if not axes.lines:
        say_empty(axes, "too few spikes for a spectrum")
