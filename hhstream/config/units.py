"""Quantities such as "6 nS" or "12 µA/cm²".

A general units library takes longer to import than a small run takes, so this module holds the few
units that the field uses. The tests check it against pint.

Formulas see every quantity in a unit that follows from its dimension, so that products of them come out right. It is
made from ms, mV, uA, cm and mM. A membrane is described per area, so a quantity of a whole cell is divided by the
cell's area once for each power of current in it: nA and nS/mV are divided by it, and MOhm is multiplied by it. A cell
that is described as a whole gets the area on which 1 uA/cm2 is 1 pA, and the same rule then gives pA, nS, pF and GOhm.

Two bare units are exceptions: Hz and um2. `model/odd_units.py` finds where those meet ms and cm.
"""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple, TypeVar, overload

import numpy as np
from numpy.typing import NDArray

from hhstream.errors import shorten, suggest, warn

Floats = NDArray[np.floating]
Magnitudes = float | Floats  # one number, or an array of them
_Float = TypeVar("_Float", bound=np.floating)
_Written = TypeVar("_Written")


class Dimension(NamedTuple):
    """Powers of time, voltage, current, length, concentration and temperature."""

    time: int = 0
    volt: int = 0
    amp: int = 0
    length: int = 0
    molar: int = 0
    celsius: int = 0

    def times(self, other: "Dimension", power: int = 1) -> "Dimension":
        """Return the dimension of self × other**power."""
        return Dimension(*(own + power * more for own, more in zip(self, other, strict=True)))

    @property
    def is_of_whole_cell(self) -> bool:
        """Whether it holds a current and no length, as nA, MOhm and nS/mV do."""
        return self.amp != 0 and self.length == 0

    @property
    def is_per_area(self) -> bool:
        """Whether it holds a current density and no other length, as uA/cm2 and Ohm cm2 do."""
        return self.amp != 0 and self.length == -2 * self.amp

    @property
    def per_area(self) -> "Dimension":
        """The dimension that a quantity of a whole cell has on a patch of membrane. Any other stays as it is."""
        return self._replace(length=-2 * self.amp) if self.is_of_whole_cell else self


@dataclass(frozen=True)
class Unit:
    """`factor` × 10**`decade` of the coherent unit made from ms, mV, uA, cm, mM and degC."""

    name: str = field(compare=False)
    dimension: Dimension
    decade: int = 0
    factor: float = 1.0

    @overload
    def convert(self, numbers: float, target: "Unit") -> float: ...
    @overload
    def convert(self, numbers: NDArray[_Float], target: "Unit") -> NDArray[_Float]: ...
    def convert(self, numbers: Magnitudes, target: "Unit") -> Magnitudes:
        """Express numbers of this unit in `target`, which has the same dimension."""
        # Dividing by an exact power of ten rounds once, so 25 us is the same float as 0.025 ms.
        shift = self.decade - target.decade
        scaled = numbers * (self.factor / target.factor)
        return scaled * 10.0**shift if shift >= 0 else scaled / 10.0**-shift


_PREFIXES = {"f": -15, "p": -12, "n": -9, "u": -6, "m": -3, "c": -2, "d": -1, "": 0, "k": 3, "M": 6, "G": 9}
_LONG_PREFIXES = {"femto": -15, "pico": -12, "nano": -9, "micro": -6, "milli": -3, "centi": -2, "kilo": 3}
_LONG_PREFIXES |= {"mega": 6, "giga": 9}
_BASES = [  # symbol, spelled-out names, dimension, decade
    ("s", ["sec", "second"], Dimension(time=1), 3),
    ("Hz", ["hertz"], Dimension(time=-1), -3),
    ("V", ["volt"], Dimension(volt=1), 3),
    ("A", ["amp", "ampere"], Dimension(amp=1), 6),
    ("S", ["siemens", "mho"], Dimension(amp=1, volt=-1), 3),
    ("Ohm", ["ohm"], Dimension(volt=1, amp=-1), -3),
    ("F", ["farad"], Dimension(time=1, amp=1, volt=-1), 6),
    ("m", ["meter", "metre"], Dimension(length=1), 2),
    ("M", ["molar"], Dimension(molar=1), 3),
]


