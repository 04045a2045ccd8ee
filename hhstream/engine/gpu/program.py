"""All the launches of one epoch, in the order that engine/cpu/backend.py explains. Making it needs no GPU."""

import numpy as np

from hhstream.codegen.statements import LAST_STAGE
from hhstream.engine.gpu.cell_kernels import CellKernel
from hhstream.engine.gpu.cells import CellBuffers
from hhstream.engine.gpu.coupling import CouplingLaunches
from hhstream.engine.gpu.launches import Buffer, Launch
from hhstream.engine.gpu.spikes import Delivery, Log
from hhstream.engine.plan import Plan
from hhstream.engine.state import State


class Program:
    """An epoch is `stepping`, then `delivering`. A Buffer in `stepping` is shared between processes there."""

    def __init__(self, plan: Plan, state: State, longest_chunk: int) -> None:
        network = plan.network
        senders = dict.fromkeys(pathway.source for pathway in network.pathways)
        remote = [name for name in senders if name in plan.cells and network.share.ranks > 1]
        known = [name for name in senders if name in network.sources]
        self.clock, self.firsts = Buffer(np.int64, size=5), Buffer(np.int64, size=len(known) * (longest_chunk + 1))
        self.bounds = Buffer(np.int64, size=4 * (len(plan.cells) + len(known) + len(remote)))
        self.cells = {name: CellBuffers(plan, state, name, longest_chunk) for name in plan.cells}
        self.logs: list[Log] = []
        self.full = {name: 8 * cell.count + 4096 for name, cell in self.cells.items()}

        def log(name: str, capacity: int = 64) -> Log:
            self.logs.append(Log(plan, name, len(self.logs), self.bounds, capacity))
            return self.logs[-1]

        self.detected = {
            name: log(name, self.full[name] + plan.most_spikes(name, cell.count)) for name, cell in self.cells.items()
        }
        self.known, self.remote = ({name: log(name) for name in names} for names in (known, remote))
        self.delivery, coupling = Delivery(plan, state, self.clock), CouplingLaunches(plan, self.cells, self.clock)
        self.stepping: list[Launch | Buffer] = []
        self.cell_launches: dict[str, list[Launch]] = {name: [] for name in self.cells}
        for stage in [*plan.stages, LAST_STAGE]:
            for name, cell in self.cells.items():
                for kernel in (kernel for kernel in cell.cell.program.kernels if kernel.stage == stage):
                    launch = CellKernel(cell, kernel, self.clock, self.delivery.rings, coupling).build(
                        self.detected[name]
                    )
                    self.cell_launches[name].append(launch)
                    self.stepping.append(launch)
            self.stepping += coupling.exchange(stage) if stage != LAST_STAGE else []
        ending = Launch(plan.run.precision, 1, 1)
        ending.lines.append(
            f"end_epoch({ending.each(clock=self.clock, bounds=self.bounds, logs=len(self.logs), firsts=self.firsts)});"
        )
        self.delivering = [*(launch for found in self.logs for launch in self.delivery.launches(found)), ending]

    @property
    def launches(self) -> list[Launch]:
        return [step for step in self.stepping if isinstance(step, Launch)] + self.delivering

    def buffers(self) -> list[Buffer]:
        used = [value for launch in self.launches for value in launch.arguments.values() if isinstance(value, Buffer)]
        used += [buffer for log in self.logs for buffer in (log.entries, log.fractions)]
        return used + self.delivery.buffers() + [buffer for cell in self.cells.values() for buffer in cell.buffers()]
