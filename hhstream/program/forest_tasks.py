"""The order of a step within each grove of a forest.

1. The pools fill their inputs and sample their states, and each node learns whether the step is damped.
2. Graded synapses release. Each mechanism steps the states that come before the solve, and adds its terms.
3. Gap junctions send their voltages, and later add their currents.
4. The trees are solved. Mechanisms step the states that follow the voltage, the voltages move, and detectors look.
5. The pools sample again.

A refined run repeats 2 to 4 for each substep. Only a coupled forest has to meet others, after releasing and sending.
"""

from collections.abc import Callable, Mapping

import numpy as np

from hhstream.codegen.mechanisms import MOVE_TO_THE_MIDDLE
from hhstream.codegen.statements import StageCode
from hhstream.ir.records import Array, Memory, Window
from hhstream.kernels.detection import Detect, Report
from hhstream.kernels.groves import Grove
from hhstream.kernels.instances import Clock, RowAtNodes, Scattered, ShortestWish, Windows
from hhstream.kernels.nodes import EndSubstep, ForgetWish, MoveVoltages, SetStretch, Wishes
from hhstream.kernels.refining import Announce, ClearArrivals
from hhstream.kernels.tasks import Arrivals, Cells, Row, Task, padded
from hhstream.model.diagram import STRETCH, VOLTAGE, state
from hhstream.model.stepping.compartments import CLOCK, FIRST_TERM, NODE_VOLTAGE, SECOND_TERM, SHORTEST_WISH, WISH
from hhstream.model.stepping.refining import ELAPSED
from hhstream.model.stepping.update import LAST_MOVE
from hhstream.model.symbolic.expression import Symbol
from hhstream.network.forest.cells import starts_of
from hhstream.network.forest.pools import ABSENT, Detector, Forest, Pool, ScatteredPool, WindowPool
from hhstream.program.cell_tasks import CellTasks
from hhstream.program.damping import Damping
from hhstream.program.passes import GroveWork, OnEntries, OnItems, Phase, Stint
from hhstream.program.pool_tasks import CABLE_TERMS, PoolTasks
from hhstream.program.state import aligned
from hhstream.program.tree_solve import NodeRows, TreeSolve

LAST_DROP = "last drop at an end"  # a state of the nodes; see FollowEnd
_BEFORE_THE_SOLVE, _AFTER_THE_SOLVE, _AFTER_JUNCTIONS = "before the solve", "after the solve", "after junctions"


def _moment_of(code: StageCode) -> str:
    """Return when a mechanism's kernel runs: before the stage that it sends to, or as one of the moments above."""
    if sent := [place.tap for place in code.places if place.role == "sent"]:
        return sent[0]
    if any(place.role == "received" and place.tap == "gap" for place in code.places):
        return _AFTER_JUNCTIONS
    return _BEFORE_THE_SOLVE if set(CABLE_TERMS) & set(code.places) else _AFTER_THE_SOLVE


