"""Sweeps as a file has them, before their units are trusted."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from hhstream.config import units
from hhstream.config.recording_schema import ClampMode, is_current
from hhstream.errors import InputError
from hhstream.formats.recordings.sweeps import Samples

OTHER: dict[ClampMode, ClampMode] = {"current": "voltage", "voltage": "current"}


class Channel(NamedTuple):
    """Numbers, with the text of their unit. That is empty if the file gives none."""

    samples: Samples
    unit: str


@dataclass
class StoredSweep:
    """`times` are in ms. `why_no_command` ends the sentence "the command is missing, because ..."."""

    number: int
    times: Samples
    voltage: Channel | None = None
    current: Channel | None = None
    clamp: ClampMode | None = None
    why_no_command: str = "the file does not hold it"


def kind_of(unit: str) -> ClampMode | None:
    """Return whether a unit's text is that of a current or a voltage, or None if it is neither."""
    try:
        parsed = units.parse_unit(unit)
    except ValueError:
        return None
    if is_current(parsed):
        return "current"
    return "voltage" if parsed.dimension == units.MV.dimension else None


@contextmanager
def read_by_library(path: Path, what: str) -> Iterator[None]:
    """Report a library's failure as a fault of the file. On a damaged one they raise errors of every type."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        reason = str(error).partition("\n")[0][:200] or type(error).__name__
        raise InputError(f"{path}: this is not {what}, or it is damaged ({reason})") from None
