import h5py
import numpy as np
import pytest
from scipy import stats
from support import capacitors, order, own_cells, solve, traces


def charge(simulate, inputs, duration, size=1, **settings):
    return simulate(capacitors(size, inputs, area=100), duration, traces(), **settings).trace("cells").values


def test_currents_add_up_on_the_cells_that_they_select(simulate):
    inputs = [
        {"current": 1},
        {"current": [10, 20], "cells": [130, 2], "start": 0.5},
        {"current": {"expression": "2*t", "unit": "nA"}, "cells": "64:66"},
    ]
    expected = np.ones(140)
    expected[[130, 2, 64, 65]] += [5, 10, 1000, 1000]  # 1 nA on 100 um2 is 1000 uA/cm2
    np.testing.assert_allclose(charge(simulate, inputs, 1.1, 140, dt=0.1)[10], expected, rtol=1e-12)


@pytest.mark.parametrize("form", ["csv", "npy", "h5"])
@pytest.mark.parametrize(("every", "dt"), [(0.37, 0.1), (0.013, 0.1), (0.2, 0.1)])
@pytest.mark.parametrize("columns", [1, 3])
def test_samples_are_joined_by_lines(form, every, dt, columns, simulate, tmp_path):
    count = int(5 / every)
    times, samples = np.arange(count) * every, np.random.default_rng(0).normal(size=(count, columns))
    path = tmp_path / f"stimulus.{form}"
    if form == "csv":
        header = ",".join(["time (s)", *(f"cell {n}" for n in range(columns))])
        np.savetxt(path, np.column_stack([times / 1000, samples]), delimiter=",", header=header, comments="")
    elif form == "npy":
        np.save(path, samples)
    else:
        with h5py.File(path, "w") as file:
            file["stimulus"] = samples
    current = {"samples": path, "unit": "pA", **({} if form == "csv" else {"every": every})}
    got = charge(simulate, [{"current": current, "start": 0.25}], 6, 3, dt=dt)
    end = times[-1] + (form != "csv") * every  # the last sample of an array is held for one interval
    for frame in (7, 31, 59):
        stop = min(frame * dt, end)
        knots = np.unique(np.clip([0.25, *times, stop], 0.25, stop))
        expected = [np.trapezoid(np.interp(knots, times, column), knots) for column in samples.T]
        np.testing.assert_allclose(got[frame], np.broadcast_to(expected, 3), atol=1e-10)


LOWPASS = {
    "parameters": {"level": 1},
    "filters": {"y": {"tau": 2, "input": "level"}, "z": {"tau": 1, "input": "y - 0.5*z*level"}},
}


@pytest.mark.parametrize("method", ["modified_tustin", "rk4"])
def test_a_driven_parameter_is_replaced_only_where_and_while_it_acts(method, simulate):
    inputs = [
        {"parameter": "level", "value": 5, "cells": [1], "start": 1.013, "stop": 3.3331},
        {"parameter": "level", "value": {"expression": "t/4"}, "start": 4},
    ]
    network = own_cells(LOWPASS, 2, inputs, parameters={"level": [1, 2]})
    steps, errors = [0.1, 0.02, 0.004], []

    def derivative(t, y):
        level = t / 4 if t > 4 else np.array([1, 5 if 1.013 < t < 3.3331 else 2])
        return np.concatenate([(level - y[:2]) / 2, y[:2] - 0.5 * y[2:] * level - y[2:]])

    exact = solve(derivative, [1, 2, 2 / 3, 1], 6, breaks=[1.013, 3.3331, 4])(np.arange(0, 6, 0.5))
    for dt in steps:
        result = simulate(network, 6, traces("y", "z", every=0.5), dt=dt, method=method)
        errors.append(np.abs(np.hstack([result.trace("cells", name).values for name in "yz"]).T - exact).max())
    assert order(steps, errors) > 1.7 and errors[-1] < 2e-5


@pytest.mark.parametrize("dt", [0.01, 0.1, 0.25])
@pytest.mark.parametrize("tau", [0.2, 3.0])
def test_noise_has_its_mean_sd_and_correlation_time_at_any_step(dt, tau, simulate):
    """The charge of a stationary process over T has the variance 2 sd² tau (T - tau (1 - exp(-T/tau)))."""
    v = charge(simulate, [{"noise": {"mean": "0.5 pA", "sd": "2 pA", "tau": tau}}], 8.5, 4000, dt=dt)
    for span in (1, 8):
        gained = v[round(span / dt)]
        sd = np.sqrt(2 * 4 * tau * (span + tau * np.expm1(-span / tau)))
        assert gained.mean() == pytest.approx(0.5 * span, abs=4 * sd / np.sqrt(4000))
        assert gained.std() == pytest.approx(sd, rel=0.045)
        assert stats.normaltest(gained).pvalue > 1e-4


