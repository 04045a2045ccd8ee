"""The order of a step, for every back end.

1. Each population fills its inputs, and samples its states.
2. For each stage at which coupled cells exchange values: the cells compute what they send, and then, in
   a new pass, sum what they receive.
3. The cells finish their step, sample the states of the half grid again, time their spikes and reset.
4. After the last step of an epoch, the shortest delay: processes swap their spikes, the spikes that were
   not detected here get their efficacies, and the back end delivers all spikes along their routes.
5. Pathways that learn take the arrivals and the spikes of this step. With those, an epoch is one step.

In a refined run, a cell that stands alone tries a whole step, and takes it again in substeps if that will not do. All
other cells repeat 2 and 3 for each substep, and then agree on the length of the next.

Branched cells do the same grove by grove; see `forest_tasks`. Unless they are coupled, their whole step is in one pass.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from hhstream.codegen.statements import LAST_STAGE
from hhstream.ir.records import Array, Memory, Static
from hhstream.kernels.delivery import Route, Targets, Timing
from hhstream.kernels.detection import FAULT, NO_FAULT, REPORT_WORDS, Report
from hhstream.kernels.refining import BALLOT_WORDS, LEAST, NO_VOTE
from hhstream.kernels.short_term import Resources
from hhstream.kernels.spikes import NEVER, Moments
from hhstream.kernels.tasks import Task
from hhstream.network.parts import Pathway, Plastic
from hhstream.program.calendar import Calendar
from hhstream.program.cell_tasks import CellTasks
from hhstream.program.events import Events, GivenSpikes, in_step_order
from hhstream.program.exchanges import Exchanges
from hhstream.program.feeds import source_events
from hhstream.program.forest_tasks import ForestTasks
from hhstream.program.learners import Learner
from hhstream.program.passes import GroveWork, Pass, keep_rows_between
from hhstream.program.plan import Plan
from hhstream.program.pool_tasks import PoolTasks
from hhstream.program.state import State, aligned


@dataclass(frozen=True)
class Chunk:
    """Steps to take.

    A source's spikes are known ahead, so each is filed one step early, with a fraction from 1 to 2.
    Even with no delay it then arrives on time. Those of the first step go in a chunk at step -1, which
    only delivers them.
    """

    first: int
    count: int


class Remote(NamedTuple):
    """A population's spikes from other processes: of the cells below this process's own, and above."""

    lower: GivenSpikes
    higher: GivenSpikes


class Program:
    """The tasks of a step, in passes. Threads wait for each other between two passes."""

    def __init__(self, plan: Plan, state: State, longest_chunk: int) -> None:
        self.plan = plan
        self.state = state
        self.calendar = Calendar(longest_chunk)
        network = plan.network
        self.cells = {
            name: (PoolTasks if cell.forest else CellTasks)(plan, state, name, self.calendar)
            for name, cell in plan.cells.items()
        }
        self._report_numbers = {name: number for number, name in enumerate(self.cells)}
        self.forests = [ForestTasks(forest, self.cells, self._report) for forest in network.forests]
        self._adapting = [each for each in [*network.pathways, *network.plastic] if each.short_term]
        self.resources = {name: self._resources(name) for name in network.sizes}
        self.timings = {
            synapse: Timing(self.calendar.cycle(len(ring)), plan.epoch, 1 / plan.dt)
            for synapse, ring in state.rings.items()
        }
        senders = dict.fromkeys(pathway.source for pathway in [*network.pathways, *network.plastic])
        self.sources = {name: self._given(name) for name in senders if name in network.sources}
        self.remote: dict[str, Remote] = {}
        if network.share.ranks > 1:
            self.remote = {name: Remote(self._given(name), self._given(name)) for name in senders if name in self.cells}
        self.reports = np.zeros((len(self.cells), REPORT_WORDS), np.int64)
        self.reports[:, FAULT] = NO_FAULT
        self.ballot = aligned(BALLOT_WORDS, np.int64)
        self.ballot[LEAST] = NO_VOTE
        self.passes = self._passes()
        self.learners: list[Learner] = []
        for number, pathway in enumerate(network.plastic):
            timing = self.timings[pathway.synapse.name]
            report = self._report(pathway.target)
            self.learners.append(
                Learner(plan=plan, state=state, number=number, route=self.route(pathway), timing=timing, report=report)
            )

    def _report(self, population: str) -> Report:
        return Report(self.reports, self._report_numbers[population] * REPORT_WORDS)

    def _passes(self) -> list[Pass]:
        """Lay out steps 1 to 3 of the list at the top of this file."""
        exchanges = Exchanges(self.plan, self.cells)
        points = {name: cells for name, cells in self.cells.items() if cells.cell.forest is None}
        detects = {
            name: cells.detect(self.resources[name], self._report(name))
            for name, cells in self.cells.items()
            if cells.population.pool is None
        }
        for tasks in self.forests:
            for detector in tasks.forest.detectors:
                detects[detector.population.name].gates = tasks.gates_at(detector)
        together = {name: self.cells[name] for name in self.plan.refines_together}
        coupled = [tasks for tasks in self.forests if tasks.forest.is_coupled]

        def vote(name: str) -> Task:
            return together[name].vote(self.ballot, detects[name])

        passes = [Pass()]
        for name, cells in points.items():
            passes[0].tasks[name] += cells.inputs() + cells.samples(after=False)
        passes[0].groves += [GroveWork(tasks.forest, tasks.start_of_step(), begins_step=True) for tasks in coupled]
        if together:
            passes[0].precedes_substeps = True
            passes.append(Pass())
            for name, cells in together.items():
                passes[-1].tasks[name].append(cells.adopt(self.ballot))
        for stage in self.plan.stages:
            for name, cells in points.items():
                passes[-1].tasks[name] += cells.compute(stage) + exchanges.publish(stage, name)
            for tasks in coupled:
                passes[-1].groves.append(GroveWork(tasks.forest, tasks.up_to(stage, partial(exchanges.publish, stage))))
            passes += exchanges.passes(stage)
        for tasks in coupled:
            passes[-1].groves.append(GroveWork(tasks.forest, tasks.substep(vote if together else detects.__getitem__)))
        if together:
            for name in (name for name in together if name in points):
                passes[-1].tasks[name] += [*points[name].compute(LAST_STAGE), vote(name)]
            passes[-1].ends_substep = True
            passes.append(Pass())
        for name, cells in self.cells.items():
            if name in points:
                passes[-1].tasks[name] += cells.finish(self.ballot, detects[name])
            elif name in together:
                passes[-1].tasks[name].append(cells.adopt(self.ballot))
        for tasks in self.forests:
            ending = (
                GroveWork(tasks.forest, tasks.end_of_step(detects)) if tasks in coupled else tasks.whole_step(detects)
            )
            passes[-1].groves.append(ending)
        keep_rows_between(passes, {name: cells.count for name, cells in self.cells.items()})
        return passes

    def share_votes(self, memory: Memory) -> None:
        """Give every process the least vote of all."""
        memory.download(self.ballot)
        votes = int(self.ballot[LEAST])
        self.ballot[LEAST] = NO_VOTE  # if the exchange fails, the substeps end
        self.ballot[LEAST] = min(self.plan.team.gather_all(votes))
        memory.upload(self.ballot)

    def _resources(self, source: str) -> dict[str, Resources]:
        """Return the short-term state of a population's outgoing synapses."""
        plan = self.plan
        wide = self.plan.target.wide
        resources = {}

        def array(pathway: Pathway, name: str, dtype: DTypeLike, initial: int) -> Array:
            size = plan.network.sizes[source]
            return self.state.for_sources(source, f"{pathway.resources} {name}", size, dtype, initial)

        for pathway in self._adapting:
            if pathway.source == source and (rule := pathway.short_term):
                resources[pathway.resources] = Resources(
                    use=array(pathway, "use", wide, 0),
                    left=array(pathway, "left", wide, 1),
                    active=array(pathway, "active", wide, 0),
                    last=Moments(array(pathway, "step", np.int64, NEVER), array(pathway, "fraction", wide, 0)),
                    resting_use=rule.use,
                    depression=rule.depression / plan.dt,
                    facilitation=rule.facilitation / plan.dt,
                    inactivation=rule.inactivation / plan.dt,
                )
        return resources

    def _given(self, population: str) -> GivenSpikes:
        size = self.plan.network.sizes[population]
        plan = self.plan
        return GivenSpikes(size, self.resources[population], self.calendar.longest_chunk, plan.target.wide)

    def route(self, pathway: Pathway) -> Route:
        """Return a pathway's targets, weights and delays as kernels take them. One delay for all is in steps."""
        weights, delays = (values if np.ndim(values) else None for values in (pathway.weight, pathway.delay))
        weight = float(pathway.weight) if weights is None else 1.0
        if isinstance(pathway, Plastic):  # whose weights are state
            weights = None
        delay = self.plan.delay_in_steps(pathway) if delays is None else 0.0
        return Route(Targets(pathway.targets.bytes, Static(pathway.targets.width)), weights, delays, weight, delay)

    def begin(self, chunk: Chunk, memory: Memory) -> bool:
        """Work out what the host knows of a chunk. Returns whether a list of spikes has moved in memory."""
        self.calendar.begin(chunk.first, chunk.count, memory)
        if chunk.first >= 0:
            for cells in self.cells.values():
                cells.begin(chunk.first, chunk.count, memory)
            for forest in self.forests:
                forest.begin(chunk.first, chunk.count, memory)
        moved = False
        for name, given in self.sources.items():
            events = source_events(self.plan.network.sources[name], chunk.first, chunk.count, self.plan.dt)
            moved |= given.write(events, range(chunk.count), memory)
        return moved

    def swap_spikes(self, own: dict[str, Events], offsets: range, stop: bool, memory: Memory) -> tuple[bool, bool]:
        """Give each process the others' spikes of an epoch. Returns whether any wants to stop, and as `begin` does."""
        firsts = {name: self.cells[name].population.owned.start for name in own}
        gathered = self.plan.team.gather_all((stop, firsts, own))
        moved = False
        others = gathered[: self.plan.team.share.rank] + gathered[self.plan.team.share.rank + 1 :]
        for name, remote in self.remote.items():
            parts = sorted(((first[name], spikes[name]) for _, first, spikes in others), key=lambda part: part[0])
            for given, below in zip(remote, (True, False), strict=True):
                side = [events for first, events in parts if len(events.cells) and (first < firsts[name]) == below]
                if side or given.spikes.ends[offsets.start : offsets.stop + 1].any():
                    moved |= given.write(in_step_order(side), offsets, memory)
        return any(stops for stops, _, _ in gathered), moved
