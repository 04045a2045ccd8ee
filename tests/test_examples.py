"""Each example shows the behaviour that it is known for."""

import json

import h5py
import numpy as np
import pytest
from scipy.optimize import brentq
from support import REFERENCE, ROOT, command

import hhstream

pytestmark = pytest.mark.slow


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


def test_interneurons_synchronise_only_through_their_inhibition():
    coupled, apart = (
        hhstream.analyze(run("interneurons", **{"projections.0.weight": x}), start=250).populations["cells"]
        for x in (0.004, 0)
    )
    assert 30 < coupled["peak_frequency_hz"] < 80 and coupled["correlation"] > 0.5 > 5 * apart["correlation"]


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


def onsets(times, gap):
    return times[np.diff(times, prepend=-np.inf) > gap]


def test_the_pyloric_cells_burst_in_turn():
    """The ranges are those of the animals in Prinz et al. 2004."""
    result = run("pyloric")
    measures = hhstream.analyze(result, start=1000).populations
    assert 952 < measures["ab_pd"]["burst_period_ms"] < 2067 and 0.146 < measures["lp"]["duty_cycle"] < 0.383
    starts = [onsets(result.spikes(name).times, 300)[1:5] for name in ("ab_pd", "lp", "py")]
    assert np.all(np.diff(np.column_stack(starts).ravel()) > 0)


def test_spindles_wane_and_slow_down_when_only_gaba_b_is_left():
    bursts, slow = (
        onsets(run("spindles", **{"parameters.gaba_a": x}).spikes("reticular", cells=0).times, 40) for x in (1, 0)
    )
    assert len(bursts) > 5 and bursts[-1] < 3000 and 8 < 1000 / np.diff(bursts).mean() < 12
    assert len(slow) > 5 and 3 < 1000 / np.diff(slow).mean() < 4


def test_the_ring_remembers_its_cue():
    def memory(**overrides):
        spikes = run("ring_memory", **{"run.duration": 1000}, **overrides).spikes("exc", start=800)
        return np.exp(2j * np.pi * spikes.cells / 512).sum() / (512 * 0.2)  # the rate's first harmonic, in Hz

    bump = memory()
    assert abs(bump) > 5 and np.degrees(np.angle(bump)) == pytest.approx(120, abs=20)
    assert abs(memory(**{"inputs.2.stop": 250})) < 1.5


def test_competing_synapses_split_into_strong_and_weak():
    result = run("competitive_stdp")
    counts = np.histogram(result.connections("inputs", "neuron").weights, 10, (0, 0.01501))[0]
    assert counts[0] > 300 and counts[-1] > 1.5 * counts[6:9].min()
    assert len(result.spikes("neuron", stop=1000)) > 200 and 3 < len(result.spikes("neuron", start=500_000)) / 100 < 25


def test_the_clamp_family_has_an_early_current_that_reverses_at_50_mv():
    result = run("voltage_clamp")
    sodium, total = (result.trace("axons", name).values for name in ("na.current", "clamp.current"))
    assert np.sign(sodium[60].round(9)).tolist() == [-1] * 5 + [0, 1]
    assert total[:350, 2].min() < -1000 and np.all(np.diff(total[350]) > 0)


def test_the_wave_travels_at_a_steady_speed():
    result = run("travelling_wave")
    spikes = result.spikes("sheet", start=8)
    radii = np.linalg.norm(result.positions("sheet")[spikes.cells] - 800, axis=1)
    assert np.corrcoef(spikes.times, radii)[0, 1] > 0.98 and np.bincount(spikes.cells).max() == 1
    assert np.polyfit(spikes.times, radii, 1)[0] < 200  # um/ms, at which the axons conduct


def test_pinsky_and_rinzels_cell_bursts_only_at_a_moderate_coupling():
    bursting, merged = (run("pinsky_rinzel", **{"parameters.coupling": f"{x} mS/cm2"}) for x in (2.1, 10.5))
    bursts = hhstream.analyze(bursting, start=300).populations["cell"]
    assert bursts["spikes_per_burst"] >= 2 and 125 < bursts["burst_period_ms"] < 1000
    assert hhstream.analyze(merged, start=300).populations["cell"]["spikes_per_burst"] is None


def test_a_spike_travels_back_and_fades():
    result = run("backpropagation")
    trace = result.trace("cell")
    trunk = trace.values[:, np.char.startswith(trace.places, "trunk")]
    assert np.all(np.diff(trunk.max(axis=0)) < 0) and np.all(np.diff(trunk.argmax(axis=0)) > 0)
    assert trunk[:, 0].max() > 20 and trunk[:, -1].max() < 0
    assert len(hhstream.plot(result, panels="cell,path:v:left").axes) == 2


def test_the_myelinated_axon_has_its_conduction_velocity():
    trace = run("myelinated_axon").trace("axon")
    arrivals = [np.interp(-20, np.maximum.accumulate(trace.values[:, node]), trace.times) for node in (4, 8)]
    assert 8 / np.diff(arrivals)[0] == pytest.approx(22.59, rel=0.002)  # m/s, from NEURON 9 at a step of 0.1 us


def test_the_columns_field_potential_has_its_sink_where_the_input_lands(tmp_path):
    assert command("example", "cortical_column", tmp_path).returncode == 0  # which has to copy the shapes too
    result = hhstream.run(tmp_path / "configs/cortical_column.yaml")
    basal, tuft = (result.trace("pyramids", "extracellular", start=t, stop=t + 3).values.mean(axis=0) for t in (20, 70))
    assert basal[0] > 0.002 and basal[-1] < -0.002  # mV, among the tufts and below the somata
    assert tuft[0] < -0.002 and tuft[-1] > 0.002
    assert not len(result.spikes("pyramids", stop=15)) and len(result.spikes("pyramids", stop=50)) > 10
    assert result.spikes("baskets").times[0] > result.spikes("pyramids").times[0]
