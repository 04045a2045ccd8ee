"""What a method makes of a diagram: one step, as expressions for the new states."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from types import SimpleNamespace
from typing import NamedTuple

from hhstream.filters import _METHODS
from hhstream.model.diagram import Diagram, Filter, parameter, state
from hhstream.model.symbolic.expression import Expr, Symbol, call, hold, lift, substitute, symbol

# The step, and the step of the half grid, which is dt/2 at the start of a run.
DT, HALF_GRID_DT = parameter("time step"), symbol("parameter", "time step", "half")

LAST_MOVE = "last move"  # a state: how far the voltage moved in the last step
_REMAINDER = " remainder"

_ON_EXPRESSIONS = SimpleNamespace(
    exp=lambda x: call("exp", x),
    exprel=lambda x: call("exprel", x),
    below=lambda x, limit, low, high: call("where", call("lt", x, limit), low, high),
)


def scheme_weights(scheme: str, rate: Expr, step: Expr) -> tuple[Expr, Expr]:
    """Return the times that multiply the present and the previous (input - y) × rate in one step."""
    present, previous = _METHODS[scheme].weights(step * rate, _ON_EXPRESSIONS)
    return step * lift(present), step * lift(previous)


def rational_exprel(x: Expr) -> Expr:
    """Return a Padé form of exprel(x), for x up to 2. Like exprel, it falls as 1/|x| where a state is stiff."""
    return (6 - x) / (6 - x * hold(4 - x))


@dataclass(frozen=True)
class Exchange:
    """A point inside the step at which cells need values from other cells.

    A cell sends `sends[channel]`, and reads Symbol("received", channel, stage) for each of `receives`. A channel is
    a synapse's name, GAP or CABLE. The last two take a linear solve across the coupled cells, for the move y of each
    voltage, and `implicit` has a cell's two terms in it:

        GAP     y = first + second × J(v + y). The cell receives the current J
        CABLE   first × y = second + J(v + y). It receives y
    """

    stage: str
    sends: dict[str, Expr]
    receives: frozenset[str] = frozenset()
    implicit: tuple[Expr, Expr] | None = None


class Retake(NamedTuple):
    """When a step has to be taken again in parts, and what to store in that case."""

    condition: Expr
    unmoved: dict[str, Expr]


@dataclass
class Update:
    """One step of one cell."""

    stores: dict[str, Expr] = field(default_factory=dict)  # the new value of every stored state
    exchanges: list[Exchange] = field(default_factory=list)  # in the order in which they happen
    taus: dict[str, Expr] = field(default_factory=dict)  # time constants that have to stay positive
    slopes: tuple[Expr, Expr] | None = None  # dt × dv/dt at both ends of the step, for cubic crossings
    half_grid: frozenset[str] = frozenset()
    copies: dict[str, str] = field(default_factory=dict)  # extra states that start as a copy of another
    compensated: frozenset[str] = frozenset()  # see Precautions
    reset: dict[Symbol, Expr] = field(default_factory=dict)  # see `resets`
    cannot_fire: Expr | None = None  # 1 while an ideal clamp holds a voltage that a spike would reset
    # The rest serves `refining`.
    step_varies: bool = False  # whether cells will put their own lengths in the place of DT
    step_powers: dict[str, int] = field(default_factory=dict)  # states that scale with this power of the step
    outputs: dict[Symbol, Expr] = field(default_factory=dict)  # further rows to fill
    retake: Retake | None = None

    def rewritten(self, rule: Callable[[Expr], Expr]) -> "Update":
        """Return a copy with `rule` applied to the formulas of the step itself."""

        def each(formulas: dict[str, Expr]) -> dict[str, Expr]:
            return {name: rule(formula) for name, formula in formulas.items()}

        exchanges = []
        for exchange in self.exchanges:
            implicit = exchange.implicit and (rule(exchange.implicit[0]), rule(exchange.implicit[1]))
            exchanges.append(replace(exchange, sends=each(exchange.sends), implicit=implicit))
        return replace(self, stores=each(self.stores), exchanges=exchanges, taus=each(self.taus))

    def move(self, moved: Filter, change: Expr, plain_sum: Expr) -> None:
        """Store a filter's state plus `change`. `plain_sum` is the quickest form of that.

        A compensated state keeps the part of each change that rounding lost, and adds it to the next
        (Kahan's summation).
        """
        old = state(moved.name)
        new = plain_sum
        if moved.name in self.compensated:
            owed = hold(change + state(remainder_of(moved.name)))
            new = hold(old + owed)
            self.stores[remainder_of(moved.name)] = owed - hold(new - old)
        if moved.least is not None:
            new = call("max", new, moved.least)
        self.stores[moved.name] = new


def kept_copy_of(channel: str) -> str:
    """Return the state that keeps what a cell received in its last step, so that it can be recorded."""
    return f"received through {channel}"


def remainder_of(name: str) -> str:
    """Return the state that keeps what rounding has taken from another; see `Update.move`."""
    return name + _REMAINDER


def is_remainder(name: str) -> bool:
    """Whether this stored state is what rounding took from another."""
    return name.endswith(_REMAINDER)


def arrivals(diagram: Diagram, name: str) -> tuple[Expr, Expr]:
    """Return the weight that joins a filter at the start of the step, and at its end.

    A spike that arrives a share f into the step counts 1 - f at the start and f at the end, which
    keeps both its charge and its timing to second order.
    """
    if name not in diagram.jumps:
        return lift(0), lift(0)
    synapse, gain = diagram.jumps[name]
    return gain * symbol("arrival", synapse, "start"), gain * symbol("arrival", synapse, "end")


def _mean_of_a_decay(z: Expr, update: Update) -> Expr:
    """Return the mean of exp(-x) from 0 to z. Where z is no constant, exp(z) is cut off after its cubic term."""
    if not update.step_varies:
        return call("exprel", -z)
    series = hold(1 + z * hold(0.5 + z / 6))
    return hold(series / hold(1 + z * series))


def step_synapses(diagram: Diagram, update: Update) -> dict[str, Expr]:
    """Advance the synapse filters exactly, and return the mean of each over the step.

    They are linear with fixed time constants, so the exact factors cost nothing, never ring, and
    deliver each spike's exact charge at any step.
    """
    means: dict[str, Expr] = {}
    synapses: list[Filter] = [each for each in diagram.filters.values() if each.kind == "synapse"]
    for synapse in synapses:
        early, late = arrivals(diagram, synapse.name)
        target = hold(substitute(synapse.input, {state(name).value: mean for name, mean in means.items()}))
        excess = hold(state(synapse.name) + early - target)  # which decays as exp(-t/tau)
        z = DT * synapse.rate
        mean = target + excess * _mean_of_a_decay(z, update)
        means[synapse.name] = hold(mean) if mean.op == "sum" else mean  # a bare constant factor joins its users'
        # Adding the change, not scaling by exp(-z), keeps a slow decay accurate in float32.
        decay = excess * hold(z * _mean_of_a_decay(z, update))
        update.move(synapse, early + late - decay, hold(excess - decay) + target + late)
    return means


def releases(diagram: Diagram, values: dict[str, Expr]) -> dict[str, Expr]:
    """Return what the graded synapses that this cell drives send to their targets."""
    return {name.removesuffix(".s"): values[name] for name, each in diagram.filters.items() if each.kind == "release"}
