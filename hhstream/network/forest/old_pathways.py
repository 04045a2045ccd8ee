"""Checkpoints up to version 2 split a projection that learns into a pathway for each holder; see `holders`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hhstream.network.connections.landings import Scatter
from hhstream.network.connections.projections import Projection
from hhstream.network.parts import Network


class OldPathways(NamedTuple):
    """The pathways that one projection had, with the holder of each."""

    projection: Projection
    numbers: range
    holders: list[int]

    def joined(self, columns: Sequence[np.ndarray]) -> np.ndarray:
        """Merge a column of each into the projection's order: by target, and then by source."""
        branched = self.projection.target.branched
        if len(columns) == 1 or branched is None:
            return columns[0]
        nodes = self.projection.joined(self.projection.blocks(None, numbered=True)).nodes
        assert nodes is not None
        holders, _ = branched.holders.find(nodes)
        merged = np.empty(len(holders), columns[0].dtype)
        for holder, column in zip(self.holders, columns, strict=True):
            merged[holders == holder] = column
        return merged


def old_pathways(network: Network) -> list[OldPathways]:
    """Return an entry for each projection that learns."""
    found: list[OldPathways] = []
    for projection in network.projections:
        if isinstance(projection, Projection) and projection.synapse.learning:
            holders = [0]
            if projection.target.branched and isinstance(projection.landing, Scatter):
                holders = np.unique(projection.target.branched.holders.numbers[projection.landing.places.rows]).tolist()
            first = found[-1].numbers.stop if found else 0
            found.append(OldPathways(projection, range(first, first + len(holders)), holders))
    return found
