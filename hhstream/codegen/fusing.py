"""Choosing the fused multiply-adds. Left to LLVM, two forms of one kernel might round differently."""

from collections import Counter
from dataclasses import replace

from hhstream.codegen.statements import StageCode, Statement, pruned

# By the operation, and by which of its operands is the product: a b + c, a b - c and c - a b.
_FUSED = {("add", 0): "fma", ("add", 1): "fma", ("sub", 0): "fms", ("sub", 1): "fnma"}


def _saturate_last(statements: list[Statement], uses: Counter[int]) -> None:
    """Write k + min(a b, limit) as min(k + a b, k + limit), which brings the product and the sum together."""
    for number, (op, operands, _) in enumerate(statements):
        match op, operands:
            case "add", (float(k), int(clamp)) if uses[clamp] == 1:
                match statements[clamp]:
                    case "min", (int(x), float(limit)), _ if statements[x].op == "mul" and uses[x] == 1:
                        statements[clamp] = Statement("add", (k, x))
                        statements[number] = Statement("min", (clamp, k + limit))


def fuse_multiply_adds(kernel: StageCode) -> StageCode:
    """Fuse each product that nothing but one sum or difference reads."""
    statements = list(kernel.statements)
    uses = Counter(operand for statement in statements for operand in statement.inputs)
    _saturate_last(statements, uses)
    for number, (op, operands, _) in enumerate(statements):
        for side, operand in enumerate(operands if op in ("add", "sub") else ()):
            if isinstance(operand, int) and statements[operand].op == "mul" and uses[operand] == 1:
                statements[number] = Statement(_FUSED[op, side], (*statements[operand].operands, operands[1 - side]))
    return replace(kernel, statements=pruned(statements))
