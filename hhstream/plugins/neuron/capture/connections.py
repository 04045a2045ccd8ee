"""NEURON's NetCons and POINTERs as projections, and its NetStims and queued events as a population of spike sources."""

import math
from collections import Counter, defaultdict
from typing import Any, NamedTuple

from hhstream.errors import InputError, warn
from hhstream.formats.formulas import plain_name
from hhstream.formats.nmodl.interpreter import hoc
from hhstream.formats.nmodl.synapses import Synapse, parts_of
from hhstream.formats.synapses.writing import SynapsePart
from hhstream.plugins.neuron.capture.groups import Cells
from hhstream.plugins.neuron.capture.obstacles import Obstacles
from hhstream.plugins.neuron.capture.sections import kind_of
from hhstream.plugins.neuron.capture.stimuli import netstim_times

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


class _End(NamedTuple):
    """One side of a connection. `at` is a place in a branched cell."""

    population: str
    cell: int
    at: str | None = None


class Connections:
    def __init__(self, netcons: list[Any], cells: Cells, until: float, obstacles: Obstacles) -> None:
        self.cells, spikes = cells, _coming_spikes(until)
        self.spike_times = [sorted(times) for times in spikes.values()]
        self.source_numbers = {name: number for number, name in enumerate(spikes)}
        self.synapses: dict[str, dict[str, Any]] = {}
        self.starts: dict[str, dict[str, float]] = defaultdict(dict)  # of graded synapses, by their source
        self._names: dict[str, str] = {}  # of the synapse types, by their text
        self._rows: dict[tuple[Any, ...], list[tuple[list[int], str, float]]] = defaultdict(list)
        self._half_junctions: dict[tuple[_End, _End], float] = defaultdict(float)  # their conductances
        self._connections = Counter[str]()  # of each point process
        active, points = [each for each in netcons if each.active()], cells.synapses
        if hoc().t and (active or spikes or any(x.writer or x.start for _, x, _ in points.watchers)):
            obstacles.messages.append(
                "NetCon: a model with synapses or NetStims runs only from finitialize on, in one go"
            )
        for netcon in active:
            with obstacles.collect():
                self._add_netcon(netcon)
        for watcher in points.watchers:
            with obstacles.collect():
                self._add_pointer(*watcher)
        for kind in sorted({kind_of(each) for each, x, _ in points.watchers if x.threshold is not None}):
            warn(f"{kind} releases once for each crossing of its threshold, however long the voltage stays above it")
        with obstacles.collect():
            self._join_half_junctions()
        for each in (x for x in points.all if not self._connections[x.hname()] and not points.mechanism_of(x).pointer):
            with obstacles.collect():
                if not points.convert(each).rests:
                    raise InputError(f"{kind_of(each)}: a synapse that acts with no connection is not supported")

    def _end(self, segment: Any, user: str = "") -> _End:
        group, cell, compartment = self.cells.locate(segment, user)
        return _End(group.name, cell, group.at(compartment).get("at"))

    def _connect(self, kind: str, part: SynapsePart, source: _End, target: _End, delay: float = 0.0) -> str:
        """Add one connection, and return the name of its synapse type."""
        name = self._names.setdefault(repr(part.spec), f"{plain_name(kind)}_{len(self._names)}")
        self.synapses[name] = part.spec
        route = source.population, target.population, name, source.at, target.at
        self._rows[route].append(([source.cell, target.cell], part.written_weight, delay))
        return name

    def _add_pointer(self, point_process: Any, synapse: Synapse, segment: Any) -> None:
        kind = kind_of(point_process)
        source, target = self._end(segment), self._end(point_process.get_segment(), kind)
        for part in parts_of(synapse, self.cells.synapses.mechanism_of(point_process)):
            if part.spec["kind"] == "gap":
                self._half_junctions[source, target] += part.weight
            elif part.spec["kind"] == "kinetic":
                self._connect(kind, part, source._replace(at=None), target)
            else:
                opened = f"{self._connect(kind, part, source, target)}.s"
                if self.starts[source.population].setdefault(opened, synapse.start) != synapse.start:
                    raise InputError(f"{kind}: graded synapses of one kind have to start equally far open")

    def _join_half_junctions(self) -> None:
        for (source, target), conductance in self._half_junctions.items():
            if not math.isclose(self._half_junctions.get((target, source), 0.0), conductance):
                raise InputError("POINTER: a gap junction needs two halves with the same conductance")
            if source < target:
                self._connect("gap", SynapsePart({"kind": "gap"}, conductance), source, target)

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

    def _add_netcon(self, netcon: Any) -> None:
        kind, points = kind_of(point_process := netcon.syn()), self.cells.synapses
        if kind == "NetStim":
            raise InputError(f"{point_process.hname()}: a NetStim that spikes turn on and off is not supported")
        senders = [(_End(*sender), netcon.delay)] if (sender := self.sender(netcon)) else []
        if netcon.hname() in self.source_numbers:
            senders.append((_End(SOURCES, self.source_numbers[netcon.hname()]), 0.0))
        synapse, mechanism = points.convert(point_process, netcon), points.mechanism_of(point_process)
        self._connections[point_process.hname()] += len(senders)
        if self._connections[point_process.hname()] > 1 and not synapse.adds_up:
            raise InputError(f"{kind}: this synapse is not linear, so each NetCon needs a point process of its own")
        if len(senders) > 1 and (mechanism.arguments or mechanism.on_timer):
            raise InputError(f"{kind}: a NetCon to this synapse cannot have both a source and events from the script")
        target = self._end(point_process.get_segment(), kind)
        for source, delay in senders:
            for part in parts_of(synapse, mechanism, netcon.weight[0]):
                self._connect(kind, part, source, target, delay)

    def projections(self) -> list[dict[str, Any]]:
        projections = []
        for (source, target, synapse, source_at, at), connections in self._rows.items():
            places = {key: place for key, place in (("source_at", source_at), ("at", at)) if place}
            pairs, weights, delays = map(list, zip(*connections, strict=True))
            projections.append(
                {"source": source, "target": target, "synapse": synapse, **places, "connect": {"pairs": pairs}}
                | {key: x if len(set(x)) > 1 else x[0] for key, x in (("weight", weights), ("delay", delays)) if any(x)}
            )
        return projections
