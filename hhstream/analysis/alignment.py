"""The best pairing of two spike trains, by dynamic programming. This is the compiled routine of `matching.Align`.

Each pair gains 1, less the change in timing error since the last pair as a share of the time between
them, up to `longest`. So a slow drift stays paired spike for spike however far it goes, while a spike
that is missing or extra is left out and does not shift the pairs after it.
"""

import math
from typing import Any

from numba import float64

from hhstream.engine.cpu.routines.machine import address_of, helper, view

_LOOK_BACK = 3  # spikes; after a longer gap, a pair is judged by its error alone


@helper
def _best_link(job: Any, reference: Any, test: Any, i: int, j: int) -> tuple[float, int]:
    """Return the most that a pairing which ends in (i, j) can gain, and its pair before that one."""
    error, width = test[j] - reference[i], job.width
    since = min(reference[i] - (reference[i - 1] if i else job.origin), test[j] - (test[j - 1] if j else job.origin))
    gain, link = job.best[j] + 1 - abs(error) / min(max(since, 1.0), job.longest), job.best_pair[j]
    for a in range(max(i - _LOOK_BACK, 0), i):
        for b in range(max(j - _LOOK_BACK, job.lows[a]), min(j, job.lows[a] + width)):
            elapsed = max(min(reference[i] - reference[a], test[j] - test[b], job.longest), 1e-9)
            pair, change = a * width + b - job.lows[a], abs(error - (test[b] - reference[a])) / elapsed
            if job.gains[pair] + 1 - change > gain:
                gain, link = job.gains[pair] + 1 - change, pair
    return gain, link


def define(real: Any) -> Any:
    def align(job: Any, cell: int, unused: int) -> None:
        ours, theirs = job.reference_starts[cell], job.test_starts[cell]
        our_count, their_count = job.reference_starts[cell + 1] - ours, job.test_starts[cell + 1] - theirs
        reference = view(float64, address_of(job.reference) + 8 * ours)
        test = view(float64, address_of(job.test) + 8 * theirs)
        gains, best, best_pair, width, near = job.gains, job.best, job.best_pair, job.width, 0
        for j in range(their_count + 1):
            best[j], best_pair[j] = 0, -1
        for i in range(our_count):
            while near < their_count and test[near] < reference[i]:
                near += 1
            job.lows[i] = low = max(min(near, max(i, near - job.reach)) - job.margin, 0)
            high = min(max(near, min(i, near + job.reach)) + job.margin + 1, their_count)
            row = i * width - low  # the pair (i, j) is number row + j
            for j in range(low, low + width):
                gains[row + j], job.links[row + j] = (
                    _best_link(job, reference, test, i, j) if j < high else (-math.inf, -1)
                )
            for j in range(high - 1, low - 1, -1):
                for later in range(j + 1, their_count + 1):
                    if best[later] >= gains[row + j]:
                        break
                    best[later], best_pair[later] = gains[row + j], row + j
        pair = best_pair[their_count]
        while pair >= 0:
            job.partners[ours + pair // width] = theirs + job.lows[pair // width] + pair % width
            pair = job.links[pair]

    return align
