"""Holding a run against a reference case, which was solved with SciPy or NEURON."""

import json
import math

import numpy as np

from hhstream.bundled import REFERENCE_CASES
from hhstream.config.loading import load_config
from hhstream.engine.runner import run

Overrides = dict[str, str | float | dict[str, float]]  # by dotted path, as for `run`
SPIKE_LIMIT = 0.02  # ms, for the mean error
TRACE_LIMIT = 0.002  # of the range, for the rms error


def reference_errors(case: str, parts: int, overrides: Overrides) -> dict[str, float]:
    """Run a case with its step cut into `parts`. Returns each quantity's error, as a share of its limit."""
    config = REFERENCE_CASES / f"{case}.yaml"
    expected = json.loads((REFERENCE_CASES / f"{case}.expected.json").read_text())
    result = run(config, overrides={"run.dt": load_config(config).run.dt / parts, **overrides})
    errors = {}
    gaps: list[float] = []  # ms between each spike and its true time
    for name, trains in expected["spikes"].items():
        for times, exact_times in zip(result.spikes(name).trains(), trains, strict=True):
            gaps += list(abs(times - exact_times)) if len(times) == len(exact_times) else [math.inf]
    if gaps:
        errors["spikes"] = float(np.mean(gaps)) / SPIKE_LIMIT
    for name, trace in expected["traces"].items():
        exact = np.array(trace["cell_0"])
        ours = result.trace(*name.split(".", 1)).values[:, 0]
        errors[name] = float(np.sqrt(np.mean((ours - exact) ** 2)) / np.ptp(exact)) / TRACE_LIMIT
    return errors
