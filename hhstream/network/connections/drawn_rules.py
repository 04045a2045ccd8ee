"""The rules that work out their connections. Most take a block of cells at a time, with a random stream for each.

So a large projection never stands in memory twice, and a process that holds only some of the targets draws the same
connections for them.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from hhstream.config.arithmetic import Computed
from hhstream.network.connections.nearby import NearbyDrawer
from hhstream.network.connections.patterns import AtOnce, Edges, Indices, Pattern, Sides
from hhstream.network.randomness import Draws

_BLOCK = 256  # cells; part of what a seed means, so it can never change
_NEARBY_BLOCK = 2048  # the same, for a probability that depends on distance


def _blocks_of_cells(wanted: range, size: int, block: int) -> Iterator[tuple[int, range]]:
    """Yield the number and the cells of each block that holds some of `wanted`, in a population of `size`."""
    for number in range(wanted.start // block, math.ceil(wanted.stop / block)):
        yield number, range(number * block, min((number + 1) * block, size))


class OneToOne(AtOnce):
    """Source i connects to target i."""

    def __init__(self, sides: Sides) -> None:
        super().__init__(sides)
        (source, target), (sources, targets) = sides.names, sides.sizes
        if sources != targets:
            raise sides.place.error(
                f"one_to_one needs populations of equal size, but '{source}' has {sources} and '{target}' has {targets}"
            )

    @property
    def expected_count(self) -> int:
        return 0 if self.sides.skip_self else self.sides.sizes[0]

    def connections(self, draws: Draws) -> tuple[Indices, Indices]:
        cells = np.arange(self.sides.sizes[0])
        return cells, cells


class Choosing(Pattern):
    """A rule in which each cell on one side chooses its partners on the other."""

    targets_choose: ClassVar[bool]

    @property
    def pool(self) -> int:
        """How many partners a cell can choose from."""
        sources, targets = self.sides.sizes
        return max((sources if self.targets_choose else targets) - self.sides.skip_self, 0)

    @abstractmethod
    def choose(self, draws: Draws, count: int) -> tuple[Indices, Indices]:
        """Return, for each connection of `count` cells, which of them chose it and its partner, below `pool`.

        They are sorted by the first and then by the second. `blocks` steps over a cell's own index where it has to.
        """

    def blocks(self, wanted: range) -> Iterator[Edges]:
        if not self.pool:
            return
        sources, targets = self.sides.sizes
        size = targets if self.targets_choose else sources
        for number, cells in _blocks_of_cells(wanted if self.targets_choose else range(size), size, _BLOCK):
            choosers, partners = self.choose((self.sides.stream / number).open(), len(cells))
            choosers += cells.start
            if self.sides.skip_self:
                partners += partners >= choosers
            yield Edges(number, partners, choosers) if self.targets_choose else Edges(number, choosers, partners)


class PairByPair(Pattern):
    """A rule that decides each pair on its own. For gap junctions, one of a pair's two orders has to decide alone."""

    def unordered_blocks(self) -> Iterator[Edges]:
        for block in self.blocks(range(self.sides.sizes[1])):
            decides = block.sources < block.targets
            yield Edges(block.number, block.sources[decides], block.targets[decides])


class AllToAll(Choosing, PairByPair):
    """Every source connects to every target."""

    targets_choose = False

    @property
    def expected_count(self) -> float:
        return self.sides.possible_pairs

    def choose(self, draws: Draws, count: int) -> tuple[Indices, Indices]:
        return _rows_and_columns(np.arange(count * self.pool), self.pool)


