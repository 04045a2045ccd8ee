"""The simulation loop: it cuts a run into chunks, feeds them to a back end and collects what they give.

No result depends on where the chunks begin and end, so their length is free to follow the wall clock.
"""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from hhstream.config import schema
from hhstream.engine.backend import Backend, Chunk, Fault, Outcome
from hhstream.engine.feeds import Feeder, source_events
from hhstream.engine.ordering import SpikeOrder
from hhstream.engine.plan import CellPlan, Plan
from hhstream.engine.state import add_missing_rows, initial_state
from hhstream.engine.stuck_cells import SHORTEST_STAY, count_cells_above_threshold
from hhstream.engine.team import Team
from hhstream.errors import DivergenceError, SimulationError, warn
from hhstream.model.evaluation import evaluate
from hhstream.network.parts import Drive, Network
from hhstream.network.quadrature import just_before
from hhstream.network.recording import Recording, TraceSpec
from hhstream.network.values import Numbers, part_of
from hhstream.results.batch import Batch, joined_by_cell

_CHUNK_SECONDS = 0.2
_CHUNK_BYTES = 16e6  # for frames, samples and source spikes, each
_MOST_CHUNK_STEPS = 65536
_GATE_EXCESS = 0.11  # how far a gate may leave 0 to 1 before the step is called too coarse


def _longest_chunk(plan: Plan) -> int:
    """Bound a chunk's buffers. Every process must get the same answer."""
    per_step = [sum(len(p.trace.cells) * 8 / p.trace.stride for cell in plan.cells.values() for p in cell.probes)]
    per_step += [40 * source.trains.density * plan.dt for source in plan.network.sources.values()]
    per_step.append(sum(found.size / 128 + 16 for found in plan.network.populations.values()))  # the logs' indices
    for found in (found for population in plan.network.populations.values() for found in population.inputs):
        if isinstance(found, Drive):
            per_step.append((16 * found.signal.columns + 160) * found.signal.rows_per_ms * plan.dt)
    return int(np.clip(_CHUNK_BYTES / max(*per_step, 1), 1, _MOST_CHUNK_STEPS))


def _make_backend(plan: Plan, state: Any, longest_chunk: int) -> Backend:
    if plan.run.backend == "gpu":
        from hhstream.engine.gpu.backend import GpuBackend

        return GpuBackend(plan, state, longest_chunk)
    from hhstream.engine.cpu.backend import CpuBackend

    return CpuBackend(plan, state, longest_chunk)


