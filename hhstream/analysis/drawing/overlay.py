"""What the figure of a comparison keeps of its runs. Holding it needs no matplotlib."""

from dataclasses import dataclass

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
