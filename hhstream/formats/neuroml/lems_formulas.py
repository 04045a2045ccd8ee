"""LEMS formulas in our notation. They are parsed and printed, and never evaluated."""

import ast
import re
from collections.abc import Callable, Mapping
from functools import reduce

from hhstream.config.syntax import LONGEST
from hhstream.config.units import NUMBER
from hhstream.errors import shorten
from hhstream.formats.neuroml.elements import Element
from hhstream.formats.neuroml.quantities import number_text

_OPERATORS = {"gt": ">", "lt": "<", "geq": ">=", "leq": "<=", "eq": "==", "neq": "!=", "and": " and ", "or": " or "}
_SAME_FUNCTIONS = ("exp", "sqrt", "sin", "cos", "sinh", "cosh", "tanh", "abs", "log", "floor")
_FUNCTIONS = {name: f"{name}(X)" for name in _SAME_FUNCTIONS}
_FUNCTIONS |= {"ln": "log(X)", "tan": "sin(X)/cos(X)", "ceil": "-floor(-X)", "H": "(X > 0) + 0.5*(X == 0)"}
_WORD = re.compile(rf"(?=[0-9.]){NUMBER.pattern}|[A-Za-z_]\w*")
_SPELLED_OPERATOR = re.compile(rf"\.({'|'.join(_OPERATORS)})\.")
_FOREIGN_CHARACTER = re.compile(r"[^\w\s.+\-*/()<>=!]")
_MARK = "_"  # goes before each name, so that one such as lambda is not taken for Python's


def _tree(text: str) -> ast.expr:
    return ast.parse(text.strip(), mode="eval").body


class _Substitution(ast.NodeTransformer):
    """Replaces each name by its meaning."""

    def __init__(self, meaning: Callable[[str], ast.expr]) -> None:
        self.meaning = meaning

    def visit_Name(self, name: ast.Name) -> ast.expr:
        return self.meaning(name.id)


class _Translation(_Substitution):
    """Also rewrites functions and logic. A condition is a number, 0 or 1."""

    def visit_Call(self, call: ast.Call) -> ast.expr:
        name = ast.unparse(call.func).removeprefix(_MARK)
        if name not in _FUNCTIONS or len(call.args) != 1:
            raise ValueError(f"the function {name} is not supported")
        argument = self.visit(call.args[0])
        with_argument = _Substitution(lambda word: argument if word == "X" else ast.Name(word))
        return with_argument.visit(_tree(_FUNCTIONS[name]))

    def visit_BoolOp(self, test: ast.BoolOp) -> ast.expr:
        parts = [self.visit(part) for part in test.values]
        if isinstance(test.op, ast.Or):
            return ast.Call(ast.Name("max"), parts, [])
        return reduce(lambda left, right: ast.BinOp(left, ast.Mult(), right), parts)


def _in_python_syntax(text: str) -> str:
    def marked(word: re.Match[str]) -> str:
        return number_text(float(word[0])) if NUMBER.fullmatch(word[0]) else _MARK + word[0]

    one_line = " ".join(text.replace("^", "**").split())
    pieces = _SPELLED_OPERATOR.split(one_line)  # operands and operators in turn
    pieces[0::2] = [_WORD.sub(marked, operand) for operand in pieces[0::2]]
    pieces[1::2] = [_OPERATORS[operator] for operator in pieces[1::2]]
    return "".join(pieces)


def translate(element: Element, attribute: str, names: Mapping[str, str]) -> str:
    """Rewrite a LEMS formula in our notation. `names` gives our text for each of its names."""

    def meaning(word: str) -> ast.expr:
        name = word.removeprefix(_MARK)
        if name not in names:
            raise ValueError(f"'{name}' is not defined here")
        ours = names[name]
        needs_brackets = ours.startswith("-") or " " in ours
        return ast.Name(f"({ours})" if needs_brackets else ours)

    text = element[attribute]
    source = _in_python_syntax(text)
    try:
        if len(text) > LONGEST or _FOREIGN_CHARACTER.search(source):
            raise SyntaxError
        return ast.unparse(_Translation(meaning).visit(_tree(source)))
    except (SyntaxError, RecursionError, MemoryError):
        raise element.error(f"cannot read the formula {shorten(text)}") from None
    except ValueError as error:
        raise element.error(str(error)) from None


def translate_cases(variable: Element, names: Mapping[str, str]) -> str:
    """Rewrite a <ConditionalDerivedVariable>. The first case that holds counts, and with none its value is 0."""
    cases = variable.only("Case")
    if not cases:
        raise variable.error("has no <Case>")
    defaults = [case for case in cases if "condition" not in case.attributes]
    result = translate(defaults[0], "value", names) if defaults else "0"
    for case in reversed(cases):
        if case not in defaults:
            result = f"where({translate(case, 'condition', names)}, {translate(case, 'value', names)}, {result})"
    return result
