"""Expressions as the text that a cell's description holds."""

import itertools
import re
from collections import Counter
from collections.abc import Container, Iterable, Mapping
from typing import Any

from hhstream.model.symbolic.expression import Expr, factors_of, terms_of, walk

Description = dict[str, Any]  # a part of a config, as YAML would give it. The schema checks it when it is loaded
_COMPARISONS = {"lt": "<", "le": "<=", "eq": "==", "ne": "!="}


def number(value: float) -> str:
    return f"{value:.15g}"


def plain_name(text: str) -> str:
    return re.sub(r"\W+", "_", text, flags=re.ASCII).rstrip("_") or "_"


def unused_name(stem: str, used: Container[str]) -> str:
    return next(name for count in itertools.count(1) if (name := f"{stem}_{count}" if count > 1 else stem) not in used)


class Printer:
    """Writes each symbol by its name. A part that has a name, is held or is used twice goes into `definitions`."""

    def __init__(self, roots: Iterable[Expr], names: Mapping[Expr, str], taken: Iterable[str]) -> None:
        parts = walk(roots)
        uses = Counter(arg for part in parts for arg in part.args)
        self.definitions: dict[str, str] = {}
        self.defined: dict[Expr, str] = {}
        used = set(taken)
        for part in parts:
            is_shared = uses[part] > 1 and part.rank[0] > 3
            if part.args and uses[part] and (part in names or is_shared or part.op == "hold"):
                used.add(name := unused_name(names.get(part, "shared"), used))
                self.definitions[name] = self.text(part)
                self.defined[part] = name

    def factor(self, expr: Expr) -> str:
        text = self.text(expr)
        return (
            f"({text})"
            if (expr not in self.defined and expr.op in ("sum", "product", "pow", *_COMPARISONS)) or text[0] == "-"
            else text
        )

    def term(self, coefficient: float, expr: Expr) -> str:
        factors = {expr: 1} if expr in self.defined else factors_of(expr)[1]
        written = {x: self.factor(x) + (f"**{abs(power)}" if abs(power) > 1 else "") for x, power in factors.items()}
        above = [text for x, text in written.items() if factors[x] > 0]
        if coefficient != 1 or not above:
            above.insert(0, number(coefficient))
        return " / ".join(["*".join(above), *(text for x, text in written.items() if factors[x] < 0)])

    def text(self, expr: Expr) -> str:
        if expr in self.defined:
            return self.defined[expr]
        if expr.op == "hold":
            return f"({self.text(expr.args[0])})"
        if expr.op in ("number", "symbol"):
            return number(expr.value) if expr.op == "number" else str(expr.value.name)
        if expr.op in ("sum", "product"):
            constant, terms = terms_of(expr)
            signed = [(k, self.term(abs(k), term)) for term, k in terms.items()]
            if constant:
                signed.append((constant, number(abs(constant))))
            text = " ".join(f"{'-' if k < 0 else '+'} {part}" for k, part in sorted(signed, key=lambda x: x[0] < 0))
            return text[2:] if text[0] == "+" else f"-{text[2:]}"
        if expr.op == "pow" or expr.op in _COMPARISONS:
            return f" {_COMPARISONS.get(expr.op, '**')} ".join(map(self.factor, expr.args))
        return f"{expr.op}({', '.join(map(self.text, expr.args))})"
