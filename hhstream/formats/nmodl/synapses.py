"""A point process that other cells act through, as our synapses.

It receives spikes, or else it has a POINTER to a presynaptic voltage. Then it releases transmitter at a threshold,
or is a graded synapse, or one half of a gap junction.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from hhstream.errors import InputError
from hhstream.formats.formulas import text_of
from hhstream.formats.nmodl.mechanisms import POINTED_AT, Mechanism
from hhstream.formats.substituting import Substitution
from hhstream.formats.synapses.currents import terms_of_current
from hhstream.formats.synapses.equations import (
    CLOCK,
    Formulas,
    SynapseEquations,
    UnsupportedSynapseError,
    evaluated,
    replace_parts,
)
from hhstream.formats.synapses.replaying import TIMER_FLAG, TIMERS_STARTED, connections_add_up
from hhstream.formats.synapses.timers import with_timer
from hhstream.formats.synapses.writing import SynapsePart, SynapseWriter
from hhstream.model.diagram import TIMER, VOLTAGE, state
from hhstream.model.symbolic.differentiating import slope_in
from hhstream.model.symbolic.expression import ONE, ZERO, Expr, Symbol, lift, names_in, substitute, total, walk

_AWAY_FROM_ANY_REVERSAL = -123.0  # mV


class Synapse(NamedTuple):
    """What a point process comes to. One that spikes drive has a `writer`, and any other its `parts`."""

    writer: SynapseWriter | None = None
    adds_up: bool = True  # whether it can have several connections
    rests: bool = True  # whether it does nothing without any
    threshold: float | None = None  # at which its pointer releases transmitter, in mV
    parts: tuple[SynapsePart, ...] = ()
    start: float = 0.0  # of a graded synapse's open share


def _threshold_test(formulas: list[Expr]) -> Expr:
    """Return the one comparison in which the pointer stands: level < pointer."""
    readers = [part for part in walk(formulas) if POINTED_AT in part.args]
    if len(readers) != 1 or readers[0].op not in ("lt", "le") or readers[0].args[0].op != "number":
        raise UnsupportedSynapseError("it has to do no more with its POINTER than see whether it is above a threshold")
    return readers[0]


def _released_at_threshold(equations: SynapseEquations, each_step: Formulas) -> Synapse:
    """What it assigns above the threshold becomes a spike's work, and what it assigns below a timer's."""
    test = _threshold_test([*each_step.values(), equations.current, *equations.rates.values()])
    above = {name: replace_parts(formula, {test: ONE}) for name, formula in each_step.items()}
    below = {name: replace_parts(formula, {test: ZERO}) for name, formula in each_step.items()}
    timed = with_timer(replace(equations, on_spike=above), quiet=below)
    return Synapse(SynapseWriter(timed), threshold=test.args[0].value)


def _gap_junction(current: Expr) -> Synapse:
    """The current has to be g (v - pointer)."""
    conductance = slope_in(current, state(VOLTAGE))
    is_ohmic = (
        conductance.op == "number"
        and slope_in(current, POINTED_AT) is -conductance
        and substitute(current, dict.fromkeys(current.symbols, ZERO)) is ZERO
    )
    if not is_ohmic:
        raise UnsupportedSynapseError("with no states, its current has to be that of an ohmic gap junction")
    return Synapse(parts=(SynapsePart({"kind": "gap"}, conductance.value),))


def _graded(equations: SynapseEquations, states: set[str]) -> Synapse:
    """The one state has to follow  s' = opening (1 - s) - closing s,  with rates that depend on the pointer alone."""
    name = min(states)
    terms = terms_of_current(equations.current)
    opening = substitute(equations.rates[name], {state(name).value: ZERO})
    slope = slope_in(equations.rates[name], state(name))
    is_open_share = all(term.opened is state(name) and term.reversal is not None for term in terms)
    if len(states) > 1 or names_in(opening + slope, "state") or not is_open_share:
        raise UnsupportedSynapseError(
            "a graded synapse has to be a conductance times one gate of the presynaptic voltage"
        )
    presynaptic = {POINTED_AT.value: state(VOLTAGE)}  # which is what `v` means in these two keys
    gate = {
        "kind": "graded",
        "opening": text_of(substitute(opening, presynaptic)),
        "closing": text_of(substitute(-slope - opening, presynaptic)),
    }
    parts = tuple(SynapsePart(gate | term.keys(), term.scale) for term in terms)
    return Synapse(parts=parts, start=equations.starts[name])


def _driven_by_spikes(equations: SynapseEquations, own: set[str]) -> Synapse:
    """`own` has the states that each connection holds for itself."""
    acting = {name: equations.rates[name] for name in equations.states_behind(equations.current) - {CLOCK}}
    at_start = evaluated(acting | {"current": equations.current}, equations.starts | {VOLTAGE: _AWAY_FROM_ANY_REVERSAL})
    effects = equations.current + state(TIMER) + state(TIMERS_STARTED)
    equations = equations.keeping(equations.states_behind(effects, equations.on_spike, equations.on_timer))
    return Synapse(
        SynapseWriter(equations), adds_up=connections_add_up(equations, own), rests=not any(at_start.values())
    )


def _converted(mechanism: Mechanism, values: Mapping[str, float]) -> Synapse:
    def number(wanted: Symbol) -> Expr | None:
        return lift(values[wanted.name]) if wanted.role in ("parameter", "ion") else None

    with_numbers = Substitution(number)

    def numeric(formulas: Formulas) -> Formulas:
        return {name: with_numbers(formula) for name, formula in formulas.items()}

    if mechanism.concentrations:
        raise UnsupportedSynapseError("it writes a concentration")
    equations = SynapseEquations(
        rates=numeric(mechanism.rates),
        starts={name: values[name] for name in mechanism.rates},
        current=total(numeric(mechanism.currents).values()),
        on_spike=numeric(mechanism.on_spike or {}),
        on_timer=numeric(mechanism.on_timer),
    )
    if equations.current is ZERO:
        return Synapse()
    if mechanism.pointer is None:
        return _driven_by_spikes(equations, own={*mechanism.arguments, CLOCK, TIMER_FLAG})
    if mechanism.each_step:
        return _released_at_threshold(equations, numeric(mechanism.each_step))
    states = equations.states_behind(equations.current)
    return _graded(equations, states) if states else _gap_junction(equations.current)


def _refusal(mechanism: Mechanism, problem: UnsupportedSynapseError) -> InputError:
    return InputError(f"{mechanism.name}: this synapse is not supported: {problem}")


def convert_synapse(mechanism: Mechanism, values: Mapping[str, float]) -> Synapse:
    """`values` has its parameters, the ions' variables that it reads, and where each of its states starts."""
    mechanism.require_short_loops(values)
    try:
        return _converted(mechanism, values)
    except UnsupportedSynapseError as problem:
        raise _refusal(mechanism, problem) from None
    except ArithmeticError:
        reason = "with its present parameters, a formula divides by 0 or overflows"
        raise InputError(f"{mechanism.name}: {reason}") from None


def parts_of(synapse: Synapse, mechanism: Mechanism, weight: float = 1.0) -> list[SynapsePart]:
    """Return our synapse types for one connection of this weight."""
    try:
        return synapse.writer.parts(weight) if synapse.writer else list(synapse.parts)
    except UnsupportedSynapseError as problem:
        raise _refusal(mechanism, problem) from None
