"""A section as a chain of points, and what its geometry comes to. The rules are NEURON's."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating]
_D_LAMBDA_FREQUENCY = 100.0  # Hz
_HUGE_COUNT = 1e9  # keeps a count finite, so that the limit on compartments can report it


class Halves(NamedTuple):
    """The halves of a section's compartments, from its start to its end."""

    areas: Floats  # um2
    narrowness: Floats  # the integral of 1 / cross-section along each, in 1/um. Times a resistivity, its resistance


@dataclass(frozen=True)
class Branch:
    """A section. Its start joins the section number `parent`, a share `joins_at` of the way along that."""

    name: str
    region: str | None
    points: Floats  # [points, 3] in um
    diameters: Floats  # um
    parent: int | None
    joins_at: float = 1.0
    compartments: int | None = None  # where the user has set it

    @cached_property
    def arc(self) -> Floats:
        """The path length up to each point, in um."""
        steps = self.points[1:] - self.points[:-1]
        arc = np.zeros(len(self.points))
        np.add.accumulate(np.sqrt(np.add.reduce(steps * steps, axis=1)), out=arc[1:])
        return arc

    @cached_property
    def length(self) -> float:
        return float(self.arc[-1])

    def count_by_length(self, longest: float) -> int:
        """Return the smallest odd number of compartments that are no longer than this."""
        count = min(self.length / longest, _HUGE_COUNT)
        return math.ceil(count * (1 - 1e-12)) | 1

    def count_by_dl(self, dl: float) -> int:
        """Return BMTK's odd number of compartments: two more for each whole 2 `dl` of its length."""
        return 1 + 2 * int(min(self.length / (2 * dl), _HUGE_COUNT) * (1 + 1e-12))

    def count_by_d_lambda(self, share: float, resistivity: float, capacitance: float) -> int:
        """Return the odd number of compartments, each this share of a length constant (Hines and Carnevale 2001).

        At the frequency f, the length constant is 1e5 sqrt(d / (4 pi f Ra cm)) um, for a diameter d in um, the
        resistivity Ra in Ohm cm and the capacitance cm in uF/cm2.
        """
        lengths = self.arc[1:] - self.arc[:-1]
        mean_diameters = (self.diameters[1:] + self.diameters[:-1]) / 2
        per_root_diameter = (lengths / np.sqrt(mean_diameters)).sum()
        material = math.sqrt(4 * math.pi * _D_LAMBDA_FREQUENCY * resistivity * capacitance)
        in_length_constants = per_root_diameter * 1e-5 * material
        return int(min(in_length_constants / share + 0.9, _HUGE_COUNT) / 2) * 2 + 1

    def halves(self, count: int) -> Halves:
        """Cut it into `count` compartments. Between two points a section is a cone without its ends.

        A cone of length l and radii a and b has the area pi (a + b) sqrt(l^2 + (a - b)^2), and the narrowness
        l / (pi a b).
        """
        if len(self.points) == 2 and self.diameters[0] == self.diameters[1]:
            length = self.length / (2 * count)
            radius = float(self.diameters[0]) / 2
            areas = np.full(2 * count, 2 * math.pi * radius * length)
            return Halves(areas, np.full(2 * count, length / (math.pi * radius * radius)))
        cuts = np.arange(1, 2 * count) * (self.length / (2 * count))
        # The cuts become points too. Each goes before any point that lies at the same place.
        arc = np.concatenate([cuts, self.arc])
        order = arc.argsort(kind="stable")
        arc = arc[order]
        radii = np.concatenate([np.interp(cuts, self.arc, self.diameters), self.diameters])[order] / 2
        starts_half = order < len(cuts)
        starts_half[0] = True
        (starts,) = starts_half.nonzero()
        lengths = arc[1:] - arc[:-1]
        near, far = radii[:-1], radii[1:]
        areas = math.pi * (far + near) * np.hypot(lengths, far - near)
        narrowness = lengths / (math.pi * far * near)
        return Halves(np.add.reduceat(areas, starts), np.add.reduceat(narrowness, starts))

    def at(self, shares: Floats) -> Floats:
        """Return the coordinates [..., 3] of the places that lie these shares of the way along it."""
        if len(self.points) == 2:
            return self.points[0] + shares[..., None] * (self.points[1] - self.points[0])
        along = shares * self.length
        places = np.empty((*shares.shape, 3))
        for axis in range(3):
            places[..., axis] = np.interp(along, self.arc, self.points[:, axis])
        return places
