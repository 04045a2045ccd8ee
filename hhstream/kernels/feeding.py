"""Filling an input's row from what the host has worked out for the chunk."""

from dataclasses import dataclass

from hhstream.ir.language import fma, real
from hhstream.ir.records import Array, Record, RecordList
from hhstream.ir.tracing import kernel
from hhstream.kernels.tasks import Cells, Row, Task

_LANES = 32


@dataclass
class Term(Record):
    """Adds, at step s and for the owned cells from `first_cell`, the sum of weights[s, k] × rows[first[s] + k]."""

    first_cell: int  # a multiple of GROUP, as `width` is
    width: int
    depth: int  # the weights of a step
    rows: Array
    first: Array
    weights: Array


@dataclass
class Feed(Task):
    """Gives every cell the step's level, plus the terms that reach it."""

    cells: Cells
    level: Array
    terms: RecordList[Term]
    out: Row

    @kernel
    def run(self, step: int, offset: int) -> None:
        level = real(self.level[offset])
        for cell in self.cells.vectors(_LANES):
            self.out[cell] = level
        for term in self.terms.each():
            for k in range(term.depth):
                weight, row = term.weights[offset * term.depth + k], (term.first[offset] + k) * term.width
                if weight != 0:
                    for cell in self.cells.vectors(_LANES, term.first_cell, term.first_cell + term.width):
                        value = term.rows[self.cells.number(cell) + (row - term.first_cell)]
                        self.out[cell] = fma(value, real(weight), self.out[cell])
