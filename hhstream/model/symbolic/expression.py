"""Symbolic expressions: a small shared graph in which equal expressions are the same object.

Sums and products are flat and sorted, so `a*b/a` is `b` and `(v + 40)/10` is `0.1*v + 4`. The order
depends on structure alone, so a model always compiles to the same source and rounds the same way.
"""

import hashlib
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from hhstream.model.symbolic.functions import FUNCTIONS


class Symbol(NamedTuple):
    """A named value.

    role: `state`, `parameter` (fixed between steps), `input` (new every step), `arrival` (spikes),
    `received` (from other cells) or `own` (a filter's output, where it enters its own equation).
    tap: which version of the value, such as an input's mean over the `whole` or the `half` step.
    """

    role: str
    name: str
    tap: str = ""


class Expr:
    """One node. `value` holds a number, a Symbol, a sum's coefficients or a product's powers."""

    __slots__ = ("__weakref__", "args", "op", "rank", "symbols", "value")
    op: str
    args: tuple["Expr", ...]
    value: Any
    rank: tuple[int, bytes]  # depth, then a digest of the structure
    symbols: frozenset[Symbol]

    def __add__(self, other: "ExprLike") -> "Expr":
        return linear([(self, 1.0), (lift(other), 1.0)])

    def __sub__(self, other: "ExprLike") -> "Expr":
        return linear([(self, 1.0), (lift(other), -1.0)])

    def __rsub__(self, other: "ExprLike") -> "Expr":
        return lift(other) - self

    def __neg__(self) -> "Expr":
        return linear([(self, -1.0)])

    def __mul__(self, other: "ExprLike") -> "Expr":
        return product([(self, 1), (lift(other), 1)])

    def __truediv__(self, other: "ExprLike") -> "Expr":
        return product([(self, 1), (lift(other), -1)])

    def __rtruediv__(self, other: "ExprLike") -> "Expr":
        return lift(other) / self

    def __pow__(self, other: "ExprLike") -> "Expr":
        exponent = lift(other)
        if exponent.op == "number" and exponent.value.is_integer() and abs(exponent.value) <= 64:
            return product([(self, int(exponent.value))])
        if exponent is lift(0.5):
            return call("sqrt", self)
        if self.op == "number" and self.value > 0 and exponent.symbols:
            return call("exp", exponent * math.log(self.value))
        if self.op == "exp":
            return call("exp", self.args[0] * exponent)
        return call("pow", self, exponent)

    __radd__ = __add__
    __rmul__ = __mul__

    def __repr__(self) -> str:
        if self.op in ("number", "symbol"):
            return repr(self.value) if self.op == "number" else self.value.name
        return f"{self.op}{'' if self.value is None else list(self.value)}{self.args}"


ExprLike = Expr | float
_NODES: WeakValueDictionary[bytes, Expr] = WeakValueDictionary()


def node(op: str, args: tuple[Expr, ...] = (), value: Any = None) -> Expr:
    """Return the one node with this content, without simplifying it."""
    content = repr((op, value)).encode() + b"".join(arg.rank[1] for arg in args)
    digest = hashlib.blake2b(content, digest_size=16).digest()
    shared = _NODES.get(digest)
    if shared is None:
        shared = Expr()
        shared.op, shared.args, shared.value = op, args, value
        shared.rank = (1 + max((arg.rank[0] for arg in args), default=0), digest)
        shared.symbols = frozenset([value] if op == "symbol" else ()).union(*(arg.symbols for arg in args))
        shared = _NODES.setdefault(digest, shared)
    return shared


def lift(value: ExprLike) -> Expr:
    """Return `value` as an expression. Raises OverflowError for a number that is not finite."""
    if isinstance(value, Expr):
        return value
    if not math.isfinite(value):
        raise OverflowError("a constant is not finite")
    return node("number", value=float(value) + 0.0)


def symbol(role: str, name: str, tap: str = "") -> Expr:
    return node("symbol", value=Symbol(role, name, tap))


ZERO, ONE = lift(0), lift(1)


def terms_of(expr: Expr) -> tuple[float, dict[Expr, float]]:
    """Split `expr` into a constant and {term: coefficient}."""
    if expr.op == "number":
        return expr.value, {}
    if expr.op == "sum":
        return expr.value[0], dict(zip(expr.args, expr.value[1:], strict=True))
    return 0.0, {expr: 1.0}


def factors_of(expr: Expr) -> tuple[float, dict[Expr, int]]:
    """Split `expr` into a coefficient and {factor: power}."""
    if expr.op == "number":
        return expr.value, {}
    if expr.op == "sum" and len(expr.args) == 1 and expr.value[0] == 0:
        return expr.value[1], factors_of(expr.args[0])[1]
    if expr.op == "product":
        return 1.0, dict(zip(expr.args, expr.value, strict=True))
    return 1.0, {expr: 1}


