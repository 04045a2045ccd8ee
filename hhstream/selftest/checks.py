"""The checks of the self-test. Each compares with an independent solution, with theory, or with another run."""

import math
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hhstream.bundled import EXAMPLE_CONFIGS
from hhstream.engine.runner import run
from hhstream.engine.simulation import Simulation
from hhstream.results.result import Result
from hhstream.selftest.reference import Overrides, reference_errors


class Finding(NamedTuple):
    passed: bool
    measured: str


Check = Callable[[Overrides], Finding]  # takes the overrides that choose the back end
_COBAHH = EXAMPLE_CONFIGS / "cobahh.yaml"
_CASES = {
    "one classic cell": "tapered_drive",
    "synapses and delays": "circuit",
    "gap junctions": "gap_pair",
    "graded synapses": "graded_pair",
    "kinetic synapses": "kinetic_synapses",
    "a kinetic scheme": "markov_sodium",
    "ion dynamics": "ion_dynamics",
    "resets": "reset",
    "learning": "stdp",
    "filter systems": "horizontal_cell",
    "branched cells": "ball_and_stick",
}


def _second_order(case: str, overrides: Overrides) -> Finding:
    """A quarter of the step has to bring the error well under its limit, at an order near two."""
    exact = overrides | {"record.precision": "float64"}
    coarse, fine = (max(reference_errors(case, parts, exact).values()) for parts in (1, 4))
    order = math.log(coarse / fine, 4) if 0 < fine < math.inf and coarse > 0 else math.nan
    return Finding(fine < 0.15 and order > 1.6, f"order {order:.2f}, error {fine:.2g} of its limit")


def _accurate(case: str, settings: Overrides, share: float, overrides: Overrides) -> Finding:
    """With these settings, the error has to stay under `share` of its limit."""
    error = max(reference_errors(case, 1, overrides | settings).values()) / share
    return Finding(error < 1, f"error {error:.2g} of its limit")


def _random_input(overrides: Overrides) -> Finding:
    """Noise of a known sd, and Poisson spikes whose mean conductance is rate × weight × tau."""
    inputs: list[dict[str, dict[str, float | str]]] = [
        {"noise": {"mean": 0, "sd": 2, "tau": 5}},
        {"poisson": {"rate": 500, "synapse": "s", "weight": 0.01}},
    ]
    network = {
        "cells": {"passive": {"channels": {"leak": {"conductance": 0.1, "reversal": -65}}}},
        "populations": {"cells": {"size": 2000, "cell": "passive", "spike": {"threshold": 1000}}},
        "synapses": {"s": {"kind": "exponential", "tau": 4, "reversal": 0}},
        "inputs": [{"target": "cells", **each} for each in inputs],
    }
    record = {"traces": [{"population": "cells", "variables": ["input.current", "s.g"], "every": 10}]}
    result = run({"network": network, "run": {"duration": 200, "dt": 0.1}, "record": record}, overrides=overrides)
    noise, conductance = (result.trace("cells", name, start=40).values for name in ("input.current", "s.g"))
    sd_share = noise.std() / 2
    rate_share = conductance.mean() / (0.5 * 0.01 * 4)
    text = f"the noise has {sd_share:.3f} of its sd, and the spikes {rate_share:.3f} of their rate"
    return Finding(bool(np.allclose([sd_share, rate_share], 1, atol=0.03)), text)


def _spikes(result: Result) -> bytes:
    """Return the bits of every spike's time and cell."""
    populations = [result.spikes(name) for name in result.recorded_spikes]
    return b"".join(spikes.times.tobytes() + spikes.cells.tobytes() for spikes in populations)


def _repeatable(overrides: Overrides) -> Finding:
    """COBAHH is chaotic, so one wrong bit shows in its spikes."""

    def settings(duration: float, threads: int) -> Overrides:
        return overrides | {"run.duration": duration, "run.threads": threads}

    whole = _spikes(run(_COBAHH, overrides=settings(100, 1)))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "resumed.h5"
        run(_COBAHH, path, overrides=settings(37, 2)).close()
        with run(_COBAHH, path, overrides=settings(100, 3), resume=True) as resumed:
            same = bool(whole) and _spikes(resumed) == whole
    return Finding(same, f"{'the same' if same else 'other'} bits on other threads, through a checkpoint")


def _speed(overrides: Overrides) -> Finding:
    """Only the network's rate is judged, against the 25 to 55 Hz that other simulators give."""
    with Simulation(_COBAHH, overrides) as simulation:
        simulation.advance(20)
        began = time.perf_counter()
        result = simulation.advance(500)
        seconds = time.perf_counter() - began
    rate = sum(len(result.spikes(name)) for name in result.populations) / 4000 / 0.5
    return Finding(25 < rate < 55, f"{rate:.1f} Hz, {seconds / 4000 / 5000 * 1e9:.3g} ns a cell-step")


_REFINED: Overrides = {"run.dt": 0.25, "run.refine": {"tolerance": 0.002}}
CHECKS: dict[str, Check] = {
    **{label: partial(_second_order, case) for label, case in _CASES.items()},
    "float32": partial(_accurate, "circuit", {"run.precision": "float32"}, 1),
    "RK4": partial(_accurate, "tapered_drive", {"run.method": "rk4"}, 0.005),
    "refined steps": partial(_accurate, "tapered_drive", _REFINED, 1),
    "refined steps of coupled cells": partial(_accurate, "gap_pair", _REFINED, 1),
    "noise and Poisson input": _random_input,
    "repeatability": _repeatable,
    "4000 cells (COBAHH)": _speed,
}
