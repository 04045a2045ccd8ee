"""Where cells are, in um."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hhstream.config import morphology_schema, units
from hhstream.config.places import Place
from hhstream.config.tables import CsvTable
from hhstream.formats.arrays import open_array
from hhstream.network.randomness import Stream

Floats = NDArray[np.floating]
AXES = ("x", "y", "z")


@dataclass(frozen=True)
class Positions:
    points: Floats  # [cells, axes]
    period: tuple[float, ...] | None = None  # where the edges wrap round

    def coordinates(self, cells: NDArray[np.int64] | slice = slice(None)) -> dict[str, Floats]:
        return dict(zip(AXES, self.points[cells].T, strict=False))


@dataclass(frozen=True)
class Geometry:
    """The positions of a projection's two ends."""

    source: Positions
    target: Positions

    def distances(self, sources: NDArray[np.int64], targets: NDArray[np.int64]) -> Floats:
        """Return the um between pairs of cells, the short way round where the edges are periodic.

        They are rounded, so that neighbours on a grid are exactly one spacing apart.
        """
        gaps = np.abs(self.source.points[sources] - self.target.points[targets])
        if self.source.period:
            gaps = np.minimum(gaps, np.array(self.source.period) - gaps)
        return np.round(np.sqrt(np.einsum("...i,...i", gaps, gaps)), 9)


def geometry_of(ends: dict[str, Positions | None], source: str, target: str, place: Place) -> Geometry:
    """Return the positions of two populations, which have to lie in one space."""
    first = ends.get(source)
    second = ends.get(target)
    if first is None or second is None:
        lacking = source if first is None else target
        raise place.error(f"'distance' needs 'positions' for the population '{lacking}', such as {{line: 1000 um}}")
    if first.points.shape[1] != second.points.shape[1] or first.period != second.period:
        raise place.error(
            f"'{source}' and '{target}' have to lie in one space: as many axes, and the same periodic edges"
        )
    return Geometry(first, second)


def _grid(extent: tuple[float, ...], size: int, place: Place) -> Floats:
    """Return [cells, axes] in um: an even grid that fills `extent`. Cell 0 is at the origin, and x counts fastest."""
    spacing = (math.prod(extent) / max(size, 1)) ** (1 / len(extent))
    counts = [max(1, round(length / spacing)) for length in extent]
    if size and math.prod(counts) != size:
        raise place.error(
            f"{size} cells do not fill an even grid here. Use {math.prod(counts)} "
            f"({' by '.join(map(str, counts))}), or add 'random: true'"
        )
    steps = np.unravel_index(np.arange(size), counts[::-1])[::-1]
    return np.stack(steps, axis=1) * np.array(extent) / np.array(counts)


def _from_file(name: str, place: Place) -> Floats:
    """Return [cells, axes] in um, from a .npy file or from the columns x, y and z of a CSV file."""
    path = place.file(name)
    if path.suffix.lower() == ".npy":
        array = open_array(path, None, place)
        return array.rows(0, array.length)
    table = CsvTable(path)
    count = max((number for number, axis in enumerate(AXES, start=1) if table.find(axis) is not None), default=1)
    columns = [table.require(axis) for axis in AXES[:count]]
    values = table.read(columns).values
    with place.blame():
        return np.stack([units.convert(values[:, n], table.unit(x), units.UM) for n, x in enumerate(columns)], axis=1)


def build_positions(spec: morphology_schema.Positions, size: int, stream: Stream, place: Place) -> Positions:
    if spec.form in ("file", "points"):
        if spec.points is None:
            assert spec.file is not None
            points = _from_file(spec.file, place / "file")
        else:
            points = spec.points.reshape(len(spec.points), -1)
        if len(points) != size or not 1 <= points.shape[1] <= 3:
            raise place.error(f"expected {size} rows of 1 to 3 coordinates, but got {len(points)} of {points.shape[1]}")
        return Positions(points)
    extent = getattr(spec, spec.form)
    if spec.random:
        points = stream.open().uniform(size * len(extent)).reshape(size, len(extent)) * extent
    else:
        points = _grid(extent, size, place / spec.form)
    return Positions(points, extent if spec.periodic or spec.form == "ring" else None)
