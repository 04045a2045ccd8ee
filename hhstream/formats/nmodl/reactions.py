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
    forward: Expr
    backward: Expr


class Flow(NamedTuple):
    """Any reaction, by the law of mass action. A flux from outside has nothing on its left."""

    left: Side
    right: Side
    forward: Expr
    backward: Expr
    net: Expr  # the amount that reacts in a ms


def flux(rate: Expr, side: Side, variables: dict[str, Expr]) -> Expr:
    return rate * product((variables[name], count) for name, count in side.items())


@dataclass
class Kinetics:
    """What the KINETIC blocks of one step have said."""

    flows: list[Flow] = field(default_factory=list)
    volumes: dict[str, Expr] = field(default_factory=dict)
    totals: list[tuple[Side, Expr]] = field(default_factory=list)  # of CONSERVE
    diffuses: bool = False  # along the cell

    def as_scheme(self, states: list[str]) -> list[Reaction] | None:
        """Return the reactions as steps between shares that sum to 1, if that is what they are."""
        sides = [side for flow in self.flows for side in (flow.left, flow.right)]
        single = all(list(side.values()) == [1] and next(iter(side)) in states for side in sides)
        if not single or self.volumes or any(amount is not ONE for _, amount in self.totals):
            return None
        return [Reaction(next(iter(x.left)), next(iter(x.right)), x.forward, x.backward) for x in self.flows]

    @property
    def remainders(self) -> set[str]:
        """The last state of each CONSERVE, to which NEURON gives whatever is left."""
        return {list(side)[-1] for side, _ in self.totals}

    def derivatives(self) -> dict[str, Expr]:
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
        name = next((name for name, slope in slopes.items() if slope is not ZERO), None)
        if name is None or len(unknown) != len(residuals) or names_in(slopes[name], "state") & set(unknown):
            raise UntranslatableError("a LINEAR block needs one linear equation for each of its states", "LINEAR")
        value = -substitute(residual, {state(name).value: ZERO}) / slopes[name]
        solution = {key: substitute(x, {state(name).value: value}) for key, x in solution.items()} | {name: value}
    return solution
