"""The equations of the mechanisms that NEURON has loaded."""

from functools import partial

from hhstream.errors import InputError
from hhstream.formats.nmodl.function_tables import read_table
from hhstream.formats.nmodl.interpreter import hoc
from hhstream.formats.nmodl.mechanisms import Mechanism
from hhstream.formats.nmodl.syntax import Source
from hhstream.formats.nmodl.translating import translate

DEFAULT_STEP = 0.025  # ms; NEURON's, for when CVode has a use of its own for `dt`
_PASSIVE = Source(
    "pas",
    "NEURON { SUFFIX pas NONSPECIFIC_CURRENT i RANGE g, e } PARAMETER { g e } ASSIGNED { v i } "
    "BREAKPOINT { i = g*(v - e) }",
)


def _global_value(mechanism: str, key: str) -> float | None:
    h = hoc()
    if key == "dt" and h.CVode().active():
        return DEFAULT_STEP
    return getattr(h, key if key in ("celsius", "dt") else f"{key}_{mechanism}", None)


def mechanism_named(name: str, *, is_point_process: bool) -> Mechanism:
    """Ask again for each run, since a translation can depend on a table or a GLOBAL that the script has changed."""
    if name == "pas":  # which NEURON writes in C
        return translate(_PASSIVE)
    kinds = hoc().MechanismType(int(is_point_process))
    kinds.select(name)
    if not (code := kinds.code()):
        raise InputError(f"{name}: this is built into NEURON or made by Channel Builder, and has no mod file")
    try:
        source = Source(kinds.file() or name, code)
        names = source.function_tables if "FUNCTION_TABLE" in code else []
        tables = tuple(read_table(table, name) for table in names)
        return translate(source, tables, partial(_global_value, name))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