def test_noise_is_gaussian_and_independent_between_cells(simulate):
    network = capacitors(128, [{"noise": {"sd": 3, "tau": 0.4}}])
    current = simulate(network, 500, traces("input.current"), dt=0.1).trace("cells", "input.current").values
    assert current.std() == pytest.approx(3, rel=0.01) and stats.kstest(current[::30].ravel() / 3, "norm").pvalue > 1e-3
    assert np.mean(current[4:] * current[:-4]) / 9 == pytest.approx(np.exp(-1), abs=0.01)
    correlations = np.corrcoef(current[::10].T)[np.triu_indices(128, 1)]
    assert abs(correlations.mean()) < 0.003 and correlations.std() == pytest.approx(1 / np.sqrt(500), rel=0.1)


def poisson_counts(simulate, rate, duration, size, dt, **window):
    """The number of spikes that each cell has had by each step."""
    network = capacitors(size, [{"poisson": {"rate": rate, "synapse": "s", "weight": 1}, **window}])
    network["synapses"] = {"s": {"kind": "exponential", "tau": 1e15, "current_based": True}}
    result = simulate(network, duration, traces("s.i", "v"), dt=dt)
    counts = result.trace("cells", "s.i").values
    np.testing.assert_allclose(counts, np.round(counts), atol=1e-6)
    return np.round(counts).astype(int), result.trace("cells").values


@pytest.mark.parametrize(("rate", "dt"), [(20e3, 0.1), (20e3, 0.025), (300, 0.1), (200e3, 0.03), (5e3, 0.5)])
def test_poisson_drive_has_poisson_counts_in_every_step(rate, dt, simulate):
    counts = np.diff(poisson_counts(simulate, rate, 600 * dt, 256, dt)[0], axis=0)
    mean = rate * dt / 1000
    assert counts.mean() == pytest.approx(mean, abs=4 * np.sqrt(mean / counts.size))
    assert counts.var() == pytest.approx(mean, abs=4 * np.sqrt((mean + 2 * mean**2) / counts.size))
    assert np.mean(counts == 0) == pytest.approx(np.exp(-mean), abs=0.005)
    assert abs(np.corrcoef(counts[1:].ravel(), counts[:-1].ravel())[0, 1]) < 0.012
    assert abs(np.corrcoef(counts[:, 16:].ravel(), counts[:, :-16].ravel())[0, 1]) < 0.012


def test_poisson_drive_keeps_to_its_cells_rates_and_window(simulate):
    counts, _ = poisson_counts(simulate, ["1 kHz", "10 kHz"], 300, 100, 0.1, cells=[70, 3], start=50, stop=250)
    assert not counts[500].any() and np.array_equal(counts[2500], counts[-1])
    assert np.array_equal(np.flatnonzero(counts[-1]), [3, 70])
    assert counts[-1, 70] == pytest.approx(200, abs=60) and counts[-1, 3] == pytest.approx(2000, abs=180)


def test_noise_and_poisson_input_are_the_same_at_every_step(simulate):
    noise = [{"noise": {"sd": 2, "tau": 1}, "start": 0.33}]
    fine_counts, fine_v = poisson_counts(simulate, 8e3, 6, 70, 0.0125)
    fine_noise = charge(simulate, noise, 6, 70, dt=0.0125)
    for dt in (0.0375, 0.1, 0.25):
        counts, v = poisson_counts(simulate, 8e3, 6, 70, dt)
        stride = round(dt / 0.0125)
        np.testing.assert_array_equal(counts, fine_counts[::stride])
        np.testing.assert_allclose(v, fine_v[::stride], atol=1e-5)  # so each came at the same time, too
        np.testing.assert_allclose(charge(simulate, noise, 6, 70, dt=dt), fine_noise[::stride], atol=1e-6)


def test_a_poisson_population_fires_at_its_rates_with_exponential_intervals(simulate):
    network = {"populations": {"sources": {"size": 3, "poisson": ["0 Hz", "2 kHz", "500 Hz"]}}}
    trains = simulate(network, "20 s", dt=1).spikes("sources").trains()
    assert len(trains[0]) == 0
    for train, mean in zip(trains[1:], (0.5, 2.0), strict=True):
        assert stats.kstest(np.diff(train) / mean, "expon").pvalue > 1e-3
    np.testing.assert_array_equal(simulate(network, "20 s", dt=0.8).spikes("sources").trains()[1], trains[1])
