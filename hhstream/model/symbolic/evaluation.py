"""Evaluating expressions on the host, in float64, over numpy arrays."""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hhstream.model.symbolic.expression import Expr, Symbol, walk
from hhstream.model.symbolic.functions import FUNCTIONS

Floats = np.float64 | NDArray[np.float64]
_in_order = lru_cache(maxsize=64)(walk)  # a run evaluates the same few expressions again and again


def _product(values: list[Floats], powers: tuple[int, ...]) -> Floats:
    # Repeated multiplication rounds the same for a scalar and for an array; np.power does not.
    numerator: Floats = np.float64(1)
    denominator: Floats = np.float64(1)
    for value, power in zip(values, powers, strict=True):
        for _ in range(power):
            numerator = numerator * value
        for _ in range(-power):
            denominator = denominator * value
    return numerator / denominator


def evaluate(roots: Iterable[Expr], values: Mapping[Symbol, ArrayLike]) -> list[Any]:
    """Return the value of each root. Faults come back as inf or NaN, with no warning."""
    roots = tuple(roots)
    known: dict[Expr, Any] = {}
    with np.errstate(all="ignore"):
        for expr in _in_order(roots):
            args = [known[arg] for arg in expr.args]
            if expr.op == "number":
                known[expr] = np.float64(expr.value)
            elif expr.op == "symbol":
                known[expr] = np.asarray(values[expr.value], dtype=float)
            elif expr.op == "sum":
                known[expr] = sum((k * x for k, x in zip(expr.value[1:], args, strict=True)), expr.value[0])
            elif expr.op == "product":
                known[expr] = _product(args, expr.value)
            else:
                known[expr] = FUNCTIONS[expr.op](*args)
    return [known[root] for root in roots]
