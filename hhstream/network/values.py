"""Turning a value that may differ by cell or by connection into numbers."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hhstream.config import units
from hhstream.config.arithmetic import PLACE_NAMES, Computed
from hhstream.config.fields import AnyValue, ChosenCells, Column, Linspace, Listed, Lognormal, Normal, Uniform
from hhstream.config.places import Place
from hhstream.config.tables import CsvTable
from hhstream.config.units import Quantity, Unit
from hhstream.errors import warn
from hhstream.formats.arrays import open_array
from hhstream.network.copies import StreamOfCopies
from hhstream.network.randomness import Stream

Numbers = Any  # one float for all, or an array with one for each


@dataclass(frozen=True)
class InBlocks:
    """A value for each connection, which a rule reads with each block of them, as its column `name`."""

    name: str
    unit: Unit | None


def part_of(numbers: Numbers, index: slice | NDArray[np.integer] | NDArray[np.bool_] | None) -> Numbers:
    """Index an array, and leave a number (or None) as it is."""
    return numbers[index] if np.ndim(numbers) else numbers


def _column_unit(table: CsvTable, index: int, column: Column, wanted: Unit, place: Place) -> Unit | None:
    """A header such as tau_s or g_A may end in a unit, or in a subscript."""
    header = table.headers[index]
    if not table.may_be_subscript(index) or (column.column or header).casefold() != header.casefold():
        return table.unit(index, column.unit)
    unit = table.unit(index)
    assert unit is not None
    is_the_keys_name = str(place.path[-1]).casefold() == header.casefold() if place.path else False
    if column.unit or is_the_keys_name or not units.can_convert(unit, wanted):
        return column.unit
    warn(
        f"{place}: the column '{header}' of {table.path} is read in {unit.name}. "
        f"Add 'unit: {wanted.name}' if its last letter is no unit, or 'unit: {unit.name}' if it is"
    )
    return unit


def _read_column(column: Column, wanted: Unit, place: Place) -> Listed:
    """Read the values that stand in a CSV or .npy file. They keep the unit that the file or the config gives."""
    path = (place / "file").file(column.file)
    if path.suffix.lower() == ".npy":
        array = open_array(path, None, place)
        if array.columns != 1:
            raise place.error(f"{path} has {array.columns} columns, but a list of values has one")
        numbers = array.rows(0, array.length)[:, 0]
        unit = column.unit
    else:
        table = CsvTable(path)
        columns = table.value_columns()
        if column.column is None and len(columns) != 1:
            raise place.error(f"say which 'column' of {path} to read: {', '.join(table.headers[:12])}")
        index = columns[0] if column.column is None else table.require(column.column)
        numbers = table.read([index]).values[:, 0]
        unit = _column_unit(table, index, column, wanted, place)
    return Listed(numbers, (unit,))


def unit_of(value: AnyValue | InBlocks) -> Unit | None:
    """Return the first unit that a written value has."""
    if isinstance(value, Column | InBlocks):
        return value.unit
    if isinstance(value, Computed):
        return value.at(dict.fromkeys(PLACE_NAMES, 1.0))[1]
    if isinstance(value, Listed):
        return next(filter(None, value.units), None)
    quantities = [value] if isinstance(value, Quantity) else [part for _, part in value if part]
    return next(filter(None, (quantity.unit for quantity in quantities)), None)


@dataclass(frozen=True)
class Recipients:
    """What a value is for: `count` cells, or compartments of those. The arrays have an entry for each recipient."""

    count: int
    area: Numbers = None  # um2
    coordinates: Mapping[str, Numbers] = field(default_factory=dict)  # what an expression may name
    cells: NDArray[np.int64] | None = None  # of compartments

    def part(self, index: NDArray[np.int64] | NDArray[np.bool_]) -> "Recipients":
        """Pick some compartments, which keep their cells' values; or some cells, which are counted anew."""
        coordinates = {name: part_of(values, index) for name, values in self.coordinates.items()}
        if self.cells is None:
            return Recipients(len(index), part_of(self.area, index), coordinates)
        return Recipients(self.count, part_of(self.area, index), coordinates, self.cells[index])


def sign_rule(sign: str) -> str:
    """Return the `sign` of Values for that of a model's parameter."""
    return "conductance" if sign == "non-negative" else sign


def as_one_number(numbers: Numbers) -> Numbers:
    """Return an array whose entries are all equal as that number."""
    return float(numbers[0]) if np.ndim(numbers) and len(numbers) and np.all(numbers == numbers[0]) else numbers


