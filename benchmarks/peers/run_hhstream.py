"""hhstream, through its public interface. The time includes collecting the spikes in order."""

import time
from pathlib import Path
from typing import Any

import circuit
import numpy as np
import protocol

import hhstream

CONFIGS = Path(__file__).parents[2] / "configs"


def timed(config: Any, method: str, precision: str, dt: float, duration: float, **changes: Any) -> dict[str, Any]:
    run = {"run.method": method, "run.precision": precision, "run.dt": dt, "run.threads": 1, "record.traces": []}
    with hhstream.Simulation(CONFIGS / config if isinstance(config, str) else config, run | changes) as simulation:
        began = time.perf_counter()
        result = simulation.advance(round(duration / dt) * dt)
        seconds = time.perf_counter() - began
    return {"seconds": seconds, "spikes": sum(len(result.spikes(name)) for name in result.populations)}


def uncoupled(case: str, cells: int, folder: str, **settings: Any) -> Any:
    changes = {"populations.axon.size": cells} | (
        {"inputs": [{"target": "axon", "current": 10}]} if case == "driven" else {}
    )
    return timed("hodgkin_huxley.yaml", **settings, **changes)


def cobahh(case: str, cells: int, folder: str, **settings: Any) -> Any:
    return timed("cobahh.yaml", **settings)


def scan(method: str, precision: str, **_: Any) -> Any:
    def spike_times(dt: float) -> Any:
        settings = {"run.method": method, "run.precision": precision, "run.dt": dt}
        try:
            return hhstream.run(CONFIGS / "hodgkin_huxley.yaml", overrides=settings).spikes("axon").times
        except hhstream.SimulationError:
            return []

    return protocol.scan(spike_times)


def stdp(case: str, cells: int, folder: str, **settings: Any) -> Any:
    learning = {
        "traces": dict.fromkeys(["before", "after"], protocol.TRACE_TAU),
        "on_pre": {"before": f"before + {protocol.RISE}", "weight": "max(weight - after, 0)"},
        "on_post": {"after": f"after + {protocol.FALL}", "weight": f"min(weight + before, {protocol.MOST_WEIGHT})"},
    }
    return timed("cobahh.yaml", **settings, **{"synapses.ampa.learning": learning})


def tree_config(cells: int) -> dict[str, Any]:
    sections = protocol.sections_of(protocol.TREE)
    cell = {"extends": "hodgkin_huxley", "resistivity": protocol.RESISTIVITY, "morphology": {"sections": sections}}
    population = {
        "size": cells,
        "cell": "tree",
        "initial": {"v": protocol.REST["v"]},
        "spike": {"threshold": protocol.THRESHOLD},
    }
    inputs = [{"target": "trees", "current": f"{protocol.TREE_CURRENT} nA"}]
    network = {"cells": {"tree": cell}, "populations": {"trees": population}, "inputs": inputs}
    return {"network": network, "run": {"duration": protocol.TREE_DURATION}}


def _refined(tolerance: float) -> dict[str, Any]:
    return {"run.dt": 0.25, "run.refine": {"tolerance": tolerance}}


def tree(case: str, cells: int, folder: str, method: str, dt: float, **settings: Any) -> Any:
    """For the method "refined", `dt` is the tolerance."""
    if method == "refined":
        return timed(tree_config(cells), "modified_tustin", dt=0.25, **settings, **_refined(dt))
    return timed(tree_config(cells), method, dt=dt, **settings)


def tree_batch(method: str, cells: int, dt: float, duration: float, **_: Any) -> Any:
    """Like Jaxley, it records the soma's voltage at every step. The times are CPU times."""
    settings = {"run": {"duration": duration, "dt": dt, "method": method, "threads": 1}}
    settings["record"] = {"traces": [{"population": "trees"}], "precision": "float64"}
    began = time.process_time()
    batch = hhstream.Batch(tree_config(1) | settings, ["populations.trees.parameters.na.conductance"])
    batch.run(protocol.sodium_conductances(cells, 0))
    ready = time.process_time()
    voltages = batch.run(protocol.sodium_conductances(cells, 1)).values("trees")[:, :, 0]
    times = {"first": ready - began, "seconds": time.process_time() - ready}
    return times | {"spikes": sum(len(protocol.crossings(v, dt)) for v in voltages)}


