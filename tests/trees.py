"""Seeded random trees, and small networks of unlike cells that are made of them."""

import numpy as np


def random_sections(seed, count=7):
    """A soma with `count` sections that each join an earlier one's end. They are d0, d1, ..., of which d0 is basal."""
    rng = np.random.default_rng(seed)
    sections = {"soma": {"length": 20, "diameter": float(rng.uniform(15, 22))}}
    for number in range(count):
        sections[f"d{number}"] = {
            "parent": "soma" if number < 2 else f"d{rng.integers(number)}",
            "length": float(rng.uniform(40, 150)),
            "diameter": float(rng.uniform(0.8, 2)),
            "compartments": int(rng.integers(1, 5)),
            "region": "basal" if number % 2 == 0 else "apical",
        }
    return sections


def tree(seed, count=7, **more):
    """The classic cell on a random tree, with no sodium channels in its apical sections."""
    regions = {"apical": {"na.conductance": 0}}
    cell = {"extends": "hodgkin_huxley", "resistivity": 100, "regions": regions}
    return cell | {"morphology": {"sections": random_sections(seed, count)}} | more


def write_swc(path, seed, points=25):
    """A soma of one point at the origin, with two dendrites that wander and fork."""
    rng = np.random.default_rng(seed)
    rows = [(1, 1, 0.0, 0.0, 0.0, 9.0, -1)]
    for number in range(2, points + 2):
        parent = 1 if number in (2, points // 2) else number - 1 if rng.random() < 0.8 else max(number - 3, 1)
        place = np.array(rows[parent - 1][2:5]) + rng.normal(size=3) * 8 + [0, 15, 0]
        rows.append((number, 3, *place.round(2), round(rng.uniform(0.4, 1), 2), parent))
    path.write_text("".join(" ".join(map(str, row)) + "\n" for row in rows))
    return path


def unlike_network(repeats=1):
    """Unlike trees, a run of copies and point cells in one population, with synapses that each have their own decay."""
    types = ["t0", "hodgkin_huxley", "t1", *["t2"] * 7, "wang_buzsaki", "t0"] * repeats
    size = len(types)
    return {
        "cells": {f"t{number}": tree(number, 4 + number) for number in range(3)},
        "populations": {
            "cells": {"cell": types, "detectors": {"far": {"at": "d0.end", "threshold": -30}}},
            "others": {"size": 3, "cell": "t1"},
        },
        "synapses": {"ampa": {"kind": "exponential", "tau": 2, "reversal": 0}},
        "projections": [
            {
                "source": "cells",
                "target": ["cells", "others"],
                "synapse": "ampa",
                "connect": {"in_degree": 8},
                "weight": "0.5 nS",
                "delay": {"uniform": {"low": 0.5, "high": 2}},
                "at": ["basal", "d1.end"],
                "parameters": {"tau": {"uniform": {"low": 1, "high": 4}}},
            },
            {
                "source": "cells",
                "detector": "far",
                "target": "cells",
                "synapse": "ampa",
                "connect": {"in_degree": 3},
                "weight": 0.02,
                "delay": 1,
            },
        ],
        "inputs": [
            {"target": "cells", "current": np.linspace(20, 35, size).tolist()},
            {"target": "others", "current": "0.3 nA", "start": 1.01},
            {"target": "cells", "at": "apical", "noise": {"sd": 5, "tau": 2}},
        ],
    }


UNLIKE_RECORD = {
    "traces": [
        {"population": "cells", "at": ["soma", "d0.end"], "every": 0.5},
        {"population": "cells", "at": "basal", "variables": ["ampa.current", "k.n"], "every": 1},
        {"population": "others", "at": "all", "variables": ["membrane.current"], "reduce": "sum", "every": 1},
    ],
    "precision": "float64",
}
