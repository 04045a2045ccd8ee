"""What the kernels' reports and the state say about a run: faults, too coarse a step, and cells that cannot fire."""

from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from hhstream.codegen.mechanisms import watched_states
from hhstream.config import schema
from hhstream.kernels.detection import BAD_RESET, FAULT, GATE_EXCESS, HISTORY_FULL, NO_FAULT, RINGING, FaultCode
from hhstream.model.diagram import THRESHOLD, VOLTAGE, SpikeRule
from hhstream.network.parts import shown_name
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
    kind: Literal["not finite", "tau", "reset", "history"]

    def explained(self, run: schema.Run) -> str:
        """Return the message for the user: what happened, where and when, and what to try."""
        where = f"in cell {self.cell} of population '{self.population}' at t = {(self.step + 1) * run.dt:.9g} ms"
        if self.kind == "tau":
            return (
                f"the time constant of '{self.variable}' stopped being positive {where}. Check its formula and inputs"
            )
        if self.kind == "reset":
            return (
                f"the reset left 'v' at or past the threshold {where}, so the cell would fire for ever. "
                f"Check spike.reset"
            )
        if self.kind == "history":
            return (
                f"a source's rate rose so far that a synapse of '{self.population}' that learns cannot "
                f"hold all its spikes "
                "in flight. Shorten the delay, or spread the rate over more sources"
            )
        advice = "Check the cell's formulas and inputs, or try a smaller run.dt"
        if run.method in ("rk4", "forward_euler"):
            advice = f"{run.method} diverges at steps above the fastest time constant. "
            advice += f"Try --set run.dt={run.dt / 2:g} or less"
        return f"'{self.variable}' stopped being finite {where}. {advice}"


def faults_of(program: Program, first_step: int) -> list[Fault]:
    """Decode the kernels' reports of the chunk that began at `first_step`."""
    faults = []
    for (name, cell), report in zip(program.plan.cells.items(), program.reports.tolist(), strict=True):
        if report[HISTORY_FULL]:
            faults.append(Fault(step=first_step, population=name, cell=0, variable="", kind="history"))
        if report[FAULT] != NO_FAULT:
            code = FaultCode.unpack(report[FAULT])
            population, number = cell.population.whereabouts(code.cell)
            fault = partial(Fault, step=first_step + code.offset, population=population, cell=number)
            if code.bad_tau:
                faults.append(fault(variable=cell.program.checked_taus[code.number], kind="tau"))
            elif code.number == BAD_RESET:
                faults.append(fault(variable=VOLTAGE, kind="reset"))
            else:
                states = watched_states(cell.population.diagram) if cell.population.pool else cell.checked
                faults.append(fault(variable=states[code.number], kind="not finite"))
    return faults


def sign_of_a_coarse_step(program: Program) -> str | None:
    """Describe the first sign that dt is too large, if there is one. Gates report in thousandths."""
    reports = dict(zip(program.cells, program.reports.tolist(), strict=True))
    if ringing := [name for name, report in reports.items() if report[RINGING]]:
        if program.plan.run.refine:
            return f"a cell of '{shown_name(min(ringing))}' fired twice in one step, and only the first spike counts"
        return f"the voltage of '{shown_name(min(ringing))}' rings through the threshold"
    for name, report in reports.items():
        if report[GATE_EXCESS] > 1000 * _GATE_EXCESS:
            return f"a gate of '{shown_name(name)}' left its range of 0 to 1 by {report[GATE_EXCESS] / 1000:.2g}"
    return None


def count_cells_above_threshold(program: Program) -> dict[str, int]:
    """Count the owned cells that have been above the threshold for most of the run, by population.

    A cell that is above it has been so since its last spike. Passive cells, and those whose spikes
    nothing uses, are left out.
    """
    plan = program.plan
    state = program.state
    used = {*plan.logged, *(pathway.source for pathway in plan.network.pathways)}
    long_stay = max(SHORTEST_STAY / plan.dt, _SHARE_OF_THE_RUN * state.step)
    counts = {}
    for name, cell in plan.cells.items():
        population = cell.population
        if name in used and population.cell.is_excitable and population.diagram.spike == SpikeRule():
            owned = len(population.owned)
            voltage = state.rows[name][VOLTAGE][:owned]
            last_spike = state.rows[name][LAST_SPIKE_STEP][:owned]
            above = voltage >= population.own(population.parameters[THRESHOLD])
            counts[name] = int(np.sum(above & (state.step - last_spike >= long_stay)))
    return counts
