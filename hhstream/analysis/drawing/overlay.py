"""What the figure of a comparison keeps of its runs. Holding it needs no matplotlib."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhstream.results.result import Result


@dataclass(frozen=True)
class Shown:
    """The runs that the figure overlays: excerpts of them, and the time and error of each spike that pairs up."""

    label: str
    reference: Result
    test: Result
    times: NDArray[np.float64]
    errors: NDArray[np.float64]


class Point(NamedTuple):
    """One run on a curve of convergence. Another tool's result has no step, and a finished one no run time."""

    dt: float | None  # ms
    seconds: float | None
    error: float


@dataclass(frozen=True)
class Convergence:
    """The runs of each method. Errors are mean timing errors in ms if `of_spikes`, and else in % of the range."""

    curves: dict[str, list[Point]]
    runs: int  # with those that have no error to draw
    of_spikes: bool
    in_replay: bool
