"""The search for rest, on cells with random conductances."""

import numpy as np
import pytest
from scipy.optimize import brentq
from support import axons

from hhstream.config.loading import load_config
from hhstream.model.steady_state import find_steady_state
from hhstream.model.symbolic.expression import Symbol
from hhstream.network.build import build_network

CELLS = 60
RNG = np.random.default_rng(3)
SODIUM, POTASSIUM = 120 * np.exp(RNG.uniform(-1, 1.5, CELLS)), 36 * np.exp(RNG.uniform(-1.5, 1, CELLS))


@pytest.fixture(scope="module")
def search():
    population = build_network(load_config({"network": axons(1), "run": {"duration": 1}})).populations["cells"]
    diagram = population.diagram
    symbols = {symbol for each in diagram.filters.values() for symbol in each.derivative.symbols}
    known = {symbol: population.parameters.get(symbol.name, 0.0) for symbol in symbols if symbol.role != "state"}

    def for_cells(cells):
        conductances = {"na.conductance": SODIUM[cells], "k.conductance": POTASSIUM[cells]}
        assert all(Symbol("parameter", name) in known for name in conductances)
        varied = {Symbol("parameter", name): values for name, values in conductances.items()}
        return find_steady_state(diagram, list(diagram.filters), known | varied)

    for_cells.leak = population.parameters["leak.conductance"], population.parameters["leak.reversal"]
    return for_cells


def test_each_rest_is_a_zero_of_the_steady_current(search):
    def current(v, sodium, potassium):
        m = 1 / (1 + 4 * np.exp(-(v + 65) / 18) * -np.expm1(-(v + 40) / 10) / (0.1 * (v + 40)))
        h = 1 / (1 + 1 / (0.07 * np.exp(-(v + 65) / 20) * (1 + np.exp(-(v + 35) / 10))))
        n = 1 / (1 + 0.125 * np.exp(-(v + 65) / 80) * -np.expm1(-(v + 55) / 10) / (0.01 * (v + 55)))
        return sodium * m**3 * h * (v - 50) + potassium * n**4 * (v + 77) + search.leak[0] * (v - search.leak[1])

    rest = search(slice(None))
    assert rest.solved.all() and rest.stable.any() and not rest.stable.all()
    for v, *conductances in zip(rest.values["v"], SODIUM, POTASSIUM, strict=True):
        assert v == pytest.approx(brentq(current, v - 0.01, v + 0.01, tuple(conductances), xtol=1e-13), abs=1e-9)


def test_a_rest_does_not_depend_on_the_other_cells(search):
    together = search(slice(None))
    for cells in [slice(7, 24), *(slice(cell, cell + 1) for cell in range(0, CELLS, 6)), 11]:
        apart = search(cells)
        for name, values in together.values.items():
            np.testing.assert_array_equal(apart.values[name], values[cells])
