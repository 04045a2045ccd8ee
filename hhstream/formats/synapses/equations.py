"""One connection of a synapse that spikes drive, with numbers in the place of its parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from hhstream.model.diagram import VOLTAGE, state
from hhstream.model.symbolic.evaluation import evaluate
from hhstream.model.symbolic.expression import Expr, lift, names_in, rebuild, substitute, symbol, walk

WEIGHT = symbol("weight", "weight")
CLOCK = "t"  # a state, in ms
Formulas = dict[str, Expr]  # by state. Those of an event are all in terms of the values before it
Values = dict[str, float]


class UnsupportedSynapseError(Exception):
    """Says what a synapse does that ours cannot. The importer adds where it stands."""


def replace_parts(expr: Expr, replacements: Mapping[Expr, Expr]) -> Expr:
    """Replace whole parts of a formula, and drop each condition whose two sides have become the same."""
    done: dict[Expr, Expr] = {}
    for part in walk([expr], replacements.__contains__):
        if part in replacements:
            done[part] = replacements[part]
        else:
            args = tuple(done[arg] for arg in part.args)
            done[part] = args[1] if part.op == "where" and args[1] is args[2] else rebuild(part, args)
    return done[expr]


def after(first: Formulas, second: Formulas) -> Formulas:
    """Return what one set of assignments and then another come to."""
    earlier = {state(name).value: value for name, value in first.items()}
    return first | {name: substitute(value, earlier) for name, value in second.items()}


def evaluated(formulas: Formulas, values: Values, weight: float = 1.0) -> Values:
    known = {state(name).value: value for name, value in values.items()} | {WEIGHT.value: weight}
    return dict(zip(formulas, map(float, evaluate(formulas.values(), known)), strict=True))


@dataclass(frozen=True)
class SynapseEquations:
    """`current` is outward, in nA. With `on_timer`, the state TIMER counts down to it; see model.terminals."""

    rates: Formulas  # of every state
    starts: Values
    current: Expr
    on_spike: Formulas
    on_timer: Formulas = field(default_factory=dict)

    def states_behind(self, expr: Expr, *events: Formulas) -> set[str]:
        """Return the states that a formula depends on, through their rates and through these events."""
        needed, waiting = set[str](), names_in(expr, "state") - {VOLTAGE}
        while waiting:
            needed |= waiting
            formulas = [part[name] for part in (self.rates, *events) for name in waiting if name in part]
            waiting = {name for formula in formulas for name in names_in(formula, "state")} - needed - {VOLTAGE}
        return needed

    def keeping(self, needed: set[str]) -> "SynapseEquations":
        def kept(formulas: Formulas) -> Formulas:
            return {name: value for name, value in formulas.items() if name in needed and value is not state(name)}

        rates = {name: rate for name, rate in self.rates.items() if name in needed}
        return replace(self, rates=rates, on_spike=kept(self.on_spike), on_timer=kept(self.on_timer))

    def with_weight(self, weight: float) -> "SynapseEquations":
        def fixed(formulas: Formulas) -> Formulas:
            return {name: substitute(value, {WEIGHT.value: lift(weight)}) for name, value in formulas.items()}

        current = substitute(self.current, {WEIGHT.value: lift(weight)})
        return SynapseEquations(fixed(self.rates), self.starts, current, fixed(self.on_spike), fixed(self.on_timer))

    def waited(self, values: Values, time: float) -> Values:
        """Move the clocks on: the states whose rate is a number. The others stay as they are."""
        clocks = {name: rate.value for name, rate in self.rates.items() if rate.op == "number"}
        return values | {name: values[name] + time * rate for name, rate in clocks.items()}
