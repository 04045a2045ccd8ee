"""The connections of a stack: each member has those that its own run would draw.

The ordinary code sorts them into pathways and couplings. In place of a weight it is given each connection's place in
one table of weights. So new weights can be filled in later without sorting anything again.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hhstream.batch.members import Floats, Indices, cells_of
from hhstream.batch.streams import Entries, MemberStream
from hhstream.config import schema
from hhstream.config.arithmetic import Computed
from hhstream.errors import InputError
from hhstream.network.connections.projections import NOWHERE, Block, Projection
from hhstream.network.connections.rules import Rule
from hhstream.network.parts import Network, Plastic, Population
from hhstream.network.values import Numbers, Values, part_of

MOST_CONNECTIONS = 2**24  # in one stack; float32 holds every place in the table up to here


class _Piece(NamedTuple):
    """One block of a rule, in all the members that drew it. The indices are [members, connections]."""

    stream: MemberStream
    sources: Indices
    targets: Indices
    entries: Entries


def is_drawn(projection: Projection) -> bool:
    """Whether the seed can change which cells a projection joins, or how far apart they are."""
    is_fixed = projection.rule.name in ("one_to_one", "all_to_all", "pairs", "file", "matrix")
    return not is_fixed or any(isinstance(x.written, Computed) for x in (projection.weight, projection.delay))


def _pieces_of(single: Projection, stream: MemberStream) -> Iterator[_Piece]:
    rule, chosen = single.rule, stream.chosen
    blocks = list(rule.blocks())
    count = sum(len(block.sources) for block in blocks)
    by_distance = [values for values in (single.weight, single.delay) if isinstance(values.written, Computed)]
    seen = 0
    for number, sources, targets, positions in blocks:
        coordinates = {}
        if by_distance:
            coordinates["distance"] = rule.geometry(by_distance[0].place).distances(sources, targets)
        if positions is None:
            positions = np.arange(seen, seen + len(sources))
        seen += len(sources)
        yield _Piece(
            stream=stream / number,
            sources=cells_of(chosen, rule.sizes[0], sources).reshape(len(chosen), len(sources)),
            targets=cells_of(chosen, rule.sizes[1], targets).reshape(len(chosen), len(sources)),
            entries=Entries(positions, count, None, coordinates),
        )


@dataclass(frozen=True)
class StackedProjection(Projection):
    """A projection in all members. Its connections have the places from `first` on in the table of weights."""

    pieces: tuple[_Piece, ...] = ()
    first: int = 0
    source_cells: Population | None = None  # which a gap junction acts on too
    has_own_weights: bool = False  # whether a member's own run has a weight for each connection
    varied: frozenset[str] = frozenset()  # of "weight" and "delay"

    @classmethod
    def of(cls, drawn: list[tuple[Projection, MemberStream]], network: Network, first: int) -> "StackedProjection":
        """Stack a projection. `drawn` has it as the members of each stream have drawn it."""
        single, stream = drawn[0]
        if single.parameters:
            raise single.rule.place.error("a batch cannot hold parameters for each connection yet")
        pieces = tuple(piece for projection, own in drawn for piece in _pieces_of(projection, own))
        pairs = np.empty((sum(piece.sources.size for piece in pieces), 2), np.int64)
        pairs[:, 0] = np.concatenate([NOWHERE, *(piece.sources.ravel() for piece in pieces)])
        pairs[:, 1] = np.concatenate([NOWHERE, *(piece.targets.ravel() for piece in pieces)])
        rule = Rule(
            spec=single.rule.spec.model_copy(update={"connect": schema.Connect.model_construct(pairs=pairs)}),
            target=single.rule.target,
            sizes=(network.sizes[single.rule.spec.source], network.sizes[single.rule.target]),
            unordered=False,
            stream=single.rule.stream,
            place=single.rule.place,
        )
        variation = stream.members.variation
        varied = {key for key in ("weight", "delay") if stream.varies(getattr(single, key))}
        if any(variation.sites_under(("network", "populations", name, "area")) for name in single.ends):
            varied.add("weight")
        return cls(
            rule=rule,
            synapse=single.synapse,
            target=network.populations[single.target.name],
            weight=single.weight,
            delay=single.delay,
            sender=single.sender,
            origin=single.origin and network.populations[single.origin.name],
            pieces=pieces,
            first=first,
            source_cells=network.populations[single.source] if single.synapse.spec.kind == "gap" else None,
            has_own_weights=single.shared[0] is None,
            varied=frozenset(varied),
        )

    @property
    def places(self) -> range:
        """Its part of the table. A gap junction has a weight for each end, since their areas may differ."""
        return range(self.first, self.first + len(self.rule.value) * (2 if self.source_cells else 1))

    @cached_property
    def shared(self) -> tuple[float | None, float | None]:
        is_tabled = "weight" in self.varied or not self.synapse.adds_up
        weight = None if is_tabled else self.single(self.weight, self.target.area)
        return weight, None if "delay" in self.varied else self.single(self.delay, None)

    def _read(self, values: Values, purpose: str, areas: list[Numbers]) -> Floats:
        parts = [np.empty(0)]
        for piece, area in zip(self.pieces, areas, strict=True):
            values.require_length(piece.entries.count, "connections")
            numbers = (piece.stream / purpose).table(values, replace(piece.entries, area=area))
            parts.append(np.broadcast_to(numbers, piece.sources.shape).ravel())
        return np.concatenate(parts)

    def weights(self) -> Floats:
        """Return its part of the table, for the members' present values."""
        weights = self._read(self.weight, "weight", [part_of(self.target.area, x.targets) for x in self.pieces])
        if self.source_cells:
            areas = [part_of(self.source_cells.area, piece.sources) for piece in self.pieces]
            return np.concatenate([weights, self._read(self.weight, "weight", areas)])
        # A run keeps weights of its own in float32, and one weight for all in float64.
        return weights.astype(np.float32).astype(float) if self.has_own_weights and self.synapse.adds_up else weights

    def blocks(self, wanted: range | None, *, weigh_by_source: bool = False, numbered: bool = False) -> Iterator[Block]:
        sources, targets = self.rule.value.T
        serials = np.arange(len(sources))
        weight, delay = self.shared
        delays = self._read(self.delay, "delay", [None] * len(self.pieces)) if delay is None else delay
        if not self.synapse.spec.spiking and np.any(delays):
            raise self.delay.place.error(f"a {self.synapse.spec.kind} synapse acts at once, and takes no delay")
        places = (serials + (self.first + len(sources) if weigh_by_source else self.first)).astype(float)
        yield Block(
            sources=sources,
            targets=targets,
            entries=targets,
            weights=places if weight is None else weight,
            delays=delays,
            areas=None,
            nodes=None,
            serials=serials if numbered else None,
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
        network.plastic = [self._plastic(each) for each in network.plastic]
        network.couplings = [replace(each, weights=self._take_over(each.weights)) for each in network.couplings]
        self.fill([each for each in self.projections if each.shared[0] is None])

    def _plastic(self, pathway: Plastic) -> Plastic:
        return replace(pathway, weight=self._take_over(pathway.weight))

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
