"""The point cells of the suite, their drives, and their true spike times.

Each model is written to a file that every simulator reads; `peers/protocol.py` says what that holds.
"""

import json
import re
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
import yaml
from scipy.signal import lfilter

import hhstream
from benchmarks.measuring import ROOT
from benchmarks.peers import protocol

CELLS, DURATION, START_VOLTAGE = 4000, 400.0, -65.0
_REFERENCE_STEP = 0.001  # ms, for RK4
_NOISE_TAU = 5.0  # ms
SYNAPSES = {"ge": (5.0, 0.0, 0.03), "gi": (10.0, -80.0, 0.335)}  # COBAHH's: tau, reversal and weight


class Model(NamedTuple):
    """Each cell gets its own constant current from the range, and its own noise with that sd. Both are in uA/cm2."""

    cell: str
    currents: tuple[float, float]
    noise: float = 0.0
    replays: bool = False


MODELS = {
    "classic": Model("hodgkin_huxley", (8, 12)),
    "Traub-Miles, constant": Model("traub_miles", (0.3, 0.5)),
    "Traub-Miles, fluctuating": Model("traub_miles", (0.25, 0.45), 1.0),
    "Wang-Buzsáki, constant": Model("wang_buzsaki", (0.28, 0.4)),
    "Wang-Buzsáki, fluctuating": Model("wang_buzsaki", (0.05, 0.2), 1.0),
    "burster": Model("burster", (0.5, 0.8)),
    "COBAHH replay": Model("traub_miles", (0.25, 0.25), replays=True),  # the current stands for its leak at -60 mV
}
FIRING_FAST = Model("traub_miles", (5, 8))


def cell_of(model: Model) -> dict[str, Any]:
    folder = ROOT / "benchmarks" if model.cell == "burster" else ROOT / "hhstream" / "model" / "cells" / "built_in"
    return yaml.safe_load((folder / f"{model.cell}.yaml").read_text("utf-8"))


def _plain(value: object) -> str:
    """Return a formula or a quantity without its unit, with an underscore in each name that has a dot."""
    return re.sub(r"(?<=[a-z])\.(?=[a-z])", "_", re.sub(r"(?<=\d) (mS/cm2|mV|degC)$", "", str(value)))


def _equations(model: Model) -> dict[str, Any]:
    cell = cell_of(model)
    constants = {name: _plain(value) for name, value in cell.get("parameters", {}).items()}
    named = constants | {name: _plain(text) for name, text in cell.get("define", {}).items()}
    derivatives = {name: _plain(spec["derivative"]) for name, spec in cell.get("states", {}).items()}
    steady, currents = {}, []
    for channel_name, channel in cell["channels"].items():
        factors = [_plain(channel["conductance"])]
        for gate_name, gate in channel.get("gates", {}).items():
            name, parts = f"{channel_name}_{gate_name}", {key: _plain(text) for key, text in gate.items()}
            if "alpha" in gate:
                named |= {f"{name}_{key}": parts[key] for key in ("alpha", "beta")}
                steady[name] = f"{name}_alpha / ({name}_alpha + {name}_beta)"
                change = f"{name}_alpha - ({name}_alpha + {name}_beta) * {name}"
            else:
                steady[name], change = parts["steady"], f"({parts['steady']} - {name}) / {parts.get('tau')}"
            if gate.get("instant"):
                named[name] = steady.pop(name)
            else:
                derivatives[name] = change
            factors += [name] * gate.get("power", 1)
        currents.append(f"{'*'.join(factors)} * (v - ({_plain(channel['reversal'])}))")
    for name, (tau, reversal, _) in SYNAPSES.items() if model.replays else ():
        derivatives[name] = f"-{name} / {tau}"
        currents.append(f"{name} * (v - ({reversal}))")
    start = dict.fromkeys(derivatives, 0.0)
    known = {"v": START_VOLTAGE, "exp": np.exp, "exprel": lambda x: np.expm1(x) / x} | start
    for name, text in named.items():
        known[name] = eval(text, known)  # our own files' formulas
    start = {"v": START_VOLTAGE} | start | {name: float(eval(text, known)) for name, text in steady.items()}
    return {"named": named, "derivatives": derivatives, "current": " + ".join(currents), "start": start}


