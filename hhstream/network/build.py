"""From a validated config to a network, checking every name and value on the way."""

import math
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from hhstream.config import schema
from hhstream.config.loading import Config
from hhstream.config.places import Place, Problems
from hhstream.errors import InputError
from hhstream.model.scope import Shared
from hhstream.model.synapses.synapse_types import SynapseType, compile_synapse
from hhstream.network.cells import populations
from hhstream.network.cells.building import CellBuilder
from hhstream.network.cells.positions import build_positions
from hhstream.network.cells.rosters import CellTypes, Roster
from hhstream.network.cells.spike_sources import build_source, poisson_trains
from hhstream.network.connections.couplings import build_couplings
from hhstream.network.connections.pathways import build_pathways, build_plastic
from hhstream.network.connections.planning import needs_instances, plan_projections
from hhstream.network.connections.projections import Projection
from hhstream.network.connections.terminals import Terminals
from hhstream.network.forest import starting
from hhstream.network.forest.growing import Sharing, grow_forests
from hhstream.network.given_units import Uses
from hhstream.network.hidden_parameters import warn_of_hidden_parameters
from hhstream.network.inputs.attaching import add_input, refuse_overlaps
from hhstream.network.inputs.signal_reading import Setting
from hhstream.network.noting import Noter
from hhstream.network.parts import Network, Population, Share, SpikeSource, hidden_name
from hhstream.network.randomness import Stream
from hhstream.network.values import Recipients, select_cells
from hhstream.resources import MemoryBudget, usable_cores


