"""The table of a batch's values: a row for each member, and a column for each name."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hhstream.config import units
from hhstream.config.fields import whole_number
from hhstream.config.foreign_units import carries_unit, split_unit
from hhstream.config.units import Quantity, Unit
from hhstream.errors import InputError, shorten, suggest

SEED = "run.seed"
Indices = NDArray[np.int64]
Floats = NDArray[np.float64]
BatchValues = Mapping[str, object] | ArrayLike


@dataclass(frozen=True)
class Column:
    """One name's value in each member. The numbers are float64, or uint64 for seeds."""

    numbers: NDArray[np.float64 | np.uint64]
    unit: Unit | None = None

    def written(self, member: int) -> float | int | str:
        """Return a member's value as a config would have it."""
        number = self.numbers[member].item()
        return f"{repr(number).removesuffix('.0')} {self.unit.name}" if self.unit else number


def quantity_of(numbers: Floats, unit: Unit | None) -> Quantity:
    """Return a quantity that holds an array. Conversions and arithmetic treat that as they do one number."""
    return Quantity(cast(float, numbers), unit)


@dataclass(frozen=True)
class MemberTable:
    """`sweeps` has the number of each member's sweep, which is 0 unless inputs belong to sweeps."""

    columns: dict[str, Column]
    sweeps: Indices = field(repr=False)

    def __len__(self) -> int:
        return len(self.sweeps)

    def take(self, members: Indices) -> "MemberTable":
        columns = {name: Column(column.numbers[members], column.unit) for name, column in self.columns.items()}
        return MemberTable(columns, self.sweeps[members])

    def written(self, member: int) -> dict[str, float | int | str]:
        return {name: column.written(member) for name, column in self.columns.items()}

    def describe(self, member: int) -> str:
        """Return a member's first few values, for a message."""
        parts = []
        for name, column in self.columns.items():
            number = column.numbers[member].item()
            text = str(number) if name == SEED else f"{number:.6g}"
            parts.append(f"{name} = {text} {column.unit.name}" if column.unit else f"{name} = {text}")
        return ", ".join(parts[:4] + ["..."] * (len(parts) > 4))

    def groups(self, names: Sequence[str], among: Indices | None = None) -> list[Indices]:
        """Split the members, or those `among` them, into groups that agree in these names."""
        members = np.arange(len(self)) if among is None else among
        return split_by([self.columns[name].numbers[members] for name in names], members)


def split_by(keys: Sequence[NDArray[np.generic]], members: Indices) -> list[Indices]:
    """Split `members` into groups that agree in every key. Each key has an entry for each of them."""
    if not len(members):
        return []
    if not keys:
        return [members]
    order = np.lexsort(keys)
    differs = np.zeros(len(members) - 1, bool)
    for key in keys:
        differs |= key[order[1:]] != key[order[:-1]]
    return np.split(members[order], np.flatnonzero(differs) + 1)


def cells_of(members: Indices, size: int, cells: Indices) -> Indices:
    """Return where these cells of these members are in the stack. A member has `size` cells."""
    return (members[:, None] * size + cells).ravel()


def _seeds(given: NDArray[np.generic], name: str) -> Column:
    seeds = np.empty(len(given), np.uint64)
    for member, seed in enumerate(given.tolist()):
        try:
            seeds[member] = whole_number(seed, 0, 2**64 - 1)
        except ValueError as error:
            raise InputError(f"member {member}: {name}: {error}") from None
    return Column(seeds)


def _quantities(given: NDArray[np.generic], name: str) -> Column:
    """Read values such as "5 nS". They are converted to the first unit among them."""
    quantities = []
    for member, value in enumerate(given.tolist()):
        try:
            quantities.append(units.parse_quantity(value))
        except ValueError as error:
            raise InputError(f"member {member}: {name}: {error}") from None
    unit = next((quantity.unit for quantity in quantities if quantity.unit), None)
    numbers = np.array([quantity.number for quantity in quantities])
    for member, quantity in enumerate(quantities):
        if unit is None or quantity.unit == unit or (quantity.unit is None and quantity.number == 0):
            continue
        if quantity.unit is None or quantity.unit.dimension != unit.dimension:
            raise InputError(
                f"member {member}: {name}: {shorten(given[member])} does not go with the other values, which are in "
                f"{unit.name}. Give all members a unit of one kind, or give none a unit"
            )
        numbers[member] = quantity.to(unit)
    return Column(numbers, unit)


