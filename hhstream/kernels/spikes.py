"""Lists of spikes, and the moment of each cell's last one."""

from collections.abc import Iterator
from dataclasses import dataclass

from hhstream.ir.language import wide
from hhstream.ir.records import Array, Record
from hhstream.ir.values import Integer, Operand, Value
from hhstream.kernels.tasks import Row

NEVER = -(2**50)  # the step of a spike that there has not been


@dataclass
class Moments(Record):
    """A time for each cell, as a step and a fraction of it. One float32 would soon lose the fraction."""

    steps: Row | Array
    fractions: Row | Array

    def since(self, cell: Integer, step: Integer, fraction: Operand) -> Value:
        """Return the steps from a cell's moment to this one."""
        return wide(step - self.steps[cell]) + (fraction - self.fractions[cell])

    def set(self, cell: Integer, step: Integer, fraction: Operand) -> None:
        self.steps[cell], self.fractions[cell] = step, fraction


@dataclass
class SpikeList(Record):
    """Spikes of a chunk. Those of the steps from offset a up to b are the entries from ends[a] up to ends[b].

    On a GPU that holds only where a and b are the ends of an epoch.
    """

    ends: Array
    offsets: Array
    fractions: Array
    cells: Array
    efficacies: dict[str, Array]  # by Pathway.resources


class SpikeLog:
    """A placeholder for where a population's spikes go; see `tasks`."""

    spikes: SpikeList

    def begin_step(self, offset: Integer) -> None:
        """Start the step with no spikes."""
        raise NotImplementedError

    def new_entry(self, cell: Integer, step: Integer, offset: Integer) -> Value:
        """Return a free place in `spikes`."""
        raise NotImplementedError

    def stop(self, offset: Integer) -> None:
        """End the chunk after this epoch."""
        raise NotImplementedError

    def watched(self, step: Integer) -> Iterator[Value]:
        """Loop over the cells whose gates are worth a look. A CPU cannot afford all."""
        raise NotImplementedError
