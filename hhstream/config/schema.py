"""The keys of a config and of a network. Times become floats in ms and voltages floats in mV."""

from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, model_validator

from hhstream.config import units
from hhstream.config.arithmetic import Computed, read_quantity, read_quantity_by_place
from hhstream.config.cell_schema import Cell, Synapse
from hhstream.config.fields import (
    AnyQuantity,
    AnyValue,
    Column,
    Count,
    Formula,
    Functions,
    Identifier,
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
    finite_array,
    read_name,
    read_value,
    reader,
    scalar,
    whole_number,
    whole_numbers,
)
from hhstream.config.fit_schema import Fit
from hhstream.config.morphology_schema import At, Ats, Points, Positions
from hhstream.config.units import Quantity
from hhstream.errors import shorten, suggest
from hhstream.filters import SCHEMES

METHODS = (*SCHEMES, "rk4")
REFINING_METHODS = ("modified_tustin", "zoh")
Precision = Literal["float64", "float32"]


class Spike(Section):
    """A spike is a crossing of `threshold`, at least `refractory` after the last. `reset` then assigns to states."""

    threshold: Value = Quantity(-20.0)
    refractory: Value = Quantity(0.0)
    direction: Literal["up", "down"] = "up"
    reset: dict[str, Formula] = {}
    at: At = None


class Detector(Section):
    """A further place on a cell at which spikes are detected."""

    threshold: Value = Quantity(-20.0)
    refractory: Value = Quantity(0.0)
    direction: Literal["up", "down"] = "up"
    at: At = None


class Rotations(Section):
    """Degrees by which each cell is turned about the middle of its root: about x, then y, and then z."""

    x: Value | None = None
    y: Value | None = None
    z: Value | None = None


def _cell_types(value: object) -> str | list[str] | Column:
    if isinstance(value, dict):
        column = Column.model_validate(value)
        column.only("a file of cell types", ("file",), ("column",))
        return column
    return each(read_name, value) if isinstance(value, list) else read_name(value)


def _files(value: object) -> list[str]:
    if not isinstance(value, list) or not value:
        raise ValueError(f"expected a list of files, such as [a.swc, b.swc], but got {shorten(value)}")
    return each(read_name, value)


class SpikeFile(Section):
    """A CSV file with the columns cell and time. If it has several populations, `population` picks one."""

    file: Name
    population: Name | None = None


def _spike_time(value: object) -> float:
    time = read_quantity(value).to(units.MS)
    if time < 0:
        raise ValueError(f"a spike time cannot be negative, but one is {value}")
    return time


def _train(value: object) -> NDArray[np.float64]:
    if isinstance(value, np.ndarray):
        _spike_time(float(finite_array(value, (1,), "the times of one cell").min(initial=0)))
        return value.astype(float)
    if not isinstance(value, list):
        raise ValueError("expected one list of times for each cell, such as [[3 ms, 52 ms], [7 ms]]")
    return np.array([_spike_time(time) for time in value], dtype=float)


def _spike_times(value: object) -> list[NDArray[np.float64]] | SpikeFile:
    if isinstance(value, dict):
        return SpikeFile.model_validate(value)
    is_nested = isinstance(value, list) or (isinstance(value, np.ndarray) and value.ndim == 2)
    if isinstance(value, np.ndarray) and not is_nested:
        raise ValueError("expected one list of times for each cell. Put the array of a single cell in a list")
    return each(_train, list(value) if is_nested else [value])  # type: ignore[call-overload]


class TimeExpression(Section):
    """A function of the simulation time `t`, in ms."""

    expression: Formula
    unit: UnitName | None = None


def _file_or_array(axes: tuple[int, ...], what: str) -> Any:
    return reader(lambda value: value if isinstance(value, str) else finite_array(value, axes, what), str | list[Any])


class Samples(Section):
    """Sampled data, joined linearly: CSV with a time column, or .npy, HDF5 or an array with `every`."""

    samples: Annotated[Any, _file_or_array((1, 2, 3), "a file, or an array with time on its first axis")]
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


class Population(Section):
    """Cells, or sources of spikes. `cell` is one type for all cells, or a list or a file with one for each."""

    size: Count | None = None
    cell: Annotated[str | list[str] | Column, reader(_cell_types, str | list[str] | Column)] | None = None
    morphologies: Annotated[list[str], reader(_files, list[str])] | None = None
    rotations: Rotations | None = None
    detectors: dict[Identifier, Detector] = {}
    area: Value | None = None
    parameters: dict[str, Value] = {}
    initial: dict[str, Value] = {}
    spike: Spike = Spike.model_construct()
    spike_times: Annotated[Any, reader(_spike_times, list[list[float | str]] | SpikeFile)] = None
    poisson: Signal | None = None
    positions: Positions | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        match self.exactly_one("cell", "spike_times", "poisson"):
            case "cell":
                own = ("area", "parameters", "initial", "spike", "positions", "morphologies", "rotations", "detectors")
                if isinstance(self.cell, str):
                    self.only("a population of cells", ("size", "cell"), own)
                else:
                    self.only("a population of cells", ("cell",), ("size", *own))
            case "poisson":
                self.only("a Poisson population", ("size", "poisson"), ("positions",))
            case _:
                self.only("a population with given spike times", ("spike_times",), ("size", "positions"))
        return self


