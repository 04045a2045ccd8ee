"""The figure of a recording: its responses above its commands."""

import os

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from hhstream.analysis.drawing.style import figure_to, literal, say_empty
from hhstream.config.recording_schema import Span
from hhstream.errors import InputError
from hhstream.formats.recordings.sweeps import Recording, Samples

_MOST_POINTS = 8000  # in one line
_MOST_LABELS = 20


def thinned(times: Samples, values: Samples) -> tuple[Samples, Samples]:
    """Keep the lowest and the highest sample of each short stretch, which draws the same line."""
    size = 2 * len(times) // _MOST_POINTS
    if size < 3:
        return times, values
    stretches = np.pad(values, (0, -len(values) % size), mode="edge").reshape(-1, size)
    extremes = np.sort([stretches.argmin(axis=1), stretches.argmax(axis=1)], axis=0).T
    kept = np.minimum((extremes + size * np.arange(len(stretches))[:, None]).ravel(), len(values) - 1)
    return times[kept], values[kept]


def sweep_colours(count: int) -> Samples:
    """Return a colour for each sweep, from dark to light."""
    return matplotlib.colormaps["viridis"](np.linspace(0, 0.85, count))


def axis_label(kind: str, current_unit: str) -> str:
    """Label an axis of "voltage" or of "current"."""
    unit = "mV" if kind == "voltage" else current_unit
    return f"{kind} ({unit})" if unit else kind


def draw_recording(recording: Recording, path: str | os.PathLike[str] | None, window: Span) -> Figure:
    """Draw the times within `window`. A file with both kinds of clamp gets two panels for each."""
    if not any(sweep.times[0] < window[1] and window[0] < sweep.times[-1] for sweep in recording):
        raise InputError(f"{recording.path} has no samples from {window[0]:g} to {window[1]:g} ms")
    clamps = list(dict.fromkeys(sweep.clamp for sweep in recording))
    with figure_to(path) as figure:
        figure.set_size_inches(9, 5 * len(clamps))
        panels = figure.subplots(2 * len(clamps), sharex=True, height_ratios=[3, 1] * len(clamps))
        for clamp, (above, below) in zip(clamps, panels.reshape(-1, 2), strict=True):
            sweeps = [sweep for sweep in recording if sweep.clamp == clamp]
            for sweep, colour in zip(sweeps, sweep_colours(len(sweeps)), strict=True):
                shown = slice(*np.searchsorted(sweep.times, window))
                style = {"color": colour, "linewidth": 0.7, "label": str(sweep.number)}
                above.plot(*thinned(sweep.times[shown], sweep.response[shown]), **style)
                if sweep.command is not None:
                    below.plot(*thinned(sweep.times[shown], sweep.command[shown]), **style)
            if not below.lines:
                say_empty(below, "the file has no command")
            if 1 < len(sweeps) <= _MOST_LABELS:
                above.legend(title="sweep", loc="upper left", bbox_to_anchor=(1, 1), ncols=1 + (len(sweeps) > 10))
            above.set_ylabel(axis_label("current" if clamp == "voltage" else "voltage", recording.current_unit))
            below.set_ylabel(axis_label(clamp or "current", recording.current_unit))
        panels[0].set_title(literal(recording.path.name))
        panels[-1].set_xlabel("time (ms)")
        panels[-1].margins(x=0)
        figure.align_ylabels()
    return figure
