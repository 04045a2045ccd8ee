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
    circuit  the `Circuit` in the file that `form` names. It replies with `build` too. Both times are CPU times
    circuit_scan  some of its cells at many steps, against a run at a small one. It replies with `setting`
    suite    the `Job` in the file that `form` names. With a `dt` of 0 it is a scan, which replies with `setting`
"""

import json
import sys
from collections.abc import Callable, Iterable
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


def sodium_conductances(count: int, turn: int) -> Any:
    """Return the mS/cm2 of each member of a batch of trees, which differ from one turn to the next."""
    return np.linspace(110, 130, count) + turn


def sections_of(tree: Iterable[tuple[int, float, float, int]]) -> dict[str, dict[str, object]]:
    """Return a tree as the `sections` of one of our configs."""
    return {
        f"s{number}": {"length": length, "diameter": diameter, "compartments": count}
        | ({"parent": f"s{parent}"} if number else {})
        for number, (parent, length, diameter, count) in enumerate(tree)
    }


def tree_scan(spike_times: Callable[[float], Any], order: int, varied: Any = None) -> dict[str, Any]:
    """Simulators cut a tree differently, so each is held to its own limit, extrapolated from two small steps.

    A method with its own steps gives `varied`: its tolerances, and the function that runs at one of them.
    """
    small = 0.01 if order == 2 else 0.002
    coarse, fine = spike_times(2 * small), spike_times(small)
    exact, errors = fine + (fine - coarse) / (2**order - 1), {}
    settings, spike_times = varied or ([dt for dt in STEPS if dt <= (0.4 if order == 2 else 0.04)], spike_times)
    for dt in settings:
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


PROBES = 32  # the cells of a job whose spike times are checked
REFINEMENTS = [x / 10**n for n in (2, 3, 4, 5) for x in (80, 50, 30, 20, 12)]  # mV; ours
ABSOLUTE_TOLERANCES = [10 ** (-n / 2) for n in range(2, 15)]  # for CVODE


class Job:
    """A population of the suite. Its equations are Python formulas in mV, ms and uA/cm2, with `exp` and `exprel`."""

    def __init__(self, facts: dict[str, Any], arrays: Any) -> None:
        self.named, self.derivatives, self.current = facts["named"], facts["derivatives"], facts["current"]
        self.start, self.duration, self.synapses = facts["start"], facts["duration"], facts["synapses"]
        self.exact, self.arrays = list(map(np.array, facts["exact"])), arrays
        self.drive = arrays["drive"]  # [ms, cell], joined by straight lines
        self.fluctuates = bool(np.ptp(self.drive, axis=0).any())

    @classmethod
    def read(cls, path: Any) -> "Job":
        arrays = dict(np.load(path))
        return cls(json.loads(str(arrays["facts"])), arrays)

    def derivative_function(self, **functions: Any) -> Any:
        """Return f(states, drive). `stack` makes its result from a tuple."""
        lines = [f"{name} = y[{n}]" for n, name in enumerate(self.start)] + [
            f"{x} = {y}" for x, y in self.named.items()
        ]
        changes = ", ".join([f"drive - ({self.current})", *self.derivatives.values()])
        exec("def derivative(y, drive):\n    " + "\n    ".join([*lines, f"return stack(({changes}))"]), functions)
        return functions["derivative"]

    def replay(self, synapse: str, cells: int) -> tuple[Any, Any, Any, Any]:
        """Return the times and senders of spikes, and the sources and targets of connections into the first cells."""
        times, senders, sources, targets = (
            self.arrays[f"{synapse}_{x}"] for x in ("times", "cells", "sources", "targets")
        )
        return times, senders, sources[targets < cells], targets[targets < cells]

    def arrivals(self, synapse: str, cell: int) -> Any:
        times, senders, sources, targets = self.replay(synapse, cell + 1)
        return times[np.isin(senders, sources[targets == cell])]

    def error(self, trains: list[Any]) -> float:
        """Return the mean timing error, or infinity if over 2% of the spikes have no counterpart within 2 ms."""
        gaps, extra = [], 0
        for ours, exact in zip(trains, self.exact, strict=False):
            apart = np.abs(np.append(ours, -9)[:, None] - np.append(exact, -99))
            gaps += list(apart.min(axis=0)[:-1][exact < self.duration - 5])
            extra += np.sum(apart.min(axis=1)[:-1][np.asarray(ours) < self.duration - 5] > 2)
        matched = np.array(gaps) < 2
        return float(np.array(gaps)[matched].mean()) if np.sum(~matched) + extra <= 0.02 * len(gaps) else np.inf

    def coarsest(
        self, settings: list[float], trains_at: Callable[[float], Any], goal: float = TOLERANCE
    ) -> dict[str, Any]:
        """Return the first setting that meets the goal. So must the next, or errors may just have cancelled."""
        passed: dict[str, Any] = {}
        for setting in settings:
            error = self.error(trains_at(setting))
            if error <= goal and passed:
                break
            passed = {"setting": setting, "error": error} if error <= goal else {}
        return passed or {"setting": None}


def linear_crossings(v: Any, dt: float) -> Any:
    before = np.flatnonzero((v[:-1] < THRESHOLD) & (v[1:] >= THRESHOLD))
    return dt * (before + (THRESHOLD - v[before]) / (v[before + 1] - v[before]))


def serve(version: str, **cases: Callable[..., dict[str, Any]]) -> None:
    request = json.loads(sys.argv[1])
    print("\n" + json.dumps(cases[request["case"]](**request) | {"version": version}))
