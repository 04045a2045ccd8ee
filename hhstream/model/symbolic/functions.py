"""The functions that expressions can hold, as NumPy computes them."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from hhstream.filters import _exprel

COMPARISONS = {"lt": np.less, "le": np.less_equal, "eq": np.equal, "ne": np.not_equal}


def _as_number(compare: np.ufunc) -> Callable[..., NDArray[np.float64]]:
    return lambda left, right: compare(left, right) * 1.0


# The rate_ forms are those that a kernel may saturate; see `codegen.exponentials`.
FUNCTIONS: dict[str, Callable[..., NDArray[np.float64]]] = {
    "exp": np.exp,
    "rate_exp": np.exp,
    "exprel": _exprel,
    "rate_exprel": _exprel,
    "log": np.log,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "atan": np.arctan,
    "erf": np.vectorize(math.erf, otypes=[float]),
    "tanh": np.tanh,
    "abs": np.abs,
    "floor": np.floor,
    "min": np.minimum,
    "max": np.maximum,
    "pow": np.power,
    "rough_root": lambda top, bottom: np.sqrt(top / bottom),  # kernels may be out by 7%
    "where": lambda condition, yes, no: np.where(condition != 0, yes, no),
    "hold": lambda value: value,
    **{name: _as_number(compare) for name, compare in COMPARISONS.items()},
}
