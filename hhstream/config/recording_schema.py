"""The keys that say how to read a recording. `read_recording` takes them as arguments, and a fit as keys."""

from typing import Annotated, Literal, Self

from pydantic import model_validator

from hhstream.config import units
from hhstream.config.arithmetic import read_quantity
from hhstream.config.fields import AnyQuantity, Count, Name, Section, Time, Voltage, each, fault_at, reader
from hhstream.config.units import Quantity, Unit
from hhstream.errors import shorten

ClampMode = Literal["current", "voltage"]
PICOAMPERE = units.parse_unit("pA")
Span = tuple[float, float]  # from a start up to a stop, in ms


def is_current(unit: Unit) -> bool:
    """Whether this is the unit of a current, of a whole cell or of an area of membrane."""
    return unit.dimension in (PICOAMPERE.dimension, units.CURRENT.dimension)


def read_span(value: object) -> Span:
    """Read a start and a stop. Raises ValueError."""
    ends = value.split(":") if isinstance(value, str) else value
    if not isinstance(ends, list) or len(ends) != 2:
        raise ValueError(f"expected a start and a stop, as [100 ms, 600 ms] or 100:600, but got {shorten(value)}")
    start, stop = (read_quantity(end).to(units.MS) for end in units.with_shared_unit(ends))
    if stop <= start:
        raise ValueError(f"the stop, {stop:g} ms, must come after the start, {start:g} ms")
    return start, stop


TimeSpan = Annotated[Span, reader(read_span, str | list[float | str])]


def _stored_unit(*kinds: Unit) -> object:
    """Annotate a key that says what the number 1 in a file stands for: a unit, or a quantity such as 0.05 mV."""

    def read(value: object) -> Quantity:
        text = str(value).strip()
        quantity = units.parse_quantity(text) if units.NUMBER.match(text) else Quantity(1.0, units.parse_unit(text))
        if quantity.unit is None or all(quantity.unit.dimension != kind.dimension for kind in kinds):
            raise ValueError(f"expected a unit such as {kinds[0].name}, but got {shorten(value)}")
        if quantity.number == 0:
            raise ValueError("the factor before the unit cannot be 0")
        return quantity

    return reader(read, str)


def _levels(value: object) -> list[Quantity]:
    return each(read_quantity, units.with_shared_unit(value if isinstance(value, list) else [value]))


class Steps(Section):
    """A command that steps from `baseline` to a level and back. There is one level for each sweep."""

    levels: Annotated[list[Quantity], reader(_levels, list[float | str])]
    start: Time
    stop: Time
    baseline: AnyQuantity = Quantity(0.0)

    @model_validator(mode="after")
    def _lasts(self) -> Self:
        if self.stop <= self.start:
            raise fault_at("stop", f"{self.stop:g} ms must come after the start, {self.start:g} ms")
        return self


class CommandChannel(Section):
    """A channel of the file in which the command was recorded."""

    channel: Count


def _command(value: object) -> str | Steps | CommandChannel:
    if isinstance(value, dict):
        return (CommandChannel if "channel" in value else Steps).model_validate(value)
    if not isinstance(value, str):
        raise ValueError(f"expected a file, {{channel: N}} or {{levels, start, stop}}, but got {shorten(value)}")
    return value


class Reading(Section):
    """A recording's file, and what that file does not say or says wrongly."""

    file: Name
    clamp: ClampMode | None = None
    channel: Count | None = None
    command: Annotated[str | Steps | CommandChannel, reader(_command, str | Steps | CommandChannel)] | None = None
    stimulus: TimeSpan | None = None
    junction_potential: Voltage = 0.0
    holding_current: AnyQuantity | None = None
    holding_voltage: Voltage | None = None
    time_unit: Annotated[Quantity, _stored_unit(units.MS)] | None = None
    voltage_unit: Annotated[Quantity, _stored_unit(units.MV)] | None = None
    current_unit: Annotated[Quantity, _stored_unit(PICOAMPERE, units.CURRENT)] | None = None
