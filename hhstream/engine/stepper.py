"""The simulation loop: it cuts a run into chunks, feeds them to a back end and collects what they give.

No result depends on where the chunks begin and end, so their length is free to follow the wall clock.
"""

import time
from collections.abc import Iterator
from itertools import chain

import numpy as np

from hhstream.backends.interface import Backend, Outcome
from hhstream.config import schema
from hhstream.engine import diagnosis
from hhstream.engine.collecting import batch_of, combine_samples, weights_now
from hhstream.engine.notebook import compiling_shown_in_a_notebook
from hhstream.engine.ordering import prepare_to_sort
from hhstream.errors import DivergenceError, SimulationError, warn
from hhstream.ir.records import Array
from hhstream.network.parts import Drive, Network, shown_name
from hhstream.network.recording.samples import TraceSpec
from hhstream.network.recording.selection import Recording
from hhstream.network.values import Numbers
from hhstream.program.plan import Plan
from hhstream.program.program import Chunk, Program
from hhstream.program.state import initial_state
from hhstream.program.team import Team
from hhstream.results.stretch import Stretch, joined_by_cell

_CHUNK_SECONDS = 0.2
_CHUNK_BYTES = 16e6  # for frames, samples and source spikes, each
_MOST_CHUNK_STEPS = 65536


def _longest_chunk(plan: Plan) -> int:
    """Return the most steps in a chunk, so that no kind of buffer outgrows _CHUNK_BYTES on any process."""
    network = plan.network
    frame_bytes = 0.0
    for cell in plan.cells.values():
        frame_bytes += sum(8 * len(probe.trace.cells) / probe.trace.stride for probe in cell.probes)
    exact_bytes = sum(8 * len(trace.cells) / trace.stride for trace in plan.recording.sampled if trace.is_exact)
    log_index_bytes = sum(each.size / 128 + 16 for each in network.populations.values() if not each.pool)
    per_step = [1, frame_bytes, exact_bytes, log_index_bytes]
    per_step += [40 * source.trains.density * plan.dt for source in network.sources.values()]
    for population in network.populations.values():
        for drive in population.inputs:
            if isinstance(drive, Drive):
                per_step.append((16 * drive.signal.columns + 160) * drive.signal.rows_per_ms * plan.dt)
    for forest in network.forests:  # the logs of its groves, and its table of damped steps
        per_step.append(16 * (4 * len(forest.groves.owned) + len(forest.groves.owned_cells)))
    steps = int(np.clip(_CHUNK_BYTES / max(per_step), 1, _MOST_CHUNK_STEPS))
    return min(plan.team.gather_all(steps))


def _make_backend(program: Program) -> Backend:
    if program.plan.target.is_gpu:
        from hhstream.backends.gpu.backend import GpuBackend

        return GpuBackend(program)
    from hhstream.backends.cpu.backend import CpuBackend

    return CpuBackend(program)


