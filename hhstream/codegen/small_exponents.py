"""A shorter kernel for the usual range of voltages.

The base that a cell's rates share is often as gentle as exp(v/360). Over hundreds of mV its exponent is
then so small that it needs no range reduction, and no power of it saturates. While that holds, the
kernel without those steps gives the same bits as the whole one.
"""

import math
from dataclasses import replace

from hhstream.codegen.statements import StageCode, Statement, pruned
from hhstream.model.diagram import VOLTAGE
from hhstream.model.symbolic.expression import Symbol

SMALL = 0.3465  # just under ln(2)/2, below which range reduction changes nothing
_MOST_EXP = math.exp(SMALL * (1 + 1e-4))  # with room for rounding
EXPONENT = Symbol("exponent", "")
_LEAST_REACH = 120  # mV to either side, over which an exponent has to stay small to be worth a try

Bounds = tuple[float, float]  # the lowest and the highest that a result can be


def _unclamped(statements: list[Statement], operand: int | float) -> int | float:
    """Look through clamps that leave a small value alone."""
    while isinstance(operand, int) and statements[operand].op in ("min", "max"):
        op, (value, limit), _ = statements[operand]
        if isinstance(limit, int) or (limit if op == "min" else -limit) < SMALL:
            break
        operand = value
    return operand


def _is_gentle(statements: list[Statement], operand: int | float) -> bool:
    """Whether it is slope × v, plus some offset, with a gentle slope."""
    if isinstance(operand, float) or statements[operand].op not in ("mul", "fma"):
        return False
    slope, factor, *offset = statements[operand].operands
    gentle = isinstance(slope, float) and abs(slope) * _LEAST_REACH <= SMALL
    fixed = all(isinstance(x, float) or statements[x].op == "load" for x in offset)
    return gentle and fixed and isinstance(factor, int) and statements[factor].place == Symbol("state", VOLTAGE)


def _bounds_of_multiply_add(a: Bounds, b: Bounds, c: Bounds = (0.0, 0.0)) -> Bounds:
    """Return the bounds of a × b + c."""
    corners = [x * y for x in a for y in b]
    return min(corners) + c[0], max(corners) + c[1]


def assume_small_exponents(kernel: StageCode) -> StageCode:
    """Turn each gentle exponential into `small_exp`, and drop the clamps that cannot act on its powers."""
    statements: list[Statement] = []
    same_as: dict[int, int] = {}  # from a clamp that cannot act, to its operand
    bounds: dict[int, Bounds] = {}  # of what is made from small exponentials
    for number, statement in enumerate(kernel.statements):
        operands = tuple(same_as.get(x, x) if isinstance(x, int) else x for x in statement.operands)
        known = [bounds.get(x) if isinstance(x, int) else (x, x) for x in operands]
        statement = statement._replace(operands=operands)
        if statement.op == "bounded_exp" and _is_gentle(statements, exponent := _unclamped(statements, operands[0])):
            statement = Statement("small_exp", (exponent,))
            bounds[number] = (1 / _MOST_EXP, _MOST_EXP)
        elif statement.op in ("mul", "fma") and all(known):
            bounds[number] = _bounds_of_multiply_add(*filter(None, known))
        elif statement.op in ("min", "max") and isinstance(operands[0], int) and known[0] and known[1]:
            lower, upper = (known[0], known[1]) if statement.op == "min" else (known[1], known[0])
            if lower[1] < upper[0]:
                same_as[number] = operands[0]
        statements.append(statement)
    return replace(kernel, statements=pruned(statements))


def small_exponents(kernel: StageCode) -> StageCode:
    """Return the part of a kernel that works out what it assumes to be small.

    Each is stored in EXPONENT, scaled so that it has to stay under 2, which a single bit of a float tells.
    """
    statements = [Statement("unused") if x.op in ("store", "clear") else x for x in kernel.statements]

    def scaled(operand: int | float) -> int | float:
        if isinstance(operand, float):
            return operand * 2 / SMALL
        statements.append(Statement("mul", (operand, 2 / SMALL)))
        return len(statements) - 1

    for exponent in (x.inputs[0] for x in kernel.statements if x.op == "small_exp"):
        op, (slope, voltage, *offset), _ = statements[exponent]
        statements.append(Statement(op, (scaled(slope), voltage, *map(scaled, offset))))
        statements.append(Statement("store", (len(statements) - 1,), EXPONENT))
    return replace(kernel, statements=pruned(statements))
