"""One division for each gate: sums of quotients are put over a common denominator.

Only tame denominators are merged (see `exponentials`), and only while no side of the result is a
product of more than two saturating values, which is what the precision can hold.
"""

from hhstream.model.expression import (
    Expr,
    factors_of,
    hold,
    is_constant,
    linear,
    node,
    product,
    rebuild,
    terms_of,
    walk,
)

_MOST_DEGREE = 2


class _Merger:
    def __init__(self) -> None:
        self.measures: dict[Expr, tuple[int, bool]] = {}

    def measure(self, expr: Expr) -> tuple[int, bool]:
        """Return how many saturating values `expr` multiplies, and whether it is made of tame ones."""
        if expr not in self.measures:
            if expr.op == "tame" or is_constant(expr):
                result = (expr.value if expr.op == "tame" else 0, True)
            elif expr.op == "sum":
                degrees, tame = zip(*map(self.measure, expr.args), strict=True)
                result = (max(degrees), all(tame))
            elif expr.op == "product":
                sides, tame_so_far = [0, 0], True
                for factor, power in factors_of(expr)[1].items():
                    sides[power < 0] += abs(power) * self.measure(factor)[0]
                    tame_so_far &= self.measure(factor)[1]
                result = (max(sides), tame_so_far)
            else:
                result = (0, False)
            self.measures[expr] = result
        return self.measures[expr]

    def over_common_denominator(self, expr: Expr) -> Expr:
        constant, terms = terms_of(expr)
        below: dict[Expr, int] = {}
        for term in terms:
            for factor, power in factors_of(term)[1].items():
                if power < 0 and not is_constant(factor) and self.measure(factor)[1]:
                    below[factor] = max(below.get(factor, 0), -power)
        if not below:
            return expr
        common = product(below.items())
        return linear([(common, constant), *((term * common, k) for term, k in terms.items())]) / common

    def merge(self, expr: Expr, args: tuple[Expr, ...]) -> Expr:
        if expr.op not in ("sum", "product"):
            return node(expr.op, args, expr.value)
        merged = self.over_common_denominator(rebuild(expr, args)) if expr.op == "sum" else rebuild(expr, args)
        if self.measure(merged)[0] <= _MOST_DEGREE:
            return merged
        return hold(rebuild(expr, tuple(arg if is_constant(arg) else hold(arg) for arg in args)))


def merge_divisions(roots: list[Expr]) -> list[Expr]:
    """Return equal expressions that divide less often."""
    merger = _Merger()
    done: dict[Expr, Expr] = {}
    for part in walk(roots, is_constant):
        leaf = is_constant(part) or not part.args
        done[part] = part if leaf else merger.merge(part, tuple(done[arg] for arg in part.args))
    return [done[root] for root in roots]
