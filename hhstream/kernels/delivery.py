"""Where and when a spike arrives. A back end shares out this work, and adds up the arrivals in its own way.

A spike that arrives with a share r of step k still to go adds w r at the start of that step and
w (1 - r) at its end. If step k has already been taken, because the delay is under one step, it goes to
the next with r above 1, which makes up the charge that it missed.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from hhstream.ir.language import address_of, function, integer, pointer, read_unaligned, real, wide
from hhstream.ir.records import Array, Record, Static
from hhstream.ir.tracing import kernel
from hhstream.ir.values import Integer, Operand, Value
from hhstream.kernels.tasks import Cycle

DELAY_SLACK = 1e-5  # steps; a float32 delay this little short of a whole step counts as that step


Opened = TypeVar("Opened")
Pair = TypeVar("Pair")


class Sink(Protocol[Opened, Pair]):
    """Adds up the arrivals of one synapse type."""

    def open(self, slot: Integer) -> Opened:
        """Return whatever `add` needs to know of a slot of the ring."""

    def pair(self, early: Operand, late: Operand) -> Pair:
        """Return the weights for the start and the end of a step, in a form that a number can multiply."""

    def add(self, opened: Opened, target: Integer, pair: Pair) -> None: ...


@dataclass
class Timing(Record):
    """A ring has a slot for each step to come."""

    slots: Cycle
    soonest: int  # the fewest steps ahead that an arrival may land
    steps_per_ms: float

    @kernel
    def landing(self, next_slot: Integer, fraction: Operand, delay: Operand) -> tuple[Integer, Operand]:
        """Return the slot that a spike arrives in, and the share of that step still to go. The delay is in steps."""
        latest = integer(function("ceil", fraction + delay)) - 1
        ahead = min(max(latest, integer(delay + DELAY_SLACK), self.soonest), self.slots.length)
        slot = next_slot + ahead - 1
        return slot - self.slots.length if slot >= self.slots.length else slot, wide(ahead + 1) - (fraction + delay)


@dataclass
class Targets(Record):
    """The target of each connection; see network.connections.narrow_indices."""

    bytes: Array
    width: Static[int]  # bytes: 2, 3 or 4

    def address(self, connection: Integer) -> Value:
        return address_of(self.bytes, connection * self.width.value)

    def __getitem__(self, connection: Integer) -> Value:
        if self.width.value == 3:
            return integer(read_unaligned(self.address(connection), np.uint32) & 0xFFFFFF)
        return integer(pointer(address_of(self.bytes), f"u{self.width.value}")[connection])


@dataclass
class Route(Record):
    """The connections of a pathway. Where each has its own weight or delay, that is an array, in float32."""

    targets: Targets
    weights: Array | None
    delays: Array | None  # in ms
    weight: float  # of all; 1 beside `weights`
    delay: float  # of all, in steps

    @kernel
    def deliver(
        self,
        sink: Sink,
        timing: Timing,
        connections: Iterable[int],
        next_slot: Integer,
        fraction: Operand,
        scale: Operand,
    ) -> None:
        """Send one spike down some connections. `scale` is `weight`, times the spike's efficacy."""
        if self.delays is None:
            slot, share = timing.landing(next_slot, fraction, self.delay)
            opened = sink.open(slot)
            pair = sink.pair(scale * share, scale - scale * share)
            for connection in connections:
                target = self.targets[connection]
                sink.add(opened, target, pair if self.weights is None else pair * real(self.weights[connection]))
        else:
            for connection in connections:
                weight = scale if self.weights is None else scale * wide(self.weights[connection])
                slot, share = timing.landing(next_slot, fraction, wide(self.delays[connection]) * timing.steps_per_ms)
                sink.add(sink.open(slot), self.targets[connection], sink.pair(weight * share, weight - weight * share))
