"""A capture's synapses and electrodes as the projections and inputs of our network."""

import itertools
import math
import pickle
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hhstream.errors import InputError
from hhstream.formats.formulas import plain_name
from hhstream.plugins.neuron.capture.layout import SOURCES, Address, Keys, Layout
from hhstream.plugins.neuron.capture.sections import Floats, Indices
from hhstream.plugins.neuron.capture.synapses import Bundle, Coupling, Spec

_MOST_TYPES = 4  # for a bundle's sets of parameters. If it has more, each connection gets its own


class GradedState(NamedTuple):
    """The open share of one of NEURON's graded synapses is our `state` at its source's `node`."""

    kind: str
    instance: int
    state: str
    node: int


def _one_or_each(values: Floats, unit: str) -> object:
    return {"values": values, "unit": unit} if np.ptp(values) else f"{float(values[0])!r} {unit}"


def _split_by(*columns: Indices | Floats) -> list[Indices]:
    """Return the sets of rows that agree in all columns."""
    order = np.lexsort(columns[::-1])
    changes = np.any([np.diff(column[order]) != 0 for column in columns], axis=0)
    return np.split(order, np.flatnonzero(changes) + 1)


def _unit_of_weights(spec: Spec) -> str:
    return "nA" if spec.get("current_based") else "uS"


