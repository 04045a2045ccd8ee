"""FUNCTION_TABLE. Its values come from the script, so we read them off the function that NEURON makes of it."""

import io
from contextlib import redirect_stderr
from typing import NamedTuple

import numpy as np

from hhstream.errors import InputError
from hhstream.formats.nmodl.interpreter import hoc
from hhstream.formats.nmodl.refusals import UntranslatableError
from hhstream.model.diagram import VOLTAGE
from hhstream.model.symbolic.expression import Expr, call, hold, names_in, total

_VOLTAGES = np.arange(-4000, 4001) / 20  # mV, at which the function is read
_MOST_CORNERS = 600
_CORNERS_IN_A_PART = 40  # since one formula has a limited length


class Corner(NamedTuple):
    voltage: float  # mV
    turn: float  # by how much the slope rises there, per mV


class FunctionTable(NamedTuple):
    """A broken line:  start + the sum of  turn × max(v - voltage, 0)  over its corners."""

    name: str
    start: float
    corners: tuple[Corner, ...]

    def at(self, voltage: Expr) -> Expr:
        if VOLTAGE not in names_in(voltage, "state"):
            raise UntranslatableError("a FUNCTION_TABLE is supported as a function of the voltage only", self.name)
        ramps = [corner.turn * call("max", voltage - corner.voltage, 0) for corner in self.corners]
        parts = [ramps[first : first + _CORNERS_IN_A_PART] for first in range(0, len(ramps), _CORNERS_IN_A_PART)]
        return self.start + total(hold(total(part)) for part in parts)


def read_table(name: str, mechanism: str) -> FunctionTable:
    """Return a live mechanism's FUNCTION_TABLE, as the script has filled it."""
    try:
        function = getattr(hoc(), f"{name}_{mechanism}")
        with redirect_stderr(io.StringIO()):
            values = np.array([function(voltage) for voltage in _VOLTAGES.tolist()])
    except (AttributeError, RuntimeError, TypeError):
        raise InputError(f"the FUNCTION_TABLE {name} has no values, or is not a function of one variable") from None
    slopes = np.diff(values) / np.diff(_VOLTAGES)
    turns = np.diff(slopes, prepend=0, append=0)
    places = np.flatnonzero(np.abs(turns) > 1e-9 * np.abs(values).max())
    if len(places) > _MOST_CORNERS:
        raise InputError(f"the FUNCTION_TABLE {name} has more than {_MOST_CORNERS} points")
    corners = tuple(Corner(float(_VOLTAGES[place]), float(turns[place])) for place in places)
    return FunctionTable(name, start=float(values[0]), corners=corners)
