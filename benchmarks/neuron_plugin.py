"""The NEURON plugin against NEURON itself, on the same scripts."""

import json
import sys
from pathlib import Path

import numpy as np

from benchmarks.measuring import ROOT, figure, output_of, ratio, table

_SCRIPT = ROOT / "benchmarks" / "peers" / "run_neuron_plugin.py"
_MODELS = [(1, 20, 100), (1, 20, 3000), (100, 2000, 100), (100, 2000, 1000), (1000, 20_000, 200)]  # cells, synapses, ms


def _run(engine: str, model: tuple[int, int, float]) -> dict[str, float]:
    return json.loads(output_of([sys.executable, _SCRIPT, engine, *model]).splitlines()[-1])


def neuron_plugin(rounds: int, folder: Path) -> str:
    """The CPU seconds of a whole run() in a new process, and of a second one after a changed parameter."""
    rows = []
    for model in _MODELS:
        _run("hhstream", (*model[:2], 5))  # which fills the cache of kernels
        runs = [(_run("neuron", model), _run("hhstream", model)) for _ in range(rounds)]
        theirs = np.array([neuron["first"] for neuron, _ in runs])
        firsts, seconds = (np.array([ours[key] for _, ours in runs]) for key in ("first", "second"))
        times = [figure(np.median(each)) for each in (theirs, firsts, seconds)]
        spikes = " and ".join(str(each["spikes"]) for each in runs[0])
        rows.append([*model, *times, ratio(theirs, firsts), ratio(theirs, seconds), spikes])
    headers = ["cells", "synapses", "ms", "NEURON (s)", "first run (s)", "second run (s)"]
    return table([*headers, "first: times as fast", "second: times as fast", "spikes of each"], rows)
