"""Changing branched cells between two calls of `advance`."""

import numpy as np
import pytest
from support import PAIR_RULE, assert_identical, contents, traces
from trees import tree

import hhstream


def config(inputs=(), types=("a", "b"), **population):
    regions = {"basal": {"na.conductance": "dendritic*exp(-distance/200)"}, "apical": {"na.conductance": 0}}
    cells = {name: tree(n, parameters={"dendritic": 100}, regions=regions) for n, name in enumerate("ab")}
    network = {
        "cells": cells,
        "populations": {"cells": {"cell": list(types), "initial": {"v": -65}, **population}},
        "inputs": [{"target": "cells", **each} for each in inputs],
    }
    return {"network": network, "run": {"duration": 12}, "record": traces(at=["soma", "d2(0.5)"], every=0.5)}


def test_a_current_goes_in_anywhere(backend):
    written = [
        {"at": "d2(0.5)", "current": ["0.2 nA", "0.3 nA"], "start": 4, "stop": 8},
        {"at": "d1.end", "current": "50 pA", "start": 4, "stop": 8},
    ]
    expected = hhstream.run(config(written), overrides={"run.backend": backend})
    pint = pytest.importorskip("pint")
    samples = pint.Quantity(np.array([[0.2, 0.3]]), "nA")
    live = [{"at": "d2(0.5)", "current": samples}, {"at": "d1.end", "current": "50 pA"}]
    with hhstream.Simulation(config(), {"run.backend": backend}) as simulation:
        parts = [simulation.advance(4), simulation.advance(4, inputs={"cells": live}), simulation.advance(4)]
    assert len(expected.spikes("cells"))
    np.testing.assert_allclose(contents(*parts)["cells", "v"], expected.trace("cells").values, atol=1e-9)


@pytest.mark.parametrize(
    "values", [{"resistivity": [50, 200]}, {"dendritic": [20, 300]}, {"k.conductance": [30, 20], "capacitance": 1.5}]
)
def test_a_change_at_the_start_is_that_value_in_the_config(values):
    drive = [{"current": "0.3 nA"}]
    expected = hhstream.run(config(drive, parameters=values))
    with hhstream.Simulation(config(drive)) as simulation:
        got = simulation.advance(12, parameters={"cells": values})
    assert np.abs(expected.trace("cells").values - hhstream.run(config(drive)).trace("cells").values).max() > 1
    np.testing.assert_allclose(got.trace("cells").values, expected.trace("cells").values, atol=1e-9)


def test_one_call_changes_several_populations_that_share_their_channels():
    def two_populations(values):
        both = config([{"target": ["cells", "others"], "current": "0.3 nA"}], parameters=values.get("cells", {}))
        others = {"cell": ["b"], "initial": {"v": -65}, "parameters": values.get("others", {})}
        both["network"]["populations"]["others"] = others
        both["record"]["traces"].append({"population": "others"})
        return both

    values = {"cells": {"k.conductance": 20, "resistivity": 50}, "others": {"k.conductance": 45, "dendritic": 10}}
    expected = hhstream.run(two_populations(values))
    with hhstream.Simulation(two_populations({})) as simulation:
        got = simulation.advance(12, parameters=values)
    for name in values:
        np.testing.assert_allclose(got.trace(name).values, expected.trace(name).values, atol=1e-9)


def test_a_change_midway_is_a_driven_parameter():
    types, drive = ("a", "hodgkin_huxley"), {"current": 30}
    expected = hhstream.run(config([drive, {"at": "all", "parameter": "temperature", "value": 12, "start": 3}], types))
    with hhstream.Simulation(config([drive], types)) as simulation:
        parts = [simulation.advance(3), simulation.advance(9, parameters={"cells": {"temperature": 12}})]
    np.testing.assert_allclose(contents(*parts)["cells", "times"], expected.spikes("cells").times, atol=1e-3)


def test_a_channel_that_was_left_out_comes_back():
    drive = [{"current": "0.3 nA"}]
    with hhstream.Simulation(config(drive, parameters={"na.conductance": 0, "dendritic": 0})) as simulation:
        revived = simulation.advance(12, parameters={"cells": {"na.conductance": 120, "dendritic": 100}})
    np.testing.assert_allclose(
        revived.trace("cells").values, hhstream.run(config(drive)).trace("cells").values, atol=1e-9
    )


def test_growing_an_electrode_keeps_the_noise_the_spikes_in_flight_and_the_weights():
    busy = config([{"at": "basal", "noise": {"mean": 25, "sd": 10, "tau": 2}}], ("a",) * 3)
    busy["network"]["synapses"] = {"s": {"kind": "exponential", "tau": 2, "reversal": 0, "learning": PAIR_RULE}}
    projection = {"source": "cells", "target": "cells", "synapse": "s", "connect": "all_to_all"}
    busy["network"]["projections"] = [projection | {"weight": 0.05, "delay": 3, "at": "all"}]
    busy["run"]["duration"] = 24
    whole = hhstream.run(busy)
    with hhstream.Simulation(busy) as simulation:
        parts = [simulation.advance(15), simulation.advance(9, inputs={"cells": {"at": "d3.end", "current": 0}})]
        weights = simulation.connections("cells", "cells").weights
    assert np.ptp(weights) > 0
    np.testing.assert_allclose(weights, whole.connections("cells", "cells").weights, rtol=1e-2)
    np.testing.assert_allclose(contents(*parts)["cells", "times"], whole.spikes("cells").times, atol=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ({"inputs": {"cells": {"at": "d99", "current": 1}}}, "section or region 'd99'"),
        ({"parameters": {"cells": {"resistivity": -1}}}, "must be positive"),
        ({"parameters": {"cells": {"k.conductance": [1, 2, 3]}}}, "has 3 values for 2 cells"),
        ({"parameters": {"cells": {"dendritik": 1}}}, "no parameter 'dendritik'"),
    ],
)
def test_a_refused_call_leaves_no_trace(call, message):
    plain = config([{"current": "0.3 nA"}])
    with hhstream.Simulation(plain) as simulation:
        with pytest.raises(hhstream.InputError, match=message):
            simulation.advance(1, **call)
        assert_identical(contents(simulation.advance(12)), contents(hhstream.run(plain)))
