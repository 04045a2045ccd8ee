"""CSV files of numbers, as people and spreadsheets write them.

The separator (comma, semicolon or tab), decimal commas, title lines, blank rows and units in the
header are recognised. Anything that could be read in two ways is an error.
"""

import csv
import io
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhstream.config import table_layout
from hhstream.config.table_layout import is_numeric
from hhstream.config.text import open_text
from hhstream.config.units import NUMBER, Unit, parse_unit, plain_text
from hhstream.errors import InputError, shorten, suggest

_FIRST_BLOCK, _BLOCK = 1 << 14, 1 << 21  # characters. A short first block soon settles the decimal mark
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # 1,234 or 1.234: a decimal, or thousands?
_UNNAMED_INDEX = re.compile(r"|unnamed:_\d+(\.\d+)?|\.\.\.1")  # as pandas and R write one, and as they read it back
_COUNTER_NAMES = ("index", "level_0", "x", "x1", "row", "rowid", "rowname", "rownames", "sample", "n", "no", "no.")
_REMARK_NAMES = re.compile(r"(remark|note|comment|description|label|annotation)s?")
_MISSING = ("nan", "na", "n/a", "inf", "-inf", "null", "none")


class Block(NamedTuple):
    """Some rows of a table."""

    lines: NDArray[np.int64]  # [rows]
    values: NDArray[np.float64]  # [rows, columns]
    labels: NDArray[np.object_]  # [rows]: the text of one more column, if one was asked for


def _key(name: str) -> str:
    """Return the form in which names are compared: "Spike time" is spike_time."""
    return re.sub(r"[\s_-]+", "_", name.strip().casefold())