def _without_unit(given: object) -> tuple[object, Unit | None]:
    """Take the unit off {values, unit}, or off an array of pint's, Neo's or Brian's. Raises ValueError."""
    if isinstance(given, Mapping):
        if "values" not in given or not given.keys() <= {"values", "unit"}:
            raise ValueError("expected a value for each member, or {values: [...], unit: nS}")
        return given["values"], units.parse_unit(str(given["unit"])) if given.get("unit") else None
    if carries_unit(given):
        return split_unit(given)
    return given, None


def read_column(given: object, name: str) -> Column:
    """Read one name's values: numbers, text with units, or an array that carries a unit."""
    try:
        plain, unit = _without_unit(given)
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None
    if np.ma.is_masked(plain):
        raise InputError(f"{name}: the array has masked entries. Fill them first")
    # A list keeps its own types, since numpy would turn true into 1 and round a large seed.
    array = np.array(plain, dtype=object if isinstance(plain, list | tuple) else None, ndmin=1)
    if array.ndim != 1:
        raise InputError(f"{name}: expected one value for each member, but got an array of shape {array.shape}")
    if array.dtype == object:
        array = np.fromiter((x.item() if isinstance(x, np.generic) else x for x in array), object, len(array))
    if name == SEED:
        return _seeds(array, name)
    if array.dtype.kind not in "iuf" and not all(type(value) is float for value in array):
        column = _quantities(array, name)
        if unit and column.unit:
            raise InputError(f"{name}: the values have a unit already. Leave out 'unit'")
        return Column(column.numbers, column.unit or unit)
    numbers = array.astype(float)
    if not np.isfinite(numbers).all():
        member = int(np.argmin(np.isfinite(numbers)))
        raise InputError(f"member {member}: {name}: expected a finite number, but got {numbers[member]}")
    return Column(numbers, unit)


def _by_name(values: BatchValues, names: Sequence[str]) -> Mapping[str, object]:
    if isinstance(values, Mapping):
        return values
    if hasattr(values, "columns") and hasattr(values, "items"):  # a DataFrame, whose columns may be in any order
        return {str(name): column.to_numpy() for name, column in values.items()}
    array = values if isinstance(values, np.ndarray) or carries_unit(values) else np.array(values, dtype=object)
    shape = getattr(array, "shape", None)
    if shape is not None and len(shape) == 1 and len(names) == 1:
        return {names[0]: array}
    if shape is None or len(shape) != 2 or shape[1] != len(names):
        got = f"an array of shape {shape}" if shape else shorten(values)
        raise InputError(
            f"expected {{name: values}}, or an array [members, {len(names)}] with a column for each of "
            f"{', '.join(names)}, but got {got}"
        )
    rows = cast(NDArray[np.generic], array)
    return {name: rows[:, number] for number, name in enumerate(names)}


def read_table(values: BatchValues, names: Sequence[str]) -> MemberTable:
    """Read the argument of `Batch.run`. A single value, not in a list, is for all members."""
    given = _by_name(values, names)
    for name in given:
        if name not in names:
            raise InputError(f"this batch does not vary '{name}'. {suggest(name, names)}")
    if missing := [name for name in names if name not in given]:
        raise InputError(f"no values were given for {', '.join(missing)}. Each name needs one for each member")
    columns = {name: read_column(given[name], name) for name in names}
    single = [name for name in names if isinstance(given[name], str | int | float | np.generic)]
    lengths = {name: len(column.numbers) for name, column in columns.items() if name not in single}
    if len(set(lengths.values())) > 1:
        counts = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise InputError(f"each name needs one value for each member, but {counts}")
    count = next(iter(lengths.values()), 1)
    if not count:
        raise InputError("a batch needs at least one member, but the values are empty")
    for name in single:
        columns[name] = Column(np.repeat(columns[name].numbers, count), columns[name].unit)
    return MemberTable(columns, np.zeros(count, np.int64))
