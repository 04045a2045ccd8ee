"""From projections to the arrays that deliver spikes and couple cells."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hhstream.config import schema, units
from hhstream.config.fields import AnyValue
from hhstream.config.places import Place
from hhstream.config.units import Quantity
from hhstream.errors import warn
from hhstream.model.assembly import SynapseType
from hhstream.model.diagram import GAP
from hhstream.network.connectivity import Indices, Rule
from hhstream.network.parts import Coupling, Network, Pathway, Pool, Population, extent
from hhstream.network.randomness import Stream
from hhstream.network.rows import sort_into_rows
from hhstream.network.values import Numbers, Values, part_of

_NOWHERE = np.arange(0)


@dataclass(frozen=True)
class Projection:
    """One rule, into one population, with its weights and delays."""

    rule: Rule
    synapse: SynapseType
    target: Population
    weight: Values
    delay: Values

    @property
    def source(self) -> str:
        return self.rule.spec.source

    def single(self, values: Values, area: Numbers) -> float | None:
        """Return the value, if all connections share it."""
        if not isinstance(values.written, Quantity):
            return None
        number = values.at(_NOWHERE, 0, self.rule.stream, area)
        return None if np.ndim(number) else float(number)

    @cached_property
    def shared(self) -> tuple[float | None, float | None]:
        return self.single(self.weight, self.target.area), self.single(self.delay, None)

    @property
    def pooled(self) -> bool:
        """Whether this is coupling that needs no list of connections."""
        uniform = self.rule.name == "all_to_all" and isinstance(self.weight.written, Quantity)
        return uniform and not self.synapse.spec.spiking

    @property
    def estimated_bytes(self) -> float:
        each = 4 + 4 * self.shared.count(None) if self.synapse.spec.spiking else 0 if self.pooled else 100
        return each * self.rule.expected_count + 8 * self.rule.sizes[0]

    def connections(
        self, receiver: Population, first: int = 0, *, reverse: bool = False
    ) -> Iterator[tuple[Indices, Indices, Numbers, Numbers]]:
        """Yield the sources, targets (`first` for the first owned), weights and delays of owned cells.

        With `reverse`, the source is the receiver, as at the other end of a gap junction.
        """
        owned, count, seen = receiver.owned, 0, 0
        by_position = self.weight.by_position or self.delay.by_position
        if by_position:
            count = sum(len(block.sources) for block in self.rule.blocks())
            self.weight.require_length(count, "connections")
            self.delay.require_length(count, "connections")
        for block in self.rule.blocks(None if by_position or reverse else owned):
            sources, targets = (block.targets, block.sources) if reverse else (block.sources, block.targets)
            weight: Numbers = None if reverse else self.shared[0]  # it was converted with the target's area
            delay: Numbers = self.shared[1]
            if weight is None or delay is None:
                positions = np.arange(seen, seen := seen + len(sources)) if block.positions is None else block.positions
                stream = self.rule.stream / block.number
                if weight is None:
                    weight = self.weight.at(positions, count, stream / "weight", part_of(receiver.area, targets))
                if delay is None:
                    delay = self.delay.at(positions, count, stream / "delay")
            keep = _owned(targets, receiver)
            yield sources[keep], targets[keep] + (first - owned.start), part_of(weight, keep), part_of(delay, keep)


def _owned(cells: Indices, population: Population) -> Any:
    owned = population.owned
    return slice(None) if len(owned) == population.size else (cells >= owned.start) & (cells < owned.stop)


def plan_projection(
    spec: schema.Projection, target: Population, synapse: SynapseType, source_size: int, stream: Stream, place: Place
) -> Projection:
    """Check a projection, without drawing it yet."""
    rule = Rule(spec, target.name, (source_size, target.size), synapse.spec.kind == "gap", stream, place)
    written: dict[str, AnyValue] = {"delay": Quantity(0.0)} | {
        key: getattr(spec, key) for key in spec.given("weight", "delay")
    }
    if twice := spec.given(*rule.columns):
        raise (place / twice[0]).error(f"the edge file has a {twice[0]} column too. Keep one of the two")
    written |= rule.columns
    if "weight" not in written:
        raise place.error("a projection needs 'weight'")
    sign = "any" if synapse.spec.current_based else "conductance"
    at = {key: rule.place / "file" / key if key in rule.columns else place / key for key in ("weight", "delay")}
    weight = Values(written["weight"], synapse.weight_unit, at["weight"], sign)
    delay = Values(written["delay"], units.MS, at["delay"], "non-negative")
    projection = Projection(rule, synapse, target, weight, delay)
    if not synapse.spec.spiking and projection.shared[1] != 0:
        raise at["delay"].error(f"a {synapse.spec.kind} synapse acts at once, and takes no delay")
    if rule.name == "one_to_one" and rule.skip_self:
        warn(f"{place}: one_to_one within one population makes no connection without 'autapses: true'")
    return projection


def _pathway(group: list[Projection], network: Network) -> Pathway:
    first, shared = group[0], group[0].shared
    receptors = network.receptors(first.synapse.name)

    def blocks() -> Iterator[list[Any]]:
        for projection in group:
            count, target = 0, projection.target
            for sources, targets, *values in projection.connections(target, receptors[target.name].start):
                count += len(sources)
                own = (column for column, one in zip(values, shared, strict=True) if one is None)
                yield [sources, targets, *own]
            network.connections.append((first.source, target.name, first.synapse.name, count))

    expected = sum(p.rule.expected_count * len(p.target.owned) / max(p.target.size, 1) for p in group)
    shape = (first.rule.sizes[0], extent(receptors))
    starts, targets, own = sort_into_rows(blocks(), shape, expected, shared.count(None))
    weight, delay = (own.pop(0) if one is None else one for one in shared)
    return Pathway(
        first.source, first.synapse, starts, targets, weight, delay, first.synapse.spec.short_term, first.synapse.name
    )


def build_pathways(projections: list[Projection], network: Network) -> list[Pathway]:
    """Build the spiking projections. Those that differ only in their target share one pathway."""
    groups: dict[tuple[Any, ...], list[Projection]] = defaultdict(list)
    order = {name: number for number, name in enumerate(network.populations)}
    for projection in sorted(projections, key=lambda projection: order[projection.target.name]):
        kind, repeat = (projection.source, projection.synapse.name, projection.shared), 0
        while groups[kind, repeat] and groups[kind, repeat][-1].target is projection.target:
            repeat += 1
        groups[kind, repeat].append(projection)
    return [_pathway(group, network) for group in groups.values()]


def _coupling(channel: str, receiver: Population, ends: list[tuple[Projection, bool]], network: Network) -> Coupling:
    offsets, owned = network.offsets(), slice(receiver.owned.start, receiver.owned.stop)
    columns: list[tuple[Any, ...]] = [(_NOWHERE, _NOWHERE, np.empty(0))]
    pools, total = [], np.zeros(len(receiver.owned))
    for projection, reverse in ends:
        rule, sender = projection.rule, projection.target.name if reverse else projection.source
        count = 0
        if not projection.pooled:
            for sources, targets, weight, _ in projection.connections(receiver, reverse=reverse):
                columns.append((targets, sources + offsets[sender].start, np.broadcast_to(weight, len(sources))))
                count += len(sources)
        elif not (reverse and rule.unordered):
            weight = part_of(projection.weight.at(_NOWHERE, 0, rule.stream, receiver.area), owned)
            pools.append(Pool(sender, weight, rule.skip_self))
            total += weight * (rule.sizes[reverse] - rule.skip_self)
            count = round(rule.expected_count * len(receiver.owned) / max(receiver.size, 1))
        if not reverse:
            network.connections.append((sender, receiver.name, projection.synapse.name, count))
    targets, sources, weights = map(np.concatenate, zip(*columns, strict=True))
    order = np.argsort(targets, kind="stable")
    starts = np.searchsorted(targets[order], np.arange(len(total) + 1))
    total += np.bincount(targets, weights, len(total))
    return Coupling(
        channel, receiver.name, starts, sources[order].astype(np.int32), weights[order], tuple(pools), total
    )


def build_couplings(projections: list[Projection], network: Network) -> list[Coupling]:
    """Build the graded synapses and gap junctions."""
    ends: dict[tuple[str, str], list[tuple[Projection, bool]]] = defaultdict(list)
    for projection in projections:
        gap = projection.synapse.spec.kind == "gap"
        ends[GAP if gap else projection.synapse.name, projection.target.name].append((projection, False))
        if gap:
            ends[GAP, projection.source].append((projection, True))
    return [_coupling(channel, network.populations[name], sides, network) for (channel, name), sides in ends.items()]
