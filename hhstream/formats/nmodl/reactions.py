"""The reactions of a KINETIC block, and the equations of a LINEAR one."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from hhstream.formats.nmodl.refusals import UntranslatableError
from hhstream.model.diagram import state
from hhstream.model.symbolic.differentiating import slope_in
from hhstream.model.symbolic.expression import ONE, ZERO, Expr, names_in, product, substitute, total

Side = dict[str, int]  # how many of each variable take part


class Reaction(NamedTuple):
    """A step from one state of a scheme to another."""

    source: str
    target: str
    forward: Expr  # per ms
    backward: Expr


class Flow(NamedTuple):
    """Any reaction, by the law of mass action. A flux from outside has nothing on its left."""

    left: Side
    right: Side
    forward: Expr
    backward: Expr
    net: Expr  # the amount that reacts in a ms


class Total(NamedTuple):
    """CONSERVE states = amount."""

    states: Side
    amount: Expr


def flux(rate: Expr, side: Side, variables: dict[str, Expr]) -> Expr:
    """The law of mass action: the rate times the amount of each variable that takes part."""
    return rate * product((variables[name], count) for name, count in side.items())


@dataclass
class Kinetics:
    """What the KINETIC blocks of one step have said."""

    flows: list[Flow] = field(default_factory=list)
    volumes: dict[str, Expr] = field(default_factory=dict)  # of COMPARTMENT, by state
    totals: list[Total] = field(default_factory=list)
    diffuses: bool = False  # along the cell

    def as_scheme(self, states: list[str]) -> list[Reaction] | None:
        """Return the reactions as steps between shares that sum to 1, if that is what they are."""
        if self.volumes or any(each.amount is not ONE for each in self.totals):
            return None
        reactions = []
        for flow in self.flows:
            if list(flow.left.values()) != [1] or list(flow.right.values()) != [1]:
                return None
            (source,), (target,) = flow.left, flow.right
            if source not in states or target not in states:
                return None
            reactions.append(Reaction(source, target, flow.forward, flow.backward))
        return reactions

    @property
    def remainders(self) -> set[str]:
        """The last state of each CONSERVE, to which NEURON gives whatever is left."""
        return {list(each.states)[-1] for each in self.totals}

    def derivatives(self) -> dict[str, Expr]:
        """Return how fast each variable changes: all that flows into it in a ms, over its volume."""
        gains: dict[str, list[Expr]] = defaultdict(list)
        for flow in self.flows:
            for side, sign in ((flow.left, -1), (flow.right, 1)):
                for name, count in side.items():
                    gains[name].append(sign * count * flow.net)
        return {name: total(terms) / self.volumes.get(name, ONE) for name, terms in gains.items()}

    def conserved(self) -> dict[str, Expr]:
        """Return each of the `remainders` in terms of the other states."""
        formulas = {}
        for side, amount in self.totals:
            *others, last = side
            shares = {name: count * self.volumes.get(name, ONE) for name, count in side.items()}
            formulas[last] = (amount - total(shares[name] * state(name) for name in others)) / shares[last]
        return formulas


def solve_linear(residuals: list[Expr], states: list[str]) -> dict[str, Expr]:
    """Return the states at which all the residuals are 0, by elimination."""
    unknown = [name for name in states if any(name in names_in(each, "state") for each in residuals)]
    solution: dict[str, Expr] = {}
    for residual in residuals:
        residual = substitute(residual, {state(name).value: value for name, value in solution.items()})
        slopes = {name: slope_in(residual, state(name)) for name in unknown if name not in solution}
        pivot = next((name for name, slope in slopes.items() if slope is not ZERO), None)
        if pivot is None or len(unknown) != len(residuals) or names_in(slopes[pivot], "state") & set(unknown):
            raise UntranslatableError("a LINEAR block needs one linear equation for each of its states", "LINEAR")
        value = -substitute(residual, {state(pivot).value: ZERO}) / slopes[pivot]
        solution = {name: substitute(formula, {state(pivot).value: value}) for name, formula in solution.items()}
        solution[pivot] = value
    return solution
