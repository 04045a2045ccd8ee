"""Networks in which every branched cell is different, and the wait for a cell with many channels."""

import os
import resource
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import yaml

import hhstream
from benchmarks.contenders import HOME, Contender
from benchmarks.many_channels import many_channels
from benchmarks.measuring import ROOT, Samples, hhstream_command, interleaved, output_of, ratio, spread, table
from benchmarks.peers import circuit, protocol
from benchmarks.peers.circuit import Circuit, Cylinder
from hhstream.config.places import Place
from hhstream.formats.morphology import read_branches

CELLS = 128
_DT = 0.025  # ms
_TIMED = 40.0  # ms. A longer run is scaled
_PEERS = [("Arbor", "default"), ("NEURON", "crank_nicolson, CoreNEURON")]
_LONGEST_COMPARTMENT = 20.0  # um, in a reconstruction


def _saved(name: str, shapes: list[list[Cylinder]]) -> str:
    HOME.mkdir(parents=True, exist_ok=True)
    path = HOME / f"{name}.json"
    Circuit(shapes).write(path)
    return str(path)


def _random_trees(count: int) -> str:
    return _saved(f"{count} trees", [circuit.random_tree(seed) for seed in range(count)])


def _reconstructions(folder: Path) -> str:
    """Deal out a folder's SWC files, with each section as a cylinder. Each cell is stretched, so that all differ."""
    traced = [read_branches(str(file), Place.of_argument("files"), 0.2) for file in sorted(folder.glob("*.swc"))]
    shapes = []
    for cell, stretch in enumerate(np.linspace(0.85, 1.15, CELLS)):
        shapes.append([])
        for branch in traced[cell % len(traced)]:
            parent = -1 if branch.parent is None else branch.parent
            count = branch.count_by_length(_LONGEST_COMPARTMENT / stretch)
            shapes[-1].append(Cylinder(parent, branch.length * stretch, float(branch.diameters.mean()), count))
    return _saved("reconstructions", shapes)


def _step_and_build(who: Contender, replies: list[float]) -> float:
    """Return the ns a compartment-step, and keep the time that building took."""
    reply = who.ask("circuit", _DT, _TIMED)
    replies.append(reply["build"])
    return reply["seconds"] * 1e9 * _DT / _TIMED / Circuit.read(who.form).compartments(who.cells)


def _beside_peers(name: str, form: str, rounds: int) -> list[list[str]]:
    contenders = [Contender(*pair, form=form, cells=CELLS) for pair in [("hhstream", "modified_tustin"), *_PEERS]]
    builds: dict[Contender, list[float]] = {who: [] for who in contenders}
    steps = interleaved({who: partial(_step_and_build, who, builds[who]) for who in contenders}, rounds)
    ours = contenders[0]
    rows = []
    for who in contenders:
        build = np.array(builds[who])
        figures = [spread(steps[who]), ratio(steps[who], steps[ours]), spread(build), ratio(build, builds[ours])]
        rows.append([name, who.label, *figures])
    return rows


def circuits(rounds: int, figures: Path) -> str:
    """128 branched cells with 100 synapses each, in float64 at dt 0.025 ms."""
    forms = {"copies of one tree": _random_trees(1), "128 random trees": _random_trees(CELLS)}
    if folder := os.environ.get("RECONSTRUCTIONS"):  # of SWC files
        forms["reconstructions"] = _reconstructions(Path(folder))
    rows = [row for name, form in forms.items() for row in _beside_peers(name, form, rounds)]
    return table(["cells", "simulator", "ns a compartment-step", "times ours", "build (s)", "times ours"], rows)


