"""The tasks that pass values between coupled cells inside a step."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hhstream.codegen.statements import IMPLICIT
from hhstream.engine.cpu import jobs
from hhstream.engine.cpu.calling import Job, address
from hhstream.engine.cpu.cells import CellTasks
from hhstream.engine.cpu.tasks import Task, TaskLists
from hhstream.engine.cpu.tiles import Tile
from hhstream.engine.plan import Plan
from hhstream.engine.state import aligned
from hhstream.model.diagram import GAP, VOLTAGE
from hhstream.model.expression import Symbol
from hhstream.network.parts import Coupling, extent


class CouplingTasks:
    """`share` makes a task that fills in what other processes send, or None in a single process."""

    def __init__(
        self, plan: Plan, cells: dict[str, CellTasks], tiles: list[Tile], share: Callable[[list[Any]], Task | None]
    ) -> None:
        self.plan, self.cells, self.tiles, self.share = plan, cells, tiles, share
        self.offsets, self.precision = plan.network.offsets(), plan.run.precision
        self._sent: dict[tuple[str, str], Any] = {}
        self._pool_weights = {
            id(pool): np.broadcast_to(pool.weight, len(coupling.total)).astype(float)
            for coupling in plan.network.couplings
            for pool in coupling.pools
        }

    def values(self, channel: str, stage: str) -> Any:
        """Each stage has arrays of its own, so a fast thread cannot overwrite what a slow one still reads."""
        if (channel, stage) not in self._sent:
            self._sent[channel, stage] = aligned(extent(self.offsets), np.float64)
        return self._sent[channel, stage]

    def place(self, tile: Tile) -> int:
        return self.offsets[tile.population].start + self.cells[tile.population].population.owned.start + tile.first

    def publish(self, stage: str, tile: Tile) -> list[Job]:
        cell = self.cells[tile.population]
        sent = [place for place in cell.cell.program.places if place.role == "sent" and place.tap == stage]
        return [
            jobs.Publish(
                self.precision,
                row=cell.row(place, tile),
                out=self.values(place.name, stage)[self.place(tile) :],
                count=tile.count,
            )
            for place in sent
        ]

    def _gather(
        self, lists: TaskLists, inputs: dict[str, Any], extra: Callable[[Coupling, Tile], dict[str, Any]]
    ) -> None:
        """Wait for every cell's values in `inputs` (by channel), then sum them for each receiving cell."""
        lists.wait()
        if task := self.share(list(inputs.values())):
            lists.alone(task)
        totals: dict[tuple[int, str, str], Any] = {}
        for coupling in self.plan.network.couplings:
            for tile in self.tiles:
                if coupling.channel not in inputs or tile.population != coupling.target:
                    continue
                values, gap, pools = inputs[coupling.channel], coupling.channel == GAP, []
                for pool in coupling.pools:
                    key, size = ((tile.thread, coupling.channel, pool.source), self.plan.network.sizes[pool.source])
                    if key not in totals:
                        totals[key] = aligned(jobs.PARTIAL_SUMS, np.float64)
                        source = values[self.offsets[pool.source].start :]
                        lists.add(tile.thread, [jobs.Total(self.precision, values=source, count=size, out=totals[key])])
                    weights = self._pool_weights[id(pool)][tile.first :]
                    pools.append((address(totals[key]), address(weights), size if gap else pool.skip_self))
                rows = {
                    "starts": coupling.starts[tile.first :],
                    "sources": coupling.sources,
                    "weights": coupling.weights,
                }
                rows |= {"pools": np.array(pools, np.int64), "pool_count": len(pools), **extra(coupling, tile)}
                job = jobs.Couple(
                    self.precision, values=values, own=self.place(tile), count=tile.count, own_share=gap, **rows
                )
                lists.add(tile.thread, [job])

    def exchange(self, stage: str, lists: TaskLists) -> None:
        """Add the tasks between the kernels before `stage` and those after it."""
        inputs = {name: self.values(name, stage) for name in self.plan.channels(stage)}
        if stage == "gap":
            spare = self.values(GAP, "sweep")
            for weight in self.plan.gap_sweeps():

                def sweep(coupling: Coupling, tile: Tile, weight: float = weight, spare: Any = spare) -> dict[str, Any]:
                    row = self.cells[tile.population].row
                    fields = {"voltage": Symbol("state", VOLTAGE), "free": IMPLICIT[0], "gain": IMPLICIT[1]}
                    rest = {
                        "next_values": spare[self.place(tile) :],
                        "sweep_weight": weight,
                        "total": coupling.total[tile.first :],
                    }
                    return {key: row(place, tile) for key, place in fields.items()} | rest

                self._gather(lists, inputs, sweep)
                inputs, spare = {GAP: spare}, inputs[GAP]

        def receive(coupling: Coupling, tile: Tile) -> dict[str, Any]:
            return {"out": self.cells[tile.population].row(Symbol("received", coupling.channel, stage), tile)}

        self._gather(lists, inputs, receive)
