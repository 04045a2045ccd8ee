"""NEURON's built-in hh. The suite's cells are mod files.

The method is backward_euler, crank_nicolson or cvode, and may add "no tables" or "CoreNEURON". For cvode, `dt` is the
absolute tolerance, and each cell takes its own steps.
"""

import hashlib
import re
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import circuit
import neuron
import numpy as np
import protocol
from neuron import coreneuron, h


def _choose_method(method: str, dt: float, trace: bool) -> None:
    h.dt, h.celsius, h.secondorder = dt, 6.3, 2 * method.startswith("crank")
    solver = h.CVode()
    solver.active(method == "cvode")
    if method == "cvode":
        solver.use_local_dt(1)
        solver.condition_order(2)  # which interpolates the crossings
        solver.atol(dt)
    h.usetable_hh = "no tables" not in method
    coreneuron.enable, coreneuron.verbose = "CoreNEURON" in method and not trace, 0


def _timed_run(context: Any, duration: float, voltage: float = protocol.REST["v"], events: Any = ()) -> dict[str, Any]:
    spikes, ids = h.Vector(), h.Vector()
    context.spike_record(-1, spikes, ids)
    context.set_maxstep(10)
    h.finitialize(voltage)
    for netcon, when in events:
        netcon.event(when)
    began, cpu_began = time.perf_counter(), time.process_time()
    context.psolve(duration)
    seconds, cpu_seconds = time.perf_counter() - began, time.process_time() - cpu_began
    context.gid_clear()
    probed = [np.array(spikes)[np.array(ids) == cell].tolist() for cell in range(protocol.PROBES)]
    return {"seconds": seconds, "spikes": len(spikes), "trains": probed, "cpu": (cpu_began, cpu_seconds)}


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


def _classic_sections(shape: Any) -> list[Any]:
    sections = [h.Section() for _ in shape]
    for section, (parent, length, diameter, count) in zip(sections, shape, strict=True):
        section.L, section.diam, section.nseg, section.Ra = length, diameter, count, protocol.RESISTIVITY
        section.insert("hh")
        section.el_hh = -54.4
        if parent >= 0:
            section.connect(sections[parent](1))
    return sections


def trees(method: str, cells: int, dt: float, duration: float, *, trace: bool = False, **_: Any) -> Any:
    _choose_method(method, dt, trace)
    context, kept = h.ParallelContext(), []
    for cell in range(cells):
        sections = _classic_sections(protocol.TREE)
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
    order, fixed = (1, method) if method.startswith("backward") else (2, method.replace("cvode", "crank_nicolson"))

    def by_cvode(tolerance: float) -> Any:
        return np.array(trees(method, 1, tolerance, protocol.TREE_DURATION)["trains"][0])

    varied = (protocol.ABSOLUTE_TOLERANCES, by_cvode) if method == "cvode" else None
    return protocol.tree_scan(lambda dt: trees(fixed, 1, dt, protocol.TREE_DURATION, trace=True), order, varied)


def run_circuit(form: str, method: str, dt: float, duration: float, cells: int, **_: Any) -> Any:
    model = circuit.Circuit.read(form)
    _choose_method(method, dt, trace=False)
    began = time.process_time()
    context, kept = h.ParallelContext(), []
    for cell in range(cells):
        sections = _classic_sections(model.shape(cell))
        detector = h.NetCon(sections[0](0.5)._ref_v, None, sec=sections[0])
        detector.threshold = protocol.THRESHOLD
        context.set_gid2node(cell, 0)
        context.cell(cell, detector)
        kept += [sections, detector]
        weight = model.weight(cell) / 1000
        synapses = {}  # those at one place share a state
        for source, section, position in model.synapses(cell):
            if (section, position) not in synapses:
                synapses[section, position] = h.ExpSyn(sections[section](position))
                synapses[section, position].tau = circuit.TAU
            netcon = context.gid_connect(cells + source, synapses[section, position])
            netcon.weight[0], netcon.delay = weight, circuit.DELAY
            kept.append(netcon)
        kept.append(synapses)
    spikes = sorted((when, cells + source) for source, train in enumerate(circuit.source_trains()) for when in train)
    times, senders = (h.Vector(column) for column in zip(*spikes, strict=True))
    player = h.PatternStim()
    player.play(times, senders)
    timing = _timed_run(context, duration)
    built, seconds = timing["cpu"]
    lag = dt / 2  # a step reports its end, and not the crossing
    trains = [[when - lag for when in train] for train in timing["trains"][: min(cells, circuit.PROBES)]]
    return timing | {"seconds": seconds, "build": built - began, "trains": trains}


