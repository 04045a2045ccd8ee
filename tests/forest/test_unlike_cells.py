"""Populations in which every cell is different."""

import copy

import numpy as np
import pytest
from support import PASSIVE, classic_spikes, crossings, hh_derivative, hh_state, order, solve, traces
from trees import tree, write_swc

import hhstream
from hhstream.config.loading import load_config
from hhstream.network.build import build_network
from hhstream.network.recording.selection import plan_recording
from hhstream.program.plan import Plan
from hhstream.program.team import Team


def run(network, duration, record=None, **settings):
    return hhstream.run({"network": network, "run": {"duration": duration, **settings}, "record": record})


def driven(types, cells, current="0.3 nA", **population):
    return {
        "cells": cells,
        "populations": {"cells": {"cell": types, **population}},
        "inputs": [{"target": "cells", "current": current}],
    }


def kernels_of(network):
    config = load_config({"network": network, "run": {"duration": 1}})
    built = build_network(config)
    plan = Plan(built, config.run, plan_recording(config, built), Team())
    return {code.statements for cell in plan.cells.values() for code in cell.program.kernels}


@pytest.mark.parametrize("settings", [{}, {"refine": True, "dt": 0.1}, {"precision": "float32"}])
def test_a_cell_fires_bit_for_bit_as_it_does_alone(settings):
    cells = {f"t{n}": tree(n, 4 + n) for n in range(3)}
    types = ["t0", "wang_buzsaki", *["t1"] * 9, "t2"]
    network = driven(types, cells, 25)
    network["inputs"].append({"target": "cells", "cells": [0], "current": 5, "start": 3.01})  # damps only cell 0
    together = run(network, 20, traces(), **settings)
    for cell in (1, 2, 10, 11):
        alone = run(driven([types[cell]], cells, 25), 20, traces(), **settings)
        assert len(alone.spikes("cells"))
        np.testing.assert_array_equal(together.spikes("cells", cells=cell).times, alone.spikes("cells").times)
        np.testing.assert_array_equal(together.trace("cells", cells=cell).values, alone.trace("cells").values)


def test_a_population_for_each_shape_is_the_same_forest():
    cells = {f"t{n}": tree(n) for n in range(4)}
    apart = {
        "cells": cells,
        "populations": {name: {"size": 1, "cell": name} for name in cells},
        "inputs": [{"target": list(cells), "current": "0.3 nA"}],
    }
    built = build_network(load_config({"network": apart, "run": {"duration": 1}}))
    assert len(built.forests) == 1 and len(built.forests[0].pools) == 3  # with and without sodium, and the electrodes
    separate, joined = run(apart, 20), run(driven(list(cells), cells), 20)
    for number, name in enumerate(cells):
        np.testing.assert_array_equal(separate.spikes(name).times, joined.spikes("cells", cells=number).times)


def test_point_cells_keep_their_resets_among_branched_ones():
    cells = {"tree": tree(0), "simple": PASSIVE}
    spike = {"threshold": [-20, -55, -55], "reset": {"v": -65}}
    result = run(driven(["tree", "simple", "simple"], cells, [30, 2, 3], spike=spike), 20, dt=0.005)
    for cell, current in [(1, 2), (2, 3)]:
        period = -10 * np.log(1 - 10 / (current / 0.1))
        times = result.spikes("cells", cells=cell).times
        np.testing.assert_allclose(times, period * np.arange(1, int(20 / period) + 1), atol=1e-3)
    assert len(result.spikes("cells", cells=0)) and np.all(np.diff(result.spikes("cells").times) >= 0)


def test_names_apply_to_the_cells_that_have_them():
    other = {"extends": "wang_buzsaki", "parameters": {"spare": 0}}
    network = driven(["a", "hodgkin_huxley", "b"], {"a": tree(0), "b": other}, 10, parameters={"spare": [1, 2, 3]})
    network["inputs"].append({"target": "cells", "at": "d0", "current": 50})
    result = run(network, 30, traces("v", "spare", "temperature"), dt=0.005)
    assert result.trace("cells", "spare").cells.tolist() == [2] and result.trace("cells", "spare").values[0] == 3
    assert result.trace("cells", "temperature").cells.tolist() == [0, 1]
    np.testing.assert_allclose(result.spikes("cells", cells=1).times, classic_spikes(10, 30), atol=2e-3)


