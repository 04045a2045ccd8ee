"""Faults that users have met in other simulators."""

import functools

import numpy as np
import pytest
from support import axons, capacitors, classic_spikes, crossings, hh_derivative, hh_state, own_cells, solve, traces

import hhstream

PRECISIONS = ["float64", "float32"]


def textbook_cell(alpha_m="0.1*(v + 40)/(1 - exp(-(v + 40)/10))", alpha_n="0.01*(v + 55)/(1 - exp(-(v + 55)/10))"):
    m = {"power": 3, "alpha": alpha_m, "beta": "4*exp(-(v + 65)/18)"}
    h = {"alpha": "0.07*exp(-(v + 65)/20)", "beta": "1/(1 + exp(-(v + 35)/10))"}
    n = {"power": 4, "alpha": alpha_n, "beta": "0.125*exp(-(v + 65)/80)"}
    return {
        "parameters": {"half": -40, "k": 10, "a": 0.1, "b": 4},
        "define": {"u": "v + 65"},
        "channels": {
            "na": {"conductance": 120, "reversal": 50, "gates": {"m": m, "h": h}},
            "k": {"conductance": 36, "reversal": -77, "gates": {"n": n}},
            "leak": {"conductance": 0.3, "reversal": -54.4},
        },
    }


SPELLINGS = {
    "built-in": None,
    "textbook": textbook_cell(),
    "paper": textbook_cell("(2.5 - 0.1*u)/(exp(2.5 - 0.1*u) - 1)", "(0.1 - 0.01*u)/(exp(1 - 0.1*u) - 1)"),
    "parameters": textbook_cell(
        "(a*v + b)/(1 - exp((half - v)/k))", "a*(v - half + 15)/k/(1 - 1/exp((v - half + 15)/k))"
    ),
}


@functools.cache
def undriven_from(v):
    return solve(lambda t, y: hh_derivative(y, 0), hh_state(v), 5)(np.arange(500) * 0.01)


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_starting_on_or_beside_a_zero_over_zero_point(spelling, precision, simulate):
    real = np.dtype(precision).type
    starts = [float(np.nextafter(real(v), real(v + side))) for v in (-40, -55) for side in (-1, 0, 1)]
    cell = SPELLINGS[spelling]
    network = own_cells(cell, 6, initial={"v": starts}) if cell else axons(6, initial={"v": starts})
    result = simulate(network, 5, traces("v", "na.m", "k.n"), dt=0.01, precision=precision)
    for column, v in enumerate(starts):
        exact = undriven_from(v)
        for row, name in [(1, "na.m"), (3, "k.n")]:
            assert result.trace("cells", name).values[0, column] == pytest.approx(exact[row, 0], rel=1e-6)
            np.testing.assert_allclose(result.trace("cells", name).values[:, column], exact[row], atol=1e-3)
        np.testing.assert_allclose(result.trace("cells").values[:, column], exact[0], atol=0.05)


@functools.cache
def rebound_spikes():
    """From so far down the membrane is passive and the gates are saturated, which gives the start."""
    release = solve(lambda t, y: hh_derivative(y, 0), [-200, 0, 1, 0], 30, method="Radau")
    return 50 + np.log((500 / 0.3) / (200 - 54.4)) / 0.3 + crossings(release, 0, 30)


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("dt", [0.01, 0.025, 0.1])
def test_deep_hyperpolarisation_gives_one_rebound_spike(precision, dt, simulate):
    network = axons(1, [{"current": "-500 uA/cm2", "stop": 50}])
    result = simulate(network, 200, traces(), dt=dt, precision=precision)
    v = result.trace("cells").values[:, 0]
    assert v.min() == pytest.approx(-54.4 - 500 / 0.3, rel=0.01)
    np.testing.assert_allclose(result.spikes("cells").times, rebound_spikes(), atol=0.1)
    assert v[-1] == pytest.approx(hh_state()[0], abs=0.01)


@pytest.mark.filterwarnings("ignore::hhstream.HHStreamWarning")
@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("cell", ["hodgkin_huxley", "traub_miles", "wang_buzsaki"])
def test_no_voltage_overflows_the_rates(cell, precision, simulate):
    network = axons(2, [{"current": [-1e4, 1e6], "stop": 5}], cell=cell, spike={"threshold": 1e9})
    v = simulate(network, 6, traces(), precision=precision).trace("cells").values
    assert v.min() < -1e4 and v.max() > 1e3 and np.isfinite(v).all()


@pytest.mark.filterwarnings("ignore::hhstream.HHStreamWarning")
@pytest.mark.parametrize("dt", [0.001, 0.01, 0.05, 0.1, 0.2, 0.25])
def test_one_spike_for_each_action_potential(dt, simulate):
    exact = classic_spikes(10, 100)
    times = simulate(axons(1, [{"current": 10}]), 100, dt=dt).spikes("cells").times
    np.testing.assert_allclose(times, exact, atol=1.0)


def test_a_spike_that_rings_through_the_threshold_is_one_spike(simulate):
    """At this step the cell is chaotic, so near copies of it ring in many different ways."""
    network = axons(60, [{"current": 1.5 + 1e-9 * np.arange(60)}], cell="traub_miles")
    with pytest.warns(hhstream.HHStreamWarning, match="too coarse"):
        result = simulate(network, 500, traces(), dt=0.2)
    v, spikes = result.trace("cells").values, result.spikes("cells")
    assert np.sum((v[:-1] < -20) & (v[1:] >= -20)) > len(spikes)
    for times in spikes.trains():
        assert np.all(np.abs(np.diff(times) - 19) < 3)


