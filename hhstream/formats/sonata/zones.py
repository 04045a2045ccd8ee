"""The parts of a cell over which synapses are scattered: `target_sections` within a `distance_range`."""

import math
import re
from typing import NamedTuple

import numpy as np

from hhstream.errors import shorten, suggest
from hhstream.formats.sonata.hdf5_tables import Floats
from hhstream.formats.sonata.type_tables import TypeRow
from hhstream.morphology.shape import Shape

# Our region for each of the names that circuits use.
REGIONS = {
    **dict.fromkeys(("soma", "somatic"), "soma"),
    **dict.fromkeys(("axon", "axonal"), "axon"),
    **dict.fromkeys(("dend", "basal", "dendritic"), "basal"),
    **dict.fromkeys(("apic", "apical"), "apical"),
}


def _distances_from_start(shape: Shape) -> Floats:
    """Return the um from the start of the soma to each compartment's centre. That is where BMTK measures from."""
    assert shape.section_ends is not None
    distances = np.zeros(shape.node_count)
    for compartments, (start, end) in zip(shape.sections.values(), shape.section_ends, strict=True):
        length = shape.lengths[compartments.start]
        distances[compartments] = distances[start] + (np.arange(len(compartments)) + 0.5) * length
        distances[end] = distances[start] + len(compartments) * length
    return distances[: shape.size]


class Zone(NamedTuple):
    regions: tuple[str, ...]
    nearest: float  # um
    furthest: float

    def lengths_in(self, shape: Shape) -> Floats:
        """Return the um of each compartment that lie in the zone."""
        centres = _distances_from_start(shape)
        near = np.maximum(centres - shape.lengths / 2, self.nearest)
        far = np.minimum(centres + shape.lengths / 2, self.furthest)
        is_inside = np.zeros(shape.size, bool)
        for region in self.regions:
            for section in shape.regions.get(region, ()):
                is_inside[shape.sections[section]] = True
        return np.maximum(far - near, 0) * is_inside


def _items(text: str) -> list[str]:
    """Split a list as Python prints it, or one with spaces between its items."""
    return [item for item in re.split(r"""[\s,\[\]()'"]+""", text) if item]


def zone_of(edge_type: TypeRow) -> Zone | None:
    """Return where the synapses of a type are scattered, if it says so."""
    sections = edge_type.text("target_sections")
    if sections is None:
        return None
    for name in _items(sections) or [""]:
        if name not in REGIONS:
            raise edge_type.place.error(f"target_sections: unknown section '{name}'. {suggest(name, REGIONS)}")
    written = edge_type.text("distance_range") or "inf"
    try:
        bounds = [float(item) for item in _items(written)]
    except ValueError:
        bounds = []
    bounds = [0.0, *bounds] if len(bounds) == 1 else bounds
    if len(bounds) != 2 or any(map(math.isnan, bounds)):
        raise edge_type.place.error(f'distance_range: expected um as in "[30, 150]", but got {shorten(written)}')
    return Zone(tuple(sorted({REGIONS[name] for name in _items(sections)})), *bounds)
