"""The engine's loop for a stack: the ordinary program with a few tasks exchanged, which can start afresh."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from hhstream.batch.kernels import FAULT_BITS, AlarmInMembers, DetectInMembers, Marks
from hhstream.batch.layout import Layout
from hhstream.batch.members import Indices
from hhstream.batch.refining import refine_by_member
from hhstream.codegen.mechanisms import watched_states
from hhstream.config import schema
from hhstream.engine import diagnosis
from hhstream.engine.notebook import compiling_shown_in_a_notebook
from hhstream.engine.stepper import Stepper, _longest_chunk, _make_backend
from hhstream.ir.records import Array, Record, Unchanging
from hhstream.kernels.detection import BAD_RESET, Detect, FaultCode
from hhstream.kernels.instances import Alarm
from hhstream.kernels.nodes import EndSubstep
from hhstream.kernels.randomness import RandomTask
from hhstream.kernels.refining import Announce, Retake, Vote
from hhstream.kernels.tasks import Row, Same, Task
from hhstream.model.diagram import GAP, THRESHOLD, VOLTAGE, SpikeRule, state
from hhstream.model.stepping.refining import WANTED_LENGTH
from hhstream.network.forest.pools import ABSENT
from hhstream.network.inputs.random import RandomInput
from hhstream.network.parts import shown_name
from hhstream.network.recording.selection import Recording
from hhstream.program.cell_tasks import CellTasks
from hhstream.program.passes import OnEntries
from hhstream.program.plan import CellPlan
from hhstream.program.program import Program
from hhstream.program.state import LAST_SPIKE_STEP, initial_state, padded_row

_FAULT, _RINGING, _GATE_REACH = "first fault", "has rung", "reach of the gates"
MARKS = (_FAULT, _RINGING, _GATE_REACH)  # the rows that only a stack has
_MOST_GATE_REACH = 0.61  # from 0.5; beyond it, an ordinary run calls the step too coarse
_SHARE_OF_THE_RUN = 0.8  # for which a cell has to stay above the threshold to be reported


class Notice(NamedTuple):
    """Something to warn of, and the members that it holds for."""

    message: str
    members: Indices


def _copy_values(new: object, old: object) -> bool:
    """Copy the numbers of one record into the arrays of another. Returns False if more than those differ."""
    match old:
        case Unchanging(array=array) if isinstance(new, Unchanging):
            if array.shape != new.array.shape or array.dtype != new.array.dtype:
                return False
            array[...] = new.array
            return True
        case Record() if type(new) is type(old):
            names = [part.name for part in dataclasses.fields(old)]  # type: ignore[arg-type]
            return all(_copy_values(getattr(new, name), getattr(old, name)) for name in names)
        case int() | float() | None:
            return new == old
    return type(new) is type(old)


def _fault_of(mark: int, cell: CellPlan, population: str, number: int) -> diagnosis.Fault:
    code = FaultCode.unpack(mark % (1 << FAULT_BITS))
    fault = partial(diagnosis.Fault, step=(mark >> FAULT_BITS) - 1, population=population, cell=number)
    if code.bad_tau:
        return fault(variable=cell.program.checked_taus[code.number], kind="tau")
    if code.number == BAD_RESET:
        return fault(variable=VOLTAGE, kind="reset")
    states = watched_states(cell.population.diagram) if cell.population.pool else cell.checked
    return fault(variable=states[code.number], kind="not finite")


class StackStepper(Stepper):
    """A stack in motion."""

    def __init__(self, layout: Layout, run: schema.Run, recording: Recording) -> None:
        self.layout = layout
        self._parameters = {name: dict(each.parameters) for name, each in layout.network.populations.items()}
        super().__init__(layout.network, run, recording)
        self.warn = False  # `notices` tells the members apart

    def _start_backend(self) -> None:
        self.program = Program(self.plan, self.state, _longest_chunk(self.plan))
        self._detectors: dict[str, DetectInMembers] = {}
        self._random_tasks: dict[str, list[Task]] = defaultdict(list)
        for name, tasks in self._task_lists():
            tasks[:] = [self._marking_faults(name, task) for task in tasks]
            self._random_tasks[name] += [task for task in tasks if isinstance(task, RandomTask)]
        if self.plan.refines_together and self.layout.count > 1:
            refine_by_member(self.program, self.layout)
        with compiling_shown_in_a_notebook():
            self.backend = _make_backend(self.program)
        self._stale = set(self.plan.cells)
        self._at_the_start = [(array, array.copy()) for array in self._state_arrays()]
        self._first_initial = {name: cell.population.initial for name, cell in self.plan.cells.items()}
        self._built_in = self._values_in_the_tasks()

    def _task_lists(self) -> Iterator[tuple[str, list[Task]]]:
        """Yield each list of tasks in the program, with the name of the Population that they work on."""
        for each in self.program.passes:
            yield from each.tasks.items()
            for work in each.groves:
                yield from (phase for phase in work.phases if isinstance(phase, OnEntries))

    def _state_arrays(self) -> Iterator[Array]:
        for rows in self.state.rows.values():
            yield from rows.values()
        yield from self.state.by_source.values()
        yield from self.state.by_connection.values()
        yield self.program.ballot

    def _detector(self, name: str, ordinary: Detect) -> DetectInMembers:
        if name not in self._detectors:
            cells = self.program.cells[name]
            takes_own_substeps = cells.cell.update.step_varies and not cells.cell.forest
            marks = Marks(
                fault=cells.stored(_FAULT, np.int64, rare=True),
                ringing=cells.stored(_RINGING, np.int32, rare=True),
                gate_reach=cells.stored(_GATE_REACH, self.plan.real),
                wanted=cells.row(state(WANTED_LENGTH).value) if takes_own_substeps else None,
            )
            self._detectors[name] = DetectInMembers(**vars(ordinary), marks=marks)
        return self._detectors[name]

    def _marking_faults(self, name: str, task: Task) -> Task:
        """Exchange a task that would stop the run at a fault for one that marks the cell."""
        if isinstance(task, Detect):
            return self._detector(name, task)
        if isinstance(task, Alarm):
            return AlarmInMembers(**vars(task), faults=self.program.cells[name].stored(_FAULT, np.int64, rare=True))
        if isinstance(task, Retake | Announce | Vote | EndSubstep):
            return dataclasses.replace(task, detect=self._detector(name, task.detect))
        return task

    def _values_in_the_tasks(self) -> tuple[list[RandomInput], list[Array]]:
        """Return the random inputs, and the values that have shaped the tasks themselves."""
        populations = self.plan.network.populations
        random = [x for population in populations.values() for x in population.inputs if isinstance(x, RandomInput)]
        shaping = [np.min(population.refractory, initial=np.inf) for population in populations.values()]
        for coupling in self.plan.network.couplings:
            if coupling.channel == GAP:  # they set the number of sweeps, and each sweep's weight
                shaping += [coupling.total, populations[coupling.target].parameters["capacitance"]]
        if self.plan.target.is_gpu:  # which holds copies of these, and scales its sums by the largest weight
            network = self.plan.network
            shaping += [pathway.weight for pathway in [*network.pathways, *network.plastic]]
            shaping += [coupling.weights for coupling in network.couplings]
            for population in populations.values():
                shaping += [population.refractory, population.parameters.get(THRESHOLD, 0.0)]
        return random, [np.array(values) for values in shaping]

    def _update_threshold(self, cells: CellTasks) -> bool:
        """Write a population's present thresholds into its detector. Returns False if they do not fit there."""
        population = cells.population
        threshold = self._detectors[population.name].threshold if population.name in self._detectors else None
        if threshold is None:
            return True
        present = [population.parameters[THRESHOLD], population.refractory / self.plan.dt]
        for held, numbers in zip([threshold.level, threshold.refractory], present, strict=True):
            if isinstance(held, Row) and held.values is not None:
                held.values[:] = padded_row(numbers, cells.count, held.dtype)
            elif isinstance(held, Same) and np.ndim(numbers):
                return False
        return True

    def _update_tasks(self) -> bool:
        """Write the network's present values into the tasks. Returns False if other tasks are needed."""
        (old_random, old_values), (random, values) = self._built_in, self._values_in_the_tasks()
        if not all(map(np.array_equal, values, old_values)):
            return False
        if not all(map(self._update_threshold, self.program.cells.values())):
            return False
        if list(map(id, random)) == list(map(id, old_random)):
            return True
        if self.plan.target.is_gpu or [x.key for x in random] != [x.key for x in old_random]:
            return False
        if [x.interval for x in random] != [x.interval for x in old_random]:
            return False
        self._built_in = random, values
        for name, cells in self.program.cells.items():
            tasks = [task for task in cells.inputs() if isinstance(task, RandomTask)]
            if not all(map(_copy_values, tasks, self._random_tasks[name])):
                return False
        return True

    def _reset_state(self) -> None:
        self.backend.synchronise()  # which empties a CPU's inboxes into the rings
        for array, start in self._at_the_start:
            array[...] = start
        for ring in self.state.rings.values():
            ring.fill(0)
        for name, cell in self.plan.cells.items():
            population = cell.population
            if population.initial is self._first_initial[name]:
                continue
            for key, row in self.state.rows[name].items():
                initial = population.initial.get(cell.update.copies.get(key, key))
                if initial is not None:
                    row[:] = padded_row(initial, len(population.owned), row.dtype)
        for number, pathway in enumerate(self.plan.network.plastic):
            self.state.by_connection[number][:, 0] = pathway.weight
        self.state.step = 0
        self.backend.reload()
        self._stale = set(self.plan.cells)

    def _outgrown(self) -> Iterator[str]:
        """Yield the Populations that have been given parameters which their kernels cannot follow."""
        for name, cell in self.plan.cells.items():
            population = cell.population
            before, self._parameters[name] = self._parameters[name], dict(population.parameters)
            new = {key for key, numbers in population.parameters.items() if numbers is not before[key]}
            # Finding out takes milliseconds. Only a parameter of some state's speed can call for another precaution.
            speeds = [
                x
                for each in population.diagram.filters.values()
                if each.name != VOLTAGE
                for x in (each.rate, each.tau)
                if x
            ]
            may_matter = not new <= cell.per_cell or any(symbol.name in new for x in speeds for symbol in x.symbols)
            if may_matter and self.plan.needs_another_kernel(name):
                yield name

    def restart(self) -> None:
        """Go back to t = 0, with the values that the network has now. The tasks stay wherever they can."""
        outgrown = list(self._outgrown())
        if outgrown or not self._update_tasks():
            self.backend.close()
            for name in outgrown:
                self.plan.compile(name)
            self.state = initial_state(self.plan)
            self._start_backend()
        else:
            self._reset_state()
        self.seconds = 0.0

    def _marks(self, name: str, row: str) -> Array:
        """Return a row of the State without its padding, or nothing if the Population has no such row."""
        return self.state.rows[name].get(row, np.zeros(0))[: self.plan.network.populations[name].size]

    def faults(self) -> dict[int, diagnosis.Fault]:
        """Return the first fault of each member that has one, with the cell's number in that member."""
        self.backend.synchronise()
        first: dict[int, diagnosis.Fault] = {}
        for name, cell in self.plan.cells.items():
            marks = self._marks(name, _FAULT)
            entries = np.flatnonzero(marks)
            if not len(entries):
                continue
            entries = entries[np.argsort(marks[entries] >> FAULT_BITS, kind="stable")]
            owners = self.layout.owners(cell.population, entries)
            for member, index in zip(*np.unique(owners.members, return_index=True), strict=True):
                fault = _fault_of(int(marks[entries[index]]), cell, owners.populations[index], int(owners.cells[index]))
                first[int(member)] = min(fault, first.get(int(member), fault))
        first.pop(ABSENT, None)
        return first

    def _stays_above_threshold(self, name: str) -> Array:
        """Tell the cells that have been above the threshold for most of the run, if their spikes matter."""
        population, step = self.plan.network.populations[name], self.state.step
        is_used = name in self.plan.logged or any(x.source == name for x in self.plan.network.pathways)
        if not (is_used and population.cell.is_excitable and population.diagram.spike == SpikeRule()):
            return np.zeros(population.size, bool)
        long_stay = max(diagnosis.SHORTEST_STAY / self.plan.dt, _SHARE_OF_THE_RUN * step)
        is_above = self._marks(name, VOLTAGE) >= population.parameters[THRESHOLD]
        return is_above & (step - self._marks(name, LAST_SPIKE_STEP) >= long_stay) & (step >= long_stay)

    def notices(self) -> list[Notice]:
        """Return what the members' own runs would warn of. Call `faults` first."""
        run = self.plan.run
        coarse = f"dt = {run.dt:g} ms is too coarse:"
        advice = "`hhstream compare` finds a step to trust"
        if not run.refine and run.method in schema.REFINING_METHODS:
            advice = f"--set run.refine=true takes shorter steps where cells need them, and {advice}"
        notices = []
        for name in self._detectors:
            shown, population = shown_name(name), self.plan.network.populations[name]
            ringing = f"the voltage of '{shown}' rings through the threshold"
            if run.refine:
                ringing = f"a cell of '{shown}' fired twice in one step, and only the first spike counts"
            above = (
                f"cells of '{shown}' stay above the spike threshold, so no spike of theirs counts. "
                "If they do fire, raise the population's 'spike: {threshold: ...}'"
            )
            signs = {
                f"{coarse} {ringing}. {advice}": self._marks(name, _RINGING) != 0,
                f"{coarse} a gate of '{shown}' left its range of 0 to 1. {advice}": (
                    self._marks(name, _GATE_REACH) > _MOST_GATE_REACH
                ),
                above: self._stays_above_threshold(name),
            }
            for message, cells in signs.items():
                if cells.any():
                    notices.append(
                        Notice(message, np.unique(self.layout.members_of(population, np.flatnonzero(cells))))
                    )
        return notices
