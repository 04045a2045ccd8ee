"""What a run records, checked against its network and step."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hhstream.config.loading import Config
from hhstream.config.places import Place, Problems
from hhstream.errors import warn
from hhstream.network.noting import look_up
from hhstream.network.parts import Network
from hhstream.network.recording.samples import TraceSpec
from hhstream.network.recording.traces import Request, build_trace, requests_of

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
class Recording:
    spikes: tuple[str, ...]
    traces: tuple[TraceSpec, ...]
    precision: str = "float32"

    @cached_property
    def sampled(self) -> list[TraceSpec]:
        """What each process gives the leader, so that the traces can be made."""
        return [part for trace in self.traces for part in (trace.parts if trace.combine else [trace])]

    @cached_property
    def probed(self) -> list[TraceSpec]:
        """What the engine samples for those."""
        return [each for trace in self.sampled for each in (trace.ingredients if trace.work_out else [trace])]


def _spiking(names: tuple[str, ...], network: Network, place: Place) -> tuple[str, ...]:
    """Return the populations whose spikes are kept. A population called "all" or "none" goes before those words."""
    if names in [("all",), ("true",), ("none",), ("false",)] and names[0] not in network.shown_sizes:
        return tuple(network.spiking) if names[0] in ("all", "true") else ()
    for name in names:
        known = network.shown_sizes
        look_up(name, known | {"all": 0, "none": 0} if len(names) == 1 else known, "population", place)
        if name not in network.spiking:
            raise place.error(f"the cells of '{name}' have no channels, so they do not spike")
    return names


def plan_recording(config: Config, network: Network) -> Recording:
    """Check the config's `record` against the network, and report all its faults together."""
    place = config.place / "record"
    problems = Problems()
    requests: dict[tuple[str, str], Request] = {}
    spikes: tuple[str, ...] = ()
    traces = []
    with problems.collect():
        spikes = _spiking(config.record.spikes, network, place / "spikes")
    for index, spec in enumerate(config.record.traces):
        with problems.collect():
            at = place / "traces" / index
            look_up(spec.population, network.shown_sizes, "population", at / "population")
            stride = 1 if spec.every is None else whole_steps(spec.every, config.run.dt, at / "every")
            for new in requests_of(spec, network, stride, at):
                key = spec.population, new.name
                requests[key] = requests[key].joined(new) if key in requests else new
    for request in requests.values():
        with problems.collect():
            traces.append(build_trace(request, network))
    problems.report()
    return Recording(spikes, tuple(traces), config.record.precision)
