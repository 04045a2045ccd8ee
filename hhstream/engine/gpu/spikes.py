"""Spikes on the device: logs, rings, plasticity and delivery."""

import math
from typing import Any

import numpy as np

from hhstream.engine.events import Events
from hhstream.engine.gpu.device import Device
from hhstream.engine.gpu.launches import TIME_BITS, Buffer, Launch
from hhstream.engine.plan import Plan
from hhstream.engine.state import NEVER, State
from hhstream.network.parts import Pathway, PoissonInput

_WEIGHT_BITS = 36  # of the largest weight; 2**27 such spikes can reach one cell in one step
_MOST_BLOCKS = 1024
_LONG_AGO = -(2**61)


def fixed_times(steps: Any) -> Any:
    return np.round(np.clip(steps, _LONG_AGO / 2**TIME_BITS, -_LONG_AGO / 2**TIME_BITS) * 2**TIME_BITS).astype(np.int64)


def step_times(fixed: Any) -> Any:
    return np.where(fixed <= _LONG_AGO, NEVER, fixed / 2**TIME_BITS)


class Ring:
    """A synapse's arrivals, as whole multiples of `quantum`, a power of two."""

    def __init__(self, plan: Plan, state: State, synapse: str) -> None:
        weights = [found.weight for found in plan.network.pathways if found.synapse.name == synapse]
        inputs = [found for population in plan.network.populations.values() for found in population.inputs]
        weights += [found.weight for found in inputs if isinstance(found, PoissonInput) and found.synapse == synapse]
        largest = max(plan.team.gather_all(max((float(np.max(np.abs(w), initial=0)) for w in weights), default=0.0)))
        self.quantum = 2.0 ** min(max(math.frexp(largest)[1] - _WEIGHT_BITS, -120), 120)
        self.slots, self.receptors, _ = state.rings[synapse].shape
        self.buffer = Buffer(np.int64, size=state.rings[synapse].size)


class Log:
    """One population's spikes of a chunk; see library.cuh. `number` is its place among all logs' bounds."""

    def __init__(self, plan: Plan, population: str, number: int, bounds: Buffer, capacity: int) -> None:
        self.population, self.number, self.bounds = population, number, bounds
        self.entries, self.fractions = Buffer(np.int32, size=4 * capacity), Buffer(plan.real, size=capacity)
        self.pathways = [found for found in plan.network.pathways if found.source == population]
        plastic = [found.resources for found in self.pathways if found.short_term]
        self.efficacies = {name: Buffer(plan.real, size=capacity) for name in plastic}

    def argument(self, launch: Launch) -> str:
        bounds = f"{launch.take('bounds', self.bounds)} + {launch.take('log_at', 4 * self.number)}"
        return f"Log{{{bounds}, {launch.each(entries=self.entries, fractions=self.fractions)}}}"

    def read(self, device: Device, first_step: int, start: int, stop: int) -> Events:
        entries = device.read(self.entries, 4 * stop, 4 * start).reshape(-1, 4)
        order = np.lexsort(entries.T[:2])
        fractions = device.read(self.fractions, stop, start).astype(float)
        return Events(first_step + entries[order, 1].astype(np.int64), fractions[order], entries[order, 0])

    def write(self, device: Device, first_step: int, events: Events) -> None:
        entries = np.full((len(events.cells), 4), -1)
        entries[:, 0], entries[:, 1] = events.cells, events.steps - first_step
        order = np.argsort(events.cells, kind="stable")
        same = np.diff(events.cells[order]) == 0
        entries[order[1:][same], 2], entries[order[:-1][same], 3] = order[:-1][same], order[1:][same]
        device.write(self.entries, entries)
        device.write(self.fractions, events.fractions)
        for buffer in self.efficacies.values():
            device.reserve(buffer, len(entries))


class Delivery:
    """The connections and the plastic state, and the launches that act on each log."""

    def __init__(self, plan: Plan, state: State, clock: Buffer) -> None:
        self.plan, self.state, self.clock = plan, state, clock
        self.rings = {name: Ring(plan, state, name) for name in state.rings}
        self.plastic = {
            key: (Buffer(plan.real, size=3 * len(values)), Buffer(np.int64, size=len(values)))
            for key, values in state.plasticity.items()
        }
        self._arrays: dict[int, dict[str, Buffer | None]] = {}

    def _connections(self, pathway: Pathway) -> dict[str, Buffer | None]:
        if id(pathway) not in self._arrays:
            arrays: dict[str, Any] = {"starts": pathway.starts, "targets": pathway.targets[:]}
            arrays |= {"weights": pathway.weight, "delays": pathway.delay}
            self._arrays[id(pathway)] = {key: Buffer(x.dtype, x) if np.ndim(x) else None for key, x in arrays.items()}
        return self._arrays[id(pathway)]

    def launches(self, log: Log) -> list[Launch]:
        plan, size, launches = self.plan, self.plan.network.sizes[log.population], []
        rules = {found.resources: rule for found in log.pathways if (rule := found.short_term)}
        for name, rule in rules.items():
            launches.append(launch := Launch(plan.run.precision, min(size, 8192)))
            state, last = self.plastic[log.population, name]
            arrays = launch.each(state=state, last=last, efficacies=log.efficacies[name])
            numbers = launch.each(
                use=rule.use,
                depression=rule.depression / plan.dt,
                facilitation=rule.facilitation / plan.dt,
                inactivation=rule.inactivation / plan.dt,
            )
            launch.lines.append(
                f"adapt({launch.take('clock', self.clock)}, {log.argument(launch)}, {arrays}, {numbers});"
            )
        for pathway in log.pathways:
            ring, block = self.rings[pathway.synapse.name], 32 if len(pathway.targets) <= 48 * size else 128
            launches.append(launch := Launch(plan.run.precision, block * min(-(-size // 32), _MOST_BLOCKS), block))
            arrays = launch.each(efficacies=log.efficacies.get(pathway.resources), **self._connections(pathway))
            weight = (1.0 if np.ndim(pathway.weight) else pathway.weight) / ring.quantum
            numbers = launch.each(
                weight=weight, delay=0.0 if np.ndim(pathway.delay) else plan.delay_in_steps(pathway), per_ms=1 / plan.dt
            )
            target = launch.each(ring=ring.buffer, slots=ring.slots, receptors=ring.receptors)
            launch.lines.append(
                f"deliver({launch.take('clock', self.clock)}, {log.argument(launch)}, {arrays}, {numbers}, {target});"
            )
        return launches

    def buffers(self) -> list[Buffer]:
        return [ring.buffer for ring in self.rings.values()] + [
            buffer for pair in self.plastic.values() for buffer in pair
        ]

    def upload(self, device: Device) -> None:
        for name, ring in self.rings.items():
            device.write(ring.buffer, np.round(self.state.rings[name] / ring.quantum))
        for key, (state, last) in self.plastic.items():
            device.write(state, self.state.plasticity[key][:, [0, 1, 3]])
            device.write(last, fixed_times(self.state.plasticity[key][:, 2]))

    def download(self, device: Device) -> None:
        for name, ring in self.rings.items():
            host = self.state.rings[name]
            host[:] = device.read(ring.buffer, host.size).reshape(host.shape) * ring.quantum
        for key, (state, last) in self.plastic.items():
            values = self.state.plasticity[key]
            values[:, [0, 1, 3]] = device.read(state, 3 * len(values)).reshape(-1, 3)
            values[:, 2] = step_times(device.read(last, len(values)))
