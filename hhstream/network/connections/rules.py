"""The connection rules. Each yields its connections in blocks, with a random stream for each block.

So a large projection never stands in memory twice, and a process that holds only some of the targets
draws the same connections for them. For any one source, targets come in rising order.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhstream.config import schema
from hhstream.config.arithmetic import Computed
from hhstream.config.fields import Listed
from hhstream.config.places import Place
from hhstream.config.tables import CsvTable
from hhstream.config.units import Unit
from hhstream.formats.matrices import matrix_entries
from hhstream.network.cells.positions import Geometry, Positions, geometry_of
from hhstream.network.connections.nearby import NearbyDrawer
from hhstream.network.randomness import Draws, Stream

_BLOCK = 256  # cells; part of what a seed means, so it can never change
_NEARBY_BLOCK = 2048  # the same, for a probability that depends on distance
_LISTED = ("pairs", "file", "matrix")
Indices = NDArray[np.int64]


class Edges(NamedTuple):
    """One block of connections."""

    number: int
    sources: Indices
    targets: Indices
    positions: Indices | None = None  # in the user's list; otherwise they count on from the last block


def _distinct(draws: Draws, rows: int, count: int, pool: int) -> Indices:
    """Draw `count` different numbers below `pool` for each row, sorted."""
    if 4 * count > pool:
        return np.sort(np.argsort(draws.uniform(rows * pool).reshape(rows, pool), axis=1)[:, :count], axis=1)
    picks = np.sort(draws.integers(pool, rows * count).reshape(rows, count), axis=1)
    while (repeated := picks[:, 1:] == picks[:, :-1]).any():
        picks[:, 1:][repeated] = draws.integers(pool, int(repeated.sum()))
        changed = repeated.any(axis=1)
        picks[changed] = np.sort(picks[changed], axis=1)
    return picks


@dataclass
class Rule:
    """A projection's rule between two populations."""

    spec: schema.Projection
    target: str
    sizes: tuple[int, int]  # of the source and the target
    unordered: bool  # gap junctions: (a, b) and (b, a) are one pair
    stream: Stream
    place: Place
    positions: dict[str, Positions | None] = field(default_factory=dict)  # by population
    columns: dict[str, Listed] = field(default_factory=dict)  # weight and delay, from an edge file

    def __post_init__(self) -> None:
        connect = self.spec.connect
        self.name = connect if isinstance(connect, str) else connect.rule
        self.value: Any = None if isinstance(connect, str) else getattr(connect, self.name)
        recurrent = self.spec.source == self.target
        self.unordered &= recurrent
        self.skip_self = recurrent and (self.unordered or not self.spec.autapses)
        self.place = self.place / "connect"
        if self.name == "file":
            self.value = self._read_file(str(self.value))
        elif self.name == "matrix":
            assert isinstance(connect, schema.Connect)
            self.value, weights = matrix_entries(connect.matrix, self.sizes, self.place / "matrix")
            self.columns["weight"] = Listed(weights, (connect.unit,))
            if self.unordered:
                self._keep_one_triangle(weights, connect.unit)
        elif isinstance(self.value, Computed):
            at = self.place / "probability"
            self.name, self.value = "nearby", NearbyDrawer(self.value, self.geometry(at), at)
        self._check()

    def geometry(self, place: Place) -> Geometry:
        return geometry_of(self.positions, self.spec.source, self.target, place)

    def _keep_one_triangle(self, weights: NDArray[np.float64], unit: Unit | None) -> None:
        """A symmetric matrix has each gap junction twice."""
        keys, first, inverse = np.unique(np.sort(self.value, axis=1), axis=0, return_index=True, return_inverse=True)
        if not np.allclose(weights, weights[first][inverse.ravel()], rtol=1e-6, atol=0):
            raise (self.place / "matrix").error(
                "a gap junction acts both ways, so its matrix is symmetric or triangular"
            )
        self.value, self.columns["weight"] = keys, Listed(weights[first], (unit,))

    def _read_file(self, name: str) -> Indices:
        table = CsvTable((self.place / "file").file(name))
        table.refuse_near_misses("source", "target", "weight", "delay")
        extra = {key: index for key in ("weight", "delay") if (index := table.find(key)) is not None}
        lines, values, _ = table.read([table.require("source"), table.require("target"), *extra.values()])
        for n, (key, index) in enumerate(extra.items(), start=2):
            self.columns[key] = Listed(values[:, n], (table.unit(index, time=key == "delay"),))
        if "delay" in extra and (negative := lines[self.columns["delay"].numbers < 0]).size:
            raise table.error(int(negative[0]), "a delay cannot be negative")
        names = (self.spec.source, self.target)
        return np.stack([table.indices(lines, values[:, n], self.sizes[n], names[n]) for n in (0, 1)], axis=1)

    def _check(self) -> None:
        names = (self.spec.source, self.target)
        if self.name == "one_to_one" and self.sizes[0] != self.sizes[1]:
            sizes = " and ".join(f"'{name}' has {size}" for name, size in zip(names, self.sizes, strict=True))
            raise self.place.error(f"one_to_one needs populations of equal size, but {sizes}")
        if self.name == "pairs" and np.any(self.value >= self.sizes):
            row, side = np.argwhere(self.value >= self.sizes)[0]
            raise (self.place / "pairs" / int(row)).error(
                f"{self.value[row, side]} is not a cell of '{names[side]}'. "
                f"Its indices run from 0 to {self.sizes[side] - 1}"
            )
        if self.name.endswith("degree"):
            side = int(self.name == "out_degree")
            pool = max(self.sizes[side] - self.skip_self, 0)
            if self.value > pool and self.sizes[1 - side] and not (self.spec.multapses and pool):
                raise (self.place / self.name).error(
                    f"{self.value} is impossible: each cell has only {pool} cells of '{names[side]}' to choose "
                    f"from. Lower it{', or set multapses: true' if pool else ''}"
                )

    @property
    def expected_count(self) -> float:
        sources, targets = self.sizes
        pairs = max(sources - self.skip_self, 0) * targets / (1 + self.unordered)
        match self.name:
            case "all_to_all":
                return pairs
            case "one_to_one":
                return 0 if self.skip_self else sources
            case "probability":
                return self.value * pairs
            case "nearby":
                return self.value.expected_count / (1 + self.unordered)
            case "in_degree" | "out_degree":
                return self.value * (targets if self.name == "in_degree" else sources)
        return len(self.value)

    def blocks(self, wanted: range | None = None) -> Iterator[Edges]:
        """Yield the connections. Blocks with no target in `wanted` may be left out."""
        if self.name in _LISTED:
            # Sorting keys that hold the position is a stable sort, and several times quicker than argsort.
            order = np.sort(self.value[:, 1] << 32 | np.arange(len(self.value))) & 0xFFFFFFFF
            yield Edges(0, self.value[order, 0], self.value[order, 1], order)
        elif self.name == "one_to_one":
            cells = np.arange(0 if self.skip_self else self.sizes[0])
            yield Edges(0, cells, cells)
        elif not self.unordered:
            yield from self._drawn(wanted)
        elif self.name in ("all_to_all", "probability", "nearby"):
            for number, sources, targets, _ in self._drawn(None):
                yield Edges(number, sources[sources < targets], targets[sources < targets])
        else:
            pairs = [np.sort(np.stack(block[1:3], axis=1), axis=1) for block in self._drawn(None)]
            joined = np.concatenate([np.empty((0, 2), np.int64), *pairs])
            yield Edges(0, *(joined if self.spec.multapses else np.unique(joined, axis=0)).T)

    def _nearby(self, wanted: range) -> Iterator[Edges]:
        for number in range(wanted.start // _NEARBY_BLOCK, -(-wanted.stop // _NEARBY_BLOCK)):
            cells = np.arange(number * _NEARBY_BLOCK, min((number + 1) * _NEARBY_BLOCK, self.sizes[1]))
            sources, targets = self.value.draw(cells, (self.stream / number).open())
            keep = sources != targets if self.skip_self else slice(None)
            yield Edges(number, sources[keep], targets[keep])

    def _drawn(self, wanted: range | None) -> Iterator[Edges]:
        """For each cell on one side, pick partners on the other."""
        if self.name == "nearby":
            yield from self._nearby(range(self.sizes[1]) if wanted is None else wanted)
            return
        by_target = self.name in ("probability", "in_degree")
        size, pool = self.sizes[by_target], self.sizes[not by_target] - self.skip_self
        if not (by_target and wanted is not None):
            wanted = range(size)
        for number in range(wanted.start // _BLOCK, -(-wanted.stop // _BLOCK) if pool > 0 else 0):
            first = number * _BLOCK
            rows, partners = self._partners((self.stream / number).open(), min(_BLOCK, size - first), pool)
            rows += first
            if self.skip_self:
                partners += partners >= rows
            yield Edges(number, partners, rows) if by_target else Edges(number, rows, partners)

    def _partners(self, draws: Draws, rows: int, pool: int) -> tuple[Indices, Indices]:
        if self.name.endswith("degree"):
            if self.spec.multapses:
                picks = np.sort(draws.integers(pool, rows * self.value).reshape(rows, self.value), axis=1)
            else:
                picks = _distinct(draws, rows, self.value, pool)
            return np.repeat(np.arange(rows), self.value), picks.ravel()
        if self.name == "all_to_all" or self.value == 1:
            chosen: Indices = np.arange(rows * pool)
        elif self.value < 1e-200:
            chosen = np.arange(0)
        else:
            chosen = draws.arrivals(-1 / math.log1p(-self.value), rows * pool, whole=True).astype(np.int64)
        row = chosen // pool
        chosen -= row * pool
        return row, chosen
