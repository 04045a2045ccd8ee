"""Arbor: one control volume for each cell, and all cells in one group."""

import time
from typing import Any

import arbor as a
import numpy as np
import protocol
from arbor import units as u

DIAMETER = np.sqrt(1e5 / np.pi)  # um; on 1e5 um2, 1 nA is 1 uA/cm2


class Axons(a.recipe):
    def __init__(self, case: str, cells: int) -> None:
        super().__init__()
        tree = a.segment_tree()
        tree.append(a.mnpos, a.mpoint(0, 0, 0, DIAMETER / 2), a.mpoint(DIAMETER, 0, 0, DIAMETER / 2), tag=1)
        times = np.append(np.arange(0, 10, 0.1), np.arange(10, 202, 1.0)) if case != "driven" else np.array([0, 1e6])
        levels = protocol.drive(times) if case != "driven" else [10, 10]
        clamp = getattr(a, "i_clamp", None) or a.iclamp
        decor = a.decor().set_property(Vm=protocol.REST["v"] * u.mV, cm=0.01 * u.F / u.m2, tempK=279.45 * u.Kelvin)
        decor.paint("(all)", a.density("hh", el=-54.4))
        decor.place("(location 0 0.5)", clamp([(t * u.ms, i * u.nA) for t, i in zip(times, levels, strict=True)]))
        decor.place("(location 0 0.5)", a.threshold_detector(protocol.THRESHOLD * u.mV), "detector")
        self.cell, self.cells = a.cable_cell(tree, decor, discretization=a.cv_policy_single()), cells

    def num_cells(self) -> int:
        return self.cells

    def cell_kind(self, gid: int) -> Any:
        return a.cell_kind.cable

    def cell_description(self, gid: int) -> Any:
        return self.cell

    def global_properties(self, kind: Any) -> Any:
        return a.neuron_cable_properties()


class Trees(Axons):
    """Arbor has no nodes without membrane, so its compartments of the same length straddle the forks."""

    def __init__(self, case: str, cells: int) -> None:
        a.recipe.__init__(self)
        tree, starts = a.segment_tree(), {-1: 0.0}
        for number, (parent, length, diameter, _) in enumerate(protocol.TREE):
            starts[number] = starts[parent] + length
            ends = (a.mpoint(x, 0, 0, diameter / 2) for x in (starts[parent], starts[number]))
            tree.append(parent if number else a.mnpos, *ends, tag=1)
        clamp, soma = getattr(a, "i_clamp", None) or a.iclamp, "(on-components 0.5 (segment 0))"
        decor = a.decor().set_property(
            Vm=protocol.REST["v"] * u.mV,
            cm=0.01 * u.F / u.m2,
            tempK=279.45 * u.Kelvin,
            rL=protocol.RESISTIVITY * u.Ohm * u.cm,
        )
        decor.paint("(all)", a.density("hh", el=-54.4))
        decor.place(soma, clamp(protocol.TREE_CURRENT * u.nA))
        decor.place(soma, a.threshold_detector(protocol.THRESHOLD * u.mV), "detector")
        policy = a.cv_policy("(fixed-per-branch 9 (all) (flag-interior-forks))")
        self.cell, self.cells = a.cable_cell(tree, decor, discretization=policy), cells


def simulate(case: str, cells: int, dt: float, duration: float) -> tuple[float, Any]:
    recipe, context = (Trees if case == "tree" else Axons)(case, cells), a.context(threads=1)
    hints = {a.cell_kind.cable: a.partition_hint(cpu_group_size=512)}
    simulation = a.simulation(recipe, context, a.partition_load_balance(recipe, context, hints))
    simulation.record(a.spike_recording.local)
    began = time.perf_counter()
    simulation.run(duration * u.ms, dt * u.ms)
    return time.perf_counter() - began, simulation.spikes()["time"]


def uncoupled(case: str, dt: float, duration: float, cells: int, **_: Any) -> Any:
    seconds, times = simulate(case, cells, dt, duration)
    return {"seconds": seconds, "spikes": len(times)}


protocol.serve(
    a.__version__,
    driven=uncoupled,
    tapered=uncoupled,
    tree=uncoupled,
    tree_scan=lambda **_: protocol.tree_scan(lambda dt: simulate("tree", 1, dt, protocol.TREE_DURATION)[1], 1),
    scan=lambda **_: protocol.scan(lambda dt: simulate("tapered", 1, dt, 200)[1]),
)
