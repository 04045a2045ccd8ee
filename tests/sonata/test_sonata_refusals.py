"""What a SONATA circuit may not have, and how that is reported."""

import pytest
from sonata_files import BIOPHYSICAL, INTEGRATOR, Circuit, clamp, edge, mixed_circuit, node, report

import hhstream
from hhstream.config.loading import load_config
from hhstream.errors import collected_warnings
from hhstream.network.build import build_network


def refusal(circuit):
    with pytest.raises(hhstream.InputError) as caught:
        build_network(load_config(circuit.write()))
    return str(caught.value).replace("\\", "/")


def test_all_causes_are_named_together(tmp_path):
    circuit = Circuit(tmp_path)
    circuit.node_types[2] = BIOPHYSICAL | {"model_template": "hoc:Own", "model_processing": "own_function"}
    circuit.node_types[3] = INTEGRATOR | {"model_template": "nrn:IntFire4"}
    circuit.nodes += [node(1, 2), node(2, 3)]
    circuit.edge_types[1] |= {"weight_function": "by_distance", "is_gap_junction": True}
    circuit.simulation["inputs"]["field"] = {"input_type": "lfp", "module": "xstim"}
    circuit.simulation["reports"]["weights"] = {"module": "netcon_report"}
    circuit.simulation["conditions"]["randomize_gaba_rise_time"] = True
    message = refusal(circuit)
    causes = ["cells.csv:3: model_template: 'hoc:Own'", "own_function", "cells.csv:4", "IntFire4", "edges.csv:2"]
    causes += ["by_distance", "gap junctions", "extracellular stimulation", "netcon_report", "randomize_gaba_rise_time"]
    assert [cause for cause in causes if cause not in message] == []


@pytest.mark.parametrize(
    ("wrong", "expected"),
    [
        (edge(3, 0, 1, 0, 0.5, syn_weight=1.0), "3 is not a node of 'drive'"),
        (edge(0, 1, 1, 0, 0.5, syn_weight=1.0), "1 is not a node of 'cells'"),
        (edge(0, 0, 9, 0, 0.5, syn_weight=1.0), "the edge_type_id 9 is not in"),
        (edge(0, 0, 1, 7, 0.5, syn_weight=1.0), "its target has no section 7. Their ids run from 0 to 6"),
        (edge(0, 0, 1, -1, 0.5, syn_weight=1.0), "its target has no section -1"),
        (edge(0, 0, 1, 0, 1.5, syn_weight=1.0), "afferent_section_pos from 0 to 1"),
        (edge(0, 0, 1, 0, 0.5), "no finite syn_weight"),
        (edge(0, 0, 1, 0, 0.5, syn_weight=1.0, delay=-1.0), "a delay of 0 or more"),
        (edge(0, 0, 1, syn_weight=1.0, nsyns=2), "its type has no target_sections"),
        (edge(0, 0, 1, syn_weight=1.0, nsyns=1.5), "nsyns is not a whole number"),
    ],
)
def test_a_wrong_edge_names_its_file_and_row(tmp_path, wrong, expected):
    circuit = Circuit(tmp_path)
    circuit.edges["drive"].append(wrong)
    message = refusal(circuit)
    assert "edges.h5: /edges/drive_to_cells, row 1: " in message and expected in message


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda c: c.files.pop("shape.swc"), "cells.csv:2: no such file"),
        (lambda c: c.files.pop("fast.json"), "edges.csv:2: no such file"),
        (lambda c: c.files.update({"fast.json": '{"tau1": 1,\n}'}), "fast.json:2: not valid JSON"),
        (lambda c: c.files["fast.json"].pop("tau2"), "the key 'tau2' is required"),
        (lambda c: c.files["own_fit.json"]["genome"][0].update(mechanism="NaV"), "no mod file for 'NaV'"),
        (lambda c: c.files["own_fit.json"]["genome"][0].update(name="gnabr_hh"), "Did you mean 'gnabar_hh'"),
        (lambda c: c.nodes.append(node(0, 1)), "cells.h5: /nodes/cells, row 1: an earlier row has the node_id 0"),
        (lambda c: c.nodes.append(node(1, 5)), "cells.h5: /nodes/cells, row 1: the node_type_id 5 is not in"),
        (lambda c: c.nodes.append(node(1, 1, celsius=20.0)), "row 1: celsius: all cells share"),
        (lambda c: c.spikes.update({3: [1.0]}), "in.h5: /spikes/drive, row 7: 3 is not a node of 'drive'"),
        (lambda c: c.spikes.update({2: [-1.0]}), "in.h5: /spikes/drive, row 6: a spike time has to be 0 or more"),
        (lambda c: c.simulation["inputs"]["drive"].update(node_set="driv"), "Did you mean 'drive'"),
        (lambda c: c.simulation["inputs"]["drive"].update(node_set="all"), "spikes are for virtual nodes"),
        (lambda c: c.simulation["inputs"]["drive"].update(input_file="$ELSE/in.h5"), "'manifest' does not define"),
        (lambda c: c.simulation["inputs"]["drive"].update(offset=3), "inputs.drive.offset: hhstream does not know"),
        (lambda c: c.simulation["inputs"].update(i=clamp([0], amp=[1, 2], delay=0, duration=1)), "as many values"),
        (lambda c: c.simulation["manifest"].update({"$BASE": "$INPUTS"}), "defined by way of itself"),
        (lambda c: c.simulation["reports"].update(r=report("m_h")), "Did you mean 'm_hh'"),
        (lambda c: c.simulation["reports"].update(r=report("v", cells=[8])), "there is no node with the id 8"),
        (lambda c: c.simulation["reports"].update(r=report("v", cells={"knd": "x"})), "Did you mean 'kind'"),
        (lambda c: c.simulation["run"].update(tstart=5), "run.tstart: a run starts at 0"),
        (lambda c: c.simulation.pop("run"), "Give the config of a simulation"),
        (lambda c: c.simulation.update(target_simulator="NEST"), "not those for NEST"),
    ],
)
def test_a_fault_is_named(tmp_path, change, expected):
    circuit = Circuit(tmp_path)
    change(circuit)
    assert expected in refusal(circuit)


def test_spikes_beyond_the_nodes_can_be_left_out(tmp_path):
    circuit = Circuit(tmp_path)
    circuit.spikes[3] = [1.0]
    assert "--set populations.drive.spike_times.cells=0:3" in refusal(circuit)
    network = build_network(load_config(circuit.write(), {"populations.drive.spike_times.cells": "0:3"}))
    assert len(network.sources["drive"].trains.between(0, 100)[0]) == 7


def test_no_key_is_ignored_in_silence(tmp_path):
    circuit = mixed_circuit(tmp_path)
    circuit.simulation["run"]["spike_treshold"] = 0
    circuit.simulation |= {"output": {"output_dir": "output"}, "own_notes": "text"}
    circuit.simulation["reports"]["voltage"]["end_time"] = 10
    circuit.files["fast.json"]["tau3"] = 1
    circuit.files["own_fit.json"]["conditions"][0]["celsius"] = 34
    with collected_warnings() as warnings:
        load_config(circuit.write())
    for key in (
        "Did you mean 'spike_threshold'",
        "output",
        "own_notes",
        "the whole run is recorded",
        "tau3",
        "celsius",
    ):
        assert any(key in warning for warning in warnings), key
