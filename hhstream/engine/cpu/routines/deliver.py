"""Delivering spikes straight into a ring."""

from typing import Any

from hhstream.codegen.lane_functions import Lanes, load, store
from hhstream.engine.cpu.jobs import Deliver, RowFormat
from hhstream.engine.cpu.routines.arrivals import for_each_arrival
from hhstream.engine.cpu.routines.machine import address_of, helper


def pair_adder(real: Any) -> Any:
    V = Lanes(real, 2)

    @helper
    def add_pair(pairs: int, target: int, both: Any) -> None:
        store(V, pairs, 2 * target, load(V, pairs, 2 * target) + both)

    return add_pair


def define(real: Any, rows: RowFormat) -> Any:
    pair_bytes = real.bitwidth // 4

    @helper
    def open_slot(job: Deliver, slot: int) -> int:
        return address_of(job.ring) + slot * job.receptors * pair_bytes

    return for_each_arrival(real, open_slot, pair_adder(real), rows)
