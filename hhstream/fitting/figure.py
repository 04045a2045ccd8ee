"""The figure of a fit. The data are grey, the model blue where it was fitted, and orange where it was held out."""

import math
import os
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hhstream.analysis.drawing.recordings import axis_label, thinned
from hhstream.analysis.drawing.style import COLOURS, figure_to, literal
from hhstream.analysis.measuring.features.catalogue import Extractor
from hhstream.fitting.objective import Overlay, Score
from hhstream.fitting.space import Floats

if TYPE_CHECKING:
    from hhstream.fitting.outcome import FitResult

_DATA = "0.55"
_MOST_FITTED_TRACES = 6
_MOST_TRACES = 9
_COLUMNS = 3


def _colour(held_out: bool) -> str:
    return COLOURS[1] if held_out else COLOURS[0]


def _evenly(overlays: list[Overlay], count: int) -> list[Overlay]:
    """Pick some, the last among them."""
    picks = np.linspace(len(overlays) - 1, 0, min(count, len(overlays))).round().astype(int)
    return [overlays[pick] for pick in picks[::-1]]


def _shown(overlays: list[Overlay]) -> list[Overlay]:
    held_out = [overlay for overlay in overlays if overlay.held_out]
    room = max(_MOST_FITTED_TRACES, _MOST_TRACES - len(held_out))
    fitted = _evenly([overlay for overlay in overlays if not overlay.held_out], room)
    return fitted + _evenly(held_out, _MOST_TRACES - len(fitted))


def _recorded(overlay: Overlay) -> tuple[Floats, Floats]:
    counts = overlay.experiment.counts(overlay.sweep, overlay.sweep.times)
    return overlay.sweep.times[counts], overlay.sweep.response[counts]


def _draw_trace(axes: Axes, overlay: Overlay, *, with_file: bool) -> None:
    recording = overlay.experiment.recording
    axes.plot(*thinned(*_recorded(overlay)), color=_DATA, linewidth=0.9)
    axes.plot(*thinned(overlay.times, overlay.values), color=_colour(overlay.held_out), linewidth=0.7)
    title = f"{recording.path.name}, " * with_file + f"sweep {overlay.sweep.number}" + ", held out" * overlay.held_out
    response = "voltage" if overlay.experiment.clamp == "current" else "current"
    axes.set(title=literal(title), xlabel="time (ms)", ylabel=axis_label(response, recording.current_unit))


def _rate(overlay: Overlay, times: Floats, voltage: Floats) -> float:
    """Return the spikes a second during the stimulus, as far as that counts."""
    assert overlay.sweep.stimulus
    start = max(overlay.sweep.stimulus[0], times[0])
    stop = min(overlay.sweep.stimulus[1], times[-1])
    if stop <= start:
        return math.nan
    measured = Extractor(times, (start, stop), overlay.experiment.spec.threshold).measure(voltage[None])
    return 1000 * float(measured["spike_count_stimint"][0]) / (stop - start)


def _draw_f_i(axes: Axes, overlays: list[Overlay]) -> None:
    overlays = sorted(overlays, key=lambda overlay: overlay.sweep.level)
    levels = [overlay.sweep.level for overlay in overlays]
    axes.plot(levels, [_rate(each, *_recorded(each)) for each in overlays], "-s", color=_DATA, label="recorded")
    for held_out, label in [(False, "fitted"), (True, "held out")]:
        if chosen := [overlay for overlay in overlays if overlay.held_out == held_out]:
            rates = [_rate(each, each.times, each.values) for each in chosen]
            axes.plot([each.sweep.level for each in chosen], rates, "o", color=_colour(held_out), label=label, ms=4)
    unit = overlays[0].experiment.recording.current_unit
    axes.set(title="f-I curve", xlabel=axis_label("current", unit), ylabel="rate (Hz)")
    axes.legend()


def _draw_search(axes: Axes, result: "FitResult") -> None:
    losses = np.minimum.accumulate(result._history.everything.losses)
    axes.plot(result._history.everything.seconds, np.where(np.isfinite(losses) & (losses > 0), losses, np.nan))
    axes.set(title="the search", xlabel="wall time (s)", ylabel="least loss")
    if losses[-1] > 0:
        axes.set_yscale("log")


def _draw_errors(axes: Axes, scores: list[Score]) -> None:
    """Give each feature a row, with a dot for each sweep. An undefined one is a cross, at the penalty."""

    def row_of(score: Score) -> str:
        if score.name == "rms":
            return score.source
        return score.name if score.sweep is not None else f"{score.source} {score.name}"

    rows = list(dict.fromkeys(map(row_of, scores)))
    for score in scores:
        height = rows.index(row_of(score)) + 0.25 * score.held_out
        marker = "x" if math.isnan(score.got) else "o"
        axes.plot(score.error, height, marker, color=_colour(score.held_out), markersize=3.5, alpha=0.8, clip_on=False)
    axes.set_yticks(range(len(rows)), list(map(literal, rows)), fontsize=7 if len(rows) < 25 else 5)
    is_by_trace = all(score.name == "rms" for score in scores)
    if not is_by_trace:
        axes.axvline(1, color=_DATA, linewidth=0.6)
    label = "rms error over the range" if is_by_trace else "error in tolerances"
    axes.locator_params(axis="x", nbins=5)
    axes.set(title="errors", xlabel=label, xlim=(0, None), ylim=(len(rows) - 0.4, -0.6))


def _draw_spread(axes: Axes, result: "FitResult") -> None:
    space = result._space
    points = result._solutions.points
    ends = space.points(np.array([[each.least, each.most] for each in result.estimates.values()]).T)
    heights = np.arange(len(space))
    axes.hlines(heights, ends[0], ends[1], color="0.85", linewidth=7)
    axes.plot(points[1:].T, heights, "|", color=_DATA, markersize=5)
    axes.plot(points[0], heights, "o", color=COLOURS[0], markersize=4, clip_on=False)
    axes.set_yticks(heights, list(map(literal, space.names)), fontsize=7)
    axes.set_xticks([0, 1], ["low", "high"])
    axes.set(title="the best and the good solutions", xlim=(0, 1), ylim=(len(space) - 0.4, -0.6))


def draw_fit(result: "FitResult", path: str | os.PathLike[str] | None) -> Figure:
    """Where there is no f-I curve to draw, the course of the search takes its place."""
    shown = _shown(result._overlays)
    rows = math.ceil(len(shown) / _COLUMNS)
    stepped = [each for each in result._overlays if each.experiment.clamp == "current" and each.sweep.stimulus]
    with figure_to(path) as figure:
        figure.set_size_inches(11, 1.9 * rows + 3.4)
        figure.set_dpi(110)
        summary = figure
        if shown:
            above, summary = figure.subfigures(2, height_ratios=[1.9 * rows, 3.4])
            has_several_files = len({id(overlay.experiment) for overlay in result._overlays}) > 1
            for number, overlay in enumerate(shown):
                axes = above.add_subplot(rows, min(len(shown), _COLUMNS), number + 1)
                _draw_trace(axes, overlay, with_file=has_several_files)
        left, middle, right = summary.subplots(1, 3)
        if len(stepped) > 1:
            _draw_f_i(left, stepped)
        else:
            _draw_search(left, result)
        _draw_errors(middle, result.scores)
        _draw_spread(right, result)
    return figure
