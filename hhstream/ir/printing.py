"""Printing a kernel in C syntax: for CUDA to compile, and for people to read."""

import math
from collections.abc import Iterator

from hhstream.ir.values import NOTHING, OPERATORS, DType, Function, Value, operations_in

_EFFECTS = ("store", "set", "atomic", "machine", "leave", "if", "repeat", "block")


def type_name(dtype: DType) -> str:
    """Return a type's short name, such as f32 or u64."""
    return "bool" if dtype.kind == "b" else f"{dtype.kind}{8 * dtype.itemsize}"


def _literal(value: Value) -> str:
    """Spell a constant exactly. C has no literal for inf or NaN, so those are divisions by zero."""
    number, kind = value.detail, type_name(value.dtype)
    if isinstance(number, bool):
        return str(number).lower()
    if isinstance(number, int):
        return f"{kind}({number}{'ull' if number >= 2**63 else ''})"
    if not math.isfinite(number):
        return f"({kind}({0 if math.isnan(number) else math.copysign(1, number)}) / {kind}(0))"
    return f"({number!r}{'f' if kind == 'f32' else ''})"


class _Printer:
    """Prints the operations whose results reach an effect, and names them as it goes."""

    def __init__(self, function: Function) -> None:
        self.names = {id(value): f"p{value.detail}" for value in function.parameters}
        self.steady_lines: list[str] = []
        self.needed: set[int] = set()
        for op in reversed(list(operations_in(function.body))):
            if op.name in _EFFECTS or id(op) in self.needed:
                self.needed.update([id(op), *map(id, op.inputs)])

    def name(self, value: Value) -> str:
        """Return how a value is spelled. A steady one is defined when it is first named."""
        if value.name == "constant":
            return _literal(value)
        if id(value) not in self.names:
            expression = self.expression(value) if value.steady else ""
            self.names[id(value)] = f"{'c' if value.steady else 't'}{len(self.names)}"
            if value.steady:
                self.steady_lines.append(f"const {type_name(value.dtype)} {self.names[id(value)]} = {expression};")
        return self.names[id(value)]

    def expression(self, op: Value) -> str:
        inputs = [self.name(value) for value in op.inputs]
        listed = ", ".join(inputs)
        match op.name:
            case name if name in OPERATORS:
                return f" {OPERATORS[name]} ".join(inputs)
            case "neg":
                return f"-{listed}"
            case "not":
                return f"{'!' if type_name(op.dtype) == 'bool' else '~'}{listed}"
            case "select":
                return "{} ? {} : {}".format(*inputs)
            case "cast":
                return f"{type_name(op.dtype)}({listed})"
            case "get":
                return listed
            case "bitcast":
                return f"bitcast<{type_name(op.dtype)}>({listed})"
            case "load":
                return f"{op.detail or 'load'}<{type_name(op.dtype)}>({listed})"
            case "atomic":
                return f"atomic_{op.detail}({listed})"
            case "function" | "machine":
                return f"{op.detail}({listed})"
        return f"{op.name}({listed})"

    def lines(self, block: list[Value]) -> Iterator[str]:
        """Yield a block's statements, with the blocks inside it indented."""
        for op in (op for op in block if id(op) in self.needed):
            nested = ([f"    {line}" for line in self.lines(inner)] for inner in op.blocks)
            kind = op.dtype != NOTHING and type_name(op.dtype) + (f"x{op.lanes}" if op.lanes > 1 else "")
            match op.name:
                case "if":
                    yield from [f"if ({self.name(op.inputs[0])}) {{", *next(nested)]
                    yield from ["} else {", *next(nested), "}"] if op.blocks[1] else ["}"]
                case "repeat":
                    yield from ["for (;;) {", *next(nested), "}"]
                case "block":
                    yield from ["{", *next(nested), f"}} after_{self.name(op)}:;"]
                case "leave":
                    yield f"goto after_{self.name(op.detail)};"
                case "variable":
                    yield f"{kind} {self.name(op)};"
                case "set":
                    yield "{} = {};".format(*map(self.name, op.inputs))
                case _:
                    yield (
                        f"const {kind} {self.name(op)} = {self.expression(op)};" if kind else f"{self.expression(op)};"
                    )


def function_text(function: Function, name: str) -> str:
    """Steady values come first, so a loop never loads them again."""
    printer = _Printer(function)
    body = list(printer.lines(function.body))
    parameters = ", ".join(f"const i64 {printer.name(value)}" for value in function.parameters)
    return "\n    ".join([f"void {name}({parameters}) {{", *printer.steady_lines, *body]) + "\n}\n"
