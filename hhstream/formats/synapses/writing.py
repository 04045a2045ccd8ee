"""A synapse's equations as our kinetic synapse types: one for each term of its current."""

from typing import NamedTuple

from hhstream.formats.formulas import Description, Printer, plain_name, unused_name
from hhstream.formats.synapses.currents import CurrentTerm, terms_of_current
from hhstream.formats.synapses.equations import Formulas, SynapseEquations, UnsupportedSynapseError
from hhstream.formats.synapses.replaying import require_one_timer, weight_only_scales
from hhstream.model.diagram import TIMER, VOLTAGE, state
from hhstream.model.symbolic.expression import ZERO, Expr, bind, lift, names_in, substitute


class SynapsePart(NamedTuple):
    """One of our synapse types, and the weight of a connection through it: in uS, or in nA if it is current-based."""

    spec: Description
    weight: float

    @property
    def written_weight(self) -> str:
        unit = "nA" if self.spec.get("current_based") else "uS"
        return f"{self.weight!r} {unit}"


def _in_turn(event: Formulas, taken: set[str]) -> Formulas:
    """Order assignments so that none reads what an earlier one has replaced.

    A loop of them needs a copy of one state, whose new name is added to `taken`.
    """
    waiting = dict(event)
    ordered: Formulas = {}
    while waiting:
        still_read: set[str] = set()
        for name, value in waiting.items():
            still_read |= names_in(value, "state") - {name}
        free = [name for name in waiting if name not in still_read]
        for name in free:
            ordered[name] = waiting.pop(name)
        if not free:
            name = next(iter(waiting))
            copy = unused_name(f"{name}_before", taken)
            taken.add(copy)
            ordered[copy] = state(name)
            waiting = {key: substitute(value, {state(name).value: state(copy)}) for key, value in waiting.items()}
    return ordered


def _needed_by(term: CurrentTerm, equations: SynapseEquations) -> SynapseEquations:
    """Return only those of the equations that one term of the current depends on."""
    events = (equations.on_spike, equations.on_timer)
    needed = equations.states_behind(term.opened, *events)
    if needed & {name for name, value in equations.on_timer.items() if value is not state(name)}:
        needed = equations.states_behind(term.opened + state(TIMER), *events)
    return equations.keeping(needed)


def _require_spikes_alone(term: CurrentTerm, equations: SynapseEquations) -> None:
    """Our kinetic synapses are stepped apart from the cells, and so can depend on nothing but their spikes."""
    formulas = [*equations.rates.values(), *equations.on_spike.values(), *equations.on_timer.values()]
    if any(VOLTAGE in names_in(formula, "state") for formula in formulas):
        raise UnsupportedSynapseError("its states depend on the voltage, which only its block may")
    if any(each.role != "state" for formula in [term.opened, *formulas] for each in formula.symbols):
        raise UnsupportedSynapseError("spikes drive it, and yet its states follow its POINTER between them")
    if not equations.on_spike:
        raise UnsupportedSynapseError("a part of its current does not depend on spikes")


def _kinetic_type(equations: SynapseEquations, term: CurrentTerm) -> Description:
    """Return the synapse type for one term of the current."""
    equations = _needed_by(term, equations)
    _require_spikes_alone(term, equations)

    names = {TIMER: TIMER}  # ours, for each state
    for name in equations.rates:
        names[name] = unused_name(plain_name(name), set(names.values()))

    def renamed(formula: Expr) -> Expr:
        return bind(formula, lambda each: state(names[each.name]))

    def all_renamed(formulas: Formulas) -> Formulas:
        return {names.get(name, name): renamed(formula) for name, formula in formulas.items()}

    taken = set(names.values())
    on_spike = _in_turn(all_renamed(equations.on_spike), taken)
    on_timer = _in_turn(all_renamed(equations.on_timer), taken)
    copies = sorted(taken - set(names.values()))
    rates = all_renamed(equations.rates) | dict.fromkeys(copies, ZERO)
    opened = renamed(term.opened)

    printer = Printer([opened, *rates.values(), *on_spike.values(), *on_timer.values()], names={}, taken=taken)
    states = {name: {"derivative": printer.text(rate)} for name, rate in rates.items()}
    for name in equations.rates:
        if equations.starts[name]:
            states[names[name]]["initial"] = printer.text(lift(equations.starts[name]))
    written = {
        "kind": "kinetic",
        "define": printer.definitions,
        "states": states,
        "on_spike": {name: printer.text(value) for name, value in on_spike.items()},
        "on_timer": {name: printer.text(value) for name, value in on_timer.items()},
        "open": printer.text(opened),
    }
    return {key: part for key, part in written.items() if part} | term.keys()


class SynapseWriter:
    """Writes the connections of one kind of synapse. If it is not linear in its weight, each weight gets own types."""

    def __init__(self, equations: SynapseEquations) -> None:
        self.equations = equations
        self.scales = weight_only_scales(equations)
        self._parts: dict[float, list[SynapsePart]] = {}  # by the weight that is built into them

    def parts(self, weight: float) -> list[SynapsePart]:
        """Return the types through which a connection of this weight acts, each with its own weight."""
        built_in = 1.0 if self.scales else weight
        if built_in not in self._parts:
            require_one_timer(self.equations, built_in)
            fixed = self.equations.with_weight(built_in)
            terms = terms_of_current(fixed.current)
            self._parts[built_in] = [SynapsePart(_kinetic_type(fixed, term), term.scale) for term in terms]
        factor = weight if self.scales else 1.0
        return [SynapsePart(part.spec, part.weight * factor) for part in self._parts[built_in]]
