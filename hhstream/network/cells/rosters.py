"""Which cells of a population have which type and shape, and the parts in which the engine steps them.

All its branched cells are one part, in the forest. Point cells keep their own fused step, so each type of them is a
part. Most populations have just one.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from hhstream.config import schema
from hhstream.config.cell_schema import Cell
from hhstream.config.extending import built_in_names
from hhstream.config.fields import Column
from hhstream.config.morphology_schema import Location
from hhstream.config.places import Place
from hhstream.config.tables import CsvTable
from hhstream.errors import suggest
from hhstream.model.cells.cell_types import CellType, built_in_cell, compile_cell
from hhstream.model.scope import Shared
from hhstream.morphology.shape import EVERYWHERE, Indices, Shape, point_shape
from hhstream.network.cells.shapes import shape_from_file, shape_of
from hhstream.network.forest.cells import BranchedCells, BranchedType, Places, require_places
from hhstream.network.forest.demands import Demands
from hhstream.network.parts import Members, hidden_name

_NOT_OF_THE_EQUATIONS = ("morphology", "resistivity", "regions", "by_compartment")
NO_PLACES = Places(np.arange(0), np.zeros(1, np.int64))


def reaches_a_point_cell(at: Iterable[Location] | None) -> bool:
    """Among branched cells, a point cell counts as a soma."""
    return at is None or any(location.name in ("soma", EVERYWHERE) for location in at)


@dataclass
class Part:
    """Cells that are stepped as one Population."""

    name: str
    type_name: str  # of its first type
    cell: CellType
    members: Members | None  # None if it is the whole population
    branched: BranchedCells | None = None
    are_points: bool = True  # point cells join the forest if they need its instances or its detectors
    demands: Demands = field(default_factory=Demands)

    def find(self, at: Iterable[Location] | None, place: Place, *, one: bool = False) -> Places | None:
        """Return the nodes that `at` names here, or None if no cell of the part has any."""
        if self.are_points:
            if not reaches_a_point_cell(at):
                return None
            return self.branched.find(None, place) if self.branched else NO_PLACES
        assert self.branched is not None
        places = self.branched.find(at, place, one=one)
        return places if len(places.rows) else None


@dataclass
class Roster:
    """A population of cells, before it is built."""

    name: str
    size: int
    parts: list[Part]

    @property
    def cell_types(self) -> list[CellType]:
        types = []
        for part in self.parts:
            types += [kind.cell for kind in part.branched.types] if part.branched else [part.cell]
        return types

    def find(self, at: Iterable[Location] | None, place: Place, *, one: bool = False) -> list[tuple[Part, Places]]:
        """Return the parts that have a place, with its nodes there. A place that no cell has is an error."""
        shaped = [part.branched for part in self.parts if part.branched and not part.are_points]
        if at is not None and not shaped:
            raise place.error(f"the cells of '{self.name}' have no morphology, so they have no places. Leave this out")
        has_points = len(shaped) < len(self.parts)
        require_places([x for x in at or () if not (has_points and reaches_a_point_cell([x]))], shaped, place)
        found = [(part, part.find(at, place, one=one)) for part in self.parts]
        return [(part, places) for part, places in found if places is not None]


def _types_in_file(column: Column, known: list[str], place: Place) -> list[str]:
    table = CsvTable((place / "file").file(column.file))
    if column.column is None and len(table.headers) > 1:
        raise place.error(f"say which 'column' of {table.path} names the types: {', '.join(table.headers[:12])}")
    lines, _, labels = table.read([], label=0 if column.column is None else table.require(column.column))
    names = [label.strip() for label in labels]
    for name in dict.fromkeys(names):
        if name not in known:
            raise table.error(int(lines[names.index(name)]), f"unknown cell '{name}'. {suggest(name, known)}")
    return names


class CellTypes:
    """The cell types of a network. Each is compiled once, and each of its shapes is cut once."""

    def __init__(self, specs: dict[str, Cell], place: Place, shared: Shared, refinement: int) -> None:
        self.specs = specs
        self.place = place
        self.shared = shared
        self.refinement = refinement
        self._by_name: dict[str, CellType] = {}
        self._by_equations: dict[str, CellType] = {}
        self._shapes: dict[tuple[str, str | None], Shape] = {}

    def compiled(self, name: str) -> CellType:
        """Branched types that differ only in their shapes and regions share their equations."""
        if name not in self.specs:
            return built_in_cell(name)
        if name not in self._by_name:
            spec = self.specs[name]
            written = [value for key, value in spec if key not in _NOT_OF_THE_EQUATIONS]
            key = repr(written) if spec.morphology else name
            if key not in self._by_equations:
                self._by_equations[key] = compile_cell(spec, self.place / name, self.shared)
            self._by_name[name] = self._by_equations[key]
        return self._by_name[name]

    def is_branched(self, name: str) -> bool:
        return name in self.specs and self.specs[name].morphology is not None

    def shape(self, name: str, file: str | None = None, named_at: Place | None = None) -> Shape:
        """Return a type's own shape, or the one in a file that a population names."""
        key = name, str(named_at.file(file)) if file and named_at else None
        if key not in self._shapes:
            spec, place = self.specs[name], self.place / name
            if file and named_at:
                self._shapes[key] = shape_from_file(spec, place, file, named_at, self.refinement)
            else:
                self._shapes[key] = shape_of(spec, place, self.refinement)
        return self._shapes[key]

    def _types_of(self, spec: schema.Population, place: Place) -> tuple[list[str], Indices | None]:
        """Return the distinct types of a population, and the number of each cell's if they are listed."""
        known = list(dict.fromkeys([*self.specs, *built_in_names()]))
        written = _types_in_file(spec.cell, known, place / "cell") if isinstance(spec.cell, Column) else spec.cell
        assert written is not None
        distinct = [written] if isinstance(written, str) else list(dict.fromkeys(written))
        for name in distinct:
            if name not in self.specs and name not in known:
                at = place / "cell" if isinstance(written, str) else place / "cell" / written.index(name)
                raise at.error(f"unknown cell '{name}'. {suggest(name, known)}")
        if isinstance(written, str):
            return distinct, None
        if not written or spec.size not in (None, len(written)):
            wanted = "" if spec.size is None else f" for {spec.size} cells"
            raise (place / "cell").error(
                f"lists {len(written)} types{wanted}. List one for each cell, or name one for all without a list"
            )
        numbers = {name: number for number, name in enumerate(distinct)}
        return distinct, np.array([numbers[name] for name in written])

    def _dealt_out(self, name: str, files: list[str], size: int, place: Place) -> BranchedCells:
        """Return cells of one type that take the shapes in some files in turn."""
        morphology = self.specs[name].morphology if name in self.specs else None
        if morphology is None or morphology.compartments is not None:
            raise place.error(
                f"the type '{name}' needs 'resistivity' and a 'morphology' that says how to cut these, "
                "such as {max_length: 20 um}"
            )
        shapes = [self.shape(name, file, place / number) for number, file in enumerate(files[: max(size, 1)])]
        numbers = {shape: number for number, shape in enumerate(dict.fromkeys(shapes))}
        kind = BranchedType(self.specs[name], self.compiled(name), list(numbers), self.place / name)
        return BranchedCells([kind], np.resize([numbers[shape] for shape in shapes], size))

    def roster(self, name: str, spec: schema.Population, place: Place, *, needs_forest: bool) -> Roster:
        """Sort a population's cells into parts. With `needs_forest`, its point cells are stepped as trees."""
        types, type_of = self._types_of(spec, place)
        size = spec.size or 0 if type_of is None else len(type_of)
        if spec.morphologies:
            if len(types) > 1:
                raise (place / "morphologies").error("is for cells of one type. Give each of these types its own file")
            cells = self._dealt_out(types[0], spec.morphologies, size, place / "morphologies")
            return Roster(name, size, [Part(name, types[0], cells.types[0].cell, None, cells, are_points=False)])
        branched = [number for number, kind in enumerate(types) if self.is_branched(kind)]
        groups = [[number] for number, kind in enumerate(types) if not self.is_branched(kind)]
        groups += [branched] if branched else []
        parts = []
        for group in groups:
            first = types[group[0]]
            part = Part(name, first, self.compiled(first), None, are_points=group is not branched)
            own_types = np.zeros(size, np.int64) if type_of is None else type_of
            if len(groups) > 1:
                part.name = hidden_name(name, first)
                part.members = Members(size, np.flatnonzero(np.isin(own_types, group)))
                own_types = own_types[part.members.cells]
                if not part.cell.has_voltage:
                    raise (place / "cell").error(f"'{first}' has no voltage, so it needs a population of its own")
            if group is branched:
                kinds = [self._branched_type(types[number]) for number in group]
                part.branched = BranchedCells(kinds, np.searchsorted(group, own_types))
            elif needs_forest and part.cell.has_voltage:
                kind = BranchedType(None, part.cell, [point_shape()], part.cell.place)
                part.branched = BranchedCells([kind], np.zeros(len(own_types), np.int64))
            parts.append(part)
        return Roster(name, size, parts)

    def _branched_type(self, name: str) -> BranchedType:
        return BranchedType(self.specs[name], self.compiled(name), [self.shape(name)], self.place / name)
