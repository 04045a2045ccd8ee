"""Clamps, pulses, rates that vary, noise, and what is recorded of a whole population."""

import numpy as np
import pytest
from support import PASSIVE, axons, capacitors, hh_derivative, hh_rates, hh_state, order, own_cells, solve, traces

import hhstream


def run(network, duration, record=None, **settings):
    return hhstream.run({"network": network, "run": {"duration": duration, **settings}, "record": record})


def ionic(state):
    return -hh_derivative(state, 0)[0]


def test_an_ideal_clamp_gives_the_ionic_current_of_a_step(simulate):
    network = axons(2, [{"clamp": {"voltage": [-30, 20]}}], initial={"v": -65})
    trace = simulate(network, 5, traces("clamp.current"), dt=0.1).trace("cells", "clamp.current")
    for column, v in enumerate([-30, 20]):
        alpha, beta = (rates[:, None] for rates in hh_rates(v))
        gates = alpha / (alpha + beta) + (hh_state(-65)[1:, None] - alpha / (alpha + beta)) * np.exp(
            -(alpha + beta) * trace.times
        )
        np.testing.assert_allclose(trace.values[1:, column], ionic([np.full(50, v), *gates])[1:], rtol=1e-6)


@pytest.mark.parametrize("method", ["modified_tustin", "rk4"])
def test_a_ramp_is_second_order(method):
    network = axons(1, [{"clamp": {"voltage": {"expression": "-65 + 10*t"}}}], initial={"v": -65})
    exact = solve(lambda t, y: np.append(10, hh_derivative(y, 0)[1:]), hh_state(-65), 8)
    steps, errors = [0.1, 0.05, 0.025], []
    for dt in steps:
        trace = run(network, 8, traces("clamp.current", every=0.1), dt=dt, method=method).trace(
            "cells", "clamp.current"
        )
        errors.append(np.abs(trace.values[:, 0] - ionic(exact(trace.times))).max())
    assert order(steps, errors) > 1.8


def test_edges_between_steps_and_a_release_are_second_order():
    inputs = [
        {"clamp": {"voltage": -90}, "start": 0.3137, "stop": 4.1231},
        {"clamp": {"voltage": -75}, "start": 4.1231, "stop": 6.0713},
    ]
    y = hh_state()
    for v, length in [(-90, 4.1231 - 0.3137), (-75, 6.0713 - 4.1231)]:
        y = solve(lambda t, y: np.append(0, hh_derivative(y, 0)[1:]), np.append(v, y[1:]), length)(length)[:, 0]
    exact, steps, errors = solve(lambda t, y: hh_derivative(y, 0), y, 14), [0.04, 0.02, 0.01, 0.005], []
    for dt in steps:
        trace = run(axons(1, inputs), 20, traces(every=0.2), dt=dt).trace("cells", start=6.2)
        errors.append(np.abs(trace.values[:, 0] - exact(trace.times - 6.0713)[0]).max())
    assert order(steps, errors) > 1.7


def test_a_series_resistance_is_second_order():
    network = axons(1, [{"clamp": {"voltage": -20, "resistance": "5 MOhm"}}], area=2000)
    exact = solve(lambda t, y: hh_derivative(y, 10 * (-20 - y[0])), hh_state(), 6)
    steps, errors = [0.05, 0.025, 0.0125], []
    for dt in steps:
        trace = run(network, 6, traces("clamp.current", every=0.1), dt=dt).trace("cells", "clamp.current")
        errors.append(np.abs(trace.values[:, 0] - 10 * (-20 - exact(trace.times)[0])).max())
    assert order(steps, errors) > 1.7


@pytest.mark.parametrize("megaohms", [0.01, 1, 20])
def test_a_stiff_clamp_does_not_ring(simulate, megaohms):
    network = own_cells(PASSIVE, 1, [{"clamp": {"voltage": -25, "resistance": megaohms}}], area=1000)
    trace, conductance = simulate(network, 2, traces(), dt=0.1).trace("cells"), 100 / megaohms
    held = (-25 * conductance - 6.5) / (conductance + 0.1)
    np.testing.assert_allclose(
        trace.values[:, 0], held + (-65 - held) * np.exp(-(conductance + 0.1) * trace.times), atol=1e-5
    )


