"""The CSV files that give attributes to all the nodes or edges of a type."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hhstream.config.places import Origin, Place
from hhstream.config.text import open_text
from hhstream.config.units import NUMBER
from hhstream.errors import InputError, shorten

Attribute = str | int | float | None
NO_VALUE = ("", "NULL", "NONE", "None", "null", "NaN", "nan")


def _attribute(text: str) -> Attribute:
    if text in NO_VALUE:
        return None
    if re.fullmatch(r"[-+]?[0-9]{1,18}", text):
        return int(text)
    return float(text) if NUMBER.fullmatch(text) else text


def line_of(path: Path, line: int) -> Place:
    return Place({(): Origin(str(path), path.parent, line)})


def read_rows(path: Path) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """Return the header of a table whose columns are separated by spaces, and each row after its line's number."""
    with open_text(path) as file:
        reader = csv.reader((line.strip().replace("\t", " ") for line in file), delimiter=" ", skipinitialspace=True)
        try:
            rows = [(reader.line_num, row) for row in reader if row]
        except csv.Error as error:
            raise InputError(f"{path}:{reader.line_num}: not valid CSV ({error})") from None
    if not rows:
        raise InputError(f"{path}:1: expected a header row that names the columns")
    header = rows[0][1]
    if repeated := [name for name in header if header.count(name) > 1]:
        raise InputError(f"{path}:{rows[0][0]}: the column '{repeated[0]}' stands twice. Keep one of them")
    for line, row in rows[1:]:
        if len(row) != len(header):
            raise InputError(
                f"{path}:{line}: this row has {len(row)} entries for {len(header)} columns. "
                "Separate them with spaces, and write NULL where there is no value"
            )
    return header, rows[1:]


@dataclass(frozen=True)
class TypeRow:
    """The attributes of one type. Those that are NULL are left out."""

    attributes: dict[str, str | int | float]
    place: Place

    def text(self, name: str) -> str | None:
        return str(self.attributes[name]) if name in self.attributes else None

    def number(self, name: str) -> float:
        """Return NaN if the type has no such attribute."""
        value = self.attributes.get(name, np.nan)
        if isinstance(value, str):
            raise self.place.error(f"{name}: expected a number, but got {shorten(value)}")
        return float(value)


class TypeTable:
    """The types of one population, in the rising order of their `ids`. `key` is node_type_id or edge_type_id."""

    def __init__(self, path: Path, key: str, population: str) -> None:
        self.path = path
        self.key = key
        self.columns, rows = read_rows(path)
        if key not in self.columns:
            raise InputError(f"{path}:1: expected a column '{key}', and spaces between the columns")
        by_id: dict[int, TypeRow] = {}
        for line, texts in rows:
            written = dict(zip(self.columns, texts, strict=True))
            if written.get("population", population) not in (population, *NO_VALUE):
                continue
            attributes = {name: value for name, text in written.items() if (value := _attribute(text)) is not None}
            row = TypeRow(attributes, line_of(path, line))
            number = attributes.get(key)
            if not isinstance(number, int):
                raise row.place.error(f"{key}: expected a whole number, but got {shorten(written[key])}")
            if number in by_id:
                raise row.place.error(f"the {key} {number} is on line {by_id[number].place.origin.line} too")
            by_id[number] = row
        self.ids = np.array(sorted(by_id), np.int64)
        self.rows = [by_id[number] for number in sorted(by_id)]

    def find(self, ids: NDArray[np.int64]) -> NDArray[np.int64]:
        """Return where each id stands in `rows`, or -1 if the table lacks it."""
        if not len(self.ids):
            return np.full(len(ids), -1)
        found = np.minimum(np.searchsorted(self.ids, ids), len(self.ids) - 1)
        return np.where(self.ids[found] == ids, found, -1)
