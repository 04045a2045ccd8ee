"""Cutting the points of an SWC file into the sections that NEURON's Import3d makes of them.

A section is a run of consecutive points, so the cut depends on the order of the ids as well as on the tree. The rules
are those of NEURON 9's read_swc.hoc, odd ones included, since published models were tuned on the cells that they give.
"""

import math
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hhstream.errors import warn
from hhstream.formats.morphology.conventions import NO_LENGTH, SOMA, SectionNames, region_of, sphere_as_cylinder
from hhstream.formats.morphology.swc_points import Points, read_points
from hhstream.morphology.branches import Branch, Floats

Flags = NDArray[np.bool_]


@dataclass
class _Run:
    """The points `first` to `last`, which become one section."""

    first: int
    last: int
    kind: int
    joins_at: float = 1.0  # a share of the parent section
    points: Floats = field(init=False)
    diameters: Floats = field(init=False)
    name: str | None = None  # None if Import3d removes it
    children: list["_Run"] = field(default_factory=list)


class _Cutter:
    """The arrays have an entry for each point."""

    def __init__(self, points: Points) -> None:
        self.points = points
        self.is_soma = points.kinds == SOMA
        parents = points.parents[1:]
        self.child_counts = np.bincount(parents, minlength=len(points))
        self.soma_child_counts = np.bincount(parents[self.is_soma[1:]], minlength=len(points))
        self.leads_to_next = np.append(parents == np.arange(len(parents)), False)  # the next point is its child
        self.last_child = np.zeros(len(points), np.int64)
        np.maximum.at(self.last_child, parents, np.arange(1, len(points)))
        self.has_three_point_soma = self._has_three_point_soma()
        self.is_early_fork = self._early_forks()

    def _has_three_point_soma(self) -> bool:
        """NeuroMorpho writes a round soma as its centre, and a point one radius away on either side."""
        points = self.points
        if self.is_soma.sum() != 3 or not self.is_soma[:3].all():
            return False
        if points.parents[1:3].any() or self.child_counts[1:3].any():
            return False
        diameter = points.diameters[0]
        length = math.dist(points.places[0], points.places[1]) + math.dist(points.places[0], points.places[2])
        return bool((points.diameters[1:3] == diameter).all() and abs(length / diameter - 1) < 0.01)

    def _early_forks(self) -> Flags:
        """Find the first points of neurites at which a side branch leaves.

        A section of that one point would have no length. So it runs on through the fork, and the side branches join
        its start. Import3d leaves out the file's second point from this rule.
        """
        points = self.points
        starts_neurite = ~self.is_soma & self.is_soma[points.parents]
        starts_neurite[0] = not self.is_soma[0]
        starts_neurite[1:2] = False
        forks = starts_neurite & (self.last_child > np.arange(len(points)) + 1)
        # Import3d runs on even where the next point belongs elsewhere, and so draws a cable that is not in the file.
        misread = forks & ~self.leads_to_next & (points.kinds[self.last_child] == points.kinds)
        if misread.any():
            warn(
                f"{points.where(int(misread.argmax()))}: NEURON's Import3d joins this point to the next one, which is "
                "not its child. hhstream follows the file, so the two cells differ. They agree if the points are "
                "numbered branch by branch"
            )
        return forks & ~misread

    def _last_points(self) -> list[int]:
        """A section ends at a tip, a fork, a change of type or a leap in the ids. Neurites do not end a soma."""
        kinds = self.points.kinds
        next_is_alike = self.leads_to_next & (np.roll(kinds, -1) == kinds)
        runs_on = next_is_alike & (self.child_counts == 1)
        runs_on |= self.is_early_fork & (kinds[self.last_child] == kinds)
        soma_goes_on = self.soma_child_counts == 1
        soma_goes_on[0] = True
        runs_on |= self.is_soma & next_is_alike & soma_goes_on
        if self.has_three_point_soma:
            runs_on[:2] = True
        return [int(point) for point in np.flatnonzero(~runs_on)]

    def _is_sphere(self, run: _Run) -> bool:
        return run.first == 0 and (run.last == 0 or self.has_three_point_soma)

    def _joint(self, run: _Run, parent: _Run) -> tuple[float, bool]:
        """Return where a run joins its parent, and whether the stretch from the parent's point is a mere wire."""
        before = self.points.parents[run.first]
        is_neurite = run.kind != SOMA
        may_be_wired = is_neurite and run.last > run.first
        soma_forks = bool(self.soma_child_counts[before] > 1)
        if parent.kind == SOMA and is_neurite and self._is_sphere(parent):
            return 0.5, may_be_wired
        if before == 0:
            return 0.0, is_neurite and soma_forks
        if parent.kind != SOMA:
            return 1.0, False
        if before < parent.last:
            return 0.5, may_be_wired
        return 1.0, may_be_wired and soma_forks

    def _trace_root(self, run: _Run) -> None:
        if self._is_sphere(run):
            run.points, run.diameters = sphere_as_cylinder(self.points.places[0], self.points.diameters[0])
        else:
            run.points = self.points.places[: run.last + 1]
            run.diameters = self.points.diameters[: run.last + 1]

    def _trace_child(self, run: _Run, parent: _Run) -> None:
        """Unless a wire joins it, a section starts at its parent's point. From a soma it takes only the place."""
        before = self.points.parents[run.first]
        run.joins_at, is_wired = self._joint(run, parent)
        if self.is_early_fork[before] and run.first != before + 1:
            run.joins_at = 0.0
        chosen = np.arange(run.first if is_wired else run.first - 1, run.last + 1)
        if not is_wired:
            chosen[0] = before
        run.points = self.points.places[chosen]
        run.diameters = self.points.diameters[chosen]
        if not is_wired and parent.kind == SOMA and run.kind != SOMA:
            run.diameters[0] = run.diameters[1]

    def tree(self) -> _Run:
        """Return the root. The children of a run are in the order of the points that they leave."""
        points = self.points
        lasts = self._last_points()
        firsts = [0, *(last + 1 for last in lasts[:-1])]
        runs = [_Run(first, last, int(points.kinds[first])) for first, last in zip(firsts, lasts, strict=True)]
        befores = points.parents[firsts]
        parent_runs = np.searchsorted(lasts, befores)
        self._trace_root(runs[0])
        for number in np.argsort(befores, kind="stable")[1:]:
            parent = runs[parent_runs[number]]
            self._trace_child(runs[number], parent)
            parent.children.append(runs[number])
        names = SectionNames()
        for run in sorted(runs, key=lambda run: points.ids[run.first]):
            is_one_place = len(run.points) <= 2 and run.points[0].tolist() == run.points[-1].tolist()
            if run.first == 0 or not is_one_place:
                run.name = names.next(run.kind)
        return runs[0]


def read_swc(path: Path, min_diameter: float | None = None) -> list[Branch]:
    """Return the sections, parents first. One of no length is left out, and its children take its place."""
    points = read_points(path, min_diameter)
    branches: list[Branch] = []
    # Each run waits with the number of the section that it joins, and the share of the way along that.
    waiting: list[tuple[_Run, int | None, float]] = [(_Cutter(points).tree(), None, 1.0)]
    while waiting:
        run, parent, joins_at = waiting.pop()
        branch = Branch(run.name or "", region_of(run.kind), run.points, run.diameters, parent, joins_at)
        if branch.length > NO_LENGTH:
            waiting += [(child, len(branches), child.joins_at) for child in run.children]
            branches.append(branch)
        elif parent is None:
            raise points.error(0, "the first section has no length. A round soma is one point of the type 1")
        else:
            waiting += [(child, parent, joins_at) for child in run.children]
    return branches
