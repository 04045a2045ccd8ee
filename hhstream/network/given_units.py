"""The units that a config gives to a parameter or a state that has none of its own.

Formulas see each value of such a name in the usual unit for what was written, wherever that value stands.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from hhstream.config import schema, units
from hhstream.config.fields import AnyValue
from hhstream.config.places import Place
from hhstream.config.units import Unit
from hhstream.model.diagram import Diagram
from hhstream.model.scope import Shared
from hhstream.network.inputs.signal_reading import unit_of_signal
from hhstream.network.values import Values


@dataclass(frozen=True)
class Uses:
    """What a config says about one population: its own keys, the inputs that reach it, and its traces."""

    spec: schema.Population
    place: Place
    inputs: list[tuple[schema.Input, Place]]
    traces: list[tuple[schema.Trace, Place]]
    shared: Shared


class GivenUnit(NamedTuple):
    """The unit in which formulas see the value that `place` gives to `name`."""

    name: str
    unit: Unit
    place: Place


def _written_values(
    uses: Uses, regions: Mapping[str, Mapping[str, AnyValue]], cell_place: Place
) -> Iterator[tuple[str, schema.AnySignal, Place]]:
    """Yield each name that is given a value outside its cell's own definition of it, with that value."""
    for key, values in (("parameters", uses.spec.parameters), ("initial", uses.spec.initial)):
        for name, value in values.items():
            yield name, value, uses.place / key / name
    for name, text in uses.spec.spike.reset.items():
        with suppress(ValueError):  # a formula
            yield name, units.parse_quantity(text), uses.place / "spike" / "reset" / name
    for region, in_region in regions.items():
        for name, value in in_region.items():
            yield name, value, cell_place / "regions" / region / name
    for spec, place in uses.inputs:
        if spec.parameter is None:
            continue
        if spec.value is not None:
            yield spec.parameter, spec.value, place / "value"
        if noise := spec.noise or spec.white_noise:
            yield spec.parameter, noise.mean, place / spec.kind / "mean"
            yield spec.parameter, noise.sd, place / spec.kind / "sd"


def own_units(diagram: Diagram) -> dict[str, Unit]:
    """Return the units that a cell's own definition gives to its names. That of a bare parameter is PLAIN."""
    return diagram.units | {name: known.unit for name, known in diagram.parameters.items()}


def given_units(
    diagram: Diagram, uses: Uses, regions: Mapping[str, Mapping[str, AnyValue]], cell_place: Place
) -> list[GivenUnit]:
    """Return the units of all values for names that have no unit. `regions` are those of the cell at `cell_place`."""
    names = diagram.parameters.keys() | diagram.filters.keys()
    known_units = own_units(diagram)
    given = []
    for name, value, place in _written_values(uses, regions, cell_place):
        if name not in names or known_units.get(name, units.PLAIN) != units.PLAIN:
            continue
        with suppress(ValueError):  # which is reported when the value is read
            if isinstance(value, schema.VARYING):
                unit = unit_of_signal(value, place, uses.shared)
            else:
                unit = Values(value, units.PLAIN, place).unit
            if unit != units.PLAIN:
                given.append(GivenUnit(name, unit, place))
    return given
