"""Damaged input gives a run or a clear error, and nothing else."""

import copy
import random
import re
import shutil
import warnings
from pathlib import Path

import pytest
from support import BUSY_RECORD, FIXTURES, REFERENCE, axons, busy_network, own_cells

import hhstream
from hhstream.config.loading import load_config
from hhstream.network.build import build_network
from hhstream.network.recording.selection import plan_recording
from hhstream.plugins.neuroml import import_model
from hhstream.plugins.trial_build import check_imported
from hhstream.program.plan import Plan
from hhstream.program.team import Team

pytestmark = pytest.mark.slow

ODD_VALUES = [
    None,
    True,
    0,
    -1,
    1,
    3,
    0.5,
    1e-300,
    1e300,
    -1e300,
    2**70,
    float("nan"),
    "",
    "x",
    "exc",
    "1 mV",
    "1e400",
    "0:0",
    "5 nS",
    "v",
]
ODD_VALUES += [
    [],
    [[]],
    [0],
    [1, 2],
    [None],
    {},
    {"x": 1},
    {"file": "."},
    {"normal": {"mean": 0, "sd": 1e300}},
    "a\0b",
    "\ud800",
]


def attempt(config, *, run):
    """Compiling a new kind of cell takes a second, so only changes that keep the kind are run."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hhstream.HHStreamWarning)
            loaded = load_config(config)
            if run:
                with hhstream.Simulation(loaded) as simulation:
                    simulation.advance(40 * loaded.run.dt)
            else:
                network = build_network(loaded)
                Plan(network, loaded.run, plan_recording(loaded, network), Team())
    except hhstream.HHStreamError as error:
        assert len(str(error)) > 10
        return False
    return True


def slots(value):
    for key, item in list(value.items() if isinstance(value, dict) else enumerate(value)):
        yield value, key
        if isinstance(item, dict | list):
            yield from slots(item)


@pytest.mark.parametrize("seed", range(4))
def test_configs(seed):
    rng, outcomes = random.Random(seed), set()
    for _ in range(120):
        config = {"network": busy_network(80, coupled=seed % 2), "run": {"duration": 1, "dt": 0.025, "seed": 0}}
        config["record"] = copy.deepcopy(BUSY_RECORD) | {
            "traces": [{"population": "exc", "cells": [1, 5], "every": 0.1}]
        }
        holder, key = rng.choice(list(slots(config)))
        numeric = isinstance(holder[key], int | float)
        holder[key] = rng.choice(ODD_VALUES)
        outcomes.add(attempt(config, run=numeric))
    assert outcomes == {True, False}


def mutate(text, rng, pieces):
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(text) + 1)
        text = text[:at] + rng.choice(["", *pieces]) + text[at + rng.choice([0, 0, 1, 4]) :]
    return text


@pytest.mark.parametrize("case", ["circuit", "calcium_adaptation", "bleaching"])
def test_yaml_text(case, tmp_path):
    rng, text = random.Random(case), (REFERENCE / f"{case}.yaml").read_text()
    pieces = [*" \n\t:,-[]{}&*!|>'\"#%0919.eµ", "<<: ", "&a ", "*a", "---\n", "? "]
    outcomes = set()
    for _ in range(150):
        (tmp_path / "c.yaml").write_text(mutate(text, rng, pieces))
        outcomes.add(attempt(tmp_path / "c.yaml", run=False))
    assert outcomes == {True, False}


@pytest.mark.parametrize("seed", range(2))
def test_expressions(seed):
    rng, outcomes = random.Random(seed), set()
    words = [
        "v",
        "y",
        "0",
        "1",
        "1e308",
        "1e-308",
        "(",
        ")",
        "+",
        "-",
        "*",
        "/",
        "**",
        "<",
        ",",
        "exp(",
        "exprel(",
        "tanh(",
        "log(",
        "where(",
    ]
    for _ in range(150):
        tokens = re.findall(r"\w[\w.]*\(?|\*\*|\S", "0.1*(v + 40)/(1 - exp(-(v + 40)/10)) + y**2*tanh(v/9)")
        for _ in range(rng.randint(1, 2)):
            tokens[rng.randrange(len(tokens))] = rng.choice(words)
        gate = {"alpha": " ".join(tokens), "beta": 1}
        cell = {
            "channels": {"c": {"conductance": 1, "reversal": 0, "gates": {"m": gate}}},
            "filters": {"y": {"tau": 1, "input": "c.m"}},
        }
        outcomes.add(
            attempt({"network": own_cells(cell, initial={"v": -60, "y": 1}), "run": {"duration": 1}}, run=False)
        )
    assert outcomes == {True, False}


@pytest.mark.parametrize("kind", ["edges", "spikes", "samples"])
def test_csv_files(kind, tmp_path):
    path, rng, outcomes = tmp_path / "data.csv", random.Random(kind), set()
    network = axons(3, [{"current": {"samples": path} if kind == "samples" else 100}])
    network["populations"]["cue"] = {"spike_times": {"file": path} if kind == "spikes" else [[0.1], [0.2], [0.3]]}
    network["synapses"] = {"s": {"kind": "exponential", "tau": 1, "reversal": 0}}
    connect = {"connect": {"file": path}} if kind == "edges" else {"connect": "all_to_all", "weight": 1}
    network["projections"] = [{"source": "cue", "target": "cells", "synapse": "s", **connect}]
    text = {
        "edges": "source,target,weight,delay (ms)\n0,1,0.5,0.2\n2,2,0.25,0\n",
        "spikes": "cell,time\n0,0.5\n2,0.25\n",
        "samples": "time (ms),a,b,c\n0,1,2,3\n0.4,2,3,4\n0.9,0,0,0\n",
    }[kind]
    for _ in range(150):
        path.write_text(mutate(text, rng, [*',;\t\n"-.e9 ()', "e300", "nan", "\0", "−"]))
        outcomes.add(attempt({"network": network, "run": {"duration": 1}}, run=True))
    assert outcomes == {True, False}


def imports(read, path):
    try:
        with warnings.catch_warnings(action="ignore", category=hhstream.HHStreamWarning):
            check_imported(read(path, None), path)
    except hhstream.InputError as error:
        assert len(str(error)) > 10
        return False
    return True


@pytest.mark.parametrize("name", ["stepped", "buffered", "pulsed", "watcher", "sensor"])
def test_mod_files(name, tmp_path):
    pytest.importorskip("neuron")
    from hhstream.formats.nmodl.standalone import import_mechanism

    rng, path, outcomes = random.Random(name), tmp_path / "damaged.mod", set()
    text = re.sub(":.*", "", (FIXTURES / "mod" / f"{name}.mod").read_text())
    words = list(re.finditer(r"\w+|\S", text))
    for _ in range(40):
        old = rng.choice(words)
        alike = [word[0] for word in words if word[0].isidentifier() == old[0].isidentifier()]
        path.write_text(text[: old.start()] + rng.choice([*alike, "0", "t", "dt"]) + text[old.end() :])
        outcomes.add(imports(import_mechanism, path))
    assert outcomes == {True, False}


@pytest.mark.parametrize("seed", range(2))
def test_neuroml_files(seed, tmp_path):
    rng, outcomes = random.Random(seed), set()
    copies = [Path(shutil.copy(path, tmp_path)) for path in sorted(FIXTURES.glob("*.nml"))]
    texts = {path: path.read_text() for path in copies}
    for _ in range(60):
        path = rng.choice(list(texts))
        values = list(re.finditer(r'(?<==")[^"]*(?=")', texts[path]))
        old, new = (
            rng.choice(values),
            rng.choice(["", "0", "-1", "1e308", "v", rng.choice(values)[0], rng.choice(values)[0]]),
        )
        path.write_text(texts[path][: old.start()] + new + texts[path][old.end() :])
        outcomes.add(imports(import_model, tmp_path / "circuit.nml"))
        path.write_text(texts[path])
    assert outcomes == {True, False}
