"""NEURON's built-in hh. The method is backward_euler or crank_nicolson, and may add "no tables" or "CoreNEURON"."""

import time
from typing import Any

import neuron
import numpy as np
import protocol
from neuron import coreneuron, h


def _choose_method(method: str, dt: float, trace: bool) -> None:
    h.dt, h.celsius, h.secondorder = dt, 6.3, 2 * method.startswith("crank")
    h.usetable_hh = "no tables" not in method
    coreneuron.enable, coreneuron.verbose = "CoreNEURON" in method and not trace, 0


def _timed_run(context: Any, duration: float) -> dict[str, float]:
    spikes, ids = h.Vector(), h.Vector()
    context.spike_record(-1, spikes, ids)
    context.set_maxstep(10)
    h.finitialize(protocol.REST["v"])
    began = time.perf_counter()
    context.psolve(duration)
    seconds = time.perf_counter() - began
    context.gid_clear()
    return {"seconds": seconds, "spikes": len(spikes)}


def simulate(case: str, method: str, cells: int, dt: float, duration: float, *, trace: bool = False) -> Any:
    _choose_method(method, dt, trace)
    times = np.append(np.arange(0, 10, 0.1), np.arange(10, 202, 1.0))
    clock, levels = h.Vector(times), h.Vector(protocol.drive(times))
    context, kept = h.ParallelContext(), []
    for cell in range(cells):
        section = h.Section()
        section.L = section.diam = np.sqrt(1e5 / np.pi)  # on 1e5 um2, 1 nA is 1 uA/cm2
        section.insert("hh")
        section.el_hh = -54.4
        clamp, detector = h.IClamp(section(0.5)), h.NetCon(section(0.5)._ref_v, None, sec=section)
        clamp.dur, clamp.amp, detector.threshold = 1e9, 10, protocol.THRESHOLD
        if case != "driven":
            levels.play(clamp._ref_amp, clock, True)
        context.set_gid2node(cell, 0)
        context.cell(cell, detector)
        kept.append((section, clamp, detector))
    voltage = h.Vector().record(section(0.5)._ref_v) if trace else None
    timing = _timed_run(context, duration)
    return np.array(voltage) if trace else timing


def uncoupled(case: str, method: str, dt: float, duration: float, cells: int, **_: Any) -> Any:
    return simulate(case, method, cells, dt, duration)


def scan(method: str, **_: Any) -> Any:
    return protocol.scan(lambda dt: protocol.crossings(simulate("tapered", method, 1, dt, 200, trace=True), dt))


def trees(method: str, cells: int, dt: float, duration: float, *, trace: bool = False, **_: Any) -> Any:
    _choose_method(method, dt, trace)
    context, kept = h.ParallelContext(), []
    for cell in range(cells):
        sections = [h.Section() for _ in protocol.TREE]
        for section, (parent, length, diameter, count) in zip(sections, protocol.TREE, strict=True):
            section.L, section.diam, section.nseg, section.Ra = length, diameter, count, protocol.RESISTIVITY
            section.insert("hh")
            section.el_hh = -54.4
            if parent >= 0:
                section.connect(sections[parent](1))
        soma = sections[0](0.5)
        clamp, detector = h.IClamp(soma), h.NetCon(soma._ref_v, None, sec=sections[0])
        clamp.dur, clamp.amp, detector.threshold = 1e9, protocol.TREE_CURRENT, protocol.THRESHOLD
        context.set_gid2node(cell, 0)
        context.cell(cell, detector)
        kept.append((sections, clamp, detector))
    voltage = h.Vector().record(soma._ref_v) if trace else None
    timing = _timed_run(context, duration)
    return protocol.crossings(np.array(voltage), dt) if trace else timing


def tree_scan(method: str, **_: Any) -> Any:
    order = 2 if method.startswith("crank") else 1
    return protocol.tree_scan(lambda dt: trees(method, 1, dt, protocol.TREE_DURATION, trace=True), order)


protocol.serve(neuron.__version__, driven=uncoupled, tapered=uncoupled, scan=scan, tree=trees, tree_scan=tree_scan)
