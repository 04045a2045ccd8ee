"""The names that generated numba source imports. The functions work on `Vector`s and on traced operations."""

from collections.abc import Callable
from operator import methodcaller
from typing import Any

from numba import float32, float64

from hhstream.codegen.cell_loops import all_small, cell_loop
from hhstream.codegen.lane_functions import ring_slot
from hhstream.codegen.lane_math import bounded_exp, exp, log, small_exp
from hhstream.codegen.lanes import Lanes

__all__ = ["Lanes", "all_small", "cell_loop", "float32", "float64", "ring_slot"]
__all__ += ["absolute", "bounded_exp", "cos", "exp", "log", "power", "sin", "small_exp", "sqrt"]
__all__ += ["fma", "fms", "fnma", "maximum", "minimum", "negation", "where"]


def _of_vectors(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let any operand but one be a literal."""

    def on_operands(*operands: Any) -> Any:
        model = next(operand for operand in operands if not isinstance(operand, float))
        return function(*map(model.like, operands))

    return on_operands


absolute, sqrt, sin, cos = (methodcaller("llvm_function", name) for name in ("fabs", "sqrt", "sin", "cos"))
negation = methodcaller("__invert__")
where = _of_vectors(lambda mask, yes, no: mask.choose(yes, no))
power = _of_vectors(lambda x, y: x.llvm_function("pow", y))
minimum = _of_vectors(lambda x, y: (y < x).choose(y, x))  # both pass on a NaN in x
maximum = _of_vectors(lambda x, y: (y > x).choose(y, x))
fma = _of_vectors(lambda a, b, c: a.fma(b, c))  # a b + c
fms = _of_vectors(lambda a, b, c: a.fma(b, -c))  # a b - c
fnma = _of_vectors(lambda a, b, c: (-a).fma(b, c))  # c - a b
