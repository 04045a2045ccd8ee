"""The rows of one population, and the tasks that take it through a step."""

import math
from functools import cached_property
from typing import cast

import numpy as np
from numpy.typing import DTypeLike

from hhstream.codegen.statements import (
    ATTENTION,
    BAD_TAU,
    LAST_STAGE,
    OLD_VOLTAGE,
    RESET_STAGE,
    RETAKE,
    SLOPES,
    TRY_STAGE,
    StageCode,
)
from hhstream.ir.records import Array, Memory, RecordList, Unchanging
from hhstream.kernels.detection import Detect, Report, Reset, Substep, Threshold, ringing_steps
from hhstream.kernels.feeding import Feed
from hhstream.kernels.formulas import Compute, Formulas
from hhstream.kernels.instances import NumberedCells
from hhstream.kernels.randomness import TICK, Generator, Ticks
from hhstream.kernels.refining import Adopt, Announce, ClearArrivals, Retake, Substepper, Vote
from hhstream.kernels.sampling import Sample
from hhstream.kernels.short_term import Resources
from hhstream.kernels.spikes import NEVER, Moments, SpikeLog
from hhstream.kernels.spread import Spread
from hhstream.kernels.tasks import GROUP, Arrivals, Cells, Row, Same, Task, padded
from hhstream.model.diagram import THRESHOLD, VOLTAGE, SpikeRule, state
from hhstream.model.stepping.refining import ELAPSED, LAST_LENGTH, WANTED_LENGTH
from hhstream.model.stepping.resets import FRACTION, RESET_VOLTAGE
from hhstream.model.symbolic.expression import Symbol
from hhstream.network.inputs.random import RandomInput
from hhstream.network.values import Numbers
from hhstream.program.calendar import Calendar
from hhstream.program.feeds import Feeder, Reach
from hhstream.program.plan import Constants, Plan, Probe
from hhstream.program.state import LAST_SPIKE_FRACTION, LAST_SPIKE_STEP, State, aligned, padded_row


class _InputSite:
    """See network.inputs.random.Site."""

    def __init__(self, owner: "CellTasks", source: RandomInput, grid: str) -> None:
        self.grid = grid
        self.owner = owner
        self.source = source
        self.reach = Reach(source, owner.population.owned)
        self.real = owner.plan.real
        self.dt = owner.plan.dt
        kept = tuple(Row(("random word", n), np.dtype(np.uint32)) for n in range(4))
        cells = Cells()
        if source.counters is not None:
            cells = cast(Cells, NumberedCells(cells, self.spread(source.counters, np.int64)))
        self.generator = Generator(cells, source.key, self.reach.first, self.reach.first + self.reach.width, kept)
        parts_per_ms = TICK / source.interval
        window = (math.floor(min(time * parts_per_ms + 0.5, 2.0**62)) for time in (source.start, source.stop))
        self.ticks = Ticks(owner.calendar.edges(self.dt * parts_per_ms, grid), *window)

    def spread(self, values: Numbers, dtype: DTypeLike) -> Spread:
        rows = np.atleast_2d(values)
        if self.source.cells is None and rows.shape[1] == 1:
            with np.errstate(over="ignore"):
                return Spread(Unchanging(rows[:, 0].astype(dtype)), None, 0, 1)
        return Spread(Unchanging(self.reach.rows(rows, dtype)), Cells(), self.reach.first, self.reach.width)

    def state(self, dtype: DTypeLike) -> Row:
        return self.owner.stored(f"noise {self.source.key}{' on the half grid' if self.grid == 'half' else ''}", dtype)

    def ports(self) -> dict[str, Row]:
        own = (port for port in self.owner.feeds if port.name == self.source.port and _grid_of(port) == self.grid)
        return {port.tap: self.owner.row(port) for port in own}


def _grid_of(port: Symbol) -> str:
    return "half" if port.tap == "half" else "whole"


