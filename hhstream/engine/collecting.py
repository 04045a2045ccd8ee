"""From what a back end recorded in a chunk to what a result holds."""

import numpy as np

from hhstream.backends.interface import Recorded
from hhstream.engine.ordering import in_time_order
from hhstream.ir.records import Array
from hhstream.model.symbolic.evaluation import evaluate
from hhstream.network.parts import Population
from hhstream.network.recording.samples import TraceSpec
from hhstream.network.recording.selection import Recording
from hhstream.network.values import part_of
from hhstream.program.plan import CellPlan
from hhstream.program.program import Program
from hhstream.quadrature import just_before
from hhstream.results.stretch import Stretch


def _frames(trace: TraceSpec, cell: CellPlan, samples: list[Array], frames: range) -> Array:
    """Compute a variable [frames, owned cells] from its probes."""
    population = cell.population
    expr = cell.meanings[trace]
    cells = trace.cells[slice(*np.searchsorted(trace.cells, [population.owned.start, population.owned.stop]))]
    values = {
        symbol: part_of(population.parameters[symbol.name], cells)
        for symbol in expr.symbols
        if symbol.role == "parameter"
    }
    for probe, rows in zip(cell.probes, samples, strict=True):
        if probe.trace is trace:
            symbol = probe.symbol
            if symbol in values:  # a state of the half grid, which is read on both sides of the frame
                rows = (values[symbol] + rows.astype(float)) / 2
                if 0 in frames:  # at the start, the half grid is at t = 0 itself
                    rows[0] = values[symbol][0]
            values[symbol] = rows
    result = values[expr.value] if expr.op == "symbol" else evaluate([expr], values)[0]
    return np.broadcast_to(result, (len(frames), len(cells)))


def weights_now(trace: TraceSpec, program: Program) -> Array:
    """Return one frame of the weights into the owned cells, from the host's State."""
    assert trace.learner is not None
    learner = program.learners[trace.learner]
    chosen = np.repeat(np.isin(learner.target.owned, trace.cells), np.diff(learner.pathway.incoming_starts))
    return learner.weights(chosen)[None]


def combine_samples(batch: Stretch, recording: Recording) -> None:
    """Replace the samples of all processes by the traces that are made of them."""
    for trace in recording.traces:
        if trace.combine and batch.frames:
            parts = [batch.frames.pop((part.population, part.variable)) for part in trace.parts]
            with np.errstate(over="ignore"):
                batch.frames[trace.population, trace.variable] = trace.combine(parts).astype(recording.precision)


def _spikes_of(parts: list[Population], steps: range, recorded: Recorded, dt: float) -> tuple[Array, Array]:
    """Return the times and the cells of a population's spikes, by time and then by cell."""
    found = [in_time_order(recorded.spikes[part.name], steps, dt) for part in parts]
    if parts[0].members is None:
        return found[0]
    times = np.concatenate([own_times for own_times, _ in found])
    cells = np.concatenate([part.numbers_in_whole(own) for part, (_, own) in zip(parts, found, strict=True)])
    order = np.lexsort((cells, times))
    return times[order], cells[order].astype(found[0][1].dtype)


def batch_of(program: Program, steps: range, recorded: Recorded, weights: dict[TraceSpec, Array]) -> Stretch:
    """Return this process's part of the recording. `weights` has the frames of those that fell on the first step."""
    plan, batch = program.plan, Stretch(steps.start, steps.stop)
    for name in plan.recording.spikes:
        if parts := plan.network.parts_of(name):
            batch.spikes[name] = _spikes_of(parts, steps, recorded, plan.dt)
        elif plan.team.leads:
            start, stop = just_before(steps.start, plan.dt), just_before(steps.stop, plan.dt)
            batch.spikes[name] = plan.network.sources[name].trains.between(start, stop)
    traced = dict.fromkeys(trace.population for trace in plan.recording.probed)
    samples = {name: program.cells[name].frames_in(recorded.samples[name], steps.start, len(steps)) for name in traced}
    for trace in plan.recording.sampled:
        cell = plan.cells[trace.population]
        frames = trace.frames(steps.start, steps.stop)
        if trace.work_out:
            ingredients = [
                _frames(x, plan.cells[x.population], samples[x.population], frames) for x in trace.ingredients
            ]
            values = trace.work_out([each.astype(float) for each in ingredients], len(frames))
        elif trace.learner is None:
            values = _frames(trace, cell, samples[trace.population], frames)
        else:
            owned = cell.population.owned
            values = weights.get(trace, np.empty((0, np.ptp(np.searchsorted(trace.cells, [owned.start, owned.stop])))))
        with np.errstate(over="ignore"):
            batch.frames[trace.population, trace.variable] = values.astype(
                float if trace.is_exact else plan.recording.precision
            )
        batch.first_cells[trace.population] = cell.population.owned.start
    return batch
