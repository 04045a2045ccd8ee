"""Building a population of branched cells: sorting its compartments into holders, and giving them their values."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhstream.config import schema
from hhstream.config.arithmetic import Computed
from hhstream.config.cell_schema import Cell
from hhstream.config.fields import AnyValue
from hhstream.config.morphology_schema import Location
from hhstream.config.places import Place
from hhstream.config.units import Quantity
from hhstream.errors import suggest
from hhstream.model.assembly import Wiring
from hhstream.model.cells.cell_types import CellType
from hhstream.model.synapses.synapse_types import SynapseType
from hhstream.morphology.cutting import RESISTIVITY, in_written_order
from hhstream.morphology.shape import Indices, Shape
from hhstream.network.cells.cable_rest import set_cable_at_rest
from hhstream.network.cells.populations import given_states, new_population, parameter_values, set_threshold
from hhstream.network.cells.positions import Positions
from hhstream.network.parts import Cable, Population, hidden_name
from hhstream.network.randomness import Stream

_LANES = 8  # cells in a block. It sets the order of a checkpoint's entries and of random draws, so it can never change
_FEWEST_FOR_BLOCKS = 6  # cells; fewer are quicker one at a time than with a block's padding


@dataclass
class Demands:
    """What acts on a population, or what it acts on. For branched cells, each has the compartments that it is in."""

    incoming: dict[str, list[Indices]] = field(default_factory=dict)  # by synapse
    outgoing: dict[str, list[Indices]] = field(default_factory=dict)
    driven: dict[str, list[Indices]] = field(default_factory=dict)  # by port

    def wiring(self, synapses: dict[str, SynapseType], compartment: int | None = None) -> Wiring:
        def present(places: dict[str, list[Indices]]) -> set[str]:
            return {
                name for name, parts in places.items() if compartment is None or any(compartment in x for x in parts)
            }

        incoming, outgoing = (
            [x for name, x in synapses.items() if name in present(side)] for side in (self.incoming, self.outgoing)
        )
        return Wiring(incoming, outgoing, present(self.driven))


class _Layer(NamedTuple):
    """A value, and the compartments in which no later one replaces it."""

    value: AnyValue
    place: Place
    covers: NDArray[np.bool_]


@dataclass(frozen=True)
class BranchedType:
    spec: Cell
    cell: CellType
    shape: Shape

    def mask(self, parts: list[Indices]) -> NDArray[np.bool_]:
        return np.isin(np.arange(self.shape.size), np.concatenate(parts))

    def layers(self, name: str, base: AnyValue, place: Place) -> list[_Layer]:
        """Regions replace a parameter's base value, in the order in which they are written."""
        layers = [_Layer(base, place, np.ones(self.shape.size, bool))]
        for region, settings in self.spec.regions.items():
            if name in settings:
                at = self.cell.place / "regions" / region
                covers = self.mask([self.shape.locate(Location(region, None), at)])
                layers = [
                    *(x._replace(covers=x.covers & ~covers) for x in layers),
                    _Layer(settings[name], at / name, covers),
                ]
        return layers

    @cached_property
    def listed(self) -> dict[str, NDArray[np.float64]]:
        """The parameters that `by_compartment` gives, in the order of the shape."""
        listed, count = dict[str, NDArray[np.float64]](), self.shape.size // self.shape.refinement
        for name, numbers in self.spec.by_compartment.items():
            place = self.cell.place / "by_compartment" / name
            if len(numbers) != count:
                raise place.error(f"expected a number for each of the {count} compartments, but got {len(numbers)}")
            if any(name in settings for settings in self.spec.regions.values()):
                raise place.error("'regions' sets this too. Keep one of them")
            listed[name] = np.empty(self.shape.size)
            listed[name][in_written_order(self.spec, self.shape)] = np.repeat(numbers, self.shape.refinement)
        return listed

    def is_zero(self, layers: list[_Layer]) -> NDArray[np.bool_]:
        zero = np.zeros(self.shape.size, bool)
        for value, place, covers in layers:
            if isinstance(value, Quantity):
                zero |= covers & (value.number == 0)
            elif isinstance(value, Computed) and value.needs == {"distance"}:
                with place.blame():
                    zero |= covers & (value.at({"distance": self.shape.distances})[0] == 0)
        return zero


