"""The networks of the cases in which hhstream is compared with itself."""

from typing import Any

import yaml

from benchmarks.measuring import ROOT


def _example(name: str) -> dict[str, Any]:
    return yaml.safe_load((ROOT / "networks" / f"{name}.yaml").read_text())


def cobahh(cells: int = 4000, delay: float = 0.1, **changes: Any) -> dict[str, Any]:
    """COBAHH at any size, with 80 inputs to each cell on average."""
    network = _example("cobahh")
    network["populations"]["exc"]["size"], network["populations"]["inh"]["size"] = cells * 4 // 5, cells // 5
    for projection in network["projections"]:
        projection |= {"connect": {"probability": 80 / cells}, "delay": delay, **changes}
    return network


def split_cobahh() -> dict[str, Any]:
    """COBAHH as 50 populations of 80, each of which projects to all."""
    network = cobahh()
    kinds = {f"{kind}{n}": kind for kind, count in [("exc", 40), ("inh", 10)] for n in range(count)}
    rules = {projection["source"]: projection for projection in network["projections"]}
    network["populations"] = {name: network["populations"][kind] | {"size": 80} for name, kind in kinds.items()}
    network["projections"] = [rules[kind] | {"source": name, "target": list(kinds)} for name, kind in kinds.items()]
    return network


def axons(cells: int = 4000, *, textbook: bool = False, **extra_input: Any) -> dict[str, Any]:
    """Driven classic cells with one synapse type: built in, or a copy with its rates spelled as in a textbook."""
    channels = _example("adapting_cell")["cells"]["adapting"]["channels"]
    return {
        "cells": {"textbook": {"channels": {name: channels[name] for name in ("na", "k", "leak")}}},
        "populations": {
            "axons": {"size": cells, "cell": "textbook" if textbook else "hodgkin_huxley", "initial": {"ampa.g": 0}}
        },
        "synapses": {"ampa": {"kind": "exponential", "tau": 2, "reversal": 0}},
        "inputs": [{"target": "axons", **found} for found in ({"current": 10}, extra_input) if found],
    }


def pynn_cobahh() -> Any:
    """Build COBAHH through PyNN, and return the back end's module."""
    import hhstream.pynn as sim

    sim.setup(timestep=0.1, threads=1)
    rng = sim.NumpyRNG(1)
    start = {"v": (-65, 5), "gsyn_exc": (0.04, 0.015), "gsyn_inh": (0.2, 0.12)}
    start_values = {name: sim.RandomDistribution("normal", shape, rng=rng) for name, shape in start.items()}
    cells = sim.Population(
        4000, sim.HH_cond_exp(e_rev_leak=-60, tau_syn_E=5, tau_syn_I=10), initial_values=start_values
    )
    for sources, weight, kind in [(cells[:3200], 0.006, "excitatory"), (cells[3200:], 0.067, "inhibitory")]:
        sim.Projection(
            sources,
            cells,
            sim.FixedProbabilityConnector(0.02, rng=rng),
            sim.StaticSynapse(weight=weight),
            receptor_type=kind,
        )
    cells.record("spikes")
    return sim
