"""`run --resume` extends the file of a run that a sweep did in a batch."""

import h5py
import numpy as np
import pytest
from batch_support import STEP, SYNAPSES, assert_alike, model, recurrent

import hhstream
from hhstream.analysis import sweep
from hhstream.config.loading import load_config

pytestmark = pytest.mark.slow

NOISE = {"target": "cells", "noise": {"mean": 0, "sd": 3, "tau": "3 ms"}}
DRIVE = {"target": "cells", "poisson": {"rate": "500 Hz", "synapse": "ampa", "weight": 0.05}}
DEPRESSING = {"ampa": SYNAPSES["ampa"] | {"short_term": {"use": 0.5, "depression": "50 ms", "facilitation": 0}}}
LEARNING = {"ampa": SYNAPSES["ampa"] | {"learning": {"on_pre": {"weight": "weight * 1.2"}}}}
SECTIONS = {"soma": {"length": 20, "diameter": 20}, "dend": {"parent": "soma", "length": 150, "diameter": 2}}
BRANCHED = {
    "extends": "hodgkin_huxley",
    "resistivity": 100,
    "morphology": {"max_length": 50, "sections": SECTIONS},
    "regions": {"dend": {"na.conductance": 0}},
}
CASES = {
    "noise, and spikes in flight": (
        model(synapses=SYNAPSES, projections=recurrent(connect={"probability": 0.7}), inputs=[STEP, NOISE, DRIVE]),
        ["run.seed=1:2", "inputs.1.noise.tau=0.1,3", "projections.0.delay=14"],
    ),
    "short-term plasticity": (
        model(synapses=DEPRESSING, projections=recurrent(), run={"precision": "float32"}),
        ["inputs.0.current=10,20"],
    ),
    "refining": (model(run={"refine": True, "dt": "0.2 ms"}), ["inputs.0.current=10,20"]),
    "branched cells": (
        model(
            types={"own": BRANCHED},
            cells={"cell": "own"},
            synapses=SYNAPSES,
            projections=recurrent(at="dend", delay="14 ms"),
            inputs=[STEP | {"current": "0.3 nA"}, NOISE | {"at": ["soma", "dend"]}],
        ),
        ["cells.own.regions.dend.na.conductance=0,60", "run.seed=1:2"],
    ),
}


def swept(config, variations, folder):
    """Do a sweep as one batch, in this process."""
    runs = sweep.plan_runs(load_config(config), variations, folder, one_thread=True)
    orders = [sweep._Order(run.config.written, run.path, run.values) for run in runs]
    outcomes = sweep._run_as_batch(orders, list(runs[0].values), {})
    assert [outcome and outcome.status for outcome in outcomes] == ["done"] * len(runs)
    return runs


@pytest.mark.parametrize("case", CASES)
def test_the_extended_run_is_an_unbroken_one(case, tmp_path):
    longer = {"run.duration": "50 ms"}
    for run in swept(*CASES[case], tmp_path):
        with h5py.File(run.path) as file:
            assert file["hhstream/checkpoint/step"][()] == round(30 / run.config.run.dt)
        with hhstream.run(run.config, run.path, overrides=longer, resume=True) as extended:
            assert_alike(extended, hhstream.run(run.config, overrides=longer), 1e-4 if "plasticity" in case else 1e-7)


def test_either_back_end_gives_a_checkpoint(backend, tmp_path):
    config = model(synapses=SYNAPSES, projections=recurrent(delay="3 ms"), run={"backend": backend, "duration": "5 ms"})
    run = swept(config, ["inputs.0.current=10,20"], tmp_path)[1]
    longer = {"run.duration": "10 ms"}
    with hhstream.run(run.config, run.path, overrides=longer, resume=True) as extended:
        assert_alike(extended, hhstream.run(run.config, overrides=longer))


def test_a_file_without_a_checkpoint_is_not_lost(tmp_path):
    edges = tmp_path / "edges.csv"
    edges.write_text("source,target\n0,1\n1,2\n")
    config = model(synapses=LEARNING, projections=recurrent(connect={"file": str(edges)}))
    run = swept(config, ["inputs.0.current=10,20"], tmp_path)[1]
    before = run.path.read_bytes()

    with pytest.raises(hhstream.InputError, match="already reaches 30 ms"):
        hhstream.run(run.config, run.path, overrides={"run.duration": "10 ms"}, resume=True)
    with pytest.raises(hhstream.InputError, match="this was 3, and is now 4"):
        hhstream.run(run.config, run.path, overrides={"run.seed": 4}, resume=True)
    edges.write_text("source,target\n0,2\n1,2\n")
    with pytest.raises(hhstream.InputError, match="has changed since"):
        hhstream.run(run.config, run.path, resume=True)
    with hhstream.load(run.path) as result, pytest.raises(hhstream.InputError, match="changed"):
        result.connections("cells", "cells")
    assert run.path.read_bytes() == before

    edges.write_text("source,target\n0,1\n1,2\n")
    alone = hhstream.run(run.config, overrides={"run.duration": "50 ms"})
    with pytest.warns(hhstream.HHStreamWarning, match="no checkpoint, so the run starts again"):
        extended = hhstream.run(run.config, run.path, overrides={"run.duration": "50 ms"}, resume=True)
    with extended:
        assert_alike(extended, alone)
        np.testing.assert_array_equal(*(each.connections("cells", "cells").weights for each in (extended, alone)))
