"""Members with branched cells, mixed populations and synapses of their own give what their own runs give."""

import numpy as np
import pytest
from batch_support import SYNAPSES, assert_alike, check, model, recurrent, separate

import hhstream

SECTIONS = {
    "soma": {"length": 20, "diameter": 20},
    "dend": {"parent": "soma", "length": 300, "diameter": 2, "compartments": 5},
    "twig": {"parent": "dend", "length": 100, "diameter": 1, "compartments": 2},
}
TREE = {"extends": "hodgkin_huxley", "resistivity": 100, "morphology": {"sections": SECTIONS}}
STEP = {"target": "cells", "current": "0.5 nA", "start": 2}
EVERYWHERE = [{"population": "cells", "at": "all", "every": 0.25}]


def forest(*, tree=None, cells=None, types=None, **keys):
    keys = {"inputs": [STEP], "traces": EVERYWHERE} | keys
    types = {"tree": TREE | (tree or {}), **(types or {})}
    return model(types=types, cells={"cell": "tree", "size": 2, **(cells or {})}, **keys)


def test_values_of_cells_regions_and_inputs(backend):
    tree = {
        "parameters": {"peak": "60 mS/cm2"},
        "regions": {"dend": {"na.conductance": "peak * exp(-distance / reach)"}, "twig": {"k.conductance": 5}},
    }
    config = forest(tree=tree, parameters={"reach": "200 um"}, run={"backend": backend})
    values = {
        "reach": ["100 um", "200 um", "900 um"],
        "cells.tree.parameters.peak": [100, 10, 60],
        "cells.tree.regions.twig.k.conductance": [0, 5, 30],
        "cells.tree.resistivity": [80, 150, 300],
        "cells.tree.channels.leak.conductance": [0.2, 0.3, 0.5],
        "inputs.0.current": ["0.3 nA", "0.5 nA", "0.9 nA"],
        "populations.cells.spike.threshold": [-20, 0, -30],
    }
    check(config, values)


def test_many_members_start_at_their_own_rest():
    cells = {"size": 1, "initial": {}, "parameters": {"leak.reversal": {"normal": {"mean": -54, "sd": 1}}}}
    check(forest(cells=cells), {"populations.cells.parameters.leak.reversal.normal.mean": np.linspace(-70, -50, 9)})


def test_types_that_agree_in_the_first_member():
    config = forest(
        types={"other": TREE | {"capacitance": 1}}, tree={"capacitance": 1}, cells={"cell": ["tree", "other"]}
    )
    check(config, {"cells.other.capacitance": [1, 2]})
    check(config, {"cells.tree.capacitance": [1, 2]})


@pytest.mark.parametrize("size", [2, 7])
def test_scattered_synapses_and_noise_follow_each_seed(size):
    scattered = recurrent(source="random", at="all", weight={"uniform": {"low": 0, "high": "most"}})
    inputs = [
        {"target": "cells", "at": ["dend", "soma"], "noise": {"mean": "0.1 nA", "sd": "sd", "tau": 3}},
        {"target": "cells", "cells": [1], "at": "twig", "poisson": {"rate": 300, "synapse": "ampa", "weight": "1 nS"}},
    ]
    config = forest(
        parameters={"most": "2 nS", "sd": "0.1 nA"},
        cells={"size": size},
        populations={"random": {"size": 20, "poisson": 50}},
        synapses=SYNAPSES,
        projections=scattered,
        inputs=inputs,
    )
    values = {"most": ["1 nS", "2 nS", "4 nS"], "sd": ["0.1 nA", "0.2 nA", "0.05 nA"], "synapses.ampa.tau": [1, 3, 9]}
    check(config, values)
    check(config, values | {"run.seed": [5, 6, 5]})


