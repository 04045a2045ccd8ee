"""The values of a population's cells: area, parameters and initial state."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from hhstream.config import schema, units
from hhstream.config.fields import AnyValue
from hhstream.config.places import Place, Problems
from hhstream.errors import InputError, suggest, warn
from hhstream.model.assembly import Wiring, assemble
from hhstream.model.cells.cell_types import CellType
from hhstream.model.cells.channel_noise import is_noise_port
from hhstream.model.cells.kinetic_schemes import equilibrium
from hhstream.model.diagram import REFRACTORY, THRESHOLD, VOLTAGE, Diagram
from hhstream.model.steady_state import FALLBACK_VOLTAGE, find_steady_state
from hhstream.model.stepping.schedule import make_schedule
from hhstream.model.symbolic.evaluation import evaluate
from hhstream.model.symbolic.expression import Symbol, is_constant, names_in
from hhstream.network.inputs.random import white_noise
from hhstream.network.parts import Population, shown_name
from hhstream.network.randomness import Stream
from hhstream.network.values import Numbers, Recipients, Values, part_of, sign_rule, unit_of

_SEARCH_BLOCK = 20_000  # cells; the search holds a Jacobian for each
Flags = np.bool_ | NDArray[np.bool_]  # one for all cells, or one for each


def new_population(name: str, size: int, owned: range, place: Place, cell: CellType, wiring: Wiring) -> Population:
    diagram = assemble(cell, wiring)
    return Population(
        name=name,
        size=size,
        owned=owned,
        place=place,
        cell=cell,
        wiring=wiring,
        diagram=diagram,
        schedule=make_schedule(diagram),
    )


def parameter_values(population: Population, name: str, value: AnyValue, place: Place) -> Values:
    """Return how to read `value` for one of the cells' parameters: in its unit, and with its rule of sign."""
    known = population.diagram.parameters
    if name not in known:
        raise place.error(
            f"the cells of '{shown_name(population.name)}' have no parameter '{name}'. {suggest(name, known)}"
        )
    return Values(value, known[name].unit, place, sign_rule(known[name].sign))


def read_parameter(population: Population, name: str, value: AnyValue, stream: Stream, place: Place) -> Numbers:
    return parameter_values(population, name, value, place).for_each(population.recipients(), stream / name)


def set_area(population: Population, spec: schema.Population, stream: Stream) -> None:
    """Give the cells their area in um2. Without one, a capacitance in pF marks a cell that is described as a whole."""
    if spec.area is not None:
        values = Values(spec.area, units.UM2, population.place / "area", "positive")
        population.area = values.for_each(population.recipients(), stream / "area")
    elif known := population.cell.diagram.parameters.get("capacitance"):
        unit = unit_of(spec.parameters.get("capacitance", known.default))
        if unit and unit.dimension == units.WHOLE_CELL_UNITS[units.CAPACITANCE].dimension:
            population.area = units.WHOLE_CELL


def set_parameters(population: Population, given: Mapping[str, AnyValue], stream: Stream) -> None:
    """Give every parameter its values: those in `given`, or else the cell type's."""
    problems = Problems()
    recipients = population.recipients()
    written = {name: (known.default, known.place) for name, known in population.diagram.parameters.items()}
    own = {name: (value, population.place / "parameters" / name) for name, value in given.items()}
    for name, (value, at) in (written | own).items():
        with problems.collect():
            values = parameter_values(population, name, value, at)
            population.parameters[name] = values.for_each(recipients, stream / "parameters" / name)
            population.parameter_units[name] = population.shown_unit(values.unit)
    problems.report()


def set_threshold(population: Population, spec: schema.Population, stream: Stream, place: Place | None = None) -> None:
    """Give the cells their spike threshold (mV) and refractory period (ms)."""
    place = place or population.place / "spike"
    recipients = population.recipients()
    if population.diagram.spike:
        threshold = Values(spec.spike.threshold, units.MV, place / "threshold")
        population.parameters[THRESHOLD] = threshold.for_each(recipients, stream / "threshold")
        refractory = Values(spec.spike.refractory, units.MS, place / "refractory", "non-negative")
        population.refractory = refractory.for_each(recipients, stream / "refractory")
        if population.diagram.resets_voltage:
            population.parameters[REFRACTORY] = population.refractory
    elif spec.given("spike"):
        raise place.error(f"'{spec.cell}' has no channels, so it has no voltage and no spikes")


