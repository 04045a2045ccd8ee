"""SONATA files that record less than ours do, or record it in another layout."""

import json

import h5py
import numpy as np
import pytest
from support import command

import hhstream

WAVE = 10 * np.sin(np.arange(1000) * 0.1)


def write_spikes(path, first_id=0):
    """Ten cells fire ten times each, from 110 to 200 ms."""
    with h5py.File(path, "w") as file:
        file["spikes/net/timestamps"] = np.repeat(np.arange(110.0, 201, 10), 10)
        file["spikes/net/node_ids"] = np.tile(np.arange(10, dtype="u8"), 10) + first_id
        file.create_group("spikes/unused")
    return path


def write_mapping(group, pointers):
    group["mapping/node_ids"], group["mapping/index_pointers"] = np.arange(len(pointers) - 1), pointers
    group["mapping/time"] = [0, 100, 0.1]


def test_the_users_window_and_size_are_honoured(tmp_path):
    with hhstream.load(write_spikes(tmp_path / "a.h5"), sizes={"net": 20}) as result:
        measures = hhstream.analyze(result, stop=1000).populations["net"]
        assert (measures["rate_hz"], measures["silent_fraction"]) == (5, 0.5)
    write_spikes(tmp_path / "b.h5", first_id=1000)
    done = command("analyze", "b.h5", "--size", "10", "--to", "1 s", "--json", cwd=tmp_path)
    assert json.loads(done.stdout)["populations"]["net"]["rate_hz"] == 10 and "numbered from 0" in done.stderr
    with pytest.raises(hhstream.InputError, match="cannot have 9 cells"):
        hhstream.load(tmp_path / "b.h5", sizes=9)


def test_guesses_are_reported(tmp_path):
    with pytest.warns(hhstream.HHStreamWarning) as caught:
        assert hhstream.analyze(write_spikes(tmp_path / "a.h5")).populations["net"]["rate_hz"] == 50
    assert ["--to" in str(note.message) for note in caught] == [True, False] and "--size" in str(caught[1].message)


def test_compartments_are_not_cells(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["report/p/data"] = -65 + np.column_stack([WAVE] + [-WAVE] * 9)
        write_mapping(file["report/p"], [0, 1, 10])
        file.create_group("report/unused")
    with hhstream.load(tmp_path / "a.h5") as result:
        assert result.populations == {"p": 2} and hhstream.analyze(result).populations["p"]["synchrony"] < 1e-6
        assert result.trace("p", cells=[1, 0]).cells.tolist() == [1] * 9 + [0]


def test_the_layout_with_a_group_for_each_variable(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["v/data"], file["cai/data"] = WAVE[:, None], -WAVE[:, None]
        write_mapping(file, [0, 1])
    with hhstream.load(tmp_path / "a.h5") as result:
        assert np.array_equal(result.trace("default").values[:, 0], WAVE)
        assert np.array_equal(result.trace("default", "cai").values[:, 0], -WAVE)
