"""`hhstream.plot`: a figure of a result."""

import math
import os
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

from matplotlib.figure import Figure

from hhstream.analysis.drawing import maps
from hhstream.analysis.drawing import panels as draw
from hhstream.analysis.drawing.recordings import draw_recording
from hhstream.analysis.drawing.style import figure_to, literal
from hhstream.analysis.measuring.statistics import ResultLike, opened
from hhstream.analysis.measuring.windows import Window, window_of
from hhstream.errors import InputError, suggest
from hhstream.formats.recordings.reading import is_recording, read_recording
from hhstream.formats.recordings.sweeps import Recording
from hhstream.results.grouping import grouped
from hhstream.results.result import Result, TimeLike, time_in_ms

_OVER_TIME = {"raster": draw.raster, "rate": draw.rate}
_OTHERS = {"isi": draw.intervals, "spectrum": draw.spectra}


class _Map(NamedTuple):
    """A panel that takes variables after colons, as in phase:v:k.n."""

    draw: Callable[..., None]
    most_arguments: int


_MAPS = {
    "phase": _Map(maps.phase_plane, 2),
    "sheet": _Map(maps.sheet, 1),
    "cell": _Map(maps.cell, 1),
    "path": _Map(maps.path, 2),
}
_MOST_TRACE_PANELS = 4


def _is_map(name: str, result: Result) -> bool:
    """Whether a panel is one of _MAPS. A recorded variable of the same name comes first."""
    kind, *arguments = name.split(":")
    is_variable = any(name == variable for _, variable in result.recorded_traces)
    return kind in _MAPS and len(arguments) <= _MAPS[kind].most_arguments and not is_variable


def _choose(result: Result, wanted: str | Iterable[str] | None) -> list[str]:
    """Return the names of the panels to draw: those that are `wanted`, or else an overview."""
    variables = sorted(dict.fromkeys(key for _, key in result.recorded_traces), key=lambda key: key != "v")
    if wanted is None:
        return [*(_OVER_TIME if result.recorded_spikes or not variables else ()), *variables[:_MOST_TRACE_PANELS]]
    names = [name.strip() for name in wanted.split(",")] if isinstance(wanted, str) else list(wanted)
    known = [*_OVER_TIME, *_OTHERS, *_MAPS, "voltage", *variables]
    for name in names or [""]:
        if name not in known and not _is_map(name, result):
            raise InputError(f"there is no panel '{name}'. {suggest(name, known)}")
    return ["v" if name == "voltage" and name not in variables else name for name in dict.fromkeys(names)]


def _height(name: str, result: Result) -> float:
    """Return a panel's height, in inches."""
    if name == "raster" and sum(result.populations.values()) > 30:
        return 3.0
    if _is_map(name, result):
        return 2.4
    return 2.0 if name in _OTHERS else 1.3


def plot(
    result: ResultLike | Recording,
    path: str | os.PathLike[str] | None = None,
    *,
    panels: str | Iterable[str] | None = None,
    start: TimeLike = None,
    stop: TimeLike = None,
    by: str | None = None,
) -> Figure:
    """Return a matplotlib figure of a result or a recording, and save it if a path (.png, .pdf or .svg) is given.

    Args:
        result: a result or a recording, or the path of its file.
        path: where to save the figure.
        panels: any of raster, rate, voltage, isi, spectrum, the recorded variables, phase:X:Y, sheet:VARIABLE,
            cell:VARIABLE and path:VARIABLE:SECTION. The default is an overview: the raster, the rates and the traces.
        start: the first time to show, in ms or with a unit.
        stop: the last.
        by: an attribute of a SONATA circuit's nodes. Each of its values is then drawn as a population.

    Example:
        hhstream.plot("cobahh.h5", "raster.png", panels=["raster", "rate"], stop="200 ms")
    """
    if isinstance(result, str | os.PathLike) and is_recording(result):
        result = read_recording(result)
    if isinstance(result, Recording):
        if panels or by:
            raise InputError(
                "panels and groups are for results. A recording is drawn as its responses above its commands"
            )
        return draw_recording(result, path, (time_in_ms(start, "start", -math.inf), time_in_ms(stop, "stop", math.inf)))
    with opened(result) as whole, figure_to(path) as figure:
        source, _ = grouped(whole, by)
        names = _choose(source, panels)
        window = window_of(source, start, stop)
        window = window if window.length else Window(window.start, window.start + 1, True)
        timeless = [name in _OTHERS or (_is_map(name, source) and not name.startswith("path")) for name in names]
        heights = [_height(name, source) for name in names]
        figure.set_size_inches(9, max(sum(heights) + 0.6, 3))
        rows = figure.subplots(len(names), squeeze=False, height_ratios=heights)[:, 0]
        for number, (axes, name) in enumerate(zip(rows, names, strict=True)):
            if _is_map(name, source):
                kind, *variables = name.split(":")
                _MAPS[kind].draw(axes, whole, window, *variables)
            else:
                panel = (_OVER_TIME | _OTHERS).get(name, partial(draw.trace, variable=name))
                panel(axes, source, window)
            if not timeless[number]:
                last = number + 1 == len(names) or timeless[number + 1]
                axes.set(xlim=(window.start, window.stop), xlabel="time (ms)" if last else None)
                axes.tick_params(labelbottom=last)
        if source.path:
            rows[0].set_title(literal(source.path.name) + ("" if source.complete else " (incomplete)"))
        figure.align_ylabels()
    return figure