def add_channel_noise(population: Population, stream: Stream, dt: float) -> None:
    """Feed unit white noise to each noisy channel. Its clock has two ticks in a step, so that it fits both grids."""
    ports: set[str] = set()
    for each in population.diagram.filters.values():
        ports |= names_in(each.change, "input")
    for port in sorted(filter(is_noise_port, ports)):
        noise = white_noise.Input(None, 0.0, math.inf, population.place, (stream / port).key, dt / 2, port, 0.0, 1.0)
        population.inputs.append(noise)


def check_reset(population: Population) -> None:
    """Try the reset on the initial state. The run checks it again at every spike."""
    rule = population.diagram.spike
    place = population.place / "spike" / "reset"
    if not (rule and rule.reset and population.owned):
        return
    side = "below" if rule.falling else "above"
    threshold = population.own(population.parameters[THRESHOLD])
    if not population.diagram.resets_voltage:
        if not population.cell.is_excitable:
            raise place.error(
                f"this leaves v {side} the threshold, and no channel brings it back. Add v, as in {{v: -65 mV}}"
            )
        return
    value = dict(rule.reset)[VOLTAGE]
    known = {each: population.own(population.parameters.get(each.name, 0.0)) for each in value.symbols}
    (after,) = evaluate([value], known | _at_rest(population, population.initial | {VOLTAGE: threshold}))
    after, threshold = np.broadcast_arrays(after, threshold)
    wrong = ~(after > threshold if rule.falling else after < threshold)
    if wrong.any():
        raise (place / VOLTAGE).error(
            f"this leaves v at {after[wrong][0]:g} mV, which is at or {side} the threshold of "
            f"{threshold[wrong][0]:g} mV. "
            "The cell would fire for ever"
        )


def _at_rest(population: Population, states: dict[str, Numbers]) -> dict[Symbol, Numbers]:
    """Return every symbol's value for the owned cells: these states, the parameters, and no input."""
    owned = slice(population.owned.start, population.owned.stop)
    values = {Symbol("state", name): value for name, value in states.items()}
    for each in population.diagram.filters.values():
        for symbol in each.derivative.symbols | each.rate.symbols | (each.tau.symbols if each.tau else set()):
            if symbol.role in ("parameter", "input"):
                values[symbol] = part_of(population.parameters.get(symbol.name, 0.0), owned)
            elif symbol.role == "received":
                values[symbol] = 0.0
    return values


def settle(population: Population, states: dict[str, Numbers]) -> tuple[dict[str, Numbers], Flags, Flags]:
    """Return the steady state of the other filters given `states`, where it exists, and where it is stable.

    Each has an entry for each owned cell. If all cells are alike, one is solved, and each is a single value.
    """
    unknown = [name for name in population.diagram.filters if name not in states]
    known = _at_rest(population, states)
    if not any(np.ndim(value) for value in known.values()):
        one = find_steady_state(population.diagram, unknown, known)
        return {name: one.values[name][0] for name in unknown}, one.solved[0], one.stable[0]
    parts = []
    for first in range(0, len(population.owned), _SEARCH_BLOCK):
        block = slice(first, first + _SEARCH_BLOCK)
        in_block = {symbol: part_of(value, block) for symbol, value in known.items()}
        parts.append(find_steady_state(population.diagram, unknown, in_block))
    values = {}
    for name in unknown:
        values[name] = np.concatenate([part.values[name] for part in parts])
    return values, np.concatenate([part.solved for part in parts]), np.concatenate([part.stable for part in parts])


def complete_schemes(population: Population, states: dict[str, Numbers]) -> None:
    """Where some states of a scheme are given, the others are empty."""
    schemes = {each.scheme.name: each.scheme for each in population.diagram.filters.values() if each.scheme}
    for scheme in schemes.values():
        if given := [name for name in scheme.states if name in states]:
            if not np.allclose(sum(states[name] for name in given), 1, atol=1e-6, rtol=0):
                raise (population.place / "initial" / given[0]).error(
                    f"the given states of '{scheme.name}' have to sum to 1"
                )
            states |= {name: 0.0 for name in scheme.states if name not in given}


def default_states(population: Population) -> dict[str, Numbers]:
    """Return, for the owned cells, the states that the model itself does not start at rest."""
    filters = population.diagram.filters
    states: dict[str, Numbers] = {name: 0.0 for name, each in filters.items() if each.kind in ("synapse", "release")}
    for name, each in filters.items():
        if each.initial is not None:
            values = {symbol: population.own(population.parameters[symbol.name]) for symbol in each.initial.symbols}
            states[name] = evaluate([each.initial], values)[0][()]
    return states


