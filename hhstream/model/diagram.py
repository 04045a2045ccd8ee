"""The one description of a model: low-pass filters, with static nonlinearities as their expressions."""

from dataclasses import dataclass, field
from typing import Literal

from hhstream.config.places import Place
from hhstream.config.units import Quantity, Unit
from hhstream.model.expression import ZERO, Expr, call, factors_of, names_in, rewrite, substitute, symbol

VOLTAGE = "v"
# A name with a space in it cannot be one of a cell's own.
INJECTED = "injected current"
GAP = "gap junctions"
THRESHOLD = "spike threshold"

OWN = symbol("own", "output")


def state(name: str) -> Expr:
    return symbol("state", name)


def parameter(name: str) -> Expr:
    return symbol("parameter", name)


@dataclass(frozen=True)
class Filter:
    """A state y with  dy/dt = change = (input - y) × rate,  where rate = 1/tau.

    In `change`, OWN stands for that explicit y. Where the input or tau depends on y too, the state's
    own symbol appears, as any other state's does.

    kind: `synapse` filters are linear and jump when spikes arrive; a `release` filter is the open
    share of a graded synapse, and lives in the presynaptic cell.
    """

    name: str
    kind: Literal["voltage", "gate", "filter", "synapse", "release"]
    change: Expr
    rate: Expr
    place: Place
    tau: Expr | None = None  # as the user wrote it, where it has to be positive
    guess: float | None = None
    least: float | None = None  # the state stops here on its way down

    @property
    def reads(self) -> set[str]:
        """The states that the input and tau depend on."""
        return names_in(self.change, "state") | names_in(self.rate, "state")

    @property
    def derivative(self) -> Expr:
        return substitute(self.change, {OWN.value: state(self.name)})

    @property
    def input(self) -> Expr:
        """The value towards which the filter moves."""
        return substitute(self.change, {OWN.value: ZERO}) / self.rate

    @property
    def resting_value(self) -> Expr:
        """Where the filter ends up if its input stays as it is."""
        return self.input if self.least is None else call("max", self.input, self.least)


def relaxation(target: Expr, tau: Expr) -> tuple[Expr, Expr]:
    """Return the change and the rate of  tau dy/dt = target - y."""
    rate = 1 / tau
    # An input such as (1/beta) * x with tau = 1/beta stays finite at beta = 0 once multiplied out.
    cancels = not factors_of(target)[1].keys().isdisjoint(factors_of(rate)[1])
    return (target * rate - rate * OWN if cancels else (target - OWN) * rate), rate


def kinetics(opening: Expr, closing: Expr) -> tuple[Expr, Expr]:
    """Return the change and the rate of  dy/dt = opening (1 - y) - closing y."""
    rate = opening + closing
    return opening - rate * OWN, rate


def as_rate(expr: Expr) -> Expr:
    """Mark the exponentials in a gate's or a synapse's formula as ones that may saturate."""

    def mark(part: Expr) -> Expr:
        return call(f"rate_{part.op}", *part.args) if part.op in ("exp", "exprel") else part

    return rewrite([expr], mark)[0]


@dataclass(frozen=True)
class Parameter:
    """A default value, and the unit in which expressions see it."""

    default: Quantity
    unit: Unit
    place: Place
    sign: Literal["any", "non-negative", "positive"] = "any"


@dataclass
class Diagram:
    """Everything that one cell computes."""

    filters: dict[str, Filter] = field(default_factory=dict)
    parameters: dict[str, Parameter] = field(default_factory=dict)
    variables: dict[str, Expr] = field(default_factory=dict)  # what can be recorded
    units: dict[str, Unit] = field(default_factory=dict)  # of the variables, where known
    jumps: dict[str, str] = field(default_factory=dict)  # filter -> the synapse whose weights it adds up

    @property
    def has_voltage(self) -> bool:
        return VOLTAGE in self.filters and self.filters[VOLTAGE].kind == "voltage"

    def add(self, new: Filter, unit: Unit | None = None) -> None:
        self.filters[new.name] = new
        self.expose(new.name, state(new.name), unit)

    def expose(self, name: str, value: Expr, unit: Unit | None = None) -> None:
        self.variables[name] = value
        if unit:
            self.units[name] = unit
