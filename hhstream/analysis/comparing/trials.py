"""Running one network many times, with other methods and steps, for a comparison."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from graphlib import CycleError, TopologicalSorter
from typing import TypeVar

import numpy as np

from hhstream.config import schema
from hhstream.config.loading import Config
from hhstream.config.schema import Refine
from hhstream.engine.stepper import Stepper
from hhstream.errors import DivergenceError, collected_warnings
from hhstream.kernels.detection import SUBSTEPS
from hhstream.model.stepping.refining import obstacle_to_refining
from hhstream.network.build import build_network
from hhstream.network.cells.spike_sources import GivenTrains
from hhstream.network.parts import Network, Pathway, SpikeSource, is_hidden, shown_name
from hhstream.network.recording.samples import Frames, TraceSpec
from hhstream.network.recording.selection import Recording, steps_to_cover
from hhstream.results.memory import collect
from hhstream.results.result import Result
from hhstream.results.stretch import Description, Stretch

Progress = Callable[[float, float, str], None]  # ms done, ms in all, and what is running
Routed = TypeVar("Routed", bound=Pathway)
REFINED = "refined"  # stands among the methods of a comparison, for a run with `run.refine`
_PACKING = 1.3  # what a substep takes, as a multiple of its operations
_TRACED_CELLS = 16
_MOST_FRAMES = 20_000


@dataclass(frozen=True)
class Trial:
    """One run. `result` is None if it diverged."""

    method: str
    dt: float
    result: Result | None
    seconds: float
    operations: float  # for each simulated ms
    remark: str | None
    refine: float | None = None  # the tolerance, in mV


def common_interval(steps: list[float]) -> float:
    """Return the shortest time that is a whole number of each step."""
    fractions = [Fraction(step).limit_denominator(10**9) for step in steps]
    numerator = math.lcm(*(fraction.numerator for fraction in fractions))
    denominator = math.gcd(*(fraction.denominator for fraction in fractions))
    return numerator / denominator


def is_recurrent(network: Network) -> bool:
    """Whether some population's activity comes back to it."""
    graph: TopologicalSorter[str] = TopologicalSorter()
    for source, target, _, count in network.connections:
        if count:
            graph.add(target, source)
    try:
        graph.prepare()
    except CycleError:
        return True
    return False


def replaying(network: Network, result: Result) -> Network:
    """Return the network with every spiking connection fed by the spikes of `result`, not by its own."""
    recorded = {pathway.source for pathway in [*network.pathways, *network.plastic]} & network.populations.keys()
    sources = {}
    for name in sorted(recorded):
        part = network.populations[name]
        spikes = result.spikes(shown_name(name))
        cells = part.members.own_numbers(spikes.cells) if part.members else spikes.cells
        stand_in = f"{name}\n"  # no population's name holds a newline
        sources[stand_in] = SpikeSource(stand_in, part.size, GivenTrains(spikes.times[cells >= 0], cells[cells >= 0]))
    return _fed_by(network, sources)


def _fed_by(network: Network, sources: dict[str, SpikeSource]) -> Network:
    """Return the network with these sources in the place of the populations that they stand in for."""

    def fed(pathway: Routed) -> Routed:
        return replace(pathway, source=f"{pathway.source}\n") if f"{pathway.source}\n" in sources else pathway

    pathways = list(map(fed, network.pathways))
    plastic = list(map(fed, network.plastic))
    return replace(network, sources=network.sources | sources, pathways=pathways, plastic=plastic)


def _in_order(order: np.ndarray, frames: list[Frames]) -> Frames:
    return np.concatenate(frames, axis=1)[:, order]


def _operations(stepper: Stepper) -> float:
    """Return the operations for each simulated ms. Substeps count as far as the run has come."""
    plan = stepper.plan
    total = 0.0
    for (name, cell), report in zip(plan.cells.items(), stepper.program.reports, strict=True):
        substeps = report[SUBSTEPS] / max(stepper.state.step, 1)
        if cell.forest:
            continue
        if name in plan.refines_together:
            total += substeps * cell.program.substep_cost
        else:
            total += cell.population.size * cell.program.cost + _PACKING * substeps * cell.program.substep_cost
    reports = dict(zip(plan.cells, stepper.program.reports, strict=True))
    for forest in plan.network.forests:
        substeps = sum(reports[population.name][SUBSTEPS] for population in forest.populations)
        each = substeps / max(stepper.state.step * forest.first_cells[-1], 1) if plan.run.refine else 1
        total += each * plan.grove_costs(forest).sum()
    return total / plan.dt


