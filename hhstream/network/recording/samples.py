"""What a trace is made of.

The engine samples variables of the populations that it steps, and the weights of pathways that learn. A trace is one
such sample, or is worked out from several on the host. Each process works out its own cells' variables from a forest's
pools. The leader then makes what needs all cells: a mean, a mixed population's columns, or an electrode's potential.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhstream.model.diagram import Diagram
from hhstream.model.symbolic.expression import Expr
from hhstream.morphology.shape import Indices

Frames = NDArray[np.floating]  # [frames, columns]


class Elements(NamedTuple):
    """Where on its branched cell each column of a trace is: a section, and a share of the way along that."""

    section_names: list[str]
    sections: Indices
    shares: NDArray[np.floating]
    section_ids: Indices | None = None  # in each cell's own numbering, where its morphology asks for one


@dataclass(frozen=True, eq=False)
class TraceSpec:
    """One variable, every `stride` steps."""

    population: str
    variable: str
    cells: Indices  # of each column, rising
    stride: int
    unit: str
    meaning: Callable[[Diagram], Expr] | None = None  # unless it is simply the diagram's `variable`
    learner: int | None = None  # for weights, the number of their pathway in Network.plastic
    is_exact: bool = False  # whether it is kept unrounded, as a part of another
    elements: Elements | None = None
    parts: tuple["TraceSpec", ...] = ()
    combine: Callable[[list[Frames]], Frames] | None = None  # on the leader, from the frames of `parts`
    ingredients: tuple["TraceSpec", ...] = ()
    work_out: Callable[[list[Frames], int], Frames] | None = None  # so many frames of the owned columns, from those

    def frames(self, first_step: int, last_step: int) -> range:
        """Return the frames whose times lie from `first_step` up to `last_step`."""
        return range(-(-first_step // self.stride), -(-last_step // self.stride))
