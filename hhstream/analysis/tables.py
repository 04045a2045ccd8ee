"""Tables for people, for JSON and for spreadsheets. An undefined value is n/a, null and empty in those."""

import csv
import html
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from hhstream.errors import InputError


def printable(text: str) -> str:
    """Keep control characters in users' text away from the terminal."""
    return "".join(letter if letter.isprintable() or letter == "\n" else repr(letter)[1:-1] for letter in text)


def plain(value: Any) -> Any:
    """Return nested data with Python's own types, and None for numbers that are not finite."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def cell_text(value: object) -> str:
    """Write one entry of a table. Numbers get three significant digits, but keep all before the point."""
    value = plain(value)
    if isinstance(value, float):
        return f"{value:,.0f}" if 999.5 <= abs(value) < 1e9 else f"{value:.3g}"
    if value is None:
        return "n/a"
    return f"{value:,}" if type(value) is int else printable(str(value))


def format_table(headers: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """Return aligned columns, which no terminal width cuts short. Text goes left, numbers right."""
    texts = [[printable(header) for header in headers]]
    for row in rows:
        texts.append([cell_text(value) for value in row])
    columns = []
    for number, column in enumerate(zip(*texts, strict=True)):
        width = max(map(len, column))
        is_text = all(isinstance(row[number], str) for row in rows)
        columns.append([text.ljust(width) if is_text else text.rjust(width) for text in column])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


class TextTable(NamedTuple):
    """A table that shows as text in a terminal, and as HTML in a notebook."""

    headers: Sequence[str]
    rows: Sequence[Sequence[object]]
    title: str = ""

    def as_text(self) -> str:
        return (f"{self.title}:\n" if self.title else "") + format_table(self.headers, self.rows)

    def as_html(self) -> str:
        def row(tag: str, values: Sequence[object]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell_text(value))}</{tag}>" for value in values) + "</tr>"

        title = f"<p>{html.escape(self.title)}:</p>" if self.title else ""
        return f"{title}<table>{row('th', self.headers)}{''.join(row('td', values) for values in self.rows)}</table>"


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary name that becomes `path` only if the block succeeds."""
    partial = path.with_name(f"{path.stem}.partial{path.suffix}")
    try:
        partial.touch()
        yield partial
        partial.replace(path)
    except OSError as error:
        reason = error.strerror if path.parent.is_dir() else f"the folder {path.parent} does not exist"
        raise InputError(f"cannot write {path}: {reason or error}") from None
    finally:
        if partial.is_file():
            partial.unlink()


def csv_text(value: object) -> object:
    """A spreadsheet runs text that starts like a formula, so such text gets a leading quote."""
    if isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@"):
        return "'" + value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_csv(path: Path, headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with replacing(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(csv_text, headers))
        writer.writerows([csv_text(value) for value in row] for row in rows)
