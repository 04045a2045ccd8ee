"""Random numbers that a mod file draws in each step.

A normal deviate for each of NEURON's steps is white noise, which our engine draws from its own stream. That holds only
where the equations are linear in the deviate. Other draws are refused, if anything depends on them.
"""

from collections.abc import Iterable

from hhstream.formats.nmodl.assumptions import Assumptions
from hhstream.formats.nmodl.mechanisms import DRAW
from hhstream.formats.nmodl.refusals import UntranslatableError, unknown
from hhstream.model.symbolic.expression import Expr, names_in, symbol, walk

_NORMAL = ("normrand", "random_normal")
FUNCTIONS = (*_NORMAL, "scop_random", "exprand", "poisrand", "random_uniform", "random_negexp", "random_dpick")


class Draws:
    """Numbers the deviates of one step."""

    def __init__(self, assumptions: Assumptions) -> None:
        self._assumptions = assumptions
        self.count = 0
        self.are_allowed = False  # which they are in a block that NEURON runs just once in a step

    def draw(self, function: str, arguments: list[Expr]) -> Expr:
        self.count += 1
        if function not in _NORMAL or len(arguments) not in (0, 2):
            return unknown(f"{function} is not supported (draw {self.count}). Only normal deviates are", function)
        if not self.are_allowed:
            where = "a solved PROCEDURE, or a DERIVATIVE block with METHOD cnexp"
            return unknown(f"{function} (draw {self.count}) is supported only in {where}", function)
        self._assumptions.setting("dt")  # the size of the noise depends on it
        deviate = symbol(DRAW, f"draw{self.count}")
        return arguments[0] + arguments[1] * deviate if arguments else deviate


def require_linear(formulas: Iterable[Expr]) -> None:
    """Refuse a deviate that is squared, clipped or tested, as its effect would then depend on our own step."""
    for part in walk(formulas):
        noisy = [index for index, argument in enumerate(part.args) if names_in(argument, DRAW)]
        if part.op == "product":
            is_linear = len(noisy) < 2 and all(part.value[index] == 1 for index in noisy)
        elif part.op == "where":
            is_linear = 0 not in noisy
        else:
            is_linear = not noisy or part.op in ("sum", "hold")
        if not is_linear:
            raise UntranslatableError("a random number is supported only where it is scaled and added", "normrand")
