"""Cutting populations into tiles that fit the cache, and sharing the tiles out among threads."""

from dataclasses import dataclass

from hhstream.kernels.tasks import GROUP, padded
from hhstream.program.plan import Plan
from hhstream.resources import usable_cores

# Cells. Narrow tiles stay in cache through an epoch; in a large network, wide ones save the host's time.
_NARROWEST_TILE, WIDEST_TILE, _TILES = 4096, 8192, 32
# Below this many operations between two barriers, a thread costs more in waiting than it saves.
_LEAST_WORK = 120_000


@dataclass(frozen=True)
class Tile:
    """`count` cells of one population. `first` counts from the first that this process owns."""

    population: str
    first: int
    count: int
    thread: int

    @property
    def cells(self) -> slice:
        return slice(self.first, self.first + padded(self.count))


def _work(plan: Plan) -> dict[str, int]:
    return {name: padded(len(cell.population.owned)) * cell.program.cost for name, cell in plan.cells.items()}


def thread_count(plan: Plan) -> int:
    groups = sum(padded(len(cell.population.owned)) // GROUP for cell in plan.cells.values())
    if isinstance(plan.run.threads, int):
        return max(1, min(plan.run.threads, groups))
    work = sum(_work(plan).values()) * plan.epoch * plan.real.itemsize // 8 // (1 + 2 * len(plan.stages))
    return max(1, min(usable_cores() // plan.team.neighbours, work // _LEAST_WORK, groups))


def cut_tiles(plan: Plan, threads: int) -> list[Tile]:
    """Give each thread one stretch of the populations laid end to end, with an equal share of the work."""
    work, tiles, before = _work(plan), [], 0
    total, cells = sum(work.values()), sum(len(cell.population.owned) for cell in plan.cells.values())
    widest = min(max(padded(cells // threads // _TILES), _NARROWEST_TILE), WIDEST_TILE)
    for name, cell in plan.cells.items():
        size, per_group = len(cell.population.owned), GROUP * cell.program.cost
        ends = (round((total * thread / threads - before) / per_group) * GROUP for thread in range(threads + 1))
        cuts = [min(max(end, 0), size) for end in ends]
        for thread in range(threads):
            length = cuts[thread + 1] - cuts[thread]
            width = padded(-(-length // -(-length // widest))) if length else GROUP
            starts = range(cuts[thread], cuts[thread + 1], width)
            tiles += [Tile(name, first, min(width, cuts[thread + 1] - first), thread) for first in starts]
        before += work[name]
    return tiles
