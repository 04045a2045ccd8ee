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
_NEGLIGIBLE = 1e-18


@dataclass(frozen=True)
class _Shell:
    inner: float  # excluded
    outer: float
    bound: float
    boxes: Indices  # along each axis
    order: Indices  # the sources, by box
    starts: Indices  # of each box in `order`


class NearbyDrawer:
    def __init__(self, probability: Computed, geometry: Geometry, place: Place) -> None:
        self.probability, self.geometry, self.place = probability, geometry, place
        sources, targets = geometry.source.points, geometry.target.points
        both = np.concatenate([sources, targets, np.zeros((0 if len(sources) else 1, sources.shape[1]))])
        self.period = geometry.source.period
        self.corner = np.zeros(len(self.period)) if self.period else both.min(axis=0)
        self.extent = np.array(self.period) if self.period else np.maximum(np.ptp(both, axis=0), 1e-9)
        farthest = float(np.linalg.norm(self.extent)) / (2 if self.period else 1) + 1e-6
        sampled = np.linspace(0, len(targets) - 1, _SAMPLED_TARGETS if len(targets) else 0).astype(np.int64)
        seen = geometry.distances(np.arange(len(sources))[:, None], sampled).ravel()
        chances = self.chances(seen)
        self.expected_count = float(chances.sum()) * len(targets) / _SAMPLED_TARGETS
        radii = [farthest]
        while np.prod(self._boxes(radii[-1]), dtype=float) < len(sources) / 4 and len(radii) < 40:
            radii.append(radii[-1] / 2)
        self.shells = []
        for outer, inner in itertools.pairwise([*radii, -1.0]):
            # On a grid only some distances occur, and the probability may single those out.
            looks = self._formula(np.linspace(max(inner, 0), outer, _LOOKS))
            highest = max(np.nanmax(np.append(looks, 0)), chances[(seen > inner) & (seen <= outer)].max(initial=0))
            if highest > _NEGLIGIBLE:
                self.shells.append(self._shell(inner, outer, min(highest * _MARGIN, 1.0)))

    def _formula(self, distances: Floats) -> Floats:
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
        boxes = np.maximum((self.extent / (radius + 1e-8)).astype(np.int64), 1)
        return np.where(boxes < 3, 1, boxes)  # so that a box's two neighbours differ, where the edges wrap round

    def _box_of(self, points: Floats, boxes: Indices) -> Indices:
        return np.minimum(((points - self.corner) / self.extent * boxes).astype(np.int64), boxes - 1)

    def _shell(self, inner: float, outer: float, bound: float) -> _Shell:
        boxes = self._boxes(outer)
        numbers = np.ravel_multi_index(tuple(self._box_of(self.geometry.source.points, boxes).T), tuple(boxes))
        starts = np.append(0, np.cumsum(np.bincount(numbers, minlength=int(boxes.prod()))))
        return _Shell(inner, outer, bound, boxes, np.argsort(numbers, kind="stable"), starts)

    def _in_shell(self, shell: _Shell, targets: Indices, draws: Draws) -> tuple[Indices, Indices]:
        shifts = np.array(list(itertools.product(*((-1, 0, 1) if count > 1 else (0,) for count in shell.boxes))))
        near = self._box_of(self.geometry.target.points[targets], shell.boxes)[:, None] + shifts
        exists = ((near >= 0) & (near < shell.boxes)).all(axis=-1).ravel() | bool(self.period)
        numbers = np.ravel_multi_index(tuple(near.reshape(-1, len(shell.boxes)).T), tuple(shell.boxes), mode="wrap")
        counts = (shell.starts[numbers + 1] - shell.starts[numbers]) * exists
        stops = np.cumsum(counts)
        picks = (
            np.arange(stops[-1])
            if shell.bound == 1
            else draws.arrivals(-1 / math.log1p(-shell.bound), stops[-1], whole=True).astype(np.int64)
        )
        box = np.searchsorted(stops, picks, side="right")
        sources, targets = (
            shell.order[shell.starts[numbers[box] + 1] - (stops[box] - picks)],
            targets[box // len(shifts)],
        )
        distances = self.geometry.distances(sources, targets)
        keep = np.flatnonzero((distances > shell.inner) & (distances <= shell.outer))
        keep = keep[draws.uniform(len(keep)) * shell.bound < self.chances(distances[keep])]
        return sources[keep], targets[keep]

    def draw(self, targets: Indices, draws: Draws) -> tuple[Indices, Indices]:
        """Return the sources and targets of the connections into these cells, by target and then by source."""
        parts = (self._in_shell(shell, targets, draws) for shell in self.shells)
        keys = np.sort(np.concatenate([np.arange(0), *(into << 32 | sources for sources, into in parts)]))
        return keys & 0xFFFFFFFF, keys >> 32
