"""`hhstream check`."""

from collections import Counter
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hhstream.analysis.tables import format_table
from hhstream.cli import console

if TYPE_CHECKING:
    from hhstream.network.parts import Cable, Population
    from hhstream.program.plan import Plan

_READS = {"staggered": "τ⁻", "mean": "τ⁰", "predicted": "predicted"}


def _schedules(plan: "Plan") -> dict[str, list[dict[str, Any]]]:
    return {
        name.replace("\n", ", part "): [
            {
                "filter": key,
                "grid": "half" if key in population.schedule.half_grid else "whole",
                "reads": {
                    source: population.schedule.read(key, source)
                    for source in sorted(population.diagram.filters[key].reads)
                },
            }
            for key in population.schedule.order
        ]
        for name, population in plan.network.populations.items()
    }


def _sources(plan: "Plan") -> dict[str, str]:
    from hhstream.backends.kernel_text import kernel_sources

    return kernel_sources(plan)


def _parameters(population: "Population") -> dict[str, dict[str, Any]]:
    """Return the range of each parameter over the cells, in the unit in which expressions see it."""
    import numpy as np

    gathered: dict[str, Any] = {}
    for part in population.cable.holders if population.cable else [population]:
        for name, unit in part.parameter_units.items():
            gathered[name] = np.append(gathered.get(name, [[]])[0], part.parameters[name]), unit

    return {
        name: {"least": np.min(values), "most": np.max(values), "unit": unit.name}
        for name, (values, unit) in gathered.items()
        if np.size(values)
    }


def _states(population: "Population") -> list[str]:
    parts = population.cable.holders if population.cable else [population]
    return list(dict.fromkeys(name for part in parts for name in part.diagram.filters))


def _shape(cable: "Cable") -> dict[str, float]:
    return {
        "sections": len(cable.shape.sections),
        "compartments": cable.shape.size,
        "area_um2": cable.shape.areas.sum(),
    }


def _print_parameters(populations: dict[str, Any]) -> None:
    rows = []
    for name, facts in populations.items():
        for key, seen in facts["parameters"].items():
            ends = dict.fromkeys(f"{seen[end]:.6g}" for end in ("least", "most"))
            rows.append([name, key, " to ".join(ends), seen["unit"]])
    if rows:
        print(f"\n{format_table(['population', 'parameter', 'in expressions', 'unit'], rows)}")


def _print_overview(facts: dict[str, Any]) -> None:
    from hhstream.engine.estimates import ASSUMED_RATE
    from hhstream.resources import readable_size

    rows = [
        [name, entry["size"], entry["cell"], ", ".join(entry["states"])] for name, entry in facts["populations"].items()
    ]
    print(format_table(["population", "cells", "type", "states"], rows))
    for name, entry in facts["populations"].items():
        if "compartments" in entry:
            print(
                f"A cell of '{name}' has {entry['compartments']:,} compartments in {entry['sections']:,} sections, "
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
    from hhstream.engine.estimates import estimate
    from hhstream.model.stepping.methods import is_staggered
    from hhstream.network.build import build_network
    from hhstream.network.parts import is_hidden
    from hhstream.network.recording.selection import plan_recording, total_steps, warn_of_rounded_times
    from hhstream.program.plan import Plan
    from hhstream.program.state import initial_state
    from hhstream.program.team import Team

    loaded = console.read_config(config, settings)
    steps, network = total_steps(loaded), build_network(loaded)
    plan = Plan(network, loaded.run, plan_recording(loaded, network), Team())
    warn_of_rounded_times(loaded)
    initial_state(plan)
    plan.gap_sweeps()
    sizes, specs = estimate(plan, steps), loaded.network.populations
    states = {name: _states(population) for name, population in network.populations.items()}
    shapes = {cable.holders[0].name: _shape(cable) for cable in network.cables}
    counts = Counter[tuple[str, ...]]()
    for *kind, count in network.connections:
        if not is_hidden(kind[0]):
            counts[tuple(kind)] += count
    facts: dict[str, Any] = {
        "populations": {
            name: {"size": network.sizes[name], "cell": spec.cell or "spike source", "states": states.get(name, [])}
            | {"parameters": _parameters(network.populations[name]) if name in states else {}}
            | shapes.get(name, {})
            for name, spec in specs.items()
        },
        "projections": [
            dict(zip(("source", "target", "synapse", "connections"), (*kind, count), strict=True))
            for kind, count in counts.items()
        ],
        "steps": steps,
        "dt_ms": plan.dt,
        "method": loaded.run.method,
        "refine_mv": loaded.run.refine and loaded.run.refine.tolerance,
        "memory_bytes": round(sizes.memory),
        "file_bytes": round(sizes.file),
    }
    facts |= {"schedules": _schedules(plan)} if schedule else {}
    facts |= {"sources": _sources(plan)} if source else {}
    if as_json:
        console.print_json(facts)
    elif source:
        for name, text in facts["sources"].items():
            print(f"// population {name!a}\n{text}")
    else:
        _print_overview(facts)
        for name, filters in facts.get("schedules", {}).items():
            print(
                f"\nSchedule of {name}"
                + ("" if is_staggered(loaded.run.method) else f" ({loaded.run.method} does not use it)")
            )
            reads = [", ".join(f"{key} ({_READS[how]})" for key, how in row["reads"].items()) for row in filters]
            print(
                format_table(
                    ["filter", "grid", "reads"],
                    [[r["filter"], r["grid"], text] for r, text in zip(filters, reads, strict=True)],
                )
            )