def _pair(value: object) -> list[int]:
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError(f"expected [source, target], but got {shorten(value)}")
    return [whole_number(index) for index in value]


def _pairs(value: object) -> NDArray[np.int64]:
    if isinstance(value, np.ndarray) and value.shape[1:] == (2,):
        return whole_numbers(value)
    if not isinstance(value, list):
        raise ValueError(f"expected a list of [source, target] pairs, but got {shorten(value)}")
    return np.array(each(_pair, value), dtype=np.int64).reshape(-1, 2)


def _probability(value: object) -> float | Computed:
    written = read_quantity_by_place(value)
    return written if isinstance(written, Computed) else scalar(units.PLAIN, least=0, most=1).func(value)


class SparseMatrix(Section):
    """The entries of a matrix that are not zero."""

    shape: Annotated[Any, reader(_pair, tuple[int, int])]
    pairs: Annotated[Any, reader(_pairs, list[tuple[int, int]])]
    values: Annotated[Any, reader(lambda value: finite_array(value, (1,), "a value for each pair"), list[float])]


def _matrix(value: object) -> object:
    if isinstance(value, dict):
        return SparseMatrix.model_validate(value)
    return value if isinstance(value, str) else finite_array(value, (2,), "a file, or a row for each source")


PlainRule = Literal["all_to_all", "one_to_one"]  # the connection rules that take no value


class Connect(Section):
    """A connection rule that takes a value. A `matrix` of weights, in `unit`, has a row for each source."""

    probability: Annotated[float | Computed, reader(_probability, float | str)] | None = None
    in_degree: Count | None = None
    out_degree: Count | None = None
    pairs: Annotated[Any, reader(_pairs, list[tuple[int, int]])] = None
    file: Name | None = None
    matrix: Annotated[Any, reader(_matrix, str | list[list[float]] | SparseMatrix)] = None
    unit: UnitName | None = None

    @property
    def rule(self) -> str:
        """The key that names the rule."""
        return self.exactly_one(*_RULES)


_RULES = tuple(key for key in Connect.model_fields if key != "unit")


def _connect(value: object) -> str | Connect:
    plain = get_args(PlainRule)
    if isinstance(value, dict):
        connect = Connect.model_validate(value)
        if connect.rule != "matrix":
            connect.only(f"the rule {connect.rule}", (connect.rule,))
        return connect
    if value not in plain:
        forms = [*plain, *(f"{{{key}: ...}}" for key in _RULES)]
        raise ValueError(f"unknown rule {shorten(value)}. {suggest(value, forms)}")
    return str(value)


class Projection(Section):
    """Connections from one population to one or more others."""

    source: Name
    target: Names
    synapse: Name
    connect: Annotated[str | Connect, reader(_connect, PlainRule | Connect)]
    weight: Value | None = None
    delay: Value | None = None
    autapses: bool = False
    multapses: bool = False
    at: Ats = None
    scatter: Literal["length", "area"] | None = None
    source_at: At = None
    places: Ats = None  # one for each listed connection
    detector: Name | None = None
    parameters: dict[str, Value] = {}

    @model_validator(mode="after")
    def _one_way_to_land(self) -> Self:
        if self.given("places") and (others := self.given("at", "scatter")):
            raise fault_at(others[0], "'places' says where each connection lands too. Keep one of the two")
        return self


class Noise(Section):
    """An Ornstein-Uhlenbeck process, independent for each cell. Values below `min` are raised to it."""

    mean: Value = Quantity(0.0)
    sd: Value
    tau: Value
    min: Value | None = None


class WhiteNoise(Section):
    """White noise, independent for each cell. `sd` is that of its mean over 1 ms."""

    mean: Value = Quantity(0.0)
    sd: Value


class PoissonDrive(Section):
    """An independent Poisson train into each cell."""

    rate: Signal
    synapse: Name
    weight: Value


class Clamp(Section):
    """A voltage clamp. It is ideal, unless it has a series `resistance`."""

    voltage: Signal
    resistance: Value = Quantity(0.0)


_ANY_INPUTS_KEYS = ("target", "cells", "at", "start", "stop", "value")


