"""A network of unlike cells gives one result: on any threads, ranks and back end, and across a checkpoint."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from support import ROOT, assert_identical, command, contents
from trees import UNLIKE_RECORD, unlike_network

import hhstream

pytestmark = pytest.mark.slow

SETTINGS = {"fixed": {"dt": 0.05}, "refined": {"dt": 0.25, "refine": {"tolerance": 0.5}}}


def config_of(kind, **run):
    run = {"duration": 12, "threads": 1, **SETTINGS[kind], **run}
    return {"network": unlike_network(2), "run": run, "record": UNLIKE_RECORD}


@pytest.fixture(scope="module", params=SETTINGS)
def case(request):
    whole = contents(hhstream.run(config_of(request.param)))
    assert all(len(whole[name, "times"]) >= 3 for name in ("cells", "cells.far", "others"))
    return request.param, whole


def test_threads_and_a_checkpoint_change_nothing(case, tmp_path):
    kind, whole = case
    hhstream.run(config_of(kind, duration=4.5, threads=3), tmp_path / "out.h5").close()
    with hhstream.run(config_of(kind, threads=2), tmp_path / "out.h5", resume=True) as result:
        assert_identical(contents(result), whole)


def test_inboxes_change_nothing(case, monkeypatch):
    kind, whole = case
    monkeypatch.setattr("hhstream.backends.cpu.inboxes._CACHED_RING_BYTES", 0)
    assert_identical(contents(hhstream.run(config_of(kind, threads=2))), whole)


def mpiexec():
    pytest.importorskip("mpi4py")
    return shutil.which("mpiexec", path=Path(sys.executable).parent) or pytest.skip("no mpiexec")


def test_ranks_change_nothing(case, tmp_path):
    kind, whole = case
    (tmp_path / "c.yaml").write_text(yaml.safe_dump(config_of(kind), sort_keys=False))
    for ranks, options in [(3, ["--set", "run.duration=4.5"]), (2, ["--resume"])]:
        done = command("run", "c.yaml", *options, cwd=tmp_path, launcher=[mpiexec(), "-n", str(ranks)])
        assert done.returncode == 0, done.stderr
    with hhstream.load(tmp_path / "c.h5") as result:
        assert_identical(contents(result), whole)


@pytest.mark.parametrize("direction", [1, -1])
def test_a_gpu_agrees_across_a_checkpoint_and_never_waits_for_a_substep(
    case, direction, emulated, monkeypatch, tmp_path
):
    kind, whole = case
    monkeypatch.setattr(emulated, "DIRECTION", direction)
    hhstream.run(config_of(kind, duration=4.5), tmp_path / "out.h5").close()
    before = emulated.counts["host launches"]
    with hhstream.run(config_of(kind, backend="gpu"), tmp_path / "out.h5", resume=True) as result:
        for key, values in contents(result).items():
            if key[1] != "cells":
                np.testing.assert_allclose(values, whole[key], rtol=1e-3, atol=2e-3, err_msg=str(key))
    assert emulated.counts["host launches"] - before < 30  # fewer than there are steps


RACES = """
import sys, emulated_cupy, hhstream, trees
sys.modules["cupy"], emulated_cupy.SANITISE = emulated_cupy, True
if sys.argv[1] == "planted":
    from hhstream.backends.gpu import groves
    groves._DISPATCH = groves._DISPATCH.replace("__syncthreads();", "if (number != 8) __syncthreads();")
run = {"duration": 3, "dt": 0.25, "refine": {"tolerance": 2}, "backend": "gpu"}
result = hhstream.run({"network": trees.unlike_network(), "run": run, "record": trees.UNLIKE_RECORD})
print(len(result.spikes("cells")))
"""


@pytest.mark.parametrize("race", ["none", "planted"])
def test_the_threads_of_a_block_do_not_race(race, emulated):
    library = subprocess.run(["g++", "-print-file-name=libtsan.so"], capture_output=True, text=True).stdout.strip()
    if sys.platform != "linux" or not Path(library).is_absolute():
        pytest.skip("needs ThreadSanitizer")
    words = ["setarch", "-R", "env", f"LD_PRELOAD={library}", sys.executable, "-c", RACES, race]
    paths = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
    environment = os.environ | {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(words, env=environment, capture_output=True, text=True, timeout=600)
    assert ("ThreadSanitizer: data race" in done.stderr) == (race == "planted"), done.stderr[:3000]
    assert race == "planted" or int(done.stdout) > 3, done.stderr


def test_compare_takes_it():
    config = {"network": unlike_network(), "run": {"duration": 8}}
    coarse, fine, *refined = hhstream.compare(config, dt=[0.05, 0.0125], method=["modified_tustin", "refined"]).rows
    assert coarse["mean_error_ms"] > 8 * fine["mean_error_ms"]
    assert refined[0]["mean_error_ms"] < coarse["mean_error_ms"]
