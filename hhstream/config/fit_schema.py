"""The keys under a config's `fit`. The names of features and measures are checked where they are known."""

import math
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, model_validator

from hhstream.config import units
from hhstream.config.arithmetic import read_quantity
from hhstream.config.fields import (
    AnyQuantity,
    Count,
    Name,
    PositiveTime,
    Section,
    Time,
    Voltage,
    each,
    fault_at,
    reader,
    scalar,
    whole_number,
)
from hhstream.config.recording_schema import Reading, Span, TimeSpan
from hhstream.config.units import Quantity, Unit
from hhstream.errors import shorten

AnyTime = Annotated[float, scalar(units.MS)]


class Range(Section):
    """The bounds of a fitted parameter. With `log`, the search treats equal ratios alike."""

    low: AnyQuantity
    high: AnyQuantity
    log: bool = False

    @property
    def unit(self) -> Unit | None:
        """That of `low`, unless that is a bare 0."""
        return self.low.unit or (self.high.unit if self.low.number == 0 else None)

    @property
    def ends(self) -> tuple[float, float]:
        """The bounds, in `unit`."""
        return self.low.number, self.high.to(self.unit) if self.unit else self.high.number

    @model_validator(mode="after")
    def _is_a_range(self) -> Self:
        dimensions = {end.unit and end.unit.dimension for end in (self.low, self.high) if end.unit or end.number}
        if len(dimensions) > 1:
            raise fault_at("high", "'low' and 'high' need units of one kind, or none")
        low, high = self.ends
        if high <= low:
            raise fault_at("high", f"must be more than 'low', but {high:g} is not more than {low:g}")
        if self.log and low <= 0:
            raise fault_at("low", f"must be more than 0 with 'log: true', but is {low:g}")
        return self


class Windowed(Section):
    """The times that count."""

    start: AnyTime = Field(-math.inf, alias="from")
    stop: AnyTime = Field(math.inf, alias="to")

    @property
    def window(self) -> Span:
        return self.start, self.stop

    @model_validator(mode="after")
    def _lasts(self) -> Self:
        if self.stop <= self.start:
            raise fault_at("to", f"{self.stop:g} ms must come after 'from', {self.start:g} ms")
        return self


def _sweep_numbers(value: object) -> tuple[int, ...]:
    if not isinstance(value, list | int):
        raise ValueError(f"expected a list of the sweeps' numbers, such as [0, 2, 5], but got {shorten(value)}")
    return tuple(dict.fromkeys(each(whole_number, value if isinstance(value, list) else [value])))


class FitRecording(Reading, Windowed):
    """A recording to fit. The `sweeps` are fitted, and the others held out. `at` is the electrode's place."""

    sweeps: Annotated[tuple[int, ...], reader(_sweep_numbers, list[int])] | None = None
    skip: list[TimeSpan] = []
    population: Name | None = None
    at: Name | None = None
    resistance: Annotated[float, scalar(units.MEGAOHM, least=0)] = 0.0
    settle: Time | None = None
    threshold: Voltage = -20.0


class Wanted(Section):
    """The value that a feature or a measure should have, and the deviation that counts as an error of 1."""

    mean: AnyQuantity
    sd: AnyQuantity


class Target(Windowed):
    """Features of one cell of a population, or measures of all of it. Each stands under its own name."""

    population: Name | None = None
    cell: Count = 0
    at: Name | None = None
    stimulus: TimeSpan | None = None
    threshold: Voltage = -20.0
    model_config = Windowed.model_config | {"extra": "allow"}
    __pydantic_extra__: dict[str, Wanted] = Field(init=False)

    @model_validator(mode="before")
    @classmethod
    def _mark_unknown_keys(cls, data: Any) -> Any:
        """Any other key is taken for the name of a feature or a measure."""
        return data


def _as_list(value: object) -> object:
    """Let one entry stand without a list around it."""
    return [value] if isinstance(value, dict) else [] if value is None else value


def _recordings(value: object) -> object:
    """Let a file's name stand for a recording with no other keys."""
    listed = [value] if isinstance(value, str) else _as_list(value)
    return [{"file": item} if isinstance(item, str) else item for item in listed] if isinstance(listed, list) else value


class Tolerance(NamedTuple):
    """The deviation that counts as an error of 1: a quantity, or a share of the recorded value."""

    quantity: Quantity | None = None
    share: float | None = None


def _tolerance(value: object) -> Tolerance:
    if value is None:
        return Tolerance()
    is_share = isinstance(value, str) and value.rstrip().endswith("%")
    quantity = read_quantity(str(value).rstrip("% ") if is_share else value)
    if quantity.number <= 0:
        raise ValueError(f"a tolerance must be more than 0, but is {value}")
    return Tolerance(share=quantity.to(units.PLAIN) / 100) if is_share else Tolerance(quantity)


Match = Literal["features", "trace"] | dict[str, Tolerance]


def _match(value: object) -> Match:
    if value == "features":
        return "features"
    if value == "trace":
        return "trace"
    if not value or not isinstance(value, list | dict):
        raise ValueError(f"expected features, trace, or a list or a mapping of features, but got {shorten(value)}")
    tolerances = {}
    for item in value if isinstance(value, list) else [value]:
        for name, written in (item if isinstance(item, dict) else {str(item): None}).items():
            try:
                tolerances[name] = _tolerance(written)
            except ValueError as error:
                raise fault_at(name, str(error)) from None
    return tolerances


_WrittenMatch = Literal["features", "trace"] | list[str] | dict[str, float | str | None]
_WrittenRecordings = list[FitRecording | str] | FitRecording | str
_Positive = Annotated[int, reader(lambda value: whole_number(value, 1), int | str)]


class Budget(Section):
    """The search ends when either is spent, if it has not ended by then."""

    time: PositiveTime | None = None
    evaluations: _Positive | None = None

    @model_validator(mode="before")
    @classmethod
    def _time_has_a_unit(cls, data: Any) -> Any:
        if isinstance(data, dict) and isinstance(data.get("time"), int | float):
            raise fault_at("time", f"needs a unit, such as '{data['time']} s' or '{data['time']} min'")
        return data


class Fit(Section):
    """What to fit, and to what. `candidates` is the size of the search's first generations."""

    parameters: dict[Name, Range]
    recordings: Annotated[
        list[FitRecording], BeforeValidator(_recordings, json_schema_input_type=_WrittenRecordings)
    ] = []
    targets: Annotated[list[Target], BeforeValidator(_as_list, json_schema_input_type=list[Target] | Target)] = []
    match: Annotated[Match, reader(_match, _WrittenMatch)] | None = None
    penalty: Annotated[float, scalar(units.PLAIN, above=0)] = 20.0
    budget: Budget = Budget.model_construct()
    candidates: Annotated[int, reader(lambda value: whole_number(value, 4, 100_000), int)] | None = None
    seed: Annotated[int, reader(lambda value: whole_number(value, 0, 2**64 - 1), int | str)] | None = None

    @model_validator(mode="after")
    def _has_a_goal(self) -> Self:
        if not self.parameters:
            raise fault_at("parameters", "name at least one, such as 'gna: {low: 1 uS, high: 40 uS}'")
        if bool(self.recordings) == bool(self.targets):
            raise ValueError("needs either 'recordings' or 'targets'")
        if self.targets and self.match:
            raise fault_at("match", "is for recordings. Targets name their own features")
        if self.recordings and all(recording.sweeps == () for recording in self.recordings):
            raise fault_at("recordings", "all sweeps are held out, so nothing is left to fit")
        return self
