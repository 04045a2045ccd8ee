"""What the script's Vectors record and play, which NEURON has no way to ask.

A recording is found by planting a different number in every variable, and seeing which one each Vector picks up.
The other details are noted as Python passes them to NEURON.
"""

import contextlib
import ctypes
import io
import itertools
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from hhstream.formats.nmodl.interpreter import hoc
from hhstream.plugins.neuron.capture.sections import Variable

_FIRST_MARK = 7.25e12  # far from any value in a model, and exact when a count is added


class Call(NamedTuple):
    """The arguments of a Vector's `record` or `play`, from its pointer on."""

    pointer: Any
    rest: tuple[Any, ...]


@dataclass
class Noted:
    """By the name of each Vector, such as "Vector[3]". The Vectors themselves are left free to be deleted."""

    records: dict[str, Call] = field(default_factory=dict)
    plays: dict[str, Call] = field(default_factory=dict)
    senders: dict[str, Any] = field(default_factory=dict)  # the Vector of ids that goes with one of spike times
    ids: dict[str, float] = field(default_factory=dict)  # by `source_of` the NetCon that records
    unsupported: set[str] = field(default_factory=set)  # methods that have NEURON set a variable in every step


NOTED = Noted()


def _note_call(calls: dict[str, Call], vector: Any, arguments: tuple[Any, ...]) -> None:
    pointers = [n for n, each in enumerate(arguments) if re.match("<pointer|data_handle", repr(each))]
    _forget(vector)
    if pointers:
        calls[vector.hname()] = Call(arguments[pointers[0]], arguments[pointers[0] + 1 :])


def _forget(vector: Any) -> None:
    NOTED.plays.pop(vector.hname(), None)


def source_of(netcon: Any) -> str:
    if netcon.pre() is not None:
        return str(netcon.pre().hname())
    segment = netcon.preseg()
    return f"{segment.sec.hoc_internal_name()}({segment.x})" if segment is not None else ""


def find_spike_recorders() -> list[Any]:
    """Return a NetCon for each source whose spikes are recorded.

    The script's own may be gone, since NEURON records without them. A new NetCon shares the source's detector.
    """
    h = hoc()
    others = [each for each in h.List("NetCon") if each.pre() is not None or source_of(each) == ""]
    nodes = (node for section in h.allsec() for node in section.allseg())
    own = (node for node in nodes if node.x != node.sec.orientation() or node.sec.parentseg() is None)
    probes = itertools.chain(
        (h.NetCon(node._ref_v, None, sec=node.sec) for node in own),
        (h.NetCon(stimulus, None) for stimulus in h.List("NetStim")),
        others,
    )
    return list({source_of(each): each for each in probes if each.get_recordvec() is not None}.values())


def _note_netcon(netcon: Any, arguments: tuple[Any, ...]) -> None:
    if len(arguments) > 1:
        NOTED.senders[arguments[0].hname()] = arguments[1]
        NOTED.ids[source_of(netcon)] = arguments[2] if len(arguments) > 2 else float(netcon.hname()[7:-1])


def watchers() -> list[tuple[Any, str, Callable[[Any, tuple[Any, ...]], None]]]:
    """Return the methods whose calls have to be noted: each class, the method's name, and what notes a call."""
    h = hoc()
    return [
        (h.Vector, "record", lambda vector, arguments: _note_call(NOTED.records, vector, arguments)),
        (h.Vector, "play", lambda vector, arguments: _note_call(NOTED.plays, vector, arguments)),
        (h.Vector, "play_remove", lambda vector, _: _forget(vector)),
        (h.NetCon, "record", _note_netcon),
        (h.Random, "play", lambda *_: NOTED.unsupported.add("Random.play")),
        (h.ParallelContext, "target_var", lambda *_: NOTED.unsupported.add("ParallelContext.target_var")),
        (
            h.ParallelContext,
            "spike_record",
            lambda _, arguments: NOTED.senders.update({arguments[1].hname(): arguments[2]}),
        ),
    ]


def queued_events() -> list[str]:
    """Return NEURON's own description of each event that waits in its queue. Its C code prints some of them itself."""
    flush = partial(ctypes.CDLL(None).fflush, None)
    with tempfile.TemporaryFile() as from_c, contextlib.redirect_stdout(io.StringIO()) as from_python:
        flush()
        terminal = os.dup(1)
        try:
            os.dup2(from_c.fileno(), 1)
            hoc().CVode().print_event_queue()
            flush()
        finally:
            os.dup2(terminal, 1)
            os.close(terminal)
        from_c.seek(0)
        return f"{from_python.getvalue()}\n{from_c.read().decode(errors='replace')}".splitlines()


@contextlib.contextmanager
def marked(variables: list[Variable]) -> Iterator[Callable[[float], int | None]]:
    """Plant a mark in each variable for a while. Yields the function that tells which variable a value came from."""
    values = [each.get() for each in variables]
    try:
        for number, each in enumerate(variables):
            each.set(_FIRST_MARK + number)
        yield lambda value: int(value - _FIRST_MARK) if 0 <= value - _FIRST_MARK < len(variables) else None
    finally:
        for each, value in zip(variables, values, strict=True):
            each.set(value)


class Recorder(NamedTuple):
    vector: Any
    source: int | None  # which of the variables, if any
    interval: float | None  # ms. None for every step, and NaN if it is not known


def find_recorders(variables: list[Variable], others: set[str]) -> list[Recorder]:
    """Return the Vectors that record a variable. `others` names those that record spikes."""
    vectors = [(vector, vector.c()) for vector in list(hoc().List("Vector")) if vector.hname() not in others]
    recorders = []
    with marked(variables) as origin:
        for vector, _ in vectors:
            if len(vector):
                vector[0] = -_FIRST_MARK
        solver = hoc().CVode()
        was_active = solver.active()
        solver.active(0)  # the variable step takes no first sample here
        hoc().frecord_init()
        solver.active(was_active)
        for vector, before in vectors:
            if len(vector) == 1 and vector[0] != -_FIRST_MARK:
                recorders.append(Recorder(vector, origin(vector[0]), None))
            elif len(before) and not len(vector):
                call = NOTED.records.get(vector.hname())
                known = call is not None and call.rest and isinstance(call.rest[0], int | float)
                recorders.append(
                    Recorder(vector, call and origin(call.pointer[0]), call.rest[0] if call and known else float("nan"))
                )
    for vector, before in vectors:
        if len(vector) != len(before) or (len(before) and vector[0] != -_FIRST_MARK):
            vector.copy(before).resize(len(before))
        elif len(before):
            vector[0] = before[0]
    return recorders
