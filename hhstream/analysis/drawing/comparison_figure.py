"""The figure of a comparison."""

from typing import Any

import numpy as np

from hhstream.analysis.drawing.overlay import Shown
from hhstream.analysis.drawing.panels import envelope
from hhstream.analysis.drawing.style import COLOURS, MARKERS, colours_of, literal, say_empty

_CELLS_SHOWN, _MOST_ERRORS = 16, 20_000


def _rasters(axes: Any, shown: Shown) -> None:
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


def _traces(axes: Any, shown: Shown) -> None:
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


def _errors_over_time(axes: Any, shown: Shown) -> None:
    stride = len(shown.times) // _MOST_ERRORS + 1
    times, errors = shown.times[::stride], np.abs(shown.errors[::stride])
    many = len(times) > 300
    if np.any(errors > 0):
        axes.semilogy(
            times[errors > 0], errors[errors > 0], ".", color=COLOURS[1], markersize=1 if many else 6, rasterized=many
        )
    else:
        say_empty(axes, "no difference in timing")
    axes.set_ylabel("timing error (ms)")


def _convergence(left: Any, right: Any, reference: dict[str, Any], runs: list[dict[str, Any]]) -> None:
    replayed = bool(reference.get("chaotic")) and all("replay" in row for row in runs)
    key, label = "mean_error_ms", "mean timing error (ms)"
    if not reference["spikes"]:
        key, label = "trace_error_percent", "rms error (% of range)"
    for (method, colour), marker in zip(
        colours_of(dict.fromkeys(row["method"] for row in runs)).items(), MARKERS * 2, strict=False
    ):
        rows = [row | row["replay"] if replayed else row for row in runs if row["method"] == method]
        rows = [row for row in rows if row[key]]
        for axes, x in [(left, "dt_ms"), (right, "seconds")]:
            axes.plot(
                [row[x] for row in rows],
                [row[key] for row in rows],
                marker=marker,
                markersize=4,
                color=colour,
                label=method,
            )
    for axes, name in [(left, "step (ms)"), (right, "run time (s)")]:
        if any(len(line.get_xdata()) for line in axes.lines):
            axes.set(xscale="log", yscale="log")
            narrow = axes.get_xlim()[1] < 100 * axes.get_xlim()[0]
            axes.xaxis.set_minor_formatter(
                lambda x, _, narrow=narrow: f"{x:g}" if narrow and f"{x:e}"[0] in "25" else ""
            )
            axes.xaxis.set_major_formatter("{x:g}")
        axes.set(xlabel=name, ylabel=f"{label}\nin the replay" if replayed else label)
    left.legend()


def draw(
    figure: Any, reference: dict[str, Any], runs: list[dict[str, Any]], shown: Shown | None, duration: float
) -> None:
    over_time = []
    if shown:
        over_time = [_rasters, _traces, _errors_over_time] if reference["spikes"] else [_traces]
    heights = [1.6] * len(over_time)
    if len(runs) > 1 or not shown:
        heights.append(2.6)
    figure.set_size_inches(9, sum(heights) + 0.8)
    grid = figure.add_gridspec(len(heights), 2, height_ratios=heights)
    for number, panel in enumerate(over_time):
        assert shown
        panel(axes := figure.add_subplot(grid[number, :]), shown)
        axes.set_xlim(shown.reference.start, shown.reference.start + max(duration, 1e-9))
        axes.set(xlabel="time (ms)" if panel is over_time[-1] else None)
        axes.set_title(f"reference (black) and {literal(shown.label)} (orange)" if number == 0 else "")
    if len(runs) > 1 or not shown:
        _convergence(figure.add_subplot(grid[-1, 0]), figure.add_subplot(grid[-1, 1]), reference, runs)
