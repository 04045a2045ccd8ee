"""Counter-based random numbers, keyed by the seed and by what they are for.

Each purpose has its own stream, so adding an input or a projection changes no other, and any part of a
network can be drawn without the rest. Only Philox's raw bits are used: numpy may change how it makes
distributions from them, but not the bits.
"""

import hashlib
from dataclasses import dataclass

import numpy as np
from numpy.random.bit_generator import ISeedSequence
from numpy.typing import DTypeLike, NDArray


@dataclass(frozen=True)
class _Key(ISeedSequence):
    """Gives Philox its key. `Philox(key=...)` does the same, but first draws entropy, at several times the cost."""

    key: int

    def generate_state(self, n_words: int, dtype: DTypeLike = np.uint64) -> NDArray[np.uint64]:
        return np.array([self.key % 2**64, 0], np.uint64)


@dataclass(frozen=True)
class Stream:
    """A seed followed by a purpose. `stream / "weight"` is an independent stream."""

    purpose: tuple[str | int, ...]

    def __truediv__(self, part: str | int) -> "Stream":
        return Stream((*self.purpose, part))

    @property
    def key(self) -> int:
        """A signed 64-bit key, as kernels take it."""
        digest = hashlib.blake2b(ascii(self.purpose).encode(), digest_size=8).digest()
        return int.from_bytes(digest, "little", signed=True)

    def open(self) -> "Draws":
        return Draws(np.random.Philox(_Key(self.key)))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Draws:
    """A stream, being read in order."""

    bits: np.random.Philox

    def uniform(self, count: int) -> NDArray[np.float64]:
        """Draw from between 0 and 1, both excluded."""
        words = self.bits.random_raw(count)
        words >>= np.uint64(12)
        words |= np.uint64(0x3FF << 52)  # now the bits of a number from 1 up to 2
        numbers = words.view(np.float64)
        numbers -= 1 - 2.0**-53
        return numbers

    def integers(self, limit: int, count: int) -> NDArray[np.int64]:
        return (self.uniform(count) * limit).astype(np.int64)

    def normal(self, count: int) -> NDArray[np.float64]:
        radial, angular = self.uniform(2 * count).reshape(count, 2).T
        return np.sqrt(-2 * np.log(radial)) * np.cos(2 * np.pi * angular)

    def arrivals(self, mean_gap: float, length: float, *, whole: bool = False) -> NDArray[np.float64]:
        """Draw the points of a Poisson process below `length`.

        With `whole`, each gap is rounded up, and the first point lowered by 1: the indices of the
        successes among trials of probability 1 - exp(-1/mean_gap).
        """
        parts, last = [], -1.0 if whole else 0.0
        while last < length:
            expected = (length - last) / (mean_gap + 0.5 * whole)
            gaps = self.uniform(int(expected + 3 * expected**0.5) + 4)
            np.multiply(np.log(gaps, out=gaps), -mean_gap, out=gaps)
            if whole:
                np.ceil(gaps, out=gaps)
            gaps[0] += last
            parts.append(np.cumsum(gaps, out=gaps))
            last = parts[-1][-1]
        points = np.concatenate([np.empty(0), *parts]) if len(parts) != 1 else parts[0]
        return points[: np.searchsorted(points, length)]
