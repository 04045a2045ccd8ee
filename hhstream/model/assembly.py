"""Joining a cell type with the synapses and inputs on it into the diagram of one population."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from hhstream.config import units
from hhstream.config.places import Place
from hhstream.errors import suggest
from hhstream.model.cells.cell_types import CellType, Conductance
from hhstream.model.cells.linearising import as_filter
from hhstream.model.diagram import (
    CLAMP_ON,
    CLAMP_RESISTANCE,
    CLAMP_VOLTAGE,
    GAP,
    INJECTED,
    OWN,
    VOLTAGE,
    Diagram,
    Filter,
    Parameter,
    SpikeRule,
    Terminal,
    in_sequence,
    kinetics,
    parameter,
    state,
)
from hhstream.model.scope import Scope, Shared
from hhstream.model.symbolic.expression import ZERO, Expr, call, hold, names_in, substitute, symbol, total
from hhstream.model.synapses.synapse_types import SynapseType


@dataclass(frozen=True)
class SpikeSettings:
    """A population's `spike`, with its reset still as text."""

    falling: bool
    reset: Mapping[str, str]
    place: Place


@dataclass
class Wiring:
    """What acts on a population's cells, and what they act on."""

    incoming: list[SynapseType] = field(default_factory=list)
    outgoing: list[SynapseType] = field(default_factory=list)  # graded ones only
    driven: set[str] = field(default_factory=set)  # INJECTED, the ports of a clamp, and names of parameters
    spike: SpikeSettings | None = None
    in_cable: bool = False
    holds_capacitance: bool = False  # in a cable; one of a compartment's mechanisms does
    shared: Shared = field(default_factory=Shared)


def scope_of(diagram: Diagram, shared: Shared) -> Scope:
    """Return a scope in which formulas can name all that the diagram can record."""
    scope = Scope(shared)
    for name, value in diagram.variables.items():
        scope.declare(name, shared.place / "variables" / name / "", value)
    return scope


def _add_parameters(diagram: Diagram, synapse: SynapseType, formulas: Iterable[Expr]) -> None:
    """Give the diagram those of a synapse's parameters that these formulas name."""
    used: set[str] = set()
    for formula in formulas:
        used |= names_in(formula, "parameter")
    diagram.parameters |= {name: known for name, known in synapse.parameters.items() if name in used}


def _add_synapse(diagram: Diagram, synapse: SynapseType) -> Expr:
    """Add what turns a synapse's input into a conductance or a current, and return that, with its block."""
    opened = symbol("received", synapse.name)
    if synapse.adds_up:
        for each in synapse.filters:
            diagram.add(each, None if synapse.spec.kind == "kinetic" else synapse.weight_unit)
        diagram.jumps |= synapse.jumps
        opened = hold(synapse.formulas["open"])
        changes = [each.change for each in synapse.filters]
        gains = [jump.gain for jump in synapse.jumps.values()]
        _add_parameters(diagram, synapse, [opened, *changes, *gains])
    if synapse.output not in diagram.variables:
        diagram.expose(synapse.output, opened, synapse.weight_unit)
    if not synapse.spec.block:
        return opened
    _add_parameters(diagram, synapse, [synapse.formulas["block"]])
    return hold(opened * hold(synapse.formulas["block"]))


def _voltage_filter(cell: CellType, conductances: list[Conductance], inward: Expr) -> Filter:
    """Return  C dv/dt = inward - Σ g (v - E) - the channels' own currents,  as a filter. Currents are in uA/cm2.

    That is eq. 46 of the paper: tau = C / G, and the input is the voltage at which the currents balance.
    """
    capacitance = parameter("capacitance")
    rate = total(path.value / capacitance for path in conductances)
    drive = inward / capacitance + total(path.value * path.reversal / capacitance for path in conductances)
    change = drive - rate * OWN
    for current in cell.currents.values():
        own_change, own_rate = as_filter(-current / capacitance, state(VOLTAGE))
        change = change + own_change
        rate = rate + own_rate
    return Filter(VOLTAGE, "voltage", change, rate, cell.place, initial=cell.initial_voltage)


def _clamp_current(voltage: Filter) -> Expr:
    """What the clamp injects. An ideal one supplies the ionic current; its capacitive current is left out."""
    on, command, resistance = (symbol("input", name) for name in (CLAMP_ON, CLAMP_VOLTAGE, CLAMP_RESISTANCE))
    ionic = -parameter("capacitance") * voltage.derivative
    return call("where", call("lt", 0, resistance), (command - state(VOLTAGE)) / resistance, on * ionic)


