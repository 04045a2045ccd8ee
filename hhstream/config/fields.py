"""The kinds of value that the schema's keys take: quantities, names, selections and distributions."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, BeforeValidator, ConfigDict, PlainValidator, ValidationError, model_validator
from pydantic_core import InitErrorDetails

from hhstream.config import units
from hhstream.config.arithmetic import Computed, read_quantity, read_quantity_by_place
from hhstream.config.units import Quantity, Unit, parse_quantity, parse_unit
from hhstream.errors import shorten, suggest

MOST_CELLS = 2**31 - 1024  # cell indices are 32-bit
_Read = TypeVar("_Read")


@dataclass(frozen=True)
class UnknownKey:
    """Stands in for the value of an unknown key, and carries the valid keys to the error message."""

    choices: tuple[str, ...]


class Section(BaseModel):
    """A mapping with fixed keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _mark_unknown_keys(cls, data: object) -> object:
        if not isinstance(data, dict):
            return data
        fields = [field.alias or key for key, field in cls.model_fields.items()]
        return {key: value if key in fields else UnknownKey(tuple(fields)) for key, value in data.items()}

    def given(self, *keys: str) -> list[str]:
        """Return those of `keys` that the user set."""
        return [key for key in keys if key in self.model_fields_set and getattr(self, key) is not None]

    def exactly_one(self, *keys: str) -> str:
        """Return the one of `keys` that is set."""
        given = self.given(*keys)
        if len(given) != 1:
            state = f"has {' and '.join(given)}" if given else "has none"
            raise ValueError(f"needs exactly one of {', '.join(keys)}, but {state}")
        return given[0]

    def only(self, what: str, required: tuple[str, ...], optional: tuple[str, ...] = ()) -> None:
        """Check which keys are set, now that the section is known to describe `what`."""
        for key in self.given(*type(self).model_fields):
            if key not in required + optional:
                raise fault_at(key, f"{what} takes no '{key}'. Its keys are {', '.join(required + optional)}")
        for key in required:
            if not self.given(key):
                raise ValueError(f"{what} needs '{key}'")


def fault_at(key: str | int, message: str) -> ValidationError:
    """Return an error for a validator to raise about one entry of the value that it is checking."""
    details = InitErrorDetails(type="value_error", loc=(key,), input=None, ctx={"error": ValueError(message)})
    return ValidationError.from_exception_data("config", [details])


def each(read: Callable[[object], _Read], items: Sequence[object]) -> list[_Read]:
    """Read every item of a list, blaming a fault on its index."""
    values = []
    for index, item in enumerate(items):
        try:
            values.append(read(item))
        except ValueError as error:
            raise fault_at(index, str(error)) from None
    return values


def reader(read: Callable[[object], object], written_as: object) -> PlainValidator:
    """Annotate a key that `read` parses. `written_as` is its type for editors."""
    return PlainValidator(read, json_schema_input_type=written_as)


def read_scalar(
    value: object, unit: Unit, *, above: float = -math.inf, least: float = -math.inf, most: float = math.inf
) -> float:
    """Read one finite quantity within these limits, as a float in `unit`."""
    number = read_quantity(value).to(unit)
    if not (above < number < math.inf and least <= number <= most):
        limits = [("more than", above), ("at least", least), ("at most", most)]
        allowed = " and ".join(f"{word} {limit:g}" for word, limit in limits if math.isfinite(limit))
        raise ValueError(f"must be {allowed or 'finite'} {unit.name}".strip() + f", but is {value}")
    return number


def scalar(unit: Unit, *, above: float = -math.inf, least: float = -math.inf, most: float = math.inf) -> PlainValidator:
    """Annotate a key that holds one quantity, which becomes a float in `unit`."""
    return reader(lambda value: read_scalar(value, unit, above=above, least=least, most=most), float | str)


def empty_as(empty: type) -> BeforeValidator:
    """Read a key with nothing under it, as when its entries are commented out, as empty."""
    return BeforeValidator(lambda value: empty() if value is None else value)


