"""One gate of a channel, in any of the forms in which it can be written."""

from dataclasses import dataclass, replace

from hhstream.config import cell_schema, units
from hhstream.config.places import Place
from hhstream.errors import suggest
from hhstream.model.cells.channel_noise import Subunits
from hhstream.model.cells.kinetic_schemes import MOST_STATES, filters_of, traps
from hhstream.model.diagram import Filter, Scheme, Transition, as_rate, kinetics, relaxation
from hhstream.model.scope import Scope
from hhstream.model.symbolic.expression import Expr, hold, is_constant


def require_positive(expr: Expr, place: Place, what: str) -> Expr:
    """Refuse a plain number that is not positive. Other formulas are checked once they have values."""
    if expr.op == "number" and expr.value <= 0:
        raise place.error(f"{what} must be positive, but is {expr.value:g}")
    return expr


@dataclass(frozen=True)
class GateReader:
    """Turns a gate's keys into filters, or into the subunits of a noisy channel."""

    name: str  # CHANNEL.GATE
    spec: cell_schema.Gate
    place: Place
    scope: Scope

    @property
    def scheme_states(self) -> list[str]:
        """The full names of a kinetic scheme's states, in the order of their first mention. Other gates have none."""
        ends = (end for step in self.spec.transitions or () for end in (step.origin, step.to))
        return [f"{self.name}.{end}" for end in dict.fromkeys(ends)]

    @property
    def open_states(self) -> tuple[str, ...]:
        """The states whose sum is the gate's value."""
        if self.spec.open is None:
            return (self.name,)
        known = [name.rpartition(".")[2] for name in self.scheme_states]
        for name in self.spec.open or ("",):
            if name not in known:
                raise (self.place / "open").error(f"unknown state '{name}'. {suggest(name, known)}")
        return tuple(f"{self.name}.{name}" for name in self.spec.open)

    def _formula(self, key: str) -> Expr:
        """Read one key. A quantity there is taken to ms for `tau`, and to 1/ms for a rate."""
        unit = {"tau": units.MS, "steady": None}.get(key, units.PER_MS)
        return as_rate(self.scope.parse(getattr(self.spec, key), self.place / key, unit))

    def _tau(self) -> Expr:
        return require_positive(self._formula("tau"), self.place / "tau", "tau")

    def _rates(self) -> tuple[Expr, Expr]:
        """Return alpha and beta in 1/ms. They are steady/tau and (1 - steady)/tau, if the gate is written so."""
        if self.spec.alpha is None:
            return self._formula("steady") / self._tau(), (1 - self._formula("steady")) / self._tau()
        alpha, beta = self._formula("alpha"), self._formula("beta")
        require_positive(alpha + beta, self.place, "alpha + beta")
        return alpha, beta

    def steady(self) -> Expr:
        """Return the value at which the gate settles: alpha / (alpha + beta)."""
        if self.spec.steady is not None:
            return hold(self._formula("steady"))
        alpha, beta = self._rates()
        return hold(alpha / (alpha + beta))

    def _transition(self, spec: cell_schema.Transition, place: Place) -> Transition:
        if spec.origin == spec.to:
            raise place.error(f"this leads from '{spec.to}' to itself")
        rates = []
        for key in ("forward", "backward"):
            rates.append(as_rate(self.scope.parse(getattr(spec, key), place / key, units.PER_MS)))
            if rates[-1].op == "number" and rates[-1].value < 0:
                raise (place / key).error(f"a rate cannot be negative, but this is {rates[-1].value:g}")
        return Transition(f"{self.name}.{spec.origin}", f"{self.name}.{spec.to}", *rates)

    def _scheme(self) -> Scheme:
        """Read `transitions`, and refuse a scheme with more than one equilibrium."""
        place = self.place / "transitions"
        if not 2 <= len(self.scheme_states) <= MOST_STATES:
            raise place.error(f"a scheme has from 2 to {MOST_STATES} states, but this has {len(self.scheme_states)}")
        steps = (self._transition(step, place / number) for number, step in enumerate(self.spec.transitions or ()))
        scheme = Scheme(self.name, tuple(self.scheme_states), tuple(steps))
        if len(groups := traps(scheme)) > 1:
            listed = " nor ".join(", ".join(name.rpartition(".")[2] for name in group) for group in groups)
            raise place.error(
                f"the scheme '{self.name}' has no unique equilibrium: a channel can leave neither {listed}. "
                "Check the names of the states, or add a transition"
            )
        return scheme

    def _starts(self) -> dict[str, Expr]:
        """Read the initial values of a scheme's states, by their full names."""
        known = [name.rpartition(".")[2] for name in self.scheme_states]
        starts = {}
        for name, formula in self.spec.initial.items():
            place = self.place / "initial" / name
            if name not in known:
                raise place.error(f"unknown state '{name}'. {suggest(name, known)}")
            starts[f"{self.name}.{name}"] = start = self.scope.parse(formula, place, units.PLAIN)
            if not is_constant(start):
                raise place.error("can depend on parameters only. Leave it out to start at the equilibrium")
        return starts

    def filters(self) -> list[Filter]:
        """Return the gate's states. Each form in which a gate can be written has a branch here."""
        if self.spec.transitions is not None:
            starts = self._starts()
            return [replace(each, initial=starts.get(each.name)) for each in filters_of(self._scheme(), self.place)]
        if self.spec.alpha is not None:
            change, rate = kinetics(*self._rates())
            return [Filter(self.name, "gate", change, rate, self.place, tau=1 / rate)]
        change, rate = relaxation(self._formula("steady"), self._tau())
        return [Filter(self.name, "gate", change, rate, self.place / "tau", self._tau())]

    def subunits(self) -> Subunits:
        """Return the gate as a kinetic scheme, which is how a noisy channel takes it."""
        if self.spec.initial:
            raise (self.place / "initial").error("a channel with a 'count' starts at its equilibrium. Leave this out")
        if self.spec.transitions is not None:
            return Subunits(self._scheme(), self.open_states, self.spec.power)
        closed = f"{self.name} closed"
        alpha, beta = self._rates()
        opening = Transition(closed, self.name, forward=hold(alpha), backward=hold(beta))
        scheme = Scheme(self.name, states=(closed, self.name), transitions=(opening,))
        return Subunits(scheme, self.open_states, self.spec.power)
