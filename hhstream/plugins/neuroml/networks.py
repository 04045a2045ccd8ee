"""A NeuroML model as one of our networks."""

import os
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

from hhstream.config.document import from_python
from hhstream.config.loading import load_config
from hhstream.errors import InputError, collected_warnings, warn
from hhstream.network.build import build_network
from hhstream.plugins.neuroml import stimuli
from hhstream.plugins.neuroml.cells import POOLS, convert_cell
from hhstream.plugins.neuroml.channels import CHANNELS
from hhstream.plugins.neuroml.elements import Element, number_text, read_model

_COMPONENTS = (
    *CHANNELS,
    *POOLS,
    *stimuli.SYNAPSES,
    *stimuli.INPUTS,
    *stimuli.SOURCES,
    "cell",
    "morphology",
    "biophysicalProperties",
)
_CONNECTIONS = {
    "projection": ("connection", "connectionWD"),
    "electricalProjection": ("electricalConnection", "electricalConnectionInstance", "electricalConnectionInstanceW"),
}
_CELL_PATH = re.compile(r"(?:\.\.?/)?(?:(?P<population>\w+)[/\[])?(?P<cell>[0-9]{1,9})(?:\]|/\w*/?)?")
_MOST_CELLS = 10**7


def _one_or_each(values: list[str]) -> str | list[str]:
    return values[0] if len(set(values)) == 1 else values


