"""The terminals of kinetic synapses that do not add up.

A terminal's states depend only on when spikes reach it. So all connections from one source cell with one delay and the
same parameters share a terminal: spikes are delivered to it, and the targets sum its open share as they would a graded
synapse's.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from hhstream.model.assembly import Wiring, terminal_type
from hhstream.model.diagram import Parameter
from hhstream.network.cells.populations import given_states, new_population, set_initial_state, set_parameters
from hhstream.network.connections.narrow_indices import PackedIndices
from hhstream.network.connections.projections import Block, Projection, Sender
from hhstream.network.connections.rules import Indices
from hhstream.network.parts import Network, Pathway, Population, extent, hidden_name
from hhstream.network.values import Numbers


def _keys(block: Block, columns: list[int]) -> np.ndarray:
    """Keys that sort by source, then by delay, and then by the parameters in these columns."""
    keys = block.sources << 32 | (np.asarray(block.delays, np.float32) + np.float32(0)).view(np.uint32)
    if not columns:
        return keys
    names = ["source and delay", *map(str, columns)]
    return np.asarray(np.rec.fromarrays([keys, *block.parameters[:, columns].T], dtype=None, names=names))  # type: ignore[call-overload]


def _holding_currents(projection: Projection) -> list[Parameter]:
    """Return the terminals' parameters that have a current in their unit, as nS and mS/cm2 do."""
    parameters = terminal_type(projection.synapse, "").diagram.parameters
    return [known for known in parameters.values() if known.unit.dimension.amp]


def _area_of_targets(projection: Projection) -> Numbers:
    """Return the area by which terminals convert their parameters. One terminal serves many targets."""
    if not np.ndim(projection.target.area):
        return projection.target.area
    for known in _holding_currents(projection):
        if known.default.unit and known.default.unit.dimension.is_of_whole_cell:
            raise known.place.error(
                f"this synapse has one value for all targets, but their areas differ. Use {known.unit.name}"
            )
    return None


class Terminals:
    def __init__(self, network: Network) -> None:
        self.network = network
        self._shared: dict[tuple[str, str, float], str] = {}  # by source, synapse and delay
        self._feeds: list[tuple[Projection, Population, Indices, Numbers]] = []  # with each terminal's source and delay

    def _add(self, projection: Projection, sources: Indices, delays: Numbers, own: dict[str, Numbers]) -> str:
        """Add terminals, which have the parameters in `own` for themselves."""
        synapse = projection.synapse
        network = self.network
        stream = projection.rule.stream
        name = hidden_name(synapse.name, f"terminals {len(self._feeds)}")
        cell = terminal_type(synapse, hidden_name(synapse.name, "terminals"))
        owned = network.share.cells(len(sources), len(network.populations))
        population = network.populations[name] = new_population(
            name, len(sources), owned, synapse.place, cell, Wiring()
        )
        population.area = _area_of_targets(projection)
        set_parameters(population, {}, stream)
        population.parameters |= own
        set_initial_state(population, given_states(population, {}, stream), synapse.name)
        self._feeds.append((projection, population, sources, delays))
        return name

    def attach(self, projection: Projection) -> Projection:
        """Return the projection, reading from terminals. Those whose values depend on the target's area are its own."""
        if _holding_currents(projection):
            others = self._shared
            self._shared = {}
            attached = self._attach(projection)
            self._shared = others
            return attached
        return self._attach(projection)

    def _attach(self, projection: Projection) -> Projection:
        """Return the projection, reading from terminals."""
        known = terminal_type(projection.synapse, "").diagram.parameters
        columns = {name: column for column, name in enumerate(projection.parameters) if name in known}
        if (delay := projection.shared[1]) is not None and not columns:
            if (kind := (projection.source, projection.synapse.name, delay)) not in self._shared:
                self._shared[kind] = self._add(projection, np.arange(projection.source_size), delay, {})
                self.network.terminals.setdefault(kind[:2], []).append(self._shared[kind])
            return replace(projection, sender=Sender(self._shared[kind]))
        keys_of = partial(_keys, columns=list(columns.values()))
        keys = np.unique(np.concatenate([keys_of(projection.joined(iter(()))), *map(keys_of, projection.blocks(None))]))
        leading = keys["source and delay"] if columns else keys
        own = {name: np.array(keys[str(column)]) for name, column in columns.items()}
        name = self._add(projection, leading >> 32, leading.astype(np.uint32).view(np.float32), own)
        return replace(projection, sender=Sender(name, lambda block: np.searchsorted(keys, keys_of(block))))

    def pathways(self) -> list[Pathway]:
        """Return what takes the spikes to the terminals, once all populations exist."""
        pathways = []
        for projection, population, sources, delays in self._feeds:
            (receptor,) = population.diagram.receptors
            layout = self.network.receptors(receptor)
            own = population.own(sources)
            targets = PackedIndices(len(own), extent(layout))
            targets[:] = np.arange(len(own), dtype=np.int32) + layout[population.name].start
            starts = np.searchsorted(own, np.arange(projection.source_size + 1))
            synapse = replace(projection.synapse, name=receptor)
            pathways.append(
                Pathway(
                    source=projection.source,
                    synapse=synapse,
                    starts=starts,
                    targets=targets,
                    weight=1.0,
                    delay=population.own(delays),
                    short_term=None,
                    resources="",
                )
            )
        return pathways
