"""Values that are worked out from the config's own parameters, such as "2 * g_exc", with their units.

A bare number that meets a quantity in a sum or a comparison is in that quantity's usual unit.
"""

import ast
import itertools
import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from hhstream.config import units
from hhstream.config.syntax import DEEPEST, FORMS, LOGIC, WORD, syntax_tree
from hhstream.config.units import NUMBER, Dimension, Quantity, Unit, parse_quantity, parse_unit, plain_text
from hhstream.errors import shorten, suggest

PLACE_NAMES = ("distance", "x", "y", "z", "area")  # in um and um2. They differ by cell, connection or compartment
_PLAIN = units.PLAIN.dimension
_OF_PLAIN_NUMBERS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("exp", "log", "log10", "sin", "cos", "sinh", "cosh", "tanh", "floor")},
    "exprel": lambda x: np.where(x == 0, 1.0, np.expm1(x) / x),
}
_OF_LIKE_QUANTITIES: dict[str, Callable[..., Any]] = {"min": np.minimum, "max": np.maximum, "mod": np.mod}
_OTHERS = {"sqrt": 1, "abs": 1, "heaviside": 1, "where": 3}
_FUNCTIONS = (*_OF_PLAIN_NUMBERS, *_OF_LIKE_QUANTITIES, *_OTHERS)
_TESTS: dict[type, np.ufunc] = {ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater}
_TESTS |= {ast.GtE: np.greater_equal, ast.Eq: np.equal, ast.NotEq: np.not_equal}
_WITH_UNIT = re.compile(rf"(?<![\w.])(?=[0-9.])((?>{NUMBER.pattern})) *([A-Za-z]+[0-9]?(?:/[A-Za-z]+[0-9]?)*)\b")
_PARAMETERS: ContextVar[Mapping[str, Quantity]] = ContextVar("parameters")


class _Measure(NamedTuple):
    """Numbers in the coherent unit of their dimension."""

    numbers: Any
    dimension: Dimension = _PLAIN


def _coherent(dimension: Dimension) -> Unit:
    return Unit("", dimension)


def _measure(quantity: Quantity, lengths_are_plain: bool) -> _Measure:
    """Beside `distance`, which is a plain number of um, so are other lengths, and speeds are in um per ms."""
    if quantity.unit is None:
        return _Measure(np.float64(quantity.number))
    time, volt, amp, length, *others = dimension = quantity.unit.dimension
    numbers = np.float64(quantity.unit.convert(quantity.number, _coherent(dimension)))
    if lengths_are_plain and abs(length) == 1 and not volt and not amp:
        return _Measure(float(f"{numbers * 1e4**length:.15g}"), (time, volt, amp, 0, *others))
    return _Measure(numbers, dimension)


def _alike(parts: list[_Measure]) -> tuple[list[Any], Dimension]:
    kinds = [units.usual_unit(dimension) for dimension in {part.dimension for part in parts} - {_PLAIN}]
    if len(kinds) > 1:
        raise ValueError(f"cannot add or compare {' and '.join(sorted(kind.name for kind in kinds))}")
    if not kinds:
        return [part.numbers for part in parts], _PLAIN
    dimension = kinds[0].dimension
    if kinds[0] not in units.BARE and any(part.dimension == _PLAIN and np.any(part.numbers) for part in parts):
        raise ValueError(f"a bare number cannot join a quantity in {kinds[0].name}. Give it a unit")
    bare = kinds[0].convert(1.0, _coherent(dimension))
    return [part.numbers * (bare if part.dimension == _PLAIN else 1) for part in parts], dimension


def _plain(part: _Measure, role: str) -> Any:
    if part.dimension != _PLAIN:
        raise ValueError(f"{role} must be a plain number, but is in {units.usual_unit(part.dimension).name}")
    return part.numbers


def _power(base: _Measure, exponent: Any) -> _Measure:
    if base.dimension == _PLAIN:
        return _Measure(np.power(base.numbers, exponent))
    if np.ndim(exponent) or abs(exponent) > 8 or any(power * exponent % 1 for power in base.dimension):
        raise ValueError("this power of a quantity has no unit")
    return _Measure(np.power(base.numbers, exponent), tuple(int(power * exponent) for power in base.dimension))