def to_a_tenth_of_a_millisecond() -> dict[Contender, tuple[str, Callable[[], float]]]:
    """Return each method's cheapest setting for 128 random trees, with what gives the seconds for 200 ms at it."""
    methods = [("hhstream", "modified_tustin"), ("hhstream", "refined"), *_PEERS]
    form = _random_trees(CELLS)

    def seconds(who: Contender, setting: float) -> float:
        return who.ask("circuit", setting, circuit.DURATION)["seconds"] * CELLS / who.cells

    entries = {}
    for simulator, method in methods:
        who = Contender(simulator, method, form=form, cells=CELLS if simulator == "hhstream" else CELLS // 4)
        if setting := who.ask("circuit_scan")["setting"]:
            text = f"0.25 ms, {setting:g} mV" if method == "refined" else f"{setting:g} ms"
            entries[who] = text, partial(seconds, who, setting)
    return entries


def circuit_accuracy(rounds: int, figures: Path) -> str:
    """128 random trees for 200 ms in float64, at each method's cheapest setting with a mean timing error of 0.1 ms."""
    entries = to_a_tenth_of_a_millisecond()
    samples = interleaved({who: timer for who, (_, timer) in entries.items()}, rounds)
    ours = min((found for who, found in samples.items() if who.simulator == "hhstream"), key=np.median)
    rows = [[who.label, entries[who][0], spread(found), ratio(found, ours)] for who, found in samples.items()]
    return table(["simulator", "setting", "seconds", "times our best"], rows)


def _by_rule(cells: int, shapes: int, parameters: dict[str, object] | None = None) -> dict[str, object]:
    """Return the network of `circuits` as a user would write it, with a rule that draws the synapses."""
    trees = Circuit([circuit.random_tree(seed) for seed in range(shapes)])
    types = {}
    for number, shape in enumerate(trees.shapes):
        morphology = {"sections": protocol.sections_of(shape)}
        types[f"t{number}"] = {
            "extends": "hodgkin_huxley",
            "resistivity": protocol.RESISTIVITY,
            "morphology": morphology,
        }
    projection = {
        "source": "sources",
        "target": "cells",
        "synapse": "ampa",
        "connect": {"in_degree": circuit.SYNAPSES},
        "at": "all",
        "weight": f"{np.mean([trees.weight(shape) for shape in range(shapes)])} nS",
        "delay": circuit.DELAY,
        "parameters": parameters or {},
    }
    populations = {
        "cells": {"cell": [f"t{cell % shapes}" for cell in range(cells)], "initial": {"v": protocol.REST["v"]}},
        "sources": {"size": circuit.SOURCES, "poisson": f"{circuit.SOURCE_RATE} kHz"},
    }
    synapses = {"ampa": {"kind": "exponential", "tau": circuit.TAU, "reversal": 0}}
    return {"cells": types, "populations": populations, "synapses": synapses, "projections": [projection]}


def forest(rounds: int, figures: Path) -> str:
    """Random trees of 121 compartments with 100 synapses each, against 128 shapes on one thread at dt 0.025 ms."""
    own_taus = {"tau": {"uniform": {"low": 1.5, "high": 2.5}}}
    variants = {
        "128 shapes": (CELLS, _by_rule(CELLS, CELLS), {}),
        "128 copies": (CELLS, _by_rule(CELLS, 1), {}),
        "a time constant for each connection": (CELLS, _by_rule(CELLS, CELLS, own_taus), {}),
        "`refine: true`": (CELLS, _by_rule(CELLS, CELLS), {"refine": True}),
        "two threads": (CELLS, _by_rule(CELLS, CELLS), {"threads": 2}),
        "1000 cells of 100 shapes": (1000, _by_rule(1000, 100), {}),
        "10,000 cells of 1000 shapes": (10_000, _by_rule(10_000, 1000), {}),
    }

    def timer(simulation: hhstream.Simulation, cells: int) -> float:
        duration = max(round(100 * CELLS / cells), 5)
        began = time.perf_counter()
        simulation.advance(duration)
        return (time.perf_counter() - began) * 1e9 * _DT / duration / cells / 121

    timers, builds = {}, {}
    for name, (cells, network, settings) in variants.items():
        run = {"duration": 1, "dt": _DT, "threads": 1, **settings}
        hhstream.run({"network": _by_rule(8, 2), "run": run})  # imports and compiles
        began = time.perf_counter()
        simulation = hhstream.Simulation({"network": network, "run": run, "record": {"spikes": "cells"}})
        builds[name] = time.perf_counter() - began
        simulation.advance(5)
        timers[name] = partial(timer, simulation, cells)
    samples = interleaved(timers, rounds)
    rows = [
        [name, spread(found), ratio(found, samples["128 shapes"]), f"{builds[name]:.2f}"]
        for name, found in samples.items()
    ]
    return table(["network", "ns a compartment-step", "ratio of times", "build (s)"], rows)


def _cpu_seconds(config: Path, cache: str, *settings: str) -> float:
    """Return the CPU time of a whole command, with that of the processes that it starts."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"HHSTREAM_TUNE": "auto", "HHSTREAM_CACHE": cache or folder}
        output_of(hhstream_command("run", config, "--set", "run.threads=1", *settings), cwd=folder, env=environment)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def first_run(rounds: int, figures: Path) -> str:
    """The CPU time of `hhstream run` on an empty cache, and of a run of 1 ms on a warm one."""
    with tempfile.TemporaryDirectory() as folder:
        configs = [ROOT / "configs" / "cobahh.yaml", Path(folder) / "17 channels.yaml"]
        configs[1].write_text(yaml.safe_dump(many_channels(), sort_keys=False))
        configs += [Path(name).resolve() for name in os.environ.get("CONFIGS", "").split(os.pathsep) if name]
        cold = interleaved({config: partial(_cpu_seconds, config, "") for config in configs}, rounds)
        short = {config: partial(_cpu_seconds, config, folder, "--set", "run.duration=1") for config in configs}
        interleaved(short, 1)
        warm = interleaved(short, rounds)

    def beside_cobahh(samples: dict[Path, Samples], config: Path) -> list[str]:
        return [spread(samples[config]), ratio(samples[config], samples[configs[0]])]

    rows = [[config.stem, *beside_cobahh(cold, config), *beside_cobahh(warm, config)] for config in configs]
    return table(["config", "first run (s)", "times cobahh", "warm set-up (s)", "times cobahh"], rows)