def whole_number(value: object, least: int = 0, most: int = MOST_CELLS) -> int:
    """Read an integer, which may be written as 1e4."""
    if isinstance(value, str) and units.NUMBER.fullmatch(text := units.plain_text(value)):
        value = int(text) if text.isdigit() and len(text) < 30 else float(text)
    elif isinstance(value, str):
        with suppress(ValueError):
            value = read_quantity(value).to(units.PLAIN)
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, int) or not least <= value <= most:
        raise ValueError(f"expected a whole number from {least} to {most:,}, but got {shorten(value)}")
    return value


def read_name(value: object) -> str:
    """Read a name. YAML may have taken it for a number, or for true or false."""
    name = str(value).lower() if isinstance(value, bool) else str(value)
    if not isinstance(value, str | int | float) or not name.strip() or not name.isprintable():
        raise ValueError(f"expected a name, but got {shorten(value)}")
    return name


def _names(value: object) -> tuple[str, ...]:
    """Read one name, or a list of different ones."""
    names = each(read_name, value) if isinstance(value, list) else [read_name(value)]
    if repeated := [name for index, name in enumerate(names) if name in names[:index]]:
        raise ValueError(f"'{repeated[0]}' is listed twice")
    return tuple(names)


def _identifier(value: object) -> str:
    if not isinstance(value, str) or not value.isidentifier():
        raise ValueError(f"{shorten(value)} cannot be used in expressions. Use letters, digits and _ only")
    return value


