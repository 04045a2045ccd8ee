"""A sweep's statistics as a table, a CSV file and a figure."""

import math
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hhstream.analysis.drawing.style import COLOURS, MARKERS, figure_to, literal, say_empty
from hhstream.analysis.measuring.statistics import MEASURES
from hhstream.analysis.sweep_runs import Measures, Run
from hhstream.analysis.tables import format_table, write_csv
from hhstream.config import units

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SHOWN = ("rate_hz", "cv_isi", "correlation", "synchrony")
_DRAWN = (*_SHOWN, "fano_factor", "peak_frequency_hz")
_SEED = "run.seed"
_LONGEST_LEGEND = 24

Curve = dict[float, list[float]]  # by place along the axis, a measure's value for each seed


class _Line(NamedTuple):
    """One population of one run. A run that failed has one line, with no population and no values."""

    run: Run
    population: str
    measures: Measures


def _lines(runs: list[Run]) -> list[_Line]:
    lines = []
    for run in runs:
        populations = run.populations or {"": dict.fromkeys(MEASURES)}
        lines += [_Line(run, name, measures) for name, measures in populations.items()]
    return lines


def table(runs: list[Run]) -> str:
    """Return the main measures as text for a terminal."""
    headers = [*runs[0].values, "status", "population", *(MEASURES[key] for key in _SHOWN)]
    rows = []
    for run, population, measures in _lines(runs):
        rows.append([*map(str, run.values.values()), run.status.value, population, *(measures[key] for key in _SHOWN)])
    return format_table(headers, rows)


def write_table(runs: list[Run], path: Path) -> None:
    """Write all measures as CSV, with each run's file and message."""
    headers = [*runs[0].values, "status", "population", *MEASURES, "file", "message"]
    rows = []
    for run, population, measures in _lines(runs):
        file = run.path.name if run.path else None
        rows.append([*run.values.values(), run.status.value, population, *measures.values(), file, run.message])
    write_csv(path, headers, rows)


class _Axis(NamedTuple):
    """The horizontal axis: where each value of a path lies, by its text."""

    path: str
    label: str
    places: dict[str, float]
    is_numeric: bool


def _axis(runs: list[Run], path: str) -> _Axis:
    """Quantities of one kind lie at their numbers, in the first one's unit. Anything else is evenly spaced."""
    values = {str(run.values[path]): run.values[path] for run in runs}
    evenly = _Axis(path, path, {text: place for place, text in enumerate(values)}, is_numeric=False)
    try:
        quantities = {text: units.parse_quantity(value) for text, value in values.items()}
        unit = next(iter(quantities.values())).unit
        if any((quantity.unit is None) != (unit is None) for quantity in quantities.values()):
            return evenly
        places = {text: quantity.to(unit or units.PLAIN) for text, quantity in quantities.items()}
    except ValueError:
        return evenly
    return _Axis(path, f"{path} ({unit.name})" if unit else path, places, is_numeric=True)


def _curves(runs: list[Run], axis: _Axis, others: list[str]) -> dict[str, dict[str, Curve]]:
    """Return, by measure and then by label, a curve for each population and each combination of the `others`."""
    curves: dict[str, dict[str, Curve]] = defaultdict(dict)
    for run, population, measures in _lines(runs):
        label = ", ".join([population, *(f"{path.rpartition('.')[2]} {run.values[path]}" for path in others)])
        place = axis.places[str(run.values[axis.path])]
        for key in _DRAWN:
            if (value := measures[key]) is not None:
                curves[key].setdefault(label, {}).setdefault(place, []).append(value)
    return curves


def _draw_measure(axes: "Axes", key: str, curves: dict[str, Curve], axis: _Axis, labels: list[str]) -> None:
    """Draw the mean and sd over seeds. A label's place in `labels` gives its colour in all panels."""
    for label, curve in curves.items():
        number = labels.index(label)
        places = sorted(curve)
        spread = [np.std(curve[place], ddof=1) if len(curve[place]) > 1 else 0 for place in places]
        axes.errorbar(
            places,
            [np.mean(curve[place]) for place in places],
            yerr=spread if any(spread) else None,
            linestyle="-" if axis.is_numeric and axis.path != _SEED else "",
            label=literal(label),
            color=COLOURS[number % len(COLOURS)],
            marker=MARKERS[number % len(MARKERS)],
            markersize=4,
            capsize=2,
        )
    axes.set(xlabel=literal(axis.label), ylabel=MEASURES[key])
    if not axis.is_numeric:
        axes.set_xticks(list(axis.places.values()), map(literal, axis.places))
    if not curves:
        say_empty(axes, "no spikes were recorded")


def _add_legend(figure: "Figure") -> None:
    handles = {}
    for axes in figure.axes:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            handles[label] = handle
    if 0 < len(handles) <= _LONGEST_LEGEND:
        figure.legend(handles.values(), handles, loc="outside right upper")


def draw(runs: list[Run], path: Path) -> None:
    """Plot each measure against the first varied value. Seeds are averaged, and other values get a line each."""
    first, *others = [key for key in runs[0].values if key != _SEED] or [_SEED]
    axis = _axis(runs, first)
    curves = _curves(runs, axis, others)
    labels = list(dict.fromkeys(label for by_label in curves.values() for label in by_label))
    keys = [key for key in _DRAWN if key in curves] or [_DRAWN[0]]
    columns = min(len(keys), 2)
    rows = math.ceil(len(keys) / columns)
    with figure_to(path) as figure:
        figure.set_size_inches(9, 0.4 + 2.3 * rows)
        for number, key in enumerate(keys, start=1):
            _draw_measure(figure.add_subplot(rows, columns, number), key, curves[key], axis, labels)
        _add_legend(figure)
        if _SEED in runs[0].values and first != _SEED:
            figure.suptitle("mean and sd over seeds", fontsize="medium")
