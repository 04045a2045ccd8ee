"""The connections of a stack: each member has those that its own run would draw.

The ordinary code sorts them into pathways and couplings. In place of a weight it is given each connection's place in
one table of weights. So new weights can be filled in later without sorting anything again.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hhstream.batch.members import Floats, Indices
from hhstream.batch.streams import Entries, MemberStream
from hhstream.config import schema
from hhstream.config.arithmetic import Computed
from hhstream.errors import InputError
from hhstream.network.connections.projections import NOWHERE, Block, Projection
from hhstream.network.connections.rules import Rule
from hhstream.network.parts import Network, Population
from hhstream.network.values import Numbers, Values, part_of

MOST_CONNECTIONS = 2**24  # in one stack; float32 holds every place in the table up to here


class _Piece(NamedTuple):
    """One block of a rule, in all the members that drew it.

    Values are drawn for all the block's `entries`. The projection has only those that are `kept`, if that is given.
    The other indices are [members, connections].
    """

    stream: MemberStream
    entries: Entries
    kept: Indices | None
    sources: Indices
    targets: Indices
    nodes: Indices | None
    target_areas: Numbers  # of the compartments that they land on, if the targets have a morphology
    source_areas: Numbers

    def read(self, values: Values, purpose: tuple[str, ...], areas: Numbers) -> Floats:
        values.require_length(self.entries.count, "connections")
        if self.kept is not None and np.ndim(areas):
            kept_areas, areas = areas, np.ones((len(self.sources), len(self.entries.positions)))
            areas[:, self.kept] = kept_areas
        stream = replace(self.stream, purpose=(*self.stream.purpose, *purpose))
        numbers = stream.table(values, replace(self.entries, area=areas))
        if self.kept is not None and np.ndim(numbers):
            numbers = numbers[:, self.kept]
        return np.broadcast_to(numbers, self.sources.shape).ravel()


def _every_value(projection: Projection) -> list[Values]:
    return [projection.weight, projection.delay, *projection.parameters.values()]


def _has_morphology(population: Population | None) -> bool:
    return bool(population and population.branched and not population.branched.values.are_points)


def is_drawn(projection: Projection) -> bool:
    """Whether the seed can change which cells a projection joins, where it lands, or how far it reaches."""
    is_fixed = projection.rule.name in ("one_to_one", "all_to_all", "pairs", "file", "matrix")
    is_scattered = projection.landing is not None and projection.landing.is_drawn
    return not is_fixed or is_scattered or any(isinstance(x.written, Computed) for x in _every_value(projection))


def _pieces_of(single: Projection, stream: MemberStream) -> Iterator[_Piece]:
    rule = single.rule
    chosen = stream.chosen[:, None]
    branched = single.target.branched
    all_edges = list(rule.blocks())
    count = sum(len(edges.sources) for edges in all_edges)
    by_distance = [values for values in _every_value(single) if isinstance(values.written, Computed)]
    seen = 0
    for edges, block in zip(all_edges, single.blocks(None, numbered=True), strict=True):
        assert block.serials is not None
        coordinates = {}
        if by_distance:
            coordinates["distance"] = rule.geometry(by_distance[0].place).distances(edges.sources, edges.targets)
        positions = np.arange(seen, seen + len(edges.sources)) if edges.positions is None else edges.positions
        seen += len(edges.sources)
        is_whole = len(block.serials) == len(positions)
        has_shaped_source = single.source_rows is not None and _has_morphology(single.origin)
        yield _Piece(
            stream=stream / edges.number,
            entries=Entries(positions, count, None, coordinates),
            kept=None if is_whole else np.flatnonzero(np.isin(positions, block.serials)),
            sources=chosen * single.source_size + block.sources,
            targets=chosen * single.target.size + block.targets,
            nodes=chosen * branched.cells.first_ids[-1] + block.nodes if branched and block.nodes is not None else None,
            target_areas=block.areas if _has_morphology(single.target) else None,
            source_areas=single._source_areas(block.sources) if has_shaped_source else None,
        )


def _end_to_end(parts: list[Indices]) -> Indices:
    return np.concatenate([NOWHERE, *(part.ravel() for part in parts)])


@dataclass(frozen=True)
class StackedProjection(Projection):
    """A projection in all members. Its connections have the places from `first` on in the table of weights."""

    pieces: tuple[_Piece, ...] = ()
    first: int = 0
    has_own_weights: bool = False  # whether a member's own run has a weight for each connection
    varied: frozenset[str] = frozenset()  # of "weight" and "delay"

    @classmethod
    def of(cls, drawn: list[tuple[Projection, MemberStream]], network: Network, first: int) -> "StackedProjection":
        """Stack a projection. `drawn` has it as the members of each stream have drawn it."""
        single, stream = drawn[0]
        pieces = tuple(piece for projection, own in drawn for piece in _pieces_of(projection, own))
        sources = _end_to_end([piece.sources for piece in pieces])
        targets = _end_to_end([piece.targets for piece in pieces])
        connect = schema.Connect.model_construct(pairs=np.stack([sources, targets], axis=1))
        rule = Rule(
            spec=single.rule.spec.model_copy(update={"connect": connect}),
            target=single.rule.target,
            sizes=(network.size_of(single.rule.spec.source), network.size_of(single.rule.target)),
            unordered=False,
            stream=single.rule.stream,
            place=single.rule.place,
        )
        varied = {key for key in ("weight", "delay") if stream.varies(getattr(single, key))}
        if any(stream.members.variation.sites_under(("network", "populations", name, "area")) for name in single.ends):
            varied.add("weight")
        return cls(
            rule=rule,
            synapse=single.synapse,
            target=network.populations[single.target.name],
            weight=single.weight,
            delay=single.delay,
            sender=single.sender,
            landing=single.landing,
            origin=network.populations[single.origin.name] if single.origin else None,
            source_rows=single.source_rows,
            parameters=single.parameters,
            pieces=pieces,
            first=first,
            has_own_weights=single.shared[0] is None,
            varied=frozenset(varied),
        )

    @property
    def _is_gap(self) -> bool:
        return self.synapse.spec.kind == "gap"

    @property
    def places(self) -> range:
        """Its part of the table. A gap junction has a weight for each end, since their areas may differ."""
        return range(self.first, self.first + len(self.rule.value) * (2 if self._is_gap else 1))

    @cached_property
    def shared(self) -> tuple[float | None, float | None]:
        is_tabled = "weight" in self.varied or not self.synapse.adds_up
        weight = None if is_tabled else self.single(self.weight, self.target_area)
        return weight, None if "delay" in self.varied else self.single(self.delay, None)

    def _areas_of_targets(self) -> list[Numbers]:
        return [part_of(self.target.area, x.targets) if x.target_areas is None else x.target_areas for x in self.pieces]

    def _areas_of_sources(self) -> list[Numbers]:
        assert self.origin is not None
        return [part_of(self.origin.area, x.sources) if x.source_areas is None else x.source_areas for x in self.pieces]

    def _read(self, values: Values, purpose: tuple[str, ...], areas: list[Numbers]) -> Floats:
        parts = [piece.read(values, purpose, area) for piece, area in zip(self.pieces, areas, strict=True)]
        return np.concatenate([np.empty(0), *parts])

    def weights(self) -> Floats:
        """Return its part of the table, for the members' present values."""
        weights = self._read(self.weight, ("weight",), self._areas_of_targets())
        if self._is_gap:
            return np.concatenate([weights, self._read(self.weight, ("weight",), self._areas_of_sources())])
        # A run keeps weights of its own in float32, and one weight for all in float64.
        return weights.astype(np.float32).astype(float) if self.has_own_weights and self.synapse.adds_up else weights

    def _delays(self) -> Numbers:
        if self.shared[1] is not None:
            return self.shared[1]
        delays = self._read(self.delay, ("delay",), [None] * len(self.pieces))
        if not self.synapse.spec.spiking and delays.any():
            raise self.delay.place.error(f"a {self.synapse.spec.kind} synapse acts at once, and takes no delay")
        return delays

    def blocks(self, wanted: range | None, *, weigh_by_source: bool = False, numbered: bool = False) -> Iterator[Block]:
        sources, targets = self.rule.value.T
        serials = np.arange(len(sources))
        places = serials + (self.first + len(sources) if weigh_by_source else self.first)
        branched, entries, nodes, areas, parameters = self.target.branched, targets, None, None, None
        by_piece = self._areas_of_targets()
        if branched:
            nodes = _end_to_end([piece.nodes for piece in self.pieces if piece.nodes is not None])
            areas = branched.values.area_at(*branched.cells.cells_and_rows(nodes))
            if self.holder and self.holder.pool and self.holder.pool.is_shared:
                entries = self.holder.pool.entries_at(branched.first_id + nodes)
        if self.parameters:
            columns = [self._read(values, ("parameters", name), by_piece) for name, values in self.parameters.items()]
            parameters = np.stack(columns, axis=1)
        yield Block(
            sources=sources,
            targets=targets,
            entries=entries,
            weights=places.astype(float) if self.shared[0] is None else self.shared[0],
            delays=self._delays(),
            areas=areas,
            nodes=nodes,
            serials=serials if numbered else None,
            parameters=parameters,
        )