def _formula(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError(f"expected an expression or a number, but got {shorten(value)}")
    return value if isinstance(value, str) else repr(parse_quantity(value).number)


def _signature(value: object) -> str:
    """Read a function's name with its arguments."""
    name = r"\s*[^\W\d]\w*\s*"
    if not isinstance(value, str) or not re.fullmatch(rf"{name}\({name}(,{name})*\)\s*", value):
        raise ValueError(f"expected a name with its arguments, such as 'sigmoid(x, half)', but got {shorten(value)}")
    return value


def whole_numbers(array: NDArray[np.integer] | NDArray[np.floating]) -> NDArray[np.int64]:
    """Read an array of indices."""
    wrong = ~((array >= 0) & (array <= MOST_CELLS) & (array == np.floor(array)))
    if wrong.any():
        raise ValueError(f"expected whole numbers from 0 to {MOST_CELLS:,}, but one is {array[wrong][0]}")
    return array.astype(np.int64, copy=False)


def finite_array(value: object, axes: tuple[int, ...], what: str) -> NDArray[np.float64]:
    """Read an array, or nested lists of plain numbers, with one of these numbers of axes."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"expected {what}, but the rows differ in length") from None
    if array.dtype.kind not in "biuf" or array.ndim not in axes or not np.isfinite(array).all():
        raise ValueError(f"expected {what}, all finite plain numbers, but got {shorten(value)}")
    return array.astype(float, copy=False)


ChosenCells = slice | NDArray[np.int64] | NDArray[np.bool_]  # a slice, indices or a mask


def read_selection(value: object) -> ChosenCells:
    """Read a choice of cells: "all", a slice such as "0:10", a list of indices, or a mask."""
    if isinstance(value, np.ndarray) and value.ndim == 1:
        return value if value.dtype == bool else whole_numbers(value)
    if isinstance(value, list) and value and all(isinstance(item, bool) for item in value):
        return np.array(value)
    if isinstance(value, list):
        return np.array(each(whole_number, value), dtype=np.int64)
    if value == "all":
        return slice(None)
    if isinstance(value, str) and re.fullmatch(r"[0-9]{0,12}(:[0-9]{0,12}){1,2}", value.replace(" ", "")):
        selection = slice(*(int(part) if part else None for part in value.replace(" ", "").split(":")))
        if selection.step != 0:
            return selection
    raise ValueError(f'expected a list of indices such as [0, 3] or a slice such as "0:10", but got {shorten(value)}')


Name = Annotated[str, reader(read_name, str)]
Names = Annotated[tuple[str, ...], reader(_names, str | list[str])]
Identifier = Annotated[str, reader(_identifier, str)]
Formula = Annotated[str, reader(_formula, str | float)]
Functions = dict[Annotated[str, reader(_signature, str)], Formula]
Count = Annotated[int, reader(whole_number, int | str)]
Selection = Annotated[ChosenCells | None, reader(read_selection, str | list[int] | list[bool])]
AnyQuantity = Annotated[Quantity, reader(read_quantity, float | str)]
UnitName = Annotated[Unit, reader(lambda value: parse_unit(read_name(value)), str)]
Time = Annotated[float, scalar(units.MS, least=0)]
PositiveTime = Annotated[float, scalar(units.MS, above=0)]
Voltage = Annotated[float, scalar(units.MV)]
Length = Annotated[float, scalar(units.UM, above=0)]


class Normal(Section):
    """A normal distribution. `min` and `max` truncate it."""

    mean: AnyQuantity
    sd: AnyQuantity
    min: AnyQuantity | None = None
    max: AnyQuantity | None = None


class Lognormal(Normal):
    """A lognormal distribution, by the mean and sd of the values themselves."""


class Uniform(Section):
    """A uniform distribution."""

    low: AnyQuantity
    high: AnyQuantity


class Linspace(Section):
    """Evenly spaced values, both ends included."""

    start: AnyQuantity
    stop: AnyQuantity


class Column(Section):
    """A column of a CSV file, or a 1-D .npy file."""

    file: Name
    column: Name | None = None
    unit: UnitName | None = None


class _ValuesWithUnit(Section):
    """Plain numbers, or an array, with one unit for all."""

    values: Annotated[
        NDArray[np.float64], reader(lambda value: finite_array(value, (1,), "a list or a 1-D array"), list[float])
    ]
    unit: UnitName | None = None


class _Distribution(Section):
    """Values drawn from a distribution, or evenly spaced."""

    normal: Normal | None = None
    lognormal: Lognormal | None = None
    uniform: Uniform | None = None
    linspace: Linspace | None = None


@dataclass(frozen=True)
class Listed:
    """One quantity for each cell or connection."""

    numbers: NDArray[np.float64]
    units: tuple[Unit | None, ...]  # one for each number, or one for all


AnyValue = Quantity | Computed | Listed | Normal | Uniform | Linspace | Column
VALUE_FORMS = (*_Distribution.model_fields, *Column.model_fields)


def read_listed(items: Sequence[object]) -> Listed:
    """Read a list of quantities."""
    if all((type(item) is int or type(item) is float) and abs(item) < 1e300 for item in items):
        return Listed(np.array(items, dtype=float), (None,) * len(items))
    quantities = each(read_quantity, items)
    return Listed(np.array([item.number for item in quantities]), tuple(item.unit for item in quantities))


def read_value(value: object, other_forms: tuple[str, ...] = ()) -> AnyValue:
    """Read a value that may differ by cell or by connection."""
    if isinstance(value, list):
        return read_listed(value)
    if isinstance(value, np.ndarray):
        return Listed(finite_array(value, (1,), "a 1-D array"), (None,))
    if not isinstance(value, dict):
        return read_quantity_by_place(value)
    if "values" in value:
        given = _ValuesWithUnit.model_validate(value)
        return Listed(given.values, (given.unit,))
    if "file" in value:
        return Column.model_validate(value)
    for key in value:
        if key not in _Distribution.model_fields:
            forms = [*_Distribution.model_fields, "file", "values", *other_forms]
            raise fault_at(key, f"unknown key. {suggest(key, forms)}")
    form = _Distribution.model_validate(value)
    return getattr(form, form.exactly_one(*_Distribution.model_fields))


WrittenValue = float | str | list[float | str] | _Distribution | Column | _ValuesWithUnit
Value = Annotated[AnyValue, reader(read_value, WrittenValue)]
