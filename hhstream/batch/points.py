"""Giving the point cells and the terminals of a stack the members' present values."""

import numpy as np

from hhstream.batch.forests import parameters_of_the_start
from hhstream.batch.members import Indices
from hhstream.batch.streams import Entries, Members, MemberStream
from hhstream.config import schema
from hhstream.config.fields import AnyValue
from hhstream.config.places import Place
from hhstream.network.cells import populations
from hhstream.network.parts import Population


class CellRefresher:
    """Repeats those steps of building a Population that a varied value reaches. Branched cells have only thresholds."""

    def __init__(self, population: Population, spec: schema.Population, type_name: str, stream: MemberStream) -> None:
        self.population = population
        self.spec = spec
        self.type_name = type_name
        self.stream = stream
        self.initial = {name: value for name, value in spec.initial.items() if name in population.diagram.filters}
        are_points = population.branched is None
        self.has_new_area = are_points and self._varies(population.place / "area")
        self.has_new_threshold = self._varies(population.place / "spike")
        self.parameters = self._varied_parameters() if are_points else {}
        has_new_start = self.has_new_area or self._varies(population.place / "initial")
        has_new_start |= not parameters_of_the_start(population, set(self.initial)).isdisjoint(self.parameters)
        self.has_new_start = are_points and has_new_start

    def _varies(self, place: Place) -> bool:
        return bool(self.stream.members.variation.sites_under(place.path))

    def _varied_parameters(self) -> dict[str, tuple[AnyValue, Place]]:
        written: dict[str, tuple[AnyValue, Place]] = {}
        for name, known in self.population.diagram.parameters.items():
            written[name] = known.default, known.place
            if name in self.spec.parameters:
                written[name] = self.spec.parameters[name], self.population.place / "parameters" / name
        return {name: own for name, own in written.items() if self.has_new_area or self._varies(own[1])}

    def refresh(self) -> None:
        population, stream = self.population, self.stream
        if self.has_new_area:
            populations.set_area(population, self.spec, stream)
        if self.has_new_threshold:
            populations.set_threshold(population, self.spec, stream)
        for name, (value, place) in self.parameters.items():
            population.parameters[name] = populations.read_parameter(
                population, name, value, stream / "parameters", place
            )
        if self.has_new_start:
            given = populations.given_states(population, self.initial, stream)
            populations.set_initial_state(population, given, self.type_name)
        if self.has_new_start or self.has_new_threshold or self.parameters:
            populations.check_reset(population)


class TerminalRefresher:
    """Terminals are built with the template's parameters, but for those that their connections give them."""

    def __init__(self, terminals: Population, member_of: Indices, members: Members) -> None:
        self.terminals = terminals
        self.member_of = member_of
        self.stream = MemberStream((0,), members, members.all)
        self.varied = {
            name: known
            for name, known in terminals.diagram.parameters.items()
            if members.variation.sites_under(known.place.path) and not np.ndim(terminals.parameters[name])
        }

    def refresh(self) -> None:
        terminals = self.terminals
        for name, known in self.varied.items():
            values = populations.parameter_values(terminals, name, known.default, known.place)
            by_member = self.stream.table(values, Entries(np.arange(1), 1, terminals.area))
            terminals.parameters[name] = by_member[self.member_of, 0]
        if self.varied:
            populations.set_initial_state(terminals, populations.default_states(terminals), terminals.name)
