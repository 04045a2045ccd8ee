"""Choosing each filter's grid and the order of updates, so that a step is second order.

A filter must read its tau and input at the middle of its own step. A state on the other grid is
already there (the paper's τ⁻). One on the same grid that was just updated gives the mean of its old
and new values (τ⁰). Any other needs a predicted half step, which costs a second evaluation.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from hhstream.model.diagram import Diagram
from hhstream.model.symbolic.expression import names_in

Read = Literal["staggered", "mean", "predicted"]
Reads = Mapping[str, set[str]]
_MOST_TO_ENUMERATE = 10
_FIXED_ON_HALF_GRID = {"voltage": False, "synapse": False, "release": True, "scheme": True}


@dataclass(frozen=True)
class Schedule:
    """The order of updates. Filters on the half grid come first, and go from n-½ to n+½."""

    order: tuple[str, ...]
    half_grid: frozenset[str]

    def read(self, reader: str, source: str) -> Read:
        """How the filter `reader` gets the state `source` at the middle of its step."""
        if (reader in self.half_grid) != (source in self.half_grid):
            return "staggered"
        return "mean" if self.order.index(source) < self.order.index(reader) else "predicted"


def break_loops(names: Sequence[str], reads: Reads) -> tuple[list[str], list[str]]:
    """Order `names` so that each comes after what it reads, except for a few that close the loops.

    Returns the order and those loop closers. Of equal candidates, the earliest in `names` closes.
    """
    waiting = {name: reads[name] & set(names) for name in names}
    closers = [name for name in names if name in waiting[name]]
    order: list[str] = []
    while waiting:
        blocked = {name: needs.difference(order, closers) for name, needs in waiting.items()}
        ready = [name for name in waiting if not blocked[name]]
        if not ready:
            readers = {name: sum(name in needs for needs in blocked.values()) for name in waiting}
            closers.append(max(waiting, key=lambda name: readers[name] * len(blocked[name])))
        order += ready
        for name in ready:
            del waiting[name]
    return order, closers


def _arrange(names: Sequence[str], half: frozenset[str], reads: Reads) -> Schedule:
    """Return the schedule in which the filters `half` are on the half grid."""
    on_half_grid, _ = break_loops([name for name in names if name in half], reads)
    on_whole_grid, _ = break_loops([name for name in names if name not in half], reads)
    return Schedule((*on_half_grid, *on_whole_grid), half)


def _after_the_voltage(diagram: Diagram, reads: Reads) -> Schedule:
    """A clamped voltage may jump, so the other filters share its grid, and see both ends of its step."""
    first: list[str] = []
    for kind in ("release", "synapse", "voltage"):
        first += [name for name, each in diagram.filters.items() if each.kind == kind]
    others = break_loops([name for name in diagram.filters if name not in first], reads)[0]
    return Schedule((*first, *others), frozenset(name for name in first if diagram.filters[name].kind == "release"))


def _reads_from_outside(diagram: Diagram, name: str) -> set[str]:
    """A system takes its turn as a whole, and solves for its own states."""
    if members := diagram.system_of(name):
        return {source for each in members for source in each.reads} - {each.name for each in members}
    return diagram.filters[name].reads


def make_schedule(diagram: Diagram) -> Schedule:
    """Find the grids that need the fewest predictions.

    Gates start on the half grid, and all else on the whole one. If that needs a prediction which could be avoided,
    every choice is tried, or for a large cell one filter is moved at a time while that helps.
    """
    filters = diagram.filters
    names = list(filters)
    reads = {name: _reads_from_outside(diagram, name) for name in names}
    if diagram.clamped:
        return _after_the_voltage(diagram, reads)
    fixed = frozenset(name for name in names if _FIXED_ON_HALF_GRID.get(filters[name].kind) or filters[name].system)
    free = [name for name in names if filters[name].kind not in _FIXED_ON_HALF_GRID and name not in fixed]
    driven = {name for name in free if names_in(filters[name].change, "input")}

    def cost(half: frozenset[str]) -> tuple[int, int, int]:
        # Among equals: a driven filter belongs on the whole grid, where steps in its input usually fall.
        schedule = _arrange(names, half, reads)
        how = [(source, schedule.read(name, source)) for name in names for source in reads[name]]
        predicted = {source for source, read in how if read == "predicted"}
        return len(predicted), len(driven & half), sum(read == "mean" for _, read in how)

    best = fixed | {name for name in free if filters[name].kind == "gate"}
    least = cost(best)
    unavoidable = sum(name in reads[name] for name in names)
    if least[0] > unavoidable and len(free) <= _MOST_TO_ENUMERATE:
        subsets = (subset for size in range(len(free) + 1) for subset in itertools.combinations(free, size))
        best = min([best, *(fixed | set(subset) for subset in subsets)], key=cost)
    elif least[0] > unavoidable:
        while cost(better := min((best ^ {name} for name in free), key=cost)) < cost(best):
            best = better
    return _arrange(names, best, reads)


def signal_order(diagram: Diagram) -> tuple[str, ...]:
    """Order the filters as the signal flows from the inputs; feedback then reads the previous step."""
    filters = diagram.filters
    entries = [name for name in filters if filters[name].kind == "voltage" or names_in(filters[name].change, "input")]
    order = [name for name in filters if filters[name].kind == "synapse"]
    while waiting := [name for name in [*entries, *filters] if name not in order]:
        ready = [name for name in waiting if filters[name].reads <= {*order, name}]
        fed = [name for name in waiting if name in entries or filters[name].reads & set(order)]
        order.append((ready or fed or waiting)[0])
    return tuple(order)
