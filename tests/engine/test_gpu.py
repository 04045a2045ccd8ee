"""What can be shown about the GPU back end beyond the tests that run on every back end."""

import ctypes
import functools
import gc
import importlib.util
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import emulated_cupy
import numpy as np
import pytest
from support import BUSY_RECORD, ROOT, assert_identical, axons, busy_network, capacitors, contents, has_gpu, traces

import hhstream
from hhstream.backends.gpu.device import OPTIONS
from hhstream.backends.gpu.launches import Launches
from hhstream.config.loading import load_config
from hhstream.config.schema import METHODS
from hhstream.ir.records import Memory
from hhstream.network.build import build_network
from hhstream.network.recording.selection import plan_recording
from hhstream.program.plan import Plan
from hhstream.program.program import Program
from hhstream.program.state import initial_state
from hhstream.program.team import Team

pytestmark = pytest.mark.slow

EXAMPLES = sorted(path.stem for path in ROOT.glob("configs/*.yaml"))
ARCHITECTURES = ("sm_75", "sm_80", "sm_90")


def busy(backend, coupled=False, **run):
    return {
        "network": busy_network(coupled=coupled),
        "run": {"duration": 15, "backend": backend, **run},
        "record": BUSY_RECORD,
    }


@pytest.mark.parametrize(("coupled", "method"), [(False, "modified_tustin"), (True, "modified_tustin"), (True, "rk4")])
def test_a_noisy_recurrent_network_matches_the_cpu(coupled, method, backend):
    if backend == "cpu":
        pytest.skip("this is the side compared with")
    ours, theirs = (hhstream.run(busy(where, coupled, method=method)) for where in (backend, "cpu"))
    for name in ("exc", "inh"):
        assert len(theirs.spikes(name)) > 50
        for got, expected in zip(ours.spikes(name).trains(), theirs.spikes(name).trains(), strict=True):
            np.testing.assert_allclose(got, expected, rtol=0, atol=1e-4)
    np.testing.assert_allclose(ours.trace("exc", "ampa.g").values, theirs.trace("exc", "ampa.g").values, atol=1e-6)


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_the_order_of_threads_changes_no_bit(precision, emulated, monkeypatch):
    forwards = contents(hhstream.run(busy("gpu", coupled=True, precision=precision)))
    monkeypatch.setattr(emulated, "DIRECTION", -1)
    assert_identical(contents(hhstream.run(busy("gpu", coupled=True, precision=precision))), forwards)


def ring_of_populations(count):
    """Populations of two kinds, and sources, that excite their neighbours through static and plastic synapses."""
    network = busy_network()
    cells = {f"p{n}": {"size": 40 + n, "cell": ["hodgkin_huxley", "traub_miles"][n % 2]} for n in range(count)}
    network["populations"] = cells | {"background": network["populations"]["background"]}
    network["projections"] = [
        {
            "source": source,
            "target": f"p{(n + 1) % count}",
            "synapse": synapse,
            "connect": {"in_degree": 3},
            "weight": 0.01,
        }
        for n, source in enumerate(network["populations"])
        for synapse in ("ampa", "plastic")
    ]
    return network | {"inputs": [{"target": list(cells), "current": 10}]}


def cost_of(emulated, simulation, duration):
    before = emulated.counts.copy()
    result = simulation.advance(duration)
    return emulated.counts - before, result


@pytest.mark.parametrize("populations", [2, 8])
def test_a_step_takes_three_launches_and_the_host_far_fewer(populations, emulated):
    simulation = hhstream.Simulation(
        {"network": ring_of_populations(populations), "run": {"duration": 0, "backend": "gpu"}}
    )
    simulation.advance(25)
    counts, _ = cost_of(emulated, simulation, 25)
    assert 3 * 1000 <= counts["kernels"] <= 3 * 1000 + counts["host launches"] and counts["host launches"] < 1000 / 10
    assert cost_of(emulated, simulation, 0.025)[0]["kernels"] == 3 + 1  # the last one sets the clock going


def test_only_what_is_recorded_comes_to_the_host(emulated):
    network, run = ring_of_populations(8), {"duration": 0, "backend": "gpu", "precision": "float32"}
    for record in ({"spikes": "none"}, {"spikes": ["p3"], "traces": [{"population": "p0", "cells": [2, 5]}]}):
        simulation = hhstream.Simulation({"network": network, "run": run, "record": record})
        simulation._live.stepper.warn = False  # or it would look at the voltages now and then
        emulated.events[:] = ["listening"]
        counts, result = cost_of(emulated, simulation, 25)
        chunks = emulated.events.count("wait") // 2  # each waits for the clock, and for the reports
        recorded = 12 * len(result.spikes("p3")) + 4 * 2 * 1000 if result.recorded_spikes else 0
        assert counts["bytes to the host"] == recorded + chunks * 8 * (5 + 6 * 8)  # and a few counters
    order = "".join(event[0] for event in emulated.events[1:])
    emulated.events.clear()
    assert recorded > 9000 and re.fullmatch("(l+ww)(l+d+ww)+d+", order)  # a download follows the next chunk's launch