def circuit_scan(form: str, method: str, **_: Any) -> Any:
    def trains(setting: float, method: str = method) -> circuit.Trains:
        return run_circuit(form, method, setting, circuit.DURATION, circuit.PROBES)["trains"]

    settings = [dt for dt in protocol.STEPS if dt <= 0.125]
    return circuit.coarsest(settings, trains, trains(0.004, "crank_nicolson"))


_MOD_FILE = """NEURON {{ POINT_PROCESS Cell NONSPECIFIC_CURRENT i RANGE drive }}
PARAMETER {{ drive }}
ASSIGNED {{ v i }}
STATE {{ {states} }}
INITIAL {{ {starts} }}
BREAKPOINT {{ LOCAL {local}
SOLVE change METHOD cnexp
{for_current}
i = {current} - drive }}
DERIVATIVE change {{ LOCAL {local}
{for_changes}
{changes} }}
FUNCTION exprel(x) {{ if (fabs(x) < 1e-6) {{ exprel = 1 }} else {{ exprel = (exp(x) - 1)/x }} }}
{receive}"""


def _load_mechanism(job: protocol.Job, folder: Path) -> None:
    """Write the cell as a point process, in which each block computes only the formulas that it needs."""

    def needed_for(text: str) -> str:
        lines: list[str] = []
        for name, formula in reversed(job.named.items()):
            if re.search(rf"\b{name}\b", " ".join([text, *lines])):
                lines.insert(0, f"{name} = {formula}")
        return "\n".join(lines)

    changes = "\n".join(f"{name}' = {formula}" for name, formula in job.derivatives.items())
    text = _MOD_FILE.format(
        states=" ".join(job.derivatives),
        starts="\n".join(f"{name} = {job.start[name]}" for name in job.derivatives),
        local=", ".join(job.named),
        for_current=needed_for(job.current),
        current=job.current,
        for_changes=needed_for(changes),
        changes=changes,
        receive="NET_RECEIVE(w) { if (w > 0) { ge = ge + w } else { gi = gi - w } }" if job.synapses else "",
    ).replace("**", "^")
    folder /= hashlib.sha256(text.encode()).hexdigest()[:12]
    if not (folder / "built").exists():
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "cell.mod").write_text(text)
        subprocess.run([Path(sys.executable).with_name("nrnivmodl")], cwd=folder, check=True, capture_output=True)
        (folder / "built").touch()
    neuron.load_mechanisms(str(folder))


def population(job: protocol.Job, method: str, cells: int, dt: float, duration: float) -> dict[str, Any]:
    _choose_method(method, dt, trace=False)
    context, kept, events, clock = h.ParallelContext(), [], [], h.Vector(range(len(job.drive)))
    for cell in range(cells):
        section = h.Section()
        section.L = section.diam = np.sqrt(1e5 / np.pi)
        point, detector = h.Cell(section(0.5)), h.NetCon(section(0.5)._ref_v, None, sec=section)
        point.drive, detector.threshold, levels = job.drive[0, cell], protocol.THRESHOLD, h.Vector(job.drive[:, cell])
        if job.fluctuates:
            levels.play(point, point._ref_drive, clock, True)
        for name, (_, reversal, weight) in job.synapses.items():
            netcon = h.NetCon(None, point, 0, 0, weight if reversal == 0 else -weight)
            events += [(netcon, when) for when in job.arrivals(name, cell).tolist()]
        context.set_gid2node(cell, 0)
        context.cell(cell, detector)
        kept.append((section, point, detector, levels))
    timing = _timed_run(context, duration, job.start["v"], events)
    lag = 0 if method == "cvode" else dt / 2  # a fixed step reports the end of the step that crossed
    return timing | {"trains": [[time - lag for time in train] for train in timing["trains"]]}


def suite(form: str, method: str, dt: float, duration: float, cells: int, **_: Any) -> Any:
    job = protocol.Job.read(form)
    _load_mechanism(job, Path(form).parent)
    if dt:
        return population(job, method, cells, dt, duration)
    settings = protocol.ABSOLUTE_TOLERANCES if method == "cvode" else [dt for dt in protocol.STEPS if 0.01 <= dt <= 0.1]
    return job.coarsest(settings, lambda dt: population(job, method, protocol.PROBES, dt, job.duration)["trains"])


protocol.serve(
    neuron.__version__,
    driven=uncoupled,
    tapered=uncoupled,
    scan=scan,
    tree=trees,
    tree_scan=tree_scan,
    suite=suite,
    circuit=run_circuit,
    circuit_scan=circuit_scan,
)
