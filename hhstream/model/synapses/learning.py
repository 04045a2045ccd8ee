"""From a synapse's `learning` to the formulas that change each connection's weight."""

from dataclasses import dataclass

from hhstream.config import units
from hhstream.config.cell_schema import Synapse
from hhstream.config.places import Place
from hhstream.model.diagram import Assignments, Parameter, state
from hhstream.model.odd_units import warn_of_odd_units
from hhstream.model.scope import Scope, Shared
from hhstream.model.synapses.response import read_assignments

WEIGHT = "weight"


@dataclass(frozen=True)
class LearningRule:
    """Its formulas are in the states WEIGHT and the traces."""

    traces: dict[str, float]  # their time constants, in ms
    on_pre: Assignments
    on_post: Assignments
    parameters: dict[str, Parameter]


def read_learning(spec: Synapse, place: Place, shared: Shared | None) -> LearningRule | None:
    """Return the rule of the synapse at `place`, if it has one. It may use the synapse's parameters and definitions."""
    if spec.learning is None:
        return None
    rule, at = spec.learning, place / "learning"
    scope = Scope(shared)
    scope.declare_own(spec.parameters, spec.define, place)
    scope.declare(WEIGHT, at, state(WEIGHT))
    for name in rule.traces:
        scope.declare(name, at / "traces" / name, state(name))

    states = {name: name for name in [WEIGHT, *rule.traces]}
    known_units = {WEIGHT: units.CURRENT if spec.current_based else units.CONDUCTANCE}
    on_pre = read_assignments(rule.on_pre, states, scope, at / "on_pre", known_units)
    on_post = read_assignments(rule.on_post, states, scope, at / "on_post", known_units)
    warn_of_odd_units(
        known_units=scope.units_of_states() | {name: known.unit for name, known in scope.parameters.items()},
        parameters=scope.parameters,
        filters=[],
        formulas=[(value, at) for _, value in on_pre + on_post],
        texts=scope.parsed,
    )
    return LearningRule(traces=dict(rule.traces), on_pre=on_pre, on_post=on_post, parameters=scope.parameters)