def _spike_rule(diagram: Diagram, settings: SpikeSettings, shared: Shared) -> SpikeRule:
    """Parse a population's reset, whose formulas may name all that the diagram can record."""
    scope = scope_of(diagram, shared)
    assignments = []
    states = [name for name, each in diagram.filters.items() if not each.scheme]
    for name, text in settings.reset.items():
        place = settings.place / "reset" / name
        if name not in states:
            what = (
                "a state of a kinetic scheme cannot be reset" if name in diagram.filters else f"unknown state '{name}'"
            )
            raise place.error(f"{what}. {suggest(name, states)}")
        assignments.append((name, scope.parse(text, place, diagram.units.get(name, units.PLAIN))))
    diagram.parameters |= scope.parameters
    return SpikeRule(settings.falling, in_sequence(assignments))


def _drive_parameters(diagram: Diagram, driven: set[str]) -> None:
    """Have all formulas read the `driven` parameters as inputs, which change with time."""
    swap = {parameter(name).value: symbol("input", name) for name in driven & diagram.parameters.keys()}
    diagram.filters |= {name: each.with_symbols(swap) for name, each in diagram.filters.items()}
    diagram.variables |= {name: substitute(value, swap) for name, value in diagram.variables.items()}
    if diagram.spike:
        reset = tuple((name, substitute(value, swap)) for name, value in diagram.spike.reset)
        diagram.spike = replace(diagram.spike, reset=reset)


def assemble(cell: CellType, wiring: Wiring) -> Diagram:
    """Build the diagram of a population."""
    own = cell.diagram
    diagram = Diagram(dict(own.filters), dict(own.parameters), dict(own.variables), dict(own.units))
    diagram.terminal = own.terminal
    diagram.clamped = CLAMP_ON in wiring.driven
    diagram.in_cable = wiring.in_cable
    diagram.holds_capacitance = wiring.holds_capacitance
    diagram.has_own_currents = bool(cell.currents)
    conductances = list(cell.channels.values())
    channels = {*cell.channels, *cell.currents}
    inward = symbol("input", INJECTED) if INJECTED in wiring.driven else ZERO
    if cell.has_voltage and "input" not in channels:
        diagram.expose("input.current", inward, units.CURRENT)
    for synapse in [*wiring.incoming, *wiring.outgoing]:
        if synapse.name in channels:
            raise synapse.place.error(f"'{synapse.name}' is also a channel of a cell that it joins. Rename one")
    if any(synapse.spec.kind == "gap" for synapse in wiring.incoming):
        inward += symbol("received", GAP)
    for synapse in wiring.incoming:
        if synapse.spec.kind == "gap":
            continue
        name = synapse.name
        opened = _add_synapse(diagram, synapse)
        if synapse.spec.reversal is None:
            inward += opened
            outward = -opened
        else:
            reversal = Parameter(units.Quantity(synapse.spec.reversal), units.MV, synapse.place / "reversal")
            diagram.parameters[f"{name}.reversal"] = reversal
            conductances.append(Conductance(opened, parameter(f"{name}.reversal")))
            outward = conductances[-1].current
        diagram.expose(f"{name}.current", outward, units.CURRENT)
    for synapse in wiring.outgoing:
        change, rate = kinetics(synapse.formulas["opening"], synapse.formulas["closing"])
        diagram.add(Filter(f"{synapse.name}.s", "release", change, rate, synapse.place, tau=1 / rate))
        _add_parameters(diagram, synapse, [change])
    if cell.has_voltage:
        diagram.add(_voltage_filter(cell, conductances, inward), units.MV)
    if diagram.clamped:
        diagram.expose("clamp.current", _clamp_current(diagram.filters[VOLTAGE]), units.CURRENT)
    for name, known in diagram.parameters.items():
        diagram.expose(name, parameter(name), known.unit)
    if cell.has_voltage and wiring.spike:
        diagram.spike = _spike_rule(diagram, wiring.spike, wiring.shared)
    _drive_parameters(diagram, wiring.driven)
    return diagram


def terminal_type(synapse: SynapseType, channel: str) -> CellType:
    """Return a kinetic synapse's presynaptic side, as a kind of cell. `channel` names the spikes that it takes."""
    terminal = Terminal(channel, synapse.name, synapse.on_spike, synapse.formulas["open"], synapse.on_timer)
    diagram = Diagram(terminal=terminal)
    for each in synapse.filters:
        diagram.add(each)
    starts = [each.initial or ZERO for each in synapse.filters]
    formulas = [
        synapse.formulas["open"],
        *starts,
        *(x.change for x in synapse.filters),
        *(value for _, value in (*synapse.on_spike, *synapse.on_timer)),
    ]
    _add_parameters(diagram, synapse, formulas)
    return CellType(diagram, {}, {}, synapse.place)
