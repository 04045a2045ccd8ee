"""Taking over NEURON's run(), continuerun() and psolve()."""

import sys
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from hhstream.errors import InputError
from hhstream.formats.nmodl.interpreter import hoc
from hhstream.plugins.neuron.capture import vectors
from hhstream.plugins.neuron.serving.served_run import serve

_CONTINUE = """
proc continuerun() {
    if (hhstream_serves) {
        if (!hhstream_python.serve($1)) { execerror("hhstream cannot run this model") }
    } else {
        if (cvode.active()) { cvode.solve($1) } else { while (t < $1 - dt/2) { fadvance() } }
    }
}
"""
_TOLERANCE = 0.003  # mV. NEURON's steps are short already, so only a tight one adds accuracy
_replaced: list[tuple[Any, str]] = []  # the methods that we have put on NEURON's classes


def _noting(name: str, note: Callable[[Any, tuple[Any, ...]], None]) -> Callable[..., Any]:
    def method(self: Any, *arguments: Any, **keywords: Any) -> Any:
        note(self, arguments)
        return self.baseattr(name)(*arguments, **keywords)

    return method


def install(server: Callable[[float], None]) -> None:
    """Have `server` called with the time at which each run is to stop."""
    h = hoc()

    def from_hoc(until: float) -> int:
        try:
            server(until)
        except InputError as error:  # hoc would show it as a traceback
            print(error, file=sys.stderr)
            return 0
        return 1

    disable()
    h.load_file("stdrun.hoc")
    h("objref hhstream_python\nhhstream_serves = 1")
    h.hhstream_python = SimpleNamespace(serve=from_hoc)
    h(_CONTINUE)
    methods = [(owner, name, _noting(name, note)) for owner, name, note in vectors.watchers()]
    for owner, name, method in [*methods, (h.ParallelContext, "psolve", lambda _, until: server(until))]:
        setattr(owner, name, method)
        _replaced.append((owner, name))


def enable(*, dt: float | None = None, precision: str = "float64", refine: bool | float = True) -> None:
    """From now on, NEURON's run(), continuerun() and Python's psolve() simulate on hhstream.

    Call it before the script's Vectors start to record or play.

    Args:
        dt: the step in ms. By default it is NEURON's, or 0.025 while CVode is active.
        precision: "float64" or "float32".
        refine: whether cells take shorter steps inside dt where they need them, or the tolerance for that in mV.
            A model with a voltage clamp keeps fixed steps.

    Example:
        import hhstream.plugins.neuron
        hhstream.plugins.neuron.enable()
    """
    if dt is not None and not (isinstance(dt, int | float) and dt > 0):
        raise InputError(f"dt has to be a number of ms above 0, but is {dt!r}")
    tolerance = _TOLERANCE if refine is True else refine
    settings = {"dt": dt, "precision": precision, "refine": {"tolerance": tolerance} if tolerance else False}
    install(lambda until: serve(until, settings))


def disable() -> None:
    """Hand the runs back to NEURON. Its continuerun() then takes plain steps, and draws no graphs on the way."""
    if _replaced:
        hoc().hhstream_serves = 0
    while _replaced:
        delattr(*_replaced.pop())