def _product(left: _Measure, right: _Measure, sign: int) -> _Measure:
    dimension = tuple(a + sign * b for a, b in zip(left.dimension, right.dimension, strict=True))
    return _Measure((np.multiply if sign > 0 else np.divide)(left.numbers, right.numbers), dimension)


def _function(name: str, args: list[_Measure]) -> _Measure:
    if name not in _FUNCTIONS:
        raise ValueError(f"unknown function '{name}'. {suggest(name, _FUNCTIONS)}")
    count = 2 if name in _OF_LIKE_QUANTITIES else _OTHERS.get(name, 1)
    if len(args) != count and not (name in ("min", "max") and len(args) > 2):
        raise ValueError(f"{name} takes {count} argument(s), but got {len(args)}")
    match name:
        case "sqrt":
            return _power(args[0], 0.5)
        case "abs":
            return _Measure(np.abs(args[0].numbers), args[0].dimension)
        case "heaviside":
            return _Measure(1.0 * (args[0].numbers >= 0))
        case "where":
            choices, dimension = _alike(args[1:])
            return _Measure(np.where(args[0].numbers != 0, choices[0], choices[1]), dimension)
        case "min" | "max" | "mod":
            numbers, dimension = _alike(args)
            return _Measure(reduce(_OF_LIKE_QUANTITIES[name], numbers), dimension)
    return _Measure(_OF_PLAIN_NUMBERS[name](_plain(args[0], f"the argument of {name}")))


def _value(tree: ast.expr, words: list[str], known: Mapping[str, _Measure], depth: int = 0) -> _Measure:
    if depth > DEEPEST:
        raise ValueError(f"the expression is nested more than {DEEPEST} levels deep")

    def inner(child: ast.expr) -> _Measure:
        return _value(child, words, known, depth + 1)

    match tree:
        case ast.Name(id=name):
            word = words[int(name[1:])]
            if NUMBER.fullmatch(word):
                return _Measure(np.float64(word))
            if word not in known:
                raise ValueError(f"unknown name '{word}'. {suggest(word, [key for key in known if key[0] != '_'])}")
            return known[word]
        case ast.UnaryOp(op=ast.Not(), operand=operand):
            return _Measure(1.0 * (inner(operand).numbers == 0))
        case ast.UnaryOp(op=sign, operand=operand):
            return _product(_Measure(-1.0 if isinstance(sign, ast.USub) else 1.0), inner(operand), 1)
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as op, right=right):
            (first, second), dimension = _alike([inner(left), inner(right)])
            return _Measure(first + second if isinstance(op, ast.Add) else first - second, dimension)
        case ast.BinOp(left=left, op=ast.Mult() | ast.Div() as op, right=right):
            return _product(inner(left), inner(right), 1 if isinstance(op, ast.Mult) else -1)
        case ast.BinOp(left=left, op=ast.Pow(), right=right):
            return _power(inner(left), _plain(inner(right), "an exponent"))
        case ast.BoolOp(op=op, values=values):
            join = np.logical_or if isinstance(op, ast.Or) else np.logical_and
            return _Measure(1.0 * reduce(join, (inner(value).numbers != 0 for value in values)))
        case ast.Compare(left=left, ops=ops, comparators=others):
            pairs = itertools.pairwise(_alike([inner(side) for side in (left, *others)])[0])
            return _Measure(
                math.prod((_TESTS[type(op)](*pair) for op, pair in zip(ops, pairs, strict=True)), start=1.0)
            )
        case ast.Call(func=ast.Name(id=name), args=args, keywords=[]):
            return _function(words[int(name[1:])], [inner(arg) for arg in args])
    raise ValueError(f"this form is not allowed. {FORMS}")