class ForestTasks:
    """`report_of` gives a population's report."""

    def __init__(self, forest: Forest, cells: Mapping[str, CellTasks], report_of: Callable[[str], Report]) -> None:
        self.forest = forest
        self.report_of = report_of
        names = [pool.population.name for pool in (forest.nodes, *forest.pools)]
        names += [detector.population.name for detector in forest.detectors]
        self.tasks = {name: own for name in names if isinstance(own := cells[name], PoolTasks)}
        self.nodes = nodes = self.tasks[forest.nodes.population.name]
        self.plan = plan = nodes.plan
        terms = (aligned(nodes.count, plan.real) for _ in range(3))
        self.rows = NodeRows(self._node_state(VOLTAGE), *terms)
        self.solve = TreeSolve(forest, self.rows, on_gpu=plan.target.is_gpu)
        always = plan.run.method == "backward_euler"
        self.damping = Damping(forest, nodes.calendar.longest_chunk, plan.dt, always=always)
        self.owners = self.damping.owners()
        self.clock = self._clock() if plan.run.refine else None
        self.shortest_wishes = aligned(len(forest.groves.owned), np.int64)
        self._node_rows = {
            state(VOLTAGE).value: self.rows.voltages,
            STRETCH.value: self.rows.stretches,
            FIRST_TERM.value: self.rows.first,
            MOVE_TO_THE_MIDDLE: self.rows.second,
        }
        if LAST_MOVE in nodes.cell.update.stores:
            self._node_rows[state(LAST_MOVE).value] = self._node_state(LAST_MOVE)

    def _node_state(self, name: str) -> Array:
        values = self.nodes.row(state(name).value).values
        assert values is not None
        return values

    def _clock(self) -> Clock:
        """Lay the detectors' clocks end to end, so that a mechanism can find that of its grove by one number."""
        forest = self.forest
        own = [self.tasks[detector.population.name] for detector in forest.detectors]
        starts = starts_of(padded(tasks.count) for tasks in own)
        rows = {state(name).value: aligned(int(starts[-1]), self.plan.real) for name in CLOCK}
        for tasks, start in zip(own, starts.tolist(), strict=False):
            for place, whole in rows.items():
                tasks.keep_state_in(place.name, Window.into(whole, start, padded(tasks.count)))
        leaders = np.zeros(len(forest.groves.owned), np.int64)
        for detector, start in zip(forest.detectors, starts.tolist(), strict=False):
            firsts, stops = forest.bounds_of(detector).T
            leaders[stops > firsts] = start + firsts[stops > firsts]
        return Clock(Grove(), leaders, rows)

    def gates_at(self, detector: Detector) -> tuple[RowAtNodes, ...]:
        """Return the gates in the compartments at which a detector looks. They show whether the step is too coarse."""
        ids = detector.population.own(detector.ids)
        gates = []
        for pool in self.forest.pools:
            names = [name for name, each in pool.population.diagram.filters.items() if each.kind == "gate"]
            if not (names and pool.is_membrane):
                continue
            entries = np.full(padded(len(ids)), ABSENT, np.int32)
            entries[: len(ids)] = pool.entries_at(ids)
            if (entries != ABSENT).any():
                rows = [self.tasks[pool.population.name].row(state(name).value).values for name in names]
                gates += [RowAtNodes(Cells(), row, entries) for row in rows if row is not None]
        return tuple(gates)

    def begin(self, first: int, count: int, memory: Memory) -> None:
        self.damping.begin(first, count, memory)
        self.solve.refresh(memory)

    def _on(self, part: Pool | Detector, tasks: list[Task]) -> list[Phase]:
        return [OnEntries(part.population.name, tasks)] if tasks else []

    def _mechanisms(self, moment: str, sending: Callable[[str], list[Task]] | None = None) -> list[Phase]:
        """Return the mechanisms' kernels of one moment. `sending` gives the tasks that publish a pool's values."""
        phases: list[Phase] = []
        for pool in self.forest.pools:
            tasks = self.tasks[pool.population.name]
            for code in tasks.cell.program.kernels:
                if not code.statements or _moment_of(code) != moment:
                    continue
                node_rows, adding = dict(self._node_rows), []
                nodes: Windows | Scattered
                if isinstance(pool, WindowPool):
                    nodes = Windows(pool.windows)
                    node_rows |= dict(zip(CABLE_TERMS, (self.rows.first, self.rows.second), strict=True))
                else:
                    assert isinstance(pool, ScatteredPool)
                    nodes = Scattered(pool.slots())
                    if set(CABLE_TERMS) & set(code.places):
                        adding = [tasks.add_terms(nodes.slots, self.rows.first, self.rows.second)]
                own: list[Task] = [tasks.step(code, nodes, node_rows, self.clock)]
                own += tasks.alarm(code, self.report_of(pool.population.name))
                own += sending(pool.population.name) if sending else []
                phases += self._on(pool, own) + self._on(pool, adding)
        return phases

    def start_of_step(self) -> list[Phase]:
        damping = self.damping
        width = len(damping.undamped)
        stretch = SetStretch(Cells(), damping.changes, damping.table, width, self.owners, self.rows.stretches)
        phases = self._on(self.forest.nodes, [stretch])
        for name, tasks in self.tasks.items():
            if own := tasks.inputs() + tasks.samples(after=False):
                phases.append(OnEntries(name, own))
        return phases

    def up_to(self, stage: str, sending: Callable[[str], list[Task]]) -> list[Phase]:
        """Return what comes before the exchange of a stage, in a coupled forest."""
        before = self._mechanisms(_BEFORE_THE_SOLVE) if stage == "gap" else []
        return before + self._mechanisms(stage, sending)

    def _move_voltages(self) -> Task:
        nodes = self.nodes
        shared = {FIRST_TERM: self.rows.first, SECOND_TERM: self.rows.second, STRETCH: self.rows.stretches}
        for place, values in shared.items():
            nodes.use_row(place.value, Row(place.value, self.plan.real, values))
        elsewhere = {WISH.value, *(self.clock.rows if self.clock else ())}
        formulas = nodes.own_formulas(nodes.cell.program.kernels[0], elsewhere)
        cell_count = len(self.forest.groves.owned_cells)
        wishes = Wishes(Grove(), self.shortest_wishes, self.owners, cell_count) if self.clock else None
        return MoveVoltages(Cells(), formulas, self.clock, wishes)

    def _watch(self, detector: Detector) -> Task:
        tasks = self.tasks[detector.population.name]
        slots = Scattered(self.forest.slots_of(detector.population.own(detector.ids)).astype(np.int32))
        node_rows: dict[Symbol, Array] = {NODE_VOLTAGE.value: self.rows.voltages}
        task = tasks.step(tasks.cell.program.kernels[0], slots, node_rows, None)
        if self.clock:
            task.formulas.rows[SHORTEST_WISH.value] = ShortestWish(Grove(), self.shortest_wishes)  # type: ignore[assignment]
        return task

    def substep(self, after_watching: Callable[[str], Task]) -> list[Phase]:
        """Return the rest of a step or a substep. `after_watching` gives the task that follows a detector's step."""
        forest = self.forest
        has_junction_stage = forest.is_coupled and "gap" in self.plan.stages
        phases = self._mechanisms(_AFTER_JUNCTIONS if has_junction_stage else _BEFORE_THE_SOLVE)
        rounds = [list(stints) for stints in self.solve.rounds]
        if self.clock:
            groves = np.arange(len(forest.groves.owned))
            for stints in rounds[:1]:
                stints.append(Stint(ForgetWish(self.shortest_wishes), np.stack([groves, groves + 1], axis=1)))
        phases += map(OnItems, rounds)
        phases += self._mechanisms(_AFTER_THE_SOLVE)
        if any(member.observed_ends.any() for member in forest.members):
            phases.append(OnItems([self.solve.follow_ends(self._node_state(LAST_DROP))]))
        phases += self._on(forest.nodes, [self._move_voltages()])
        for detector in forest.detectors:
            phases += self._on(detector, [self._watch(detector), after_watching(detector.population.name)])
        return phases

    def end_of_step(self, detects: Mapping[str, Detect]) -> list[Phase]:
        phases: list[Phase] = []
        for name, tasks in self.tasks.items():
            own = tasks.samples(after=True)
            if self.clock and (receptors := tasks.population.diagram.receptors):
                own.append(ClearArrivals(Cells(), tuple(map(Arrivals, receptors))))
            if self.clock and name in detects:
                own.append(Announce(detects[name], None))
            phases += [OnEntries(name, own)] if own else []
        return phases

    def whole_step(self, detects: Mapping[str, Detect]) -> GroveWork:
        """Return the step of a forest that is not coupled."""
        if self.clock is None:
            phases = self.start_of_step() + self.substep(detects.__getitem__) + self.end_of_step(detects)
            return GroveWork(self.forest, phases, begins_step=True)
        before = self.start_of_step()
        repeated = self.substep(lambda name: EndSubstep(detects[name]))
        return GroveWork(
            self.forest,
            before + repeated + self.end_of_step(detects),
            begins_step=True,
            repeated=range(len(before), len(before) + len(repeated)),
            elapsed=(self.clock.rows[state(ELAPSED).value], self.clock.leaders),
        )