def test_types_and_morphologies_come_from_files(tmp_path):
    files = [str(write_swc(tmp_path / f"{n}.swc", n)) for n in range(2)]
    base = {"extends": "hodgkin_huxley", "resistivity": 100}
    dealt = driven("any", {"any": base | {"morphology": {"max_length": 20}}}, size=3, morphologies=files)
    (tmp_path / "types.csv").write_text("id,type\n0,a\n1,b\n2,a\n")
    own = {
        name: base | {"morphology": {"file": file, "max_length": 20}} for name, file in zip("ab", files, strict=True)
    }
    listed = driven({"file": str(tmp_path / "types.csv"), "column": "type"}, own)
    first, second = (run(network, 10, traces(at="all")).trace("cells") for network in (dealt, listed))
    np.testing.assert_array_equal(first.values, second.values)
    assert first.places.tolist() == second.places.tolist() and len(set(np.bincount(first.cells))) == 2


def test_rotating_a_cell_is_moving_the_electrodes_the_other_way(tmp_path):
    cell = {
        "extends": "hodgkin_huxley",
        "resistivity": 100,
        "morphology": {"file": str(write_swc(tmp_path / "a.swc", 1))},
    }

    def potential(point, **population):
        record = {"traces": [{"population": "cells", "electrodes": [point], "every": 0.5}], "precision": "float64"}
        return run(driven("a", {"a": cell}, size=1, **population), 6, record).trace("cells", "extracellular").values

    # A quarter turn about x takes y to z, and one about y then takes z to x.
    turned = potential([140, 0, 0], rotations={"x": 90, "y": 90}, positions={"points": [[100, 0, 0]]})
    np.testing.assert_allclose(turned, potential([0, 40, 0]), rtol=1e-9, atol=1e-12)
    assert np.abs(turned).max() > 1e-3


def test_resistivity_and_the_parameters_of_regions_differ_by_cell():
    def cell(resistivity=100, reach="100 um"):
        regions = {"basal": {"na.conductance": "120*exp(-distance/reach)"}, "apical": {"na.conductance": 0}}
        return tree(3, resistivity=resistivity, parameters={"reach": reach}, regions=regions)

    values = {"resistivity": [60, 150], "reach": ["50 um", "0.3 mm"]}
    both = run(driven("a", {"a": cell()}, size=2, parameters=values), 10, traces(at="all")).trace("cells")
    for number in range(2):
        own = cell(values["resistivity"][number], values["reach"][number])
        alone = run(driven("a", {"a": own}, size=1), 10, traces(at="all")).trace("cells")
        np.testing.assert_allclose(both.values[:, both.cells == number], alone.values, atol=1e-7)
    assert np.abs(np.diff(both.values.reshape(len(both.values), 2, -1), axis=1)).max() > 5


def onto_point_cell(weights, parameters):
    projection = {"source": "in", "target": "cells", "synapse": "s", "connect": "all_to_all", "delay": 1}
    return {
        "populations": {"cells": {"size": 1, "cell": "hodgkin_huxley"}, "in": {"spike_times": [[1.0], [1.5], [4.0]]}},
        "synapses": {"s": {"kind": "exponential", "tau": 2, "reversal": 0}},
        "projections": [projection | {"weight": weights, "parameters": parameters}],
    }


def test_each_connection_has_its_own_time_constant_reversal_and_sign(simulate):
    weights, taus, reversals, arrivals = np.array([[0.5, -0.1, 0.2], [1, 3, 7], [0, 10, -80], [2, 2.5, 5]])

    def derivative(t, y):
        conductances = weights * np.exp((arrivals - t) / taus) * (t > arrivals)
        return hh_derivative(y, -conductances @ (y[0] - reversals))

    exact = solve(derivative, hh_state(), 10, breaks=arrivals)
    network = onto_point_cell(weights.tolist(), {"tau": taus.tolist(), "reversal": reversals.tolist()})
    steps, errors = [0.05, 0.025], []
    for dt in steps:
        result = simulate(network, 10, traces("v", "s.g", every=0.5), dt=dt)
        errors.append(np.abs(result.trace("cells").values[:, 0] - exact(result.trace("cells").times)[0]).mean())
    assert order(steps, errors) > 1.8
    assert result.spikes("cells").times == pytest.approx(crossings(exact, 0, 10), abs=3e-3)
    assert result.trace("cells", "s.g").values[-1, 0] == pytest.approx(
        weights @ np.exp((arrivals - 9.5) / taus), rel=1e-3
    )
    assert result.connections("in", "cells").parameters["tau"].tolist() == taus.tolist()


def test_values_that_differ_need_no_further_kernel():
    same = driven("a", {"a": tree(0)}, size=3)
    same["synapses"] = {"s": {"kind": "biexponential", "rise": 0.5, "decay": 3, "reversal": 0}}
    same["projections"] = [
        {"source": "cells", "target": "cells", "synapse": "s", "connect": "all_to_all", "weight": "1 nS", "at": "all"}
    ]
    different = copy.deepcopy(same)
    different["projections"][0]["parameters"] = {"decay": {"uniform": {"low": 2, "high": 9}}}
    different["populations"]["cells"]["parameters"] = {"temperature": [6, 8, 10]}
    different["cells"]["a"]["regions"]["basal"] = {"leak.conductance": "0.3 + distance/1000"}
    assert kernels_of(different) == kernels_of(same)


