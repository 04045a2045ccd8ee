"""A population of branched cells, and the mechanisms that its membranes are made of."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from hhstream.config.fields import AnyValue
from hhstream.model.assembly import Wiring, assemble
from hhstream.model.cells.cell_types import CellType
from hhstream.model.diagram import CLAMP_ON, CLAMP_PORTS, INJECTED, Diagram
from hhstream.model.mechanisms import Mechanism, membrane_mechanism, parameters_used, split_cell
from hhstream.morphology.branches import Floats
from hhstream.morphology.shape import Indices, Mask
from hhstream.network.forest.cells import BranchedCells, distinct_patterns, groups_of
from hhstream.network.forest.demands import Demands
from hhstream.network.forest.holders import Holders
from hhstream.network.forest.node_values import NodeValues
from hhstream.network.randomness import Stream

if TYPE_CHECKING:
    from hhstream.network.forest.pools import Forest
    from hhstream.network.parts import Population


def whole_diagrams(cells: BranchedCells, wiring: Wiring) -> list[Diagram]:
    """Return the diagram of each type with some wiring. Types with the same equations share one."""
    distinct = {id(kind.cell): kind.cell for kind in cells.types}
    diagrams = {key: assemble(cell, wiring) for key, cell in distinct.items()}
    return [diagrams[id(kind.cell)] for kind in cells.types]


class Mechanisms:
    """Makes each mechanism of a network once, however many populations and types have it."""

    def __init__(self) -> None:
        self._parts: dict[int, list[CellType]] = {}
        self._made: dict[tuple[object, ...], Mechanism | None] = {}

    def parts_of(self, cell: CellType) -> list[CellType]:
        if id(cell) not in self._parts:
            self._parts[id(cell)] = split_cell(cell)
        return self._parts[id(cell)]

    def variant(self, part: CellType, off: tuple[str, ...], wiring: Wiring) -> Mechanism | None:
        key = id(part), off, frozenset(wiring.driven), wiring.holds_capacitance
        if key not in self._made:
            self._made[key] = membrane_mechanism(part, off, wiring)
        return self._made[key]


@dataclass(eq=False)
class Branched:
    """What a Population of branched cells has besides its spikes."""

    cells: BranchedCells
    values: NodeValues
    demands: Demands
    wiring: Wiring  # all that acts on any of its nodes
    diagrams: list[Diagram]  # of each type with all that wiring. They are never stepped, but name what it has
    initial: Mapping[str, AnyValue]
    stream: Stream
    detected_rows: Indices  # for each anatomy, where its spikes are detected
    rotations: Floats | None = None  # [cells, 3]: radians about x, y and z
    detectors: list[tuple["Population", Indices]] = field(default_factory=list)  # further ones, with their rows
    # Once the network is built:
    membranes: dict[Mechanism, Mask] = field(default_factory=dict)  # the rows that have each
    forest: "Forest" = field(init=False)
    first_id: int = field(init=False)  # of its nodes among the forest's

    @property
    def is_coupled(self) -> bool:
        """Whether its cells exchange values with others inside a step."""
        return bool(self.wiring.outgoing) or not all(synapse.adds_up for synapse in self.wiring.incoming)

    @cached_property
    def holders(self) -> Holders:
        return Holders(self)

    @cached_property
    def driven(self) -> dict[str, Mask]:
        """By row, where inputs act through each port but the injected current."""
        return {port: self.cells.mask(places) for port, places in self.demands.driven.items() if port != INJECTED}

    @cached_property
    def observed_ends(self) -> Mask:
        """By row, the ends of sections whose voltage something reads."""
        places = list(self.demands.observed)
        for synapse in self.wiring.incoming:
            places += self.demands.incoming[synapse.name] if synapse.spec.block else []
        for synapse in self.wiring.outgoing:
            places += self.demands.outgoing[synapse.name]
        return self.cells.mask(places) & ~self.cells.is_compartment

    @cached_property
    def used(self) -> Mask:
        """By row, the nodes that are solved for. A bare end at a tip just has the voltage of its compartment."""
        used = self.cells.is_compartment | self.observed_ends
        used[self.cells.parents] = True
        for side in (self.demands.incoming, self.demands.outgoing, self.demands.driven):
            for places in side.values():
                used |= self.cells.mask(places)
        return used

    def take_over(self, earlier: "Branched") -> None:
        """Adopt the values that the same cells were given while running, and any ports that `demands` has gained."""
        self.values.given = dict(earlier.values.given)
        self.values.by_node = dict(earlier.values.by_node)
        self.wiring.driven.update(self.demands.driven)
        self.diagrams = whole_diagrams(self.cells, self.wiring)
        vars(self).pop("driven", None)

    def switches(self, kind: int, part: CellType) -> dict[str, Mask]:
        """Return, for each parameter that can turn a channel off, the rows of a type in which it does."""
        return {name: self.values.is_zero(kind, name) for name in part.switches() if name not in self.driven}

    def _variants(
        self, kind: int, part: CellType, where: Mask, common: Wiring, mechanisms: Mechanisms
    ) -> Iterator[tuple[Mechanism, Indices]]:
        """Yield each form that a part of a type takes, with the rows of the type in which it does."""
        rows = self.cells.rows_of_type(kind)
        off = self.switches(kind, part)
        ports = part.diagram.parameters if common.holds_capacitance else parameters_used(part)
        driven = {port: mask[rows] for port, mask in self.driven.items() if port in ports}
        candidates = np.flatnonzero(where)
        traits = [mask[candidates] for mask in [where, *off.values(), *driven.values()]]
        for _, own in groups_of(distinct_patterns(traits)):
            example = candidates[own[0]]
            zeros = tuple(name for name, mask in off.items() if mask[example])
            wiring = replace(common, driven=common.driven | {port for port, mask in driven.items() if mask[example]})
            if mechanism := mechanisms.variant(part, zeros, wiring):
                yield mechanism, candidates[own]

    def sort_membranes(self, mechanisms: Mechanisms) -> dict[Mechanism, Mask]:
        """Return the mechanisms of its membranes, with the rows that have each.

        Under a clamp the voltage may jump, which all gates have to follow. So a clamped compartment is one mechanism.
        """
        clamped = self.driven.get(CLAMP_ON, np.zeros(self.cells.row_count, bool))
        membranes: dict[Mechanism, Mask] = {}
        for number, kind in enumerate(self.cells.types):
            rows = self.cells.rows_of_type(number)
            free = self.cells.is_compartment[rows] & ~clamped[rows]
            parts = mechanisms.parts_of(kind.cell)
            pieces = [(part, free, Wiring(in_cable=True, holds_capacitance=part is parts[0])) for part in parts]
            if clamped[rows].any():
                under_clamp = Wiring(driven=set(CLAMP_PORTS), in_cable=True, holds_capacitance=True)
                pieces.append((kind.cell, clamped[rows], under_clamp))
            for part, where, wiring in pieces:
                for mechanism, own in self._variants(number, part, where, wiring, mechanisms):
                    if mechanism not in membranes:
                        membranes[mechanism] = np.zeros(self.cells.row_count, bool)
                    membranes[mechanism][rows.start + own] = True
        return membranes
