"""The numbers by which copies of one cell draw their noise, and by which checkpoints of version 2 hold their states.

Compartments with the same channels, synapses and inputs form a holder, and the one that detects spikes is holder 0.
A holder's entries lie as [block of cells, compartment, cell in the block]. All this is part of what a seed means, so
it can never change.
"""

from typing import TYPE_CHECKING

import numpy as np

from hhstream.morphology.shape import Indices
from hhstream.network.forest.cells import distinct_patterns

if TYPE_CHECKING:
    from hhstream.network.forest.population import Branched

_LANES = 8
_FEWEST_FOR_BLOCKS = 6


class Holders:
    """Unlike cells have one holder, whose entries are their ids. Point cells have one, whose entries are the cells."""

    def __init__(self, branched: "Branched") -> None:
        self.cells = cells = branched.cells
        self.lanes = _LANES if cells.size >= _FEWEST_FOR_BLOCKS else 1
        self.numbers = np.zeros(cells.row_count, np.int64)  # the holder of each row
        self.ranks = np.zeros(cells.row_count, np.int64)  # each row's place in it
        if not cells.are_copies:
            return
        demands = branched.demands
        traits = [np.arange(cells.row_count) != branched.detected_rows[0]]
        traits += branched.switches(0, cells.types[0].cell).values()
        for side in (demands.incoming, demands.outgoing, demands.driven):
            traits += [cells.mask(places) for places in side.values()]
        compartments = np.flatnonzero(cells.is_compartment)
        self.numbers[compartments] = distinct_patterns([trait[compartments] for trait in traits])
        self.numbers[~cells.is_compartment] = self.numbers.max() + 1
        for number in range(self.numbers.max() + 1):
            own = np.flatnonzero(self.numbers == number)
            self.ranks[own] = np.arange(len(own))

    def find(self, ids: Indices) -> tuple[Indices, Indices]:
        """Return the holder of each of these nodes, and its entry there."""
        cells, rows = self.cells.cells_and_rows(ids)
        holders = self.numbers[rows]
        if not self.cells.are_copies:
            return holders, ids
        blocks, lanes = np.divmod(cells, self.lanes)
        return holders, (blocks * np.bincount(self.numbers)[holders] + self.ranks[rows]) * self.lanes + lanes
