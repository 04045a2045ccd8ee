"""The voltages of branched cells, by Hines' (1984) elimination along their trees.

Each node has the equation  first × y = second + Σ g (v' + y' - v - y)  for the move y of its voltage, where the sum is
over its neighbours. Going inwards, each node is folded into its parent. Going outwards, its move follows from the
parent's. Only positive terms are ever added to `first`, and only differences of voltages enter, so float32 keeps its
digits however strong the coupling is.

A strand is a list of links that one thread takes in order. On a CPU it is a whole grove, and on a GPU a branch.
"""

from dataclasses import dataclass

from hhstream.ir.language import fma, integer, maximum, real
from hhstream.ir.records import Array, Record, Static
from hhstream.ir.tracing import kernel
from hhstream.ir.values import Integer, Operand, ramp
from hhstream.kernels.groves import GroveJob


@dataclass
class Equations(Record):
    """The nodes' equations, by slot. The solve leaves each node's move in `second`."""

    voltages: Array
    first: Array
    second: Array
    to_parent: Array  # the conductance between a node and its parent, for its own area
    from_child: Array  # the same, for the parent's area
    lanes: Static[int]  # the cells that are solved side by side

    def at(self, slots: Array, number: Integer) -> Integer:
        slot = integer(slots[number])
        return slot if self.lanes.value == 1 else ramp(slot, self.lanes.value)


@dataclass
class Strands(Record):
    """Strand s has the links from starts[s] up to starts[s + 1], from the root outwards."""

    starts: Array
    own: Array
    parents: Array


@dataclass
class Fold(GroveJob):
    """Folds each node of a strand into its parent. Its move is then  first × the parent's move + second."""

    equations: Equations
    strands: Strands

    @kernel
    def run_on(self, item: Integer) -> None:
        equations = self.equations
        first, second = equations.first, equations.second
        last = self.strands.starts[item + 1] - 1
        for back in range(last + 1 - self.strands.starts[item]):
            own = equations.at(self.strands.own, last - back)
            parent = equations.at(self.strands.parents, last - back)
            stiffness, current = first[own], second[own]
            drop = equations.voltages[parent] - equations.voltages[own]
            conductance = equations.to_parent[own]
            compliance = 1 / (stiffness + conductance)
            passed_on = equations.from_child[own] * compliance
            first[parent] = fma(passed_on, stiffness, first[parent])
            second[parent] = fma(passed_on, fma(-stiffness, drop, current), second[parent])
            first[own] = conductance * compliance
            second[own] = fma(conductance, drop, current) * compliance


@dataclass
class SolveRoot(GroveJob):
    equations: Equations
    roots: Array

    def run_on(self, item: Integer) -> None:
        root = self.equations.at(self.roots, item)
        self.equations.second[root] = self.equations.second[root] / maximum(self.equations.first[root], 1e-30)


@dataclass
class Unfold(GroveJob):
    """Gives each node of a strand its move, once its parent has one."""

    equations: Equations
    strands: Strands

    @kernel
    def run_on(self, item: Integer) -> None:
        equations = self.equations
        for link in range(self.strands.starts[item], self.strands.starts[item + 1]):
            own = equations.at(self.strands.own, link)
            parents_move = equations.second[equations.at(self.strands.parents, link)]
            equations.second[own] = fma(equations.first[own], parents_move, equations.second[own])


@dataclass
class FollowEnd(GroveJob):
    """Carries a section's end from the middle of the step to its end, where something reads its voltage.

    With no capacitance, it lies at the weighted mean of its neighbours, plus the drop that its own synapses and
    electrodes make. It follows the neighbours, and the drop is extrapolated from the last two middles.
    """

    voltages: Array
    moves: Array
    stretches: Array
    last_drops: Array
    ends: Array  # their slots
    starts: Array  # of each end's neighbours
    neighbours: Array
    weights: Array

    @kernel
    def run_on(self, item: Integer) -> None:
        end = integer(self.ends[item])
        drop: Operand = self.moves[end]
        onward: Operand = real(0.0)
        goes_on: Operand = real(0.0)  # 0 in a step of backward Euler
        for link in range(self.starts[item], self.starts[item + 1]):
            other = integer(self.neighbours[link])
            goes_on = self.stretches[other] - 1
            drop += self.weights[link] * (self.voltages[end] - self.voltages[other] - self.moves[other])
            onward += self.weights[link] * goes_on * self.moves[other]
        self.moves[end] += onward + 0.5 * goes_on * (drop - self.last_drops[end])
        self.last_drops[end] = drop
