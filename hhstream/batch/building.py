"""Building a stack from one member's network, and giving it other values."""

import copy
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from hhstream.batch.connections import StackedProjection, WeightTable, is_drawn
from hhstream.batch.inputs import StackedInput, members_of_sweep, section_of, with_own_noise
from hhstream.batch.members import Indices
from hhstream.batch.signals import StackedTrains
from hhstream.batch.streams import Entries, Members, MemberStream
from hhstream.batch.variation import Effect
from hhstream.config import morphology_schema, schema
from hhstream.config.loading import Config
from hhstream.config.places import Place
from hhstream.network.build import _NetworkBuilder
from hhstream.network.cells import populations
from hhstream.network.cells.positions import Positions, build_positions
from hhstream.network.cells.rosters import Roster
from hhstream.network.connections.projections import Projection
from hhstream.network.forest.demands import Demands
from hhstream.network.inputs.attaching import refuse_overlaps
from hhstream.network.parts import Input, Population, Share, SpikeSource
from hhstream.network.randomness import Stream


def _parameters_of_the_start(population: Population, spec: schema.Population) -> set[str]:
    """Return the parameters that the initial state depends on, or the time constants that are checked there."""
    formulas = []
    for name, each in population.diagram.filters.items():
        formulas += [formula for formula in (each.initial, each.tau) if formula is not None]
        if name not in spec.initial and each.initial is None and each.kind not in ("synapse", "release"):
            formulas += [each.change, each.rate]
    return {symbol.name for formula in formulas for symbol in formula.symbols}


class TemplateBuilder(_NetworkBuilder):
    """Builds one member alone. `input_sweeps` has, by an input's number, the only sweep in which it acts."""

    def __init__(self, config: Config, input_sweeps: Mapping[int, int]) -> None:
        super().__init__(config, Share(), 1)
        self.config = config
        self.input_sweeps = input_sweeps
        self.plan()
        self.connect()

    def sweep_of(self, input_place: Place) -> int | None:
        return self.input_sweeps.get(int(input_place.path[-1]))

    def add_input(self, spec: schema.Input, place: Place) -> None:
        if self.sweep_of(place) is None:  # the clamps of different sweeps would clash here
            super().add_input(spec, place)


class _OneMember(_NetworkBuilder):
    """A view of the template with a member's seed and values, in which to draw a source or a projection again."""

    def __init__(self, stack: "StackBuilder", member: int) -> None:
        vars(self).update(vars(stack.template))
        self.seed = Stream((stack.members.seed(member),))
        self.shared = replace(self.shared, parameters=stack.members.parameters_of(member))
        self.repeats = Counter(stack.repeats)
        self.budget = copy.copy(self.budget)
        self.projections = []
        positions = stack.positions_of(member)
        self.network = replace(self.network, sources=dict(stack.single_sources), positions=dict(positions))
        self.network.populations = {
            name: replace(each, positions=positions[name]) if name in positions else each
            for name, each in self.network.populations.items()
        }


