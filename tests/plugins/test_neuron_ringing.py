"""A synapse or an electrode on a spine gives the converged peak, on whichever engine."""

import importlib.util
import json
import subprocess
import sys

import pytest

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not importlib.util.find_spec("neuron"), reason="needs NEURON")]

SCRIPT = """
import json
from neuron import h
import hhstream.plugins.neuron as plugin

h.load_file("stdrun.hoc")
soma, neck, head = (h.Section(name=name) for name in ("soma", "neck", "head"))
for section, length, diameter in ((soma, 20, 20), (neck, 1, 0.1), (head, 0.5, 0.5)):
    section.L, section.diam, section.Ra = length, diameter, 150
    section.insert("pas")
    section.e_pas = -65
neck.connect(soma(1))
head.connect(neck(1))
source = h.NetStim()
source.start, source.number = 1, 1


def peak(kind, at, watched):
    point = getattr(h, kind)(at)
    if kind == "IClamp":
        point.dur = 1e9
        pulses = h.Vector([0] * 10 + [0, 0.05] * 30)
        pulses.play(point._ref_amp, 0.1)
    else:
        netcon = h.NetCon(source, point, 0, 1, 0.001)
    if kind == "ExpSyn":
        point.tau = 2
    voltage = h.Vector().record(watched._ref_v)
    h.tstop = 6
    plugin.disable()
    h.dt, h.steps_per_ms = 0.001, 1000
    h.run()
    converged = voltage.max() + 65
    plugin.enable(quiet=True)
    h.dt, h.steps_per_ms = 0.025, 40
    h.run()
    run = plugin.runs()[-1]
    return {"ratio": (voltage.max() + 65) / converged, "engine": run.engine, "reasons": " ".join(run.reasons)}


print(json.dumps({
    "jump in the head": peak("ExpSyn", head(0.5), head(0.5)),
    "jump seen in the neck": peak("ExpSyn", head(0.5), neck(0.5)),
    "jump at an end": peak("ExpSyn", neck(1), neck(1)),
    "pulses in the head": peak("IClamp", head(0.5), head(0.5)),
    "pulses in the soma": peak("IClamp", soma(0.5), soma(0.5)),
    "jump seen in the soma": peak("ExpSyn", head(0.5), soma(0.5)),
    "jump in the soma": peak("ExpSyn", soma(0.5), head(0.5)),
    "rise in the head": peak("Exp2Syn", head(0.5), head(0.5)),
}))
"""


def test_only_a_run_that_would_ring_is_handed_back():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    cases = json.loads(done.stdout.splitlines()[-1])
    assert {name: case["ratio"] for name, case in cases.items()} == pytest.approx(dict.fromkeys(cases, 1), abs=0.01)
    handed_back = [name for name, case in cases.items() if case["engine"] == "neuron"]
    assert handed_back == ["jump in the head", "jump seen in the neck", "jump at an end", "pulses in the head"]
    assert all("overshoot" in cases[name]["reasons"] for name in handed_back)
