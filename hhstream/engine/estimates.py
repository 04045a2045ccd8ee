"""How much memory and disk a run will take."""

from dataclasses import dataclass

import numpy as np

from hhstream.backends.cpu.inboxes import inbox_bytes
from hhstream.program.plan import Plan
from hhstream.program.state import ring_bytes

ASSUMED_RATE = 20.0  # Hz; the real one is known only after the run
_PROGRAM_BYTES = 120e6  # Python, the libraries and the chunk buffers


@dataclass(frozen=True)
class Estimate:
    """Bytes."""

    memory: float
    traces: float
    spikes: float  # at ASSUMED_RATE
    checkpoint: float

    @property
    def file(self) -> float:
        return self.traces + self.spikes + self.checkpoint + 50e3


def estimate(plan: Plan, steps: int) -> Estimate:
    network, recording = plan.network, plan.recording
    state = sum(ring_bytes(plan).values())
    state += sum(
        cell.population.size * (len(cell.update.stores) * plan.real.itemsize + 16) for cell in plan.cells.values()
    )
    parts = [list(vars(part).values()) for part in network.couplings]
    parts += [
        [*population.parameters.values(), *population.initial.values()] for population in network.populations.values()
    ]
    arrays = sum(value.nbytes for part in parts for value in part if isinstance(value, np.ndarray))
    arrays += sum(pathway.nbytes for pathway in [*network.pathways, *network.plastic])
    arrays += sum(3 * plan.real.itemsize * holder.size for cable in network.cables for holder in cable.holders)
    values = sum(len(trace.frames(0, steps)) * len(trace.cells) for trace in recording.traces)
    spikes = 16 * sum(network.sizes[name] for name in recording.spikes) * ASSUMED_RATE * steps * plan.dt / 1000
    return Estimate(
        _PROGRAM_BYTES + state + arrays + inbox_bytes(plan),
        values * np.dtype(recording.precision).itemsize,
        spikes,
        state,
    )
