"""What the scripts in this folder share. Each runs in its simulator's own environment.

A script gets one JSON request, with `case`, `method`, `precision`, `dt`, `duration` and `cells`, and prints
one JSON reply with `version` and either `seconds` and `spikes`, or for a scan the mean `errors`. A reply may
add `again`, a command that repeats the run more quickly and prints its `seconds` and `spikes`.

    driven   classic Hodgkin-Huxley cells under 10 uA/cm2
    tapered  the same cells under the paper's tapered drive
    scan     one such cell at many steps
    cobahh   the benchmark network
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
