"""Small models for the tests of batches, and the comparison of members with their own runs."""

import warnings

import numpy as np

import hhstream

SYNAPSES = {
    "ampa": {"kind": "exponential", "tau": "3 ms", "reversal": "0 mV"},
    "gaba": {"kind": "biexponential", "rise": "0.5 ms", "decay": "6 ms", "reversal": "-80 mV"},
}
STEP = {"target": "cells", "current": "10 uA/cm2", "start": "2 ms"}


def model(*, cells=None, populations=None, run=None, traces=None, **network):
    """Three classic cells under a current step. Most tests share this cell type, and so its kernels."""
    population = {"size": 3, "cell": "hodgkin_huxley", "initial": {"v": "-65 mV"}, **(cells or {})}
    network = {"populations": {"cells": population, **(populations or {})}, "inputs": [STEP], **network}
    if "types" in network:
        network["cells"] = network.pop("types")
    return {
        "network": network,
        "run": {"duration": "30 ms", "dt": "0.05 ms", "seed": 3, **(run or {})},
        "record": {"precision": "float64", "traces": traces or [{"population": "cells"}]},
    }


def separate(config, values, member):
    named = config["network"].get("parameters", {})
    overrides = {f"parameters.{name}" if name in named else name: own[member] for name, own in values.items()}
    return hhstream.run(config, overrides=overrides)


def assert_alike(member, alone, tolerance=1e-7):
    assert member.populations == alone.populations
    assert (member.recorded_spikes, member.recorded_traces) == (alone.recorded_spikes, alone.recorded_traces)
    assert (member.stop, member.complete) == (alone.stop, alone.complete)
    for name in alone.recorded_spikes:
        for ours, theirs in zip(member.spikes(name).trains(), alone.spikes(name).trains(), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance)
    for key in alone.recorded_traces:
        ours, theirs = member.trace(*key), alone.trace(*key)
        np.testing.assert_allclose(ours.values, theirs.values, rtol=0, atol=300 * tolerance)
        np.testing.assert_array_equal(ours.times, theirs.times)
        np.testing.assert_array_equal(ours.cells, theirs.cells)
        assert ours.unit == theirs.unit


def check(config, values, tolerance=1e-7):
    """Compare a first run with separate ones, and then a second, in which the members are in reverse order."""
    count = len(next(iter(values.values())))
    with warnings.catch_warnings(), hhstream.Batch(config, list(values)) as batch:
        warnings.simplefilter("ignore", hhstream.HHStreamWarning)
        alone = [separate(config, values, member) for member in range(count)]
        first = batch.run(values)
        second = batch.run({name: own[::-1] for name, own in values.items()})
    key = alone[0].recorded_traces[0]
    assert np.abs(alone[0].trace(*key).values - alone[-1].trace(*key).values).max() > 1e-3
    for member in range(count):
        assert_alike(first[member], alone[member], tolerance)
        assert_alike(second[count - 1 - member], alone[member], tolerance)
    return first, alone


def recurrent(**projection):
    own = {"source": "cells", "target": "cells", "synapse": "ampa", "connect": "all_to_all", "delay": "1 ms"}
    return [own | {"weight": 0.1} | projection]
