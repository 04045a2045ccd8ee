"""What each kind of synapse is made from, and what it has to provide. `synapse_types.py` lists the kinds."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from hhstream.config import units
from hhstream.config.cell_schema import Synapse
from hhstream.config.places import Place
from hhstream.errors import suggest
from hhstream.model.diagram import Assignments, Filter, Jump, Parameter, in_sequence, parameter
from hhstream.model.scope import Scope
from hhstream.model.symbolic.expression import Expr


@dataclass(frozen=True)
class WrittenSynapse:
    """A synapse as the user wrote it, with the scope of its formulas."""

    name: str
    spec: Synapse
    place: Place
    scope: Scope

    def own(self, key: str) -> str:
        """Return the name that one of its states or parameters has in a cell."""
        return f"{self.name}.{key}"

    @property
    def output(self) -> str:
        """The name of its conductance or current."""
        return self.own("i" if self.spec.current_based else "g")

    def number(self, key: str, unit: units.Unit, sign: Literal["any", "non-negative", "positive"] = "any") -> Expr:
        """Make a parameter of a key that holds a number in `unit`, so that another value needs no other kernel."""
        value = units.Quantity(getattr(self.spec, key))
        self.scope.parameters[self.own(key)] = Parameter(value, unit, self.place / key, sign)
        return parameter(self.own(key))

    def time_constant(self, key: str) -> Expr:
        """Make a parameter of a key that holds a time above 0, in ms."""
        return self.number(key, units.MS, "positive")


@dataclass(frozen=True)
class Response:
    """How a synapse opens.

    One that spikes drive has `filters`, and the formula `open` in their states. If it is linear, it has `jumps`:
    the weights that arrive are added to those filters. Otherwise it has `on_spike`, and maybe `on_timer`.
    """

    formulas: dict[str, Expr] = field(default_factory=dict)
    filters: tuple[Filter, ...] = ()  # if it is linear, each comes after those that feed it
    jumps: dict[str, Jump] = field(default_factory=dict)  # by filter
    on_spike: Assignments = ()
    on_timer: Assignments = ()


def read_assignments(
    written: Mapping[str, str],
    states: Mapping[str, str],
    scope: Scope,
    place: Place,
    known_units: Mapping[str, units.Unit],
) -> Assignments:
    """Read assignments that happen one after another. Each is a formula, or one quantity.

    `states` maps the names that they may set to the full ones, and `known_units` has the units of some of those.
    """
    assignments = []
    for name, text in written.items():
        if name not in states:
            raise (place / name).error(f"unknown state '{name}'. {suggest(name, states)}")
        assignments.append((states[name], scope.parse(text, place / name, known_units.get(name, units.PLAIN))))
    return in_sequence(assignments)
