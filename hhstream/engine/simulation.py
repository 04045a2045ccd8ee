"""Running a network a stretch at a time, for closed loops and live data."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from hhstream.config import units
from hhstream.config.document import from_python
from hhstream.config.foreign_units import carries_unit, split_unit
from hhstream.config.loading import Config, ConfigLike, load_config, validate_value
from hhstream.config.places import Place
from hhstream.engine.live import LiveNetwork
from hhstream.engine.notebook import shown_in_a_notebook
from hhstream.engine.stepper import Stepper
from hhstream.errors import collected_warnings, warn
from hhstream.model.diagram import INJECTED
from hhstream.network.build import build_network, look_up
from hhstream.network.cells.populations import check_time_constants, read_parameter
from hhstream.network.inputs.attaching import refuse_overlap
from hhstream.network.inputs.signals import Held, Signal
from hhstream.network.parts import Drive, Population, is_hidden
from hhstream.network.randomness import Stream
from hhstream.network.recording.selection import plan_recording, whole_steps
from hhstream.network.values import Numbers
from hhstream.program.team import Team
from hhstream.quadrature import time_of
from hhstream.results.connections import Connections, connections_of
from hhstream.results.memory import collect
from hhstream.results.result import Result, time_in_ms
from hhstream.results.stretch import Description

ByPopulation = Mapping[str, Mapping[str, Any]]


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
        stepper, self._description = prepare(load_config(config, overrides), Team())
        self._live, self._seed = LiveNetwork(stepper), stepper.plan.run.seed

    @property
    def time(self) -> float:
        """How far the simulation has come, in ms."""
        return time_of(self._live.step, self._description.dt)

    def advance(
        self, duration: float | str, *, inputs: ByPopulation | None = None, parameters: ByPopulation | None = None
    ) -> Result:
        """Simulate `duration` more, a whole number of steps, and return what was recorded in it.

        Args:
            duration: in ms, or with a unit.
            inputs: {population: {"current" or a parameter: samples}}, for this call only. Samples are one
                quantity, an array [samples] for all cells, or an array [samples, cells]. An array is in the
                bare units, unless it carries a unit of Neo, quantities, pint or Brian.
                They share out the duration evenly, and each is held for its part.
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
        changes = [
            (population, self._read_parameters(population, given, at))
            for population, given, at in self._entries(parameters, "parameters")
        ]
        drives = [
            (population, self._read_input(population, name, samples, steps, at / name))
            for population, given, at in self._entries(inputs if steps else None, "inputs")
            for name, samples in given.items()
        ]
        for population, values in changes:
            self._live.change_parameters(population.name, values)
        self._live.attach(drives)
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

    def _entries(self, given: ByPopulation | None, argument: str) -> list[tuple[Population, Mapping[str, Any], Place]]:
        place = Place.of_argument("advance") / argument
        if given is not None and not (
            isinstance(given, Mapping) and all(isinstance(x, Mapping) for x in given.values())
        ):
            raise place.error("expected {population: {name: value}}")
        known = {name: each for name, each in self._live.network.populations.items() if not is_hidden(name)}
        return [
            (look_up(name, known, "population", place), values, place / name) for name, values in (given or {}).items()
        ]

    def _read_parameters(self, population: Population, given: Mapping[str, Any], place: Place) -> dict[str, Numbers]:
        if population.cable:
            raise place.error(
                "the parameters of cells with a morphology cannot be changed here. "
                "Drive them with an input in the config"
            )
        stream = Stream((self._seed, "change", population.name, self._live.step))
        values = {
            name: read_parameter(
                population, name, validate_value(from_python(value, str(place / name))), stream, place / name
            )
            for name, value in given.items()
        }
        check_time_constants(replace(population, parameters=population.parameters | values))
        return values

    def _read_input(self, population: Population, name: str, samples: Any, steps: int, place: Place) -> Drive:
        ports = {key: (key, known.unit) for key, known in population.cell.diagram.parameters.items()}
        ports |= {"current": (INJECTED, units.CURRENT)} if population.diagram.has_voltage else {}
        port, unit = look_up(name, ports, "input", place)
        if population.cable and (
            port != INJECTED or population.cable.holder_numbers[population.cable.shape.middle_of_root]
        ):
            raise place.error(
                "cells with a morphology take only a current here, "
                "and only if their spikes are detected in the middle of the root"
            )
        window = (self.time, (self._live.step + steps) * self._description.dt)
        with place.blame():
            if isinstance(samples, str | int | float):
                quantity = units.parse_quantity(samples)
                signal, size, given = Signal(), quantity.number, quantity.unit
            else:
                _check_sampling(samples, window[1] - window[0])
                numbers, given = split_unit(samples) if carries_unit(samples) else (samples, None)
                rows = _as_samples(numbers, population.size)
                signal, size = Held(rows, np.linspace(*window, len(rows) + 1, dtype=float)), 1.0
            scale = units.convert(size, given, unit if unit.name else units.working_unit(given), population.area)
        drive = Drive(None, *window, place, port, signal, scale)
        for other in population.inputs:
            refuse_overlap(other, drive)
        return drive

    def close(self) -> None:
        """Release the worker threads now, rather than when the simulation is collected."""
        self._live.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<hhstream.Simulation of {sum(self._description.sizes.values()):,} cells, at {self.time:g} ms>"


def _check_sampling(samples: Any, duration: float) -> None:
    """A Neo signal has times of its own, which must not be stretched to fit."""
    if hasattr(samples, "sampling_period"):
        length = time_in_ms(samples.sampling_period, "sampling_period") * len(samples)
        if not math.isclose(length, duration, rel_tol=1e-6):
            raise ValueError(f"this signal lasts {length:g} ms, but the call advances {duration:g} ms. Cut it to fit")
    elif hasattr(samples, "sampling_intervals"):
        raise ValueError("samples must be evenly spaced. Resample this signal first")


def _as_samples(samples: Any, cells: int) -> Any:
    array = np.asarray(samples)
    if array.dtype.kind not in "biuf" or not array.size or not np.isfinite(array).all():
        raise ValueError("expected a quantity, or an array of finite numbers")
    array = array.astype(float).reshape(len(array) if array.ndim else 1, -1)
    if array.shape[1] not in (1, cells):
        raise ValueError(f"has {array.shape[1]} columns for {cells} cells. Time runs along the first axis")
    return array
