"""The values of a population's cells: area, parameters and initial state."""

from typing import Any

import numpy as np

from hhstream.config import schema, units
from hhstream.config.fields import AnyValue
from hhstream.config.places import Place, Problems
from hhstream.errors import suggest, warn
from hhstream.model.diagram import THRESHOLD, VOLTAGE
from hhstream.model.evaluation import evaluate
from hhstream.model.expression import Symbol, is_constant
from hhstream.model.steady_state import FALLBACK_VOLTAGE, find_steady_state
from hhstream.network.parts import Population
from hhstream.network.randomness import Stream
from hhstream.network.values import Numbers, Values, part_of

_SEARCH_BLOCK = 20_000  # cells; the search holds a Jacobian for each


def parameter_values(population: Population, name: str, value: AnyValue, place: Place) -> Values:
    known = population.diagram.parameters
    if name not in known:
        raise place.error(f"the cells of '{population.name}' have no parameter '{name}'. {suggest(name, known)}")
    sign = "conductance" if known[name].sign == "non-negative" else known[name].sign
    return Values(value, known[name].unit, place, sign)


def read_parameter(population: Population, name: str, value: AnyValue, stream: Stream, place: Place) -> Numbers:
    return parameter_values(population, name, value, place).for_cells(population.size, stream / name, population.area)


def set_parameters(population: Population, spec: schema.Population, stream: Stream) -> None:
    place, size, problems = population.place, population.size, Problems()
    if spec.area is not None:
        population.area = Values(spec.area, units.UM2, place / "area", "positive").for_cells(size, stream / "area")
    written = {name: (known.default, known.place) for name, known in population.diagram.parameters.items()}
    given = {name: (value, place / "parameters" / name) for name, value in spec.parameters.items()}
    for name, (value, at) in (written | given).items():
        with problems.collect():
            values = parameter_values(population, name, value, at)
            population.parameters[name] = values.for_cells(size, stream / "parameters" / name, population.area)
            population.parameter_units[name] = values.unit
    with problems.collect():
        if population.diagram.has_voltage:
            threshold = Values(spec.spike.threshold, units.MV, place / "spike" / "threshold")
            population.parameters[THRESHOLD] = threshold.for_cells(size, stream / "threshold")
            refractory = Values(spec.spike.refractory, units.MS, place / "spike" / "refractory", "non-negative")
            population.refractory = refractory.for_cells(size, stream / "refractory")
        elif spec.given("spike"):
            raise (place / "spike").error(f"'{spec.cell}' has no channels, so it has no voltage and no spikes")
    problems.report()


def _at_rest(population: Population, states: dict[str, Numbers]) -> dict[Symbol, Any]:
    """Return every symbol's value for the owned cells: these states, the parameters, and no input."""
    owned = slice(population.owned.start, population.owned.stop)
    values = {Symbol("state", name): value for name, value in states.items()}
    for each in population.diagram.filters.values():
        for symbol in each.change.symbols | each.rate.symbols | (each.tau.symbols if each.tau else set()):
            if symbol.role in ("parameter", "input"):
                values[symbol] = part_of(population.parameters.get(symbol.name, 0.0), owned)
            elif symbol.role == "received":
                values[symbol] = 0.0
    return values


def _settle(population: Population, states: dict[str, Numbers]) -> tuple[dict[str, Numbers], Any, Any]:
    """Return the steady state of the other filters given `states`, where it exists, and where it is stable."""
    unknown = [name for name in population.diagram.filters if name not in states]
    known = _at_rest(population, states)
    varied = any(np.ndim(value) for value in known.values())
    parts = [
        find_steady_state(
            population.diagram, unknown, {k: part_of(x, slice(n, n + _SEARCH_BLOCK)) for k, x in known.items()}
        )
        for n in (range(0, len(population.owned), _SEARCH_BLOCK) if varied else [0])
    ]

    def joined(arrays: list[Any]) -> Any:
        return np.concatenate(arrays) if varied else arrays[0][0]

    values = {name: joined([part.values[name] for part in parts]) for name in unknown}
    return values, joined([part.solved for part in parts]), joined([part.stable for part in parts])


def _given_states(population: Population, spec: schema.Population, stream: Stream) -> dict[str, Numbers]:
    diagram, problems = population.diagram, Problems()
    states = {name: 0.0 for name, each in diagram.filters.items() if each.kind in ("synapse", "release")}
    for name, value in spec.initial.items():
        at = population.place / "initial" / name
        with problems.collect():
            if name not in diagram.filters:
                raise at.error(f"'{name}' is not a state of these cells. {suggest(name, diagram.filters)}")
            values = Values(value, diagram.units.get(name, units.PLAIN), at)
            numbers = values.for_cells(population.size, stream / "initial" / name, population.area)
            if diagram.filters[name].kind in ("gate", "release") and np.any((numbers < 0) | (numbers > 1)):
                raise at.error("a gate's value lies between 0 and 1")
            states[name] = part_of(numbers, slice(population.owned.start, population.owned.stop))
    problems.report()
    return states


def check_time_constants(population: Population, states: dict[str, Numbers] | None = None) -> None:
    """Refuse a tau that is not positive: any at these `states`, or else those set by parameters alone."""
    values = _at_rest(population, states or {})
    for name, each in population.diagram.filters.items():
        if each.tau and (states or is_constant(each.tau)):
            (tau,) = evaluate([each.tau], values)
            if not np.all(tau > 0):
                cell = np.argmin(tau > 0)
                raise each.place.error(
                    f"the time constant of '{name}' must be positive, but is {np.ravel(tau)[cell]:g} ms "
                    f"in cell {population.owned.start + cell} of '{population.name}'"
                )


def set_initial_state(population: Population, spec: schema.Population, stream: Stream) -> None:
    """Give the named states their values, and all others their steady state given those."""
    states = _given_states(population, spec, stream)
    if not population.owned:
        population.initial = dict.fromkeys(population.diagram.filters, 0.0)
        return
    check_time_constants(population)
    values, solved, stable = _settle(population, states)
    note = None
    if population.diagram.has_voltage and VOLTAGE not in states and not np.all(stable):
        note = (
            f"no stable rest, and start at {FALLBACK_VOLTAGE:g} mV. Set 'initial: {{v: ...}}' to choose another start"
        )
        states[VOLTAGE] = np.where(stable, values[VOLTAGE], FALLBACK_VOLTAGE)[()]
        held, solved, _ = _settle(population, states)
        values = {name: np.where(stable, values[name], value)[()] for name, value in held.items()}
        solved = solved | stable
    elif not np.all(stable):
        note = "no stable steady state, and start at an unstable one. Set 'initial' to choose another start"
    if not np.all(solved):
        names = ", ".join(values)
        raise population.place.error(
            f"found no steady state of {names} for the cell '{spec.cell}'. Give these states values under "
            "'initial', or give their filters a 'guess' near the steady state"
        )
    population.initial = states | values
    check_time_constants(population, population.initial)
    if note:
        cells = "cells" if not np.any(stable) else f"{np.sum(~stable)} of the cells"
        warn(f"{cells} of '{population.name}' have {note}")
