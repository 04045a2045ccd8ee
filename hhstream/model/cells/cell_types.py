"""From a cell file's channels, gates, filters and states to a diagram."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial

from hhstream.config import cell_schema, units
from hhstream.config.extending import built_in_document
from hhstream.config.loading import validate
from hhstream.config.places import Place, Problems
from hhstream.model.cells.channel_noise import NoisyChannel, Subunits, noisy_channel
from hhstream.model.cells.gates import GateReader, require_positive
from hhstream.model.cells.kinetic_schemes import filters_of
from hhstream.model.cells.linearising import as_filter
from hhstream.model.diagram import VOLTAGE, Diagram, Filter, Parameter, parameter, relaxation, state
from hhstream.model.odd_units import warn_of_odd_units
from hhstream.model.scope import Scope, Shared
from hhstream.model.symbolic.expression import ZERO, Expr, hold, is_constant, names_in, product, substitute, total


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
    currents: dict[str, Expr]  # outward, of the channels that are not ohmic. That of VOLTAGE is the user's own dv/dt
    place: Place
    formulas: tuple[str, ...] = ()  # as the user wrote them
    initial_voltage: Expr | None = None

    @property
    def has_voltage(self) -> bool:
        return "capacitance" in self.diagram.parameters and bool(self.channels or self.currents)

    @property
    def is_excitable(self) -> bool:
        """Whether some channel opens and closes."""
        gates = (each for each in self.diagram.filters.values() if each.kind in ("gate", "scheme"))
        return any(gates) or not all(is_constant(channel.value) for channel in self.channels.values())

    def switches(self) -> list[str]:
        """Return the parameters that turn a whole channel off, or stop a state, when they are 0."""
        paths = [*(channel.value for channel in self.channels.values()), *self.currents.values()]
        factors = {factor.value.name for path in paths for factor in _plain_factors(path)}
        for change in (each.change for each in self.diagram.filters.values() if each.kind == "state"):
            factors |= {factor.value.name for factor in _plain_factors(change)}
        return [name for name in self.diagram.parameters if name in factors and name != "capacitance"]

    def without(self, switches: Collection[str]) -> "CellType":
        """Return the cell that is left when these parameters are 0. A channel that is off loses its gates."""
        zeros = {parameter(name).value: ZERO for name in switches}
        channels = {name: replace(x, value=substitute(x.value, zeros)) for name, x in self.channels.items()}
        currents = {name: substitute(current, zeros) for name, current in self.currents.items()}
        off = {name for name, channel in channels.items() if channel.value is ZERO}
        off |= {name for name, current in currents.items() if current is ZERO}
        filters = {name: each.with_symbols(zeros) for name, each in self.diagram.filters.items()}

        stopped = {name for name, each in filters.items() if each.change is ZERO}
        stopped -= {name for name, each in self.diagram.filters.items() if each.change is ZERO}
        membrane_current = total([*(channel.current for channel in channels.values()), *currents.values()])
        kept = {name for name in filters if _channel_of(name) not in off} - stopped
        kept = _with_all_that_they_read(kept | names_in(membrane_current, "state"), filters)

        variables = {name: substitute(value, zeros) for name, value in self.diagram.variables.items()}
        diagram = replace(
            self.diagram,
            filters={name: each for name, each in filters.items() if name in kept},
            variables={name: value for name, value in variables.items() if names_in(value, "state") <= kept},
        )
        return replace(self, diagram=diagram, channels=channels, currents=currents)


def _channel_of(state_name: str) -> str:
    """Return the channel in a name such as "na.m", or "na state 3" of a noisy one."""
    return state_name.replace(" ", ".").partition(".")[0]


def _with_all_that_they_read(states: set[str], filters: Mapping[str, Filter]) -> set[str]:
    """Return these states, the voltage, and every state that they depend on, however indirectly."""
    found = {VOLTAGE}
    waiting = list(states)
    while waiting:
        name = waiting.pop()
        if name not in found:
            found.add(name)
            waiting += names_in(filters[name].change, "state")
    return found


def _plain_factors(expr: Expr) -> list[Expr]:
    """Return the parameters that multiply all of `expr`."""
    if expr.op == "hold" or (expr.op == "sum" and len(expr.args) == 1 and not expr.value[0]):
        return _plain_factors(expr.args[0])
    if expr.op == "product":
        return [x for arg, power in zip(expr.args, expr.value, strict=True) if power > 0 for x in _plain_factors(arg)]
    return [expr] if expr.op == "symbol" and is_constant(expr) else []


class _CellBuilder:
    """Declares all of a cell's names first, so that its formulas can use them in any order, and then reads those."""

    def __init__(self, cell: cell_schema.Cell, place: Place, shared: Shared | None) -> None:
        self.cell = cell
        self.place = place
        self.scope = Scope(shared)
        self.problems = Problems()
        self.diagram = Diagram(parameters=self.scope.parameters)
        self.gates: dict[str, dict[str, GateReader]] = {name: {} for name in cell.channels}  # by channel and gate
        for name, channel in cell.channels.items():
            for key, gate in channel.gates.items():
                at = place / "channels" / name / "gates" / key
                self.gates[name][key] = GateReader(f"{name}.{key}", gate, at, self.scope)
        self.noisy_channel = cache(self._noisy_channel)

    def declare_value(self, name: str, text: str, unit: units.Unit, place: Place) -> None:
        """A plain quantity is a parameter, which populations can set; an expression is not."""
        quantity = self.scope.quantity(text, place)
        if quantity is None:
            self.scope.declare(name, place, lambda: hold(self.scope.parse(text, place, unit)))
        else:
            self.scope.declare_parameter(
                name, Parameter(quantity, unit, place, "any" if unit is units.MV else "non-negative")
            )

    def declare_channel(self, name: str, channel: cell_schema.Channel, place: Place) -> None:
        """Declare CHANNEL.conductance, .reversal, .count and .current, and the channel's gates."""
        if channel.conductance is not None and channel.reversal is not None:
            self.declare_value(f"{name}.conductance", channel.conductance, units.CONDUCTANCE, place / "conductance")
            self.declare_value(f"{name}.reversal", channel.reversal, units.MV, place / "reversal")
        if channel.count is not None:
            self.scope.declare_parameter(
                f"{name}.count", Parameter(channel.count, units.PLAIN, place / "count", "positive")
            )
        self.scope.declare(f"{name}.current", place, partial(self.current, name))
        for gate in self.gates[name].values():
            self.scope.declare(gate.name, gate.place, partial(self.gate_value, name, gate))
            for key in gate.scheme_states:
                self.scope.declare(key, gate.place, partial(self.share, name, key))

    def declare_names(self) -> None:
        """Declare everything that a formula of this cell may name."""
        cell, place, scope = self.cell, self.place, self.scope
        if cell.has_voltage:
            scope.declare(VOLTAGE, place / "channels", state(VOLTAGE))
            scope.declare_parameter(
                "capacitance", Parameter(cell.capacitance, units.CAPACITANCE, place / "capacitance", "positive")
            )
        scope.declare_functions(cell.functions, place / "functions")
        scope.declare_own(cell.parameters, cell.define, place)
        for name in cell.filters:
            scope.declare(name, place / "filters" / name, state(name))
        for name in cell.states:
            if name != VOLTAGE:
                scope.declare(name, place / "states" / name, state(name))
        for name, channel in cell.channels.items():
            self.declare_channel(name, channel, place / "channels" / name)

    def is_noisy(self, channel: str) -> bool:
        return self.cell.channels[channel].count is not None

    def _noisy_channel(self, name: str) -> NoisyChannel:
        gates: dict[str, Subunits] = {key: x.subunits() for key, x in self.gates[name].items() if not x.spec.instant}
        place = self.place / "channels" / name / "count"
        if not gates:
            raise place.error("only a channel that opens and closes can be noisy. Give it a gate that is not instant")
        with place.blame():
            return noisy_channel(name, gates, parameter(f"{name}.count"))

    def share(self, channel: str, name: str) -> Expr:
        """Return the share of a gate's subunits that are in the state `name`."""
        return self.noisy_channel(channel).shares[name] if self.is_noisy(channel) else state(name)

    def gate_value(self, channel: str, gate: GateReader) -> Expr:
        """Return the share of a gate's subunits that are open."""
        if gate.spec.instant:
            return gate.steady()
        return hold(total(self.share(channel, name) for name in gate.open_states))

    def opened(self, name: str) -> Expr:
        """Return the share of a channel that is open: the product of its gates, each to its power."""
        gates = [gate for gate in self.gates[name].values() if gate.spec.instant or not self.is_noisy(name)]
        plain = product((self.scope[gate.name], gate.spec.power) for gate in gates)
        return hold(plain * self.noisy_channel(name).open if self.is_noisy(name) else plain)

    def conductance(self, name: str) -> Conductance:
        return Conductance(self.scope[f"{name}.conductance"] * self.opened(name), self.scope[f"{name}.reversal"])

    def current(self, name: str) -> Expr:
        """Return a channel's outward current, in uA/cm2."""
        text, place = self.cell.channels[name].current, self.place / "channels" / name / "current"
        if text is None:
            return self.conductance(name).current
        return hold(self.scope.parse(text, place, units.CURRENT) * self.opened(name))

    def add_channel(self, name: str) -> None:
        """Add the states of a channel's gates to the diagram, and let them be recorded."""
        if self.is_noisy(name):
            for each in filters_of(self.noisy_channel(name).scheme, self.place / "channels" / name):
                self.diagram.filters[each.name] = each
        for gate in self.gates[name].values():
            with self.problems.collect():
                if not (gate.spec.instant or self.is_noisy(name)):
                    self.diagram.filters |= {each.name: each for each in gate.filters()}
                for key in [gate.name, *gate.scheme_states]:
                    self.diagram.expose(key, self.scope[key])

    def add_filter(self, name: str, spec: cell_schema.Filter, place: Place) -> None:
        """Add a state y with  tau dy/dt = input - y."""
        tau = require_positive(self.scope.parse(spec.tau, place / "tau", units.MS), place / "tau", "tau")
        change, rate = relaxation(self.scope.parse(spec.input, place / "input"), tau)
        self.diagram.add(Filter(name, "filter", change, rate, place / "tau", tau=tau, guess=spec.guess, least=spec.min))

    def build(self) -> CellType:
        """Read every formula, and report all their faults together."""
        self.declare_names()
        currents = {}
        initial_voltage = None
        for name in self.cell.define:
            with self.problems.collect():
                self.diagram.expose(name, self.scope[name])
        for name in self.cell.channels:
            with self.problems.collect():
                self.add_channel(name)
        for name, spec in self.cell.filters.items():
            with self.problems.collect():
                self.add_filter(name, spec, self.place / "filters" / name)
        for name, written in self.cell.states.items():
            with self.problems.collect():
                new = state_filter(name, written, self.scope, self.place / "states" / name)
                if name == VOLTAGE:
                    currents[name] = -parameter("capacitance") * new.derivative  # so that it adds to the channels' own
                    initial_voltage = new.initial
                else:
                    self.diagram.add(new, self.scope.quantity_units.get(new.place / "initial"))
        self.problems.report()
        for name in self.cell.channels:
            self.diagram.expose(f"{name}.current", self.scope[f"{name}.current"], units.CURRENT)
        channels = {name: self.conductance(name) for name, x in self.cell.channels.items() if x.current is None}
        currents |= {name: self.scope[f"{name}.current"] for name in self.cell.channels if name not in channels}
        return CellType(
            diagram=self.diagram,
            channels=channels,
            currents=currents,
            place=self.place,
            formulas=tuple(self.scope.parsed),
            initial_voltage=initial_voltage,
        )


