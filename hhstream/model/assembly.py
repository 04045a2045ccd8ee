"""Joining a cell type with the synapses on it into the diagram of one population."""

from collections.abc import Collection
from dataclasses import dataclass, replace

from hhstream.config import units
from hhstream.config.cell_schema import TIME_CONSTANTS, Synapse
from hhstream.config.places import Place
from hhstream.model.cell_types import CellType, Conductance, require_positive
from hhstream.model.diagram import (
    GAP,
    INJECTED,
    OWN,
    VOLTAGE,
    Diagram,
    Filter,
    Parameter,
    as_rate,
    kinetics,
    parameter,
    relaxation,
    state,
)
from hhstream.model.expression import ZERO, Expr, call, hold, substitute, symbol, total
from hhstream.model.scope import Scope


@dataclass(frozen=True)
class SynapseType:
    """A synapse's settings, with its formulas parsed."""

    name: str
    spec: Synapse
    place: Place
    formulas: dict[str, Expr]  # block, opening and closing, where it has them

    @property
    def weight_unit(self) -> units.Unit:
        return units.CURRENT if self.spec.current_based else units.CONDUCTANCE


def compile_synapse(name: str, spec: Synapse, place: Place) -> SynapseType:
    scope = Scope()
    scope.declare(VOLTAGE, place, state(VOLTAGE))
    formulas = {
        key: as_rate(scope.parse(getattr(spec, key), place / key, None if key == "block" else units.PER_MS))
        for key in spec.given("block", "opening", "closing")
    }
    if spec.kind == "graded":
        require_positive(formulas["opening"] + formulas["closing"], place, "opening + closing")
    return SynapseType(name, spec, place, formulas)


def _add_spiking_synapse(diagram: Diagram, synapse: SynapseType) -> Expr:
    """Add the filters that turn arrivals into a conductance or a current, and return that output."""
    name, spec, place = synapse.name, synapse.spec, synapse.place
    taus = []
    for key in TIME_CONSTANTS[spec.kind]:
        default = units.Quantity(getattr(spec, key))
        diagram.parameters[f"{name}.{key}"] = Parameter(default, units.MS, place / key, "positive")
        taus.append(parameter(f"{name}.{key}"))
    rise, decay = taus[0], taus[-1]
    output = first = f"{name}.{'i' if spec.current_based else 'g'}"
    feed = ZERO
    if spec.kind != "exponential":
        # Two filters in series. The gain exp(peak time / rise) makes the weight the peak, and this
        # form of it holds when the two time constants are equal too.
        first = f"{name}.x"
        diagram.add(Filter(first, "synapse", *relaxation(ZERO, rise), place), synapse.weight_unit)
        feed = call("exp", 1 / call("exprel", call("log", rise / decay))) * state(first)
    diagram.add(Filter(output, "synapse", *relaxation(feed, decay), place), synapse.weight_unit)
    diagram.jumps[first] = name
    return state(output)


def _voltage_filter(cell: CellType, conductances: list[Conductance], inward: Expr) -> Filter:
    """Eq. 46 of the paper: tau = C / G, and the input is the voltage at which the currents balance."""
    capacitance = parameter("capacitance")
    rate = total(path.value / capacitance for path in conductances)
    drive = inward / capacitance + total(path.value * path.reversal / capacitance for path in conductances)
    return Filter(VOLTAGE, "voltage", drive - rate * OWN, rate, cell.place)


def _drive_parameters(diagram: Diagram, driven: Collection[str]) -> None:
    swap = {parameter(name).value: symbol("input", name) for name in driven if name != INJECTED}
    for name, old in diagram.filters.items():
        change, rate = substitute(old.change, swap), substitute(old.rate, swap)
        diagram.filters[name] = replace(old, change=change, rate=rate, tau=old.tau and substitute(old.tau, swap))
    diagram.variables.update({name: substitute(value, swap) for name, value in diagram.variables.items()})


def assemble(
    cell: CellType, incoming: Collection[SynapseType], outgoing: Collection[SynapseType], driven: Collection[str]
) -> Diagram:
    """Build the diagram of a population.

    `incoming` are the synapses on its cells, `outgoing` the graded ones that its cells drive, and
    `driven` the inputs that change in time: INJECTED, or names of parameters.
    """
    own = cell.diagram
    diagram = Diagram(dict(own.filters), dict(own.parameters), dict(own.variables), dict(own.units))
    conductances = list(cell.channels.values())
    inward = symbol("input", INJECTED) if INJECTED in driven else ZERO
    if cell.channels and "input" not in cell.channels:
        diagram.expose("input.current", inward, units.CURRENT)
    for synapse in [*incoming, *outgoing]:
        if synapse.name in cell.channels:
            raise synapse.place.error(f"'{synapse.name}' is also a channel of a cell that it joins. Rename one")
    if any(synapse.spec.kind == "gap" for synapse in incoming):
        inward += symbol("received", GAP)
    for synapse in incoming:
        name, spec = synapse.name, synapse.spec
        if spec.kind == "gap":
            continue
        opened = _add_spiking_synapse(diagram, synapse) if spec.spiking else symbol("received", name)
        opened = hold(opened * hold(synapse.formulas["block"])) if spec.block else opened
        if spec.reversal is None:
            inward += opened
            outward = -opened
        else:
            reversal = Parameter(units.Quantity(spec.reversal), units.MV, synapse.place / "reversal")
            diagram.parameters[f"{name}.reversal"] = reversal
            conductances.append(Conductance(opened, parameter(f"{name}.reversal")))
            outward = conductances[-1].current
        if spec.spiking:
            diagram.expose(f"{name}.current", outward, units.CURRENT)
    for synapse in outgoing:
        change, rate = kinetics(synapse.formulas["opening"], synapse.formulas["closing"])
        diagram.add(Filter(f"{synapse.name}.s", "release", change, rate, synapse.place, tau=1 / rate))
    if cell.channels:
        diagram.add(_voltage_filter(cell, conductances, inward), units.MV)
    for name, known in diagram.parameters.items():
        diagram.expose(name, parameter(name), known.unit)
    _drive_parameters(diagram, driven)
    return diagram
