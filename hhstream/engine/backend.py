"""The interface between the loop and a back end: a chunk of steps in, and what happened out."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from hhstream.engine.events import Events
from hhstream.engine.plan import Constants
from hhstream.model.expression import Symbol

# Noise and Poisson input count time in these parts of their clock's tick, so that neighbouring
# steps agree exactly on where one ends and the next begins.
TICK_BITS = 24
SCRAMBLE = 0xADB4A92D  # multiplying by it gives the next spike's place in a tick


class Term(NamedTuple):
    """Adds, at step s and for owned cells from `first_cell`, the sum of weights[s, k] × rows[first[s] + k]."""

    first_cell: int  # a multiple of GROUP, as is the width of `rows`
    rows: NDArray[Any]
    first: NDArray[np.int64]
    weights: NDArray[np.float64]


class Feed(NamedTuple):
    """One input of one population over a chunk: a level for all cells at each step, plus terms."""

    level: NDArray[np.float64]
    terms: list[Term]


@dataclass(frozen=True)
class Chunk:
    """Steps to take.

    A source's spikes are known ahead, so each is filed one step early, with a fraction from 1 to 2.
    Even with no delay it then arrives on time. Those of the first step go in a chunk at step -1, which
    only delivers them.
    """

    first: int
    count: int
    feeds: dict[tuple[str, Symbol], Feed]
    sources: dict[str, Events]


class Fault(NamedTuple):
    """The first thing that went wrong in a cell, during `step`."""

    step: int
    population: str
    cell: int
    variable: str
    bad_tau: bool


@dataclass
class Outcome:
    """What a chunk gave. A back end may take fewer steps than asked, when its buffers fill."""

    count: int
    spikes: dict[str, list[Events]] = field(default_factory=dict)  # in parts, by rising cell
    samples: dict[str, list[NDArray[Any]]] = field(default_factory=dict)  # [frames, cells] for each probe
    faults: list[Fault] = field(default_factory=list)
    ringing: set[str] = field(default_factory=set)
    gate_excess: dict[str, float] = field(default_factory=dict)  # how far outside 0 to 1 a gate was seen


class Backend(Protocol):
    """Made from a Plan, a State and the longest chunk. It may keep the state elsewhere between calls."""

    threads: int

    def set_constants(self, population: str, constants: Constants) -> None: ...

    def run(self, chunk: Chunk) -> Outcome:
        """Take the steps. The samples are valid until the next call."""

    def synchronise(self) -> None:
        """Bring the host's State up to date."""

    def reload(self) -> None:
        """Take over the host's State, after it was changed."""

    def close(self) -> None: ...
