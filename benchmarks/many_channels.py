"""A made-up branched cell that is as hard to compile as a published one: 17 channels, in 9 combinations."""

import numpy as np

from benchmarks.peers.circuit import random_tree
from benchmarks.peers.protocol import sections_of

_GENERIC_CHANNELS = 12  # beside the classic three and two that involve calcium
_COMBINATIONS = 9

Section = dict[str, object]


def _gate(rng: np.random.Generator, *, opens: bool, by_rates: bool) -> Section:
    """Return a gate with formulas of its own, as no two published channels share theirs."""
    half = f"(v + {rng.uniform(20, 70):.2f})"
    slope = round(rng.uniform(5, 12), 2) * (-1 if opens else 1)
    if by_rates:
        return {"alpha": f"0.1/exprel({half}/({slope}))", "beta": f"0.08*exp({half}/({3 * slope:.2f}))"}
    bell = f"exp({half}/{rng.uniform(12, 25):.2f}) + exp(-{half}/{rng.uniform(12, 25):.2f})"
    return {"steady": f"1/(1 + exp({half}/({slope})))", "tau": f"0.5 + {rng.uniform(5, 50):.2f}/({bell})"}


def many_channels() -> Section:
    """Return a config in which the cell fires for 100 ms, with refined steps."""
    rng = np.random.default_rng(17)
    channels: dict[str, Section] = {}
    for number in range(_GENERIC_CHANNELS):
        gates = {"m": _gate(rng, opens=True, by_rates=number % 3 == 0) | {"power": 1 + number % 3}}
        if number % 4:
            gates["h"] = _gate(rng, opens=False, by_rates=number % 3 == 0)
        channels[f"c{number}"] = {"conductance": 0.1, "reversal": -77 if number % 3 else 0, "gates": gates}
    optional = list(channels)
    channels["ca"] = {"conductance": 0.2, "reversal": 120, "gates": {"m": _gate(rng, opens=True, by_rates=True)}}
    sensor = {"steady": "calcium^2/(calcium^2 + 1)", "tau": 5}
    channels["kca"] = {"conductance": 1, "reversal": -77, "gates": {"m": sensor}}
    sections = sections_of(section._replace(compartments=15) for section in random_tree(0))
    for number, section in enumerate(sections.values()):
        section["region"] = f"r{number % _COMBINATIONS}"
    regions = {
        f"r{number}": {f"{name}.conductance": 0 for name in optional if rng.random() < 0.4}
        for number in range(1, _COMBINATIONS)
    }
    cell = {
        "extends": "hodgkin_huxley",
        "resistivity": 100,
        "channels": channels,
        "states": {"calcium": {"derivative": "-0.002*ca.current - calcium/50", "initial": 0}},
        "morphology": {"sections": sections},
        "regions": regions,
    }
    network = {
        "cells": {"rich": cell},
        "populations": {"cell": {"size": 1, "cell": "rich", "initial": {"v": -65}}},
        "inputs": [{"target": "cell", "current": "1.2 nA"}],
    }
    return {"network": network, "run": {"duration": 100, "dt": 0.1, "refine": True}}