@dataclass
class WeightTable:
    """The weights of a connected stack. It takes over the network's arrays, which hold places until then."""

    network: Network
    projections: list[StackedProjection]
    _uses: list[tuple[Floats, Indices]] = field(default_factory=list)  # an array of weights, and their places

    def __post_init__(self) -> None:
        network = self.network
        self._table = np.zeros(max((each.places.stop for each in self.projections), default=0))
        if len(self._table) > MOST_CONNECTIONS:
            raise InputError(f"a batch is for networks of up to {MOST_CONNECTIONS:,} connections. Run these apart")
        network.pathways = [replace(each, weight=self._take_over(each.weight)) for each in network.pathways]
        network.plastic = [replace(each, weight=self._take_over(each.weight)) for each in network.plastic]
        network.couplings = [replace(each, weights=self._take_over(each.weights)) for each in network.couplings]
        self.fill([each for each in self.projections if each.shared[0] is None])

    def _take_over(self, places: Numbers) -> Numbers:
        if not np.ndim(places):
            return places
        weights = np.zeros(len(places))
        self._uses.append((weights, places.astype(np.int64)))
        return weights

    def fill(self, projections: list[StackedProjection]) -> None:
        """Work out these projections' weights again, and write them where the kernels read them."""
        if not projections:
            return
        for projection in projections:
            self._table[projection.places.start : projection.places.stop] = projection.weights()
        for weights, places in self._uses:
            self._table.take(places, out=weights)
        for coupling in self.network.couplings:
            receivers = np.repeat(np.arange(len(coupling.total)), np.diff(coupling.starts))
            coupling.total[:] = np.bincount(receivers, coupling.weights, len(coupling.total))
