"""What stands in the way of running a NEURON model. All causes are collected, and reported together."""

import io
import sys
from collections.abc import Iterable, Iterator
from contextlib import redirect_stderr, suppress

from hhstream.config.places import Problems
from hhstream.errors import InputError
from hhstream.formats.nmodl.interpreter import hoc
from hhstream.plugins.neuron.internals import library

_MOST_SHOWN = 12  # reasons in one message


def listed(reasons: Iterable[str]) -> str:
    """Return the reasons as indented lines."""
    lines = list(reasons)
    if len(lines) > _MOST_SHOWN:
        lines[_MOST_SHOWN:] = [f"... and {len(lines) - _MOST_SHOWN} more"]
    return "".join(f"\n  {line}" for line in lines)


class UnsupportedModelError(InputError):
    """The model has parts that we are not known to reproduce."""

    def __init__(self, reasons: Iterable[str]) -> None:
        self.reasons = list(dict.fromkeys(reasons))
        advice = "docs/neuron.md lists what is supported."
        super().__init__(f"hhstream cannot run this NEURON model. {advice}{listed(self.reasons)}")


class Obstacles(Problems):
    """Those `of_serving` mostly just look at the model, so an imported one can do without them."""

    def __init__(self) -> None:
        super().__init__()
        self.of_serving: list[str] = []

    def add(self, reason: str) -> None:
        self.messages.append(reason)

    def report(self) -> None:
        if self.messages:
            raise UnsupportedModelError(self.messages)


def _of_the_solver() -> Iterator[str]:
    """Yield the settings under which not even NEURON's events can be read."""
    h = hoc()
    if unknown := library.unknown_layout():
        yield unknown
        return
    if h.ParallelContext().nhost() > 1:
        yield "ParallelContext: the model is spread over several processes"
    if library.integer("nrn_nthread").value > 1:
        yield "ParallelContext.nthread: the model is spread over NEURON's threads. Use enable(threads=...) instead"
    if library.flag("nrn_use_bin_queue_") or library.flag("nrn_use_selfqueue_"):
        yield "CVode.queue_mode: only the default queue is supported"
    if h.CVode().active() and h.CVode().use_local_dt():
        yield "CVode.use_local_dt: each cell has a time of its own"
    if getattr(sys.modules.get("neuron.coreneuron"), "enable", False):
        yield "coreneuron: the script asks for CoreNEURON"


def require_a_known_solver() -> None:
    if reasons := list(_of_the_solver()):
        raise UnsupportedModelError(reasons)


def _has_old_style_electrode(name: str) -> bool:
    """NEURON can only be asked for the current of the first one, which fails if there is none."""
    with suppress(RuntimeError), redirect_stderr(io.StringIO()):
        getattr(hoc(), f"{name}i")(0)
        return True
    return False


def _has_equations_in_python() -> bool:
    """Importing rxd hooks it into NEURON's step, but it does nothing until it has a species."""
    species = sys.modules.get("neuron.rxd.species")
    supervisor = sys.modules.get("neuron.nonvint_block_supervisor")
    if species and any(reference() is not None for reference in species._all_species):
        return True
    if supervisor and any(supervisor.call):
        return True
    return bool(library.pointer("nrn_nonvint_block")) and not (species or supervisor)


def outside_the_sections() -> Iterator[str]:
    """Yield whatever acts on the model in each step without being a part of any section."""
    h = hoc()
    for name in ("LinearMechanism", "StateTransitionEvent"):
        if h.List(name).count():
            yield f"{name}: this is not supported"
    if _has_equations_in_python():
        yield "rxd: reaction and diffusion are not supported"
    for name in ("fstim", "fsyn"):
        if _has_old_style_electrode(name):
            yield f"{name}: this is not supported. Use a point process in its place"
    if h.fclampi() or h.fclampv():
        yield "fclamp: this is not supported. Use an SEClamp in its place"
    if library.pointer("nrnthread_v_transfer_"):
        yield "ParallelContext.target_var: this is not supported. Use a POINTER in its place"
    if library.integer("nrn_multisplit_active_").value or library.pointer("nrnmpi_splitcell_compute_"):
        yield "ParallelContext.multisplit: this is not supported"
