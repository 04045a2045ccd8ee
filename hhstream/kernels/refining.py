"""Taking a step in substeps; model.stepping.refining has their formulas.

A cell that stands alone decides from its own state, so its bits do not depend on its neighbours. Cells that exchange
values inside a step, and the compartments of branched cells, all take the shortest substep that any of them wants.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from hhstream.codegen.statements import StageCode
from hhstream.ir.language import any_lane, atomic, first_lane, integer, real
from hhstream.ir.records import Array
from hhstream.ir.tracing import kernel
from hhstream.ir.values import Integer, Value
from hhstream.kernels.detection import SUBSTEPS, Detect
from hhstream.kernels.formulas import Formulas
from hhstream.kernels.tasks import GROUP, Arrivals, Cells, Job, Row, Task

_LANES = 16

# A vote is a wanted length in units of 1 / _VOTE_SCALE, and below it one bit that is set if the step is finished.
_VOTE_SCALE = 2.0**40
NO_VOTE = 2 * int(_VOTE_SCALE) + 1
# Places in a ballot: the least vote so far, and from the last count the agreed vote and whether a substep follows.
LEAST, AGREED, GOES_ON, BALLOT_WORDS = range(4)


@dataclass(frozen=True)
class Substepper:
    """A placeholder for the back end's way to take substeps; see `tasks`."""

    code: StageCode

    def finish_step(self, flags: Row, formulas: Formulas, count: Callable[[Integer], None]) -> Iterator[Value]:
        """Take the flagged cells to the end of their step, and `count` the substeps.

        It yields each cell that a substep has flagged for attention. Its rows can then be read and changed.
        """
        raise NotImplementedError


@dataclass
class Retake(Task):
    """Takes the cells whose try at a whole step did not count through their substeps."""

    substepper: Substepper
    flags: Row
    formulas: Formulas
    detect: Detect

    def count(self, substeps: Integer) -> None:
        self.detect.report.keep("add", SUBSTEPS, substeps)

    @kernel
    def run(self, step: int, offset: int) -> None:
        for cell in self.substepper.finish_step(self.flags, self.formulas, self.count):
            self.detect.look_at(cell, step, offset)


@dataclass
class Announce(Task):
    """Logs the spikes that substeps have found, in the order of their cells. Only `candidates` can have one."""

    detect: Detect
    candidates: Row | None

    @kernel
    def run(self, step: int, offset: int) -> None:
        detect, cells = self.detect, self.detect.cells
        detect.log.begin_step(offset)
        if detect.threshold is not None:
            last_spike = detect.threshold.last_spike
            for cell in cells.each() if self.candidates is None else cells.flagged(self.candidates):
                if last_spike.steps[cell] == step:
                    detect.announce(cell, step, offset, last_spike.fractions[cell])
        if detect.gates:
            detect.check_gates(step)


@dataclass
class Vote(Task):
    """Ends a substep that coupled cells take together, and says how long they want the next to be."""

    cells: Cells
    count: int  # of the owned cells
    abstains: Row  # 1 for padding, which depends on how cells are shared out, and otherwise 0
    wanted: Row
    elapsed: Row
    ballot: Array
    detect: Detect

    @kernel
    def run(self, step: int, offset: int) -> None:
        """Look at the cells that were flagged, and put the shortest length that any cell wants on the ballot."""
        for cell in self.cells.flagged(self.detect.attention):
            self.detect.look_at(cell, step, offset)
        least = real(1.0)
        finished = 1
        substeps = 0
        for cells in self.cells.vectors(_LANES):
            first = first_lane(cells)
            finished = integer(self.elapsed[first] == 0)
            substeps += min(self.count - self.cells.number(first), cells.lanes)
            if any_lane(self.wanted[cells] + self.abstains[cells] < least):
                for lane in range(cells.lanes):
                    least = min(least, self.wanted[first + lane] + self.abstains[first + lane])
        atomic("min", self.ballot, LEAST, 2 * integer(least * _VOTE_SCALE) + finished)
        self.detect.report.keep("add", SUBSTEPS, substeps)


@dataclass
class CountVotes(Job):
    """Agrees on the next substep's length, and on whether there is one, and empties the ballot."""

    ballot: Array

    def run(self, step: int, offset: int) -> None:
        least = self.ballot[LEAST]
        self.ballot[AGREED], self.ballot[GOES_ON], self.ballot[LEAST] = least, 1 - (least & 1), NO_VOTE


@dataclass
class Adopt(Task):
    """Gives every cell the agreed length. It stands in their state, so a checkpoint needs no ballot."""

    cells: Cells
    wanted: Row
    ballot: Array

    @kernel
    def run(self, step: int, offset: int) -> None:
        agreed = real(self.ballot[AGREED] >> 1) / _VOTE_SCALE
        if agreed > 0:  # which it is not before the first count
            for cell in self.cells.vectors(_LANES):
                self.wanted[cell] = agreed


@dataclass
class ClearArrivals(Task):
    """Empties a step's slots, once the last of its substeps has read them."""

    cells: Cells
    arrivals: tuple[Arrivals, ...]

    @kernel
    def run(self, step: int, offset: int) -> None:
        for cell in self.cells.vectors(GROUP):
            for waiting in self.arrivals:
                waiting.at(offset).clear(cell)
