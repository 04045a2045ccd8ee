"""NEURON's sections as trees of numbered nodes.

The compartments come first, cell after cell. The nodes of no area at the sections' ends follow them. Nothing here
holds on to a section, since a script deletes one by dropping its last reference.
"""

import hashlib
import pickle
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from hhstream.formats.formulas import plain_name, unused_name
from hhstream.formats.nmodl.interpreter import hoc
from hhstream.plugins.neuron.internals.structures import Handle

Indices = NDArray[np.int64]
Floats = NDArray[np.floating]
HocObject = Any  # a section, a segment, a point process or a pointer: NEURON's classes have no types


@dataclass
class CellShape:
    """A tree of sections. A section that hangs by its 1 end is turned round, so that ours all start at their parent."""

    compartments: range
    resistivity: float  # ohm cm, of the root
    sections: dict[str, dict[str, object]] = field(default_factory=dict)  # as our morphology has them
    section_numbers: list[int] = field(default_factory=list)  # of the same, in NEURON's list of all sections


@dataclass
class _Node:
    cell: int
    section: int  # in NEURON's list of all sections
    x: float
    place: str  # as `at` names it
    row: int  # see Handle


def _row_of(segment: HocObject) -> int:
    return int(Handle.of(segment._ref_v).row)


class Tree:
    """All cells. The arrays have an entry for each node, but `areas` (um2) and `diameters` (um) for each compartment.

    Sections are numbered, so that cells of one shape are written alike, unless they are to keep NEURON's names.
    """

    def __init__(self, *, keeps_names: bool) -> None:
        self._keeps_names = keeps_names
        self.cells: list[CellShape] = []
        self._compartments: list[_Node] = []
        self._ends: list[_Node] = []
        self._joints: list[tuple[int, int, float]] = []  # two rows, and the resistance between them in MOhm
        self._sizes: list[tuple[float, float]] = []
        self.has_rall_branches = False
        numbers = {section: number for number, section in enumerate(hoc().allsec())}
        for root in numbers:
            if root.parentseg() is None:
                self._add_cell(root, numbers)

        nodes = self._compartments + self._ends
        self.compartment_count = len(self._compartments)
        self.size = len(nodes)
        self.cell_of = np.array([node.cell for node in nodes], np.int64)
        self.section_of = np.array([node.section for node in nodes], np.int64)
        self.x_of = np.array([node.x for node in nodes])
        self.places = [node.place for node in nodes]
        self.by_row = {node.row: number for number, node in enumerate(nodes)}
        self.areas, self.diameters = np.array(self._sizes).reshape(-1, 2).T
        self.conductances = self._conductances()
        self.digest = hashlib.sha256(pickle.dumps([cell.sections for cell in self.cells])).digest()  # of all shapes

    def _add_cell(self, root: HocObject, numbers: dict[HocObject, int]) -> None:
        first = len(self._compartments)
        cell = CellShape(range(0), root.Ra)
        names = dict[HocObject, str]()
        waiting = [root]
        while waiting:
            section = waiting.pop()
            stem = plain_name(section.name().rpartition(".")[2]) if self._keeps_names else f"s{len(names)}"
            names[section] = name = unused_name("all_" if stem == "all" else stem, cell.sections)
            cell.sections[name] = self._parent_of(section, names) | self._add_section(section, name, numbers[section])
            cell.section_numbers.append(numbers[section])
            waiting += section.children()
        cell.compartments = range(first, len(self._compartments))
        self.cells.append(cell)

    @staticmethod
    def _parent_of(section: HocObject, names: dict[HocObject, str]) -> dict[str, object]:
        """A section that hangs between its parent's ends is joined to the centre of a compartment."""
        joint = section.parentseg()
        if joint is None:
            return {}
        share = joint.x
        count = joint.sec.nseg
        if 0 < share < 1:
            share = (min(int(share * count), count - 1) + 0.5) / count
        if joint.sec.orientation():
            share = 1 - share
        return {"parent": f"{names[joint.sec]}({share:.6g})"}

    def _add_section(self, section: HocObject, name: str, number: int) -> dict[str, object]:
        """Add a section's nodes, and return its geometry."""
        cell = len(self.cells)
        turned = section.orientation()
        segments = list(section)[:: -1 if turned else 1]
        start = section(turned)
        end = section(1 - turned)
        rows = [_row_of(segment) for segment in (start, *segments, end)]
        resistances = [segment.ri() for segment in (*segments, end)]
        areas = [segment.area() for segment in segments]
        diameters = [segment.diam for segment in segments]

        if section.parentseg() is None:
            self._ends.append(_Node(cell, number, start.x, f"{name}.start", rows[0]))
        for index, segment in enumerate(segments):
            place = f"{name}({(index + 0.5) / len(segments):.6g})"
            self._compartments.append(_Node(cell, number, segment.x, place, rows[index + 1]))
        self._ends.append(_Node(cell, number, end.x, f"{name}.end", rows[-1]))
        self._joints += zip(rows, rows[1:], resistances, strict=False)
        self._sizes += zip(areas, diameters, strict=True)
        self.has_rall_branches |= section.rallbranch != 1
        mean_diameter = sum(diameters) / len(diameters)
        return {"length": section.L, "diameter": mean_diameter, "areas": areas, "resistances": resistances}

    def _conductances(self) -> sparse.csr_array:
        """Return the axial conductance between each two neighbours, in uS."""
        first = [self.by_row[row] for row, _, _ in self._joints]
        second = [self.by_row[row] for _, row, _ in self._joints]
        values = [1 / resistance for _, _, resistance in self._joints]
        return sparse.csr_array((values + values, (first + second, second + first)), shape=(self.size, self.size))

    def neighbours(self, node: int) -> tuple[Indices, Floats]:
        """Return the nodes that one is joined to, and the conductances to them in uS."""
        entries = slice(self.conductances.indptr[node], self.conductances.indptr[node + 1])
        return self.conductances.indices[entries], self.conductances.data[entries]

    def compartments_of(self, cells: list[int]) -> Indices:
        return np.concatenate([np.array(self.cells[cell].compartments) for cell in cells])

    def is_an_end(self, node: int) -> bool:
        return node >= self.compartment_count

    def node_of(self, segment: HocObject) -> int:
        return self.by_row[_row_of(segment)]

    def segments(self, nodes: Indices) -> list[HocObject]:
        sections = list(hoc().allsec())
        places = zip(self.section_of[nodes].tolist(), self.x_of[nodes].tolist(), strict=True)
        return [sections[number](x) for number, x in places]

    def name_of(self, node: int) -> str:
        """Return NEURON's name of a node, such as "soma(0.5)"."""
        return str(self.segments(np.array([node]))[0])
