"""The values of an input that acts on some of a population's cells."""

from dataclasses import dataclass

from hhstream.ir.records import Record, Unchanging
from hhstream.ir.values import Operand
from hhstream.kernels.tasks import Cells


@dataclass
class Spread(Record):
    """Rows of values for the owned cells from `first` on. With no `cells`, a row is one value for all."""

    values: Unchanging
    cells: Cells | None
    first: int
    width: int

    def at(self, row: Operand, cell: Operand) -> Operand:
        if self.cells is None:
            return self.values[row]
        return self.values[self.cells.number(cell) + (row * self.width - self.first)]

    def __getitem__(self, cell: Operand) -> Operand:
        return self.at(0, cell)
