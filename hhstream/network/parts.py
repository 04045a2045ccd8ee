"""The parts of a built network. They hold no step size, so one network serves runs at any dt."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple, Protocol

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
from hhstream.morphology.shape import Indices
from hhstream.network.cells.positions import Positions
from hhstream.network.connections.narrow_indices import PackedIndices
from hhstream.network.inputs.signals import Signal
from hhstream.network.values import Numbers, Recipients, part_of

if TYPE_CHECKING:
    from hhstream.network.forest.pools import Forest
    from hhstream.network.forest.pools import Pool as InstancePool
    from hhstream.network.forest.population import Branched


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


@dataclass(frozen=True)
class Members:
    """The cells of a user's population that are stepped as one Population, where it has several."""

    whole_size: int
    cells: Indices  # rising

    def own_numbers(self, cells: Indices) -> Indices:
        """Return where some of the whole population's cells are among these, or -1."""
        numbers = np.minimum(np.searchsorted(self.cells, cells), len(self.cells) - 1)
        return np.where(self.cells[numbers] == cells, numbers, -1)


@dataclass
class Population:
    """Cells of one type. Arrays cover the whole population, but for `initial`, which covers `owned`.

    The engine steps synaptic terminals, and the pools of a forest, as it does cells, so they form populations too.
    A population of branched cells holds only their spikes, and the voltage at which those are detected.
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

    positions: Positions | None = None  # of the user's whole population
    members: Members | None = None
    branched: "Branched | None" = None
    pool: "InstancePool | None" = None

    def own(self, numbers: Numbers) -> Numbers:
        return part_of(numbers, slice(self.owned.start, self.owned.stop))

    def shown_unit(self, unit: Unit) -> Unit:
        """Return the unit that numbers in `unit` are in for this population's user."""
        return whole_cell_unit(unit) if self.area is WHOLE_CELL else unit

    def recipients(self) -> Recipients:
        if self.members is None:
            return Recipients(self.size, self.area, self.positions.coordinates() if self.positions else {})
        coordinates = self.positions.coordinates(self.members.cells) if self.positions else {}
        return Recipients(self.members.whole_size, self.area, coordinates, self.members.cells)

    def numbers_in_whole(self, cells: Indices) -> Indices:
        """Return some of its cells as the user counts them."""
        return self.members.cells[cells] if self.members else cells

    def whereabouts(self, entry: int) -> tuple[str, int]:
        """Return the user's population and the cell that an entry belongs to."""
        found = self.pool.whereabouts(entry) if self.pool else None
        return found or (shown_name(self.name), int(self.numbers_in_whole(np.array(entry))))

    @property
    def is_local(self) -> bool:
        """Whether it has only this process's entries, so that its size differs between processes."""
        return self.pool is not None and not self.pool.is_shared

    def add_port(self, port: str) -> None:
        """Let an input drive the injected current, or a parameter, that none drove before."""
        self.wiring.driven.add(port)
        self.diagram = assemble(self.cell, self.wiring)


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
    cells: NDArray[np.int32] | None  # if those entries are a pool's, the owned cell that each is part of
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
    places: NDArray[np.str_] | None  # on branched targets, as `at` would name them
    serials: Indices  # their places in the rule's own order
    parameters: dict[str, NDArray[np.float64]]  # those that the projection sets


class Drawn(Protocol):
    """A projection into one population, whose connections can be drawn again."""

    @property
    def synapse(self) -> SynapseType: ...

    @property
    def ends(self) -> tuple[str, str]:
        """The names of its source and target."""

    @property
    def target(self) -> Population: ...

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
    refinement: int = 1  # how many compartments stand for each one that the config asks for
    forests: list["Forest"] = field(default_factory=list)
    mixtures: dict[str, list[Population]] = field(default_factory=dict)  # the user's populations that have parts

    def parts_of(self, name: str) -> list[Population]:
        """Return the Populations that one of the user's is stepped as. A source of spikes has none."""
        return [self.populations[name]] if name in self.populations else self.mixtures.get(name, [])

    def size_of(self, name: str) -> int:
        if name in self.sources:
            return self.sources[name].size
        first = self.parts_of(name)[0]
        return first.members.whole_size if first.members and name in self.mixtures else first.size

    @property
    def sizes(self) -> dict[str, int]:
        """Of all that the engine steps, and of the sources."""
        return {name: part.size for parts in (self.populations, self.sources) for name, part in parts.items()}

    @property
    def shown_sizes(self) -> dict[str, int]:
        """Of the user's populations."""
        names = [shown_name(name) if each.members else name for name, each in self.populations.items()]
        return {name: self.size_of(name) for name in [*names, *self.sources] if not is_hidden(name)}

    @property
    def spiking(self) -> list[str]:
        """The user's populations that can fire."""
        return [name for name in self.shown_sizes if all(part.diagram.spike for part in self.parts_of(name))]

    def offsets(self) -> dict[str, range]:
        """Lay out, in one padded array, every entry that may exchange values with others inside a step.

        What other processes need not know of comes last, so that they agree on the rest.
        """
        shared = {name: each.size for name, each in self.populations.items() if not each.is_local}
        local = {name: each.size for name, each in self.populations.items() if each.is_local and each.diagram.receives}
        return _end_to_end(shared | local)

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
