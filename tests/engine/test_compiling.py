"""How kernels are compiled changes how long that takes, and nothing else."""

import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from support import axons

import hhstream
from hhstream.backends import compile_progress
from hhstream.backends.cpu import compilers, machine_code, native, tuning
from hhstream.backends.cpu.machine_code import Effort


@pytest.fixture
def cold(monkeypatch, tmp_path):
    """An empty cache, in memory and on disk. It gives the efforts of the kernels that are then compiled."""
    efforts = []
    submit = compilers.Compilers.submit
    monkeypatch.setenv("HHSTREAM_CACHE", str(tmp_path))
    monkeypatch.delenv("HHSTREAM_TUNE", raising=False)
    monkeypatch.setattr(native, "_LOADED", {})
    monkeypatch.setattr(tuning, "_TAKEN", {})
    monkeypatch.setattr(
        compilers.Compilers, "submit", lambda pool, text, effort: efforts.append(effort) or submit(pool, text, effort)
    )
    return efforts


def driven(**run):
    network = axons(200, [{"current": list(np.linspace(0, 20, 200))}])
    return {
        "network": network,
        "run": {"duration": 20, "dt": 0.1} | run,
        "record": {"traces": [{"population": "cells"}]},
    }


@pytest.mark.slow
@pytest.mark.parametrize("run", [{"precision": "float32"}, {"refine": True}], ids=str)
def test_a_kernel_is_tuned_once_it_has_run_long_enough_and_gives_the_same_bits(cold, monkeypatch, run):
    short = hhstream.run(driven(**run))
    assert max(cold) == Effort.STANDARD and len(short.spikes("cells").times) > 100

    monkeypatch.setattr(tuning, "WORTH_TUNING", 200 * 250)  # which the second run passes in its first half
    cold.clear()
    with hhstream.Simulation(driven(**run | {"duration": 1})) as simulation:
        assert not cold
        swapped = simulation.advance(20)
    assert cold and min(cold) >= Effort.PIPELINED
    np.testing.assert_array_equal(swapped.trace("cells").values, short.trace("cells").values)
    np.testing.assert_array_equal(swapped.spikes("cells").times, short.spikes("cells").times)


def test_the_compiler_says_what_it_is_doing_only_after_a_while(cold, monkeypatch):
    lines = []
    monkeypatch.setattr(compile_progress, "PATIENCE", 1e9)
    with compile_progress.watching_the_compiler(lambda *line: lines.append(line)):
        compile_progress.CompileProgress(2).tell(0, "something")
    assert not lines

    shown = []
    display = SimpleNamespace(HTML=str, display=lambda first, display_id: SimpleNamespace(update=shown.append))
    notebook = SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=None), display=display)
    monkeypatch.setitem(sys.modules, "IPython", notebook)
    monkeypatch.setattr(compile_progress, "PATIENCE", 0)
    hhstream.Simulation(driven()).close()
    assert any("compiling the cells of &#x27;cells&#x27; (kernel" in line for line in shown) and shown[-1] == ""


def test_an_unknown_choice_of_tuning_is_refused(monkeypatch):
    monkeypatch.setenv("HHSTREAM_TUNE", "yes")
    with pytest.raises(hhstream.InputError, match="auto, always or never"):
        hhstream.run(driven())


@pytest.mark.parametrize("worker", ["sound", "dies at once", "dies on its job"])
def test_workers_give_the_same_code_and_may_fail(monkeypatch, worker):
    texts = [f"define i64 @f(i64 %x) {{\n%y = mul i64 %x, {n}\nret i64 %y\n}}" for n in range(3, 9)]
    expected = [machine_code.object_code(text, native.host(), Effort.STANDARD) for text in texts]
    scripts = {
        "dies at once": "",
        "dies on its job": "import os, pickle; os.write(1, pickle.dumps(b'')); os.read(0, 1)",
    }
    if worker in scripts:
        popen = subprocess.Popen
        monkeypatch.setattr(subprocess, "Popen", lambda _, **x: popen([sys.executable, "-c", scripts[worker]], **x))
    with compilers.Compilers(native.host(), most_workers=1) as pool:
        pool._start_worker()  # and no thread of this process, so that the worker gets every job
        if worker == "dies at once":
            pool._start_thread(None)
        if worker == "sound":
            monkeypatch.setattr(machine_code, "object_code", None)
        assert [pool.submit(text, Effort.STANDARD).result(timeout=60) for text in texts] == expected
    assert pool.workers[0].poll() is not None
