"""The jobs that solve the trees of a forest, in an order that suits the back end."""

from typing import NamedTuple

import numpy as np

from hhstream.ir.records import Array, Memory, Static
from hhstream.kernels.cable import Equations, Fold, FollowEnd, SolveRoot, Strands, Unfold
from hhstream.morphology.shape import Indices, depths_in
from hhstream.network.forest.cells import starts_of
from hhstream.network.forest.layout import Links
from hhstream.network.forest.pools import Forest, ForestTree
from hhstream.program.passes import Stint
from hhstream.program.state import aligned


class NodeRows(NamedTuple):
    """The arrays, by slot, that all of a forest's mechanisms share."""

    voltages: Array
    first: Array
    second: Array
    stretches: Array


def _ranges(bounds: Indices) -> Indices:
    """Turn the starts of stretches that lie end to end into [stretches, (start, stop)]."""
    return np.stack([bounds[:-1], bounds[1:]], axis=1)


def _in_depth_order(equations: Equations, links: Links) -> list[Stint]:
    """For a CPU: each grove is one strand."""
    strands = Strands(links.bounds, links.own, links.parents)
    has_cells = np.diff(links.root_bounds) > 0
    groves = np.arange(len(has_cells))
    own_strand = np.stack([groves, groves + has_cells], axis=1)
    return [
        Stint(Fold(equations, strands), own_strand),
        Stint(SolveRoot(equations, links.roots), _ranges(links.root_bounds)),
        Stint(Unfold(equations, strands), own_strand),
    ]


def _by_branches(equations: Equations, forest: Forest, tree: ForestTree) -> list[Stint]:
    """For a GPU: each unbranched path is a strand, and those with as many forks above them are solved side by side.

    A strand holds the links to its nodes' children, so no two threads add to one node.
    """
    nodes = np.arange(len(tree.ids))
    children = nodes[tree.depths > 0]
    child_counts = np.bincount(tree.parents[children], minlength=len(nodes))
    heads = np.where(child_counts[tree.parents] > 1, nodes, tree.parents)  # of each node's path, once doubled up
    while (heads != heads[heads]).any():
        heads = heads[heads]
    levels = depths_in(np.where(heads == nodes, heads[tree.parents], nodes))[heads]
    slots = forest.slots_of(tree.ids)
    groves = np.searchsorted(forest.layout.starts, slots, side="right") - 1
    grove_count = len(forest.layout.counts)
    parents = tree.parents[children]
    turns = levels[parents] * grove_count + groves[children]
    order = np.lexsort((tree.depths[children], slots[heads[parents]], turns))
    firsts = np.flatnonzero(np.diff(heads[parents[order]], prepend=-1))
    own_slots, parent_slots = slots[children[order]].astype(np.int32), slots[parents[order]].astype(np.int32)
    strands = Strands(np.append(firsts, len(order)), own_slots, parent_slots)
    level_count = int(levels[parents].max(initial=-1)) + 1
    bounds = _ranges(np.searchsorted(turns[order][firsts], np.arange(level_count * grove_count + 1)))
    by_level = bounds.reshape(level_count, grove_count, 2)
    roots = nodes[tree.depths == 0]
    fold, unfold = Fold(equations, strands), Unfold(equations, strands)
    root_bounds = _ranges(np.searchsorted(groves[roots], np.arange(grove_count + 1)))
    return [
        *(Stint(fold, level) for level in by_level[::-1]),
        Stint(SolveRoot(equations, slots[roots].astype(np.int32)), root_bounds),
        *(Stint(unfold, level) for level in by_level),
    ]


class TreeSolve:
    """`rounds` has the solve's jobs: one list for each width of block."""

    def __init__(self, forest: Forest, rows: NodeRows, *, on_gpu: bool) -> None:
        self.forest = forest
        self.rows = rows
        self.to_parent, self.from_child = (aligned(len(rows.first), rows.first.dtype) for _ in range(2))
        self.to_parent[:] = self.from_child[:] = 1  # keeps the empty lanes of a block finite
        self.weights = np.zeros(0, rows.first.dtype)  # of the observed ends' neighbours
        tree = forest.tree()
        self._version = self._present_version()
        self._set_conductances(tree)
        if on_gpu:
            self.rounds = [_by_branches(self._equations(1), forest, tree)]
        else:
            links = sorted(forest.layout.links.items())
            self.rounds = [_in_depth_order(self._equations(lanes), own) for lanes, own in links]

    def _equations(self, lanes: int) -> Equations:
        rows = self.rows
        return Equations(rows.voltages, rows.first, rows.second, self.to_parent, self.from_child, Static(lanes))

    def _present_version(self) -> int:
        return sum(member.values.version for member in self.forest.members)

    def _set_conductances(self, tree: ForestTree) -> None:
        slots = self.forest.slots_of(tree.ids)
        self.to_parent[slots] = tree.to_parent
        self.from_child[slots] = tree.from_child

    def _observed_ends(self, tree: ForestTree) -> tuple[Indices, Indices, Array]:
        """Return, for each link of an observed end, that end, the neighbour, and the neighbour's share in its mean."""
        observed = np.zeros(len(tree.ids), bool)
        for _, member, positions, own in self.forest.parts(tree.ids):
            observed[positions] = member.observed_ends[member.cells.cells_and_rows(own)[1]]
        ends = np.flatnonzero(observed)
        children = np.flatnonzero(observed[tree.parents])
        owners = np.append(ends, tree.parents[children])
        order = np.argsort(owners, kind="stable")
        conductances = np.append(tree.to_parent[ends], tree.from_child[children])[order]
        weights = conductances / np.bincount(owners[order], conductances)[owners[order]]
        return owners[order], np.append(tree.parents[ends], children)[order], weights

    def follow_ends(self, last_drops: Array) -> Stint:
        """Return the job that brings the observed ends to the end of the step."""
        forest, rows, tree = self.forest, self.rows, self.forest.tree()
        owners, neighbours, weights = self._observed_ends(tree)
        ends, counts = np.unique(owners, return_counts=True)
        self.weights = weights.astype(rows.first.dtype).ravel()
        slots = forest.slots_of(tree.ids)
        job = FollowEnd(
            voltages=rows.voltages,
            moves=rows.second,
            stretches=rows.stretches,
            last_drops=last_drops,
            ends=slots[ends],
            starts=starts_of(counts),
            neighbours=slots[neighbours],
            weights=self.weights,
        )
        groves = np.searchsorted(forest.layout.starts, slots[ends], side="right") - 1
        return Stint(job, _ranges(np.searchsorted(groves, np.arange(len(forest.layout.counts) + 1))))

    def refresh(self, memory: Memory) -> None:
        """Take over the resistivities, if any value of the forest has changed."""
        if self._version != self._present_version():
            self._version = self._present_version()
            tree = self.forest.tree()
            self._set_conductances(tree)
            if len(self.weights):
                self.weights[:] = self._observed_ends(tree)[2]
            for array in (self.to_parent, self.from_child, self.weights):
                memory.upload(array)
