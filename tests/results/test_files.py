import shutil

import h5py
import numpy as np
import pytest
from support import (
    BUSY_RECORD,
    FIXTURES,
    assert_identical,
    axons,
    busy_network,
    contents,
    crossings,
    hh_derivative,
    hh_state,
    solve,
)

import hhstream

CONFIG = {"network": busy_network(), "run": {"duration": 30}, "record": BUSY_RECORD}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    found = tmp_path_factory.mktemp("result") / "out.h5"
    hhstream.run(CONFIG, found).close()
    return found


def test_a_file_holds_what_memory_does_and_stands_alone(path):
    with hhstream.load(path) as result:
        assert_identical(contents(result), contents(hhstream.run(CONFIG)))
        assert (
            result.complete and result.stop == 30 and result.populations == {"exc": 200, "inh": 103, "background": 20}
        )
    assert [file.name for file in path.parent.iterdir()] == ["out.h5"]


def test_libsonata_reads_the_spikes_and_the_voltages(path):
    libsonata = pytest.importorskip("libsonata")

    with hhstream.load(path) as result:
        spikes, trace = result.spikes("exc"), result.trace("exc", cells=[13, 39])
    population = libsonata.SpikeReader(str(path))["exc"]
    assert population.sorting == "by_time" and population.get() == list(zip(spikes.cells, spikes.times, strict=True))
    report = libsonata.SomaReportReader(str(path))["exc"]
    frame = report.get(node_ids=[13, 39])
    np.testing.assert_array_equal(frame.data, trace.values)
    np.testing.assert_allclose(frame.times, trace.times)
    assert (report.data_units, report.time_units) == ("mV", "ms")
    assert libsonata.ElementReportReader(str(path))["exc.na.m"].get().data.shape == (200, 16)


@pytest.mark.parametrize("frames", [3, 7, 29, 58, 81])
def test_the_stop_time_survives_bmtks_rounding(frames, tmp_path):
    config = {
        "network": axons(),
        "run": {"duration": frames * 0.1, "dt": 0.1},
        "record": {"traces": [{"population": "cells"}]},
    }
    hhstream.run(config, tmp_path / "out.h5").close()
    with h5py.File(tmp_path / "out.h5") as file:
        start, stop, step = file["report/cells/mapping/time"]
        assert int((stop - start) / step) == frames == len(file["report/cells/data"])


def test_compression_and_float64_are_options(tmp_path):
    config = CONFIG | {"record": BUSY_RECORD | {"compression": "gzip", "precision": "float64"}}
    with hhstream.run(config, tmp_path / "out.h5") as result:
        assert_identical(contents(result), contents(hhstream.run(config)))
    with h5py.File(tmp_path / "out.h5") as file:
        assert (file["report/exc/data"].compression, file["report/exc/data"].dtype) == ("gzip", np.float64)


def test_reading_by_time_and_cell(path):
    with hhstream.load(path) as result:
        whole, part = result.spikes("exc"), result.spikes("exc", start="5 ms", stop=0.02e3, cells="10:50")
        keep = (whole.times >= 5) & (whole.times < 20) & (whole.cells >= 10) & (whole.cells < 50)
        np.testing.assert_array_equal(part.times, whole.times[keep])
        window = result.trace("exc", start=0.45, stop=0.9, cells=[26, 0])
        np.testing.assert_array_equal(window.values, result.trace("exc").values[3:6][:, [2, 0]])
        np.testing.assert_allclose(window.times, [0.45, 0.6, 0.75])
        for call, message in [
            (lambda: result.trace("exc", cells=[1]), "not recorded from cell 1"),
            (lambda: result.trace("exc", "k.n"), "was not recorded"),
            (lambda: result.spikes("ex"), "Did you mean 'exc'"),
        ]:
            with pytest.raises(hhstream.InputError, match=message):
                call()
        assert "exc: 200 cells" in repr(result)
    with pytest.raises(hhstream.InputError, match="closed"):
        result.spikes("exc")
    h5py.File(path, "r+").close()  # which fails while a reader has it open


