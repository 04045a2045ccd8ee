"""Matching the spikes of one run with those of a reference, cell by cell."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hhstream.analysis.comparing.alignment import LONGEST_JUMP, WIDTH, Align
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
        times, errors = (
            np.concatenate([np.empty(0), *(getattr(part, key) for part in parts)]) for key in ("times", "errors")
        )
        return cls(times, errors, sum(part.missed for part in parts), sum(part.extra for part in parts))

    def summary(self) -> dict[str, Any]:
        sizes = np.abs(self.errors) if len(self.errors) else np.array([math.nan])
        counts = {"matched": len(self.errors), "missed": self.missed, "extra": self.extra}
        return counts | {
            "mean_error_ms": sizes.mean(),
            "p95_error_ms": np.percentile(sizes, 95),
            "max_error_ms": sizes.max(),
        }


def _by_cell(spikes: Spikes) -> tuple[NDArray[np.float64], NDArray[np.int64], NDArray[np.int64]]:
    order = np.argsort(spikes.cells, kind="stable")
    return (spikes.times[order], spikes.cells[order], np.searchsorted(spikes.cells[order], np.arange(spikes.size + 1)))


def _align(cells: NDArray[np.int64], trains: list[NDArray[Any]], start: float, partners: NDArray[np.int64]) -> None:
    """`trains` has the times by cell and where each cell's start, of the reference and of the test."""
    ours, theirs = (np.diff(starts)[cells].max() for starts in trains[1::2])
    by_pair = np.empty(ours, np.int64), np.empty(ours * WIDTH), np.empty(ours * WIDTH, np.int64)
    by_spike = np.empty(theirs + 1), np.empty(theirs + 1, np.int64)
    call = host_call(Align(trains[0], trains[1], trains[2], trains[3], float(start), partners, *by_pair, *by_spike))
    for cell in cells.tolist():
        call.run(cell)


def match(reference: Spikes, test: Spikes, start: float = 0.0, stop: float = math.inf) -> Matching:
    """Pair the spikes of two runs from `start` to `stop`, in order; see `alignment`."""
    (ours, cells, our_starts), (theirs, their_cells, their_starts) = _by_cell(reference), _by_cell(test)
    same_count = np.diff(our_starts) == np.diff(their_starts)
    partners = np.where(same_count[cells], np.arange(len(ours)) + (their_starts - our_starts)[cells], -1)
    errors = np.where(partners >= 0, np.append(theirs, 0)[partners] - ours, 0)
    first = np.diff(cells, prepend=-1) != 0
    change = np.abs(np.where(first, errors, np.diff(errors, prepend=0)))
    elapsed = np.where(first, np.maximum(ours - start, 1.0), np.diff(ours, prepend=0))
    doubtful = np.unique(cells[(partners < 0) | (change > _PLAIN_CHANGE * np.minimum(elapsed, LONGEST_JUMP))])
    if len(doubtful):
        partners[np.isin(cells, doubtful)] = -1
        _align(doubtful, [ours, our_starts, theirs, their_starts], start, partners)
    paired, taken = partners >= 0, np.zeros(len(theirs), bool)
    taken[partners[paired]] = True
    errors = theirs[partners[paired]] - ours[paired]
    # A spike that the cell's usual error carries just over the end of the run is not missed, or extra.
    slack = np.zeros(reference.size)
    np.maximum.at(slack, cells[paired], np.minimum(2 * np.abs(errors), PARTED_MS))
    missed, extra = ~paired & (ours + slack[cells] < stop), ~taken & (theirs + slack[their_cells] < stop)
    return Matching(ours[paired], errors, int(missed.sum()), int(extra.sum()))


def _has_counterpart(spikes: Spikes, others: Spikes, span: float) -> NDArray[np.bool_]:
    keys, wanted = np.sort(others.cells * span + others.times), spikes.cells * span + spikes.times
    return np.searchsorted(keys, wanted + PARTED_MS) > np.searchsorted(keys, wanted - PARTED_MS)


def parting_time(pairs: list[tuple[Spikes, Spikes]]) -> float:
    """Return when two runs part: from then on, most spikes have no counterpart in the other run. NaN if never."""
    times: list[Any] = [np.empty(0)]
    lost: list[Any] = [np.empty(0, bool)]
    for pair in pairs:
        span = max(spikes.times.max(initial=0) for spikes in pair) + 4 * PARTED_MS
        for spikes, others in (pair, pair[::-1]):
            times.append(spikes.times)
            lost.append(~_has_counterpart(spikes, others, span))
    order = np.argsort(np.concatenate(times), kind="stable")
    # The point after which lost spikes outnumber the others by the most.
    lead = np.cumsum(np.where(np.concatenate(lost)[order], 1, -1)[::-1])[::-1]
    return float(np.concatenate(times)[order][np.argmax(lead)]) if lead.max(initial=0) >= 6 else math.nan
