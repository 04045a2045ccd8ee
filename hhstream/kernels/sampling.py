"""Copying recorded values into the frames of a chunk."""

from dataclasses import dataclass

from hhstream.ir.records import Array
from hhstream.ir.tracing import kernel
from hhstream.kernels.tasks import Cells, Cycle, Row, Task

_LANES = 16


@dataclass
class Sample(Task):
    """Samples the owned cells from `first` up to `stop`, or those of them that are `chosen`."""

    cells: Cells
    every: Cycle
    row: Row
    frames: Array
    width: int  # of a frame
    first: int
    stop: int
    chosen: Row | None = None
    columns: Row | None = None  # of the chosen cells

    def reaches(self, cells: range) -> bool:
        return self.first < cells.stop and cells.start < self.stop

    @kernel
    def run(self, step: int, offset: int) -> None:
        if self.every.position(offset) != 0:
            return
        frame = self.every.turns(offset) * self.width
        if self.chosen is not None and self.columns is not None:
            for cell in self.cells.flagged(self.chosen):
                self.frames[frame + self.columns[cell]] = self.row[cell]
        else:
            for cell in self.cells.vectors(_LANES, self.first, self.stop):
                self.frames[self.cells.number(cell) + (frame - self.first)] = self.row[cell]