def tree_scan(method: str, **_: Any) -> Any:
    def spike_times(overrides: dict[str, Any]) -> Any:
        return hhstream.run(tree_config(1), overrides=overrides).spikes("trees").times

    varied = protocol.REFINEMENTS, lambda tolerance: spike_times(_refined(tolerance))
    return protocol.tree_scan(lambda dt: spike_times({"run.dt": dt}), 2, varied if method == "refined" else None)


def circuit_config(model: circuit.Circuit, cells: int) -> dict[str, Any]:
    types = {}
    for number, shape in enumerate(model.shapes[:cells]):
        morphology = {"sections": protocol.sections_of(shape)}
        types[f"t{number}"] = {
            "extends": "hodgkin_huxley",
            "resistivity": protocol.RESISTIVITY,
            "morphology": morphology,
        }
    synapses = [(cell, synapse) for cell in range(cells) for synapse in model.synapses(cell)]
    projection = {
        "source": "sources",
        "target": "cells",
        "synapse": "ampa",
        "connect": {"pairs": np.array([(synapse.source, cell) for cell, synapse in synapses])},
        "places": [f"s{synapse.section}({synapse.position})" for _, synapse in synapses],
        "weight": {"values": np.repeat([model.weight(cell) for cell in range(cells)], circuit.SYNAPSES), "unit": "nS"},
        "delay": circuit.DELAY,
    }
    population = {
        "cell": [f"t{cell % len(types)}" for cell in range(cells)],
        "initial": {"v": protocol.REST["v"]},
        "spike": {"threshold": protocol.THRESHOLD},
    }
    network = {
        "cells": types,
        "populations": {"cells": population, "sources": {"spike_times": circuit.source_trains()}},
        "synapses": {"ampa": {"kind": "exponential", "tau": circuit.TAU, "reversal": 0}},
        "projections": [projection],
    }
    return {"network": network, "run": {"duration": circuit.DURATION}, "record": {"spikes": "cells"}}


def run_circuit(form: str, method: str, precision: str, dt: float, duration: float, cells: int, **_: Any) -> Any:
    """For the method "refined", `dt` is the tolerance. "refine: true" keeps the step."""
    settings = {"run.dt": dt, "run.precision": precision, "run.threads": 1}
    settings |= {"refined": _refined(dt), "refine: true": {"run.refine": True}}.get(method, {})
    model = circuit.Circuit.read(form)
    with hhstream.Simulation(circuit_config(model, 1), settings) as simulation:  # imports and loads the kernels
        simulation.advance(settings["run.dt"])
    began = time.process_time()
    with hhstream.Simulation(circuit_config(model, cells), settings) as simulation:
        built = time.process_time()
        spikes = simulation.advance(round(duration / settings["run.dt"]) * settings["run.dt"]).spikes("cells")
        seconds = time.process_time() - built
    trains = [train.tolist() for train in spikes.trains()[: circuit.PROBES]]
    return {"seconds": seconds, "build": built - began, "spikes": len(spikes), "trains": trains}


def circuit_scan(form: str, method: str, precision: str, **_: Any) -> Any:
    def trains(setting: float, method: str = method, precision: str = precision) -> circuit.Trains:
        return run_circuit(form, method, precision, setting, circuit.DURATION, circuit.PROBES)["trains"]

    settings = protocol.REFINEMENTS if method == "refined" else [dt for dt in protocol.STEPS if dt <= 0.25]
    return circuit.coarsest(settings, trains, trains(0.002, "modified_tustin", "float64"))


protocol.serve(
    hhstream.__version__,
    driven=uncoupled,
    tapered=uncoupled,
    scan=scan,
    cobahh=cobahh,
    stdp=stdp,
    tree=tree,
    tree_batch=tree_batch,
    tree_scan=tree_scan,
    circuit=run_circuit,
    circuit_scan=circuit_scan,
)
