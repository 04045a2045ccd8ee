"""Values that are worked out from the config's own parameters, such as "2 * g_exc", with their units.

A bare number that meets a quantity in a sum or a comparison is in that quantity's usual unit.

`area` is in um2 wherever that makes a quantity of a membrane, as in "2 nS / area". Elsewhere it is a plain number of
um2, as in "exp(-area/100)". Which it is shows only once a product is complete, so products count its powers apart.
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
from typing import NamedTuple

import numpy as np

from hhstream.config import units
from hhstream.config.syntax import DEEPEST, FORMS, LOGIC, WORD, syntax_tree
from hhstream.config.units import NUMBER, Dimension, Magnitudes, Quantity, Unit, parse_quantity, parse_unit, plain_text
from hhstream.errors import shorten, suggest, warn

PLACE_NAMES = ("distance", "x", "y", "z", "area")  # in um and um2. They differ by cell, connection or compartment
_PLAIN = units.PLAIN.dimension
_OF_PLAIN_NUMBERS: dict[str, Callable[..., Magnitudes]] = {
    **{name: getattr(np, name) for name in ("exp", "log", "log10", "sin", "cos", "sinh", "cosh", "tanh", "floor")},
    **{name: getattr(np, "arc" + name[1:]) for name in ("asin", "acos", "atan")},
    "tan": np.tan,
    "erf": np.vectorize(math.erf, otypes=[float]),
    "exprel": lambda x: np.where(x == 0, 1.0, np.expm1(x) / x),
}
_OF_LIKE_QUANTITIES: dict[str, Callable[..., Magnitudes]] = {"min": np.minimum, "max": np.maximum, "mod": np.mod}
_OTHERS = {"sqrt": 1, "abs": 1, "heaviside": 1, "where": 3}
_FUNCTIONS = (*_OF_PLAIN_NUMBERS, *_OF_LIKE_QUANTITIES, *_OTHERS)
_TESTS: dict[type, np.ufunc] = {ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater}
_TESTS |= {ast.GtE: np.greater_equal, ast.Eq: np.equal, ast.NotEq: np.not_equal}
_POWER = r"(?: *(?:\^|\*\*) *(?:[-+]?[0-9]|\([-+]?[0-9]\))|[0-9])"
# One part of a unit, as cm^2 is of uA/cm^2. After a space it may also be written cm-2.
_FIRST_OF_UNIT = re.compile(rf"(?<![\w.])(?=[0-9.])((?>{NUMBER.pattern})) *([A-Za-z]+{_POWER}?)(?![\w.])")
_MORE_OF_UNIT = re.compile(rf"(?:/[A-Za-z]+{_POWER}?| +[A-Za-z]+(?:{_POWER}|-[0-9])?)(?![\w.])")
_POWER_OR_DIFFERENCE = re.compile(r"-[12](?![\w.]| *[A-Za-z*/^])")
_PARAMETERS: ContextVar[Mapping[str, Quantity]] = ContextVar("parameters")


class _Measure(NamedTuple):
    """Numbers in the coherent unit of their dimension."""

    numbers: Magnitudes
    dimension: Dimension = _PLAIN
    areas: int = 0  # the power of `area` in the numbers, which `dimension` does not count yet
    is_area: bool = False  # whether this is `area` itself


def _coherent(dimension: Dimension) -> Unit:
    return Unit("", dimension)


def _measure(quantity: Quantity, lengths_are_plain: bool) -> _Measure:
    """Beside `distance`, which is a plain number of um, so are other lengths, and speeds are in um per ms."""
    if quantity.unit is None:
        return _Measure(np.asarray(quantity.number, float)[()])
    dimension = quantity.unit.dimension
    numbers = np.asarray(quantity.unit.convert(quantity.number, _coherent(dimension)), float)[()]
    if lengths_are_plain and abs(dimension.length) == 1 and not dimension.volt and not dimension.amp:
        in_um = numbers * 1e4**dimension.length
        return _Measure(in_um if np.ndim(in_um) else float(f"{in_um:.15g}"), dimension._replace(length=0))
    return _Measure(numbers, dimension)


def _with_area_counted(part: _Measure) -> _Measure:
    """Give `area` its unit, if the result is then free of lengths, or is a quantity per area of membrane."""
    dimension = part.dimension._replace(length=part.dimension.length + 2 * part.areas)
    if not part.areas or dimension.length not in (0, -2 * dimension.amp):
        return part
    return _Measure(part.numbers * 10.0 ** (units.UM2.decade * part.areas), dimension)


def _alike(parts: list[_Measure]) -> list[_Measure]:
    """Put the terms of a sum, or the sides of a comparison, into one unit."""
    parts = [_with_area_counted(part) for part in parts]
    kinds = [units.usual_unit(dimension) for dimension in {part.dimension for part in parts} - {_PLAIN}]
    if len(kinds) > 1:
        raise ValueError(f"cannot add or compare {' and '.join(sorted(kind.name for kind in kinds))}")
    if not kinds:
        powers = {part.areas for part in parts}
        if any(part.is_area for part in parts):  # a bare number beside it is an area too
            powers = {1}
        areas = powers.pop() if len(powers) == 1 else 0
        return [_Measure(part.numbers, _PLAIN, areas) for part in parts]
    dimension = kinds[0].dimension
    if kinds[0] not in units.BARE and any(part.dimension == _PLAIN and np.any(part.numbers) for part in parts):
        raise ValueError(f"a bare number cannot join a quantity in {kinds[0].name}. Give it a unit")
    bare = kinds[0].convert(1.0, _coherent(dimension))
    return [_Measure(part.numbers * (bare if part.dimension == _PLAIN else 1), dimension) for part in parts]


def _like(model: _Measure, numbers: Magnitudes) -> _Measure:
    """Return other numbers in the unit of `model`."""
    return _Measure(numbers, model.dimension, model.areas)


def _plain(part: _Measure, role: str) -> Magnitudes:
    """Return the numbers of something that may have no unit. `role` names it for the error."""
    part = _with_area_counted(part)
    if part.dimension != _PLAIN:
        raise ValueError(f"{role} must be a plain number, but is in {units.usual_unit(part.dimension).name}")
    return part.numbers


def _power(base: _Measure, exponent: Magnitudes) -> _Measure:
    """Return base**exponent. A base with a unit needs one exponent, which leaves whole powers of that unit."""
    base = _with_area_counted(base)
    numbers = np.power(base.numbers, exponent)
    areas = 0 if np.ndim(exponent) or base.areas * exponent % 1 else int(base.areas * exponent)
    if base.dimension == _PLAIN:
        return _Measure(numbers, _PLAIN, areas)
    if np.ndim(exponent) or np.abs(exponent) > 8 or any(power * exponent % 1 for power in base.dimension):
        raise ValueError("this power of a quantity has no unit")
    return _Measure(numbers, Dimension(*(int(power * exponent) for power in base.dimension)), areas)


def _product(left: _Measure, right: _Measure, sign: int) -> _Measure:
    """Return left × right**sign, where `sign` is 1 or -1."""
    operation = np.multiply if sign > 0 else np.divide
    dimension = left.dimension.times(right.dimension, sign)
    return _Measure(operation(left.numbers, right.numbers), dimension, left.areas + sign * right.areas)


def _function(name: str, args: list[_Measure]) -> _Measure:
    """Apply a built-in function, and check the units of its arguments."""
    if name not in _FUNCTIONS:
        raise ValueError(f"unknown function '{name}'. {suggest(name, _FUNCTIONS)}")
    count = 2 if name in _OF_LIKE_QUANTITIES else _OTHERS.get(name, 1)
    if len(args) != count and not (name in ("min", "max") and len(args) > 2):
        raise ValueError(f"{name} takes {count} argument(s), but got {len(args)}")
    match name:
        case "sqrt":
            return _power(args[0], 0.5)
        case "abs":
            return _like(args[0], np.abs(args[0].numbers))
        case "heaviside":
            return _Measure(1.0 * (args[0].numbers >= 0))
        case "where":
            yes, no = _alike(args[1:])
            return _like(yes, np.where(args[0].numbers != 0, yes.numbers, no.numbers))
        case "min" | "max" | "mod":
            alike = _alike(args)
            return _like(alike[0], reduce(_OF_LIKE_QUANTITIES[name], [part.numbers for part in alike]))
    return _Measure(_OF_PLAIN_NUMBERS[name](_plain(args[0], f"the argument of {name}")))


def _value(tree: ast.expr, words: list[str], known: Mapping[str, _Measure], depth: int = 0) -> _Measure:
    """Work out a tree from `syntax_tree`, whose names and numbers are `words`."""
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
            first, second = _alike([inner(left), inner(right)])
            operation = np.add if isinstance(op, ast.Add) else np.subtract
            return _like(first, operation(first.numbers, second.numbers))
        case ast.BinOp(left=left, op=ast.Mult() | ast.Div() as op, right=right):
            return _product(inner(left), inner(right), 1 if isinstance(op, ast.Mult) else -1)
        case ast.BinOp(left=left, op=ast.Pow(), right=right):
            return _power(inner(left), _plain(inner(right), "an exponent"))
        case ast.BoolOp(op=op, values=values):
            join = np.logical_or if isinstance(op, ast.Or) else np.logical_and
            return _Measure(1.0 * reduce(join, (inner(value).numbers != 0 for value in values)))
        case ast.Compare(left=left, ops=ops, comparators=others):
            sides = _alike([inner(side) for side in (left, *others)])
            holds = 1.0
            for test, (first, second) in zip(ops, itertools.pairwise(sides), strict=True):
                holds = holds * _TESTS[type(test)](first.numbers, second.numbers)
            return _Measure(holds)
        case ast.Call(func=ast.Name(id=name), args=args, keywords=[]):
            return _function(words[int(name[1:])], [inner(arg) for arg in args])
    raise ValueError(f"this form is not allowed. {FORMS}")


def _end_of_unit(text: str, position: int, names: Mapping[str, Quantity]) -> int:
    """Return where the unit ends whose first part reaches to `position`. A name ends it, as in 2 nS/area."""
    while part := _MORE_OF_UNIT.match(text, position):
        word = re.split(r"[^A-Za-z0-9]", part[0].lstrip("/ "))[0]
        if word in (*names, *PLACE_NAMES, *LOGIC, "pi"):
            break
        position = part.end()
    return position


def _check_end_of_quantity(quantity: str, rest: str) -> None:
    """Report what may belong to a quantity's unit as well as to the arithmetic in the `rest` of the text."""
    if rest.lstrip().startswith(("^", "**")):
        raise ValueError(f"a unit's power is one digit. To raise all of {quantity} to a power, put it in brackets")
    if quantity[-1].isalpha() and (doubt := _POWER_OR_DIFFERENCE.match(rest)):
        warn(
            f"'{quantity}{doubt[0]}' is read as a difference. Write '{quantity}^{doubt[0]}' for a power of the unit, "
            "or else put spaces round the minus"
        )


