"""A point process that other cells act through, as our synapses.

It receives spikes, or else it has a POINTER to a presynaptic voltage. Then it releases transmitter at a threshold,
or is a graded synapse, or one half of a gap junction.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from hhstream.errors import InputError
from hhstream.formats.formulas import Printer
from hhstream.formats.nmodl.mechanisms import POINTED_AT, Mechanism
from hhstream.formats.substituting import Substitution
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
from hhstream.formats.synapses.writing import SynapsePart, SynapseWriter, terms_of_current
from hhstream.model.diagram import TIMER, VOLTAGE, state
from hhstream.model.symbolic.differentiating import slope_in
from hhstream.model.symbolic.expression import ONE, ZERO, Expr, lift, names_in, substitute, total, walk


class Synapse(NamedTuple):
    """What a point process comes to. One that spikes drive has a `writer`, and any other its `parts`."""

    writer: SynapseWriter | None = None
    adds_up: bool = True  # whether it can have several connections
    rests: bool = True  # whether it does nothing without any
    threshold: float | None = None  # at which its pointer releases transmitter
    parts: tuple[SynapsePart, ...] = ()
    start: float = 0.0  # of a graded synapse's open share


def _threshold(each_step: Formulas, others: list[Expr]) -> tuple[Expr, float]:
    """Return the one comparison in which the pointer stands, and its level."""
    readers = {part for part in walk([*each_step.values(), *others]) if POINTED_AT in part.args}
    test = next(iter(readers), ZERO)
    if len(readers) != 1 or test.op not in ("lt", "le") or test.args[0].op != "number":
        raise UnsupportedSynapseError("it has to do no more with its POINTER than see whether it is above a threshold")
    return test, test.args[0].value


def _released(equations: SynapseEquations, each_step: Formulas) -> Synapse:
    test, level = _threshold(each_step, [equations.current, *equations.rates.values()])
    above, below = ({name: replace_parts(x, {test: truth}) for name, x in each_step.items()} for truth in (ONE, ZERO))
    return Synapse(SynapseWriter(with_timer(replace(equations, on_spike=above), below)), threshold=level)


def _continuous(equations: SynapseEquations) -> Synapse:
    current, presynaptic = equations.current, {POINTED_AT.value: state(VOLTAGE)}
    states = equations.states_behind(current)
    if not states:
        own, other = slope_in(current, state(VOLTAGE)), slope_in(current, POINTED_AT)
        if (
            own.op != "number"
            or other is not -own
            or substitute(current, dict.fromkeys(current.symbols, ZERO)) is not ZERO
        ):
            raise UnsupportedSynapseError("with no states, its current has to be that of an ohmic gap junction")
        return Synapse(parts=(SynapsePart({"kind": "gap"}, own.value),))
    name, terms = min(states), terms_of_current(current)
    rate = equations.rates[name]
    opening, slope = substitute(rate, {state(name).value: ZERO}), slope_in(rate, state(name))
    is_open_share = all(term.opened is state(name) and term.reversal is not None for term in terms)
    if len(states) > 1 or names_in(opening + slope, "state") or not is_open_share:
        raise UnsupportedSynapseError(
            "a graded synapse has to be a conductance times one gate of the presynaptic voltage"
        )
    rates = {"opening": opening, "closing": -slope - opening}
    written = {key: Printer([], {}, []).text(substitute(value, presynaptic)) for key, value in rates.items()}
    parts = tuple(SynapsePart({"kind": "graded"} | written | term.keys(), term.scale) for term in terms)
    return Synapse(parts=parts, start=equations.starts[name])


def _driven(equations: SynapseEquations, own: set[str]) -> Synapse:
    acting = {name: equations.rates[name] for name in equations.states_behind(equations.current) - {CLOCK}}
    at_start = evaluated(acting | {"current": equations.current}, equations.starts | {VOLTAGE: -123.0})
    behind = equations.current + state(TIMER) + state(TIMERS_STARTED)
    equations = equations.keeping(equations.states_behind(behind, equations.on_spike, equations.on_timer))
    return Synapse(SynapseWriter(equations), connections_add_up(equations, own), not any(at_start.values()))


def convert_synapse(mechanism: Mechanism, values: Mapping[str, float]) -> Synapse:
    """`values` has its parameters, the ions' variables that it reads, and where each of its states starts."""

    with_numbers = Substitution(lambda x: lift(values[x.name]) if x.role in ("parameter", "ion") else None)

    def numeric(formulas: Formulas) -> Formulas:
        return {name: with_numbers(formula) for name, formula in formulas.items()}

    try:
        if mechanism.concentrations:
            raise UnsupportedSynapseError("it writes a concentration")
        starts = {name: values[name] for name in mechanism.rates}
        current = total(numeric(mechanism.currents).values())
        events = numeric(mechanism.on_spike or {}), numeric(mechanism.on_timer)
        equations = SynapseEquations(numeric(mechanism.rates), starts, current, *events)
        if current is ZERO:
            return Synapse()
        if mechanism.pointer is None:
            return _driven(equations, {*mechanism.arguments, CLOCK, TIMER_FLAG})
        return _released(equations, numeric(mechanism.each_step)) if mechanism.each_step else _continuous(equations)
    except UnsupportedSynapseError as error:
        raise InputError(f"{mechanism.name}: this synapse is not supported: {error}") from None
    except ArithmeticError:
        raise InputError(
            f"{mechanism.name}: with its present parameters, a formula divides by 0 or overflows"
        ) from None


def parts_of(synapse: Synapse, mechanism: Mechanism, weight: float = 1.0) -> list[SynapsePart]:
    try:
        return synapse.writer.parts(weight) if synapse.writer else list(synapse.parts)
    except UnsupportedSynapseError as error:
        raise InputError(f"{mechanism.name}: this synapse is not supported: {error}") from None
