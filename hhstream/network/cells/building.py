"""Building the Populations that one of the config's is stepped as."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from hhstream.config import schema
from hhstream.config.places import Place, Problems
from hhstream.errors import suggest
from hhstream.model.assembly import SpikeSettings, assemble
from hhstream.model.scope import Shared
from hhstream.model.synapses.synapse_types import SynapseType
from hhstream.morphology.cutting import RESISTIVITY
from hhstream.network.cells import populations
from hhstream.network.cells.positions import Positions
from hhstream.network.cells.rosters import Part, Roster
from hhstream.network.forest.planting import add_detector, plant
from hhstream.network.given_units import Uses
from hhstream.network.parts import Network, Population, hidden_name
from hhstream.network.pitfalls import warn_of_pitfalls, warn_of_pitfalls_in_branched_cells
from hhstream.network.randomness import Stream


def _refuse_unknown(written: Iterable[str], known: Iterable[str], what: str, roster: Roster, place: Place) -> None:
    known = dict.fromkeys(known)
    holder = "cell" if len(roster.parts) > 1 or roster.parts[0].are_points else "compartment"
    for name in written:
        if name not in known:
            raise (place / name).error(f"no {holder} of '{roster.name}' has a {what} '{name}'. {suggest(name, known)}")


@dataclass
class CellBuilder:
    """What the parts of one population share. Each key of `spec` applies to the cells that have what it names."""

    roster: Roster
    spec: schema.Population
    network: Network
    synapses: Mapping[str, SynapseType]
    shared: Shared
    stream: Stream
    place: Place
    problems: Problems
    uses: Uses

    @property
    def positions(self) -> Positions | None:
        return self.network.positions.get(self.roster.name)

    def _check_keys(self) -> None:
        """Refuse the population's keys that its cells have no use for."""
        spec = self.spec
        place = self.place
        parts = self.roster.parts
        if spec.area is not None and not any(part.are_points for part in parts):
            raise (place / "area").error("a cell with a morphology has its own area. Leave this out")
        if spec.rotations is not None and all(part.are_points for part in parts):
            raise (place / "rotations").error("these cells have no morphology to turn. Leave this out")
        if spec.detectors and not all(part.cell.has_voltage for part in parts):
            raise (place / "detectors").error("these cells have no channels, so they have no voltage and no spikes")
        self.roster.find(spec.spike.at and [spec.spike.at], place / "spike" / "at", one=True)

    def _spec_for(self, part: Part) -> schema.Population:
        """Return the keys that concern one part of several."""
        if part.members is None:
            return self.spec
        if not part.are_points:  # a reset is for the point cells among them
            return self.spec.model_copy(update={"spike": self.spec.spike.model_copy(update={"reset": {}})})
        diagram = assemble(part.cell, part.demands.wiring(self.synapses))
        spike = self.spec.spike
        reset = {name: text for name, text in spike.reset.items() if name in diagram.filters}
        changes = {
            "parameters": {name: x for name, x in self.spec.parameters.items() if name in diagram.parameters},
            "initial": {name: value for name, value in self.spec.initial.items() if name in diagram.filters},
            "spike": spike.model_copy(update={"reset": reset}),
        }
        return self.spec.model_copy(update=changes)

    def _point_cells(self, part: Part, spec: schema.Population, turn: int) -> Population:
        """Build point cells, with their values and their start. `turn` spreads small populations over the processes."""
        size = len(part.members.cells) if part.members else self.roster.size
        spike = SpikeSettings(spec.spike.direction == "down", spec.spike.reset, self.place / "spike")
        wiring = replace(part.demands.wiring(self.synapses), spike=spike, shared=self.shared)
        owned = self.network.share.cells(size, turn)
        population = populations.new_population(part.name, size, owned, self.place, part.cell, wiring)
        population.positions = self.positions
        population.members = part.members
        populations.set_area(population, spec, self.stream)
        with self.problems.collect():
            populations.set_threshold(population, spec, self.stream)
        populations.set_parameters(population, spec.parameters, self.stream)
        warn_of_pitfalls(population, self.uses)
        given = populations.given_states(population, spec.initial, self.stream)
        populations.set_initial_state(population, given, part.type_name)
        if not self.problems.messages:
            populations.check_reset(population)
        return population

    def _branched_cells(self, part: Part, spec: schema.Population) -> Population:
        population = plant(
            part,
            spec,
            synapses=self.synapses,
            shared=self.shared,
            positions=self.positions,
            stream=self.stream,
            place=self.place,
        )
        warn_of_pitfalls_in_branched_cells(population, self.uses)
        return population

    def _check_names(self, built: list[Population]) -> None:
        """Refuse a parameter, an initial value or a reset that none of the population's cells has."""
        parameters: list[str] = []
        states: list[str] = []
        point_states: list[str] = []
        for population in built:
            if branched := population.branched:
                for kind, diagram in enumerate(branched.diagrams):
                    parameters += [*diagram.parameters, *branched.values.formula_parameters(kind)]
                    parameters += [RESISTIVITY] if branched.values.parameter(kind, RESISTIVITY) else []
                    states += diagram.filters
            else:
                parameters += population.diagram.parameters
                point_states += population.diagram.filters
        _refuse_unknown(self.spec.parameters, parameters, "parameter", self.roster, self.place / "parameters")
        _refuse_unknown(self.spec.initial, states + point_states, "state", self.roster, self.place / "initial")
        _refuse_unknown(self.spec.spike.reset, point_states, "state", self.roster, self.place / "spike" / "reset")

    def _detectors(self, built: list[Population]) -> list[Population]:
        """A detector is a population of its own, named POPULATION.DETECTOR."""
        watching = []
        owners = {part.name: population for part, population in zip(self.roster.parts, built, strict=True)}
        for key, spec in self.spec.detectors.items():
            name = f"{self.roster.name}.{key}"
            place = self.place / "detectors" / key
            own = []
            for part, _ in self.roster.find(spec.at and [spec.at], place / "at", one=True):
                part_name = hidden_name(name, part.type_name) if part.members else name
                own.append(
                    add_detector(owners[part.name], part, part_name, spec, self.stream / "detector" / key, place)
                )
            if own[0].members:
                self.network.mixtures[name] = own
            self.network.positions[name] = self.positions
            watching += own
        return watching

    def build(self) -> list[Population]:
        """Return a Population for each part of the roster, and then those of its detectors."""
        self._check_keys()
        built = []
        for number, part in enumerate(self.roster.parts):
            spec = self._spec_for(part)
            turn = len(self.network.populations) + number
            built.append(self._branched_cells(part, spec) if part.branched else self._point_cells(part, spec, turn))
        self._check_names(built)
        if len(built) > 1:
            self.network.mixtures[self.roster.name] = built
        return built + self._detectors(built)
