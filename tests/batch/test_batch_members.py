"""A member of a batch gives what a run of its own gives, whichever feature it uses."""

import numpy as np
import pytest
from batch_support import STEP, SYNAPSES, assert_alike, check, model, recurrent

import hhstream


def test_parameters_of_cells_and_synapses(backend):
    config = model(
        parameters={"gna": "120 mS/cm2", "gk": "0.3 * gna"},
        cells={"parameters": {"na.conductance": "gna", "k.conductance": "gk"}},
        synapses=SYNAPSES,
        projections=recurrent(synapse="gaba", weight=0.3),
        run={"backend": backend},
    )
    check(config, {"gna": [100, 110, 120], "synapses.gaba.decay": [5, 5, 9], "projections.0.weight": [0.1, 0.7, 0.3]})


def test_each_member_starts_at_its_own_rest():
    check(model(cells={"initial": {}}), {"populations.cells.parameters.leak.reversal": ["-60 mV", "-0.05 V"]})


def test_a_name_inside_formulas_and_a_constant_of_a_gate():
    gate = {"steady": "1 / (1 + exp(-(v - half)/10))", "tau": "20 ms"}
    slow = {"conductance": 2, "reversal": -80, "gates": {"p": gate}}
    config = model(
        parameters={"half": "-35 mV"},
        types={"base": {"extends": "hodgkin_huxley", "channels": {"m": slow}}, "own": {"extends": "base"}},
        cells={"cell": "own"},
    )
    check(config, {"half": [-35, -50], "cells.base.channels.m.gates.p.tau": ["5 ms", "0.03 s"]})


def test_values_that_are_drawn_listed_or_follow_a_place():
    cells = {
        "area": "1000 um2",
        "positions": {"line": "300 um", "random": True},
        "initial": {"v": {"normal": {"mean": -65, "sd": "spread", "max": -60}}},
        "parameters": {
            "na.conductance": {"uniform": {"low": "1 uS", "high": "top"}},
            "k.conductance": [36, "top / 4", 30],
            "leak.conductance": "0.3 * exp(-x / reach)",
            "leak.reversal": {"linspace": {"start": -60, "stop": "-50 + spread"}},
        },
    }
    values = {
        "spread": [0, 2, 4, 4],
        "top": ["1.2 uS", "1.3 uS", "1.4 uS", "1.4 uS"],
        "reach": ["100 um", "200 um", "1 mm", "1 mm"],
        "populations.cells.area": [1000, 900, 1100, 1100],
    }
    config = model(parameters={"spread": 1, "top": "1.3 uS", "reach": "100 um"}, cells=cells)
    first, alone = check(config, values | {"run.seed": [1, 1, 2, 2**64 - 1]})
    np.testing.assert_array_equal(first[2].positions("cells"), alone[2].positions("cells"))
    check(config, values)


NOISES = [
    {"target": "cells", "noise": {"mean": 5, "sd": "sd", "tau": "tau"}, "cells": "3:67"},
    {"target": "cells", "white_noise": {"sd": "sd"}, "start": "5 ms"},
    {"target": "cells", "poisson": {"rate": "rate", "synapse": "ampa", "weight": 0.002}},
]


@pytest.mark.parametrize("seeds", [{}, {"run.seed": [4, 5, 4]}], ids=["one seed", "seeds"])
def test_noise(backend, seeds):
    parameters = {"sd": 1, "tau": 3, "rate": 500}
    config = model(
        parameters=parameters, cells={"size": 70}, synapses=SYNAPSES, inputs=NOISES, run={"backend": backend}
    )
    check(config, {"sd": [1, 2, 3], "tau": [3, 1, 5], "rate": [500, 900, 700]} | seeds)


def test_noise_whose_clock_differs_between_members():
    config = model(parameters={"sd": 1, "tau": 3, "rate": 500}, cells={"size": 70}, synapses=SYNAPSES, inputs=NOISES)
    check(config, {"tau": [0.05, 3, 0.3], "rate": [500, 50_000, 30_000]})


@pytest.mark.slow
def test_channel_noise():
    config = model(
        types={"own": {"extends": "hodgkin_huxley", "channels": {"k": {"count": 500}}}}, cells={"cell": "own"}
    )
    check(config, {"cells.own.channels.k.count": [200, 500, 500], "run.seed": [0, 0, 1]})


