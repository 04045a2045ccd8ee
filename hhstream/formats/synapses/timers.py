"""Finding the timer in a synapse that checks the clock in every step, as to end a pulse of transmitter.

Such a synapse has `quiet` assignments, which it makes over and over, and which mostly change nothing. We accept it if
they change something at just one time after a spike.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from hhstream.formats.synapses.equations import (
    Formulas,
    SynapseEquations,
    UnsupportedSynapseError,
    Values,
    after,
    evaluated,
    replace_parts,
)
from hhstream.model.diagram import TIMER
from hhstream.model.symbolic.expression import ZERO, Expr, call, lift, walk
from hhstream.model.symbolic.functions import COMPARISONS

_JUST_AFTER = 1e-7  # ms
_LONGEST_DELAY = 1e6  # ms
_SPIKE_TIMES = (37.0, 1234.5)  # ms; the delay has to be the same after each


class _Turn(NamedTuple):
    """A comparison turns after `delay` ms, when the `gap` between its two sides has closed."""

    delay: float
    gap: Expr
    closing: float  # per ms


class _Change(NamedTuple):
    """What the quiet assignments come to at a turn."""

    turn: _Turn
    assignments: Formulas


def _value(formula: Expr, values: Values) -> float:
    return evaluated({"": formula}, values)[""]


def _would_change(equations: SynapseEquations, quiet: Formulas, values: Values) -> bool:
    """A state that nothing reads before it is set again is only a name for a formula, and does not count."""

    def matters(name: str) -> bool:
        if name in equations.states_behind(equations.current):
            return True
        other = values | {name: values[name] + 1}
        return any(evaluated(event, other) != evaluated(event, values) for event in (quiet, equations.on_spike))

    new = evaluated(quiet, values)
    return any(matters(name) for name in quiet if not math.isclose(new[name], values[name], rel_tol=1e-12))


def _turns(equations: SynapseEquations, quiet: Formulas, values: Values) -> dict[Expr, _Turn]:
    """Return the turn of each comparison that follows the clock. Its delay is from now, and may be negative."""
    turns = {}
    for comparison in walk(quiet.values()):
        if comparison.op in COMPARISONS:
            gap = comparison.args[0] - comparison.args[1]
            now = _value(gap, values)
            closing = now - _value(gap, equations.waited(values, 1.0))
            if abs(closing) > 1e-9:
                turns[comparison] = _Turn(delay=now / closing, gap=gap, closing=round(closing, 9))
    return turns


def _delayed_change(equations: SynapseEquations, quiet: Formulas, spike_time: float) -> _Change | None:
    """Return how long after a spike the quiet assignments act, and what they then come to."""
    values = equations.waited(equations.starts, spike_time)
    if _would_change(equations, quiet, values):
        raise UnsupportedSynapseError("it changes a state under a condition, with no spike before")
    values |= evaluated(equations.on_spike, values)
    turns = _turns(equations, quiet, values)
    coming = {turn.delay: turn for turn in turns.values() if 0 < turn.delay < _LONGEST_DELAY}
    coming[0.0] = _Turn(delay=0.0, gap=ZERO, closing=1.0)  # the spike itself

    changes = []
    elapsed = 0.0
    for delay in sorted(coming):
        values = equations.waited(values, delay + _JUST_AFTER - elapsed)
        elapsed = delay + _JUST_AFTER
        if _would_change(equations, quiet, values):
            # At the timer itself, rounding could leave a comparison on either side. So each is fixed as it is now.
            decided = {comparison: lift(_value(comparison, values)) for comparison in turns}
            assignments = {name: replace_parts(formula, decided) for name, formula in quiet.items()}
            changes.append(_Change(coming[delay], assignments))
            values |= evaluated(quiet, values)
    if len(changes) > 1 or (changes and not changes[0].turn.delay):
        raise UnsupportedSynapseError("its conditions act more than once after a spike")
    return changes[0] if changes else None


def with_timer(equations: SynapseEquations, quiet: Formulas) -> SynapseEquations:
    """Return the equations with a timer in the place of the quiet assignments, if they need one."""
    first, second = (_delayed_change(equations, quiet, time) for time in _SPIKE_TIMES)
    if first is None and second is None:
        return equations
    if first is None or second is None or not math.isclose(first.turn.delay, second.turn.delay, rel_tol=1e-6):
        raise UnsupportedSynapseError("its conditions act at a time that does not just follow the last spike")
    gap = after(equations.on_spike, {TIMER: first.turn.gap})[TIMER]
    start = call("max", gap / first.turn.closing, 0)  # a spike that is ignored leaves the timer with what it had left
    return replace(equations, on_spike=equations.on_spike | {TIMER: start}, on_timer=first.assignments)
