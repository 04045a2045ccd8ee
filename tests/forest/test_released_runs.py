"""Branched cells draw the same places and noise as in version 0.2.0, and resume from its checkpoints.

The fixtures are that version's own output, which is what a seed and a checkpoint have been promised to mean.
The checkpoint of format 3 holds the same run.
"""

import json
import shutil

import numpy as np
import pytest
from support import FIXTURES

import hhstream

RUNS = json.loads((FIXTURES / "branched_runs_0.2.0.json").read_text())


def assert_as_released(result, name, tolerance):
    for population in ("many", "few"):
        expected = RUNS[name][population]
        np.testing.assert_allclose(result.spikes(population).times, expected["spikes"], atol=tolerance)
        np.testing.assert_allclose(result.trace(population).values, expected["v"], atol=100 * tolerance)


@pytest.mark.parametrize("name", ["branched", "branched_channel_noise"])
def test_a_seed_gives_the_same_places_and_noise(name):
    result = hhstream.run(RUNS[name]["config"], overrides={"run.duration": 20})
    assert result.connections("many", "many", "ampa").places.tolist() == RUNS[name]["places"]
    assert_as_released(result, name, 1e-6)


@pytest.mark.parametrize(
    ("version", "name"), [(2, "branched"), (2, "branched_coupled"), (2, "branched_learning"), (3, "branched")]
)
def test_a_checkpoint_resumes(tmp_path, version, name):
    shutil.copy(FIXTURES / f"checkpoint_{version}_{name}.h5", tmp_path / "out.h5")
    expected = RUNS[name]
    with hhstream.load(tmp_path / "out.h5") as old:
        np.testing.assert_allclose(
            old.connections("many", "many", "ampa").weights, expected["saved weights"], rtol=1e-6
        )
    with hhstream.run(expected["config"], tmp_path / "out.h5", overrides={"run.duration": 20}, resume=True) as result:
        assert_as_released(result, name, 1e-4)
        np.testing.assert_allclose(result.connections("many", "many", "ampa").weights, expected["weights"], rtol=1e-4)
