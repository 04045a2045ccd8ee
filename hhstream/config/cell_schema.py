"""The keys of cell and synapse types."""

from typing import Annotated, Literal, Self

from pydantic import model_validator

from hhstream.config import units
from hhstream.config.fields import (
    AnyQuantity,
    Formula,
    Identifier,
    PositiveTime,
    Section,
    Time,
    Voltage,
    reader,
    scalar,
    whole_number,
)


class Gate(Section):
    """A gate, by its rates `alpha` and `beta` (1/ms) or by `steady` and `tau` (ms)."""

    power: Annotated[int, reader(lambda value: whole_number(value, 1, 16), int)] = 1
    alpha: Formula | None = None
    beta: Formula | None = None
    steady: Formula | None = None
    tau: Formula | None = None
    instant: bool = False

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if self.given("alpha", "beta"):
            self.only("a gate with rates", ("alpha", "beta"), ("power", "instant"))
        elif not self.given("steady", "tau"):
            raise ValueError("a gate needs either alpha and beta, or steady and tau")
        elif self.instant:
            self.only("an instant gate", ("steady",), ("tau", "power", "instant"))
        else:
            self.only("a gate that is not instant", ("steady", "tau"), ("power", "instant"))
        return self


class Channel(Section):
    """An ion channel. Its conductance is `conductance` times the product of its gates.

    `reversal` is a voltage, or an expression such as a Nernst potential.
    """

    conductance: AnyQuantity
    reversal: Formula
    gates: dict[Identifier, Gate] = {}


class Filter(Section):
    """A state y that follows  tau dy/dt = input - y.  `guess` starts the search for its rest.

    With `min` it stops at that value on its way down, as a concentration does at 0.
    """

    tau: Formula
    input: Formula
    guess: Annotated[float, scalar(units.PLAIN)] | None = None
    min: Annotated[float, scalar(units.PLAIN)] | None = None


class Cell(Section):
    """A cell type. Without channels it is a plain filter system, with no voltage."""

    capacitance: AnyQuantity = units.Quantity(1.0)
    parameters: dict[Identifier, AnyQuantity] = {}
    define: dict[Identifier, Formula] = {}
    channels: dict[Identifier, Channel] = {}
    filters: dict[Identifier, Filter] = {}

    @model_validator(mode="after")
    def _has_state(self) -> Self:
        if not self.channels:
            if not self.filters:
                raise ValueError("a cell needs channels or filters")
            self.only("a cell with no channels", ("filters",), ("parameters", "define", "channels"))
        return self


class ShortTerm(Section):
    """Tsodyks-Markram plasticity. A time constant of 0 turns that process off.

    Used resources stay active for the time `inactivation`, and only then begin to recover.
    """

    use: Annotated[float, scalar(units.PLAIN, above=0, most=1)]
    depression: Time = 0.0
    facilitation: Time = 0.0
    inactivation: Time = 0.0


TIME_CONSTANTS = {"exponential": ("tau",), "alpha": ("tau",), "biexponential": ("rise", "decay")}


class Synapse(Section):
    """A synapse type."""

    kind: Literal["exponential", "alpha", "biexponential", "graded", "gap"]
    tau: PositiveTime | None = None
    rise: PositiveTime | None = None
    decay: PositiveTime | None = None
    reversal: Voltage | None = None
    opening: Formula | None = None
    closing: Formula | None = None
    block: Formula | None = None
    current_based: bool = False
    short_term: ShortTerm | None = None

    @property
    def spiking(self) -> bool:
        """Whether spikes drive it, rather than the presynaptic voltage."""
        return self.kind in TIME_CONSTANTS

    @model_validator(mode="after")
    def _keys_of_kind(self) -> Self:
        what = f"a{' current-based' if self.current_based else ''} synapse of kind {self.kind}"
        if self.spiking:
            required = ("kind", *TIME_CONSTANTS[self.kind], *(() if self.current_based else ("reversal",)))
            self.only(what, required, ("block", "current_based", "short_term"))
        else:
            self.only(what, ("kind",) if self.kind == "gap" else ("kind", "opening", "closing", "reversal"))
        return self