class Wiring:
    """An electrode that is idle for now may keep an empty input, so that a later run of the same network can use it."""

    def __init__(self, layout: Layout, *, keeps_idle_electrodes: bool = False) -> None:
        self.layout = layout
        self.capture = layout.capture
        self._keeps_idle_electrodes = keeps_idle_electrodes
        self.synapses: dict[str, Spec] = {}
        self.graded: list[GradedState] = []
        self._type_names: dict[str, str] = {}  # by the text of a spec
        self._graded_starts = defaultdict[tuple[str, str], dict[int, float]](dict)  # by source and type, then by cell
        self.projections = [each for bundle in self.capture.bundles for each in self._projections(bundle)]
        self.projections += self._couplings()

    def _type_name(self, kind: str, spec: Spec, variant: object = None) -> str:
        name = self._type_names.setdefault(f"{spec} {variant}", f"{plain_name(kind)}_{len(self._type_names)}")
        self.synapses[name] = spec
        return name

    def _landing(self, nodes: Indices) -> Keys:
        first = self.layout.address(int(nodes[0]))
        places = [self.layout.tree.places[node] for node in nodes.tolist()] if first.place else []
        return {"places": places} if len(set(places)) > 1 else first.at()

    def _projections(self, bundle: Bundle) -> Iterator[Keys]:
        layout = self.layout
        cells = self.layout.tree.cell_of[bundle.nodes]
        sources = np.unique([name for name, _ in layout.senders], return_inverse=True)[1][bundle.trains]
        source_cells = np.array([cell for _, cell in layout.senders])[bundle.trains]
        columns = [sources, layout.population_of[cells]]
        has_few_sets = bool(bundle.parameters) and len(_split_by(*bundle.parameters.values())) <= _MOST_TYPES
        for rows in _split_by(*columns, *(bundle.parameters.values() if has_few_sets else ())):
            example = rows[0] if has_few_sets else 0
            spec = bundle.spec | {key: float(values[example]) for key, values in bundle.parameters.items()}
            own = {key: values[rows] for key, values in bundle.parameters.items() if (values[rows] != spec[key]).any()}
            source, _, detector = layout.senders[bundle.trains[rows[0]]][0].partition(".")
            yield {
                "source": source,
                **({"detector": detector} if detector else {}),
                "target": layout.population_at(int(bundle.nodes[rows[0]])).name,
                "synapse": self._type_name(bundle.kind, spec),
                **self._landing(bundle.nodes[rows]),
                "connect": {"pairs": np.stack([source_cells[rows], layout.index_of[cells[rows]]], axis=1)},
                "weight": _one_or_each(bundle.weights[rows], _unit_of_weights(spec)),
                "delay": _one_or_each(bundle.delays[rows], "ms"),
                **({"parameters": own} if own else {}),
            }

    def _graded_type(self, coupling: Coupling, source: Address) -> str:
        """A graded synapse's state is its source's, so two that start differently there need a type each."""
        for copy in itertools.count():
            name = self._type_name(coupling.kind, coupling.spec, variant=(source.place, copy))
            if self._graded_starts[source.population, name].setdefault(source.cell, coupling.start) == coupling.start:
                break
        self.graded.append(GradedState(coupling.kind, coupling.instance, f"{name}.s", coupling.source))
        return name

    def _typed_couplings(self) -> Iterator[tuple[str, int, int, float]]:
        """Yield the type, the two nodes and the weight of each graded synapse and of each whole gap junction."""
        halves = defaultdict[tuple[int, int], float](float)
        for each in self.capture.couplings:
            if each.spec["kind"] == "gap":
                halves[each.source, each.target] += each.weight
            else:
                yield self._graded_type(each, self.layout.address(each.source)), each.source, each.target, each.weight
        for (first, second), conductance in halves.items():
            if not math.isclose(halves.get((second, first), 0.0), conductance):
                raise InputError("POINTER: a gap junction needs two halves with the same conductance")
            if first < second:
                yield self._type_name("gap", {"kind": "gap"}), first, second, conductance

    def _couplings(self) -> Iterator[Keys]:
        routes = defaultdict[tuple[str, Address, Address], list[tuple[int, int, float]]](list)
        for name, source_node, target_node, weight in self._typed_couplings():
            source = self.layout.address(source_node)
            target = self.layout.address(target_node)
            routes[name, source._replace(cell=0), target._replace(cell=0)].append((source.cell, target.cell, weight))
        for (name, source, target), rows in routes.items():
            yield {
                "source": source.population,
                "target": target.population,
                "synapse": name,
                **source.at("source_at"),
                **target.at(),
                "connect": {"pairs": [[first, second] for first, second, _ in rows]},
                "weight": _one_or_each(np.array([row[2] for row in rows]), _unit_of_weights(self.synapses[name])),
            }

    def inputs(self) -> list[Keys]:
        """Those that differ only in their cell are joined."""
        capture = self.capture
        placed = [entry for group in capture.groups for entry in group.noise()]
        for electrode in capture.electrodes:
            idle = [electrode.idle_input()] if self._keeps_idle_electrodes else []
            placed += [(electrode.node, keys) for keys in list(electrode.inputs(capture.span)) or idle]
        latest: dict[bytes, set[int]] = {}
        inputs: list[tuple[Keys, set[int]]] = []
        for node, keys in placed:
            address = self.layout.address(node)
            written = {"target": address.population, **address.at(), **keys}
            text = pickle.dumps(written)
            if text not in latest or address.cell in latest[text]:
                latest[text] = set()
                inputs.append((written, latest[text]))
            latest[text].add(address.cell)
        return [written | {"cells": sorted(cells)} for written, cells in inputs]

    def spike_times(self) -> list[Floats]:
        return [np.maximum(train - self.capture.span.start, 0) for train in self.capture.spikes.given]

    def network(self) -> Keys:
        cell_types, populations = self.layout.cells_and_populations()
        for (name, synapse), by_cell in self._graded_starts.items():
            starts = [by_cell.get(cell, 0.0) for cell in range(populations[name]["size"])]
            populations[name].setdefault("initial", {})[f"{synapse}.s"] = starts
        if any(each["source"] == SOURCES for each in self.projections):
            populations[SOURCES] = {"spike_times": self.spike_times()}
        network: Keys = {"cells": cell_types, "populations": populations, "synapses": self.synapses}
        network |= {"projections": self.projections, "inputs": self.inputs()}
        return {key: part for key, part in network.items() if part}
