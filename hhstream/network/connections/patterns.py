"""What every connection rule is given, and what it has to provide. `rules.py` lists the rules."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhstream.config import schema
from hhstream.config.fields import Listed
from hhstream.config.places import Place
from hhstream.network.cells.positions import Geometry, Positions, geometry_of
from hhstream.network.randomness import Draws, Stream

Indices = NDArray[np.int64]


class Edges(NamedTuple):
    """One block of connections. For any one source, targets come in rising order, from block to block too.

    Each thread searches a source's row for its own targets, so in any other order spikes go astray.
    """

    number: int  # keys the random draws of the block's weights and delays
    sources: Indices
    targets: Indices
    positions: Indices | None = None  # in the user's list; otherwise they count on from the last block
    columns: Mapping[str, NDArray[np.floating]] = MappingProxyType({})  # what else the rule has read for each


@dataclass
class Sides:
    """The two populations that a projection joins, and its settings."""

    spec: schema.Projection
    target: str
    sizes: tuple[int, int]  # of the source and the target
    unordered: bool  # gap junctions within one population: (a, b) and (b, a) are one pair
    stream: Stream
    place: Place  # that of the projection. It becomes that of its key `connect`
    positions: dict[str, Positions | None] = field(default_factory=dict)  # by population
    columns: dict[str, Listed] = field(default_factory=dict)  # weight and delay, where the rule brings them
    other_columns: tuple[str, ...] = ()  # that an edge file may have

    def __post_init__(self) -> None:
        recurrent = self.spec.source == self.target
        self.unordered &= recurrent
        self.skip_self = recurrent and (self.unordered or not self.spec.autapses)  # no cell connects to itself
        self.place = self.place / "connect"

    @property
    def names(self) -> tuple[str, str]:
        """Those of the source and the target."""
        return self.spec.source, self.target

    @property
    def possible_pairs(self) -> float:
        """How many different connections there could be."""
        sources, targets = self.sizes
        return max(sources - self.skip_self, 0) * targets / (1 + self.unordered)

    def geometry(self, place: Place) -> Geometry:
        """Return the distances between the two populations. `place` is blamed if they have no positions."""
        return geometry_of(self.positions, self.spec.source, self.target, place)


class Pattern(ABC):
    """One rule. A subclass whose key has a value takes that after `sides`, and refuses one that cannot work."""

    def __init__(self, sides: Sides) -> None:
        self.sides = sides

    @property
    @abstractmethod
    def expected_count(self) -> float:
        """About how many connections there will be. It only sizes arrays and the estimate of memory."""

    @abstractmethod
    def blocks(self, wanted: range) -> Iterator[Edges]:
        """Yield the connections. Blocks with no target in `wanted` may be left out, but no block may depend on it."""

    def unordered_blocks(self) -> Iterator[Edges]:
        """Yield gap junctions within one population, where a pair that comes up from both ends is one junction."""
        pairs: list[Indices] = [np.empty((0, 2), np.int64)]
        for block in self.blocks(range(self.sides.sizes[1])):
            pairs.append(np.sort(np.stack([block.sources, block.targets], axis=1), axis=1))
        joined = np.concatenate(pairs)
        if not self.sides.spec.multapses:
            joined = np.unique(joined, axis=0)
        yield Edges(0, joined[:, 0], joined[:, 1])


class AtOnce(Pattern):
    """A rule that works out all its connections at once. They are put in order here, and held to `autapses` and
    `multapses`.
    """

    @abstractmethod
    def connections(self, draws: Draws) -> tuple[Indices, Indices]:
        """Return the source and the target of each connection, in any order. `draws` starts afresh at every call."""

    def blocks(self, wanted: range) -> Iterator[Edges]:
        sources, targets = self.connections((self.sides.stream / 0).open())
        keys = targets.astype(np.int64) << 32 | sources  # which sort by target, and then by source
        if self.sides.skip_self:
            keys = keys[sources != targets]
        keys.sort()
        if not self.sides.spec.multapses:
            keys = keys[np.diff(keys, prepend=-1) != 0]
        yield Edges(0, sources=keys & 0xFFFFFFFF, targets=keys >> 32)
