"""Leaving NEURON as it would be if it had done the run itself.

It delivers the run's events on its own, with our spikes among them. That fills the Vectors of spikes, moves its
artificial cells and plays on, and leaves the right events in its queue. We set the states. Two steps that are too
short to move anything then give it all that follows from those: ASSIGNED variables, currents and the sections' ends.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from hhstream.errors import InputError
from hhstream.formats.nmodl.interpreter import hoc
from hhstream.formats.synapses.equations import CLOCK
from hhstream.model.diagram import VOLTAGE
from hhstream.plugins.neuron.capture.capturing import Capture
from hhstream.plugins.neuron.capture.mechanisms import LiveMechanism
from hhstream.plugins.neuron.capture.sections import Floats
from hhstream.plugins.neuron.capture.synapses import evaluate_for
from hhstream.plugins.neuron.internals import events, library
from hhstream.plugins.neuron.internals.procedures import own_name
from hhstream.plugins.neuron.serving.history import History
from hhstream.plugins.neuron.serving.simulating import Outcome, States

_TINY_STEP = 1e-9  # ms
_JUST_BEFORE = 1e-6  # ms. The tiny steps are taken this long before the end, where no event is left to deliver


class FinalState(NamedTuple):
    live: LiveMechanism
    key: str
    values: Floats  # of each instance


def final_voltages(capture: Capture, outcome: Outcome) -> Floats:
    """An end starts from the mean of its neighbours."""
    tree = capture.tree
    voltages = outcome.finals[VOLTAGE].copy()
    ends = tree.conductances[tree.compartment_count :, : tree.compartment_count]
    voltages[tree.compartment_count :] = ends @ voltages[: tree.compartment_count] / ends.sum(axis=1)
    return voltages


def membrane_states(capture: Capture, ours: States) -> list[FinalState]:
    """Return all states of the membranes' mechanisms, with those that a CONSERVE statement stands for."""
    finals: dict[tuple[str, str], FinalState] = {}
    for part in capture.mechanisms.parts:
        live = part.live
        values = dict[str, Floats]()
        for key in part.states:
            values[key] = live.value(key)[part.members]
            if (row := ours.get(part.our_name(key))) is not None:  # the engine drops a state where its rate is 0
                values[key] = np.where(np.isnan(row[part.nodes]), values[key], row[part.nodes])
        for key in live.mechanism.remainders - values.keys():
            formula = live.mechanism.variables[key]
            known = {x.name: part.by_node(x.name)[part.nodes] for x in formula.symbols if x.role == "parameter"}
            (values[key],) = evaluate_for([formula], known | values, len(part.members))
        for key in values.keys() - {CLOCK}:
            final = finals.setdefault((live.name, key), FinalState(live, key, live.value(key).copy()))
            final.values[part.members] = values[key]
    return list(finals.values())


def synapse_states(histories: dict[str, History]) -> Iterator[FinalState]:
    for history in histories.values():
        synapses = history.synapses
        for key in history.finals.keys() - {CLOCK, *synapses.hidden}:
            if synapses.mechanism.pointer or key in synapses.not_by_events_alone:
                yield FinalState(synapses.live, key, history.finals[key])


def require_finite(states: list[FinalState]) -> None:
    for live, key, values in states:
        if not np.isfinite(values).all():
            raise InputError(f"{live.name}: its {key} did not stay finite")


@contextmanager
def fixed_steps(dt: float) -> Iterator[None]:
    """Have NEURON take plain steps of this length for a while."""
    h = hoc()
    is_variable = library.integer("cvode_active_")
    before = h.dt, h.secondorder, is_variable.value
    h.dt = dt
    h.secondorder = 0
    is_variable.value = 0
    try:
        yield
    finally:
        h.dt, h.secondorder, is_variable.value = before


def _replay_events(capture: Capture, trains: list[Floats]) -> None:
    spikes = capture.spikes
    sent = [(time, sender) for sender, train in spikes.detected.items() for time in trains[train].tolist()]
    for time, sender in sorted(sent):
        events.deliver_events(time)
        events.send_spike(spikes.senders[sender], time)
    events.deliver_events(capture.span.stop)


def _count_spikes(capture: Capture, trains: list[Floats]) -> None:
    """An APCount's Vector cannot be reached, so its own procedure is made to see each spike."""
    for counter, train in zip(capture.anatomy.points["APCount"].owners(), capture.spikes.counters, strict=True):
        threshold = counter.thresh
        counter.thresh = -math.inf
        for time in trains[train].tolist():
            library.set_time(time)
            counter.firing = 0
            counter.check()
        counter.thresh = threshold


def _arm_detectors(capture: Capture, voltages: Floats) -> None:
    """A detector that is above its threshold has fired already."""
    for number, node in capture.spikes.watched.items():
        sender = capture.spikes.senders[number]
        sender.is_above = voltages[node] > sender.threshold
    if counters := capture.anatomy.points.get("APCount"):
        counters.write("firing", (voltages[counters.nodes] >= counters.read("thresh")).astype(float))


def write_back(capture: Capture, outcome: Outcome, states: list[FinalState], histories: dict[str, History]) -> None:
    nodes = capture.anatomy.nodes
    voltages = final_voltages(capture, outcome)
    stop = capture.span.stop
    ends = slice(capture.tree.compartment_count, None)

    def set_states() -> None:
        nodes.write(VOLTAGE, voltages)
        for live, key, values in states:
            live.write(key, values)

    with fixed_steps(_TINY_STEP):
        _replay_events(capture, outcome.trains)
        if capture.spikes.counters:
            _count_spikes(capture, outcome.trains)
        for history in histories.values():
            for index, (key, values) in enumerate(history.arguments.items(), start=1):
                if key in history.synapses.not_by_events_alone:
                    events.write_weights(history.synapses.netcons, index, values)
        for _ in range(2):  # a current may read what the step before it has assigned
            set_states()
            _arm_detectors(capture, np.full(len(voltages), np.inf))
            library.set_time(stop - _JUST_BEFORE)
            getattr(hoc(), own_name("fadvance"))()
            voltages[ends] = nodes.read(VOLTAGE)[ends]
        set_states()
        _arm_detectors(capture, voltages)
        library.set_time(stop)
    if hoc().CVode().active():
        hoc().CVode().re_init()
