"""From projections to the rows of connections along which spikes are delivered."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from hhstream.network.packing import PackedIndices
from hhstream.network.parts import Network, Pathway, Plastic, extent
from hhstream.network.projections import Projection
from hhstream.network.rows import sort_into_rows
from hhstream.network.values import Numbers


def _pathway(group: list[Projection], network: Network) -> Pathway:
    first, shared = group[0], group[0].shared
    receptors = network.receptors(first.synapse.name)

    def blocks() -> Iterator[list[Numbers]]:
        for projection in group:
            count, shift = 0, receptors[projection.target.name].start - projection.target.owned.start
            for block in projection.owned_blocks():
                count += len(block.sources)
                own = (column for column, one in zip((block.weights, block.delays), shared, strict=True) if one is None)
                yield [block.sources, block.entries + shift, *own]
            network.connections.append((*projection.ends, first.synapse.name, count))

    expected = sum(p.rule.expected_count * len(p.target.owned) / max(p.target.size, 1) for p in group)
    shape = (first.rule.sizes[0], extent(receptors))
    starts, targets, own = sort_into_rows(blocks(), shape, expected, shared.count(None))
    weight, delay = (own.pop(0) if one is None else one for one in shared)
    return Pathway(
        first.source, first.synapse, starts, targets, weight, delay, first.synapse.spec.short_term, first.synapse.name
    )


def build_pathways(projections: list[Projection], network: Network) -> list[Pathway]:
    """Projections that differ only in their target share one pathway."""
    groups: dict[tuple[object, ...], list[Projection]] = defaultdict(list)
    order = {name: number for number, name in enumerate(network.populations)}
    for projection in sorted(projections, key=lambda projection: order[projection.target.name]):
        kind, repeat = (projection.source, projection.synapse.name, projection.shared), 0
        while groups[kind, repeat] and groups[kind, repeat][-1].target is projection.target:
            repeat += 1
        groups[kind, repeat].append(projection)
    return [_pathway(group, network) for group in groups.values()]


def _rule_parameters(projection: Projection) -> dict[str, float]:
    assert projection.synapse.learning
    values = {}
    for name, known in projection.synapse.learning.parameters.items():
        with known.place.blame():
            values[name] = known.default.to(known.unit, projection.target.area)
        if np.ndim(values[name]):
            raise known.place.error(
                f"a learning rule has one value for all targets, but their areas differ. Give it in {known.unit.name}"
            )
    return values


def build_plastic(projection: Projection, network: Network) -> Plastic:
    synapse, holder, cells = projection.synapse, projection.target, projection.owned_cells
    edges, receptors = projection.joined(projection.owned_blocks(numbered=True)), network.receptors(synapse.name)
    if len(edges.sources) >= 2**32:
        raise projection.rule.place.error("one process holds at most 2**32 connections of a projection that learns")
    weight, delay = projection.shared
    delays = edges.delays.astype(np.float32)
    order = np.argsort(edges.sources, kind="stable") if delay is not None else np.lexsort((delays, edges.sources))
    targets, incoming = PackedIndices(len(order), extent(receptors)), np.empty(len(order), np.uint32)
    targets[:] = (edges.entries[order] + (receptors[holder.name].start - holder.owned.start)).astype(np.int32)
    incoming[order] = np.arange(len(order))
    owners = None
    if holder.cable:
        entries = np.arange(holder.owned.start, holder.owned.stop)
        owners = (holder.cable.cells_and_compartments(holder, entries)[0] - cells.start).astype(np.int32)
    network.connections.append((*projection.ends, synapse.name, len(order)))
    return Plastic(
        projection.source,
        synapse,
        np.searchsorted(edges.sources[order], np.arange(projection.rule.sizes[0] + 1)),
        targets,
        edges.weights[order].astype(np.float32) if weight is None else weight,
        delays[order] if delay is None else delay,
        synapse.spec.short_term,
        synapse.name,
        projection.rule.target,
        receptors[holder.name].start,
        owners,
        np.searchsorted(edges.targets, np.arange(cells.start, cells.stop + 1)),
        incoming,
        _rule_parameters(projection),
    )
