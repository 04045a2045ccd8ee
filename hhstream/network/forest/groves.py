"""Cutting a forest into groves of whole cells, and sharing those out among processes.

A grove is what one thread, or one block of a GPU, takes through a step or a whole epoch. Cells meet only through
spikes, so nothing outside the grove has to wait for it. No result depends on where the cuts are.
"""

from typing import NamedTuple

import numpy as np

from hhstream.kernels.instances import WINDOW
from hhstream.morphology.branches import Floats
from hhstream.morphology.shape import Indices
from hhstream.network.forest.cells import starts_of

_GROVE_NODES = 768  # at least, where the cells allow: calls then cost little, and the rows still fit the nearest caches
_FEWEST_COPIES = 6  # in a block; fewer are quicker one at a time than with its padding
_LARGEST_COPY = 8192  # nodes; a block of larger ones would leave the cache


class Groves(NamedTuple):
    """The forest's cells, in order. A block is one cell, or up to WINDOW copies that are solved side by side."""

    first_cells: Indices  # of each grove, and the number of cells
    first_cells_of_blocks: Indices  # the same for the blocks
    owned: range  # the groves of this process

    @property
    def owned_cells(self) -> range:
        return range(int(self.first_cells[self.owned.start]), int(self.first_cells[self.owned.stop]))


def _blocks(kinds: Indices, nodes: Indices) -> Indices:
    """Return the first cell of each block. Neighbouring cells of one kind are copies."""
    cells = np.arange(len(kinds))
    run_starts = np.flatnonzero(np.diff(kinds, prepend=-1))
    run_lengths = np.diff(run_starts, append=len(kinds))
    lanes = (cells - np.repeat(run_starts, run_lengths)) % WINDOW
    copies_from_first_lane = np.repeat(run_starts + run_lengths, run_lengths) - (cells - lanes)
    alone = (copies_from_first_lane < _FEWEST_COPIES) | (nodes > _LARGEST_COPY)
    return np.flatnonzero(alone | (lanes == 0))


def cut_groves(
    kinds: Indices, nodes: Indices, costs: Floats, *, workers: int, rank: int, ranks: int, cells_alone: bool
) -> Groves:
    """Cut cells into groves, and give each of `ranks` processes a stretch of them with an equal share of the cost.

    `kinds`, `nodes` and `costs` have an entry for each cell. `workers` is the number of threads in all processes.
    With `cells_alone`, each cell is a grove, so that it can take its own substeps.
    """
    blocks = np.append(np.arange(len(kinds)) if cells_alone else _blocks(kinds, nodes), len(kinds))
    first_cells = blocks
    if not cells_alone:
        nodes_before = starts_of(nodes)[blocks]
        count = -(-max(nodes_before[-1] // _GROVE_NODES, 1) // workers) * workers
        cuts = np.searchsorted(nodes_before, np.arange(count + 1) * (nodes_before[-1] / count) - 1e-6)
        first_cells = np.unique(blocks[cuts])
    cost_before = np.append(0, np.cumsum(costs))[first_cells]
    middles = (cost_before[1:] + cost_before[:-1]) / 2
    first, stop = np.searchsorted(middles, cost_before[-1] * np.array([rank, rank + 1]) / ranks)
    return Groves(first_cells, blocks, range(int(first), int(stop)))