class CableBuilder:
    def __init__(self, name: str, spec: schema.Population, kind: BranchedType, stream: Stream, place: Place) -> None:
        self.name, self.spec, self.kind, self.stream, self.place = name, spec, kind, stream, place
        if spec.area is not None:
            raise (place / "area").error("a cell with a morphology has its own area. Leave this out")
        if spec.spike.reset:
            raise (place / "spike" / "reset").error(
                "a reset cannot be combined with a morphology: its neighbours would feel it a step late. "
                "Give the cell channels that end a spike"
            )

    def layers(self, name: str, default: Quantity, place: Place) -> list[_Layer]:
        if name in self.spec.parameters:
            return self.kind.layers(name, self.spec.parameters[name], self.place / "parameters" / name)
        return self.kind.layers(name, default, place)

    def sort(self, demands: Demands) -> tuple[Indices, dict[str, NDArray[np.bool_]]]:
        """Return each compartment's holder, and where each parameter that can turn a channel off does so."""
        kind, known = self.kind, self.kind.cell.diagram.parameters
        switches = [name for name in kind.cell.switches() if name not in demands.driven]
        off = {name: kind.is_zero(self.layers(name, known[name].default, known[name].place)) for name in switches}
        off |= {name: kind.listed[name] == 0 for name in switches if name in kind.listed}
        detects = np.arange(kind.shape.size) == kind.shape.locate_one(self.spec.spike.at, self.place / "spike" / "at")
        wired = [kind.mask(parts) for side in vars(demands).values() for parts in side.values()]
        traits = np.packbits(np.stack([~detects, *off.values(), *wired], axis=1), axis=1)
        return np.unique(np.ascontiguousarray(traits).view(f"V{traits.shape[1]}").ravel(), return_inverse=True)[1], off

    def set_parameters(self, holder: Population) -> None:
        assert holder.cable
        recipients, compartments = (
            holder.recipients(),
            holder.cable.cells_and_compartments(holder, np.arange(holder.size))[1],
        )
        for name, known in holder.diagram.parameters.items():
            parts, stream = [], self.stream / "parameters" / name
            for value, place, covers in self.layers(name, known.default, known.place):
                values = parameter_values(holder, name, value, place)
                holder.parameter_units.setdefault(name, values.unit)
                if covers[holder.compartments].any():
                    entries = covers[compartments]
                    parts.append(
                        (entries, values.for_each(recipients if entries.all() else recipients.part(entries), stream))
                    )
            holder.parameters[name] = parts[0][1]
            if name in self.kind.listed:
                listed = self.kind.listed[name][compartments]
                holder.parameters[name] = listed if np.ptp(listed) else float(listed[0])
            elif any(np.ndim(numbers) or numbers != parts[0][1] for _, numbers in parts):
                holder.parameters[name] = np.empty(holder.size)
                for entries, numbers in parts:
                    holder.parameters[name][entries] = numbers

    def refuse_unknown_names(self, holders: list[Population]) -> None:
        parameters = {name: None for holder in holders for name in holder.diagram.parameters}
        states = {name: None for holder in holders for name in holder.diagram.filters}
        written = [(name, parameters, self.place / "parameters") for name in self.spec.parameters]
        written += [(name, states, self.place / "initial") for name in self.spec.initial]
        written += [(name, parameters, self.kind.cell.place / "by_compartment") for name in self.kind.listed]
        for name in self.kind.listed.keys() & self.spec.parameters.keys():
            raise (self.place / "parameters" / name).error(
                "the cell lists this under 'by_compartment'. Change it there"
            )
        for region, settings in self.kind.spec.regions.items():
            place = self.kind.cell.place / "regions" / region
            self.kind.shape.locate(Location(region, None), place)
            written += [
                (name, parameters, place) for name in settings if name != RESISTIVITY or not self.kind.shape.is_cut
            ]
        for name, known, place in written:
            if name not in known:
                what = "parameter" if known is parameters else "state"
                raise (place / name).error(
                    f"no compartment of '{self.name}' has a {what} '{name}'. {suggest(name, known)}"
                )

    def build(
        self,
        demands: Demands,
        synapses: dict[str, SynapseType],
        common: Wiring,
        owned: range,
        positions: Positions | None,
    ) -> Cable:
        size, shape, (numbers, off) = self.spec.size or 0, self.kind.shape, self.sort(demands)
        lanes = _LANES if size >= _FEWEST_FOR_BLOCKS else 1
        cable = Cable(shape, size, lanes, numbers, np.zeros(shape.size, np.int64))
        for number in range(numbers.max() + 1):
            own = np.flatnonzero(numbers == number)
            cable.ranks[own] = np.arange(len(own))
            wiring = demands.wiring(synapses, own[0])
            wiring.shared, wiring.in_cable, wiring.spike = common.shared, True, None if number else common.spike
            cell = self.kind.cell.without([name for name, where in off.items() if where[own[0]]])
            total, start, stop = (
                -(-count // lanes) * lanes * len(own) if number else count for count in (size, owned.start, owned.stop)
            )
            holder = new_population(
                hidden_name(self.name, number) if number else self.name,
                total,
                range(start, stop),
                self.place,
                cell,
                wiring,
            )
            holder.cable, holder.compartments, holder.positions = cable, own, positions
            areas = shape.areas[own]
            holder.area = (
                float(areas[0])
                if np.ptp(areas) == 0
                else shape.areas[cable.cells_and_compartments(holder, np.arange(total))[1]]
            )
            cable.holders.append(holder)
        self.refuse_unknown_names(cable.holders)
        for holder in cable.holders:
            self.set_parameters(holder)
        set_threshold(cable.holders[0], self.spec, self.stream)
        given = [
            {key: x for key, x in self.spec.initial.items() if key in holder.diagram.filters}
            for holder in cable.holders
        ]
        set_cable_at_rest(
            cable, [given_states(*pair, self.stream) for pair in zip(cable.holders, given, strict=True)], self.spec.cell
        )
        return cable
