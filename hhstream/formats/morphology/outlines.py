"""The body that stands for a soma which was traced as one outline, or as a stack of them.

An outline is an array [points, 3] in um. A body is the points on its axis, and its diameter at each. The
methods are those of NEURON's Import3d.
"""

import math

import numpy as np

from hhstream.morphology.branches import Floats

_BODY_POINTS = 21
_SAMPLES = 101


def _evenly_along(outline: Floats) -> Floats:
    """Return points at equal distances, as seen from above, from an outline's first point to its last."""
    steps = np.linalg.norm(np.diff(outline[:, :2], axis=0), axis=1)
    arc = np.append(0, np.cumsum(steps))
    wanted = np.linspace(0, arc[-1], _SAMPLES)
    return np.stack([np.interp(wanted, arc, axis) for axis in outline.T], axis=1)


def _without_overhangs(side: Floats) -> Floats:
    """Keep those rows (along, across) of one side of an outline that lie further along than all before them."""
    farthest = np.maximum.accumulate(side[:, 0])
    return side[np.append(True, side[1:, 0] > farthest[:-1])]


def body_of_outline(outline: Floats) -> tuple[Floats, Floats]:
    """Return a body that is round about the outline's long axis, and everywhere as wide as the outline."""
    samples = _evenly_along(outline)
    centre = samples.mean(axis=0)
    offsets = samples - centre
    _, short_axis, long_axis = np.linalg.eigh(offsets.T @ offsets)[1].T
    long_axis *= math.copysign(1, long_axis[np.abs(long_axis).argmax()])
    short_axis[2] = 0
    short_axis /= np.linalg.norm(short_axis) or 1
    flat = np.stack([offsets @ long_axis, offsets @ short_axis], axis=1)
    # Both sides run from the near end of the long axis to the far one.
    flat = np.roll(flat, -flat[:, 0].argmax(), axis=0)
    near_end = max(int(flat[:, 0].argmin()), 1)
    left = _without_overhangs(flat[:near_end][::-1])
    right = _without_overhangs(flat[near_end:])
    stations = np.sort(np.concatenate([left[:, 0], right[:, 0]]))
    cuts = np.linspace(stations[1], stations[-2], _BODY_POINTS)
    widths = np.abs(np.interp(cuts, *left.T) - np.interp(cuts, *right.T))
    widths[[0, -1]] = (widths[[0, -1]] + widths[[1, -2]]) / 2  # an end of no width would pass no current
    return centre + np.outer(cuts, long_axis), widths


def body_of_stack(outlines: list[Floats]) -> tuple[Floats, Floats]:
    """Return a body that runs through the outlines' centres, with a circle in place of each.

    The circle's radius is the mean of two estimates: the mean distance of the traced line from its
    centre, and the perimeter over 2 pi.
    """
    centres = []
    diameters = []
    for outline in outlines:
        samples = _evenly_along(outline)
        centre = samples.mean(axis=0)
        mean_distance = np.linalg.norm(samples - centre, axis=1).mean()
        perimeter = np.linalg.norm(np.roll(outline, 1, axis=0) - outline, axis=1).sum()
        centres.append(centre)
        diameters.append(mean_distance + perimeter / (2 * math.pi))
    return np.array(centres), np.array(diameters)
