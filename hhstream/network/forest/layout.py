"""Where the nodes of a forest's owned cells lie in memory. Such a place is a slot.

In a grove, the nodes that have the same mechanisms lie together, filled up to whole windows. So a mechanism reads and
adds to whole vectors of nodes, and needs one index for each window. The same node of a block's copies is one window,
so their trees are solved in vectors too. A slot that no node has is stepped like any other, but joined to nothing.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhstream.kernels.instances import WINDOW
from hhstream.kernels.tasks import GROUP
from hhstream.morphology.shape import Indices, Mask
from hhstream.network.forest.cells import starts_of, stretches
from hhstream.network.forest.groves import Groves

Slots = NDArray[np.int32]
NO_SLOT = -1


class Anatomies(NamedTuple):
    """The anatomies of all populations of a forest, with their rows end to end; see `cells`."""

    of_cells: Indices
    first_rows: Indices
    # By row:
    parents: Indices
    depths: Indices
    used: Mask
    sets: Indices  # a number for each combination of mechanisms


class Links(NamedTuple):
    """The links from nodes to their parents, grove by grove and from the roots outwards.

    In a block of copies, a slot stands for the whole window that it begins.
    """

    own: Slots
    parents: Slots
    bounds: Indices  # where each owned grove's links start, and the last one's stop
    roots: Slots
    root_bounds: Indices


class Layout(NamedTuple):
    """Groves count from the first that this process owns."""

    slots: Slots  # by id, from the first owned cell's; NO_SLOT for a node that is not solved for
    starts: Indices  # of each grove, and the number of slots
    counts: Indices  # the slots that each grove uses. The last window of them is spare
    links: dict[int, Links]  # by the number of cells that are solved side by side

    @property
    def spares(self) -> Indices:
        """For each grove, a window in which the padding of its mechanisms can do no harm."""
        return self.starts[:-1] + self.counts - WINDOW


def round_up(counts: Indices, multiple: int) -> Indices:
    return -(-counts // multiple) * multiple


def _links(slots: Indices, parent_slots: Indices, depths: Indices, groves: Indices, grove_count: int) -> Links:
    """Order by depth, since neighbours in that order seldom depend on one another. Siblings keep their order."""
    order = np.lexsort((depths, groves))
    roots = order[depths[order] == 0]
    order = order[depths[order] > 0]
    every_grove = np.arange(grove_count + 1)
    return Links(
        own=slots[order].astype(np.int32),
        parents=parent_slots[order].astype(np.int32),
        bounds=np.searchsorted(groves[order], every_grove),
        roots=slots[roots].astype(np.int32),
        root_bounds=np.searchsorted(groves[roots], every_grove),
    )


def lay_out(anatomies: Anatomies, groves: Groves) -> Layout:
    """Give each node of the owned cells its slot."""
    cells = groves.owned_cells
    bounds = groves.first_cells_of_blocks
    bounds = bounds[(bounds >= cells.start) & (bounds <= cells.stop)]
    leaders = bounds[:-1]
    copies = np.diff(bounds)
    grove_count = len(groves.owned)

    # An item is one node of a block.
    node_counts = np.diff(anatomies.first_rows)[anatomies.of_cells[leaders]]
    rows = stretches(anatomies.first_rows[anatomies.of_cells[leaders]], node_counts)
    blocks = np.repeat(np.arange(len(leaders)), node_counts)
    grove_of = (np.searchsorted(groves.first_cells, leaders, side="right") - 1 - groves.owned.start)[blocks]
    widths = np.where(copies > 1, WINDOW, 1)[blocks]
    depths = anatomies.depths[rows]
    used = np.flatnonzero(anatomies.used[rows])

    # A run is the items of one grove that have one set of mechanisms.
    run_keys = grove_of * (anatomies.sets.max() + 1) + anatomies.sets[rows]
    order = used[np.lexsort((depths[used], -widths[used], run_keys[used]))]
    _, first_items, run_of = np.unique(run_keys[order], return_index=True, return_inverse=True)
    widths_before = starts_of(widths[order])
    run_lengths = round_up(np.diff(widths_before[first_items], append=widths_before[-1]), WINDOW)
    run_groves = grove_of[order[first_items]]
    filled = np.bincount(run_groves, run_lengths, grove_count).astype(np.int64)
    starts = starts_of(round_up(filled + WINDOW, GROUP))
    run_starts = starts_of(run_lengths)[:-1] + (starts[:-1] - starts_of(filled)[:-1])[run_groves]
    item_slots = np.full(len(rows), NO_SLOT)
    item_slots[order] = widths_before[:-1] + (run_starts - widths_before[first_items])[run_of]

    parent_slots = item_slots[np.arange(len(rows)) + anatomies.parents[rows] - rows]
    links = {}
    for lanes in np.unique(widths).tolist():
        own = used[widths[used] == lanes]
        links[lanes] = _links(item_slots[own], parent_slots[own], depths[own], grove_of[own], grove_count)

    block_of_cell = np.repeat(np.arange(len(leaders)), copies)
    lane_of_cell = np.arange(cells.start, cells.stop) - leaders[block_of_cell]
    slots = item_slots[stretches(starts_of(node_counts)[block_of_cell], node_counts[block_of_cell])]
    slots = np.where(slots == NO_SLOT, NO_SLOT, slots + np.repeat(lane_of_cell, node_counts[block_of_cell]))
    return Layout(slots.astype(np.int32), starts, filled + WINDOW, links)
