"""States that are not finite, drifts that float32 would round away, and resets under a clamp."""

import subprocess
import sys

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hhstream

NOT_FINITE = """
import hhstream
cell = {"channels": {"leak": {"conductance": 0.1, "reversal": -65}, "odd": {"current": "0.01*sqrt(v + 60)"}}}
populations = {"p": {"size": 3, "cell": "c", "initial": {"v": [-50, -65, -50]}}}
gaps = {"source": "p", "target": "p", "synapse": "gap", "weight": 0.01, "connect": "all_to_all"}
coupled = {"synapses": {"gap": {"kind": "gap"}}, "projections": [gaps]}
for more in ({}, coupled):
    network = {"cells": {"c": cell}, "populations": populations} | more
    try:
        hhstream.run({"network": network, "run": {"duration": 1, "refine": True}})
    except hhstream.SimulationError:
        print("diverged")
"""


@pytest.mark.slow
def test_a_refined_run_ends_with_an_error_if_its_first_step_is_not_finite():
    """In a process of its own, since nothing could interrupt a loop in native code."""
    done = subprocess.run([sys.executable, "-c", NOT_FINITE], capture_output=True, text=True, timeout=120)
    assert done.stdout.split() == ["diverged", "diverged"], done.stderr


EPS = 1e-6
DRIFTS = {  # each input, and what it adds to y
    "y + (18.5 - y)/1000000": lambda y: (18.5 - y) * EPS,
    "y + eps*(18.5 - y)": lambda y: (18.5 - y) * EPS,
    "(1 - eps)*y + 18.5*eps": lambda y: (18.5 - y) * EPS,
    "(y + 18.5*eps)/(1 + eps)": lambda y: (18.5 - y) * EPS / (1 + EPS),
    "y*(1 + eps*(1 - y/18.5))": lambda y: y * EPS * (1 - y / 18.5),
    "y*exp(-eps*y/500)": lambda y: y * np.expm1(-EPS * y / 500),
    "y/(1 + eps*y/500)": lambda y: -y * y * EPS / (500 + EPS * y),
    "min(y + eps/2, 19)": lambda y: [EPS / 2],
}


@pytest.mark.parametrize(
    "method", ["modified_tustin", *(pytest.param(name, marks=pytest.mark.slow) for name in ("trapezoidal", "rk4"))]
)
def test_float32_follows_a_filter_whose_input_is_its_own_state_plus_a_little(method):
    names = [f"y{number}" for number in range(len(DRIFTS))]
    filters = {name: {"tau": 0.7, "input": text.replace("y", name)} for name, text in zip(names, DRIFTS, strict=True)}
    network = {
        "cells": {"pool": {"parameters": {"eps": EPS}, "filters": filters}},
        "populations": {"a": {"size": 1, "cell": "pool", "initial": dict.fromkeys(names, 18)}},
    }
    run = {"duration": 10_000, "dt": 0.02, "precision": "float32", "method": method}
    record = {"traces": [{"population": "a", "variables": names, "every": 1000}]}
    result = hhstream.run({"network": network, "run": run, "record": record})
    for name, (text, excess) in zip(names, DRIFTS.items(), strict=True):
        trace = result.trace("a", name)
        exact = solve_ivp(lambda _, y, f=excess: f(y), (0, trace.times[-1] / 0.7), [18.0], rtol=1e-12, atol=1e-12)
        # That method reads its feedback a step late, which slows such a drift by dt/tau.
        tolerance = 0.04 if method == "trapezoidal" else 2e-3
        assert trace.values[-1, 0] - 18 == pytest.approx(exact.y[0, -1] - 18, rel=tolerance), text


@pytest.mark.parametrize("method", ["modified_tustin", pytest.param("rk4", marks=pytest.mark.slow)])
def test_an_ideal_clamp_holds_a_cell_that_has_a_reset(backend, method):
    """The cell fires by itself, and the clamp takes it in a refractory period, from 8 to 14 ms."""
    spike = {"threshold": -50, "refractory": 3, "reset": {"v": -65}}
    network = {
        "cells": {"c": {"channels": {"leak": {"conductance": 0.1, "reversal": -35}}}},
        "populations": {"a": {"size": 1, "cell": "c", "spike": spike, "initial": {"v": -65}}},
        "inputs": [{"target": "a", "clamp": {"voltage": -40}, "start": 8, "stop": 14}],
    }
    run = {"duration": 16, "dt": 0.05, "method": method, "backend": backend}
    result = hhstream.run(
        {"network": network, "run": run, "record": {"spikes": "all", "traces": [{"population": "a"}]}}
    )
    trace = result.trace("a")
    np.testing.assert_allclose(trace.values[(trace.times > 8.01) & (trace.times < 14.01)], -40, atol=1e-6)
    # It reaches -50 mV at 10 ms × ln 2, and fires again as soon as it is let go above its threshold.
    np.testing.assert_allclose(result.spikes("a").times, [10 * np.log(2), 14], atol=1e-3)


def test_a_train_with_an_infinite_rate_is_refused_and_not_drawn_for_ever():
    pytest.importorskip("pyNN")
    from hhstream.pynn.trains import _random_trains

    values = {"alpha": np.ones(1), "beta": np.full(1, np.inf), "start": np.zeros(1)}
    with pytest.raises(ValueError, match="has to be finite"):
        _random_trains(values, stream=None)
