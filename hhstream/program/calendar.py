"""What kernels need to know about the steps of a chunk, worked out once on the host."""

import numpy as np

from hhstream.ir.records import Array, Memory, Unchanging
from hhstream.kernels.tasks import Cycle

_LONGEST_CYCLE = 2**30  # steps; far longer than any chunk, so a longer one can be cut down to it


class Calendar:
    def __init__(self, longest_chunk: int) -> None:
        self.longest_chunk = longest_chunk
        self._phases: dict[int, Array] = {}
        self._edges: dict[tuple[float, float], Array] = {}

    def cycle(self, length: int) -> Cycle:
        """Return a count that is 0 at every step that `length` divides."""
        phase = self._phases.setdefault(length, np.zeros(1, np.int64))
        return Cycle(min(length, _LONGEST_CYCLE), Unchanging(phase))

    def edges(self, per_step: float, grid: str = "whole") -> Unchanging:
        """Return where each step begins, to the nearest unit of a clock with so many units in a step."""
        key = per_step, 0.5 if grid == "half" else 0.0
        return Unchanging(self._edges.setdefault(key, np.zeros(self.longest_chunk + 1, np.int64)))

    def begin(self, first: int, count: int, memory: Memory) -> None:
        for length, phase in self._phases.items():
            cut = min(length, _LONGEST_CYCLE)
            position = -min(-first % length, cut - 1) % cut
            if position != phase[0]:
                phase[0] = position
                memory.upload(phase)
        for (per_step, lag), edges in self._edges.items():
            edges[: count + 1] = np.maximum(np.arange(first, first + count + 1) - lag, 0) * per_step + 0.5
            memory.upload(edges, count + 1)
