"""Panels that show a variable in space, or against another: sheets, branched cells and phase planes."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from numpy.typing import NDArray

from hhstream.analysis.drawing.style import colours_of, legend_beside, literal
from hhstream.analysis.measuring.windows import Window
from hhstream.errors import InputError
from hhstream.morphology.extracellular import rotation_matrix
from hhstream.morphology.shape import Indices, Shape, compartment_at
from hhstream.results.result import Result
from hhstream.results.stores import TraceStore

_SNAPSHOTS = 5
_MOST_POINTS = 100_000
_MOST_COLUMNS = 1000
_CELLS_SHOWN = 3
_SHADES = "viridis"


def _label(variable: str, store: TraceStore) -> str:
    return literal(f"{variable} ({store.unit})" if store.unit else variable)


def _stores(result: Result, variable: str) -> Iterator[tuple[str, TraceStore]]:
    """Yield each population from which the variable was recorded, with its trace."""
    return ((name, result._trace_store(name, key)) for name, key in result.recorded_traces if key == variable)


def _frames(store: TraceStore, window: Window) -> range:
    """Return the frames in the window, of which there has to be one at least."""
    frames = store.frames(window.start, window.stop)
    if not frames:
        raise InputError(f"nothing was recorded between {window.start:g} and {window.stop:g} ms")
    return frames


def _column(store: TraceStore, frames: range, column: int) -> NDArray[np.floating]:
    return np.concatenate(list(store.blocks(frames, np.array([column]))))[:, 0]


def phase_plane(axes: Axes, result: Result, window: Window, across: str = "v", up: str = "") -> None:
    """Draw one variable against another. By default `up` is the first other variable that was recorded."""
    up = up or next((key for _, key in result.recorded_traces if key != across), "")
    colours = colours_of(result.populations)
    others = dict(_stores(result, up))
    pairs = []
    for name, store in _stores(result, across):
        if name in others and store.every == others[name].every:
            pairs.append((name, store, others[name]))
    if not pairs:
        raise InputError(
            "a phase plane needs two variables of one population, recorded at the same interval, as in phase:v:k.n"
        )
    for name, horizontal, vertical in pairs:
        frames = _frames(horizontal, window)[-_MOST_POINTS:]
        cells, *columns = np.intersect1d(horizontal.cells, vertical.cells, return_indices=True)
        for cell, left, right in list(zip(cells, *columns, strict=True))[:_CELLS_SHOWN]:
            style = {"label": literal(f"{name} {cell}"), "color": colours[name] if len(cells) == 1 else None}
            axes.plot(_column(horizontal, frames, left), _column(vertical, frames, right), linewidth=0.8, **style)
        axes.set(xlabel=_label(across, horizontal), ylabel=_label(up, vertical))
    legend_beside(axes)


def _snapshots(
    axes: Axes, store: TraceStore, window: Window, columns: Indices
) -> tuple[list[tuple[Axes, NDArray[np.floating]]], Normalize]:
    """Return small axes for evenly spaced times, each with its values, and their common scale."""
    frames = _frames(store, window)
    picked = sorted({frames[int((number + 0.5) * len(frames) / _SNAPSHOTS)] for number in range(_SNAPSHOTS)})
    axes.set_axis_off()
    shots = []
    for number, frame in enumerate(picked):
        inner = axes.inset_axes([number / len(picked), 0, 0.94 / len(picked), 0.9])
        inner.set(title=f"{store.start + frame * store.every:g} ms", xticks=[], yticks=[], aspect="equal")
        inner.spines[:].set_visible(False)
        shots.append((inner, next(store.blocks(range(frame, frame + 1), columns))[0]))
    return shots, Normalize(min(values.min() for _, values in shots), max(values.max() for _, values in shots))


def sheet(axes: Axes, result: Result, window: Window, variable: str = "v") -> None:
    """Draw snapshots of a variable over the cells' positions. Cells in a volume are seen along z."""
    positions = result._network().positions
    placed = []
    for name, store in _stores(result, variable):
        where = positions.get(name)
        if where and where.points.shape[1] > 1:
            placed.append((where, store))
    if not placed or not len(placed[0][1].cells):
        raise InputError(
            f"this panel needs a trace of '{variable}' from cells that have positions on a sheet or in a volume"
        )
    where, store = placed[0]
    x, y = where.points[store.cells[store.first_columns], :2].T
    (xs, column) = np.unique(x, return_inverse=True)
    (ys, row) = np.unique(y, return_inverse=True)
    shots, scale = _snapshots(axes, store, window, store.first_columns)
    for inner, values in shots:
        if len(xs) * len(ys) == len(x):  # the cells fill a grid
            image = np.full((len(ys), len(xs)), np.nan)
            image[row, column] = values
            drawn = inner.pcolormesh(xs, ys, image, cmap=_SHADES, norm=scale, shading="nearest", rasterized=True)
        else:
            drawn = inner.scatter(
                x, y, c=values, s=min(30, 12_000 / len(x)), linewidths=0, cmap=_SHADES, norm=scale, rasterized=True
            )
    axes.figure.colorbar(drawn, cax=axes.inset_axes([1.0, 0.05, 0.012, 0.8]), label=_label(variable, store))


