"""Indices stored in no more bytes than the largest needs."""

import numpy as np
from numpy.typing import NDArray


def index_mask(width: int) -> int:
    """An index is read as the four bytes at its place, and this mask."""
    return (1 << 8 * width) - 1


class PackedIndices:
    """`count` little-endian indices below `limit`, of `width` bytes each."""

    def __init__(self, count: int, limit: int) -> None:
        self.count = count
        self.width = 2 if limit <= 1 << 16 else 3 if limit <= 1 << 24 else 4
        self.bytes = np.zeros(count * self.width + 4, np.uint8)

    def _view(self, dtype: str, offset: int = 0) -> NDArray[np.unsignedinteger]:
        """Return the number of type `dtype` that starts `offset` bytes into each index."""
        return np.ndarray(self.count, dtype, buffer=self.bytes, offset=offset, strides=(self.width,))

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, where: slice | NDArray[np.integer]) -> NDArray[np.int32]:
        return (self._view("<u4")[where] & index_mask(self.width)).view(np.int32)

    def __setitem__(self, where: slice, indices: NDArray[np.int32]) -> None:
        unpacked = np.ascontiguousarray(indices, "<i4").view(np.uint8)
        for byte in range(self.width):
            self._view("u1", byte)[where] = unpacked[byte::4]