class _NetworkBuilder:
    def __init__(self, config: Config, share: Share, refinement: int) -> None:
        warn_of_hidden_parameters(config)
        self.config = config
        self.spec = config.network
        self.place = config.place / "network"
        self.dt = config.run.dt
        self.refinement = refinement
        self.seed = Stream((config.run.seed,))
        self.problems = Problems()
        self.budget = MemoryBudget()
        self.network = Network({}, {}, share, refinement=refinement)
        self.shared = Shared(self.spec.parameters, self.spec.functions, self.place)
        self.synapses: dict[str, SynapseType] = {}
        self.rosters: dict[str, Roster] = {}  # of the populations of cells
        self.projections: list[Projection] = []
        self.repeats: Counter[tuple[str, ...]] = Counter()
        self._waiting_inputs: list[tuple[schema.Input, Population, Stream, Place]] = []  # for their forest

    def stream(self, *purpose: str) -> Stream:
        """Key by names, not by position in the file, so that adding a line changes no other draw."""
        self.repeats[purpose] += 1
        return Stream((*self.seed.purpose, *purpose, self.repeats[purpose]))

    def _targets_of_own_synapses(self) -> set[str]:
        """Return the populations on which each connection needs a synapse of its own."""
        targets: set[str] = set()
        for index, spec in enumerate(self.spec.projections):
            with suppress(InputError):  # which is reported when the projection is planned
                synapse = self.synapses.get(spec.synapse)
                if synapse and needs_instances(spec, synapse, self.place / "projections" / index):
                    targets.update(spec.target)
        return targets

    def compile_types(self) -> None:
        """Turn the cell and synapse types into formulas, and sort the cells of each population by their type."""
        types = CellTypes(self.spec.cells, self.place / "cells", self.shared, self.refinement)
        for name, cell in self.spec.cells.items():
            with self.problems.collect():
                types.compiled(name)
                if cell.morphology and cell.morphology.form:
                    types.shape(name)
        faulty = bool(self.problems.messages)
        for name, synapse in self.spec.synapses.items():
            with self.problems.collect():
                self.synapses[name] = compile_synapse(name, synapse, self.place / "synapses" / name, self.shared)
        with_instances = self._targets_of_own_synapses()
        for name, spec in self.spec.populations.items():
            place = self.place / "populations" / name
            with self.problems.collect():
                if spec.cell is not None and not faulty:
                    needs_forest = name in with_instances or bool(spec.detectors)
                    self.rosters[name] = types.roster(name, spec, place, needs_forest=needs_forest)
                for key in spec.detectors:
                    if f"{name}.{key}" in self.spec.populations:
                        raise (place / "detectors" / key).error(f"'{name}.{key}' is a population too. Rename one")
        if not self.spec.populations:
            raise (self.place / "populations").error("a network needs at least one population")

    def note_demands(self) -> None:
        """Find out which synapses, inputs and traces each population has to be ready for."""
        noter = Noter(self.spec, self.rosters, self.synapses)
        self.each("projections", noter.projection)
        self.each("inputs", noter.input)
        for index, trace in enumerate(self.config.record.traces):
            noter.trace(trace, self.config.place / "record" / "traces" / index)
        for name, roster in self.rosters.items():
            noter.initial_synapses(roster, self.place / "populations" / name)

    def add_source(self, name: str, spec: schema.Population, stream: Stream, place: Place) -> None:
        """Add a population that only emits spikes. With no `size`, its positions have to wait for its spikes."""
        positions = None
        if spec.positions and spec.size:  # a Poisson rate may depend on them
            positions = build_positions(spec.positions, spec.size, stream / "positions", place / "positions")
        recipients = Recipients(spec.size or 0, None, positions.coordinates() if positions else {})
        source = build_source(name, spec, Setting(recipients, (0, math.inf), stream, self.shared), place)
        self.network.sources[name] = source
        if spec.positions:
            if positions is None:
                positions = build_positions(spec.positions, source.size, stream / "positions", place / "positions")
            self.network.positions[name] = positions

    def uses_of(self, name: str) -> Uses:
        inputs = enumerate(self.spec.inputs)
        traces = enumerate(self.config.record.traces)
        at_traces = self.config.place / "record" / "traces"
        return Uses(
            spec=self.spec.populations[name],
            place=self.place / "populations" / name,
            inputs=[(each, self.place / "inputs" / index) for index, each in inputs if name in each.target],
            traces=[(each, at_traces / index) for index, each in traces if each.population == name],
            shared=self.shared,
        )

    def add_cells(self, roster: Roster, spec: schema.Population, stream: Stream, place: Place) -> list[Population]:
        """Build the parts of one population of cells, if there is memory for them."""
        if spec.nodes:
            from hhstream.network.cells.sonata_nodes import with_poses_of_nodes

            spec = with_poses_of_nodes(spec, roster, place)
        needed = 0.0
        for part in roster.parts:
            size = len(part.members.cells) if part.members else roster.size
            rows = len(part.cell.diagram.filters) + 7
            needed += 8 * rows * part.branched.first_ids[-1] if part.branched else 0
            needed += 8 * (rows + len(part.demands.incoming)) * size
        self.budget.claim(needed / self.network.share.ranks, f"the cells of '{roster.name}'", place / "size")
        if spec.positions:
            positions = build_positions(spec.positions, roster.size, stream / "positions", place / "positions")
            self.network.positions[roster.name] = positions
        uses = self.uses_of(roster.name)
        builder = CellBuilder(
            roster=roster,
            spec=spec,
            network=self.network,
            synapses=self.synapses,
            shared=self.shared,
            stream=stream,
            place=place,
            problems=self.problems,
            uses=uses,
        )
        return builder.build()

    def add_population(self, name: str, spec: schema.Population) -> None:
        place = self.place / "populations" / name
        stream = self.stream("population", name)
        if name not in self.rosters:
            self.budget.claim(24 * (spec.size or 0), f"the sources in '{name}'", place / "size")
            self.add_source(name, spec, stream, place)
            return
        for population in self.add_cells(self.rosters[name], spec, stream, place):
            self.network.populations[population.name] = population
            populations.add_channel_noise(population, stream / population.name, self.dt)

    def add_drive_as_sources(self, spec: schema.Input, target: str, stream: Stream, place: Place) -> None:
        """Give each cell a spike source of its own, for Poisson drive that the cells' kernels cannot draw."""
        assert spec.poisson
        found = self.rosters[target].find(spec.at, place / "at")
        if any(np.diff(places.starts).max(initial=0) > 1 for _, places in found):
            raise (place / "at").error(
                "this Poisson drive acts on one place. To scatter it, project from a 'poisson' population"
            )
        size = self.network.size_of(target)
        cells = select_cells(spec.cells, size, target, place / "cells")
        cells = np.arange(size) if cells is None else cells
        name = hidden_name(target, f"drive {len(self.network.sources)}")
        window = spec.start, math.inf if spec.stop is None else spec.stop
        positions = self.network.positions.get(target)
        recipients = Recipients(len(cells), None, positions.coordinates(cells) if positions else {})
        setting = Setting(recipients, window, stream, self.shared)
        trains = poisson_trains(spec.poisson.rate, setting, place / "poisson" / "rate")
        self.network.sources[name] = SpikeSource(name, len(cells), trains)
        projection = schema.Projection.model_construct(
            source=name,
            target=(target,),
            synapse=spec.poisson.synapse,
            connect=schema.Connect.model_construct(pairs=np.stack([np.arange(len(cells)), cells], axis=1)),
            weight=spec.poisson.weight,
            at=spec.at,
        )
        self.add_projection(projection, place / "poisson")

    def add_input(self, spec: schema.Input, place: Place) -> None:
        drive = spec.poisson
        for name in spec.target:
            stream = self.stream("input", spec.kind, name)
            if drive and (isinstance(drive.rate, schema.VARYING) or not self.synapses[drive.synapse].adds_up):
                self.add_drive_as_sources(spec, name, stream, place)
                continue
            for target in self.network.parts_of(name):
                if target.branched or spec.parameter is None or spec.parameter in target.diagram.parameters:
                    self.add_input_to(target, spec, stream, place)

    def add_input_to(self, target: Population, spec: schema.Input, stream: Stream, place: Place) -> None:
        """Attach an input to one part of a population. Branched cells get theirs once their forest is laid out."""
        if target.branched:
            self._waiting_inputs.append((spec, target, stream, place))
        else:
            add_input(spec, target, stream, place, self.dt)

    def add_projection(self, spec: schema.Projection, place: Place) -> None:
        for name in spec.target:
            stream = self.stream("projection", spec.source, name, spec.synapse)
            parts = plan_projections(spec, name, self.synapses[spec.synapse], self.network, stream, place)
            if parts:
                what = f"the {parts[0].rule.expected_count:,.0f} connections here"
                self.budget.claim(parts[0].estimated_bytes / self.network.share.ranks, what, place)
            self.projections += parts

    def each(self, section: str, action: Callable[[Any, Place], None]) -> None:
        """Do something for each entry of `projections` or `inputs`, and collect the faults."""
        for index, spec in enumerate(getattr(self.spec, section)):
            with self.problems.collect():
                action(spec, self.place / section / index)

    def grow(self) -> None:
        """Lay out the branched cells, and give them their values, their inputs and their start."""
        run = self.config.run
        threads = run.threads if isinstance(run.threads, int) else max(usable_cores() // self.network.share.ranks, 1)
        if self.network.share.ranks > 1 and not isinstance(run.threads, int):
            threads = 1  # all processes have to make the same cuts, whatever their machines
        grow_forests(self.network, self.projections, Sharing(threads, refines=run.refine is not None))
        pools = [pool for forest in self.network.forests for pool in forest.pools]
        for pool in pools:
            with self.problems.collect():
                pool.population.parameters = starting.pool_parameters(pool)
                starting.add_channel_noise(pool, self.dt)
        for waiting in self._waiting_inputs:
            with self.problems.collect():
                add_input(*waiting, self.dt)
        self.problems.report()
        for pool in pools:
            refuse_overlaps(pool.population.inputs)
        for forest in self.network.forests:
            starting.set_initial_states(forest)

    def connect(self) -> None:
        """Draw the connections: as pathways where spikes add up in the target, and otherwise as couplings."""
        self.grow()
        network = self.network
        terminals = Terminals(self.network)
        direct = [each for each in self.projections if each.synapse.adds_up]
        coupled = []
        for projection in self.projections:
            if not projection.synapse.adds_up:
                coupled.append(terminals.attach(projection) if projection.synapse.spec.spiking else projection)
        fixed = [each for each in direct if not each.synapse.learning]
        network.pathways = build_pathways(fixed, network) + terminals.pathways()
        network.plastic = [build_plastic(each, network) for each in direct if each.synapse.learning]
        network.couplings = build_couplings(coupled, network)

    def plan(self) -> Network:
        """Build all but the connections. Each stage reports all its faults together, before the next begins."""
        self.compile_types()
        self.problems.report()
        self.note_demands()
        self.problems.report()
        for name, spec in self.spec.populations.items():
            with self.problems.collect():
                self.add_population(name, spec)
        self.problems.report()
        self.each("inputs", self.add_input)
        self.each("projections", self.add_projection)
        self.problems.report()
        for population in self.network.populations.values():
            refuse_overlaps(population.inputs)
        self.network.projections = list(self.projections)
        return self.network


def plan_network(config: Config) -> Network:
    """Build the cells, and plan the projections without drawing them."""
    return _NetworkBuilder(config, Share(), 1).plan()


def build_network(config: Config, share: Share | None = None, *, refinement: int = 1) -> Network:
    """Build the network, or this process's share of it. `refinement` multiplies the compartments of every section."""
    builder = _NetworkBuilder(config, share or Share(), refinement)
    network = builder.plan()
    builder.connect()
    return network


def rebuild_network(config: Config, running: Network, inputs: list[schema.Input]) -> Network:
    """Build a running network again, with the values that it has now, and with instances for further inputs.

    Its point cells stay the very same objects.
    """
    builder = _NetworkBuilder(config, running.share, running.refinement)
    network = builder.plan()
    planted = [(name, each.branched) for name, each in network.populations.items() if each.branched]
    for _, branched in planted:
        _ = branched.holders  # fixed before the changes, so that the noise goes on as it was
    noter = Noter(builder.spec, builder.rosters, builder.synapses)
    for spec in inputs:
        noter.input(spec, Place.of_argument("advance") / "inputs" / spec.target[0])
    for name, branched in planted:
        earlier = running.populations[name].branched
        assert earlier is not None
        branched.take_over(earlier)
    builder.connect()
    in_forests = {name for forest in network.forests for name in forest.bounds_by_name}
    for name in network.populations.keys() - in_forests:
        network.populations[name] = running.populations[name]
    network.mixtures = {name: [network.populations[x.name] for x in parts] for name, parts in network.mixtures.items()}
    return network