def _name_quantities(text: str, names: Mapping[str, Quantity]) -> tuple[str, dict[str, Quantity]]:
    """Put a name in the place of each number that has a unit."""
    named: dict[str, Quantity] = {}

    def name(match: re.Match[str]) -> str:
        if match[2] in LOGIC:
            return match[0]
        first, *others = match[2].split("/")
        unit = "/".join([first, *itertools.takewhile(lambda word: word not in (*names, *PLACE_NAMES), others)])
        named[key := f"_quantity{len(named)}"] = Quantity(float(match[1]), parse_unit(unit))
        return key + match[2].removeprefix(unit)

    return _WITH_UNIT.sub(name, plain_text(text)), named


def _work_out(text: str, parameters: Mapping[str, Quantity], place: Mapping[str, Any]) -> tuple[Any, Unit | None]:
    source, quantities = _name_quantities(text, parameters)
    known = {"pi": _Measure(math.pi)} | {name: _Measure(numbers) for name, numbers in place.items()}
    known |= {plain_text(name): _measure(value, bool(place)) for name, value in {**parameters, **quantities}.items()}
    with np.errstate(all="ignore"):
        numbers, dimension = _value(*syntax_tree(source, known), known)
    if dimension == _PLAIN:
        return numbers, None
    unit = units.usual_unit(dimension)
    return _coherent(dimension).convert(numbers, unit), unit


def words_in(text: str) -> set[str]:
    return {match[0] for match in WORD.finditer(plain_text(text)) if not match["number"]}


@dataclass(frozen=True)
class Computed:
    """A value that depends on a place: on a distance, or on coordinates."""

    text: str
    parameters: Mapping[str, Quantity] = field(compare=False)  # a config holds them once, and compares them there

    @property
    def needs(self) -> set[str]:
        return words_in(self.text) & set(PLACE_NAMES) - set(self.parameters)

    def at(self, place: Mapping[str, Any]) -> tuple[Any, Unit | None]:
        """Return the numbers and their unit. Raises ValueError."""
        if missing := sorted(self.needs - set(place)):
            known = f"It may use {', '.join(place)}" if place else "The cells need 'positions' for that"
            raise ValueError(f"this value cannot depend on '{missing[0]}' here. {known}")
        return _work_out(self.text, self.parameters, place)


@contextmanager
def with_parameters(parameters: Mapping[str, Quantity]) -> Iterator[None]:
    """Let the values that are read inside use these names."""
    token = _PARAMETERS.set(parameters)
    try:
        yield
    finally:
        _PARAMETERS.reset(token)


def _is_expression(text: str, parameters: Mapping[str, Quantity]) -> bool:
    """Tell "2 * h", where h is a parameter, from two hours."""
    names = {*map(plain_text, parameters), *PLACE_NAMES}
    if "*" not in text or not words_in(text) & names:
        with suppress(ValueError):
            parse_quantity(text)
            return False
    has_arithmetic = re.search(r"[\w)] *[-+*/(^] *[0-9(]|\bpi\b", text.replace("e-", "e"))
    may_be_a_misspelt_name = parameters and ("*" in text or not NUMBER.match(plain_text(text)))
    return bool(words_in(text) & names or has_arithmetic or may_be_a_misspelt_name)


def read_quantity(value: object) -> Quantity:
    """Read a quantity, or an expression in the config's parameters. Raises ValueError."""
    parameters = _PARAMETERS.get({})
    if not isinstance(value, str):
        return parse_quantity(value)
    if value.strip() in parameters:
        return parameters[value.strip()]
    if not _is_expression(value, parameters):
        return parse_quantity(value)
    numbers, unit = Computed(value, parameters).at({})
    if not np.isfinite(numbers):
        raise ValueError(f"{shorten(value)} is not finite")
    return Quantity(float(f"{float(numbers):.15g}"), unit)


def read_quantity_by_place(value: object) -> Quantity | Computed:
    """As `read_quantity`, but the value may depend on a place."""
    if isinstance(value, str) and (computed := Computed(value, _PARAMETERS.get({}))).needs:
        computed.at(dict.fromkeys(PLACE_NAMES, 1.0))
        return computed
    return read_quantity(value)
