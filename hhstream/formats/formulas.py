"""Expressions as the text that a cell's description holds."""

import re
from collections import Counter
from collections.abc import Container, Iterable, Mapping
from typing import Any

from hhstream.model.symbolic.expression import Expr, factors_of, terms_of, walk

Description = dict[str, Any]  # a part of a config, as YAML would give it. The schema checks it when it is loaded
_INFIX = {"pow": "**", "lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_DEEPEST_REPEAT = 3  # a part that is no deeper than this is written out wherever it is used


def number(value: float) -> str:
    return f"{value:.15g}"


def plain_name(text: str) -> str:
    """Return a name that a formula can hold: "ca[2]" becomes "ca_2"."""
    return re.sub(r"\W+", "_", text, flags=re.ASCII).rstrip("_") or "_"


def unused_name(stem: str, used: Container[str]) -> str:
    """Return the first of stem, stem_2, stem_3 and so on that is free."""
    name, count = stem, 1
    while name in used:
        count += 1
        name = f"{stem}_{count}"
    return name


def text_of(formula: Expr) -> str:
    """Write a formula in one piece, with no definitions."""
    return Printer(roots=[], names={}, taken=[]).text(formula)


class Printer:
    """Writes each symbol by its name. A part that has a name, is held or is used twice goes into `definitions`.

    `roots` are all the formulas that will be written, and `taken` the names that a definition must not have.
    """

    def __init__(self, roots: Iterable[Expr], names: Mapping[Expr, str], taken: Iterable[str]) -> None:
        self.definitions: dict[str, str] = {}
        self.defined: dict[Expr, str] = {}
        parts = walk(roots)
        uses = Counter(argument for part in parts for argument in part.args)
        used = set(taken)
        for part in parts:
            depth = part.rank[0]
            is_shared = uses[part] > 1 and depth > _DEEPEST_REPEAT
            if part.args and uses[part] and (part in names or is_shared or part.op == "hold"):
                name = unused_name(names.get(part, "shared"), used)
                used.add(name)
                self.definitions[name] = self.text(part)
                self.defined[part] = name

    def text(self, expr: Expr) -> str:
        if expr in self.defined:
            return self.defined[expr]
        match expr.op:
            case "number":
                return number(expr.value)
            case "symbol":
                return str(expr.value.name)
            case "hold":
                return f"({self.text(expr.args[0])})"
            case "sum" | "product":
                return self._sum(expr)
            case op if op in _INFIX:
                return f" {_INFIX[op]} ".join(map(self._operand, expr.args))
        return f"{expr.op}({', '.join(map(self.text, expr.args))})"

    def _operand(self, expr: Expr) -> str:
        """Write a part in brackets, unless it needs none beside any operator."""
        text = self.text(expr)
        is_compound = expr not in self.defined and expr.op in ("sum", "product", *_INFIX)
        return f"({text})" if is_compound or text.startswith("-") else text

    def _product(self, coefficient: float, expr: Expr) -> str:
        factors = {expr: 1} if expr in self.defined else factors_of(expr)[1]
        above: list[str] = []
        below: list[str] = []
        for factor, power in factors.items():
            exponent = f"**{abs(power)}" if abs(power) > 1 else ""
            (above if power > 0 else below).append(self._operand(factor) + exponent)
        if coefficient != 1 or not above:
            above.insert(0, number(coefficient))
        return " / ".join(["*".join(above), *below])

    def _sum(self, expr: Expr) -> str:
        """What is added comes first, and then what is subtracted."""
        constant, terms = terms_of(expr)
        added: list[str] = []
        subtracted: list[str] = []
        for term, coefficient in terms.items():
            (subtracted if coefficient < 0 else added).append(self._product(abs(coefficient), term))
        if constant:
            (subtracted if constant < 0 else added).append(number(abs(constant)))
        if not added:
            return "-" + " - ".join(subtracted)
        return " - ".join([" + ".join(added), *subtracted])
