"""What the scripts in this folder share. Each runs in its simulator's own environment.

A script gets one JSON request, with `case`, `method`, `precision`, `dt`, `duration` and `cells`, and prints
one JSON reply with `version` and either `seconds` and `spikes`, or for a scan the mean `errors`. A reply may
add `again`, a command that repeats the run more quickly and prints its `seconds` and `spikes`.

    driven   classic Hodgkin-Huxley cells under 10 uA/cm2
    tapered  the same cells under the paper's tapered drive
    scan     one such cell at many steps
    cobahh   the benchmark network
    stdp     the same, with a pair rule on its excitatory connections
    tree     branched cells with classic channels, under a constant current
    tree_scan  one such cell at many steps
"""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

REST = {"v": -64.99972243, "m": 0.05293422, "h": 0.59611105, "n": 0.31768117}
THRESHOLD = -15.0  # mV
TOLERANCE = 0.1  # ms
_EXPECTED = Path(__file__).parents[2] / "tests" / "reference" / "tapered_drive.expected.json"
EXACT = np.array(json.loads(_EXPECTED.read_text())["spikes"]["axon"][0])
STEPS = [x * 10.0**n for n in (-1, -2, -3) for x in (10, 8, 6.25, 5, 4, 3.125, 2.5, 2, 1.6, 1.25)] + [0.001]


# A soma and a binary tree, 1000 compartments in all. A section is (parent, length, diameter, compartments).
TREE = [(-1, 20.0, 20.0, 1)] + [(n // 2, 90.0, 4 * 0.72 ** int(np.log2(n)), 9) for n in range(1, 112)]
TREE_CURRENT, RESISTIVITY, TREE_DURATION = 1.5, 100.0, 100.0  # nA, Ohm cm and ms
# The pair rule, in mS/cm2. It is weak, so that the network keeps its rate.
TRACE_TAU, RISE, FALL, MOST_WEIGHT = 20.0, 3e-5, 3.15e-5, 0.06


def tree_scan(spike_times: Callable[[float], Any], order: int) -> dict[str, Any]:
    """Simulators cut a tree differently, so each is held to its own limit, extrapolated from two small steps."""
    small = 0.01 if order == 2 else 0.002
    coarse, fine = spike_times(2 * small), spike_times(small)
    exact, errors = fine + (fine - coarse) / (2**order - 1), {}
    for dt in (dt for dt in STEPS if dt <= (0.4 if order == 2 else 0.04)):
        times = spike_times(dt)
        if len(times) == len(exact):
            errors[dt] = float(np.abs(times - exact).mean())
            if errors[dt] <= TOLERANCE:
                break
    return {"errors": list(errors.items())}


def drive(t: Any, module: Any = np) -> Any:
    """The tapered drive, in uA/cm2."""
    late = 12 * (1 - 0.5 * module.sin(0.005 * np.pi * (t - 10)) ** 2)
    return module.where(t < 10, 12 * module.sin(0.05 * np.pi * t) ** 2, late)


def crossings(v: Any, dt: float, first_time: float = 0.0) -> Any:
    """Time the crossings of a trace with a cubic, so that no simulator is held to its grid."""
    times = []
    for n in np.flatnonzero((v[1:-2] < THRESHOLD) & (v[2:-1] >= THRESHOLD)) + 1:
        x = np.linspace(0, 1, 2001)
        curve = np.polyval(np.polyfit([-1, 0, 1, 2], v[n - 1 : n + 3], 3), x)
        times.append(first_time + dt * (n + np.interp(THRESHOLD, np.maximum.accumulate(curve), x)))
    return np.array(times) if np.isfinite(v).all() else np.empty(0)


def scan(spike_times: Callable[[float], Any], steps: list[float] = STEPS) -> dict[str, Any]:
    """Try every step until one passes, and every third after it. A step with the wrong spikes has no error."""
    errors = {}
    for number, dt in enumerate(steps):
        if number % 3 == 0 or not any(error <= TOLERANCE for error in errors.values()):
            times = spike_times(dt)
            errors |= {dt: float(np.abs(times - EXACT).mean())} if len(times) == len(EXACT) else {}
    return {"errors": list(errors.items())}


def serve(version: str, **cases: Callable[..., dict[str, Any]]) -> None:
    request = json.loads(sys.argv[1])
    print("\n" + json.dumps(cases[request["case"]](**request) | {"version": version}))
