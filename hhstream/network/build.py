"""From a validated config to a network, checking every name and value on the way."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any, TypeVar

from hhstream.config import schema
from hhstream.config.loading import Config
from hhstream.config.places import Place, Problems
from hhstream.errors import suggest
from hhstream.model.assembly import SynapseType, assemble, compile_synapse
from hhstream.model.cell_types import CellType, built_in_cell, built_in_names, compile_cell
from hhstream.model.diagram import INJECTED
from hhstream.model.schedule import make_schedule
from hhstream.network.inputs import build_input, refuse_overlaps
from hhstream.network.parts import Network, Population, Share
from hhstream.network.pitfalls import warn_of_pitfalls
from hhstream.network.populations import set_initial_state, set_parameters
from hhstream.network.projections import build_couplings, build_pathways, plan_projection
from hhstream.network.random_inputs import Needs, random_input_class
from hhstream.network.randomness import Stream
from hhstream.network.resources import MemoryBudget
from hhstream.network.sources import build_source

Found = TypeVar("Found")


def look_up(name: str, known: Mapping[str, Found], what: str, place: Place) -> Found:
    if name not in known:
        raise place.error(f"unknown {what} '{name}'. {suggest(name, known)}")
    return known[name]


class _NetworkBuilder:
    def __init__(self, config: Config, share: Share) -> None:
        self.spec, self.place = config.network, config.place / "network"
        self.seed, self.problems, self.budget = Stream((config.run.seed,)), Problems(), MemoryBudget()
        self.network = Network({}, {}, share)
        self.synapses: dict[str, SynapseType] = {}
        self.cells: dict[str, CellType] = {}  # by population
        self.incoming: dict[str, set[str]] = defaultdict(set)
        self.outgoing: dict[str, set[str]] = defaultdict(set)
        self.driven: dict[str, set[str]] = defaultdict(set)
        self.repeats: Counter[tuple[str, ...]] = Counter()

    def stream(self, *purpose: str) -> Stream:
        """Key by names, not by position in the file, so that adding a line changes no other draw."""
        self.repeats[purpose] += 1
        return Stream((*self.seed.purpose, *purpose, self.repeats[purpose]))

    def compile_types(self) -> None:
        own: dict[str, CellType] = {}
        for name, cell in self.spec.cells.items():
            with self.problems.collect():
                own[name] = compile_cell(cell, self.place / "cells" / name)
        for name, synapse in self.spec.synapses.items():
            with self.problems.collect():
                self.synapses[name] = compile_synapse(name, synapse, self.place / "synapses" / name)
        known = dict.fromkeys([*self.spec.cells, *built_in_names()])
        for name, population in self.spec.populations.items():
            with self.problems.collect():
                if population.cell is not None:
                    look_up(population.cell, known, "cell", self.place / "populations" / name / "cell")
                    if population.cell in own or population.cell not in self.spec.cells:
                        self.cells[name] = own.get(population.cell) or built_in_cell(population.cell)
        if not self.spec.populations:
            raise (self.place / "populations").error("a network needs at least one population")

    def cell_of(self, name: str, place: Place, *, needs_voltage: bool = True) -> CellType:
        look_up(name, self.spec.populations, "population", place)
        if name not in self.cells:
            raise place.error(f"'{name}' only emits spikes: it has no membrane. Use a population of cells here")
        if needs_voltage and not self.cells[name].channels:
            raise place.error(
                f"the cells of '{name}' have no channels, so no voltage. Only their parameters take input"
            )
        return self.cells[name]

    def note_projection(self, spec: schema.Projection, place: Place) -> None:
        synapse = look_up(spec.synapse, self.synapses, "synapse", place / "synapse")
        look_up(spec.source, self.spec.populations, "population", place / "source")
        if not synapse.spec.spiking or spec.source in self.cells:
            self.cell_of(spec.source, place / "source")
        if not synapse.spec.spiking:
            (self.incoming if synapse.spec.kind == "gap" else self.outgoing)[spec.source].add(spec.synapse)
        for target in spec.target:
            self.cell_of(target, place / "target")
            self.incoming[target].add(spec.synapse)

    def note_input(self, spec: schema.Input, place: Place) -> None:
        needs = Needs(port=spec.parameter or INJECTED)
        if spec.is_random:
            needs = random_input_class(spec.kind).needs(getattr(spec, spec.kind))
        for target in spec.target:
            cell = self.cell_of(target, place / "target", needs_voltage=needs.port in (None, INJECTED))
            if needs.synapse is not None:
                at = place / spec.kind / "synapse"
                synapse = look_up(needs.synapse, self.synapses, "synapse", at).spec
                if not synapse.spiking or synapse.short_term:
                    raise at.error(
                        "Poisson drive needs an exponential, alpha or biexponential synapse with no short_term. "
                        "For plastic input, project from a 'poisson' population"
                    )
                self.incoming[target].add(needs.synapse)
            if needs.port is not None:
                if needs.port != INJECTED:
                    look_up(needs.port, cell.diagram.parameters, "parameter", place / "parameter")
                self.driven[target].add(needs.port)

    def add_population(self, name: str, spec: schema.Population) -> None:
        place, stream, share = (self.place / "populations" / name, self.stream("population", name), self.network.share)
        if name not in self.cells:
            self.budget.claim(24 * (spec.size or 0), f"the sources in '{name}'", place / "size")
            self.network.sources[name] = build_source(name, spec, stream, place)
            return
        assert spec.size is not None
        cell = self.cells[name]
        if cell.channels:  # a synapse that `initial` names acts on the cells even if nothing projects to it
            named = {key.rpartition(".")[0] for key in spec.initial} - cell.channels.keys()
            self.incoming[name] |= {
                key for key, synapse in self.synapses.items() if key in named and synapse.spec.spiking
            }
        incoming, outgoing = (
            [s for key, s in self.synapses.items() if key in used[name]] for used in (self.incoming, self.outgoing)
        )
        diagram = assemble(cell, incoming, outgoing, self.driven[name])
        self.budget.claim(
            8 * (len(diagram.filters) + 6) * spec.size / share.ranks, f"the cells of '{name}'", place / "size"
        )
        owned = share.cells(spec.size, len(self.network.populations))
        parts = (cell, incoming, outgoing, self.driven[name], diagram, make_schedule(diagram))
        population = self.network.populations[name] = Population(name, spec.size, owned, place, *parts)
        set_parameters(population, spec, stream)
        warn_of_pitfalls(population)
        set_initial_state(population, spec, stream)

    def add_input(self, spec: schema.Input, place: Place) -> None:
        for name in spec.target:
            target = self.network.populations[name]
            target.inputs.append(build_input(spec, target, self.stream("input", spec.kind, name), place))

    def each(self, section: str, action: Any) -> None:
        for index, spec in enumerate(getattr(self.spec, section)):
            with self.problems.collect():
                action(spec, self.place / section / index)

    def build(self) -> Network:
        network, projections = self.network, []

        def add_projection(spec: schema.Projection, place: Place) -> None:
            for name in spec.target:
                stream = self.stream("projection", spec.source, name, spec.synapse)
                target, synapse = network.populations[name], self.synapses[spec.synapse]
                projections.append(plan_projection(spec, target, synapse, sizes[spec.source], stream, place))
                what = f"the {projections[-1].rule.expected_count:,.0f} connections here"
                self.budget.claim(projections[-1].estimated_bytes / network.share.ranks, what, place)

        self.compile_types()
        self.problems.report()
        self.each("projections", self.note_projection)
        self.each("inputs", self.note_input)
        self.problems.report()
        for name, spec in self.spec.populations.items():
            with self.problems.collect():
                self.add_population(name, spec)
        self.problems.report()
        sizes = network.sizes
        self.each("inputs", self.add_input)
        self.each("projections", add_projection)
        self.problems.report()
        for population in network.populations.values():
            refuse_overlaps(population.inputs)
        network.pathways = build_pathways([each for each in projections if each.synapse.spec.spiking], network)
        network.couplings = build_couplings([each for each in projections if not each.synapse.spec.spiking], network)
        return network


def build_network(config: Config, share: Share | None = None) -> Network:
    """Build the network, or this process's share of it."""
    return _NetworkBuilder(config, share or Share()).build()
