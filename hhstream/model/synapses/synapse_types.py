"""From a synapse's keys to its formulas. docs/architecture.md says how to add a kind.

Each kind says how the synapse opens. What all kinds share is here: their names, the block and the learning rule.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

from hhstream.config import units
from hhstream.config.cell_schema import SHAPE_KEYS, Synapse
from hhstream.config.places import Place
from hhstream.model.diagram import TIMER, VOLTAGE, Assignments, Filter, Jump, Parameter, as_rate, kinetics, state
from hhstream.model.odd_units import warn_of_odd_units
from hhstream.model.scope import Scope, Shared
from hhstream.model.symbolic.expression import Expr, names_in
from hhstream.model.synapses import fixed_shapes, kinetic, voltage_driven
from hhstream.model.synapses.learning import WEIGHT, LearningRule, read_learning
from hhstream.model.synapses.response import Response, WrittenSynapse

__all__ = ["WEIGHT", "LearningRule", "SynapseType", "compile_synapse"]

KINDS: dict[str, Callable[[WrittenSynapse], Response]] = {
    "exponential": fixed_shapes.exponential,
    "alpha": fixed_shapes.alpha,
    "biexponential": fixed_shapes.biexponential,
    "kinetic": kinetic.kinetic,
    "graded": voltage_driven.graded,
    "gap": voltage_driven.gap,
}


@dataclass(frozen=True)
class SynapseType:
    """A synapse's settings, with its formulas parsed. Its states and parameters are named SYNAPSE.NAME."""

    name: str
    spec: Synapse
    place: Place
    formulas: dict[str, Expr] = field(default_factory=dict)  # block, opening, closing and open, where it has them
    parameters: dict[str, Parameter] = field(default_factory=dict)
    filters: tuple[Filter, ...] = ()  # if it is linear, each comes after those that feed it
    jumps: dict[str, Jump] = field(default_factory=dict)
    on_spike: Assignments = ()  # if it is not linear
    on_timer: Assignments = ()
    learning: LearningRule | None = None
    texts: list[str] = field(default_factory=list)  # its formulas, as the user wrote them

    @property
    def weight_unit(self) -> units.Unit:
        """That of a current or of a conductance, per area."""
        return units.CURRENT if self.spec.current_based else units.CONDUCTANCE

    @property
    def adds_up(self) -> bool:
        """Whether spikes go straight to filters in the target."""
        return self.spec.spiking and not self.on_spike

    @property
    def output(self) -> str:
        """The name of its conductance or current."""
        return f"{self.name}.{'i' if self.spec.current_based else 'g'}"


def _scope_of(name: str, spec: Synapse, place: Place, shared: Shared | None) -> Scope:
    """Declare the names that a synapse's formulas may use: v, and its own parameters, definitions and states."""
    scope = Scope(shared, prefix=f"{name}.")
    scope.declare(VOLTAGE, place, state(VOLTAGE))
    scope.declare_own(spec.parameters, spec.define, place)
    if spec.on_timer and TIMER in spec.states:
        raise (place / "states" / TIMER).error("with on_timer, the synapse has this state already. Rename yours")
    for key in [*spec.states, TIMER] if spec.on_timer else spec.states:
        scope.declare(key, place / "states" / key, state(f"{name}.{key}"))
    if taken := sorted(spec.parameters.keys() & spec.given("reversal", *SHAPE_KEYS.get(spec.kind, ()))):
        raise (place / "parameters" / taken[0]).error(
            f"the synapse has the key '{taken[0]}' too. Rename this parameter"
        )
    return scope


def _block(text: str, scope: Scope, place: Place) -> Expr:
    """Read the factor by which the target's voltage scales a synapse, as magnesium does NMDA's."""
    block = as_rate(scope.parse(text, place))
    if names_in(block, "state") - {VOLTAGE}:
        raise place.error("can depend on v and on parameters. Put the synapse's own states under 'open'")
    return block


def _warn_of_odd_units(synapse: SynapseType, scope: Scope) -> None:
    filters = list(synapse.filters)
    if "opening" in synapse.formulas:
        change, rate = kinetics(synapse.formulas["opening"], synapse.formulas["closing"])
        filters.append(Filter(f"{synapse.name}.s", "release", change, rate, synapse.place))
    formulas = [*synapse.formulas.values(), *(jump.gain for jump in synapse.jumps.values())]
    formulas += [value for _, value in synapse.on_spike + synapse.on_timer]
    warn_of_odd_units(
        known_units=scope.units_of_states() | {name: known.unit for name, known in synapse.parameters.items()},
        parameters=synapse.parameters,
        filters=filters,
        formulas=[(formula, synapse.place) for formula in formulas],
        texts=synapse.texts,
    )


def compile_synapse(name: str, spec: Synapse, place: Place, shared: Shared | None = None) -> SynapseType:
    """Turn a validated synapse into its formulas. `shared` has the network's own parameters and functions."""
    scope = _scope_of(name, spec, place, shared)
    formulas = {} if spec.block is None else {"block": _block(spec.block, scope, place / "block")}
    learning = read_learning(spec, place, shared)
    response = KINDS[spec.kind](WrittenSynapse(name, spec, place, scope))
    synapse = SynapseType(
        name=name,
        spec=spec,
        place=place,
        formulas=formulas | response.formulas,
        parameters=scope.parameters,
        filters=response.filters,
        jumps=response.jumps,
        on_spike=response.on_spike,
        on_timer=response.on_timer,
        learning=learning,
        texts=scope.parsed,
    )
    _warn_of_odd_units(synapse, scope)
    return synapse