def _name_quantities(text: str, names: Mapping[str, Quantity]) -> tuple[str, dict[str, Quantity]]:
    """Put a name in the place of each number that has a unit. A power belongs to the unit, as in 100 um^2."""
    text = plain_text(text)
    named: dict[str, Quantity] = {}
    source = ""
    position = 0
    for match in _FIRST_OF_UNIT.finditer(text):
        if match[2] in LOGIC or match.start() < position:
            continue
        end = _end_of_unit(text, match.end(), names)
        unit = parse_unit(re.sub(r"[()]", "", text[match.start(2) : end]))
        _check_end_of_quantity(text[match.start() : end], text[end:])
        key = f"_quantity{len(named)}"
        named[key] = Quantity(float(match[1]), unit)
        source += text[position : match.start()] + key
        position = end
    return source + text[position:], named


def _work_out(
    text: str, parameters: Mapping[str, Quantity], place: Mapping[str, Magnitudes]
) -> tuple[Magnitudes, Unit | None]:
    """Return an expression's numbers, in the usual unit for its dimension, and that unit."""
    source, quantities = _name_quantities(text, parameters)
    known = {"pi": _Measure(math.pi)} | {name: _Measure(numbers) for name, numbers in place.items()}
    if "area" in place:
        known["area"] = _Measure(place["area"], areas=1, is_area=True)
    known |= {plain_text(name): _measure(value, bool(place)) for name, value in {**parameters, **quantities}.items()}
    with np.errstate(all="ignore"):
        result = _with_area_counted(_value(*syntax_tree(source, known, as_written=text), known))
    numbers, dimension = result.numbers, result.dimension
    if dimension == _PLAIN:
        return numbers, None
    unit = units.usual_unit(dimension)
    return _coherent(dimension).convert(numbers, unit), unit


