"""Warnings about models that run, but may not do what their author meant."""

from dataclasses import replace

import numpy as np

from hhstream.errors import warn
from hhstream.model.cells.conservation import conserved_states
from hhstream.model.odd_units import warn_of_odd_units
from hhstream.network.parts import Population
from hhstream.network.values import Values


def _warn_of_odd_units(population: Population) -> None:
    diagram, spike = population.diagram, population.wiring.spike
    known_units = {name: population.shown_unit(unit) for name, unit in diagram.units.items()}
    texts = [*population.cell.formulas, *(spike.reset.values() if spike else ())]
    for synapse in [*population.wiring.incoming, *population.wiring.outgoing]:
        texts += synapse.texts
    formulas = [(each.initial, each.place / "initial") for each in diagram.filters.values() if each.initial]
    if diagram.spike:
        formulas += [(value, population.place / "spike" / "reset" / name) for name, value in diagram.spike.reset]
    warn_of_odd_units(
        known_units=known_units | population.parameter_units,
        parameters=diagram.parameters,
        filters=diagram.filters.values(),
        formulas=formulas,
        texts=texts,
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


def warn_of_pitfalls(population: Population) -> None:
    if population.size:
        _warn_of_odd_units(population)
        _warn_of_conserved_sums(population)


def warn_of_pitfalls_in_branched_cells(population: Population) -> None:
    """Look at each type as if it were a point cell, with the values of its first compartment."""
    branched = population.branched
    assert branched is not None
    cells = branched.cells
    examples = dict(zip(cells.types_of(np.arange(cells.size)).tolist(), cells.first_ids.tolist(), strict=False))
    for kind in {id(branched.diagrams[kind]): kind for kind in examples}.values():
        diagram = branched.diagrams[kind]
        stand_in = replace(population, cell=cells.types[kind].cell, diagram=diagram, wiring=branched.wiring)
        stand_in.parameters = branched.values.at(diagram.parameters, np.array([examples[kind]]))
        for name, known in diagram.parameters.items():
            written = branched.values.given[name].value if name in branched.values.given else known.default
            stand_in.parameter_units = stand_in.parameter_units | {name: Values(written, known.unit, known.place).unit}
        warn_of_pitfalls(stand_in)
