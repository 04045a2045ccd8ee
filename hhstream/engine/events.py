"""Spikes on their way through the engine, and the two orders that they are put in."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_FEW = 2000  # spikes; for so few, numpy's overheads count for more than its sorting


class Events(NamedTuple):
    """Spikes, in the order of their steps. Each is at the time (step + fraction) × dt."""

    steps: NDArray[np.int64]
    fractions: NDArray[np.float64]
    cells: NDArray[np.int32]


def in_step_order(parts: list[Events]) -> Events:
    """Merge spikes. Those of one step keep the order of the parts."""
    steps, fractions, cells = (np.concatenate(column) for column in zip(*parts, strict=True))
    offsets = steps - steps.min(initial=2**62)
    order = np.argsort(offsets.astype(np.min_scalar_type(offsets.max(initial=0))), kind="stable")  # a radix sort
    return Events(steps.take(order), fractions.take(order), cells.take(order))


def _nearly_sorting(shares: NDArray[np.float64]) -> NDArray[np.int64]:
    """Order numbers from 0 to 1 by their leading digits, and then by place. That is quicker than any argsort."""
    bits = len(shares).bit_length()
    order = np.multiply(shares, 2.0 ** (62 - bits), out=np.empty(len(shares), np.int64), casting="unsafe")
    order <<= bits
    order |= np.arange(len(order))
    order.sort()
    order &= (1 << bits) - 1
    return order


def in_time_order(parts: list[Events], dt: float) -> tuple[Any, Any]:
    """Return the times and cells of spikes. Those at one time keep the order of the parts."""
    if not parts:
        return np.empty(0), np.empty(0, np.int64)
    steps, fractions, cells = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
    times = steps + fractions
    times *= dt
    if len(times) > _FEW and (span := np.ptp(times)):
        shares = times - times.min()
        order = _nearly_sorting(np.divide(shares, span, out=shares))
        ordered = times.take(order, out=shares)
        if (ordered[1:] >= ordered[:-1]).all():
            return ordered, cells.take(order).astype(np.int64)
    order = times.argsort(kind="stable")
    return times.take(order), cells.take(order).astype(np.int64)
