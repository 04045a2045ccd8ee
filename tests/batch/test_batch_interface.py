"""What a batch takes and gives, what it refuses, and what a further run leaves undone."""

import shutil
import subprocess
import sys
import warnings

import numpy as np
import pytest
from batch_support import STEP, SYNAPSES, assert_alike, model, recurrent, separate

import hhstream
from hhstream.batch import result, stack, stepping, variation
from hhstream.batch.sweeps import SweepBatch
from hhstream.config.loading import load_config

CURRENT, SODIUM = "inputs.0.current", "populations.cells.parameters.na.conductance"


def test_the_result_as_arrays_and_as_members(tmp_path):
    config, values = model(), {CURRENT: [0, 10, 30]}
    results = hhstream.Batch(config, [CURRENT]).run(values)
    alone = [separate(config, values, member) for member in range(3)]

    assert len(results) == len(list(results)) == 3 and not results.failed.any() and results.errors == {}
    np.testing.assert_allclose(results.values("cells", "v"), [x.trace("cells").values for x in alone], atol=1e-6)
    np.testing.assert_array_equal(results.times("cells"), alone[0].trace("cells").times)
    assert results.spike_counts("cells").tolist() == [list(map(len, x.spikes("cells").trains())) for x in alone]
    assert results[-1].config == alone[2].config
    assert hhstream.analyze(results[2]).populations["cells"]["rate_hz"] > 50
    assert_alike(hhstream.load(results[1].save(tmp_path / "one.h5")), alone[1])
    with pytest.raises(IndexError, match="no member 3"):
        results[3]
    with pytest.raises(hhstream.InputError, match=r"'na\.m' of 'cells' was not recorded"):
        results.values("cells", "na.m")


def test_every_way_to_give_values_means_the_same():
    batch = hhstream.Batch(model(), [CURRENT, SODIUM])
    expected = batch.run({CURRENT: [5, 10], SODIUM: [100, 100]}).values("cells")
    for values in [
        [[5, 100], [10, 100]],
        np.array([[5, 100], [10, 100]]),
        {SODIUM: 100, CURRENT: np.array([5, 10], np.float32)},
        {SODIUM: "0.1 S/cm2", CURRENT: ["5 uA/cm2", "0.01 mA/cm2"]},
        {SODIUM: [100, 100], CURRENT: {"values": range(5000, 10001, 5000), "unit": "nA/cm2"}},
    ]:
        np.testing.assert_allclose(batch.run(values).values("cells"), expected, atol=1e-6)


@pytest.mark.slow
def test_values_from_pandas_and_pint():
    pandas, pint = pytest.importorskip("pandas"), pytest.importorskip("pint")
    batch = hhstream.Batch(model(), [CURRENT, SODIUM])
    expected = batch.run([[5, 100], [10, 110]]).values("cells")
    frame = pandas.DataFrame({SODIUM: [100, 110], CURRENT: [5, 10]})
    np.testing.assert_array_equal(batch.run(frame).values("cells"), expected)
    with_units = {CURRENT: pint.Quantity(np.array([0.05, 0.1]), "A/m^2"), SODIUM: [100, 110]}
    np.testing.assert_allclose(batch.run(with_units).values("cells"), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["populations.cells.size"], "cannot vary 'populations.cells.size'"),
        (["count"], r"cannot vary 'count': it is used at .*populations\.cells\.size"),
        (["run.dt"], "cannot vary 'run.dt'"),
        (["run.duration"], "cannot vary 'run.duration'"),
        (["populations.cells.cell"], "cannot vary 'populations.cells.cell'"),
        (["projections.0.connect.probability"], "cannot vary 'projections.0.connect.probability'"),
        (["synapses.ampa.kind"], "cannot vary 'synapses.ampa.kind'"),
        (["inputs.0.cells"], "cannot vary 'inputs.0.cells'"),
        (["inputs.0"], "cannot vary 'inputs.0'"),
        (["populations.cells.parameters"], "cannot vary 'populations.cells.parameters'"),
        (["cuont"], "no parameter 'cuont'. Did you mean 'count'"),
        (["synapses.ampa.tua"], "tua.*Did you mean 'tau'"),
        (["populations.cells.parameters.na.conductanse"], "Did you mean 'na.conductance'"),
        (["synapses.nmda.tau"], "has no 'nmda'"),
        ([CURRENT, "inputs[0].current"], "set the same value"),
        ([], "expected a list"),
    ],
)
def test_names_that_are_refused(names, message):
    projections = recurrent(connect={"probability": 0.5})
    config = model(parameters={"count": 3}, cells={"size": "count"}, synapses=SYNAPSES, projections=projections)
    with pytest.raises(hhstream.InputError, match=message):
        hhstream.Batch(config, names)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({CURRENT: [1, 2, 3], SODIUM: [1, 2, -3]}, r"member 2 \(.*= -3\): .*na.conductance.*cannot be negative"),
        ({CURRENT: [1, 2], SODIUM: [-1, 2]}, r"member 0 .*cannot be negative"),
        ({CURRENT: [1, np.nan], SODIUM: [1, 2]}, "member 1: inputs.0.current: expected a finite number"),
        ({CURRENT: [1, True], SODIUM: [1, 2]}, "member 1: inputs.0.current: expected a number"),
        ({CURRENT: [1, "2 nA"], SODIUM: [1, 2]}, "member 0: .*does not go with the other values"),
        ({CURRENT: ["1 mV", "2 mV"], SODIUM: [1, 2]}, "member 0 .*expected a current"),
        ({CURRENT: [1, 2], SODIUM: [1, 2, 3]}, "inputs.0.current has 2, .* has 3"),
        ({CURRENT: [1, 2]}, "no values were given for populations"),
        ({CURRENT: [1], SODIUM: [1], "gk": [1]}, "does not vary 'gk'"),
        ({CURRENT: [], SODIUM: []}, "at least one member"),
        (np.ones((2, 3)), r"an array \[members, 2\]"),
        (None, r"an array \[members, 2\]"),
    ],
)
def test_values_that_are_refused(values, message):
    batch = hhstream.Batch(model(), [CURRENT, SODIUM])
    with pytest.raises(hhstream.InputError, match=message):
        batch.run(values)


