"""Working out how a CSV file is laid out from its first lines: the separator, the header and the units."""

import csv
import re
from dataclasses import dataclass

from hhstream.config.units import NUMBER, parse_unit, plain_text

HEAD_LINES = 200
_UNIT = r"[fpnumk]?(?:s|S|A|V|F|Hz)(?:/cm\^?2)?"
_HEADER_UNIT = re.compile(rf"(.*?)\s*(?:\((.*)\)|\[(.*)\]|(?:_|\s(?:in\s)?)({_UNIT})|/\s*(.*))", re.DOTALL)
_SPREADSHEET_ERROR = re.compile(r"#[¡¿]?[^\W\d_a-z][^\sa-z]*")  # such as #DIV/0! or #N/A
_NO_UNIT = {"", "-", "--", "#", "id", "index", "none", "n/a", "na", "unitless", "dimensionless", "text", "a.u."}

Row = tuple[int, list[str]]  # a line number, and the fields on that line


def is_numeric(field: str) -> bool:
    """Whether a field is a number, with a decimal point or a decimal comma."""
    return NUMBER.fullmatch(plain_text(field).replace(",", ".")) is not None


def is_comment(fields: list[str]) -> bool:
    """Whether a row starts with a #, other than as a spreadsheet's error does."""
    too_narrow = len(fields) > 1 and not fields[0].strip("#") and len(fields[0]) > 2  # shown as ####
    return fields[0].startswith("#") and not too_narrow and not _SPREADSHEET_ERROR.fullmatch(fields[0])


def trimmed(row: list[str]) -> list[str]:
    """Drop the padding around fields, and the empty fields at the end."""
    fields = [field.strip(" \t\xa0\ufeff\x1a") for field in row]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def restore_case(unit: str, *, time: bool) -> str:
    """Spell a unit from a header in capitals, where MV is no megavolt and MS may be a time."""
    unit = re.sub(r"\b([FPNUM])(?=[AVSF]\b)|\b[CU]M(?=\^?2)|\bK(?=HZ)", lambda match: match[0].lower(), unit)
    return unit.lower() if time else unit.replace("HZ", "Hz")


def split_header(header: str) -> tuple[str, str | None]:
    """Return the name and the unit in a header such as "Weight (nS)", weight_nS or "delay in ms"."""
    parts = _HEADER_UNIT.fullmatch(plain_text(header))
    return (parts[1], next(filter(None, parts.groups()[1:]), None)) if parts else (header, None)


@dataclass(frozen=True)
class Layout:
    """How a file's columns are separated and named. Lines count from 1."""

    separator: str
    header_line: int
    headers: list[str]
    last_heading_line: int  # the data follows it
    first_rows: list[list[str]]


def _find_separator(head: list[str]) -> str:
    """Tell the separator from the rows of numbers among a file's first lines."""
    rows = [line for line in head if line.strip() and not line.lstrip().startswith("#")]
    data = [line for line in rows if re.match(r"""[\s"';,]*[-+−.]?[0-9]""", line)] or rows[-1:]
    for separator in ";\t":
        if data and separator in data[-1].strip():
            return separator
    before = rows[: rows.index(data[0])] if data else []
    if data and "," not in data[0] + data[-1] and len(words := data[-1].strip().split(" ")) > 1:
        return " " if all(is_numeric(word.strip('"')) for word in words if word) else ","  # as NumPy and R write
    # One column with decimal commas has a comma in its rows, but none in its header.
    return ";" if before and "," not in before[-1] and "," in data[0] + data[-1] else ","


def _units_in(fields: list[str]) -> list[str] | None:
    """If these fields are a row of units, return them, with empty text for a column that has none."""
    names = [plain_text(field).strip("()[] ") for field in fields]
    names = ["" if name != "nA" and name.casefold() in _NO_UNIT else name for name in names]
    if any(map(is_numeric, fields)) or not any(names):
        return None
    try:
        for name in filter(None, names):
            parse_unit(restore_case(name, time=False) if name.isupper() else name)
    except ValueError:
        return None
    return names


def _with_units_joined(words: list[str]) -> list[str]:
    """Where spaces separate the columns, "time (ms)" arrives as two fields."""
    headers: list[str] = []
    for word in words:
        if headers and word.startswith(("(", "[")):
            headers[-1] += f" {word}"
        else:
            headers.append(word)
    return headers


def _starts_the_data(fields: list[str], header_width: int) -> bool:
    """Whether this row is the first below the titles, the header and the units."""
    words = [field for field in fields if field and not is_numeric(field)]
    # A row of data may hold names or notes beside its numbers.
    has_numbers = any(map(is_numeric, fields))
    return not words or (has_numbers and header_width > 1 and (len(fields) == header_width or is_numeric(fields[0])))


def _pick_header(heading: list[Row], width: int) -> Row | None:
    """The header is the last of the widest rows, and the others are titles. NumPy writes it as a comment."""
    plain = [row for row in heading if not is_comment(row[1])]
    widest = max(reversed(plain), key=lambda row: len(row[1]), default=None)
    if widest and (len(widest[1]) > 1 or width == 1):
        return widest
    for line, fields in reversed(heading):
        if is_comment(fields):
            names = [name for name in (fields[0].lstrip("# "), *fields[1:]) if name]
            if len(_with_units_joined(names)) == width and not all(map(is_numeric, names)):
                return line, names
    return widest


def _has_row_names(head: list[str], data: list[Row], header_width: int) -> bool:
    """R's write.table starts each row with its quoted number, and gives that column no header."""
    return bool(data) and all(
        len(fields) == header_width + 1 and head[line - 1].startswith(f'"{fields[0]}"') for line, fields in data
    )


def find_layout(head: list[str]) -> Layout | None:
    """Return the layout of a file that starts with these lines, or None if it has no header."""
    separator = _find_separator(head)
    reader = csv.reader(head, delimiter=separator, skipinitialspace=True)
    heading: list[Row] = []
    data: list[Row] = []
    for fields in filter(None, map(trimmed, reader)):
        width = max((len(row) for _, row in heading if not is_comment(row)), default=0)
        if not is_comment(fields) and (data or _starts_the_data(fields, width)):
            data.append((reader.line_num, fields))
        elif not data:
            heading.append((reader.line_num, fields))
    units, last_line = None, heading[-1][0] if heading else 0
    if len(heading) > 1 and not is_comment(heading[-1][1]) and len(heading[-1][1]) <= len(heading[-2][1]):
        units = _units_in(heading[-1][1])
    header = _pick_header(heading[:-1] if units else heading, len(data[0][1]) if data else 1)
    if header is None:
        return None
    line, headers = header
    # Below the header, a row with numbers is data even if it lacks a field. It must not pass for a subtitle.
    lacking = [n for n, fields in heading if n > line and not is_comment(fields) and any(map(is_numeric, fields))]
    last_line = lacking[0] - 1 if lacking else last_line

    if separator == " ":
        headers = _with_units_joined(headers)
    for column, unit in enumerate(units or ()):
        if unit and column < len(headers):
            headers[column] += f" ({unit})"
    if _has_row_names(head, data, len(headers)):
        headers = ["", *headers]
    return Layout(separator, line, headers, last_line, [fields for _, fields in data])
