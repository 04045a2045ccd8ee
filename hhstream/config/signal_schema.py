"""The keys of a signal: a value that may change with time. Times become floats in ms."""

from typing import Annotated, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import model_validator

from hhstream.config.fields import (
    AnyValue,
    Count,
    Formula,
    Name,
    PositiveTime,
    Section,
    UnitName,
    Value,
    WrittenValue,
    fault_at,
    finite_array,
    read_value,
    reader,
)


class TimeExpression(Section):
    """A function of the simulation time `t`, in ms."""

    expression: Formula
    unit: UnitName | None = None


def _file_or_array(value: object) -> str | NDArray[np.float64]:
    if isinstance(value, str):
        return value
    return finite_array(value, (1, 2, 3), "a file, or an array with time on its first axis")


class Samples(Section):
    """Sampled data, joined linearly: CSV with a time column, or .npy, HDF5 or an array with `every`."""

    samples: Annotated[str | NDArray[np.float64], reader(_file_or_array, str | list[object])]
    unit: UnitName | None = None
    every: PositiveTime | None = None
    dataset: Name | None = None


class Pulses(Section):
    """A pulse at the input's start, and after every `period`. There are `count` of them, or they go on."""

    amplitude: Value
    width: PositiveTime
    period: PositiveTime
    count: Count | None = None

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.width > self.period:
            raise fault_at("width", f"{self.width:g} ms is longer than the period, {self.period:g} ms")
        return self


class _PulseTrain(Section):
    """A train of square pulses."""

    pulses: Pulses


VARYING = (TimeExpression, Samples, Pulses)
AnySignal = AnyValue | TimeExpression | Samples | Pulses


def _signal(value: object) -> AnySignal:
    if isinstance(value, dict) and "expression" in value:
        return TimeExpression.model_validate(value)
    if isinstance(value, dict) and "samples" in value:
        return Samples.model_validate(value)
    if isinstance(value, dict) and "pulses" in value:
        return _PulseTrain.model_validate(value).pulses
    return read_value(value, ("expression", "samples", "pulses"))


Signal = Annotated[AnySignal, reader(_signal, WrittenValue | TimeExpression | Samples | _PulseTrain)]
