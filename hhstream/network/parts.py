"""The parts of a built network. They hold no step size, so one network serves runs at any dt."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from hhstream.config.cell_schema import ShortTerm
from hhstream.config.places import Place
from hhstream.config.units import WHOLE_CELL, Unit, whole_cell_unit
from hhstream.kernels.tasks import GROUP, padded
from hhstream.model.assembly import Wiring, assemble
from hhstream.model.cells.cell_types import CellType
from hhstream.model.diagram import Diagram
from hhstream.model.stepping.schedule import Schedule
from hhstream.model.synapses.synapse_types import SynapseType
from hhstream.morphology.shape import Indices, Shape
from hhstream.network.cells.positions import Positions
from hhstream.network.connections.narrow_indices import PackedIndices
from hhstream.network.inputs.signals import Signal
from hhstream.network.values import Numbers, Recipients, part_of


def hidden_name(owner: str, purpose: object) -> str:
    """Name a population that the user did not write. No name of theirs holds a newline."""
    return f"{owner}\n{purpose}"


def is_hidden(name: str) -> bool:
    return "\n" in name


def shown_name(name: str) -> str:
    return name.partition("\n")[0]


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
    """Cells of one type. Arrays cover the whole population, but for `initial`, which covers `owned`.

    The engine steps compartments and synaptic terminals as it does cells, so they form populations too.
    """

    name: str
    size: int
    owned: range
    place: Place
    cell: CellType
    wiring: Wiring
    diagram: Diagram
    schedule: Schedule
    area: Numbers = None  # um2
    parameters: dict[str, Numbers] = field(default_factory=dict)
    parameter_units: dict[str, Unit] = field(default_factory=dict)  # in which expressions see them
    refractory: Numbers = 0.0
    initial: dict[str, Numbers] = field(default_factory=dict)
    inputs: list[Input] = field(default_factory=list)

    positions: Positions | None = None
    cable: "Cable | None" = None
    compartments: Indices | None = None  # those of the cable's shape that it holds

    def own(self, numbers: Numbers) -> Numbers:
        return part_of(numbers, slice(self.owned.start, self.owned.stop))

    def shown_unit(self, unit: Unit) -> Unit:
        """Return the unit that numbers in `unit` are in for this population's user."""
        return whole_cell_unit(unit) if self.area is WHOLE_CELL else unit

    def recipients(self) -> Recipients:
        if self.cable is None:
            return Recipients(self.size, self.area, self.positions.coordinates() if self.positions else {})
        cells, compartments = self.cable.cells_and_compartments(self, np.arange(self.size))
        coordinates = self.positions.coordinates(cells) if self.positions else {}
        shape = self.cable.shape
        coordinates |= {"distance": shape.distances[compartments], "area": shape.areas[compartments]}
        return Recipients(self.cable.size, self.area, coordinates, cells)

    def add_port(self, port: str) -> None:
        """Let an input drive the injected current, or a parameter, that none drove before."""
        self.wiring.driven.add(port)
        self.diagram = assemble(self.cell, self.wiring)


@dataclass
class Cable:
    """Branched cells of one shape.

    Compartments with the same channels, synapses and inputs form one population, their holder. The first holder has
    just the compartment in which spikes are detected, and the name that the user gave. A holder's entries lie as
    [block of cells, compartment, cell in the block], so both the channels and the tree solve fill whole vectors. The
    last block is filled up with copies of the last cell, which nothing reaches or reads.
    """

    shape: Shape
    size: int  # cells
    lanes: int  # cells in a block
    holder_numbers: Indices  # for each compartment
    ranks: Indices  # of each compartment within its holder
    holders: list[Population] = field(default_factory=list)

    def by_holder(self, compartments: Indices) -> Iterator[tuple[Population, Indices]]:
        numbers = self.holder_numbers[compartments]
        for number in np.unique(numbers):
            yield self.holders[number], compartments[numbers == number]

    def entries(self, cells: Indices, compartments: Indices | int) -> Indices:
        """Return where these compartments of these cells are in their holders."""
        counts = np.bincount(self.holder_numbers)[self.holder_numbers[compartments]]
        block, lane = np.divmod(cells, self.lanes)
        return (block * counts + self.ranks[compartments]) * self.lanes + lane

    def is_padding(self, holder: Population, entries: Indices) -> NDArray[np.bool_]:
        """Tell the entries that only fill up the last block."""
        row, lane = np.divmod(entries, self.lanes)
        assert holder.compartments is not None
        return row // len(holder.compartments) * self.lanes + lane >= self.size

    def cells_and_compartments(self, holder: Population, entries: Indices) -> tuple[Indices, Indices]:
        assert holder.compartments is not None
        row, lane = np.divmod(entries, self.lanes)
        block, rank = np.divmod(row, len(holder.compartments))
        return np.minimum(block * self.lanes + lane, self.size - 1), holder.compartments[rank]


