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
_SPIKE_TIMES = (37.0, 1234.5)  # ms; the delay has to be the same after each


class _Change(NamedTuple):
    """It comes `delay` after a spike, when the `gap` between two sides of a comparison has closed."""

    delay: float
    assignments: Formulas
    gap: Expr
    closing: float  # per ms


def _changes(equations: SynapseEquations, quiet: Formulas, values: Values) -> bool:
    """A state that nothing reads before it is set again is only a name for a formula, and does not count."""
    new = evaluated(quiet, values)

    def matters(name: str) -> bool:
        other = values | {name: values[name] + 1}
        events = (quiet, equations.on_spike)
        acts = name in equations.states_behind(equations.current)
        return acts or any(evaluated(event, other) != evaluated(event, values) for event in events)

    return any(matters(name) for name in quiet if not math.isclose(new[name], values[name], rel_tol=1e-12))


def _turning_points(equations: SynapseEquations, quiet: Formulas, values: Values) -> dict[Expr, tuple[float, float]]:
    """Return, for each comparison that follows the clock, the time from now at which it turns and its pace."""
    comparisons = [part for part in walk(quiet.values()) if part.op in COMPARISONS]
    gaps = {str(n): part.args[0] - part.args[1] for n, part in enumerate(comparisons)}
    now, later = (evaluated(gaps, equations.waited(values, time)).values() for time in (0.0, 1.0))
    return {
        x: (a / (a - b), round(a - b, 9)) for x, a, b in zip(comparisons, now, later, strict=True) if abs(a - b) > 1e-9
    }


def _delayed_change(equations: SynapseEquations, quiet: Formulas, spike_time: float) -> _Change | None:
    """Return how long after a spike the quiet assignments act, and what they then come to."""
    values = equations.waited(equations.starts, spike_time)
    if _changes(equations, quiet, values):
        raise UnsupportedSynapseError("it changes a state under a condition, with no spike before")
    values |= evaluated(equations.on_spike, values)
    turns, changes, elapsed = _turning_points(equations, quiet, values), [], 0.0
    coming = {time: (x.args[0] - x.args[1], closing) for x, (time, closing) in turns.items() if 0 < time < 1e6}
    for time, (gap, closing) in [(0.0, (ZERO, 1.0)), *sorted(coming.items())]:
        values, elapsed = equations.waited(values, time + _JUST_AFTER - elapsed), time + _JUST_AFTER
        if _changes(equations, quiet, values):
            # At the timer itself, rounding could leave a comparison on either side. So each is fixed as it is now.
            fixed = {part: lift(evaluated({"": part}, values)[""]) for part in turns}
            changes.append(_Change(time, {name: replace_parts(x, fixed) for name, x in quiet.items()}, gap, closing))
            values |= evaluated(quiet, values)
    if len(changes) > 1 or (changes and not changes[0].delay):
        raise UnsupportedSynapseError("its conditions act more than once after a spike")
    return changes[0] if changes else None


def with_timer(equations: SynapseEquations, quiet: Formulas) -> SynapseEquations:
    """Return the equations with a timer in the place of the quiet assignments, if they need one."""
    first, second = (_delayed_change(equations, quiet, time) for time in _SPIKE_TIMES)
    if first is None and second is None:
        return equations
    if first is None or second is None or not math.isclose(first.delay, second.delay, rel_tol=1e-6):
        raise UnsupportedSynapseError("its conditions act at a time that does not just follow the last spike")
    gap = after(equations.on_spike, {TIMER: first.gap})[TIMER]
    start = call("max", gap / first.closing, 0)  # a spike that is ignored leaves the timer with what it had left
    return replace(equations, on_spike=equations.on_spike | {TIMER: start}, on_timer=first.assignments)
