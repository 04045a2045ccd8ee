"""The passes in which coupled cells get each other's values, inside a step."""

from collections.abc import Callable

import numpy as np

from hhstream.codegen.statements import implicit_terms
from hhstream.ir.records import Array
from hhstream.kernels.coupling import FinalSum, PartialSums, Pooled, Publish, Receive, Sweep, WeightedSum
from hhstream.kernels.tasks import Cells, Private, Row, Task, Workers
from hhstream.model.diagram import GAP
from hhstream.model.symbolic.expression import Symbol
from hhstream.network.parts import Coupling, extent
from hhstream.program.cell_tasks import CellTasks
from hhstream.program.passes import Pass
from hhstream.program.plan import Plan
from hhstream.program.state import aligned, padded_row

_PARTIAL_SUMS = {"cpu": 16, "gpu": 256}


class Exchanges:
    def __init__(self, plan: Plan, cells: dict[str, CellTasks]) -> None:
        self.plan, self.cells, self.wide = plan, cells, plan.target.wide
        self.offsets, self.couplings = plan.network.offsets(), plan.network.couplings
        self._sent: dict[tuple[str, str], Array] = {}
        self._weights = {id(each): each.weights.astype(self.wide, copy=False) for each in self.couplings}
        self._pool_weights = {
            id(pool): cells[each.target].constant(pool.weight, self.wide)
            for each in self.couplings
            for pool in each.pools
        }

    def _values(self, channel: str, stage: str) -> Array:
        """Each stage has arrays of its own, so a fast thread cannot overwrite what a slow one still reads."""
        if (channel, stage) not in self._sent:  # a partial sum may read past the end, and not use it
            self._sent[channel, stage] = aligned(extent(self.offsets) + max(_PARTIAL_SUMS.values()), self.wide)
        return self._sent[channel, stage]

    def _first(self, population: str) -> int:
        return self.offsets[population].start + self.cells[population].population.owned.start

    def publish(self, stage: str, population: str) -> list[Task]:
        cells = self.cells[population]
        sent = [place for place in cells.cell.program.places if place.role == "sent" and place.tap == stage]
        return [Publish(Cells(), cells.row(x), self._values(x.name, stage), self._first(population)) for x in sent]

    def _gathering(self, inputs: dict[str, Array], use: Callable[[Coupling, WeightedSum], Task]) -> Pass:
        """Return a pass that sums the values in `inputs` (by channel) for each cell that receives them."""
        result, parts = Pass(shared=list(inputs.values()), jobs=[[], []]), _PARTIAL_SUMS[self.plan.run.backend]
        sums: dict[tuple[str, str], Private] = {}
        for coupling in (each for each in self.couplings if each.channel in inputs):
            values, is_gap, pools = inputs[coupling.channel], coupling.channel == GAP, []
            for pool in coupling.pools:
                key, first, size = (
                    (coupling.channel, pool.source),
                    self.offsets[pool.source].start,
                    self.plan.network.sizes[pool.source],
                )
                if key not in sums:
                    sums[key] = Private(np.zeros(parts, self.wide))
                    result.jobs[0].append(PartialSums(Workers(), values, first, size, is_gap, sums[key], parts))
                    result.jobs[1].append(FinalSum(sums[key], parts))
                own_count = float(size if is_gap else pool.skip_self)
                pools.append(Pooled(sums[key], self._pool_weights[id(pool)], own_count, first))
            rows = coupling.starts, coupling.sources, self._weights[id(coupling)]
            incoming = WeightedSum(values, self._first(coupling.target), *rows, tuple(pools), is_gap)
            result.tasks[coupling.target].append(use(coupling, incoming))
        return result

    def _received(self, coupling: Coupling, stage: str) -> Row:
        return self.cells[coupling.target].row(Symbol("received", coupling.channel, stage))

    def _solving_gaps(self) -> list[Pass]:
        conductances = {
            each.target: Row("gap conductance", self.wide, padded_row(each.total, len(each.total), self.wide))
            for each in self.couplings
            if each.channel == GAP
        }

        def sweep(values: Array, moves: Array, weight: float, other_moves: Array | None) -> Pass:
            def task(coupling: Coupling, incoming: WeightedSum) -> Task:
                free, gain = map(self.cells[coupling.target].row, implicit_terms("gap"))
                rows = self._received(coupling, "gap"), free, gain
                return Sweep(Cells(), incoming, *rows, conductances[coupling.target], moves, weight, other_moves)

            return self._gathering({GAP: values}, task)

        latest, older = self._values(GAP, "move"), self._values(GAP, "other move")
        passes = [sweep(self._values(GAP, "gap"), latest, 1.0, older)]
        for weight in self.plan.gap_sweeps()[1:]:
            passes.append(sweep(latest, older, weight, None))
            latest, older = older, latest
        finish = self._gathering(
            {GAP: latest}, lambda x, total: Receive(Cells(), total, self._received(x, "gap"), True)
        )
        return [*passes, finish]

    def passes(self, stage: str) -> list[Pass]:
        """Return what comes between the cells' work before a stage and after it."""
        if stage == "gap":
            return self._solving_gaps()
        inputs = {name: self._values(name, stage) for name in self.plan.channels(stage)}
        return [self._gathering(inputs, lambda x, total: Receive(Cells(), total, self._received(x, stage)))]
