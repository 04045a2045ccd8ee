"""What a run records, checked against its network and step."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hhstream.config import schema
from hhstream.config.loading import Config
from hhstream.config.places import Place, Problems
from hhstream.errors import suggest, warn
from hhstream.network.build import look_up
from hhstream.network.parts import Network
from hhstream.network.values import select_cells

MOST_STEPS = 10**13


def whole_steps(time: float, dt: float, place: Place) -> int:
    """Return time / dt, which must be a whole number but for rounding."""
    ratio = time / dt
    if ratio > MOST_STEPS:
        raise place.error(f"{time:g} ms is more than {MOST_STEPS:.0e} steps of {dt:g} ms")
    if abs(ratio - round(ratio)) > 1e-9 * ratio:
        near = " or ".join(f"{n * dt:.12g} ms" for n in (int(ratio), int(ratio) + 1) if n)
        raise place.error(f"{time:.12g} ms is not a whole number of steps of {dt:.12g} ms. Use {near}, or change dt")
    return round(ratio)


def steps_to_cover(time: float, dt: float, place: Place) -> int:
    """Return the fewest steps that reach `time`."""
    return whole_steps(np.ceil(time / dt * (1 - 1e-12)) * dt, dt, place)


def warn_of_rounded_times(config: Config) -> None:
    """A run takes whole steps, so it goes past a duration that dt does not divide."""
    run = config.run
    end = total_steps(config) * run.dt
    if end - run.duration > 1e-9 * end:
        warn(
            f"{config.place / 'run' / 'duration'}: {run.duration:.12g} ms is not a whole number of steps of "
            f"{run.dt:.12g} ms, so the run ends at {end:.12g} ms"
        )


def total_steps(config: Config) -> int:
    return steps_to_cover(config.run.duration, config.run.dt, config.place / "run" / "duration")


@dataclass(frozen=True)
class TraceSpec:
    """One variable of some cells, every `stride` steps."""

    population: str
    variable: str
    cells: NDArray[np.int64]  # rising
    stride: int
    unit: str

    def frames(self, first_step: int, last_step: int) -> range:
        """Return the frames whose times lie from `first_step` up to `last_step`."""
        return range(-(-first_step // self.stride), -(-last_step // self.stride))


@dataclass(frozen=True)
class Recording:
    spikes: tuple[str, ...]
    traces: tuple[TraceSpec, ...]
    precision: str = "float32"


def _spiking(names: tuple[str, ...], network: Network, place: Place) -> tuple[str, ...]:
    if names in [("all",), ("true",), ("none",), ("false",)] and names[0] not in network.sizes:
        return tuple(network.spiking) if names[0] in ("all", "true") else ()
    for name in names:
        look_up(name, network.sizes | {"all": 0, "none": 0} if len(names) == 1 else network.sizes, "population", place)
        if name not in network.spiking:
            raise place.error(f"the cells of '{name}' have no channels, so they do not spike")
    return names


def _traces(spec: schema.Trace, network: Network, dt: float, place: Place) -> list[TraceSpec]:
    look_up(spec.population, network.sizes, "population", place / "population")
    if spec.population in network.sources:
        raise (place / "population").error(f"'{spec.population}' only emits spikes, and has no variables")
    population = network.populations[spec.population]
    cells = select_cells(spec.cells, population.size, population.name, place / "cells")
    cells = np.arange(population.size) if cells is None else np.sort(cells)
    stride = 1 if spec.every is None else whole_steps(spec.every, dt, place / "every")
    known, units = population.diagram.variables, population.diagram.units
    for name in spec.variables:
        if name not in known:
            raise (place / "variables").error(f"'{population.name}' has no variable '{name}'. {suggest(name, known)}")
    return [
        TraceSpec(population.name, name, cells, stride, units[name].name if name in units else "")
        for name in spec.variables
    ]


def plan_recording(config: Config, network: Network) -> Recording:
    place, problems = config.place / "record", Problems()
    traces: dict[tuple[str, str], TraceSpec] = {}
    spikes: tuple[str, ...] = ()
    with problems.collect():
        spikes = _spiking(config.record.spikes, network, place / "spikes")
    for index, spec in enumerate(config.record.traces):
        with problems.collect():
            for new in _traces(spec, network, config.run.dt, place / "traces" / index):
                old = traces.get((new.population, new.variable), new)
                if old.stride != new.stride:
                    message = f"'{new.variable}' of '{new.population}' is recorded above at another interval. Use one"
                    raise (place / "traces" / index).error(message)
                cells = new.cells if old is new else np.union1d(old.cells, new.cells)
                traces[new.population, new.variable] = TraceSpec(
                    new.population, new.variable, cells, new.stride, new.unit
                )
    problems.report()
    return Recording(spikes, tuple(traces.values()), config.record.precision)
