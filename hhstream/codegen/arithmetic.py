"""From sums and products to operations on two values, with every constant part computed ahead.

Whatever depends on parameters alone is worked out on the host, in float64, and reaches the kernel as
one number (or one for each cell). So parameter values, dt and sizes never enter the source.
"""

import math
from collections.abc import Collection
from functools import reduce
from typing import NamedTuple

from hhstream.model.symbolic.expression import (
    ONE,
    ZERO,
    Expr,
    factors_of,
    is_constant,
    lift,
    node,
    product,
    symbol,
    terms_of,
    total,
    walk,
)
from hhstream.model.symbolic.functions import COMPARISONS

CONDITIONS = (*COMPARISONS, "and", "or", "negation")  # operations whose result is a truth value, not a number


def _multiply(left: Expr, right: Expr) -> Expr:
    return node("mul", (left, right))


def _raise(base: Expr, power: int) -> Expr:
    """Return base**power, by repeated squaring."""
    if power == 1:
        return base
    half = _raise(base, power // 2)
    return _multiply(_multiply(half, half), base) if power % 2 else _multiply(half, half)


class _Term(NamedTuple):
    subtract: bool
    value: Expr


class Lowering:
    """Lowers expressions, and collects the constants that they need."""

    def __init__(self, per_cell: Collection[str], *, keep_small_changes: bool) -> None:
        self.keep_small_changes = keep_small_changes  # whether y - c y must not become (1 - c) y
        self.per_cell = per_cell  # the parameters that differ between cells
        self.constants: dict[str, list[Expr]] = {"uniform": [], "per cell": []}
        self.done: dict[Expr, Expr] = {}

    def constant(self, expr: Expr) -> Expr:
        """Return what the kernel reads for a constant: a literal, or a numbered value that the host fills in."""
        if expr.op == "number":
            return expr
        role = "per cell" if any(each.name in self.per_cell for each in expr.symbols) else "uniform"
        known = self.constants[role]
        if expr not in known:
            known.append(expr)
        return symbol(role, str(known.index(expr)))

    def number(self, expr: Expr) -> Expr:
        """Return a lowered expression as a number. A truth value becomes 1 or 0."""
        lowered = self.constant(expr) if is_constant(expr) else self.done[expr]
        return node("where", (lowered, ONE, ZERO)) if lowered.op in CONDITIONS else lowered

    def condition(self, expr: Expr) -> Expr:
        """Return a lowered expression as a truth value. A number is true unless it is 0."""
        if not is_constant(expr) and self.done[expr].op in CONDITIONS:
            return self.done[expr]
        return node("ne", (self.number(expr), ZERO))

    def split(self, term: Expr) -> tuple[Expr, Expr | None, Expr | None]:
        """Return a product's constant factor, and its lowered numerator and denominator."""
        factors = factors_of(term)[1]
        above: list[Expr] = []
        below: list[Expr] = []
        for factor, power in factors.items():
            if not is_constant(factor):
                side = above if power > 0 else below
                side.append(_raise(self.number(factor), abs(power)))
        top = reduce(_multiply, above) if above else None
        bottom = reduce(_multiply, below) if below else None
        return product(item for item in factors.items() if is_constant(item[0])), top, bottom

    def scaled(self, scale: Expr, top: Expr | None, bottom: Expr | None) -> Expr:
        """Return scale × top / bottom, where None stands for 1."""
        if top is None:
            top = self.constant(scale)
        elif scale is not ONE:
            top = _multiply(self.constant(scale), top)
        return top if bottom is None else node("div", (top, bottom))

    def sum(self, expr: Expr) -> Expr:
        """Lower a sum. Terms that differ only in a constant factor, such as g1 v + g2 v, become one."""
        offset, terms = terms_of(expr)
        fixed = total(term * k for term, k in terms.items() if is_constant(term)) + offset
        scales: dict[tuple[Expr | None, ...], Expr] = {}
        for term, coefficient in terms.items():
            if not is_constant(term):
                scale, top, bottom = self.split(term)
                if math.isclose(abs(coefficient), 1, rel_tol=1e-15):  # as in k × (1/k)
                    coefficient = round(coefficient)
                key = (top, bottom, term if self.keep_small_changes else None)
                scales[key] = scales.get(key, ZERO) + scale * coefficient
        parts = []
        for (top, bottom, _), scale in scales.items():
            subtract = scale is -ONE
            parts.append(_Term(subtract, self.scaled(ONE if subtract else scale, top, bottom)))
        # Start from a plain value and add the products to it, so that each becomes a fused multiply-add.
        parts.sort(key=lambda part: (part.value.op == "mul", part.subtract))
        result = None if fixed is ZERO else self.constant(fixed)
        added = [part for part in parts if not part.subtract]
        if result is None and added:
            parts.remove(added[0])
            result = added[0].value
        for subtract, value in parts:
            result = node("sub" if subtract else "add", (result, value)) if result else _multiply(lift(-1), value)
        assert result is not None
        return result

    def one(self, expr: Expr) -> Expr:
        """Lower one node, whose arguments have been lowered."""
        match expr.op:
            case "symbol":
                return expr
            case "sum":
                return self.sum(expr)
            case "product":
                return self.scaled(*self.split(expr))
            case "hold" | "tame":
                return self.number(expr.args[0])
            case "where":
                return node("where", (self.condition(expr.args[0]), *map(self.number, expr.args[1:])))
            case "and" | "or" | "negation":
                return node(expr.op, tuple(map(self.condition, expr.args)))
        return node(expr.op, tuple(map(self.number, expr.args)))

    def lower(self, roots: list[Expr]) -> None:
        """Lower `roots`; `number` and `condition` then give the results."""
        for part in walk(roots, is_constant):
            if not is_constant(part):
                self.done[part] = self.one(part)
