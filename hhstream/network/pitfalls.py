"""Warnings about models that run, but may not do what their author meant."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from hhstream.config import units
from hhstream.config.places import Place
from hhstream.errors import InputError, warn
from hhstream.model.assembly import scope_of
from hhstream.model.cells.conservation import conserved_states
from hhstream.model.odd_units import warn_of_odd_units
from hhstream.model.scope import Scope
from hhstream.model.symbolic.expression import Expr
from hhstream.network.given_units import GivenUnit, Uses, given_units, own_units
from hhstream.network.parts import Population


def _warn_of_rates_in_two_units(given: list[GivenUnit]) -> None:
    """Warn of a name that is given in Hz in one place, and per ms in another."""
    per_ms = {each.name: each.place for each in given if each.unit == units.PER_MS}
    for each in given:
        if each.unit == units.HZ and each.name in per_ms:
            warn(
                f"{each.place}: expressions see this value of '{each.name}' in Hz, but the one at "
                f"{per_ms.pop(each.name)} per ms. Give '{each.name}' a unit in its cell, and all are converted to that"
            )


def _recorded_formulas(population: Population, uses: Uses) -> list[tuple[Expr, Place, Scope]]:
    """Return what the traces record, each with the scope in which it was read."""
    recorded = []
    for trace, place in uses.traces:
        names = trace.variables if trace.given("variables") or not trace.define else trace.define
        scope = scope_of(population.diagram, uses.shared)
        with suppress(InputError):  # which is reported when the trace is built, unless other cells have these names
            scope.declare_own({}, trace.define, place)
            for name in names:
                if name in trace.define:
                    recorded.append((scope[name], place / "define" / name, scope))
                elif name in population.diagram.variables:
                    recorded.append((scope[name], place / "variables", scope))
    return recorded


def _warn_of_odd_units(population: Population, uses: Uses, given: list[GivenUnit]) -> None:
    """Gather a population's formulas and the units of their names, and look for Hz beside ms or um2 beside cm."""
    diagram = population.diagram
    spike = population.wiring.spike
    known_units = {name: population.shown_unit(unit) for name, unit in own_units(diagram).items()}
    known_units |= {each.name: population.shown_unit(each.unit) for each in given}
    known_units |= {each.name: each.unit for each in given if each.unit in (units.HZ, units.UM2)}
    texts = [*population.cell.formulas, *(spike.reset.values() if spike else ())]
    for synapse in [*population.wiring.incoming, *population.wiring.outgoing]:
        texts += synapse.texts
    formulas = [(each.initial, each.place / "initial") for each in diagram.filters.values() if each.initial]
    if diagram.spike:
        formulas += [(value, population.place / "spike" / "reset" / name) for name, value in diagram.spike.reset]
    parameters = dict(diagram.parameters)
    for formula, place, scope in _recorded_formulas(population, uses):
        formulas.append((formula, place))
        texts += scope.parsed
        parameters |= scope.parameters
        known_units |= {name: population.shown_unit(known.unit) for name, known in scope.parameters.items()}
    warn_of_odd_units(
        known_units=known_units, parameters=parameters, filters=diagram.filters.values(), formulas=formulas, texts=texts
    )


def _warn_of_conserved_sums(population: Population) -> None:
    diagram = population.diagram
    symbols = {symbol for each in diagram.filters.values() for symbol in each.derivative.symbols}
    first_cell = {symbol: np.ravel(population.parameters.get(symbol.name, 0.0))[0] for symbol in symbols}
    if names := conserved_states(diagram, first_cell):
        warn(
            f"{population.cell.place}: the equations conserve a sum of {', '.join(names)}, as in a kinetic scheme. "
            "Stepped one by one, that sum drifts, and may start at 0. Write a gate with 'transitions', or make one of "
            "them a 'define': the sum minus the others"
        )


def _warn_of_pitfalls(population: Population, uses: Uses, given: list[GivenUnit]) -> None:
    if population.size:
        _warn_of_rates_in_two_units(given)
        _warn_of_odd_units(population, uses, given)
        _warn_of_conserved_sums(population)


def warn_of_pitfalls(population: Population, uses: Uses) -> None:
    _warn_of_pitfalls(population, uses, given_units(population.diagram, uses, {}, population.cell.place))


def warn_of_pitfalls_in_branched_cells(population: Population, uses: Uses) -> None:
    """Look at each type as if it were a point cell, with the values of its first compartment."""
    branched = population.branched
    assert branched is not None
    cells = branched.cells
    examples = dict(zip(cells.types_of(np.arange(cells.size)).tolist(), cells.first_ids.tolist(), strict=False))
    for kind in {id(branched.diagrams[kind]): kind for kind in examples}.values():
        diagram = branched.diagrams[kind]
        own = cells.types[kind]
        stand_in = replace(population, cell=own.cell, diagram=diagram, wiring=branched.wiring)
        stand_in.parameters = branched.values.at(diagram.parameters, np.array([examples[kind]]))
        _warn_of_pitfalls(stand_in, uses, given_units(diagram, uses, own.spec.regions if own.spec else {}, own.place))
