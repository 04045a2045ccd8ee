"""Running a network a stretch at a time, for closed loops and live data."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from hhstream.config.document import from_python
from hhstream.config.loading import Config, ConfigLike, load_config, validate_value
from hhstream.config.places import Place
from hhstream.engine.live import LiveNetwork
from hhstream.engine.live_inputs import LiveInput, read_inputs
from hhstream.engine.notebook import shown_in_a_notebook
from hhstream.engine.stepper import Stepper
from hhstream.errors import collected_warnings, suggest, warn
from hhstream.network.build import build_network
from hhstream.network.cells.populations import check_time_constants, read_parameter
from hhstream.network.forest.changing import NewValues, has_parameter, plan_changes
from hhstream.network.forest.node_values import Given
from hhstream.network.forest.population import Branched
from hhstream.network.inputs.attaching import refuse_overlap
from hhstream.network.noting import look_up
from hhstream.network.parts import Drive, Population
from hhstream.network.randomness import Stream
from hhstream.network.recording.selection import plan_recording, whole_steps
from hhstream.network.values import Numbers
from hhstream.program.team import Team
from hhstream.quadrature import time_of
from hhstream.results.connections import Connections, connections_of
from hhstream.results.memory import collect
from hhstream.results.result import Result, time_in_ms
from hhstream.results.stretch import Description

ByPopulation = Mapping[str, Mapping[str, object]]
InputsByPopulation = Mapping[str, Mapping[str, object] | list[Mapping[str, object]]]


@dataclass
class _NewParameters:
    """What one call of `advance` changes."""

    of_point_cells: dict[str, dict[str, Numbers]] = field(default_factory=dict)
    of_branched_cells: dict[Branched, NewValues] = field(default_factory=dict)


def prepare(config: Config, team: Team) -> tuple[Stepper, Description]:
    """Build and compile a config's network."""
    with collected_warnings() as notes:
        network = build_network(config, team.share)
    # Each process sees only its own cells, and the user should hear each note once.
    for note in dict.fromkeys(note for part in team.gather(notes) for note in part):
        warn(note)
    recording = plan_recording(config, network)
    description = Description(
        config.resolved(), network.shown_sizes, recording, config.run.dt, config.record.compression
    )
    return Stepper(network, config.run, recording, team), description