class Probability(Choosing, PairByPair):
    """Each pair connects with one probability."""

    targets_choose = True

    def __init__(self, sides: Sides, probability: float) -> None:
        super().__init__(sides)
        self.probability = probability

    @property
    def expected_count(self) -> float:
        return self.probability * self.sides.possible_pairs

    def choose(self, draws: Draws, count: int) -> tuple[Indices, Indices]:
        pairs = count * self.pool
        chosen: Indices
        if self.probability == 1:
            chosen = np.arange(pairs)
        elif self.probability < 1e-200:
            chosen = np.arange(0)
        else:  # the gaps between chosen pairs are geometric, so the work goes with the connections and not the pairs
            mean_gap = -1 / math.log1p(-self.probability)
            chosen = draws.arrivals(mean_gap, pairs, whole=True).astype(np.int64)
        return _rows_and_columns(chosen, self.pool)


def _rows_and_columns(entries: Indices, columns: int) -> tuple[Indices, Indices]:
    """Return np.divmod(entries, columns), which is slower. `entries` is used up."""
    rows = entries // columns
    entries -= rows * columns
    return rows, entries


class ProbabilityByDistance(PairByPair):
    """Each pair connects with a probability that is a formula in its distance."""

    def __init__(self, sides: Sides, probability: Computed) -> None:
        super().__init__(sides)
        place = sides.place / "probability"
        self.drawer = NearbyDrawer(probability, sides.geometry(place), place)

    @property
    def expected_count(self) -> float:
        return self.drawer.expected_count / (1 + self.sides.unordered)

    def blocks(self, wanted: range) -> Iterator[Edges]:
        for number, cells in _blocks_of_cells(wanted, self.sides.sizes[1], _NEARBY_BLOCK):
            draws = (self.sides.stream / number).open()
            sources, targets = self.drawer.draw(np.arange(cells.start, cells.stop), draws)
            keep = sources != targets if self.sides.skip_self else slice(None)
            yield Edges(number, sources[keep], targets[keep])


class _FixedDegree(Choosing):
    """Each cell on one side has `degree` partners, which differ unless `multapses` is set."""

    def __init__(self, sides: Sides, degree: int) -> None:
        super().__init__(sides)
        self.degree = degree
        self.choosers = sides.sizes[1 if self.targets_choose else 0]
        if degree > self.pool and self.choosers and not (sides.spec.multapses and self.pool):
            key, partners = ("in_degree", sides.spec.source) if self.targets_choose else ("out_degree", sides.target)
            raise (sides.place / key).error(
                f"{degree} is impossible: each cell has only {self.pool} cells of '{partners}' to choose "
                f"from. Lower it{', or set multapses: true' if self.pool else ''}"
            )

    @property
    def expected_count(self) -> float:
        return self.degree * self.choosers

    def choose(self, draws: Draws, count: int) -> tuple[Indices, Indices]:
        draw = _with_repeats if self.sides.spec.multapses else _without_repeats
        partners = draw(draws, rows=count, count=self.degree, pool=self.pool)
        return np.repeat(np.arange(count), self.degree), partners.ravel()


class InDegree(_FixedDegree):
    """Each target has this many sources."""

    targets_choose = True


class OutDegree(_FixedDegree):
    """Each source has this many targets."""

    targets_choose = False


def _with_repeats(draws: Draws, *, rows: int, count: int, pool: int) -> Indices:
    """Draw numbers below `pool`, as [rows, count], with each row sorted."""
    return np.sort(draws.integers(pool, rows * count).reshape(rows, count), axis=1)


def _without_repeats(draws: Draws, *, rows: int, count: int, pool: int) -> Indices:
    """As `_with_repeats`, but the numbers in a row differ."""
    if 4 * count > pool:  # repeats would be many, so shuffle the whole pool
        shuffled = np.argsort(draws.uniform(rows * pool).reshape(rows, pool), axis=1)
        return np.sort(shuffled[:, :count], axis=1)
    picks = _with_repeats(draws, rows=rows, count=count, pool=pool)
    while (repeated := picks[:, 1:] == picks[:, :-1]).any():
        picks[:, 1:][repeated] = draws.integers(pool, int(repeated.sum()))
        changed = repeated.any(axis=1)
        picks[changed] = np.sort(picks[changed], axis=1)
    return picks
