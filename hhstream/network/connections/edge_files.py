"""The columns of an edge file that say where each connection lands, and that set its synapse's parameters."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hhstream.config import schema
from hhstream.config.fields import Listed
from hhstream.config.morphology_schema import Location, read_location
from hhstream.config.places import Place
from hhstream.config.tables import CsvTable
from hhstream.errors import InputError
from hhstream.network.connections.landings import ListedPlaces

PLACE_COLUMNS = ("section", "position", "place")


class EdgeColumns(NamedTuple):
    places: ListedPlaces | None
    parameters: dict[str, Listed]


def _table(spec: schema.Projection, place: Place) -> CsvTable | None:
    if isinstance(spec.connect, str) or spec.connect.file is None:
        return None
    return CsvTable((place / "connect" / "file").file(spec.connect.file))


def parameter_columns(spec: schema.Projection, parameters: Iterable[str], place: Place) -> list[str]:
    """Return those of a synapse's parameters that a projection's edge file has a column for."""
    table = _table(spec, place)
    return [name for name in parameters if table and table.find(name) is not None]


def listed_places(locations: Iterable[Location], place: Place) -> ListedPlaces:
    """Return the places that a projection lists under `places`."""
    locations = list(locations)
    shares = np.array([np.nan if each.share is None else each.share for each in locations])
    return ListedPlaces.of([each.name for each in locations], shares, lambda row, text: (place / row).error(text))


def _read_places(table: CsvTable) -> ListedPlaces | None:
    section, position, whole = (table.find(name) for name in PLACE_COLUMNS)
    if section is None and position is not None:
        raise table.error(None, "the column 'position' needs a column 'section' beside it")
    if section is not None and whole is not None:
        raise table.error(None, "the columns 'section' and 'place' both say where a connection lands. Keep one")
    if section is None and whole is None:
        return None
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
            raise error(texts.index(text), f"'{text}' has a position, and so has the next column. Keep one")
    shares = np.array([np.nan if locations[text].share is None else locations[text].share for text in texts])
    if position is not None:
        shares = values[:, 0]
        if len(outside := np.flatnonzero((shares < 0) | (shares > 1))):
            raise error(outside[0], f"a position lies from 0 to 1 along its section, but is {shares[outside[0]]:g}")
    return ListedPlaces.of([locations[text].name for text in texts], shares, error)


def read_edge_columns(spec: schema.Projection, parameters: Iterable[str], place: Place) -> EdgeColumns:
    """Read what a projection's edge file holds besides its cells, weights and delays."""
    table = _table(spec, place)
    if table is None:
        return EdgeColumns(None, {})
    columns = {name: index for name in parameters if (index := table.find(name)) is not None}
    listed = {}
    if columns:
        values = table.read(list(columns.values())).values
        for number, (name, index) in enumerate(columns.items()):
            listed[name] = Listed(values[:, number], (table.unit(index, time=name != "reversal"),))
    return EdgeColumns(_read_places(table), listed)
