"""Dividing less often. A division costs as much as 30 multiplications, and a gate as it is written has three or four.

Two rewrites bring that down to one division for each gate, or for several:

    merging   a/b + c/d   becomes  (a d + c b) / (b d)
    sharing   1/a and 1/b become   b × r and a × r, with r = 1/(a b)

Both multiply denominators together, which could overflow. So they touch only denominators that are `tame`: made of
constants and of exponentials that saturate (see `exponentials`). The `degree` of an expression counts how many such
exponentials it multiplies together. The precisions can hold a degree of two.
"""

import itertools
from collections import defaultdict
from typing import NamedTuple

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


class _Size(NamedTuple):
    """What is known of how large an expression can get."""

    degree: int  # of its numerator or its denominator, whichever is higher
    is_tame: bool  # whether that bounds it


class _Sizes(dict[Expr, _Size]):
    """The size of any expression, worked out when it is first looked up."""

    def __missing__(self, expr: Expr) -> _Size:
        self[expr] = self._measure(expr)
        return self[expr]

    def _measure(self, expr: Expr) -> _Size:
        if expr.op == "tame":
            return _Size(degree=expr.value, is_tame=True)
        if is_constant(expr):
            return _Size(degree=0, is_tame=True)
        if expr.op not in ("sum", "product"):
            return _Size(degree=0, is_tame=False)
        is_tame = all(self[arg].is_tame for arg in expr.args)
        if expr.op == "sum":
            return _Size(max(self[term].degree for term in expr.args), is_tame)
        above = below = 0
        for factor, power in factors_of(expr)[1].items():
            if power > 0:
                above += power * self[factor].degree
            else:
                below -= power * self[factor].degree
        return _Size(max(above, below), is_tame)

    def is_safe_divisor(self, factor: Expr) -> bool:
        """Whether a denominator may be multiplied by another. A constant one costs no division anyway."""
        return not is_constant(factor) and self[factor].is_tame


def _over_common_denominator(expr: Expr, sizes: _Sizes) -> Expr:
    """Write a sum as one quotient, as far as its terms' denominators are tame."""
    constant, terms = terms_of(expr)
    powers: dict[Expr, int] = {}  # of each factor of the common denominator
    for term in terms:
        for factor, power in factors_of(term)[1].items():
            if power < 0 and sizes.is_safe_divisor(factor):
                powers[factor] = max(powers.get(factor, 0), -power)
    if not powers:
        return expr
    denominator = product(powers.items())
    numerator = [(denominator, constant)]
    numerator += [(term * denominator, coefficient) for term, coefficient in terms.items()]
    return linear(numerator) / denominator


def _merged(expr: Expr, merged_args: tuple[Expr, ...], sizes: _Sizes) -> Expr:
    """Return one node with its quotients merged. If that could overflow, its arguments are divided out first."""
    if expr.op not in ("sum", "product"):
        return node(expr.op, merged_args, expr.value)
    merged = rebuild(expr, merged_args)
    if expr.op == "sum":
        merged = _over_common_denominator(merged, sizes)
    if sizes[merged].degree <= _MOST_DEGREE:
        return merged
    kept_apart = tuple(arg if is_constant(arg) else hold(arg) for arg in merged_args)
    return hold(rebuild(expr, kept_apart))


def _batches(roots: list[Expr], sizes: _Sizes, most: int) -> dict[Expr, list[Expr]]:
    """Group the divisors that will share a division, up to `most` at a time. Returns each one's batch.

    Divisors can share only if none needs another's quotient. That holds if equally many divisions lead up to each.
    """
    divisions_before: dict[Expr, int] = {}  # in the longest chain that ends in an expression
    by_depth: dict[int, list[Expr]] = defaultdict(list)
    for part in walk(roots, is_constant):
        divisors = []
        if part.op == "product":
            factors = factors_of(part)[1]
            divisors = [factor for factor in factors if factors[factor] == -1 and sizes.is_safe_divisor(factor)]
        longest = max((divisions_before.get(arg, 0) for arg in part.args), default=0)
        divisions_before[part] = longest + bool(divisors)
        if len(divisors) == 1:
            peers = by_depth[divisions_before[divisors[0]]]
            if divisors[0] not in peers:
                peers.append(divisors[0])
    batch_of: dict[Expr, list[Expr]] = {}
    for peers in by_depth.values():
        for first in range(0, len(peers), most):
            batch = peers[first : first + most]
            if len(batch) > 1:
                batch_of |= dict.fromkeys(batch, batch)
    return batch_of


def _multiplied(left: Expr, right: Expr) -> Expr:
    """A multiplication that stays as it is written. A symbolic product would cancel against the division."""
    return node("mul", (left, right))


class _Sharer:
    """Rewrites expressions so that each batch of divisors takes one division."""

    def __init__(self, batch_of: dict[Expr, list[Expr]]) -> None:
        self.batch_of = batch_of
        self.done: dict[Expr, Expr] = {}

    def rewritten(self, root: Expr) -> Expr:
        for part in walk([root], lambda part: part in self.done or is_constant(part)):
            if part not in self.done:
                self.done[part] = self._one_node(part)
        return self.done[root]

    def _one_node(self, part: Expr) -> Expr:
        if is_constant(part) or not part.args:
            return part
        if part.op == "product":
            factors = []
            for factor, power in factors_of(part)[1].items():
                is_shared = power == -1 and factor in self.batch_of
                factors.append((self._reciprocal(factor), 1) if is_shared else (self.done[factor], power))
            return product(factors)
        args = tuple(self.done[arg] for arg in part.args)
        return rebuild(part, args) if part.op == "sum" else node(part.op, args, part.value)

    def _reciprocal(self, divisor: Expr) -> Expr:
        """Return 1/divisor. For b in the batch (a, b, c) that is 1/(a b c) × c × a."""
        batch = self.batch_of[divisor]
        place = batch.index(divisor)
        members = [hold(self.rewritten(member)) for member in batch]
        running_products = list(itertools.accumulate(members, _multiplied))
        result = node("div", (ONE, running_products[-1]))
        for later in reversed(members[place + 1 :]):
            result = _multiplied(result, later)
        return _multiplied(result, running_products[place - 1]) if place else result


def merge_divisions(roots: list[Expr], limits: Limits) -> list[Expr]:
    """Return equal expressions that divide less often."""
    sizes = _Sizes()
    merged: dict[Expr, Expr] = {}
    for part in walk(roots, is_constant):
        if is_constant(part) or not part.args:
            merged[part] = part
        else:
            merged[part] = _merged(part, tuple(merged[arg] for arg in part.args), sizes)
    merged_roots = [merged[root] for root in roots]
    sharer = _Sharer(_batches(merged_roots, sizes, limits.shared_divisions))
    return [sharer.rewritten(root) for root in merged_roots]
