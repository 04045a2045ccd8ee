"""A projection: its rule, with the weights, delays and places of its connections."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhstream.config import schema, units
from hhstream.config.arithmetic import Computed
from hhstream.config.fields import AnyValue
from hhstream.config.places import Place
from hhstream.config.units import Quantity
from hhstream.errors import warn
from hhstream.model.synapses.synapse_types import SynapseType
from hhstream.network.connections.rules import Indices, Rule
from hhstream.network.parts import Edges, Network, Population
from hhstream.network.randomness import Stream
from hhstream.network.values import Numbers, Values, part_of

NOWHERE = np.arange(0)


class Sender(NamedTuple):
    """The population whose values a coupling reads, and its entry for each source cell and delay."""

    population: str
    entries: Callable[[Indices, Numbers], Indices] | None = None  # None if they are the source cells themselves


class Landing(NamedTuple):
    """The compartments of a branched target that a projection's synapses are scattered over."""

    compartments: Indices
    cumulative: NDArray[np.float64]  # their lengths or areas


class Block(NamedTuple):
    """Connections into one population. `entries` are their places there: the targets, or compartments of those."""

    sources: Indices
    targets: Indices
    entries: Indices
    weights: Numbers
    delays: Numbers
    areas: Numbers
    compartments: Indices | None
    serials: Indices | None  # in the rule's order; only where they were asked for

    def part(self, keep: Indices | NDArray[np.bool_] | slice) -> "Block":
        return Block(*(part_of(column, keep) for column in self))


@dataclass(frozen=True)
class Projection:
    """One rule, into one population. A rule that reaches several holders of a cable has a projection for each."""

    rule: Rule
    synapse: SynapseType
    target: Population
    weight: Values
    delay: Values
    sender: Sender
    landing: Landing | None = None

    @property
    def source(self) -> str:
        return self.rule.spec.source

    @property
    def ends(self) -> tuple[str, str]:
        return self.source, self.rule.target

    @property
    def owned_cells(self) -> range:
        return (self.target.cable.holders[0] if self.target.cable else self.target).owned

    def single(self, values: Values, area: Numbers) -> float | None:
        """Return the value, if all connections share it."""
        if not isinstance(values.written, Quantity):
            return None
        number = values.at(NOWHERE, 0, self.rule.stream, area)
        return None if np.ndim(number) else float(number)

    @cached_property
    def shared(self) -> tuple[float | None, float | None]:
        return self.single(self.weight, self.target.area), self.single(self.delay, None)

    @property
    def pooled(self) -> bool:
        """Whether this is coupling that needs no list of connections."""
        uniform = self.rule.name == "all_to_all" and isinstance(self.weight.written, Quantity)
        cell_to_cell = self.landing is None and self.sender.entries is None and self.shared[1] is not None
        # A pool can leave out what a cell sends itself, but not what its terminal does.
        skips_a_terminal = self.rule.skip_self and self.synapse.spec.spiking
        return uniform and cell_to_cell and not self.synapse.adds_up and not skips_a_terminal

    @property
    def estimated_bytes(self) -> float:
        each = 4 + 4 * self.shared.count(None) if self.synapse.adds_up else 0 if self.pooled else 100
        return (80 if self.synapse.learning else each) * self.rule.expected_count + 8 * self.rule.sizes[0]

    def _land(self, targets: Indices, stream: Stream) -> Indices | None:
        if self.landing is None:
            return None
        shares = (stream / "place").open().uniform(len(targets)) * self.landing.cumulative[-1]
        return self.landing.compartments[np.searchsorted(self.landing.cumulative, shares)]

    def blocks(
        self, wanted: range | None, weigh_by: Population | None = None, *, numbered: bool = False
    ) -> Iterator[Block]:
        """Yield the connections. Blocks with no target cell in `wanted` may be left out.

        With `weigh_by`, the weights are for the area of the source's entries there: the far end of a gap junction.
        """
        count, seen, cable = 0, 0, self.target.cable
        by_position = self.weight.by_position or self.delay.by_position
        if by_position:
            count = sum(len(block.sources) for block in self.rule.blocks())
            self.weight.require_length(count, "connections")
            self.delay.require_length(count, "connections")
        by_distance = [values for values in (self.weight, self.delay) if isinstance(values.written, Computed)]
        for number, sources, targets, positions in self.rule.blocks(None if by_position else wanted):
            stream, weights, delays = self.rule.stream / number, None if weigh_by else self.shared[0], self.shared[1]
            compartments = self._land(targets, stream)
            areas = cable.shape.areas[compartments] if cable else part_of(self.target.area, targets)
            if weigh_by:
                areas = part_of(weigh_by.area, self.sent(sources, 0.0))
            if positions is None and (numbered or weights is None or delays is None):
                positions = np.arange(seen, seen := seen + len(sources))
            place = (
                {"distance": self.rule.geometry(by_distance[0].place).distances(sources, targets)}
                if by_distance
                else {}
            )
            if weights is None and positions is not None:
                weights = self.weight.at(positions, count, stream / "weight", areas, place)
            if delays is None and positions is not None:
                delays = self.delay.at(positions, count, stream / "delay", None, place)
            block = Block(
                sources, targets, targets, weights, delays, areas, compartments, positions if numbered else None
            )
            if cable and compartments is not None:
                entries = cable.entries(targets, compartments)
                here = np.flatnonzero(np.isin(compartments, self.target.compartments))  # type: ignore[arg-type]
                block = block._replace(entries=entries).part(here[np.argsort(entries[here], kind="stable")])
            yield block

    def owned_blocks(self, *, numbered: bool = False) -> Iterator[Block]:
        """Yield the connections into the owned cells."""
        for block in self.blocks(self.owned_cells, numbered=numbered):
            yield block.part(within(block.entries, self.target))

    def sent(self, sources: Indices, delays: Numbers) -> Indices:
        return self.sender.entries(sources, delays) if self.sender.entries else sources

    def joined(self, blocks: Iterator[Block]) -> Block:
        """Return numbered blocks as one, by target and then by source."""
        whole = [[None if x is None else np.broadcast_to(x, len(block.sources)) for x in block] for block in blocks]
        if not whole:
            return Block(NOWHERE, NOWHERE, NOWHERE, np.empty(0), np.empty(0), None, None, NOWHERE)
        columns = Block(*(None if parts[0] is None else np.concatenate(parts) for parts in zip(*whole, strict=True)))  # type: ignore[arg-type]
        assert columns.serials is not None
        return columns.part(np.lexsort((columns.serials, columns.targets << 32 | columns.sources)))

    def table(self) -> Edges:
        sources, targets, _, *others = self.joined(self.blocks(None, numbered=True))
        return Edges(sources, targets, *others)  # type: ignore[arg-type]