def _replayed_spikes(rng: np.random.Generator) -> dict[str, Any]:
    """Return the spikes of COBAHH, and 80 of its cells on average for each of ours to listen to."""
    result = hhstream.run(ROOT / "configs" / "cobahh.yaml", overrides={"run.duration": DURATION})
    arrays = {}
    for name, spikes in zip(SYNAPSES, map(result.spikes, ("exc", "inh")), strict=True):
        sources, targets = np.nonzero(rng.random((spikes.size, CELLS)) < 0.02)
        arrays |= {f"{name}_times": spikes.times + 1, f"{name}_cells": spikes.cells}
        arrays |= {f"{name}_sources": sources, f"{name}_targets": targets}
    return arrays


def _true_spikes(job: protocol.Job) -> list[list[float]]:
    """Take the first cells through RK4 at a tiny step. None of this goes through hhstream."""
    exprel = numba.njit(lambda x: np.expm1(x) / x if abs(x) > 1e-9 else 1.0)
    derivative = numba.njit(job.derivative_function(exp=np.exp, exprel=exprel, stack=np.array))
    dt, steps = _REFERENCE_STEP, round(DURATION / _REFERENCE_STEP)

    @numba.njit
    def voltages(y: Any, drive: Any, jumps: Any) -> Any:
        trace = np.empty(steps)
        for n in range(steps):
            trace[n], y = y[0], y + jumps[n]
            k1 = derivative(y, drive[2 * n])
            k2 = derivative(y + dt / 2 * k1, drive[2 * n + 1])
            k3 = derivative(y + dt / 2 * k2, drive[2 * n + 1])
            y = y + dt / 6 * (k1 + 2 * k2 + 2 * k3 + derivative(y + dt * k3, drive[2 * n + 2]))
        return trace

    trains = []
    for cell in range(protocol.PROBES):
        drive = np.interp(np.arange(2 * steps + 1) * dt / 2, np.arange(len(job.drive)), job.drive[:, cell])
        jumps = np.zeros((steps + round(2 / dt), len(job.start)))
        for name, (_, _, weight) in job.synapses.items():
            np.add.at(
                jumps[:, list(job.start).index(name)], np.round(job.arrivals(name, cell) / dt).astype(int), weight
            )
        trains.append(
            protocol.linear_crossings(voltages(np.array(list(job.start.values())), drive, jumps), dt).tolist()
        )
    return trains


def prepared(model: Model, folder: Path) -> Path:
    """Return the file of a model, which is kept for later runs."""
    path = folder / f"{re.sub(r'[^a-z0-9]+', '_', repr(model).lower())}.npz"
    if not path.exists():
        rng = np.random.default_rng(1)
        drive = np.tile(rng.uniform(*model.currents, CELLS), (int(DURATION) + 2, 1))
        keep = np.exp(-1 / _NOISE_TAU)
        drive += model.noise * lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.normal(size=drive.shape), axis=0)
        facts = _equations(model) | {"duration": DURATION, "synapses": SYNAPSES if model.replays else {}}
        arrays = {"drive": drive} | (_replayed_spikes(rng) if model.replays else {})
        facts["exact"] = _true_spikes(protocol.Job(facts | {"exact": []}, arrays))
        folder.mkdir(parents=True, exist_ok=True)
        np.savez(path, facts=json.dumps(facts), **arrays)
    return path


def network_of(model: Model, job: protocol.Job, cells: int) -> dict[str, Any]:
    """Return the model's first cells as a network of ours."""
    start = {name.replace("_", "."): value for name, value in job.start.items() if name not in job.synapses}
    populations: dict[str, Any] = {
        "cells": {"size": cells, "cell": "cell", "initial": start, "spike": {"threshold": protocol.THRESHOLD}}
    }
    drive = job.drive[:, :cells]
    current = {"samples": drive, "every": 1} if job.fluctuates else {"values": drive[0], "unit": "uA/cm2"}
    network = {"cells": {"cell": cell_of(model)}, "populations": populations, "synapses": {}, "projections": []}
    for name, (tau, reversal, weight) in job.synapses.items():
        times, senders, sources, targets = job.replay(name, cells)
        trains = [(times[senders == source] - 0.5).tolist() for source in range(sources.max() + 1)]
        populations[f"to_{name}"] = {"spike_times": trains}
        network["synapses"][name] = {"kind": "exponential", "tau": tau, "reversal": reversal}
        connect = {"connect": {"pairs": np.column_stack([sources, targets])}, "weight": weight, "delay": 0.5}
        network["projections"].append({"source": f"to_{name}", "target": "cells", "synapse": name, **connect})
    return network | {"inputs": [{"target": "cells", "current": current}]}
