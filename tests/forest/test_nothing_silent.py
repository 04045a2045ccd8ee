"""What a mixed population cannot do as it was asked, it says; and what it reports is in the unit that it names."""

import json

import numpy as np
import pytest
import yaml
from support import command, solve
from trees import random_sections, tree

import hhstream
from hhstream.config.loading import load_config
from hhstream.network.build import build_network

WHOLE_CELL = {"capacitance": "100 pF", "channels": {"leak": {"conductance": "10 nS", "reversal": -65}}}


def config():
    """Only cell 0 has the sections d4 to d6."""
    network = {
        "cells": {"large": tree(0), "small": tree(1, 4), "whole": WHOLE_CELL},
        "populations": {
            "cells": {"cell": ["large", "hodgkin_huxley", "small"], "area": 1000},
            "in": {"spike_times": [[0.0], [0.01]]},
        },
        "synapses": {"s": {"kind": "exponential", "tau": 2, "reversal": 0}},
        "projections": [{"source": "in", "target": "cells", "synapse": "s", "connect": "all_to_all", "weight": "2 nS"}],
    }
    return {"network": network, "run": {"duration": 0.1}}


def run(changes):
    return hhstream.run(config(), overrides=changes)


def from_file(folder, columns, changes=None):
    (folder / "edges.csv").write_text(f"source,target,{columns}\n")
    result = run({"projections.0.connect": {"file": str(folder / "edges.csv")}} | (changes or {}))
    return result.connections("in", "cells")


def trace(**keys):
    return {"record.traces": [{"population": "cells", **keys}]}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"inputs": [{"target": "cells", "cells": [1, 2], "at": "d6", "current": 1}]}, "none of the chosen 'cells'"),
        (trace(cells=[1, 2], at="d6"), "none of the chosen 'cells' has this place"),
        (trace(cells=[1], electrodes=[[0, 0, 9]]), "none of the chosen 'cells' has a morphology"),
        (trace(cells=[1], variables=["membrane.current"]), "none of the cells that this records has"),
        (trace(at="apical", variables=["na.m"]), "left out where its conductance is 0"),
        (trace(variables=["s.tau"]) | {"projections.0.parameters": {"tau": 5}}, "each connection has its own 's.tau'"),
    ],
)
def test_what_would_reach_nothing_or_mislead_is_refused(changes, message):
    with pytest.raises(hhstream.InputError, match=message):
        run(changes)


def test_listed_connections_that_cannot_land_are_counted():
    listed = {"projections.0.connect": {"pairs": [[0, 0], [1, 2], [0, 1]]}, "projections.0.at": "d6"}
    with pytest.warns(hhstream.HHStreamWarning, match="2 of the listed connections .* from cell 1 to cell 2"):
        run(listed)
    assert len(run(listed | {"projections.0.at": ["d6", "soma"]}).connections("in", "cells")) == 3


def test_weights_onto_whole_cells_and_compartments_share_a_unit():
    mixed = {"populations.cells": {"cell": ["large", "whole"]}}
    connections = run(mixed).connections("in", "cells")
    assert connections.unit == "nS"
    np.testing.assert_allclose(connections.weights, 2, rtol=1e-6)
    soma = random_sections(0)["soma"]
    in_nanosiemens = 1e-2 * np.pi * soma["length"] * soma["diameter"]  # of 1 mS/cm2
    bare = run(mixed | {"projections.0.weight": 1}).connections("in", "cells")
    np.testing.assert_allclose(bare.weights, [in_nanosiemens, in_nanosiemens, 1, 1], rtol=1e-6)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ("section,position (%)\n0,0,d1,0.5", r"edges.csv:1: a position is a share .* cannot be in %"),
        ("section,position (mm)\n0,0,d1,0.05", r"edges.csv:1: a position is a share .* cannot be in mm"),
        ("tau (mV)\n0,0,4", r"edges.csv:1: column 'tau': expected a unit such as ms"),
        ("tau\n0,0,4\n1,0,0", r"edges.csv:3: column 'tau': must be positive"),
    ],
)
def test_a_faulty_column_is_named_with_its_line(tmp_path, columns, message):
    with pytest.raises(hhstream.InputError, match=message):
        from_file(tmp_path, columns)


