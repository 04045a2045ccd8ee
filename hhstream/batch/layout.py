"""Where the members lie in a stack.

Whatever one member has `size` of, member m has from m × size on: the cells of a population, those of one of its parts,
and the nodes of branched cells. Only terminals and the pools of a forest have an order of their own.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hhstream.batch.members import Indices, cells_of
from hhstream.network.cells.rosters import Part, Roster
from hhstream.network.forest.cells import BranchedCells
from hhstream.network.forest.demands import Demands
from hhstream.network.forest.pools import ABSENT
from hhstream.network.parts import Members as PartCells
from hhstream.network.parts import Network, Population, shown_name


def _stacked_demands(part: Part, members: Indices) -> Demands:
    """Places are alike in all members. Only instances are listed by node."""
    demands = Demands(observed=list(part.demands.observed))
    for side in ("incoming", "outgoing", "driven"):
        for name, places in getattr(part.demands, side).items():
            getattr(demands, side)[name] = list(places)
    if part.branched:
        nodes = int(part.branched.first_ids[-1])
        for name, all_ids in part.demands.instances.items():
            demands.instances[name] = [cells_of(members, nodes, ids) for ids in all_ids]
    return demands


def stacked_roster(roster: Roster, members: Indices) -> Roster:
    """Return a population's types, shapes and demands for all members."""
    size = roster.size * len(members)
    parts = []
    for single in roster.parts:
        part = replace(single, demands=_stacked_demands(single, members))
        if single.members:
            part.members = PartCells(size, cells_of(members, roster.size, single.members.cells))
        if single.branched:
            part.branched = BranchedCells(single.branched.types, np.tile(single.branched.anatomy_of, len(members)))
        parts.append(part)
    return Roster(roster.name, size, parts)


class Owners(NamedTuple):
    """For some entries of a Population: the member of each, or ABSENT for padding, and the user's cell."""

    members: Indices
    populations: np.ndarray
    cells: Indices


class Layout:
    """Tells which member an entry of a connected stack belongs to."""

    def __init__(self, network: Network, count: int) -> None:
        self.network = network
        self.count = count

    def _of_terminals(self, terminals: Population) -> Indices:
        """A terminal belongs to the member of the one cell whose spikes reach it."""
        (receptor,) = terminals.diagram.receptors
        pathway = next(each for each in self.network.pathways if each.synapse.name == receptor)
        sources = len(pathway.starts) - 1
        return np.repeat(np.arange(sources) // max(sources // self.count, 1), np.diff(pathway.starts))

    def members_of(self, population: Population, entries: Indices | None = None) -> Indices:
        """Return the member of each of these entries, or of all."""
        entries = np.arange(population.size) if entries is None else entries
        if population.pool:
            return self.owners(population, entries).members
        if population.diagram.terminal:
            return self._of_terminals(population)[entries]
        return entries // max(population.size // self.count, 1)

    def owners(self, population: Population, entries: Indices) -> Owners:
        names = np.full(len(entries), shown_name(population.name), object)
        if population.pool is None:
            members = self.members_of(population, entries)
            if population.diagram.terminal:
                return Owners(members, names, entries - np.searchsorted(self._of_terminals(population), members))
            size = (population.members.whole_size if population.members else population.size) // self.count
            return Owners(members, names, population.numbers_in_whole(entries) - members * size)
        owners = Owners(np.full(len(entries), ABSENT), names, np.zeros(len(entries), np.int64))
        ids = np.where(entries == ABSENT, ABSENT, population.pool.ids_of(np.maximum(entries, 0)))
        present = np.flatnonzero(ids != ABSENT)
        for part in population.pool.forest.parts(ids[present]):
            found = self.owners(part.population, part.branched.cells.cells_and_rows(part.ids)[0])
            for column, values in zip(owners, found, strict=True):
                column[present[part.positions]] = values
        return owners