@dataclass(frozen=True)
class Values:
    """A value as written, and how to read it.

    sign: `any`, `non-negative`, `positive`, or `conductance`, which is non-negative but only warns
    about the tail of a distribution.
    """

    written: AnyValue | InBlocks
    unit: Unit
    place: Place
    sign: str = "any"

    def __post_init__(self) -> None:
        if isinstance(self.written, Column):
            object.__setattr__(self, "written", _read_column(self.written, self.unit, self.place))
        if self.unit is units.PLAIN:  # a name with no unit of its own takes the usual one for what is given
            object.__setattr__(self, "unit", units.working_unit(unit_of(self.written)))
        if isinstance(self.written, Listed) and len(self.written.units) > 2:
            *others, last = self.written.units
            if last and last != self.unit and not any(others) and self.written.numbers[:-1].any():
                warn(
                    f"{self.place}: only the last value has the unit {last.name}, and the others are in "
                    f"{self.unit.name}. Give each its unit"
                )

    @property
    def by_position(self) -> bool:
        """Whether an entry depends on its position among all the entries."""
        return isinstance(self.written, Listed | Linspace)

    def in_block(self, columns: Mapping[str, NDArray[np.floating]], stream: Stream, area: Numbers) -> Numbers:
        """Return the entries of a value that comes with each block of connections."""
        assert isinstance(self.written, InBlocks)
        numbers = columns[self.written.name]
        listed = replace(self, written=Listed(np.asarray(numbers, float), (self.written.unit,)))
        return listed.at(np.arange(len(numbers)), len(numbers), stream, area)

    def require_length(self, count: int, of: str) -> None:
        """Refuse a list that does not have one value for each of `count` cells or connections."""
        if isinstance(self.written, Listed) and len(self.written.numbers) != count:
            have = len(self.written.numbers)
            raise self.place.error(f"has {have} values for {count} {of}. Give one for each, or a single value for all")

    def for_each(self, recipients: Recipients, stream: Stream) -> Numbers:
        """Return an array, or one number if all are equal. The compartments of a cell share its entry or its draw."""
        if isinstance(stream, StreamOfCopies):
            return stream.values_for(self, recipients)
        count = recipients.count
        cells = recipients.cells
        area = recipients.area
        self.require_length(count, "cells")
        if cells is None or isinstance(self.written, Quantity | Computed):
            positions = np.arange(count) if cells is None else cells
            return as_one_number(self.at(positions, count, stream, area, recipients.coordinates))
        if not np.ndim(area):
            return as_one_number(self.at(np.arange(count), count, stream, area)[cells])
        # A value such as nS, which is for the whole compartment, shows itself by changing with the area.
        on_one, on_two = (self.at(np.arange(count), count, stream, trial)[cells] for trial in (1.0, 2.0))
        power = self.unit.dimension.amp
        return as_one_number(np.where(on_one == on_two, on_one, on_one / area**power))

    def at(
        self,
        positions: NDArray[np.int64],
        count: int,
        stream: Stream,
        area: Numbers = None,
        coordinates: Mapping[str, Numbers] | None = None,
    ) -> Numbers:
        """Return the entries at `positions`, of `count` in all. `area` is that of each entry's cell."""
        with self.place.blame(), np.errstate(all="ignore"):
            if isinstance(self.written, Computed):
                numbers, unit = self.written.at(coordinates or {})
                numbers = units.convert(np.broadcast_to(numbers, len(positions)).astype(float), unit, self.unit, area)
            else:
                numbers = self._numbers(positions, count, stream, area)
        self._check(numbers, positions)
        return numbers

    def _numbers(self, positions: NDArray[np.int64], count: int, stream: Stream, area: Numbers) -> Numbers:
        """Return the entries at `positions` of a value that is no formula, in `unit`. Raises ValueError."""
        value = self.written

        def number(quantity: Quantity | None, default: float = 0.0) -> Numbers:
            return default if quantity is None else quantity.to(self.unit, area)

        match value:
            case Quantity():
                return number(value)
            case Listed():
                numbers = value.numbers[positions]
                kinds = set(value.units)
                if len(kinds) <= 1:
                    return units.convert(numbers, next(iter(kinds), None), self.unit, area)
                for kind in kinds:
                    same = np.array([value.units[position] == kind for position in positions], dtype=bool)
                    numbers[same] = units.convert(numbers[same], kind, self.unit, part_of(area, same))
                return numbers
            case Linspace():
                share = positions / max(count - 1, 1)
                start = number(value.start)
                stop = number(value.stop)
                return np.where(share == 1, stop, start + (stop - start) * share)
            case Uniform():
                low = number(value.low)
                high = number(value.high)
                if np.any(low > high):
                    raise ValueError("low is above high")
                return low + (high - low) * stream.open().uniform(len(positions))
        assert isinstance(value, Normal)
        mean = number(value.mean)
        sd = number(value.sd)
        low = number(value.min, -np.inf)
        high = number(value.max, np.inf)
        if np.any(sd < 0):
            raise ValueError("sd cannot be negative")
        if np.any(low > high):
            raise ValueError("min is above max")
        draw = _lognormal if isinstance(value, Lognormal) else _normal
        return np.clip(draw(stream, len(positions), mean, sd, low, high), low, high)

    def _check(self, numbers: Numbers, positions: NDArray[np.int64]) -> None:
        """Refuse numbers that are not finite, or that break the rule of `sign`."""
        if not np.all(np.isfinite(numbers)):
            raise self.place.error("gives a value that is not finite")
        bad = np.flatnonzero(numbers <= 0 if self.sign == "positive" else numbers < 0)
        if self.sign == "any" or not len(bad):
            return
        rule = "must be positive" if self.sign == "positive" else "cannot be negative"
        first_bad = f"{np.ravel(numbers)[bad[0]]:g} {self.unit.name}".strip()
        if not isinstance(self.written, Normal):
            entry = f"entry {positions[bad[0]]} " if self.by_position else "it "
            raise self.place.error(f"{rule}, but {entry}is {first_bad}")
        if self.sign != "conductance":
            raise self.place.error(f"{rule}, but one draw gave {first_bad}. Add a 'min' to the distribution")
        warn(f"{self.place}: some draws are negative. Add 'min: 0' to prevent that")


