"""Substeps for members whose cells are coupled, as by graded synapses or gap junctions.

Coupled cells all take the shortest substep that any of them wants. In a stack, that must hold within each member and
not across them. So each member agrees on its own length, and one that has finished its step rests until all have.
Few members spike at any moment, so a CPU copies those that go on side by side, and the vectors stay full.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from hhstream.backends.cpu.cells import Flags, PairedSlot, TileCells
from hhstream.backends.cpu.tiles import WIDEST_TILE
from hhstream.batch.layout import Layout
from hhstream.codegen.statements import ATTENTION
from hhstream.ir.language import Pointer, address_of, atomic, integer, pointer, real, where
from hhstream.ir.records import Array, Record
from hhstream.ir.tracing import kernel
from hhstream.ir.values import Integer
from hhstream.kernels.detection import Detect
from hhstream.kernels.formulas import Compute, Formulas, apply
from hhstream.kernels.refining import _VOTE_SCALE, LEAST, Adopt, Vote
from hhstream.kernels.tasks import Cells, Places, Private, Row, Slot, Task
from hhstream.model.symbolic.expression import Symbol
from hhstream.program.program import Program

_LANES = 16
_GOES_ON = 0  # as a vote in the program's ballot, it asks for another substep
_WHOLE_STEP = int(_VOTE_SCALE)


@dataclass
class Ballots(Record):
    """Where the cells of each member say how long they want their next substep to be.

    A member has two ballots, and uses them in turn. So one can be cleared while the other takes the votes.
    """

    votes: Array  # [members, 2]: the least length so far, in units of 1 / _VOTE_SCALE. 0 before the first substep
    own: Row  # for each cell, the place of the ballot in which it voted last


@dataclass
class AdoptInMembers(Task):
    """Gives each cell that is awake the length that its member has agreed on."""

    cells: Cells
    awake: Row
    wanted: Row
    ballots: Ballots

    @kernel
    def run(self, step: int, offset: int) -> None:
        for cell in self.cells.flagged(self.awake):
            agreed = self.ballots.votes[integer(self.ballots.own[cell])]
            if agreed > 0:
                self.wanted[cell] = real(agreed) / _VOTE_SCALE


@dataclass
class VoteInMembers(Task):
    """Ends a substep. A cell that has finished its step rests, and any other asks the program for a further one."""

    cells: Cells
    awake: Row
    wanted: Row
    elapsed: Row
    resting: Row
    ballots: Ballots
    programs_ballot: Array

    @kernel
    def run(self, step: int, offset: int) -> None:
        votes, goes_on = self.ballots.votes, 0
        for cell in self.cells.flagged(self.awake):
            last = integer(self.ballots.own[cell])
            if votes[last] != _WHOLE_STEP:
                votes[last] = _WHOLE_STEP
            self.ballots.own[cell] = last ^ 1
            if self.wanted[cell] < 1:
                atomic("min", votes, last ^ 1, integer(self.wanted[cell] * _VOTE_SCALE))
            is_under_way = integer(self.elapsed[cell] > 0)
            self.resting[cell] = 1 - is_under_way
            goes_on |= is_under_way
        if goes_on:
            atomic("min", self.programs_ballot, LEAST, _GOES_ON)


@dataclass
class WakeCells(Task):
    cells: Cells
    resting: Row

    @kernel
    def run(self, step: int, offset: int) -> None:
        for cell in self.cells.vectors(_LANES):
            self.resting[cell] = 0


@dataclass
class FlagAwake(Task):
    """Begins each pass of a substep, since flags last for one pass."""

    cells: Cells
    resting: Row
    awake: Row

    @kernel
    def run(self, step: int, offset: int) -> None:
        for cell in self.cells.vectors(64):
            self.awake[cell] = self.resting[cell] == 0


@dataclass
class AwakeCells(Record):
    """Stands in for `Cells` in a task that takes them one at a time, and leaves out those that rest."""

    cells: Cells
    awake: Row

    def each(self) -> Iterator[Integer]:
        return self.cells.flagged(self.awake)

    def number(self, cell: Integer) -> Integer:
        return self.cells.number(cell)


@dataclass
class ComputeAwake(Task):
    """Applies formulas to the cells that are awake, one at a time, as a GPU does. `detect` ends a substep."""

    cells: Cells
    awake: Row
    formulas: Formulas
    detect: Detect | None

    @kernel
    def run(self, step: int, offset: int) -> None:
        for cell in self.cells.flagged(self.awake):
            apply(self.formulas.code, self.formulas.places(offset), cell)
            if self.detect is not None and self.detect.attention[cell]:
                self.detect.look_at(cell, step, offset)


def _rows_that(formulas: Formulas, operation: str) -> list[Symbol]:
    """Return the rows of numbers that the formulas `load` or `store`."""
    used = {statement.place for statement in formulas.code.statements if statement.op == operation}
    return [place for place in formulas.rows if place in used and place != ATTENTION]


@dataclass
class ComputePacked(Compute):
    """The same on a CPU. Unless all of a tile's cells are awake, it works on copies of them, side by side."""

    size: int  # of the population. A tile may run on into the padding
    awake: Row
    detect: Detect | None
    copies: dict[Symbol, Row]
    copied_arrivals: dict[str, Private]
    homes: Row  # the cell in each slot of the copies

    @kernel
    def gather(self, count: int, offset: int) -> None:
        """A row at a time, so that each loop reads one stretch of memory."""
        for place in _rows_that(self.formulas, "load"):
            for slot in range(count):
                self.copies[place][slot] = self.formulas.rows[place][integer(self.homes[slot])]
        for synapse, pairs in self.copied_arrivals.items():
            arrivals = self.formulas.arrivals[synapse].at(offset)
            for slot in range(count):
                for side in (0, 1):
                    pairs[2 * slot + side] = arrivals.read(integer(self.homes[slot]), side)

    @kernel
    def scatter(self, count: int) -> None:
        for place in _rows_that(self.formulas, "store"):
            for slot in range(count):
                self.formulas.rows[place][integer(self.homes[slot])] = self.copies[place][slot]

    def places(self, in_place: Integer, offset: int) -> Places:
        """Point to the rows or to their copies, so that one loop, compiled once, serves both."""

        def either(own: object, copy: object) -> Pointer:
            own, copy = cast(Pointer, own), cast(Pointer, copy)  # which rows are on a CPU
            return pointer(where(in_place, address_of(own), address_of(copy)), own.dtype)

        places = self.formulas.places(offset)
        for place, copy in self.copies.items():
            places[place] = either(places[place], copy)
        for synapse, pairs in self.copied_arrivals.items():
            own = cast(PairedSlot, places[Symbol("arrival", synapse)])
            places[Symbol("arrival", synapse)] = cast(Slot, PairedSlot(either(own.pairs, pairs)))
        return places

    @kernel
    def run(self, step: int, offset: int) -> None:
        tile, count = cast(TileCells, self.cells), 0
        for cell in self.cells.flagged(self.awake):
            if self.cells.number(cell) < self.size:
                self.homes[count] = cell
                count += 1
        if count == 0:
            return
        in_place = count == tile.count
        copied = 0 if in_place else count
        self.gather(copied, offset)
        slots = TileCells(count, 0, 0, tile.narrow)
        slots.compute(self.formulas.code, self.places(in_place, offset))
        self.scatter(copied)
        if self.detect is not None:
            for slot in slots.flagged(cast(Flags, self.detect.attention)):
                self.detect.look_at(integer(self.homes[slot]), step, offset)


