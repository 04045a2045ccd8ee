import multiprocessing
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import yaml
from support import BUSY_RECORD, assert_identical, axons, busy_network, command, contents, traces

import hhstream
from hhstream import cache
from hhstream.results import output

pytestmark = pytest.mark.slow

needs_posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals, limits or permissions")


def loaded(path):
    with hhstream.load(path) as result:
        return contents(result)


def write_config(folder, duration, **run):
    config = {"network": busy_network(), "run": {"duration": duration, "threads": 1, **run}, "record": BUSY_RECORD}
    (folder / "c.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    return folder / "c.yaml"


def start(folder, *options):
    words = [sys.executable, "-m", "hhstream", "run", "c.yaml", "-o", "out.h5", *options]
    return subprocess.Popen(words, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def pieces_in_progress(folder):
    return set(folder.glob("out.h5.parts/*.writing"))


def wait_for_writing(folder, running, stale=frozenset()):
    """Return whether a run began a new piece of its output before it ended."""
    deadline = time.monotonic() + 120
    while not pieces_in_progress(folder) - stale:
        if not running():
            return False
        assert time.monotonic() < deadline
        time.sleep(0.002)
    return True


@pytest.mark.parametrize("small", [output._SMALL, 0], ids=["copied", "linked"])
@pytest.mark.parametrize(("method", "coupled"), [("modified_tustin", True), ("trapezoidal", False)])
def test_extending_a_run_on_other_threads_gives_the_same_bits(method, coupled, small, backend, tmp_path, monkeypatch):
    monkeypatch.setattr(output, "_SMALL", small)
    run = {"duration": 12, "method": method, "backend": backend, "checkpoint_every": 2.5}
    config = {"network": busy_network(coupled=coupled), "run": run, "record": BUSY_RECORD}
    for duration, threads in [(0, 1), (3.025, 1), (3.025, 2), (12, 3)]:
        overrides = {"run.duration": duration, "run.threads": threads}
        hhstream.run(config, tmp_path / "out.h5", overrides=overrides, resume=True).close()
    assert_identical(loaded(tmp_path / "out.h5"), contents(hhstream.run(config)))
    assert os.listdir(tmp_path) == ["out.h5"]


def test_a_run_killed_at_twenty_random_moments_resumes_to_the_same_bits(tmp_path):
    """Checkpoints take most of this run's time, so many of the kills land inside one."""
    expected = contents(hhstream.run(write_config(tmp_path, 18, checkpoint_every=6)))
    rng, path, kills = np.random.default_rng(0), tmp_path / "out.h5", 0
    starter = multiprocessing.get_context("forkserver" if os.name == "posix" else "spawn")
    if os.name == "posix":  # import once, and not for each victim
        starter.set_forkserver_preload(["hhstream.engine.runner", "hhstream.backends.cpu.backend"])
    began = time.monotonic()
    hhstream.run(tmp_path / "c.yaml", tmp_path / "timed.h5").close()
    latest = time.monotonic() - began  # so the kills reach to the end of the run, on a machine of any speed
    while kills < 20:
        stale = pieces_in_progress(tmp_path)
        process = starter.Process(target=hhstream.run, args=(tmp_path / "c.yaml", path), kwargs={"resume": True})
        process.start()
        wait_for_writing(tmp_path, process.is_alive, stale)
        time.sleep(rng.uniform(0, latest))
        process.kill()
        process.join()
        assert process.exitcode <= 0  # it ended, or was killed
        kills += process.exitcode < 0
        latest *= 1 if process.exitcode else 0.8
        if path.exists():  # whatever is there must be whole, and the start of the true result
            for key, values in loaded(path).items():
                np.testing.assert_array_equal(values, expected[key][: len(values)])
        with hhstream.run(tmp_path / "c.yaml", path, resume=True) as result:
            assert_identical(contents(result), expected)
        path.unlink()


def test_a_second_run_cannot_have_the_same_output(tmp_path):
    write_config(tmp_path, 1)
    first = output.Output(tmp_path / "out.h5", force=False, resume=False)
    second = command("run", "c.yaml", "-o", "out.h5", "--force", cwd=tmp_path)
    first.close()
    assert second.returncode == 2 and "another run is writing" in second.stderr
    assert os.listdir(tmp_path) == ["c.yaml"]


@needs_posix
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_a_readable_result_that_resumes(number, tmp_path):
    config = write_config(tmp_path, "100 s")
    process = start(tmp_path)
    assert wait_for_writing(tmp_path, lambda: process.poll() is None), process.communicate()
    process.send_signal(number)
    assert "--resume" in process.communicate(timeout=60)[1] and process.returncode == 128 + number
    with hhstream.load(tmp_path / "out.h5") as result:
        assert not result.complete and result.stop > 0
        longer = {"run.duration": result.stop + 5}
    with hhstream.run(config, tmp_path / "out.h5", overrides=longer, resume=True) as result:
        assert_identical(contents(result), contents(hhstream.run(config, overrides=longer)))


@needs_posix
def test_an_existing_result_survives_until_its_replacement_is_complete(tmp_path):
    config, path = write_config(tmp_path, "100 s"), tmp_path / "out.h5"
    with hhstream.run(config, path, overrides={"run.duration": 5, "run.seed": 7}) as notebook:
        before = path.read_bytes()
        with pytest.raises(hhstream.InputError, match="--force"):
            hhstream.run(config, path)
        process = start(tmp_path, "--force")
        assert wait_for_writing(tmp_path, lambda: process.poll() is None), process.communicate()
        process.terminate()
        process.communicate(timeout=60)
        assert path.read_bytes() == before
        with hhstream.load(tmp_path / "out.unfinished.h5") as unfinished:
            longer = {"run.duration": unfinished.stop + 1}
        with hhstream.run(config, path, overrides=longer, resume=True) as result:
            assert result.config["run"]["seed"] == 0 and result.complete
        assert notebook.stop == 5 and len(notebook.trace("inh").values) == 200
    assert sorted(os.listdir(tmp_path)) == ["c.yaml", "out.h5"]


@needs_posix
def test_a_full_disk_loses_only_what_came_after_the_last_checkpoint(tmp_path):
    import resource

    config = write_config(tmp_path, 200, checkpoint_every=20)
    expected = contents(hhstream.run(config))

    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (5_000_000, 5_000_000))

    failed = command("run", "c.yaml", "-o", "out.h5", cwd=tmp_path, preexec_fn=limit_file_size)
    assert failed.returncode == 1 and "--resume" in failed.stderr and "Traceback" not in failed.stderr
    with hhstream.load(tmp_path / "out.h5") as result:
        assert not result.complete and result.stop >= 20
    with hhstream.run(config, tmp_path / "out.h5", resume=True) as result:
        assert_identical(contents(result), expected)


def test_a_change_is_refused_by_name(tmp_path):
    stimulus = tmp_path / "stimulus.csv"
    stimulus.write_text("t,i\n0,1\n9,2\n")
    config = {"network": axons(2, [{"current": {"samples": stimulus}}], area="100 um2"), "run": {"duration": 2}}
    hhstream.run(config, tmp_path / "out.h5").close()
    before = (tmp_path / "out.h5").read_bytes()
    for change, message in [
        ({"populations.cells.size": 3}, "size: .* was 2, and is now 3"),
        ({"run.dt": 0.05}, "run.dt"),
        ({"populations.cells.parameters.temperature": 9}, "temperature: .* was not set"),
        ({"run.duration": 1}, "already reaches 2 ms"),
    ]:
        with pytest.raises(hhstream.InputError, match=message):
            hhstream.run(config, tmp_path / "out.h5", overrides=change, resume=True)
    hhstream.run(config, tmp_path / "out.h5", overrides={"populations.cells.area": "100µm²"}, resume=True).close()
    stimulus.write_text("t,i\n0,1\n9,3\n")
    with pytest.raises(hhstream.InputError, match=r"stimulus\.csv has changed"):
        hhstream.run(config, tmp_path / "out.h5", resume=True)
    assert (tmp_path / "out.h5").read_bytes() == before


def test_a_diverged_run_keeps_its_start(tmp_path):
    config = {
        "network": axons(1, [{"current": 10, "start": 500}]),
        "run": {"duration": 600, "dt": 0.125, "method": "rk4"},
        "record": traces(),
    }
    with pytest.raises(hhstream.SimulationError, match="marked incomplete"):
        hhstream.run(config, tmp_path / "out.h5")
    with hhstream.load(tmp_path / "out.h5") as result:
        assert not result.complete and len(result.trace("cells").values) == result.stop / 0.125 > 0


def test_what_cannot_be_written_or_held_is_refused_up_front(tmp_path):
    config = {"network": axons(10_000), "run": {"duration": "1000 h"}, "record": traces()}
    for path, message in [
        (tmp_path / "no" / "out.h5", "does not exist"),
        (tmp_path, "folder"),
        (tmp_path / "out.h5", "needs about .* TB"),
        (None, "TB of memory"),
    ]:
        with pytest.raises(hhstream.InputError, match=message):
            hhstream.run(config, path)
    assert not os.listdir(tmp_path)


@needs_posix
def test_a_damaged_or_shared_cache_costs_only_a_compile(tmp_path, monkeypatch):
    builds = []

    def fetch(description="kernel"):
        return cache.cached(description, lambda: builds.append(description) or description.encode())

    monkeypatch.setenv("HHSTREAM_CACHE", str(tmp_path))
    assert fetch() == fetch() == b"kernel" and len(builds) == 1
    (entry,) = (tmp_path / "kernels").iterdir()
    assert not entry.stat().st_mode & 0o077 and not entry.parent.stat().st_mode & 0o077
    for damage in (b"", entry.read_bytes()[:-1] + b"?"):
        entry.write_bytes(damage)
        assert fetch() == fetch() == b"kernel"
    assert len(builds) == 3 and fetch("another CPU") == b"another CPU"
    entry.parent.chmod(0o777)
    assert fetch() == b"kernel" and len(builds) == 5
    monkeypatch.setenv("HHSTREAM_CACHE", str(entry))  # a folder cannot be made there
    assert fetch() == b"kernel"


def test_processes_share_a_cold_cache_and_a_warm_run_needs_no_numba(tmp_path):
    script = (
        "import hhstream, sys\n"
        f"result = hhstream.run({{'network': {axons(1, [{'current': 10}])}, 'run': {{'duration': 5}}}})\n"
        "print(result.spikes('cells').times[0])\n"
        "print('numba' in sys.modules)"
    )

    def launch():
        environment = os.environ | {"HHSTREAM_CACHE": str(tmp_path)}
        return subprocess.Popen([sys.executable, "-c", script], env=environment, stdout=subprocess.PIPE, text=True)

    cold = [process.communicate()[0].split() for process in [launch() for _ in range(3)]]
    warm = launch().communicate()[0].split()
    assert {found[0] for found in cold} == {warm[0]} and warm[1] == "False"
