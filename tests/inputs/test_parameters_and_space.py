"""A config's own parameters, positions, matrices, and arrays from Python."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from support import axons, capacitors, traces

import hhstream
from hhstream.config.arithmetic import read_quantity, with_parameters
from hhstream.config.units import parse_quantity, parse_unit


def config(source, target=None, **projection):
    populations = {"cells": {"cell": "hodgkin_huxley", "area": 1000, **source}}
    if target:
        populations["others"] = {"cell": "hodgkin_huxley", "area": 1000, **target}
    projections = [{"source": "cells", "target": list(populations)[-1], "synapse": "ampa", **projection}]
    synapses = {"ampa": {"kind": "exponential", "tau": 2, "reversal": 0}}
    return {
        "network": {"populations": populations, "synapses": synapses, "projections": projections},
        "run": {"duration": 0},
    }


@pytest.mark.parametrize(
    ("text", "number", "unit"),
    [
        ("2 * g", 12, "nS"),
        ("g + 500 pS", 6.5, "nS"),
        ("-g / 2", -3, "nS"),
        ("g * 10 mV", 60, "pA"),
        ("1 / tau", 50, "Hz"),
        ("tau + 5", 25, "ms"),
        ("2*h", 6, None),
        ("2 h", 2, "h"),
        ("1e-3 * max(h, 4)", 0.004, None),
    ],
)
def test_expressions_keep_their_units(text, number, unit):
    with with_parameters(
        {name: parse_quantity(value) for name, value in {"g": "6 nS", "tau": "20 ms", "h": 3}.items()}
    ):
        quantity = read_quantity(text)
    assert (quantity.to(parse_unit(unit)) if unit else quantity.number) == pytest.approx(number)
    assert (quantity.unit is None) == (unit is None)


def test_parameters_reach_values_formulas_and_overrides():
    cell = {"channels": {"leak": {"conductance": 0, "reversal": 0}, "pump": {"current": "-drive"}}}
    inputs = [{"current": "2 * drive", "stop": "half"}, {"current": {"expression": "drive * (t < half)"}}]
    network = capacitors("n + 1", inputs, area=1000) | {"cells": {"own": cell}, "parameters": {"drive": "1 pA", "n": 1}}
    settings = {
        "parameters": {"half": "whole / 2", "whole": "2 ms", "n": 2},
        "network": network,
        "run": {"duration": "whole + 0.025"},
    }
    result = hhstream.run(settings | {"record": traces()}, overrides={"parameters.drive": "10 pA"})
    np.testing.assert_allclose(result.trace("cells").values[-1], [5, 5, 5])
    np.testing.assert_array_equal(hhstream.run(result.config).trace("cells").values, result.trace("cells").values)
    with pytest.raises(hhstream.InputError, match=r"has no parameter 'driev'. Did you mean 'drive'"):
        hhstream.run(settings, overrides={"parameters.driev": 1})


@pytest.mark.parametrize(
    ("parameters", "current", "message"),
    [
        ({"a": "b", "b": "2*a"}, 1, "depend on one another"),
        ({"drive": 1}, "2 * driev", "unknown name 'driev'. Did you mean 'drive'"),
        ({"drive": "1 nA"}, "drive + 1", "a bare number cannot join"),
        ({"drive": "1 mV"}, "2 * drive", "expected a current"),
        ({}, "exp(-x)", "need 'positions'"),
    ],
)
def test_mistakes_are_named(parameters, current, message):
    with pytest.raises(hhstream.InputError, match=message):
        hhstream.run({"network": axons(1, [{"current": current}]) | {"parameters": parameters}, "run": {"duration": 1}})


@pytest.mark.parametrize(
    "positions",
    [
        {"line": 900},
        {"ring": 900},
        {"sheet": 300},
        {"sheet": [400, 100], "periodic": True},
        {"volume": 150, "random": True},
    ],
    ids=str,
)
def test_connections_follow_their_probability_at_every_distance(positions):
    rule = {
        "connect": {"probability": "0.8 * exp(-distance/15) + 0.01"},
        "weight": "2 nS / (1 + distance)",
        "delay": "distance / (0.1 m/s)",
    }
    result = hhstream.run(config({"size": 900, "positions": positions}, **rule))
    points, edges = result.positions("cells"), result.connections("cells", "cells")
    gaps = np.abs(points[:, None] - points)
    if "ring" in positions or "periodic" in positions:
        gaps = np.minimum(gaps, np.array(next(iter(positions.values()))) - gaps)
    distances = np.linalg.norm(gaps, axis=2)
    drawn, bins = distances[edges.sources, edges.targets], [1e-6, 5.5, 10.5, 20.5, 40.5, 80.5, 160.5, 1000]
    expected = np.histogram(distances, bins, weights=0.8 * np.exp(-distances / 15) + 0.01)[0]
    assert np.all(np.abs(np.histogram(drawn, bins)[0] - expected) <= 4 * np.sqrt(expected))
    assert len(np.unique(edges.sources * 900 + edges.targets)) == len(edges) and drawn.min() > 0
    np.testing.assert_allclose([edges.weights, edges.delays], [0.2 / (1 + drawn), drawn / 100], rtol=1e-6)


def test_local_connections_do_not_look_at_every_pair(monkeypatch):
    from hhstream.network.cells.positions import Geometry

    looked, distances = [], Geometry.distances
    monkeypatch.setattr(
        Geometry, "distances", lambda *ends: looked.append(np.size(result := distances(*ends))) or result
    )
    sheet = {"size": 40_000, "positions": {"sheet": 2000, "periodic": True}}
    edges = hhstream.run(config(sheet, connect={"probability": "distance == 10"}, weight=1)).connections(
        "cells", "cells"
    )
    assert len(edges) == 4 * 40_000 and sum(looked) < 200 * 40_000


def test_positions_come_from_a_file(tmp_path):
    (tmp_path / "cells.csv").write_text("y (mm),x (um)\n0.1,5\n0.2,7\n")
    result = hhstream.run(
        config({"size": 2, "positions": {"file": tmp_path / "cells.csv"}}, connect="all_to_all", weight=1)
    )
    np.testing.assert_allclose(result.positions("cells"), [[5, 100], [7, 200]])


@pytest.mark.parametrize("form", ["array", "sparse", "w.npy", "w.npz", "w.mtx", "w.csv"])
def test_a_weight_matrix_comes_back(form, tmp_path):
    sparse = scipy.sparse.random_array((60, 40), density=0.5, random_state=0)
    dense = sparse.toarray()
    np.save(tmp_path / "w.npy", dense)
    np.savetxt(tmp_path / "w.csv", dense, delimiter=",")
    scipy.sparse.save_npz(tmp_path / "w.npz", sparse)
    scipy.io.mmwrite(tmp_path / "w.mtx", sparse)
    connect = {"matrix": {"array": dense, "sparse": sparse}.get(form, tmp_path / form), "unit": "nS"}
    with hhstream.run(config({"size": 60}, {"size": 40}, connect=connect), tmp_path / "out.h5") as result:
        np.testing.assert_allclose(result.connections("cells", "others").to_sparse().toarray(), dense / 10)
    with pytest.raises(hhstream.InputError, match=r"60 by 40, but should be 40 by 60. Transpose it"):
        hhstream.run(config({"size": 40}, {"size": 60}, connect=connect))


def test_exported_connections_read_back(tmp_path):
    drawn = {"weight": {"lognormal": {"mean": 0.1, "sd": 0.1}}, "delay": {"uniform": {"low": 1, "high": 2}}}
    result = hhstream.run(config({"size": 30}, connect={"in_degree": 4}, **drawn))
    (path,) = hhstream.export(result, tmp_path / "edges.csv", connections=True)
    again = hhstream.run(config({"size": 30}, connect={"file": path}), tmp_path / "out.h5")
    for name, column in result.connections("cells", "cells").columns().items():
        np.testing.assert_array_equal(again.connections("cells", "cells").columns()[name], column)
    path.write_text("source,target,weight\n0,1,1\n")
    with pytest.raises(hhstream.InputError, match="has changed since this run"):
        hhstream.load(tmp_path / "out.h5").connections("cells", "cells")


def test_arrays_stay_arrays_through_a_file_and_a_resume(tmp_path):
    pandas = pytest.importorskip("pandas")
    currents, samples = np.linspace(0, 1, 3000), np.ones((2, 3000))
    inputs = [{"current": pandas.Series(currents)}, {"current": {"samples": samples, "every": 1}}]
    inputs.append({"current": {"values": currents[:1500], "unit": "nA/cm2"}, "cells": np.arange(3000) < 1500})
    settings = {"network": capacitors(3000, inputs), "run": {"duration": 2, "dt": 0.5}, "record": traces()}
    hhstream.run(settings, tmp_path / "out.h5", overrides={"run.duration": 1}).close()
    with hhstream.run(settings, tmp_path / "out.h5", resume=True) as result:
        np.testing.assert_allclose(
            result.trace("cells").values[2], currents + 1 + currents * (np.arange(3000) < 1500) / 1000
        )
        assert isinstance(result.config["network"]["inputs"][0]["current"], np.ndarray)


def test_a_result_in_memory_can_be_saved(tmp_path):
    with hhstream.Simulation(
        {"network": axons(2, [{"current": [10, 20]}]), "run": {"duration": 1}, "record": traces()}
    ) as simulation:
        simulation.advance(5)
        result = simulation.advance(20)
    with hhstream.load(result.save(tmp_path / "out.h5")) as saved:
        assert (saved.start, saved.stop, saved.config) == (5, 25, result.config) and len(saved.spikes("cells")) > 1
        np.testing.assert_array_equal(saved.spikes("cells").times, result.spikes("cells").times)
        np.testing.assert_array_equal(saved.trace("cells", start=10).values, result.trace("cells", start=10).values)
    with pytest.raises(hhstream.InputError, match="exists"):
        result.save(tmp_path / "out.h5")
