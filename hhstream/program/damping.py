"""Which cells of a forest take a step of backward Euler, worked out on the host for each chunk.

A jump in an input would make a thin compartment ring. So the cells that it reaches take the next steps damped.
"""

import numpy as np

from hhstream.ir.records import Memory
from hhstream.morphology.shape import Indices
from hhstream.network.forest.pools import ABSENT, Forest, Pool
from hhstream.network.inputs.signals import Held
from hhstream.network.parts import Drive
from hhstream.quadrature import Steps, in_steps

_DAMPED_STEPS = 2  # from the step of a jump on
_SHORTEST_DAMPED = 8  # steps. A closed loop that gives new input more often is following a curve, not jumping


def _offsets_after_jumps(drive: Drive, first: int, count: int, dt: float) -> Indices:
    """Return the steps of a chunk that come just after a jump in a drive."""
    steps = Steps(first - _DAMPED_STEPS, count + _DAMPED_STEPS, dt, "whole")
    low, high = in_steps([drive.start, drive.stop], dt)
    is_curve = isinstance(drive.signal, Held) and high - low < _SHORTEST_DAMPED
    if is_curve or low >= min(high, first + count) or high < steps.first:
        return np.arange(0)
    jumps = np.append(drive.signal.jumps(steps), [low, min(high, first + count)])
    jumps = jumps[(jumps >= low) & (jumps <= high)].astype(np.int64)
    offsets = (jumps[:, None] + np.arange(_DAMPED_STEPS)).ravel() - first
    return offsets[(offsets >= 0) & (offsets < count)]


class Damping:
    """`table` has the STRETCH of each owned cell at each step, then that of the ends, and that of padding."""

    def __init__(self, forest: Forest, longest_chunk: int, dt: float, *, always: bool) -> None:
        self.forest = forest
        self.dt = dt
        self.undamped = np.array([1 if always else 2] * len(forest.groves.owned_cells) + [1, 0], np.uint8)
        self.table = np.zeros((longest_chunk, len(self.undamped)), np.uint8)
        self.changes = np.zeros(longest_chunk, np.uint8)

    def owners(self) -> np.ndarray:
        """Return each slot's column in the table."""
        forest = self.forest
        owners = np.full(forest.layout.starts[-1], len(self.undamped) - 1, np.int32)
        ids = forest.solved_ids()
        for _, member, positions, own in forest.parts(ids):
            cells, rows = member.cells.cells_and_rows(own)
            cells += forest.cells_of(np.array([member.first_id])) - forest.groves.owned_cells.start
            owners[forest.slots_of(ids[positions])] = np.where(
                member.cells.is_compartment[rows], cells, len(self.undamped) - 2
            )
        return owners

    def _cells_reached(self, pool: Pool, drive: Drive) -> Indices:
        assert drive.cells is not None
        return (
            self.forest.cells_of(pool.ids_of(drive.cells[drive.cells != ABSENT])) - self.forest.groves.owned_cells.start
        )

    def begin(self, first: int, count: int, memory: Memory) -> None:
        """Fill in a chunk. Only the rows at which something changes are read."""
        damped = []
        for pool in self.forest.pools:
            for drive in pool.population.inputs:
                if isinstance(drive, Drive) and len(offsets := _offsets_after_jumps(drive, first, count, self.dt)):
                    damped.append((offsets, np.unique(self._cells_reached(pool, drive))))
        changing = np.unique(np.concatenate([[0], *(offsets + later for offsets, _ in damped for later in (0, 1))]))
        changing = changing[changing < count]
        self.changes[:count] = 0
        self.changes[changing] = 1
        self.table[changing] = self.undamped
        for offsets, cells in damped:
            self.table[offsets[:, None], cells] = 1
        memory.upload(self.changes, count)
        memory.upload(self.table, (int(changing[-1]) + 1) * len(self.undamped))