class CellTasks:
    def __init__(self, plan: Plan, run_state: State, name: str, calendar: Calendar) -> None:
        self.plan = plan
        self.state = run_state
        self.calendar = calendar
        self.cell = plan.cells[name]
        self.population = self.cell.population
        self.count = len(self.cell.population.owned)
        self.uniform = aligned(len(self.cell.program.uniform), plan.real)
        self._rows: dict[object, Row] = {}
        self._feeder = Feeder(self.cell, plan.dt, plan.real, plan.target.wide)
        no_term = self._feeder.term(0, np.zeros((1, 1), plan.real), np.zeros(1, np.int64), np.zeros((1, 1)))
        self.feeds: dict[Symbol, Feed] = {}
        for port in self.cell.ports:
            level = np.zeros(calendar.longest_chunk, plan.target.wide)
            self.feeds[port] = Feed(Cells(), level=level, terms=RecordList([], no_term), out=self.row(port))

    def stored(self, name: str, dtype: DTypeLike, initial: Numbers = 0, *, rare: bool = False) -> Row:
        """Return a row of the State."""
        if name not in self._rows:
            values = self.state.row(self.population, name, dtype, initial)
            self._rows[name] = Row(name, values.dtype, values, rare)
        return self._rows[name]

    def keep_state_in(self, name: str, values: Array) -> None:
        """Move a row of the State into other memory, before any task has it."""
        values[:] = self.state.row(self.population, name, values.dtype, self.population.initial.get(name, 0.0))
        self.state.rows[self.population.name][name] = values

    def use_row(self, place: Symbol, row: Row) -> None:
        self._rows[place] = row

    def row(self, place: Symbol) -> Row:
        """Return the row of a place in the cells' formulas."""
        if place.role == "state":
            start = self.population.initial.get(self.cell.update.copies.get(place.name, place.name), 0.0)
            return self.stored(place.name, self.plan.real, start)
        if place not in self._rows:
            values = aligned(padded(self.count), self.plan.real) if place.role == "per cell" else None
            self._rows[place] = Row(place, np.dtype(bool) if place.role == "attention" else self.plan.real, values)
        return self._rows[place]

    def constant(self, numbers: Numbers, dtype: DTypeLike, *, rare: bool = False) -> Row | Same:
        """Return what gives each owned cell its value."""
        if np.ndim(numbers) or self.cell.forest:
            return Row("constant", np.dtype(dtype), padded_row(numbers, self.count, dtype), rare)
        with np.errstate(over="ignore"):
            return Same(Unchanging(np.array([numbers], dtype)))

    def set_constants(self, constants: Constants, memory: Memory) -> None:
        """Write new values of the kernels' constants into their arrays, and hand those to the back end."""
        with np.errstate(over="ignore"):
            self.uniform[:] = constants.uniform
        memory.upload(self.uniform)
        for index, values in enumerate(constants.per_cell):
            row = self._rows.get(Symbol("per cell", str(index)))
            if row and row.values is not None:
                row.values[:] = padded_row(values, self.count, self.plan.real)
                memory.upload(row.values)

    def begin(self, first: int, count: int, memory: Memory) -> None:
        """Work out the inputs of a chunk."""
        for port, task in self.feeds.items():
            task.level[:count], terms = self._feeder.feed(port, first, count)
            memory.upload(task.level, count)
            if terms or task.terms.entries:
                task.terms.entries = terms
                memory.refresh(task.terms)

    def inputs(self) -> list[Task]:
        """Return the tasks that fill the cells' inputs: first what the host has worked out, then what is drawn."""
        tasks: list[Task] = list(self.feeds.values())
        for source in self.population.inputs:
            if not isinstance(source, RandomInput):
                continue
            grids = ["whole"]
            if source.port:
                grids = sorted({_grid_of(port) for port in self.feeds if port.name == source.port})
            tasks += [source.task(_InputSite(self, source, grid)) for grid in grids]
        return tasks

    def _frame_type(self, probe: Probe) -> DTypeLike:
        """A row that is recorded as it stands is rounded at once, which halves the memory that it passes through."""
        whole = self.cell.meanings[probe.trace].op == "symbol" and not probe.trace.is_exact
        alone = sum(other.trace is probe.trace for other in self.cell.probes) == 1
        return np.float32 if whole and alone and self.plan.recording.precision == "float32" else self.plan.real

    @cached_property
    def samplers(self) -> list[Sample]:
        """One for each probe."""
        samplers = []
        choices = {}
        for probe in self.cell.probes:
            cells = probe.cells
            choice: tuple[Row, ...]
            first = int(cells.min(initial=self.count))
            stop = int(cells.max(initial=-1)) + 1
            if len(cells) == stop - first >= GROUP:  # whole vectors are copied, and the host cuts off their ends
                first = first // GROUP * GROUP
                stop = padded(stop)
                width = stop - first
                choice = ()
            else:
                if id(probe.trace) not in choices:
                    chosen = np.zeros(padded(self.count), bool)
                    columns = np.zeros(padded(self.count), np.int32)
                    chosen[cells] = True
                    columns[cells] = np.arange(len(cells))
                    choices[id(probe.trace)] = (
                        Row("chosen", chosen.dtype, chosen),
                        Row("column", columns.dtype, columns, True),
                    )
                width = len(cells)
                choice = choices[id(probe.trace)]
            most_frames = math.ceil(self.calendar.longest_chunk / probe.trace.stride)
            frames = np.zeros(most_frames * width, self._frame_type(probe))
            every = self.calendar.cycle(probe.trace.stride)
            samplers.append(Sample(Cells(), every, self.row(probe.row), frames, width, first, stop, *choice))
        return samplers

    def samples(self, *, after: bool) -> list[Task]:
        return [task for task, probe in zip(self.samplers, self.cell.probes, strict=True) if probe.after == after]

    def frames_in(self, buffers: list[Array], first_step: int, count: int) -> list[Array]:
        """Return [frames, cells] for each probe, from what the samplers' buffers held after these steps."""
        frames = []
        for task, probe, buffer in zip(self.samplers, self.cell.probes, buffers, strict=True):
            length = len(probe.trace.frames(first_step, first_step + count))
            skipped = 0 if task.chosen else probe.cells[0] - task.first
            copied = buffer[: length * task.width].reshape(length, task.width)
            frames.append(copied[:, skipped : skipped + len(probe.cells)])
        return frames

    def formulas(self, code: StageCode) -> Formulas:
        rows = {place: self.row(place) for place in code.places if place.role not in ("uniform", "arrival")}
        return Formulas(code, Unchanging(self.uniform), rows, {name: Arrivals(name) for name in code.rings})

    def compute(self, stage: str) -> list[Task]:
        """Return the task that leads up to a stage, if there is one."""
        return [Compute(Cells(), self.formulas(code)) for code in self.cell.program.kernels if code.stage == stage]

    def _threshold(self, rule: SpikeRule) -> Threshold:
        wide = self.plan.target.wide
        own = self.population.own
        last_step = self.stored(LAST_SPIKE_STEP, np.int64, NEVER, rare=True)
        return Threshold(
            old_voltage=self.row(OLD_VOLTAGE),
            voltage=self.row(state(VOLTAGE).value),
            slopes=tuple(self.row(slope) for slope in SLOPES if slope in self.cell.program.places),
            level=self.constant(own(self.population.parameters[THRESHOLD]), self.plan.real, rare=True),
            refractory=self.constant(own(self.population.refractory) / self.plan.dt, wide, rare=True),
            ringing=ringing_steps(self.plan.dt, in_a_cable=self.cell.forest is not None),
            last_spike=Moments(last_step, self.stored(LAST_SPIKE_FRACTION, wide, rare=True)),
            falling=rule.falling,
            resets=self.population.diagram.resets_voltage,
        )

    def _reset(self) -> Reset | None:
        code = self.cell.program.kernels[-1]
        if code.stage != RESET_STAGE:
            return None
        return Reset(
            self.formulas(code), self.row(FRACTION), self.row(RESET_VOLTAGE) if RESET_VOLTAGE in code.places else None
        )

    def detect(self, resources: dict[str, Resources], report: Report) -> Detect:
        diagram = self.population.diagram
        states = {name: self.row(state(name).value) for name in self.cell.checked}
        return Detect(
            cells=Cells(),
            log=SpikeLog(),
            attention=self.row(ATTENTION),
            threshold=self._threshold(diagram.spike) if diagram.spike else None,
            reset=self._reset(),
            resources=resources,
            states=tuple(states.values()),
            gates=tuple(row for name, row in states.items() if diagram.filters[name].kind == "gate"),
            bad_tau=self.row(BAD_TAU) if BAD_TAU in self.cell.program.places else None,
            report=report,
            substep=Substep(self._state(ELAPSED), self._state(LAST_LENGTH)) if self.cell.update.step_varies else None,
        )

    def _state(self, name: str) -> Row:
        return self.row(state(name).value)

    def adopt(self, ballot: Array) -> Task:
        return Adopt(Cells(), self._state(WANTED_LENGTH), ballot)

    def vote(self, ballot: Array, detect: Detect) -> Task:
        abstains = aligned(padded(self.count), self.plan.real)
        abstains[self.count :] = 1
        rows = Row("abstains", self.plan.real, abstains), self._state(WANTED_LENGTH), self._state(ELAPSED)
        return Vote(Cells(), self.count, *rows, ballot, detect)

    def finish(self, ballot: Array, detect: Detect) -> list[Task]:
        """Return the last tasks of a step."""
        samples = self.samples(after=True)
        if not self.cell.update.step_varies:
            return [*self.compute(LAST_STAGE), *samples, detect]
        if self.population.name in self.plan.refines_together:
            arrivals = tuple(map(Arrivals, self.population.diagram.receptors))
            clearing = [ClearArrivals(Cells(), arrivals)] if arrivals else []
            return [self.adopt(ballot), *clearing, *samples, Announce(detect, None)]
        code = next(code for code in self.cell.program.kernels if code.stage == LAST_STAGE)
        retake = Retake(Substepper(code), self.row(RETAKE), self.formulas(code), detect)
        return [*self.compute(TRY_STAGE), retake, *samples, Announce(detect, self.row(RETAKE))]
