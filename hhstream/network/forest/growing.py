"""Building a forest: laying out its nodes, and making a pool for each mechanism on them."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hhstream.kernels.instances import WINDOW
from hhstream.model.assembly import Wiring
from hhstream.model.diagram import INJECTED
from hhstream.model.mechanisms import Mechanism, attached_mechanism
from hhstream.model.synapses.synapse_types import SynapseType
from hhstream.morphology.branches import Floats
from hhstream.morphology.shape import Indices, Mask
from hhstream.network.connections.projections import Block, Projection, Sender
from hhstream.network.forest.cells import Places, distinct_patterns, starts_of
from hhstream.network.forest.groves import cut_groves
from hhstream.network.forest.layout import Anatomies, lay_out
from hhstream.network.forest.pools import Detector, Forest, Pool, ScatteredPool, WindowPool
from hhstream.network.forest.population import Branched, Mechanisms
from hhstream.network.parts import Network, Population, hidden_name

# What a step costs, in units of a node's part in the solve. It decides only how processes share the cells.
_MECHANISM_COST, _STATE_COST, _CONNECTION_COST = 0.1, 0.2, 0.4
_UNSET = -np.inf  # stands for a parameter that a connection leaves to its node. It sorts first


class Sharing(NamedTuple):
    """How a run will divide the cells."""

    threads: int  # in each process
    refines: bool


class _Membrane(NamedTuple):
    """A mechanism, and by member of the forest the rows that have it."""

    mechanism: Mechanism
    rows: dict[Branched, Mask]


def _membranes(members: list[Branched], mechanisms: Mechanisms) -> list[_Membrane]:
    """Join the members' mechanisms that have the same equations, and that start in the same way.

    They add to a node in an order that depends on nothing but themselves, so a cell rounds as it would alone.
    """
    joined: dict[object, _Membrane] = {}
    for member in members:
        member.membranes = member.sort_membranes(mechanisms)
        for mechanism, rows in member.membranes.items():
            key = mechanism.equations, frozenset(member.initial.keys() & mechanism.states)
            known = joined.setdefault(key, _Membrane(mechanism, {})).rows
            known[member] = known[member] | rows if member in known else rows
    return sorted(joined.values(), key=lambda membrane: membrane.mechanism.title)


def _anatomies(members: list[Branched], membranes: list[_Membrane]) -> Anatomies:
    first_rows = starts_of(member.cells.row_count for member in members)
    first_anatomies = starts_of(len(member.cells.shapes) for member in members)
    traits = []
    for membrane in membranes:
        traits.append(np.concatenate([membrane.rows.get(x, np.zeros(x.cells.row_count, bool)) for x in members]))
    return Anatomies(
        of_cells=np.concatenate(
            [x.cells.anatomy_of + first for x, first in zip(members, first_anatomies, strict=False)]
        ),
        first_rows=starts_of(np.concatenate([np.diff(member.cells.first_rows) for member in members])),
        parents=np.concatenate([x.cells.parents + first for x, first in zip(members, first_rows, strict=False)]),
        depths=np.concatenate([member.cells.depths for member in members]),
        used=np.concatenate([member.used for member in members]),
        sets=distinct_patterns(traits),
    )


def _cell_costs(member: Branched, connections: float) -> Floats:
    by_row = member.used.astype(float)
    for mechanism, rows in member.membranes.items():
        by_row += rows * (_MECHANISM_COST + _STATE_COST * len(mechanism.states))
    by_anatomy = np.add.reduceat(by_row, member.cells.first_rows[:-1])
    return by_anatomy[member.cells.anatomy_of] + _CONNECTION_COST * connections


def _distinct_instances(ids: Indices, values: Floats) -> tuple[Indices, Floats, Indices]:
    """Merge connections that share their node and their parameters [connections, names].

    Returns the node and the parameters of each instance, in rising order, and the instance of each connection.
    """
    order = np.lexsort((*values.T[::-1], ids))
    ids, values = ids[order], values[order]
    is_new = np.ones(len(ids), bool)
    is_new[1:] = (ids[1:] != ids[:-1]) | (values[1:] != values[:-1]).any(axis=1)
    instance_of = np.empty(len(ids), np.int64)
    instance_of[order] = np.cumsum(is_new) - 1
    return ids[is_new], values[is_new], instance_of


class Grower:
    """Builds one forest. `projections` are all the network's; those that touch the forest are replaced as it grows."""

    def __init__(self, network: Network, populations: list[Population], projections: list[Projection]) -> None:
        self.network = network
        self.populations = populations
        self.members = [population.branched for population in populations if population.branched]
        self.projections = projections
        self._member_set = set(self.members)
        self.forest: Forest

    def _lay_out(self, membranes: list[_Membrane], sharing: Sharing) -> None:
        expected: dict[str, float] = defaultdict(float)  # connections onto each cell
        for projection in self.projections:
            expected[projection.target.name] += projection.rule.expected_count / max(projection.rule.sizes[1], 1)
        costs = [_cell_costs(x, expected[each.name]) for each, x in zip(self.populations, self.members, strict=True)]
        anatomies = _anatomies(self.members, membranes)
        is_coupled = self.members[0].is_coupled
        cells_are_alone = sharing.refines and not is_coupled
        share = self.network.share
        groves = cut_groves(
            kinds=anatomies.of_cells,
            nodes=np.add.reduceat(anatomies.used, anatomies.first_rows[:-1], dtype=np.int64)[anatomies.of_cells],
            costs=np.concatenate(costs),
            workers=share.ranks * sharing.threads,
            rank=share.rank,
            ranks=share.ranks,
            cells_alone=cells_are_alone,
        )
        forest = self.forest = Forest(self.populations, groves, lay_out(anatomies, groves), is_coupled, cells_are_alone)
        for population, member, first in zip(self.populations, self.members, forest.first_cells.tolist(), strict=False):
            member.forest = forest
            member.first_id = int(forest.first_ids[first])
            start, stop = np.clip(
                np.array([groves.owned_cells.start, groves.owned_cells.stop]) - first, 0, population.size
            )
            cells = np.arange(population.size)
            for watching, rows in [(population, member.detected_rows), *member.detectors]:
                watching.owned = range(int(start), int(stop)) if start < stop else range(0)
                ids = member.first_id + member.cells.ids_of(cells, rows[member.cells.anatomy_of])
                forest.detectors.append(Detector(watching, first, ids))

    def _register(self, pool: Pool, mechanism: Mechanism, size: int, owned: range) -> None:
        """Give a pool the population that the engine steps."""
        first = self.populations[0]
        name = hidden_name(first.name, f"{len(self.network.populations)}: {pool.title}")
        wiring = mechanism.wiring
        pool.population = Population(
            name, size, owned, first.place, mechanism.cell, wiring, mechanism.diagram, mechanism.schedule
        )
        pool.population.pool = pool
        self.network.populations[name] = pool.population

    def _ids_at(self, member: Branched, places: Places, cells: range) -> Indices:
        return member.first_id + member.cells.on_cells(places, np.arange(cells.start, cells.stop))[0]

    def _owned_ids(self, rows: dict[Branched, Mask]) -> Indices:
        """Return the owned nodes in these rows of each member, in rising order."""
        ids = [
            self._ids_at(member, member.cells.where(rows[member]), population.owned)
            for population, member in zip(self.populations, self.members, strict=True)
            if member in rows
        ]
        return np.concatenate(ids)

    def _scattered(self, mechanism: Mechanism, ids: Indices, *, is_shared: bool = False) -> ScatteredPool:
        pool, size, owned = self.forest.scatter(ids, mechanism.title, is_shared=is_shared)
        self._register(pool, mechanism, size, owned)
        self.forest.pools.append(pool)
        return pool

    def _add_nodes(self) -> None:
        layout = self.forest.layout
        size = int(layout.starts[-1])
        windows = np.arange(0, size, WINDOW, dtype=np.int32)
        self.forest.nodes = WindowPool(self.forest, "voltages", layout.starts, layout.counts, windows)
        self._register(self.forest.nodes, attached_mechanism(Wiring(), self.populations[0].place), size, range(size))

    def _add_membrane(self, membrane: _Membrane) -> None:
        ids = self._owned_ids(membrane.rows)
        pool: Pool
        if membrane.mechanism.diagram.clamped:
            pool = self._scattered(membrane.mechanism, ids)
        else:
            pool = self.forest.cover(ids, membrane.mechanism.title)
            self._register(pool, membrane.mechanism, int(pool.starts[-1]), range(int(pool.starts[-1])))
            self.forest.pools.append(pool)
        pool.is_membrane = True

    def _wanted_instances(self, name: str) -> Indices:
        """Return the owned nodes that need an instance of a synapse or an electrode, whatever is drawn."""
        ids = [member.first_id + own for member in self.members for own in member.demands.instances.get(name, ())]
        joined = np.concatenate([np.arange(0), *ids])
        return joined[self.forest.owns(joined)]

    def _add_electrodes(self) -> None:
        if any(INJECTED in member.wiring.driven for member in self.members):
            mechanism = attached_mechanism(Wiring(driven={INJECTED}), self.populations[0].place)
            self._scattered(mechanism, np.unique(self._wanted_instances(INJECTED)))

    def _is_ours(self, population: Population | None) -> bool:
        return population is not None and population.branched is not None and population.branched in self._member_set

    def _add_synapse(self, synapse: SynapseType, numbers: list[int]) -> None:
        """Draw the connections of the projections with these numbers, and make an instance wherever one lands."""
        mechanism = attached_mechanism(Wiring(incoming=[synapse]), synapse.place)
        projections = [self.projections[number] for number in numbers]
        names = sorted({name for each in projections for name in each.parameters} & mechanism.diagram.parameters.keys())
        drawn = [list(each.owned_blocks(numbered=bool(synapse.learning))) for each in projections]
        ids = [self._wanted_instances(synapse.name)]
        values = [np.full((len(ids[0]), len(names)), _UNSET)]
        for projection, blocks in zip(projections, drawn, strict=True):
            assert projection.target.branched is not None
            for block in blocks:
                assert block.nodes is not None
                ids.append(projection.target.branched.first_id + block.nodes)
                values.append(np.full((len(block.sources), len(names)), _UNSET))
                for column, name in enumerate(projection.parameters):
                    if name in names:
                        values[-1][:, names.index(name)] = block.parameters[:, column]
        distinct_ids, distinct_values, instance_of = _distinct_instances(np.concatenate(ids), np.concatenate(values))
        pool = self._scattered(mechanism, distinct_ids)
        pool.own_parameters = dict(
            zip(names, np.where(distinct_values == _UNSET, np.nan, distinct_values).T, strict=True)
        )
        entries = iter(np.split(pool.entries[instance_of], np.cumsum([len(own) for own in ids])[:-1])[1:])
        for number, projection, blocks in zip(numbers, projections, drawn, strict=True):
            placed = [_in_order(block._replace(entries=next(entries))) for block in blocks]
            self.projections[number] = replace(projection, holder=pool.population, drawn=placed)

    def _shared_pool(self, wiring: Wiring, places: dict[Branched, list[Places]], synapse: SynapseType) -> ScatteredPool:
        """Make a pool whose values other processes read. All have to agree on it, so it has every possible place."""
        ids = [
            self._ids_at(member, member.cells.where(member.cells.mask(own)), range(member.cells.size))
            for member, own in places.items()
        ]
        return self._scattered(attached_mechanism(wiring, synapse.place), np.concatenate(ids), is_shared=True)

    def _send_from(self, pool: ScatteredPool, synapses: Iterable[SynapseType]) -> None:
        """Have the projections from this forest through these synapses read a pool's entries."""
        names = {synapse.name for synapse in synapses}
        for number, projection in enumerate(self.projections):
            if projection.synapse.name in names and self._is_ours(projection.origin):
                entries = pool.entries_at(projection.source_ids())
                sender = Sender(pool.population.name, lambda block, entries=entries: entries[block.sources])  # type: ignore[misc]
                self.projections[number] = replace(projection, sender=sender)

    def _add_junctions(self, gaps: list[SynapseType]) -> None:
        places = {
            member: [own for gap in gaps for own in member.demands.incoming.get(gap.name, ())]
            for member in self.members
        }
        pool = self._shared_pool(Wiring(incoming=gaps[:1]), places, gaps[0])
        self._send_from(pool, gaps)
        for number, projection in enumerate(self.projections):
            if projection.synapse.spec.kind == "gap" and self._is_ours(projection.target):
                self.projections[number] = replace(projection, holder=pool.population)

    def grow(self, mechanisms: Mechanisms, sharing: Sharing) -> Forest:
        membranes = _membranes(self.members, mechanisms)
        self._lay_out(membranes, sharing)
        self._add_nodes()
        for membrane in membranes:
            self._add_membrane(membrane)
        self._add_electrodes()
        incoming = {synapse.name: synapse for member in self.members for synapse in member.wiring.incoming}
        outgoing = {synapse.name: synapse for member in self.members for synapse in member.wiring.outgoing}
        onto_us: dict[str, list[int]] = defaultdict(list)
        for number, projection in enumerate(self.projections):
            if self._is_ours(projection.target):
                onto_us[projection.synapse.name].append(number)
        for name, synapse in sorted(incoming.items()):
            if synapse.spec.kind != "gap":
                self._add_synapse(synapse, onto_us[name])
        for name, synapse in sorted(outgoing.items()):
            places = {member: member.demands.outgoing.get(name, []) for member in self.members}
            self._send_from(self._shared_pool(Wiring(outgoing=[synapse]), places, synapse), [synapse])
        if gaps := [synapse for synapse in incoming.values() if synapse.spec.kind == "gap"]:
            self._add_junctions(gaps)
        return self.forest


def _in_order(block: Block) -> Block:
    """A source's connections have to reach rising entries."""
    return block.part(np.argsort(block.entries, kind="stable"))


def grow_forests(network: Network, projections: list[Projection], sharing: Sharing) -> None:
    """Add the network's forests, and point the projections that touch them at their pools."""
    mechanisms = Mechanisms()
    branched = [(population, population.branched) for population in network.populations.values() if population.branched]
    for is_coupled in (False, True):
        if populations := [population for population, member in branched if member.is_coupled == is_coupled]:
            network.forests.append(Grower(network, populations, projections).grow(mechanisms, sharing))
