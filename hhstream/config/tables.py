"""CSV files of numbers, as people and spreadsheets write them.

The separator (comma, semicolon or tab), decimal commas, title lines, blank rows and units in the
header are recognised. Anything that could be read in two ways is an error.
"""

import csv
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hhstream.config.text import open_text
from hhstream.config.units import NUMBER, Unit, parse_unit, plain_text
from hhstream.errors import InputError, shorten, suggest

_BLOCK_VALUES = 200_000
_HEAD_LINES = 200
_HEADER_UNIT = re.compile(r"(.*?)\s*(?:\((.*)\)|\[(.*)\]|/\s*(.*)|_([fpnumk]?(?:s|S|A|V|F|Hz)))", re.DOTALL)
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # 1,234 or 1.234: a decimal, or thousands?
_SPREADSHEET_ERROR = re.compile(r"#[¡¿]?[^\W\d_a-z][^\sa-z]*")  # such as #DIV/0! or #N/A


def _is_comment(fields: list[str]) -> bool:
    too_narrow = len(fields) > 1 and not fields[0].strip("#") and len(fields[0]) > 2  # shown as ####
    return fields[0].startswith("#") and not too_narrow and not _SPREADSHEET_ERROR.fullmatch(fields[0])


def _restore_case(unit: str, *, time: bool) -> str:
    """Spell a unit from a header in capitals, where MV is no megavolt and MS may be a time."""
    unit = re.sub(r"\b([FPNUM])(?=[AVSF]\b)|\b[CU]M(?=\^?2)|\bK(?=HZ)", lambda match: match[0].lower(), unit)
    return unit.lower() if time else unit.replace("HZ", "Hz")


def _numeric(field: str) -> bool:
    return NUMBER.fullmatch(plain_text(field).replace(",", ".")) is not None


