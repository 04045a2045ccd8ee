"""The columns of an edge file that say where each connection lands, and that set its synapse's parameters."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from hhstream.config import schema, units
from hhstream.config.cell_schema import SHAPE_KEYS
from hhstream.config.fields import Listed
from hhstream.config.morphology_schema import Location, read_location
from hhstream.config.places import Place
from hhstream.config.table_layout import split_header
from hhstream.config.tables import CsvTable
from hhstream.errors import InputError, suggest, warn
from hhstream.model.diagram import Parameter
from hhstream.network.connections.landings import ListedPlaces

PLACE_COLUMNS = ("section", "position", "place")
_TAKEN = ("source", "target", "weight", "delay", *PLACE_COLUMNS)  # these never mean a synapse's parameter of that name
_OF_SOME_SYNAPSES = {"reversal", *(key for keys in SHAPE_KEYS.values() for key in keys)}


class EdgeColumns(NamedTuple):
    places: ListedPlaces | None
    parameters: dict[str, Listed]


def _table(spec: schema.Projection, place: Place) -> CsvTable | None:
    if isinstance(spec.connect, str) or spec.connect.file is None:
        return None
    return CsvTable((place / "connect" / "file").file(spec.connect.file))


def _columns_of(table: CsvTable, parameters: Iterable[str]) -> dict[str, int]:
    """Return the column of each parameter that has one. Case counts only between parameters such as A and a."""
    names = [name for name in parameters if name.casefold() not in _TAKEN]
    folded = [name.casefold() for name in names]
    written = [split_header(header)[0] for header in table.headers]
    columns = {}
    for name in names:
        if folded.count(name.casefold()) == 1:
            index = table.find(name)
        else:
            index = written.index(name) if name in written else None
        if index is not None:
            columns[name] = index
    return columns


def parameter_columns(spec: schema.Projection, parameters: Iterable[str], place: Place) -> list[str]:
    """Return those of a synapse's parameters that a projection's edge file has a column for."""
    table = _table(spec, place)
    return list(_columns_of(table, parameters)) if table else []


def listed_places(locations: Iterable[Location], place: Place) -> ListedPlaces:
    """Return the places that a projection lists under `places`."""
    locations = list(locations)
    shares = np.array([np.nan if each.share is None else each.share for each in locations])
    return ListedPlaces.of([each.name for each in locations], shares, lambda row, text: (place / row).error(text))


def _refuse_unit_of_position(table: CsvTable, column: int) -> None:
    """A remark such as "(0-1)" is no unit."""
    written = split_header(table.headers[column])[1] or ""
    is_a_unit = written in ("%", "percent")
    with suppress(ValueError):
        is_a_unit = is_a_unit or units.parse_unit(written).dimension != units.PLAIN.dimension
    if is_a_unit:
        raise table.error(None, f"a position is a share of its section, from 0 to 1, and cannot be in {written}")


def _read_places(table: CsvTable) -> ListedPlaces | None:
    section, position, whole = (table.find(name) for name in PLACE_COLUMNS)
    if section is None and position is not None:
        raise table.error(None, "the column 'position' needs a column 'section' beside it")
    if section is not None and whole is not None:
        raise table.error(None, "the columns 'section' and 'place' both say where a connection lands. Keep one")
    if section is None and whole is None:
        return None
    if position is not None:
        _refuse_unit_of_position(table, position)
    lines, values, labels = table.read([] if position is None else [position], whole if section is None else section)

    def error(row: int, text: str) -> InputError:
        return table.error(int(lines[row]), text)

    texts = labels.tolist()
    locations = {}
    for text in dict.fromkeys(texts):
        try:
            locations[text] = read_location(text)
        except ValueError as fault:
            raise error(texts.index(text), str(fault)) from None
        if position is not None and locations[text].share is not None:
            raise error(texts.index(text), f"'{text}' has a position, and so has the column 'position'. Keep one")
    shares = np.array([np.nan if locations[text].share is None else locations[text].share for text in texts])
    if position is not None:
        shares = values[:, 0]
        if len(outside := np.flatnonzero((shares < 0) | (shares > 1))):
            raise error(outside[0], f"a position lies from 0 to 1 along its section, but is {shares[outside[0]]:g}")
    return ListedPlaces.of([locations[text].name for text in texts], shares, error)


def _read_parameters(table: CsvTable, parameters: Mapping[str, Parameter]) -> dict[str, Listed]:
    columns = _columns_of(table, parameters)
    if not columns:
        return {}
    lines, values, _ = table.read(list(columns.values()))
    listed = {}
    for numbers, (name, index) in zip(values.T, columns.items(), strict=True):
        known = parameters[name]
        unit = table.unit(index, time=name != "reversal")
        if unit and known.unit is not units.PLAIN and not units.can_convert(unit, known.unit):
            raise table.error(None, f"column '{name}': expected a unit such as {known.unit.name}, but got {unit.name}")
        if known.sign == "positive" and len(bad := np.flatnonzero(numbers <= 0)):
            raise table.error(int(lines[bad[0]]), f"column '{name}': must be positive, but is {numbers[bad[0]]:g}")
        listed[name] = Listed(numbers, (unit,))
    return listed


def _warn_of_unread_columns(table: CsvTable, parameters: Mapping[str, Parameter]) -> None:
    """A file may hold columns of its own, but these look as if they were meant for us."""
    read = _columns_of(table, parameters).values()
    for index, name in enumerate(table.names):
        if name == "at":
            warn(f"{table.path}: the column 'at' is not read. Call it 'place' if it says where a connection lands")
        elif name in _OF_SOME_SYNAPSES and index not in read:
            hint = suggest(name, parameters) if parameters else ""
            warn(f"{table.path}: the column '{name}' is not read, as the synapse has no such parameter. {hint}".strip())
        elif name not in ("source", "target", "weight", "delay", *PLACE_COLUMNS) and index not in read:
            absent = [known for known in (*PLACE_COLUMNS, *parameters) if known.casefold() not in table.names]
            if (hint := suggest(name, absent)).startswith("Did"):
                warn(f"{table.path}: the column '{name}' is not read. {hint}")


def read_edge_columns(spec: schema.Projection, parameters: Mapping[str, Parameter], place: Place) -> EdgeColumns:
    """Read what a projection's edge file holds besides its cells, weights and delays."""
    table = _table(spec, place)
    if table is None:
        return EdgeColumns(None, {})
    _warn_of_unread_columns(table, parameters)
    return EdgeColumns(_read_places(table), _read_parameters(table, parameters))
