"""Cutting populations into tiles that fit the cache, and sharing the tiles out among threads."""

from dataclasses import dataclass

import numpy as np

from hhstream.kernels.tasks import GROUP, padded
from hhstream.morphology.shape import Indices
from hhstream.network.forest.pools import Forest
from hhstream.program.plan import Plan
from hhstream.resources import usable_cores

# Cells. Narrow tiles stay in cache through an epoch; in a large network, wide ones save the host's time.
_NARROWEST_TILE, WIDEST_TILE, _TILES = 4096, 8192, 32
# Below this many operations between two barriers, a thread costs more in waiting than it saves.
_LEAST_WORK = 120_000
NO_GROVE = -1


@dataclass(frozen=True)
class Tile:
    """`count` cells of one population. `first` counts from the first that this process owns.

    In a forest, they are entries of a pool, or the cells of a detector, and all lie in one grove.
    """

    population: str
    first: int
    count: int
    thread: int
    grove: int = NO_GROVE

    @property
    def cells(self) -> slice:
        return slice(self.first, self.first + padded(self.count))


def _work(plan: Plan) -> dict[str, int]:
    """Return the operations in a step of each population that is in no forest."""
    cells = {name: cell for name, cell in plan.cells.items() if cell.forest is None}
    return {name: padded(len(cell.population.owned)) * cell.program.cost for name, cell in cells.items()}


def thread_count(plan: Plan) -> int:
    """Return the threads that the config asks for, or as many as pay. Each needs a group of cells or a grove."""
    work = _work(plan)
    forests = plan.network.forests
    groups = sum(padded(len(plan.cells[name].population.owned)) // GROUP for name in work)
    groups += sum(len(forest.groves.owned) for forest in forests)
    if isinstance(plan.run.threads, int):
        return max(1, min(plan.run.threads, groups))
    operations = sum(work.values()) + sum(int(plan.grove_costs(forest).sum()) for forest in forests)
    between_barriers = operations * plan.epoch * plan.real.itemsize // 8 // (1 + 2 * len(plan.stages))
    return max(1, min(usable_cores() // plan.team.neighbours, between_barriers // _LEAST_WORK, groups))


def _grove_tiles(forest: Forest, threads: Indices) -> list[Tile]:
    """Return the tiles of a forest, given the thread of each grove."""
    tiles = []
    for name, bounds in forest.bounds_by_name.items():
        for grove in np.flatnonzero(bounds[:, 1] > bounds[:, 0]).tolist():
            start, stop = bounds[grove].tolist()
            thread = int(threads[grove])
            for first in range(start, stop, WIDEST_TILE):
                tiles.append(Tile(name, first, min(WIDEST_TILE, stop - first), thread, grove))
    return tiles


def cut_tiles(plan: Plan, threads: int) -> list[Tile]:
    """Give each thread one stretch of the populations and then the groves, with an equal share of the work."""
    work = _work(plan)
    grove_costs = [plan.grove_costs(forest) for forest in plan.network.forests]
    total = sum(work.values()) + sum(int(costs.sum()) for costs in grove_costs)
    cells = sum(len(plan.cells[name].population.owned) for name in work)
    widest = min(max(padded(cells // threads // _TILES), _NARROWEST_TILE), WIDEST_TILE)
    tiles = []
    before = 0
    for name, operations in work.items():
        size = len(plan.cells[name].population.owned)
        per_group = GROUP * plan.cells[name].program.cost
        ends = [round((total * thread / threads - before) / per_group) * GROUP for thread in range(1, threads)]
        cuts = [0, *(min(max(end, 0), size) for end in ends), size]
        for thread in range(threads):
            length = cuts[thread + 1] - cuts[thread]
            width = padded(-(-length // -(-length // widest))) if length else GROUP
            starts = range(cuts[thread], cuts[thread + 1], width)
            tiles += [Tile(name, first, min(width, cuts[thread + 1] - first), thread) for first in starts]
        before += operations
    for forest, costs in zip(plan.network.forests, grove_costs, strict=True):
        middles = before + np.cumsum(costs) - costs / 2
        least = max((tile.thread for tile in tiles), default=0)
        tiles += _grove_tiles(forest, np.clip((middles * threads / max(total, 1)).astype(np.int64), least, threads - 1))
        before += int(costs.sum())
    return tiles
