"""The GPU back end. The host uploads a chunk's inputs, replays a graph of epochs, and downloads the outcome."""

from typing import Any

import numpy as np

from hhstream.engine.backend import Chunk, Outcome
from hhstream.engine.events import in_step_order
from hhstream.engine.gpu.device import Device
from hhstream.engine.gpu.launches import COUNT, OFFSET, STOP, Buffer
from hhstream.engine.gpu.program import Program
from hhstream.engine.plan import Constants, Plan
from hhstream.engine.state import State

_LAUNCHES_IN_A_GRAPH = 200


class GpuBackend:
    threads = 1

    def __init__(self, plan: Plan, state: State, longest_chunk: int) -> None:
        self.plan, self.team = plan, plan.team
        self.device = Device(plan.team.local_rank)
        self.program = Program(plan, state, longest_chunk)
        self.ranges = plan.owned_ranges()
        self.epochs_in_a_graph = max(1, _LAUNCHES_IN_A_GRAPH // len(self.program.launches))
        self.graph: Any = None
        with self.device.active():
            self.device.allocate(self.program.buffers())
            for launch in self.program.launches:  # compiles it; with the clock at zero, it does nothing
                self.device.launch(launch)
        self.reload()

    def reload(self) -> None:
        with self.device.active():
            self.program.delivery.upload(self.device)
            for cell in self.program.cells.values():
                cell.upload(self.device)

    def synchronise(self) -> None:
        with self.device.active():
            self.program.delivery.download(self.device)
            for cell in self.program.cells.values():
                cell.download(self.device)

    def set_constants(self, population: str, constants: Constants) -> None:
        with self.device.active():
            self.program.cells[population].set_constants(self.device, constants)

    def _begin(self, chunk: Chunk) -> None:
        device, program = self.device, self.program
        bounds, firsts = np.tile([0, 0, 2**62, -1], (len(program.logs), 1)), []
        for name, log in program.detected.items():
            bounds[log.number, 2] = program.full[name]
        for name, log in program.known.items():
            log.write(device, chunk.first, chunk.sources[name])
            firsts.append(np.searchsorted(chunk.sources[name].steps, chunk.first + np.arange(chunk.count + 1)))
            bounds[log.number, 1::2] = (
                firsts[-1][min(self.plan.epoch, chunk.count)],
                (len(firsts) - 1) * (chunk.count + 1),
            )
        device.write(program.bounds, bounds)
        device.write(program.firsts, firsts)
        device.write(program.clock, [chunk.first, 0, chunk.count, self.plan.epoch, 0])
        for cell in program.cells.values() if chunk.first >= 0 else ():
            cell.begin(device, chunk)

    def _share_spikes(self, first_step: int) -> None:
        """Give each process the others' spikes of this epoch, and agree on whether to stop after it."""
        device, program = self.device, self.program
        bounds = device.read(program.bounds)[: 4 * len(program.logs)].reshape(-1, 4)
        mine = {
            name: (log := program.detected[name]).read(device, first_step, *bounds[log.number, :2])
            for name in program.remote
        }
        stop = device.read(program.clock)[STOP] or any(
            bounds[log.number, 1] > bounds[log.number, 2] for log in program.detected.values()
        )
        gathered = self.team.gather_all((bool(stop), mine))
        device.write(program.clock, [any(stop for stop, _ in gathered)], STOP)
        for name, log in program.remote.items():
            events = in_step_order(
                [spikes[name] for rank, (_, spikes) in enumerate(gathered) if rank != self.team.share.rank]
            )
            log.write(device, first_step, events)
            device.write(program.bounds, [0, len(events.cells)], 4 * log.number)

    def _run_with_others(self, first_step: int) -> None:
        """Processes meet through their hosts, so here the launches cannot be one graph."""
        device, program = self.device, self.program
        while (clock := device.read(program.clock))[OFFSET] < clock[COUNT]:
            for step in program.stepping:
                if isinstance(step, Buffer):
                    self.team.share_ranges(values := device.read(step).astype(float), self.ranges)
                    device.write(step, values)
                else:
                    device.launch(step)
            self._share_spikes(first_step)
            for launch in program.delivering:
                device.launch(launch)

    def run(self, chunk: Chunk) -> Outcome:
        device, program = self.device, self.program
        with device.active():
            self._begin(chunk)
            if chunk.first < 0:
                for launch in program.delivering:
                    device.launch(launch)
                return Outcome(chunk.count)
            if self.team.share.ranks > 1:
                self._run_with_others(chunk.first)
            else:
                if self.graph is None or device.moved:
                    self.graph = device.capture(program.launches * self.epochs_in_a_graph)
                for _ in range(0, chunk.count, self.epochs_in_a_graph * self.plan.epoch):
                    device.replay(self.graph)
            outcome, bounds = Outcome(int(device.read(program.clock)[OFFSET])), device.read(program.bounds)
            for name, log in program.detected.items():
                outcome.spikes[name] = [log.read(device, chunk.first, 0, int(bounds[4 * log.number + 1]))]
                program.cells[name].collect(device, chunk.first, outcome)
        return outcome

    def close(self) -> None:
        self.graph = None
