"""From a user's formula to an expression. The text is parsed, and never evaluated."""

import ast
import itertools
import math
import operator
import re
from collections.abc import Callable, Collection
from functools import reduce

from hhstream.config.units import NUMBER, plain_text
from hhstream.errors import shorten, suggest
from hhstream.model.expression import ONE, Expr, call, lift

LONGEST = 4000  # characters
DEEPEST = 150  # levels, with definitions put in

_ARITHMETIC = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul}
_ARITHMETIC |= {ast.Div: operator.truediv, ast.Pow: operator.pow}
_COMPARISONS = {ast.Lt: ("lt", 1), ast.LtE: ("le", 1), ast.Gt: ("lt", -1), ast.GtE: ("le", -1)}
_COMPARISONS |= {ast.Eq: ("eq", 1), ast.NotEq: ("ne", 1)}
_ARGUMENTS = dict.fromkeys(["exp", "exprel", "log", "sqrt", "sin", "cos", "tanh", "cosh", "abs"], 1)
_ARGUMENTS |= {"min": 2, "max": 2, "where": 3}
_WORD = re.compile(rf"(?P<number>(?=[0-9.]){NUMBER.pattern})|[^\W\d]\w*(?:\.[^\W\d]\w*)*")
_SYNTAX = "An expression has numbers, names, + - * / **, comparisons and the functions " + ", ".join(_ARGUMENTS)


class UnknownNameError(ValueError):
    """A formula uses a name that is not in scope."""


def _syntax_tree(text: str) -> tuple[ast.expr, list[str]]:
    """Parse with every name and number replaced by a placeholder, so `lambda` and `na.m` are names."""
    words: list[str] = []

    def placeholder(match: re.Match[str]) -> str:
        words.append(match[0])
        return f" w{len(words) - 1} "

    source = " ".join(_WORD.sub(placeholder, plain_text(text)).replace("^", "**").split())
    if stray := re.search(r"[^w0-9 +\-*/()<>=!,]", source):
        raise ValueError(f"'{stray[0]}' is not allowed in {shorten(text)}. {_SYNTAX}")
    try:
        return ast.parse(source, mode="eval").body, words
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError(
            f"cannot read the expression {shorten(text)}. Check its brackets, write every product with *, "
            "and leave units out of it"
        ) from None


class _Translator:
    def __init__(self, words: list[str], names: Collection[str], lookup: Callable[[str], Expr]) -> None:
        self.words, self.names, self.lookup = words, names, lookup

    def word(self, word: str) -> Expr:
        if NUMBER.fullmatch(word):
            return lift(float(word))
        for name in self.names:
            if plain_text(name) == word:
                return self.lookup(name)
        if word == "pi":
            return lift(math.pi)
        if word in _ARGUMENTS:
            raise ValueError(f"{word} is a function. Write {word}(...)")
        raise UnknownNameError(f"unknown name '{word}'. {suggest(word, self.names)}")

    def function(self, name: str, args: list[Expr]) -> Expr:
        if name in ("min", "max") and len(args) >= 2:
            return reduce(lambda left, right: call(name, left, right), args)
        if len(args) != _ARGUMENTS[name]:
            raise ValueError(f"{name} takes {_ARGUMENTS[name]} argument(s), but got {len(args)}")
        if name == "cosh":
            return (call("exp", args[0]) + call("exp", -args[0])) / 2
        return call(name, *args)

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
            case ast.Compare(left=left, ops=ops, comparators=others):
                result = ONE
                for test, pair in zip(ops, itertools.pairwise(map(inner, [left, *others])), strict=True):
                    function, direction = _COMPARISONS[type(test)]
                    result *= call(function, *pair[::direction])
                return result
            case ast.Call(func=ast.Name(id=name), args=args, keywords=[]):
                word = self.words[int(name[1:])]
                if (word in self.names and word not in _ARGUMENTS) or NUMBER.fullmatch(word):
                    raise ValueError(f"'{word}' is not a function. Write a product as {word} * (...)")
                if word not in _ARGUMENTS:
                    raise ValueError(f"unknown function '{word}'. {suggest(word, _ARGUMENTS)}")
                return self.function(word, [inner(arg) for arg in args])
        raise ValueError(f"this form is not allowed. {_SYNTAX}")


def parse_expression(text: str, names: Collection[str], lookup: Callable[[str], Expr]) -> Expr:
    """Parse `text`, in which `lookup` gives the meaning of each of `names`. Raises ValueError."""
    if len(text) > LONGEST:
        raise ValueError(f"an expression has at most {LONGEST} characters. Name its parts under 'define'")
    tree, words = _syntax_tree(text)
    try:
        expr = _Translator(words, names, lookup).visit(tree)
        if expr.rank[0] > DEEPEST:
            raise RecursionError
    except RecursionError:
        raise ValueError(f"the expression is nested more than {DEEPEST} levels deep") from None
    except ArithmeticError:
        raise ValueError(f"a constant in {shorten(text)} is infinite, undefined or too large") from None
    return expr
