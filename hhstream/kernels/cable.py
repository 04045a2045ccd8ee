"""The voltages of a branched cell, by Hines' (1984) elimination along its tree.

Each node has the equation  first × y = second + Σ g (v' + y' - v - y)  for the move y of its voltage, where the sum is
over its neighbours. Going inwards, each node is folded into its parent. Going outwards, its move follows from the
parent's. Only positive terms are ever added to `first`, and only differences of voltages enter, so float32 keeps its
digits however strong the coupling is.
"""

from dataclasses import dataclass

from hhstream.ir.language import first_lane, fma, integer
from hhstream.ir.records import Array, Record
from hhstream.ir.tracing import kernel
from hhstream.ir.values import Integer
from hhstream.kernels.tasks import Job, Workers


@dataclass
class Places(Record):
    """Where nodes are in the cable's arrays, for the first cell. `strides` leads on to another block of cells."""

    starts: Array
    strides: Array | None  # None if there is only one block

    def of(self, node: Integer, cell: Integer, block: Integer) -> Integer:
        start = integer(self.starts[node])
        return cell + (start if self.strides is None else start + block * self.strides[node])


@dataclass
class SolveTree(Job):
    """Leaves each compartment's move in `second`. The nodes are in order of depth, so the first is the root."""

    workers: Workers
    voltages: Array
    first: Array
    second: Array
    own: Places
    parent: Places
    conductances: Array  # of each node to its parent, for its own area
    parents_conductances: Array  # the same, for the parent's area
    forks: Array  # the nodes that have no membrane
    nodes: int
    fork_count: int
    cells: int
    lanes: str  # the cells in a block, as text, so that it is compiled in

    @property
    def threads(self) -> int:
        return self.cells

    @kernel
    def run(self, step: int, offset: int) -> None:
        first, second, voltages, lanes = self.first, self.second, self.voltages, int(self.lanes)
        for cell in self.workers.share(0, self.cells, lanes):
            block = first_lane(cell) & -lanes
            for number in range(self.fork_count):  # any voltage will do for a fork: its move makes up the difference
                own, parent = (
                    self.own.of(self.forks[number], cell, block),
                    self.parent.of(self.forks[number], cell, block),
                )
                voltages[own], first[own], second[own] = voltages[parent], 0.0, 0.0
            for back in range(1, self.nodes):
                node = self.nodes - back
                own, parent = self.own.of(node, cell, block), self.parent.of(node, cell, block)
                stiffness, current, drop = first[own], second[own], voltages[parent] - voltages[own]
                conductance = self.conductances[node]
                compliance = 1 / (stiffness + conductance)
                passed_on = self.parents_conductances[node] * compliance
                first[parent] = fma(passed_on, stiffness, first[parent])
                second[parent] = fma(passed_on, fma(-stiffness, drop, current), second[parent])
                first[own], second[own] = conductance * compliance, fma(conductance, drop, current) * compliance
            root = self.own.of(0, cell, block)
            second[root] = second[root] / max(first[root], 1e-30)
            for node in range(1, self.nodes):
                own = self.own.of(node, cell, block)
                second[own] = fma(first[own], second[self.parent.of(node, cell, block)], second[own])