def test_any_name_survives_the_file(tmp_path):
    names = ["L2/3", "a.v", "a", "..", "50%", "%2F", "<b>τ", "1e3", "null"]
    network = {
        "populations": {
            name: {"size": 1, "cell": "hodgkin_huxley", "initial": {"v": -70 - n}} for n, name in enumerate(names)
        }
    }
    config = {
        "network": network,
        "run": {"duration": 1},
        "record": {"traces": [{"population": name} for name in names]},
    }
    with hhstream.run(config, tmp_path / "out.h5") as result:
        assert result.recorded_spikes == names and result.config["network"] == network
        assert [result.trace(name).values[0, 0] for name in names] == [-70 - n for n in range(len(names))]
        assert "<b>τ" not in result._repr_html_()


def test_another_tools_sonata_file(tmp_path):
    with h5py.File(tmp_path / "theirs.h5", "w") as file:
        file["spikes/v1/timestamps"], file["spikes/v1/node_ids"] = [0.3, 0.1, 0.2], [0, 4, 4]
        file["spikes/v1/timestamps"].attrs["units"] = "s"
        file["report/v1/data"] = np.arange(12.0).reshape(4, 3)
        file["report/v1/mapping/node_ids"], file["report/v1/mapping/index_pointer"] = [7, 2], [0, 2, 3]
        file["report/v1/mapping/time"] = [10, 12, 0.5]
    with hhstream.load(tmp_path / "theirs.h5") as result:
        assert result.config is None and result.populations == {"v1": 8}
        np.testing.assert_allclose(result.spikes("v1").times, [100, 200, 300])
        np.testing.assert_array_equal(result.trace("v1", cells=[2], start=11).values, [[8], [11]])
        with pytest.warns(hhstream.HHStreamWarning, match="no duration|guessed"):
            assert hhstream.analyze(result).populations["v1"]["spikes"] == 3


def test_what_is_not_a_result_is_named(path, tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["weights"] = [1]
    np.save(tmp_path / "array.npy", [1])
    (tmp_path / "config.yaml").write_text("run: {}")
    (tmp_path / "cut.h5").write_bytes(path.read_bytes()[:5000])
    (tmp_path / "empty.h5").touch()
    with h5py.File(shutil.copy(path, tmp_path / "newer.h5"), "r+") as file:
        file["hhstream"].attrs["format_version"] = 99
    kinds = {
        "other.h5": "holds weights",
        "array.npy": "numpy",
        "config.yaml": "hhstream run",
        "cut.h5": "cut-off",
        "empty.h5": "empty",
    }
    for name, message in (kinds | {"newer.h5": "Upgrade", "none.h5": "no such file", ".": "not a file"}).items():
        with pytest.raises(hhstream.InputError, match=message):
            hhstream.load(tmp_path / name)


@pytest.mark.parametrize("fixture", ["format_1.h5", "checkpoint_2.h5"])
def test_a_result_of_each_version_opens_and_its_checkpoint_resumes(tmp_path, fixture):
    """The fixture holds the first 3 ms, when the driver's spike is still on its way to the follower."""
    driver = solve(lambda t, y: hh_derivative(y, 10), hh_state(), 12)
    (spike,) = crossings(driver, 0, 12)
    arrival = spike + 2

    def follower(t, y):
        return hh_derivative(y, -0.5 * 0.8 * np.exp((arrival - t) / 2) * (t > arrival) * y[0])

    with hhstream.load(FIXTURES / fixture) as old:
        assert old.complete and old.stop == 3 and old.spikes("pair").times == pytest.approx([spike], abs=0.002)
        np.testing.assert_allclose(old.trace("pair").values[:, 0], driver(old.trace("pair").times)[0], atol=0.5)
        config = old.config
    shutil.copy(FIXTURES / fixture, tmp_path / "out.h5")
    with hhstream.run(config, tmp_path / "out.h5", overrides={"run.duration": 12}, resume=True) as result:
        expected = [spike, *crossings(solve(follower, hh_state(), 12, breaks=[arrival]), 0, 12)]
        assert result.spikes("pair").times == pytest.approx(expected, abs=0.005)
