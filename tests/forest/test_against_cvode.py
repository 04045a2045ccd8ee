"""A network of unlike trees and point cells, against the same network in NEURON under CVODE.

Each connection has its own place, decay and reversal. Some land on the ends of sections, some have negative weights,
and some listen to a second detector.
"""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from mixed_network import config, in_neuron
from support import order

import hhstream

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def exact():
    """NEURON holds one model for each process, so it gets a process of its own."""
    pytest.importorskip("neuron")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(in_neuron).result()


def errors(result, exact):
    """Return the largest error in a spike time (ms), and the rms error in the voltages (mV)."""
    trains, voltages = exact
    worst = 0.0
    for (detector, cell), expected in trains.items():
        times = result.spikes(detector, cells=cell).times
        assert len(times) == len(expected) > 0, (detector, cell)
        worst = max(worst, np.abs(times - expected).max())
    return worst, np.sqrt(np.mean((result.trace("cells").values - voltages) ** 2))


def test_the_error_falls_at_second_order(exact):
    steps = [0.025, 0.0125, 0.00625]
    in_time, in_voltage = np.transpose([errors(hhstream.run(config(dt=dt)), exact) for dt in steps])
    assert 1.8 < order(steps, in_time) < 2.3
    assert 1.8 < order(steps, in_voltage) < 2.3
    assert in_time[-1] < 1e-3 and in_voltage[-1] < 0.02


def test_refining_makes_up_for_a_long_step(exact):
    fixed, _ = errors(hhstream.run(config(dt=0.1)), exact)
    refined, _ = errors(hhstream.run(config(dt=0.1, refine={"tolerance": 1e-4})), exact)
    assert refined < fixed / 10
