"""The branched cells of a stack: their values by member, and the numbers by which they draw their noise."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from hhstream.batch.members import Indices
from hhstream.batch.streams import Members, picked
from hhstream.batch.variation import PARAMETERS, Site
from hhstream.config.arithmetic import Computed
from hhstream.config.fields import AnyValue
from hhstream.model.diagram import VOLTAGE, Parameter
from hhstream.morphology.branches import Floats
from hhstream.morphology.cutting import RESISTIVITY
from hhstream.network.forest import starting
from hhstream.network.forest.cells import BranchedCells
from hhstream.network.forest.holders import Holders
from hhstream.network.forest.node_values import NodeValues, _Layer
from hhstream.network.forest.pools import Forest
from hhstream.network.forest.population import Branched
from hhstream.network.parts import Population


@dataclass
class MemberNodeValues(NodeValues):
    """Values at nodes, where a region's formula or the resistivity may differ by member too."""

    members: Members

    def parameter(self, kind: int, name: str) -> Parameter | None:
        """Types whose equations and values agree in the template share them, and so know the place of only one."""
        known, own = super().parameter(kind, name), self.cells.types[kind]
        if known is None or own.spec is None or known.place.path[:2] != own.place.path[:2]:
            return known
        return replace(known, place=replace(own.place, path=(*own.place.path, *known.place.path[3:])))

    @cached_property
    def _formula_sites(self) -> dict[int, dict[str, Site]]:
        """By the identity of a region's formula: the parameters in it that vary, unless the population gives them."""
        found: dict[int, dict[str, Site]] = {}
        for kind, own in enumerate(self.cells.types):
            for settings in self._regions(kind).values():
                for value in (value for value in settings.values() if isinstance(value, Computed)):
                    found[id(value)] = {}
                    for name in value.parameter_names - self.given.keys():
                        is_own = own.spec and name in own.spec.parameters
                        path = (*own.place.path, "parameters", name) if is_own else (*PARAMETERS, name)
                        for site in self.members.variation.sites_under(path):
                            found[id(value)][name] = site
        return found

    def _varies(self, layer: _Layer) -> bool:
        value, place = layer.given.value, layer.given.place
        if id(value) not in self._formula_sites:
            return bool(self.members.variation.sites_under(place.path))
        assert isinstance(value, Computed)
        places = [self.given[name].place for name in value.parameter_names & self.given.keys()]
        return bool(self._formula_sites[id(value)]) or any(self.members.variation.sites_under(x.path) for x in places)

    def layers(self, kind: int, name: str) -> list[_Layer]:
        """A value that varies counts as a change, so that its channel stays even if the template has it at 0."""
        layers = super().layers(kind, name)
        return [layer._replace(given=layer.given._replace(is_change=self._varies(layer))) for layer in layers]

    @cached_property
    def varied(self) -> set[str]:
        """The parameters that may differ between members at some node."""
        names = set()
        for kind, known in enumerate(self.known):
            for name in [*known, RESISTIVITY]:
                if self.parameter(kind, name) and any(layer.given.is_change for layer in self.layers(kind, name)):
                    names.add(name)
        return names

    def _for_these_cells(self, value: AnyValue, cells: Indices, rows: Indices) -> AnyValue:
        sites = self._formula_sites.get(id(value))
        if not sites or not isinstance(value, Computed):
            return super()._for_these_cells(value, cells, rows)
        member_of = cells // (self.cells.size // len(self.members))
        own = {name: picked(self.members.quantity(site), member_of) for name, site in sites.items()}
        value = replace(value, parameters={**value.parameters, **own})
        return super()._for_these_cells(value, cells, rows) if value.parameter_names & self.given.keys() else value

    def conductances(self, ids: Indices) -> Floats:
        if RESISTIVITY not in self.varied:
            return super().conductances(ids)
        _, rows = self.cells.cells_and_rows(ids)
        scale = self.cells.resistivities[rows] / self.at([RESISTIVITY], ids)[RESISTIVITY]
        return self.cells.conductances[rows] * np.where(np.isnan(scale), 1.0, scale)


class _MemberHolders(Holders):
    """Numbers each member's nodes as its own run does."""

    def find(self, ids: Indices) -> tuple[Indices, Indices]:
        return super().find(ids % self.cells.first_ids[-1])


def tell_members_apart(branched: Branched, members: Members) -> None:
    """Prepare a population that has just been planted."""
    shared = {part.name: getattr(branched.values, part.name) for part in fields(NodeValues)}
    branched.values = MemberNodeValues(**shared, members=members)


def number_as_alone(branched: Branched, one_member: BranchedCells) -> None:
    """Fix the numbers of a population's noise, once all that acts on it is known."""
    branched.holders = _MemberHolders(replace(branched, cells=one_member))


def parameters_of_the_start(population: Population, given_states: set[str]) -> set[str]:
    """Return the parameters that the initial state depends on, or the time constants that are checked there."""
    formulas = []
    for name, each in population.diagram.filters.items():
        formulas += [formula for formula in (each.initial, each.tau) if formula is not None]
        if name not in given_states and each.initial is None and each.kind not in ("synapse", "release"):
            formulas += [each.change, each.rate]
    return {symbol.name for formula in formulas for symbol in formula.symbols}


class ForestRefresher:
    """Gives the pools of a forest the members' present values."""

    def __init__(self, forest: Forest, members: Members) -> None:
        self.forest = forest
        self.values = [each.values for each in forest.members if isinstance(each.values, MemberNodeValues)]
        self.varied = set().union(*(values.varied for values in self.values))
        self.changes_the_start = any(
            members.variation.sites_under((x.place / "initial").path) for x in forest.populations
        )
        if any(VOLTAGE not in each.initial for each in forest.members):
            self.changes_the_start |= bool(self.varied)
        for pool in forest.pools:
            self.changes_the_start |= not self.varied.isdisjoint(parameters_of_the_start(pool.population, {VOLTAGE}))

    def refresh(self) -> None:
        if self.varied:
            for values in self.values:
                values.version += 1
            for pool in self.forest.pools:
                if not self.varied.isdisjoint(pool.population.diagram.parameters):
                    pool.population.parameters |= starting.pool_parameters(pool, self.varied)
        if self.changes_the_start:
            starting.set_initial_states(self.forest)
