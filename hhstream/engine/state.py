"""Everything that changes while a network runs, as arrays on the host."""

import itertools
import threading
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from hhstream.engine.plan import Plan
from hhstream.network.parts import Noise, extent, padded
from hhstream.network.resources import MemoryBudget
from hhstream.network.values import Numbers

LAST_SPIKE = "last spike"  # in steps
NEVER = -1e300
_LINE, _PAGE = 64, 4096  # bytes
_STARTS = itertools.count(0, -7 * _LINE)


class _Block(threading.local):
    """Hands out lines in turn, so that the arrays of many small populations lie on few pages."""

    free: NDArray[np.uint8] = np.empty(0, np.uint8)

    def take(self, size: int) -> NDArray[np.uint8]:
        if len(self.free) <= size:
            self.free = aligned(16 * _PAGE, np.uint8)
        taken, self.free = self.free[:size], self.free[-(-size // _LINE) * _LINE :]
        return taken


_SHORT_ARRAYS = _Block()


def aligned(count: int, dtype: DTypeLike) -> NDArray[Any]:
    """Return zeros that start on a cache line, and share none with another array.

    Long arrays start at different places in a page. If rows began alike, a CPU would mistake the load from
    one for a read of what it has just stored in another.
    """
    size = count * np.dtype(dtype).itemsize
    if size < _PAGE:
        return _SHORT_ARRAYS.take(size).view(dtype)
    raw = np.zeros(size + _PAGE + _LINE, np.uint8)
    start = (next(_STARTS) - raw.ctypes.data) % _PAGE
    return raw[start : start + size].view(dtype)


def padded_row(numbers: Numbers, count: int, dtype: DTypeLike) -> NDArray[Any]:
    """Return a value for each of `count` cells. The padding repeats the last, so it computes harmlessly."""
    row = aligned(padded(count), dtype)
    with np.errstate(over="ignore"):
        row[:count] = numbers
    row[count:] = row[count - 1] if count else 0
    return row


def noise_row(noise: Noise) -> str:
    return f"noise {noise.key}"


@dataclass
class State:
    """The state at the start of `step`.

    rows: by population and name, for the owned cells.
    rings: by synapse, [slot, receptor, 2]: the weight that joins at the start and at the end of each
        step to come. Step n has slot n % slots.
    plasticity: by source and synapse, [cell, 4]: the use, the resources left, the last spike, and those active.
    """

    step: int = 0
    rows: dict[str, dict[str, NDArray[Any]]] = field(default_factory=dict)
    rings: dict[str, NDArray[Any]] = field(default_factory=dict)
    plasticity: dict[tuple[str, str], NDArray[np.float64]] = field(default_factory=dict)


def _ring_type(plan: Plan) -> Any:
    """A GPU keeps arrivals as integers, which only float64 holds exactly."""
    return np.dtype(np.float64) if plan.run.backend == "gpu" else plan.real


def ring_bytes(plan: Plan) -> dict[str, int]:
    return {
        name: 2 * slots * extent(plan.network.receptors(name)) * _ring_type(plan).itemsize
        for name, slots in plan.slots.items()
    }


def add_missing_rows(state: State, plan: Plan, name: str) -> None:
    cell, rows = plan.cells[name], state.rows.setdefault(name, {})
    population, count = cell.population, len(cell.population.owned)
    for key in cell.update.stores.keys() - rows.keys():
        rows[key] = padded_row(population.initial.get(cell.update.copies.get(key, key), 0.0), count, plan.real)
    if population.diagram.has_voltage and LAST_SPIKE not in rows:
        rows[LAST_SPIKE] = padded_row(NEVER, count, np.float64)
    for found in population.inputs:
        if isinstance(found, Noise) and noise_row(found) not in rows:
            rows[noise_row(found)] = padded_row(0.0, count, np.float32)


def initial_state(plan: Plan) -> State:
    network, state, budget = plan.network, State(), MemoryBudget()
    for name in plan.cells:
        add_missing_rows(state, plan, name)
    for name, size in ring_bytes(plan).items():
        place = next(s.place for found in network.populations.values() for s in found.incoming if s.name == name)
        budget.claim(size, f"spikes in flight for {plan.slots[name]:,} steps (the longest delay)", place)
        state.rings[name] = aligned(size // _ring_type(plan).itemsize, _ring_type(plan)).reshape(
            plan.slots[name], -1, 2
        )
    for pathway in network.pathways:
        if pathway.short_term:
            cells = network.sizes[pathway.source]
            state.plasticity[pathway.source, pathway.resources] = np.tile([0.0, 1.0, NEVER, 0.0], (cells, 1))
    return state
