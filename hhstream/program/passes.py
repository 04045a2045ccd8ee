"""A pass: work on every cell, during which no cell needs anything new from another."""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from hhstream.ir.records import Array, Record
from hhstream.kernels.groves import GroveJob
from hhstream.kernels.tasks import Job, Row, Task, padded
from hhstream.morphology.shape import Indices
from hhstream.network.forest.pools import Forest
from hhstream.program.state import aligned


class OnEntries(NamedTuple):
    """Tasks on a grove's entries of one pool, or on its cells of one detector."""

    population: str
    tasks: list[Task]


class Stint(NamedTuple):
    """A job, with its items in each owned grove as [groves, (first, stop)]."""

    job: GroveJob
    bounds: Indices


class OnItems(NamedTuple):
    """Jobs, each of which may need the one before."""

    stints: list[Stint]


Phase = OnEntries | OnItems


@dataclass
class GroveWork:
    """What each grove of a forest does in one pass. A phase may need all that the grove did in those before it."""

    forest: Forest
    phases: list[Phase]
    begins_step: bool = False
    # A cell that refines alone repeats some phases while its place in this array is above 0.
    repeated: range = range(0)
    elapsed: tuple[Array, Indices] | None = None  # the array, and each grove's place


@dataclass
class Pass:
    """Its parts happen in this order, once all threads have finished the pass before."""

    shared: list[Array] = field(default_factory=list)  # each process fills in the other processes' cells
    jobs: list[list[Job]] = field(default_factory=list)  # in rounds, each of which may need the one before
    tasks: dict[str, list[Task]] = field(default_factory=lambda: defaultdict(list))  # by population
    groves: list[GroveWork] = field(default_factory=list)
    # Coupled cells that refine repeat the passes after the first of these, up to the second.
    precedes_substeps: bool = False
    ends_substep: bool = False


def rows_in(part: object) -> Iterator[Row]:
    """Yield the rows in a record, or in a collection of records."""
    match part:
        case Row():
            yield part
        case Record():
            yield from rows_in([getattr(part, each.name) for each in dataclasses.fields(part)])  # type: ignore[arg-type]
        case dict():
            yield from rows_in(list(part.values()))
        case list() | tuple():
            for item in part:
                yield from rows_in(item)


def keep_rows_between(passes: list[Pass], counts: Mapping[str, int]) -> None:
    """Give memory to the rows that one pass or phase leaves for another. Flags are never left.

    `counts` has the owned entries of each population.
    """
    units = [OnEntries(name, tasks) for each in passes for name, tasks in each.tasks.items()]
    for work in (work for each in passes for work in each.groves):
        units += [phase for phase in work.phases if isinstance(phase, OnEntries)]
    uses = Counter((name, row) for name, tasks in units for row in set(rows_in(tasks)))
    for (name, row), number in uses.items():
        if row.values is None and number > 1 and row.dtype != bool:
            row.values = aligned(padded(counts[name]), row.dtype)
