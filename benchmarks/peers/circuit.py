"""A network of branched cells that every simulator builds from the same numbers.

Each cell has the classic channels everywhere, and 100 synapses that hear given spike trains. The cells do not hear each
other, so a small error does not grow, and spike times can be compared.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

SYNAPSES = 100  # on each cell
SOURCES = 400
SOURCE_RATE = 0.01  # per ms
TAU, DELAY = 2.0, 1.0  # ms
DURATION = 200.0  # ms
PROBES = 24  # the cells whose spike times are checked
_WEIGHT_PER_AREA = 0.78e-4  # nS for each um2 of the cell, which gives about 7 Hz
_TOLERANCE = 0.1  # ms

Trains = list[list[float]]


class Cylinder(NamedTuple):
    """A section that joins its parent's end. The first is the soma, whose parent is -1."""

    parent: int
    length: float  # um
    diameter: float  # um
    compartments: int


class Synapse(NamedTuple):
    source: int
    section: int
    position: float  # the centre of a compartment, from 0 to 1


def random_tree(seed: int) -> list[Cylinder]:
    """A soma with 24 sections of 5 compartments, which fork at random and grow thinner."""
    rng = np.random.default_rng(seed)
    sections = [Cylinder(-1, 20.0, 20.0, 1)]
    tips = [0]
    while len(sections) < 25:
        parent = tips.pop(rng.integers(len(tips)))
        for _ in range(2):
            tips.append(len(sections))
            diameter = max(min(sections[parent].diameter, 4.0) * rng.uniform(0.7, 0.9), 0.5)
            sections.append(Cylinder(parent, rng.uniform(40, 120), diameter, 5))
    return sections


@dataclass
class Circuit:
    """Cell n has the shape n modulo the number of shapes."""

    shapes: list[list[Cylinder]]

    @classmethod
    def read(cls, path: str) -> "Circuit":
        shapes = json.loads(Path(path).read_text())
        return cls([[Cylinder(*section) for section in shape] for shape in shapes])

    def write(self, path: Path) -> None:
        path.write_text(json.dumps(self.shapes))

    def shape(self, cell: int) -> list[Cylinder]:
        return self.shapes[cell % len(self.shapes)]

    def compartments(self, cells: int) -> int:
        return sum(section.compartments for cell in range(cells) for section in self.shape(cell))

    def weight(self, cell: int) -> float:
        """In nS."""
        return _WEIGHT_PER_AREA * sum(np.pi * section.length * section.diameter for section in self.shape(cell))

    def synapses(self, cell: int) -> list[Synapse]:
        rng = np.random.default_rng([1, cell])
        counts = np.array([section.compartments for section in self.shape(cell)])
        sections = rng.choice(len(counts), SYNAPSES, p=counts / counts.sum())
        positions = (rng.integers(counts[sections]) + 0.5) / counts[sections]
        sources = rng.choice(SOURCES, SYNAPSES, replace=False)
        return list(map(Synapse, sources.tolist(), sections.tolist(), positions.tolist()))


def source_trains() -> list[NDArray[np.float64]]:
    rng = np.random.default_rng(2)
    return [np.sort(rng.uniform(0, DURATION, rng.poisson(SOURCE_RATE * DURATION))) for _ in range(SOURCES)]


def timing_error(trains: Trains, exact: Trains) -> float:
    """Return the mean error in ms, or infinity if a spike is lost or added before the last 5 ms."""
    gaps: list[float] = []
    for own, right in zip(trains, exact, strict=True):
        count = max(sum(time < DURATION - 5 for time in train) for train in (own, right))
        if min(len(own), len(right)) < count:
            return np.inf
        gaps += np.abs(np.subtract(own[:count], right[:count])).tolist()
    return float(np.mean(gaps))


def coarsest(settings: list[float], trains_at: Callable[[float], Trains], exact: Trains) -> dict[str, float | None]:
    """Return the first setting with an error of 0.1 ms. The next must pass too, or errors may just have cancelled."""
    passed = None
    for setting in settings:
        is_close = timing_error(trains_at(setting), exact) <= _TOLERANCE
        if is_close and passed:
            break
        passed = setting if is_close else None
    return {"setting": passed}