class _NetworkWriter:
    def __init__(self, path: Path) -> None:
        self.known: dict[str, Element] = {}
        self.types: dict[str, Element] = {}
        networks, self.unsupported = [], []
        for element in read_model(path):
            if element.tag == "network":
                networks.append(element)
            elif element.tag == "ComponentType":
                self.types[element["name"]] = element
            elif "id" in element.attributes and self.known.setdefault(element["id"], element) is not element:
                raise element.error(f"this id is also used at {self.known[element['id']].where}")
            elif element.tag not in _COMPONENTS:  # whatever uses it is refused
                self.unsupported.append(element)
        if len(networks) > 1:
            raise networks[1].refuse("a model can have only one network")
        cells = [element for element in self.known.values() if element.tag == "cell"]
        if not networks and not cells:
            if self.unsupported:
                raise self.unsupported[0].refuse()
            raise InputError(f"{path}: this holds no cell and no network. Import the file that includes it")
        alone = [
            Element("population", {"id": cell["id"], "component": cell["id"], "size": "1"}, cell.where)
            for cell in cells
        ]
        self.network = networks[0] if networks else Element("network", {}, str(path), alone)
        temperature = self.network.number("temperature", "degC") if "temperature" in self.network.attributes else None
        used = {population.attributes.get("component") for population in self.network.all("population")}
        self.cells = {}
        for cell in cells:
            try:
                self.cells[cell["id"]] = convert_cell(cell, self.known, self.types, temperature)
            except InputError:
                if cell["id"] in used:
                    raise
                self.unsupported.append(cell)
        self.populations: dict[str, Element] = {}
        self.indices: dict[str, Any] = {}  # by population: the ids of its instances, in order

    def population(self, element: Element) -> dict[str, Any]:
        instances = element.only("instance", "layout")
        ids = [int(instance.number("id")) for instance in instances if instance.tag == "instance"]
        size = element.number("size", default=float(len(ids)))
        if not (size.is_integer() and 0 <= size <= _MOST_CELLS) or (ids and size != len(set(ids))):
            raise element.error("its size must be a whole number, and agree with its instances")
        if self.populations.setdefault(element["id"], element) is not element:
            raise element.error("another population has this id")
        self.indices[element["id"]] = {identity: n for n, identity in enumerate(ids)} or range(int(size))
        component = element.target("component", self.known)
        if component.tag in stimuli.SOURCES:
            return stimuli.convert_source(component, int(size))
        if component.tag != "cell":
            raise element.refuse(f"its component is the <{component.tag}> at {component.where}, which is not supported")
        return {"size": int(size), "cell": component["id"], **self.cells[component["id"]][1]}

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

    def projections(self) -> list[dict[str, Any]]:
        rows: dict[tuple[str, str, str], list[Any]] = defaultdict(list)

        def add(element: Element, ends: list[tuple[str, int]], synapse: Element, *, electrical: bool) -> None:
            element.only()
            weight = stimuli.strength(synapse, element.number("weight", default=1.0))
            if electrical != (synapse.tag == "gapJunction"):
                raise element.error(f"this kind of connection cannot use the <{synapse.tag}> '{synapse['id']}'")
            delay = f"{number_text(element.number('delay', 'ms', 0.0))} ms"
            rows[ends[0][0], ends[1][0], synapse["id"]].append(([ends[0][1], ends[1][1]], weight, delay))

        for projection in self.network.all(*_CONNECTIONS):
            electrical = projection.tag == "electricalProjection"
            for element in projection.only(*_CONNECTIONS[projection.tag]):
                sides = [
                    (f"{side}Cell{'' if electrical else 'Id'}", projection[f"{side}synapticPopulation"])
                    for side in ("pre", "post")
                ]
                synapse = (element if electrical else projection).target("synapse", self.known)
                add(element, [self.cell(element, *side) for side in sides], synapse, electrical=electrical)
        for element in self.network.all("synapticConnection", "synapticConnectionWD"):
            add(
                element,
                [self.cell(element, side) for side in ("from", "to")],
                element.target("synapse", self.known),
                electrical=False,
            )
        return [
            {
                "source": source,
                "target": target,
                "synapse": synapse,
                "connect": {"pairs": list(pairs)},
                "weight": _one_or_each(list(weights)),
            }
            | ({} if set(delays) == {"0 ms"} else {"delay": _one_or_each(list(delays))})
            for (source, target, synapse), connections in rows.items()
            for pairs, weights, delays in [zip(*connections, strict=True)]
        ]

    def inputs(self) -> list[dict[str, Any]]:
        uses: list[Any] = [(item, item.target("input", self.known), None) for item in self.network.all("explicitInput")]
        for listed in self.network.all("inputList"):
            uses += [
                (item, listed.target("component", self.known), listed["population"])
                for item in listed.only("input", "inputW")
            ]
        groups: dict[tuple[Element, float, str, int], dict[int, None]] = defaultdict(dict)
        for element, source, population in uses:
            name, cell = self.cell(element, "target", population)
            kind, repeat = (source, element.number("weight", default=1.0), name), 0
            while cell in groups[*kind, repeat]:  # a cell that is listed twice gets the input twice
                repeat += 1
            groups[*kind, repeat][cell] = None
        return [
            {"target": name, **({} if len(cells) == len(self.indices[name]) else {"cells": sorted(cells)}), **written}
            for (source, weight, name, _), cells in groups.items()
            for written in stimuli.convert_input(source, weight, self.known)
        ]

    def rename_synapses(self, sections: dict[str, Any]) -> None:
        """NeuroML lets a synapse share its id with a channel density. Our variables need the two apart."""
        taken = {name for cell, _ in self.cells.values() for name in cell["channels"]}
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
        sections = {
            "cells": {name: cell for name, (cell, _) in self.cells.items()},
            "populations": {element["id"]: self.population(element) for element in self.network.all("population")},
            "synapses": {
                name: stimuli.convert_synapse(x) for name, x in self.known.items() if x.tag in stimuli.SYNAPSES
            },
            "projections": self.projections(),
            "inputs": self.inputs(),
        }
        self.rename_synapses(sections)
        for element in self.unsupported:
            warn(str(element.error("hhstream cannot import this, but nothing uses it, so it is left out")))
        return {key: section for key, section in sections.items() if section or key == "populations"}


def import_network(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the network of a NeuroML 2 file, checked and ready for a config's `network` key."""
    network = _NetworkWriter(Path(path)).write()
    with collected_warnings():
        build_network(load_config(from_python({"network": network, "run": {"duration": 0}}, f"{path}, as imported")))
    return network
