"""Drawing connections whose probability depends on distance, without looking at every pair.

Distances are cut into shells, each twice as wide as the last. For one shell, the sources are sorted into boxes of its
outer radius, so those that can lie in it are in a target's own box or the next. Of these, each becomes a candidate with
the shell's highest probability, by skipping ahead. A candidate is kept with its own probability over that.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hhstream.config.arithmetic import Computed
from hhstream.config.places import Place
from hhstream.network.cells.positions import Floats, Geometry
from hhstream.network.randomness import Draws

Indices = NDArray[np.int64]
_LOOKS = 512  # at the probability, in each shell
_MARGIN = 1.02  # on the highest that is seen
_SAMPLED_TARGETS = 4
_MOST_SHELLS = 40
_NEGLIGIBLE = 1e-18


@dataclass(frozen=True)
class _Shell:
    """The distances from `inner` to `outer` um, with the sources sorted into boxes that are as wide as that."""

    inner: float  # excluded
    outer: float
    bound: float  # on the probability at these distances
    boxes: Indices  # along each axis
    order: Indices  # the sources, by box
    starts: Indices  # of each box in `order`


class NearbyDrawer:
    """Draws the connections into any targets. `place` is that of the probability, for errors."""

    def __init__(self, probability: Computed, geometry: Geometry, place: Place) -> None:
        self.probability = probability
        self.geometry = geometry
        self.place = place
        self.period = geometry.source.period
        self.corner, self.extent = self._space()

        # A few targets, with all the sources, give an estimate of the count and show which distances occur.
        sources, targets = len(geometry.source.points), len(geometry.target.points)
        sampled = np.linspace(0, targets - 1, _SAMPLED_TARGETS if targets else 0).astype(np.int64)
        seen = geometry.distances(np.arange(sources)[:, None], sampled).ravel()
        chances = self.chances(seen)
        self.expected_count = float(chances.sum()) * targets / _SAMPLED_TARGETS

        self.shells = []
        for outer, inner in itertools.pairwise([*self._radii(), -1.0]):
            # On a grid only some distances occur, and the probability may single those out.
            looks = self._formula(np.linspace(max(inner, 0), outer, _LOOKS))
            highest = max(np.nanmax(np.append(looks, 0)), chances[(seen > inner) & (seen <= outer)].max(initial=0))
            if highest > _NEGLIGIBLE:
                self.shells.append(self._shell(inner, outer, bound=min(highest * _MARGIN, 1.0)))

    def _space(self) -> tuple[Floats, Floats]:
        """Return the lowest corner and the lengths, in um, of the box that holds all cells."""
        if self.period:
            return np.zeros(len(self.period)), np.array(self.period)
        sources, targets = self.geometry.source.points, self.geometry.target.points
        if not len(sources):
            sources = np.zeros((1, sources.shape[1]))
        points = np.concatenate([sources, targets])
        return points.min(axis=0), np.maximum(np.ptp(points, axis=0), 1e-9)

    def _radii(self) -> list[float]:
        """Return the shells' outer radii, from the largest distance down to where a box holds about four sources."""
        diagonal = float(np.linalg.norm(self.extent))
        radii = [diagonal / (2 if self.period else 1) + 1e-6]
        sources = len(self.geometry.source.points)
        while np.prod(self._boxes(radii[-1]), dtype=float) < sources / 4 and len(radii) < _MOST_SHELLS:
            radii.append(radii[-1] / 2)
        return radii

    def _formula(self, distances: Floats) -> Floats:
        """Return the user's formula at these distances in um, unchecked."""
        with self.place.blame():
            numbers, unit = self.probability.at({"distance": distances})
        if unit is not None:
            raise self.place.error(f"a probability is a plain number, but this is in {unit.name}")
        return np.broadcast_to(numbers, distances.shape)

    def chances(self, distances: Floats) -> Floats:
        """A probability above 1 is a certainty, as 1/distance is for a cell's nearest neighbours."""
        chances = self._formula(distances)
        wrong = ~(chances >= 0) & (distances > 0)
        if wrong.any():
            raise self.place.error(
                f"cannot be {chances[wrong][0]:g}, as it is at a distance of {distances[wrong][0]:g} um"
            )
        return np.minimum(np.nan_to_num(chances), 1)

    def _boxes(self, radius: float) -> Indices:
        """Return how many boxes of at least this width fit along each axis."""
        boxes = np.maximum((self.extent / (radius + 1e-8)).astype(np.int64), 1)
        return np.where(boxes < 3, 1, boxes)  # so that a box's two neighbours differ, where the edges wrap round

    def _box_of(self, points: Floats, boxes: Indices) -> Indices:
        """Return the box of each point, as [points, axes]."""
        return np.minimum(((points - self.corner) / self.extent * boxes).astype(np.int64), boxes - 1)

    def _shell(self, inner: float, outer: float, bound: float) -> _Shell:
        boxes = self._boxes(outer)
        numbers = np.ravel_multi_index(tuple(self._box_of(self.geometry.source.points, boxes).T), tuple(boxes))
        starts = np.append(0, np.cumsum(np.bincount(numbers, minlength=int(boxes.prod()))))
        return _Shell(inner, outer, bound, boxes, np.argsort(numbers, kind="stable"), starts)

    def _boxes_around(self, shell: _Shell, targets: Indices) -> tuple[Indices, Indices]:
        """Return the number of each target's box and of the boxes next to it, and how many sources each holds.

        Both are [targets, neighbours]. A box beyond an edge that does not wrap round holds none.
        """
        moves = [(-1, 0, 1) if count > 1 else (0,) for count in shell.boxes]
        shifts = np.array(list(itertools.product(*moves)))
        near = self._box_of(self.geometry.target.points[targets], shell.boxes)[:, None] + shifts
        exists = ((near >= 0) & (near < shell.boxes)).all(axis=-1) | bool(self.period)
        numbers = np.ravel_multi_index(tuple(np.moveaxis(near, -1, 0)), tuple(shell.boxes), mode="wrap")
        return numbers, (shell.starts[numbers + 1] - shell.starts[numbers]) * exists

    def _candidates(self, shell: _Shell, targets: Indices, draws: Draws) -> tuple[Indices, Indices]:
        """Pick each source in the boxes around each target with the chance `shell.bound`. Return both ends."""
        numbers, counts = self._boxes_around(shell, targets)
        stops = np.cumsum(counts)  # of each box, in one long row of all the pairs
        if shell.bound == 1:
            picks: Indices = np.arange(stops[-1])
        else:
            picks = draws.arrivals(-1 / math.log1p(-shell.bound), stops[-1], whole=True).astype(np.int64)
        box = np.searchsorted(stops, picks, side="right")
        from_its_end = stops[box] - picks
        sources = shell.order[shell.starts[numbers.ravel()[box] + 1] - from_its_end]
        return sources, targets[box // numbers.shape[1]]

    def _in_shell(self, shell: _Shell, targets: Indices, draws: Draws) -> tuple[Indices, Indices]:
        """Return the sources and targets of the connections whose length lies in one shell."""
        sources, targets = self._candidates(shell, targets, draws)
        distances = self.geometry.distances(sources, targets)
        keep = np.flatnonzero((distances > shell.inner) & (distances <= shell.outer))
        keep = keep[draws.uniform(len(keep)) * shell.bound < self.chances(distances[keep])]
        return sources[keep], targets[keep]

    def draw(self, targets: Indices, draws: Draws) -> tuple[Indices, Indices]:
        """Return the sources and targets of the connections into these cells, by target and then by source."""
        parts: list[Indices] = [np.arange(0)]
        for shell in self.shells:
            sources, into = self._in_shell(shell, targets, draws)
            parts.append(into << 32 | sources)
        keys = np.sort(np.concatenate(parts))
        return keys & 0xFFFFFFFF, keys >> 32
