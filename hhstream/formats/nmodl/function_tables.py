"""FUNCTION_TABLE. Its values come from the script, so we read them off the function that NEURON makes of it."""

import io
from contextlib import redirect_stderr
from typing import NamedTuple

import numpy as np

from hhstream.errors import InputError
from hhstream.formats.nmodl.interpreter import hoc
from hhstream.formats.nmodl.refusals import UntranslatableError
from hhstream.model.symbolic.expression import Expr, call, hold, names_in, total

_VOLTAGES = np.arange(-4000, 4001) / 20  # mV
_MOST_CORNERS, _CORNERS_IN_A_PART = 600, 40  # a formula has a limited length


class FunctionTable(NamedTuple):
    """A broken line: its value on the far left, and where its slope changes by how much."""

    name: str
    start: float
    corners: tuple[tuple[float, float], ...]

    def at(self, voltage: Expr) -> Expr:
        if "v" not in names_in(voltage, "state"):
            raise UntranslatableError("a FUNCTION_TABLE is supported as a function of the voltage only", self.name)
        ramps = [turn * call("max", voltage - place, 0) for place, turn in self.corners]
        parts = (ramps[n : n + _CORNERS_IN_A_PART] for n in range(0, len(ramps), _CORNERS_IN_A_PART))
        return self.start + total(hold(total(part)) for part in parts)


def read_table(name: str, mechanism: str) -> FunctionTable:
    function = getattr(hoc(), f"{name}_{mechanism}", None)
    try:
        with redirect_stderr(io.StringIO()):
            values = np.array([function(voltage) for voltage in _VOLTAGES.tolist()])  # type: ignore[misc]
    except (RuntimeError, TypeError):
        raise InputError(f"the FUNCTION_TABLE {name} has no values, or is not a function of one variable") from None
    turns = np.diff(np.diff(values) / np.diff(_VOLTAGES), prepend=0, append=0)
    corners = np.flatnonzero(np.abs(turns) > 1e-9 * np.abs(values).max())
    if len(corners) > _MOST_CORNERS:
        raise InputError(f"the FUNCTION_TABLE {name} has more than {_MOST_CORNERS} points")
    return FunctionTable(
        name, float(values[0]), tuple(zip(_VOLTAGES[corners].tolist(), turns[corners].tolist(), strict=True))
    )