def _normal(stream: Stream, count: int, mean: Numbers, sd: Numbers, low: Numbers, high: Numbers) -> Numbers:
    """Draw from a normal distribution that is truncated to between `low` and `high`.

    With F its distribution function and u uniform, a draw is  F⁻¹(F(low) + u (F(high) - F(low))).
    """
    if np.all(sd == 0) or (np.all(low == -np.inf) and np.all(high == np.inf)):
        return mean + sd * stream.open().normal(count)
    from scipy.special import ndtr, ndtri

    # Invert the distribution function between the bounds, on the side where its tail keeps its digits.
    side = np.where(low > mean, -1.0, 1.0)
    start = ndtr(side * (low - mean) / sd)
    stop = ndtr(side * (high - mean) / sd)
    if np.any((start == stop) & (low != high)):
        raise ValueError("min and max lie too far from the mean to draw from")
    return mean + side * sd * ndtri(start + (stop - start) * stream.open().uniform(count))


def _lognormal(stream: Stream, count: int, mean: Numbers, sd: Numbers, low: Numbers, high: Numbers) -> Numbers:
    """Draw from a lognormal distribution whose values, before truncation, have this mean and sd.

    Their logarithms have the variance  s² = ln(1 + (sd/mean)²)  and the mean  ln(mean) - s²/2.
    """
    if np.any(mean <= 0) or np.any(high <= 0):
        raise ValueError("a lognormal distribution needs a positive mean and max")
    variance = np.log1p(np.square(sd / mean))
    bounds = np.log(np.maximum(low, 0.0)), np.log(high)
    return np.exp(_normal(stream, count, np.log(mean) - variance / 2, np.sqrt(variance), *bounds))


def select_cells(selection: ChosenCells | None, size: int, population: str, place: Place) -> NDArray[np.int64] | None:
    """Return the indices that a `cells` key picks, or None for all cells in order."""
    if selection is None:
        return None
    if isinstance(selection, slice):
        if max(selection.start or 0, selection.stop or 0) > size:
            raise place.error(f"the slice reaches past the {size} cells of '{population}'")
        cells = np.arange(size)[selection]
        if size and not len(cells):
            raise place.error('this slice holds no cell. Its stop is excluded, so "3:4" is cell 3')
    elif selection.dtype == bool:
        if len(selection) != size:
            raise place.error(f"a mask needs an entry for each of the {size} cells, but has {len(selection)}")
        cells = np.flatnonzero(selection)
    else:
        cells = selection.astype(np.int64, copy=False)
        if len(cells) and cells.max() >= size:
            raise place.error(f"{cells.max()} is not a cell of '{population}'. Its indices run from 0 to {size - 1}")
        if len(np.unique(cells)) < len(cells):
            raise place.error("a cell is listed twice")
    return None if np.array_equal(cells, np.arange(size)) else cells
