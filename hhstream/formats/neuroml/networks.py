"""A NeuroML model as one of our networks."""

import copy
import re
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

from hhstream.errors import InputError, warn
from hhstream.formats.formulas import unused_name
from hhstream.formats.neuroml import stand_ins, stimuli
from hhstream.formats.neuroml.cells import CELLS, ImportedCell, convert_cell
from hhstream.formats.neuroml.channels import CHANNELS
from hhstream.formats.neuroml.elements import KELVIN, Element, Model, number_text
from hhstream.formats.neuroml.own_synapses import OwnSynapse
from hhstream.formats.neuroml.point_cells import POINT_CELLS, convert_point_cell
from hhstream.formats.neuroml.pools import POOLS

_COMPONENTS = (
    *(*CHANNELS, *POOLS, *CELLS, *POINT_CELLS),
    *(*stimuli.SYNAPSES, *stimuli.INPUTS, *stimuli.SOURCES),
    *("morphology", "biophysicalProperties", "silentSynapse", "doubleSynapse"),
)
_CONNECTIONS = {
    "projection": ("connection", "connectionWD"),
    "electricalProjection": ("electricalConnection", "electricalConnectionInstance", "electricalConnectionInstanceW"),
    "continuousProjection": ("continuousConnection", "continuousConnectionInstance", "continuousConnectionInstanceW"),
}
_CARRIED_BY = {"gapJunction": "electricalProjection", "gradedSynapse": "continuousProjection"}
_CELL_PATH = re.compile(r"(?:\.\.?/)?(?:(?P<population>\w+)[/\[])?(?P<cell>[0-9]{1,9})(?:\]|/\w*/?)?")
_MOST_CELLS = 10**7


def _one_or_each(values: list[str]) -> str | list[str]:
    return values[0] if len(set(values)) == 1 else values


class _Route(NamedTuple):
    """What the connections of one of our projections have in common."""

    source: str
    target: str
    synapse: str
    source_at: str | None
    at: str | None


