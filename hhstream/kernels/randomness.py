"""Random numbers that depend on a key, a tick and a cell alone, and so on no thread, chunk or back end."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from hhstream.ir.language import bits_as, fma, function, wide
from hhstream.ir.records import Record, Unchanging
from hhstream.ir.tracing import kernel
from hhstream.ir.values import Integer, Operand, Value, cast
from hhstream.kernels.elementary import polynomial, positive_log
from hhstream.kernels.tasks import Cells, Row, Task

# A random input has a clock of its own, so that a seed means the same input at any dt. Time is counted in
# these parts of its tick, so that neighbouring steps agree exactly on where one ends and the next begins.
TICK_BITS = 24
TICK = 1 << TICK_BITS


def philox(counter: Integer, tick: Integer, key: Integer) -> list[Operand]:
    """Return four random uint32, by Philox4x32-7: the fewest rounds that pass BigCrush (Salmon et al. 2011).

    Each word lies in the low half of 64 bits, where the multiplications need it. The high halves are rubbish.
    """
    a, b, c, first_key = (cast(number, np.uint64) for number in (counter, 0, tick, key))
    d, second_key = c >> 32, first_key >> 32
    for _ in range(7):
        first, second = (a & 0xFFFFFFFF) * 0xD2511F53, (c & 0xFFFFFFFF) * 0xCD9E8D57
        a, b, c, d = (second >> 32) ^ b ^ first_key, second, (first >> 32) ^ d ^ second_key, first
        first_key, second_key = first_key + 0x9E3779B9, second_key + 0xBB67AE85
    return [cast(word, np.uint32) for word in (a, b, c, d)]


def as_float(word: Integer, dtype: DTypeLike = np.float32) -> Value:
    """Read a uint32 as a signed number, which every CPU converts fast."""
    return cast(bits_as(word, np.int32), dtype)


def _squared_radius(radial: Integer) -> Value:
    """The float32 sum of the squares of two normal deviates. Their tails end at 6.7 sd."""
    return positive_log(fma(as_float(radial >> 1), 2.0**-31, 2.0**-32)) * -2.0


def _box_muller(squared_radius: Operand, angular: Integer) -> list[Operand]:
    """Return two independent float32 normal deviates,  r cos θ  and  r sin θ,  with θ from the word `angular`."""
    radius = function("sqrt", squared_radius)
    half = as_float(angular) * (math.pi * 2.0**-32)  # half the angle, within ±π/2
    square = half * half
    sine = half * polynomial(square, [(-1) ** n / math.factorial(2 * n + 1) for n in range(6)])
    cosine = polynomial(square, [(-1) ** n / math.factorial(2 * n) for n in range(7)])
    twice = (radius + radius) * sine
    return [fma(-twice, sine, radius), twice * cosine]


@dataclass
class Generator(Record):
    """Random numbers for the owned cells from `first` up to `stop`.

    Its work is split into short loops, since a CPU cannot overlap a long one with its next turn.
    """

    cells: Cells
    key: int
    first: int
    stop: int
    kept: tuple[Row, ...]  # scratch for the four words of each draw

    @kernel
    def _draw(self, tick: Integer) -> None:
        for draw in self.cells.draws(self.first, self.stop):
            for row, word in zip(self.kept, philox(draw.counter, tick, self.key), strict=True):
                row[draw.slot] = word

    @kernel
    def words(self, tick: Integer) -> Iterator[tuple[Integer, Value]]:
        """Loop over vectors of cells, with a random uint32 for each cell."""
        self._draw(tick)
        for draw in self.cells.draws(self.first, self.stop):
            yield draw.cell, self.cells.deal(draw, [row[draw.slot] for row in self.kept])

    @kernel
    def normals(self, tick: Integer) -> Iterator[tuple[Integer, Value]]:
        """Loop over vectors of cells, with a float32 normal deviate for each cell."""
        self._draw(tick)
        for draw in self.cells.draws(self.first, self.stop):
            for row in self.kept[::2]:
                row[draw.slot] = bits_as(_squared_radius(row[draw.slot]), np.uint32)
        for draw in self.cells.draws(self.first, self.stop):
            kept = [row[draw.slot] for row in self.kept]
            deviates = [x for n in (0, 2) for x in _box_muller(bits_as(kept[n], np.float32), kept[n + 1])]
            yield draw.cell, self.cells.deal(draw, deviates)


@dataclass
class RandomTask(Task):
    """A task that adds a random input."""

    generator: Generator

    def reaches(self, cells: range) -> bool:
        return self.generator.first < cells.stop and cells.start < self.generator.stop


class Overlap(NamedTuple):
    """A step from `begin` to `end`, and its part within one tick, from `left` to `right`. In parts of a tick."""

    begin: Integer
    end: Integer
    left: Integer
    right: Integer

    @property
    def tick(self) -> Integer:
        return self.left >> TICK_BITS

    def of_the_step(self, parts: Integer) -> Value:
        """Return a length of time as a share of the step."""
        return wide(parts) / wide(self.end - self.begin)


@dataclass
class Ticks(Record):
    """The clock of a random input that acts from `start` up to `stop`."""

    edges: Unchanging  # where each step of the chunk begins
    start: int
    stop: int

    @kernel
    def overlaps(self, offset: int) -> Iterator[Overlap]:
        """Loop over the ticks that a step overlaps."""
        begin, end = self.edges[offset], self.edges[offset + 1]
        left, last = max(begin, self.start), min(end, self.stop)
        while left < last:
            right = min(last, (left | (TICK - 1)) + 1)
            yield Overlap(begin, end, left, right)
            left = right
