"""A sweep's statistics as a table, a CSV file and a figure."""

import math
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from hhstream.analysis.drawing.style import COLOURS, MARKERS, figure_to, literal, say_empty
from hhstream.analysis.measuring.statistics import MEASURES
from hhstream.analysis.sweep import Run
from hhstream.analysis.tables import format_table, write_csv
from hhstream.config import units

_SHOWN = ("rate_hz", "cv_isi", "correlation", "synchrony")
_DRAWN = (*_SHOWN, "fano_factor", "peak_frequency_hz")


def _lines(runs: list[Run]) -> list[tuple[Run, str, dict[str, Any]]]:
    return [
        (run, name, measures)
        for run in runs
        for name, measures in (run.populations or {"": dict.fromkeys(MEASURES)}).items()
    ]


def table(runs: list[Run]) -> str:
    rows = [
        [*map(str, run.values.values()), run.status, name, *(measures[key] for key in _SHOWN)]
        for run, name, measures in _lines(runs)
    ]
    return format_table([*runs[0].values, "status", "population", *(MEASURES[key] for key in _SHOWN)], rows)


def write_table(runs: list[Run], path: Path) -> None:
    rows = [
        [*run.values.values(), run.status, name, *measures.values(), run.path and run.path.name, run.message]
        for run, name, measures in _lines(runs)
    ]
    write_csv(path, [*runs[0].values, "status", "population", *MEASURES, "file", "message"], rows)


def _axis(values: list[Any]) -> tuple[list[float] | None, str]:
    """Return the values as numbers in one unit, if they are quantities of one kind."""
    try:
        quantities = [units.parse_quantity(value) for value in values]
        unit = quantities[0].unit
        if any((quantity.unit is None) != (unit is None) for quantity in quantities):
            return None, ""
        return [quantity.to(unit or units.PLAIN) for quantity in quantities], f" ({unit.name})" if unit else ""
    except ValueError:
        return None, ""


def draw(runs: list[Run], path: Path) -> None:
    """Plot each measure against the first varied value. Seeds are averaged, and other values get a line each."""
    varied = [key for key in runs[0].values if key != "run.seed"] or ["run.seed"]
    values = list({str(run.values[varied[0]]): run.values[varied[0]] for run in runs}.items())
    numbers, unit = _axis([value for _, value in values])
    places = dict(zip((text for text, _ in values), numbers or range(len(values)), strict=True))
    series: dict[str, dict[str, dict[float, list[float]]]] = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    for run, name, measures in _lines(runs):
        label = ", ".join([name, *(f"{key.rpartition('.')[2]} {run.values[key]}" for key in varied[1:])])
        for key in _DRAWN:
            if measures[key] is not None:
                series[key][label][places[str(run.values[varied[0]])]].append(measures[key])
    labels = list(dict.fromkeys(label for lines in series.values() for label in lines))
    with figure_to(path) as figure:
        keys = [key for key in _DRAWN if key in series] or [_DRAWN[0]]
        columns = min(len(keys), 2)
        figure.set_size_inches(9, 0.4 + 2.3 * math.ceil(len(keys) / columns))
        for number, key in enumerate(keys, start=1):
            axes = figure.add_subplot(math.ceil(len(keys) / columns), columns, number)
            for label, points in series[key].items():
                n, x = labels.index(label), sorted(points)
                style = {
                    "color": COLOURS[n % len(COLOURS)],
                    "marker": MARKERS[n % len(MARKERS)],
                    "markersize": 4,
                    "capsize": 2,
                }
                spread = [np.std(points[at], ddof=1) if len(points[at]) > 1 else 0 for at in x]
                joined = "-" if numbers and varied != ["run.seed"] else ""
                axes.errorbar(
                    x,
                    [np.mean(points[at]) for at in x],
                    spread if any(spread) else None,
                    linestyle=joined,
                    label=literal(label),
                    **style,
                )
            axes.set(xlabel=literal(varied[0] + unit), ylabel=MEASURES[key])
            if not numbers:
                axes.set_xticks(list(places.values()), map(literal, places))
            if not series[key]:
                say_empty(axes, "no spikes were recorded")
        handles = {
            label: handle
            for axes in figure.axes
            for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
        }
        if 0 < len(handles) <= 24:
            figure.legend(handles.values(), handles, loc="outside right upper")
        if "run.seed" in runs[0].values and varied != ["run.seed"]:
            figure.suptitle("mean and sd over seeds", fontsize="medium")