def test_a_mixed_population_with_a_detector():
    cells = {
        "cell": ["tree", "hodgkin_huxley", "tree"],
        "size": 3,
        "area": "3000 um2",
        "parameters": {"na.conductance": {"uniform": {"low": 100, "high": 130}}},
        "detectors": {"far": {"at": "twig", "threshold": -30}},
    }
    projections = recurrent(connect={"probability": 0.7}, weight={"uniform": {"low": "1 nS", "high": "3 nS"}})
    config = forest(cells=cells, synapses=SYNAPSES, projections=projections)
    check(config, {"populations.cells.parameters.na.conductance.uniform.high": [110, 160], "run.seed": [1, 2]})
    check(config, {"populations.cells.detectors.far.threshold": [-40, 0], "populations.cells.area": [2000, 4000]})


def test_parameters_for_each_connection():
    projections = recurrent(parameters={"tau": {"uniform": {"low": 1, "high": "slowest"}}})
    config = model(parameters={"slowest": 5}, synapses=SYNAPSES, projections=projections)
    check(config, {"slowest": [2, 20], "projections.0.weight": [0.2, 0.05]})


def test_substeps_of_single_cells():
    check(forest(run={"refine": True, "dt": 0.1}, traces=[{"population": "cells"}]), {"inputs.0.start": [2, 9.03]})


@pytest.mark.slow
@pytest.mark.parametrize("refine", [False, True], ids=["fixed", "refined"])
def test_junctions_between_dendrites(refine):
    junction = recurrent(synapse="gap", delay=0, weight="1 nS", at="dend(0.5)", source_at="twig(0.9)")
    config = forest(
        synapses={"gap": {"kind": "gap"}},
        projections=junction,
        inputs=[STEP | {"cells": [0]}],
        traces=[{"population": "cells"}],
        run={"refine": refine},
    )
    check(config, {"projections.0.weight": ["1 nS", "5 nS"]}, tolerance=1e-4)


@pytest.mark.slow
def test_a_clamp_and_the_potential_at_electrodes():
    soma = {"points": [[0, 0, 0, 20], [20, 0, 0, 20]]}
    dend = {"parent": "soma", "points": [[20, 0, 0, 2], [320, 0, 0, 2]], "compartments": 5}
    traces = [
        {"population": "cells", "electrodes": [[0, 50, 0], [200, 30, 0]]},
        {"population": "cells", "cells": [0], "variables": "clamp.current"},
        {"population": "cells", "at": "dend", "reduce": "mean"},
    ]
    config = forest(
        tree={"morphology": {"sections": {"soma": soma, "dend": dend}}},
        cells={"positions": {"line": "100 um", "random": True}},
        inputs=[{"target": "cells", "cells": [0], "clamp": {"voltage": -30}, "start": 5}],
        traces=traces[::-1],
    )
    check(config, {"inputs.0.clamp.voltage": [-40, 0, 20], "run.seed": [0, 0, 1]})


def test_a_tree_that_diverges_fails_alone():
    runaway = {
        "states": {"x": {"derivative": "growth * x**2", "initial": 1}},
        "channels": {"pump": {"current": "x / 1000"}},
    }
    config = forest(tree=runaway, parameters={"growth": 0}, cells={"size": 1})
    values = {"growth": [0, 0.001, 0.1, 0.002, 0, 0, 0, 0]}  # enough for one vector to hold them all
    batch = hhstream.Batch(config, ["growth"])
    with pytest.warns(hhstream.HHStreamWarning, match="1 of 8 members failed.*in cell 0 of population 'cells'"):
        results = batch.run(values)
    assert np.flatnonzero(results.failed).tolist() == [2]
    assert_alike(results[3], separate(config, values, 3))
    assert_alike(batch.run([0.002] * 8)[2], separate(config, values, 3))


def test_a_value_that_decides_the_cut_is_refused():
    config = forest(tree={"morphology": {"sections": SECTIONS, "d_lambda": 0.1}})
    for name in ["cells.tree.resistivity", "cells.tree.morphology.sections.dend.length"]:
        with pytest.raises(hhstream.InputError, match=f"cannot vary '{name}'"):
            hhstream.Batch(config, [name])
