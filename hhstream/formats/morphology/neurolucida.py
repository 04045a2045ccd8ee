"""Reading a Neurolucida file. MorphIO reads the neurites. It refuses a stack of outlines, so the soma is read here."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hhstream.config.text import open_text
from hhstream.config.units import NUMBER
from hhstream.errors import InputError, needs, shorten
from hhstream.formats.morphology.conventions import (
    NO_LENGTH,
    NO_WIDTH,
    SOMA,
    WIDENING_ADVICE,
    SectionNames,
    region_of,
    sphere_as_cylinder,
)
from hhstream.formats.morphology.outlines import body_of_outline, body_of_stack
from hhstream.morphology.branches import Branch, Floats

# A comment, a string, a pair of brackets with none of these inside, or a lone bracket.
_TOKEN = re.compile(r';[^\n]*|"[^"]*"|\([^()";]*\)|[()]')
_SOMA_MARK = re.compile(r"(?i)\(\s*cell ?body\s*\)")
_SOMA_NAMES = ('"cellbody"', '"cell body"', '"soma"')
_POINT = re.compile(r"\(\s*[-+.0-9]")
_LARGEST_NUMBER = 1e12


@dataclass
class _Block:
    """One of the file's outermost brackets: an outline, a neurite, a marker or a setting."""

    start: int  # in the text
    stop: int = 0
    name: str = ""  # its first string, in quotes and lower case
    is_marked_as_soma: bool = False
    points: list[re.Match[str]] = field(default_factory=list)  # its own, and not those of the brackets inside it


def _blocks(text: str) -> Iterator[_Block]:
    """Unbalanced brackets are left for MorphIO to report."""
    depth = 0
    block = _Block(0)
    for token in _TOKEN.finditer(text):
        word = token[0]
        if word == "(":
            depth += 1
            if depth == 1:
                block = _Block(token.start())
        elif word == ")":
            depth -= 1
            if depth == 0:
                block.stop = token.end()
                yield block
        elif depth == 1 and _POINT.match(word):
            block.points.append(token)
        elif depth == 1 and _SOMA_MARK.match(word):
            block.is_marked_as_soma = True
        elif depth == 1 and word.startswith('"') and not block.name:
            block.name = word.lower()


class _SomaReader:
    def __init__(self, path: Path, text: str) -> None:
        self.path = path
        self.text = text
        blocks = list(_blocks(text))
        marked = [block for block in blocks if block.is_marked_as_soma]
        self.blocks = marked or [block for block in blocks if block.name in _SOMA_NAMES]

    def text_without_soma(self) -> str:
        """Every line keeps its number."""
        pieces = []
        position = 0
        for block in self.blocks:
            pieces.append(self.text[position : block.start])
            pieces.append("\n" * self.text.count("\n", block.start, block.stop))
            position = block.stop
        return "".join(pieces) + self.text[position:]

    def _error(self, position: int, message: str) -> InputError:
        line = self.text.count("\n", 0, position) + 1
        return InputError(f"{self.path}:{line}: {message}")

    def _rows(self, block: _Block) -> Floats:
        """Return x, y, z and the diameter for each point. The diameter may be missing."""
        rows = np.zeros((len(block.points), 4))
        for row, point in zip(rows, block.points, strict=True):
            fields = point[0][1:-1].replace(",", " ").split()[:4]
            is_sound = all(NUMBER.fullmatch(field) and abs(float(field)) < _LARGEST_NUMBER for field in fields)
            if len(fields) < 3 or not is_sound:
                raise self._error(point.start(), f"expected a point (x y z diameter), but got {shorten(point[0])}")
            row[: len(fields)] = [float(field) for field in fields]
        return rows

    def _stack(self, blocks: list[_Block]) -> list[Floats]:
        """Return the outlines by height, in the direction in which they were traced. Each must lie over the last."""
        layers = [(self._rows(block)[:, :3], block) for block in blocks]
        is_downwards = bool(layers[0][0][:, 2].mean() > layers[-1][0][:, 2].mean())
        layers.sort(key=lambda layer: layer[0][:, 2].mean(), reverse=is_downwards)
        for (previous, _), (outline, block) in itertools.pairwise(layers):
            lowest = np.maximum(previous.min(axis=0), outline.min(axis=0))
            highest = np.minimum(previous.max(axis=0), outline.max(axis=0))
            if (lowest > highest)[:2].any():
                raise self._error(block.start, "this CellBody lies beside another. Keep one cell in a file")
            if abs(outline[:, 2].mean() - previous[:, 2].mean()) < NO_LENGTH:
                raise self._error(block.start, "this CellBody has the same z as another. Keep one outline at each z")
        return [outline for outline, _ in layers]

    def body(self) -> tuple[Floats, Floats]:
        """Return the points on the soma's axis, and its diameters."""
        outlines = [block for block in self.blocks if len(block.points) >= 3]
        if len(outlines) > 1:
            return body_of_stack(self._stack(outlines))
        if outlines:
            return body_of_outline(self._rows(outlines[0])[:, :3])
        dots = [block for block in self.blocks if block.points]
        if not dots:
            raise InputError(f"{self.path}: this has no CellBody. Trace the outline of the soma too")
        if len(dots) > 1:
            raise self._error(dots[1].start, "a second CellBody. Each outline of a stack needs three points or more")
        mean = self._rows(dots[0]).mean(axis=0)
        return sphere_as_cylinder(mean[:3], mean[3])


