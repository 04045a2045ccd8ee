"""The parameters of a population's branched cells, at any of their nodes.

A value comes from the last of these that sets it: the cell type, the population, the type's regions in their order,
and `by_compartment`. Nothing is stored for each node: the pools keep what they need.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from hhstream.config import units
from hhstream.config.arithmetic import Computed
from hhstream.config.fields import AnyValue
from hhstream.config.morphology_schema import Location
from hhstream.config.places import Place
from hhstream.config.units import Quantity
from hhstream.model.diagram import Parameter
from hhstream.morphology.branches import Floats
from hhstream.morphology.cutting import RESISTIVITY, in_written_order
from hhstream.morphology.shape import Indices, Mask
from hhstream.network.forest.cells import BranchedCells, groups_of
from hhstream.network.randomness import Stream
from hhstream.network.values import Numbers, Recipients, Values, part_of, sign_rule


class Given(NamedTuple):
    """A value that a population has for one of its parameters."""

    value: AnyValue
    place: Place
    stream: Stream
    is_change: bool = False  # made while it runs. A channel that such a value sets to 0 stays, so that it can return


class _Layer(NamedTuple):
    """A value, and the rows of its type in which no later one replaces it. None stands for all of them."""

    given: Given
    covers: Mask | None


def joined_numbers(parts: list[tuple[Indices, Numbers]], count: int) -> Numbers:
    """Put values at their positions among `count`. The result is one number if all the parts are that number."""
    if not any(np.ndim(numbers) or numbers != parts[0][1] for _, numbers in parts):
        return parts[0][1] if parts else 0.0
    joined = np.empty(count)
    for positions, numbers in parts:
        joined[positions] = numbers
    return joined


@dataclass
class NodeValues:
    """`known` has the parameters of each type, with those of its synapses."""

    cells: BranchedCells
    known: list[dict[str, Parameter]]
    given: dict[str, Given]
    of_cells: Recipients  # the population's own cells. Its area counts only for point cells
    are_points: bool
    stream: Stream

    def __post_init__(self) -> None:
        self.by_node: dict[str, Floats] = {}  # by id, for parameters that were set for each node while running
        self.version = 0  # rises with every change
        self._listed = cache(self._read_listed)

    def change(self, name: str, value: Given | Floats) -> None:
        """Give a parameter a new value for the whole population, or one for each id."""
        if isinstance(value, Given):
            self.given[name] = value
            self.by_node.pop(name, None)
        else:
            self.by_node[name] = value
        self.version += 1

    def area_at(self, cells: Indices, rows: Indices) -> Numbers:
        """Return the area, in um2, for which values such as nS count at these nodes."""
        return part_of(self.of_cells.area, cells) if self.are_points else self.cells.areas[rows]

    def recipients(self, cells: Indices, rows: Indices) -> Recipients:
        whole = self.of_cells
        coordinates = {axis: part_of(values, cells) for axis, values in whole.coordinates.items()}
        if not self.are_points:
            coordinates |= {"distance": self.cells.distances[rows], "area": self.cells.areas[rows]}
        numbers = cells if whole.cells is None else whole.cells[cells]
        return Recipients(whole.count, self.area_at(cells, rows), coordinates, numbers)

    def _regions(self, kind: int) -> Mapping[str, Mapping[str, AnyValue]]:
        spec = self.cells.types[kind].spec
        return spec.regions if spec else {}

    def formula_parameters(self, kind: int) -> dict[str, Quantity]:
        """Return the parameters that the formulas of a type's regions name, with their defaults."""
        named: dict[str, Quantity] = {}
        for settings in self._regions(kind).values():
            for value in settings.values():
                if isinstance(value, Computed):
                    named |= {name: value.parameters[name] for name in value.parameter_names}
        return named

    def parameter(self, kind: int, name: str) -> Parameter | None:
        """Return what a type knows of a parameter, if it has it."""
        if name in self.known[kind]:
            return self.known[kind][name]
        own = self.cells.types[kind]
        if name == RESISTIVITY and own.spec and own.spec.resistivity and own.shapes[0].is_cut:
            return Parameter(Quantity(own.spec.resistivity), units.RESISTIVITY, own.place / name, "positive")
        return None

    def _covered(self, kind: int, region: str) -> Mask:
        """Return the rows of a type that lie in a region. An end goes with the compartment beside it."""
        place = self.cells.types[kind].place / "regions" / region
        masks = []
        for shape in self.cells.types[kind].shapes:
            mask = np.zeros(shape.node_count, bool)
            mask[shape.find(Location(region, None), place)] = True
            masks.append(mask[shape.compartments_of_nodes])
        return np.concatenate(masks)

    def layers(self, kind: int, name: str) -> list[_Layer]:
        """Return where each of a parameter's values holds."""
        known = self.parameter(kind, name)
        assert known is not None
        stream = self.stream / "parameters" / name
        layers = [_Layer(self.given.get(name) or Given(known.default, known.place, stream), None)]
        for region, settings in self._regions(kind).items():
            if name in settings:
                covers = self._covered(kind, region)
                layers = [_Layer(given, ~covers if own is None else own & ~covers) for given, own in layers]
                place = self.cells.types[kind].place / "regions" / region / name
                layers.append(_Layer(Given(settings[name], place, stream), covers))
        return layers

    def _read_listed(self, kind: int, name: str) -> Floats | None:
        """Return what `by_compartment` gives, for each row of a type."""
        own = self.cells.types[kind]
        if own.spec is None or name not in own.spec.by_compartment:
            return None
        numbers = own.spec.by_compartment[name]
        place = own.place / "by_compartment" / name
        if any(name in settings for settings in own.spec.regions.values()):
            raise place.error("'regions' sets this too. Keep one of them")
        parts = []
        for shape in own.shapes:
            count = shape.size // shape.refinement
            if len(numbers) != count:
                raise place.error(f"expected a number for each of the {count} compartments, but got {len(numbers)}")
            listed = np.empty(shape.size)
            listed[in_written_order(own.spec, shape)] = np.repeat(numbers, shape.refinement)
            parts.append(listed[shape.compartments_of_nodes])
        return np.concatenate(parts)

    def is_listed(self, kind: int, name: str) -> bool:
        return self._listed(kind, name) is not None

    def _for_these_cells(self, value: AnyValue, cells: Indices, rows: Indices) -> AnyValue:
        """Put the population's own values of parameters into a region's formula."""
        if not isinstance(value, Computed) or not value.parameter_names:
            return value
        own = {}
        for name in value.parameter_names & self.given.keys():
            unit = value.parameters[name].unit
            usual = units.usual_unit(unit.dimension) if unit else units.PLAIN
            written, place, stream, _ = self.given[name]
            values = Values(written, usual, place)
            numbers = values.for_each(self.recipients(cells, rows), stream)
            own[name] = Quantity(numbers, values.unit if values.unit.name else None)
        if own or value.needs:
            return replace(value, parameters={**value.parameters, **own})
        return value.as_quantity()

    def _of_type(self, kind: int, name: str, cells: Indices, rows: Indices, recipients: Recipients) -> Numbers:
        own_rows = rows - self.cells.rows_of_type(kind).start
        if (listed := self._listed(kind, name)) is not None:
            numbers = listed[own_rows]
            return numbers if np.ptp(numbers) else float(numbers[0])
        known = self.parameter(kind, name)
        assert known is not None
        parts = []
        for given, covers in self.layers(kind, name):
            inside = np.arange(len(rows)) if covers is None else np.flatnonzero(covers[own_rows])
            if len(inside):
                with given.place.blame():
                    value = self._for_these_cells(given.value, cells[inside], rows[inside])
                values = Values(value, known.unit, given.place, sign_rule(known.sign))
                own = recipients if len(inside) == len(rows) else recipients.part(inside)
                parts.append((inside, values.for_each(own, given.stream)))
        return joined_numbers(parts, len(rows))

    def at(self, names: Iterable[str], ids: Indices) -> dict[str, Numbers]:
        """Return parameters at some nodes, in the units in which formulas see them. NaN if a type lacks one."""
        cells, rows = self.cells.cells_and_rows(ids)
        parts: dict[str, list[tuple[Indices, Numbers]]] = {name: [] for name in names}
        for kind, own in groups_of(self.cells.types_of(cells)):
            recipients = self.recipients(cells[own], rows[own])
            for name, found in parts.items():
                if name in self.by_node:
                    found.append((own, self.by_node[name][ids[own]]))
                elif self.parameter(kind, name) is None:
                    found.append((own, np.nan))
                else:
                    found.append((own, self._of_type(kind, name, cells[own], rows[own], recipients)))
        return {name: joined_numbers(found, len(ids)) for name, found in parts.items()}

    def is_zero(self, kind: int, name: str) -> Mask:
        """Return the rows of a type in which a parameter is 0 for all cells."""
        rows = self.cells.rows_of_type(kind)
        zero = np.zeros(rows.stop - rows.start, bool)
        if name in self.by_node:
            _, changed = self.cells.cells_and_rows(np.flatnonzero(self.by_node[name]))
            return ~np.isin(np.arange(rows.start, rows.stop), changed)
        if (listed := self._listed(kind, name)) is not None:
            return listed == 0
        for (value, place, _, is_change), covers in self.layers(kind, name):
            with place.blame():
                if isinstance(value, Quantity) and not is_change:
                    is_zero = np.asarray(value.number == 0)
                elif isinstance(value, Computed) and not (is_change or value.parameter_names & self.given.keys()):
                    if value.needs - {"distance"}:
                        continue
                    where = {"distance": self.cells.distances[rows]} if value.needs else {}
                    is_zero = np.asarray(value.at(where)[0] == 0)
                else:
                    continue
            zero |= is_zero if covers is None else is_zero & covers
        return zero

    def affected_by(self, changed: Collection[str]) -> set[str]:
        """Return the parameters that these are, or that a region's formula works out from them."""
        names = set(changed)
        for kind in range(len(self.cells.types)):
            for settings in self._regions(kind).values():
                for name, value in settings.items():
                    if isinstance(value, Computed) and not value.parameter_names.isdisjoint(changed):
                        names.add(name)
        return names

    def conductances(self, ids: Indices) -> Floats:
        """Return the conductance, in nS, between each of these nodes and its parent."""
        _, rows = self.cells.cells_and_rows(ids)
        conductances = self.cells.conductances[rows]
        in_regions = (
            settings.get(RESISTIVITY)
            for kind in range(len(self.cells.types))
            for settings in self._regions(kind).values()
        )
        is_as_cut = all(value is None or (isinstance(value, Quantity) and value.number > 0) for value in in_regions)
        if is_as_cut and RESISTIVITY not in {*self.given, *self.by_node}:
            return conductances
        scale = self.cells.resistivities[rows] / self.at([RESISTIVITY], ids)[RESISTIVITY]
        return np.where(np.isnan(scale), conductances, conductances * scale)