def read_state(
    diagram: Diagram, name: str, value: AnyValue, recipients: Recipients, stream: Stream, place: Place
) -> Numbers:
    """Return the value at which `initial` starts a state."""
    if name not in diagram.filters:
        raise place.error(f"'{name}' is not a state of these cells. {suggest(name, diagram.filters)}")
    numbers = Values(value, diagram.units.get(name, units.PLAIN), place).for_each(recipients, stream / "initial" / name)
    if diagram.filters[name].kind in ("gate", "release", "scheme") and np.any((numbers < 0) | (numbers > 1)):
        raise place.error("a gate's value lies between 0 and 1")
    return numbers


def given_states(population: Population, given: Mapping[str, AnyValue], stream: Stream) -> dict[str, Numbers]:
    """Return, for the owned cells, the states that do not start at rest."""
    problems = Problems()
    states = default_states(population)
    for name, value in given.items():
        with problems.collect():
            place = population.place / "initial" / name
            numbers = read_state(population.diagram, name, value, population.recipients(), stream, place)
            states[name] = population.own(numbers)
    problems.report()
    complete_schemes(population, states)
    return states


def outward_current(population: Population, states: dict[str, Numbers]) -> Numbers:
    """Return the membrane current of the owned cells, in uA/cm2, with all other states at rest given `states`."""
    values = _at_rest(population, states | settle(population, states)[0])
    (slope,) = evaluate([population.diagram.filters[VOLTAGE].derivative], values)
    return -slope * population.own(population.parameters["capacitance"])


def _without_rest(
    population: Population, states: dict[str, Numbers], values: dict[str, Numbers], cell: str | None
) -> InputError:
    """Return the error for cells whose steady state was not found, with the cause if a kinetic scheme is it."""
    known = _at_rest(population, values | states)
    for each in population.diagram.filters.values():
        if each.scheme and each.name in values and np.isnan(equilibrium(each.scheme, known)[each.name]).any():
            return each.place.error(
                f"the scheme '{each.scheme.name}' has no unique equilibrium at the start, "
                f"where some of its rates are 0. "
                "Give its states values under the population's 'initial'"
            )
    return population.place.error(
        f"found no steady state of {', '.join(values)} for the cell '{cell}'. Give these states values under "
        "'initial', or give their filters a 'guess' near the steady state"
    )


def check_time_constants(population: Population, states: dict[str, Numbers] | None = None) -> None:
    """Refuse a tau that is not positive: any at these `states`, or else those set by parameters alone."""
    values = _at_rest(population, states or {})
    for name, each in population.diagram.filters.items():
        if each.tau and (states or is_constant(each.tau)):
            (tau,) = evaluate([each.tau], values)
            if not np.all(tau > 0):
                entry = int(np.argmin(tau > 0))
                whole, cell = population.whereabouts(population.owned.start + entry)
                raise each.place.error(
                    f"the time constant of '{name}' must be positive, but is {np.ravel(tau)[entry]:g} ms "
                    f"in cell {cell} of '{whole}'"
                )


def set_initial_state(population: Population, states: dict[str, Numbers], cell: str | None) -> None:
    """Give `states` their values, and all others their steady state given those."""
    if not population.owned:
        population.initial = dict.fromkeys(population.diagram.filters, 0.0)
        return
    check_time_constants(population)
    values, solved, stable = settle(population, states)
    note = None
    if population.diagram.has_voltage and VOLTAGE not in states and not np.all(stable):
        note = (
            f"no stable rest, and start at {FALLBACK_VOLTAGE:g} mV. Set 'initial: {{v: ...}}' to choose another start"
        )
        states[VOLTAGE] = np.where(stable, values[VOLTAGE], FALLBACK_VOLTAGE)[()]
        held, solved, _ = settle(population, states)
        values = {name: np.where(stable, values[name], value)[()] for name, value in held.items()}
        solved = solved | stable
    elif not np.all(stable):
        note = "no stable steady state, and start at an unstable one. Set 'initial' to choose another start"
    if not np.all(solved):
        raise _without_rest(population, states, values, cell)
    population.initial = states | values
    check_time_constants(population, population.initial)
    if note:
        cells = "cells" if not np.any(stable) else f"{np.sum(~stable)} of the cells"
        warn(f"{cells} of '{shown_name(population.name)}' have {note}")
