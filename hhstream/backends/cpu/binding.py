"""Binding a program's tasks to a tile or a thread, by filling in their placeholders."""

import math
from functools import cache, partial

import numpy as np
from numpy.typing import DTypeLike

from hhstream.backends.cpu.cells import NARROW, Flags, OneWorker, TileArrivals, TileCells
from hhstream.backends.cpu.groves import LoneCells, OneGrove
from hhstream.backends.cpu.inboxes import Inboxes
from hhstream.backends.cpu.native import Call
from hhstream.backends.cpu.spikes import WATCH_WORDS, TileLog
from hhstream.backends.cpu.substeps import PackedCells
from hhstream.backends.cpu.tiles import NO_GROVE, WIDEST_TILE, Tile
from hhstream.backends.cpu.tuning import Tuner
from hhstream.ir.records import Array, Memory, Record
from hhstream.kernels.formulas import Compute
from hhstream.kernels.groves import Grove
from hhstream.kernels.refining import Substepper
from hhstream.kernels.spikes import SpikeLog
from hhstream.kernels.tasks import Arrivals, Cells, Private, Row, Task, Workers, padded
from hhstream.network.parts import shown_name
from hhstream.program.events import spike_list
from hhstream.program.program import Program
from hhstream.program.state import aligned


class Binder:
    def __init__(self, program: Program, tiles: list[Tile], inboxes: dict[str, Inboxes], control: Array) -> None:
        self.program = program
        self.plan = program.plan
        self.inboxes = inboxes
        self.memory = Memory(self.plan.target)
        self.tuner = Tuner()
        self._no_log = TileLog(
            spike_list(0, 0, {}, self.plan.target.wide), 0, control, np.zeros(WATCH_WORDS, np.int64), 0
        )
        self.logs = {tile: self._log(tile, control) for tile in tiles}
        self._receptors = cache(self.plan.network.receptors)
        self._scratch: dict[tuple[object, ...], Array] = {}

    def _log(self, tile: Tile, control: Array) -> TileLog:
        """Return the log of a tile's spikes. Once it counts as full, it still has room for one more epoch."""
        program = self.program
        if self.plan.cells[tile.population].population.pool:  # which never fires, but may have to stop the run
            return self._no_log
        spare = 4096 if tile.grove == NO_GROVE else 256
        full = 8 * tile.count + spare if self.plan.most_spikes(tile.population, 1) else 0
        capacity = full + self.plan.most_spikes(tile.population, tile.count)
        resources = program.resources[tile.population]
        spikes = spike_list(capacity, program.calendar.longest_chunk, resources, self.plan.target.wide)
        return TileLog(spikes, full, control, aligned(WATCH_WORDS, np.int64), 3 + math.ceil(1 / self.plan.dt))

    def scratch(self, thread: int, purpose: object, dtype: DTypeLike, length: int = WIDEST_TILE) -> Array:
        """Return memory that a thread's tiles use in turn, so that it stays in the cache."""
        if (key := (thread, purpose, dtype)) not in self._scratch:
            self._scratch[key] = aligned(length, dtype)
        return self._scratch[key]

    def _collected(self, synapse: str, tile: Tile) -> Array:
        """Return where a tile's inbox is added up. Tiles share that, unless others can come in between."""
        if len(self.program.passes) > 1 or (tile.count == WIDEST_TILE and tile.grove != NO_GROVE):
            return self.scratch(tile.thread, ("arrivals", synapse, tile), self.plan.real, 2 * padded(tile.count))
        return self.scratch(tile.thread, ("arrivals", synapse), self.plan.real, 2 * WIDEST_TILE)

    def _is_detector(self, tile: Tile) -> bool:
        return tile.grove != NO_GROVE and self.plan.cells[tile.population].population.pool is None

    def _row(self, row: Row, tile: Tile) -> Array | Flags:
        """Return a tile's part of a row, or scratch if the row has no values of its own. Flags are packed as bits."""
        if row.dtype != bool:
            return self.scratch(tile.thread, row.name, row.dtype) if row.values is None else row.values[tile.cells]
        if self._is_detector(tile):  # a byte for each; see LoneCells
            if row.values is None:
                return self.scratch(tile.thread, row.name, np.uint8)
            return row.values[tile.cells].view(np.uint8)
        if row.values is None:
            return Flags(self.scratch(tile.thread, row.name, np.int64))
        return Flags(np.packbits(row.values[tile.cells], bitorder="little").view(np.int64))

    def _arrivals(self, synapse: str, tile: Tile) -> TileArrivals:
        if synapse in self.inboxes:
            return TileArrivals(self._collected(synapse, tile), None, 0)
        ring = self.program.state.rings[synapse]
        first = self._receptors(synapse)[tile.population].start
        return TileArrivals(ring[0, first + tile.first], self.program.timings[synapse].slots, ring[0].size)

    def _packed_cells(self, substepper: Substepper, tile: Tile) -> PackedCells:
        def room(purpose: object, dtype: DTypeLike) -> Array:
            return self.scratch(tile.thread, ("packed", purpose), dtype)

        rows = {place: room(place, self.plan.real) for place in substepper.code.rows}
        return PackedCells(
            tile=TileCells(tile.count, 0, 0, tile.count <= NARROW),
            rows=rows,
            attention=Flags(room("attention", np.int64)),
            finished=Flags(room("finished", np.int64)),
            homes=room("homes", np.int32),
            holes=room("holes", np.int32),
        )

    def _for_thread(self, thread: int, field: object) -> object:
        match field:
            case Workers():
                return OneWorker()
            case Private(array=array):
                return self.scratch(thread, field, array.dtype, len(array))
        return field

    def job(self, job: Record, thread: int) -> Call:
        return Call(job, self.memory, partial(self._for_thread, thread))

    def task(self, task: Task, tile: Tile) -> Call:
        """Return the call that runs a task on one tile."""
        count = tile.count
        is_step = isinstance(task, Compute) and tile.grove == NO_GROVE
        if is_step and self.inboxes:  # random input reaches the padding too, which must be left at zero
            count = padded(count)

        def resolve(field: object) -> object:
            match field:
                case Row():
                    return self._row(field, tile)
                case Cells():
                    owned = self.plan.cells[tile.population].population.owned
                    kind = LoneCells if self._is_detector(tile) else TileCells
                    return kind(count, tile.first, owned.start + tile.first, is_step and count <= NARROW)
                case Arrivals(synapse=synapse):
                    return self._arrivals(synapse, tile)
                case Grove():
                    return OneGrove(tile.grove)
                case SpikeLog():
                    return self.logs[tile]
                case Substepper():
                    return self._packed_cells(field, tile)
            return self._for_thread(tile.thread, field)

        call = Call(task, self.memory, resolve)
        pool = self.plan.cells[tile.population].population.pool
        call.subject = pool.title if pool else f"the cells of '{shown_name(tile.population)}'"
        self.tuner.watch(call, task, 0 if self._is_detector(tile) else tile.count)
        return call

    def collectors(self, tile: Tile) -> list[Call]:
        """Return the calls that add up a tile's inboxes."""
        own = {synapse: boxes for synapse, boxes in self.inboxes.items() if tile in boxes.firsts}
        return [Call(boxes.collector(tile, self._collected(name, tile)), self.memory) for name, boxes in own.items()]
