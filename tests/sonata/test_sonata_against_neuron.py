"""A circuit with each kind of cell, synapse and report, against the same cells built by hand in NEURON."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from sonata_files import BIOPHYSICAL, INPUT_TIMES, Circuit, clamp, edge, node, report

import hhstream

pytestmark = pytest.mark.slow
TIMES = [1.0, 10.0, 12.0, 27.0, 38.0, 49.0]  # ms, clear of the first cell's spikes
ELECTRODES = [[70.0, -20.0, 5.0], [-60.0, 30.0, 90.0]]


def four_cells(folder):
    circuit = Circuit(folder)
    circuit.node_types[2] = BIOPHYSICAL | {"model_processing": "aibs_allactive"}
    circuit.node_types[3] = BIOPHYSICAL | {"model_processing": "fullaxon"}
    circuit.node_types[4] = BIOPHYSICAL | {"model_template": "nml:own.nml", "dynamics_params": "NONE"}
    pose = {"x": 30.0, "y": -20.0, "z": 5.0, "rotation_angle_zaxis": 0.7, "rotation_angle_xaxis": 1.1}
    own = {"dynamics_params/gbar_slow.condDensity": 0.03}
    circuit.nodes = [node(3, 4, **own), node(0, 1, **pose), node(1, 2), node(2, 3)]
    circuit.files |= {"single.json": {"tau1": 2, "erev": 5}, "tiring.json": {"tau": 3, "use": 0.4, "erev": 0}}
    circuit.edge_types[2] = {"model_template": "expsyn", "dynamics_params": "single.json", "delay": 9.0}
    circuit.edge_types[3] = {"model_template": "tiring", "dynamics_params": "tiring.json", "delay": 2.0}
    dynamics = {"dynamics_params/tau1": 0.2, "dynamics_params/tau2": 6.0, "dynamics_params/erev": -20.0}
    circuit.edges["drive"] = [
        *(edge(0, target, 1, 2, 0.3, syn_weight=0.03) for target in (2, 0, 1)),
        edge(1, 0, 1, 4, 1.0, syn_weight=0.01, **dynamics),
        edge(2, 1, 2, 5, 0.0, syn_weight=0.02, delay=0.7),
    ]
    circuit.edges["cells"] = [edge(0, 3, 3, 1, 0.9, syn_weight=0.02)]
    steps = {"amp": [0.3, 0.2], "delay": [20, 30], "duration": [25, 5]}
    cell = {"population": "cells", "node_id": 3}
    circuit.simulation["inputs"]["steps"] = clamp(cell, section_name="apic", section_dist=0.1, **steps)
    rows = [f"{number} {x} {y} {z}\n" for number, (x, y, z) in enumerate(ELECTRODES)]
    (folder / "electrodes.csv").write_text("".join(["channel x_pos y_pos z_pos\n", *rows]))
    circuit.simulation["reports"] = {
        "voltage": report("v", sections="all", dt=1.0),
        "calcium": report("cai", cells=[3], dt=1.0),
        "field": {"module": "extracellular", "cells": [0], "electrode_positions": "electrodes.csv", "dt": 1.0},
    }
    return circuit.write()


@pytest.fixture(scope="module")
def both(tmp_path_factory):
    pytest.importorskip("neuron")
    compiler = shutil.which("nrnivmodl", path=Path(sys.executable).parent)
    if not compiler or not shutil.which("make"):
        pytest.skip("needs nrnivmodl and make")
    folder = tmp_path_factory.mktemp("circuit")
    config, models = four_cells(folder), folder / "circuit" / "models"
    subprocess.run([compiler, "modfiles"], cwd=models, check=True, capture_output=True)
    job = {"swc": "shape.swc", "trains": INPUT_TIMES, "times": TIMES, "electrodes": ELECTRODES}
    words = [sys.executable, Path(__file__).with_name("neuron_twin.py"), json.dumps(job)]
    twin = subprocess.run(words, cwd=models, capture_output=True, text=True)
    assert twin.returncode == 0, twin.stderr
    with hhstream.run(config, folder / "out.h5", overrides={"run.dt": 0.005}) as result:
        yield result, json.loads(twin.stdout.splitlines()[-1])


def test_each_cell_fires_when_it_does_in_neuron(both):
    result, twin = both
    for ours, theirs in zip(result.spikes("cells").trains(), twin["spikes"], strict=True):
        assert theirs
        assert ours == pytest.approx(theirs, abs=0.01)


def test_libsonata_finds_neurons_voltage_under_each_section_id(both):
    libsonata = pytest.importorskip("libsonata")
    result, twin = both
    frames = libsonata.ElementReportReader(str(result.path))["cells"].get()
    order = np.lexsort(np.array(frames.ids).T[::-1])
    for time, expected in zip(TIMES, np.array(twin["voltages"]), strict=True):
        assert np.array_equal(np.array(frames.ids)[order], expected[:, :2])
        assert np.array(frames.data)[round(time), order] == pytest.approx(expected[:, 3], abs=0.15)
    spikes = libsonata.SpikeReader(str(result.path))["cells"].get([3])
    assert [time for _, time in spikes] == pytest.approx(twin["spikes"][3], abs=0.01)


def test_a_concentration_is_reported_under_neurons_name(both):
    result, twin = both
    calcium = result.trace("cells", "cai")
    assert calcium.cells.tolist() == [3]
    assert calcium.values[np.array(TIMES, int), 0] == pytest.approx(twin["calcium"], rel=0.005)


def test_the_field_is_that_of_the_turned_and_moved_cell(both):
    result, twin = both
    field = result.trace("cells", "extracellular").values[np.array(TIMES, int)]
    assert field == pytest.approx(np.array(twin["field"]), abs=0.01 * np.abs(twin["field"]).max())