class Input(Section):
    """A current, clamp, noise, Poisson drive or driven parameter, from `start` up to `stop`.

    Noise is a current, unless a `parameter` is named for it to be added to.
    """

    target: Names
    cells: Selection = None
    start: Time = 0.0
    stop: Time | None = None
    current: Signal | None = None
    at: Ats = None
    clamp: Clamp | None = None
    noise: Noise | None = None
    white_noise: WhiteNoise | None = None
    poisson: PoissonDrive | None = None
    parameter: Name | None = None
    value: Signal | None = None

    @property
    def kind(self) -> str:
        """The key that says what the input is."""
        kinds = [key for key in Input.model_fields if key not in _ANY_INPUTS_KEYS]
        if self.given("noise", "white_noise"):
            kinds.remove("parameter")
        return self.exactly_one(*kinds)

    @property
    def is_random(self) -> bool:
        """Whether kernels draw it; see network.random_inputs."""
        return self.kind not in ("current", "parameter", "clamp")

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        kind = self.kind
        required = ("target", kind, "value") if kind == "parameter" else ("target", kind)
        optional = ("cells", "at", "start", "stop")
        self.only(f"a {kind} input", required, (*optional, "parameter") if "noise" in kind else optional)
        if self.stop is not None and self.stop < self.start:
            raise fault_at("stop", f"{self.stop:g} ms is before the start, {self.start:g} ms")
        return self


def _empty_as(empty: type) -> BeforeValidator:
    """Read a key with nothing under it, as when its entries are commented out, as empty."""
    return BeforeValidator(lambda value: empty() if value is None else value)


class Network(Section):
    """Populations, the synapses between them and their inputs."""

    parameters: Annotated[dict[Identifier, AnyQuantity], _empty_as(dict)] = {}
    functions: Annotated[Functions, _empty_as(dict)] = {}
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


class Refine(Section):
    """A cell takes shorter steps inside dt wherever the estimate of its voltage's error exceeds `tolerance`."""

    tolerance: Annotated[float, scalar(units.MV, least=1e-6, most=10)] = 0.05


def _switch(value: Any) -> Any:
    if not (value is None or isinstance(value, bool | dict | Refine)):
        raise ValueError(f"expected true, false or {{tolerance: 0.05 mV}}, but got {shorten(value)}")
    return {} if value is True else None if value is False else value


class Run(Section):
    """How long to simulate, and how."""

    duration: Time
    dt: Annotated[float, scalar(units.MS, least=1e-9)] = 0.025
    method: Annotated[str, reader(_method, Literal[METHODS])] = "modified_tustin"
    precision: Precision = "float64"
    backend: Literal["cpu", "gpu"] = "cpu"
    threads: Annotated[int | str, reader(_threads, int | Literal["auto"])] = "auto"
    seed: Annotated[int, reader(lambda value: whole_number(value, 0, 2**64 - 1), int | str)] = 0
    checkpoint_every: PositiveTime | None = None
    refine: Annotated[Refine | None, BeforeValidator(_switch, json_schema_input_type=Refine | bool | None)] = None

    @model_validator(mode="after")
    def _method_can_refine(self) -> Self:
        if self.refine and self.method not in REFINING_METHODS:
            raise fault_at(
                "refine", f"the method {self.method} takes fixed steps. Use {' or '.join(REFINING_METHODS)} to refine"
            )
        return self


class Trace(Section):
    """Variables to record from a population. By default: v, of all cells, at every step.

    `define` names further expressions to record. With `reduce`, only the mean or the sum over the cells is kept.
    With `electrodes`, the extracellular potential at those points is.
    """

    population: Name
    variables: Names = ("v",)
    cells: Selection = None
    every: PositiveTime | None = None
    define: dict[Identifier, Formula] = {}
    reduce: Literal["mean", "sum"] | None = None
    at: Ats = None
    electrodes: Points = None
    conductivity: Annotated[float, scalar(units.parse_unit("S/m"), above=0)] = 0.3

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if self.given("electrodes", "conductivity"):
            self.only("a trace at electrodes", ("population", "electrodes"), ("cells", "every", "conductivity"))
        return self


class Record(Section):
    """What to keep. `spikes` is all, none or a list of populations."""

    spikes: Names = ("all",)
    traces: Annotated[list[Trace], _empty_as(list)] = []
    precision: Precision = "float32"
    compression: Literal["none", "gzip", "lzf"] = "none"


class Settings(Section):
    """An hhstream config."""

    parameters: dict[Identifier, AnyQuantity] = {}  # `loading` moves them into the network, whose own they replace
    network: Network
    run: Run
    record: Annotated[Record, _empty_as(dict)] = Record.model_construct()
    fit: Fit | None = None  # only `hhstream fit` acts on it
