"""The potential that membrane currents cause in an infinite, uniform medium."""

import math

import numpy as np

from hhstream.morphology.branches import Floats
from hhstream.morphology.shape import Shape


def electrode_gains(shape: Shape, electrodes: Floats, conductivity: float) -> Floats:
    """Return the mV at each electrode for each nA out of each compartment. The conductivity is in S/m.

    A compartment is a line source (Holt and Koch 1999). No electrode is nearer to its axis than its radius.
    """
    start, axis = shape.ends[:, 0], shape.ends[:, 1] - shape.ends[:, 0]
    lengths = np.maximum(np.linalg.norm(axis, axis=1), 1e-6)
    offsets = electrodes[:, None] - start
    along = np.einsum("eci,ci->ec", offsets, axis) / lengths
    across = np.sqrt(np.maximum(np.square(offsets).sum(axis=2) - along**2, shape.radii**2))
    return (np.arcsinh(along / across) - np.arcsinh((along - lengths) / across)) / (
        4 * math.pi * conductivity * lengths
    )


def rotation_matrix(angles: Floats) -> Floats:
    """Return the matrix that turns a column vector by these radians about x, then y and then z, by the right hand."""
    matrix = np.eye(3)
    for axis, angle in enumerate(angles):
        first, second = (axis + 1) % 3, (axis + 2) % 3
        turn = np.eye(3)
        turn[first, first] = turn[second, second] = math.cos(angle)
        turn[second, first] = math.sin(angle)
        turn[first, second] = -math.sin(angle)
        matrix = turn @ matrix
    return matrix
