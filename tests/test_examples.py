"""Each example shows the behaviour that it is known for."""

import json

import h5py
import numpy as np
import pytest
from scipy.optimize import brentq
from support import REFERENCE, ROOT

import hhstream


def run(name, **overrides):
    return hhstream.run(ROOT / "configs" / f"{name}.yaml", overrides=overrides)


def expected(case):
    return json.loads((REFERENCE / f"{case}.expected.json").read_text())


def test_cobahh_sustains_irregular_firing():
    result = run("cobahh")
    assert 35 < (len(result.spikes("exc")) + len(result.spikes("inh"))) / 4000 < 48
    intervals = [np.diff(train) for train in result.spikes("exc").trains() if len(train) > 10]
    assert min(gaps.min() for gaps in intervals) >= 3 and np.mean([gaps.std() / gaps.mean() for gaps in intervals]) > 1
    assert len(result.spikes("exc", start=900)) > 5000


def test_the_papers_axon_fires_six_spikes():
    np.testing.assert_allclose(
        run("hodgkin_huxley").spikes("axon").times, expected("tapered_drive")["spikes"]["axon"][0], atol=0.02
    )


@pytest.mark.parametrize("name", ["phototransduction", "bleaching", "horizontal_cell"])
def test_the_papers_filter_systems_give_their_known_responses(name):
    result = run(name)
    for key, known in expected(name)["traces"].items():
        trace = result.trace(*key.split("."))
        got = trace.values[:: round(known["every"] / trace.times[1]), 0]
        np.testing.assert_allclose(got, known["cell_0"], atol=0.003 * np.ptp(known["cell_0"]))


def test_the_classic_cell_has_a_jump_in_its_f_i_curve():
    rates = np.bincount(run("fi_curve").spikes("axons", start=200).cells, minlength=41) / 0.8
    assert not rates[:13].any() and rates[13] > 50 and np.all(np.diff(rates) >= 0)  # it starts at 6.3 uA/cm2
    assert rates[20] == pytest.approx(68, abs=1.5)


def test_wang_buzsaki_cells_synchronise_near_40_hz():
    result = run("wang_buzsaki")
    trains = result.spikes("basket", start=300).trains()
    assert all(37 < 1000 / np.diff(train).mean() < 43 for train in trains)
    v = result.trace("basket", start=300).values
    assert v.mean(axis=1).var() / v.var(axis=0).mean() > 0.9


def test_the_noisy_network_has_a_gamma_rhythm_that_needs_its_inhibition():
    def spectrum(result):
        counts = np.histogram(result.spikes("exc").times, 400, (100, 500))[0]
        return np.abs(np.fft.rfft(counts / counts.mean() - 1)) ** 2

    coupled = spectrum(run("noisy_gamma"))
    assert 30 <= coupled.argmax() * 2.5 <= 80
    assert coupled.max() > 30 * spectrum(run("noisy_gamma", **{"projections.1.weight": 0})).max()


def test_the_adapting_cell_slows_down():
    times = run("adapting_cell").spikes("cell").times
    np.testing.assert_allclose(times[:11], expected("calcium_adaptation")["spikes"]["cell"][0], atol=0.02)
    assert np.all(np.diff(times[1:], 2) > 0)


def test_the_cones_hyperpolarise_where_the_disc_has_been():
    cgmp = brentq(lambda x: x * (2.8e-3 + 1.63e-4 * 100) * (1 + (0.0908 * x) ** 4) - 1, 1, 100)
    image = run("cone_array").trace("cones", "voltage").values[10].reshape(256, 256)
    with h5py.File(ROOT / "networks/moving_disc.h5") as file:
        lit = (file["light"][:12] > 100).any(axis=0)
    np.testing.assert_allclose(image[~lit], (cgmp / 0.0709) ** (1 / 1.678), rtol=1e-6)
    assert image[128, 110] < 0.7 * image[0, 0]
