"""The rules that every kernel has to obey, so that a back end can print it without checking anything."""

from hhstream.ir.values import BOOL, COMPARISONS, INT, OPERATORS, Function, Value


def _fault_in(op: Value, function: Function) -> str | None:
    """Return what is wrong with an operation, if anything, as the end of a sentence."""
    types = [value.dtype for value in op.inputs]
    if function.target.is_gpu and op.lanes > 1:
        return "has lanes, but a GPU thread has one"
    if op.name not in ("shuffle", "pack") and any(value.lanes not in (1, op.lanes) for value in op.inputs):
        return "mixes vectors of different widths"
    if op.name == "if" and (types != [BOOL] or op.lanes > 1):
        return "needs one truth value. Where lanes differ, use `where`"
    if op.name == "select" and types[0] != BOOL:
        return "needs a truth value"
    if op.name == "set" and (types[0] != types[1] or op.inputs[1].lanes > op.inputs[0].lanes):
        return f"puts {op.inputs[1].lanes} of {types[1]} into a variable that holds {op.inputs[0].lanes} of {types[0]}"
    if op.name in ("load", "store", "atomic") and (types[:2] != [INT, INT] or op.inputs[0].lanes > 1):
        return "needs one address, and an index"
    if op.name in ("store", "atomic") and op.inputs[1].lanes > 1:
        return "scatters, which only a loop can do in a fixed order"
    if op.name in OPERATORS and (types[0] != types[1] or op.dtype != (BOOL if op.name in COMPARISONS else types[0])):
        return "has operands of different types"
    return None


def verify(function: Function) -> None:
    """Raise a TypeError at the first operation that breaks a rule."""

    def check(block: list[Value], outer: set[int]) -> None:
        visible = set(outer)
        for op in block:
            if not all(value.steady or id(value) in visible for value in op.inputs):
                raise TypeError(f"'{op.name}' uses a value outside the branch or loop that made it")
            if op.name == "leave" and id(op.detail) not in outer:
                raise TypeError("'leave' is outside its block")
            if fault := _fault_in(op, function):
                raise TypeError(f"'{op.name}' {fault}")
            for inner in op.blocks:
                check(inner, visible | {id(op)})
            if not op.blocks:
                visible.add(id(op))

    check(function.body, set())
