"""Binding the work of a forest to its groves."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain

import numpy as np

from hhstream.backends.cpu.binding import Binder
from hhstream.backends.cpu.groves import InTurn, UntilFinished
from hhstream.backends.cpu.native import Call
from hhstream.backends.cpu.tiles import Tile
from hhstream.ir.records import Array
from hhstream.program.passes import GroveWork, OnEntries, Phase


class GroveBinder:
    def __init__(self, binder: Binder, tiles: list[Tile]) -> None:
        self.binder = binder
        self._tiles: dict[str, list[Tile]] = defaultdict(list)  # by population
        for tile in tiles:
            self._tiles[tile.population].append(tile)
        self._loops: list[tuple[Array, list[Call]]] = []

    def _calls(self, phase: Phase) -> Iterator[tuple[int, Call]]:
        """Yield the calls of a phase, each with its grove."""
        if isinstance(phase, OnEntries):
            for tile in self._tiles[phase.population]:
                for task in phase.tasks:
                    if task.reaches(range(tile.first, tile.first + tile.count)):
                        yield tile.grove, self.binder.task(task, tile)
            return
        jobs = tuple(stint.job for stint in phase.stints)
        bounds = np.stack([stint.bounds for stint in phase.stints], axis=1)
        for grove in np.flatnonzero((bounds[..., 1] > bounds[..., 0]).any(axis=1)).tolist():
            yield grove, Call(InTurn(jobs, tuple(map(tuple, bounds[grove].tolist()))), self.binder.memory)

    def _by_grove(self, phases: list[Phase], count: int) -> list[list[Call]]:
        calls: list[list[Call]] = [[] for _ in range(count)]
        for phase in phases:
            for grove, call in self._calls(phase):
                calls[grove].append(call)
        return calls

    def _repeating(self, work: GroveWork, substeps: list[list[Call]]) -> list[list[Call]]:
        """Return, for each grove, the call that repeats its substep."""
        assert work.elapsed is not None
        elapsed, leaders = work.elapsed
        all_calls = list(chain.from_iterable(substeps))
        table = np.zeros(2 * len(all_calls), np.int64)  # each call's function and argument, which `finish` fills in
        self._loops.append((table, all_calls))
        loops = []
        first = 0
        for calls, leader in zip(substeps, leaders.tolist(), strict=True):
            loop = UntilFinished(table[first:], len(calls), elapsed[leader:])
            loops.append([Call(loop, self.binder.memory)])
            first += 2 * len(calls)
        return loops

    def bind(self, work: GroveWork) -> Iterator[tuple[int, list[Call]]]:
        """Yield each grove's thread, and its calls for one step."""
        forest = work.forest
        count = len(forest.groves.owned)
        collectors: list[list[Call]] = [[] for _ in range(count)]
        for pool in forest.pools if work.begins_step else ():
            for tile in self._tiles[pool.population.name]:
                collectors[tile.grove] += self.binder.collectors(tile)
        before = self._by_grove(work.phases[: work.repeated.start], count)
        repeated = self._by_grove(work.phases[work.repeated.start : work.repeated.stop], count)
        after = self._by_grove(work.phases[work.repeated.stop :], count)
        if work.elapsed is not None:
            repeated = self._repeating(work, repeated)
        threads = {tile.grove: tile.thread for tile in self._tiles[forest.nodes.population.name]}
        for grove in range(count):
            yield threads[grove], collectors[grove] + before[grove] + repeated[grove] + after[grove]

    def finish(self) -> None:
        """Tell the loops of substeps where their calls' code is, once that has been chosen."""
        for table, calls in self._loops:
            table[0::2] = [call.function for call in calls]
            table[1::2] = [call.argument for call in calls]
            self.binder.tuner.tables.append(table)
