"""The rule `edges`: connections from a SONATA file, which is read a block of targets at a time."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from hhstream.config import units
from hhstream.config.sonata_schema import EdgeFile
from hhstream.errors import warn
from hhstream.formats.sonata.connections import EdgeReader
from hhstream.morphology.branches import Floats
from hhstream.morphology.shape import Indices, Mask, Shape
from hhstream.network.connections.landings import MISSED
from hhstream.network.connections.patterns import Edges, Pattern, Sides
from hhstream.network.forest.cells import BranchedCells, Places, groups_of
from hhstream.network.values import InBlocks, select_cells


class SonataEdges(Pattern):
    def __init__(self, sides: Sides, spec: EdgeFile) -> None:
        super().__init__(sides)
        place = sides.place / "edges"
        if own := sides.spec.given("at", "scatter", "places"):
            raise place.error(f"the edges say where they land, so leave out '{own[0]}'")
        chosen = select_cells(spec.targets, sides.sizes[1], sides.target, place / "targets")
        is_wanted = np.ones(sides.sizes[1], bool) if chosen is None else np.isin(np.arange(sides.sizes[1]), chosen)
        self.reader = EdgeReader(spec, sides.sizes, is_wanted, place)

    def columns(self, *, is_current_based: bool) -> dict[str, InBlocks | units.Quantity]:
        """Return the weight, the delay and the synapse's parameters, as the blocks bring them."""
        weight_unit = units.parse_unit("nA" if is_current_based else "uS")
        columns: dict[str, InBlocks | units.Quantity] = {
            "weight": InBlocks("weight", weight_unit if self.reader.spec.onto == "compartments" else None)
        }
        delay = self.reader.shared_delay
        columns["delay"] = InBlocks("delay", units.MS) if delay is None else units.Quantity(delay)
        for name in self.reader.parameter_names:
            columns[name] = InBlocks(name, units.MV if name == "reversal" else units.MS)
        return columns

    @property
    def expected_count(self) -> float:
        return self.reader.edge_count

    def blocks(self, wanted: range) -> Iterator[Edges]:
        for number, targets in enumerate(self.reader.stretches()):
            if targets.start < wanted.stop and wanted.start < targets.stop:
                block = self.reader.block(targets)
                yield Edges(number, block.sources, block.targets, columns=block.columns)


@dataclass(frozen=True)
class EdgeLanding:
    """An edge lands at its section and position, or else at a place that is drawn from its type's zone."""

    reader: EdgeReader
    cells: BranchedCells

    @property
    def is_drawn(self) -> bool:
        return bool(self.reader.zones)

    @property
    def reach(self) -> Places:
        """All the nodes on which an edge may land."""
        return self.cells.where(self.cells.is_compartment | self.reader.census.has_ends)

    def _refuse(self, wrong: Mask, file_rows: Floats, message: str) -> None:
        if wrong.any():
            raise self.reader.table.error(int(file_rows[wrong.argmax()]), message)

    def _listed(self, shape: Shape, numbers: Floats, positions: Floats, file_rows: Floats) -> Indices:
        """As in NEURON, the positions 0 and 1 are the nodes at a section's ends."""
        count = len(shape.sections)
        wrong = (numbers < 0) | (numbers >= count) | (numbers != np.floor(numbers))
        message = f"its target has no section {numbers[wrong.argmax()]:.15g}. Their ids run from 0 to {count - 1}"
        self._refuse(wrong, file_rows, message)
        sections = np.argsort(shape.section_ids or range(count))[numbers.astype(np.int64)]
        firsts, counts = np.array([(part.start, len(part)) for part in shape.sections.values()])[sections].T
        nodes = firsts + np.minimum((positions * counts).astype(np.int64), counts - 1)
        if shape.section_ends is not None:
            at_end = np.isin(positions, (0, 1))
            nodes[at_end] = shape.section_ends[sections[at_end], positions[at_end].astype(np.int64)]
        return nodes

    def _drawn(self, shape: Shape, zones: Floats, shares: Floats, file_rows: Floats) -> Indices:
        """A compartment's chance is in proportion to its length within the zone."""
        self._refuse(np.isnan(zones), file_rows, "it has no afferent_section_id, and its type has no target_sections")
        nodes = np.full(len(zones), MISSED)
        for number, own in groups_of(zones.astype(np.int64)):
            zone = self.reader.zones[number]
            cumulative = np.cumsum(zone.lengths_in(shape))
            if cumulative[-1] > 0:
                nodes[own] = np.searchsorted(cumulative, shares[own] * cumulative[-1])
            else:
                warn(
                    f"{self.reader.table.types.path}: some cells have no {' or '.join(zone.regions)} section from "
                    f"{zone.nearest:g} to {zone.furthest:g} um. As in BMTK, they get none of those synapses"
                )
        return nodes

    def rows(self, cells: Indices, serials: Indices, shares: Floats, columns: Mapping[str, Floats]) -> Indices:
        rows = np.full(len(cells), MISSED)
        ours = np.flatnonzero(cells >= 0)
        for anatomy, own in groups_of(self.cells.anatomy_of[cells[ours]]):
            shape = self.cells.shapes[anatomy]
            is_listed = ~np.isnan(columns["section"][ours[own]])
            listed, drawn = ours[own[is_listed]], ours[own[~is_listed]]
            if len(listed):
                rows[listed] = self._listed(shape, *(columns[key][listed] for key in ("section", "position", "row")))
            if len(drawn):
                rows[drawn] = self._drawn(shape, columns["zone"][drawn], shares[drawn], columns["row"][drawn])
            rows[ours[own]] += np.where(rows[ours[own]] == MISSED, 0, self.cells.first_rows[anatomy])
        return rows
