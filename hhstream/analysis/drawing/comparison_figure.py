"""The figure of a comparison."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hhstream.analysis.drawing.overlay import Convergence, Shown
from hhstream.analysis.drawing.panels import envelope
from hhstream.analysis.drawing.style import COLOURS, MARKERS, colours_of, literal, say_empty

_CELLS_SHOWN = 16
_MOST_ERRORS = 20_000


def _rasters(axes: Axes, shown: Shown) -> None:
    """Draw the spikes of the first cells: the reference's in the lower half of each row, the run's in the upper."""
    names = [name for name in shown.reference.recorded_spikes if name in shown.test.recorded_spikes]
    each = max(1, _CELLS_SHOWN // max(len(names), 1))
    firsts = np.cumsum([0, *(min(each, shown.reference.populations[name]) for name in names)])
    for result, colour, shift in [(shown.reference, "black", -0.18), (shown.test, COLOURS[1], 0.18)]:
        for name, first in zip(names, firsts, strict=False):
            spikes = result.spikes(name, cells=slice(each))
            rows = spikes.cells + first + shift
            axes.vlines(
                spikes.times, rows - 0.18, rows + 0.18, color=colour, linewidth=0.9, rasterized=len(rows) > 3000
            )
    axes.set(ylabel="cell", ylim=(-0.5, max(firsts[-1], 1) - 0.5))
    axes.set_yticks((firsts[:-1] + firsts[1:] - 1) / 2, map(literal, names))


def _traces(axes: Axes, shown: Shown) -> None:
    """Overlay one trace that both runs have, a voltage if there is one."""
    keys = [key for key in shown.reference.recorded_traces if key in shown.test.recorded_traces]
    if not keys:
        return say_empty(axes, "no common trace")
    key = next((key for key in keys if key[1] == "v"), keys[0])
    for result, style in [
        (shown.reference, {"color": "black"}),
        (shown.test, {"color": COLOURS[1], "linestyle": "--"}),
    ]:
        store = result._trace_store(*key)
        axes.plot(*envelope(store, store.frames(), np.array([0])), linewidth=0.9, **style)
    unit = f" ({store.unit})" if store.unit else ""
    axes.set_ylabel(literal(f"{key[0]} {store.cells[0]}\n{key[1]}{unit}"))


def _errors_over_time(axes: Axes, shown: Shown) -> None:
    stride = len(shown.times) // _MOST_ERRORS + 1
    times = shown.times[::stride]
    errors = np.abs(shown.errors[::stride])
    many = len(times) > 300
    if np.any(errors > 0):
        axes.semilogy(
            times[errors > 0], errors[errors > 0], ".", color=COLOURS[1], markersize=1 if many else 6, rasterized=many
        )
    else:
        say_empty(axes, "no difference in timing")
    axes.set_ylabel("timing error (ms)")


def _use_log_scales(axes: Axes) -> None:
    """Where x spans less than two decades, its ticks at 2 and 5 get labels too."""
    axes.set(xscale="log", yscale="log")
    low, high = axes.get_xlim()
    narrow = high < 100 * low
    axes.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if narrow and f"{x:e}"[0] in "25" else "")
    axes.xaxis.set_major_formatter("{x:g}")


def _convergence(by_step: Axes, by_time: Axes, convergence: Convergence) -> None:
    """Draw each method's error against its step, and against its run time."""
    colours = colours_of(convergence.curves)
    for (method, points), marker in zip(convergence.curves.items(), MARKERS * 2, strict=False):
        errors = [point.error for point in points]
        style = {"marker": marker, "markersize": 4, "color": colours[method], "label": method}
        by_step.plot([point.dt for point in points], errors, **style)
        by_time.plot([point.seconds for point in points], errors, **style)
    label = "mean timing error (ms)" if convergence.of_spikes else "rms error (% of range)"
    if convergence.in_replay:
        label += "\nin the replay"
    for axes, name in [(by_step, "step (ms)"), (by_time, "run time (s)")]:
        if any(len(line.get_xdata()) for line in axes.lines):
            _use_log_scales(axes)
        axes.set(xlabel=name, ylabel=label)
    by_step.legend()


def draw(figure: Figure, convergence: Convergence, shown: Shown | None, duration: float) -> None:
    """Draw the `shown` run over `duration` ms, and below it the convergence if there are several runs."""
    over_time = []
    if shown:
        over_time = [_rasters, _traces, _errors_over_time] if convergence.of_spikes else [_traces]
    heights = [1.6] * len(over_time)
    if convergence.runs > 1 or not shown:
        heights.append(2.6)
    figure.set_size_inches(9, sum(heights) + 0.8)
    grid = figure.add_gridspec(len(heights), 2, height_ratios=heights)
    for number, panel in enumerate(over_time):
        assert shown
        axes = figure.add_subplot(grid[number, :])
        panel(axes, shown)
        axes.set_xlim(shown.reference.start, shown.reference.start + max(duration, 1e-9))
        axes.set(xlabel="time (ms)" if panel is over_time[-1] else None)
        axes.set_title(f"reference (black) and {literal(shown.label)} (orange)" if number == 0 else "")
    if convergence.runs > 1 or not shown:
        _convergence(figure.add_subplot(grid[-1, 0]), figure.add_subplot(grid[-1, 1]), convergence)