def _first_branched_cell(result: Result, variable: str) -> tuple[Shape, TraceStore, Indices, Indices]:
    """Return its shape and its trace, with its columns there and the compartment of each."""
    for name, store in _stores(result, variable):
        if not store.sites or not len(store.cells):
            continue
        parts = result._network().parts_of(name)
        counts = np.bincount(store.cells)
        for part in parts if counts.max() > 1 else ():
            whole_number = np.array([np.argmax(counts > 1)])
            (cell,) = part.members.own_numbers(whole_number) if part.members else whole_number
            if cell < 0 or part.branched is None:
                continue
            shape = part.branched.cells.shapes[part.branched.cells.anatomy_of[cell]]
            if part.branched.rotations is not None:
                turned = (shape.ends - shape.centre) @ rotation_matrix(part.branched.rotations[cell]).T
                shape = replace(shape, ends=turned + shape.centre)
            columns = store.columns_of(whole_number)
            compartments = []
            for number, share in zip(store.sites.sections[columns], store.sites.shares[columns], strict=True):
                section = shape.sections[store.sites.section_names[number]]
                compartments.append(section[compartment_at(share, len(section))])
            return shape, store, columns, np.array(compartments)
    raise InputError(
        f"this panel needs a trace of '{variable}' at many places of a branched cell. Record it with 'at: all'"
    )


def cell(axes: Axes, result: Result, window: Window, variable: str = "v") -> None:
    """Draw snapshots of a variable on a branched cell, seen along z. Compartments that were not recorded are grey."""
    shape, store, columns, compartments = _first_branched_cell(result, variable)
    lines = shape.ends[..., :2]
    widths = np.clip(0.9 * np.sqrt(2 * shape.radii), 0.6, 6)
    shots, scale = _snapshots(axes, store, window, columns)
    for inner, values in shots:
        inner.add_collection(LineCollection(list(lines), colors="0.85", linewidths=widths))
        drawn = LineCollection(
            list(lines[compartments]), array=values, cmap=_SHADES, norm=scale, linewidths=widths[compartments]
        )
        inner.add_collection(drawn)
        inner.set_aspect("equal", adjustable="datalim")
        inner.autoscale_view()
    axes.figure.colorbar(drawn, cax=axes.inset_axes([1.0, 0.05, 0.012, 0.8]), label=_label(variable, store))


def path(axes: Axes, result: Result, window: Window, variable: str = "v", end: str = "") -> None:
    """A space-time map, from the root to the farthest recorded place of the cell, or of the section or region `end`."""
    from hhstream.config.morphology_schema import Location
    from hhstream.config.places import Place

    shape, store, columns, compartments = _first_branched_cell(result, variable)
    ends = np.intersect1d(shape.locate(Location(end or "all", None), Place.of_argument("panels")), compartments)
    if not len(ends):
        raise InputError(f"'{variable}' was not recorded in '{end}'")
    nodes = [int(ends[shape.distances[ends].argmax()])]
    while nodes[-1] not in (0, shape.middle_of_root):
        nodes.append(int(shape.tree.parents[nodes[-1]]))
    chosen = np.flatnonzero(np.isin(compartments, nodes))
    chosen = chosen[np.argsort(shape.distances[compartments[chosen]], kind="stable")]
    frames = _frames(store, window)
    group = math.ceil(len(frames) / _MOST_COLUMNS)  # each pixel keeps its highest value, so that no spike is lost
    values = np.concatenate(list(store.blocks(frames, columns[chosen])))
    image = np.maximum.reduceat(values, np.arange(0, len(frames), group))
    times = store.times(frames)[::group]
    distances = shape.distances[compartments[chosen]]
    drawn = axes.pcolormesh(times, distances, image.T, cmap=_SHADES, shading="nearest", rasterized=True)
    axes.set_ylabel("distance (um)")
    axes.figure.colorbar(drawn, cax=axes.inset_axes([1.01, 0, 0.012, 1]), label=_label(variable, store))
