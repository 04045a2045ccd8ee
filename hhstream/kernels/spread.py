"""The values of an input that acts on some of a population's cells."""

from dataclasses import dataclass

from hhstream.ir.records import Record, Unchanging
from hhstream.ir.values import Integer, Value
from hhstream.kernels.tasks import Cells


@dataclass
class Spread(Record):
    """Rows of values for the owned cells from `first` on. With no `cells`, a row is one value for all."""

    values: Unchanging
    cells: Cells | None
    first: int
    width: int

    def at(self, row: Integer, cell: Integer) -> Value:
        """Return a cell's value in one of the rows."""
        if self.cells is None:
            return self.values[row]
        return self.values[self.cells.number(cell) + (row * self.width - self.first)]

    def __getitem__(self, cell: Integer) -> Value:
        return self.at(0, cell)
