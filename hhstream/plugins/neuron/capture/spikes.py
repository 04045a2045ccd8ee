"""Where spikes come from: detectors on our cells, and trains that NEURON works out ahead of the run."""

import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhstream.formats.nmodl.interpreter import hoc
from hhstream.plugins.neuron.capture.anatomy import Anatomy, mechanism_kinds
from hhstream.plugins.neuron.capture.obstacles import Obstacles
from hhstream.plugins.neuron.capture.sections import Floats, Indices
from hhstream.plugins.neuron.internals import events, library
from hhstream.plugins.neuron.internals.copying import on_a_copy
from hhstream.plugins.neuron.internals.events import Event
from hhstream.plugins.neuron.internals.structures import NetCon, SelfEvent, Sender

_KNOWN_EVENTS = ("NetCon", "PreSyn", "SelfEvent", "PlayRecordEvent", "HocEvent", "NetParEvent", "DiscreteEvent")
_COMMENTS = re.compile(r"(?s)\bCOMMENT\b.*?\bENDCOMMENT\b|/\*.*?\*/")
_C_CODE = re.compile(r"(?s)\bVERBATIM\b.*?\bENDVERBATIM\b")
_DECLARATIONS = re.compile(r"\b(NEURON|ASSIGNED|PARAMETER)\s*\{[^}]*\}")
_REACHING_OUT = re.compile(
    r"\b(hoc_(call\w*|execute\w*|oc|obj_run|run\w*|valid_stmt|val_pointer|lookup)|nrnpy_\w+|stoprun"
    r"|f(open|printf|puts|write|read|scanf|gets))\b"
)


class Detector(NamedTuple):
    node: int
    threshold: float  # mV


class Links(NamedTuple):
    """Each carries one train of spikes along one NetCon, with a delay in ms."""

    trains: Indices
    netcons: Indices
    delays: Floats

    @classmethod
    def none(cls) -> "Links":
        return cls(np.arange(0), np.arange(0), np.empty(0))


def _reaches_out(kind: str) -> str | None:
    """Return what an artificial cell's code uses to get at the model, at the script or at a file, if anything."""
    kinds = hoc().MechanismType(1)
    kinds.select(kind)
    code = _COMMENTS.sub("", kinds.code())
    for block in _C_CODE.findall(code):
        if found := _REACHING_OUT.search(block):
            return found[1]
    statements = re.sub(r"[:?].*", "", _C_CODE.sub("", code))
    uses = _DECLARATIONS.sub("", statements) + re.sub(r"//.*", "", " ".join(_C_CODE.findall(code)))
    for names in re.findall(r"\b(?:BBCORE)?POINTER\s+(\w+(?:\s*,\s*\w+)*)", statements):
        for name in re.findall(r"\w+", names):
            if re.search(rf"\b{name}\b", uses):  # C code that only keeps its own data there calls it _p_NAME
                return f"the POINTER {name}"
    return None


