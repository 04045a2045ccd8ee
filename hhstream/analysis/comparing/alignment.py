"""The best pairing of two spike trains, by dynamic programming.

Each pair gains 1, less the change in timing error since the last pair as a share of the time between
them, up to `longest`. So a slow drift stays paired spike for spike however far it goes, while a spike
that is missing or extra is left out and does not shift the pairs after it.
"""

import math
from dataclasses import dataclass

from hhstream.ir.language import Pointer, address_of, pointer
from hhstream.ir.records import Array, Record
from hhstream.ir.tracing import kernel
from hhstream.ir.values import Integer, Operand

LONGEST_JUMP = 50.0  # ms; after any silence, spikes this far apart are different spikes
# The spikes that are tried as partners: around the same number, and around the same time.
_MARGIN = 4
_REACH = 40
WIDTH = _REACH + 2 * _MARGIN + 1  # the most partners that are tried for one spike
_LOOK_BACK = 3  # spikes; after a longer gap, a pair is judged by its error alone


@dataclass
class Align(Record):
    """Pairs the spikes of the cell that it is run with."""

    reference: Array  # times, by cell
    reference_starts: Array
    test: Array
    test_starts: Array
    origin: float
    partners: Array  # out: for each reference spike that has a partner, its index in `test`
    lows: Array  # room, for each of a cell's reference spikes: the first partner tried
    gains: Array  # for each of those and each try: the most that a pairing which ends there gains
    links: Array  # and its pair before that one
    best: Array  # for each j: the most that is gained with the first j of the cell's test spikes
    best_pair: Array  # and the last pair of that pairing

    @kernel
    def interval(self, times: Pointer, spike: Integer) -> Operand:
        """Return the time since the spike before, or for the first spike since the run began."""
        return times[spike] - (times[max(spike - 1, 0)] if spike else self.origin)

    @kernel
    def best_link(self, reference: Pointer, test: Pointer, i: Integer, j: Integer) -> tuple[Operand, Integer]:
        """Return the most that a pairing which ends in (i, j) can gain, and its pair before that one."""
        error = test[j] - reference[i]
        since = min(self.interval(reference, i), self.interval(test, j))
        gain = self.best[j] + 1 - abs(error) / min(max(since, 1.0), LONGEST_JUMP)
        link = self.best_pair[j]
        for a in range(max(i - _LOOK_BACK, 0), i):  # (a, b) is a pair that could come before
            for b in range(max(j - _LOOK_BACK, self.lows[a]), min(j, self.lows[a] + WIDTH)):
                elapsed = max(min(reference[i] - reference[a], test[j] - test[b], LONGEST_JUMP), 1e-9)
                pair = a * WIDTH + b - self.lows[a]
                change = abs(error - (test[b] - reference[a])) / elapsed
                if self.gains[pair] + 1 - change > gain:
                    gain = self.gains[pair] + 1 - change
                    link = pair
        return gain, link

    @kernel
    def run(self, cell: int, unused: int) -> None:
        ours = self.reference_starts[cell]
        theirs = self.test_starts[cell]
        our_count = self.reference_starts[cell + 1] - ours
        their_count = self.test_starts[cell + 1] - theirs
        reference = pointer(address_of(self.reference, ours), float)
        test = pointer(address_of(self.test, theirs), float)
        gains = self.gains
        best = self.best
        best_pair = self.best_pair
        near = 0  # the first test spike that is not before reference spike i
        for j in range(their_count + 1):
            best[j] = 0.0
            best_pair[j] = -1
        for i in range(our_count):
            while near < their_count:
                if test[near] >= reference[i]:
                    break
                near += 1
            self.lows[i] = low = max(min(near, max(i, near - _REACH)) - _MARGIN, 0)
            high = min(max(near, min(i, near + _REACH)) + _MARGIN + 1, their_count)
            row = i * WIDTH - low  # the pair (i, j) is number row + j
            for j in range(low, low + WIDTH):
                gains[row + j] = -math.inf
                self.links[row + j] = -1
                if j < high:
                    gains[row + j], self.links[row + j] = self.best_link(reference, test, i, j)
            for back in range(high - low):
                j = high - 1 - back
                for later in range(j + 1, their_count + 1):
                    if best[later] >= gains[row + j]:
                        break
                    best[later] = gains[row + j]
                    best_pair[later] = row + j
        # Follow the links back from the last pair of the best pairing.
        pair = best_pair[their_count]
        while pair >= 0:
            self.partners[ours + pair // WIDTH] = theirs + self.lows[pair // WIDTH] + pair % WIDTH
            pair = self.links[pair]
