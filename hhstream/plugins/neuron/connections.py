"""NEURON's NetCons as projections, and its NetStims and queued events as a population of spike sources."""

import itertools
from collections import defaultdict
from typing import Any

from hhstream.errors import InputError
from hhstream.plugins.neuron.formulas import plain_name
from hhstream.plugins.neuron.groups import Cells
from hhstream.plugins.neuron.interpreter import hoc
from hhstream.plugins.neuron.obstacles import Obstacles
from hhstream.plugins.neuron.sections import kind_of, mechanism_named
from hhstream.plugins.neuron.stimuli import netstim_times
from hhstream.plugins.neuron.synapses import convert_synapse

SOURCES = "sources"
_NETCON_EVENTS, _SELF_EVENTS = 2, 3  # as NEURON's event_queue_info numbers them


def _coming_spikes(until: float) -> dict[str, list[float]]:
    """Return their times, by the name of a NetStim or of a NetCon that has events in the queue."""
    h, spikes = hoc(), {}
    times, flags, targets = h.Vector(), h.Vector(), h.List()
    h.CVode().event_queue_info(_SELF_EVENTS, times, flags, targets)
    for time, target in zip(times, targets, strict=True):
        if kind_of(target) == "NetStim":
            spikes[target.hname()] = netstim_times(target, time, until)
    h.CVode().event_queue_info(_NETCON_EVENTS, times, targets)
    for time, netcon in zip(times, targets, strict=True):
        spikes.setdefault(netcon.hname(), []).append(time)
    return spikes


class Connections:
    def __init__(self, netcons: list[Any], cells: Cells, until: float, obstacles: Obstacles) -> None:
        self.cells, spikes = cells, _coming_spikes(until)
        self.spike_times = [sorted(times) for times in spikes.values()]
        self.source_numbers = {name: number for number, name in enumerate(spikes)}
        self.synapses: dict[str, dict[str, Any]] = {}
        self._types: dict[str, list[str]] = {}  # the names of ours, for each point process
        self._rows: dict[tuple[Any, ...], list[tuple[list[int], str, float]]] = defaultdict(list)
        active = [each for each in netcons if each.active()]
        if hoc().t and (active or spikes):
            obstacles.messages.append(
                "NetCon: a model with synapses or NetStims runs only from finitialize on, in one go"
            )
        for netcon in active:
            with obstacles.collect():
                self._add(netcon)
        for synapse in (each for cell in cells.cells for each in cell.synapses if each.hname() not in self._types):
            with obstacles.collect():  # with no connection it is left out, which is right only if it is linear
                convert_synapse(mechanism_named(kind_of(synapse), True), synapse)

    def _types_of(self, target: Any) -> list[str]:
        if kind_of(target) == "NetStim":
            raise InputError(f"{target.hname()}: a NetStim that spikes turn on and off is not supported")
        if target.hname() not in self._types:
            names = []
            for synapse in convert_synapse(mechanism_named(kind_of(target), True), target):
                new = f"{plain_name(kind_of(target))}_{len(self.synapses)}"
                names.append(next((name for name, each in self.synapses.items() if each == synapse), new))
                self.synapses[names[-1]] = synapse
            self._types[target.hname()] = names
        return self._types[target.hname()]

    def sender(self, netcon: Any) -> tuple[str, int] | None:
        """Return the population and the cell that a NetCon listens to, if that can fire."""
        if (source := netcon.pre()) is not None:
            if kind_of(source) != "NetStim":
                raise InputError(f"{kind_of(source)}: the one artificial cell that is supported is NetStim")
            return (SOURCES, self.source_numbers[source.hname()]) if source.hname() in self.source_numbers else None
        if netcon.preseg() is None:
            return None
        group, cell, _ = self.cells.locate(netcon.preseg())
        return group.name, cell

    def _add(self, netcon: Any) -> None:
        types = self._types_of(target := netcon.syn())
        group, cell, compartment = self.cells.locate(target.get_segment(), kind_of(target))
        senders = [(sender, netcon.delay)] if (sender := self.sender(netcon)) else []
        if netcon.hname() in self.source_numbers:
            senders.append(((SOURCES, self.source_numbers[netcon.hname()]), 0.0))
        for ((source, index), delay), synapse in itertools.product(senders, types):
            unit = "nA" if "current_based" in self.synapses[synapse] else "uS"
            route = source, group.name, synapse, tuple(group.at(compartment).items())
            self._rows[route].append(([index, cell], f"{netcon.weight[0]!r} {unit}", delay))

    def projections(self) -> list[dict[str, Any]]:
        projections = []
        for (source, target, synapse, at), connections in self._rows.items():
            pairs, weights, delays = map(list, zip(*connections, strict=True))
            projections.append(
                {"source": source, "target": target, "synapse": synapse, **dict(at), "connect": {"pairs": pairs}}
                | {key: x if len(set(x)) > 1 else x[0] for key, x in (("weight", weights), ("delay", delays))}
            )
        return projections