class StackBuilder(_NetworkBuilder):
    """Builds all members as one network.

    Attributes:
        member_of: by population, the member that each cell belongs to.
        fixed_names: the names whose values are built in. Other values for them need another stack.
    """

    def __init__(self, template: TemplateBuilder, members: Members) -> None:
        super().__init__(template.config, Share(), 1)
        self.template = template
        self.members = members
        self.single_sources: dict[str, SpikeSource] = {}  # as the first member has them
        self.fixed_names = set(members.seed_names)
        self.member_of: dict[str, Indices] = {}
        self.stacked: list[StackedProjection] = []
        self._positions: dict[int, dict[str, Positions | None]] = {}  # by seed
        self._streams: dict[str, Stream] = {}  # by population
        self._starting_parameters: dict[str, set[str]] = {}
        self._channel_noise: dict[str, list[Input]] = {}
        self._inputs: list[StackedInput] = []
        self.plan()
        self._attach_inputs()
        self.connect()
        self._terminals = [each for each in self.network.populations.values() if each.diagram.terminal]
        for terminals in self._terminals:
            self.member_of[terminals.name] = self._members_of_terminals(terminals)
            self._set_terminal_values(terminals)
        self.weights = WeightTable(self.network, self.stacked)

    def compile_types(self) -> None:
        self.synapses = self.template.synapses
        self.rosters = {}
        for name, roster in self.template.rosters.items():
            if len(roster.parts) > 1 or roster.parts[0].branched:
                raise (self.place / "populations" / name).error("a batch cannot hold branched or mixed cells yet")
            part = replace(roster.parts[0], demands=Demands())
            self.rosters[name] = Roster(name, roster.size * len(self.members), [part])

    def stream(self, *purpose: str) -> MemberStream:
        return MemberStream(super().stream(*purpose).purpose, self.members, self.members.all)

    def _varies(self, place: Place) -> bool:
        return bool(self.members.variation.sites_under(place.path))

    # Cells

    def positions_of(self, member: int) -> dict[str, Positions | None]:
        """Return where a member's cells are. Random positions follow its seed."""
        seed = self.members.seed(member)
        if seed not in self._positions:
            positions = self._positions[seed] = dict(self.template.network.positions)
            for name, spec in self.spec.populations.items():
                if spec.positions and spec.positions.random:
                    stream = Stream((seed, "population", name, 1, "positions"))
                    size, place = self.template.network.sizes[name], self.place / "populations" / name / "positions"
                    positions[name] = build_positions(spec.positions, size, stream, place)
        return self._positions[seed]

    def add_cells(self, roster: Roster, spec: schema.Population, stream: Stream, place: Place) -> list[Population]:
        name = roster.name
        changes: dict[str, object] = {}
        if spec.positions:
            each = [self.positions_of(member)[name] for member in range(len(self.members))]
            points = np.concatenate([positions.points for positions in each if positions])
            changes["positions"] = morphology_schema.Positions.model_construct(points=points)
        self._streams[name] = stream
        self.member_of[name] = np.repeat(self.members.all, self.template.rosters[name].size)
        return super().add_cells(roster, spec.model_copy(update=changes), stream, place)

    def add_population(self, name: str, spec: schema.Population) -> None:
        super().add_population(name, spec)
        if population := self.network.populations.get(name):
            self._starting_parameters[name] = _parameters_of_the_start(population, spec)
            self._channel_noise[name] = [with_own_noise(each, population, self.members) for each in population.inputs]

    def _refresh_cells(self, population: Population) -> None:
        """Repeat those steps of `add_cells` that a varied value reaches."""
        spec, stream, place = self.spec.populations[population.name], self._streams[population.name], population.place
        has_new_area = self._varies(place / "area")
        if has_new_area:
            populations.set_area(population, spec, stream)
        if self._varies(place / "spike"):
            populations.set_threshold(population, spec, stream)
        has_changed = has_new_area or self._varies(place / "initial")
        for name, known in population.diagram.parameters.items():
            is_own = name in spec.parameters
            value, at = (spec.parameters[name], place / "parameters" / name) if is_own else (known.default, known.place)
            if has_new_area or self._varies(at):
                population.parameters[name] = populations.read_parameter(
                    population, name, value, stream / "parameters", at
                )
                has_changed |= name in self._starting_parameters[population.name]
        if has_changed:
            populations.set_initial_state(
                population, populations.given_states(population, spec.initial, stream), str(spec.cell)
            )
        populations.check_reset(population)

    def _members_of_terminals(self, terminals: Population) -> Indices:
        """A terminal belongs to the member of the one cell whose spikes reach it."""
        (receptor,) = terminals.diagram.receptors
        pathway = next(each for each in self.network.pathways if each.synapse.name == receptor)
        by_member = pathway.starts[:: max((len(pathway.starts) - 1) // len(self.members), 1)]
        return np.repeat(self.members.all, np.diff(by_member)) if terminals.size else np.arange(0)

    def _set_terminal_values(self, terminals: Population) -> None:
        stream = MemberStream((0,), self.members, self.members.all)
        varied = {name: known for name, known in terminals.diagram.parameters.items() if self._varies(known.place)}
        for name, known in varied.items():
            values = populations.parameter_values(terminals, name, known.default, known.place)
            by_member = stream.table(values, Entries(np.arange(1), 1))
            terminals.parameters[name] = by_member[self.member_of[terminals.name], 0]
        if varied:
            populations.set_initial_state(terminals, populations.given_states(terminals, {}, stream), terminals.name)

    # Spike sources and inputs

    def _stack_source(self, groups: list[Indices], build: Callable[[_OneMember, int], None]) -> list[_OneMember]:
        """Let the first member of each group `build` a source, and give that to the whole group."""
        builders = [_OneMember(self, group[0]) for group in groups]
        for builder, group in zip(builders, groups, strict=True):
            build(builder, group[0])
        (name,) = builders[0].network.sources.keys() - self.single_sources.keys()
        single = self.single_sources[name] = builders[0].network.sources[name]
        trains = [
            (builder.network.sources[name].trains, group) for builder, group in zip(builders, groups, strict=True)
        ]
        size = single.size * len(self.members)
        self.network.sources[name] = SpikeSource(name, size, StackedTrains(trains, single.size))
        return builders

    def add_source(self, name: str, spec: schema.Population, stream: Stream, place: Place) -> None:
        assert isinstance(stream, MemberStream)
        names = self.members.variation.names_under(place.path)
        self.fixed_names.update(names)

        def build(builder: _OneMember, member: int) -> None:
            own = section_of(member, self.members, schema.Population, place) if names else spec
            builder.add_source(name, own, stream.of_member(member), place)

        seed = self.members.seed_names if spec.poisson is not None else []
        self._stack_source(self.members.table.groups(names + seed), build)

    def add_drive_as_sources(self, spec: schema.Input, target: str, stream: Stream, place: Place) -> None:
        assert isinstance(stream, MemberStream)
        members, variation = self.members, self.members.variation
        names = variation.names_under(place.path, Effect.TIMING)
        names += variation.names_under((place / "poisson" / "rate").path)
        self.fixed_names.update(names)

        def build(builder: _OneMember, member: int) -> None:
            own = section_of(member, members, schema.Input, place) if names else spec
            builder.add_drive_as_sources(own, target, stream.of_member(member), place)

        groups = members.table.groups(
            names + members.seed_names, members_of_sweep(members, self.template.sweep_of(place))
        )
        if groups:
            first = self._stack_source(groups, build)[0]
            self._stack_projections([(first.projections, members.all)])
            self.repeats = first.repeats

    def add_input(self, spec: schema.Input, place: Place) -> None:
        drive = spec.poisson
        for name in spec.target:
            target, stream = self.network.populations[name], self.stream("input", spec.kind, name)
            if drive and (isinstance(drive.rate, schema.VARYING) or not self.synapses[drive.synapse].adds_up):
                self.add_drive_as_sources(spec, name, stream, place)
            else:
                self._inputs.append(StackedInput(spec, target, stream, place, self.template.sweep_of(place)))

    def _attach_inputs(self) -> None:
        """Give each population its inputs. Those that no varied value reaches are built only once."""
        inputs = {name: list(noise) for name, noise in self._channel_noise.items()}
        changed = set()
        for each in self._inputs:
            if each.built is None or each.varies:
                each.build()
                changed.add(each.target.name)
            inputs[each.target.name] += each.built or []
        for name, own in inputs.items():
            self.network.populations[name].inputs[:] = own
            if name in changed:
                refuse_overlaps(own)

    # Connections

    def _stack_projections(self, drawn: list[tuple[list[Projection], Indices]]) -> None:
        """`drawn` has the parts of one projection of the config, for each group of members that drew it alike."""
        for number, single in enumerate(drawn[0][0]):
            purpose = single.rule.stream.purpose
            versions = [(parts[number], MemberStream(purpose, self.members, group)) for parts, group in drawn]
            first = self.stacked[-1].places.stop if self.stacked else 0
            self.stacked.append(StackedProjection.of(versions, self.network, first))
            self.projections.append(self.stacked[-1])
            self.fixed_names.update(self.members.variation.names_under(single.delay.place.path))

    def add_projection(self, spec: schema.Projection, place: Place) -> None:
        def drawn_by(member: int) -> _OneMember:
            builder = _OneMember(self, member)
            builder.add_projection(spec, place)
            return builder

        first = drawn_by(0)
        drawn = [(first.projections, self.members.all)]
        if self.members.seed_names and any(map(is_drawn, first.projections)):
            groups = self.members.table.groups(self.members.seed_names)
            drawn = [(drawn_by(group[0]).projections, group) for group in groups]
        self._stack_projections(drawn)
        self.repeats = first.repeats

    def refresh(self) -> None:
        """Give the network the members' present values, but for those of `fixed_names`."""
        for name in self._streams:
            self._refresh_cells(self.network.populations[name])
        for terminals in self._terminals:
            self._set_terminal_values(terminals)
        self._attach_inputs()
        self.weights.fill([each for each in self.stacked if "weight" in each.varied])
