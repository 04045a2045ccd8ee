"""Spikes on their way through the engine."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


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
