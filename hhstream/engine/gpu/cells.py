"""One population on the device: its buffers, and the traffic between them and the host."""

from typing import Any

import numpy as np

from hhstream.engine.backend import Chunk, Fault, Feed, Outcome
from hhstream.engine.feeds import random_tables
from hhstream.engine.gpu.device import Device
from hhstream.engine.gpu.launches import FAULT, GATE_EXCESS, RINGING, Buffer
from hhstream.engine.gpu.spikes import fixed_times, step_times
from hhstream.engine.plan import Constants, Plan
from hhstream.engine.state import LAST_SPIKE, State
from hhstream.model.expression import Symbol
from hhstream.network.parts import Noise, PoissonInput

BAD_TAU_CODES = 0x8000  # a fault's code is the index of a state, or this + the index of a tau
_NO_FAULT = 2**64 - 1


class CellBuffers:
    def __init__(self, plan: Plan, state: State, name: str, longest_chunk: int) -> None:
        self.plan, self.cell, self.host = plan, plan.cells[name], state.rows[name]
        self.population, real = self.cell.population, plan.real
        self.count = len(self.population.owned)
        self.stored = {
            key: Buffer(np.int64 if key == LAST_SPIKE else row.dtype, size=len(row)) for key, row in self.host.items()
        }
        self.rows: dict[Symbol, Buffer] = {}
        self.constants = Buffer(real, size=len(self.cell.program.uniform))
        self.threshold = Buffer(real, size=self.count)
        self.refractory = Buffer(
            np.int64, fixed_times(np.broadcast_to(self.cell.own(self.population.refractory) / plan.dt, self.count))
        )
        self.report = Buffer(np.uint64, np.array([_NO_FAULT, 0, 0], np.uint64))
        self.feeds = {port: (Buffer(real, size=longest_chunk), Buffer(np.int64)) for port in self.cell.ports}
        self.frames = [Buffer(real, size=-(-longest_chunk // p.trace.stride) * len(p.cells)) for p in self.cell.probes]
        self.random = [
            (
                found,
                random_tables(found, self.population.owned, plan.dt, real),
                Buffer(np.int64, size=longest_chunk + 3),
            )
            for found in self.population.inputs
            if isinstance(found, Noise | PoissonInput)
        ]

    def row(self, place: Symbol) -> Buffer:
        if place.role == "state":
            return self.stored[place.name]
        return self.rows.setdefault(place, Buffer(self.plan.real, size=self.count))

    def buffers(self) -> list[Buffer]:
        feeds = [buffer for pair in self.feeds.values() for buffer in pair]
        return [
            *self.stored.values(),
            self.constants,
            self.threshold,
            self.report,
            *feeds,
            *(times for *_, times in self.random),
        ]

    def upload(self, device: Device) -> None:
        for key, row in self.host.items():
            device.write(self.stored[key], fixed_times(row) if key == LAST_SPIKE else row)

    def download(self, device: Device) -> None:
        for key, row in self.host.items():
            values = device.read(self.stored[key], len(row))
            row[:] = step_times(values) if key == LAST_SPIKE else values

    def set_constants(self, device: Device, constants: Constants) -> None:
        device.write(self.constants, constants.uniform)
        device.write(self.threshold, np.broadcast_to(constants.threshold, self.count))
        for index, values in enumerate(constants.per_cell):
            if (place := Symbol("per cell", str(index))) in self.rows:
                device.write(self.rows[place], np.broadcast_to(values, self.count))

    def _write_feed(self, device: Device, port: Symbol, feed: Feed) -> None:
        """Pack a feed into one array of numbers and one of integers; see `feed` in library.cuh."""
        numbers, table = [feed.level], [len(feed.terms)]
        at = len(feed.level)
        for number, term in enumerate(feed.terms):
            firsts = 1 + 6 * len(feed.terms) + number * len(feed.level)
            table += [term.first_cell, term.rows.shape[1], at, firsts, at + term.rows.size, term.weights.shape[1]]
            numbers += [term.rows.ravel(), term.weights.ravel()]
            at += term.rows.size + term.weights.size
        device.write(self.feeds[port][0], np.concatenate(numbers))
        device.write(self.feeds[port][1], np.concatenate([table, *(term.first for term in feed.terms)]))

    def begin(self, device: Device, chunk: Chunk) -> None:
        for port in self.feeds:
            self._write_feed(device, port, chunk.feeds[self.population.name, port])
        for _, tables, times in self.random:
            edges = (np.arange(chunk.first, chunk.first + chunk.count + 1) * tables.per_step + 0.5).astype(np.int64)
            device.write(times, np.concatenate([[tables.start, tables.stop], edges]))

    def collect(self, device: Device, first_step: int, outcome: Outcome) -> None:
        name, report = self.population.name, device.read(self.report)
        samples: list[Any] = []
        for probe, buffer in zip(self.cell.probes, self.frames, strict=True):
            shape = len(probe.trace.frames(first_step, first_step + outcome.count)), len(probe.cells)
            samples.append(device.read(buffer, shape[0] * shape[1]).reshape(shape) if self.count else np.empty(shape))
        outcome.samples[name], outcome.gate_excess[name] = samples, int(report[GATE_EXCESS]) / 1000
        outcome.ringing |= {name} if report[RINGING] else set()
        if (key := int(report[FAULT])) != _NO_FAULT:
            bad_tau, index = divmod(key & 0xFFFF, BAD_TAU_CODES)
            variable = (self.cell.program.checked_taus if bad_tau else self.cell.checked)[index]
            outcome.faults.append(
                Fault(first_step + (key >> 48), name, key >> 16 & 0xFFFFFFFF, variable, bool(bad_tau))
            )
