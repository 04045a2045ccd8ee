"""The keys of a config and of a network. Times become floats in ms and voltages floats in mV."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, model_validator

from hhstream.config import units
from hhstream.config.cell_schema import Cell, Synapse
from hhstream.config.fields import (
    AnyValue,
    Count,
    Formula,
    Name,
    Names,
    PositiveTime,
    Section,
    Selection,
    Time,
    UnitName,
    Value,
    WrittenValue,
    each,
    fault_at,
    read_value,
    reader,
    scalar,
    whole_number,
)
from hhstream.config.units import Quantity, parse_quantity
from hhstream.errors import shorten, suggest
from hhstream.filters import SCHEMES

METHODS = (*SCHEMES, "rk4")
Precision = Literal["float64", "float32"]


class Spike(Section):
    """A spike is an upward crossing of `threshold`, at least `refractory` after the last spike."""

    threshold: Value = Quantity(-20.0)
    refractory: Value = Quantity(0.0)


class SpikeFile(Section):
    """A CSV file with the columns cell and time. If it has several populations, `population` picks one."""

    file: Name
    population: Name | None = None


def _spike_time(value: object) -> float:
    time = parse_quantity(value).to(units.MS)
    if time < 0:
        raise ValueError(f"a spike time cannot be negative, but one is {value}")
    return time


def _train(value: object) -> NDArray[np.float64]:
    if not isinstance(value, list):
        raise ValueError("expected one list of times for each cell, such as [[3 ms, 52 ms], [7 ms]]")
    return np.array([_spike_time(time) for time in value], dtype=float)


def _spike_times(value: object) -> list[NDArray[np.float64]] | SpikeFile:
    if isinstance(value, dict):
        return SpikeFile.model_validate(value)
    return each(_train, value if isinstance(value, list) else [value])


class Population(Section):
    """Cells of one type, or sources of spikes."""

    size: Count | None = None
    cell: Name | None = None
    area: Value | None = None
    parameters: dict[str, Value] = {}
    initial: dict[str, Value] = {}
    spike: Spike = Spike.model_construct()
    spike_times: Annotated[Any, reader(_spike_times, list[list[float | str]] | SpikeFile)] = None
    poisson: Value | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        match self.exactly_one("cell", "spike_times", "poisson"):
            case "cell":
                self.only("a population of cells", ("size", "cell"), ("area", "parameters", "initial", "spike"))
            case "poisson":
                self.only("a Poisson population", ("size", "poisson"))
            case _:
                self.only("a population with given spike times", ("spike_times",), ("size",))
        return self


def _pair(value: object) -> list[int]:
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError(f"expected [source, target], but got {shorten(value)}")
    return [whole_number(index) for index in value]


def _pairs(value: object) -> NDArray[np.int64]:
    if not isinstance(value, list):
        raise ValueError(f"expected a list of [source, target] pairs, but got {shorten(value)}")
    return np.array(each(_pair, value), dtype=np.int64).reshape(-1, 2)


class Connect(Section):
    """A connection rule that takes a value."""

    probability: Annotated[float, scalar(units.PLAIN, least=0, most=1)] | None = None
    in_degree: Count | None = None
    out_degree: Count | None = None
    pairs: Annotated[Any, reader(_pairs, list[tuple[int, int]])] = None
    file: Name | None = None

    @property
    def rule(self) -> str:
        return self.exactly_one(*Connect.model_fields)


def _connect(value: object) -> str | Connect:
    plain = ("all_to_all", "one_to_one")
    if isinstance(value, dict):
        connect = Connect.model_validate(value)
        connect.exactly_one(*Connect.model_fields)
        return connect
    if value not in plain:
        forms = [*plain, *(f"{{{key}: ...}}" for key in Connect.model_fields)]
        raise ValueError(f"unknown rule {shorten(value)}. {suggest(value, forms)}")
    return str(value)


class Projection(Section):
    """Connections from one population to one or more others."""

    source: Name
    target: Names
    synapse: Name
    connect: Annotated[str | Connect, reader(_connect, Literal["all_to_all", "one_to_one"] | Connect)]
    weight: Value | None = None
    delay: Value | None = None
    autapses: bool = False
    multapses: bool = False


class TimeExpression(Section):
    """A function of the simulation time `t`, in ms."""

    expression: Formula
    unit: UnitName | None = None


class Samples(Section):
    """Sampled data, joined linearly: CSV with a time column, or .npy or HDF5 with `every`."""

    samples: Name
    unit: UnitName | None = None
    every: PositiveTime | None = None
    dataset: Name | None = None


AnySignal = AnyValue | TimeExpression | Samples


def _signal(value: object) -> AnySignal:
    if isinstance(value, dict) and "expression" in value:
        return TimeExpression.model_validate(value)
    if isinstance(value, dict) and "samples" in value:
        return Samples.model_validate(value)
    return read_value(value, ("expression", "samples"))


Signal = Annotated[AnySignal, reader(_signal, WrittenValue | TimeExpression | Samples)]


class Noise(Section):
    """An Ornstein-Uhlenbeck current, independent for each cell."""

    mean: Value = Quantity(0.0)
    sd: Value
    tau: Value


class PoissonDrive(Section):
    """An independent Poisson train into each cell."""

    rate: Value
    synapse: Name
    weight: Value


_ANY_INPUTS_KEYS = ("target", "cells", "start", "stop", "value")


class Input(Section):
    """A current, noise, Poisson drive or driven parameter, from `start` up to `stop`."""

    target: Names
    cells: Selection = None
    start: Time = 0.0
    stop: Time | None = None
    current: Signal | None = None
    noise: Noise | None = None
    poisson: PoissonDrive | None = None
    parameter: Name | None = None
    value: Signal | None = None

    @property
    def kind(self) -> str:
        """The key that says what the input is."""
        return self.exactly_one(*(key for key in Input.model_fields if key not in _ANY_INPUTS_KEYS))

    @property
    def is_random(self) -> bool:
        """Whether kernels draw it; see network.random_inputs."""
        return self.kind not in ("current", "parameter")

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        kind = self.kind
        required = ("target", kind, "value") if kind == "parameter" else ("target", kind)
        self.only(f"a {kind} input", required, ("cells", "start", "stop"))
        if self.stop is not None and self.stop < self.start:
            raise fault_at("stop", f"{self.stop:g} ms is before the start, {self.start:g} ms")
        return self


def _empty_as(empty: type) -> BeforeValidator:
    """Read a key with nothing under it, as when its entries are commented out, as empty."""
    return BeforeValidator(lambda value: empty() if value is None else value)


class Network(Section):
    """Populations, the synapses between them and their inputs."""

    cells: Annotated[dict[Name, Cell], _empty_as(dict)] = {}
    populations: dict[Name, Population]
    synapses: Annotated[dict[Name, Synapse], _empty_as(dict)] = {}
    projections: Annotated[list[Projection], _empty_as(list)] = []
    inputs: Annotated[list[Input], _empty_as(list)] = []


def _method(value: object) -> str:
    if value not in METHODS:
        raise ValueError(f"unknown method {shorten(value)}. {suggest(value, METHODS)}")
    return str(value)


def _threads(value: object) -> int | str:
    try:
        return "auto" if value == "auto" else whole_number(value, 1, 1024)
    except ValueError:
        raise ValueError(f"expected auto or a number from 1 to 1024, but got {shorten(value)}") from None


class Run(Section):
    """How long to simulate, and how."""

    duration: Time
    dt: Annotated[float, scalar(units.MS, least=1e-9)] = 0.025
    method: Annotated[str, reader(_method, Literal[METHODS])] = "modified_tustin"
    precision: Precision = "float64"
    backend: Literal["cpu", "gpu"] = "cpu"
    threads: Annotated[int | str, reader(_threads, int | Literal["auto"])] = "auto"
    seed: Annotated[int, reader(lambda value: whole_number(value, 0, 2**64 - 1), int)] = 0
    checkpoint_every: PositiveTime | None = None


class Trace(Section):
    """Variables to record from a population. By default: v, of all cells, at every step."""

    population: Name
    variables: Names = ("v",)
    cells: Selection = None
    every: PositiveTime | None = None


class Record(Section):
    """What to keep. `spikes` is all, none or a list of populations."""

    spikes: Names = ("all",)
    traces: Annotated[list[Trace], _empty_as(list)] = []
    precision: Precision = "float32"
    compression: Literal["none", "gzip", "lzf"] = "none"


class Settings(Section):
    """An hhstream config."""

    network: Network
    run: Run
    record: Annotated[Record, _empty_as(dict)] = Record.model_construct()
