"""A capture as one of our networks, and where each of NEURON's nodes is in that."""

import math
import pickle
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hhstream.errors import InputError
from hhstream.formats.formulas import plain_name
from hhstream.plugins.neuron.capture.capturing import Capture
from hhstream.plugins.neuron.capture.groups import CellType, Group
from hhstream.plugins.neuron.capture.sections import Floats, Indices
from hhstream.plugins.neuron.capture.synapses import Bundle, Spec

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
    """`detectors` has the place and the threshold of each, which are the same in all its cells."""

    name: str
    group: Group
    detectors: list[tuple[str, float]]
    cells: list[int] = field(default_factory=list)
    cell_type: CellType | None = None  # of branched cells

    def sender(self, detector: int) -> str:
        """Return the name under which a detector's spikes are recorded and sent."""
        return f"{self.name}.detector_{detector}" if detector else self.name


def _one_or_each(values: Floats, unit: str) -> object:
    return {"values": values, "unit": unit} if np.ptp(values) else f"{float(values[0])!r} {unit}"


def _split_by(*columns: Indices | Floats) -> list[Indices]:
    """Return the sets of rows that agree in all columns."""
    order = np.lexsort(columns[::-1])
    changes = np.any([np.diff(column[order]) != 0 for column in columns], axis=0)
    return np.split(order, np.flatnonzero(changes) + 1)


