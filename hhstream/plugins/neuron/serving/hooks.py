"""Taking over NEURON's run(), continuerun() and psolve(), and noticing every other way in which it takes a step."""

import math
import sys
import traceback
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Protocol

from hhstream.errors import InputError
from hhstream.formats.nmodl.interpreter import hoc
from hhstream.plugins.neuron.capture.sections import HocObject
from hhstream.plugins.neuron.internals import events, library, procedures
from hhstream.plugins.neuron.internals.procedures import RedirectedMethod
from hhstream.plugins.neuron.serving.ledger import NO_STEP, Ledger, Run
from hhstream.plugins.neuron.serving.server import Server
from hhstream.plugins.neuron.serving.settings import Settings

_FAILED, _HANDED_BACK, _SERVED = range(3)  # what Python answers to hoc
_CONTINUE = f"""() {{ local answer
    answer = {_HANDED_BACK}
    if (hhstream_serves) {{ answer = hhstream_python.continuerun($1) }}
    if (answer == {_FAILED}) {{ execerror("hhstream has stopped this run") }}
    if (answer == {_HANDED_BACK}) {{
        hhstream_standard_continuerun($1)
        if (hhstream_serves) {{ hhstream_python.close() }}
    }}
}}"""
_NOTICING = """
proc hhstream_notice() {
    if (t != hhstream_reached) { if (!hhstream_python.notice($s1)) { execerror("hhstream has stopped this run") } }
}
func hhstream_fadvance() {
    if (t != hhstream_reached) { hhstream_notice("fadvance") }
    hhstream_own_fadvance()
    hhstream_reached = t
    return 1
}
func hhstream_batch_run() {
    hhstream_notice("batch_run")
    if (numarg() == 2) { hhstream_own_batch_run($1, $2) }
    if (numarg() == 3) { hhstream_own_batch_run($1, $2, $s3) }
    if (numarg() > 3) { hhstream_own_batch_run($1, $2, $s3, $s4) }
    hhstream_reached = t
    return 1
}
"""
_STEPPING_FUNCTIONS = ("fadvance", "batch_run")


class Engine(Protocol):
    """What the runs go to: a `Server`, or the importer."""

    ledger: Ledger

    def serve(self, end: float, obstacles: Callable[[], list[str]]) -> bool: ...

    def hand_back(self, reasons: list[str]) -> None: ...


def _obstacles_of_the_standard_loop() -> list[str]:
    """Return what stdrun.hoc's loop would do besides taking steps."""
    h = hoc()
    changed = [name for name in ("step", "advance", "Plot") if not procedures.is_standard(name)]
    reasons = [f"{name}(): the script has its own, which runs in every step" for name in changed]
    lists = [*(h.graphList[number] for number in range(int(h.n_graph_lists))), h.flush_list, h.fast_flush_list]
    for each in (each for listed in lists for each in listed):
        if not each.hname().startswith(("Graph[", "PlotShape[")) or each.view_count():
            return [*reasons, "a graph is open, which is drawn as the run goes"]
    return reasons


def _obstacles_of_psolve(end: float) -> list[str]:
    stops = [event for event in events.queued_events() if event.kind == "HocEvent" and event.time <= end]
    if any(not events.has_callback(event) for event in stops):
        return ["CVode.event: an event with no code ends psolve early"]
    return []


def _succeeds(action: Callable[[], object]) -> bool:
    """Do something for hoc, which would show even one of our plain errors as a traceback."""
    try:
        action()
    except InputError as error:
        print(error, file=sys.stderr)
        return False
    except BaseException:
        traceback.print_exc()
        return False
    return True