def _symbols() -> dict[str, Unit]:
    """Return every unit that has a name of its own, with its prefixes, long forms and plurals."""
    units = [
        Unit("min", Dimension(time=1), 4, 6.0),
        Unit("minute", Dimension(time=1), 4, 6.0),
        Unit("h", Dimension(time=1), 5, 36.0),
        Unit("hour", Dimension(time=1), 5, 36.0),
        Unit("micron", Dimension(length=1), -4),
        Unit("degC", Dimension(celsius=1)),
    ]
    for symbol, words, dimension, decade in _BASES:
        for prefix, shift in _PREFIXES.items():
            units += [Unit(prefix + name, dimension, decade + shift) for name in [symbol, *words]]
        for prefix, shift in _LONG_PREFIXES.items():
            units += [Unit(prefix + word, dimension, decade + shift) for word in words]
    plurals = {unit.name + "s": unit for unit in units if len(unit.name) > 3}
    return plurals | {unit.name: unit for unit in units}


_SYMBOLS = _symbols()
_COMMON = ["ms", "s", "us", "mV", "V", "pA", "nA", "uA", "pS", "nS", "uS", "mS", "pF", "nF", "uF", "Hz"]
_COMMON += ["kHz", "um", "cm", "mM", "uM", "degC"]
_TOKEN = re.compile(r"\s*(?:([/*()])|([A-Za-z]+)(?:\s*(?:\^|\*\*)\s*)?([-+]?[0-9])?|1(?=\s*/))")
NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "·": "*", "×": "*", "μ": "u", "Ω": "Ohm"})
_SUPERSCRIPTS = re.compile("[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+")


def plain_text(text: str) -> str:
    """Replace typographic characters (µ, ², −, no-break spaces) by what a keyboard types."""
    if text.isascii():
        return text.strip()
    text = unicodedata.normalize("NFKC", _SUPERSCRIPTS.sub(lambda match: "^" + match[0], text))
    return text.translate(_TYPOGRAPHY).replace("°C", "degC").strip()


@lru_cache(maxsize=256)
def parse_unit(text: str) -> Unit:
    """Read a unit such as "mS/cm2", "1/ms" or "/(mV ms)". Raises ValueError."""
    name = plain_text(text)
    unreadable = ValueError(f"cannot read the unit {shorten(text)}. Write it like mV, nS or uA/cm2")
    dimension = Dimension()
    decade = 0
    factor = 1.0
    signs = [1]  # for each open bracket: -1 if what it holds divides
    sign = 1  # -1 just after a slash
    position = 0
    complete = False  # whether the text may end here
    while position < len(name):
        token = _TOKEN.match(name, position)
        if token is None or len(name) > 60:
            raise unreadable
        position = token.end()
        mark, symbol, digits = token.groups()
        complete = bool(symbol) or mark == ")"
        if mark == "(":
            signs.append(signs[-1] * sign)
        elif mark == ")":
            signs.pop()
        elif symbol:
            if symbol not in _SYMBOLS:
                raise ValueError(f"unknown unit '{symbol}'. {suggest(symbol, _COMMON)}")
            base = _SYMBOLS[symbol]
            power = int(digits or 1) * sign * signs[-1]
            dimension = dimension.times(base.dimension, power)
            decade += power * base.decade
            factor *= base.factor**power
        sign = -1 if mark == "/" else 1
        if not signs:
            raise unreadable
    if not complete or len(signs) > 1 or abs(decade) > 150:
        raise unreadable
    return Unit(name, dimension, decade, factor)


