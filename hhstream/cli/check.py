"""`hhstream check`."""

from collections import Counter, defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NotRequired, TypedDict

import typer

from hhstream.analysis.tables import format_table
from hhstream.cli import console
from hhstream.errors import InputError

if TYPE_CHECKING:
    from hhstream.config import schema
    from hhstream.config.loading import Config
    from hhstream.network.parts import Network, Population
    from hhstream.network.values import Numbers
    from hhstream.program.plan import Plan

_READS = {"staggered": "τ⁻", "mean": "τ⁰", "predicted": "predicted"}


class _Range(TypedDict):
    least: float
    most: float
    unit: str


class _PopulationFacts(TypedDict):
    """The last three describe the largest cell of a branched population, which has so many distinct `shapes`."""

    size: int
    cell: str
    states: list[str]
    parameters: dict[str, _Range]
    shapes: NotRequired[int]
    sections: NotRequired[int]
    compartments: NotRequired[int]
    area_um2: NotRequired[float]


class _ProjectionFacts(TypedDict):
    source: str
    target: str
    synapse: str
    connections: int


class _Turn(TypedDict):
    """One filter's place in a step: its grid, and how it reads each of the others."""

    filter: str
    grid: str
    reads: dict[str, str]


class _Facts(TypedDict):
    """What --json prints."""

    populations: dict[str, _PopulationFacts]
    projections: list[_ProjectionFacts]
    steps: int
    dt_ms: float
    method: str
    refine_mv: float | None
    memory_bytes: int
    file_bytes: int
    schedules: NotRequired[dict[str, list[_Turn]]]
    sources: NotRequired[dict[str, str]]


def _schedule(population: "Population") -> list[_Turn]:
    schedule = population.schedule
    turns = []
    for name in schedule.order:
        sources = sorted(population.diagram.filters[name].reads)
        grid = "half" if name in schedule.half_grid else "whole"
        turns.append(_Turn(filter=name, grid=grid, reads={source: schedule.read(name, source) for source in sources}))
    return turns


def _parameter_values(population: "Population") -> dict[str, tuple["Numbers", str]]:
    """Return each parameter's values and its unit. For branched cells, they are those of all compartments."""
    import numpy as np

    from hhstream.config import units
    from hhstream.network.forest.starting import values_by_connection
    from hhstream.network.values import unit_of

    if (branched := population.branched) is None:
        return {name: (population.parameters[name], unit.name) for name, unit in population.parameter_units.items()}
    known = {name: each for diagram in branched.diagrams for name, each in diagram.parameters.items()}
    ids, _ = branched.cells.on_cells(branched.cells.where(branched.cells.is_compartment), np.arange(population.size))
    found = {}
    for name, values in branched.values.at(known, ids).items():
        unit = known[name].unit
        unit = units.working_unit(unit_of(known[name].default)) if unit is units.PLAIN else unit
        if len(by_connection := values_by_connection(branched, name)):
            values = by_connection
        found[name] = np.ravel(values)[~np.isnan(np.ravel(values))], population.shown_unit(unit).name
    return found


def _parameters(parts: list["Population"]) -> dict[str, _Range]:
    """Return the range of each parameter over the cells, in the unit in which expressions see it."""
    import numpy as np

    pieces = defaultdict(list)
    units = {}
    for part in parts:
        for name, (values, units[name]) in _parameter_values(part).items():
            pieces[name].append(np.ravel(values))
    ranges = {}
    for name, unit_name in units.items():
        joined = np.concatenate(pieces[name], dtype=float)
        if len(joined):
            ranges[name] = _Range(least=joined.min(), most=joined.max(), unit=unit_name)
    return ranges


def _states(parts: list["Population"]) -> list[str]:
    diagrams = [diagram for part in parts for diagram in (part.branched.diagrams if part.branched else [part.diagram])]
    return list(dict.fromkeys(name for diagram in diagrams for name in diagram.filters))


def _type_names(spec: "schema.Population") -> str:
    if spec.cell is None or isinstance(spec.cell, str):
        return spec.cell or "spike source"
    if not isinstance(spec.cell, list):
        return f"from {spec.cell.file}"
    names = list(dict.fromkeys(spec.cell))
    return ", ".join(names) if len(names) <= 4 else f"{len(names)} types"


def _populations(config: "Config", network: "Network") -> dict[str, _PopulationFacts]:
    populations = {}
    for name, spec in config.network.populations.items():
        parts = network.parts_of(name)
        facts = _PopulationFacts(
            size=network.size_of(name), cell=_type_names(spec), states=_states(parts), parameters=_parameters(parts)
        )
        for branched in (part.branched for part in parts if part.branched and not part.branched.values.are_points):
            shapes = branched.cells.shapes
            largest = max(shapes, key=lambda shape: shape.size)
            facts["shapes"] = len(shapes)
            facts["sections"] = len(largest.sections)
            facts["compartments"] = largest.size
            facts["area_um2"] = largest.areas.sum()
        populations[name] = facts
    return populations


def _projections(network: "Network") -> list[_ProjectionFacts]:
    """Count the connections for each source, target and synapse."""
    from hhstream.network.parts import is_hidden

    counts = Counter[tuple[str, str, str]]()
    for source, target, synapse, count in network.connections:
        if not is_hidden(source):
            counts[source, target, synapse] += count
    return [
        _ProjectionFacts(source=source, target=target, synapse=synapse, connections=count)
        for (source, target, synapse), count in counts.items()
    ]