class Stepper:
    """A network in motion. `LiveNetwork` is the way to change it between steps."""

    def __init__(
        self,
        network: Network,
        run: schema.Run,
        recording: Recording,
        team: Team | None = None,
        least_slots: dict[str, int] | None = None,
    ) -> None:
        """`least_slots` keeps room, by synapse, for spikes in flight that come from another network."""
        self.team = team or Team()
        self.plan = Plan(network, run, recording, self.team)
        for name, slots in (least_slots or {}).items():
            if name in self.plan.slots:
                self.plan.slots[name] = max(self.plan.slots[name], slots)
        self.state = initial_state(self.plan)
        self.too_coarse: str | None = None  # the first sign that dt is too coarse
        self.warn = True
        self.seconds = 0.0  # spent taking steps
        self._steps_per_chunk = 8
        self._began = 0.0
        self._paused = False
        self._before: dict[str, dict[str, Numbers]] = {}  # the parameters before a change at this step
        self._failure: str | None = None
        self._weights: dict[TraceSpec, Array] = {}  # as recorded at the start of the present chunk
        self._next_look = diagnosis.SHORTEST_STAY / run.dt
        self._above_threshold = set[str]()
        prepare_to_sort(sum(network.size_of(name) for name in recording.spikes))
        self._start_backend()

    def _start_backend(self) -> None:
        self.program = Program(self.plan, self.state, _longest_chunk(self.plan))
        with compiling_shown_in_a_notebook():
            self.backend = _make_backend(self.program)
        self._stale = set(self.plan.cells)  # populations whose constants have to be worked out again

    def close(self) -> None:
        self.backend.close()

    def recompile(self, name: str) -> None:
        """Compile a population again after its diagram or parameters changed, and carry the state over."""
        self.backend.synchronise()
        self.backend.close()
        self.plan.compile(name)
        self._start_backend()

    def notice_parameters(self, name: str, before: dict[str, Numbers]) -> None:
        """Have the next step use a population's present parameters. The half grid's step straddles the change."""
        self._before.setdefault(name, before)
        self._stale.add(name)

    def carry_on_from(self, earlier: "Stepper") -> None:
        """Take over what a stepper of the same cells has told the user, and the changes that it has yet to make."""
        self.too_coarse = earlier.too_coarse
        self._above_threshold = earlier._above_threshold
        self._next_look = earlier._next_look
        self._failure = earlier._failure
        for name, before in earlier._before.items():
            if name in self.plan.cells and self.plan.cells[name].population is earlier.plan.cells[name].population:
                self.notice_parameters(name, before)

    def weights(self, number: int) -> Array:
        """Return the present weights of a pathway that learns, by target and then by source."""
        self.backend.synchronise()
        return self.program.learners[number].weights()

    def pause(self) -> None:
        """Have `advance` end early: it yields the steps that are under way, and starts no more."""
        self._paused = True

    def _start_chunk(self, end: int) -> bool:
        """Start on some steps, if any are left. The first of a run, or after a change, has constants of its own."""
        step = self.state.step
        if step >= end or self._paused:
            return False
        self._began = time.perf_counter()
        self._failure = "it was stopped in the middle of a step"
        for name in self._stale:
            constants = self.plan.cells[name].constants(
                self.plan.run, starting=step == 0, before=self._before.get(name)
            )
            self.backend.set_constants(name, constants)
        self._stale = set(self.plan.cells if step == 0 else self._before)
        self._before = {}
        most = 1 if self._stale else min(self._steps_per_chunk, self.program.calendar.longest_chunk)
        weights = [trace for trace in self.plan.recording.sampled if trace.learner is not None]
        most = min([most, *(trace.stride - step % trace.stride for trace in weights)])
        if due := [trace for trace in weights if step % trace.stride == 0]:
            self.backend.synchronise()
        self._weights = {trace: weights_now(trace, self.program) for trace in due}
        if step == 0:
            self.backend.start(Chunk(-1, 1))
        self.backend.start(Chunk(step, min(end - step, most)))
        return True

    def _finish_chunk(self) -> Outcome:
        """Wait for the chunk's steps, raise any fault in them, and fit the next chunk's length to their pace."""
        outcome = self.backend.finish()
        first = self.state.step
        self.state.step += outcome.steps
        elapsed = time.perf_counter() - self._began
        self.seconds += elapsed
        own = diagnosis.faults_of(self.program, first), diagnosis.sign_of_a_coarse_step(self.program), elapsed
        faults, signs, times = zip(*self.team.gather_all(own), strict=True)
        fault = min(chain.from_iterable(faults), default=None)
        self._failure = fault.explained(self.plan.run) if fault else None
        if self._failure:
            raise DivergenceError(self._failure)
        if outcome.steps >= self._steps_per_chunk // 2:
            pace = min(outcome.steps * _CHUNK_SECONDS / max(*times, 1e-6), 8 * self._steps_per_chunk)
            self._steps_per_chunk = max(1, int(pace // self.plan.epoch)) * self.plan.epoch
        if not self.too_coarse and any(signs):
            self.too_coarse = next(filter(None, signs))
            advice = "`hhstream compare` finds a step to trust"
            if not self.plan.run.refine and self.plan.run.method in schema.REFINING_METHODS:
                advice = f"--set run.refine=true takes shorter steps where cells need them, and {advice}"
            self._tell(f"dt = {self.plan.dt:g} ms is too coarse: {self.too_coarse}. {advice}")
        return outcome

    def advance(self, steps: int) -> Iterator[Stretch]:
        """Take `steps` steps, and yield what is recorded, a chunk at a time. Only the leader's has data."""
        if self._failure:
            raise SimulationError(f"this simulation cannot go on: {self._failure}")
        end = self.state.step + steps
        self._paused = False
        running = self._start_chunk(end)
        while running:
            first = self.state.step
            weights = self._weights
            outcome = self._finish_chunk()
            running = self.backend.overlaps and self._start_chunk(end)
            began = time.perf_counter()
            batch = batch_of(self.program, range(first, self.state.step), outcome.fetch(), weights)
            batch = joined_by_cell(self.team.gather(batch), first, self.state.step)
            combine_samples(batch, self.plan.recording)
            self.seconds += 0 if running else time.perf_counter() - began
            yield batch
            running = running or self._start_chunk(end)
        if self.warn and self.state.step >= self._next_look:
            self._next_look = 2 * self.state.step  # looking waits for a GPU, so a closed loop does it ever more seldom
            self._warn_of_cells_above_threshold()

    def _tell(self, message: str) -> None:
        if self.warn and self.team.leads:
            warn(message)

    def _warn_of_cells_above_threshold(self) -> None:
        """Tell, once for each population, of cells whose voltage no longer comes back below the threshold."""
        self.backend.synchronise()
        counts = self.team.gather_all(diagnosis.count_cells_above_threshold(self.program))
        for name in self.plan.cells:
            count = sum(part.get(name, 0) for part in counts)
            if count and name not in self._above_threshold:
                self._above_threshold.add(name)
                self._tell(
                    f"{count:,} of the cells of '{shown_name(name)}' stay above the spike threshold, so no spike of "
                    "theirs counts. If they do fire, raise the population's 'spike: {threshold: ...}'"
                )