MS, MV, HZ, UM2 = (parse_unit(name) for name in ("ms", "mV", "Hz", "um2"))
PER_MS, UM = parse_unit("1/ms"), parse_unit("um")
RESISTIVITY, MEGAOHM, NANOSIEMENS = parse_unit("Ohm cm"), parse_unit("MOhm"), parse_unit("nS")
CURRENT, CONDUCTANCE, CAPACITANCE = (parse_unit(f"{name}/cm2") for name in ("uA", "mS", "uF"))
PLAIN = Unit("", Dimension())
_KINDS = {MS: "a time", MV: "a voltage", HZ: "a rate", UM2: "an area", PLAIN: "a plain number"}
_KINDS |= {CURRENT: "a current", CONDUCTANCE: "a conductance", CAPACITANCE: "a capacitance"}
_KINDS |= {UM: "a length", RESISTIVITY: "a resistivity", MEGAOHM: "a resistance"}
BARE = (MS, MV, HZ, UM, UM2, CURRENT, CONDUCTANCE, CAPACITANCE)  # what bare numbers are in
# On this area, in um2, 1 uA/cm2 is 1 pA, 1 mS/cm2 is 1 nS and 1 uF/cm2 is 1 pF.
WHOLE_CELL_UNITS = {CURRENT: parse_unit("pA"), CONDUCTANCE: NANOSIEMENS, CAPACITANCE: parse_unit("pF")}


class NoArea(float):
    """Stands for the area of a cell that is given in pF, nS and pA, so that those are its bare units too."""


WHOLE_CELL = NoArea(100.0)


def _name_of(dimension: Dimension, current: str) -> str:
    """Spell a dimension out, as in "mV-1 uA cm-2", with `current` as the unit of current."""
    powers = zip(("ms", "mV", current, "cm", "mM", "degC"), dimension, strict=True)
    return " ".join(f"{base}{'' if n == 1 else n}" for base, n in powers if n)


def coherent_unit(dimension: Dimension) -> Unit:
    """Return the unit of this dimension that is made from ms, mV, uA, cm, mM and degC."""
    named = (PLAIN, MS, PER_MS, MV, CURRENT, CONDUCTANCE, CAPACITANCE)
    return next((unit for unit in named if unit.dimension == dimension), Unit(_name_of(dimension, "uA"), dimension))


def usual_unit(dimension: Dimension) -> Unit:
    """Return the unit in which to state a quantity of this dimension."""
    known = [*BARE, *WHOLE_CELL_UNITS.values(), RESISTIVITY, MEGAOHM]
    return next((unit for unit in known if unit.dimension == dimension), coherent_unit(dimension))


def working_unit(unit: Unit | None) -> Unit:
    """Return the unit in which expressions see a parameter that was written in `unit`, on a patch of membrane."""
    if unit is None:
        return PLAIN
    if unit.dimension == HZ.dimension and unit.name.lower().endswith(("hz", "hertz")):
        return HZ
    return UM2 if unit.dimension == UM2.dimension else coherent_unit(unit.dimension.per_area)


def whole_cell_unit(unit: Unit) -> Unit:
    """Return the unit, made from pA, that a working unit stands for in a cell that is described as a whole."""
    if unit in WHOLE_CELL_UNITS or not unit.dimension.amp:
        return WHOLE_CELL_UNITS.get(unit, unit)
    dimension = unit.dimension._replace(length=0) if unit.dimension.is_per_area else unit.dimension
    name = "GOhm" if dimension == MEGAOHM.dimension else _name_of(dimension, "pA")
    return Unit(name, dimension, WHOLE_CELL_UNITS[CURRENT].decade * dimension.amp)


def _kind(unit: Unit) -> str:
    """Return what a unit measures, for messages: "a current" for nA and for uA/cm2."""
    alike = (kind for known, kind in _KINDS.items() if known.dimension.per_area == unit.dimension.per_area)
    return next(alike, "a quantity")


def _misfit(unit: Unit, target: Unit) -> ValueError:
    """Return the error for a unit that cannot be converted."""
    like = f" (such as {target.name})" if target.name else ""
    if unit.dimension == target.dimension.per_area:
        return ValueError(f"expected {_kind(target)} as a whole{like}, but {unit.name} is for an area")
    fault = "has another dimension" if _kind(unit) == _kind(target) else f"is the unit of {_kind(unit)}"
    return ValueError(f"expected {_kind(target)}{like}, but {unit.name} {fault}")


def can_convert(unit: Unit, target: Unit) -> bool:
    """Whether `convert` takes this pair, given an area."""
    return target.dimension in (unit.dimension, unit.dimension.per_area)


