"""From a user's formula to an expression. The text is parsed, and never evaluated."""

import ast
import itertools
import math
import operator
from collections.abc import Callable, Collection, Mapping
from functools import reduce
from typing import NamedTuple

from hhstream.config.syntax import DEEPEST, FORMS, syntax_tree
from hhstream.config.units import NUMBER, plain_text
from hhstream.errors import shorten, suggest
from hhstream.model.symbolic.expression import ONE, ZERO, Expr, call, lift

FARADAY, GAS_CONSTANT, ZERO_CELSIUS = 96485.33212, 8.314462618, 273.15  # C/mol, J/(mol K) and K

_ARITHMETIC = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul}
_ARITHMETIC |= {ast.Div: operator.truediv, ast.Pow: operator.pow}
_COMPARISONS = {ast.Lt: ("lt", 1), ast.LtE: ("le", 1), ast.Gt: ("lt", -1), ast.GtE: ("le", -1)}
_COMPARISONS |= {ast.Eq: ("eq", 1), ast.NotEq: ("ne", 1)}


class Function(NamedTuple):
    arguments: int
    apply: Callable[..., Expr]


def _ghk(v: Expr, inside: Expr, outside: Expr, valence: Expr, celsius: Expr) -> Expr:
    """The Goldman-Hodgkin-Katz current in uA/cm2, for a permeability of 1 cm/ms and concentrations in mM."""
    drop = valence * v * (1e-3 * FARADAY / GAS_CONSTANT) / (celsius + ZERO_CELSIUS)
    return 1e3 * FARADAY * valence * (inside * call("exp", drop) - outside) / call("exprel", drop)


def _asin(x: Expr) -> Expr:
    """By the tangent of the half angle, which stays finite at -1 and 1."""
    return 2 * call("atan", x / (1 + call("sqrt", (1 - x) * (1 + x))))


def _atan2(y: Expr, x: Expr) -> Expr:
    """The angle of the point (x, y), from -pi to pi. It divides by the larger of the two, and is 0 at the origin."""
    is_steep = call("lt", call("abs", x), call("abs", y))
    larger = call("where", is_steep, y, x)
    angle = call("atan", call("where", is_steep, -x, y) / call("where", call("eq", larger, 0), 1, larger))
    half_turn = call("where", call("lt", y, 0), -math.pi, math.pi)
    return angle + half_turn * call("where", is_steep, 0.5, call("lt", x, 0))


def _primitive(name: str, arguments: int = 1) -> Function:
    return Function(arguments, lambda *args: call(name, *args))


BUILT_IN_FUNCTIONS = {
    name: _primitive(name) for name in ("exp", "exprel", "log", "sqrt", "sin", "cos", "tanh", "abs", "floor")
}
BUILT_IN_FUNCTIONS |= {
    "min": _primitive("min", 2),
    "max": _primitive("max", 2),
    "where": _primitive("where", 3),
    "cosh": Function(1, lambda x: (call("exp", x) + call("exp", -x)) / 2),
    "sinh": Function(1, lambda x: x * (call("exprel", x) + call("exprel", -x)) / 2),  # which keeps its digits near 0
    "log10": Function(1, lambda x: call("log", x) / math.log(10)),
    "mod": Function(2, lambda x, y: x - y * call("floor", x / y)),
    "heaviside": Function(1, lambda x: call("le", 0, x)),
    "ghk": Function(5, _ghk),
}
FUNCTION_NAMES = frozenset(BUILT_IN_FUNCTIONS)  # those that a cell's own functions may not be called
# Released configs may define these for themselves, and then their own are used.
BUILT_IN_FUNCTIONS |= {
    "tan": Function(1, lambda x: call("sin", x) / call("cos", x)),
    "atan": _primitive("atan"),
    "asin": Function(1, _asin),
    "acos": Function(1, lambda x: math.pi / 2 - _asin(x)),
    "atan2": Function(2, _atan2),
    "erf": _primitive("erf"),
}


class UnknownNameError(ValueError):
    """A formula uses a name that is not in scope."""


def truth(expr: Expr) -> Expr:
    """Return 1 where `expr` is not 0, and 0 elsewhere."""
    return expr if expr.op in ("lt", "le", "eq", "ne") else call("ne", expr, ZERO)


class _Translator:
    def __init__(
        self, words: list[str], names: Collection[str], lookup: Callable[[str], Expr], functions: Mapping[str, Function]
    ) -> None:
        self.words, self.names, self.lookup, self.functions = words, names, lookup, {**BUILT_IN_FUNCTIONS, **functions}

    def word(self, word: str) -> Expr:
        if NUMBER.fullmatch(word):
            return lift(float(word))
        for name in self.names:
            if plain_text(name) == word:
                return self.lookup(name)
        if word == "pi":
            return lift(math.pi)
        if word in self.functions:
            raise ValueError(f"{word} is a function. Write {word}(...)")
        raise UnknownNameError(f"unknown name '{word}'. {suggest(word, self.names)}")

    def function(self, name: str, args: list[Expr]) -> Expr:
        if name in ("min", "max") and len(args) >= 2:
            return reduce(lambda left, right: call(name, left, right), args)
        function = self.functions[name]
        if len(args) != function.arguments:
            raise ValueError(f"{name} takes {function.arguments} argument(s), but got {len(args)}")
        return function.apply(*args)

    def visit(self, tree: ast.expr, depth: int = 0) -> Expr:
        if depth > DEEPEST:
            raise RecursionError

        def inner(child: ast.expr) -> Expr:
            return self.visit(child, depth + 1)

        match tree:
            case ast.Name(id=name):
                return self.word(self.words[int(name[1:])])
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return -inner(operand) if isinstance(sign, ast.USub) else inner(operand)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
                return _ARITHMETIC[type(op)](inner(left), inner(right))
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return call("eq", inner(operand), ZERO)
            case ast.BoolOp(op=op, values=values):
                join = "max" if isinstance(op, ast.Or) else "min"
                return reduce(lambda left, right: call(join, left, right), (truth(inner(x)) for x in values))
            case ast.Compare(left=left, ops=ops, comparators=others):
                result = ONE
                for test, pair in zip(ops, itertools.pairwise(map(inner, [left, *others])), strict=True):
                    function, direction = _COMPARISONS[type(test)]
                    result *= call(function, *pair[::direction])
                return result
            case ast.Call(func=ast.Name(id=name), args=args, keywords=[]):
                word = self.words[int(name[1:])]
                if (word in self.names and word not in self.functions) or NUMBER.fullmatch(word):
                    raise ValueError(f"'{word}' is not a function. Write a product as {word} * (...)")
                if word not in self.functions:
                    raise ValueError(f"unknown function '{word}'. {suggest(word, self.functions)}")
                return self.function(word, [inner(arg) for arg in args])
        raise ValueError(f"this form is not allowed. {FORMS}")


def parse_expression(
    text: str, names: Collection[str], lookup: Callable[[str], Expr], functions: Mapping[str, Function] | None = None
) -> Expr:
    """Parse `text`, in which `lookup` gives the meaning of each of `names`. Raises ValueError."""
    tree, words = syntax_tree(text, names)
    try:
        expr = _Translator(words, names, lookup, functions or {}).visit(tree)
        if expr.rank[0] > DEEPEST:
            raise RecursionError
    except RecursionError:
        raise ValueError(f"the expression is nested more than {DEEPEST} levels deep") from None
    except ArithmeticError:
        raise ValueError(f"a constant in {shorten(text)} is infinite, undefined or too large") from None
    return expr
