"""The simulators that take part, each in an environment of its own."""

import functools
import hashlib
import json
import os
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from platformdirs import user_cache_path

from benchmarks.measuring import on_one_core, output_of

HOME = user_cache_path("hhstream") / "peers"
SCRIPTS = Path(__file__).with_name("peers")
PACKAGES = {
    "Brian2": ["brian2", "setuptools", "numpy<2.3; python_version < '3.12'"],
    "BrainPy": ["brainpy", "jax[cpu]", "numba"],
    "Arbor": ["arbor"],
    "BluePyOpt": ["bluepyopt", "neuron"],
    "Jaxley": ["jaxley", "cma", "optax"],
    "NEST": ["nest-simulator"],
    "NEURON": ["neuron"],
}
_ENOUGH_SECONDS, _MOST_REPEATS = 0.8, 4
VERSIONS: dict[str, str] = {}
_LAST_REPLIES: dict[str, dict[str, Any]] = {}  # by build folder


@functools.cache
def interpreter(simulator: str) -> Path:
    """Install a peer from PyPI on first use, with the Python that PEER_PYTHON names or else this one."""
    if simulator not in PACKAGES:
        return Path(sys.executable)
    folder = HOME / simulator.lower()
    if not (folder / "installed").exists():
        print(f"Installing {simulator} in {folder}", file=sys.stderr)
        output_of([os.environ.get("PEER_PYTHON", sys.executable), "-m", "venv", folder])
        output_of([folder / "bin" / "python", "-m", "pip", "install", "numpy", *PACKAGES[simulator]])
        (folder / "installed").touch()
    return folder / "bin" / "python"


@dataclass(frozen=True)
class Contender:
    """`form` picks between a script's ways to write a model, or is the file of one.

    `beside_us` runs it in our own environment.
    """

    simulator: str
    method: str
    precision: str = "float64"
    form: str = ""
    beside_us: bool = False
    cells: int = 4000

    @property
    def label(self) -> str:
        return f"{self.simulator}, {self.method}" + (f" ({self.form} rates)" if self.form.isalpha() else "")

    def ask(self, case: str, dt: float = 0, duration: float = 0, *, folder: Path | None = None) -> dict[str, Any]:
        """Run a case on one core; see peers/protocol.py."""
        request = {
            "case": case,
            "method": self.method,
            "precision": self.precision,
            "dt": dt,
            "duration": duration,
            "cells": self.cells,
        }
        request |= {"form": self.form} if self.form else {}
        build = hashlib.sha256(f"{self}{request}".encode()).hexdigest()[:12]
        request["folder"] = str(folder or HOME / "builds" / build)
        python = sys.executable if self.beside_us else interpreter(self.simulator)
        script = SCRIPTS / f"run_{self.simulator.lower()}.py"
        last = _LAST_REPLIES.get(request["folder"], {})
        words = last.get("again", [python, script, json.dumps(request)])
        printed = output_of(words, preexec_fn=None if folder else on_one_core)
        reply = _LAST_REPLIES[request["folder"]] = last | json.loads(printed.splitlines()[-1])
        if not self.beside_us:
            VERSIONS[self.simulator] = reply["version"]
        return reply

    def seconds(self, case: str, dt: float, duration: float, spikes: tuple[float, float]) -> float:
        """Time a case, and refuse a run whose number of spikes lies outside a range.

        A short run is repeated and averaged, so that it meets the machine's changing load as a long one does.
        """
        times: list[float] = []
        while sum(times) < _ENOUGH_SECONDS and len(times) < _MOST_REPEATS:
            reply = self.ask(case, dt, duration)
            if not spikes[0] <= reply["spikes"] <= spikes[1]:
                raise RuntimeError(f"fired {reply['spikes']} spikes, and not {spikes[0]:.0f} to {spikes[1]:.0f}")
            times.append(reply["seconds"])
        return sum(times) / len(times)
