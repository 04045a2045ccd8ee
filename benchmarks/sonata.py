"""SONATA circuits: one of the user's choice beside BMTK, and generated ones of two sizes."""

import json
import os
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from benchmarks.measuring import ROOT, figure, on_one_core, output_of, ratio, table

_SOURCES, _EDGES_FOR_EACH_CELL = 100, 200


class _Cost(NamedTuple):
    """Each has a measurement for each round."""

    building: np.ndarray  # CPU seconds
    stepping: np.ndarray
    megabytes: np.ndarray
    spikes: np.ndarray


def _costs(runs: dict[str, list[object]], rounds: int) -> dict[str, _Cost]:
    """Run each in turn, in a process of its own. A run is its Python, and the arguments of run_sonata.py."""
    rows: dict[str, list[list[float]]] = {name: [] for name in runs}
    for _ in range(rounds):
        for name, (python, *arguments) in runs.items():
            words = [python, ROOT / "benchmarks" / "peers" / "run_sonata.py", *arguments]
            done = json.loads(output_of(words, preexec_fn=on_one_core).splitlines()[-1])
            spikes = sum(len(times) for times, _ in done["spikes"].values())
            rows[name].append([done["building"], done["stepping"], done["megabytes"], spikes])
    return {name: _Cost(*np.array(own).T) for name, own in rows.items()}


def _table(costs: dict[str, _Cost]) -> str:
    """The last row has the second's costs over the first's."""
    rows = [[name, *(figure(np.median(samples)) for samples in cost)] for name, cost in costs.items()]
    first, second = costs.values()
    rows.append(["ratio", *(ratio(top, bottom) for top, bottom in zip(second[:3], first[:3], strict=True)), ""])
    return table(["", "building (s)", "stepping (s)", "peak memory (MB)", "spikes"], rows)


def sonata(rounds: int, folder: Path) -> str:
    """The circuit in HHSTREAM_CIRCUIT for 1 s at 0.1 ms, beside the BMTK of the Python in HHSTREAM_BMTK."""
    if "HHSTREAM_CIRCUIT" not in os.environ:
        return "Not run: set HHSTREAM_CIRCUIT to a simulation's config, and compile its mod files for BMTK."
    job = [os.environ["HHSTREAM_CIRCUIT"], 0.1, 1000]
    with_bmtk = os.environ.get("HHSTREAM_BMTK", sys.executable)
    return _table(_costs({"hhstream": [sys.executable, "hhstream", *job], "BMTK": [with_bmtk, "bmtk", *job]}, rounds))


def _write_models(folder: Path, generator: np.random.Generator) -> None:
    """Five random trees of 61 sections, with Hodgkin and Huxley's channels in the soma."""
    types = ["node_type_id model_type model_template model_processing morphology dynamics_params"]
    for number in range(5):
        points = [np.zeros(3)]
        lines = ["1 1 0 0 0 8 -1"]
        for point in range(1, 61):
            parent = (point - 1) // 2
            points.append(points[parent] + generator.normal(0, 25, 3))
            lines.append(f"{point + 1} 3 {' '.join(f'{x:.2f}' for x in points[-1])} 0.5 {parent + 1}")
        (folder / f"{number}.swc").write_text("\n".join(lines))
        types.append(f"{number} biophysical ctdb:Biophys1.hoc aibs_perisomatic {number}.swc fit.json")
    (folder / "cells.csv").write_text("\n".join(types))
    genome = [{"section": "soma", "name": "gnabar_hh", "value": 0.4, "mechanism": "hh"}]
    genome += [{"section": name, "name": "g_pas", "value": 1e-4} for name in ("soma", "axon", "dend")]
    fit = {"passive": [{"ra": 150, "e_pas": -70}], "conditions": [{}], "genome": genome}
    (folder / "fit.json").write_text(json.dumps(fit))
    (folder / "fast.json").write_text(json.dumps({"tau1": 0.5, "tau2": 3, "erev": 0}))
    (folder / "drive.csv").write_text("node_type_id model_type\n0 virtual")
    (folder / "edges.csv").write_text(
        "edge_type_id model_template dynamics_params delay syn_weight target_sections\n"
        "0 Exp2Syn fast.json 2 0.0004 basal\n"
        "1 Exp2Syn fast.json 2 0.00002 basal"
    )


def _write_circuit(folder: Path, size: int) -> Path:
    """Half of each cell's edges come from virtual nodes that fire at 10 Hz, and half from other cells."""
    generator = np.random.default_rng(1)
    folder.mkdir()
    _write_models(folder, generator)
    with h5py.File(folder / "cells.h5", "w") as file:
        file["nodes/cells/node_type_id"] = np.arange(size) % 5
    with h5py.File(folder / "drive.h5", "w") as file:
        file["nodes/drive/node_type_id"] = np.zeros(_SOURCES, int)
        file["spikes/drive/timestamps"] = generator.uniform(0, 1000, 10 * _SOURCES)
        file["spikes/drive/node_ids"] = generator.integers(_SOURCES, size=10 * _SOURCES)
    with h5py.File(folder / "edges.h5", "w") as file:
        targets = np.repeat(np.arange(size), _EDGES_FOR_EACH_CELL // 2)
        for number, (source, count) in enumerate({"drive": _SOURCES, "cells": size}.items()):
            edges = file.create_group(f"edges/{source}")
            edges["edge_type_id"] = np.full(len(targets), number)
            edges["source_node_id"] = generator.integers(count, size=len(targets))
            edges["target_node_id"] = targets
            edges["source_node_id"].attrs["node_population"] = source
            edges["target_node_id"].attrs["node_population"] = "cells"
    config = {
        "run": {"tstop": 100, "dt": 0.1},
        "conditions": {"celsius": 6.3, "v_init": -70},
        "components": dict.fromkeys(("morphologies_dir", "biophysical_neuron_models_dir", "synaptic_models_dir"), "."),
        "networks": {
            "nodes": [{"nodes_file": f"{name}.h5", "node_types_file": f"{name}.csv"} for name in ("cells", "drive")],
            "edges": [{"edges_file": "edges.h5", "edge_types_file": "edges.csv"}],
        },
        "inputs": {"drive": {"input_type": "spikes", "module": "h5", "input_file": "drive.h5", "node_set": "drive"}},
    }
    (folder / "config.json").write_text(json.dumps(config))
    return folder / "config.json"


def sonata_scale(rounds: int, folder: Path) -> str:
    """Generated SONATA circuits with 200 edges onto each cell, for 50 ms at 0.1 ms."""
    with tempfile.TemporaryDirectory() as scratch:
        runs: dict[str, list[object]] = {}
        for size in (450, 4500):
            runs[f"{size} cells"] = [
                sys.executable,
                "hhstream",
                _write_circuit(Path(scratch, str(size)), size),
                0.1,
                50,
            ]
        return _table(_costs(runs, rounds))