class Spikes:
    """Numbers the trains of spikes: first one for each detector, and then those that are `given`.

    `netcons` has every NetCon that can bring a spike to a point process in a section.
    """

    def __init__(self, anatomy: Anatomy, queue: list[Event], obstacles: Obstacles) -> None:
        self.anatomy = anatomy
        self.queue = queue
        self.senders = events.senders()
        self.detectors: dict[Detector, int] = {}
        self.given: list[Floats] = []  # times in ms, as NEURON counts them
        self.watched: dict[int, int] = {}  # by sender, the node whose voltage it watches
        self.detected: dict[int, int] = {}  # by sender, its detector if anything takes its spikes
        self._targets = np.concatenate([np.arange(0), *(each.addresses for each in anatomy.points.values())])

        addresses = [sender.netcons.addresses() for sender in self.senders]
        self._waiting = self._waiting_events(obstacles)
        listed = [address for own in addresses for address in own]
        sourceless = sorted(self._waiting.keys() - set(listed))
        all_addresses = np.array(listed + sourceless, np.int64)
        netcons = events.read_netcons(listed + sourceless)
        sender_of = np.repeat([*range(len(addresses)), -1], [*map(len, addresses), len(sourceless)])
        carries = netcons["is_active"] & (netcons["target"] != 0)
        reaches_a_cell = np.isin(netcons["target"], self._targets.astype(np.uint64))

        self._find_detectors(set(sender_of[carries].tolist()), obstacles)
        if np.isin(sender_of[carries & ~reaches_a_cell], list(self.watched)).any():
            obstacles.add("NetCon: a cell with a membrane drives an artificial cell")
        self._addresses = all_addresses[reaches_a_cell]
        self._sender_of = sender_of[reaches_a_cell]
        self.netcons: NDArray[np.void] = netcons[reaches_a_cell]
        is_to_an_artificial_cell = not self._waiting.keys() <= set(self._addresses.tolist())
        self._has_sources = is_to_an_artificial_cell or any(event.kind == "SelfEvent" for event in queue)
        if self._has_sources:
            self._check_artificial_cells(obstacles)
        self.counters: list[int] = []  # the detector of each APCount
        if counters := anatomy.points.get("APCount"):
            self.counters = list(map(self.detector, counters.nodes.tolist(), counters.read("thresh").tolist()))

    def detector(self, node: int, threshold: float) -> int:
        """Return the number of a detector, which is added if it is new. All have to be there before any train."""
        assert not self.given
        return self.detectors.setdefault(Detector(self.anatomy.same_voltage(node), threshold), len(self.detectors))

    def add_train(self, times: Floats) -> int:
        self.given.append(times)
        return len(self.detectors) + len(self.given) - 1

    def can_fire(self) -> NDArray[np.bool_]:
        """Tell the trains that may have a spike."""
        return np.array([True] * len(self.detectors) + [len(train) > 0 for train in self.given])

    def _waiting_events(self, obstacles: Obstacles) -> dict[int, list[float]]:
        """Return the times of the spikes that are under way, by the address of their NetCon."""
        waiting = defaultdict[int, list[float]](list)
        own_events = []
        for time, kind, address in self.queue:
            if kind == "NetCon":
                waiting[address].append(time)
            elif kind == "PreSyn":  # one event for NetCons that have the same delay
                sender = Sender.from_address(address)
                for each in sender.netcons.addresses():
                    if (netcon := NetCon.from_address(each)).is_active and netcon.target:
                        waiting[each].append(time + netcon.delay - sender.delay)
            elif kind == "SelfEvent":
                own_events.append(SelfEvent.from_address(address).target)
            elif kind not in _KNOWN_EVENTS:
                obstacles.add(f"{kind}: this kind of event is not supported")
        for name, points in self.anatomy.points.items():
            if np.isin(points.addresses, own_events).any():
                obstacles.add(f"{name}: an event that it sent to itself is under way")
        return waiting

    def _find_detectors(self, connected: set[int], obstacles: Obstacles) -> None:
        for number, sender in enumerate(self.senders):
            if sender.callback:
                obstacles.of_serving.append("NetCon.record: the script's code runs at each spike")
            if not sender.watched.is_set:
                continue
            node = self.anatomy.tree.by_row.get(sender.watched.row)
            if node is None or sender.watched.column != self.anatomy.voltage_column:
                obstacles.add("NetCon: it watches a variable other than a voltage")
                continue
            self.watched[number] = node
            if sender.times or number in connected:
                self.detected[number] = self.detector(node, sender.threshold)

    @staticmethod
    def _check_artificial_cells(obstacles: Obstacles) -> None:
        for kind, is_artificial in mechanism_kinds(point_processes=True):
            if is_artificial and hoc().List(kind).count() and (means := _reaches_out(kind)):
                obstacles.add(f"{kind}: this artificial cell uses {means}, so its spikes cannot be known ahead")

    def _play_sources(self, until: float) -> tuple[Floats, Floats]:
        """Deliver all events. Returns the time and the sender of each spike. This is for a copy of the process."""
        times = hoc().Vector()
        identities = hoc().Vector()
        for number, sender in enumerate(self.senders):
            sender.callback = 0
            sender.times = events.inner_address(times)
            sender.identities = events.inner_address(identities)
            sender.identity = number
        library.integer("cvode_active_").value = 0
        events.deliver_events(until)
        spikes = np.array(times.to_python()), np.array(identities.to_python())
        for sender in self.senders:
            sender.times = sender.identities = 0
        return spikes

    def link(self, until: float) -> Links:
        """Find all trains that are known up to this time, and return what they and the detectors act through."""
        detector_of, given_of = np.full((2, len(self.senders) + 1), -1)  # the last entry is for no sender
        detector_of[list(self.detected)] = list(self.detected.values())
        firing: dict[int, Floats] = {}
        if self._has_sources:
            times, senders = on_a_copy(lambda: self._play_sources(until), "playing its artificial cells")
            order = np.argsort(senders, kind="stable")
            numbers, firsts = np.unique(senders[order].astype(int), return_index=True)
            firing = dict(zip(numbers.tolist(), np.split(times[order], firsts[1:]), strict=False))
        # A silent source has a train too, so that the next run has the same network if it fires then.
        artificial = set(self._sender_of.tolist()) - self.watched.keys() - {-1}
        for sender in sorted(artificial | firing.keys()):
            given_of[sender] = self.add_train(firing.get(sender, np.empty(0)))

        parts = []
        for train_of in (detector_of, given_of):
            trains = train_of[self._sender_of]
            chosen = np.flatnonzero((trains >= 0) & self.netcons["is_active"])
            parts.append(Links(trains[chosen], chosen, self.netcons["delay"][chosen]))
        chosen = np.flatnonzero(np.isin(self._addresses, list(self._waiting)))
        waiting = [self.add_train(np.sort(self._waiting[address])) for address in self._addresses[chosen].tolist()]
        parts.append(Links(np.array(waiting, np.int64), chosen, np.zeros(len(chosen))))
        return Links(*map(np.concatenate, zip(*parts, strict=True)))
