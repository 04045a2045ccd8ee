"""Features, against a trace whose values follow from geometry, and against eFEL."""

import functools
import os
from pathlib import Path

import numpy as np
import pytest
from support import axons, classic_spikes, hh_derivative, hh_state, solve, traces

import hhstream
from hhstream.analysis.measuring.features.catalogue import FEATURES, Extractor
from hhstream.errors import collected_warnings

TIMES = np.arange(8000) * 0.05
PEAKS = np.array([110.0, 120, 140, 170, 220])


def triangles():
    """From -60 mV each spike rises to 40 in 1 ms, falls to -70 in 2 ms, and recovers in 2 ms."""
    corners = [(0, -65), (100.2, -65), (101, -60)]
    for peak in PEAKS:
        corners += [(peak - 1, -60), (peak, 40), (peak + 2, -70), (peak + 4, -60)]
    voltage = np.interp(TIMES, *zip(*corners, strict=True))
    return np.where(TIMES > 300, -65 + 5 * np.exp(-(TIMES - 300) / 8), voltage)


def test_the_features_of_triangles_follow_from_their_corners():
    measured = Extractor(TIMES, (100, 300)).measure(triangles()[None])
    expected = {
        "Spikecount": 5,
        "mean_frequency": 5 / 0.12,
        "time_to_first_spike": 10,
        "time_to_last_spike": 120,
        "doublet_ISI": 10,
        "inv_last_ISI": 20,
        "ISI_CV": np.std([20, 30, 50], ddof=1) / np.mean([20, 30, 50]),
        "adaptation_index2": (10 / 50 + 20 / 80) / 2,
        "AP_height": 40,
        "AP_amplitude": 100,
        "AP_amplitude_from_voltagebase": 105,
        "spike_half_width": 0.55 + 1,
        "AHP_depth": -5,
        "AHP_depth_abs_slow": -60,
        "min_voltage_between_spikes": -70,
        "steady_state_voltage_stimend": -60,
        "decay_time_constant_after_stim": 8,
    }
    assert {name: measured[name][0] for name in expected} == pytest.approx(expected, rel=1e-6)
    assert measured["AP_width"][0] == pytest.approx(0.6 + 60 / 55, abs=0.11)


def test_an_undefined_feature_is_nan_and_never_0():
    flat, failed = np.full(len(TIMES), -65.0), np.full(len(TIMES), np.nan)
    measured = Extractor(TIMES, (100, 300)).measure(np.array([flat, failed]))
    defined = {name for name, values in measured.items() if np.isfinite(values[0])}
    levels = {name for name in FEATURES if "voltage" in name and not name.startswith(("AP", "min_"))}
    assert defined == {"Spikecount", "spike_count_stimint", "sag_amplitude", *levels}
    assert all(np.isnan(measured[name][1]) for name in levels)


def test_traces_are_measured_alike_wherever_they_lie_in_memory():
    side_by_side = (triangles()[:, None] + np.arange(37) / 4).astype(np.float32)
    extractor = Extractor(TIMES, (100, 300))
    together = extractor.measure(side_by_side.T)
    alone = extractor.measure(side_by_side[:, 35].astype(float)[None])
    np.testing.assert_array_equal([together[name][35] for name in FEATURES], [alone[name][0] for name in FEATURES])


def test_a_results_stimulus_comes_from_its_inputs():
    inputs = [
        {"current": 10, "cells": [1], "start": 20, "stop": 70},
        {"current": -2, "cells": [0], "start": 10, "stop": 60},
    ]
    result = hhstream.run({"network": axons(2, inputs), "run": {"duration": 80}, "record": traces()})
    table = hhstream.features(result, names=["spike_count", "time_to_first_spike"])
    assert table["stimulus_start_ms"].tolist() == [10, 20]
    assert table["Spikecount"].tolist() == [0, len(classic_spikes(10, 50))]
    assert table.rows[0]["time_to_first_spike"] is None
    assert table.rows[1]["time_to_first_spike"] == pytest.approx(classic_spikes(10, 50)[0], abs=0.5)
    with pytest.raises(hhstream.InputError, match="Did you mean 'AP_height'"):
        hhstream.features(result, names="AP_hieght")
    with pytest.raises(hhstream.InputError, match="lies outside the trace"):
        hhstream.features(result, stimulus="100:600")


@functools.cache
def classic_trace(current):
    return solve(lambda t, y: hh_derivative(y, current * (40 <= t < 160)), hh_state(), 200, breaks=[40, 160])


def assert_agrees_with_efel(times, voltage, stimulus):
    efel = pytest.importorskip("efel")
    trace = {"T": times, "V": voltage, "stim_start": [stimulus[0]], "stim_end": [stimulus[1]]}
    theirs = efel.get_feature_values([trace], [*FEATURES, "AP_begin_indices"], raise_warnings=False)[0]
    onsets = theirs.pop("AP_begin_indices")
    expected = {
        name: np.nan if values is None or not len(values) else np.mean(values) for name, values in theirs.items()
    }
    # The differences that the manual lists.
    if expected["spike_count_stimint"] == 0:
        expected["mean_frequency"] = np.nan
    if expected["time_to_first_spike"] < 0:
        del expected["spike_half_width"]
    if onsets is not None and len(onsets) < expected["Spikecount"]:
        del expected["AP_amplitude"]
    if np.any(voltage == -20):
        del expected["AP_width"]
    ours = Extractor(times, stimulus).measure(voltage[None])
    assert {name: ours[name][0] for name in expected} == pytest.approx(expected, rel=1e-6, abs=1e-6, nan_ok=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("current", [-5, 1, 4, 20])
def test_the_features_of_noisy_traces_are_efels(current):
    for seed, interval in enumerate([0.02, 0.1, 0.125, 0.25]):
        times = np.arange(0, 200, interval)
        noise = np.random.default_rng(seed).normal(0, 0.2, len(times))
        assert_agrees_with_efel(times, np.round(classic_trace(current)(times)[0] + noise, 2), (40, 160))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.skipif("HHSTREAM_RECORDINGS" not in os.environ, reason="needs a folder of real recordings")
def test_the_features_of_real_recordings_are_efels():
    folder = Path(os.environ["HHSTREAM_RECORDINGS"])
    compared = 0
    for path in {*folder.rglob("*.abf"), *folder.rglob("*.nwb"), *(wave.parent for wave in folder.rglob("*.ibw"))}:
        with collected_warnings():
            recording = hhstream.read_recording(path)
        for sweep in recording:
            if sweep.clamp == "current" and sweep.stimulus:
                assert_agrees_with_efel(sweep.times, sweep.voltage, sweep.stimulus)
                compared += 1
    assert compared
