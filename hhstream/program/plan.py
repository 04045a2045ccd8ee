"""A network made ready for one method, step and precision. Every back end runs from this plan."""

import math
import operator
from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import partial, reduce

import numpy as np

from hhstream.codegen.exponentials import limits_of
from hhstream.codegen.mechanisms import compile_mechanism
from hhstream.codegen.statements import CellProgram, compile_update
from hhstream.config import schema
from hhstream.errors import InputError
from hhstream.ir.values import Target
from hhstream.kernels.delivery import DELAY_SLACK
from hhstream.kernels.detection import RINGING_STEPS
from hhstream.model.diagram import CLAMP_PORTS, GAP, INJECTED, THRESHOLD, state
from hhstream.model.stepping.compartments import StepSettings, detector_update, mechanism_update, node_update
from hhstream.model.stepping.methods import STAGES, is_staggered, make_update
from hhstream.model.stepping.precautions import Precautions, precautions_for
from hhstream.model.stepping.refining import TOLERANCE, at_the_frame, obstacle_to_refining, substep, whole_step
from hhstream.model.stepping.update import DT, LAST_MOVE, Update, kept_copy_of
from hhstream.model.symbolic.evaluation import evaluate
from hhstream.model.symbolic.expression import Expr, Symbol, names_in, substitute
from hhstream.morphology.shape import Indices
from hhstream.network.forest.pools import Forest
from hhstream.network.parts import Network, Pathway, Population, shown_name
from hhstream.network.recording.samples import TraceSpec
from hhstream.network.recording.selection import Recording
from hhstream.network.values import Numbers
from hhstream.program.gap_sweeps import gap_strength, sweep_weights
from hhstream.program.team import Team
from hhstream.quadrature import Floats, in_steps

LONGEST_EPOCH = 32
# What a node's part in the solve and a scattered instance's in the sums take, counted in a vector kernel's operations.
_SOLVE_COST, _SCATTER_COST = 150, 60
_USUAL_SUBSTEPS = 4  # in a refined step; float32's precautions are taken for steps that much shorter


@dataclass(frozen=True)
class Probe:
    """One row of values to copy at a trace's frames, before or after the step."""

    trace: TraceSpec
    row: Symbol
    after: bool
    cells: Indices  # the recorded cells that this process owns, counted from its first
    symbol: Symbol  # what the row stands for in the trace's meaning


@dataclass
class CellPlan:
    """The compiled step of one population."""

    population: Population
    update: Update
    program: CellProgram
    per_cell: frozenset[str]  # the parameters that the program takes for each cell
    precautions: Precautions
    meanings: dict[TraceSpec, Expr]  # of what is sampled, in terms of rows and parameters
    forest: Forest | None = None  # that it is a pool or a detector of
    probes: list[Probe] = field(default_factory=list)

    @property
    def votes(self) -> bool:
        """Whether, in a refined run, it has to agree on its substeps with others. A detector speaks for its cells."""
        if self.forest is None:
            return bool(self.update.exchanges)
        return self.forest.is_coupled and self.population.pool is None

    @property
    def ports(self) -> list[Symbol]:
        """The inputs that kernels or probes read, each of which has to be filled in every step."""
        rows = [*self.program.places, *(probe.row for probe in self.probes)]
        return list(dict.fromkeys(row for row in rows if row.role == "input"))

    @property
    def checked(self) -> list[str]:
        """The states, gates first, in the order in which a fault passes from one to the next."""
        filters = self.population.diagram.filters
        kinds = ("gate", "scheme", "release", "synapse", "filter", "state", "voltage")
        return sorted(filters, key=lambda key: kinds.index(filters[key].kind))

    def constants(self, run: schema.Run, *, starting: bool, before: Mapping[str, Numbers] | None) -> "Constants":
        """Work out the kernel's constants.

        The half grid's step straddles the present moment. At the start of a run it is half as long, and
        just after a change it takes the mean of the parameters `before` and after.
        """
        now = self.population.parameters

        def value(symbol: Symbol) -> Numbers:
            if symbol.name == DT.value.name:
                return run.dt / 2 if symbol.tap == "half" and starting else run.dt
            if run.refine and symbol == TOLERANCE.value:
                return run.refine.tolerance
            straddles = symbol.tap == "half" and before is not None and not starting
            if before and straddles:
                return self.population.own((before[symbol.name] + now[symbol.name]) / 2)
            return self.population.own(now[symbol.name])

        roots = [*self.program.uniform, *self.program.per_cell]
        symbols: set[Symbol] = set()
        for root in roots:
            symbols |= root.symbols
        values = evaluate(roots, {symbol: value(symbol) for symbol in symbols})
        count = len(self.program.uniform)
        return Constants(np.array(values[:count], dtype=float), values[count:])


