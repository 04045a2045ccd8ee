"""NEURON's shared library: its global variables, and the functions that hoc does not offer."""

import ctypes
from ctypes import c_double, c_int, c_size_t
from functools import cache
from typing import Any

from hhstream.formats.nmodl.interpreter import hoc
from hhstream.plugins.neuron.internals.structures import WORD, Solver

KNOWN_SERIES = "9.0."


@cache
def library() -> ctypes.PyDLL:
    """Calls through this keep Python's lock, as NEURON expects."""
    hoc()
    import neuron

    return ctypes.PyDLL(neuron.nrn_dll()._name)


@cache
def function(name: str, result: Any, *arguments: Any) -> Any:
    """Return a function of the library, by its name in the linker and its C types."""
    return ctypes.PYFUNCTYPE(result, *arguments)((name, library()))


def integer(name: str) -> c_int:
    return c_int.in_dll(library(), name)


def pointer(name: str) -> int:
    return c_size_t.in_dll(library(), name).value


def flag(name: str) -> bool:
    return ctypes.c_bool.in_dll(library(), name).value


def solver_address() -> int:
    return pointer("net_cvode_instance")


def solver() -> Solver:
    return Solver.from_address(solver_address())


def first_thread() -> int:
    return pointer("nrn_threads")


@cache
def unknown_layout() -> str | None:
    """Return why this NEURON's objects cannot be read, or None if they can."""
    h = hoc()
    version = h.nrnversion(5)
    if not version.startswith(KNOWN_SERIES) or WORD != 8:
        return f"NEURON {version}: hhstream knows the releases {KNOWN_SERIES}x, for 64 bits"
    public = h.CVode()
    inner = solver()
    told = public.rtol(), public.atol(), public.maxorder(), public.maxstep()
    if told != (inner.rtol, inner.atol, inner.maxorder, inner.maxstep):
        return f"NEURON {version}: this build differs from those that hhstream knows"
    return None


def settle_structure() -> tuple[int, int]:
    """Have NEURON take in new sections and diameters. Returns two counts that rise whenever it had any."""
    function("_Z16verify_structurev", None)()
    return integer("structure_change_cnt").value, integer("diam_change_cnt").value


def initialisations() -> int:
    """Return how often finitialize has been called."""
    return integer("_ninits").value


def set_time(time: float) -> None:
    """Set hoc's `t`, and the one that mechanisms see."""
    hoc().t = time
    c_double.from_address(first_thread()).value = time


def has_step_callbacks() -> bool:
    """Whether CVode.extra_scatter_gather has any. NEURON is made to go through them with a stand-in for its caller."""
    caller = pointer("nrnpy_hoccommand_exec")
    table = (c_size_t * 16).in_dll(library(), "_ZN6neuron6python7methodsE")
    slot = list(table).index(caller)
    seen = []

    def note(callback: int) -> int:
        seen.append(callback)
        return 1

    stand_in = ctypes.PYFUNCTYPE(c_int, c_size_t)(note)
    table[slot] = ctypes.cast(stand_in, ctypes.c_void_p).value or 0
    try:
        for direction in (0, 1):
            function("_Z24nrn_extra_scatter_gatherii", None, c_int, c_int)(direction, 0)
    finally:
        table[slot] = caller
    return bool(seen)


def play_random_numbers() -> None:
    """Do what Random.play does in each step."""
    function("nrn_random_play", None)()
