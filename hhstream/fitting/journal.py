"""The record of a search, from which it resumes.

One seed gives one course of the search. So a search that starts again asks for the same points in the same order, and
the journal answers for those that were simulated before. No state of the optimiser needs to be saved.

The file has a line of JSON for the fit's fingerprint, and one for each answer. A kill leaves at most half a line.
"""

import hashlib
import json
from collections import deque
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hhstream.fitting.space import Floats

JOURNAL = "journal.jsonl"


class Entry(NamedTuple):
    """`answer` came `seconds` into the fit. Its line ends at the byte `end` of the file."""

    question: str
    answer: Floats
    seconds: float
    end: int


def _digest(question: Floats) -> str:
    """Rounding hides the last bits, which may differ on another machine."""
    return hashlib.sha256((np.round(question, 9) + 0.0).tobytes()).hexdigest()[:16]


def _opening(fingerprint: str) -> bytes:
    return json.dumps({"fit": fingerprint}).encode() + b"\n"


def belongs_to(path: Path, fingerprint: str) -> bool:
    """Whether a file is the journal of this fit."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.readline(200) == _opening(fingerprint)


def read_entries(path: Path) -> list[Entry]:
    """Return the answers up to the first line that is damaged."""
    entries = []
    with path.open("rb") as file:
        end = len(file.readline())
        for line in file:
            end += len(line)
            try:
                question, answer, seconds = json.loads(line)
                entry = Entry(str(question), np.array(answer, float), float(seconds), end)
            except (ValueError, TypeError):
                break
            if line.endswith(b"\n"):
                entries.append(entry)
    return entries


class Journal:
    """Answers from `entries` for as long as they fit, and then writes new ones to `path`, if there is one."""

    def __init__(self, path: Path | None, fingerprint: str, entries: list[Entry]) -> None:
        self._path = path
        self._entries = deque(entries)
        self._end = len(_opening(fingerprint))
        if path and not entries:
            path.write_bytes(_opening(fingerprint))

    def recall(self, question: Floats) -> Entry | None:
        """Return the next answer, if it is to this question. Otherwise the search has left its earlier course."""
        if self._entries and self._entries[0].question == _digest(question):
            self._end = self._entries[0].end
            return self._entries.popleft()
        self._entries.clear()
        return None

    def note(self, question: Floats, answer: Floats, seconds: float) -> None:
        if self._path:
            with self._path.open("r+b") as file:
                file.seek(self._end)
                self._end += file.write(json.dumps([_digest(question), answer.tolist(), seconds]).encode() + b"\n")
                file.truncate()
