"""From projections to the weighted sums through which cells act on one another within a step."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from hhstream.model.diagram import GAP
from hhstream.network.connections.projections import NOWHERE, Projection, within
from hhstream.network.connections.rules import Indices
from hhstream.network.parts import Coupling, Network, Pool, Population
from hhstream.network.values import Numbers, part_of


def _links(
    projection: Projection, receiver: Population, *, reverse: bool
) -> Iterator[tuple[Indices, Indices, Numbers]]:
    """Yield the receiver's entries, the sender's, and the weights. With `reverse`, the source receives."""
    for block in projection.blocks(None, weigh_by_source=True) if reverse else projection.owned_blocks():
        ends = block.entries, projection.sent(block)
        receiving, sending = ends[::-1] if reverse else ends
        keep = within(receiving, receiver)
        yield receiving[keep] - receiver.owned.start, sending[keep], part_of(block.weights, keep)


def _coupling(channel: str, receiver: Population, ends: list[tuple[Projection, bool]], network: Network) -> Coupling:
    offsets, pools, total = network.offsets(), [], np.zeros(len(receiver.owned))
    columns: list[tuple[Numbers, ...]] = [(NOWHERE, NOWHERE, np.empty(0))]
    for projection, reverse in ends:
        rule, sender = projection.rule, projection.receiver.name if reverse else projection.sender.population
        count = 0
        if not projection.pooled:
            for targets, sources, weight in _links(projection, receiver, reverse=reverse):
                columns.append((targets, sources + offsets[sender].start, np.broadcast_to(weight, len(sources))))
                count += len(sources)
        elif not (reverse and rule.unordered):
            weight = receiver.own(projection.weight.at(NOWHERE, 0, rule.stream, receiver.area))
            pools.append(Pool(sender, weight, rule.skip_self))
            total += weight * (rule.sizes[reverse] - rule.skip_self)
            count = round(rule.expected_count * len(receiver.owned) / max(receiver.size, 1))
        if not reverse:
            network.connections.append((*projection.ends, projection.synapse.name, count))
    targets, sources, weights = map(np.concatenate, zip(*columns, strict=True))
    order = np.argsort(targets, kind="stable")
    starts = np.searchsorted(targets[order], np.arange(len(total) + 1))
    total += np.bincount(targets, weights, len(total))
    return Coupling(
        channel, receiver.name, starts, sources[order].astype(np.int32), weights[order], tuple(pools), total
    )


def build_couplings(projections: list[Projection], network: Network) -> list[Coupling]:
    """Build the graded synapses, the gap junctions and the kinetic synapses that have terminals."""
    ends: dict[tuple[str, str], list[tuple[Projection, bool]]] = defaultdict(list)
    for projection in projections:
        gap = projection.synapse.spec.kind == "gap"
        ends[GAP if gap else projection.synapse.name, projection.receiver.name].append((projection, False))
        if gap:
            ends[GAP, projection.sender.population].append((projection, True))
    for population in network.populations.values():  # a pool's kernel reads its channels even if nothing is sent
        for channel in sorted(population.diagram.receives) if population.pool or population.members else ():
            ends.setdefault((channel, population.name), [])
    return [_coupling(channel, network.populations[name], sides, network) for (channel, name), sides in ends.items()]
