"""The one description of a model: low-pass filters, with static nonlinearities as their expressions."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple

from hhstream.config.places import Place
from hhstream.config.units import Quantity, Unit
from hhstream.model.symbolic.expression import (
    ZERO,
    Expr,
    Symbol,
    call,
    factors_of,
    names_in,
    rewrite,
    substitute,
    symbol,
)

VOLTAGE = "v"
# A name with a space in it cannot be one of a cell's own.
INJECTED = "injected current"
GAP = "gap junctions"
THRESHOLD = "spike threshold"
REFRACTORY = "refractory period"
# The inputs of a voltage clamp: whether it is on, and that times its voltage and its series resistance (kOhm cm2).
CLAMP_ON, CLAMP_VOLTAGE, CLAMP_RESISTANCE = CLAMP_PORTS = ("clamp on", "clamp voltage", "clamp resistance")
TIMER = "timer"  # a state that every kinetic synapse with `on_timer` has
CABLE = "axial currents"

OWN = symbol("own", "output")
# What a cable's move to the middle of a step is multiplied by: 2, or 1 in a step of backward Euler.
STRETCH = symbol("node", "stretch")


def state(name: str) -> Expr:
    return symbol("state", name)


def parameter(name: str) -> Expr:
    return symbol("parameter", name)


class Transition(NamedTuple):
    """A flow between two states of a scheme. `noise` is its random part, per ms."""

    origin: str
    to: str
    forward: Expr  # 1/ms, as `backward` is
    backward: Expr
    noise: Expr = ZERO

    def with_symbols(self, swap: Mapping[Symbol, Expr]) -> "Transition":
        """Return the transition with some symbols replaced."""
        return self._replace(
            forward=substitute(self.forward, swap),
            backward=substitute(self.backward, swap),
            noise=substitute(self.noise, swap),
        )


@dataclass(frozen=True)
class Scheme:
    """States that sum to 1, and are stepped as one block."""

    name: str
    states: tuple[str, ...]
    transitions: tuple[Transition, ...]

    @property
    def reads(self) -> set[str]:
        """The states that its rates depend on."""
        return {name for step in self.transitions for name in names_in(step.forward + step.backward, "state")}

    @property
    def is_noisy(self) -> bool:
        return any(step.noise is not ZERO for step in self.transitions)


@dataclass(frozen=True)
class Filter:
    """A state y with  dy/dt = change = (input - y) × rate,  where rate = 1/tau.

    In `change`, OWN stands for that explicit y. Where the input or tau depends on y too, the state's
    own symbol appears, as any other state's does.

    kind: `synapse` filters are linear and jump when spikes arrive; a `release` filter is the open
    share of a graded synapse, and lives in the presynaptic cell. A `state` was written as a derivative, so its rate
    may be 0. A `scheme` filter is one state of a kinetic scheme.
    """

    name: str
    kind: Literal["voltage", "gate", "filter", "synapse", "release", "state", "scheme"]
    change: Expr  # the state's unit per ms
    rate: Expr  # 1/ms
    place: Place
    tau: Expr | None = None  # as the user wrote it, where it has to be positive
    guess: float | None = None  # where the search for rest starts
    least: float | None = None  # the state stops here on its way down
    scheme: Scheme | None = None
    initial: Expr | None = None  # in parameters; otherwise it starts at rest
    system: str | None = None  # states with the same one are stepped as one block

    @property
    def reads(self) -> set[str]:
        """The states that the input and tau depend on."""
        if self.scheme:
            return self.scheme.reads
        return names_in(self.change, "state") | names_in(self.rate, "state")

    def with_symbols(self, swap: Mapping[Symbol, Expr]) -> "Filter":
        """Return the filter with some symbols replaced."""
        scheme = self.scheme
        if scheme:
            scheme = replace(scheme, transitions=tuple(step.with_symbols(swap) for step in scheme.transitions))
        change = substitute(self.change, swap)
        rate = substitute(self.rate, swap)
        return replace(self, change=change, rate=rate, tau=self.tau and substitute(self.tau, swap), scheme=scheme)

    @cached_property
    def derivative(self) -> Expr:
        """dy/dt, per ms, with the filter's own state in the place of OWN."""
        return substitute(self.change, {OWN.value: state(self.name)})

    @property
    def input(self) -> Expr:
        """The value towards which the filter moves."""
        return substitute(self.change, {OWN.value: ZERO}) / self.rate

    @property
    def resting_value(self) -> Expr:
        """Where the filter ends up if its input stays as it is."""
        return self.input if self.least is None else call("max", self.input, self.least)


