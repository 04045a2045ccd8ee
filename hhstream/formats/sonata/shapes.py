"""What BMTK does to a reconstruction before it is cut: the axon's stub, the origin, and the numbers of the sections."""

import math
from dataclasses import replace

import numpy as np

from hhstream.config.morphology_schema import Morphology
from hhstream.config.places import Place
from hhstream.morphology.branches import Branch, Floats

_STUB_LENGTH = 30.0  # um, of each of its two sections
_NEURONS_ORDER = ("soma", "axon", "basal", "apical")


def _index_in_name(branch: Branch) -> int:
    return int(branch.name.rstrip("]").rpartition("[")[2])


def _mean_diameter(branch: Branch) -> float:
    """NEURON's `diam` of a section with one compartment."""
    return float(np.diff(branch.arc) @ (branch.diameters[1:] + branch.diameters[:-1]) / (2 * branch.length))


def _without_axon(branches: list[Branch], place: Place) -> list[Branch]:
    numbers: dict[int | None, int | None] = {None: None}  # the new number of each section that stays
    kept: list[Branch] = []
    for number, branch in enumerate(branches):
        if branch.region != "axon":
            if branch.parent not in numbers:
                raise place.error(f"{branch.name} grows out of the axon, and so would be cut off from the cell")
            numbers[number] = len(kept)
            kept.append(replace(branch, parent=numbers[branch.parent]))
    return kept


def _as_neuron_draws_it(kept: list[Branch], joins_at: float) -> Floats:
    """Return the direction that NEURON's define_shape gives a new child of the root. It has no z."""
    along = kept[0].points[-1] - kept[0].points[0]
    angle = math.atan2(along[1], along[0]) + (math.pi / 2 if joins_at < 1 else 0)
    if any(branch.parent == 0 and branch.joins_at == joins_at for branch in kept):
        angle -= 0.4  # it fans out siblings over 0.8 radians, and the newest comes first
    return np.array([math.cos(angle), math.sin(angle), 0.0])


def _along_the_axon(soma: Branch, last: Branch) -> Floats:
    """Return the main axis of the soma's centre and the points of the axon's last section, pointing outward."""
    centre = soma.at(np.array(0.5))
    points = np.vstack([centre, last.points])
    axis = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[2][0]
    return axis if axis @ (last.points[-1] - centre) >= 0 else -axis


def _with_stub(branches: list[Branch], style: str, place: Place) -> list[Branch]:
    """Replace the axon by two cylinders in a row, as the Allen Institute's models have it."""
    if branches[0].region != "soma":
        raise place.error("the stub joins the soma, so the file's first point has to be of the type 1")
    axon = sorted((branch for branch in branches if branch.region == "axon"), key=_index_in_name)
    if not axon and style != "perisomatic":
        raise place.error("this stub takes its measures from the axon, but the file has none")
    kept = _without_axon(branches, place)
    joins_at, diameters = 0.5, (1.0, 1.0)
    if style.startswith("all_active"):
        joins_at, diameters = 1.0, (_mean_diameter(axon[0]), _mean_diameter(axon[-1]))
    is_directed = style.endswith("_directed")
    direction = _along_the_axon(kept[0], axon[-1]) if is_directed else _as_neuron_draws_it(kept, joins_at)
    corners = kept[0].at(np.array(joins_at)) + _STUB_LENGTH * np.outer(np.arange(3), direction)
    first = Branch("axon[0]", "axon", corners[:2], np.full(2, diameters[0]), parent=0, joins_at=joins_at)
    second = Branch("axon[1]", "axon", corners[1:], np.full(2, diameters[1]), parent=len(kept))
    return [*kept, first, second]


def prepared(branches: list[Branch], spec: Morphology, place: Place) -> list[Branch]:
    """Apply the keys `axon_stub` and `centred` to the sections of a file. `place` is that of the morphology."""
    if spec.axon_stub:
        branches = _with_stub(branches, spec.axon_stub, place / "axon_stub")
    if spec.centred:
        centre = branches[0].at(np.array(0.5))
        branches = [replace(branch, points=branch.points - centre) for branch in branches]
    return branches


def neuron_numbers(branches: list[Branch], *, has_stub: bool) -> list[int]:
    """Return where each section stands in NEURON's list `all`: by its type and then its index, with a stub last."""
    order = [region for region in _NEURONS_ORDER if not (has_stub and region == "axon")]
    order += sorted({branch.region or "" for branch in branches} - {*_NEURONS_ORDER})
    order += ["axon"] if has_stub else []
    ranked = sorted(branches, key=lambda branch: (order.index(branch.region or ""), _index_in_name(branch)))
    numbers = {branch.name: number for number, branch in enumerate(ranked)}
    return [numbers[branch.name] for branch in branches]
