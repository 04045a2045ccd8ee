"""A LEMS simulation as a whole config: its network, its length and step, and what it records."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from hhstream.errors import shorten, warn
from hhstream.formats.neuroml import written
from hhstream.formats.neuroml.cells import ImportedCell
from hhstream.formats.neuroml.elements import Element
from hhstream.formats.neuroml.files import read_model
from hhstream.formats.neuroml.networks import NetworkWriter
from hhstream.formats.neuroml.populations import Populations

_QUANTITY = re.compile(
    r"(?P<cell>\w+\[\d+\]|\w+/\d+/\w+)/(?:(?P<segment>\d+)/)?"
    r"(?:(?P<state>\w+)|\w+/membraneProperties\w*/(?P<density>\w+)/\w+/(?P<gate>\w+)/q)"
)


@dataclass
class _Recording:
    """The cells and places from which one variable of a population is wanted."""

    cells: set[int] = field(default_factory=set)
    places: list[str] = field(default_factory=list)  # none in a cell of one compartment


def _variable(quantity: re.Match[str], imported: ImportedCell) -> str | None:
    """Return our name for a state or a gate, if the cell has it."""
    if state := quantity["state"]:
        if state in imported.renamed:
            return imported.renamed[state]
        name = state.replace("caConc", "ca")
        return name if name == "v" or name in imported.cell.get("states", {}) else None
    channel = imported.channels.get(quantity["density"])
    gates = imported.cell["channels"][channel].get("gates", {}) if channel else {}
    return f"{channel}.{quantity['gate']}" if quantity["gate"] in gates else None


def _record(column: Element, populations: Populations, recordings: dict[tuple[str, str], _Recording]) -> bool:
    """Add what a line of a display or a column of a file asks for. Returns whether we can record it."""
    quantity = _QUANTITY.fullmatch(column["quantity"])
    if not quantity:
        return False
    where = Element(column.tag, {"cell": quantity["cell"], "segmentId": quantity["segment"] or "0"}, column.where)
    member = populations.member(where, "cell")
    imported = populations.cell_of.get(member.population)
    if imported is None or (variable := _variable(quantity, imported)) is None:
        return False
    recording = recordings.setdefault((member.population, variable), _Recording())
    recording.cells.add(member.number)
    place = imported.place(where)
    if place is not None and place not in recording.places:
        recording.places.append(place)
    return True


def _traces(simulation: Element, populations: Populations) -> list[written.Trace]:
    """A variable is recorded from all the cells and places for which any display or output file asks."""
    recordings: dict[tuple[str, str], _Recording] = {}
    left_out = []
    for output in simulation.children:
        for column in output.all("Line", "OutputColumn"):
            if not _record(column, populations, recordings):
                left_out.append(column)
    if left_out:
        first = left_out[0]
        more = f", nor are {len(left_out) - 1} more" if len(left_out) > 1 else ""
        warn(first.message(f"{shorten(first['quantity'])} is not recorded{more}. Add them under 'record'"))
    traces = []
    for (population, variable), recording in recordings.items():
        trace = written.Trace(population=population, variables=[variable], cells=sorted(recording.cells))
        if recording.places:
            trace["at"] = recording.places
        traces.append(trace)
    return traces


def _simulation(elements: list[Element]) -> Element | None:
    """Return the one that the <Target> names, or else the first."""
    simulations = {each["id"]: each for each in elements if each.tag == "Simulation"}
    for element in elements:
        if element.tag == "Target":
            return element.target("component", simulations)
    return next(iter(simulations.values()), None)


def translate_model(path: Path, temperature: float | None) -> written.Config:
    """Return a whole config if the file holds a simulation, and otherwise one that has only its `network`."""
    elements = read_model(path)
    simulation = _simulation(elements)
    writer = NetworkWriter(path, elements, temperature, simulation)
    if simulation is None:
        return written.Config(network=writer.write())
    run = written.Run(duration=simulation.written("length", "ms"), dt=simulation.written("step", "ms"))
    if "seed" in simulation.attributes:
        run["seed"] = int(simulation.number("seed"))
    config = written.Config(network=writer.write(), run=run)
    if traces := _traces(simulation, writer.populations):
        config["record"] = written.Record(traces=traces)
    return config
