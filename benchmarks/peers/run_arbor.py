"""Arbor: one control volume for each cell, and all cells in one group."""

import time
from typing import Any

import arbor as a
import circuit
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


SOMA = "(on-components 0.5 (segment 0))"


def _segments(sections: Any) -> Any:
    tree, starts = a.segment_tree(), {-1: 0.0}
    for number, (parent, length, diameter, _) in enumerate(sections):
        starts[number] = starts[parent] + length
        ends = (a.mpoint(x, 0, 0, diameter / 2) for x in (starts[parent], starts[number]))
        tree.append(parent if number else a.mnpos, *ends, tag=1)
    return tree


def _classic_decor() -> Any:
    decor = a.decor().set_property(
        Vm=protocol.REST["v"] * u.mV,
        cm=0.01 * u.F / u.m2,
        tempK=279.45 * u.Kelvin,
        rL=protocol.RESISTIVITY * u.Ohm * u.cm,
    )
    decor.paint("(all)", a.density("hh", el=-54.4))
    return decor.place(SOMA, a.threshold_detector(protocol.THRESHOLD * u.mV), "detector")


class Trees(Axons):
    """Arbor has no nodes without membrane, so its compartments of the same length straddle the forks."""

    def __init__(self, case: str, cells: int) -> None:
        a.recipe.__init__(self)
        clamp = getattr(a, "i_clamp", None) or a.iclamp
        decor = _classic_decor().place(SOMA, clamp(protocol.TREE_CURRENT * u.nA))
        policy = a.cv_policy("(fixed-per-branch 9 (all) (flag-interior-forks))")
        self.cell, self.cells = a.cable_cell(_segments(protocol.TREE), decor, discretization=policy), cells


class Circuit(Axons):
    """The sources follow the cells. A cell has about as many compartments as in the other simulators."""

    def __init__(self, model: circuit.Circuit, cells: int) -> None:
        a.recipe.__init__(self)
        self.model = model
        self.cells = cells
        self.trains = circuit.source_trains()
        self.synapses = [model.synapses(cell) for cell in range(cells)]

    def num_cells(self) -> int:
        return self.cells + circuit.SOURCES

    def cell_kind(self, gid: int) -> Any:
        return a.cell_kind.cable if gid < self.cells else a.cell_kind.spike_source

    def cell_description(self, gid: int) -> Any:
        if gid >= self.cells:
            times = [time * u.ms for time in self.trains[gid - self.cells].tolist()]
            return a.spike_source_cell("detector", a.explicit_schedule(times))
        shape = self.model.shape(gid)
        decor = _classic_decor()
        synapse = a.synapse("expsyn", tau=circuit.TAU, e=0)
        for number, (_, section, position) in enumerate(self.synapses[gid]):
            decor.place(f"(on-components {position} (segment {section}))", synapse, f"synapse{number}")
        # max-extent rounds up on each branch, by half a compartment on average.
        extent = sum(each.length for each in shape) / (sum(each.compartments for each in shape) - len(shape) / 2)
        policy = a.cv_policy(f"(max-extent {extent} (all) (flag-interior-forks))")
        return a.cable_cell(_segments(shape), decor, discretization=policy)

    def connections_on(self, gid: int) -> Any:
        if gid >= self.cells:
            return []
        weight, delay = self.model.weight(gid) / 1000, circuit.DELAY * u.ms
        return [
            a.connection((self.cells + synapse.source, "detector"), f"synapse{number}", weight, delay)
            for number, synapse in enumerate(self.synapses[gid])
        ]


def run_circuit(form: str, dt: float, duration: float, cells: int, **_: Any) -> Any:
    model = circuit.Circuit.read(form)
    began = time.process_time()
    recipe, context = Circuit(model, cells), a.context(threads=1)
    hints = {a.cell_kind.cable: a.partition_hint(cpu_group_size=8)}  # the quickest of 1, 8, 32 and 512
    simulation = a.simulation(recipe, context, a.partition_load_balance(recipe, context, hints))
    simulation.record(a.spike_recording.local)
    built = time.process_time()
    simulation.run(duration * u.ms, dt * u.ms)
    seconds = time.process_time() - built
    senders, times = simulation.spikes()["source"]["gid"], simulation.spikes()["time"]
    trains = [times[senders == cell].tolist() for cell in range(min(cells, circuit.PROBES))]
    return {"seconds": seconds, "build": built - began, "spikes": int(np.sum(senders < cells)), "trains": trains}


def circuit_scan(form: str, **_: Any) -> Any:
    def trains(dt: float) -> circuit.Trains:
        return run_circuit(form, dt, circuit.DURATION, circuit.PROBES)["trains"]

    return circuit.coarsest([dt for dt in protocol.STEPS if dt <= 0.1], trains, trains(0.001))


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
    circuit=run_circuit,
    circuit_scan=circuit_scan,
    tree_scan=lambda **_: protocol.tree_scan(lambda dt: simulate("tree", 1, dt, protocol.TREE_DURATION)[1], 1),
    scan=lambda **_: protocol.scan(lambda dt: simulate("tapered", 1, dt, 200)[1]),
)
