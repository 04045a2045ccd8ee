"""NEURON's queue of events, its senders of spikes, and its NetCons."""

import ctypes
from ctypes import c_double, c_int, c_size_t
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhstream.plugins.neuron.internals.library import first_thread, function, solver, solver_address
from hhstream.plugins.neuron.internals.structures import (
    HocEvent,
    HocObject,
    NetCon,
    QueueItem,
    Sender,
    class_name,
    word_at,
)

_VISITOR = ctypes.PYFUNCTYPE(None, c_size_t, c_int)


class Event(NamedTuple):
    """`kind` is its C++ class. A play, a recording or a NetCon is its own event, and so keeps its `address`."""

    time: float  # ms
    kind: str
    address: int


def queued_events() -> list[Event]:
    """Return the events that wait to be delivered, in order of time."""
    events: list[Event] = []
    kinds: dict[int, str] = {}  # by table of methods

    def visit(address: int, _depth: int) -> None:
        item = QueueItem.from_address(address)
        methods = word_at(item.event)
        if methods not in kinds:
            kinds[methods] = class_name(item.event)
        events.append(Event(item.time, kinds[methods], item.event))

    queue_of = function("_ZN8NetCvode11event_queueEP9NrnThread", c_size_t, c_size_t, c_size_t)
    visit_all = function("_ZN6TQueue15forall_callbackEPFvPK6TQItemiE", None, c_size_t, _VISITOR)
    visit_all(queue_of(solver_address(), first_thread()), _VISITOR(visit))
    return sorted(events)


def has_callback(event: Event) -> bool:
    """Whether an event runs the script's code. CVode.event can also be given none, which only ends a step there."""
    return event.kind == "HocEvent" and bool(HocEvent.from_address(event.address).callback)


def senders() -> list[Sender]:
    """Return every detector and artificial cell that a NetCon has listened to, even if that NetCon is gone."""
    listed = solver().senders
    return [Sender.from_address(address) for address in listed.contents.addresses()] if listed else []


def read_netcons(addresses: list[int]) -> NDArray[np.void]:
    """Return a copy of these NetCons, with the fields of `structures.NetCon`."""
    size = ctypes.sizeof(NetCon)
    return np.frombuffer(b"".join([ctypes.string_at(address, size) for address in addresses]), np.dtype(NetCon))


def read_weights(netcons: NDArray[np.void], index: int) -> NDArray[np.float64]:
    """Return `weight[index]` of each NetCon."""
    addresses = (netcons["weights"] + 8 * index).tolist()
    return np.array([c_double.from_address(address).value for address in addresses], float)


def write_weights(netcons: NDArray[np.void], index: int, values: NDArray[np.floating]) -> None:
    for address, value in zip((netcons["weights"] + 8 * index).tolist(), values.tolist(), strict=True):
        c_double.from_address(address).value = value


def inner_address(hoc_object: object) -> int:
    """Return the address of the C++ object behind a Vector, or of the one by which NetCons know a point process."""
    return int(HocObject.from_address(hoc_object.hocobjptr()).inner)  # type: ignore[attr-defined]


def check_thresholds() -> None:
    """Send the spikes of detectors that have come above their threshold, as the start of a fixed step does."""
    check = function("_ZN8NetCvode12check_threshEP9NrnThread", None, c_size_t, c_size_t)
    check(solver_address(), first_thread())


def deliver_events(until: float) -> None:
    """Deliver all events up to this time, and those that they cause, without moving any membrane."""
    deliver = function("_ZN8NetCvode14deliver_eventsEdP9NrnThread", None, c_size_t, c_double, c_size_t)
    deliver(solver_address(), until, first_thread())


def send_spike(sender: Sender, time: float) -> None:
    """Have NEURON record a spike, and queue it for the sender's NetCons."""
    send = function("_ZN6PreSyn4sendEdP8NetCvodeP9NrnThread", None, c_size_t, c_double, c_size_t, c_size_t)
    send(ctypes.addressof(sender), time, solver_address(), first_thread())
