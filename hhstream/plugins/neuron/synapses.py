"""A point process that receives spikes, as our kinetic synapses."""

from typing import Any

from hhstream.errors import InputError
from hhstream.model.diagram import VOLTAGE, state
from hhstream.model.expression import ONE, Expr, bind, factors_of, product, substitute, terms_of, total
from hhstream.plugins.neuron.formulas import Printer, plain_name
from hhstream.plugins.neuron.mechanisms import WEIGHT, Mechanism, with_numbers
from hhstream.plugins.neuron.sections import variable


def _is_sum_of_states(expr: Expr) -> bool:
    constant, terms = terms_of(expr)
    return not constant and all(
        term.op == "symbol" and term.value.role == "state" and term.value.name != VOLTAGE for term in terms
    )


def _text(expr: Expr) -> str:
    return Printer([], {}, []).text(bind(expr, lambda each: state(plain_name(each.name))))


def _pathway(current: Expr, coefficient: float) -> dict[str, Any] | None:
    """Split one term of the outward current into a sum of states, a driving force and a block."""
    factors = factors_of(current)[1]
    opened = [x for x, power in factors.items() if power == 1 and _is_sum_of_states(x)]
    forces = [x for x, power in factors.items() if power == 1 and list(terms_of(x)[1]) == [state(VOLTAGE)]]
    block = product((x, power) for x, power in factors.items() if x not in opened[:1] + forces[:1])
    if not opened or block.symbols - {state(VOLTAGE).value}:
        return None
    written: dict[str, Any] = {} if block is ONE else {"block": _text(block)}
    if not forces:
        return written | {"open": _text(-coefficient * opened[0]), "current_based": True}
    offset, terms = terms_of(forces[0])
    slope = terms[state(VOLTAGE)]
    return written | {"open": _text(coefficient * slope * opened[0]), "reversal": f"{0.0 - offset / slope!r} mV"}


def convert_synapse(mechanism: Mechanism, point_process: Any) -> list[dict[str, Any]]:
    """Return a synapse type for each term of its current. It has to be linear, so that its connections add up."""
    assert mechanism.on_spike is not None
    name = mechanism.name
    if mechanism.ions or mechanism.reactions or {"diam", "area"} & set(mechanism.parameters):
        raise InputError(
            f"{name}: a synapse that uses ions, its compartment's size or a KINETIC block is not supported"
        )
    values = {key: variable(mechanism, point_process, key).get() for key in mechanism.parameters}
    rates = {key: with_numbers(rate, values) for key, rate in mechanism.rates.items()}
    jumps = {key: with_numbers(new, values) - state(key) for key, new in mechanism.on_spike.items()}
    constant, terms = terms_of(with_numbers(total(mechanism.currents.values()), values))
    pathways = [_pathway(term, coefficient) for term, coefficient in terms.items()]
    adds_up = all(map(_is_sum_of_states, rates.values())) and all(
        (jump / WEIGHT).op == "number" for jump in jumps.values()
    )
    if constant or None in pathways or not adds_up:
        raise InputError(f"{name}: only a synapse whose connections add up is supported, and this one is not linear")
    if any(variable(mechanism, point_process, key).get() for key in rates):
        raise InputError(f"{name}: its states have to start at 0")
    common = {
        "kind": "kinetic",
        "states": {plain_name(key): {"derivative": _text(rate)} for key, rate in rates.items()},
        "on_spike": {
            plain_name(key): _text(state(key) + substitute(jump, {WEIGHT.value: ONE})) for key, jump in jumps.items()
        },
    }
    return [common | pathway for pathway in pathways if pathway]
