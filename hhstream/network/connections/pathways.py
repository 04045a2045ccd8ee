"""From projections to the rows of connections along which spikes are delivered."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from hhstream.model.synapses.synapse_types import SynapseType
from hhstream.network.connections.narrow_indices import PackedIndices
from hhstream.network.connections.projections import Block, Projection
from hhstream.network.connections.rows import sort_into_rows
from hhstream.network.parts import Network, Pathway, Plastic, Population, extent
from hhstream.network.values import Numbers, as_one_number


def _pathway(group: list[Projection], network: Network) -> Pathway:
    """Draw the connections of projections that differ only in their target, and sort them into rows by source."""
    first = group[0]
    shared = group[0].shared
    receptors = network.receptors(first.synapse.name)

    def blocks() -> Iterator[list[Numbers]]:
        for projection in group:
            count = 0
            shift = receptors[projection.receiver.name].start - projection.receiver.owned.start
            for block in projection.owned_blocks():
                count += len(block.sources)
                own = (column for column, one in zip((block.weights, block.delays), shared, strict=True) if one is None)
                yield [block.sources, block.entries + shift, *own]
            network.connections.append((*projection.ends, first.synapse.name, count))

    expected = sum(p.rule.expected_count * len(p.target.owned) / max(p.rule.sizes[1], 1) for p in group)
    shape = (first.source_size, extent(receptors))
    starts, targets, own = sort_into_rows(blocks(), shape, expected, shared.count(None))
    weight, delay = (own.pop(0) if one is None else one for one in shared)
    return Pathway(
        source=first.source,
        synapse=first.synapse,
        starts=starts,
        targets=targets,
        weight=weight,
        delay=delay,
        short_term=first.synapse.spec.short_term,
        resources=first.synapse.name,
    )


def build_pathways(projections: list[Projection], network: Network) -> list[Pathway]:
    """Projections that differ only in their target share one pathway."""
    groups: dict[tuple[object, ...], list[Projection]] = defaultdict(list)
    order = {name: number for number, name in enumerate(network.populations)}
    for projection in sorted(projections, key=lambda each: (order[each.receiver.name], order[each.target.name])):
        kind = (projection.source, projection.synapse.name, projection.shared)
        repeat = 0
        while groups[kind, repeat] and groups[kind, repeat][-1].target is projection.target:
            repeat += 1
        groups[kind, repeat].append(projection)
    return [_pathway(group, network) for group in groups.values()]


def _rule_parameters(synapse: SynapseType, area: Numbers) -> dict[str, float]:
    """Return the parameters of a synapse's learning rule, for targets of this area in um2."""
    assert synapse.learning
    values = {}
    for name, known in synapse.learning.parameters.items():
        with known.place.blame():
            values[name] = known.default.to(known.unit, area)
            if np.ndim(values[name]):
                raise ValueError(f"a rule has one value for all targets, but their areas differ. Use {known.unit.name}")
    return values


def plastic_pathway(
    source: str,
    target: Population,
    synapse: SynapseType,
    edges: Block,
    shared: tuple[float | None, float | None],
    network: Network,
    holder: Population | None = None,
) -> Plastic:
    """`edges` are by target and then by source. `shared` has the weight and the delay, where all have the same.

    `holder` is the pool of the synapses, if the target's cells are branched.
    """
    holder = holder or target
    receptors = network.receptors(synapse.name)
    if len(edges.sources) >= 2**32:
        raise synapse.place.error("one process holds at most 2**32 connections of a projection that learns")
    (weight, delay), delays = shared, edges.delays.astype(np.float32)
    order = np.argsort(edges.sources, kind="stable") if delay is not None else np.lexsort((delays, edges.sources))
    targets = PackedIndices(len(order), extent(receptors))
    incoming = np.empty(len(order), np.uint32)
    targets[:] = (edges.entries[order] + (receptors[holder.name].start - holder.owned.start)).astype(np.int32)
    incoming[order] = np.arange(len(order))
    owners = None
    area = target.area
    if holder.pool:
        owners = np.zeros(holder.size, np.int32)
        owners[edges.entries] = edges.targets - target.owned.start
        area = as_one_number(edges.areas) if len(edges.sources) else 1.0
    return Plastic(
        source=source,
        synapse=synapse,
        starts=np.searchsorted(edges.sources[order], np.arange(network.sizes[source] + 1)),
        targets=targets,
        weight=edges.weights[order].astype(np.float32) if weight is None else weight,
        delay=delays[order] if delay is None else delay,
        short_term=synapse.spec.short_term,
        resources=synapse.name,
        target=target.name,
        first=receptors[holder.name].start,
        cells=owners,
        incoming_starts=np.searchsorted(edges.targets, np.arange(target.owned.start, target.owned.stop + 1)),
        incoming=incoming,
        parameters=_rule_parameters(synapse, area),
    )


def build_plastic(projection: Projection, network: Network) -> Plastic:
    edges = projection.joined(projection.owned_blocks(numbered=True))
    network.connections.append((*projection.ends, projection.synapse.name, len(edges.sources)))
    return plastic_pathway(
        projection.source, projection.target, projection.synapse, edges, projection.shared, network, projection.holder
    )