class CsvTable:
    """A CSV file with a header row. It is read in blocks, so it may be larger than memory."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with open_text(path) as file:
            head = list(itertools.islice(file, table_layout.HEAD_LINES))
        try:
            layout = table_layout.find_layout(head)
        except csv.Error as error:
            raise InputError(f"{path}:1: not valid CSV ({error})") from None
        if layout is None:
            raise InputError(f"{path}:1: expected a header row that names the columns")
        self._layout = layout
        self._separator = layout.separator
        self.headers = layout.headers
        parts = [table_layout.split_header(header) for header in self.headers]
        self.names = [_key(name) for name, _ in parts]
        self._unit_names = [unit for _, unit in parts]
        # With commas between the fields, decimals have points. Otherwise the numbers have to show which it is.
        self._decimal_mark = "." if self._separator == "," and len(self.headers) > 1 else None
        self._doubt: tuple[int, str] | None = None  # the line and text of the first number like 1,234

    def error(self, line: int | None, message: str) -> InputError:
        """Return an error at a line, or at the header."""
        return InputError(f"{self.path}:{line or self._layout.header_line}: {message}")

    def _first_entries(self, column: int) -> list[str]:
        """Return the fields that are not empty in a column's first rows."""
        return [row[column] for row in self._layout.first_rows if column < len(row) and row[column]]

    def _is_row_index(self, column: int) -> bool:
        """Whether a column has no name, as pandas and R write their index, or counts up under a name such as "row"."""
        name = _key(self.headers[column])
        entries = self._first_entries(column)
        if _UNNAMED_INDEX.fullmatch(name) and (name or column == 0):
            return True
        from_zero = [str(number) for number in range(len(entries) + 1)]
        counts_up = entries in (from_zero[:-1], from_zero[1:])
        return name in _COUNTER_NAMES and counts_up and column < len(self.headers) - 1

    def _holds_remarks(self, column: int) -> bool:
        """Whether a column is named for remarks, is blank, or begins with nothing but words."""
        entries = self._first_entries(column)
        if _REMARK_NAMES.fullmatch(self.names[column]) or not (entries or self.headers[column]):
            return True
        return bool(entries) and all(
            entry[0].isalpha() and entry.casefold() not in _MISSING and not is_numeric(entry) for entry in entries
        )

    def index_columns(self) -> list[int]:
        """Return the columns that only number the rows."""
        return list(filter(self._is_row_index, range(len(self.headers))))

    def value_columns(self) -> list[int]:
        """Return the columns that hold data, and not the number of the row or remarks."""
        columns = range(len(self.headers))
        if len(columns) == 1:
            return [0]
        return [column for column in columns if not (self._is_row_index(column) or self._holds_remarks(column))]

    def find(self, *names: str) -> int | None:
        """Return the index of the column that has one of `names`, in any case, if there is one."""
        keys = [_key(name) for name in names]
        exact = [n for n, text in enumerate(self.headers) if _key(text) in keys]
        matches = [n for n, name in enumerate(self.names) if n in exact or name in keys]
        if len(exact) == 1:  # beside g, a column g_A is another quantity
            matches = [n for n in matches if n in exact or not self.may_be_subscript(n)]
        if len(matches) > 1:
            matches = [n for n in matches if n or not self._is_row_index(n)]
        if len(matches) > 1:
            raise self.error(None, f"{len(matches)} columns could be '{names[0]}'. Keep one of them")
        return matches[0] if matches else None

    def may_be_subscript(self, column: int) -> bool:
        """Whether the header's unit is a lone letter, as in tau_s or "cell A", which may be part of the name."""
        return re.fullmatch(r".*[_ ][sSAVF]", self.headers[column]) is not None

    def require(self, *names: str) -> int:
        """Return the index of the column that has one of `names`."""
        index = self.find(*names)
        if index is None:
            raise self.error(None, f"no column '{names[0]}'. The header has {shorten(self.headers, 120)}")
        return index

    def refuse_near_misses(self, *names: str, besides: Sequence[str] = ()) -> None:
        """Refuse a column that looks like a misspelling of one of `names`, unless it is among `besides`."""
        for name in set(self.names) - {*names, *besides}:
            hint = suggest(name, [known for known in names if known not in self.names])
            if hint.startswith("Did"):
                raise self.error(None, f"unknown column '{name}'. {hint}")

    def unit(self, column: int, given: Unit | None = None, *, time: bool = False) -> Unit | None:
        """Return a column's unit: the one in its header, which `given` must not contradict."""
        name = self._unit_names[column]
        if not name:
            return given
        try:
            unit = parse_unit(table_layout.restore_case(name, time=time) if self.headers[column].isupper() else name)
        except ValueError as error:
            raise self.error(None, f"column '{self.headers[column]}': {error}") from None
        if given and (given.dimension, given.decade) != (unit.dimension, unit.decade):
            if self.may_be_subscript(column):
                return given
            raise self.error(None, f"the header says {unit.name}, but the config says {given.name}")
        return unit

    def _number(self, text: str, line: int, column: int) -> float:
        """Read one field, which has to be a finite number, with either decimal mark."""
        plain = plain_text(text)
        with_point = plain.replace(",", ".")
        if not NUMBER.fullmatch(with_point) or not math.isfinite(value := float(with_point)):
            entry = shorten(text) if text else "nothing"
            raise self.error(line, f"column '{self.headers[column]}': expected a finite number, but found {entry}")
        if "." in with_point:
            self._note_decimal_mark(plain, line)
        return value

    def _note_decimal_mark(self, number: str, line: int) -> None:
        """Hold the file to one decimal mark. The first number whose mark cannot separate thousands settles it."""
        mark = "," if "," in number else "."
        if self._decimal_mark is None and _GROUPED.fullmatch(number):
            if self._doubt and mark not in self._doubt[1]:
                raise self._mixed_marks(line, number)
            self._doubt = self._doubt or (line, number)
            return
        self._decimal_mark = self._decimal_mark or mark
        if mark != self._decimal_mark:
            raise self._mixed_marks(line, number)
        if self._doubt and mark not in self._doubt[1]:
            raise self._mixed_marks(*self._doubt)

    def _mixed_marks(self, line: int, text: str) -> InputError:
        return self.error(line, f"cannot tell the decimal mark of '{text}'. Use points, and no thousands separator")

    def _pieces(self) -> Iterator[tuple[int, str]]:
        """Yield the data as whole rows of text, each piece with the number of its first line."""
        line = self._layout.last_heading_line + 1
        size = _FIRST_BLOCK
        with open_text(self.path) as file:
            for _ in range(line - 1):
                file.readline()
            while text := file.read(size) + file.readline():
                while text.count('"') % 2 and (more := file.read(_BLOCK) + file.readline()):
                    text += more  # a quoted field may hold line breaks
                yield line, text
                line = line + text.count("\n")
                size = _BLOCK

    def _read_quickly(self, line: int, text: str, columns: Sequence[int], label: int | None) -> Block | None:
        """Let NumPy read text that has a full row of plain numbers on every line. Otherwise return None."""
        if self._separator != "," or len(self.headers) == 1:
            if any(mark in text for mark in ".," if mark != self._decimal_mark):
                return None
            text = text.replace(",", ".")
        if "#" in text or not text.strip():
            return None
        # A column that nobody asked for is cut down to one character.
        kinds = ["f8" if n in columns else "O" if n == label else "U1" for n in range(len(self.headers))]
        separator = None if self._separator == " " else self._separator
        try:
            fields = [(str(column), kind) for column, kind in enumerate(kinds)]
            rows = np.loadtxt(
                io.StringIO(text), dtype=fields, comments=None, delimiter=separator, quotechar='"', ndmin=1
            )
        except ValueError:
            return None
        values = np.column_stack([np.empty((len(rows), 0)), *(rows[str(column)] for column in columns)])
        if len(rows) != text.count("\n") + (not text.endswith("\n")) or not np.isfinite(values).all():
            return None
        labels = np.empty(0, object) if label is None else rows[str(label)]
        if not columns and not all(map(str.strip, labels)):  # with no number to miss, a blank row got this far
            return None
        return Block(lines=line + np.arange(len(rows)), values=values, labels=labels)

    def _read_carefully(self, first_line: int, text: str, columns: Sequence[int], label: int | None) -> Block:
        """Read text a field at a time, skipping blank rows and comments, so that an error can name its line."""
        reader = csv.reader(io.StringIO(text), delimiter=self._separator, skipinitialspace=True)
        width = len(self.headers)
        lines = []
        values = []
        labels = []
        try:
            for fields in map(table_layout.trimmed, reader):
                line = first_line + reader.line_num - 1
                if not fields or table_layout.is_comment(fields):
                    continue
                if len(fields) > width:
                    raise self.error(line, f"{len(fields)} fields, but the header has {width}. Is a comma a decimal?")
                fields += [""] * (width - len(fields))
                lines.append(line)
                values.append([self._number(fields[column], line, column) for column in columns])
                if label is not None:
                    labels.append(fields[label])
        except csv.Error as error:
            raise self.error(first_line + reader.line_num - 1, f"not valid CSV ({error})") from None
        shaped = np.array(values).reshape(len(lines), len(columns))
        return Block(np.array(lines, np.int64), shaped, np.array(labels, object))

    def blocks(self, columns: Sequence[int], label: int | None = None) -> Iterator[Block]:
        """Yield the numbers in `columns`, and the text in the column `label`, some rows at a time."""
        width = len(self.headers)
        for line, text in self._pieces():
            block = self._read_quickly(line, text, columns, label) or self._read_carefully(line, text, columns, label)
            if len(block.lines):
                yield block
        # A semicolon file comes from a locale that writes decimal commas; elsewhere, points.
        usual = "," if self._separator == ";" and width > 1 else "."
        if self._doubt and self._decimal_mark is None and usual not in self._doubt[1]:
            raise self._mixed_marks(*self._doubt)

    def read(self, columns: Sequence[int], label: int | None = None) -> Block:
        """Return all the blocks as one."""
        empty = Block(np.empty(0, np.int64), np.empty((0, len(columns))), np.empty(0, object))
        blocks = [empty, *self.blocks(columns, label)]
        return Block(
            lines=np.concatenate([block.lines for block in blocks]),
            values=np.concatenate([block.values for block in blocks]),
            labels=np.concatenate([block.labels for block in blocks]),
        )

    def indices(self, lines: NDArray[np.int64], values: NDArray[np.float64], size: int, of: str) -> NDArray[np.int64]:
        """Return a column's values as indices into `size` cells of the population `of`."""
        bad = np.flatnonzero((values != np.floor(values)) | (values < 0) | (values >= size))
        if len(bad):
            message = f"{values[bad[0]]:g} is not a cell of '{of}'. Its indices run from 0 to {size - 1}"
            raise self.error(int(lines[bad[0]]), message)
        return values.astype(np.int64)
