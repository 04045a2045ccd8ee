"""A LEMS simulation as a whole config: its network, its length and step, and what it records."""

import re
from pathlib import Path
from typing import Any

from hhstream.errors import shorten, warn
from hhstream.formats.neuroml.elements import Element, read_model
from hhstream.formats.neuroml.networks import NetworkWriter

_QUANTITY = re.compile(
    r"(?P<cell>\w+\[\d+\]|\w+/\d+/\w+)/(?:(?P<segment>\d+)/)?"
    r"(?:(?P<state>v|u|U|w|caConc2?)|\w+/membraneProperties\w*/(?P<density>\w+)/\w+/(?P<gate>\w+)/q)"
)


def _variable(quantity: re.Match[str], population: str, writer: NetworkWriter) -> str | None:
    if (imported := writer.cell_of.get(population)) is None:
        return None
    if state := quantity["state"]:
        name = state.replace("Conc", "")
        return name if name == "v" or name in imported.cell.get("states", {}) else None
    channel = imported.channels.get(quantity["density"])
    gates = imported.cell["channels"][channel].get("gates", {}) if channel else {}
    return f"{channel}.{quantity['gate']}" if quantity["gate"] in gates else None


def _traces(simulation: Element, writer: NetworkWriter) -> list[dict[str, Any]]:
    """A variable is recorded from all the cells and places for which any display or output file asks."""
    cells: dict[tuple[str, str], set[int]] = {}
    places: dict[tuple[str, str], dict[str | None, None]] = {}
    left_out = []
    for column in (each for output in simulation.children for each in output.all("Line", "OutputColumn")):
        if quantity := _QUANTITY.fullmatch(column["quantity"]):
            where = Element(
                column.tag, {"cell": quantity["cell"], "segmentId": quantity["segment"] or "0"}, column.where
            )
            population, cell = writer.cell(where, "cell")
            if variable := _variable(quantity, population, writer):
                cells.setdefault((population, variable), set()).add(cell)
                places.setdefault((population, variable), {})[writer.cell_of[population].place(where)] = None
                continue
        left_out.append(column)
    if left_out:
        more = f", nor are {len(left_out) - 1} more" if left_out[1:] else ""
        warn(
            str(left_out[0].error(f"{shorten(left_out[0]['quantity'])} is not recorded{more}. Add them under 'record'"))
        )
    return [
        {"population": population, "variables": [variable], "cells": sorted(chosen)}
        | ({} if None in places[population, variable] else {"at": list(places[population, variable])})
        for (population, variable), chosen in cells.items()
    ]


def _simulation(elements: list[Element]) -> Element | None:
    simulations = {each["id"]: each for each in elements if each.tag == "Simulation"}
    targets = [each for each in elements if each.tag == "Target"]
    return targets[0].target("component", simulations) if targets else next(iter(simulations.values()), None)


def translate_model(path: Path, temperature: float | None) -> dict[str, Any]:
    """Return a whole config if the file holds a simulation, and otherwise one that has only its `network`."""
    elements = read_model(path)
    if (simulation := _simulation(elements)) is None:
        return {"network": NetworkWriter(path, elements, temperature).write()}
    writer = NetworkWriter(path, elements, temperature, simulation)
    run: dict[str, Any] = {"duration": simulation.written("length", "ms"), "dt": simulation.written("step", "ms")}
    config = {"network": writer.write(), "run": run}
    if "seed" in simulation.attributes:
        run["seed"] = int(simulation.number("seed"))
    if traces := _traces(simulation, writer):
        config["record"] = {"traces": traces}
    return config