@dataclass(frozen=True)
class Constants:
    """The values of what a population's kernels take from the host, in the order of its CellProgram."""

    uniform: Floats  # the same for all cells
    per_cell: list[Numbers]


def _probes(trace: TraceSpec, plan: CellPlan) -> list[Probe]:
    """Find the rows that a variable is computed from. A half-grid state is read on both sides of the frame."""
    owned = plan.population.owned
    cells = trace.cells[(trace.cells >= owned.start) & (trace.cells < owned.stop)] - owned.start
    probes = []
    for symbol in sorted(plan.meanings[trace].symbols):
        if symbol.role == "state" and plan.update.step_varies and symbol.name in plan.update.half_grid:
            probes.append(Probe(trace, state(at_the_frame(symbol.name)).value, True, cells, symbol))
        elif symbol.role == "state":
            sides = [False, True] if symbol.name in plan.update.half_grid else [False]
            probes += [Probe(trace, symbol, after, cells, symbol) for after in sides]
        elif symbol.role == "input":
            tap = "whole" if symbol.name == INJECTED else "start" if symbol.name in CLAMP_PORTS else "half"
            probes.append(Probe(trace, symbol._replace(tap=tap), False, cells, symbol))
    return probes


def _refusal_of_method(population: Population, method: str) -> InputError:
    name = shown_name(population.name)
    what = f"the axial currents of '{name}', whose cells have a morphology"
    if population.branched and population.branched.values.are_points:
        what = f"the cells of '{name}', which have detectors, or synapses with parameters for each connection"
    return population.place.error(f"the method {method} cannot take {what}. Use modified_tustin or backward_euler")


