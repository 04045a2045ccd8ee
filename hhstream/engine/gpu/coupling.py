"""The launches that pass values between coupled cells inside a step.

The gap solve is the CPU's Chebyshev iteration, written for the move y = u - v, which float32 can resolve:
y = free + gain × (J(v) + J(y)).
"""

from collections.abc import Callable

import numpy as np

from hhstream.codegen.statements import IMPLICIT
from hhstream.engine.gpu.cells import CellBuffers
from hhstream.engine.gpu.launches import Buffer, Launch
from hhstream.engine.plan import Plan
from hhstream.model.diagram import GAP
from hhstream.model.expression import Symbol
from hhstream.network.parts import Coupling, extent

_PARTIAL_SUMS = 256


class CouplingLaunches:
    """A Buffer in a list of launches stands for completing it with other processes' values."""

    def __init__(self, plan: Plan, cells: dict[str, CellBuffers], clock: Buffer) -> None:
        self.plan, self.cells, self.clock = plan, cells, clock
        self.offsets, real = plan.network.offsets(), plan.real
        self._values: dict[tuple[str, str], Buffer] = {}
        self._arrays = {
            id(found): {
                "starts": Buffer(np.int64, found.starts),
                "sources": Buffer(np.int32, found.sources),
                "weights": Buffer(real, found.weights),
                "total": Buffer(real, found.total),
            }
            | {
                f"pool_{n}": Buffer(real, np.broadcast_to(pool.weight, len(found.total)))
                for n, pool in enumerate(found.pools)
            }
            for found in plan.network.couplings
        }

    def values(self, channel: str, stage: str) -> Buffer:
        return self._values.setdefault((channel, stage), Buffer(self.plan.real, size=extent(self.offsets)))

    def first_cell(self, population: str) -> int:
        return self.offsets[population].start + self.plan.network.populations[population].owned.start

    def _start(self, threads: int) -> Launch:
        launch = Launch(self.plan.run.precision, threads)
        launch.each(clock=self.clock, cells=threads)
        launch.lines += [
            "const i64 cell = thread_index();",
            "if (cell >= cells || clock[OFFSET] >= clock[COUNT]) return;",
        ]
        return launch

    def _sum(self, values: Buffer, first: int, count: int, out: Buffer, threads: int, *, relative: bool) -> Launch:
        """Sum in a fixed order. For gap junctions, sum the differences from the first value."""
        launch = self._start(threads)
        launch.each(values=values, first=first, count=count, out=out)
        launch.lines.append("real sum = 0;")
        launch.lines.append(
            f"for (i64 n = cell; n < count; n += cells) sum += values[first + n]{' - values[first]' * relative};"
        )
        launch.lines.append("out[cell] = sum;")
        return launch

    def _gather(
        self, channel: str, values: Buffer, finish: Callable[[Launch, Coupling], None]
    ) -> list[Launch | Buffer]:
        """Work out `received` for each cell, and let `finish` say what to do with it."""
        launches: list[Launch | Buffer] = [values]
        gap, sizes, totals = channel == GAP, self.plan.network.sizes, {}
        for coupling in (found for found in self.plan.network.couplings if found.channel == channel):
            arrays, launch = self._arrays[id(coupling)], self._start(len(coupling.total))
            launch.each(values=values, own=self.first_cell(coupling.target), **arrays)
            launch.lines += ["const real mine = values[own + cell];", "real received = 0;"]
            launch.lines.append(
                f"for (i64 n = starts[cell]; n < starts[cell + 1]; n++) "
                f"received += weights[n] * (values[sources[n]]{' - mine' * gap});"
            )
            for n, pool in enumerate(coupling.pools):
                first, size = self.offsets[pool.source].start, sizes[pool.source]
                if pool.source not in totals:
                    partial, totals[pool.source] = Buffer(self.plan.real, size=_PARTIAL_SUMS), Buffer(self.plan.real)
                    threads = min(max(size // 16, 1), _PARTIAL_SUMS)
                    launches.append(self._sum(values, first, size, partial, threads, relative=gap))
                    launches.append(self._sum(partial, 0, threads, totals[pool.source], 1, relative=False))
                mine = f"(mine - values[{launch.take('first', first * bool(size))}])" if gap else "mine"
                count = launch.take("count", float(size if gap else pool.skip_self))
                launch.lines.append(
                    f"received += pool_{n}[cell] * ({launch.take('sum', totals[pool.source])}[0] - {count} * {mine});"
                )
            finish(launch, coupling)
            launches.append(launch)
        return launches

    def _row(self, launch: Launch, coupling: Coupling, place: Symbol) -> str:
        return f"{launch.take('row', self.cells[coupling.target].row(place))}[cell]"

    def _solve_gaps(self) -> list[Launch | Buffer]:
        received, moves = Symbol("received", GAP, "gap"), [self.values(GAP, "move"), self.values(GAP, "other move")]

        def start(launch: Launch, coupling: Coupling) -> None:
            current, free, gain = (self._row(launch, coupling, place) for place in (received, *IMPLICIT))
            launch.lines += [f"{current} = received;", f"{launch.take('zero', moves[1])}[own + cell] = 0;"]
            launch.lines.append(
                f"{launch.take('next', moves[0])}[own + cell] = "
                f"({free} + {gain} * received) / (1 + {gain} * total[cell]);"
            )

        def sweep(launch: Launch, coupling: Coupling) -> None:
            current, free, gain = (self._row(launch, coupling, place) for place in (received, *IMPLICIT))
            older = f"{launch.take('next', moves[1])}[own + cell]"
            launch.lines.append(
                f"const real better = mine + ({free} - mine + {gain} * ({current} + received)) "
                f"/ (1 + {gain} * total[cell]);"
            )
            launch.lines.append(f"{older} += {launch.take('weight', weight)} * (better - {older});")

        def end(launch: Launch, coupling: Coupling) -> None:
            launch.lines.append(f"{self._row(launch, coupling, received)} += received;")

        launches = self._gather(GAP, self.values(GAP, "gap"), start)
        for weight in self.plan.gap_sweeps()[1:]:  # noqa: B007 - `sweep` reads it
            launches += self._gather(GAP, moves[0], sweep)
            moves.reverse()
        return launches + self._gather(GAP, moves[0], end)

    def exchange(self, stage: str) -> list[Launch | Buffer]:
        if stage == "gap":
            return self._solve_gaps()

        def receive(launch: Launch, coupling: Coupling) -> None:
            launch.lines.append(
                f"{self._row(launch, coupling, Symbol('received', coupling.channel, stage))} = received;"
            )

        return [
            step
            for channel in self.plan.channels(stage)
            for step in self._gather(channel, self.values(channel, stage), receive)
        ]
