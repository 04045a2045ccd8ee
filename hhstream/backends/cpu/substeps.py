"""Substeps on a CPU. The few cells of a tile that need them are copied side by side, so that vectors stay full."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass

from hhstream.backends.cpu.cells import Flags, TileCells
from hhstream.codegen.statements import ATTENTION
from hhstream.ir.language import Storage, integer
from hhstream.ir.records import Array, Record
from hhstream.ir.tracing import kernel
from hhstream.ir.values import Integer, Value
from hhstream.kernels.formulas import UNIFORM, Formulas
from hhstream.kernels.tasks import Places
from hhstream.model.stepping.refining import FINISHED
from hhstream.model.symbolic.expression import Symbol

Rows = Mapping[Symbol, Storage | Array]


def _copy(places: Iterable[Symbol], source: Rows, origin: Integer, target: Rows, to: Integer) -> None:
    values = {place: source[place][origin] for place in places}  # all reads first, so that none waits for a write
    for place, value in values.items():
        target[place][to] = value


def _places(formulas: Formulas, operation: str) -> list[Symbol]:
    """Return the rows that the formulas `load` or `store`."""
    used = {statement.place for statement in formulas.code.statements if statement.op == operation}
    return [place for place in formulas.code.rows if place in used]


@dataclass
class PackedCells(Record):
    """See kernels.refining.Substepper. A slot is a place in the packed rows."""

    tile: TileCells
    rows: dict[Symbol, Array]
    attention: Flags
    finished: Flags
    homes: Array  # the cell in each slot
    holes: Array  # the slots whose cells have just finished

    @kernel
    def finish_step(self, flags: Flags, formulas: Formulas, count: Callable[[Integer], None]) -> Iterator[Value]:
        """Take substeps until every flagged cell has finished its step. Yields each cell that needs attention."""
        read, written, own = _places(formulas, "load"), _places(formulas, "store"), formulas.rows
        states = [place for place in written if place.role == "state"]
        places: Places = {UNIFORM: formulas.uniform, ATTENTION: self.attention, FINISHED: self.finished, **self.rows}
        active, substeps = 0, 0
        for cell in self.tile.flagged(flags):
            _copy(read, own, cell, self.rows, active)
            self.homes[active] = cell
            active += 1
        while active:
            packed, holes = TileCells(active, 0, 0, self.tile.narrow), 0
            packed.compute(formulas.code, places)
            for slot in packed.flagged(self.attention):
                cell = integer(self.homes[slot])
                _copy(written, self.rows, slot, own, cell)
                yield cell
                _copy(states, own, cell, self.rows, slot)
            for slot in packed.flagged(self.finished):
                _copy(states, self.rows, slot, own, integer(self.homes[slot]))
                self.holes[holes] = slot
                holes += 1
            substeps += active
            while holes:  # from the back, so that the last cell is never one that has finished
                holes, active = holes - 1, active - 1
                slot = integer(self.holes[holes])
                _copy(read, self.rows, active, self.rows, slot)
                self.homes[slot] = self.homes[active]
        if substeps:
            count(substeps)
