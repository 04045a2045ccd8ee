"""The log in which a tile keeps the spikes of a chunk."""

from collections.abc import Iterator
from dataclasses import dataclass

from hhstream.backends.cpu.drive import STOP_AT
from hhstream.ir.records import Array, Record
from hhstream.ir.tracing import kernel
from hhstream.ir.values import Integer, Value
from hhstream.kernels.spikes import SpikeList
from hhstream.program.events import Events

# Places in a watch: the cell whose gates are looked at, until when, and from when on another that fires takes over.
_CELL, _UNTIL, _FREE_FROM, WATCH_WORDS = range(4)
_WATCH_PERIOD = 8  # a cell stays the watched one for at least so many times the length of a watch


@dataclass
class TileLog(Record):
    """See kernels.spikes.SpikeLog."""

    spikes: SpikeList
    full: int  # with more entries than this, it might not hold another epoch
    control: Array
    watch: Array
    watch_steps: int

    def begin_step(self, offset: Integer) -> None:
        self.spikes.ends[offset + 1] = self.spikes.ends[offset]

    @kernel
    def new_entry(self, cell: Integer, step: Integer, offset: Integer) -> Value:
        entry = self.spikes.ends[offset + 1]
        self.spikes.ends[offset + 1] = entry + 1
        if entry >= self.full:
            self.stop(offset)
        if self.watch[_FREE_FROM] <= step:
            self.watch[_CELL], self.watch[_FREE_FROM] = cell, step + _WATCH_PERIOD * self.watch_steps
        if cell == self.watch[_CELL]:
            self.watch[_UNTIL] = step + self.watch_steps
        return entry

    def stop(self, offset: Integer) -> None:
        self.control[STOP_AT] = offset

    @kernel
    def watched(self, step: Integer) -> Iterator[Value]:
        if step < self.watch[_UNTIL] or step & 15 < 2:  # away from a spike, a gate that rings goes on ringing
            yield self.watch[_CELL]

    def read(self, offsets: range) -> Events:
        """Return the spikes of some steps of the chunk. They are valid until the next chunk."""
        spikes = self.spikes
        part = slice(spikes.ends[offsets.start], spikes.ends[offsets.stop])
        return Events(spikes.offsets[part], spikes.fractions[part], spikes.cells[part])
