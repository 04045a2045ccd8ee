"""The lines of an SWC file as arrays, checked to form one tree.

MorphIO's errors do not name lines, and it cuts files otherwise than NEURON, so this short format is read here.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hhstream.config.text import open_text
from hhstream.config.units import NUMBER, plain_text
from hhstream.errors import InputError, shorten
from hhstream.formats.morphology.conventions import NO_WIDTH, WIDENING_ADVICE
from hhstream.morphology.branches import Floats

Integers = NDArray[np.int64]
MOST_POINTS = 2_000_000
_MOST_CHARACTERS = 200 * MOST_POINTS
_LARGEST_NUMBER = 1e12
_COLUMNS = "id, type, x, y, z, radius and parent"
_ID, _TYPE, _PLACE, _RADIUS, _PARENT = 0, 1, slice(2, 5), 5, 6
_COMMENT = re.compile("#.*")
_HEADING = re.compile(r"(?i)(id|n|index)\W+(type|t|structure)\b")


@dataclass(frozen=True)
class Points:
    """The points of one tree. The root is the first, and every point comes after its parent."""

    path: Path
    lines: Integers  # of the file
    ids: Integers
    kinds: Integers  # the SWC types
    places: Floats  # [points, 3] in um
    diameters: Floats  # um
    parents: Integers  # an index into these arrays, or -1 for the root

    def __len__(self) -> int:
        return len(self.ids)

    def where(self, point: int) -> str:
        return f"{self.path}:{self.lines[point]}"

    def error(self, point: int, message: str) -> InputError:
        return InputError(f"{self.where(point)}: {message}")

    def in_order(self, order: Integers) -> "Points":
        """Return the same tree with its points in another order, which starts with the root."""
        new_index = np.argsort(order)
        parents = new_index[self.parents[order]]
        parents[0] = -1
        return Points(
            path=self.path,
            lines=self.lines[order],
            ids=self.ids[order],
            kinds=self.kinds[order],
            places=self.places[order],
            diameters=self.diameters[order],
            parents=parents,
        )


def _lines_with_points(path: Path) -> tuple[list[int], list[str]]:
    """Return the numbers and the texts of the lines that are no comment and no heading."""
    with open_text(path) as file:
        whole = file.read(_MOST_CHARACTERS)
        is_too_long = bool(file.read(1))
    whole = _COMMENT.sub("", whole).replace("\x1a", " ")  # DOS ends a file with that character
    lines = list(map(str.strip if whole.isascii() else plain_text, whole.split("\n")))
    numbers = [number for number, line in enumerate(lines, start=1) if line]
    texts = list(filter(None, lines))
    while texts and _HEADING.match(texts[0]):
        del numbers[0], texts[0]
    if is_too_long or len(texts) > MOST_POINTS:
        raise InputError(f"{path}: this is too long. A morphology has at most {MOST_POINTS:,} points")
    if not texts:
        raise InputError(f"{path}: this holds no points. Each line of an SWC file has {_COLUMNS}")
    return numbers, texts


def _row(text: str, where: str) -> list[float]:
    """Read one line, whose numbers may also be separated by commas or semicolons."""
    fields = re.split(r"[\s,;]+", text.strip(",; "))
    if len(fields) < 7 or not all(map(NUMBER.fullmatch, fields[:7])):
        raise InputError(f"{where}: expected seven numbers ({_COLUMNS}), but got {shorten(text)}")
    if len(fields) > 7 and "," in text and re.search(r"[0-9]\s+[-0-9]", text):
        raise InputError(f"{where}: write decimals with a point, not a comma")
    return [float(field) for field in fields[:7]]


def _table(path: Path, lines: list[int], texts: list[str]) -> Floats:
    """Return the seven columns. NumPy reads a usual file at once, and any other is read line by line."""
    try:
        table = np.loadtxt(texts, usecols=range(7), comments=None, ndmin=2)
        if np.isfinite(table).all():
            return table
    except ValueError:
        pass
    return np.array([_row(text, f"{path}:{line}") for line, text in zip(lines, texts, strict=True)])


def _check_numbers(path: Path, lines: list[int], table: Floats) -> None:
    labels = table[:, [_ID, _TYPE, _PARENT]]
    is_huge = (np.abs(table) > _LARGEST_NUMBER).any(axis=1)
    is_wrong = is_huge | (labels != np.floor(labels)).any(axis=1) | (table[:, _ID] < 0)
    if is_wrong.any():
        raise InputError(
            f"{path}:{lines[is_wrong.argmax()]}: the id, type and parent must be whole numbers, and no number huge. "
            f"The columns are {_COLUMNS}"
        )


def _check_widths(points: Points) -> None:
    thin = np.flatnonzero(points.diameters < NO_WIDTH)
    if len(thin):
        others = f", nor {len(thin) - 1} more" if len(thin) > 1 else ""
        raise points.error(
            thin[0],
            f"the radius must be positive, but is {points.diameters[thin[0]] / 2:g}. "
            f"No current could pass this point{others}. {WIDENING_ADVICE}",
        )


def _check_links(points: Points, parent_ids: Integers) -> None:
    """Each id is used once, each parent exists, and at most one point has none."""
    repeated = np.flatnonzero(points.ids[1:] == points.ids[:-1])
    if len(repeated):
        first = repeated[0]
        raise points.error(first + 1, f"the id {points.ids[first]} is already on line {points.lines[first]}")
    roots = np.flatnonzero(parent_ids < 0)
    if len(roots) > 1:
        raise points.error(roots[1], f"a second root, after line {points.lines[roots[0]]}. Give this point a parent")
    orphans = np.flatnonzero((parent_ids >= 0) & (points.ids[points.parents] != parent_ids))
    if len(orphans):
        raise points.error(orphans[0], f"the parent {parent_ids[orphans[0]]} is missing. The root's parent is -1")


def _depth_first(points: Points) -> Integers:
    """Return an order in which each point follows its parent. Only a loop keeps a point out of it."""
    parents = points.parents.tolist()
    children: dict[int, list[int]] = {}
    for point, parent in enumerate(parents):
        children.setdefault(parent, []).append(point)
    order = []
    waiting = children.get(-1, [])
    while waiting:
        order.append(waiting.pop())
        waiting += reversed(children.get(order[-1], []))
    if len(order) < len(points):
        point = min(set(range(len(points))) - set(order))
        seen = set()
        while point not in seen:
            seen.add(point)
            point = parents[point]
        raise points.error(point, f"a loop: point {points.ids[point]} is its own ancestor. Check its parent")
    return np.array(order)


def read_points(path: Path, min_diameter: float | None) -> Points:
    """Return the points by rising id, or depth first if a parent has a higher id than its child."""
    lines, texts = _lines_with_points(path)
    table = _table(path, lines, texts)
    _check_numbers(path, lines, table)
    by_id = np.argsort(table[:, _ID], kind="stable")
    table = table[by_id]
    ids = table[:, _ID].astype(np.int64)
    parent_ids = table[:, _PARENT].astype(np.int64)
    parents = np.searchsorted(ids, parent_ids).clip(max=len(ids) - 1)
    parents[parent_ids < 0] = -1
    diameters = 2 * table[:, _RADIUS]
    points = Points(
        path=path,
        lines=np.array(lines)[by_id],
        ids=ids,
        kinds=table[:, _TYPE].astype(np.int64),
        places=table[:, _PLACE],
        diameters=diameters if min_diameter is None else np.maximum(diameters, min_diameter),
        parents=parents,
    )
    _check_widths(points)
    _check_links(points, parent_ids)
    if (parent_ids < ids).all():
        return points
    return points.in_order(_depth_first(points))
