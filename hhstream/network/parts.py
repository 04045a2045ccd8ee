"""The parts of a built network. They hold no step size, so one network serves runs at any dt."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from hhstream.config.cell_schema import ShortTerm
from hhstream.config.places import Place
from hhstream.config.units import Unit
from hhstream.kernels.tasks import GROUP, padded
from hhstream.model.assembly import SynapseType, assemble
from hhstream.model.cell_types import CellType
from hhstream.model.diagram import Diagram
from hhstream.model.schedule import Schedule
from hhstream.network.packing import PackedIndices
from hhstream.network.signals import Signal
from hhstream.network.values import Numbers


@dataclass(frozen=True)
class Share:
    """Which of several processes this is. Each holds one range of every population."""

    rank: int = 0
    ranks: int = 1

    def cells(self, size: int, turn: int) -> range:
        """Return this process's range. `turn` rotates the order, to spread small populations."""
        part, groups = (self.rank + turn) % self.ranks, padded(size) // GROUP
        first, last = (min(size, -(-groups * n // self.ranks) * GROUP) for n in (part, part + 1))
        return range(first, last) if first < last else range(0)


@dataclass(frozen=True)
class Input:
    """What all inputs have: the cells that they act on (None for all), and from when to when, in ms."""

    cells: NDArray[np.int64] | None
    start: float
    stop: float
    place: Place


@dataclass(frozen=True)
class Drive(Input):
    """scale × signal, added to the injected current or put in the place of a parameter."""

    port: str  # diagram.INJECTED, or the parameter's name
    signal: Signal
    scale: Numbers  # one for each of `cells`


@dataclass
class Population:
    """Cells of one type. Arrays cover the whole population, but for `initial`, which covers `owned`."""

    name: str
    size: int
    owned: range
    place: Place
    cell: CellType
    incoming: list[SynapseType]
    outgoing: list[SynapseType]  # graded ones only
    driven: set[str]
    diagram: Diagram
    schedule: Schedule
    area: Numbers = None  # um2
    parameters: dict[str, Numbers] = field(default_factory=dict)
    parameter_units: dict[str, Unit] = field(default_factory=dict)  # in which expressions see them
    refractory: Numbers = 0.0
    initial: dict[str, Numbers] = field(default_factory=dict)
    inputs: list[Input] = field(default_factory=list)

    def add_port(self, port: str) -> None:
        """Let an input drive the injected current, or a parameter, that none drove before."""
        self.driven.add(port)
        self.diagram = assemble(self.cell, self.incoming, self.outgoing, self.driven)


class Trains(Protocol):
    def between(self, start: float, stop: float) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
        """Return the times and cells of the spikes from `start` up to `stop` ms, sorted by time."""

    @property
    def density(self) -> float:
        """The most spikes to expect in a ms, all cells together."""


@dataclass(frozen=True)
class SpikeSource:
    """Cells that only emit spikes which are known ahead."""

    name: str
    size: int
    trains: Trains


@dataclass(frozen=True)
class Pathway:
    """Connections from one population through one spiking synapse type, as rows by source cell.

    A target is an index into the synapse's receptors (see Network), and rises along each row.
    """

    source: str
    synapse: SynapseType
    starts: NDArray[np.int64]
    targets: PackedIndices
    weight: Numbers  # per area; an array is float32
    delay: Numbers  # ms; an array is float32
    short_term: ShortTerm | None
    resources: str  # pathways from one source that agree in this name share their short-term state

    @property
    def nbytes(self) -> int:
        return sum(np.asarray(x).nbytes for x in (self.starts, self.targets.bytes, self.weight, self.delay))


@dataclass(frozen=True)
class Pool:
    """All-to-all coupling with one weight, which needs only the sum over the sources."""

    source: str
    weight: Numbers  # for each target cell
    skip_self: bool


@dataclass(frozen=True)
class Coupling:
    """What the owned cells of `target` get on one channel: a weighted sum of what others send.

    The rows are by target cell. A source is an index into all cells (see Network.offsets).
    """

    channel: str  # a graded synapse's name, or diagram.GAP
    target: str
    starts: NDArray[np.int64]
    sources: NDArray[np.int32]
    weights: NDArray[np.float64]
    pools: tuple[Pool, ...]
    total: NDArray[np.float64]  # each cell's sum of weights, pools included


@dataclass
class Network:
    """Everything that a run needs but its step, method and recording."""

    populations: dict[str, Population]
    sources: dict[str, SpikeSource]
    share: Share
    pathways: list[Pathway] = field(default_factory=list)
    couplings: list[Coupling] = field(default_factory=list)
    connections: list[tuple[str, str, str, int]] = field(default_factory=list)  # source, target, synapse, count

    @property
    def sizes(self) -> dict[str, int]:
        return {name: part.size for parts in (self.populations, self.sources) for name, part in parts.items()}

    @property
    def spiking(self) -> list[str]:
        """The populations that can fire."""
        return [name for name, population in self.populations.items() if population.diagram.has_voltage] + list(
            self.sources
        )

    def offsets(self) -> dict[str, range]:
        """Lay out every cell of every population in one padded array."""
        return _end_to_end({name: population.size for name, population in self.populations.items()})

    def receptors(self, synapse: str) -> dict[str, range]:
        """Lay out the owned cells that have this spiking synapse in one padded array."""
        having = [
            population for population in self.populations.values() if synapse in population.diagram.jumps.values()
        ]
        return _end_to_end({population.name: len(population.owned) for population in having})


def _end_to_end(sizes: dict[str, int]) -> dict[str, range]:
    ranges, end = {}, 0
    for name, size in sizes.items():
        ranges[name] = range(end, end := end + padded(size))
    return ranges


def extent(layout: dict[str, range]) -> int:
    """Return the length of the array that a layout fills."""
    return max((part.stop for part in layout.values()), default=0)
