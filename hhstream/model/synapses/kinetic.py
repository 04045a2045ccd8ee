"""The kind of synapse whose states and equations the user writes.

If those are linear, the synapse adds up over its connections, so the target holds one set of filters for all of them.
Any other needs states for each source and delay. Those live in terminals: see network/connections/terminals.py.
"""

from dataclasses import replace

from hhstream.config import units
from hhstream.model.cells.cell_types import state_filter
from hhstream.model.diagram import OWN, TIMER, VOLTAGE, Filter, Jump, state
from hhstream.model.stepping.schedule import break_loops
from hhstream.model.symbolic.expression import ONE, ZERO, Expr, factors_of, is_constant, names_in, substitute
from hhstream.model.synapses.response import Response, WrittenSynapse, read_assignments


def kinetic(synapse: WrittenSynapse) -> Response:
    """Read the keys `states`, `on_spike`, `on_timer` and `open`."""
    written = _as_written(synapse)
    if linear := _as_linear(written, synapse.name):
        return linear
    if plasticity := synapse.spec.given("short_term", "learning"):
        raise (synapse.place / plasticity[0]).error(
            f"{plasticity[0]} needs a linear synapse: states that decay to 0, to which a spike adds. "
            "Short-term changes can be further states of this one"
        )
    starting_at_zero = [replace(each, initial=each.initial or ZERO) for each in written.filters]
    return replace(written, filters=tuple(starting_at_zero))


def _as_written(synapse: WrittenSynapse) -> Response:
    spec, place, scope = synapse.spec, synapse.place, synapse.scope
    names = {key: synapse.own(key) for key in spec.states}
    filters = [state_filter(names[key], each, scope, place / "states" / key) for key, each in spec.states.items()]
    if spec.on_timer:
        names[TIMER] = synapse.own(TIMER)
        filters.append(Filter(names[TIMER], "state", change=-ONE, rate=ZERO, place=place / "on_timer"))

    known_units = {TIMER: units.MS} if spec.on_timer else {}
    on_spike = read_assignments(spec.on_spike, names, scope, place / "on_spike", known_units)
    on_timer = read_assignments(spec.on_timer, names, scope, place / "on_timer", known_units)
    if on_timer and TIMER not in spec.on_spike:
        raise (place / "on_timer").error(
            f"nothing starts the timer. Give on_spike a time in ms, such as {{{TIMER}: 1}}"
        )
    opened = scope.parse(spec.open or "", place / "open")
    if not on_spike:
        raise (place / "on_spike").error('say what a spike does to a state, such as {x: "x + 1"}')

    formulas = [opened, *(each.derivative for each in filters), *(value for _, value in on_spike + on_timer)]
    if any(VOLTAGE in names_in(formula, "state") for formula in formulas):
        raise place.error("only 'block' can depend on the voltage: the states of a kinetic synapse follow spikes")
    return Response(formulas={"open": opened}, filters=tuple(filters), on_spike=on_spike, on_timer=on_timer)


def _as_linear(written: Response, synapse_name: str) -> Response | None:
    """Return the same synapse as filters that add up over connections, if it can be that.

    Its states have to start at 0, decay at fixed rates, feed one another linearly and without a loop, and each gain
    a fixed amount from a spike.
    """
    filters = {each.name: each for each in written.filters}
    order, loops = break_loops(list(filters), {name: each.reads for name, each in filters.items()})
    feeds = [substitute(each.change, {OWN.value: ZERO}) for each in written.filters]
    gains = {name: value - state(name) for name, value in written.on_spike}
    if loops or not all(map(_decays_from_zero, written.filters)):
        return None
    if not all(map(_is_linear, [written.formulas["open"], *feeds])) or not all(map(is_constant, gains.values())):
        return None

    in_order = [replace(filters[name], kind="synapse", initial=None, tau=1 / filters[name].rate) for name in order]
    jumps = {name: Jump(synapse_name, gain) for name, gain in gains.items()}
    return Response(formulas=written.formulas, filters=tuple(in_order), jumps=jumps)


def _decays_from_zero(each: Filter) -> bool:
    return is_constant(each.rate) and each.rate is not ZERO and each.initial in (None, ZERO)


def _is_linear(expr: Expr) -> bool:
    """Whether `expr` is a sum of states with constant coefficients."""
    if expr.op == "hold":
        return _is_linear(expr.args[0])
    if expr.op == "sum":
        constant = expr.value[0]
        return not constant and all(map(_is_linear, expr.args))
    if expr.op == "product":
        varying = {factor: power for factor, power in factors_of(expr)[1].items() if not is_constant(factor)}
        return list(varying.values()) == [1] and all(map(_is_linear, varying))
    return expr is ZERO or (expr.op == "symbol" and expr.value.role == "state")