def test_a_step_that_is_too_coarse_says_so_once(simulate):
    with pytest.warns(hhstream.HHStreamWarning, match="too coarse.*hhstream compare") as caught:
        simulate(axons(3, [{"current": 12}]), 2000, dt=0.5)
    assert len(caught) == 1


@pytest.mark.parametrize("method", ["modified_tustin", "rk4"])
@pytest.mark.parametrize(
    "pulse", [{"current": 7, "start": 0.55, "stop": 0.85}, {"current": {"expression": "where(0.55 <= t < 0.85, 7, 0)"}}]
)
def test_a_pulse_between_grid_points_delivers_its_exact_charge(pulse, method, simulate):
    v = simulate(capacitors(1, [pulse]), 1.1, traces(), dt=0.1, method=method).trace("cells").values[:, 0]
    np.testing.assert_allclose(v, 7 * np.clip(np.arange(11) * 0.1 - 0.55, 0, 0.3), atol=1e-12)


def test_spike_times_move_smoothly_with_the_current(simulate):
    network = axons(400, [{"current": {"linspace": {"start": 30, "stop": 60}}, "start": 0.55, "stop": 0.85}])
    times = np.concatenate(simulate(network, 8, dt=0.1).spikes("cells").trains())
    assert len(times) == 400 and np.ptp(times) > 0.5
    assert np.all((np.diff(times) < 0) & (np.diff(times) > -0.015))


def test_ten_thousand_cells_firing_in_one_step_lose_no_spike(simulate):
    network = axons(10_000, [{"current": 10}])
    network["populations"]["counter"] = {"size": 1, "cell": "hodgkin_huxley"}
    network["synapses"] = {"s": {"kind": "exponential", "tau": 1e12, "current_based": True}}
    network["projections"] = [
        {"source": "cells", "target": "counter", "synapse": "s", "connect": "all_to_all", "weight": 1e-6}
    ]
    result = simulate(network, 20, traces("s.i", population="counter"), dt=0.1)
    spikes = result.spikes("cells")
    assert np.array_equal(np.bincount(spikes.cells), np.full(10_000, 2)) and len(np.unique(spikes.times)) == 2
    assert result.trace("counter", "s.i").values[-1, 0] == pytest.approx(0.02)


def test_full_spike_buffers_lose_nothing(simulate):
    network = capacitors(300, [{"current": {"expression": "cos(2*pi*t/0.5)"}}])
    network["populations"]["cells"]["spike"] = {"threshold": 0.01}
    spikes = simulate(network, 500, dt=0.1).spikes("cells")
    assert np.array_equal(np.bincount(spikes.cells), np.full(300, 1000))


def test_the_refractory_period_hides_crossings(simulate):
    network = capacitors(2, [{"current": {"expression": "cos(2*pi*t)"}}])
    network["populations"]["cells"]["spike"] = {"threshold": 0.1, "refractory": [0.99, 2.5]}
    fast, slow = simulate(network, 7, dt=0.01).spikes("cells").trains()
    first = np.arcsin(0.2 * np.pi) / (2 * np.pi)
    np.testing.assert_allclose(fast, first + np.arange(7), atol=1e-4)
    np.testing.assert_allclose(slow, first + np.array([0, 3, 6]), atol=1e-4)


def test_absolute_units_convert_through_the_area(simulate):
    def voltage(capacitance, current, **area):
        network = axons(1, [{"current": current}], parameters={"capacitance": capacitance}, **area)
        return simulate(network, 10, traces()).trace("cells").values

    np.testing.assert_array_equal(voltage("200 pF", "2 nA", area="20000 um2"), voltage("1 uF/cm2", "10 uA/cm2"))


@pytest.mark.parametrize("precision", PRECISIONS)
def test_a_state_that_stops_being_finite_is_named(precision, simulate):
    """dx/dt = x**2 from x = 0.5 blows up at t = 2, and from 0.1 not before t = 10."""
    cell = {"filters": {"calm": {"tau": 1, "input": 0}, "x": {"tau": 1, "input": "x + x**2"}}}
    network = own_cells(cell, 70, initial={"x": [0.1] * 67 + [0.5, 0.1, 0.1]})
    with pytest.raises(
        hhstream.SimulationError, match=r"'x' stopped being finite in cell 67 of population 'cells' at t = 2\.0\d* ms"
    ):
        simulate(network, 5, dt=0.001, precision=precision)


def test_rk4_divergence_suggests_a_step(simulate):
    with pytest.raises(hhstream.SimulationError, match=r"rk4 diverges.*run\.dt=0\.0625"):
        simulate(axons(1, [{"current": 10}]), 50, dt=0.125, method="rk4")


def test_a_tau_that_turns_negative_is_named(simulate):
    cell = {"filters": {"clock": {"tau": 10, "input": 2}, "y": {"tau": "1 - clock", "input": 1}}}
    with pytest.raises(
        hhstream.SimulationError, match=r"time constant of 'y' stopped being positive in cell 0 .* t = 6\.9"
    ):
        simulate(own_cells(cell, initial={"clock": 0}), 20)  # the clock passes 1 at 10 ln 2


def test_an_empty_population_and_an_empty_run(simulate):
    network = axons(0, [{"current": 10}, {"noise": {"sd": 1, "tau": 1}}])
    result = simulate(network, 1, traces())
    assert len(result.spikes("cells")) == 0 and result.trace("cells").values.shape == (40, 0)
    assert simulate(axons(2), 0, traces()).trace("cells").values.shape == (0, 2)