class _Hooks:
    def __init__(self, engine: Engine) -> None:
        h = hoc()
        self.engine = engine
        self._undo: list[Callable[[], object]] = []
        h.load_file("stdrun.hoc")
        if not hasattr(h, "hhstream_serves"):
            self._define()
        if procedures.is_standard("continuerun"):
            h(f"proc continuerun{_CONTINUE}")
        h.hhstream_python = SimpleNamespace(continuerun=self.continuerun, notice=self.notice, close=engine.ledger.close)
        h.hhstream_serves = 1
        h.hhstream_reached = NO_STEP
        self._undo += [procedures.redirect_function(name, f"hhstream_{name}") for name in _STEPPING_FUNCTIONS]

        self._psolve = RedirectedMethod(
            "ParallelContext", "psolve", lambda end: _succeeds(partial(self.psolve, end or 0.0))
        )
        self._solve = RedirectedMethod("CVode", "solve", lambda end: _succeeds(partial(self.solve, end)))
        for method in (self._psolve, self._solve):
            method.switch(on=True)
            self._undo.append(partial(method.switch, on=False))
        # A call from Python can take the short way, on which an error reaches the script as it is.
        for owner, name, action in [(h.ParallelContext, "psolve", self.psolve), (h.CVode, "solve", self.solve)]:
            setattr(owner, name, staticmethod(action))
            self._undo.append(partial(delattr, owner, name))

    @staticmethod
    def _define() -> None:
        h = hoc()
        h("objref hhstream_python\nhhstream_serves = 0\nhhstream_reached = 0")
        for name in _STEPPING_FUNCTIONS:
            procedures.own_name(name)
        for name in ("continuerun", "step", "advance", "Plot"):
            procedures.standard_copy(name)
        h(f"{_NOTICING}\nproc hhstream_continuerun{_CONTINUE}")

    def remove(self) -> None:
        self.engine.ledger.close()
        hoc().hhstream_serves = 0
        hoc().hhstream_python = None
        while self._undo:
            self._undo.pop()()

    def continuerun(self, until: float) -> int:
        """The standard loop takes its steps `nstep_steprun` at a time, and so may go past `until`."""
        h = hoc()
        end = until
        served = []
        if not h.CVode().active():
            length = h.dt * max(h.nstep_steprun, 1)
            end = h.t + length * max(math.ceil((until - h.dt / 2 - h.t) / length), 0)
        h.stoprun = 0
        began = h.startsw()
        if not _succeeds(lambda: served.append(self.engine.serve(end, _obstacles_of_the_standard_loop))):
            return _FAILED
        h.realtime = h.startsw() - began
        return _SERVED if served[0] else _HANDED_BACK

    def notice(self, means: str) -> bool:
        """NEURON is about to take a step that does not follow on from its last."""
        reason = f"{means}: the script takes the steps itself"
        if not procedures.do_the_same("continuerun", "hhstream_continuerun"):
            reason += ", or has a continuerun() of its own"
        return _succeeds(partial(self.engine.hand_back, [reason]))

    def _on_neuron(self, method: RedirectedMethod, owner: HocObject, name: str, *arguments: float) -> float:
        method.switch(on=False)
        try:
            return float(owner.baseattr(name)(*arguments))
        finally:
            method.switch(on=True)
            hoc().hhstream_reached = hoc().t

    def psolve(self, until: float) -> float:
        h = hoc()
        end = until
        if not h.CVode().active():
            end = h.t + h.dt * int((until * (1 + 1e-11) - h.t) / h.dt + 1e-9)
        h.stoprun = 0
        if not self.engine.serve(end, partial(_obstacles_of_psolve, end)):
            self._on_neuron(self._psolve, h.ParallelContext(), "psolve", until)
            self.engine.ledger.close()
        return until

    def solve(self, until: float | None = None) -> float:
        h = hoc()
        if h.t != h.hhstream_reached:
            self.engine.hand_back(["CVode.solve: the script takes the steps itself"])
        return self._on_neuron(self._solve, h.CVode(), "solve", *([] if until is None else [until]))


_installed: list[_Hooks] = []
_ledgers: list[Ledger] = []  # the last one stays after `disable`


def install(engine: Engine) -> None:
    disable()
    _installed.append(_Hooks(engine))
    _ledgers[:] = [engine.ledger]


def enable(
    *,
    dt: float | None = None,
    precision: str = "float64",
    refine: bool | float = True,
    threads: int | str = "auto",
    backend: str = "cpu",
    strict: bool = False,
    quiet: bool = False,
) -> None:
    """From now on, NEURON's run(), continuerun() and psolve() simulate on hhstream.

    A run with anything in it that we are not known to reproduce is left to NEURON, with a notice on standard error.

    Args:
        dt: the step in ms. By default it is NEURON's, or 0.025 while CVode is active.
        precision: "float64" or "float32".
        refine: whether cells take shorter steps inside dt where they need them, or the tolerance for that in mV.
            A model with a voltage clamp keeps fixed steps.
        threads: a number, or "auto".
        backend: "cpu" or "gpu".
        strict: whether to raise an error in place of leaving a run to NEURON.
        quiet: whether to drop the notices.

    Example:
        import hhstream.plugins.neuron
        hhstream.plugins.neuron.enable()
    """
    settings = Settings(dt, precision, refine, threads, backend, strict, quiet)
    settings.check()
    server = Server(settings)
    if unknown := library.unknown_layout():
        if strict:
            raise InputError(unknown)
        hoc().load_file("stdrun.hoc")
        server.ledger.tell(f"NEURON does all runs itself. {unknown}")
    else:
        install(server)


def disable() -> None:
    """Leave all runs to NEURON again."""
    while _installed:
        _installed.pop().remove()


def runs() -> list[Run]:
    """Return the stretches that were simulated since `enable()`, and who did each.

    Each has `start` and `stop` in ms, `engine` ("hhstream" or "neuron"), and the `reasons` why it was NEURON.
    Single steps that follow one another make one entry.

    Example:
        for run in hhstream.plugins.neuron.runs():
            print(run.start, run.stop, run.engine, run.reasons)
    """
    return _ledgers[0].runs() if _ledgers else []