class Trains(Protocol):
    def between(self, start: float, stop: float) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
        """Return the times and cells of the spikes from `start` up to `stop` ms, sorted by time."""

    @property
    def density(self) -> float:
        """The most spikes to expect in a ms, all cells together."""

    def most_within(self, time: float) -> int:
        """Return the most spikes that one cell fires within this many ms."""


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
class Plastic(Pathway):
    """A pathway whose weights learn. `weight` is where they start. A row is in order of delay, and then of target."""

    target: str  # the population whose spikes are the postsynaptic ones
    first: int  # the receptor of the first owned entry of the population that the synapses are on
    cells: NDArray[np.int32] | None  # if those entries are compartments, the owned cell that each is part of
    incoming_starts: NDArray[np.int64]  # for each owned cell, in `incoming`
    incoming: NDArray[np.uint32]  # the connections by target and then by source: the order of results and checkpoints
    parameters: dict[str, float]  # of its rule

    @property
    def nbytes(self) -> int:
        """With the weights, traces and time stamps that a run adds."""
        assert self.synapse.learning
        own = self.incoming_starts.nbytes + self.incoming.nbytes
        return super().nbytes + own + 4 * len(self.incoming) * (2 + len(self.synapse.learning.traces))


class Edges(NamedTuple):
    """A projection's connections. The weights are per area, as the engine has them."""

    sources: Indices
    targets: Indices
    weights: NDArray[np.floating]
    delays: NDArray[np.float64]
    areas: Numbers  # of the targets
    compartments: Indices | None
    serials: Indices  # their places in the rule's own order


class Drawn(Protocol):
    """A projection into one population, whose connections can be drawn again."""

    @property
    def synapse(self) -> SynapseType: ...

    @property
    def ends(self) -> tuple[str, str]:
        """The names of its source and target."""

    def table(self) -> Edges:
        """Return all its connections, those of other processes too, by target and then by source."""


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
    plastic: list[Plastic] = field(default_factory=list)
    projections: list[Drawn] = field(default_factory=list)  # those that learn are in the order of `plastic`
    positions: dict[str, Positions | None] = field(default_factory=dict)
    terminals: dict[tuple[str, str], list[str]] = field(default_factory=dict)  # by source and synapse, with one delay
    couplings: list[Coupling] = field(default_factory=list)
    connections: list[tuple[str, str, str, int]] = field(default_factory=list)  # source, target, synapse, count

    @property
    def sizes(self) -> dict[str, int]:
        return {name: part.size for parts in (self.populations, self.sources) for name, part in parts.items()}

    @property
    def shown_sizes(self) -> dict[str, int]:
        return {name: size for name, size in self.sizes.items() if not is_hidden(name)}

    @property
    def spiking(self) -> list[str]:
        """The user's populations that can fire."""
        cells = [name for name, population in self.populations.items() if population.diagram.spike]
        return [name for name in [*cells, *self.sources] if not is_hidden(name)]

    @property
    def cables(self) -> list[Cable]:
        return [each.cable for each in self.populations.values() if each.cable and each is each.cable.holders[0]]

    def offsets(self) -> dict[str, range]:
        """Lay out every cell of every population in one padded array."""
        return _end_to_end({name: population.size for name, population in self.populations.items()})

    def receptors(self, synapse: str) -> dict[str, range]:
        """Lay out the owned cells that have this spiking synapse in one padded array."""
        having = [population for population in self.populations.values() if synapse in population.diagram.receptors]
        return _end_to_end({population.name: len(population.owned) for population in having})


def _end_to_end(sizes: dict[str, int]) -> dict[str, range]:
    ranges, end = {}, 0
    for name, size in sizes.items():
        ranges[name] = range(end, end := end + padded(size))
    return ranges


def extent(layout: dict[str, range]) -> int:
    """Return the length of the array that a layout fills."""
    return max((part.stop for part in layout.values()), default=0)
