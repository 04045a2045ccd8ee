"""`hhstream.plot`: a figure of a result."""

import os
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from hhstream.analysis.drawing import maps
from hhstream.analysis.drawing import panels as draw
from hhstream.analysis.drawing.style import figure_to, literal
from hhstream.analysis.measuring.statistics import ResultLike, opened
from hhstream.analysis.measuring.windows import Window, window_of
from hhstream.errors import InputError, suggest
from hhstream.results.result import Result, TimeLike

_OVER_TIME = {"raster": draw.raster, "rate": draw.rate}
_OTHERS = {"isi": draw.intervals, "spectrum": draw.spectra}
# These take variables after colons, as in phase:v:k.n. With each, the most that it takes.
_MAPS: dict[str, tuple[Callable[..., None], int]] = {
    "phase": (maps.phase_plane, 2),
    "sheet": (maps.sheet, 1),
    "cell": (maps.cell, 1),
    "path": (maps.path, 2),
}
_MOST_TRACE_PANELS = 4


def _is_map(name: str, result: Result) -> bool:
    kind, *arguments = name.split(":")
    return kind in _MAPS and len(arguments) <= _MAPS[kind][1] and all(name != key for _, key in result.recorded_traces)


def _choose(result: Result, wanted: str | Iterable[str] | None) -> list[str]:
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
    if name == "raster" and sum(result.populations.values()) > 30:
        return 3.0
    return 2.4 if _is_map(name, result) else 2.0 if name in _OTHERS else 1.3


def plot(
    result: ResultLike,
    path: str | os.PathLike[str] | None = None,
    *,
    panels: str | Iterable[str] | None = None,
    start: TimeLike = None,
    stop: TimeLike = None,
) -> Any:
    """Return a matplotlib figure of a result, and save it if a path (.png, .pdf or .svg) is given.

    Args:
        result: a result, or the path of its file.
        path: where to save the figure.
        panels: any of raster, rate, voltage, isi, spectrum, the recorded variables, phase:X:Y, sheet:VARIABLE,
            cell:VARIABLE and path:VARIABLE:SECTION. The default is an overview: the raster, the rates and the traces.
        start: the first time to show, in ms or with a unit.
        stop: the last.

    Example:
        hhstream.plot("cobahh.h5", "raster.png", panels=["raster", "rate"], stop="200 ms")
    """
    with opened(result) as source, figure_to(path) as figure:
        names, window = _choose(source, panels), window_of(source, start, stop)
        window = window if window.length else Window(window.start, window.start + 1, True)
        timeless = [name in _OTHERS or (_is_map(name, source) and not name.startswith("path")) for name in names]
        heights = [_height(name, source) for name in names]
        figure.set_size_inches(9, max(sum(heights) + 0.6, 3))
        rows = figure.subplots(len(names), squeeze=False, height_ratios=heights)[:, 0]
        for number, (axes, name) in enumerate(zip(rows, names, strict=True)):
            if _is_map(name, source):
                kind, *variables = name.split(":")
                _MAPS[kind][0](axes, source, window, *variables)
            else:
                (_OVER_TIME | _OTHERS).get(name, partial(draw.trace, variable=name))(axes, source, window)
            if not timeless[number]:
                last = number + 1 == len(names) or timeless[number + 1]
                axes.set(xlim=(window.start, window.stop), xlabel="time (ms)" if last else None)
                axes.tick_params(labelbottom=last)
        if source.path:
            rows[0].set_title(literal(source.path.name) + ("" if source.complete else " (incomplete)"))
        figure.align_ylabels()
    return figure
