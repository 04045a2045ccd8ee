import numpy as np
import pytest
import yaml
from support import ROOT, axons, capacitors, crossings, hh_derivative, hh_state, order, own_cells, solve, traces

import hhstream

LOWPASS = {"parameters": {"level": 0, "tau": 2}, "filters": {"y": {"tau": "tau", "input": "level"}}}


@pytest.fixture
def start(backend):
    def make(network, record=None, **settings):
        return hhstream.Simulation(
            {"network": network, "run": {"duration": 1, "backend": backend, **settings}, "record": record}
        )

    return make


def test_live_currents_act_for_their_call_only(start):
    simulation = start(capacitors(2, area=100), traces(), dt=0.1)
    simulation.advance(1)
    simulation.advance(1, inputs={"cells": {"current": "3 pA"}})
    simulation.advance(1, inputs={"cells": {"current": [1, 2, 6]}})  # three samples in ten steps
    simulation.advance(1, inputs={"cells": {"current": np.array([[1.0, 10], [3, 30]])}})
    np.testing.assert_allclose(simulation.advance(1).trace("cells").values, [[8, 26]] * 10)


def test_a_live_parameter_gives_way_to_its_own_value_again(start):
    simulation = start(own_cells(LOWPASS), traces("y"), dt=0.01)
    rising = simulation.advance(2, inputs={"cells": {"level": np.ones(200)}}).trace("cells", "y")
    falling = simulation.advance(2).trace("cells", "y")
    np.testing.assert_allclose(rising.values[:, 0], 1 - np.exp(-rising.times / 2), atol=1e-5)
    np.testing.assert_allclose(falling.values[:, 0], (1 - np.exp(-1)) * np.exp(1 - falling.times / 2), atol=1e-5)


def test_a_parameter_can_become_different_for_each_cell(start):
    simulation = start(own_cells(LOWPASS, 3), traces("y"), dt=0.01)
    simulation.advance(1, parameters={"cells": {"level": 1}})
    simulation.advance(1, parameters={"cells": {"tau": np.array([1, 2, 4])}})
    y = simulation.advance(0.01, parameters={"cells": {"tau": "3 ms"}}).trace("cells", "y").values[0]
    np.testing.assert_allclose(y, 1 - np.exp(-0.5 - 1 / np.array([1, 2, 4])), atol=1e-5)


def test_changing_a_gates_parameter_keeps_second_order(start):
    def derivative(t, y):
        return hh_derivative(y, 10) * [1, *[1 if t < 2.4 else 1.5] * 3]

    exact = crossings(solve(derivative, hh_state(), 24, breaks=[2.4]), 0, 24)[1:]
    classic = yaml.safe_load((ROOT / "hhstream/model/cells/built_in/hodgkin_huxley.yaml").read_text())
    cell = {"parameters": {"phi": 1}, "channels": classic["channels"]}
    steps, errors = [0.02, 0.01, 0.005], []
    for dt in steps:
        simulation = start(own_cells(cell, 1, [{"current": 10}]), dt=dt)
        simulation.advance(2.4)
        errors.append(
            np.abs(simulation.advance(21.6, parameters={"cells": {"phi": 1.5}}).spikes("cells").times - exact).mean()
        )
    assert order(steps, errors) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"duration": 0.03}, "not a whole number of steps.*0.025 ms or 0.05 ms"),
        ({"duration": -1}, "cannot be negative"),
        ({"duration": "1 mV"}, "expected a time"),
        ({"inputs": {"cell": {"current": 1}}}, "Did you mean 'cells'"),
        ({"inputs": {"cells": {"curent": 1}}}, "Did you mean 'current'"),
        ({"inputs": {"cells": {"current": np.ones((4, 3))}}}, "3 columns for 2 cells"),
        ({"inputs": {"cells": {"current": [1, np.nan]}}}, "finite"),
        ({"inputs": {"cells": [1, 2]}}, "expected {population: {name: value}}"),
        ({"parameters": {"cells": {"leak.reversal": -50, "capacitance": 0}}}, "must be positive"),
    ],
)
def test_a_refused_call_changes_nothing(arguments, message):
    simulation = hhstream.Simulation({"network": axons(2), "run": {"duration": 1}, "record": traces()})
    with pytest.raises(hhstream.InputError, match=message):
        simulation.advance(**{"duration": 1} | arguments)
    np.testing.assert_allclose(simulation.advance(1).trace("cells").values, hh_state()[0], atol=1e-8)
