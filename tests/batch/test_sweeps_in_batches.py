"""`hhstream sweep` puts its runs into batches, and writes what it would for each alone."""

import h5py
import numpy as np
import pytest
from batch_support import SYNAPSES, assert_alike, model, recurrent

import hhstream
from hhstream.analysis import sweep
from hhstream.analysis.sweep_batches import plan_jobs
from hhstream.config.loading import load_config


def planned(config, variations, folder):
    return sweep.plan_runs(load_config(config), variations, folder, one_thread=True)


@pytest.mark.parametrize(
    ("variations", "workers", "sizes"),
    [
        (["inputs.0.current=1:6", "run.seed=1:2"], 1, [12]),
        (["inputs.0.current=1:6", "run.seed=1:2"], 2, [6, 6]),
        (["inputs.0.current=1:3", "run.dt=0.05,0.1"], 2, [3, 3]),
        (["populations.cells.size=1,2"], 1, [1, 1]),
        (["inputs.0.current=1,2,{uniform: {low: 1, high: 2}}"], 1, [2, 1]),
        (["inputs.0.current=1,2", "populations.cells.size=5000"], 1, [1, 1]),
    ],
)
def test_which_runs_go_together(variations, workers, sizes, tmp_path):
    assert [len(job.runs) for job in plan_jobs(planned(model(), variations, tmp_path), workers)] == sizes


def contents(path):
    """Every dataset of a file but the checkpoint's, with its form."""
    found = {}
    with h5py.File(path) as file:
        file.visititems(lambda name, item: found.update({name: item}) if isinstance(item, h5py.Dataset) else None)
        return {
            name: (item.shape, item.dtype, item.chunks, item.compression, sorted(item.attrs))
            for name, item in found.items()
            if "checkpoint" not in name
        }


@pytest.mark.slow
def test_the_files_are_those_of_separate_runs(tmp_path):
    config = model(synapses=SYNAPSES, projections=recurrent(connect={"probability": 0.5}))
    config["record"]["compression"] = "gzip"
    variations = ["populations.cells.parameters.na.conductance=-1,100,120", "run.seed=1:2"]
    variations.append("populations.cells.spike.threshold=-20,-90")
    runs = planned(config, variations, tmp_path)
    sweep.execute(runs, 1, {}, None)

    assert [run.status for run in runs] == ["failed"] * 4 + ["done"] * 8
    assert all("cannot be negative" in run.message for run in runs[:4])
    assert ["stay above the spike threshold" in run.message for run in runs[4:]] == [False, True] * 4
    assert sorted(tmp_path.iterdir()) == sorted(run.path for run in runs[4:])
    for run in runs[4::2]:
        alone = hhstream.run(run.config, tmp_path / "alone.h5", force=True)
        with alone, hhstream.load(run.path) as member:
            assert_alike(member, alone)
            assert member.config == alone.config and contents(run.path) == contents(alone.path)
            np.testing.assert_allclose(
                run.populations["cells"]["rate_hz"], hhstream.analyze(alone).populations["cells"]["rate_hz"]
            )
    assert [len(job.runs) for job in plan_jobs(runs[4:], 1)] == [8]