def test_a_few_sources_with_many_targets_fill_many_blocks(emulated):
    network = capacitors(100_000) | {"synapses": {"kick": {"kind": "exponential", "tau": 0.1, "current_based": True}}}
    network["populations"]["cue"] = {"spike_times": [[0.1]] * 2 + [[]] * 30}
    network["projections"] = [
        {"source": "cue", "target": "cells", "synapse": "kick", "connect": "all_to_all", "weight": 1}
    ]
    config = {"network": network, "run": {"duration": 0, "dt": 0.5, "backend": "gpu"}, "record": traces(every=3)}
    simulation = hhstream.Simulation(config)
    assert len(simulation._live.stepper.backend.launches.delivering[1].blocks) > 100
    np.testing.assert_allclose(simulation.advance(3.5).trace("cells").values[1], 2 * 0.1)


def test_a_restructured_network_never_stands_beside_the_old_one(emulated):
    config = {"network": busy_network(3000), "run": {"duration": 0, "backend": "gpu"}, "record": {"spikes": "none"}}
    gc.collect()
    others = emulated.counts["bytes in use"]
    simulation = hhstream.Simulation(config)
    simulation.advance(0.1)
    emulated.counts["most bytes in use"] = before = emulated.counts["bytes in use"]
    simulation.advance(0.1, parameters={"inh": {"phi": np.linspace(4, 5, 1503)}})
    assert emulated.counts["most bytes in use"] - others < 1.1 * (before - others)


RACES = """
import sys, emulated_cupy, hhstream, support
sys.modules["cupy"], emulated_cupy.SANITISE = emulated_cupy, True
if sys.argv[1] == "planted":
    from hhstream.backends.gpu.spikes import Ring
    def add(self, opened, target, pair):
        self.words[2 * (opened + target)] += self.in_quanta(pair.early)
    Ring.add = add
run = {"duration": 4, "dt": 0.05, "backend": "gpu"}
result = hhstream.run({"network": support.busy_network(coupled=True), "run": run, "record": support.BUSY_RECORD})
print(len(result.spikes("exc")))
"""


