"""The live NEURON model as one of our networks, with the way back from its variables to NEURON's."""

import io
import itertools
import re
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hhstream.errors import InputError
from hhstream.model.diagram import VOLTAGE, state
from hhstream.model.expression import Expr, names_in
from hhstream.plugins.neuron import vectors
from hhstream.plugins.neuron.formulas import plain_name
from hhstream.plugins.neuron.interpreter import hoc
from hhstream.plugins.neuron.mechanisms import CLOCK, Mechanism
from hhstream.plugins.neuron.membranes import CellWriter
from hhstream.plugins.neuron.sections import (
    STOCK_INPUTS,
    LiveCell,
    Variable,
    kind_of,
    mechanism_named,
    read_membrane,
    variable,
)
from hhstream.plugins.neuron.stimuli import electrode_inputs, netstim_times
from hhstream.plugins.neuron.synapses import convert_synapse

_AMPLITUDES = {"IClamp": ("amp",), "SEClamp": ("amp1", "amp2", "amp3")}
_NETCON_EVENTS, _SELF_EVENTS = 2, 3  # as NEURON's event_queue_info numbers them


class Detector(NamedTuple):
    compartment: int
    threshold: float


@dataclass
class Group:
    """Cells that become one population."""

    name: str
    cells: list[LiveCell]
    owners: dict[str, tuple[Mechanism, dict[int, Any]]]  # as `LiveCell.owners`, by place
    detector: Detector | None
    writer: CellWriter = field(init=False)

    @property
    def is_branched(self) -> bool:
        return len(self.cells[0].segments) > 1

    @property
    def segments(self) -> list[Any]:
        """One for each place of its membrane."""
        return [segment for cell in self.cells for segment in cell.segments]

    def at(self, compartment: int) -> dict[str, str]:
        return {"at": self.cells[0].places[compartment]} if self.is_branched else {}


class Link(NamedTuple):
    """A variable of NEURON's, and what gives our formula for it."""

    theirs: Variable
    group: Group
    place: int
    formula: Callable[[], Expr]
    state: str | None = None  # a label that it shares with the same state in other places, if it has to be written back