def _neurites(path: Path, text: str) -> list[Any]:
    """Return MorphIO's sections, each before its children."""
    morphio = needs("morphio", "morphology")
    if not _POINT.search(text):  # MorphIO refuses a file with nothing in it
        return []
    try:
        cell = morphio.Morphology(text, "asc", warning_handler=morphio.WarningHandlerCollector())
    except (morphio.MorphioError, RuntimeError, ValueError) as error:
        without_colours = re.sub(r"\x1b\[[0-9;]*m", "", str(error))
        reason = " ".join(without_colours.replace("$STRING$:", "line ").split())
        raise InputError(f"{path}: cannot read this as a Neurolucida file: {reason}") from None
    return list(cell.iter())


def _check_sizes(path: Path, branches: list[Branch]) -> None:
    if not branches[0].length > NO_LENGTH:
        raise InputError(f"{path}: the CellBody has no size. Trace the outline of the soma")
    for branch in branches:
        if not np.all(branch.diameters >= NO_WIDTH):
            x, y, z = branch.points[branch.diameters.argmin()]
            raise InputError(f"{path}: {branch.name} has no width at the point ({x:g} {y:g} {z:g}). {WIDENING_ADVICE}")


def read_neurolucida(path: Path, min_diameter: float | None = None) -> list[Branch]:
    """Return the sections, parents first. Every neurite joins the middle of the soma."""
    with open_text(path) as file:
        soma = _SomaReader(path, file.read())
    neurites = _neurites(path, soma.text_without_soma())
    least = min_diameter or 0.0
    names = SectionNames()
    points, diameters = soma.body()
    branches = [Branch(names.next(SOMA), region_of(SOMA), points, np.maximum(diameters, least), parent=None)]
    joints: dict[int, tuple[int, float]] = {}  # by MorphIO's id: the section that its children join, and where
    for section in neurites:
        kind = int(section.type)
        parent, joins_at = (0, 0.5) if section.is_root else joints[section.parent.id]
        joints[section.id] = (parent, joins_at)  # if it has no length, its children take its place
        points = np.array(section.points, float)
        if len(points) <= 2 and (points == points[:1]).all():  # Import3d gives no name to these
            continue
        diameters = np.maximum(np.array(section.diameters, float), least)
        branch = Branch(names.next(kind), region_of(kind), points, diameters, parent, joins_at)
        if branch.length > NO_LENGTH:
            joints[section.id] = (len(branches), 1.0)
            branches.append(branch)
    _check_sizes(path, branches)
    return branches