def test_a_remark_on_the_position_is_no_unit(tmp_path):
    assert from_file(tmp_path, "section,position (0-1)\n0,2,d1,0.9").places.tolist() == ["d1(0.875)"]


@pytest.mark.parametrize("columns", ["rise\n0,0,4", "at\n0,0,d1(0.1)"])
def test_a_column_that_looks_meant_for_us_is_not_passed_over_in_silence(tmp_path, columns):
    with pytest.warns(hhstream.HHStreamWarning, match="is not read"):
        from_file(tmp_path, columns)


def test_a_column_sets_only_the_parameter_that_it_names(tmp_path):
    own = {"synapses.s.parameters": {"delay": 1, "A": 1, "a": 1}, "synapses.s.block": "delay * A * a"}
    connections = from_file(tmp_path, "delay,a\n0,0,4,0.5", own)
    assert connections.delays.tolist() == [4]
    assert {name: values.tolist() for name, values in connections.parameters.items()} == {"a": [0.5]}
    both = from_file(tmp_path, "a,A\n0,0,0.5,3", own).parameters
    assert (both["a"][0], both["A"][0]) == (0.5, 3)


def test_blank_rows_of_a_spreadsheet_are_skipped(tmp_path):
    connections = from_file(tmp_path, "place\n0,0,d1.end\n,,\n1,2,d0.end\n,,")
    assert connections.places.tolist() == ["d1.end", "d0.end"]
    (tmp_path / "types.csv").write_text("id,type\n0,large\n1,hodgkin_huxley\n,\n")
    listed = {"populations.cells.cell": {"file": str(tmp_path / "types.csv"), "column": "type"}}
    assert run(listed).populations["cells"] == 2


@pytest.mark.parametrize("changes", [{"projections.0.parameters": {"tau": 2}}, {"populations.cells.detectors.x": {}}])
def test_a_cell_in_picofarads_keeps_its_units_with_own_synapses_or_detectors(changes):
    def derivative(t, v):
        conductance = sum(2 * np.exp((arrival - t) / 2) * (t > arrival) for arrival in (0, 0.01))  # nS
        return (50 - 10 * (v + 65) - conductance * v) / 100

    whole = {"populations.cells": {"cell": ["whole"]}, "inputs": [{"target": "cells", "current": 50}]}
    result = run(whole | changes | trace(variables=["v", "s.g"]) | {"run.duration": 5})
    voltage = result.trace("cells")
    exact = solve(derivative, [-65], 5, breaks=[0.01])(voltage.times)[0]
    np.testing.assert_allclose(voltage.values[:, 0], exact, atol=0.01)
    assert result.trace("cells", "s.g").unit == "nS"


def test_rotations_may_say_that_they_are_in_degrees():
    written = {"x": "90 deg", "y": ["180°", 0, "45 degrees"], "z": {"linspace": {"start": "0 deg", "stop": "60 deg"}}}
    network = build_network(load_config(config(), {"populations.cells.rotations": written}))
    rotations = next(part.branched.rotations for part in network.parts_of("cells") if part.branched)
    np.testing.assert_allclose(np.degrees(rotations), [[90, 180, 0], [90, 45, 60]])


@pytest.mark.slow
def test_check_shows_the_range_of_the_connections_own_values(tmp_path):
    own = config()
    own["network"]["projections"][0]["parameters"] = {"tau": [3, 4, 5, 6, 7, 8]}
    (tmp_path / "c.yaml").write_text(yaml.safe_dump(own, sort_keys=False))
    facts = json.loads(command("check", tmp_path / "c.yaml", "--json").stdout)
    assert facts["populations"]["cells"]["parameters"]["s.tau"] == {"least": 3, "most": 8, "unit": "ms"}
