"""A coarse step sets a cable ringing in a spike, which must not count as a second one."""

import numpy as np
import pytest

import hhstream

PULSES = (1, 21)  # ms; each makes one spike
THRESHOLDS = [-20, -10, 0, 10]  # mV


def fast_cells(dt):
    """Conductances this large make the upstroke far shorter than a step of 0.1 ms."""
    sections = {
        "soma": {"length": "10 um", "diameter": "10 um"},
        "dend": {"parent": "soma", "length": "100 um", "diameter": "3 um"},
    }
    cell = {
        "extends": "traub_miles",
        "resistivity": "100 ohm cm",
        "morphology": {"max_length": "10 um", "sections": sections},
    }
    population = {
        "size": len(THRESHOLDS),
        "cell": "fast",
        "initial": {"v": -65},
        "parameters": {"na.conductance": 800, "k.conductance": 240},
        "spike": {"threshold": THRESHOLDS},
    }
    inputs = [{"target": "cells", "at": "soma", "current": "0.5 nA", "start": t, "stop": t + 2} for t in PULSES]
    return {
        "network": {"cells": {"fast": cell}, "populations": {"cells": population}, "inputs": inputs},
        "run": {"duration": 26, "dt": dt, "threads": 1},
        "record": {"traces": [{"population": "cells", "at": "soma", "every": 0.1}]},
    }


@pytest.mark.slow
def test_a_spike_that_rings_for_long_in_a_cable_is_one_spike():
    with pytest.warns(hhstream.HHStreamWarning, match="too coarse.*rings through the threshold"):
        coarse = hhstream.run(fast_cells(0.1))
    fine = hhstream.run(fast_cells(0.005))

    is_above = coarse.trace("cells").values[:100] >= THRESHOLDS
    for rises in (is_above[1:] & ~is_above[:-1]).T:
        assert np.ptp(np.flatnonzero(rises)) >= 5  # steps, which is longer than a point cell is allowed to ring
    for times, exact in zip(coarse.spikes("cells").trains(), fine.spikes("cells").trains(), strict=True):
        assert len(times) == len(exact) == len(PULSES)
        np.testing.assert_allclose(times, exact, atol=0.2)