def test_drawn_connections_weights_and_delays():
    drawn = recurrent(
        connect={"probability": 0.4},
        weight={"uniform": {"low": 0, "high": "most"}},
        delay={"uniform": {"low": 0.5, "high": "latest"}},
    )
    config = model(parameters={"most": 0.1, "latest": 2}, cells={"size": 7}, synapses=SYNAPSES, projections=drawn)
    check(config, {"most": [0.05, 0.2]})
    first, alone = check(config, {"latest": [1, 2, 9], "run.seed": [0, 1, 2]})
    np.testing.assert_array_equal(*(x[1].connections("cells", "cells").targets for x in (first, alone)))


def test_weights_by_distance_and_one_delay():
    config = model(
        parameters={"reach": "100 um"},
        cells={"positions": {"line": "300 um"}},
        synapses=SYNAPSES,
        projections=recurrent(weight="0.2 * exp(-distance / reach)"),
    )
    check(config, {"reach": ["50 um", "400 um"], "projections.0.delay": [0.5, 3.25]})


def test_spike_sources():
    sources = {"random": {"size": 5, "poisson": "rate"}, "given": {"spike_times": [[1, "when"], [4]]}}
    projections = [*recurrent(source="random", weight=0.02), *recurrent(source="given")]
    config = model(parameters={"rate": 100, "when": 9}, populations=sources, synapses=SYNAPSES, projections=projections)
    check(config, {"rate": [100, 300, 100, 100], "when": [9, 9, 20, 9], "run.seed": [0, 0, 0, 1]})


def test_poisson_drive_whose_rate_changes():
    drive = {"rate": {"expression": "top * t / 30"}, "synapse": "ampa", "weight": {"uniform": {"low": 0, "high": 0.1}}}
    config = model(parameters={"top": 900}, synapses=SYNAPSES, inputs=[{"target": "cells", "poisson": drive}])
    check(config, {"top": [900, 2000, 900], "run.seed": [0, 0, 1]})
    check(config, {"inputs.0.poisson.weight.uniform.high": [0.1, 0.3]})


def test_the_size_and_timing_of_inputs():
    pulses = {"target": "cells", "cells": [2, 0], "current": {"pulses": {"amplitude": 9, "width": 1, "period": 7}}}
    wave = {"target": "cells", "current": {"expression": "size * sin(t / 2)"}}
    config = model(parameters={"size": 2}, inputs=[STEP, pulses, wave])
    check(config, {"inputs.0.current": [0, 5, 20], "inputs.1.current.pulses.amplitude": [1, 20, 5]})
    check(config, {"inputs.0.start": [2, 7.01, 2], "inputs.1.current.pulses.width": [1, 1, 3], "size": [2, 2, 5]})


@pytest.mark.parametrize("shape", [(300,), (300, 3)], ids=["for all cells", "for each cell"])
def test_a_sampled_waveform(shape):
    samples = {"samples": np.random.default_rng(0).uniform(0, 200, shape), "every": "0.1 ms", "unit": "pA"}
    config = model(cells={"area": 1000}, inputs=[{"target": "cells", "current": samples}])
    check(config, {"populations.cells.area": [800, 1500]})
    check(config, {"populations.cells.initial.v": [-70, -60]})


def test_a_clamp_and_a_driven_parameter():
    clamp = {"target": "cells", "cells": [0, 1], "clamp": {"voltage": -20, "resistance": "2 MOhm"}, "start": 5}
    driven = {"target": "cells", "cells": [1], "parameter": "k.conductance", "value": 5, "stop": 12}
    traces = [{"population": "cells", "variables": ["clamp.current", "v"]}]
    config = model(cells={"area": 1000}, inputs=[clamp, driven], traces=traces)
    values = {"inputs.0.clamp.voltage": [-40, 10], "inputs.0.clamp.resistance": [0, 5], "inputs.1.value": [0, 9]}
    check(config, values | {"populations.cells.parameters.k.conductance": [30, 40]})


def test_thresholds_resets_and_refractory_times():
    leaky = {"channels": {"leak": {"conductance": 0.1, "reversal": -65}}}
    spike = {"threshold": -50, "reset": {"v": "-65 mV"}, "refractory": 2}
    config = model(types={"leaky": leaky}, cells={"cell": "leaky", "spike": spike})
    check(config, {"populations.cells.spike.threshold": [-55, -45], "populations.cells.spike.reset.v": [-70, -60]})
    check(config, {"populations.cells.spike.refractory": [0, 0.5, 4]})


