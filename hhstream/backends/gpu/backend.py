"""The GPU back end. The host uploads a chunk's inputs, replays graphs of epochs, and downloads what is recorded."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from hhstream.backends.compile_progress import CompileProgress
from hhstream.backends.gpu.cells import COUNT, END, OFFSET, STOP
from hhstream.backends.gpu.device import Device
from hhstream.backends.gpu.launches import AnyLaunch, Launches
from hhstream.backends.interface import Outcome, Recorded
from hhstream.ir.records import Array
from hhstream.kernels.detection import SPIKES
from hhstream.kernels.refining import GOES_ON
from hhstream.program.events import Events
from hhstream.program.plan import Constants
from hhstream.program.program import Chunk, Program

_LAUNCHES_IN_A_GRAPH = 200  # at most


def _by_step_and_cell(*columns: Array) -> Events:
    """Threads append their spikes in any order."""
    events = Events(*columns)
    order = np.argsort(events.offsets.astype(np.int64) << 32 | events.cells)
    return Events(events.offsets[order], events.fractions[order].astype(float), events.cells[order])


def _downloaded(set_aside: list[Callable[[], Array]]) -> list[Array]:
    return [download() for download in set_aside]


class GpuBackend:
    threads = 1
    overlaps = True

    def __init__(self, program: Program) -> None:
        self.program = program
        self.plan = program.plan
        self.device = Device(self.plan.target, self.plan.team.local_rank)
        self.launches = Launches(program)
        self.ranges = self.plan.owned_ranges()
        self.graphs: dict[int, object] = {}  # by their number of epochs, a power of two
        self.chunk = Chunk(0, 0)
        self.closed = False
        with self.device.active():
            self.device.require_room(self.launches.epoch)
            self._bind()
            progress = CompileProgress(len(self.launches.epoch))
            for done, launch in enumerate(self.launches.epoch):
                progress.tell(done, "for the GPU")
                self.device.launch(launch)  # compiles it; with the clock at zero, it does nothing
        self.reload()

    def _bind(self) -> None:
        for launch in self.launches.epoch:
            launch.bind(self.device)

    def _state_arrays(self) -> list[Array]:
        state = self.program.state
        arrays: list[Array] = []
        for rows in state.rows.values():
            arrays += rows.values()
        return [*arrays, *state.by_source.values(), *state.by_connection.values()]

    def reload(self) -> None:
        with self.device.active():
            for name, ring in self.launches.rings.items():
                self.device.write(ring.words, np.round(self.program.state.rings[name] / ring.quantum))
            for array in self._state_arrays():
                self.device.upload(array)

    def synchronise(self) -> None:
        if self.closed:
            return
        with self.device.active():
            for name, ring in self.launches.rings.items():
                self.program.state.rings[name].ravel()[:] = self.device.read(ring.words) * ring.quantum
            for array in self._state_arrays():
                self.device.download(array)

    def set_constants(self, population: str, constants: Constants) -> None:
        with self.device.active():
            self.program.cells[population].set_constants(constants, self.device)

    def _swap_spikes(self, offsets: range) -> None:
        """Exchange an epoch's spikes with the other processes, through the host."""
        device = self.device
        clock = self.launches.clock
        own = {}
        for name in self.program.remote:
            spikes = self.launches.logs[name].spikes
            first, stop = device.read(spikes.ends, offsets.stop + 1, offsets.start)[[0, -1]].tolist()
            columns = [device.read(array, stop, first) for array in (spikes.offsets, spikes.fractions, spikes.cells)]
            own[name] = _by_step_and_cell(*columns)
        device.download(clock)
        clock[STOP], moved = self.program.swap_spikes(own, offsets, bool(clock[STOP]), device)
        device.upload(clock)
        if moved:
            self._bind()

    def _launch_each(self, launches: Sequence[AnyLaunch]) -> None:
        for launch in launches:
            for array in launch.shared if self.plan.team.share.ranks > 1 else ():
                values = self.device.read(array).astype(float)
                self.plan.team.share_ranges(values, self.ranges)
                self.device.write(array, values)
            self.device.launch(launch)

    def _take_substeps(self, launches: Sequence[AnyLaunch]) -> None:
        """Repeat the launches of a substep until the step is finished. The last of them counts the votes."""
        goes_on = bool(launches) and self.chunk.first >= 0
        while goes_on:
            self._launch_each(launches[:-1])
            if self.plan.team.share.ranks > 1:
                self.program.share_votes(self.device)
            self.device.launch(launches[-1])
            goes_on = self.device.read(self.program.ballot)[GOES_ON]

    def _run_from_the_host(self) -> None:
        """The launches cannot be one graph if processes meet through their hosts, or coupled cells refine."""
        device = self.device
        stepping = self.launches.stepping
        substep = self.launches.substep
        while (clock := device.read(self.launches.clock))[OFFSET] < clock[COUNT]:
            self._launch_each(stepping[: substep.start])
            self._take_substeps(stepping[substep])
            self._launch_each(stepping[substep.stop :])
            if self.plan.team.share.ranks > 1:
                self._swap_spikes(range(clock[OFFSET], clock[END]))
            for launch in self.launches.delivering:
                device.launch(launch)

    def _replay(self, epochs: int) -> None:
        """Run this many epochs, from graphs that each hold a power of two of them."""
        most = max(1, _LAUNCHES_IN_A_GRAPH // len(self.launches.epoch))
        while epochs:
            size = 1 << (min(epochs, most).bit_length() - 1)
            if size not in self.graphs:
                self.graphs[size] = self.device.capture(self.launches.epoch * size)
            self.device.replay(self.graphs[size])
            epochs -= size

    def start(self, chunk: Chunk) -> None:
        self.chunk = chunk
        with self.device.active():
            if self.program.begin(chunk, self.device):
                self._bind()
            self.device.write(self.launches.clock, np.array([chunk.first, 0, 0, chunk.count, 0]))
            self.device.launch(self.launches.tick)
            if self.plan.team.share.ranks > 1 or self.plan.refines_together:
                self._run_from_the_host()
            else:
                self._replay(math.ceil(chunk.count / self.plan.epoch))

    def finish(self) -> Outcome:
        """Wait for the chunk, and set aside what it recorded, so that the next can start before that is downloaded."""
        device = self.device
        program = self.program
        spikes: dict[str, list[Callable[[], Array]]] = {}
        samples: dict[str, list[Callable[[], Array]]] = {}
        with device.active():
            count = int(device.read(self.launches.clock)[OFFSET])
            device.download(program.reports)
            for (name, cells), report in zip(program.cells.items(), program.reports, strict=True):
                if name in self.plan.logged:
                    log = self.launches.logs[name].spikes
                    spikes[name] = [
                        device.set_aside(x, int(report[SPIKES])) for x in (log.offsets, log.fractions, log.cells)
                    ]
                samples[name] = []
                for task, probe in zip(cells.samplers, cells.cell.probes, strict=True):
                    frames = probe.trace.frames(self.chunk.first, self.chunk.first + count)
                    samples[name].append(device.set_aside(task.frames, task.width * len(frames)))

        def fetch() -> Recorded:
            with device.active():
                events = {name: [_by_step_and_cell(*_downloaded(columns))] for name, columns in spikes.items()}
                return Recorded(events, {name: _downloaded(buffers) for name, buffers in samples.items()})

        return Outcome(count, fetch)

    def close(self) -> None:
        """Free the device's memory, so that a restructured network never stands beside the old one."""
        self.closed = True
        self.graphs.clear()
        self.device.release()
