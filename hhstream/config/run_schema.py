"""The keys under `run` and `record`. Times become floats in ms, and voltages floats in mV."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, model_validator

from hhstream.config import units
from hhstream.config.fields import (
    Formula,
    Identifier,
    Name,
    Names,
    PositiveTime,
    Section,
    Selection,
    Time,
    empty_as,
    fault_at,
    reader,
    scalar,
    whole_number,
)
from hhstream.config.morphology_schema import Ats, Points
from hhstream.errors import shorten, suggest
from hhstream.filters import SCHEMES

METHODS = (*SCHEMES, "rk4")
REFINING_METHODS = ("modified_tustin", "zoh")
Precision = Literal["float64", "float32"]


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


def _switch(value: object) -> object:
    """Read true as the default settings, and false as none."""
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
    traces: Annotated[list[Trace], empty_as(list)] = []
    precision: Precision = "float32"
    compression: Literal["none", "gzip", "lzf"] = "none"
