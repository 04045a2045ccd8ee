"""A projection: its rule, with the weights, delays, places and parameters of its connections."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hhstream.config.arithmetic import Computed
from hhstream.config.units import Quantity
from hhstream.model.synapses.synapse_types import SynapseType
from hhstream.morphology.shape import Indices, Mask
from hhstream.network.connections.landings import MISSED, Landing
from hhstream.network.connections.rules import Edges as RuleEdges
from hhstream.network.connections.rules import Rule
from hhstream.network.parts import Edges, Population
from hhstream.network.randomness import Stream
from hhstream.network.values import InBlocks, Numbers, Values, part_of

NOWHERE = np.arange(0)
_ANY_AREAS = np.array([1.0, 2.0])  # um2; a value that is the same for both does not depend on the area


class Block(NamedTuple):
    """Connections between two Populations. `entries` are their places in the holder: the targets, or instances."""

    sources: Indices
    targets: Indices
    entries: Indices
    weights: Numbers
    delays: Numbers
    areas: Numbers
    nodes: Indices | None  # on branched targets, their ids in the population
    serials: Indices | None  # in the rule's order; only where they were asked for
    parameters: Numbers = None  # [connections, the projection's parameters]

    def part(self, keep: Indices | Mask | slice) -> "Block":
        return Block(*(part_of(column, keep) for column in self))


class Sender(NamedTuple):
    """The population whose spikes or values travel, and its entry for each connection of a block."""

    population: str
    entries: Callable[[Block], Indices] | None = None  # None if they are the source cells themselves


def _areas_for(areas: Numbers, kept: Mask | None) -> Numbers:
    """Values are drawn for a whole block, so connections that are not kept need some area too."""
    if kept is None or not np.ndim(areas):
        return areas
    every = np.ones(len(kept))
    every[kept] = areas
    return every


@dataclass(frozen=True)
class Projection:
    """One rule, between two Populations. If the user's have several parts, each pair of those has a projection."""

    rule: Rule
    synapse: SynapseType
    target: Population
    weight: Values
    delay: Values
    sender: Sender
    landing: Landing | None = None
    origin: Population | None = None  # the source, if it is cells
    source_rows: Indices | None = None  # for each anatomy of a branched origin, the node that a coupling reads
    parameters: dict[str, Values] = field(default_factory=dict)  # by their names in the synapse's formulas
    # Once a branched target's forest has grown:
    holder: Population | None = None  # the pool of its synapses
    drawn: list[Block] | None = None  # the owned connections, which have decided where that has instances

    @property
    def source(self) -> str:
        """The name of the Population, or of the source of spikes, that it starts from."""
        return self.origin.name if self.origin else self.rule.spec.source

    @property
    def source_size(self) -> int:
        return self.origin.size if self.origin and self.origin.members else self.rule.sizes[0]

    @property
    def ends(self) -> tuple[str, str]:
        """As the user named them."""
        return self.rule.spec.source, self.rule.target

    @property
    def receiver(self) -> Population:
        """The population whose entries the connections reach."""
        return self.holder or self.target

    @property
    def is_split(self) -> bool:
        """Whether it has only some of its rule's connections."""
        return bool(self.target.members or (self.origin and self.origin.members))

    @property
    def target_area(self) -> Numbers:
        """The area of the targets, as far as it tells whether all connections share a value."""
        branched = self.target.branched
        return _ANY_AREAS if branched and not branched.values.are_points else self.target.area

    def single(self, values: Values, area: Numbers) -> float | None:
        """Return the value, if all connections share it."""
        if not isinstance(values.written, Quantity):
            return None
        number = values.at(NOWHERE, 0, self.rule.stream, area)
        return None if np.ndim(number) else float(number)

    @cached_property
    def shared(self) -> tuple[float | None, float | None]:
        """The weight and the delay, where all connections have the same."""
        return self.single(self.weight, self.target_area), self.single(self.delay, None)

    @property
    def pooled(self) -> bool:
        """Whether this is coupling that needs no list of connections."""
        uniform = self.rule.name == "all_to_all" and isinstance(self.weight.written, Quantity)
        cell_to_cell = self.landing is None and self.sender.entries is None and not self.is_split
        # A pool can leave out what a cell sends itself, but not what its terminal does.
        skips_a_terminal = self.rule.skip_self and self.synapse.spec.spiking
        is_coupling = not (self.synapse.adds_up or self.parameters or skips_a_terminal)
        return uniform and cell_to_cell and is_coupling and self.shared[1] is not None

    @property
    def estimated_bytes(self) -> float:
        """The memory that building the whole rule takes."""
        if self.synapse.learning or self.landing:
            each = 80 + 16 * len(self.parameters)
        elif self.synapse.adds_up:
            each = 4 + 4 * self.shared.count(None)
        else:
            each = 0 if self.pooled else 100
        return each * self.rule.expected_count + 8 * self.rule.sizes[0]

    def source_ids(self) -> Indices:
        """Return, for each cell of a branched origin, the forest's id of the node that a coupling reads."""
        assert self.origin and self.origin.branched and self.source_rows is not None
        branched = self.origin.branched
        cells = branched.cells
        return branched.first_id + cells.ids_of(np.arange(cells.size), self.source_rows[cells.anatomy_of])

    def _source_areas(self, sources: Indices) -> Numbers:
        assert self.origin is not None
        if self.origin.branched is None or self.source_rows is None:
            return part_of(self.origin.area, sources)
        rows = self.source_rows[self.origin.branched.cells.anatomy_of[sources]]
        return self.origin.branched.values.area_at(sources, rows)

    def _own_cells(self, edges: RuleEdges) -> tuple[Indices, Indices, Mask | None]:
        """Return the connections' cells as the two Populations count them, and which are between those two."""
        sources = edges.sources
        targets = edges.targets
        if self.origin and self.origin.members:
            sources = self.origin.members.own_numbers(sources)
        if self.target.members:
            targets = self.target.members.own_numbers(targets)
        kept = (sources >= 0) & (targets >= 0) if self.is_split else None
        if self.origin and self.origin.branched and self.source_rows is not None and MISSED in self.source_rows:
            has_place = self.source_rows[self.origin.branched.cells.anatomy_of[sources]] != MISSED
            kept = has_place if kept is None else kept & has_place
        return sources, targets, kept

    def _block(self, edges: RuleEdges, serials: Indices | None, count: int, *, weigh_by_source: bool) -> Block:
        """Give one block of the rule its places and values."""
        stream = self.rule.stream / edges.number
        sources, targets, kept = self._own_cells(edges)
        branched = self.target.branched
        rows = None
        if self.landing and branched:
            assert serials is not None
            size = len(targets)
            shares = (stream / "place").open().uniform(size) if self.landing.is_drawn else np.zeros(size)
            rows = self.landing.rows(targets, serials, shares, edges.columns)
            if MISSED in rows:
                kept = rows != MISSED if kept is None else kept & (rows != MISSED)
        keep = slice(None) if kept is None else kept
        sources = sources[keep]
        targets = targets[keep]
        nodes = None
        areas = part_of(self.target.area, targets)
        if branched and rows is not None:
            nodes = branched.cells.ids_of(targets, rows[keep])
            areas = branched.values.area_at(targets, rows[keep])
        if weigh_by_source:
            areas = self._source_areas(sources)
        every_value = [self.weight, self.delay, *self.parameters.values()]
        by_distance = [values for values in every_value if isinstance(values.written, Computed)]
        coordinates = {}
        if by_distance:
            geometry = self.rule.geometry(by_distance[0].place)
            coordinates["distance"] = geometry.distances(edges.sources, edges.targets)

        def drawn(values: Values, own_stream: Stream, area: Numbers) -> Numbers:
            assert serials is not None
            if isinstance(values.written, InBlocks):
                return part_of(values.in_block(edges.columns, own_stream, _areas_for(area, kept)), keep)
            return part_of(values.at(serials, count, own_stream, _areas_for(area, kept), coordinates), keep)

        weight, delay = self.shared
        parameters = None
        if self.parameters:
            parameters = np.empty((len(sources), len(self.parameters)))
            for column, (name, values) in enumerate(self.parameters.items()):
                parameters[:, column] = drawn(values, stream / "parameters" / name, areas)
        entries = targets
        if self.holder and self.holder.pool and self.holder.pool.is_shared and branched and nodes is not None:
            entries = self.holder.pool.entries_at(branched.first_id + nodes)
        return Block(
            sources=sources,
            targets=targets,
            entries=entries,
            weights=drawn(self.weight, stream / "weight", areas) if weight is None or weigh_by_source else weight,
            delays=drawn(self.delay, stream / "delay", None) if delay is None else delay,
            areas=areas,
            nodes=nodes,
            serials=part_of(serials, keep),
            parameters=parameters,
        )

    def blocks(self, wanted: range | None, *, weigh_by_source: bool = False, numbered: bool = False) -> Iterator[Block]:
        """Yield the connections. Blocks with no target cell in `wanted` may be left out.

        With `weigh_by_source`, the weights are for the area of the source: the far end of a gap junction.
        """
        every_value = [self.weight, self.delay, *self.parameters.values()]
        count = 0
        if any(values.by_position for values in every_value):
            wanted = None
            count = sum(len(block.sources) for block in self.rule.blocks())
            for values in every_value:
                values.require_length(count, "connections")
        if wanted and self.target.members:
            cells = self.target.members.cells
            wanted = range(cells[wanted.start], cells[wanted.stop - 1] + 1)
        needs_serials = numbered or weigh_by_source or self.landing or self.parameters or None in self.shared
        seen = 0
        for edges in self.rule.blocks(wanted):
            serials = edges.positions
            if serials is None and needs_serials:
                serials = np.arange(seen, seen + len(edges.sources))
            seen += len(edges.sources)
            block = self._block(edges, serials, count, weigh_by_source=weigh_by_source)
            yield block if numbered else block._replace(serials=None)

    def owned_blocks(self, *, numbered: bool = False) -> Iterator[Block]:
        """Yield the connections into the owned cells."""
        if self.drawn is not None:
            yield from self.drawn
            return
        for block in self.blocks(self.target.owned, numbered=numbered):
            yield block.part(within(block.targets, self.target))

    def sent(self, block: Block) -> Indices:
        """Return the sender's entry for each connection."""
        return self.sender.entries(block) if self.sender.entries else block.sources

    def joined(self, blocks: Iterator[Block]) -> Block:
        """Return numbered blocks as one, by target and then by source."""
        parts = list(blocks)
        if not parts:
            nodes = NOWHERE if self.landing else None
            parameters = np.empty((0, len(self.parameters)))
            return Block(
                sources=NOWHERE,
                targets=NOWHERE,
                entries=NOWHERE,
                weights=np.empty(0),
                delays=np.empty(0),
                areas=None,
                nodes=nodes,
                serials=NOWHERE,
                parameters=parameters,
            )
        columns: list[Numbers] = []
        for pieces in zip(*parts, strict=True):
            if pieces[0] is None:
                columns.append(None)
            else:
                sized = zip(pieces, (len(block.sources) for block in parts), strict=True)
                columns.append(np.concatenate([x if np.ndim(x) else np.full(size, x) for x, size in sized]))
        whole = Block(*columns)
        assert whole.serials is not None
        return whole.part(np.lexsort((whole.serials, whole.targets << 32 | whole.sources)))

    def table(self) -> Edges:
        block = self.joined(self.blocks(None, numbered=True))
        assert block.serials is not None
        places = None
        if self.target.branched and block.nodes is not None and not self.target.branched.values.are_points:
            cells = self.target.branched.cells
            places = cells.place_names(cells.cells_and_rows(block.nodes)[1])
        prefix = f"{self.synapse.name}."
        return Edges(
            sources=self.origin.numbers_in_whole(block.sources) if self.origin else block.sources,
            targets=self.target.numbers_in_whole(block.targets),
            weights=block.weights,
            delays=block.delays,
            areas=block.areas,
            places=places,
            serials=block.serials,
            parameters={name.removeprefix(prefix): block.parameters[:, n] for n, name in enumerate(self.parameters)},
        )


def within(cells: Indices, population: Population) -> slice | Mask:
    """Pick the entries that this process owns."""
    owned = population.owned
    return slice(None) if len(owned) == population.size else (cells >= owned.start) & (cells < owned.stop)