def in_sequence(assignments: list[tuple[str, Expr]]) -> "Assignments":
    """Return what assignments that happen one after another come to."""
    values: dict[str, Expr] = {}
    for name, value in assignments:
        values[name] = substitute(value, {state(key).value: earlier for key, earlier in values.items()})
    return tuple(values.items())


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


Assignments = tuple[tuple[str, Expr], ...]  # states and their new values, all in terms of the values before


@dataclass(frozen=True)
class SpikeRule:
    """What counts as a spike, and what it does to the cell."""

    falling: bool = False
    reset: Assignments = ()


class Jump(NamedTuple):
    """A synapse whose arriving weights are added to a filter, times `gain`."""

    synapse: str
    gain: Expr


class Terminal(NamedTuple):
    """The presynaptic side of a kinetic synapse: it takes spikes, and sends its open share to its targets."""

    receptor: str  # where its spikes wait
    synapse: str
    on_spike: Assignments
    open: Expr
    on_timer: Assignments = ()

    @property
    def timer(self) -> str:
        """The state that counts down to `on_timer`, in ms."""
        return f"{self.synapse}.{TIMER}"


@dataclass
class Diagram:
    """Everything that one cell computes."""

    filters: dict[str, Filter] = field(default_factory=dict)
    parameters: dict[str, Parameter] = field(default_factory=dict)
    variables: dict[str, Expr] = field(default_factory=dict)  # what can be recorded
    units: dict[str, Unit] = field(default_factory=dict)  # of the variables, where known
    jumps: dict[str, Jump] = field(default_factory=dict)  # by filter
    spike: SpikeRule | None = None  # None where no spikes are looked for
    terminal: Terminal | None = None
    has_own_currents: bool = False  # which are not ohmic, so that the voltage's rate may be 0
    clamped: bool = False
    in_cable: bool = False  # whether this is a mechanism of a branched cell, whose voltage the tree solve moves
    holds_capacitance: bool = False  # whether such a mechanism adds its compartment's capacitive current

    @property
    def receptors(self) -> list[str]:
        """The synapses whose spikes arrive here."""
        if self.terminal:
            return [self.terminal.receptor]
        return list(dict.fromkeys(jump.synapse for jump in self.jumps.values()))

    @property
    def receives(self) -> frozenset[str]:
        """The channels on which other cells act on this one within a step."""
        return frozenset(names_in(self.filters[VOLTAGE].change, "received") if self.has_voltage else ())

    @property
    def resets_voltage(self) -> bool:
        return self.spike is not None and VOLTAGE in dict(self.spike.reset)

    @property
    def signature(self) -> tuple[object, ...]:
        """What the step is made from. Diagrams that agree in it share their kernels."""
        filters = tuple((f.name, f.kind, f.change, f.rate, f.least, f.scheme, f.system) for f in self.filters.values())
        roles = self.clamped, self.in_cable, self.holds_capacitance
        return filters, tuple(self.jumps.items()), self.spike, self.terminal, roles

    @property
    def has_voltage(self) -> bool:
        return VOLTAGE in self.filters and self.filters[VOLTAGE].kind == "voltage"

    def system_of(self, name: str) -> list[Filter]:
        """Return the states that are solved together with this one, itself included. Most have no system."""
        system = self.filters[name].system
        return [each for each in self.filters.values() if system and each.system == system]

    def add(self, new: Filter, unit: Unit | None = None) -> None:
        """Add a filter, and let its state be recorded."""
        self.filters[new.name] = new
        self.expose(new.name, state(new.name), unit)

    def expose(self, name: str, value: Expr, unit: Unit | None = None) -> None:
        """Let a value be recorded under a name."""
        self.variables[name] = value
        if unit:
            self.units[name] = unit