def _for_awake_cells(compute: Compute, awake: Row, detect: Detect | None, size: int, program: Program) -> Task:
    formulas, real_type = compute.formulas, program.plan.real
    if program.plan.target.is_gpu:
        return ComputeAwake(Cells(), awake, formulas, detect)
    return ComputePacked(
        cells=Cells(),
        size=size,
        awake=awake,
        formulas=formulas,
        detect=detect,
        copies={place: Row(("awake", place), real_type) for place in formulas.rows if place != ATTENTION},
        copied_arrivals={name: Private(np.zeros(2 * WIDEST_TILE, real_type)) for name in formulas.arrivals},
        homes=Row("homes of the awake", np.dtype(np.int32)),
    )


def _without_resting_cells(
    tasks: list[Task], resting: Row, ballots: Ballots, size: int, program: Program
) -> list[Task]:
    """Return a population's tasks of one pass of a substep."""
    awake = Row("awake", np.dtype(bool))
    changed: list[Task] = [FlagAwake(Cells(), resting, awake)]
    for task, following in zip(tasks, [*tasks[1:], None], strict=True):
        if isinstance(task, Compute):
            detect = following.detect if isinstance(following, Vote) else None
            changed.append(_for_awake_cells(task, awake, detect, size, program))
        elif isinstance(task, Adopt):
            changed.append(AdoptInMembers(Cells(), awake, task.wanted, ballots))
        elif isinstance(task, Vote):
            changed.append(VoteInMembers(Cells(), awake, task.wanted, task.elapsed, resting, ballots, program.ballot))
        else:
            changed.append(replace(task, cells=AwakeCells(Cells(), awake)))  # type: ignore[type-var]
    return changed


def refine_by_member(program: Program, layout: Layout) -> None:
    """Change a program's passes so that each member takes its own substeps."""
    passes = program.passes
    first = next(number for number, each in enumerate(passes) if each.precedes_substeps)
    last = next(number for number, each in enumerate(passes) if each.ends_substep)
    votes = program.state.for_sources("members", "votes", 2 * layout.count, np.int64, _WHOLE_STEP)
    votes[::2] = 0
    for name in program.plan.refines_together:
        cells = program.cells[name]
        ballots = Ballots(votes, cells.stored("last ballot", np.int32, 2 * layout.members_of(cells.population)))
        resting = cells.stored("resting", np.int32)
        passes[first].tasks[name].append(WakeCells(Cells(), resting))
        for each in passes[first + 1 : last + 1]:
            if each.tasks[name]:
                each.tasks[name] = _without_resting_cells(each.tasks[name], resting, ballots, cells.count, program)
        passes[-1].tasks[name] = [task for task in passes[-1].tasks[name] if not isinstance(task, Adopt)]