class Layout:
    def __init__(self, capture: Capture) -> None:
        self.capture, self.tree = capture, capture.tree
        self.populations: list[Population] = []
        self.population_of, self.index_of = np.zeros((2, len(self.tree.cells)), np.int64)  # by cell
        self.synapses: dict[str, Spec] = {}
        self._type_names: dict[str, str] = {}  # by the text of a spec
        self.graded: list[tuple[str, int, str, int]] = []  # a kind and an instance, our state and its node

        detectors = defaultdict[int, list[tuple[str, float]]](list)
        for node, threshold in capture.spikes.detectors:
            detectors[int(self.tree.cell_of[node])].append((self.tree.places[node], threshold))
        for group in capture.groups:
            self._add_populations(group, detectors)

        self.first_of_type = {each.name: each.cells[0] for each in self.populations if each.cell_type}
        self.senders: list[tuple[str, int]] = []  # of each train: a name, and a cell there
        for node, threshold in capture.spikes.detectors:
            cell = self.tree.cell_of[node]
            population = self.populations[self.population_of[cell]]
            number = population.detectors.index((self.tree.places[node], threshold))
            self.senders.append((population.sender(number), int(self.index_of[cell])))
        self.senders += [(SOURCES, number) for number in range(len(capture.spikes.given))]

    def _add_populations(self, group: Group, detectors: dict[int, list[tuple[str, float]]]) -> None:
        numbers: dict[object, int] = {}
        for cell in group.cells:
            own = sorted(detectors[cell])
            cell_type = group.branched_cell(cell) if group.is_branched else None
            number = numbers.setdefault((tuple(own), pickle.dumps(cell_type)), len(self.populations))
            if number == len(self.populations):
                self.populations.append(Population(f"cells_{number}", group, own, cell_type=cell_type))
            self.population_of[cell], self.index_of[cell] = number, len(self.populations[number].cells)
            self.populations[number].cells.append(cell)

    def address(self, node: int) -> Address:
        cell = self.tree.cell_of[node]
        population = self.populations[self.population_of[cell]]
        place = self.tree.places[node] if population.group.is_branched else None
        return Address(population.name, int(self.index_of[cell]), place)

    def _population(self, population: Population) -> tuple[CellType, Keys]:
        keys: Keys = {"size": len(population.cells), "cell": population.name}
        cell_type = population.cell_type
        if cell_type is None:
            cell_type, own_values = population.group.point_cells(population.cells)
            keys |= own_values
        detectors = [
            {"threshold": threshold} | ({"at": place} if population.group.is_branched else {})
            for place, threshold in population.detectors
        ]
        keys["spike"] = detectors[0] if detectors else {"threshold": _OUT_OF_REACH}
        if len(detectors) > 1:
            keys["detectors"] = {f"detector_{number}": each for number, each in enumerate(detectors) if number}
        return cell_type, keys

    def _type_name(self, kind: str, spec: Spec, variant: object = None) -> str:
        name = self._type_names.setdefault(f"{spec} {variant}", f"{plain_name(kind)}_{len(self._type_names)}")
        self.synapses[name] = spec
        return name

    def _projections(self, bundle: Bundle) -> Iterator[Keys]:
        names = {name: number for number, name in enumerate(dict.fromkeys(name for name, _ in self.senders))}
        sources = np.array([names[name] for name, _ in self.senders])[bundle.trains]
        source_cells = np.array([cell for _, cell in self.senders])[bundle.trains]
        cells = self.tree.cell_of[bundle.nodes]
        places = np.unique(np.array(self.tree.places)[bundle.nodes], return_inverse=True)[1]
        is_branched = np.array([each.group.is_branched for each in self.populations])[self.population_of[cells]]
        signs = np.where(bundle.weights < 0, -1.0, 1.0) if bundle.parameters else np.ones(len(cells))
        for rows in _split_by(
            sources, self.population_of[cells], places * is_branched, signs, *bundle.parameters.values()
        ):
            first, spec = rows[0], bundle.spec
            if bundle.parameters:
                tau, reversal = (float(bundle.parameters[key][first]) for key in ("tau", "reversal"))
                spec = {"kind": "kinetic", "states": {"g": {"derivative": f"-g/{tau!r}"}}, "on_spike": {"g": "g + 1"}}
                spec |= {"open": "g" if signs[first] > 0 else "-g", "reversal": reversal}
            target = self.address(int(bundle.nodes[first]))
            yield {
                "source": self.senders[bundle.trains[first]][0],
                "target": target.population,
                "synapse": self._type_name(bundle.kind, spec),
                **target.at(),
                "connect": {"pairs": np.stack([source_cells[rows], self.index_of[cells[rows]]], axis=1)},
                "weight": _one_or_each((bundle.weights * signs)[rows], "nA" if spec.get("current_based") else "uS"),
                "delay": _one_or_each(bundle.delays[rows], "ms"),
            }

    def _couplings(self, populations: dict[str, Keys]) -> Iterator[Keys]:
        """A graded synapse's state is its source's, so two that start differently there need a type each."""
        halves = defaultdict[tuple[int, int], float](float)  # the conductances of gap junctions
        starts = defaultdict[tuple[str, str], dict[int, float]](dict)  # by source and type, and then by cell
        rows = defaultdict[tuple[str, Address, Address], list[tuple[int, int, float]]](list)

        def add(name: str, source: Address, target: Address, weight: float) -> None:
            route = name, source._replace(cell=0), target._replace(cell=0)
            rows[route].append((source.cell, target.cell, weight))

        for each in self.capture.couplings:
            source = self.address(each.source)
            if each.spec["kind"] == "gap":
                halves[each.source, each.target] += each.weight
                continue
            copy = 0
            while True:
                name = self._type_name(each.kind, each.spec, (source.place, copy))
                if starts[source.population, name].setdefault(source.cell, each.start) == each.start:
                    break
                copy += 1
            add(name, source, self.address(each.target), each.weight)
            self.graded.append((each.kind, each.instance, f"{name}.s", each.source))
        for (first, second), conductance in halves.items():
            if not math.isclose(halves.get((second, first), 0.0), conductance):
                raise InputError("POINTER: a gap junction needs two halves with the same conductance")
            if first < second:
                add(self._type_name("gap", {"kind": "gap"}), self.address(first), self.address(second), conductance)

        for (population, name), by_cell in starts.items():
            initial: Keys = populations[population].setdefault("initial", {})
            initial[f"{name}.s"] = [by_cell.get(cell, 0.0) for cell in range(populations[population]["size"])]
        for (name, source, target), listed in rows.items():
            yield {
                "source": source.population,
                "target": target.population,
                "synapse": name,
                **source.at("source_at"),
                **target.at(),
                "connect": {"pairs": [[first, second] for first, second, _ in listed]},
                "weight": _one_or_each(
                    np.array([row[2] for row in listed]), "nA" if self.synapses[name].get("current_based") else "uS"
                ),
            }

    def _inputs(self) -> Iterator[Keys]:
        """Those that differ only in their cell are joined."""
        placed = [(each.node, keys) for each in self.capture.electrodes for keys in each.inputs(self.capture.span)]
        placed += [entry for group in self.capture.groups for entry in group.noise()]
        open_inputs: dict[bytes, tuple[Keys, set[int]]] = {}
        inputs = []
        for node, keys in placed:
            address = self.address(node)
            written = {"target": address.population, **address.at(), **keys}
            text = pickle.dumps(written)
            if text not in open_inputs or address.cell in open_inputs[text][1]:
                open_inputs[text] = written, set()
                inputs.append(open_inputs[text])
            open_inputs[text][1].add(address.cell)
        for written, cells in inputs:
            yield written | {"cells": sorted(cells)}

    def network(self) -> Keys:
        cell_types, populations = dict[str, CellType](), dict[str, Keys]()
        for population in self.populations:
            cell_types[population.name], populations[population.name] = self._population(population)
        projections = [each for bundle in self.capture.bundles for each in self._projections(bundle)]
        projections += self._couplings(populations)
        if any(each["source"] == SOURCES for each in projections):
            start = self.capture.span.start
            populations[SOURCES] = {"spike_times": [np.maximum(x - start, 0) for x in self.capture.spikes.given]}
        network: Keys = {"cells": cell_types, "populations": populations, "synapses": self.synapses}
        network |= {"projections": projections, "inputs": list(self._inputs())}
        return {key: part for key, part in network.items() if part}
