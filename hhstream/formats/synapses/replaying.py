"""What can be learnt about a synapse by playing a train of spikes to its events. Its other states stand still."""

import heapq
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hhstream.formats.synapses.equations import Formulas, SynapseEquations, UnsupportedSynapseError, Values, evaluated
from hhstream.model.diagram import TIMER, state
from hhstream.model.symbolic.differentiating import slope_in
from hhstream.model.symbolic.expression import ZERO, Expr, names_in, substitute, walk

# States that only an importer uses.
TIMER_FLAG = "timer flag"  # what comes back with the timer
TIMERS_STARTED = "timers started"  # by one event

_TRAIN = np.cumsum(10 ** np.random.default_rng(0).uniform(-1.5, 2, 40)).tolist()  # ms; both bursts and pauses
_LAST_TIME = 2 * _TRAIN[-1]  # ms. This and the next end the replay of a synapse that goes on starting timers
_MOST_TIMERS = 100 * len(_TRAIN)
_OTHER_WEIGHT = 0.375  # to compare with a weight of 1


class _Event(NamedTuple):
    time: float  # ms
    timer: int = 0  # timers are numbered from 1, and a spike has 0
    flag: float = 0.0


def _states_after_each_event(equations: SynapseEquations, weight: float) -> Iterator[Values]:
    """Raises an error if a timer that a later one has replaced would still have done something."""
    values = {TIMER: 0.0, TIMER_FLAG: 0.0} | equations.starts
    now = 0.0
    latest_timer = 0
    queue = [_Event(time) for time in _TRAIN]
    while queue and queue[0].time < _LAST_TIME and latest_timer < _MOST_TIMERS:
        event = heapq.heappop(queue)
        values = equations.waited(values, event.time - now) | {TIMER: 0.0, TIMERS_STARTED: 0.0}
        now = event.time
        if event.timer:
            new = evaluated(equations.on_timer, values | {TIMER_FLAG: event.flag}, weight)
        else:
            new = evaluated(equations.on_spike, values, weight)

        if 0 < event.timer < latest_timer:
            if any(new[name] != values[name] for name in new.keys() - {TIMER_FLAG}):
                raise UnsupportedSynapseError("it needs several events to itself under way at once")
            continue
        values |= new
        if values[TIMERS_STARTED] > 1:
            raise UnsupportedSynapseError("it sends itself several events at once")
        if values[TIMER] > 0:
            if not values[TIMERS_STARTED]:  # the timer that was running, if any, has been moved
                queue = sorted(each for each in queue if not each.timer or each.timer != latest_timer)
            latest_timer += 1
            heapq.heappush(queue, _Event(now + values[TIMER], timer=latest_timer, flag=values[TIMER_FLAG]))
        elif values[TIMERS_STARTED]:
            raise UnsupportedSynapseError("it sends itself an event with no delay")
        yield values


def require_one_timer(equations: SynapseEquations, weight: float) -> None:
    """Raise UnsupportedSynapseError unless one timer, which each new one replaces, is all that the synapse needs."""
    for _ in _states_after_each_event(equations, weight):
        pass


def _is_linear(expr: Expr, states: set[str]) -> bool:
    """Whether a formula is a sum of these states, each times a factor that holds none of them."""
    vanishes = substitute(expr, {state(name).value: ZERO for name in states}) is ZERO
    return vanishes and not any(names_in(slope_in(expr, state(name)), "state") & states for name in states)


def _ignores(change: Expr, states: set[str]) -> bool:
    """Whether a formula has no slope in these states, and they are in none of its conditions."""
    conditions = [part.args[0] for part in walk([change]) if part.op == "where"]
    is_flat = all(slope_in(change, state(name)) is ZERO for name in states)
    return is_flat and not any(names_in(condition, "state") & states for condition in conditions)


def _only_adds_to(event: Formulas, shared: set[str]) -> bool:
    """Whether what an event adds to the shared states, and assigns to the others, is independent of the shared."""
    changes = [value - state(name) if name in shared else value for name, value in event.items()]
    return all(_ignores(change, shared) for change in changes)


def connections_add_up(equations: SynapseEquations, own: set[str]) -> bool:
    """Whether connections that share all but their `own` states act as if each had a synapse to itself."""
    shared = set(equations.rates) - own
    formulas = [equations.current, *(equations.rates[name] for name in shared)]
    try:
        if not all(_is_linear(formula, shared) for formula in formulas):
            return False
    except ArithmeticError:
        return False
    starts_at_rest = not any(equations.starts[name] for name in shared)
    return starts_at_rest and _only_adds_to(equations.on_spike, shared) and _only_adds_to(equations.on_timer, shared)


def weight_only_scales(equations: SynapseEquations) -> bool:
    """Whether the current is in proportion to the weight, so that one synapse type serves all weights."""
    acting = equations.states_behind(equations.current)
    if not connections_add_up(equations, own=set(equations.rates) - acting):
        return False
    at_unit_weight = list(_states_after_each_event(equations, 1.0))
    at_other_weight = list(_states_after_each_event(equations, _OTHER_WEIGHT))
    if len(at_unit_weight) != len(at_other_weight):
        return False
    for whole, part in zip(at_unit_weight, at_other_weight, strict=True):
        for name in acting:
            if not math.isclose(_OTHER_WEIGHT * whole[name], part[name], rel_tol=1e-9, abs_tol=1e-12):
                return False
    return True
