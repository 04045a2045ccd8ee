"""The voltage under a clamp.

Through a series resistance r the voltage relaxes to the command in the time r C, which may be far shorter than a
step. So that relaxation is solved exactly, and never rings. An ideal clamp is the limit r = 0.
"""

from typing import NamedTuple

from hhstream.model.diagram import CLAMP_ON, CLAMP_RESISTANCE, CLAMP_VOLTAGE, VOLTAGE, state
from hhstream.model.stepping.update import DT
from hhstream.model.symbolic.expression import Expr, call, hold, symbol

_LEAST = 1e-9  # keeps a quotient finite


class ClampedStep(NamedTuple):
    change: Expr
    weight: Expr  # the change that a unit dv/dt would add
    old_share: Expr  # the step's mean voltage, as this share of the old one and the rest of the new


def _input(name: str, tap: str) -> Expr:
    return symbol("input", name, tap)


def clamped_step(derivative: Expr, rate: Expr, capacitance: Expr) -> ClampedStep:
    """Step a voltage that would have this derivative (mV/ms) and rate (1/ms) if it were free.

    While the clamp is on,  dv/dt = derivative - rate (v - v0) + (command - v) / (r C).  That is linear in v, so the
    voltage covers 1 - exp(-z) of the way to its end point. A command that moves within the step adds a ramp.
    """
    v = state(VOLTAGE)
    on = _input(CLAMP_ON, "whole")  # the share of the step in which the clamp is on
    stays_on = _input(CLAMP_ON, "end")
    per_on = hold(1 / call("max", on, _LEAST))
    command = hold(_input(CLAMP_VOLTAGE, "whole") * per_on)  # mV
    lag = hold(_input(CLAMP_RESISTANCE, "whole") * per_on * capacitance)  # ms: r C
    grip = hold(1 / (1 + lag * rate))  # the share of the command that reaches the membrane
    z = hold(on * DT / call("max", lag * grip, _LEAST * _LEAST))  # the time constants that pass in this step
    mean_left = call("exprel", -z)  # of the way, on average over that time
    reached = hold(z * mean_left)  # of the way to where the clamp would hold the voltage
    way = hold(grip * (command - v + lag * derivative))  # mV
    ramp = grip * stays_on * (_input(CLAMP_VOLTAGE, "end") - command) * (2 * (1 - mean_left) - reached)
    clamped = hold(way * reached + ramp)
    # What the voltage does while it is free counts only as far as the clamp does not undo it afterwards.
    free_weight = hold(DT * (1 - on) / (1 + DT * (1 - on) * rate / 2) * (1 - stays_on * reached))
    moves = call("lt", _LEAST, call("abs", clamped))
    share = call("where", moves, 1 - way * (1 - mean_left) / call("where", moves, clamped, 1), 0.5)
    share = on * call("min", call("max", share, 0), 1) + (1 - on) * stays_on
    old_share = call("where", call("lt", 0, on), share, 0.5)
    return ClampedStep(hold(clamped + free_weight * derivative), hold(grip * lag * reached + free_weight), old_share)


def is_ideal(tap: str) -> Expr:
    """Return 1 where a clamp with no series resistance is on, at this part of the step, and otherwise 0."""
    return call("lt", 0.5, _input(CLAMP_ON, tap)) * call("le", _input(CLAMP_RESISTANCE, tap), 0)


def clamped_voltage(free: Expr, tap: str) -> Expr:
    """Return the voltage at a stage of RK4: the command, where an ideal clamp is on."""
    return call("where", is_ideal(tap), _input(CLAMP_VOLTAGE, tap) / call("max", _input(CLAMP_ON, tap), _LEAST), free)


def clamped_slope(free: Expr, voltage: Expr, capacitance: Expr, tap: str) -> Expr:
    """Return dv/dt at a stage of RK4."""
    on = _input(CLAMP_ON, tap)
    resistance = _input(CLAMP_RESISTANCE, tap)
    series = on * (_input(CLAMP_VOLTAGE, tap) - on * voltage) / (call("max", resistance, _LEAST) * capacitance)
    return call("where", is_ideal(tap), 0, free + call("where", call("lt", 0, resistance), series, 0))
