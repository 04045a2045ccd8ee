"""NEURON's cells, sorted into populations."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hhstream.errors import InputError
from hhstream.formats.nmodl.interpreter import hoc
from hhstream.formats.nmodl.membranes import CellWriter
from hhstream.plugins.neuron.capture.obstacles import Obstacles
from hhstream.plugins.neuron.capture.point_synapses import PointSynapses
from hhstream.plugins.neuron.capture.sections import LiveCell, Owners, read_membrane


class Detector(NamedTuple):
    compartment: int
    threshold: float


@dataclass
class Group:
    """Cells that become one population. Its places are the compartments of one cell after another."""

    name: str
    cells: list[LiveCell]
    owners: Owners
    detector: Detector | None

    @property
    def is_branched(self) -> bool:
        return len(self.cells[0].segments) > 1

    @property
    def segments(self) -> list[Any]:
        return [segment for cell in self.cells for segment in cell.segments]

    def add(self, cell: LiveCell, owners: Owners) -> None:
        first = len(self.cells) * len(cell.segments)
        for label, (mechanism, places) in owners.items():
            self.owners.setdefault(label, (mechanism, {}))[1].update({first + n: x for n, x in places.items()})
        self.cells.append(cell)

    def at(self, compartment: int) -> dict[str, str]:
        return {"at": self.cells[0].places[compartment]} if self.is_branched else {}

    @cached_property
    def writer(self) -> CellWriter:
        """Branched cells are copies of one another, so the first one stands for them all."""
        segments = self.cells[0].segments if self.is_branched else self.segments
        owners = {
            label: (mechanism, {n: owner for n, owner in places.items() if n < len(segments)})
            for label, (mechanism, places) in self.owners.items()
        }
        return CellWriter(read_membrane(segments, owners))

    def write(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the cell type and the population."""
        cell, first = self.writer.write(), self.cells[0]
        varying = {name: values.tolist() for name, values in self.writer.values.items() if np.ptp(values)}
        population: dict[str, Any] = {"size": len(self.cells), "cell": self.name}
        if self.is_branched:
            cell["resistivity"] = f"{first.segments[0].sec.Ra!r} ohm cm"
            cell["morphology"] = {"sections": first.sections}
            cell |= {"by_compartment": varying} if varying else {}
        else:
            population["area"] = self.writer.membrane.values["area"].tolist()
            population |= {"parameters": varying} if varying else {}
        if self.detector:
            population["spike"] = {"threshold": self.detector.threshold, **self.at(self.detector.compartment)}
        return cell, population


def _every_value(cell: LiveCell, owners: Owners) -> str:
    membrane = read_membrane(cell.segments, owners)
    with np.printoptions(threshold=2**62, precision=17):
        return repr([cell.sections, membrane.values, membrane.ions, [(x.present, x.values) for x in membrane.inserted]])


class Cells:
    """Cells of one compartment form a group if they have the same mechanisms, and others if they are copies."""

    def __init__(self, netcons: list[Any], counters: list[Any], obstacles: Obstacles) -> None:
        self.cells = [LiveCell.of(section) for section in hoc().allsec() if section.parentseg() is None]
        if not self.cells:
            raise InputError("NEURON has no sections, so there is nothing to simulate")
        self.numbers = {section: number for number, cell in enumerate(self.cells) for section in cell.names}
        self.homes: list[tuple[Group, int]] = []  # each cell's group, and its index there
        all_owners = [cell.owners(obstacles.messages) for cell in self.cells]
        self.synapses = PointSynapses(self.cells, obstacles)
        detectors, groups = self._detectors(netcons, counters, obstacles), dict[object, Group]()
        for number, cell in enumerate(self.cells):
            owners, detector = all_owners[number], detectors.get(number)
            values = _every_value(cell, owners) if len(cell.segments) > 1 and len(self.cells) > 1 else None
            new = Group(f"cells_{len(groups)}", [], {}, detector)
            group = groups.setdefault((tuple(owners), detector, values), new)
            self.homes.append((group, len(group.cells)))
            group.add(cell, owners)
        self.groups = list(groups.values())

    def _detectors(self, netcons: list[Any], counters: list[Any], obstacles: Obstacles) -> dict[int, Detector]:
        watchers = [(each, each.get_segment(), each.thresh) for each in counters]
        watchers += [(each, at, x.threshold) for each, x, at in self.synapses.watchers if x.threshold is not None]
        for netcon in (each for each in netcons if each.pre() is None):
            position = netcon.preloc()  # -1 with no source; otherwise this makes the source's section the current one
            if position != -1:
                hoc().pop_section()
            if position == -2:
                obstacles.messages.append(f"{netcon.hname()}: only a voltage can be watched for spikes")
            elif position >= 0:
                watchers.append((netcon, netcon.preseg(), netcon.threshold))
        detectors: dict[int, Detector] = {}
        for watcher, segment, threshold in watchers:
            number = self.numbers[segment.sec]
            detector = Detector(self.cells[number].compartment(segment, watcher.hname()), threshold)
            if detectors.setdefault(number, detector) != detector:
                obstacles.messages.append(
                    f"{watcher.hname()}: a cell's spikes are detected at one place and threshold only"
                )
        return detectors

    def locate(self, segment: Any, user: str = "") -> tuple[Group, int, int]:
        """Return a segment's group, cell and compartment. `user` is named if the place has to move."""
        number = self.numbers[segment.sec]
        return *self.homes[number], self.cells[number].compartment(segment, user)
