"""The keys of cell and synapse types."""

from typing import Annotated, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from hhstream.config import units
from hhstream.config.arithmetic import Computed, formula_in_parameters
from hhstream.config.fields import (
    AnyQuantity,
    AnyValue,
    Formula,
    Functions,
    Identifier,
    Names,
    PositiveTime,
    Section,
    Time,
    Voltage,
    WrittenValue,
    read_value,
    reader,
    scalar,
    whole_number,
)
from hhstream.config.morphology_schema import Morphology, Numbers


class Transition(Section):
    """A step between two states of a kinetic scheme, with its rates in 1/ms."""

    origin: Identifier = Field(alias="from")
    to: Identifier
    forward: Formula
    backward: Formula = "0"


class Gate(Section):
    """A gate, by its rates `alpha` and `beta` (1/ms), by `steady` and `tau` (ms), or as a kinetic scheme."""

    power: Annotated[int, reader(lambda value: whole_number(value, 1, 16), int | str)] = 1
    alpha: Formula | None = None
    beta: Formula | None = None
    steady: Formula | None = None
    tau: Formula | None = None
    instant: bool = False
    transitions: list[Transition] | None = None
    open: Names | None = None
    initial: dict[Identifier, Formula] = {}

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if self.given("transitions", "open"):
            self.only("a kinetic scheme", ("transitions", "open"), ("power", "initial"))
        elif self.given("alpha", "beta"):
            self.only("a gate with rates", ("alpha", "beta"), ("power", "instant"))
        elif not self.given("steady", "tau"):
            raise ValueError("a gate needs either alpha and beta, or steady and tau, or transitions and open")
        elif self.instant:
            self.only("an instant gate", ("steady",), ("tau", "power", "instant"))
        else:
            self.only("a gate that is not instant", ("steady", "tau"), ("power", "instant"))
        return self


class Channel(Section):
    """An ion channel. Its conductance is `conductance` times the product of its gates.

    `conductance` and `reversal` are quantities or expressions. In their place, `current` is the outward current with
    all gates open. `count` is the number of channels, which makes them noisy.
    """

    conductance: Formula | None = None
    reversal: Formula | None = None
    current: Formula | None = None
    gates: dict[Identifier, Gate] = {}
    count: AnyQuantity | None = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if self.given("current"):
            self.only("a channel with its own current", ("current",), ("gates", "count"))
        else:
            self.only("a channel with no 'current'", ("conductance", "reversal"), ("gates", "count"))
        return self


class State(Section):
    """A state with its derivative, per ms. Without `initial`, a cell's starts at rest and a synapse's at 0."""

    derivative: Formula
    initial: Formula | None = None


class CellState(State):
    """A state of a cell. With `min` it stops at that value on its way down, as a concentration does at 0.

    States that name the same `system` are solved together, as a concentration and its fast buffers have to be.
    """

    system: Identifier | None = None

    min: Annotated[float, scalar(units.PLAIN)] | None = None


class Filter(Section):
    """A state y that follows  tau dy/dt = input - y.  `guess` starts the search for its rest.

    With `min` it stops at that value on its way down, as a concentration does at 0.
    """

    tau: Formula
    input: Formula
    guess: Annotated[float, scalar(units.PLAIN)] | None = None
    min: Annotated[float, scalar(units.PLAIN)] | None = None


def _region_value(value: object) -> AnyValue:
    return value if isinstance(value, Computed) else read_value(value)


