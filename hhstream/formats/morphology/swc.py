"""Reading an SWC file, and cutting it into sections as NEURON's Import3d does.

MorphIO cuts files differently, and its errors do not name lines, so this short format is read here.
"""

import itertools
import math
import re
from collections import Counter, defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hhstream.config.text import open_text
from hhstream.config.units import NUMBER, plain_text
from hhstream.errors import InputError, shorten
from hhstream.morphology.branches import Branch

MOST_POINTS = 2_000_000
SOMA = 1
_KINDS = {SOMA: ("soma", "soma"), 2: ("axon", "axon"), 3: ("dend", "basal"), 4: ("apic", "apical")}
_COLUMNS = "id, type, x, y, z, radius and parent"


def names_of(kind: int) -> tuple[str, str]:
    """Return NEURON's name for the sections of an SWC type, and our name for their region."""
    return _KINDS.get(kind, (f"dend_{kind}", f"type_{kind}"))


class Point(NamedTuple):
    kind: int
    place: tuple[float, ...]
    radius: float
    parent: int  # an id, or negative
    line: int


def _point(text: str, line: int) -> tuple[int, Point]:
    fields = re.split(r"[\s,;]+", text.strip(",; "))
    if len(fields) < 7 or not all(map(NUMBER.fullmatch, fields[:7])):
        raise ValueError(f"expected seven numbers ({_COLUMNS}), but got {shorten(text)}")
    if len(fields) > 7 and "," in text and re.search(r"[0-9]\s+[-0-9]", text):
        raise ValueError("write decimals with a point, not a comma")
    identity, kind, *place, radius, parent = numbers = list(map(float, fields[:7]))
    if max(map(abs, numbers)) > 1e12 or identity % 1 or kind % 1 or parent % 1 or identity < 0:
        raise ValueError(
            f"the id, type and parent must be whole numbers, and no number huge. The columns are {_COLUMNS}"
        )
    if radius < 1e-6:
        raise ValueError(f"the radius must be positive, but is {radius:g}. No current could pass this point")
    return int(identity), Point(int(kind), tuple(place), radius, int(parent), line)


def read_points(path: Path) -> dict[int, Point]:
    """Return the points by rising id. They form one tree."""
    points: dict[int, Point] = {}
    with open_text(path) as file:
        for line, whole in enumerate(file, start=1):
            text = plain_text(whole.partition("#")[0]).strip("\x1a")
            if not text or (not points and re.match(r"(?i)(id|n|index)\W+(type|t|structure)\b", text)):
                continue
            try:
                identity, point = _point(text, line)
                if identity in points:
                    raise ValueError(f"the id {identity} is already on line {points[identity].line}")
                if len(points) == MOST_POINTS:
                    raise ValueError(f"a morphology has at most {MOST_POINTS:,} points")
            except ValueError as error:
                raise InputError(f"{path}:{line}: {error}") from None
            points[identity] = point
    if not points:
        raise InputError(f"{path}: this holds no points. Each line of an SWC file has {_COLUMNS}")
    _check_tree(points, path)
    return dict(sorted(points.items()))


def _check_tree(points: dict[int, Point], path: Path) -> None:
    roots = [point for point in points.values() if point.parent < 0]
    if len(roots) > 1:
        raise InputError(f"{path}:{roots[1].line}: a second root, after line {roots[0].line}. Give this point a parent")
    rooted: set[int] = set()
    for identity in points:
        trail: dict[int, None] = {}
        while identity >= 0 and identity not in rooted:
            point = points[identity]
            if identity in trail:
                raise InputError(f"{path}:{point.line}: a loop: point {identity} is its own ancestor. Check its parent")
            if point.parent >= 0 and point.parent not in points:
                raise InputError(f"{path}:{point.line}: the parent {point.parent} is missing. The root's parent is -1")
            trail[identity], identity = None, point.parent
        rooted.update(trail)


