"""Two MPI ranks that meet only over TCP, between two network namespaces, give the bits of one process."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import two_namespaces
import yaml
from support import assert_identical, command, contents
from trees import UNLIKE_RECORD, unlike_network

import hhstream

pytestmark = pytest.mark.slow

IN_A_NEW_NAMESPACE = ["unshare", "--user", "--map-root-user", "--net"]
DURATION = 12  # ms
LONGEST_EXCHANGE = 1  # ms. The ranks exchange spikes once for each shortest delay, and one projection has this delay


@pytest.fixture
def launcher():
    pytest.importorskip("mpi4py")
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or pytest.skip("no mpiexec")
    if "HYDRA" not in subprocess.run([mpiexec, "--version"], capture_output=True, text=True).stdout:
        pytest.skip("needs MPICH, whose ranks reach their launcher without a network")
    if missing := [tool for tool in ("unshare", "nsenter", "ip") if not shutil.which(tool)]:
        pytest.skip(f"needs Linux's {', '.join(missing)} to make network namespaces")
    trial = subprocess.run([*IN_A_NEW_NAMESPACE, "true"], capture_output=True, text=True)
    if trial.returncode:
        pytest.skip(f"this system does not let a user make network namespaces: {trial.stderr.strip()}")
    return [*IN_A_NEW_NAMESPACE, sys.executable, two_namespaces.__file__, mpiexec]


def test_ranks_in_two_network_namespaces_change_nothing(launcher, tmp_path):
    run = {"duration": DURATION, "dt": 0.05, "threads": 1}
    config = {"network": unlike_network(2), "run": run, "record": UNLIKE_RECORD}
    (tmp_path / "c.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    expected = contents(hhstream.run(config))
    assert all(len(expected[name, "times"]) >= 3 for name in ("cells", "cells.far", "others"))

    done = command("run", "c.yaml", cwd=tmp_path, launcher=launcher)
    if done.returncode == two_namespaces.REFUSED:
        pytest.skip(f"this system does not let a user join network namespaces: {done.stderr.strip()}")
    assert done.returncode == 0, done.stderr
    with hhstream.load(tmp_path / "c.h5") as result:
        assert_identical(contents(result), expected)

    # Rank 1 holds about half of the cells, and sends what it records to rank 0.
    counted = json.loads(done.stdout.splitlines()[-1])
    assert min(counted["rx"]["packets"], counted["tx"]["packets"]) > DURATION / LONGEST_EXCHANGE
    assert counted["rx"]["bytes"] - counted["tx"]["bytes"] > expected["cells", "k.n"].nbytes / 4
