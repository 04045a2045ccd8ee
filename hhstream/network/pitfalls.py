"""Warnings about models that run, but may not do what their author meant."""

import re

import numpy as np

from hhstream.config import units
from hhstream.errors import warn
from hhstream.model.cells.conservation import conserved_states
from hhstream.model.symbolic.expression import Symbol
from hhstream.network.parts import Population

_THOUSAND = re.compile(r"(?<![\w.])(1000(\.0*)?|1(\.0*)?[eE][-+]?0?3|0?\.0010*)(?![\w.])")


def _warn_of_rates_in_hz(population: Population) -> None:
    """Expressions see such a parameter in Hz, a thousand times its value per ms."""
    filters = population.cell.diagram.filters
    for name, unit in population.parameter_units.items():
        fed = [key for key, each in filters.items() if Symbol("parameter", name) in each.rate.symbols]
        uses = [text for text in population.cell.formulas if re.search(rf"(?<![\w.]){re.escape(name)}\b", text)]
        if unit == units.HZ and fed and not all(map(_THOUSAND.search, uses)):
            warn(
                f"{filters[fed[0]].place}: expressions see '{name}' in Hz, but the rate of '{fed[0]}' is per ms. "
                f"Give '{name}' in 1/s or 1/ms, which is converted, or divide it by 1000"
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
        _warn_of_rates_in_hz(population)
        _warn_of_conserved_sums(population)