def linear(parts: Iterable[tuple[Expr, float]], constant: float = 0.0) -> Expr:
    """Return constant + the sum of coefficient × part."""
    terms: dict[Expr, float] = {}
    for part, scale in parts:
        offset, inner = terms_of(part)
        constant += scale * offset
        for term, coefficient in inner.items():
            terms[term] = terms.get(term, 0.0) + scale * coefficient
    kept = sorted((term for term in terms if terms[term] != 0), key=lambda term: term.rank)
    if not kept:
        return lift(constant)
    if constant == 0 and len(kept) == 1 and terms[kept[0]] == 1:
        return kept[0]
    return node("sum", tuple(kept), tuple(lift(x).value for x in (constant, *(terms[term] for term in kept))))


def product(parts: Iterable[tuple[Expr, int]], coefficient: float = 1.0) -> Expr:
    """Return coefficient × the product of part**power."""
    factors: dict[Expr, int] = {}
    for part, outer in parts:
        scale, inner = factors_of(part)
        coefficient *= scale**outer
        for factor, power in inner.items():
            factors[factor] = factors.get(factor, 0) + outer * power
    kept = sorted((factor for factor in factors if factors[factor]), key=lambda factor: factor.rank)
    if not kept:
        return lift(coefficient)
    if any(abs(factors[factor]) > 4096 for factor in kept):
        raise OverflowError("a power is too large")
    single = len(kept) == 1 and factors[kept[0]] == 1
    core = kept[0] if single else node("product", tuple(kept), tuple(factors[factor] for factor in kept))
    return linear([(core, coefficient)])


def total(parts: Iterable[Expr]) -> Expr:
    return linear((part, 1.0) for part in parts)


def distribute(scale: Expr, expr: Expr) -> Expr:
    """Return scale × expr, with `scale` multiplied into the terms of a sum, and of a term's one summed factor."""
    constant, terms = terms_of(expr)
    parts = []
    for term, coefficient in terms.items():
        sums = [factor for factor, power in factors_of(term)[1].items() if factor.op == "sum" and power == 1]
        inner = sums[0] if len(sums) == 1 and any(arg.args for arg in sums[0].args) else None
        parts.append((term / inner * distribute(scale, inner) if inner else term * scale, coefficient))
    return linear([*parts, (scale, constant)])


def call(function: str, *operands: ExprLike) -> Expr:
    """Apply one of FUNCTIONS. Calls on plain numbers are worked out at once."""
    args = tuple(map(lift, operands))
    if function == "where" and args[0].op == "number":
        return args[1] if args[0].value else args[2]
    if args and all(arg.op == "number" for arg in args):
        with np.errstate(all="ignore"):
            return lift(float(FUNCTIONS[function](*(np.float64(arg.value) for arg in args))))
    return node(function, args)


def hold(expr: Expr) -> Expr:
    """Keep `expr` in one piece, so that it is computed once and not merged into its users."""
    return expr if expr.op in ("number", "symbol", "hold") else node("hold", (expr,))


def rebuild(expr: Expr, args: tuple[Expr, ...]) -> Expr:
    """Return `expr` with other arguments."""
    if args == expr.args:
        return expr
    if expr.op == "sum":
        return linear(zip(args, expr.value[1:], strict=True), expr.value[0])
    if expr.op == "product":
        return product(zip(args, expr.value, strict=True))
    return call(expr.op, *args)


def walk(roots: Iterable[Expr], is_leaf: Callable[[Expr], bool] | None = None) -> list[Expr]:
    """List every node once, each after its arguments. The walk does not enter leaves."""
    order: list[Expr] = []
    seen: set[Expr] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        expr, finished = stack.pop()
        if finished:
            order.append(expr)
        elif expr not in seen:
            seen.add(expr)
            stack.append((expr, True))
            if not (is_leaf and is_leaf(expr)):
                stack += [(arg, False) for arg in reversed(expr.args)]
    return order


def rewrite(roots: Iterable[Expr], rule: Callable[[Expr], Expr]) -> list[Expr]:
    """Apply `rule` to every node, from the leaves up."""
    roots = list(roots)
    done: dict[Expr, Expr] = {}
    for expr in walk(roots):
        done[expr] = rule(rebuild(expr, tuple(done[arg] for arg in expr.args)))
    return [done[root] for root in roots]


def substitute(expr: Expr, replacements: Mapping[Symbol, Expr]) -> Expr:
    """Replace symbols, all at once."""
    done: dict[Expr, Expr] = {}
    for part in walk([expr], lambda part: part.symbols.isdisjoint(replacements)):
        if part.op == "symbol":
            done[part] = replacements.get(part.value, part)
        else:
            done[part] = rebuild(part, tuple(done.get(arg, arg) for arg in part.args))
    return done[expr]


def bind(expr: Expr, read: Callable[[Symbol], Expr | None]) -> Expr:
    """Replace each symbol by what `read` gives for it."""
    return substitute(expr, {each: value for each in sorted(expr.symbols) if (value := read(each))})


def names_in(expr: Expr, role: str) -> set[str]:
    """Return the names of the symbols of one role that `expr` reads."""
    return {each.name for each in expr.symbols if each.role == role}


def is_constant(expr: Expr) -> bool:
    """Whether `expr` depends on parameters alone."""
    return all(each.role == "parameter" for each in expr.symbols)