def within(cells: Indices, population: Population) -> slice | NDArray[np.bool_]:
    """Pick the entries that this process owns."""
    owned = population.owned
    return slice(None) if len(owned) == population.size else (cells >= owned.start) & (cells < owned.stop)


def _sender(spec: schema.Projection, synapse: SynapseType, network: Network, place: Place) -> Sender:
    source = network.populations.get(spec.source)
    if source is None or source.cable is None or synapse.spec.spiking:
        return Sender(spec.source)
    cable, compartment = source.cable, source.cable.shape.locate_one(spec.source_at, place / "source_at")
    return Sender(
        cable.holders[cable.holder_numbers[compartment]].name, lambda cells, _: cable.entries(cells, compartment)
    )


def plan_projections(
    spec: schema.Projection, target: Population, synapse: SynapseType, network: Network, stream: Stream, place: Place
) -> list[Projection]:
    """Check a projection, without drawing it yet."""
    is_gap = synapse.spec.kind == "gap"
    rule = Rule(spec, target.name, (network.sizes[spec.source], target.size), is_gap, stream, place, network.positions)
    written: dict[str, AnyValue] = {"delay": Quantity(0.0)} | {
        key: getattr(spec, key) for key in spec.given("weight", "delay")
    }
    if twice := spec.given(*rule.columns):
        holder = (
            "the matrix holds the weights" if rule.name == "matrix" else f"the edge file has a {twice[0]} column too"
        )
        raise (place / twice[0]).error(f"{holder}. Keep one of the two")
    written |= rule.columns
    if "weight" not in written:
        raise place.error("a projection needs 'weight'")
    sign = "any" if synapse.spec.current_based else "conductance"
    at = {key: rule.place / rule.name / key if key in rule.columns else place / key for key in ("weight", "delay")}
    weight = Values(written["weight"], synapse.weight_unit, at["weight"], sign)
    delay = Values(written["delay"], units.MS, at["delay"], "non-negative")
    projection = Projection(rule, synapse, target, weight, delay, _sender(spec, synapse, network, place))
    if not synapse.spec.spiking and projection.single(delay, None) != 0:
        raise at["delay"].error(f"a {synapse.spec.kind} synapse acts at once, and takes no delay")
    if rule.name == "one_to_one" and rule.skip_self:
        warn(f"{place}: one_to_one within one population makes no connection without 'autapses: true'")
    if target.cable is None:
        return [projection]
    shape = target.cable.shape
    compartments = shape.locate_all(spec.at, place / "at")
    landing = Landing(compartments, np.cumsum((shape.areas if spec.scatter == "area" else shape.lengths)[compartments]))
    return [replace(projection, target=holder, landing=landing) for holder, _ in target.cable.by_holder(compartments)]
