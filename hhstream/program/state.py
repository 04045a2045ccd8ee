"""Everything that changes while a network runs, as arrays on the host."""

import itertools
import math
import threading
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import DTypeLike, NDArray

from hhstream.ir.records import Array
from hhstream.kernels.tasks import padded
from hhstream.network.parts import Population, extent
from hhstream.network.values import Numbers
from hhstream.program.plan import Plan
from hhstream.resources import MemoryBudget

LAST_SPIKE_STEP, LAST_SPIKE_FRACTION = "last spike step", "last spike fraction"
_LINE, _PAGE = 64, 4096  # bytes
_STARTS = itertools.count(0, -7 * _LINE)


class _Block(threading.local):
    """Hands out lines in turn, so that the arrays of many small populations lie on few pages."""

    free: NDArray[np.uint8] = np.empty(0, np.uint8)

    def take(self, size: int) -> NDArray[np.uint8]:
        if len(self.free) <= size:
            self.free = aligned(16 * _PAGE, np.uint8)
        taken = self.free[:size]
        self.free = self.free[math.ceil(size / _LINE) * _LINE :]
        return taken


_SHORT_ARRAYS = _Block()


def aligned(count: int, dtype: DTypeLike) -> Array:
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


def padded_row(numbers: Numbers, count: int, dtype: DTypeLike) -> Array:
    """Return a value for each of `count` cells. The padding repeats the last, so it computes harmlessly."""
    row = aligned(padded(count), dtype)
    with np.errstate(over="ignore"):
        row[:count] = numbers
    row[count:] = row[count - 1] if count else 0
    return row


@dataclass
class State:
    """The state at the start of `step`. A checkpoint holds all of it, and nothing else.

    The program asks for the arrays that its tasks need, and gets those that are there already.

    rows: by population and name, for the owned cells.
    by_source: by population and name, for all its cells. Every process keeps its own copy up to date.
    by_connection: by the number of a pathway that learns, a row for each of its connections into the owned cells.
    rings: by synapse, [slot, receptor, 2]: the weight that joins at the start and at the end of each
        step to come. Step n has slot n % slots.
    """

    step: int = 0
    rows: dict[str, dict[str, Array]] = field(default_factory=lambda: defaultdict(dict))
    by_source: dict[tuple[str, str], Array] = field(default_factory=dict)
    by_connection: dict[int, Array] = field(default_factory=dict)
    rings: dict[str, Array] = field(default_factory=dict)

    def row(self, population: Population, name: str, dtype: DTypeLike, initial: Numbers = 0) -> Array:
        rows = self.rows[population.name]
        if name not in rows:
            rows[name] = padded_row(initial, len(population.owned), dtype)
        return rows[name]

    def for_sources(self, population: str, name: str, size: int, dtype: DTypeLike, initial: float = 0) -> Array:
        return self.by_source.setdefault((population, name), np.full(size, initial, dtype))


def _ring_type(plan: Plan) -> np.dtype:
    """A GPU keeps arrivals as integers, which only float64 holds exactly."""
    return np.dtype(np.float64) if plan.target.is_gpu else plan.real


def ring_bytes(plan: Plan) -> dict[str, int]:
    return {
        name: 2 * slots * extent(plan.network.receptors(name)) * _ring_type(plan).itemsize
        for name, slots in plan.slots.items()
    }


def initial_state(plan: Plan) -> State:
    """Return the State at step 0, with empty rings. Its rows are added as the program asks for them."""
    state = State()
    budget = MemoryBudget()
    synapses = [pathway.synapse for pathway in plan.network.pathways]
    for population in plan.network.populations.values():
        synapses += population.wiring.incoming
    for name, size in ring_bytes(plan).items():
        place = next(synapse.place for synapse in synapses if synapse.name == name)
        budget.claim(size, f"spikes in flight for {plan.slots[name]:,} steps (the longest delay)", place)
        ring = aligned(size // _ring_type(plan).itemsize, _ring_type(plan))
        state.rings[name] = ring.reshape(plan.slots[name], -1, 2)
    return state