class NetworkWriter:
    def __init__(
        self, path: Path, elements: list[Element], celsius: float | None, simulation: Element | None = None
    ) -> None:
        self.model = Model.of(elements)
        self.known = self.model.known
        self.known |= {
            key: stand_ins.for_point_cell(x) for key, x in self.known.items() if x.tag == "pointCellCondBased"
        }
        self.unsupported = [  # whatever uses one of these is refused
            each
            for each in self.known.values()
            if each.tag not in _COMPONENTS and self.model.kind(each) not in (*self.model.types, *POOLS)
        ]
        networks = [element for element in elements if element.tag == "network"]
        if simulation is not None:
            networks = [simulation.target("target", {network["id"]: network for network in networks})]
        if len(networks) > 1:  # one that a file includes, for the sake of its cells, gives way to the file's own
            networks = [network for network in networks if network.where.startswith(f"{path}:")] or networks
        if len(networks) > 1:
            raise networks[1].refuse("a model can have only one network, unless a LEMS simulation chooses one")
        self.network = networks[0] if networks else self._each_cell_alone(path)
        if celsius is not None:
            if not -KELVIN < celsius < KELVIN:
                raise InputError(f"expected a temperature in degrees Celsius, but got {celsius:g}")
            self.model.temperature = celsius + KELVIN
        elif "temperature" in self.network.attributes:
            self.model.temperature = self.network.number("temperature", "degC")
        self.cells: dict[str, ImportedCell] = {}  # by component
        self.cell_of: dict[str, ImportedCell] = {}  # by population
        self.populations: dict[str, dict[str, Any]] = {}
        self.indices: dict[str, Any] = {}  # by population: the ids of its instances, in order
        self.rows: dict[_Route, list[tuple[list[int], str, str]]] = defaultdict(list)  # pair, weight and delay
        self.detected_at: dict[str, str] = {}  # by population: the place from which its connections start
        self.own_synapses: dict[str, OwnSynapse] = {}  # by id
        self.own_types: dict[str, tuple[str, dict[str, Any]]] = {}  # by their text: the name and the keys of ours

    def _each_cell_alone(self, path: Path) -> Element:
        cells = [x for x in self.known.values() if x.tag in (*CELLS, *POINT_CELLS) and x.tag != "spikeGenerator"]
        if not cells and (channels := [each for each in self.known.values() if each.tag in CHANNELS]):
            warn(f"{path}: this holds no cell, so each channel gets one of its own, with a conductance of 1 mS/cm2")
            cells = list(map(stand_ins.for_channel, channels))
            self.known |= {each["id"]: each for each in [*cells, stand_ins.CALCIUM_AT_REST]}
        if not cells:
            if self.unsupported:
                raise self.unsupported[0].refuse()
            raise InputError(f"{path}: this holds no cell and no network. Import the file that includes it")
        alone = [Element("population", {"id": x["id"], "component": x["id"], "size": "1"}, x.where) for x in cells]
        return Element("network", {}, str(path), alone)

    def convert(self, cell: Element) -> ImportedCell:
        if cell["id"] not in self.cells:
            self.cells[cell["id"]] = convert_cell(cell, self.model) if cell.tag in CELLS else convert_point_cell(cell)
        return self.cells[cell["id"]]

    def population(self, element: Element) -> dict[str, Any]:
        instances = element.only("instance", "layout")
        ids = [int(instance.number("id")) for instance in instances if instance.tag == "instance"]
        size = element.number("size", default=float(len(ids)))
        if not (size.is_integer() and 0 <= size <= _MOST_CELLS) or (ids and size != len(set(ids))):
            raise element.error("its size must be a whole number, and agree with its instances")
        if element["id"] in self.indices:
            raise element.error("another population has this id")
        self.indices[element["id"]] = {identity: n for n, identity in enumerate(ids)} or range(int(size))
        component = element.target("component", self.known)
        if component.tag in stimuli.SOURCES:
            return stimuli.convert_source(component, int(size))
        if component.tag not in (*CELLS, *POINT_CELLS):
            raise element.refuse(f"its component is the <{component.tag}> at {component.where}, which is not supported")
        self.cell_of[element["id"]] = imported = self.convert(component)
        return {"size": int(size), "cell": component["id"], **copy.deepcopy(imported.settings)}

    def place(self, population: str, user: Element, *attributes: str) -> str | None:
        return self.cell_of[population].place(user, *attributes) if population in self.cell_of else None

    def cell(self, element: Element, attribute: str, population: str | None = None) -> tuple[str, int]:
        """Read a reference such as pop[3], ../pop/3/cell, or just 3."""
        path = _CELL_PATH.fullmatch(element[attribute])
        name = path and (path["population"] or population)
        if (
            not path
            or name not in self.indices
            or population not in (None, name)
            or int(path["cell"]) not in self.indices[name]
        ):
            raise element.error(f"{attribute}='{element[attribute]}' is not a cell of {population or 'any population'}")
        return name, self.indices[name][int(path["cell"])]

    def ways_through(self, synapse: Element, weight: float) -> list[tuple[str, str]]:
        """Return the synapse types of ours that a connection needs, each with its weight."""
        if synapse.tag == "doubleSynapse":
            halves = [synapse.target(key, self.known) for key in ("synapse1", "synapse2")]
            if any(half.tag == synapse.tag for half in halves):
                raise synapse.refuse("a double synapse cannot hold another")
            return [way for half in halves for way in self.ways_through(half, weight)]
        if self.model.kind(synapse) not in self.model.types:
            return [(synapse["id"], stimuli.strength(synapse, weight))]
        ways = []
        for part in self.own_synapses.setdefault(synapse["id"], OwnSynapse(synapse, self.model)).parts(weight):
            name = unused_name(
                synapse["id"], {*(name for name, _ in self.own_types.values()), *self.known.keys() - {synapse["id"]}}
            )
            ways.append((self.own_types.setdefault(repr(part.spec), (name, part.spec))[0], part.written_weight))
        return ways

    def connect(self, element: Element, ends: list[tuple[str, int]], synapse: Element, kind: str) -> None:
        element.only()
        ways = self.ways_through(synapse, element.number("weight", default=1.0))
        if kind != _CARRIED_BY.get(synapse.tag, "projection"):
            raise element.error(f"this kind of connection cannot use the <{synapse.tag}> '{synapse['id']}'")
        (source, sender), (target, receiver) = ends
        suffix = "Id" if kind == "projection" else ""
        source_at = self.place(source, element, f"preSegment{suffix}", "preFractionAlong")
        at = self.place(target, element, f"postSegment{suffix}", "postFractionAlong")
        if kind == "projection" and source_at:
            if self.detected_at.setdefault(source, source_at) != source_at:
                raise element.refuse(
                    f"a population's spikes are detected in one place, but '{source}' has connections from both "
                    f"{self.detected_at[source]} and {source_at}"
                )
            source_at = None
        delay = f"{number_text(element.number('delay', 'ms', 0.0))} ms"
        for name, weight in ways:
            self.rows[_Route(source, target, name, source_at, at)].append(([sender, receiver], weight, delay))

    def read_connections(self) -> None:
        for projection in self.network.all(*_CONNECTIONS):
            suffix = "Id" if projection.tag == "projection" else ""
            for element in projection.only(*_CONNECTIONS[projection.tag]):
                ends = [
                    self.cell(element, f"{side}Cell{suffix}", projection[f"{side}synapticPopulation"])
                    for side in ("pre", "post")
                ]
                if projection.tag != "continuousProjection":
                    synapse = (projection if suffix else element).target("synapse", self.known)
                elif element.target("preComponent", self.known).tag == "silentSynapse":
                    synapse = element.target("postComponent", self.known)
                else:
                    raise element.refuse("its preComponent has to be a <silentSynapse>")
                self.connect(element, ends, synapse, projection.tag)
        for element in self.network.all("synapticConnection", "synapticConnectionWD"):
            ends = [self.cell(element, side) for side in ("from", "to")]
            self.connect(element, ends, element.target("synapse", self.known), "projection")

    def projections(self) -> list[dict[str, Any]]:
        projections = []
        for route, connections in self.rows.items():
            pairs, weights, delays = map(list, zip(*connections, strict=True))
            written: dict[str, Any] = {key: value for key, value in route._asdict().items() if value is not None}
            written |= {"connect": {"pairs": pairs}, "weight": _one_or_each(weights)}
            projections.append(written if set(delays) == {"0 ms"} else written | {"delay": _one_or_each(delays)})
        return projections

    def play(self, source: Element, weight: float, target: str, cell: int, at: str | None) -> None:
        """A <timedSynapticInput> becomes a spike source of its own, with a connection to each cell that gets it."""
        name = f"{source['id']}_spikes"
        if name in self.indices:
            raise source.error(f"its spikes need the name '{name}', which a population has")
        self.populations[name] = stimuli.convert_source(source, 1)
        for synapse, strength in self.ways_through(source.target("synapse", self.known), weight):
            self.rows[_Route(name, target, synapse, None, at)].append(([0, cell], strength, "0 ms"))

    def inputs(self) -> list[dict[str, Any]]:
        uses: list[Any] = [(item, item.target("input", self.known), None) for item in self.network.all("explicitInput")]
        for listed in self.network.all("inputList"):
            uses += [
                (item, listed.target("component", self.known), listed["population"])
                for item in listed.only("input", "inputW")
            ]
        groups: dict[tuple[Element, float, str, str | None, int], dict[int, None]] = defaultdict(dict)
        for element, source, population in uses:
            name, cell = self.cell(element, "target", population)
            weight, at, repeat = element.number("weight", default=1.0), self.place(name, element), 0
            if source.tag == "timedSynapticInput":
                self.play(source, weight, name, cell, at)
                continue
            while cell in groups[source, weight, name, at, repeat]:  # a cell that is listed twice gets it twice
                repeat += 1
            groups[source, weight, name, at, repeat][cell] = None
        inputs = []
        for (source, weight, name, at, _), cells in groups.items():
            where: dict[str, Any] = {"target": name} | ({"at": at} if at else {})
            if len(cells) < len(self.indices[name]):
                where["cells"] = sorted(cells)
            inputs += [where | written for written in stimuli.convert_input(source, weight, self.known)]
        return inputs

    def rename_synapses(self, sections: dict[str, Any]) -> None:
        """NeuroML lets a synapse share its id with a channel density. Our variables need the two apart."""
        taken = {name for imported in self.cells.values() for name in imported.cell.get("channels", ())}
        uses = sections["projections"] + [entry["poisson"] for entry in sections["inputs"] if "poisson" in entry]
        for old in taken & sections["synapses"].keys():
            new = f"{old}_synapse"
            while new in taken or new in sections["synapses"]:
                new += "_"
            sections["synapses"] = {new if name == old else name: each for name, each in sections["synapses"].items()}
            for use in uses:
                if use["synapse"] == old:
                    use["synapse"] = new

    def write(self) -> dict[str, Any]:
        self.network.only(
            "population", *_CONNECTIONS, "synapticConnection", "synapticConnectionWD", "explicitInput", "inputList"
        )
        self.populations = {element["id"]: self.population(element) for element in self.network.all("population")}
        for cell in (each for each in self.known.values() if each.tag in (*CELLS, *POINT_CELLS)):
            try:
                self.convert(cell)
            except InputError:
                self.unsupported.append(cell)
        self.read_connections()
        inputs = self.inputs()
        for name, imported in self.cell_of.items():
            if at := self.detected_at.get(name) or imported.place(Element("population", {}, self.network.where)):
                self.populations[name].setdefault("spike", {})["at"] = at
        sections = {
            "cells": {name: imported.cell for name, imported in self.cells.items()},
            "populations": self.populations,
            "synapses": {
                name: stimuli.convert_synapse(x) for name, x in self.known.items() if x.tag in stimuli.SYNAPSES
            }
            | dict(self.own_types.values()),
            "projections": self.projections(),
            "inputs": inputs,
        }
        self.rename_synapses(sections)
        for element in self.unsupported:
            warn(str(element.error("hhstream cannot import this, but nothing uses it, so it is left out")))
        return {key: section for key, section in sections.items() if section or key == "populations"}
