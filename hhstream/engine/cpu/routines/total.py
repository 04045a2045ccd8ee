"""Summing over a population, in one fixed order, for all-to-all coupling."""

from typing import Any

from numba import float64

from hhstream.codegen.lane_functions import Lanes, load, spread, store
from hhstream.engine.cpu.jobs import PARTIAL_SUMS, Total


def define(real: Any) -> Any:
    V = Lanes(float64, PARTIAL_SUMS)

    def total(job: Total, step: int, offset: int) -> None:
        sums = spread(V, 0.0)
        for cell in range(0, job.count, PARTIAL_SUMS):  # the padding holds zeros
            sums = sums + load(V, job.values, cell)
        store(V, job.out, 0, sums)
        for lane in range(1, PARTIAL_SUMS):
            job.out[0] += job.out[lane]

    return total
