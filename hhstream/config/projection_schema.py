"""The keys of a projection, and of its connection rule. docs/architecture.md says how to add a rule."""

from typing import Annotated, Literal, Self, get_args

import numpy as np
from numpy.typing import NDArray
from pydantic import model_validator

from hhstream.config import units
from hhstream.config.arithmetic import Computed, read_quantity_by_place
from hhstream.config.fields import (
    Count,
    Name,
    Names,
    Section,
    UnitName,
    Value,
    each,
    fault_at,
    finite_array,
    read_scalar,
    reader,
    whole_number,
    whole_numbers,
)
from hhstream.config.morphology_schema import At, Ats
from hhstream.config.sonata_schema import EdgeFile
from hhstream.errors import shorten, suggest


def _pair(value: object) -> list[int]:
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError(f"expected [source, target], but got {shorten(value)}")
    return [whole_number(index) for index in value]


def _pairs(value: object) -> NDArray[np.int64]:
    if isinstance(value, np.ndarray) and value.shape[1:] == (2,):
        return whole_numbers(value)
    if not isinstance(value, list):
        raise ValueError(f"expected a list of [source, target] pairs, but got {shorten(value)}")
    return np.array(each(_pair, value), dtype=np.int64).reshape(-1, 2)


def _probability(value: object) -> float | Computed:
    written = read_quantity_by_place(value)
    return written if isinstance(written, Computed) else read_scalar(value, units.PLAIN, least=0, most=1)


class SparseMatrix(Section):
    """The entries of a matrix that are not zero."""

    shape: Annotated[list[int], reader(_pair, tuple[int, int])]
    pairs: Annotated[NDArray[np.int64], reader(_pairs, list[tuple[int, int]])]
    values: Annotated[
        NDArray[np.float64], reader(lambda value: finite_array(value, (1,), "a value for each pair"), list[float])
    ]


Matrix = str | NDArray[np.float64] | SparseMatrix  # a file, or the weights themselves


def _matrix(value: object) -> Matrix:
    if isinstance(value, dict):
        return SparseMatrix.model_validate(value)
    return value if isinstance(value, str) else finite_array(value, (2,), "a file, or a row for each source")


PlainRule = Literal["all_to_all", "one_to_one"]  # the connection rules that take no value


class Connect(Section):
    """A connection rule that takes a value. A `matrix` of weights, in `unit`, has a row for each source."""

    probability: Annotated[float | Computed, reader(_probability, float | str)] | None = None
    in_degree: Count | None = None
    out_degree: Count | None = None
    pairs: Annotated[NDArray[np.int64] | None, reader(_pairs, list[tuple[int, int]])] = None
    file: Name | None = None
    edges: EdgeFile | None = None
    matrix: Annotated[Matrix | None, reader(_matrix, str | list[list[float]] | SparseMatrix)] = None
    unit: UnitName | None = None

    @property
    def rule(self) -> str:
        """The key that names the rule."""
        return self.exactly_one(*_RULES)


_RULES = tuple(key for key in Connect.model_fields if key != "unit")


def _connect(value: object) -> str | Connect:
    plain = get_args(PlainRule)
    if isinstance(value, dict):
        connect = Connect.model_validate(value)
        if connect.rule != "matrix":
            connect.only(f"the rule {connect.rule}", (connect.rule,))
        return connect
    if value not in plain:
        forms = [*plain, *(f"{{{key}: ...}}" for key in _RULES)]
        raise ValueError(f"unknown rule {shorten(value)}. {suggest(value, forms)}")
    return str(value)


class Projection(Section):
    """Connections from one population to one or more others."""

    source: Name
    target: Names
    synapse: Name
    connect: Annotated[str | Connect, reader(_connect, PlainRule | Connect)]
    weight: Value | None = None
    delay: Value | None = None
    autapses: bool = False
    multapses: bool = False
    at: Ats = None
    scatter: Literal["length", "area"] | None = None
    source_at: At = None
    places: Ats = None  # one for each listed connection
    detector: Name | None = None
    parameters: dict[str, Value] = {}

    @property
    def edges(self) -> EdgeFile | None:
        """Its SONATA file, if it has one."""
        return None if isinstance(self.connect, str) else self.connect.edges

    def may_reach(self, *, points: bool) -> bool:
        """Whether it can end on point cells, or else on branched ones. SONATA's edges are for one of the two."""
        return self.edges is None or (self.edges.onto == "points") == points

    @model_validator(mode="after")
    def _one_way_to_land(self) -> Self:
        if self.given("places") and (others := self.given("at", "scatter")):
            raise fault_at(others[0], "'places' says where each connection lands too. Keep one of the two")
        return self
