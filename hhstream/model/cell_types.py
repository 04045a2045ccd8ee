"""From a cell file's channels, gates and filters to a diagram."""

from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

from hhstream.config import cell_schema, units
from hhstream.config.document import read_yaml
from hhstream.config.loading import validate
from hhstream.config.places import Place, Problems
from hhstream.model.diagram import VOLTAGE, Diagram, Filter, Parameter, as_rate, kinetics, parameter, relaxation, state
from hhstream.model.expression import Expr, hold, is_constant, product
from hhstream.model.scope import Scope

_BUILT_IN = Path(__file__).with_name("cells")


@dataclass(frozen=True)
class Conductance:
    """A path through the membrane, in mS/cm2 and mV."""

    value: Expr
    reversal: Expr

    @property
    def current(self) -> Expr:
        """The outward current, in uA/cm2."""
        return self.value * (state(VOLTAGE) - self.reversal)


@dataclass(frozen=True)
class CellType:
    """A cell's own filters, and its channels. The voltage filter comes once the synapses are known."""

    diagram: Diagram
    channels: dict[str, Conductance]
    place: Place
    formulas: tuple[str, ...]  # as the user wrote them

    @property
    def is_excitable(self) -> bool:
        """Whether some channel opens and closes."""
        return not all(is_constant(channel.value) for channel in self.channels.values())


class _CellBuilder:
    def __init__(self, cell: cell_schema.Cell, place: Place) -> None:
        self.cell, self.place = cell, place
        self.diagram, self.scope, self.problems = Diagram(), Scope(), Problems()

    def add_parameter(self, name: str, new: Parameter) -> None:
        self.scope.declare(name, new.place, parameter(name))
        self.diagram.parameters[name] = new

    def declare_reversal(self, name: str, text: str, place: Place) -> None:
        """A plain voltage is a parameter, which populations can set; an expression is not."""
        try:
            voltage = units.parse_quantity(text)
            voltage.to(units.MV)
        except ValueError:
            self.scope.declare(name, place, lambda: hold(self.scope.parse(text, place, units.MV)))
        else:
            self.add_parameter(name, Parameter(voltage, units.MV, place))

    def declare_names(self) -> None:
        cell, place, scope = self.cell, self.place, self.scope
        if cell.channels:
            scope.declare(VOLTAGE, place / "channels", state(VOLTAGE))
            capacitance = Parameter(cell.capacitance, units.CAPACITANCE, place / "capacitance", "positive")
            self.add_parameter("capacitance", capacitance)
        for name, value in cell.parameters.items():
            self.add_parameter(name, Parameter(value, units.working_unit(value.unit), place / "parameters" / name))
        for name, text in cell.define.items():
            scope.declare(name, place / "define" / name, partial(scope.parse, text, place / "define" / name))
        for name in cell.filters:
            scope.declare(name, place / "filters" / name, state(name))
        for name, channel in cell.channels.items():
            at = place / "channels" / name
            peak = Parameter(channel.conductance, units.CONDUCTANCE, at / "conductance", "non-negative")
            self.add_parameter(f"{name}.conductance", peak)
            self.declare_reversal(f"{name}.reversal", channel.reversal, at / "reversal")
            scope.declare(f"{name}.current", at, partial(lambda name: self.conductance(name).current, name))
            for key, gate in channel.gates.items():
                meaning = partial(self.steady, gate, at / "gates" / key) if gate.instant else state(f"{name}.{key}")
                scope.declare(f"{name}.{key}", at / "gates" / key, meaning)

    def formula(self, gate: cell_schema.Gate, place: Place, key: str) -> Expr:
        unit = {"tau": units.MS, "steady": None}.get(key, units.PER_MS)
        return as_rate(self.scope.parse(getattr(gate, key), place / key, unit))

    def rates(self, gate: cell_schema.Gate, place: Place) -> tuple[Expr, Expr]:
        alpha, beta = self.formula(gate, place, "alpha"), self.formula(gate, place, "beta")
        require_positive(alpha + beta, place, "alpha + beta")
        return alpha, beta

    def steady(self, gate: cell_schema.Gate, place: Place) -> Expr:
        if gate.steady is not None:
            return hold(self.formula(gate, place, "steady"))
        alpha, beta = self.rates(gate, place)
        return hold(alpha / (alpha + beta))

    def conductance(self, name: str) -> Conductance:
        gates = self.cell.channels[name].gates
        opened = hold(product((self.scope[f"{name}.{key}"], gate.power) for key, gate in gates.items()))
        return Conductance(parameter(f"{name}.conductance") * opened, self.scope[f"{name}.reversal"])

    def add_gate(self, name: str, gate: cell_schema.Gate, place: Place) -> None:
        if gate.instant:
            self.diagram.expose(name, self.scope[name])
        elif gate.alpha is not None:
            change, rate = kinetics(*self.rates(gate, place))
            self.diagram.add(Filter(name, "gate", change, rate, place, tau=1 / rate))
        else:
            tau = require_positive(self.formula(gate, place, "tau"), place / "tau", "tau")
            change, rate = relaxation(self.formula(gate, place, "steady"), tau)
            self.diagram.add(Filter(name, "gate", change, rate, place / "tau", tau))

    def add_filter(self, name: str, spec: cell_schema.Filter, place: Place) -> None:
        tau = require_positive(self.scope.parse(spec.tau, place / "tau", units.MS), place / "tau", "tau")
        change, rate = relaxation(self.scope.parse(spec.input, place / "input"), tau)
        self.diagram.add(Filter(name, "filter", change, rate, place / "tau", tau, spec.guess, spec.min))

    def build(self) -> CellType:
        self.declare_names()
        for name in self.cell.define:
            with self.problems.collect():
                self.diagram.expose(name, self.scope[name])
        for name, channel in self.cell.channels.items():
            for key, gate in channel.gates.items():
                with self.problems.collect():
                    self.add_gate(f"{name}.{key}", gate, self.place / "channels" / name / "gates" / key)
        for name, spec in self.cell.filters.items():
            with self.problems.collect():
                self.add_filter(name, spec, self.place / "filters" / name)
        self.problems.report()
        for name in self.cell.channels:
            self.diagram.expose(f"{name}.current", self.scope[f"{name}.current"], units.CURRENT)
        channels = {name: self.conductance(name) for name in self.cell.channels}
        return CellType(self.diagram, channels, self.place, tuple(self.scope.parsed))


def require_positive(expr: Expr, place: Place, what: str) -> Expr:
    """Refuse a plain number that is not positive. Other formulas are checked once they have values."""
    if expr.op == "number" and expr.value <= 0:
        raise place.error(f"{what} must be positive, but is {expr.value:g}")
    return expr


def compile_cell(cell: cell_schema.Cell, place: Place) -> CellType:
    """Turn a validated cell into its diagram."""
    return _CellBuilder(cell, place).build()


def built_in_names() -> list[str]:
    return sorted(path.stem for path in _BUILT_IN.glob("*.yaml"))


@cache
def built_in_cell(name: str) -> CellType:
    """Read one of the cell files that come with the package."""
    document = read_yaml(_BUILT_IN / f"{name}.yaml")
    return compile_cell(validate(cell_schema.Cell, document), document.root)
