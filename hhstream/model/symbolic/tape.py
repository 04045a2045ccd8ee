"""Evaluating the same expressions many times on the host, with as few NumPy calls as can be.

Whatever depends only on symbols that stay fixed is worked out once. Every operation is by element, and is the same for
one cell as for many, so no cell's result depends on another's.
"""

import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhstream.model.symbolic.evaluation import evaluate
from hhstream.model.symbolic.expression import ONE, ZERO, Expr, Symbol, factors_of, product, terms_of, total, walk
from hhstream.model.symbolic.functions import FUNCTIONS

Floats = NDArray[np.float64]


class _Step(NamedTuple):
    result: int  # a slot, as the operands are
    function: Callable[..., Floats]
    operands: tuple[int, ...]


class Tape:
    """A list of NumPy operations on numbered slots.

    `inputs` are given at each run, and `derived` symbols are given a meaning by `define`. All others are fixed.
    """

    def __init__(self, inputs: Sequence[Symbol], derived: Collection[Symbol] = ()) -> None:
        self.symbols = {symbol: slot for slot, symbol in enumerate(inputs)}
        self._varying = {*inputs, *derived}
        self._size = len(inputs)
        self._steps: list[_Step] = []
        self._constants: dict[Expr, int] = {}
        self._done: dict[Expr, int] = {}

    def _is_fixed(self, expr: Expr) -> bool:
        return self._varying.isdisjoint(expr.symbols)

    def _new_slot(self) -> int:
        self._size += 1
        return self._size - 1

    def apply(self, function: Callable[..., Floats], *operands: int) -> int:
        """Append an operation on slots, and return the slot of its result."""
        self._steps.append(_Step(self._new_slot(), function, operands))
        return self._steps[-1].result

    def define(self, symbol: Symbol, slot: int) -> None:
        self.symbols[symbol] = slot

    def slot_of(self, expr: Expr) -> int:
        """Append what an expression still needs, and return the slot of its value."""
        if self._is_fixed(expr):
            if expr not in self._constants:
                self._constants[expr] = self._new_slot()
            return self._constants[expr]
        if expr not in self._done:
            for part in walk([expr], lambda part: part in self._done or self._is_fixed(part)):
                if part not in self._done and not self._is_fixed(part):
                    self._done[part] = self._operation(part)
        return self._done[expr]

    def _operation(self, expr: Expr) -> int:
        match expr.op:
            case "symbol":
                return self.symbols[expr.value]
            case "hold":
                return self.slot_of(expr.args[0])
            case "sum":
                return self._sum(expr)
            case "product":
                return self._product(expr)
        return self.apply(FUNCTIONS[expr.op], *map(self.slot_of, expr.args))

    def _sum(self, expr: Expr) -> int:
        constant, terms = terms_of(expr)
        fixed = total(k * term for term, k in terms.items() if self._is_fixed(term)) + constant
        result = None if fixed is ZERO else self.slot_of(fixed)
        for term, k in terms.items():
            if self._is_fixed(term):
                continue
            if result is not None and k == -1:
                result = self.apply(operator.sub, result, self.slot_of(term))
                continue
            scaled = self.slot_of(term)
            if k != 1:
                scaled = self.apply(operator.mul, self.slot_of(k * ONE), scaled)
            result = scaled if result is None else self.apply(operator.add, result, scaled)
        assert result is not None
        return result

    def _product(self, expr: Expr) -> int:
        factors = factors_of(expr)[1]
        scale = product(item for item in factors.items() if self._is_fixed(item[0]))
        varying = [item for item in factors.items() if not self._is_fixed(item[0])]
        result = None if scale is ONE and any(power > 0 for _, power in varying) else self.slot_of(scale)
        for factor, power in sorted(varying, key=lambda item: item[1] < 0):
            function = operator.mul if power > 0 else operator.truediv
            for _ in range(abs(power)):
                result = self.slot_of(factor) if result is None else self.apply(function, result, self.slot_of(factor))
        assert result is not None
        return result

    def constants(self, fixed: Mapping[Symbol, Floats | float]) -> list[Floats]:
        """Work out the parts that stay the same, for `run`. Each is one number, or has one for each cell."""
        return evaluate(self._constants, fixed)

    def run(self, constants: list[Floats], inputs: Sequence[Floats] | Floats, wanted: Sequence[int]) -> list[Floats]:
        """Return the values of some slots. The cells are along the last axis of each array."""
        slots: dict[int, Floats] = dict(enumerate(inputs))
        slots.update(zip(self._constants.values(), constants, strict=True))
        for result, function, operands in self._steps:
            slots[result] = function(*[slots[operand] for operand in operands])
        return [slots[slot] for slot in wanted]
