"""The tasks that take one population through a step: inputs, samples, kernels and spike detection."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from hhstream.codegen.native import kernel_definition, native_function, vector_bytes
from hhstream.codegen.numba_source import numba_source
from hhstream.codegen.statements import BAD_TAU, OLD_VOLTAGE, SLOPES, Kernel
from hhstream.engine.backend import Fault, Feed
from hhstream.engine.cpu import jobs
from hhstream.engine.cpu.calling import Job, address
from hhstream.engine.cpu.inboxes import Inboxes
from hhstream.engine.cpu.tasks import Task
from hhstream.engine.cpu.tiles import WIDEST_TILE, Tile
from hhstream.engine.feeds import RandomTables, random_tables
from hhstream.engine.plan import Constants, Plan, Probe
from hhstream.engine.state import LAST_SPIKE, State, aligned, noise_row, padded_row
from hhstream.model.diagram import INJECTED, THRESHOLD, VOLTAGE
from hhstream.model.expression import Symbol
from hhstream.network.parts import GROUP, Noise, PoissonInput, padded


def kernel_source(kernel: Kernel, precision: str) -> str:
    return numba_source(kernel, precision, vector_bytes())


@lru_cache(maxsize=256)
def _kernel_function(kernel: Kernel, precision: str) -> int:
    source = kernel_source(kernel, precision)
    return native_function(source, kernel_definition(source))


class CellTasks:
    """The arrays and tasks of one population."""

    def __init__(
        self,
        plan: Plan,
        state: State,
        name: str,
        longest_chunk: int,
        scratch: dict[Any, Any],
        inboxes: dict[str, Inboxes],
    ) -> None:
        self.plan, self.state, self.cell, self.scratch = plan, state, plan.cells[name], scratch
        self.population, self.precision = self.cell.population, plan.run.precision
        self.inboxes = {key: inboxes[key] for key in self.population.diagram.jumps.values() if key in inboxes}
        self.count, self.stored = len(self.population.owned), state.rows[name]
        self.uniform = aligned(len(self.cell.program.uniform), plan.real)
        self.threshold = aligned(self.count if THRESHOLD in self.cell.per_cell else 1, plan.real)
        self.refractory = np.atleast_1d(self.cell.own(self.population.refractory) / plan.dt)
        self.arrays: dict[Symbol, Any] = {}
        self.feedings = {port: jobs.Feeding(self.precision) for port in self.cell.ports}
        self.frames = [
            np.empty((-(-longest_chunk // probe.trace.stride), len(probe.cells)), self._frame_type(probe))
            for probe in self.cell.probes
        ]
        self.random = [
            (found, random_tables(found, self.population.owned, plan.dt, plan.real))
            for found in self.population.inputs
            if isinstance(found, Noise | PoissonInput)
        ]
        self.checked = self.cell.checked
        self.detectors: list[tuple[Tile, Job]] = []
        self._feeds: dict[Symbol, Feed] = {}

    def _frame_type(self, probe: Probe) -> Any:
        """A row that is recorded as it stands is rounded at once, which halves the memory that it passes through."""
        whole = self.population.diagram.variables[probe.trace.variable].op == "symbol"
        alone = sum(other.trace is probe.trace for other in self.cell.probes) == 1
        return np.float32 if whole and alone and self.plan.recording.precision == "float32" else self.plan.real

    def row(self, place: Symbol, tile: Tile) -> Any:
        """Return a tile's part of a row. One that does not outlive the tile's turn is the thread's scratch."""
        if place.role == "state":
            return self.stored[place.name][tile.cells]
        if place.role == "report" or (place.role == "input" and not self.plan.stages):
            return self._scratch(tile, place, self.plan.real)
        if place not in self.arrays:
            self.arrays[place] = aligned(padded(self.count), self.plan.real)
        return self.arrays[place][tile.cells]

    def _scratch(self, tile: Tile, purpose: Any, dtype: Any, each: int = 1) -> Any:
        if (tile.thread, purpose) not in self.scratch:
            self.scratch[tile.thread, purpose] = aligned(WIDEST_TILE * each, dtype)
        return self.scratch[tile.thread, purpose]

    def ring(self, synapse: str, tile: Tile) -> Any:
        """Return the arrivals [slot, cell, 2] from a tile's first cell on. Those from an inbox have one slot."""
        if synapse in self.inboxes:
            purpose = ("arrivals", synapse, tile if self.plan.stages else None)
            return self._scratch(tile, purpose, self.plan.real, 2).reshape(1, -1, 2)
        start = self.plan.network.receptors(synapse)[self.population.name].start
        return self.state.rings[synapse][:, start + tile.first :]

    def attention(self, tile: Tile) -> Any:
        return self._scratch(tile, "attention", np.int64)

    def set_constants(self, constants: Constants) -> None:
        with np.errstate(over="ignore"):
            self.uniform[:], self.threshold[:] = constants.uniform, constants.threshold
        for index, values in enumerate(constants.per_cell):
            if (place := Symbol("per cell", str(index))) in self.arrays:
                self.arrays[place][:] = padded_row(values, self.count, self.plan.real)

    def set_feed(self, port: Symbol, feed: Feed) -> None:
        self._feeds[port] = feed
        table = [
            (term.first_cell, term.rows.shape[1], *map(address, term[1:]), term.weights.shape[1]) for term in feed.terms
        ]
        self.feedings[port].set(level=feed.level, terms=np.array(table, np.int64), term_count=len(table))

    def _random_task(self, found: Noise | PoissonInput, random: RandomTables, tile: Tile) -> list[Job]:
        reach = random.reach
        first, last = max(tile.first, reach.first), min(tile.cells.stop, reach.first + reach.width)
        if first >= last:
            return []
        fields = {
            name: table if random.alike else table[:, first - reach.first :] for name, table in random.tables.items()
        }
        fields |= {"key": found.key, "first_cell": self.population.owned.start + first, "count": last - first}
        fields |= {
            "per_step": random.per_step,
            "start": random.start,
            "stop": random.stop,
            "index_mask": random.alike - 1,
        }
        if isinstance(found, PoissonInput):
            odds = random.tables["odds"]
            fields |= {"odds_stride": odds.shape[1], "usual_rows": np.sum(odds.mean(axis=1) * GROUP > 0.3 * 2**32)}
            ring = self.ring(found.synapse, tile)[:, first - tile.first :]
            fields |= {"ring": ring, "slots": len(ring), "receptors": ring.strides[0] // ring.strides[1]}
            return [jobs.AddPoisson(self.precision, **fields)]
        for key, tap in [("out", "whole"), ("slope_out", "slope")]:
            if (port := Symbol("input", INJECTED, tap)) in self.feedings:
                fields[key] = self.row(port, tile)[first - tile.first :]
        return [jobs.AddNoise(self.precision, **fields, process=self.stored[noise_row(found)][first:])]

    def inputs(self, tile: Tile) -> list[Job]:
        tasks: list[Job] = [
            jobs.Mix(
                self.precision,
                feeding=feeding.address,
                first_cell=tile.first,
                count=tile.count,
                out=self.row(port, tile),
            )
            for port, feeding in self.feedings.items()
        ]
        tasks += [boxes.collector(tile, self.ring(synapse, tile)) for synapse, boxes in self.inboxes.items()]
        return tasks + [task for found, random in self.random for task in self._random_task(found, random, tile)]

    def samples(self, tile: Tile, *, after: bool) -> list[Job]:
        tasks: list[Job] = []
        for probe, frames in zip(self.cell.probes, self.frames, strict=True):
            first, last = np.searchsorted(probe.cells, [tile.first, tile.first + tile.count])
            if probe.after == after and first < last:
                cells = (probe.cells[first:last] - tile.first).astype(np.int32)
                source = {"row": self.row(probe.row, tile), "cells": None if cells[-1] == len(cells) - 1 else cells}
                target = {"out": address(frames[:, first:]), "frame_width": frames.shape[1]}
                source |= {"count": len(cells), "stride": probe.trace.stride}
                tasks.append(jobs.Sample(self.precision, frames.dtype.name, **source, **target))
        return tasks

    def kernel(self, stage: str, tile: Tile) -> list[Task]:
        """Return the task of the kernel that leads up to `stage`, if there is one. See `numba_source`."""
        for kernel in self.cell.program.kernels:
            if kernel.stage == stage:
                # Poisson input also reaches the padding, which has to be cleared before the next tile gets the scratch.
                soiled = any(isinstance(x, PoissonInput) and x.synapse in self.inboxes for x, _ in self.random)
                count = padded(tile.count) if soiled else tile.count
                words = [count, address(self.uniform), address(self.attention(tile))]
                words += [address(self.row(place, tile)) for place in kernel.rows]
                for synapse in kernel.rings:
                    ring = self.ring(synapse, tile)
                    words += [0, address(ring), len(ring), ring.strides[0]]
                table = np.array(words, np.int64)
                return [Task(_kernel_function(kernel, self.precision), address(table), table)]
        return []

    def detector(self, tile: Tile, log: Job, full: int, control: Any) -> Job:
        reports = {"old_voltage": OLD_VOLTAGE, "first_slope": SLOPES[0], "last_slope": SLOPES[1], "bad_tau": BAD_TAU}
        fields = {key: self.row(place, tile) for key, place in reports.items() if place in self.cell.program.places}
        if self.population.diagram.has_voltage:
            fields |= {"voltage": self.stored[VOLTAGE][tile.cells], "last_spike": self.stored[LAST_SPIKE][tile.cells]}
            for key, values in [("threshold", self.threshold), ("refractory", self.refractory)]:
                fields |= {key: values[tile.first if len(values) > 1 else 0 :], f"{key}_stride": len(values) > 1}
        job = jobs.Detect(
            self.precision,
            log=log.address,
            ends=log.get("ends"),
            full=full,
            control=control,
            count=tile.count,
            first_cell=self.population.owned.start + tile.first,
            attention=self.attention(tile),
            states=np.array([address(self.stored[key][tile.cells]) for key in self.checked], np.int64),
            state_count=len(self.checked),
            gate_count=sum(found.kind == "gate" for found in self.population.diagram.filters.values()),
            watch_steps=3 + math.ceil(1 / self.plan.dt),
            **fields,
        )
        self.detectors.append((tile, job))
        return job

    def faults(self) -> list[Fault]:
        faults = []
        for tile, job in self.detectors:
            if code := int(job.get("fault")):
                variable = self.checked[code - 1] if code > 0 else self.cell.program.checked_taus[-code - 1]
                cell = self.population.owned.start + tile.first + int(job.get("fault_cell"))
                faults.append(Fault(int(job.get("fault_step")), self.population.name, cell, variable, code < 0))
        return faults
