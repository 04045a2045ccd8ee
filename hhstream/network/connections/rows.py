"""Sorting a stream of connections into rows by source, in little more memory than the rows take.

Each batch is sorted, and put aside in pieces by range of sources. The pieces are then merged one range at
a time, so that they shrink as the rows grow. Sorting keys, with the source in the high half, is several
times quicker than any argsort.
"""

import mmap
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from hhstream.ir.records import Array
from hhstream.network.connections.narrow_indices import PackedIndices

_LEAST_BATCH, _BATCH_PER_SOURCE, _MOST_BATCHES = 1 << 18, 4, 256
_CONNECTIONS_A_RANGE, _MOST_RANGES = 1 << 19, 64
_TYPES = (np.int32, np.float32, np.float32)  # of a connection's target and values
# Asking for all pages at once is quicker than a fault for each.
_POPULATE = getattr(mmap, "MAP_POPULATE", 0)

Integers = NDArray[np.int64]
Column = NDArray[np.number]  # with an entry for each connection


class _Piece(NamedTuple):
    """The connections of one batch from one range of sources, sorted by source."""

    counts: NDArray[np.integer]  # for each source in the range
    columns: list[Column]  # the targets, and then the values


def _batches(blocks: Iterator[list[Column]], size: int) -> Iterator[tuple[Integers, list[Column]]]:
    """Join blocks until they have `size` connections. Yield their sorted keys, and their columns in the first order.

    A key's low half is the place in those columns. With no values it is the target, and there are no columns.
    """
    keys = np.empty(size, np.int64)
    count = 0
    parts: list[list[Column]] = []
    block = next(blocks, None)
    while block:
        sources, targets, *values = block
        start = count
        count += len(sources)
        if count > len(keys):
            keys.resize(count + size // 8, refcheck=False)
        np.left_shift(sources, 32, out=keys[start:count], dtype=np.int64)
        if values:
            keys[start:count] |= np.arange(start, count)
            parts.append([column.astype(dtype) for column, dtype in zip(block[1:], _TYPES, strict=False)])
        else:
            keys[start:count] |= targets.astype(np.int64, copy=False)
        block = next(blocks, None)
        if count >= size or not block:
            keys[:count].sort()
            columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
            parts = []
            yield keys[:count], columns
            count = 0


def _private_memory(size: int) -> mmap.mmap:
    if _POPULATE:
        return mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | _POPULATE)
    return mmap.mmap(-1, size, access=mmap.ACCESS_COPY)


def _put_aside(values: Column, dtype: DTypeLike, *, mapped: bool) -> Array:
    """Copy values. Mapped memory returns to the system when it is freed, as the heap's need not."""
    if not mapped or not len(values):
        return values.astype(dtype)
    copy = np.frombuffer(_private_memory(len(values) * np.dtype(dtype).itemsize), dtype)
    copy[:] = values
    return copy


def _piece(keys: Integers, columns: list[Column], sources: range, *, mapped: bool) -> _Piece:
    """Cut the connections of some sources out of a batch."""
    keys = keys[slice(*np.searchsorted(keys, [sources.start << 32, sources.stop << 32]))]
    places = keys >> 32
    places -= sources.start
    counts = np.bincount(places, minlength=len(sources))
    own: list[Column] = [keys]  # whose cast to int32 keeps the low half
    if columns:
        order = keys & 0xFFFFFFFF
        own = [column.take(order) for column in columns]
    return _Piece(
        _put_aside(counts, np.min_scalar_type(counts.max(initial=0)), mapped=mapped),
        [_put_aside(column, dtype, mapped=mapped) for column, dtype in zip(own, _TYPES, strict=False)],
    )


def _merge(pieces: list[_Piece], starts: Integers, tables: list[Column]) -> None:
    """Lay the pieces of one range into their rows, which begin at `starts`."""
    free = starts.copy()
    for piece in pieces:
        counts = piece.counts.astype(np.int64)
        free += counts
        slots = np.repeat(free - np.cumsum(counts), counts)
        slots += np.arange(len(slots))
        for table, column in zip(tables, piece.columns, strict=True):
            table[slots] = column


def sort_into_rows(
    blocks: Iterator[list[Column]], shape: tuple[int, int], expected: float, values: int
) -> tuple[Integers, PackedIndices, list[NDArray[np.float32]]]:
    """Return where each source's row starts, the targets, and the float32 values.

    `shape` is the number of sources and of targets. A block has the columns source and target, and `values` more.
    For any one source, targets must rise.
    """
    count = int(np.clip(expected // _CONNECTIONS_A_RANGE, 1, _MOST_RANGES))
    bounds = [shape[0] * number // count for number in range(count + 1)]
    ranges = [range(start, stop) for start, stop in pairwise(bounds)]
    pieces: list[list[_Piece]] = [[] for _ in ranges]
    starts = np.zeros(shape[0] + 1, np.int64)
    size = max(_LEAST_BATCH, _BATCH_PER_SOURCE * shape[0], int(expected / _MOST_BATCHES))
    for batch in _batches(blocks, size):
        for waiting, sources in zip(pieces, ranges, strict=True):
            waiting.append(_piece(*batch, sources, mapped=count > 1))
            starts[sources.start + 1 : sources.stop + 1] += waiting[-1].counts
        del batch
    np.cumsum(starts, out=starts)
    targets = PackedIndices(int(starts[-1]), shape[1])
    tables = [np.empty(starts[-1], np.float32) for _ in range(values)]
    for waiting, sources in zip(pieces, ranges, strict=True):
        part = slice(starts[sources.start], starts[sources.stop])
        unpacked = np.empty(part.stop - part.start, np.int32)
        row_starts = starts[sources.start : sources.stop] - part.start
        _merge(waiting, row_starts, [unpacked, *(table[part] for table in tables)])
        waiting.clear()
        targets[part] = unpacked
    return starts, targets, tables