class Stepper:
    """A network in motion."""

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
        self.plan.slots = {
            name: max(slots, (least_slots or {}).get(name, 0)) for name, slots in self.plan.slots.items()
        }
        self.state = initial_state(self.plan)
        self.too_coarse: str | None = None  # the first sign that dt is too coarse
        self.warn = True
        self.seconds = 0.0  # spent taking steps
        self._steps_per_chunk = 8
        self._before: dict[str, dict[str, Numbers]] = {}  # the parameters before a change at this step
        self._failure: str | None = None
        self._next_look, self._above_threshold = SHORTEST_STAY / run.dt, set[str]()
        self._in_order = SpikeOrder(sum(network.sizes[name] for name in recording.spikes), run.dt)
        self._start_backend()

    def _start_backend(self) -> None:
        plan = self.plan
        self._longest_chunk = _longest_chunk(plan)
        self.backend = _make_backend(plan, self.state, self._longest_chunk)
        self._feeders = {name: (Feeder(cell, plan.dt, plan.real), cell.ports) for name, cell in plan.cells.items()}
        self._stale = set(plan.cells)  # populations whose constants have to be worked out again

    def close(self) -> None:
        self.backend.close()

    def restructure(self, name: str, also_per_cell: frozenset[str] = frozenset()) -> None:
        """Compile a population again after its diagram changed, and carry its state over."""
        self.backend.synchronise()
        self.backend.close()
        self.plan.compile(name, also_per_cell)
        add_missing_rows(self.state, self.plan, name)
        self._start_backend()

    def change_parameters(self, name: str, values: dict[str, Numbers]) -> None:
        cell = self.plan.cells[name]
        parameters = cell.population.parameters
        self._before.setdefault(name, dict(parameters))
        parameters.update(values)
        varied = frozenset(key for key, value in values.items() if np.ndim(value))
        other_kernel = not varied <= cell.per_cell or self.plan.precautions(name) != cell.precautions
        if other_kernel or ("capacitance" in values and "gap" in self.plan.stages):
            self.restructure(name, cell.per_cell)
        self._stale.add(name)

    def _chunk(self, first: int, count: int) -> Chunk:
        plan = self.plan
        senders = {pathway.source for pathway in plan.network.pathways}
        sources = {
            name: source_events(found, first, count, plan.dt)
            for name, found in plan.network.sources.items()
            if name in senders
        }
        ports = [
            (name, feeder, port) for name, (feeder, ports) in self._feeders.items() for port in ports if first >= 0
        ]
        return Chunk(
            first, count, {(name, port): feeder.feed(port, first, count) for name, feeder, port in ports}, sources
        )

    def _take(self, most: int) -> Outcome:
        """Take up to `most` steps. The first step of a run, or after a change, has constants of its own."""
        step = self.state.step
        for name in self._stale:
            constants = self.plan.cells[name].constants(self.plan.dt, starting=step == 0, before=self._before.get(name))
            self.backend.set_constants(name, constants)
        self._stale = set(self.plan.cells if step == 0 else self._before)
        self._before = {}
        chunks = [self._chunk(-1, 1)] * (step == 0) + [self._chunk(step, 1 if self._stale else most)]
        return [self.backend.run(chunk) for chunk in chunks][-1]

    def advance(self, steps: int) -> Iterator[Batch]:
        """Take `steps` steps, and yield what is recorded, a chunk at a time. Only the leader's has data."""
        if self._failure:
            raise SimulationError(f"this simulation cannot go on: {self._failure}")
        end = self.state.step + steps
        while (first := self.state.step) < end:
            began = time.perf_counter()
            self._failure = "it was stopped in the middle of a step"
            outcome = self._take(min(end - first, self._steps_per_chunk, self._longest_chunk))
            self.state.step += outcome.count
            pace = outcome.count * _CHUNK_SECONDS / max(time.perf_counter() - began, 1e-6)
            reports = self.team.gather_all((outcome.faults, self._coarseness(outcome), pace))
            self._failure = self._explain([fault for faults, _, _ in reports for fault in faults])
            if self._failure:
                raise DivergenceError(self._failure)
            if outcome.count >= self._steps_per_chunk // 2:
                epochs = min(min(pace for _, _, pace in reports), 8 * self._steps_per_chunk) // self.plan.epoch
                self._steps_per_chunk = max(1, int(epochs)) * self.plan.epoch
            self._note_coarseness([sign for _, sign, _ in reports if sign])
            batch = joined_by_cell(self.team.gather(self._batch(first, outcome)), first, self.state.step)
            self.seconds += time.perf_counter() - began
            yield batch
        if self.warn and self.state.step >= self._next_look:
            self._next_look = 2 * self.state.step  # looking waits for a GPU, so a closed loop does it ever more seldom
            self._warn_of_cells_above_threshold()

    def _warn_of_cells_above_threshold(self) -> None:
        self.backend.synchronise()
        counts = self.team.gather_all(count_cells_above_threshold(self.plan, self.state))
        for name in self.plan.cells:
            count = sum(part.get(name, 0) for part in counts)
            if count and name not in self._above_threshold:
                self._above_threshold.add(name)
                if self.team.leads:
                    warn(
                        f"{count:,} of the cells of '{name}' stay above the spike threshold, so no spike of theirs "
                        "counts. If they do fire, raise the population's 'spike: {threshold: ...}'"
                    )

    def _explain(self, faults: list[Fault]) -> str | None:
        if not faults:
            return None
        fault, run = min(faults), self.plan.run
        where = f"in cell {fault.cell} of population '{fault.population}' at t = {(fault.step + 1) * run.dt:.9g} ms"
        if fault.bad_tau:
            return (
                f"the time constant of '{fault.variable}' stopped being positive {where}. Check its formula and inputs"
            )
        advice = "Check the cell's formulas and inputs, or try a smaller run.dt"
        if run.method in ("rk4", "forward_euler"):
            advice = f"{run.method} diverges at steps above the fastest time constant. "
            advice += f"Try --set run.dt={run.dt / 2:g} or less"
        return f"'{fault.variable}' stopped being finite {where}. {advice}"

    @staticmethod
    def _coarseness(outcome: Outcome) -> str | None:
        for name in sorted(outcome.ringing):
            return f"the voltage of '{name}' rings through the threshold"
        for name, excess in outcome.gate_excess.items():
            if excess > _GATE_EXCESS:
                return f"a gate of '{name}' left its range of 0 to 1 by {excess:.2g}"
        return None

    def _note_coarseness(self, signs: list[str]) -> None:
        if signs and not self.too_coarse:
            self.too_coarse = signs[0]
            if self.warn and self.team.leads:
                warn(f"dt = {self.plan.dt:g} ms is too coarse: {signs[0]}. `hhstream compare` finds a step to trust")

    def _batch(self, first: int, outcome: Outcome) -> Batch:
        plan, last = self.plan, first + outcome.count
        batch = Batch(first, last)
        for name in plan.recording.spikes:
            if name in plan.cells:
                batch.spikes[name] = self._in_order(outcome.spikes[name], range(first, last))
            elif self.team.leads:
                batch.spikes[name] = plan.network.sources[name].trains.between(
                    just_before(first, plan.dt), just_before(last, plan.dt)
                )
        for trace in plan.recording.traces:
            cell, frames = plan.cells[trace.population], trace.frames(first, last)
            values = _frames(trace, cell, outcome.samples[trace.population], frames)
            with np.errstate(over="ignore"):
                batch.frames[trace.population, trace.variable] = values.astype(plan.recording.precision)
            batch.first_cells[trace.population] = cell.population.owned.start
        return batch


def _frames(trace: TraceSpec, cell: CellPlan, samples: list[Any], frames: range) -> Any:
    """Compute a variable [frames, owned cells] from its probes."""
    owned, expr = cell.population.owned, cell.population.diagram.variables[trace.variable]
    cells = trace.cells[slice(*np.searchsorted(trace.cells, [owned.start, owned.stop]))]
    values = {
        symbol: part_of(cell.population.parameters[symbol.name], cells)
        for symbol in expr.symbols
        if symbol.role == "parameter"
    }
    for probe, sampled in zip(cell.probes, samples, strict=True):
        if probe.trace is trace:
            symbol, rows = probe.row._replace(tap=""), sampled[: len(frames)]
            if probe.after:
                rows = (values[symbol] + rows.astype(float)) / 2
                if 0 in frames:  # at the start, the half grid is at t = 0 itself
                    rows[0] = values[symbol][0]
            values[symbol] = rows
    result = values[expr.value] if expr.op == "symbol" else evaluate([expr], values)[0]
    return np.broadcast_to(result, (len(frames), len(cells)))
