"""Who simulated what, and telling the user when it was not us."""

import sys
from dataclasses import dataclass, field, replace
from typing import Literal

from hhstream.formats.nmodl.interpreter import hoc
from hhstream.plugins.neuron.capture.obstacles import listed

NO_STEP = -1e300  # what hoc's `hhstream_reached` holds unless NEURON is in the middle of a stretch


@dataclass(frozen=True)
class Run:
    """A stretch of simulated time.

    Attributes:
        start: in ms, as NEURON's `t` counts.
        stop: the same.
        engine: "hhstream" or "neuron".
        reasons: why NEURON did it.
    """

    start: float
    stop: float
    engine: Literal["hhstream", "neuron"]
    reasons: list[str] = field(default_factory=list)


class Ledger:
    """NEURON's steps would be slowed by a call to Python, so hoc notes in `hhstream_reached` how far they have come."""

    def __init__(self, *, quiet: bool) -> None:
        self._runs: list[Run] = []
        self._is_open = False  # whether NEURON is still adding to the last run
        self._quiet = quiet
        self._told = set[str]()

    def tell(self, message: str) -> None:
        """Print a notice, but each only once. It is no warning, as some of NEURON's front ends silence those."""
        if not self._quiet and message not in self._told:
            self._told.add(message)
            print(f"hhstream: {message}", file=sys.stderr, flush=True)

    def runs(self) -> list[Run]:
        if self._is_open:
            self._runs[-1] = replace(self._runs[-1], stop=hoc().hhstream_reached)
        return list(self._runs)

    def close(self) -> None:
        if self._is_open:
            self._runs[-1] = replace(self._runs[-1], stop=hoc().hhstream_reached)
            self._is_open = False
            hoc().hhstream_reached = NO_STEP

    def begin_on_neuron(self, reasons: list[str]) -> None:
        self.close()
        now = hoc().hhstream_reached = hoc().t
        self._runs.append(Run(now, now, "neuron", list(reasons)))
        self._is_open = True
        self.tell(f"NEURON does this run itself, because:{listed(reasons)}")

    def add(self, run: Run) -> None:
        self.close()
        self._runs.append(run)

    def extend_last(self, stop: float) -> None:
        self._runs[-1] = replace(self._runs[-1], stop=stop)
