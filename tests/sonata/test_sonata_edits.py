"""Edits to a SONATA circuit that would otherwise change its results, or fail to, in silence."""

import json

import pytest
from sonata_files import INTEGRATOR, Circuit, clamp, edge, mixed_circuit, node

import hhstream
from hhstream.config.loading import load_config
from hhstream.errors import collected_warnings
from hhstream.network.build import build_network


def notes(config):
    with collected_warnings() as warnings:
        load_config(config)
    return "\n".join(warnings)


def change_networks(circuit, change):
    config = circuit.write()
    path = circuit.folder / "circuit" / "circuit_config.json"
    written = json.loads(path.read_text())
    change(written["networks"])
    path.write_text(json.dumps(written))
    return config


def test_intfire1_keep_the_order_of_their_inputs_at_a_coarse_dt(tmp_path):
    """Cell 0 fires at 3.01 ms. It inhibits cell 1 at 4.01 ms, just ahead of an input that would make that fire."""
    circuit = Circuit(tmp_path)
    circuit.simulation["run"] |= {"dt": 0.1, "tstop": 10.0}
    circuit.node_types = {1: INTEGRATOR}
    circuit.nodes = [node(0, 1), node(1, 1)]
    circuit.edge_types = {1: {"delay": 1.0}}
    circuit.spikes = {0: [2.01], 1: [3.04]}
    circuit.edges["drive"] = [edge(0, 0, 1, syn_weight=1.05), edge(1, 1, 1, syn_weight=1.5)]
    circuit.edges["cells"] = [edge(0, 1, 1, syn_weight=-1.0)]
    with pytest.warns(hhstream.HHStreamWarning, match="0.005 ms in place of 0.1"):
        trains = hhstream.run(circuit.write()).spikes("cells").trains()
    assert trains[0] == pytest.approx([3.01], abs=0.01)
    assert len(trains[1]) == 0
    with collected_warnings():
        assert load_config(circuit.write(), {"run.dt": 0.05}).run.dt == 0.05


def test_intfire1_beside_biophysical_cells_get_a_note_at_a_coarse_dt(tmp_path):
    circuit = mixed_circuit(tmp_path)
    circuit.simulation["run"]["dt"] = 0.1
    with pytest.warns(hhstream.HHStreamWarning, match="about a step late"):
        assert load_config(circuit.write()).run.dt == 0.1


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda c: c.edge_types[1].update(nsyns=3), "edges.csv:2: nsyns: as in BMTK"),
        (lambda c: c.edge_types[1].update(tau2=9.0), "edges.csv:2: tau2: as in BMTK, this is not used"),
        (lambda c: c.edges["drive"][0].update(erev=-70.0), "An edge's own is dynamics_params/erev"),
        (lambda c: c.nodes[0].update(spike_threshold=0.0), "spike_threshold: as in BMTK"),
        (lambda c: c.simulation["inputs"].update(i=clamp("drive", amp=1, delay=0, duration=1)), "does nothing"),
    ],
)
def test_a_value_without_effect_gets_a_note(tmp_path, change, expected):
    circuit = Circuit(tmp_path)
    change(circuit)
    assert expected in notes(circuit.write())


def test_the_spikes_of_another_population_get_a_note(tmp_path):
    circuit = Circuit(tmp_path)
    (tmp_path / "in.csv").write_text("timestamps population node_ids\n5.0 cells 0\n")
    circuit.simulation["inputs"]["drive"] |= {"module": "csv", "input_file": "in.csv"}
    assert "only spikes of 'cells'. As in BMTK, 'drive' plays them" in notes(circuit.write())
    circuit.simulation["inputs"]["drive"]["population"] = "cells"
    assert notes(circuit.write()) == ""


def test_edges_that_are_listed_twice_get_a_note(tmp_path):
    config = change_networks(Circuit(tmp_path), lambda networks: networks["edges"].append(networks["edges"][0]))
    assert "'drive_to_cells' are listed above too" in notes(config)


def test_a_clamp_of_negative_duration_is_refused(tmp_path):
    circuit = Circuit(tmp_path)
    circuit.simulation["inputs"]["i"] = clamp([0], amp=1, delay=9, duration=-5)
    with pytest.raises(hhstream.InputError, match="duration: must be 0 or more"):
        load_config(circuit.write())


def test_other_dialects_are_refused_by_name(tmp_path):
    circuit = Circuit(tmp_path)
    config = change_networks(circuit, lambda networks: networks["nodes"][0].update(populations={"cells": {}}))
    with pytest.raises(hhstream.InputError, match="Blue Brain Project's extension"):
        load_config(config)
    (tmp_path / "in.csv").write_text("gid spike-times\n0 1.0,2.0\n")
    circuit.simulation["inputs"]["drive"] |= {"module": "csv", "input_file": "in.csv"}
    with pytest.raises(hhstream.InputError, match="a row for each spike"):
        build_network(load_config(circuit.write()))


def test_nan_is_no_number_and_no_repeated_key(tmp_path):
    circuit = Circuit(tmp_path)
    circuit.files["own_fit.json"]["fitting"] = [{"junction_potential": float("nan")}]
    assert notes(circuit.write()) == ""
    circuit.simulation["run"]["tstop"] = float("nan")
    with pytest.raises(hhstream.InputError, match="tstop: expected a number"):
        load_config(circuit.write())
