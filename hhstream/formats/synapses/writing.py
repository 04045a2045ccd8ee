"""A synapse's equations as our kinetic synapse types: one for each term of its current."""

from typing import Any, NamedTuple

from hhstream.formats.formulas import Printer, plain_name, unused_name
from hhstream.formats.synapses.equations import Formulas, SynapseEquations, UnsupportedSynapseError
from hhstream.formats.synapses.replaying import require_one_timer, weight_only_scales
from hhstream.model.diagram import TIMER, VOLTAGE, state
from hhstream.model.symbolic.expression import (
    ONE,
    ZERO,
    Expr,
    bind,
    factors_of,
    lift,
    names_in,
    product,
    substitute,
    terms_of,
)


class SynapsePart(NamedTuple):
    """One of our synapse types, and the weight of a connection through it: in uS, or in nA if it is current-based."""

    spec: dict[str, Any]
    weight: float

    @property
    def written_weight(self) -> str:
        return f"{self.weight!r} {'nA' if self.spec.get('current_based') else 'uS'}"


class CurrentTerm(NamedTuple):
    """scale × opened × block × (v - reversal). With no reversal it is an inward current."""

    scale: float
    opened: Expr
    block: Expr
    reversal: float | None

    def keys(self) -> dict[str, Any]:
        """Return the keys that say how a synapse acts on its target."""
        written: dict[str, Any] = {} if self.block is ONE else {"block": Printer([], {}, []).text(self.block)}
        return written | ({"current_based": True} if self.reversal is None else {"reversal": f"{self.reversal!r} mV"})


def terms_of_current(current: Expr) -> list[CurrentTerm]:
    constant, terms = terms_of(current)
    parts, voltage = [], state(VOLTAGE)
    for term, scale in terms.items():
        factors = factors_of(term)[1]
        forces = [x for x, power in factors.items() if power == 1 and list(terms_of(x)[1]) == [voltage]][:1]
        opened = product((x, power) for x, power in factors.items() if voltage.value not in x.symbols)
        block = product((x, power) for x, power in factors.items() if voltage.value in x.symbols and x not in forces)
        if constant or opened is ONE or block.symbols - {voltage.value}:
            raise UnsupportedSynapseError("its current has to be its states' conductance times a function of v")
        offset, slopes = terms_of(forces[0]) if forces else (0.0, {voltage: -1.0})
        scale *= slopes[voltage]
        reversal = 0.0 - offset / slopes[voltage] if forces else None
        sign = -1 if scale < 0 and forces else 1  # a conductance's weight cannot be negative
        parts.append(CurrentTerm(sign * scale, sign * opened, block, reversal))
    return parts


def _in_turn(event: Formulas, taken: set[str]) -> Formulas:
    """Order assignments so that none reads what an earlier one has replaced. A loop of them needs a copy."""
    waiting, ordered = dict(event), Formulas()
    while waiting:
        read = {name for key, value in waiting.items() for name in names_in(value, "state") - {key}}
        if free := [name for name in waiting if name not in read]:
            ordered |= {name: waiting.pop(name) for name in free}
            continue
        name = next(iter(waiting))
        taken.add(copy := unused_name(f"{name}_before", taken))
        ordered[copy] = state(name)
        waiting = {key: substitute(value, {state(name).value: state(copy)}) for key, value in waiting.items()}
    return ordered


def _kinetic_type(equations: SynapseEquations, term: CurrentTerm) -> dict[str, Any]:
    events = equations.on_spike, equations.on_timer
    needed = equations.states_behind(term.opened, *events)
    if needed & {name for name, value in equations.on_timer.items() if value is not state(name)}:
        needed = equations.states_behind(term.opened + state(TIMER), *events)
    equations = equations.keeping(needed)
    formulas = [*equations.rates.values(), *equations.on_spike.values(), *equations.on_timer.values()]
    if any(VOLTAGE in names_in(formula, "state") for formula in formulas):
        raise UnsupportedSynapseError("its states depend on the voltage, which only its block may")
    if any(each.role != "state" for formula in [term.opened, *formulas] for each in formula.symbols):
        raise UnsupportedSynapseError("spikes drive it, and yet its states follow its POINTER between them")
    if not equations.on_spike:
        raise UnsupportedSynapseError("a part of its current does not depend on spikes")

    names: dict[str, str] = {TIMER: TIMER}
    for name in equations.rates:
        names[name] = unused_name(plain_name(name), set(names.values()))

    def renamed(formulas: Formulas) -> Formulas:
        return {names.get(key, key): bind(value, lambda x: state(names[x.name])) for key, value in formulas.items()}

    taken = set(names.values())
    rates, opened = renamed(equations.rates), renamed({"": term.opened})[""]
    on_spike, on_timer = (_in_turn(renamed(event), taken) for event in (equations.on_spike, equations.on_timer))
    rates |= dict.fromkeys(sorted(taken - set(names.values())), ZERO)
    printer = Printer([opened, *rates.values(), *on_spike.values(), *on_timer.values()], {}, taken)
    starts = {
        names[name]: printer.text(lift(equations.starts[name])) for name in equations.rates if equations.starts[name]
    }
    written = {
        "kind": "kinetic",
        "define": printer.definitions,
        "states": {
            name: {"derivative": printer.text(rate)} | ({"initial": starts[name]} if name in starts else {})
            for name, rate in rates.items()
        },
        "on_spike": {name: printer.text(value) for name, value in on_spike.items()},
        "on_timer": {name: printer.text(value) for name, value in on_timer.items()},
        "open": printer.text(opened),
    }
    return {key: part for key, part in written.items() if part} | term.keys()


class SynapseWriter:
    """Writes the connections of one kind of synapse. If it is not linear in its weight, each weight gets own types."""

    def __init__(self, equations: SynapseEquations) -> None:
        self.equations, self.scales = equations, weight_only_scales(equations)
        self._parts: dict[float, list[SynapsePart]] = {}

    def parts(self, weight: float) -> list[SynapsePart]:
        built_in = 1.0 if self.scales else weight
        if built_in not in self._parts:
            require_one_timer(self.equations, built_in)
            fixed = self.equations.with_weight(built_in)
            self._parts[built_in] = [
                SynapsePart(_kinetic_type(fixed, x), x.scale) for x in terms_of_current(fixed.current)
            ]
        return [part._replace(weight=part.weight * weight) if self.scales else part for part in self._parts[built_in]]