def test_a_refused_run_leaves_the_batch_usable():
    config, name = model(synapses=SYNAPSES, projections=recurrent()), "synapses.ampa.tau"
    batch = hhstream.Batch(config, [name])
    batch.run([1, 2, 3])
    with pytest.raises(hhstream.InputError, match=r"member 1 \(synapses.ampa.tau = 0\): .*more than 0"):
        batch.run([4, 0, 6])
    assert_alike(batch.run([7, 8, 9])[1], separate(config, {name: [8]}, 0))


def test_bare_numbers_for_a_value_in_another_unit_are_pointed_out():
    config = model(cells={"area": 1000}, inputs=[STEP | {"current": "0.1 nA"}])
    with pytest.warns(hhstream.HHStreamWarning, match="gives 'inputs.0.current' as 0.1 nA"):
        hhstream.Batch(config, [CURRENT]).run([0.1, 0.2])


@pytest.mark.parametrize("refine", [False, True], ids=["fixed", "refined"])
def test_a_member_that_diverges_fails_alone(backend, refine):
    runaway = {"extends": "hodgkin_huxley", "states": {"x": {"derivative": "growth * x**2", "initial": 1}}}
    runaway["channels"] = {"pump": {"current": "0.001 * x"}}
    run = {"backend": backend, "refine": refine}
    config = model(parameters={"growth": 0}, types={"own": runaway}, cells={"cell": "own"}, run=run)
    values = {"growth": [0, 0.1, 0.001, 0.2]}
    batch = hhstream.Batch(config, ["growth"])
    with pytest.warns(hhstream.HHStreamWarning, match="2 of 4 members failed") as caught:
        results = batch.run(values)

    assert len(caught) == 1 and results.failed.tolist() == [False, True, False, True]
    assert_alike(results[2], separate(config, values, 2))
    with pytest.raises(hhstream.SimulationError) as own_error, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        separate(config, values, 1)
    assert results.errors[1] == str(own_error.value)
    assert not results[1].complete and 9 < results[1].stop < 12  # x = 1 / (1 - growth t)
    assert np.all(results[1].spikes("cells").times < results[1].stop)
    is_late = results.times("cells") >= results[1].stop - 1e-9
    np.testing.assert_array_equal(np.isnan(results.values("cells")[1, :, 0]), is_late)
    assert not batch.run([0, 0, 0, 0]).failed.any()


def test_a_reset_that_leaves_a_cell_firing_fails_its_member():
    leaky = {
        "channels": {"leak": {"conductance": 0.1, "reversal": -65}},
        "states": {"n": {"derivative": 0, "initial": 0}},
    }
    spike = {"threshold": -50, "reset": {"v": "-65 + rise * n", "n": "n + 1"}}
    config = model(parameters={"rise": 0}, types={"leaky": leaky}, cells={"cell": "leaky", "spike": spike})
    with pytest.warns(hhstream.HHStreamWarning, match="would fire for ever"):
        assert hhstream.Batch(config, ["rise"]).run([0, 10]).failed.tolist() == [False, True]


def test_a_warning_is_given_once_with_a_count():
    config = model(cells={"spike": {"threshold": -20}})
    with pytest.warns(hhstream.HHStreamWarning, match=r"in 2 of 3 members \(first in member 1\), cells") as caught:
        hhstream.Batch(config, ["populations.cells.spike.threshold"]).run([-20, -90, -95])
    assert len(caught) == 1


