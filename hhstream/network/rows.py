"""Sorting a stream of connections into rows by source, in little more memory than the rows take.

Each batch is sorted, and put aside in pieces by range of sources. The pieces are then merged one range at
a time, so that they shrink as the rows grow.
"""

import mmap
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

_LEAST_BATCH, _BATCH_PER_SOURCE, _MOST_BATCHES = 1 << 18, 2, 256
_CONNECTIONS_A_RANGE, _MOST_RANGES = 1 << 20, 32
_LOW_HALF = 0xFFFFFFFF


class _Piece(NamedTuple):
    counts: Any  # for each source in the range
    columns: list[Any]


def _batch(blocks: Iterator[list[Any]], size: float) -> list[Any]:
    """Join blocks until they have `size` connections. At the end of the stream there are no columns."""
    taken, count = [], 0
    for block in blocks:
        taken.append(block)
        count += len(block[0])
        if count >= size:
            break
    return [np.concatenate(column) for column in zip(*taken, strict=True)]


def _sort(batch: list[Any]) -> None:
    """Sort by source, keeping the order within each. Sorting packed keys is several times quicker than argsort."""
    keys, targets, *values = batch
    keys <<= 32
    keys |= np.arange(len(keys)) if values else targets  # which rise for each source
    keys.sort()
    low = np.bitwise_and(keys, _LOW_HALF, out=None if values else targets)
    keys >>= 32
    for column in batch[1:] if values else ():
        column[:] = column[low]


def _put_aside(values: Any, dtype: Any, *, mapped: bool) -> Any:
    """Copy values. Mapped memory returns to the system when it is freed, as the heap's need not."""
    if not mapped or not len(values):
        return values.astype(dtype)
    copy = np.frombuffer(mmap.mmap(-1, len(values) * np.dtype(dtype).itemsize, access=mmap.ACCESS_COPY), dtype)
    copy[:] = values
    return copy


def _pieces(batch: list[Any], bounds: list[int], dtypes: list[Any]) -> list[_Piece]:
    """Sort a batch, and cut it at these sources."""
    _sort(batch)
    sources, *columns = batch
    pieces, mapped = [], len(bounds) > 2
    for (first, last), cuts in zip(pairwise(bounds), pairwise(np.searchsorted(sources, bounds)), strict=True):
        part = slice(*cuts)
        counts = np.bincount(sources[part] - first, minlength=last - first)
        own = [_put_aside(column[part], dtype, mapped=mapped) for column, dtype in zip(columns, dtypes, strict=True)]
        pieces.append(_Piece(_put_aside(counts, np.min_scalar_type(counts.max(initial=0)), mapped=mapped), own))
    return pieces


def sort_into_rows(blocks: Iterator[list[Any]], sources: int, expected: float, values: int) -> tuple[Any, list[Any]]:
    """Return where each source's row starts, and the int32 targets followed by the float32 values.

    A block has the columns source and target (int64), and `values` more. For any one source, targets must rise.
    """
    dtypes = [np.int32, *[np.float32] * values]
    ranges = int(np.clip(expected // _CONNECTIONS_A_RANGE, 1, _MOST_RANGES))
    bounds = [sources * n // ranges for n in range(ranges + 1)]
    size = max(_LEAST_BATCH, _BATCH_PER_SOURCE * sources, expected / _MOST_BATCHES)
    pieces: list[list[_Piece]] = [[] for _ in range(ranges)]
    starts = np.zeros(sources + 1, np.int64)
    while batch := _batch(blocks, size):
        for found, first, piece in zip(pieces, bounds, _pieces(batch, bounds, dtypes), strict=False):
            found.append(piece)
            starts[first + 1 : first + 1 + len(piece.counts)] += piece.counts
        batch.clear()
    np.cumsum(starts, out=starts)
    tables = [np.empty(starts[-1], dtype) for dtype in dtypes]
    for found, (first, last) in zip(pieces, pairwise(bounds), strict=True):
        free = starts[first:last].copy()
        for piece in found:
            counts = piece.counts.astype(np.int64)
            free += counts
            slots = np.repeat(free - np.cumsum(counts), counts)
            slots += np.arange(len(slots))
            for table, column in zip(tables, piece.columns, strict=True):
                table[slots] = column
        found.clear()
    return starts, tables