def test_pulses_carry_their_exact_charge(simulate):
    pulses = {"amplitude": [1, 3], "width": 0.137, "period": 1.21, "count": 4}
    trace = simulate(capacitors(2, [{"current": {"pulses": pulses}, "start": 0.33}]), 8, traces(), dt=0.1).trace(
        "cells"
    )
    charge = sum(np.clip(trace.times - 0.33 - 1.21 * n, 0, 0.137) for n in range(4))
    np.testing.assert_allclose(trace.values, np.outer(charge, [1, 3]), atol=1e-9)


def test_a_poisson_rate_may_vary_in_time():
    network = {"populations": {"cells": {"size": 2000, "poisson": {"expression": "0.2*(1 + sin(t/5))", "unit": "kHz"}}}}
    spikes, edges = run(network, 60).spikes("cells"), np.arange(0, 61, 5)
    expected = 400 * np.diff(edges - 5 * np.cos(edges / 5))
    assert np.abs((np.histogram(spikes.times, edges)[0] - expected) / np.sqrt(expected)).max() < 4
    counts = np.bincount(spikes.cells, minlength=2000)
    assert counts.var() / counts.mean() == pytest.approx(1, abs=0.12)
    np.testing.assert_array_equal(run(network, 60, dt=0.1).spikes("cells").times, spikes.times)


def test_poisson_drive_may_follow_samples():
    rate = {"samples": [[0, 4000], [8000, 4000], [8000, 4000]], "every": 50}
    network = capacitors(3, [{"cells": [2, 0], "poisson": {"rate": rate, "synapse": "kick", "weight": 10}}])
    network["synapses"] = {"kick": {"kind": "exponential", "tau": 0.1, "current_based": True}}
    counts = run(network, 100, traces()).trace("cells").values[[2000, -1]]
    assert np.abs(counts - [[200, 0, 200], [400, 0, 600]]).max() < 90 and not counts[:, 1].any()


def test_white_noise_makes_a_random_walk(simulate):
    v = (
        simulate(capacitors(6000, [{"white_noise": {"mean": 0.5, "sd": 2}}]), 4.1, traces(), dt=0.1)
        .trace("cells")
        .values
    )
    assert v[40].mean() == pytest.approx(2, abs=0.2)
    np.testing.assert_allclose(v[[1, 10, 40]].var(axis=1), [0.4, 4, 16], rtol=0.07)


def test_noise_may_go_into_a_parameter():
    noise = {"parameter": "leak.conductance", "noise": {"mean": 0.2, "sd": 0.05, "tau": 3}}
    result = run(own_cells(PASSIVE, 4000, [noise], initial={"v": -55}), 2, traces("leak.conductance", "v"))
    conductance, v = (result.trace("cells", name).values for name in ("leak.conductance", "v"))
    assert conductance[40].mean() == pytest.approx(0.3, abs=0.003) and conductance[40].std() == pytest.approx(
        0.05, rel=0.05
    )
    np.testing.assert_allclose(v[-1], -65 + 10 * np.exp(-np.trapezoid(conductance, dx=0.025, axis=0)), atol=5e-3)


def test_means_and_sums_are_those_of_the_cells(simulate):
    record = traces("v", "na.current", "k.current", every=0.5)
    record["traces"] += [
        {"population": "cells", "reduce": "mean", "every": 0.5},
        {
            "population": "cells",
            "define": {"lfp": "abs(na.current) + gain*k.current"},
            "reduce": "sum",
            "cells": "3:60",
            "every": 0.5,
        },
    ]
    result = simulate(axons(70, [{"current": np.linspace(0, 20, 70)}]) | {"parameters": {"gain": 2}}, 10, record)
    v, sodium, potassium = (result.trace("cells", name).values for name in ("v", "na.current", "k.current"))
    np.testing.assert_allclose(result.trace("cells", "v.mean").values[:, 0], v.mean(axis=1))
    np.testing.assert_allclose(
        result.trace("cells", "lfp.sum").values[:, 0], (abs(sodium) + 2 * potassium)[:, 3:60].sum(axis=1)
    )
