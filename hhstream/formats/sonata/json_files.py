"""JSON objects whose keys are ticked off as they are read, so that none is ignored in silence."""

import json
import math
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from hhstream.config.document import MOST_CHARACTERS, Document, parse_yaml
from hhstream.config.places import Origin, Place, Problems
from hhstream.config.text import open_text
from hhstream.errors import InputError, shorten, suggest, warn

UNSUPPORTED = "docs/sonata.md lists what is supported"


def read_json(path: Path) -> Document:
    """Return a file's data, with the line of each key."""
    origin = Origin(os.path.normpath(path), path.parent)
    with open_text(path) as file:
        text = file.read()

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        for key, value in pairs:
            if key in entries and entries[key] != value:
                raise InputError(f"{origin}: the key '{key}' stands twice in one object. Keep one of them")
            entries[key] = value
        return entries

    try:
        data = json.loads(text, object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        raise InputError(f"{origin}:{error.lineno}: not valid JSON: {error.msg}: column {error.colno}") from None
    except RecursionError:
        raise InputError(f"{origin}: this is nested too deeply") from None
    origins = Document(data, {(): origin}).origins
    if len(text) < MOST_CHARACTERS // 100:  # the lines only serve messages, and are not worth a wait
        with suppress(InputError):
            origins = parse_yaml(text.replace("\t", " "), origin).origins
    return Document(data, origins)


def as_number(value: object, place: Place) -> float:
    """Read a finite number. The Allen Institute's all-active models have theirs in quotes."""
    with suppress(ValueError, OverflowError):
        if isinstance(value, int | float | str) and not isinstance(value, bool) and math.isfinite(float(value)):
            return float(value)
    raise place.error(f"expected a number, but got {shorten(value)}")


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


class Entries:
    """A JSON object. A key whose value is null counts as absent."""

    def __init__(self, data: object, place: Place) -> None:
        if not isinstance(data, dict):
            raise place.error(f"expected an object in braces, but got {shorten(data)}")
        self.data: dict[str, Any] = {key: value for key, value in data.items() if value is not None}
        self.place = place
        self._known: set[str] = set()

    @classmethod
    def of_file(cls, path: Path) -> "Entries":
        document = read_json(path)
        return cls(document.data, document.root)

    def has(self, key: str) -> bool:
        self._known.add(key)
        return key in self.data

    def get(self, key: str, default: Any = None) -> Any:
        """Without a `default`, the key is required."""
        if not self.has(key) and default is None:
            near = suggest(key, self.data.keys() - self._known)
            hint = near.replace("Did you mean", "Is it misspelt as") if near.startswith("Did") else "Add it"
            raise self.place.error(f"the key '{key}' is required here. {hint}")
        return self.data.get(key, default)

    def number(self, key: str, default: float | None = None) -> float:
        return as_number(self.get(key, default), self.place / key)

    def positive(self, key: str, default: float | None = None) -> float:
        number = self.number(key, default)
        if number <= 0:
            raise (self.place / key).error(f"must be more than 0, but is {number:g}")
        return number

    def text(self, key: str, default: str | None = None) -> str:
        value = self.get(key, default)
        if not isinstance(value, str) or "\0" in value:
            raise (self.place / key).error(f"expected text in quotes, but got {shorten(value)}")
        return value

    def file(self, key: str) -> Path:
        return existing_file(self.text(key), self.place / key)

    def is_enabled(self) -> bool:
        enabled = self.get("enabled", default=True)
        if not isinstance(enabled, bool):
            raise (self.place / "enabled").error(f"expected true or false, but got {shorten(enabled)}")
        return enabled

    def section(self, key: str) -> "Entries":
        """Return the object under a key, which is empty if there is none."""
        return Entries(self.get(key, {}), self.place / key)

    def sections(self, key: str) -> list["Entries"]:
        """Return the objects that are listed under a key."""
        listed = as_list(self.get(key, []))
        return [Entries(entry, self.place / key / number) for number, entry in enumerate(listed)]

    def accept(self, *keys: str) -> None:
        """Tick off keys that are known to make no difference to the results."""
        self._known.update(keys)

    def _unread(self) -> list[str]:
        return [key for key in self.data if key not in self._known]

    def refuse_the_rest(self) -> None:
        problems = Problems()
        for key in self._unread():
            with problems.collect():
                raise (self.place / key).error(f"hhstream does not know this key. {suggest(key, sorted(self._known))}")
        problems.report()

    def warn_of_the_rest(self) -> None:
        for key in self._unread():
            near = suggest(key, sorted(self._known))
            warn(f"{self.place / key}: this key is not used" + (f". {near}" if near.startswith("Did") else ""))


def existing_file(name: str, place: Place) -> Path:
    """Return the absolute path of a file that is named at `place`."""
    try:
        return place.file(name).resolve()
    except InputError:
        if "$" in name:
            raise place.error(f"{shorten(name)} has a variable that this file's 'manifest' does not define") from None
        raise