class Capture:
    """`until` is in ms of NEURON's time."""

    def __init__(self, until: float) -> None:
        self.now, self.until, self.problems = float(hoc().t), until, list[str]()
        self.netcons = [each for each in hoc().List("NetCon") if each.syn() is not None]
        self.spike_recorders = vectors.find_spike_recorders()
        self.counters = [each for each in hoc().List("APCount") if each.has_loc()]
        self.cells = [LiveCell.of(section) for section in hoc().allsec() if section.parentseg() is None]
        self.cell_of = {section: number for number, cell in enumerate(self.cells) for section in cell.names}
        self.homes: dict[int, tuple[Group, int]] = {}  # each cell's population, and its index there
        self.sources: dict[
            str, list[float]
        ] = {}  # spike times, by the name of a NetStim or of a NetCon with queued events
        if not self.cells:
            raise InputError("NEURON has no sections, so there is nothing to simulate")
        self.groups = self._groups()
        self.network: dict[str, Any] = {"cells": {}, "populations": {}, "synapses": {}, "projections": [], "inputs": []}
        with self.noting():
            self._refuse_what_acts_unseen()
        with self.noting():
            self._add_inputs()
        self._add_connections()

    @contextmanager
    def noting(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.problems.append(str(error))

    def raise_problems(self) -> None:
        if self.problems:
            causes = "".join(f"\n  {problem}" for problem in dict.fromkeys(self.problems))
            raise InputError(f"hhstream cannot run this NEURON model. docs/neuron.md lists what is supported.{causes}")

    def locate(self, segment: Any, user: str = "") -> tuple[Group, int, int]:
        """Return a segment's population, cell and compartment."""
        number = self.cell_of[segment.sec]
        return *self.homes[number], self.cells[number].compartment(segment, user)

    def _detectors(self) -> dict[int, Detector]:
        detectors: dict[int, Detector] = {}
        watchers = [(each, each.get_segment(), each.thresh) for each in self.counters]
        for netcon in (each for each in [*self.netcons, *self.spike_recorders] if each.pre() is None):
            if netcon.preloc() == -2:  # its source is a variable of a section, but not the voltage
                hoc().pop_section()
                self.problems.append(f"{netcon.hname()}: only a voltage can be watched for spikes")
            elif (segment := netcon.preseg()) is not None:
                hoc().pop_section()
                watchers.append((netcon, segment, netcon.threshold))
        for watcher, segment, threshold in watchers:
            number = self.cell_of[segment.sec]
            detector = Detector(self.cells[number].compartment(segment, watcher.hname()), threshold)
            if detectors.setdefault(number, detector) != detector:
                self.problems.append(f"{watcher.hname()}: a cell's spikes are detected at one place and threshold only")
        return detectors

    def _groups(self) -> list[Group]:
        """Cells of one compartment are alike if they have the same mechanisms, and others if they are copies."""
        groups: dict[object, Group] = {}
        detectors = self._detectors()
        for number, cell in enumerate(self.cells):
            owners, detector = cell.owners(self.problems), detectors.get(number)
            key: object = (tuple(owners), detector)
            if len(cell.segments) > 1 and len(self.cells) > 1:
                with np.printoptions(threshold=2**62, precision=17):
                    membrane = read_membrane(cell.segments, owners)
                    key = (
                        key,
                        repr([cell.sections, membrane.values, membrane.ions, [x.values for x in membrane.inserted]]),
                    )
            if key not in groups:
                groups[key] = Group(
                    f"cells_{len(groups)}", [], {label: (x, {}) for label, (x, _) in owners.items()}, detector
                )
            group = groups[key]
            for label, (_, places) in owners.items():
                group.owners[label][1].update({len(group.cells) * len(cell.segments) + n: x for n, x in places.items()})
            self.homes[number] = group, len(group.cells)
            group.cells.append(cell)
        for group in groups.values():
            segments = group.cells[0].segments if group.is_branched else group.segments
            owners = {
                label: (x, {n: y for n, y in places.items() if n < len(segments)})
                for label, (x, places) in group.owners.items()
            }
            group.writer = CellWriter(read_membrane(segments, owners))
        return list(groups.values())

    def _refuse_what_acts_unseen(self) -> None:
        h = hoc()
        if h.List("LinearMechanism").count():
            self.problems.append("LinearMechanism: this is not supported")
        if (rxd := sys.modules.get("neuron.rxd.species")) and rxd._all_species:
            self.problems.append("rxd: reaction and diffusion are not supported")
        for name in ("fstim", "fsyn"):
            with (
                suppress(RuntimeError),
                redirect_stderr(io.StringIO()),
            ):  # asking for the current fails if there is none
                getattr(h, f"{name}i")(0)
                self.problems.append(f"{name}: this is not supported. Use a point process in its place")
        if h.ParallelContext().nhost() > 1:
            self.problems.append("ParallelContext: a model that is spread over several processes is not supported")
        for event in vectors.queued_events():
            if event.startswith("HocEvent"):
                self.problems.append("CVode.event: code that runs during the simulation is not supported")
            if (played := re.search(r"VecPlay\w+ (Vector\[\d+\])", event)) and played[1] not in vectors.NOTED.plays:
                self.problems.append(f"{played[1]}: Vector.play has to be called from Python, after enable()")

    def electrodes(self) -> list[Any]:
        return [each for kind in STOCK_INPUTS for each in hoc().List(kind) if each.has_loc()]

    def _add_inputs(self) -> None:
        electrodes = self.electrodes()
        targets = [Variable(each, name) for each in electrodes for name in _AMPLITUDES[kind_of(each)]]
        plays: dict[str, dict[str, Any]] = defaultdict(dict)
        with vectors.marked(targets) as origin:
            for vector in hoc().List("Vector"):
                if call := vectors.NOTED.plays.get(vector.hname()):
                    if (number := origin(call.pointer[0])) is None:
                        raise InputError(
                            f"{vector.hname()}: a Vector can be played only into the amplitude of an IClamp or SEClamp"
                        )
                    plays[targets[number].owner.hname()][targets[number].key] = vector, call
        for electrode in electrodes:
            group, cell, compartment = self.locate(electrode.get_segment(), electrode.hname())
            for written in electrode_inputs(kind_of(electrode), electrode, plays[electrode.hname()], self.now):
                self.network["inputs"].append(
                    {"target": group.name, "cells": [cell], **group.at(compartment), **written}
                )

    def _queued_spikes(self) -> None:
        h = hoc()
        times, flags, targets = h.Vector(), h.Vector(), h.List()
        h.CVode().event_queue_info(_SELF_EVENTS, times, flags, targets)
        for time, target in zip(times, targets, strict=True):
            if kind_of(target) == "NetStim":
                self.sources[target.hname()] = netstim_times(target, time, self.until)
        h.CVode().event_queue_info(_NETCON_EVENTS, times, targets)
        for time, netcon in zip(times, targets, strict=True):
            self.sources.setdefault(netcon.hname(), []).append(time)

    def _synapse_names(self, target: Any) -> list[str]:
        if kind_of(target) == "NetStim":
            raise InputError(f"{target.hname()}: a NetStim that spikes turn on and off is not supported")
        types, names = self.network["synapses"], []
        for synapse in convert_synapse(mechanism_named(kind_of(target), True), target):
            names.append(
                next(
                    (name for name, each in types.items() if each == synapse),
                    f"{plain_name(kind_of(target))}_{len(types)}",
                )
            )
            types[names[-1]] = synapse
        return names

    def sender(self, netcon: Any) -> tuple[str, int] | None:
        """Return the population and the cell that a NetCon listens to, if that can fire."""
        if (source := netcon.pre()) is not None:
            if kind_of(source) != "NetStim":
                raise InputError(f"{kind_of(source)}: the one artificial cell that is supported is NetStim")
            return ("sources", self.source_numbers[source.hname()]) if source.hname() in self.sources else None
        if netcon.preseg() is None:
            return None
        group, cell, _ = self.locate(netcon.preseg())
        return group.name, cell

    def _add_connections(self) -> None:
        active = [each for each in self.netcons if each.active()]
        if self.now and active:
            self.problems.append("NetCon: a model with synapses runs only from finitialize on, in one go")
        self._queued_spikes()
        self.source_numbers = {name: number for number, name in enumerate(self.sources)}
        rows, names = defaultdict(list), dict[str, list[str]]()
        for netcon in active:
            with self.noting():
                target = netcon.syn()
                if target.hname() not in names:
                    names[target.hname()] = self._synapse_names(target)
                group, cell, compartment = self.locate(target.get_segment(), kind_of(target))
                senders = [(sender, netcon.delay)] if (sender := self.sender(netcon)) else []
                if netcon.hname() in self.sources:
                    senders.append((("sources", self.source_numbers[netcon.hname()]), 0.0))
                for ((source, index), delay), synapse in itertools.product(senders, names[target.hname()]):
                    unit = "nA" if "current_based" in self.network["synapses"][synapse] else "uS"
                    route = source, group.name, synapse, tuple(group.at(compartment).items())
                    rows[route].append(([index, cell], f"{netcon.weight[0]!r} {unit}", delay))
        for (source, target, synapse, at), connections in rows.items():
            pairs, weights, delays = map(list, zip(*connections, strict=True))
            self.network["projections"].append(
                {"source": source, "target": target, "synapse": synapse, **dict(at), "connect": {"pairs": pairs}}
                | {key: x if len(set(x)) > 1 else x[0] for key, x in (("weight", weights), ("delay", delays))}
            )

    def links(self) -> list[Link]:
        """Return every variable that can be recorded, and those among them that hold the model's state."""
        links = []
        for group in self.groups:
            writer = group.writer
            for place, segment in enumerate(group.segments):
                links.append(Link(Variable(segment, VOLTAGE), group, place, partial(state, VOLTAGE), VOLTAGE))
                for ion in (ion for ion in writer.membrane.ions if segment.sec.has_membrane(f"{ion}_ion")):
                    for name in (f"{ion}i", f"{ion}o", f"e{ion}", f"i{ion}"):
                        is_kept = any(
                            name in x.concentrations and place in places for x, places in group.owners.values()
                        )
                        links.append(
                            Link(
                                Variable(segment, name),
                                group,
                                place,
                                partial(writer.ion, name),
                                name if is_kept else None,
                            )
                        )
            for each in writer.membrane.inserted:
                mechanism, places = group.owners[each.label]
                known = {*each.values, "celsius", "diam", "area"}
                for key, expr in mechanism.variables.items():
                    is_state = key in mechanism.rates or key in mechanism.scheme_states
                    is_ionic = key in mechanism.concentrations or key[1:] in mechanism.ions
                    if not is_ionic and key != CLOCK and expr.symbols and names_in(expr, "parameter") <= known:
                        formula, label = partial(writer.bound, each, expr), f"{key}_{each.label}" if is_state else None
                        links += [
                            Link(variable(mechanism, owner, key), group, n, formula, label)
                            for n, owner in places.items()
                        ]
        return links

    def write(self) -> dict[str, Any]:
        """Return the network, or raise all that stands in its way."""
        for group in self.groups:
            with self.noting():
                cell, writer, first = group.writer.write(), group.writer, group.cells[0]
                varying = {name: values.tolist() for name, values in writer.values.items() if np.ptp(values)}
                population: dict[str, Any] = {"size": len(group.cells), "cell": group.name}
                if group.is_branched:
                    cell |= {
                        "resistivity": f"{first.segments[0].sec.Ra!r} ohm cm",
                        "morphology": {"sections": first.sections},
                    }
                    cell |= {"by_compartment": varying} if varying else {}
                else:
                    population["area"] = writer.membrane.values["area"].tolist()
                    population |= {"parameters": varying} if varying else {}
                if group.detector:
                    population["spike"] = {
                        "threshold": group.detector.threshold,
                        **group.at(group.detector.compartment),
                    }
                self.network["cells"][group.name], self.network["populations"][group.name] = cell, population
        self.raise_problems()
        if self.sources:
            times = [sorted(max(time - self.now, 0.0) for time in each) for each in self.sources.values()]
            self.network["populations"]["sources"] = {"spike_times": times}
        return {key: part for key, part in self.network.items() if part}
