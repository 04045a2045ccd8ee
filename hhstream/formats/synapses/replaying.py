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

# States that only an importer uses: what comes back with the timer, and how many timers an event has started.
TIMER_FLAG, TIMERS_STARTED = "timer flag", "timers started"
_TRAIN = np.cumsum(10 ** np.random.default_rng(0).uniform(-1.5, 2, 40)).tolist()  # ms; both bursts and pauses


class _Event(NamedTuple):
    time: float
    number: int  # of a timer; 0 for a spike
    flag: float


def _states_after_each_event(equations: SynapseEquations, weight: float) -> Iterator[Values]:
    """Raises an error if a timer that a later one has replaced would still have done something."""
    values, now, latest = {TIMER: 0.0, TIMER_FLAG: 0.0} | equations.starts, 0.0, 0
    queue = [_Event(time, 0, 0.0) for time in _TRAIN]
    while queue and queue[0].time < 2 * _TRAIN[-1] and latest < 100 * len(_TRAIN):
        time, number, flag = heapq.heappop(queue)
        values, now = equations.waited(values, time - now) | {TIMER: 0.0, TIMERS_STARTED: 0.0}, time
        new = evaluated(
            equations.on_timer if number else equations.on_spike,
            values | ({TIMER_FLAG: flag} if number else {}),
            weight,
        )
        if 0 < number < latest:
            if any(new[name] != values[name] for name in new.keys() - {TIMER_FLAG}):
                raise UnsupportedSynapseError("it needs several events to itself under way at once")
            continue
        values |= new
        if values[TIMERS_STARTED] > 1:
            raise UnsupportedSynapseError("it sends itself several events at once")
        if values[TIMER] > 0:
            if not values[TIMERS_STARTED]:  # the timer that was running, if any, has been moved
                queue = sorted(event for event in queue if not 0 < event.number == latest)
            latest += 1
            heapq.heappush(queue, _Event(now + values[TIMER], latest, values[TIMER_FLAG]))
        elif values[TIMERS_STARTED]:
            raise UnsupportedSynapseError("it sends itself an event with no delay")
        yield values


def require_one_timer(equations: SynapseEquations, weight: float) -> None:
    for _ in _states_after_each_event(equations, weight):
        pass


def _is_linear(expr: Expr, states: set[str]) -> bool:
    vanishes = substitute(expr, {state(name).value: ZERO for name in states}) is ZERO
    return vanishes and not any(names_in(slope_in(expr, state(name)), "state") & states for name in states)


def connections_add_up(equations: SynapseEquations, own: set[str]) -> bool:
    """Whether connections that share all but their `own` states act as if each had a synapse to itself."""
    shared = equations.rates.keys() - own

    def is_blind_to_the_shared(event: Formulas) -> bool:
        changes = (value - state(name) if name in shared else value for name, value in event.items())
        return all(_ignores(change, shared) for change in changes)

    try:
        linear = all(_is_linear(x, set(shared)) for x in [equations.current, *(equations.rates[n] for n in shared)])
    except ArithmeticError:
        return False
    at_rest = not any(equations.starts[name] for name in shared)
    return linear and at_rest and all(map(is_blind_to_the_shared, (equations.on_spike, equations.on_timer)))


def _ignores(change: Expr, states: set[str]) -> bool:
    """Whether a formula has no slope in these states, and they are in none of its conditions."""

    conditions = (part.args[0] for part in walk([change]) if part.op == "where")
    flat = all(slope_in(change, state(name)) is ZERO for name in states)
    return flat and not any(names_in(condition, "state") & states for condition in conditions)


def weight_only_scales(equations: SynapseEquations) -> bool:
    """Whether the current is in proportion to the weight, so that one synapse type serves all weights."""
    acting, scale = equations.states_behind(equations.current), 0.375
    if not connections_add_up(equations, set(equations.rates) - acting):
        return False
    trains = [list(_states_after_each_event(equations, weight)) for weight in (1.0, scale)]
    return len(trains[0]) == len(trains[1]) and all(
        math.isclose(scale * whole[name], part[name], rel_tol=1e-9, abs_tol=1e-12)
        for whole, part in zip(*trains, strict=True)
        for name in acting
    )