class Simulation:
    """A network that advances on request.

    Args:
        config: the path of a YAML file, or the same content as a dict.
        overrides: maps dotted paths to the values that replace them, as `--set` does.

    Example:
        with hhstream.Simulation("configs/hodgkin_huxley.yaml") as simulation:
            first = simulation.advance("10 ms", inputs={"axon": {"current": "5 uA/cm2"}})
    """

    def __init__(self, config: ConfigLike, overrides: Mapping[str, Any] | None = None) -> None:
        self._config = load_config(config, overrides)
        stepper, self._description = prepare(self._config, Team())
        self._live = LiveNetwork(stepper)

    @property
    def time(self) -> float:
        """How far the simulation has come, in ms."""
        return time_of(self._live.step, self._description.dt)

    def advance(
        self, duration: float | str, *, inputs: InputsByPopulation | None = None, parameters: ByPopulation | None = None
    ) -> Result:
        """Simulate `duration` more, a whole number of steps, and return what was recorded in it.

        Args:
            duration: in ms, or with a unit.
            inputs: {population: {"current" or a parameter: samples}}, for this call only. Samples are one
                quantity, an array [samples] for all cells, or an array [samples, cells]. An array is in the
                bare units, unless it carries a unit of Neo, quantities, pint or Brian.
                They share out the duration evenly, and each is held for its part. For branched cells, the key
                "at" beside them says where they act, and a list of such mappings gives several places.
            parameters: {population: {parameter: value}}, which stay until they are changed again.

        Example:
            simulation.advance("5 ms", parameters={"axon": {"temperature": 16.3}})
        """
        place = Place.of_argument("duration")
        length = time_in_ms(duration, "duration")
        if length < 0:
            raise place.error(f"cannot be negative, but is {length:g} ms")
        first, steps = self._live.step, whole_steps(length, self._description.dt, place)
        # Check everything before changing anything, so that a refused call leaves no trace.
        window = self.time, (first + steps) * self._description.dt
        live_inputs = []
        for name, given, at in self._entries(inputs if steps else None, "inputs"):
            live_inputs += read_inputs(name, given, self._live.network, window, at)
        if missing := [each.where for each in live_inputs if not each.fits(self._live.network)]:
            self._live.regrow(self._config, missing)
        new = _NewParameters()
        for name, given, at in self._entries(parameters, "parameters"):
            self._read_parameters(name, given, at, new)
        change = plan_changes(new.of_branched_cells)
        drives = self._drives(live_inputs)
        network = self._live.network
        for name, values in new.of_point_cells.items():
            self._live.change_parameters(name, values)
        self._live.change_branched(change)
        if change.revives_a_channel:
            self._live.regrow(self._config)
        self._live.attach(drives if self._live.network is network else self._drives(live_inputs))
        batches = shown_in_a_notebook(self._live.advance(steps), range(first, first + steps), self._description.dt)
        return collect(self._description, first, first + steps, batches)

    def connections(self, source: str, target: str, synapse: str | None = None) -> Connections:
        """Return the connections that were drawn, with their present weights.

        Args:
            source: the name of a population.
            target: that of another, or the same.
            synapse: which, if several join the two.

        Example:
            mean_weight = simulation.connections("inputs", "neuron").weights.mean()
        """
        return connections_of(self._live.network, source, target, synapse, self._live.stepper.weights)

    def _entries(
        self, given: InputsByPopulation | None, argument: str
    ) -> list[tuple[str, Mapping[str, object], Place]]:
        """Return each population's name, with its values and their place."""
        place = Place.of_argument("advance") / argument
        if given is not None and not isinstance(given, Mapping):
            raise place.error("expected {population: {name: value}}")
        known = {name: None for name, spec in self._config.network.populations.items() if spec.cell is not None}
        entries = []
        for name, values in (given or {}).items():
            look_up(name, known, "population", place)
            for own in values if isinstance(values, list) and argument == "inputs" else [values]:
                if not isinstance(own, Mapping):
                    raise place.error("expected {population: {name: value}}")
                entries.append((name, own, place / name))
        return entries

    def _drives(self, inputs: list[LiveInput]) -> list[tuple[Population, Drive]]:
        drives = [drive for each in inputs for drive in each.drives(self._live.network)]
        for (holder, drive), (other_holder, other) in itertools.combinations(drives, 2):
            if holder is other_holder:
                refuse_overlap(drive, other)
        return drives

    def _read_parameters(self, population: str, given: Mapping[str, object], place: Place, new: _NewParameters) -> None:
        """Add the values for each part of a population to `new`. A parameter is for the cells that have it."""
        stream = Stream((self._config.run.seed, "change", population, self._live.step))
        written = {name: validate_value(from_python(value, str(place / name))) for name, value in given.items()}
        known: dict[str, None] = {}
        for part in self._live.network.parts_of(population):
            if branched := part.branched:
                own = [name for name in written if has_parameter(branched, name)]
                new.of_branched_cells[branched] = {
                    name: Given(written[name], place / name, stream / name, is_change=True) for name in own
                }
                known |= dict.fromkeys([*own, *(name for diagram in branched.diagrams for name in diagram.parameters)])
            else:
                own = [name for name in written if name in part.diagram.parameters]
                values = {name: read_parameter(part, name, written[name], stream, place / name) for name in own}
                check_time_constants(replace(part, parameters=part.parameters | values))
                new.of_point_cells[part.name] = values
                known |= dict.fromkeys(part.diagram.parameters)
        for name in written.keys() - known.keys():
            raise (place / name).error(
                f"the cells of '{population}' have no parameter '{name}'. {suggest(name, known)}"
            )

    def close(self) -> None:
        """Release the worker threads now, rather than when the simulation is collected."""
        self._live.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<hhstream.Simulation of {sum(self._description.sizes.values()):,} cells, at {self.time:g} ms>"