class Cell(Section):
    """A cell type. Without channels it is a plain filter system, with no voltage."""

    extends: str | None = None  # `extending` replaces it by that cell's keys
    capacitance: AnyQuantity = units.Quantity(1.0)
    parameters: dict[Identifier, AnyQuantity] = {}
    functions: Functions = {}
    define: dict[Identifier, Formula] = {}
    channels: dict[Identifier, Channel] = {}
    filters: dict[Identifier, Filter] = {}
    states: dict[Identifier, CellState] = {}
    morphology: Morphology | None = None
    resistivity: Annotated[float, scalar(units.RESISTIVITY, above=0)] | None = None
    regions: dict[str, dict[str, Annotated[AnyValue, reader(_region_value, WrittenValue)]]] = {}
    by_compartment: dict[str, Numbers] = {}

    @field_validator("regions", mode="before")
    @classmethod
    def _keep_formulas(cls, regions: object, info: ValidationInfo) -> object:
        """A formula that names a parameter is worked out later, since a population may give that by cell."""
        if not isinstance(regions, dict):
            return regions
        own = info.data.get("parameters", {})
        return {
            region: {key: formula_in_parameters(value, own) or value for key, value in settings.items()}
            if isinstance(settings, dict)
            else settings
            for region, settings in regions.items()
        }

    @property
    def has_voltage(self) -> bool:
        return bool(self.channels) or "v" in self.states

    @model_validator(mode="after")
    def _has_state(self) -> Self:
        if not (self.channels or self.filters or self.states):
            raise ValueError("a cell needs channels or filters, or states")
        common = ("extends", "parameters", "functions", "define", "channels", "filters", "states")
        if not self.has_voltage:
            self.only("a cell with no channels", (), common)
        elif self.morphology is None:
            self.only("a cell with no morphology", (), (*common, "capacitance"))
        elif self.resistivity is None and self.morphology.compartments is None:
            raise ValueError("a cell with a morphology needs 'resistivity', such as 100 ohm cm")
        return self


class Learning(Section):
    """Rules that change a connection's `weight`. `traces` gives the time in which each of its traces decays."""

    traces: dict[Identifier, PositiveTime] = {}
    on_pre: dict[Identifier, Formula] = {}
    on_post: dict[Identifier, Formula] = {}


class ShortTerm(Section):
    """Tsodyks-Markram plasticity. A time constant of 0 turns that process off.

    Used resources stay active for the time `inactivation`, and only then begin to recover.
    """

    use: Annotated[float, scalar(units.PLAIN, above=0, most=1)]
    depression: Time = 0.0
    facilitation: Time = 0.0
    inactivation: Time = 0.0


# The keys that each kind with a fixed shape needs. The other kinds are written as formulas.
SHAPE_KEYS = {
    "exponential": ("tau",),
    "alpha": ("tau",),  # the time of the peak
    "biexponential": ("rise", "decay"),
}


class Synapse(Section):
    """A synapse type."""

    kind: Literal[
        "exponential",  # spikes drive this and the next three
        "alpha",
        "biexponential",
        "kinetic",
        "graded",  # the presynaptic voltage drives these two
        "gap",
    ]
    tau: PositiveTime | None = None
    rise: PositiveTime | None = None
    decay: PositiveTime | None = None
    reversal: Voltage | None = None
    opening: Formula | None = None
    closing: Formula | None = None
    block: Formula | None = None
    current_based: bool = False
    short_term: ShortTerm | None = None
    learning: Learning | None = None
    parameters: dict[Identifier, AnyQuantity] = {}
    define: dict[Identifier, Formula] = {}
    states: dict[Identifier, State] = {}
    on_spike: dict[Identifier, Formula] = {}
    on_timer: dict[Identifier, Formula] = {}
    open: Formula | None = None

    @property
    def spiking(self) -> bool:
        """Whether spikes drive it, rather than the presynaptic voltage."""
        return self.kind not in ("graded", "gap")

    @model_validator(mode="after")
    def _keys_of_kind(self) -> Self:
        what = f"a{' current-based' if self.current_based else ''} synapse of kind {self.kind}"
        names, plasticity = ("parameters", "define"), ("short_term", "learning")
        if self.kind == "gap":
            self.only(what, ("kind",))
        elif self.kind == "graded":
            self.only(what, ("kind", "opening", "closing", "reversal"), ("block", *names))
        else:
            own = SHAPE_KEYS.get(self.kind, ("states", "on_spike", "open"))
            required = ("kind", *own) if self.current_based else ("kind", *own, "reversal")
            timer = ("on_timer",) if self.kind == "kinetic" else ()
            self.only(what, required, ("block", "current_based", *timer, *plasticity, *names))
        return self