def _key(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", name.strip().casefold())


class Table:
    """A CSV file with a header row. It is read in blocks, so it may be larger than memory."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with open_text(path) as file:
            head = list(itertools.islice(file, _HEAD_LINES))
        self._separator = self._find_separator(head)
        self._header_line, self.headers = self._find_header()
        parts = [_HEADER_UNIT.fullmatch(plain_text(header)) for header in self.headers]
        self.names = [_key(part[1] if part else text) for part, text in zip(parts, self.headers, strict=True)]
        self._unit_names = [part and next(filter(None, part.groups()[1:]), None) for part in parts]
        self._decimal_mark = "." if self._separator == "," and len(self.headers) > 1 else None
        self._doubt: tuple[int, str] | None = None

    def error(self, line: int | None, message: str) -> InputError:
        return InputError(f"{self.path}:{line or self._header_line}: {message}")

    @staticmethod
    def _find_separator(head: list[str]) -> str:
        rows = [line for line in head if line.strip() and not line.lstrip().startswith("#")]
        data = [line for line in rows if re.match(r"""[\s"';,]*[-+−.]?[0-9]""", line)] or rows[-1:]
        for separator in ";\t":
            if data and separator in data[-1].strip():
                return separator
        # One column with decimal commas has a comma in its rows, but none in its header.
        before = rows[: rows.index(data[0])] if data else []
        return ";" if before and "," not in before[-1] and "," in data[0] + data[-1] else ","

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        with open_text(self.path) as file:
            reader = csv.reader(file, delimiter=self._separator, skipinitialspace=True)
            try:
                for row in reader:
                    fields = [field.strip(" \t\xa0\ufeff\x1a") for field in row]
                    while fields and not fields[-1]:
                        fields.pop()
                    if fields and not _is_comment(fields):
                        yield reader.line_num, fields
            except csv.Error as error:
                raise InputError(f"{self.path}:{reader.line_num}: not valid CSV ({error})") from None

    def _find_header(self) -> tuple[int, list[str]]:
        """The header is the widest row before the first row of numbers; the others are titles."""
        header: tuple[int, list[str]] | None = None
        for line, fields in itertools.islice(self._rows(), _HEAD_LINES):
            words = [field for field in fields if field and not _numeric(field)]
            width = len(header[1]) if header else 0
            # A row of data may hold names or notes beside its numbers.
            mixed = len(words) < len(fields) and width > 1 and (len(fields) == width or _numeric(fields[0]))
            if not words or mixed:
                break
            if header is None or len(fields) >= len(header[1]):
                header = (line, fields)
        if header is None:
            raise InputError(f"{self.path}:1: expected a header row that names the columns")
        return header

    def find(self, *names: str) -> int | None:
        """Return the index of the column that has one of `names`, in any case, if there is one."""
        keys = [_key(name) for name in names]
        found = [n for n, text in enumerate(self.headers) if _key(text) in keys or self.names[n] in keys]
        if len(found) > 1:
            raise self.error(None, f"{len(found)} columns could be '{names[0]}'. Keep one of them")
        return found[0] if found else None

    def require(self, *names: str) -> int:
        """Return the index of the column that has one of `names`."""
        index = self.find(*names)
        if index is None:
            raise self.error(None, f"no column '{names[0]}'. The header has {shorten(self.headers, 120)}")
        return index

    def refuse_near_misses(self, *names: str) -> None:
        """Refuse a column that looks like a misspelling of one of `names`, which would go unread."""
        for name in set(self.names) - set(names):
            hint = suggest(name, [known for known in names if known not in self.names])
            if hint.startswith("Did"):
                raise self.error(None, f"unknown column '{name}'. {hint}")

    def unit(self, column: int, given: Unit | None = None, *, time: bool = False) -> Unit | None:
        """Return a column's unit: the one in its header, which `given` must not contradict."""
        name = self._unit_names[column]
        if not name:
            return given
        try:
            unit = parse_unit(_restore_case(name, time=time) if self.headers[column].isupper() else name)
        except ValueError as error:
            raise self.error(None, f"column '{self.headers[column]}': {error}") from None
        if given and (given.dimension, given.decade) != (unit.dimension, unit.decade):
            raise self.error(None, f"the header says {unit.name}, but the config says {given.name}")
        return unit

    def _number(self, text: str, line: int, column: int) -> float:
        plain = plain_text(text)
        if NUMBER.fullmatch(plain.replace(",", ".")) and math.isfinite(value := float(plain.replace(",", "."))):
            mark = "," if "," in plain else "." if "." in plain else None
            if mark and self._decimal_mark is None and _GROUPED.fullmatch(plain):
                if self._doubt and mark not in self._doubt[1]:
                    raise self._mixed_marks(line, plain)
                self._doubt = self._doubt or (line, plain)
            elif mark:
                self._decimal_mark = self._decimal_mark or mark
                if mark != self._decimal_mark:
                    raise self._mixed_marks(line, plain)
                if self._doubt and mark not in self._doubt[1]:
                    raise self._mixed_marks(*self._doubt)
            return value
        found = shorten(text) if text else "nothing"
        raise self.error(line, f"column '{self.headers[column]}': expected a finite number, but found {found}")

    def _mixed_marks(self, line: int, text: str) -> InputError:
        return self.error(line, f"cannot tell the decimal mark of '{text}'. Use points, and no thousands separator")

    def blocks(self, columns: Sequence[int]) -> Iterator[tuple[NDArray[np.int64], NDArray[np.float64]]]:
        """Yield line numbers [rows] and the values of `columns` [rows, columns], a block at a time."""
        rows = (row for row in self._rows() if row[0] > self._header_line)
        width = len(self.headers)
        while block := list(itertools.islice(rows, max(1, _BLOCK_VALUES // width))):
            values = []
            for line, fields in block:
                if len(fields) > width:
                    raise self.error(line, f"{len(fields)} fields, but the header has {width}. Is a comma a decimal?")
                fields += [""] * (width - len(fields))
                values.append([self._number(fields[column], line, column) for column in columns])
            yield np.array([line for line, _ in block]), np.array(values).reshape(len(block), len(columns))
        # A semicolon file comes from a locale that writes decimal commas; elsewhere, points.
        usual = "," if self._separator == ";" and width > 1 else "."
        if self._doubt and self._decimal_mark is None and usual not in self._doubt[1]:
            raise self._mixed_marks(*self._doubt)

    def read(self, columns: Sequence[int]) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """Return line numbers [rows] and the values of `columns` [rows, columns]."""
        empty = (np.empty(0, np.int64), np.empty((0, len(columns))))
        lines, values = zip(empty, *self.blocks(columns), strict=True)
        return np.concatenate(lines), np.concatenate(values)

    def indices(self, lines: NDArray[np.int64], values: NDArray[np.float64], size: int, of: str) -> NDArray[np.int64]:
        """Return a column's values as indices into `size` cells of the population `of`."""
        bad = np.flatnonzero((values != np.floor(values)) | (values < 0) | (values >= size))
        if len(bad):
            message = f"{values[bad[0]]:g} is not a cell of '{of}'. Its indices run from 0 to {size - 1}"
            raise self.error(int(lines[bad[0]]), message)
        return values.astype(np.int64)
