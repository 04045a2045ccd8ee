"""Building a stack from one member's network, and giving it other values."""

import copy
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from hhstream.batch.connections import StackedProjection, WeightTable, is_drawn
from hhstream.batch.forests import ForestRefresher, number_as_alone, tell_members_apart
from hhstream.batch.inputs import StackedInput, members_of_sweep, section_of, with_own_noise
from hhstream.batch.layout import Layout, stacked_roster
from hhstream.batch.members import Indices
from hhstream.batch.points import CellRefresher, TerminalRefresher
from hhstream.batch.signals import StackedTrains
from hhstream.batch.streams import Members, MemberStream
from hhstream.batch.variation import Effect
from hhstream.config import morphology_schema, schema
from hhstream.config.loading import Config
from hhstream.config.places import Place
from hhstream.network.build import _NetworkBuilder
from hhstream.network.cells.positions import Positions, build_positions
from hhstream.network.cells.rosters import Roster
from hhstream.network.connections.projections import Projection
from hhstream.network.inputs.attaching import refuse_overlaps
from hhstream.network.parts import Input, Population, Share, SpikeSource
from hhstream.network.randomness import Stream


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


class StackBuilder(_NetworkBuilder):
    """Builds all members as one network.

    Attributes:
        fixed_names: the names whose values are built in. Other values for them need another stack.
    """

    def __init__(self, template: TemplateBuilder, members: Members) -> None:
        super().__init__(template.config, Share(), 1)
        self.template = template
        self.members = members
        self.layout = Layout(self.network, len(members))
        self.single_sources: dict[str, SpikeSource] = {}  # as the first member has them
        self.fixed_names = set(members.seed_names)
        self._stacked: list[StackedProjection] = []
        self._positions: dict[int, dict[str, Positions | None]] = {}  # by seed
        self._refreshers: list[CellRefresher | TerminalRefresher | ForestRefresher] = []
        self._inputs: list[StackedInput] = []
        self.plan()
        self.connect()
        self._refreshers += [ForestRefresher(forest, members) for forest in self.network.forests]
        self._channel_noise: dict[str, list[Input]] = {}  # which is all that they have so far
        for name, population in self.network.populations.items():
            self._channel_noise[name] = [with_own_noise(x, population, members, self.layout) for x in population.inputs]
            if population.diagram.terminal:
                self._refreshers.append(TerminalRefresher(population, self.layout.members_of(population), members))
                self._refreshers[-1].refresh()
        self._attach_inputs()
        self._weights = WeightTable(self.network, self._stacked)

    def compile_types(self) -> None:
        self.synapses = self.template.synapses
        self.rosters = {name: stacked_roster(each, self.members.all) for name, each in self.template.rosters.items()}

    def note_demands(self) -> None:
        """The rosters have brought the template's."""

    def stream(self, *purpose: str) -> MemberStream:
        return MemberStream(super().stream(*purpose).purpose, self.members, self.members.all)

    def _build_in(self, place: Place) -> None:
        """Note that the values under a place cannot be exchanged later."""
        self.fixed_names.update(self.members.variation.names_under(place.path))

    # Cells

    def positions_of(self, member: int) -> dict[str, Positions | None]:
        """Return where a member's cells are. Random positions follow its seed."""
        seed = self.members.seed(member)
        if seed not in self._positions:
            positions = self._positions[seed] = dict(self.template.network.positions)
            for name, spec in self.spec.populations.items():
                if spec.positions and spec.positions.random:
                    stream = Stream((seed, "population", name, 1, "positions"))
                    size, place = self.template.network.size_of(name), self.place / "populations" / name / "positions"
                    positions[name] = build_positions(spec.positions, size, stream, place)
        return self._positions[seed]

    def add_cells(self, roster: Roster, spec: schema.Population, stream: Stream, place: Place) -> list[Population]:
        assert isinstance(stream, MemberStream)
        if spec.positions:
            each = [self.positions_of(member)[roster.name] for member in range(len(self.members))]
            points = np.concatenate([positions.points for positions in each if positions])
            spec = spec.model_copy(update={"positions": morphology_schema.Positions.model_construct(points=points)})
        built = super().add_cells(roster, spec, stream, place)
        self._build_in(place / "detectors")
        for part, population in zip(roster.parts, built, strict=False):  # its detectors follow
            self._refreshers.append(CellRefresher(population, spec, part.type_name, stream))
            if population.branched:
                tell_members_apart(population.branched, self.members)
                self._build_in(place / "area")
        return built

    def grow(self) -> None:
        for name, population in self.network.populations.items():
            single = self.template.network.populations[name].branched
            if population.branched and single:
                number_as_alone(population.branched, single.cells)
        super().grow()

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

    def add_input_to(self, target: Population, spec: schema.Input, stream: Stream, place: Place) -> None:
        assert isinstance(stream, MemberStream)
        self._inputs.append(StackedInput(spec, target, stream, place, self.template.sweep_of(place), self.layout))

    def _attach_inputs(self) -> None:
        """Give each population its inputs. Those that no varied value reaches are built only once."""
        inputs = {name: list(noise) for name, noise in self._channel_noise.items()}
        changed: set[str] = set()
        for each in self._inputs:
            if each.built is None or each.varies:
                each.build()
                changed.update(name for name, _ in each.built or [])
            for name, built in each.built or []:
                inputs[name].append(built)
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
            first = self._stacked[-1].places.stop if self._stacked else 0
            self._stacked.append(StackedProjection.of(versions, self.network, first))
            self.projections.append(self._stacked[-1])
            self._build_in(single.delay.place)
            for values in single.parameters.values():  # they decide which connections share an instance
                self._build_in(values.place)
                self._build_in(single.target.place / "area")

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
        for refresher in self._refreshers:
            refresher.refresh()
        self._attach_inputs()
        self._weights.fill([each for each in self._stacked if "weight" in each.varied])
