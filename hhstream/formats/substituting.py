"""Replacing the symbols of many formulas that share their parts, as a program with those formulas would see it."""

from collections.abc import Callable

from hhstream.model.symbolic.expression import ONE, ZERO, Expr, Symbol, rebuild, walk
from hhstream.model.symbolic.functions import COMPARISONS


class Substitution:
    """Replaces each symbol by what `read` gives for it, or keeps it if that is None.

    A part that several formulas share is rebuilt once. A part that comes to no finite number, such as x/0, does no
    harm if a condition rules it out. Otherwise ArithmeticError is raised.
    """

    def __init__(self, read: Callable[[Symbol], Expr | None]) -> None:
        self._read = read
        self._replacements: dict[Symbol, Expr | None] = {}
        self._done: dict[Expr, Expr | None] = {}  # None for a part that is not finite

    def __call__(self, formula: Expr) -> Expr:
        for each in sorted(formula.symbols - self._replacements.keys()):
            self._replacements[each] = self._read(each)
        for part in walk([formula], self._done.__contains__):
            if part not in self._done:
                self._done[part] = self._rebuilt(part)
        result = self._done[formula]
        if result is None:
            raise ArithmeticError("a formula divides by 0 or overflows")
        return result

    def _rebuilt(self, part: Expr) -> Expr | None:
        if part.op == "symbol":
            return self._replacements[part.value] or part
        arguments = [self._done[argument] for argument in part.args]
        finite = tuple(argument for argument in arguments if argument is not None)
        if len(finite) < len(arguments):
            return _ruled_out(part, arguments)
        try:
            return rebuild(part, finite)
        except ArithmeticError:
            return None


def _ruled_out(part: Expr, arguments: list[Expr | None]) -> Expr | None:
    """Return the value of an `if`, an `and` or an `or` that is decided without those arguments that are None."""
    if part.op == "where" and arguments[0] is not None and arguments[0].op == "number":
        return arguments[1] if arguments[0].value else arguments[2]
    if all(argument.op in (*COMPARISONS, "max") for argument in part.args):
        if part.op == "product" and ZERO in arguments:
            return ZERO
        if part.op == "max" and ONE in arguments:
            return ONE
    return None
