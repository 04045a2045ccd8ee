"""One connection of a synapse that spikes drive, with numbers in the place of its parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from hhstream.model.diagram import VOLTAGE, state
from hhstream.model.symbolic.evaluation import evaluate
from hhstream.model.symbolic.expression import Expr, lift, names_in, rebuild, substitute, symbol, walk

WEIGHT = symbol("weight", "weight")
CLOCK = "t"  # a state, in ms
Formulas = dict[str, Expr]  # by state. Those of an event are all in terms of the values before it
Values = dict[str, float]  # by state


class UnsupportedSynapseError(Exception):
    """Says what a synapse does that ours cannot. The importer adds where it stands."""


def replace_parts(expr: Expr, replacements: Mapping[Expr, Expr]) -> Expr:
    """Replace whole parts of a formula, and drop each condition whose two sides have become the same."""
    done: dict[Expr, Expr] = {}
    for part in walk([expr], replacements.__contains__):
        if part in replacements:
            done[part] = replacements[part]
            continue
        arguments = tuple(done[argument] for argument in part.args)
        if part.op == "where" and arguments[1] is arguments[2]:
            done[part] = arguments[1]
        else:
            done[part] = rebuild(part, arguments)
    return done[expr]


def after(first: Formulas, second: Formulas) -> Formulas:
    """Return what one set of assignments and then another come to."""
    earlier = {state(name).value: value for name, value in first.items()}
    return first | {name: substitute(value, earlier) for name, value in second.items()}


def evaluated(formulas: Formulas, values: Values, weight: float = 1.0) -> Values:
    """Return the number that each formula gives at these values of the states."""
    known = {state(name).value: value for name, value in values.items()}
    known[WEIGHT.value] = weight
    results = evaluate(formulas.values(), known)
    return {name: float(result) for name, result in zip(formulas, results, strict=True)}


@dataclass(frozen=True)
class SynapseEquations:
    """The states follow their `rates` between events, and take new values at a spike or when the timer ends."""

    rates: Formulas  # of every state, per ms
    starts: Values
    current: Expr  # outward, in nA
    on_spike: Formulas
    on_timer: Formulas = field(default_factory=dict)  # the state TIMER counts down to it, in ms

    def states_behind(self, expr: Expr, *events: Formulas) -> set[str]:
        """Return the states that a formula depends on, through their rates and through these events."""
        needed: set[str] = set()
        waiting = [expr]
        while waiting:
            for name in names_in(waiting.pop(), "state") - needed - {VOLTAGE}:
                needed.add(name)
                waiting += [formulas[name] for formulas in (self.rates, *events) if name in formulas]
        return needed

    def keeping(self, needed: set[str]) -> "SynapseEquations":
        """Drop all other states, and the assignments that change nothing."""

        def kept(event: Formulas) -> Formulas:
            return {name: value for name, value in event.items() if name in needed and value is not state(name)}

        rates = {name: rate for name, rate in self.rates.items() if name in needed}
        return replace(self, rates=rates, on_spike=kept(self.on_spike), on_timer=kept(self.on_timer))

    def with_weight(self, weight: float) -> "SynapseEquations":
        """Put a number in the place of WEIGHT."""
        replacement = {WEIGHT.value: lift(weight)}

        def fixed(formulas: Formulas) -> Formulas:
            return {name: substitute(value, replacement) for name, value in formulas.items()}

        return SynapseEquations(
            rates=fixed(self.rates),
            starts=self.starts,
            current=substitute(self.current, replacement),
            on_spike=fixed(self.on_spike),
            on_timer=fixed(self.on_timer),
        )

    def waited(self, values: Values, time: float) -> Values:
        """Move the clocks on by `time` ms: the states whose rate is a number. The others stay as they are."""
        clocks = {name: rate.value for name, rate in self.rates.items() if rate.op == "number"}
        return values | {name: values[name] + time * rate for name, rate in clocks.items()}