def words_in(text: str) -> set[str]:
    """Return the names in a text, with those of its units and functions."""
    return {match[0] for match in WORD.finditer(plain_text(text)) if not match["number"]}


@dataclass(frozen=True)
class Computed:
    """A value that depends on a place: on a distance, or on coordinates."""

    text: str
    parameters: Mapping[str, Quantity] = field(compare=False)  # a config holds them once, and compares them there

    @property
    def needs(self) -> set[str]:
        return words_in(self.text) & set(PLACE_NAMES) - set(self.parameters)

    @property
    def parameter_names(self) -> set[str]:
        """The parameters that it names."""
        words = words_in(_name_quantities(self.text, self.parameters)[0])
        return {name for name in self.parameters if plain_text(name) in words}

    def as_quantity(self) -> Quantity:
        """Work out a value that depends on no place. Raises ValueError."""
        with with_parameters(self.parameters):
            return read_quantity(self.text)

    def at(self, place: Mapping[str, Magnitudes]) -> tuple[Magnitudes, Unit | None]:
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


def formula_in_parameters(value: object, own: Mapping[str, Quantity]) -> Computed | None:
    """Return a value as a formula, if it is one that names a parameter: the config's, or one of `own`."""
    parameters = {**_PARAMETERS.get({}), **own}
    if not isinstance(value, str) or not _is_expression(value, parameters):
        return None
    computed = Computed(value, parameters)
    with suppress(ValueError):  # what cannot be read is reported as any other value is
        return computed if computed.parameter_names else None
    return None