class Plan:
    """The kernels, and the timing that the delays allow.

    Spikes are delivered after every `epoch` steps, the shortest delay, so within an epoch no cell needs
    another's spikes. They wait in a ring with `slots[synapse]` steps' worth of arrivals.
    """

    def __init__(self, network: Network, run: schema.Run, recording: Recording, team: Team) -> None:
        self.network = network
        self.run = run
        self.recording = recording
        self.team = team
        self.dt = run.dt
        self.real = np.dtype(run.precision)
        on_gpu = run.backend == "gpu"
        self.target = Target(self.real, self.real if on_gpu else np.dtype(np.float64), on_gpu)
        self.cells: dict[str, CellPlan] = {}
        self._compiled: dict[Hashable, tuple[Update, CellProgram]] = {}
        self._forests = {name: forest for forest in network.forests for name in forest.bounds_by_name}
        self._sampled: dict[str, list[TraceSpec]] = defaultdict(list)  # by population
        for trace in recording.probed:
            self._sampled[trace.population].append(trace)
        if network.forests and not is_staggered(run.method):
            raise _refusal_of_method(network.forests[0].populations[0], run.method)
        nodes = {forest.nodes.population.name for forest in network.forests}
        for name in sorted(network.populations, key=nodes.__contains__):  # nodes keep what their mechanisms read
            self.compile(name)
        used = {exchange.stage for cell in self.cells.values() for exchange in cell.update.exchanges}
        self.stages = [stage for stage in STAGES if stage in used and stage != "cable"]
        self.refines_together = [name for name, cell in self.cells.items() if run.refine and cell.votes]
        self.logged = [part.name for name in recording.spikes for part in network.parts_of(name)]
        synapses = [name for population in network.populations.values() for name in population.diagram.receptors]
        self.slots = dict.fromkeys(synapses, 1)
        self.epoch = self._fit_to_delays()

    def _fit_to_delays(self) -> int:
        """Give each ring a slot for every step of its longest delay, and return the steps in an epoch."""
        network = self.network
        shortest = LONGEST_EPOCH
        for pathway in network.pathways:
            delay = self.delay_in_steps(pathway)
            ahead = pathway.source in network.sources  # whose spikes are filed one step early
            longest = min(float(np.max(delay, initial=0)) * (1 + 1e-6 * np.ndim(delay)), 2.0**62)
            self.slots[pathway.synapse.name] = max(self.slots[pathway.synapse.name], math.ceil(longest) + ahead)
            shortest = min(shortest, math.floor(np.min(delay, initial=LONGEST_EPOCH) + DELAY_SLACK) + ahead)
        return 1 if self.stages or network.plastic else max(1, min(self.team.gather_all(shortest)))

    def delay_in_steps(self, pathway: Pathway) -> Numbers:
        """Return the one delay, or the least and the greatest of many."""
        if np.ndim(pathway.delay):
            extremes = [pathway.delay.min(), pathway.delay.max()] if len(pathway.delay) else []
            return np.array(extremes, dtype=float) * (1 / self.dt)
        return float(in_steps(pathway.delay, self.dt))

    def _specialisation(self, name: str) -> tuple[frozenset[str], Precautions]:
        """Return the parameters that differ by cell, and the precautions. A kernel keeps those that it has had."""
        population = self.network.populations[name]
        per_cell = frozenset(key for key, value in population.parameters.items() if np.ndim(value))
        step = self.dt / _USUAL_SUBSTEPS if self.run.refine else self.dt
        precautions = precautions_for(population.diagram, population.parameters, step, self.run.precision)
        if name in self._forests:  # whose kernels take any value for each instance
            per_cell = frozenset([*population.diagram.parameters, THRESHOLD])
        if population.pool:  # each process sees only its own instances, and all have to round alike
            precautions = reduce(operator.or_, self.team.gather_all(precautions if population.owned else Precautions()))
        if name not in self.cells:
            return per_cell, precautions
        return per_cell | self.cells[name].per_cell, precautions | self.cells[name].precautions

    def needs_another_kernel(self, name: str) -> bool:
        """Whether a population's parameters have changed in a way that its kernel cannot follow."""
        return self._specialisation(name) != (self.cells[name].per_cell, self.cells[name].precautions)

    def _updates(
        self, population: Population, precautions: Precautions, kept: frozenset[str], recorded: frozenset[str]
    ) -> tuple[Update, Update | None]:
        """Return a population's step or substep, and the try at a whole step that comes before its substeps."""
        diagram = population.diagram
        made = partial(make_update, diagram, self.run.method, population.schedule, precautions.compensated, kept)
        if not (self.run.refine and (diagram.has_voltage or diagram.terminal)):
            return made(), None
        varying = made(step_varies=True)
        if varying.exchanges:
            return substep(diagram, varying, recorded, after_a_try=False), None
        return substep(diagram, varying, recorded, after_a_try=True), whole_step(diagram, made(), recorded)

    def _reads_last_move(self, forest: Forest) -> bool:
        return any(state(LAST_MOVE).value in self.cells[pool.population.name].program.places for pool in forest.pools)

    def _compiled_for_forest(
        self,
        population: Population,
        per_cell: frozenset[str],
        precautions: Precautions,
        kept: frozenset[str],
        recorded: frozenset[str],
    ) -> tuple[Update, CellProgram]:
        diagram = population.diagram
        settings = StepSettings(self.run.method, self.run.refine is not None, precautions.compensated, recorded)
        limits = limits_of(self.run.precision, self.run.backend)
        if population.pool is None:
            update = detector_update(diagram, settings)
            return update, compile_update(diagram, update, limits, per_cell)
        if population.pool is population.pool.forest.nodes:
            update = node_update(diagram, settings, keeps_move=self._reads_last_move(population.pool.forest))
        else:
            update = mechanism_update(diagram, population.schedule, kept, settings)
        return update, compile_mechanism(diagram, update, limits, per_cell, precautions.checked_taus)

    def compile(self, name: str) -> None:
        """Make a population's kernels. Populations of one kind share them."""
        population = self.network.populations[name]
        diagram = population.diagram
        per_cell, precautions = self._specialisation(name)
        forest = self._forests.get(name)
        if (
            self.run.refine
            and (obstacle := obstacle_to_refining(diagram))
            and (diagram.has_voltage or diagram.terminal)
        ):
            whose, _ = population.whereabouts(population.owned.start) if population.size else (shown_name(name), 0)
            raise population.place.error(f"'{whose}' has {obstacle}, which needs fixed steps. Leave out run.refine")
        traces = [each for each in self._sampled[name] if each.learner is None]
        meanings = {x: x.meaning(diagram) if x.meaning else diagram.variables[x.variable] for x in traces}
        kept = frozenset(channel for meaning in meanings.values() for channel in names_in(meaning, "received"))
        copies = {Symbol("received", channel): state(kept_copy_of(channel)) for channel in kept}
        meanings = {trace: substitute(meaning, copies) for trace, meaning in meanings.items()}
        states = frozenset(name for x in meanings.values() for name in names_in(x, "state") if self.run.refine)
        nodes_of = forest if forest and population is forest.nodes.population else None
        kind = diagram.signature, population.schedule, per_cell, precautions, kept, states, id(nodes_of)
        if kind not in self._compiled:
            try:
                if forest:
                    update, program = self._compiled_for_forest(population, per_cell, precautions, kept, states)
                else:
                    update, trial = self._updates(population, precautions, kept, states)
                    limits = limits_of(self.run.precision, self.run.backend)
                    program = compile_update(diagram, update, limits, per_cell, precautions.checked_taus, trial)
                self._compiled[kind] = update, program
            except ArithmeticError:
                raise population.place.error("the formulas of this cell overflow or divide by zero") from None
        plan = self.cells[name] = CellPlan(population, *self._compiled[kind], per_cell, precautions, meanings, forest)
        plan.probes = [probe for trace in traces for probe in _probes(trace, plan)]

    def grove_costs(self, forest: Forest) -> Indices:
        """Return the operations in a step of each owned grove."""
        costs = forest.layout.counts * _SOLVE_COST
        for pool in forest.pools:
            scatter = 0 if pool.is_membrane else _SCATTER_COST
            costs = costs + pool.counts * (self.cells[pool.population.name].program.cost + scatter)
        return costs

    def most_spikes_in(self, steps: int, population: str) -> int:
        """Return how many spikes one cell can fire in so many steps."""
        diagram = self.network.populations[population].diagram
        if not diagram.resets_voltage:
            return (steps if self.run.refine else int(steps / RINGING_STEPS + 1)) if diagram.spike else 0
        refractory = float(np.min(self.network.populations[population].refractory, initial=1e30)) / self.dt
        return min(steps, int(steps / max(refractory - 1, 1) + 1))

    def most_spikes(self, population: str, cells: int) -> int:
        """Return how many spikes these cells can fire in one epoch."""
        return cells * self.most_spikes_in(self.epoch, population)

    def channels(self, stage: str) -> list[str]:
        """Return the channels on which cells exchange values at a stage."""
        channels = dict.fromkeys(coupling.channel for coupling in self.network.couplings)
        return [name for name in channels if stage not in ("graded", "gap") or (name == GAP) == (stage == "gap")]

    def owned_ranges(self) -> list[list[range]]:
        """Return, by rank, the parts of `Network.offsets` that each process holds."""
        starts = {name: part.start for name, part in self.network.offsets().items()}
        owned = {
            name: population.owned for name, population in self.network.populations.items() if not population.is_local
        }
        return self.team.gather_all(
            [range(starts[name] + own.start, starts[name] + own.stop) for name, own in owned.items()]
        )

    def gap_sweeps(self) -> list[float]:
        """Return the weight of each sweep that solves for the gap currents, which is the same in every process."""
        return sweep_weights(max(self.team.gather_all(gap_strength(self.network, self.dt))), self.dt)
