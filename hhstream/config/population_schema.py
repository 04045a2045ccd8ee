"""The keys of a population: its cells and what counts as their spikes, or the spikes that it is given."""

import re
from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, model_validator

from hhstream.config import units
from hhstream.config.arithmetic import read_quantity
from hhstream.config.fields import (
    Column,
    Count,
    Formula,
    Identifier,
    Name,
    Section,
    Selection,
    Value,
    each,
    finite_array,
    read_name,
    reader,
)
from hhstream.config.morphology_schema import At, Positions
from hhstream.config.signal_schema import Signal
from hhstream.config.sonata_schema import NodeFile
from hhstream.config.units import Quantity
from hhstream.errors import shorten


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


def _without_degrees(value: object) -> object:
    """Take the unit off angles such as "90 deg", wherever they stand in a value. No other key takes an angle."""
    if isinstance(value, list):
        return [_without_degrees(entry) for entry in value]
    if isinstance(value, dict):
        return {key: _without_degrees(entry) for key, entry in value.items()}
    angle = _IN_DEGREES.fullmatch(value.strip()) if isinstance(value, str) else None
    return angle[1] if angle else value


_IN_DEGREES = re.compile(rf"({units.NUMBER.pattern}) *(?:deg|degrees?|°)")
Angle = Annotated[Value, BeforeValidator(_without_degrees)]


class Rotations(Section):
    """Degrees by which each cell is turned about the middle of its root: about x, then y, and then z."""

    x: Angle | None = None
    y: Angle | None = None
    z: Angle | None = None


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
    """A CSV file with the columns cell and time. If it has several populations, `population` picks one.

    It may be a SONATA file of spikes too. With `cells`, only the spikes of those are played.
    """

    file: Name
    population: Name | None = None
    cells: Selection = None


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
    """Read a file's name, or the times in ms for each cell."""
    if isinstance(value, dict):
        return SpikeFile.model_validate(value)
    if isinstance(value, np.ndarray) and value.ndim != 2:
        raise ValueError("expected one list of times for each cell. Put the array of a single cell in a list")
    return each(_train, list(value) if isinstance(value, list | np.ndarray) else [value])


class Population(Section):
    """Cells, or sources of spikes. `cell` is one type for all cells, or a list or a file with one for each."""

    size: Count | None = None
    cell: Annotated[str | list[str] | Column, reader(_cell_types, str | list[str] | Column)] | None = None
    morphologies: Annotated[list[str], reader(_files, list[str])] | None = None
    rotations: Rotations | None = None
    nodes: NodeFile | None = None  # gives the positions and the rotations, and attributes by which to group the cells
    detectors: dict[Identifier, Detector] = {}
    area: Value | None = None
    parameters: dict[str, Value] = {}
    initial: dict[str, Value] = {}
    spike: Spike = Spike.model_construct()
    spike_times: Annotated[
        list[NDArray[np.float64]] | SpikeFile | None, reader(_spike_times, list[list[float | str]] | SpikeFile)
    ] = None
    poisson: Signal | None = None
    positions: Positions | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        match self.exactly_one("cell", "spike_times", "poisson"):
            case "cell":
                own = ("area", "parameters", "initial", "spike", "positions", "morphologies", "rotations", "detectors")
                if isinstance(self.cell, str):
                    self.only("a population of cells", ("size", "cell"), (*own, "nodes"))
                else:
                    self.only("a population of cells", ("cell",), ("size", *own, "nodes"))
            case "poisson":
                self.only("a Poisson population", ("size", "poisson"), ("positions",))
            case _:
                self.only("a population with given spike times", ("spike_times",), ("size", "positions"))
        return self
