"""A forest on a GPU. One block of threads takes a grove through all the steps of an epoch, substeps included.

The block follows a list of orders, and its threads meet after each. An order gives them some items: the instances of a
pool, or the branches that have as many forks above them. So the host is never asked whether a cell has finished.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hhstream.backends.gpu.cells import EntryThread, ItemThread
from hhstream.ir.printing import function_text, type_name
from hhstream.ir.records import Array, Form, Memory, Packed, Record, trace
from hhstream.ir.values import Target
from hhstream.kernels.tasks import Task
from hhstream.morphology.shape import Indices
from hhstream.program.passes import GroveWork, OnEntries

ENTRY = "hhstream_kernel"
_REPEAT = -1  # in the place of a piece: go back to the order `first` if the value at the address is above 0
_DISPATCH = """extern "C" __global__ void {name}(const i64* blocks) {{
    const i64* own = blocks + 4 * (i64)blockIdx.x;
    const i64 *orders = (const i64*)own[0], *clock = (const i64*)own[2];
    if (clock[0] < 0) return;
    for (i64 offset = clock[1]; offset < clock[2]; offset++) {{
        for (i64 number = 0; number < own[1]; number++) {{
            const i64* order = orders + 4 * number;
            if (order[0] == {repeat}) {{
                if (*(volatile {real}*)order[1] > 0) number = order[2] - 1;
                continue;
            }}
            for (i64 item = order[2] + threadIdx.x; item < order[3]; item += blockDim.x) {{
                switch (order[0]) {{
{cases}                }}
            }}
            __syncthreads();
        }}
    }}
}}
"""


class Piece(NamedTuple):
    record: Record  # whose `run` takes the number of its thread
    threads: int
    resolve: Callable[[object], object] = lambda field: field


def prelude() -> str:
    return Path(__file__).with_name("prelude.cuh").read_text("utf-8")


@lru_cache(maxsize=64)
def _source(forms: tuple[Form, ...], target: Target) -> str:
    functions = [f"FUNCTION {function_text(trace(form, target, 3), f'piece_{n}')}" for n, form in enumerate(forms)]
    cases = "".join(
        f"{' ' * 20}case {n}: piece_{n}(order[1], item, offset, own[3]); break;\n" for n in range(len(forms))
    )
    dispatch = _DISPATCH.format(name=ENTRY, cases=cases, repeat=_REPEAT, real=type_name(target.real))
    return "\n".join([prelude(), *functions, dispatch])


@dataclass
class GroveLaunch:
    """A launch with a block for each grove. `entry_piece` makes the piece of some tasks on a population's entries."""

    work: GroveWork
    clock: Array
    entry_piece: Callable[[str, list[Task], type[EntryThread]], Piece]
    shared: list[Array] = field(default_factory=list)  # as for a Launch

    def __post_init__(self) -> None:
        forest = self.work.forest
        self.pieces: list[Piece] = []
        self._orders: list[tuple[int, Indices]] = []  # a piece's number, and its items in each grove
        self._first_orders = [0]  # of each phase
        jobs: dict[int, int] = {}
        for phase in self.work.phases if forest.groves.owned else ():
            if isinstance(phase, OnEntries):
                self._orders.append((len(self.pieces), forest.bounds_by_name[phase.population]))
                self.pieces.append(self.entry_piece(phase.population, phase.tasks, EntryThread))
            else:
                for job, bounds in phase.stints:
                    if id(job) not in jobs:
                        jobs[id(job)] = len(self.pieces)
                        self.pieces.append(Piece(ItemThread(job), 0))
                    self._orders.append((jobs[id(job)], bounds))
            self._first_orders.append(len(self._orders))
        self.blocks = np.zeros((len(forest.groves.owned), 4), np.int64)
        self.table: Array | None = None  # [orders, (piece, record, first item, stop)], grove by grove
        self.packed: list[Packed] = []
        self.source = ""

    def _own_orders(self, grove: int, words: Indices, memory: Memory) -> Indices:
        """Return the orders that have items in a grove. `words` has the case and the record of each piece."""
        orders = np.array([[*words[piece], *bounds[grove]] for piece, bounds in self._orders], np.int64)
        has_items = orders[:, 3] > orders[:, 2]
        if self.work.elapsed is None:
            return orders[has_items]
        first, stop = (
            int(has_items[: self._first_orders[end]].sum())
            for end in (self.work.repeated.start, self.work.repeated.stop)
        )
        values, leaders = self.work.elapsed
        address = memory.address(values) + leaders[grove] * values.itemsize
        return np.insert(orders[has_items], stop, [_REPEAT, address, first, 0], axis=0)

    def bind(self, memory: Memory) -> None:
        """Fill in each block's orders. A captured graph sees the change."""
        self.packed = [memory.pack(piece.record, piece.resolve) for piece in self.pieces]
        forms = list(dict.fromkeys(packed.form for packed in self.packed))
        self.source = _source(tuple(forms), memory.target)
        if not self.pieces:
            return
        words = np.array([(forms.index(packed.form), memory.address(packed.words)) for packed in self.packed])
        lists = [self._own_orders(grove, words, memory) for grove in range(len(self.blocks))]
        self.table = np.concatenate(lists)
        counts = np.array([len(orders) for orders in lists])
        self.blocks[:, 0] = memory.address(self.table) + self.table[0].nbytes * (np.cumsum(counts) - counts)
        self.blocks[:, 1] = counts
        self.blocks[:, 2] = memory.address(self.clock)
        self.blocks[:, 3] = np.arange(len(lists))
        memory.upload(self.blocks)