class _Cutter:
    def __init__(self, points: dict[int, Point], path: Path) -> None:
        self.points, self.path = points, path
        self.children: dict[int, list[int]] = defaultdict(list)
        for identity, point in points.items():
            self.children[max(point.parent, -1)].append(identity)
        (self.root,) = self.children[-1]
        self.next_ids = dict(itertools.pairwise(points))
        self.next_ids |= {
            n: own[0] for n in points if points[n].kind == SOMA and len(own := self.soma_children(n)) == 1
        }
        self.is_sphere = self._drop_the_ends_of_a_sphere()

    def soma_children(self, identity: int) -> list[int]:
        return [child for child in self.children[identity] if self.points[child].kind == SOMA]

    def _drop_the_ends_of_a_sphere(self) -> bool:
        """NeuroMorpho writes a round soma as its centre, and a point one radius away on either side."""
        centre, ends = self.points[self.root], self.soma_children(self.root)
        if centre.kind != SOMA or not ends:
            return centre.kind == SOMA
        if sum(point.kind == SOMA for point in self.points.values()) != 3 or len(ends) != 2:
            return False
        length = sum(math.dist(self.points[end].place, centre.place) for end in ends)
        alike = all(self.points[end].radius == centre.radius and not self.children[end] for end in ends)
        if not (alike and abs(length / (2 * centre.radius) - 1) < 0.01):
            return False
        self.children[self.root] = [child for child in self.children[self.root] if child not in ends]
        return True

    def run_from(self, first: int) -> list[int]:
        """Follow the points up to a fork, a change of type or a leap in the ids. Neurites do not end a soma."""
        run = [first]
        while True:
            kind = self.points[run[-1]].kind
            following = self.soma_children(run[-1]) if kind == SOMA else self.children[run[-1]]
            if run == [self.root] and following and not self.is_sphere:  # a lone first point would have no length
                following = following[:1]
            elif following != [self.next_ids.get(run[-1])] or self.points[following[0]].kind != kind:
                return run
            run.append(following[0])

    def attachment(self, run: list[int], parent_run: list[int]) -> tuple[float, bool]:
        """Return where a run joins its parent's, and whether the stretch from the parent's point belongs to it."""
        parent = self.points[run[0]].parent
        leaves_soma = self.points[parent].kind == SOMA and self.points[run[0]].kind != SOMA
        forks = len(self.soma_children(parent)) > 1
        if parent == self.root and self.is_sphere:
            return 0.5, len(run) == 1
        if parent == self.root:
            return 0.0, len(run) == 1 or not (leaves_soma and forks)
        if parent != parent_run[-1]:
            return 0.5, len(run) == 1 or not leaves_soma
        return 1.0, len(run) == 1 or not (leaves_soma and forks)

    def runs(self) -> list[list[int]]:
        runs, waiting = [], [self.root]
        while waiting:
            runs.append(run := self.run_from(waiting.pop()))
            inside = set(run)
            waiting += [child for identity in run for child in self.children[identity] if child not in inside]
        return runs

    def branches(self) -> list[Branch]:
        """Parents come first. Sections are numbered by their first id, and those with no length are left out."""
        runs, names, counts = self.runs(), {}, Counter[str]()
        for run in sorted(runs):
            name = names_of(self.points[run[-1]].kind)[0]
            names[run[0]] = f"{name}[{counts[name]}]"
            counts[name] += 1
        run_of = {identity: run for run in runs for identity in run}
        branches: list[Branch] = []
        numbers: dict[int, tuple[int | None, float | None]] = {}  # by first id: what its children join, and where
        for run in runs:
            first = self.points[run[0]]
            places, diameters = [self.points[n].place for n in run], [2 * self.points[n].radius for n in run]
            parent, joins_at = None, 1.0
            if run[0] == self.root and self.is_sphere:
                places = [(first.place[0] + side * first.radius, *first.place[1:]) for side in (-1, 1)]
                diameters *= 2
            elif run[0] != self.root:
                joins_at, is_joined = self.attachment(run, run_of[first.parent])
                parent, moved_to = numbers[run_of[first.parent][0]]
                joins_at, before = joins_at if moved_to is None else moved_to, self.points[first.parent]
                if is_joined:
                    places.insert(0, before.place)
                    diameters.insert(0, diameters[0] if before.kind == SOMA != first.kind else 2 * before.radius)
            region = names_of(self.points[run[-1]].kind)[1]
            branch = Branch(names[run[0]], region, np.array(places), np.array(diameters), parent, joins_at)
            if branch.length > 1e-9:
                numbers[run[0]] = len(branches), None
                branches.append(branch)
            elif parent is None:
                raise InputError(f"{self.path}:{first.line}: the first section has no length. A soma has the type 1")
            else:
                numbers[run[0]] = parent, joins_at
        return branches


def read_swc(path: Path) -> list[Branch]:
    return _Cutter(read_points(path), path).branches()
