"""What a step has to guard against, given the values of a population's parameters.

Each guard costs operations in every step, so a kernel gets only those that its cells can need.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hhstream.model.diagram import VOLTAGE, Diagram, Filter, state
from hhstream.model.symbolic.evaluation import evaluate
from hhstream.model.symbolic.expression import Expr, Symbol, factors_of, is_constant, walk

# float32 rounds away a change under half an ulp, so a filter stalls short of its input by 6e-8 / (dt × rate)
# of its value. Above this dt × rate, that is no more than the error of its rates.
_SLOW_CHANGE = 1e-3
_VOLTAGES = np.arange(-120.0, 61.0, 2.0)  # mV; where a gate's rate is looked at

Parameters = Mapping[str, ArrayLike]


@dataclass(frozen=True)
class Precautions:
    compensated: frozenset[str] = frozenset()  # states that carry what rounding took over to their next step
    checked_taus: frozenset[str] = frozenset()  # filters whose time constant could stop being positive

    def __or__(self, other: "Precautions") -> "Precautions":
        return Precautions(self.compensated | other.compensated, self.checked_taus | other.checked_taus)


def _values(expr: Expr, parameters: Parameters) -> dict[Symbol, ArrayLike]:
    return {symbol: parameters[symbol.name] for symbol in expr.symbols if symbol.role == "parameter"}


def _stays_positive(expr: Expr, parameters: Parameters) -> bool:
    """Whether `expr` is built from positive parts only."""
    positive: dict[Expr, bool] = {}
    for part in walk([expr], is_constant):
        if is_constant(part):
            positive[part] = bool(np.all(evaluate([part], _values(part, parameters))[0] > 0))
        elif part.op == "sum":
            positive[part] = min(part.value) >= 0 and all(positive[arg] for arg in part.args)
        elif part.op == "product":
            positive[part] = all(positive[factor] or power % 2 == 0 for factor, power in factors_of(part)[1].items())
        else:
            positive[part] = "exp" in part.op or (part.op == "hold" and positive[part.args[0]])
    return positive[expr]


def _extreme_cells(values: Mapping[Symbol, ArrayLike]) -> dict[Symbol, NDArray[np.float64]]:
    """Keep only the cells that have the least or the greatest value of some parameter."""
    arrays = {symbol: np.asarray(value, float) for symbol, value in values.items()}
    cells = []
    for array in arrays.values():
        if array.ndim and array.size:
            cells += [np.argmin(array), np.argmax(array)]
    return {symbol: array[cells] if array.ndim else array for symbol, array in arrays.items()}


def _may_be_slow(each: Filter, parameters: Parameters, dt: float) -> bool:
    """The voltage always may: near rheobase it drifts far more slowly than its own time constant.

    So may any state that feeds itself, whatever its rate.
    """
    voltage = state(VOLTAGE).value
    if each.kind == "voltage" or state(each.name).value in each.change.symbols:
        return True
    if any(symbol.role != "parameter" for symbol in each.rate.symbols - {voltage}):
        return True
    (rate,) = evaluate([each.rate], _extreme_cells(_values(each.rate, parameters)) | {voltage: _VOLTAGES[:, None]})
    return not np.all(rate * dt >= _SLOW_CHANGE)


def precautions_for(diagram: Diagram, parameters: Parameters, dt: float, precision: str) -> Precautions:
    """Return the guards that a step of `dt` ms needs. Each parameter is one number, or has one for each cell."""
    filters = diagram.filters.values()
    slow = [each.name for each in filters if precision == "float32" and _may_be_slow(each, parameters, dt)]
    unsure = [each.name for each in filters if each.tau and not _stays_positive(each.tau, parameters)]
    return Precautions(frozenset(slow), frozenset(unsure))
