"""Cells that have the same mechanisms, and the cell types that they come to."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hhstream.formats.nmodl.interpreter import hoc
from hhstream.formats.nmodl.membranes import CellWriter, Inserted, Ion, Membrane
from hhstream.model.symbolic.expression import ZERO
from hhstream.plugins.neuron.capture.mechanisms import Mechanisms, MembranePart
from hhstream.plugins.neuron.capture.sections import Floats, Indices

CellType = dict[str, object]  # as a config has it


class Written(NamedTuple):
    cell: CellType  # with the first compartment's parameters
    rows: dict[str, Floats]  # of all parameters
    inputs: list[dict[str, Any]]


@dataclass
class Group:
    """Their formulas are written once. Their values lie in rows, with the compartments of one cell after another."""

    mechanisms: Mechanisms
    parts: list[MembranePart]
    cells: list[int]
    is_branched: bool

    @cached_property
    def nodes(self) -> Indices:
        shapes = self.mechanisms.anatomy.tree.cells
        return np.concatenate([np.array(shapes[cell].compartments) for cell in self.cells])

    @cached_property
    def membrane(self) -> Membrane:
        mechanisms, tree, nodes = self.mechanisms, self.mechanisms.anatomy.tree, self.nodes
        membrane = Membrane(
            {
                "v": mechanisms.voltages[nodes],
                "capacitance": mechanisms.capacitances[nodes],
                "diam": tree.diameters[nodes],
                "area": tree.areas[nodes],
                "celsius": np.full(len(nodes), hoc().celsius),
            }
        )
        for part in self.parts:
            mechanism = part.live.mechanism
            values = {key: part.by_node(key)[nodes] for key in [*mechanism.own_parameters, *part.states]}
            membrane.inserted.append(Inserted(mechanism, part.label, np.isin(nodes, part.nodes), values))
        for symbol, ion in mechanisms.ions.items():
            if not np.isnan(ion.follows[nodes]).all():
                values = {name: row[nodes] for name, row in ion.values.items()}
                membrane.ions[symbol] = Ion(ion.valence, values, ion.follows[nodes])
        return membrane

    @staticmethod
    def moving_states(inserted: Inserted) -> list[str]:
        return [
            key for key, rate in inserted.mechanism.rates.items() if rate is not ZERO
        ] + inserted.mechanism.scheme_states

    def still_states(self, place: int) -> dict[str, float]:
        """Return, by our names, the states that nothing moves."""
        still = {}
        for inserted in self.membrane.inserted:
            for key in inserted.mechanism.rates.keys() - set(self.moving_states(inserted)):
                still[inserted.name(key)] = float(np.nan_to_num(inserted.values[key][place]))
        return still

    @cached_property
    def written(self) -> Written:
        writer = CellWriter(self.membrane)
        cell = writer.write()
        return Written(cell, writer.values, writer.inputs)

    def noise(self) -> Iterator[tuple[int, dict[str, object]]]:
        """Yield each node at which a mechanism draws random numbers, with the keys of the input that gives those."""
        for keys in self.written.inputs:
            owner = max((x for x in self.parts if keys["parameter"].endswith(x.label)), key=lambda x: len(x.label))
            for node in np.intersect1d(owner.nodes, self.nodes).tolist():
                yield node, keys

    def point_cells(self, cells: list[int]) -> tuple[CellType, dict[str, object]]:
        """Return the cell type, and the keys of a population that give each of these cells its own values."""
        (shared, rows, _), chosen = self.written, np.searchsorted(self.cells, cells)
        varying = {name: row[chosen] for name, row in rows.items() if np.ptp(row)}
        return shared, {"area": self.membrane.values["area"][chosen]} | ({"parameters": varying} if varying else {})

    def branched_cell(self, cell: int) -> CellType:
        (shared, rows, _), shape = self.written, self.mechanisms.anatomy.tree.cells[cell]
        first = int(np.searchsorted(self.nodes, shape.compartments.start))
        own = {name: row[first : first + len(shape.compartments)] for name, row in rows.items()}
        firsts = {name: float(row[0]) for name, row in own.items()}
        written = shared | {"capacitance": firsts.pop("capacitance"), "parameters": firsts}
        written |= {"resistivity": f"{shape.resistivity!r} ohm cm", "morphology": {"sections": shape.sections}}
        varying = {name: row for name, row in own.items() if np.ptp(row)}
        return written | ({"by_compartment": varying} if varying else {})


def groups_of(mechanisms: Mechanisms, used_ends: Indices) -> list[Group]:
    """A cell of one compartment counts as branched if something is at one of its ends."""
    tree = mechanisms.anatomy.tree
    traits = np.zeros((len(tree.cells), len(mechanisms.parts) + 1), bool)
    for number, part in enumerate(mechanisms.parts):
        traits[tree.cell_of[part.nodes], number] = True
    traits[:, -1] = [len(cell.compartments) > 1 for cell in tree.cells]
    traits[tree.cell_of[used_ends], -1] = True

    groups: dict[bytes, Group] = {}
    for cell, own in enumerate(traits):
        if own.tobytes() not in groups:
            parts = [part for part, is_there in zip(mechanisms.parts, own, strict=False) if is_there]
            groups[own.tobytes()] = Group(mechanisms, parts, [], is_branched=bool(own[-1]))
        groups[own.tobytes()].cells.append(cell)
    return list(groups.values())
