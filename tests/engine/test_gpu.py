"""What can be shown about the GPU back end beyond the tests that run on every back end."""

import ctypes
import functools
import importlib.util
import inspect
import re
import sys
from pathlib import Path

import emulated_cupy
import numpy as np
import pytest
from support import BUSY_RECORD, ROOT, assert_identical, axons, busy_network, contents, has_gpu

import hhstream
from hhstream.config.loading import load_config
from hhstream.config.schema import METHODS
from hhstream.engine.gpu.program import Program
from hhstream.engine.plan import Plan
from hhstream.engine.state import initial_state
from hhstream.engine.team import Team
from hhstream.network.build import build_network
from hhstream.network.recording import plan_recording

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


def test_the_host_launches_far_less_often_than_once_a_step(emulated):
    before = emulated.launches
    hhstream.run(busy("gpu", duration=100))
    assert emulated.launches - before < 4000 / 25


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
    """Return the PTX and the assembler's report, with the option that CuPy adds."""
    library, program, size = nvrtc(), ctypes.c_void_p(), ctypes.c_size_t()
    library.nvrtcCreateProgram(ctypes.byref(program), source.encode(), b"kernel.cu", 0, None, None)
    options = [f"-arch={architecture}".encode(), b"-ftz=true", b"--ptxas-options=-v", b"--no-cache"]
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
    return {launch.source for launch in Program(plan, initial_state(plan), 8).launches}


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("example", EXAMPLES)
def test_the_examples_compile_for_real_cards(example, precision):
    for source in sources(ROOT / "configs" / f"{example}.yaml", **{"run.precision": precision}):
        for architecture in ARCHITECTURES:
            ptx, report = compile_for(source, architecture)
            assert "hhstream_kernel" in ptx
            if precision == "float32":
                assert ".f64" not in ptx
                assert set(re.findall(r"(\d+) bytes spill", report)) == {"0"}


@pytest.mark.parametrize("method", METHODS)
def test_every_method_input_and_synapse_compiles_for_real_cards(method):
    precision = "float32" if METHODS.index(method) % 2 == 0 else "float64"
    for source in sources(busy("gpu", coupled=True, method=method, precision=precision)):
        for architecture in ARCHITECTURES if method in ("modified_tustin", "rk4") else ARCHITECTURES[:1]:
            assert (".f64" in compile_for(source, architecture)[0]) <= (precision == "float64")
