"""The best pairing of two spike trains, by dynamic programming. Importing this module imports numba.

Each pair gains 1, less the change in timing error since the last pair as a share of the time between
them, up to `longest`. So a slow drift stays paired spike for spike however far it goes, while a spike
that is missing or extra is left out and does not shift the pairs after it.
"""

from typing import Any

import numba
import numpy as np

_LOOK_BACK = 3  # spikes; after a longer gap, a pair is judged by its error alone
_MARGIN, _REACH = 4, 40  # the spikes that are tried, around the same number and around the same time


@numba.njit(error_model="numpy")
def _align(reference: Any, test: Any, origin: float, longest: float, partners: Any, first: int) -> None:
    width = _REACH + 2 * _MARGIN + 1
    gains, links = np.full(len(reference) * width, -np.inf), np.full(len(reference) * width, -1)
    lows = np.zeros(len(reference), np.int64)
    best, best_pair = np.zeros(len(test) + 1), np.full(len(test) + 1, -1)  # using only the first j of `test`
    near = 0
    for i in range(len(reference)):
        while near < len(test) and test[near] < reference[i]:
            near += 1
        lows[i] = low = max(min(near, max(i, near - _REACH)) - _MARGIN, 0)
        high = min(max(near, min(i, near + _REACH)) + _MARGIN + 1, len(test))
        for j in range(low, high):
            error = test[j] - reference[i]
            since = min(reference[i] - (reference[i - 1] if i else origin), test[j] - (test[j - 1] if j else origin))
            gain, link = best[j] + 1 - abs(error) / min(max(since, 1.0), longest), best_pair[j]
            for a in range(max(i - _LOOK_BACK, 0), i):
                for b in range(max(j - _LOOK_BACK, lows[a]), min(j, lows[a] + width)):
                    elapsed = max(min(reference[i] - reference[a], test[j] - test[b], longest), 1e-9)
                    change = abs(error - (test[b] - reference[a])) / elapsed
                    if gains[a * width + b - lows[a]] + 1 - change > gain:
                        gain, link = gains[a * width + b - lows[a]] + 1 - change, a * width + b - lows[a]
            gains[i * width + j - low], links[i * width + j - low] = gain, link
        for j in range(high - 1, low - 1, -1):
            for later in range(j + 1, len(test) + 1):
                if best[later] >= gains[i * width + j - low]:
                    break
                best[later], best_pair[later] = gains[i * width + j - low], i * width + j - low
    pair = best_pair[len(test)]
    while pair >= 0:
        partners[pair // width] = first + lows[pair // width] + pair % width
        pair = links[pair]


def align(
    reference: Any,
    reference_starts: Any,
    test: Any,
    test_starts: Any,
    cells: Any,
    origin: float,
    longest: float,
    partners: Any,
) -> None:
    """For these cells, write the index in `test` of each reference spike's partner into `partners`."""
    for cell in cells:
        ours, theirs = slice(*reference_starts[cell : cell + 2]), slice(*test_starts[cell : cell + 2])
        _align(reference[ours], test[theirs], origin, longest, partners[ours], theirs.start)