def test_short_term_plasticity_and_learning():
    learning = {
        "traces": {"pre": 20, "post": 20},
        "on_pre": {"pre": "pre + 1", "weight": "max(weight - speed * post, 0)"},
        "on_post": {"post": "post + 1", "weight": "weight + speed * pre"},
    }
    synapse = SYNAPSES["ampa"] | {"short_term": {"use": 0.5, "depression": 50}, "learning": learning}
    config = model(
        parameters={"speed": 0.01},
        synapses={"ampa": synapse},
        projections=recurrent(),
        traces=[{"population": "cells"}, {"population": "cells", "variables": "ampa.weight", "every": 5}],
    )
    values = {"projections.0.weight": [0.1, 0.3, 0.2], "synapses.ampa.short_term.use": [0.5, 0.5, 0.2]}
    first, alone = check(config, values | {"speed": [0.01, 0.01, 0.03]})
    for member, own in zip(first, alone, strict=True):
        np.testing.assert_allclose(*(x.connections("cells", "cells").weights for x in (member, own)), rtol=1e-6)


GRADED = {"kind": "graded", "opening": "exp((v + 35)/5) / 40", "closing": "1/10", "reversal": "-70 mV"}
UNLIKE = STEP | {"current": [7, 10, 15]}


@pytest.mark.parametrize("refine", [False, True], ids=["fixed", "refined"])
def test_graded_synapses(backend, refine):
    config = model(
        populations={"others": {"size": 2, "cell": "hodgkin_huxley", "initial": {"v": -60}}},
        synapses={"graded": GRADED, "ampa": SYNAPSES["ampa"]},
        projections=[*recurrent(synapse="graded", delay=0), *recurrent(), *recurrent(target="others")],
        inputs=[UNLIKE],
        run={"refine": refine, "dt": 0.1, "backend": backend},
    )
    check(config, {"projections.0.weight": [0.01, 0.05, 0.2], "synapses.graded.closing": [0.1, 0.5, 0.02]})


def test_gap_junctions():
    """The junctions of all members are solved to one tolerance, so they agree with their own runs within that."""
    config = model(
        cells={"area": [800, 1000, 1200]},
        synapses={"gap": {"kind": "gap"}},
        projections=recurrent(synapse="gap", delay=0, weight="1 nS"),
        inputs=[UNLIKE],
    )
    check(config, {"projections.0.weight": ["0.1 nS", "3 nS"]}, tolerance=1e-4)


SATURATING = {
    "kind": "kinetic",
    "reversal": 0,
    "parameters": {"fall": 5},
    "states": {"s": {"derivative": "-s / fall"}},
    "on_spike": {"s": "s + 0.5 * (1 - s)"},
    "open": "s",
}


def test_kinetic_synapses_with_terminals():
    traces = [{"population": "cells", "variables": ["v", "slow.s"]}]
    config = model(synapses={"slow": SATURATING}, projections=recurrent(synapse="slow"), inputs=[UNLIKE], traces=traces)
    check(config, {"synapses.slow.parameters.fall": [2, 20], "projections.0.weight": [0.3, 0.05]})
    config["record"]["traces"] = [{"population": "cells"}]
    check(config, {"synapses.slow.parameters.fall": [2, 20], "projections.0.delay": [0.5, 4]})


def test_traces_that_are_worked_out():
    traces = [
        {"population": "cells", "reduce": "mean", "every": 0.25},
        {"population": "cells", "cells": [2], "variables": ["na.current", "k.n"]},
        {"population": "cells", "define": {"above": "v - level"}},
    ]
    config = model(parameters={"level": -60}, inputs=[UNLIKE], traces=traces)
    check(config, {"populations.cells.parameters.na.conductance": [90, 120, 130], "level": [-60, -50, -60]})


@pytest.mark.parametrize(
    "run", [{"precision": "float32"}, {"refine": True}, {"method": "rk4", "dt": 0.01}, {"threads": 2}], ids=str
)
def test_settings_of_the_run(run):
    config = model(cells={"size": 50}, run=run)
    check(config, {"inputs.0.current": [7, 10, 20]}, tolerance=1e-4 if "precision" in run else 1e-7)


def test_all_to_all_through_terminals_makes_no_autapse():
    config = model(synapses={"slow": SATURATING}, projections=recurrent(synapse="slow"), inputs=[UNLIKE])
    pairs = [[source, target] for source in range(3) for target in range(3) if source != target]
    listed = hhstream.run(config, overrides={"projections.0.connect": {"pairs": pairs}})
    assert_alike(hhstream.run(config), listed)
