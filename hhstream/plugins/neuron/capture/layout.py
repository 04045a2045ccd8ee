"""Where each of NEURON's cells, nodes and detectors is in our network."""

import pickle
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hhstream.plugins.neuron.capture.capturing import Capture
from hhstream.plugins.neuron.capture.groups import CellType, Group

SOURCES = "sources"
_OUT_OF_REACH = 1e9  # mV; the threshold of cells whose spikes nothing takes
Keys = dict[str, Any]  # a part of a config


class Address(NamedTuple):
    population: str
    cell: int
    place: str | None  # only in a branched cell

    def at(self, key: str = "at") -> Keys:
        return {key: self.place} if self.place else {}


@dataclass
class Population:
    """Branched cells of any shapes, or else point cells of one group.

    `detectors` has the place and the threshold of each, which are the same in all its cells.
    """

    name: str
    point_group: Group | None
    detectors: list[tuple[str, float]]
    cells: list[int] = field(default_factory=list)

    def sender(self, detector: int) -> str:
        """Return the name under which a detector's spikes are recorded and sent."""
        return f"{self.name}.detector_{detector}" if detector else self.name

    def detector_keys(self) -> Keys:
        written = [{"threshold": x} | ({} if self.point_group else {"at": place}) for place, x in self.detectors]
        keys: Keys = {"spike": written[0] if written else {"threshold": _OUT_OF_REACH}}
        if len(written) > 1:
            keys["detectors"] = {f"detector_{number}": each for number, each in enumerate(written) if number}
        return keys


class Layout:
    def __init__(self, capture: Capture) -> None:
        self.capture = capture
        self.tree = capture.tree
        self.populations: list[Population] = []
        self.population_of, self.index_of = np.zeros((2, len(self.tree.cells)), np.int64)  # by cell
        self.group_of = {cell: group for group in capture.groups for cell in group.cells}
        self.first_of_type: dict[str, int] = {}  # a cell of each branched type that has been written

        detectors = defaultdict[int, list[tuple[str, float]]](list)
        for node, threshold in capture.spikes.detectors:
            detectors[int(self.tree.cell_of[node])].append((self.tree.places[node], threshold))
        numbers: dict[object, int] = {}
        for cell in range(len(self.tree.cells)):
            point_group = None if self.group_of[cell].is_branched else self.group_of[cell]
            own = sorted(detectors[cell])
            number = numbers.setdefault((id(point_group), tuple(own)), len(numbers))
            if number == len(self.populations):
                self.populations.append(Population(f"cells_{number}", point_group, own))
            self.population_of[cell] = number
            self.index_of[cell] = len(self.populations[number].cells)
            self.populations[number].cells.append(cell)

        self.detected: list[tuple[str, int]] = []  # of each detector: a name, and a cell there
        for node, threshold in capture.spikes.detectors:
            population = self.population_at(node)
            number = population.detectors.index((self.tree.places[node], threshold))
            self.detected.append((population.sender(number), self.address(node).cell))
        self.senders = self.detected + [(SOURCES, number) for number in range(len(capture.spikes.given))]

    def population_at(self, node: int) -> Population:
        return self.populations[self.population_of[self.tree.cell_of[node]]]

    def address(self, node: int) -> Address:
        population = self.population_at(node)
        cell = int(self.index_of[self.tree.cell_of[node]])
        return Address(population.name, cell, None if population.point_group else self.tree.places[node])

    def _branched(self, population: Population, cell_types: dict[str, CellType]) -> Keys:
        """Cells that are copies of one another share a type."""
        names: dict[bytes, str] = {}
        listed = []
        for cell in population.cells:
            cell_type = self.group_of[cell].branched_cell(cell)
            new_name = f"{population.name}_{len(names)}" if names else population.name
            listed.append(names.setdefault(pickle.dumps(cell_type), new_name))
            cell_types.setdefault(listed[-1], cell_type)
            self.first_of_type.setdefault(listed[-1], cell)
        return {"cell": listed if len(names) > 1 else population.name}

    def cells_and_populations(self) -> tuple[dict[str, CellType], dict[str, Keys]]:
        """Return those two parts of the network."""
        cell_types = dict[str, CellType]()
        populations = dict[str, Keys]()
        for population in self.populations:
            keys: Keys = {"size": len(population.cells), "cell": population.name}
            if population.point_group:
                cell_types[population.name], own_values = population.point_group.point_cells(population.cells)
                keys |= own_values
            else:
                keys |= self._branched(population, cell_types)
            populations[population.name] = keys | population.detector_keys()
        return cell_types, populations