@overload
def convert(numbers: float, unit: Unit | None, target: Unit, area: float | None = None) -> float: ...
@overload
def convert(
    numbers: NDArray[_Float], unit: Unit | None, target: Unit, area: Magnitudes | None = None
) -> NDArray[_Float]: ...
@overload
def convert(numbers: Magnitudes, unit: Unit | None, target: Unit, area: Magnitudes | None = None) -> Magnitudes: ...
def convert(numbers: Magnitudes, unit: Unit | None, target: Unit, area: Magnitudes | None = None) -> Magnitudes:
    """Express `numbers` in `target`. No unit means `target` itself. Raises ValueError.

    `area` is that of the cell in um2, WHOLE_CELL, or None if it has none.
    """
    if unit is None:
        return numbers
    if not can_convert(unit, target):
        raise _misfit(unit, target)
    if unit.dimension != target.dimension:
        return _spread_over(area, numbers, unit, target)
    if area is not WHOLE_CELL or not unit.dimension.amp or unit.dimension.is_of_whole_cell:
        return unit.convert(numbers, target)
    if unit.dimension.is_per_area:
        raise ValueError(
            f"{unit.name} is for an area, but this cell has its capacitance as a whole, and no area. "
            f"Give this value in {whole_cell_unit(target).name}, or give the population an 'area'"
        )
    return unit.convert(numbers, whole_cell_unit(target))  # such as Ohm cm, which becomes GOhm cm


def _spread_over(area: Magnitudes | None, numbers: Magnitudes, unit: Unit, target: Unit) -> Magnitudes:
    """Divide a quantity of a whole cell by its area in um2, once for each power of current in it."""
    if area is None:
        raise ValueError(
            f"{unit.name} is for a whole cell, so the population needs an area. "
            f"Add one, such as 'area: 1000 um2', or give this value in {target.name}. "
            "A cell whose capacitance is in pF needs none"
        )
    power = unit.dimension.amp
    per_um2 = Unit(unit.name, target.dimension, unit.decade - power * UM2.decade, unit.factor)
    return per_um2.convert(numbers, target) / area**power


@dataclass(frozen=True)
class Quantity:
    """A number as the user wrote it. A bare number has no unit."""

    number: float
    unit: Unit | None = None

    @overload
    def to(self, target: Unit, area: float | None = None) -> float: ...
    @overload
    def to(self, target: Unit, area: Floats) -> Magnitudes: ...
    def to(self, target: Unit, area: Magnitudes | None = None) -> Magnitudes:
        """Return the number in `target`, as `convert` does."""
        return convert(self.number, self.unit, target, area)


def parse_quantity(value: object) -> Quantity:
    """Read a finite number, with or without a unit. Raises ValueError."""
    if type(value) is float and math.isfinite(value):
        return Quantity(value)
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError(f"expected a number with an optional unit, such as '5 ms', but got {shorten(value)}")
    text = plain_text(str(value))
    match = NUMBER.match(text)
    if match is None or not math.isfinite(float(match[0])):
        raise ValueError(f"expected a finite number with an optional unit, but got {shorten(value)}")
    rest = text[match.end() :].strip().removeprefix("*")
    if re.match(r",[0-9]", rest):
        raise ValueError(f"{shorten(value)} has a comma. Use a point for decimals, and no thousands separator")
    return Quantity(float(match[0]), parse_unit(rest) if rest else None)


def with_shared_unit(values: Sequence[_Written]) -> list[_Written | str]:
    """Read a typed list such as 1,2,3 nA as people mean it, with the last value's unit on all."""
    try:
        quantities = [parse_quantity(value) for value in values]
    except ValueError:
        return list(values)
    with_unit = [quantity for quantity in quantities if quantity.unit]
    if not with_unit or all(quantity.unit or quantity.number == 0 for quantity in quantities):
        return list(values)
    unit = quantities[-1].unit
    if unit is None or len(with_unit) > 1:
        warn(f"only some of {', '.join(map(str, values))} have a unit. The others are in the bare unit")
        return list(values)
    return [*(f"{value} {unit.name}" for value in values[:-1]), values[-1]]
