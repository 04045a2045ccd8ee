"""How much memory and disk a run will take."""

from dataclasses import dataclass

import numpy as np

from hhstream.backends.cpu.inboxes import inbox_bytes
from hhstream.program.plan import Plan
from hhstream.program.state import ring_bytes

ASSUMED_RATE = 20.0  # Hz; the real one is known only after the run
_SPIKE_BYTES = 16  # a time and a cell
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


def _state_bytes(plan: Plan) -> int:
    """Return the size of what changes during a run: the cells' variables, and the arrivals on their way."""
    total = sum(ring_bytes(plan).values())
    for cell in plan.cells.values():
        total += cell.population.size * (len(cell.update.stores) * plan.real.itemsize + 16)
    return total


def _network_bytes(plan: Plan) -> int:
    """Return the size of the parameters, initial values, connections and trees."""
    network = plan.network
    values: list[object] = []
    for coupling in network.couplings:
        values.extend(vars(coupling).values())
    for population in network.populations.values():
        values.extend(population.parameters.values())
        values.extend(population.initial.values())
    total = sum(value.nbytes for value in values if isinstance(value, np.ndarray))
    total += sum(pathway.nbytes for pathway in [*network.pathways, *network.plastic])
    for forest in network.forests:  # the rows of the solve, and the indices of its nodes
        total += (5 * plan.real.itemsize + 20) * forest.nodes.population.size
    return total


def estimate(plan: Plan, steps: int) -> Estimate:
    """Estimate the memory that a run of so many steps takes, and the parts of its output file."""
    recording = plan.recording
    state = _state_bytes(plan)
    recorded_values = sum(len(trace.frames(0, steps)) * len(trace.cells) for trace in recording.traces)
    recorded_cells = sum(plan.network.size_of(name) for name in recording.spikes)
    return Estimate(
        memory=_PROGRAM_BYTES + state + _network_bytes(plan) + inbox_bytes(plan),
        traces=recorded_values * np.dtype(recording.precision).itemsize,
        spikes=_SPIKE_BYTES * recorded_cells * ASSUMED_RATE * steps * plan.dt / 1000,
        checkpoint=state,
    )
