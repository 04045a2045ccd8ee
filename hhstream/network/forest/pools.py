"""A built forest: its nodes, and the pools of instances on them.

The engine steps a pool as it does a population, with an entry in the place of a cell. Entries lie grove by grove, and
each grove's are padded to whole groups. A pool holds just this process's instances, unless other processes read them.
Ids count through the nodes of all the forest's populations.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hhstream.kernels.instances import WINDOW
from hhstream.kernels.tasks import GROUP
from hhstream.morphology.branches import Floats
from hhstream.morphology.shape import Indices, Mask
from hhstream.network.forest.cells import groups_of, starts_of, stretches
from hhstream.network.forest.groves import Groves
from hhstream.network.forest.layout import NO_SLOT, Layout, Slots, round_up
from hhstream.network.forest.population import Branched
from hhstream.network.parts import Population

ABSENT = -1  # in the place of an entry or an id
PER_AREA = 100.0  # mS/cm2 in 1 nS/um2


class Part(NamedTuple):
    """Those of some nodes that belong to one population."""

    population: Population
    branched: Branched
    positions: Indices  # among those nodes
    ids: Indices  # as the population counts them


class Detector(NamedTuple):
    """A population whose cells fire when the voltage at one node of each crosses a threshold."""

    population: Population
    first_cell: int  # among the forest's
    ids: Indices  # for each cell


@dataclass(eq=False)
class Pool:
    """The instances of one mechanism. `starts` and `counts` give each owned grove's, among the owned entries."""

    forest: "Forest"
    title: str
    starts: Indices
    counts: Indices
    population: Population = field(init=False)
    is_shared: bool = field(default=False, kw_only=True)  # whether it has the instances of all processes
    is_membrane: bool = field(default=False, kw_only=True)

    def instances(self) -> tuple[Indices, Indices]:
        """Return the owned entries that are no padding, and the id of each one's node. The ids rise."""
        raise NotImplementedError

    def entries_at(self, ids: Indices) -> Indices:
        """Return the first entry on each of these nodes, or ABSENT."""
        raise NotImplementedError

    def ids_of(self, entries: Indices) -> Indices:
        """Return the node of each of these owned entries, or ABSENT for padding."""
        raise NotImplementedError

    def whereabouts(self, entry: int) -> tuple[str, int] | None:
        """Return the user's population and the cell that an entry belongs to, unless it is padding."""
        for population, member, _, ids in self.forest.parts(np.setdiff1d(self.ids_of(np.array([entry])), ABSENT)):
            return population.whereabouts(int(member.cells.cells_and_rows(ids)[0][0]))
        return None


