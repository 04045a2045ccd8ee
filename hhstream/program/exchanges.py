"""The passes in which coupled cells get each other's values, inside a step."""

from collections.abc import Callable

import numpy as np

from hhstream.codegen.statements import implicit_terms
from hhstream.ir.records import Array
from hhstream.kernels.coupling import FinalSum, PartialSums, Pooled, Publish, Receive, Sweep, WeightedSum
from hhstream.kernels.tasks import Cells, Private, Row, Same, Task, Workers
from hhstream.model.diagram import GAP
from hhstream.model.symbolic.expression import Symbol
from hhstream.network.parts import Coupling, extent
from hhstream.program.cell_tasks import CellTasks
from hhstream.program.passes import Pass
from hhstream.program.plan import Plan
from hhstream.program.state import aligned, padded_row

_PARTIAL_SUMS = {"cpu": 16, "gpu": 256}


class Exchanges:
    """Makes the tasks that carry values along gap junctions and graded synapses."""

    def __init__(self, plan: Plan, cells: dict[str, CellTasks]) -> None:
        self.plan = plan
        self.cells = cells
        self.wide = plan.target.wide
        self.offsets = plan.network.offsets()
        self.couplings = plan.network.couplings
        self._sent: dict[tuple[str, str], Array] = {}
        self._weights = {id(each): each.weights.astype(self.wide, copy=False) for each in self.couplings}
        self._pool_weights: dict[int, Row | Same] = {}
        for coupling in self.couplings:
            for pool in coupling.pools:
                self._pool_weights[id(pool)] = cells[coupling.target].constant(pool.weight, self.wide)

    def _values(self, channel: str, stage: str) -> Array:
        """Each stage has arrays of its own, so a fast thread cannot overwrite what a slow one still reads."""
        if (channel, stage) not in self._sent:  # a partial sum may read past the end, and not use it
            self._sent[channel, stage] = aligned(extent(self.offsets) + max(_PARTIAL_SUMS.values()), self.wide)
        return self._sent[channel, stage]

    def _first(self, population: str) -> int:
        """Return where a population's first owned cell stands among all the network's cells."""
        return self.offsets[population].start + self.cells[population].population.owned.start

    def publish(self, stage: str, population: str) -> list[Task]:
        """Return the tasks that copy what a population sends at a stage to where all threads can read it."""
        cells = self.cells[population]
        sent = [place for place in cells.cell.program.places if place.role == "sent" and place.tap == stage]
        return [Publish(Cells(), cells.row(x), self._values(x.name, stage), self._first(population)) for x in sent]

    def _gathering(self, inputs: dict[str, Array], use: Callable[[Coupling, WeightedSum], Task]) -> Pass:
        """Return a pass that sums the values in `inputs` (by channel) for each cell that receives them."""
        result = Pass(shared=list(inputs.values()), jobs=[[], []])
        parts = _PARTIAL_SUMS[self.plan.run.backend]
        sums: dict[tuple[str, str], Private] = {}
        for coupling in self.couplings:
            if coupling.channel not in inputs:
                continue
            values = inputs[coupling.channel]
            is_gap = coupling.channel == GAP
            pools = []
            for pool in coupling.pools:
                key = (coupling.channel, pool.source)
                first = self.offsets[pool.source].start
                size = self.plan.network.sizes[pool.source]
                if key not in sums:
                    sums[key] = Private(np.zeros(parts, self.wide))
                    result.jobs[0].append(
                        PartialSums(
                            workers=Workers(),
                            values=values,
                            first=first,
                            count=size,
                            relative=is_gap,
                            out=sums[key],
                            parts=parts,
                        )
                    )
                    result.jobs[1].append(FinalSum(sums[key], parts))
                own_count = float(size if is_gap else pool.skip_self)
                pools.append(Pooled(sums[key], self._pool_weights[id(pool)], own_count, first))
            incoming = WeightedSum(
                values=values,
                first=self._first(coupling.target),
                starts=coupling.starts,
                sources=coupling.sources,
                weights=self._weights[id(coupling)],
                pools=tuple(pools),
                of_differences=is_gap,
            )
            result.tasks[coupling.target].append(use(coupling, incoming))
        return result

    def _received(self, coupling: Coupling, stage: str) -> Row:
        return self.cells[coupling.target].row(Symbol("received", coupling.channel, stage))

    def _solving_gaps(self) -> list[Pass]:
        """Return a pass for each sweep of `Plan.gap_sweeps`, and a last one that hands the cells the result."""
        conductances = {
            each.target: Row("gap conductance", self.wide, padded_row(each.total, len(each.total), self.wide))
            for each in self.couplings
            if each.channel == GAP
        }

        def sweep(values: Array, moves: Array, weight: float, other_moves: Array | None) -> Pass:
            def task(coupling: Coupling, incoming: WeightedSum) -> Task:
                free, gain = map(self.cells[coupling.target].row, implicit_terms("gap"))
                received = self._received(coupling, "gap")
                return Sweep(
                    cells=Cells(),
                    incoming=incoming,
                    current=received,
                    free=free,
                    gain=gain,
                    conductance=conductances[coupling.target],
                    moves=moves,
                    weight=weight,
                    other_moves=other_moves,
                )

            return self._gathering({GAP: values}, task)

        latest = self._values(GAP, "move")
        older = self._values(GAP, "other move")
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
