"""Reading a Neurolucida file, through MorphIO."""

import math
import re
from collections import Counter
from pathlib import Path

import numpy as np

from hhstream.config.text import open_text
from hhstream.errors import InputError, needs
from hhstream.formats.morphology.swc import names_of
from hhstream.morphology.branches import Branch, Floats

_SOMA_POINTS = 21


def _soma(outline: Floats, diameters: Floats) -> tuple[Floats, Floats]:
    """Return the points and diameters of a body that is round about the outline's long axis, and as wide as it."""
    if len(outline) < 3:
        radius = float(diameters.mean()) / 2
        return outline.mean(axis=0) + np.outer([-radius, radius], [1, 0, 0]), np.full(2, 2 * radius)
    closed = np.vstack([outline, outline[:1]])
    arc = np.append(0, np.cumsum(np.linalg.norm(np.diff(closed[:, :2], axis=0), axis=1)))
    even = np.stack([np.interp(np.linspace(0, arc[-1], 400, endpoint=False), arc, axis) for axis in closed.T], axis=1)
    centre = even.mean(axis=0)
    long_axis = np.linalg.eigh(np.cov((even - centre).T))[1][:, -1]
    long_axis *= math.copysign(1, long_axis[np.abs(long_axis).argmax()])
    along, across = (even - centre) @ long_axis, (even - centre) @ np.cross(long_axis, [0, 0, 1])
    cuts = np.linspace(along.min(), along.max(), _SOMA_POINTS)
    following_along, following_across = np.roll(along, -1), np.roll(across, -1)
    widths = np.zeros(_SOMA_POINTS)
    for number, cut in enumerate(cuts[1:-1], start=1):
        crosses = (along <= cut) != (following_along <= cut)
        share = (cut - along[crosses]) / (following_along - along)[crosses]
        widths[number] = np.ptp(across[crosses] + share * (following_across - across)[crosses])
    widths[[0, -1]] = widths[[1, -2]] / 2  # an end of no width would pass no current
    return centre + np.outer(cuts, long_axis), widths


def read_neurolucida(path: Path) -> list[Branch]:
    morphio = needs("morphio", "morphology")
    with open_text(path) as file:
        text = file.read()
    try:
        cell = morphio.Morphology(text, "asc", warning_handler=morphio.WarningHandlerCollector())
    except (morphio.MorphioError, RuntimeError, ValueError) as error:
        reason = " ".join(re.sub(r"\x1b\[[0-9;]*m", "", str(error)).replace("$STRING$:", "line ").split())
        raise InputError(f"{path}: cannot read this as a Neurolucida file: {reason}") from None
    if not len(cell.soma.points):
        raise InputError(f"{path}: this has no CellBody. Trace the outline of the soma too")
    soma = _soma(np.array(cell.soma.points, float), np.array(cell.soma.diameters, float))
    branches, counts = [Branch("soma[0]", "soma", *soma, None)], Counter[str]()
    joints: dict[int, tuple[int, float]] = {}  # by MorphIO's id: the section that its children join, and where
    for section in cell.iter():
        name, region = names_of(int(section.type))
        joint = (0, 0.5) if section.is_root else joints[section.parent.id]
        points, diameters = np.array(section.points, float), np.array(section.diameters, float)
        branch = Branch(f"{name}[{counts[name]}]", region, points, diameters, *joint)
        counts[name] += 1
        joints[section.id] = (len(branches), 1.0) if branch.length > 1e-9 else joint
        if branch.length > 1e-9:
            branches.append(branch)
    for branch in branches:
        if not np.all(branch.diameters > 0) or not branch.length > 0:
            x, y, z = branch.points[branch.diameters.argmin()]
            raise InputError(f"{path}: {branch.name} has no width at the point ({x:g} {y:g} {z:g}). Give it a diameter")
    return branches