def _read(path: Path, settings: list[str] | None) -> "Config":
    """A fit's config may lack a run. Its recordings and ranges are checked, and the model that it would write."""
    from hhstream.config.document import read_yaml
    from hhstream.config.overrides import parse_setting

    try:
        config = console.read_config(path, settings)
        if "fit" not in config.document.data:
            return config
    except InputError:
        written = read_yaml(path).data if path.suffix.lower() in (".yaml", ".yml") else None
        if not (isinstance(written, dict) and "fit" in written):
            raise
    from hhstream.fitting.description import read_description
    from hhstream.fitting.fitting import starting_config

    return starting_config(read_description(path, [parse_setting(setting) for setting in settings or ()]))


def _check(config: "Config") -> tuple["Plan", _Facts]:
    """Go as far towards a run as can be done without compiling, so that the same errors come up."""
    from hhstream.engine.estimates import estimate
    from hhstream.network.build import build_network
    from hhstream.network.recording.selection import plan_recording, total_steps, warn_of_rounded_times
    from hhstream.program.plan import Plan
    from hhstream.program.state import initial_state
    from hhstream.program.team import Team

    steps = total_steps(config)
    network = build_network(config)
    plan = Plan(network, config.run, plan_recording(config, network), Team())
    warn_of_rounded_times(config)
    initial_state(plan)
    plan.gap_sweeps()
    sizes = estimate(plan, steps)
    facts = _Facts(
        populations=_populations(config, network),
        projections=_projections(network),
        steps=steps,
        dt_ms=plan.dt,
        method=config.run.method,
        refine_mv=config.run.refine.tolerance if config.run.refine else None,
        memory_bytes=round(sizes.memory),
        file_bytes=round(sizes.file),
    )
    return plan, facts


def _print_parameters(populations: dict[str, _PopulationFacts]) -> None:
    rows = []
    for name, facts in populations.items():
        for key, seen in facts["parameters"].items():
            least = f"{seen['least']:.6g}"
            most = f"{seen['most']:.6g}"
            rows.append([name, key, least if least == most else f"{least} to {most}", seen["unit"]])
    if rows:
        print(f"\n{format_table(['population', 'parameter', 'in expressions', 'unit'], rows)}")


def _print_overview(facts: _Facts) -> None:
    from hhstream.engine.estimates import ASSUMED_RATE
    from hhstream.resources import readable_size

    rows = [
        [name, entry["size"], entry["cell"], ", ".join(entry["states"])] for name, entry in facts["populations"].items()
    ]
    print(format_table(["population", "cells", "type", "states"], rows))
    for name, entry in facts["populations"].items():
        if "compartments" in entry:
            which = "A cell" if entry["shapes"] == 1 else f"The largest of the {entry['shapes']:,} shapes"
            print(
                f"{which} of '{name}' has {entry['compartments']:,} compartments in {entry['sections']:,} sections, "
                f"and an area of {entry['area_um2']:,.0f} um2"
            )
    _print_parameters(facts["populations"])
    if facts["projections"]:
        print()
        print(format_table(list(facts["projections"][0]), [list(row.values()) for row in facts["projections"]]))
    refined = f", refined to {facts['refine_mv']:g} mV" if facts["refine_mv"] else ""
    print(f"\n{facts['steps']:,} steps of {facts['dt_ms']:g} ms with {facts['method']}{refined}")
    print(f"Memory: about {readable_size(facts['memory_bytes'])}")
    print(f"File size: about {readable_size(facts['file_bytes'])}, if cells fire at {ASSUMED_RATE:g} Hz")


def _print_schedule(population: str, turns: list[_Turn], method: str) -> None:
    from hhstream.model.stepping.methods import is_staggered

    remark = "" if is_staggered(method) else f" ({method} does not use it)"
    print(f"\nSchedule of {population}{remark}")
    rows = []
    for turn in turns:
        reads = ", ".join(f"{source} ({_READS[how]})" for source, how in turn["reads"].items())
        rows.append([turn["filter"], turn["grid"], reads])
    print(format_table(["filter", "grid", "reads"], rows))


def command(
    config: console.ConfigArgument,
    settings: console.SetOption = None,
    schedule: Annotated[
        bool, typer.Option("--schedule", help="Show each filter's grid, and how it reads the others.")
    ] = False,
    source: Annotated[bool, typer.Option("--source", help="Print the generated kernels instead.")] = False,
    as_json: console.JsonOption = False,
) -> None:
    """Validate a config, and estimate its memory and file size."""
    plan, facts = _check(_read(config, settings))
    if schedule:
        facts["schedules"] = {
            name.replace("\n", ", part "): _schedule(population)
            for name, population in plan.network.populations.items()
        }
    if source:
        from hhstream.backends.kernel_text import kernel_sources

        facts["sources"] = kernel_sources(plan)

    if as_json:
        console.print_json(facts)
    elif source:
        for name, text in facts["sources"].items():
            print(f"// population {name!a}\n{text}")
    else:
        _print_overview(facts)
        for name, turns in facts.get("schedules", {}).items():
            _print_schedule(name, turns, facts["method"])