@dataclass(eq=False)
class WindowPool(Pool):
    """A mechanism of the membrane. It has an instance in each slot of some windows."""

    windows: Slots  # the first slot of each, in rising order. Padding has the grove's spare one

    def ids_of(self, entries: Indices) -> Indices:
        return self.forest.ids_of_slots()[self.windows[entries // WINDOW] + entries % WINDOW].astype(np.int64)

    def instances(self) -> tuple[Indices, Indices]:
        ids = self.ids_of(np.arange(len(self.windows) * WINDOW))
        entries = np.flatnonzero(ids != ABSENT)
        entries = entries[np.argsort(ids[entries])]
        return entries, ids[entries]

    def entries_at(self, ids: Indices) -> Indices:
        entries = np.full(len(ids), ABSENT)
        if len(self.windows):
            owned = self.forest.owns(ids)
            slots = self.forest.slots_of(ids[owned])
            lanes = slots % WINDOW
            numbers = np.minimum(np.searchsorted(self.windows, slots - lanes), len(self.windows) - 1)
            entries[owned] = np.where(self.windows[numbers] == slots - lanes, numbers * WINDOW + lanes, ABSENT)
        return entries


@dataclass(eq=False)
class ScatteredPool(Pool):
    """Synapses, electrodes or the like, with an instance on each of some nodes, or several on one."""

    ids: Indices  # of each instance, rising
    entries: Indices  # of each instance
    own_parameters: dict[str, Floats] = field(default_factory=dict)  # by instance; NaN where it has its node's

    def _owned(self) -> slice:
        return slice(*np.searchsorted(self.ids, [self.forest.owned_ids.start, self.forest.owned_ids.stop]))

    def instances(self) -> tuple[Indices, Indices]:
        return self.entries[self._owned()], self.ids[self._owned()]

    def entries_at(self, ids: Indices, ordinals: Indices | int = 0) -> Indices:
        """`ordinals` picks among the instances on one node."""
        if not len(self.ids):
            return np.full(len(ids), ABSENT)
        numbers = np.searchsorted(self.ids, ids) + ordinals
        inside = np.minimum(numbers, len(self.ids) - 1)
        return np.where((numbers == inside) & (self.ids[inside] == ids), self.entries[inside], ABSENT)

    def ids_of(self, entries: Indices) -> Indices:
        if not len(self.ids):
            return np.full(len(entries), ABSENT)
        numbers = np.minimum(np.searchsorted(self.entries, entries), len(self.ids) - 1)
        return np.where(self.entries[numbers] == entries, self.ids[numbers], ABSENT)

    def slots(self) -> Slots:
        """Return the slot of each owned entry. Padding has one in the grove's spare window."""
        slots = np.repeat(self.forest.layout.spares, np.diff(self.starts))
        entries, ids = self.instances()
        slots[entries - self.population.owned.start] = self.forest.slots_of(ids)
        return slots.astype(np.int32)


@dataclass(eq=False)
class Forest:
    """Branched cells that are stepped together. Those that are coupled to others inside a step have their own."""

    populations: list[Population]
    groves: Groves
    layout: Layout
    is_coupled: bool
    cells_are_alone: bool  # whether each cell is a grove
    nodes: WindowPool = field(init=False)  # the voltages: an entry is a slot
    pools: list[Pool] = field(default_factory=list)  # in the order in which they add to a node
    detectors: list[Detector] = field(default_factory=list)

    @cached_property
    def members(self) -> list[Branched]:
        return [population.branched for population in self.populations if population.branched]

    @cached_property
    def first_cells(self) -> Indices:
        """Of each population."""
        return starts_of(population.size for population in self.populations)

    @cached_property
    def first_ids(self) -> Indices:
        """Of each cell."""
        return starts_of(np.concatenate([np.diff(member.cells.first_ids) for member in self.members]))

    @cached_property
    def owned_ids(self) -> range:
        cells = self.groves.owned_cells
        return range(int(self.first_ids[cells.start]), int(self.first_ids[cells.stop]))

    def ids_of_slots(self) -> Slots:
        """Return the node in each slot, or ABSENT."""
        ids = np.full(self.layout.starts[-1], ABSENT, np.int32)
        used = np.flatnonzero(self.layout.slots != NO_SLOT)
        ids[self.layout.slots[used]] = used + self.owned_ids.start
        return ids

    def owns(self, ids: Indices) -> Mask:
        return (ids >= self.owned_ids.start) & (ids < self.owned_ids.stop)

    def slots_of(self, ids: Indices) -> Indices:
        """The nodes have to be owned."""
        return self.layout.slots[ids - self.owned_ids.start].astype(np.int64)

    def cells_of(self, ids: Indices) -> Indices:
        return np.searchsorted(self.first_ids, ids, side="right") - 1

    def parts(self, ids: Indices) -> Iterator[Part]:
        """Split some nodes by population."""
        numbers = np.searchsorted(self.first_ids[self.first_cells], ids, side="right") - 1
        for number, positions in groups_of(numbers):
            member = self.members[number]
            yield Part(self.populations[number], member, positions, ids[positions] - member.first_id)

    def scatter(self, ids: Indices, title: str, *, is_shared: bool = False) -> tuple[ScatteredPool, int, range]:
        """Lay out instances on these nodes, in rising order. Returns their pool, its size and its owned entries.

        They are this process's, or if it `is_shared` those of all processes.
        """
        groves = range(len(self.groves.first_cells) - 1) if is_shared else self.groves.owned
        bounds = np.searchsorted(ids, self.first_ids[self.groves.first_cells[groves.start : groves.stop + 1]])
        counts = np.diff(bounds)
        starts = starts_of(round_up(counts, GROUP))
        first, stop = self.groves.owned.start - groves.start, self.groves.owned.stop - groves.start
        owned = range(int(starts[first]), int(starts[stop]))
        own_starts = starts[first : stop + 1] - owned.start
        entries = stretches(starts[:-1], counts)
        pool = ScatteredPool(self, title, own_starts, counts[first:stop], ids, entries, is_shared=is_shared)
        return pool, int(starts[-1]), owned

    def cover(self, ids: Indices, title: str) -> WindowPool:
        """Lay out instances on the windows that hold these nodes."""
        has_instance = np.zeros(self.layout.starts[-1] // WINDOW, bool)
        has_instance[self.slots_of(ids) // WINDOW] = True
        firsts = np.flatnonzero(has_instance) * WINDOW
        counts = np.diff(np.searchsorted(firsts, self.layout.starts))
        starts = starts_of(round_up(counts * WINDOW, GROUP))
        windows = np.repeat(self.layout.spares, np.diff(starts) // WINDOW)
        windows[stretches(starts[:-1] // WINDOW, counts)] = firsts
        return WindowPool(self, title, starts, counts * WINDOW, windows.astype(np.int32))

    def bounds_of(self, detector: Detector) -> Indices:
        """Return [owned groves, (first, stop)]: a detector's cells in each, counted from its first owned one."""
        owned = detector.population.owned
        edges = self.groves.first_cells[self.groves.owned.start : self.groves.owned.stop + 1]
        edges = np.clip(edges - detector.first_cell - owned.start, 0, len(owned))
        return np.stack([edges[:-1], edges[1:]], axis=1)

    @cached_property
    def bounds_by_name(self) -> dict[str, Indices]:
        """As `bounds_of`, for the population of each pool and each detector."""
        bounds = {}
        for pool in [self.nodes, *self.pools]:
            bounds[pool.population.name] = np.stack([pool.starts[:-1], pool.starts[:-1] + pool.counts], axis=1)
        return bounds | {detector.population.name: self.bounds_of(detector) for detector in self.detectors}

    def solved_ids(self) -> Indices:
        """Return the owned nodes that have a slot."""
        return np.flatnonzero(self.layout.slots != NO_SLOT) + self.owned_ids.start

    def tree(self, ids: Indices | None = None) -> "ForestTree":
        """Return the solved nodes of some cells, or of all owned ones, with their present conductances."""
        ids = self.solved_ids() if ids is None else ids
        parents, depths = np.empty((2, len(ids)), np.int64)
        to_parent, from_child, areas = np.empty((3, len(ids)))
        is_compartment = np.empty(len(ids), bool)
        for _, member, positions, own in self.parts(ids):
            cells = member.cells
            _, rows = cells.cells_and_rows(own)
            conductances = PER_AREA * member.values.conductances(own)
            parents[positions] = ids[positions] + cells.parents[rows] - rows
            depths[positions] = cells.depths[rows]
            areas[positions] = cells.areas[rows]
            to_parent[positions] = conductances / cells.areas[rows]
            from_child[positions] = conductances / cells.areas[cells.parents[rows]]
            is_compartment[positions] = cells.is_compartment[rows]
        return ForestTree(ids, np.searchsorted(ids, parents), depths, to_parent, from_child, areas, is_compartment)


class ForestTree(NamedTuple):
    """Nodes in the order of their ids, which `parents` indexes."""

    ids: Indices
    parents: Indices
    depths: Indices
    to_parent: Floats  # the conductance between a node and its parent, in mS/cm2 of the node
    from_child: Floats  # the same, in mS/cm2 of the parent
    areas: Floats
    is_compartment: Mask
