"""One division for each gate: sums of quotients are put over a common denominator.

Only tame denominators are merged (see `exponentials`), and only while no side of the result is a
product of more than two saturating values, which is what the precision can hold.
"""

import itertools
from collections import defaultdict

from hhstream.codegen.exponentials import Limits
from hhstream.model.symbolic.expression import (
    ONE,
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


def _share_divisions(roots: list[Expr], merger: _Merger, most: int) -> list[Expr]:
    """Get 1/a and 1/b from the one division 1/(a b). A division costs as much as 30 multiplications."""
    depth: dict[Expr, int] = {}  # how many tame divisions come before it, in a chain
    divisors: dict[int, dict[Expr, None]] = defaultdict(dict)
    for part in walk(roots, is_constant):
        below = [f for f, power in factors_of(part)[1].items() if power == -1 and part.op == "product"]
        tame = [factor for factor in below if not is_constant(factor) and merger.measure(factor)[1]]
        depth[part] = max((depth.get(arg, 0) for arg in part.args), default=0) + bool(tame)
        if len(tame) == 1:
            divisors[depth[tame[0]]][tame[0]] = None
    batches = [list(group)[n : n + most] for group in divisors.values() for n in range(0, len(group), most)]
    batch_of = {divisor: batch for batch in batches if len(batch) > 1 for divisor in batch}
    done: dict[Expr, Expr] = {}

    def convert(root: Expr) -> Expr:
        for part in walk([root], lambda part: part in done or is_constant(part)):
            if part in done:
                continue
            if is_constant(part) or not part.args:
                done[part] = part
            elif part.op == "product":
                done[part] = product(
                    (reciprocal(f), 1) if power == -1 and f in batch_of else (done[f], power)
                    for f, power in factors_of(part)[1].items()
                )
            else:
                args = tuple(done[arg] for arg in part.args)
                done[part] = rebuild(part, args) if part.op == "sum" else node(part.op, args, part.value)
        return done[root]

    def reciprocal(divisor: Expr) -> Expr:
        members = [hold(convert(member)) for member in batch_of[divisor]]
        products = list(itertools.accumulate(members, lambda left, right: node("mul", (left, right))))
        place, result = batch_of[divisor].index(divisor), node("div", (ONE, products[-1]))
        for member in reversed(members[place + 1 :]):
            result = node("mul", (result, member))
        return node("mul", (result, products[place - 1])) if place else result

    return [convert(root) for root in roots]


def merge_divisions(roots: list[Expr], limits: Limits) -> list[Expr]:
    """Return equal expressions that divide less often."""
    merger = _Merger()
    done: dict[Expr, Expr] = {}
    for part in walk(roots, is_constant):
        leaf = is_constant(part) or not part.args
        done[part] = part if leaf else merger.merge(part, tuple(done[arg] for arg in part.args))
    return _share_divisions([done[root] for root in roots], merger, limits.shared_divisions)
