"""The interface between the loop and a back end: a chunk of steps in, and what happened out."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from hhstream.ir.records import Array
from hhstream.program.events import Events
from hhstream.program.plan import Constants
from hhstream.program.program import Chunk


class Recorded(NamedTuple):
    """By population: the spikes, in parts by rising cell, and the buffer of each sampler."""

    spikes: dict[str, list[Events]]
    samples: dict[str, list[Array]]


class Outcome(NamedTuple):
    """What a chunk gave. A back end takes fewer steps than asked when its buffers fill, or after a fault."""

    steps: int
    fetch: Callable[[], Recorded]


class Backend(Protocol):
    """Made from a Program. It may keep the state elsewhere between calls."""

    threads: int
    overlaps: bool  # whether the next chunk may start before the last one's outcome is fetched

    def set_constants(self, population: str, constants: Constants) -> None: ...

    def start(self, chunk: Chunk) -> None: ...

    def finish(self) -> Outcome:
        """Wait for the chunk, and bring `Program.reports` up to date."""

    def synchronise(self) -> None:
        """Bring the host's State up to date."""

    def reload(self) -> None:
        """Take over the host's State, after it was changed."""

    def close(self) -> None: ...