def test_a_further_run_builds_nothing(monkeypatch):
    noise = {"target": "cells", "noise": {"sd": 1, "tau": 3}}
    config = model(synapses=SYNAPSES, projections=recurrent(), inputs=[STEP, noise])
    names = [CURRENT, SODIUM, "projections.0.weight", "inputs.1.noise.sd", "populations.cells.spike.threshold"]
    batch = hhstream.Batch(config, names)
    batch.run([[5, 100, 0.1, 1, -20]] * 2)
    values = dict(zip(names, [[9, 12], [110, 130], [0.2, 0], [0, 3], [-10, 0]], strict=True))
    with monkeypatch.context() as patch:
        patch.delattr(variation, "load_config")
        patch.delattr(stack, "StackBuilder")
        patch.delattr(stepping, "Program")
        results = batch.run(values)
    assert_alike(results[1], separate(config, values, 1))


def test_a_batch_too_large_for_memory_runs_in_parts(monkeypatch):
    config, currents = model(), np.linspace(0, 30, 11)
    whole = hhstream.Batch(config, [CURRENT]).run(currents)
    monkeypatch.setattr(stack, "memory_limit", lambda: 30_000)
    monkeypatch.setattr(result, "memory_limit", lambda: 30_000)
    monkeypatch.setattr(result, "_ALWAYS_FITS", 0)
    batch = hhstream.Batch(config, [CURRENT])
    parts = batch.run(currents)

    assert [1 < count < 11 for _, count in batch._runner._stacks] == [True]
    assert isinstance(parts.values("cells"), np.memmap)
    np.testing.assert_array_equal(parts.values("cells"), whole.values("cells"))
    np.testing.assert_array_equal(parts.spike_counts("cells"), whole.spike_counts("cells"))


@pytest.mark.filterwarnings("ignore:.*stay above the spike threshold")
def test_candidates_in_sweeps():
    ramp = {"samples": np.linspace(-70, 0, 300), "every": 0.1}
    sweeps = [
        [{"target": "cells", "clamp": {"voltage": ramp}}],
        [{"target": "cells", "clamp": {"voltage": -30}}],
        [{"target": "cells", "clamp": {"voltage": -20}, "start": 5}, STEP],
    ]
    start, config = "populations.cells.initial.v", model(inputs=[])
    batch = SweepBatch(load_config(config), [SODIUM], sweeps, by_sweep={start: [-70, -30, -65]})
    batch.run([50, 60, 70])
    results = batch.run([100, -1, 130])

    assert results.failed.tolist() == [[False, True, False]] * 3 and "cannot be negative" in results.warnings[-1]
    assert results.traces("cells").shape == (600, 3, 3, 3) and np.isnan(results.traces("cells")[:, :, 1]).all()
    for sweep, voltage in enumerate([-70, -30, -65]):
        alone = hhstream.run(config, overrides={"inputs": sweeps[sweep], SODIUM: 130, start: voltage})
        np.testing.assert_allclose(results.traces("cells")[:, sweep, 2], alone.trace("cells").values, atol=1e-6)


@pytest.mark.slow
def test_ranks_share_out_the_members(tmp_path):
    pytest.importorskip("mpi4py")
    launcher = shutil.which("mpiexec") or pytest.skip("no mpiexec")
    script = f"""
import numpy, hhstream
from mpi4py import MPI
batch = hhstream.Batch({model()!r}, [{SODIUM!r}], mpi=True)
results = batch.run([0, 100, 120, 140, 160])
numpy.savez(f"rank{{MPI.COMM_WORLD.rank}}", v=results.values("cells"), counts=results.spike_counts("cells"))
assert [count for _, count in batch._runner._stacks] == [3 - MPI.COMM_WORLD.rank]
try:
    batch.run([100, 100, 100, 100, -1])
except hhstream.InputError as error:
    print(error)
"""
    done = subprocess.run(
        [launcher, "-n", "2", sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0 and done.stdout.count("member 4") == 2, done.stderr
    whole = hhstream.Batch(model(), [SODIUM]).run([0, 100, 120, 140, 160])
    for rank in (0, 1):
        with np.load(tmp_path / f"rank{rank}.npz") as saved:
            np.testing.assert_array_equal(saved["v"], whole.values("cells"))
            np.testing.assert_array_equal(saved["counts"], whole.spike_counts("cells"))


def test_members_without_a_rest_are_counted():
    batch = hhstream.Batch(model(cells={"initial": {}}), ["populations.cells.parameters.leak.reversal"])
    with pytest.warns(hhstream.HHStreamWarning, match="in 1 of 3 members .*have no stable rest"):
        assert list(batch.run([-54, 0, -60]).warnings.values()) == [[1]]


def test_a_batch_of_one_member():
    config = model(parameters={"size": 1}, inputs=[STEP | {"current": "2 * size"}])
    assert_alike(hhstream.Batch(config, ["size"]).run([6])[0], separate(config, {"size": [6]}, 0))
