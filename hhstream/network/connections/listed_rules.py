"""The rules in which the user lists the connections: as pairs, in a CSV file, or as a matrix of weights."""

from collections.abc import Iterator

import numpy as np

from hhstream.config import schema
from hhstream.config.fields import Listed
from hhstream.config.tables import CsvTable
from hhstream.formats.matrices import matrix_entries
from hhstream.network.connections.patterns import Edges, Indices, Pattern, Sides


class Pairs(Pattern):
    """Connections as [connections, 2]: the source, and then the target. Each is made just as it is listed."""

    def __init__(self, sides: Sides, pairs: Indices) -> None:
        super().__init__(sides)
        self.pairs = pairs
        if np.any(pairs >= sides.sizes):
            row, side = np.argwhere(pairs >= sides.sizes)[0]
            raise (sides.place / "pairs" / int(row)).error(
                f"{pairs[row, side]} is not a cell of '{sides.names[side]}'. "
                f"Its indices run from 0 to {sides.sizes[side] - 1}"
            )

    @property
    def expected_count(self) -> float:
        return len(self.pairs)

    def blocks(self, wanted: range) -> Iterator[Edges]:
        # Sorting keys that hold the position is a stable sort by target, and several times quicker than argsort.
        keys = self.pairs[:, 1] << 32 | np.arange(len(self.pairs))
        order = np.sort(keys) & 0xFFFFFFFF
        yield Edges(0, sources=self.pairs[order, 0], targets=self.pairs[order, 1], positions=order)

    def unordered_blocks(self) -> Iterator[Edges]:
        return self.blocks(range(self.sides.sizes[1]))


def from_edge_file(sides: Sides, name: str) -> Pairs:
    """Read a CSV file with the columns source and target. Its weights and delays, if any, go to `sides.columns`."""
    table = CsvTable((sides.place / "file").file(name))
    table.refuse_near_misses("source", "target", "weight", "delay", besides=[x.casefold() for x in sides.other_columns])
    optional = {key: index for key in ("weight", "delay") if (index := table.find(key)) is not None}
    lines, values, _ = table.read([table.require("source"), table.require("target"), *optional.values()])
    for column, (key, index) in enumerate(optional.items(), start=2):
        sides.columns[key] = Listed(values[:, column], (table.unit(index, time=key == "delay"),))
    if "delay" in optional and (negative := lines[sides.columns["delay"].numbers < 0]).size:
        raise table.error(int(negative[0]), "a delay cannot be negative")
    ends = [table.indices(lines, values[:, side], sides.sizes[side], sides.names[side]) for side in (0, 1)]
    return Pairs(sides, np.stack(ends, axis=1))


def from_matrix(sides: Sides, connect: schema.Connect) -> Pairs:
    """Take a connection for each entry that is not 0. The entries go to `sides.columns`, as the weights."""
    place = sides.place / "matrix"
    assert connect.matrix is not None
    pairs, weights = matrix_entries(connect.matrix, sides.sizes, place)
    if sides.unordered:  # a symmetric matrix has each gap junction twice
        pairs, first, inverse = np.unique(np.sort(pairs, axis=1), axis=0, return_index=True, return_inverse=True)
        if not np.allclose(weights, weights[first][inverse.ravel()], rtol=1e-6, atol=0):
            raise place.error("a gap junction acts both ways, so its matrix is symmetric or triangular")
        weights = weights[first]
    sides.columns["weight"] = Listed(weights, (connect.unit,))
    return Pairs(sides, pairs)