class Trials:
    """Every trial has the same cells, connections and input, and records the same things at the same times."""

    def __init__(self, config: Config, progress: Progress | None) -> None:
        self.config = config
        self.progress = progress
        self.network = build_network(config)
        self.spiking = [name for name in self.network.spiking if self.network.parts_of(name)]
        # Explicit RK4 would need a step of microseconds for the axial currents of a branched cell.
        self.reference_method = "modified_tustin" if self.network.forests else "rk4"
        self.duration = config.run.duration
        self.every = 0.0
        self._rebuilt: dict[tuple[bool, int], Network] = {}
        self.refining_method = config.run.method if config.run.refine else "modified_tustin"
        self.tolerance_at: Callable[[float], float] = lambda dt: (config.run.refine or Refine()).tolerance

    @property
    def has_cut_cables(self) -> bool:
        """Whether some compartments stand for a continuous cable."""
        members = [member for forest in self.network.forests for member in forest.members]
        return any(shape.is_cut for member in members for shape in member.cells.shapes)

    def _laid_out_for(self, settings: schema.Run, network: Network) -> Network:
        """Branched cells lie differently in memory if each has to refine alone."""
        if all(x.is_coupled or x.cells_are_alone == (settings.refine is not None) for x in network.forests):
            return network
        key = settings.refine is not None, network.refinement
        if key not in self._rebuilt:
            own_step = settings.model_copy(update={"dt": self.config.run.dt})  # which sets the clock of channel noise
            with collected_warnings():
                self._rebuilt[key] = build_network(replace(self.config, run=own_step), refinement=network.refinement)
        other = self._rebuilt[key]
        replayed = {name: source for name, source in network.sources.items() if name not in other.sources}
        return _fed_by(other, replayed)

    @property
    def can_refine(self) -> bool:
        diagrams = [population.diagram for population in self.network.populations.values()]
        return any(diagram.has_voltage for diagram in diagrams) and not any(map(obstacle_to_refining, diagrams))

    def sample_at(self, steps: list[float]) -> None:
        """Choose frames that all these steps share."""
        interval = common_interval(steps)
        self.every = interval * max(1, math.ceil(self.duration / interval / _MOST_FRAMES))

    def _traces(self, dt: float) -> list[TraceSpec]:
        """The voltage of some cells. For a filter system: the variables that the config records, or all."""
        traces = []
        for name, population in self.network.populations.items():
            if is_hidden(name) and not population.members:
                continue
            diagram = population.diagram
            asked = [key for trace in self.config.record.traces if trace.population == name for key in trace.variables]
            states = [key for key in dict.fromkeys(asked) if key in diagram.filters]
            cells = np.unique(np.linspace(0, population.size - 1, min(_TRACED_CELLS, population.size)).astype(np.int64))
            keys = ["v"] if diagram.has_voltage else states or list(diagram.filters)
            unit = "mV" if diagram.has_voltage else ""
            traces += [TraceSpec(name, key, cells, round(self.every / dt), unit) for key in keys]
        for name, parts in self.network.mixtures.items():
            part_names = {part.name for part in parts}
            own = [trace for trace in traces if trace.population in part_names]
            cells = np.concatenate([part.numbers_in_whole(x.cells) for part, x in zip(parts, own, strict=True)])
            order = np.argsort(cells)
            whole = TraceSpec(
                name, "v", cells[order], own[0].stride, "mV", parts=tuple(own), combine=partial(_in_order, order)
            )
            traces = [*(trace for trace in traces if trace not in own), whole]
        return traces

    def run(
        self, method: str, dt: float, label: str, network: Network | None = None, *, in_float64: bool = False
    ) -> Trial:
        """Run the config's network, or `network` in its place. `label` names the run in the progress display."""
        refine = Refine(tolerance=self.tolerance_at(dt)) if method == REFINED else None
        changes = {"method": self.refining_method if refine else method, "dt": dt, "refine": refine}
        settings = self.config.run.model_copy(update=changes)
        tolerance = refine.tolerance if refine else None
        if in_float64:
            settings = settings.model_copy(update={"precision": "float64"})
        recording = Recording(tuple(self.spiking), tuple(self._traces(dt)), "float64")
        steps = steps_to_cover(self.duration, dt, self.config.place / "run" / "duration")
        text = f"{label}: {method} at {dt:g} ms"
        if self.progress:
            self.progress(0, self.duration, text)

        def with_progress(stretches: Iterator[Stretch]) -> Iterator[Stretch]:
            for stretch in stretches:
                if self.progress:
                    self.progress(stretch.last * dt, self.duration, text)
                yield stretch

        description = Description(config={}, sizes=self.network.shown_sizes, recording=recording, dt=dt)
        with closing(Stepper(self._laid_out_for(settings, network or self.network), settings, recording)) as stepper:
            stepper.warn = False
            try:
                result = collect(description, 0, steps, with_progress(stepper.advance(steps)))
                result.stop = self.duration
                remark = stepper.too_coarse
            except DivergenceError as error:
                result = None
                remark = str(error)
        return Trial(
            method=method,
            dt=dt,
            result=result,
            seconds=stepper.seconds if result else math.nan,
            operations=_operations(stepper),
            remark=remark,
            refine=tolerance,
        )
