"""A section as a chain of points, and what its geometry comes to. The rules are NEURON's."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating]
_D_LAMBDA_FREQUENCY = 100.0  # Hz


class Halves(NamedTuple):
    """The halves of a section's compartments, from its start to its end."""

    areas: Floats  # um2
    narrowness: Floats  # the integral of 1 / cross-section along each, in 1/um. Times a resistivity, its resistance


@dataclass(frozen=True)
class Branch:
    """A section. Its start joins the section number `parent`, a share `joins_at` of the way along that."""

    name: str
    region: str | None
    points: Floats  # [points, 3]
    diameters: Floats
    parent: int | None
    joins_at: float = 1.0
    compartments: int | None = None  # where the user has set it

    @cached_property
    def arc(self) -> Floats:
        """The path length up to each point."""
        return np.append(0.0, np.cumsum(np.linalg.norm(np.diff(self.points, axis=0), axis=1)))

    @property
    def length(self) -> float:
        return float(self.arc[-1])

    def count_by_length(self, longest: float) -> int:
        """Return the smallest odd number of compartments that are no longer than this."""
        return math.ceil(min(self.length / longest, 1e9) * (1 - 1e-12)) | 1

    def count_by_d_lambda(self, share: float, resistivity: float, capacitance: float) -> int:
        """Return the odd number of compartments, each this share of a length constant (Hines and Carnevale 2001)."""
        per_root_diameter = np.sum(np.diff(self.arc) / np.sqrt((self.diameters[1:] + self.diameters[:-1]) / 2))
        in_length_constants = (
            per_root_diameter * 1e-5 * math.sqrt(4 * math.pi * _D_LAMBDA_FREQUENCY * resistivity * capacitance)
        )
        return int(min(in_length_constants / share + 0.9, 1e9) / 2) * 2 + 1

    def halves(self, count: int) -> Halves:
        """Between two points a section is a cone without its ends."""
        cuts = np.linspace(0, self.length, 2 * count + 1)
        places = np.searchsorted(self.arc, cuts[1:-1])
        arc = np.insert(self.arc, places, cuts[1:-1])
        radii = np.insert(self.diameters, places, np.interp(cuts[1:-1], self.arc, self.diameters)) / 2
        lengths, starts = np.diff(arc), np.append(0, places + np.arange(len(places)))
        areas = math.pi * (radii[1:] + radii[:-1]) * np.hypot(lengths, np.diff(radii))
        return Halves(
            np.add.reduceat(areas, starts), np.add.reduceat(lengths / (math.pi * radii[1:] * radii[:-1]), starts)
        )

    def at(self, shares: Floats) -> Floats:
        """Return the coordinates of places along it."""
        return np.stack([np.interp(shares * self.length, self.arc, axis) for axis in self.points.T], axis=-1)
