"""The populations of a network, and the references to their cells."""

import copy
import re
from collections.abc import Mapping
from typing import NamedTuple

from hhstream.formats.neuroml import written
from hhstream.formats.neuroml.cells import CELLS, ImportedCell, convert_cell
from hhstream.formats.neuroml.elements import Element, Model
from hhstream.formats.neuroml.inputs import SOURCES, convert_source
from hhstream.formats.neuroml.own_cells import convert_own_cell
from hhstream.formats.neuroml.point_cells import POINT_CELLS, convert_point_cell

ALL_CELLS = (*CELLS, *POINT_CELLS)
_CELL_PATH = re.compile(r"(?:\.\.?/)?(?:(?P<population>\w+)[/\[])?(?P<cell>[0-9]{1,9})(?:\]|/\w*/?)?")
_MOST_CELLS = 10**7


class Member(NamedTuple):
    """One cell of a population."""

    population: str
    number: int


class Populations:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.written: dict[str, written.Population] = {}
        self.cell_types: dict[str, ImportedCell] = {}  # by component
        self.cell_of: dict[str, ImportedCell] = {}  # by population, for those that are no spike source
        self.numbers: dict[str, Mapping[int, int] | range] = {}  # by population: our number for each instance's id

    def cell_type(self, cell: Element) -> ImportedCell:
        if cell["id"] not in self.cell_types:
            self.cell_types[cell["id"]] = self._convert(cell)
        return self.cell_types[cell["id"]]

    def _convert(self, cell: Element) -> ImportedCell:
        if cell.tag in CELLS:
            return convert_cell(cell, self.model)
        if cell.kind not in self.model.types:
            return convert_point_cell(cell)
        return convert_own_cell(cell, self.model)

    def add(self, population: Element) -> None:
        name = population["id"]
        population.only("instance", "layout")
        ids = [int(instance.number("id")) for instance in population.all("instance")]
        given_size = population.number("size", default=float(len(ids)))
        size = int(given_size)
        if size != given_size or not 0 <= size <= _MOST_CELLS or (ids and size != len(set(ids))):
            raise population.error("its size must be a whole number, and agree with its instances")
        if name in self.numbers:
            raise population.error("another population has this id")
        self.numbers[name] = {identity: number for number, identity in enumerate(ids)} or range(size)
        component = population.target("component", self.model.known)
        if component.tag in SOURCES:
            self.written[name] = convert_source(component, size)
        elif component.tag in ALL_CELLS or component.kind in self.model.types:
            self.cell_of[name] = self.cell_type(component)
            settings = copy.deepcopy(self.cell_of[name].settings)
            self.written[name] = written.Population(size=size, cell=component["id"]) | settings
        else:
            raise population.refuse(
                f"its component is the <{component.tag}> at {component.where}, which is not supported"
            )

    def member(self, user: Element, attribute: str, population: str | None = None) -> Member:
        """Read a reference such as pop[3] or ../pop/3/cell. If the `population` is known, it may be just 3."""
        if path := _CELL_PATH.fullmatch(user[attribute]):
            name = path["population"] or population or ""
            identity = int(path["cell"])
            if population in (None, name) and identity in self.numbers.get(name, ()):
                return Member(name, self.numbers[name][identity])
        raise user.error(f"{attribute}='{user[attribute]}' is not a cell of {population or 'any population'}")

    def place(
        self, population: str, user: Element, segment: str = "segmentId", share: str = "fractionAlong"
    ) -> str | None:
        """Return the place of an input or a connection's end, or None if the cells have only one."""
        if population not in self.cell_of:
            return None
        if self.cell_of[population].is_isolated:
            raise user.refuse(f"the cells of '{population}' have a type that takes no inputs and sends no spikes")
        return self.cell_of[population].place(user, segment, share)
