"""Matching the spikes of one run with those of a reference, cell by cell."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhstream.analysis.comparing.alignment import LONGEST_JUMP, WIDTH, Align
from hhstream.analysis.comparing.rows import TimingErrors
from hhstream.backends.cpu.native import host_call
from hhstream.results.result import Spikes

PARTED_MS = 1.0  # a spike with no counterpart this near no longer follows the reference
_PLAIN_CHANGE = 0.2  # trains whose errors change less than this between spikes simply pair in order


@dataclass(frozen=True)
class Matching:
    """`errors` (test minus reference, ms) of the pairs at the reference `times`, and what found no pair."""

    times: NDArray[np.float64]
    errors: NDArray[np.float64]
    missed: int
    extra: int

    @classmethod
    def joined(cls, parts: list["Matching"]) -> "Matching":
        return cls(
            times=np.concatenate([np.empty(0), *(part.times for part in parts)]),
            errors=np.concatenate([np.empty(0), *(part.errors for part in parts)]),
            missed=sum(part.missed for part in parts),
            extra=sum(part.extra for part in parts),
        )

    @property
    def mean_error(self) -> float:
        """The mean size of the errors in ms, or NaN if no spikes pair up."""
        return float(np.abs(self.errors).mean()) if len(self.errors) else math.nan

    def summary(self) -> TimingErrors:
        sizes = np.abs(self.errors) if len(self.errors) else np.array([math.nan])
        return TimingErrors(
            matched=len(self.errors),
            missed=self.missed,
            extra=self.extra,
            mean_error_ms=self.mean_error,
            p95_error_ms=float(np.percentile(sizes, 95)),
            max_error_ms=sizes.max(),
        )


class _Trains(NamedTuple):
    """Spikes by cell and then by time. Those of cell c are from starts[c] up to starts[c + 1]."""

    times: NDArray[np.float64]
    cells: NDArray[np.int64]
    starts: NDArray[np.int64]


def _by_cell(spikes: Spikes) -> _Trains:
    order = np.argsort(spikes.cells, kind="stable")
    cells = spikes.cells[order]
    return _Trains(spikes.times[order], cells, starts=np.searchsorted(cells, np.arange(spikes.size + 1)))


def _align(
    cells: NDArray[np.int64], reference: _Trains, test: _Trains, start: float, partners: NDArray[np.int64]
) -> None:
    """Find the best pairing for these cells, and write it into `partners`."""
    most_in_reference = np.diff(reference.starts)[cells].max()
    most_in_test = np.diff(test.starts)[cells].max()
    align = Align(
        reference=reference.times,
        reference_starts=reference.starts,
        test=test.times,
        test_starts=test.starts,
        origin=float(start),
        partners=partners,
        lows=np.empty(most_in_reference, np.int64),
        gains=np.empty(most_in_reference * WIDTH),
        links=np.empty(most_in_reference * WIDTH, np.int64),
        best=np.empty(most_in_test + 1),
        best_pair=np.empty(most_in_test + 1, np.int64),
    )
    call = host_call(align)
    for cell in cells.tolist():
        call.run(cell)


def _partners(reference: _Trains, test: _Trains, start: float) -> NDArray[np.int64]:
    """Return the index of each reference spike's partner in `test`, or -1.

    Most cells have as many spikes in both runs, with errors that change slowly, and simply pair in order.
    """
    times = reference.times
    cells = reference.cells
    same_count = np.diff(reference.starts) == np.diff(test.starts)
    in_order = np.arange(len(times)) + (test.starts - reference.starts)[cells]
    partners = np.where(same_count[cells], in_order, -1)

    errors = np.where(partners >= 0, np.append(test.times, 0)[partners] - times, 0)
    first_of_cell = np.diff(cells, prepend=-1) != 0
    change = np.abs(np.where(first_of_cell, errors, np.diff(errors, prepend=0)))
    elapsed = np.where(first_of_cell, np.maximum(times - start, 1.0), np.diff(times, prepend=0))
    jumps = change > _PLAIN_CHANGE * np.minimum(elapsed, LONGEST_JUMP)
    doubtful = np.unique(cells[(partners < 0) | jumps])
    if len(doubtful):
        partners[np.isin(cells, doubtful)] = -1
        _align(doubtful, reference, test, start, partners)
    return partners


def match(reference: Spikes, test: Spikes, start: float = 0.0, stop: float = math.inf) -> Matching:
    """Pair the spikes of two runs from `start` to `stop`, in order; see `alignment`."""
    ours = _by_cell(reference)
    theirs = _by_cell(test)
    partners = _partners(ours, theirs, start)
    paired = partners >= 0
    taken = np.zeros(len(theirs.times), bool)
    taken[partners[paired]] = True
    errors = theirs.times[partners[paired]] - ours.times[paired]
    # A spike that the cell's usual error carries just over the end of the run is not missed, or extra.
    slack = np.zeros(reference.size)
    np.maximum.at(slack, ours.cells[paired], np.minimum(2 * np.abs(errors), PARTED_MS))
    missed = ~paired & (ours.times + slack[ours.cells] < stop)
    extra = ~taken & (theirs.times + slack[theirs.cells] < stop)
    return Matching(times=ours.times[paired], errors=errors, missed=int(missed.sum()), extra=int(extra.sum()))


def _has_counterpart(spikes: Spikes, others: Spikes, span: float) -> NDArray[np.bool_]:
    """Whether each spike has one of `others` in its cell within PARTED_MS. Cells lie end to end, `span` ms each."""
    keys = np.sort(others.cells * span + others.times)
    wanted = spikes.cells * span + spikes.times
    return np.searchsorted(keys, wanted + PARTED_MS) > np.searchsorted(keys, wanted - PARTED_MS)


def parting_time(pairs: list[tuple[Spikes, Spikes]]) -> float:
    """Return when two runs part: from then on, most spikes have no counterpart in the other run. NaN if never."""
    times: list[NDArray[np.float64]] = [np.empty(0)]
    lost: list[NDArray[np.bool_]] = [np.empty(0, bool)]
    for pair in pairs:
        span = max(spikes.times.max(initial=0) for spikes in pair) + 4 * PARTED_MS
        for spikes, others in (pair, pair[::-1]):
            times.append(spikes.times)
            lost.append(~_has_counterpart(spikes, others, span))
    order = np.argsort(np.concatenate(times), kind="stable")
    # The point after which lost spikes outnumber the others by the most.
    lead = np.cumsum(np.where(np.concatenate(lost)[order], 1, -1)[::-1])[::-1]
    return float(np.concatenate(times)[order][np.argmax(lead)]) if lead.max(initial=0) >= 6 else math.nan