@pytest.mark.parametrize("race", ["none", "planted"])
def test_threads_that_run_at_once_do_not_race(race, emulated):
    library = subprocess.run(["g++", "-print-file-name=libtsan.so"], capture_output=True, text=True).stdout.strip()
    if sys.platform != "linux" or not Path(library).is_absolute():
        pytest.skip("needs ThreadSanitizer")
    # Older sanitisers cannot place their memory if addresses are randomised.
    words = ["setarch", "-R", "env", f"LD_PRELOAD={library}", sys.executable, "-c", RACES, race]
    environment = os.environ | {"PYTHONPATH": str(ROOT / "tests"), "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(words, env=environment, capture_output=True, text=True, timeout=600)
    assert done.stdout and int(done.stdout) > 20, done.stderr
    assert ("ThreadSanitizer: data race" in done.stderr) == (race == "planted"), done.stderr[:3000]


def test_what_is_missing_is_named_and_the_cpu_is_never_used_instead(emulated, monkeypatch):
    config = {"network": axons(10_000), "run": {"duration": 1, "backend": "gpu"}}
    monkeypatch.setattr(emulated, "FREE_BYTES", 100_000)
    with pytest.raises(hhstream.InputError, match="MB of GPU memory, but 100 kB is free"):
        hhstream.run(config)
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(hhstream.InputError, match="cuda12 or cuda13 extra"):
        hhstream.run(config)


def test_the_real_cupy_with_no_driver():
    pytest.importorskip("cupy")
    if has_gpu():
        pytest.skip("there is a GPU")
    with pytest.raises(hhstream.InputError, match=r"finds no GPU.*nvidia-smi"):
        hhstream.run({"network": axons(), "run": {"duration": 1, "backend": "gpu"}})


@pytest.mark.parametrize(
    "path",
    [
        *("zeros", "get_default_memory_pool", "RawKernel", "RawKernel.__call__", "ndarray.get", "ndarray.set"),
        *("ndarray.copy", "ndarray.data", "cuda.Stream.record", "cuda.Stream.wait_event"),
        *("cuda.Device", "cuda.Device.mem_info", "cuda.Device.__enter__", "cuda.Stream", "cuda.Stream.__enter__"),
        *("cuda.Stream.begin_capture", "cuda.Stream.end_capture", "cuda.Graph.launch"),
        *("cuda.runtime.getDeviceCount", "cuda.compiler.CompileException"),
    ],
)
def test_the_stand_in_offers_only_what_cupy_has(path):
    real, ours = (
        functools.reduce(getattr, path.split("."), root) for root in (pytest.importorskip("cupy"), emulated_cupy)
    )
    if callable(ours) and not path.endswith(("Exception", "__enter__")):
        described = (real.__doc__ or "") + (str(inspect.signature(real)) if inspect.isfunction(real) else "")
        assert all(name in described for name in inspect.signature(ours).parameters if name != "self")


@functools.cache
def nvrtc():
    roots = getattr(importlib.util.find_spec("nvidia"), "submodule_search_locations", [])
    found = [path for root in roots for path in Path(root).glob("*/lib/libnvrtc.so.*")]
    if not found:
        pytest.skip("needs the package nvidia-cuda-nvrtc-cu12")
    return ctypes.CDLL(str(found[0]))


@functools.cache
def compile_for(source, architecture):
    """Return the PTX and the assembler's report, with our options and the one that CuPy adds."""
    library, program, size = nvrtc(), ctypes.c_void_p(), ctypes.c_size_t()
    library.nvrtcCreateProgram(ctypes.byref(program), source.encode(), b"kernel.cu", 0, None, None)
    options = [f"-arch={architecture}".encode(), b"-ftz=true", b"--ptxas-options=-v", b"--no-cache"]
    options += [option.encode() for option in OPTIONS]
    status = library.nvrtcCompileProgram(program, len(options), (ctypes.c_char_p * len(options))(*options))
    texts = []
    for part in ("ProgramLog", "PTX"):
        getattr(library, f"nvrtcGet{part}Size")(program, ctypes.byref(size))
        getattr(library, f"nvrtcGet{part}")(program, text := ctypes.create_string_buffer(size.value))
        texts.append(text.value.decode())
        assert status == 0, texts[0]
    library.nvrtcDestroyProgram(ctypes.byref(program))
    return texts[1], texts[0]


def sources(config, **overrides):
    config = load_config(config, {"run.backend": "gpu"} | overrides)
    network = build_network(config)
    plan = Plan(network, config.run, plan_recording(config, network), Team())
    launches, memory = Launches(Program(plan, initial_state(plan), 8)).epoch, Memory(plan.target)
    for launch in launches:
        launch.bind(memory)
    return {launch.source for launch in launches}


@pytest.mark.parametrize("example", EXAMPLES)
def test_the_examples_compile_for_real_cards_with_no_double_and_no_spill(example):
    for source in sources(ROOT / "configs" / f"{example}.yaml", **{"run.precision": "float32"}):
        for architecture in ARCHITECTURES if example == "cobahh" else ARCHITECTURES[:1]:
            ptx, report = compile_for(source, architecture)
            assert ".f64" not in ptx and set(re.findall(r"(\d+) bytes spill", report)) == {"0"}


@pytest.mark.parametrize("example", ["interneurons", "pyloric", "spindles"])
def test_the_examples_that_need_the_most_registers_do_not_spill_in_float64(example):
    for source in sources(ROOT / "configs" / f"{example}.yaml", **{"run.precision": "float64"}):
        _, report = compile_for(source, ARCHITECTURES[0])
        assert set(re.findall(r"(\d+) bytes spill", report)) == {"0"}


@pytest.mark.parametrize("run", [{"method": method} for method in METHODS] + [{"refine": True}], ids=str)
def test_every_method_input_and_synapse_compiles_for_real_cards(run):
    is_double = run.get("method") in METHODS[1::2]
    kernels = sources(busy("gpu", coupled=True, precision="float64" if is_double else "float32", **run))
    assert any(".f64" in ptx for ptx in [compile_for(x, ARCHITECTURES[0])[0] for x in kernels]) == is_double


def test_the_loop_over_steps_loads_no_constant_and_divides_no_long_integer():
    cells = max(sources(ROOT / "configs/cobahh.yaml", **{"run.precision": "float32"}), key=len)
    before_the_loop, _, loop = cells.partition("for (;;)")
    assert before_the_loop.count("unchanging<f32>") > 20 and "unchanging<" not in loop
    assert not re.search(r"\b(rem|div)\.[su]64", compile_for(cells, "sm_80")[0])