def test_kernels_grow_with_the_channels_and_not_with_their_combinations():
    def cell(combinations):
        gate = {"steady": "1/(1 + exp(-(v + {})/8))", "tau": 3}
        channels = {
            f"c{n}": {
                "conductance": 1,
                "reversal": -70,
                "gates": {"x": gate | {"steady": gate["steady"].format(20 + n)}},
            }
            for n in range(5)
        }
        regions = {f"d{n}": {f"c{k}.conductance": 0 for k in range(5) if (n + 1) >> k & 1} for n in range(combinations)}
        return tree(0, 12, channels=channels, regions=regions)

    assert kernels_of(driven(["a"], {"a": cell(12)})) == kernels_of(driven(["a"], {"a": cell(0)}))


def test_an_edge_file_places_each_connection_and_sets_its_parameters(tmp_path):
    rows = ["0,1,2,d1,0.9,1.5", "1,0,3,soma,0.5,4", "2,1,-1,d0.end,1,2"]
    (tmp_path / "edges.csv").write_text("\n".join(["source,target,weight (nS),section,position,decay (ms)", *rows]))
    network = driven(["a", "b"], {"a": tree(0), "b": tree(1)}, 0)
    network["populations"]["in"] = {"spike_times": [[1], [2], [3]]}
    network["synapses"] = {"s": {"kind": "biexponential", "rise": 0.5, "decay": 3, "reversal": 0}}
    common = {"source": "in", "target": "cells", "synapse": "s"}
    from_file = network | {"projections": [common | {"connect": {"file": str(tmp_path / "edges.csv")}}]}
    one_by_one = copy.deepcopy(network) | {"projections": []}
    for source, (target, weight, at, decay) in enumerate(
        [(1, 2, "d1(0.9)", 1.5), (0, 3, "soma", 4), (1, -1, "d0.end", 2)]
    ):
        one_by_one["synapses"][f"s{source}"] = network["synapses"]["s"] | {"decay": decay}
        own = {"synapse": f"s{source}", "connect": {"pairs": [[source, target]]}, "weight": f"{weight} nS", "at": at}
        one_by_one["projections"].append(common | own)
    got, expected = (run(each, 8, traces(at="all")) for each in (from_file, one_by_one))
    np.testing.assert_allclose(got.trace("cells").values, expected.trace("cells").values, atol=1e-8)
    assert np.ptp(got.trace("cells").values) > 1 and got.connections("in", "cells").places[-1] == "d0.end"


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("section,position\n0,0,d9,0.5", r"edges.csv:2: the cell has no section or region 'd9'"),
        ("section,position\n0,0,d1,0.5\n0,0,d1,1.5", r"edges.csv:3: a position lies from 0 to 1"),
        ("position\n0,0,0.5", "needs a column 'section'"),
        ("tau\n0,0,-2", "must be positive"),
    ],
)
def test_a_faulty_edge_file_is_named(tmp_path, rows, message):
    (tmp_path / "edges.csv").write_text(f"source,target,{rows}\n")
    network = driven(["a"], {"a": tree(0)}) | {"synapses": {"s": {"kind": "exponential", "tau": 2, "reversal": 0}}}
    connect = {"file": str(tmp_path / "edges.csv")}
    network["projections"] = [{"source": "cells", "target": "cells", "synapse": "s", "connect": connect, "weight": 1}]
    with pytest.raises(hhstream.InputError, match=message):
        run(network, 1)


def test_a_misspelt_optional_column_is_reported_and_the_file_still_runs(tmp_path):
    (tmp_path / "edges.csv").write_text("source,target,secton\n0,0,d1\n")
    network = driven(["a"], {"a": tree(0)}) | {"synapses": {"s": {"kind": "exponential", "tau": 2, "reversal": 0}}}
    connect = {"file": str(tmp_path / "edges.csv")}
    network["projections"] = [{"source": "cells", "target": "cells", "synapse": "s", "connect": connect, "weight": 1}]
    with pytest.warns(hhstream.HHStreamWarning, match="'secton' is not read. Did you mean 'section'"):
        build_network(load_config({"network": network, "run": {"duration": 1}}))


