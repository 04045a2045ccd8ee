"""The keys that give a cell its shape, and a population its positions. Lengths become floats in um."""

import re
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import PlainValidator, model_validator

from hhstream.config import units
from hhstream.config.fields import Length, Name, Section, finite_array, read_scalar, reader, scalar, whole_number
from hhstream.errors import shorten


class Location(NamedTuple):
    """A section or a region, and a share of the way along the section."""

    name: str
    share: float | None


_LOCATION = re.compile(rf"\s*([^()\s][^()]*?)\s*(?:\(\s*({units.NUMBER.pattern})\s*\))?\s*")


def read_location(value: object) -> Location:
    match = _LOCATION.fullmatch(str(value))
    if not isinstance(value, str) or match is None or not 0 <= float(match[2] or 0) <= 1:
        raise ValueError(f"expected a place such as soma or trunk(0.7), from 0 to 1, but got {shorten(value)}")
    return Location(match[1], None if match[2] is None else float(match[2]))


At = Annotated[Location | None, reader(read_location, str)]


def _locations(value: object) -> tuple[Location, ...]:
    if value == []:
        raise ValueError("expected at least one place")
    return tuple(map(read_location, value if isinstance(value, list) else [value]))


Ats = Annotated[tuple[Location, ...] | None, reader(_locations, str | list[str])]


def _read_length(value: object) -> float:
    return read_scalar(value, units.UM, above=0)


def _diameters(value: object) -> tuple[float, ...]:
    """Return the diameters at the start and the end, in um."""
    if isinstance(value, list) and len(value) != 2:
        raise ValueError(f"expected one diameter, or [start, end], but got {shorten(value)}")
    return tuple(map(_read_length, value)) if isinstance(value, list) else (_read_length(value),) * 2


def _outline(value: object) -> NDArray[np.float64]:
    """Return [points, 4]: x, y, z and the diameter, in um."""
    points = finite_array(value, (2,), "a row of x, y, z and diameter for each point")
    if points.shape[1] != 4 or len(points) < 2 or (points[:, 3] <= 0).any() or (points[:, :3] == points[0, :3]).all():
        raise ValueError("expected [x, y, z, diameter] in um at two or more places, with diameters above 0")
    return points


_NUMBERS = reader(lambda value: finite_array(value, (1,), "a list of plain numbers"), list[float])
Numbers = Annotated[NDArray[np.float64], _NUMBERS]


class Cylinder(Section):
    """A section. With two diameters it tapers from the first to the second. With `points` it runs through those.

    `areas` (um2) and `resistances` (MOhm, from its start through each centre to its end) replace those of its shape.
    """

    parent: At = None
    length: Length | None = None
    diameter: Annotated[tuple[float, ...] | None, reader(_diameters, float | str | list[float | str])] = None
    points: Annotated[NDArray[np.float64] | None, reader(_outline, list[list[float]])] = None
    compartments: Annotated[int, reader(lambda value: whole_number(value, 1, 10**7), int | str)] | None = None
    region: Name | None = None
    areas: Annotated[NDArray[np.float64] | None, _NUMBERS] = None
    resistances: Annotated[NDArray[np.float64] | None, _NUMBERS] = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        others = ("parent", "compartments", "region")
        if self.given("areas", "resistances"):
            self.only(
                "a section that lists its compartments",
                ("length", "diameter", "areas", "resistances"),
                ("parent", "region"),
            )
            assert self.areas is not None and self.resistances is not None
            if not 0 < len(self.areas) == len(self.resistances) - 1 or min(*self.areas, *self.resistances) <= 0:
                raise ValueError("expected one more of 'resistances' than of 'areas', and all of them above 0")
        elif self.given("points"):
            self.only("a section that is given by its points", ("points",), others)
        else:
            self.only("a section", ("length", "diameter"), others)
        return self


class Lump(Section):
    """A compartment of a reduced model. `coupling` is the conductance to its parent, for the whole cell."""

    area: Annotated[float, scalar(units.UM2, above=0)]
    parent: Name | None = None
    coupling: Annotated[float, scalar(units.NANOSIEMENS, least=0)] | None = None
    region: Name | None = None

    @model_validator(mode="after")
    def _coupled_to_its_parent(self) -> Self:
        if self.given("parent", "coupling"):
            self.only("a compartment that is not the root", ("area", "parent", "coupling"), ("region",))
        return self


class Morphology(Section):
    """A cell's shape: sections, an SWC or Neurolucida file, or the compartments of a reduced model.

    The points of a file that are thinner than `min_diameter` are widened to it.

    The last four keys are for cells as BMTK makes them. `dl` cuts a section of length L into 1 + 2 floor(L / (2 dl)).
    `axon_stub` replaces a file's axon, `centred` moves its soma to the origin, and `numbering` says how edges and
    reports count its sections.
    """

    sections: dict[Name, Cylinder] | None = None
    file: Name | None = None
    compartments: dict[Name, Lump] | None = None
    max_length: Length | None = None
    d_lambda: Annotated[float, scalar(units.PLAIN, above=0)] | None = None
    min_diameter: Length | None = None
    dl: Length | None = None
    axon_stub: Literal["perisomatic", "all_active", "perisomatic_directed", "all_active_directed"] | None = None
    centred: bool = False
    numbering: Literal["neuron"] | None = None

    @property
    def form(self) -> str | None:
        """The key that holds the shape. With none, each population names its files under `morphologies`."""
        forms = ("sections", "file", "compartments")
        return self.exactly_one(*forms) if self.given(*forms) else None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if self.form == "compartments":
            self.only("a reduced model", ("compartments",))
        if self.given("min_diameter") and not self.given("file"):
            raise ValueError("'min_diameter' widens the points of a 'file'. Give these sections their diameters")
        if self.form == "sections" and (of_files := self.given("axon_stub", "centred", "numbering")):
            raise ValueError(f"'{of_files[0]}' is for the morphology in a 'file'")
        if self.given("max_length", "d_lambda", "dl"):
            self.exactly_one("max_length", "d_lambda", "dl")
        return self


def _extent(axes: int) -> PlainValidator:
    """Annotate a key that holds a length in um for each axis, or one for all."""

    def read(value: object) -> tuple[float, ...]:
        if isinstance(value, list) and len(value) != axes:
            raise ValueError(f"expected one length, or a list of {axes}, but got {shorten(value)}")
        return tuple(map(_read_length, value if isinstance(value, list) else [value] * axes))

    return reader(read, float | str | list[float | str])


Points = Annotated[
    NDArray[np.float64] | None,
    reader(lambda value: finite_array(value, (1, 2), "a row of um for each point"), list[list[float]]),
]


class Positions(Section):
    """Where a population's cells are: on a grid that fills this extent, at `random` places in it, or as listed."""

    line: Annotated[tuple[float, ...] | None, _extent(1)] = None
    ring: Annotated[tuple[float, ...] | None, _extent(1)] = None
    sheet: Annotated[tuple[float, ...] | None, _extent(2)] = None
    volume: Annotated[tuple[float, ...] | None, _extent(3)] = None
    file: Name | None = None
    points: Points = None
    random: bool = False
    periodic: bool = False

    @property
    def form(self) -> str:
        return self.exactly_one("line", "ring", "sheet", "volume", "file", "points")

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if self.form in ("file", "points"):
            self.only("a list of positions", (self.form,))
        elif self.form == "ring":
            self.only("a ring, which is always periodic,", ("ring",), ("random",))
        return self
