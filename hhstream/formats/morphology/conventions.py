"""What both kinds of file share: the names of sections, the least sizes, and the round soma."""

from collections import Counter

import numpy as np

from hhstream.morphology.branches import Floats

SOMA = 1  # its SWC type
NO_LENGTH = 1e-9  # um; a section that is no longer than this is left out
NO_WIDTH = 2e-6  # um; a point that is thinner than this is an error
WIDENING_ADVICE = "To widen all such points, set min_diameter in the cell's morphology, as in min_diameter: 0.2 um"
_STANDARD_TYPES = {SOMA: ("soma", "soma"), 2: ("axon", "axon"), 3: ("dend", "basal"), 4: ("apic", "apical")}


def region_of(kind: int) -> str:
    """Return our name for the region of an SWC type."""
    return _STANDARD_TYPES[kind][1] if kind in _STANDARD_TYPES else f"type_{kind}"


class SectionNames:
    """Deals out NEURON's names: dend[0], dend[1] and so on for each SWC type."""

    def __init__(self) -> None:
        self._counts = Counter[int]()

    def next(self, kind: int) -> str:
        if kind in _STANDARD_TYPES:
            stem = _STANDARD_TYPES[kind][0]
        else:
            stem = f"dend_{kind}" if kind >= 0 else f"minus_{-kind}"
        self._counts[kind] += 1
        return f"{stem}[{self._counts[kind] - 1}]"


def sphere_as_cylinder(centre: Floats, diameter: float) -> tuple[Floats, Floats]:
    """Return the points and diameters of a cylinder along x that is as long as wide. It has the sphere's area."""
    half = np.array([diameter / 2, 0.0, 0.0])
    return np.array([centre - half, centre + half]), np.full(2, diameter)
