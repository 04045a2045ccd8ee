"""From a validated config to a network, checking every name and value on the way."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from hhstream.config import schema
from hhstream.config.extending import built_in_names
from hhstream.config.loading import Config
from hhstream.config.morphology_schema import Location
from hhstream.config.places import Place, Problems
from hhstream.errors import suggest
from hhstream.model.assembly import SpikeSettings, Wiring
from hhstream.model.cells.cell_types import CellType, built_in_cell, compile_cell
from hhstream.model.diagram import CLAMP_PORTS, INJECTED
from hhstream.model.scope import Shared
from hhstream.model.synapses.synapse_types import SynapseType, compile_synapse
from hhstream.morphology.shape import Indices
from hhstream.network.cells import populations
from hhstream.network.cells.cables import BranchedType, CableBuilder, Demands
from hhstream.network.cells.positions import build_positions
from hhstream.network.cells.shapes import shape_of
from hhstream.network.cells.spike_sources import build_source, poisson_trains
from hhstream.network.connections.couplings import build_couplings
from hhstream.network.connections.pathways import build_pathways, build_plastic
from hhstream.network.connections.projections import NOWHERE, Projection, plan_projections
from hhstream.network.connections.terminals import Terminals
from hhstream.network.hidden_parameters import warn_of_hidden_parameters
from hhstream.network.inputs.attaching import add_input, refuse_overlaps
from hhstream.network.inputs.random import Needs, random_input_class
from hhstream.network.inputs.signal_reading import Setting
from hhstream.network.parts import Network, Population, Share, SpikeSource, hidden_name
from hhstream.network.pitfalls import warn_of_pitfalls
from hhstream.network.randomness import Stream
from hhstream.network.values import Recipients, select_cells
from hhstream.resources import MemoryBudget

Known = TypeVar("Known")


def look_up(name: str, known: Mapping[str, Known], what: str, place: Place) -> Known:
    if name not in known:
        raise place.error(f"unknown {what} '{name}'. {suggest(name, known)}")
    return known[name]


class _NetworkBuilder:
    def __init__(self, config: Config, share: Share, refinement: int) -> None:
        warn_of_hidden_parameters(config)
        self.spec, self.place, self.dt, self.refinement = (
            config.network,
            config.place / "network",
            config.run.dt,
            refinement,
        )
        self.seed, self.problems, self.budget = Stream((config.run.seed,)), Problems(), MemoryBudget()
        self.network, self.shared = (
            Network({}, {}, share),
            Shared(self.spec.parameters, self.spec.functions, self.place),
        )
        self.synapses: dict[str, SynapseType] = {}
        self.cells: dict[str, CellType] = {}  # by population, as `branched` and `demands` are
        self.branched: dict[str, BranchedType] = {}
        self.demands: dict[str, Demands] = defaultdict(Demands)
        self.projections: list[Projection] = []
        self.repeats: Counter[tuple[str, ...]] = Counter()

    def stream(self, *purpose: str) -> Stream:
        """Key by names, not by position in the file, so that adding a line changes no other draw."""
        self.repeats[purpose] += 1
        return Stream((*self.seed.purpose, *purpose, self.repeats[purpose]))

    def compile_types(self) -> None:
        own: dict[str, CellType] = {}
        shaped: dict[str, BranchedType] = {}
        for name, cell in self.spec.cells.items():
            with self.problems.collect():
                own[name] = compile_cell(cell, self.place / "cells" / name, self.shared)
                if cell.morphology:
                    shaped[name] = BranchedType(cell, own[name], shape_of(cell, own[name].place, self.refinement))
        for name, synapse in self.spec.synapses.items():
            with self.problems.collect():
                self.synapses[name] = compile_synapse(name, synapse, self.place / "synapses" / name, self.shared)
        known = dict.fromkeys([*self.spec.cells, *built_in_names()])
        for name, population in self.spec.populations.items():
            with self.problems.collect():
                if population.cell is not None:
                    look_up(population.cell, known, "cell", self.place / "populations" / name / "cell")
                    if population.cell in own or population.cell not in self.spec.cells:
                        self.cells[name] = own.get(population.cell) or built_in_cell(population.cell)
                    if population.cell in shaped:
                        self.branched[name] = shaped[population.cell]
        if not self.spec.populations:
            raise (self.place / "populations").error("a network needs at least one population")

    def cell_of(self, name: str, place: Place, *, needs_voltage: bool = True) -> CellType:
        look_up(name, self.spec.populations, "population", place)
        if name not in self.cells:
            raise place.error(f"'{name}' only emits spikes: it has no membrane. Use a population of cells here")
        if needs_voltage and not self.cells[name].has_voltage:
            raise place.error(
                f"the cells of '{name}' have no channels, so no voltage. Only their parameters take input"
            )
        return self.cells[name]

    def compartments(self, name: str, at: Iterable[Location] | None, place: Place) -> Indices:
        if name in self.branched:
            return self.branched[name].shape.locate_all(at, place)
        if at is not None:
            raise place.error(f"the cells of '{name}' have no morphology, so they have no places. Leave this out")
        return NOWHERE

    def note_projection(self, spec: schema.Projection, place: Place) -> None:
        synapse = look_up(spec.synapse, self.synapses, "synapse", place / "synapse")
        look_up(spec.source, self.spec.populations, "population", place / "source")
        if not synapse.spec.spiking or spec.source in self.cells:
            self.cell_of(spec.source, place / "source")
        if not synapse.spec.spiking:
            demands, at = self.demands[spec.source], spec.source_at
            middle = at and [at._replace(share=0.5) if at.share is None else at]
            side = demands.incoming if synapse.spec.kind == "gap" else demands.outgoing
            side.setdefault(spec.synapse, []).append(self.compartments(spec.source, middle, place / "source_at"))
        elif spec.source_at:
            raise (place / "source_at").error(
                "spikes leave from the place that the source names under 'spike: {at: ...}'"
            )
        if spec.scatter and not spec.at:
            raise (place / "scatter").error("say over which sections or regions with 'at', such as 'at: all'")
        for target in spec.target:
            self.cell_of(target, place / "target")
            self.demands[target].incoming.setdefault(spec.synapse, []).append(
                self.compartments(target, spec.at, place / "at")
            )

    def note_input(self, spec: schema.Input, place: Place) -> None:
        needs = (
            random_input_class(spec.kind).needs(getattr(spec, spec.kind)) if spec.is_random else Needs(port=INJECTED)
        )
        for target in spec.target:
            cell = self.cell_of(target, place / "target", needs_voltage=spec.parameter is None)
            demands, compartments = self.demands[target], self.compartments(target, spec.at, place / "at")
            if needs.synapse is not None:
                at = place / spec.kind / "synapse"
                synapse = look_up(needs.synapse, self.synapses, "synapse", at).spec
                if not synapse.spiking or synapse.short_term or synapse.learning:
                    raise at.error(
                        "Poisson drive needs an exponential, alpha, "
                        "biexponential or kinetic synapse with no short_term "
                        "or learning. For plastic input, project from a 'poisson' population"
                    )
                demands.incoming.setdefault(needs.synapse, []).append(compartments)
            if spec.parameter is not None:
                look_up(spec.parameter, cell.diagram.parameters, "parameter", place / "parameter")
            if needs.port is not None:
                for port in CLAMP_PORTS if spec.clamp else [spec.parameter or needs.port]:
                    demands.driven.setdefault(port, []).append(compartments)

    def add_source(self, name: str, spec: schema.Population, stream: Stream, place: Place) -> None:
        positions = (
            spec.positions
            and spec.size
            and build_positions(spec.positions, spec.size, stream / "positions", place / "positions")
        )
        recipients = Recipients(spec.size or 0, None, positions.coordinates() if positions else {})
        source = self.network.sources[name] = build_source(
            name, spec, Setting(recipients, (0, math.inf), stream, self.shared), place
        )
        if spec.positions:
            self.network.positions[name] = positions or build_positions(
                spec.positions, source.size, stream / "positions", place / "positions"
            )

    def add_cells(self, name: str, spec: schema.Population, stream: Stream, place: Place) -> list[Population]:
        assert spec.size is not None
        cell, demands, network = self.cells[name], self.demands[name], self.network
        if cell.has_voltage:  # a synapse that `initial` names acts on the cells even if nothing projects to it
            for key in {key.rpartition(".")[0] for key in spec.initial} - {*cell.channels, *cell.currents}:
                if key in self.synapses and self.synapses[key].adds_up:
                    demands.incoming.setdefault(key, [self.compartments(name, None, place)])
        compartments = self.branched[name].shape.size if name in self.branched else 1
        each = 8 * (len(cell.diagram.filters) + len(demands.incoming) + 7) * compartments
        self.budget.claim(each * spec.size / network.share.ranks, f"the cells of '{name}'", place / "size")
        if spec.positions:
            network.positions[name] = build_positions(
                spec.positions, spec.size, stream / "positions", place / "positions"
            )
        spike = SpikeSettings(spec.spike.direction == "down", spec.spike.reset, place / "spike")
        owned, positions = network.share.cells(spec.size, len(network.populations)), network.positions.get(name)
        if name in self.branched:
            builder = CableBuilder(name, spec, self.branched[name], stream, place)
            return builder.build(
                demands, self.synapses, Wiring(spike=spike, shared=self.shared), owned, positions
            ).holders
        self.compartments(name, spec.spike.at and [spec.spike.at], place / "spike" / "at")
        wiring = replace(demands.wiring(self.synapses), spike=spike, shared=self.shared)
        population = populations.new_population(name, spec.size, owned, place, cell, wiring)
        population.positions = positions
        populations.set_area(population, spec, stream)
        with self.problems.collect():
            populations.set_threshold(population, spec, stream)
        populations.set_parameters(population, spec.parameters, stream)
        warn_of_pitfalls(population)
        populations.set_initial_state(population, populations.given_states(population, spec.initial, stream), spec.cell)
        if not self.problems.messages:
            populations.check_reset(population)
        return [population]

    def add_population(self, name: str, spec: schema.Population) -> None:
        place, stream = self.place / "populations" / name, self.stream("population", name)
        if name not in self.cells:
            self.budget.claim(24 * (spec.size or 0), f"the sources in '{name}'", place / "size")
            self.add_source(name, spec, stream, place)
            return
        for population in self.add_cells(name, spec, stream, place):
            self.network.populations[population.name] = population
            populations.add_channel_noise(population, stream / population.name, self.dt)

    def add_drive_as_sources(self, spec: schema.Input, target: Population, stream: Stream, place: Place) -> None:
        """Give each cell a spike source of its own, for Poisson drive that the cells' kernels cannot draw."""
        assert spec.poisson
        if len(self.compartments(target.name, spec.at, place / "at")) > 1:
            raise (place / "at").error(
                "this Poisson drive acts on one place. To scatter it, project from a 'poisson' population"
            )
        cells = select_cells(spec.cells, target.size, target.name, place / "cells")
        cells = np.arange(target.size) if cells is None else cells
        name, window = (
            hidden_name(target.name, f"drive {len(self.network.sources)}"),
            (spec.start, math.inf if spec.stop is None else spec.stop),
        )
        setting = Setting(
            Recipients(len(cells), None, target.recipients().part(cells).coordinates), window, stream, self.shared
        )
        self.network.sources[name] = SpikeSource(
            name, len(cells), poisson_trains(spec.poisson.rate, setting, place / "poisson" / "rate")
        )
        connect = schema.Connect.model_construct(pairs=np.stack([np.arange(len(cells)), cells], axis=1))
        keys: dict[str, Any] = {
            "synapse": spec.poisson.synapse,
            "connect": connect,
            "weight": spec.poisson.weight,
            "at": spec.at,
        }
        self.add_projection(
            schema.Projection.model_construct(source=name, target=(target.name,), **keys), place / "poisson"
        )

    def add_input(self, spec: schema.Input, place: Place) -> None:
        for name in spec.target:
            target, stream, drive = self.network.populations[name], self.stream("input", spec.kind, name), spec.poisson
            if drive and (isinstance(drive.rate, schema.VARYING) or not self.synapses[drive.synapse].adds_up):
                self.add_drive_as_sources(spec, target, stream, place)
            else:
                add_input(spec, target, stream, place, self.dt)

    def add_projection(self, spec: schema.Projection, place: Place) -> None:
        for name in spec.target:
            stream, target = self.stream("projection", spec.source, name, spec.synapse), self.network.populations[name]
            parts = plan_projections(spec, target, self.synapses[spec.synapse], self.network, stream, place)
            what = f"the {parts[0].rule.expected_count:,.0f} connections here"
            self.budget.claim(parts[0].estimated_bytes / self.network.share.ranks, what, place)
            self.projections += parts

    def each(self, section: str, action: Callable[[Any, Place], None]) -> None:
        for index, spec in enumerate(getattr(self.spec, section)):
            with self.problems.collect():
                action(spec, self.place / section / index)

    def connect(self) -> None:
        network, terminals = self.network, Terminals(self.network)
        direct = [each for each in self.projections if each.synapse.adds_up]
        coupled = [
            terminals.attach(x) if x.synapse.spec.spiking else x for x in self.projections if not x.synapse.adds_up
        ]
        network.pathways = (
            build_pathways([each for each in direct if not each.synapse.learning], network) + terminals.pathways()
        )
        network.plastic = [build_plastic(each, network) for each in direct if each.synapse.learning]
        network.couplings = build_couplings(coupled, network)

    def plan(self) -> Network:
        self.compile_types()
        self.problems.report()
        self.each("projections", self.note_projection)
        self.each("inputs", self.note_input)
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
