"""What a spike does to a cell that has a reset.

The step that holds the crossing is first taken whole. Each state is then carried back to the time of the crossing
along its slope, the assignments are made, and it is carried forward again along its new slope. That errs by dt² once
for each spike, so the run stays second order.
"""

from hhstream.model.diagram import REFRACTORY, THRESHOLD, VOLTAGE, Diagram, parameter, state
from hhstream.model.stepping.clamp import is_ideal
from hhstream.model.stepping.update import DT, Update
from hhstream.model.symbolic.expression import ZERO, Expr, Symbol, call, hold, substitute, symbol

FRACTION = Symbol("report", "fraction")  # of the step, at which the crossing happened
RESET_VOLTAGE = Symbol("report", "reset voltage")
STEPS_HELD = "steps held"  # a state: for how many more steps the voltage stays at its reset value
# A state: by how much a gap junction saw too high a voltage in the step of the reset. The next step makes up for it.
GAP_DEBT = "gap debt"


def free_share(diagram: Diagram, update: Update) -> Expr:
    """Count the refractory period down, and return the share of this step in which the voltage may move.

    An ideal clamp ends the refractory period, since nothing else may hold the voltage against it.
    """
    steps_held = state(STEPS_HELD)
    if diagram.clamped:
        steps_held = call("where", is_ideal("end"), 0, steps_held)
    update.stores[STEPS_HELD] = call("max", steps_held - 1, 0)
    update.step_powers[STEPS_HELD] = -1
    return call("max", 1 - steps_held, 0)


def capped(diagram: Diagram, voltage: Expr) -> Expr:
    """Keep a voltage that feeds on itself, as in an exponential integrate-and-fire cell, from running off in a step."""
    if diagram.spike and diagram.resets_voltage and VOLTAGE in diagram.filters[VOLTAGE].reads:
        return call("max" if diagram.spike.falling else "min", voltage, parameter(THRESHOLD))
    return voltage


def gap_voltage(diagram: Diagram, update: Update, voltage: Expr) -> Expr:
    """Return the voltage that a cell shows to its gap junctions."""
    if not diagram.resets_voltage:
        return voltage
    update.stores[GAP_DEBT] = ZERO
    update.step_powers[GAP_DEBT] = -1
    return voltage + state(GAP_DEBT)


def reset_outputs(diagram: Diagram, update: Update) -> dict[Symbol, Expr]:
    """Return what to store for a cell that has fired. The formulas read the states that its step has left."""
    assert diagram.spike
    stages = {channel: exchange.stage for exchange in update.exchanges for channel in exchange.receives}
    fraction = symbol(*FRACTION)
    stepped = {name: symbol("state", name, "stepped") for name in diagram.filters}
    moving = {name: each for name, each in diagram.filters.items() if each.kind not in ("synapse", "scheme")}
    ahead = {name: DT * ((0.5 if name in update.half_grid else 1) - fraction) for name in moving}  # of the crossing

    def at(expr: Expr, values: dict[str, Expr]) -> Expr:
        """Evaluate a formula at these states, with the step's inputs."""
        swap = {state(name).value: value for name, value in values.items()}
        swap |= {each: symbol("input", each.name, "whole") for each in expr.symbols if each.role == "input"}
        swap |= {Symbol("received", channel): symbol("received", channel, stage) for channel, stage in stages.items()}
        return hold(substitute(expr, swap))

    def drift(name: str, values: dict[str, Expr], time: Expr) -> Expr:
        """Return how far a state moves in a time (ms), damped so that a stiff one cannot overshoot far."""
        each = moving[name]
        damping = 1 + call("abs", time) * call("abs", at(each.rate, values)) / 2
        return hold(time * at(each.derivative, values) / hold(damping))

    threshold = parameter(THRESHOLD)
    before = stepped | {VOLTAGE: threshold}
    before |= {name: hold(stepped[name] - drift(name, before, ahead[name])) for name in moving if name != VOLTAGE}
    assigned = {name: at(value, before) for name, value in diagram.spike.reset}
    after = before | assigned
    new = {name: stepped[name] + (after[name] - before[name]) for name in assigned}
    new |= {name: after[name] + drift(name, after, ahead[name]) for name in moving if name != VOLTAGE}
    outputs = {}
    if diagram.resets_voltage:
        held = parameter(REFRACTORY) / DT - (1 - fraction)  # steps of the refractory period after this one
        new[VOLTAGE] = after[VOLTAGE] + drift(VOLTAGE, after, hold(DT * call("max", -held, 0)))
        new[STEPS_HELD] = call("max", held, 0)
        outputs[RESET_VOLTAGE] = after[VOLTAGE]
        if GAP_DEBT in update.stores:
            new[GAP_DEBT] = (1 - fraction) * (after[VOLTAGE] - threshold)
    else:
        new[VOLTAGE] = stepped[VOLTAGE] + drift(VOLTAGE, after, ahead[VOLTAGE]) - drift(VOLTAGE, before, ahead[VOLTAGE])
    return outputs | {Symbol("state", name, "stepped"): value for name, value in new.items()}
