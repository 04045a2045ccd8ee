"""Inputs that kernels draw as the run goes. Each kind is one module here, named as its key in the schema.

A module has a class `Input`, a RandomInput. docs/architecture.md walks through one.
"""

import importlib
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from hhstream.config.fields import AnyValue
from hhstream.config.places import Place
from hhstream.config.units import Unit
from hhstream.ir.language import real, wide
from hhstream.ir.records import Array
from hhstream.ir.values import DType, Operand
from hhstream.kernels.randomness import Generator, Overlap, Ticks
from hhstream.kernels.spread import Spread
from hhstream.kernels.tasks import Row, Task
from hhstream.network.parts import Input, Population
from hhstream.network.values import Numbers

_LONGEST_TICK = 0.1  # ms; part of what a seed means, so it can never change


def tick_within(longest: float) -> float:
    """Return the tick of an input's own clock, in ms: the usual one, halved as often as `longest` needs."""
    return _LONGEST_TICK / 2 ** max(0, math.ceil(math.log2(_LONGEST_TICK / min(longest, _LONGEST_TICK)) - 1e-9))


def moments_of(part: Overlap) -> dict[str, Operand]:
    """Return, by tap, what a value of 1 during this part of a step adds to the step's input."""
    share = part.of_the_step(part.right - part.left)
    lean = wide((part.left - part.begin) + (part.right - part.end))
    return {"whole": real(share), "half": real(share), "slope": real(3 * share * lean / wide(part.end - part.begin))}


class Needs(NamedTuple):
    """What an input acts on, which the cells' kernel has to know before the input is built."""

    port: str | None = None  # diagram.INJECTED, which a `parameter` beside the input replaces
    synapse: str | None = None


class Reader(Protocol):
    """Reads the values of one input, for the cells that it acts on."""

    target: Population
    port: str  # the injected current, or the parameter that the input names
    unit: Unit  # of that
    dt: float  # the config's own step
    common: dict[str, Any]  # the fields that every RandomInput has, but for `interval`

    def numbers(self, value: AnyValue, unit: Unit, place: Place, sign: str = "any") -> Numbers: ...


class Site(Protocol):
    """Makes the parts of one input's task. An input into a port gets a task for each grid that reads it."""

    real: DType
    dt: float
    generator: Generator
    ticks: Ticks

    def spread(self, values: Numbers, dtype: DTypeLike) -> Spread:
        """Return a number or an array [..., the input's cells] as a `Spread` that a task can index by cell."""

    def state(self, dtype: DTypeLike) -> Row:
        """Return a row that starts at zero, and that checkpoints keep."""

    def ports(self) -> dict[str, Row]:
        """Return the rows that the cells' step reads the input's port from, by tap; see quadrature.Steps."""


@dataclass(frozen=True)
class RandomInput(Input):
    key: int
    interval: float  # the tick of its own clock, in ms
    port: str | None
    # For each of `cells`, the number by which it draws, if that is not its place in its population.
    counters: NDArray[np.int64] | None = field(default=None, kw_only=True)

    @staticmethod
    def needs(spec: Any) -> Needs:
        raise NotImplementedError

    @classmethod
    def read(cls, spec: Any, reader: Reader, place: Place) -> Self:
        """Build the input from its section of the schema."""
        raise NotImplementedError

    def task(self, site: Site) -> Task:
        raise NotImplementedError

    def weights_into(self, synapse: str) -> Array | float:
        """Return the weights that it adds to a synapse's arrivals. A GPU scales its sums by the largest."""
        return 0.0


def random_input_class(kind: str) -> type[RandomInput]:
    return importlib.import_module(f"{__name__}.{kind}").Input
