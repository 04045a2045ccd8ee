"""What the kernels' reports and the state say about a run: faults, too coarse a step, and cells that cannot fire."""

from typing import NamedTuple

import numpy as np

from hhstream.config import schema
from hhstream.kernels.detection import FAULT, GATE_EXCESS, NO_FAULT, RINGING, FaultCode
from hhstream.model.diagram import THRESHOLD, VOLTAGE
from hhstream.program.program import Program
from hhstream.program.state import LAST_SPIKE_STEP

SHORTEST_STAY = 10.0  # ms above the threshold that count as staying there; longer than a spike takes
_SHARE_OF_THE_RUN = 0.8
_GATE_EXCESS = 0.11  # how far a gate may leave 0 to 1 before the step is called too coarse


class Fault(NamedTuple):
    """The first thing that went wrong in a population, during `step`."""

    step: int
    population: str
    cell: int
    variable: str
    bad_tau: bool

    def explained(self, run: schema.Run) -> str:
        where = f"in cell {self.cell} of population '{self.population}' at t = {(self.step + 1) * run.dt:.9g} ms"
        if self.bad_tau:
            return (
                f"the time constant of '{self.variable}' stopped being positive {where}. Check its formula and inputs"
            )
        advice = "Check the cell's formulas and inputs, or try a smaller run.dt"
        if run.method in ("rk4", "forward_euler"):
            advice = f"{run.method} diverges at steps above the fastest time constant. "
            advice += f"Try --set run.dt={run.dt / 2:g} or less"
        return f"'{self.variable}' stopped being finite {where}. {advice}"


def faults_of(program: Program, first_step: int) -> list[Fault]:
    faults = []
    for (name, cell), key in zip(program.plan.cells.items(), program.reports[:, FAULT].tolist(), strict=True):
        if key != NO_FAULT:
            code = FaultCode.unpack(key)
            variable = (cell.program.checked_taus if code.bad_tau else cell.checked)[code.number]
            faults.append(Fault(first_step + code.offset, name, code.cell, variable, code.bad_tau))
    return faults


def sign_of_a_coarse_step(program: Program) -> str | None:
    reports = dict(zip(program.cells, program.reports.tolist(), strict=True))
    if ringing := [name for name, report in reports.items() if report[RINGING]]:
        return f"the voltage of '{min(ringing)}' rings through the threshold"
    for name, report in reports.items():
        if report[GATE_EXCESS] > 1000 * _GATE_EXCESS:
            return f"a gate of '{name}' left its range of 0 to 1 by {report[GATE_EXCESS] / 1000:.2g}"
    return None


def count_cells_above_threshold(program: Program) -> dict[str, int]:
    """Count the owned cells that have been above the threshold for most of the run, by population.

    A cell that is above it has been so since its last spike. Passive cells, and those whose spikes
    nothing uses, are left out.
    """
    plan, state = program.plan, program.state
    used = {*plan.recording.spikes, *(pathway.source for pathway in plan.network.pathways)}
    long_stay, counts = max(SHORTEST_STAY / plan.dt, _SHARE_OF_THE_RUN * state.step), {}
    for name, cell in plan.cells.items():
        population = cell.population
        if name in used and population.cell.is_excitable:
            voltage, last_spike = (state.rows[name][key][: len(population.owned)] for key in (VOLTAGE, LAST_SPIKE_STEP))
            above = voltage >= cell.own(population.parameters[THRESHOLD])
            counts[name] = int(np.sum(above & (state.step - last_spike >= long_stay)))
    return counts