def state_filter(name: str, spec: cell_schema.State, scope: Scope, place: Place) -> Filter:
    """Read a state that is given by its derivative."""
    change, rate = as_filter(scope.parse(spec.derivative, place / "derivative"), state(name))
    unit = units.MV if name == VOLTAGE else units.PLAIN
    initial = None if spec.initial is None else scope.parse(spec.initial, place / "initial", unit)
    if initial and not is_constant(initial):
        raise (place / "initial").error("can depend on parameters only. Leave it out to start at the steady state")
    least, system = (spec.min, spec.system) if isinstance(spec, cell_schema.CellState) else (None, None)
    if system and name == VOLTAGE:
        raise (place / "system").error("the voltage has a solver of its own. Leave this out")
    if least is not None and name == VOLTAGE:
        raise (place / "min").error("the voltage cannot have a least value. Leave this out")
    return Filter(name, "state", change, rate, place, least=least, initial=initial, system=system)


def compile_cell(cell: cell_schema.Cell, place: Place, shared: Shared | None = None) -> CellType:
    """Turn a validated cell into its diagram."""
    compiled = _CellBuilder(cell, place, shared).build()
    if cell.morphology:  # other cells are checked for each population, which may give a parameter another unit
        diagram = compiled.diagram
        paths = [*compiled.currents.values(), *(channel.value for channel in compiled.channels.values())]
        warn_of_odd_units(
            known_units=diagram.units | {name: known.unit for name, known in diagram.parameters.items()},
            parameters=diagram.parameters,
            filters=diagram.filters.values(),
            formulas=[(path, place / "channels") for path in paths],
            texts=compiled.formulas,
        )
    return compiled


@cache
def built_in_cell(name: str) -> CellType:
    """Read one of the cell files that come with the package."""
    document = built_in_document(name)
    return compile_cell(validate(cell_schema.Cell, document), document.root)
