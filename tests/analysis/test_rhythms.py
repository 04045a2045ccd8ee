import numpy as np
import pytest

import hhstream


def result_of(times, duration):
    network = {"populations": {"s": {"spike_times": [times]}}}
    return hhstream.run({"network": network, "run": {"duration": duration, "dt": 0.5}})


def peak(times, duration):
    return hhstream.analyze(result_of(times, duration)).populations["s"]["peak_frequency_hz"]


def modulated(hz, duration=20_000):
    rng = np.random.default_rng(0)
    times = rng.uniform(0, duration, 2 * duration)
    return times[rng.uniform(0, 2, len(times)) < 1 + np.sin(2e-3 * np.pi * hz * times)]


@pytest.mark.parametrize("hz", [0.25, 0.5, 1, 3, 40, 600, 1700])
def test_the_peak_of_slow_and_fast_rhythms(hz):
    assert peak(modulated(hz), 20_000) == pytest.approx(hz, rel=0.05)


@pytest.mark.parametrize("hz", [0.03, 4000])
def test_a_rhythm_out_of_range_has_no_peak(hz):
    assert peak(modulated(hz), 20_000) is None


def test_a_cell_that_fires_every_two_seconds():
    assert peak(np.arange(700, 40_000, 2000.0), 40_000) == pytest.approx(0.5, rel=0.05)


@pytest.mark.parametrize("step", [1, 0.5, 0.125])
def test_the_time_grid_of_another_simulator_is_no_rhythm(step):
    assert peak(np.floor(modulated(40) / step) * step, 20_000) == 40


def test_the_end_of_the_window_counts():
    times = np.r_[np.arange(10.0, 1000, 100), np.repeat(np.arange(1010.0, 1480, 25), 50), 1489.5]
    assert peak(times, 1490) == pytest.approx(40, abs=1)
    (stairs,) = hhstream.plot(result_of(times, 1490), panels="rate").axes[0].patches
    rates, edges, _ = stairs.get_data()
    assert edges[-1] == 1490 and rates @ np.diff(edges) / 1000 == pytest.approx(len(times))


def of_trains(*trains, duration):
    network = {"populations": {"cells": {"spike_times": list(trains)}}}
    return hhstream.run({"network": network, "run": {"duration": duration, "dt": 1}})


@pytest.mark.parametrize("gap", [None, "50 ms"])
def test_bursts_are_measured_over_whole_cycles(gap):
    bursts = [
        (np.arange(8)[:, None] * period + 7 * np.arange(count)).ravel()[2:] for period, count in [(300, 5), (200, 3)]
    ]
    cells = hhstream.analyze(of_trains(*bursts, np.arange(10) * 250, duration=2500), burst_gap=gap).cells["cells"]
    np.testing.assert_allclose(cells["burst_period_ms"], [300, 200, np.nan])
    np.testing.assert_allclose(cells["spikes_per_burst"], [5, 3, np.nan])
    np.testing.assert_allclose(cells["duty_cycle"], [28 / 300, 14 / 200, np.nan])


def test_random_spikes_are_no_bursts():
    train = np.cumsum(np.random.default_rng(0).exponential(20, 2000))
    assert hhstream.analyze(of_trains(train, duration=40_000)).populations["cells"]["burst_period_ms"] is None
