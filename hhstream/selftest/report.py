"""Running the checks, and the report that they give."""

import importlib.metadata
import os
import platform
import time
import warnings
from collections.abc import Iterator
from typing import NamedTuple

from hhstream.backends.cpu.native import host, vector_bytes
from hhstream.errors import HHStreamWarning, needs
from hhstream.selftest.checks import CHECKS, Check, Finding
from hhstream.version import __version__

_PACKAGES = ("numpy", "numba", "llvmlite", "scipy", "h5py", "pydantic")


class Outcome(NamedTuple):
    check: str
    passed: bool
    measured: str
    seconds: float


def _graphics_card() -> str:
    cupy = needs("cupy", "cuda12")
    runtime = cupy.cuda.runtime
    try:
        name = runtime.getDeviceProperties(0)["name"].decode()
        return f"{name}, CuPy {cupy.__version__}, CUDA driver {runtime.driverGetVersion()}"
    except (RuntimeError, AttributeError) as error:  # the checks will say what to do about it
        return f"not known ({error})"


def describe_machine(backend: str) -> dict[str, str]:
    """Return what a bug report needs. It names no user, host or folder."""
    facts = {
        "hhstream": __version__,
        "Python": f"{platform.python_version()} on {platform.system()} {platform.release()}, {platform.machine()}",
        "CPU": f"{host()[0]}, {8 * vector_bytes()}-bit vectors, {os.cpu_count()} cores",
        "packages": ", ".join(f"{name} {importlib.metadata.version(name)}" for name in _PACKAGES),
    }
    return facts | ({"GPU": _graphics_card()} if backend == "gpu" else {})


def _attempt(check: Check, backend: str) -> Finding:
    """Whatever goes wrong belongs in the report, and must not keep the other checks from running."""
    try:
        with warnings.catch_warnings(action="error", category=HHStreamWarning):
            return check({"run.backend": backend})
    except Exception as error:
        return Finding(False, f"{type(error).__name__}: {' '.join(str(error).split())[:300]}")


def run_checks(backend: str) -> Iterator[Outcome]:
    for name, check in CHECKS.items():
        began = time.perf_counter()
        finding = _attempt(check, backend)
        yield Outcome(check=name, passed=finding.passed, measured=finding.measured, seconds=time.perf_counter() - began)