def test_the_end_of_a_cable_has_the_voltage_of_cable_theory(simulate):
    space = 1e4 * np.sqrt(1e4 * 2e-4 / 400)  # um
    resistance = 100 * space * 1e-4 / (np.pi * 1e-8) / 1e6  # MOhm
    rod = {"rod": {"length": space, "diameter": 2, "compartments": 30}}
    network = driven(["a"], {"a": PASSIVE | {"resistivity": 100, "morphology": {"sections": rod}}}, "0.1 nA")
    network["inputs"][0]["at"] = "rod.start"
    trace = simulate(network, 150, traces(at=["rod.start", "rod.end"], every=10), dt=0.5).trace("cells")
    ends = dict(zip(trace.places, trace.values[-1] + 65, strict=True))
    assert ends["rod.start"] == pytest.approx(0.1 * resistance / np.tanh(1), rel=3e-4)
    assert ends["rod.end"] == pytest.approx(0.1 * resistance / np.sinh(1), rel=3e-4)


def test_membrane_currents_balance_an_electrode_on_an_end():
    network = driven(["a"], {"a": tree(2)}, "0.2 nA")
    network["inputs"][0]["at"] = "soma.end"
    config = load_config({"network": network, "run": {"duration": 1}})
    areas = build_network(config).populations["cells"].branched.cells.shapes[0].areas
    densities = run(network, 5, traces("membrane.current", at="all")).trace("cells", "membrane.current").values
    np.testing.assert_allclose(densities @ areas * 1e-5, 0.2, rtol=1e-9)


def test_a_cell_refines_alone():
    def substeps(currents):
        config = {"network": driven(["a"] * len(currents), {"a": tree(0)}, currents), "run": {"duration": 1}}
        with hhstream.Simulation(config, {"run.refine": True, "run.dt": 0.1}) as simulation:
            simulation.advance(30)
            return simulation._live.stepper.program.reports[0, -1]

    assert substeps([40, 0, 0]) == substeps([40]) + 2 * substeps([0]) < 2 * substeps([40])


def test_a_gate_that_overshoots_is_reported_as_in_a_point_cell():
    fast = {"conductance": 1e-6, "reversal": 0, "gates": {"x": {"steady": "1/(1 + exp(-(v + 40)/0.5))", "tau": 1e-3}}}
    for cell in ({"extends": "hodgkin_huxley", "channels": {"fast": fast}}, tree(0, channels={"fast": fast})):
        with pytest.warns(hhstream.HHStreamWarning, match="too coarse: a gate of 'cells' left its range"):
            run(driven(["a"], {"a": cell}, 30), 10, dt=0.05)


def test_a_fault_names_its_cell_and_state():
    cell = tree(0, parameters={"growth": 0}, states={"x": {"derivative": "growth*x*x", "initial": 1}})
    network = driven(["a"] * 3, {"a": cell}, parameters={"growth": [0, 0, 50]})
    with pytest.raises(hhstream.SimulationError, match="'x' stopped being finite in cell 2 of population 'cells'"):
        run(network, 20)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"populations.cells.size": 5}, "lists 2 types for 5 cells"),
        ({"populations.cells.cell": ["a", "hodkin_huxley"]}, r"cell\[1\].*Did you mean 'hodgkin_huxley'"),
        ({"populations.cells.parameters": {"phy": 1}}, "no cell of 'cells' has a parameter 'phy'"),
        ({"populations.cells.morphologies": ["a.swc"]}, "is for cells of one type"),
        ({"populations.cells.rotations": {"x": "2 ms"}}, "expected degrees"),
        ({"populations.cells.detectors": {"far": {"at": "axon"}}}, "no section or region 'axon'"),
        ({"inputs.0": {"target": "cells", "at": "d0.end", "clamp": {"voltage": 0}}}, "a clamp needs a membrane"),
        ({"inputs.0.at": "d0.end(0.5)"}, "is one place already"),
        ({"projections.0.parameters": {"decay": 1}}, "has no parameter 'decay'"),
        ({"projections.0.detector": "far"}, "unknown detector 'far'"),
        ({"projections.0.places": ["soma"]}, "goes with a list of pairs"),
        ({"projections.0.parameters": {"tau": 1}, "populations.cells.spike": {"reset": {"v": -65}}}, "a reset cannot"),
    ],
)
def test_mistakes_are_named(changes, message):
    network = driven(["a", "hodgkin_huxley"], {"a": tree(0)}, 1)
    network["synapses"] = {"s": {"kind": "exponential", "tau": 2, "reversal": 0}}
    network["projections"] = [
        {"source": "cells", "target": "cells", "synapse": "s", "connect": "all_to_all", "weight": 1}
    ]
    with pytest.raises(hhstream.InputError, match=message):
        hhstream.run({"network": network, "run": {"duration": 1}}, overrides=changes)
