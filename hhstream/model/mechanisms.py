"""The membrane of a branched cell as mechanisms, each of which is compiled alone.

Channels meet only through the voltage, unless they share a state such as a calcium concentration. So each group of
channels that share states is a mechanism. It adds its conductance and its current to its compartment, and needs to
know nothing of the others. The time to compile then grows with the channels, and not with their combinations.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

from hhstream.config import units
from hhstream.config.places import Place
from hhstream.model.assembly import Wiring, assemble
from hhstream.model.cells.cell_types import CellType
from hhstream.model.diagram import VOLTAGE, Diagram, Parameter
from hhstream.model.stepping.schedule import Schedule, make_schedule
from hhstream.model.symbolic.expression import ZERO, Expr, is_constant, names_in

CAPACITANCE = "capacitance"
# A cell with no more states than this stays in one piece, in which its gates share their exponentials.
_MOST_STATES_OF_A_SMALL_CELL = 4
_NO_CURRENT = "no current"  # gives a voltage to a mechanism that has no channel


@dataclass(frozen=True, eq=False)
class Mechanism:
    """What is stepped at each of some nodes: channels, one synapse type, an electrode or one end of a coupling."""

    cell: CellType
    wiring: Wiring

    @cached_property
    def diagram(self) -> Diagram:
        return assemble(self.cell, self.wiring)

    @cached_property
    def schedule(self) -> Schedule:
        return make_schedule(self.diagram)

    @cached_property
    def states(self) -> list[str]:
        return [name for name in self.diagram.filters if name != VOLTAGE]

    @cached_property
    def title(self) -> str:
        """Its channels, synapses or inputs, for people to read."""
        names = [name for name in [*self.cell.channels, *self.cell.currents] if name != _NO_CURRENT]
        names += [synapse.name for synapse in self.wiring.incoming]
        names += [f"release of {synapse.name}" for synapse in self.wiring.outgoing]
        return ", ".join(names or self.states or sorted(self.wiring.driven) or [CAPACITANCE])

    @cached_property
    def equations(self) -> tuple[object, ...]:
        """Mechanisms that agree in this are stepped together, whatever cells they are in."""
        filters = self.diagram.filters.values()
        starts = tuple((each.initial, each.guess, each.tau) for each in filters if each.name != VOLTAGE)
        return self.diagram.signature, starts, frozenset(self.wiring.driven), tuple(self.diagram.parameters)


def _formulas(cell: CellType) -> list[Expr]:
    """Return all that a cell's step and its start are made of."""
    formulas = [*(channel.current for channel in cell.channels.values()), *cell.currents.values()]
    for each in cell.diagram.filters.values():
        formulas += [each.change, each.rate, each.tau or ZERO, each.initial or ZERO]
    return formulas


def parameters_used(cell: CellType) -> set[str]:
    return {name for formula in _formulas(cell) for name in names_in(formula, "parameter")}


def _part(cell: CellType, channels: Collection[str], states: Collection[str]) -> CellType:
    """Return a cell with just these of its channels and states."""
    filters = {name: each for name, each in cell.diagram.filters.items() if name in states}
    return replace(
        cell,
        diagram=Diagram(filters, cell.diagram.parameters),
        channels={name: channel for name, channel in cell.channels.items() if name in channels},
        currents={name: current for name, current in cell.currents.items() if name in channels},
        initial_voltage=None,
    )


def _linked_states(cell: CellType, current_states: Iterable[set[str]]) -> list[set[str]]:
    """Group the states that read one another, are solved together, or open the same channel."""
    links = list(current_states)
    for name, each in cell.diagram.filters.items():
        solved_with = [other.name for other in cell.diagram.system_of(name)]
        scheme = each.scheme.states if each.scheme else ()
        links.append({name, *each.reads, *solved_with, *scheme} - {VOLTAGE})
    groups: list[set[str]] = []
    for link in filter(None, links):
        joined = link.union(*(group for group in groups if group & link))
        groups = [*(group for group in groups if not group & link), joined]
    return groups


def split_cell(cell: CellType) -> list[CellType]:
    """Return the parts of a cell that share no state. The first has its leaks, and goes with the capacitance."""
    currents = {name: channel.current for name, channel in cell.channels.items()} | cell.currents
    if len(cell.diagram.filters) <= _MOST_STATES_OF_A_SMALL_CELL:
        return [_part(cell, currents, cell.diagram.filters)]
    reads = {name: names_in(current, "state") - {VOLTAGE} for name, current in currents.items()}
    stateless = [name for name in currents if not reads[name]]
    leaks = [name for name in stateless if name in cell.channels and is_constant(cell.channels[name].value)]
    parts = [_part(cell, leaks, ())]
    parts += [_part(cell, [name], ()) for name in stateless if name not in leaks]
    for states in _linked_states(cell, reads.values()):
        parts.append(_part(cell, [name for name in currents if reads[name] & states], states))
    return parts


def membrane_mechanism(part: CellType, off: Collection[str], wiring: Wiring) -> Mechanism | None:
    """Return a part of a cell as it is where the parameters `off` are 0, or None if nothing is left of it."""
    left = part.without(off)
    channels = {name: channel for name, channel in left.channels.items() if channel.value is not ZERO}
    currents = {name: current for name, current in left.currents.items() if current is not ZERO}
    if not (channels or currents or left.diagram.filters or wiring.holds_capacitance):
        return None
    left = replace(left, channels=channels, currents=currents if channels or currents else {_NO_CURRENT: ZERO})
    kept = parameters_used(left) | wiring.driven | {CAPACITANCE}
    parameters = {name: known for name, known in left.diagram.parameters.items() if name in kept}
    diagram = Diagram(parameters=parameters)
    for each in left.diagram.filters.values():
        diagram.add(each)
    return Mechanism(replace(left, diagram=diagram), wiring)


def attached_mechanism(wiring: Wiring, place: Place) -> Mechanism:
    """Return the mechanism of a synapse or an input, with no membrane of its own."""
    capacitance = Parameter(units.Quantity(1.0), units.CAPACITANCE, place, "positive")
    bare = CellType(Diagram(parameters={CAPACITANCE: capacitance}), {}, {_NO_CURRENT: ZERO}, place)
    return Mechanism(bare, replace(wiring, in_cable=True))
