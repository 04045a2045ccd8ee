"""Where nodes lie, and how they are turned."""

import numpy as np

from hhstream.formats.sonata.hdf5_tables import Floats
from hhstream.formats.sonata.nodes import Nodes

_AXES = ("x", "y", "z")


def positions_of(nodes: Nodes) -> Floats | None:
    """Return [nodes, 3] in um, with 0 for a coordinate that a node lacks. None if no node has any."""
    points = np.stack([nodes.numbers(axis) for axis in _AXES], axis=1)
    for name in ("position", "positions"):  # as BMTK's builder writes them
        given = nodes.vectors(name, 3)
        points = np.where(np.isnan(given), points, given)
    return None if np.isnan(points).all() else np.nan_to_num(points)


def _about_axis(axis: int, angles: Floats) -> Floats:
    """Return the matrices [nodes, 3, 3] that turn by these radians, by the right hand."""
    first, second = (axis + 1) % 3, (axis + 2) % 3
    matrices = np.tile(np.eye(3), (len(angles), 1, 1))
    matrices[:, first, first] = matrices[:, second, second] = np.cos(angles)
    matrices[:, second, first] = np.sin(angles)
    matrices[:, first, second] = -np.sin(angles)
    return matrices


def _of_quaternions(quaternions: Floats) -> Floats:
    """For the unit quaternion (w, u), the matrix is I + 2 w K + 2 K K, where K v is the cross product of u and v."""
    unit = quaternions / np.linalg.norm(quaternions, axis=1, keepdims=True)
    cross = np.cross(np.eye(3), unit[:, None, 1:])
    return np.eye(3) + 2 * unit[:, 0, None, None] * cross + 2 * cross @ cross


def _as_our_angles(matrices: Floats) -> Floats:
    """Return the radians [nodes, 3] about x, then y and then z that make up each rotation."""
    level = np.hypot(matrices[:, 0, 0], matrices[:, 1, 0])
    about_y = np.arctan2(-matrices[:, 2, 0], level)
    # A quarter turn about y lays the other two axes onto each other, and then the turn about x does for both.
    about_z = np.where(level > 1e-9, np.arctan2(matrices[:, 1, 0], matrices[:, 0, 0]), 0.0)
    rest = _about_axis(1, -about_y) @ _about_axis(2, -about_z) @ matrices
    return np.stack([np.arctan2(rest[:, 2, 1], rest[:, 1, 1]), about_y, about_z], axis=1)


def rotations_of(nodes: Nodes) -> Floats | None:
    """Return the degrees [nodes, 3] of our key `rotations`, or None if no node is turned.

    SONATA turns about z first and about x last. A node's `orientation`, a quaternion, goes before its angles.
    """
    angles = [np.nan_to_num(nodes.numbers(f"rotation_angle_{axis}axis")) for axis in _AXES]
    matrices = _about_axis(0, angles[0]) @ _about_axis(1, angles[1]) @ _about_axis(2, angles[2])
    quaternions = nodes.vectors("orientation", 4)
    if "orientation_w" in nodes.attribute_names:  # as libsonata has them
        quaternions = np.stack([nodes.numbers(f"orientation_{part}") for part in "wxyz"], axis=1)
    is_given = np.linalg.norm(quaternions, axis=1) > 0
    matrices[is_given] = _of_quaternions(quaternions[is_given])
    degrees = np.degrees(_as_our_angles(matrices))
    return degrees if degrees.any() else None
