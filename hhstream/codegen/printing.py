"""What the printers of all languages share: names for values, and operators written in line."""

import re
from collections import Counter
from collections.abc import Iterator

from hhstream.codegen.arithmetic import CONDITIONS
from hhstream.codegen.statements import Kernel, Statement
from hhstream.model.expression import Symbol

_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_INFIX |= {"and": "&", "or": "|"}
_LONGEST_INLINE = 44  # characters


def mangle(place: Symbol) -> str:
    """Return a plain identifier that recalls a place. Users' text reaches source only through here."""
    return re.sub(r"[^A-Za-z0-9]+", "_", "_".join(part[:24] for part in place if part))


class Printer:
    """Turns a kernel's statements into lines. A language overrides what it spells differently."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel

    def literal(self, value: float) -> str:
        return repr(value)

    def function(self, name: str, operands: list[str]) -> str:
        return f"{name}({', '.join(operands)})"

    def assign(self, name: str, value: str, *, truth: bool) -> str:
        raise NotImplementedError

    def load(self, place: Symbol) -> str:
        raise NotImplementedError

    def store(self, place: Symbol, value: str) -> str:
        raise NotImplementedError

    def clear(self, synapse: str) -> str:
        raise NotImplementedError

    def body(self) -> Iterator[str]:
        statements = self.kernel.statements
        uses = Counter(operand for statement in statements for operand in statement.inputs)
        texts: dict[int, str] = {}
        for number, statement in enumerate(statements):
            operands = [texts[x] if type(x) is int else self.literal(x) for x in statement.operands]
            if statement.op == "store" and statement.place:
                yield self.store(statement.place, _bare(operands[0]))
            elif statement.op == "clear" and statement.place:
                yield self.clear(statement.place.name)
            else:
                text = self._value(statement, operands)
                if statement.place or uses[number] > 1 or len(text) > _LONGEST_INLINE:
                    name = f"{f'{mangle(statement.place)}_' if statement.place else 't'}{number}"
                    yield self.assign(name, _bare(text), truth=statement.op in CONDITIONS)
                    text = name
                texts[number] = text

    def _value(self, statement: Statement, operands: list[str]) -> str:
        if statement.place:
            return self.load(statement.place)
        if statement.op in _INFIX:
            return f"({operands[0]} {_INFIX[statement.op]} {operands[1]})"
        return self.function(statement.op, [_bare(operand) for operand in operands])


def _bare(text: str) -> str:
    """Drop the brackets around an operator's result, the only text that starts with one."""
    return text[1:-1] if text.startswith("(") else text
