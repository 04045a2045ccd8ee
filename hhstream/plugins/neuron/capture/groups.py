"""Cells that have the same mechanisms, and the cell types that they come to."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hhstream.formats.nmodl.interpreter import hoc
from hhstream.formats.nmodl.mechanisms import Mechanism
from hhstream.formats.nmodl.membranes import CellWriter, Inserted, Ion, Membrane
from hhstream.model.diagram import VOLTAGE, parameter
from hhstream.model.symbolic.expression import factors_of, terms_of, total
from hhstream.plugins.neuron.capture.mechanisms import Mechanisms, MembranePart
from hhstream.plugins.neuron.capture.sections import Floats, Indices

_NEXT_TO_NOTHING = 1e-20  # a conductance at which the states of a blocked channel move on, as in NEURON
CellType = dict[str, object]  # as a config has it


def _switches_of_schemes(mechanism: Mechanism) -> list[str]:
    """Return the parameters that turn off a channel with a kinetic scheme, whose states our engine would then drop."""
    if not mechanism.reactions:
        return []
    current = total(mechanism.currents.values())
    factors = {factor for term in terms_of(current)[1] for factor in factors_of(term)[1]}
    return [key for key in mechanism.own_parameters if parameter(key) in factors]


class MembraneValues(NamedTuple):
    """Rows by our names, with NaN where there is no value."""

    parameters: dict[str, Floats]
    starts: dict[str, Floats]  # of the states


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
        return self.mechanisms.anatomy.tree.compartments_of(self.cells)

    @cached_property
    def membrane(self) -> Membrane:
        mechanisms = self.mechanisms
        tree = self.mechanisms.anatomy.tree
        nodes = self.nodes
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
            for key in _switches_of_schemes(mechanism):
                values[key] = np.where(values[key] == 0, _NEXT_TO_NOTHING, values[key])
            membrane.inserted.append(Inserted(mechanism, part.label, np.isin(nodes, part.nodes), values))
        for symbol, ion in mechanisms.ions.items():
            if not np.isnan(ion.follows[nodes]).all():
                values = {name: row[nodes] for name, row in ion.values.items()}
                membrane.ions[symbol] = Ion(ion.valence, values, ion.follows[nodes])
        return membrane

    @cached_property
    def written(self) -> Written:
        writer = CellWriter(self.membrane)
        cell = writer.write()
        return Written(cell, writer.values, writer.inputs)

    def outline(self) -> object:
        """Return all that its formulas depend on, besides its values."""
        mechanisms = [(x.label, id(x.mechanism), x.present.tobytes()) for x in self.membrane.inserted]
        ions = [(symbol, ion.valence, ion.follows.tobytes()) for symbol, ion in self.membrane.ions.items()]
        return self.cells, self.is_branched, mechanisms, ions

    @cached_property
    def values(self) -> MembraneValues:
        """Its rows under the names that `written` gives them. They are had without writing any formula."""
        parameters = dict(self.membrane.values)
        starts = {VOLTAGE: parameters.pop(VOLTAGE)}
        for ion in self.membrane.ions.values():
            parameters |= ion.values | {f"{name}_fixed": row for name, row in ion.values.items()}
        for inserted in self.membrane.inserted:
            mechanism = inserted.mechanism
            parameters |= {inserted.name(key): inserted.values[key] for key in mechanism.own_parameters}
            starts |= {inserted.name(key): inserted.values[key] for key in mechanism.rates}
            for scheme in mechanism.schemes:
                starts |= dict(zip(map(inserted.name, scheme), inserted.shares(scheme), strict=True))
        return MembraneValues(parameters, starts)

    def has_only_plain_values(self) -> bool:
        """Whether `values` and `outline` together account for every parameter that is written."""
        for name, row in self.written.rows.items():
            plain = self.values.parameters.get(name)
            if plain is None and not (name.startswith("has_") or name.endswith(("_start", "_follows"))):
                return False
            if plain is not None and (plain != row)[~np.isnan(plain)].any():
                return False
        return True

    def noise(self) -> Iterator[tuple[int, dict[str, object]]]:
        """Yield each node at which a mechanism draws random numbers, with the keys of the input that gives those."""
        is_random = any(part.live.mechanism.is_random for part in self.parts)
        for keys in self.written.inputs if is_random else ():
            owner = max((x for x in self.parts if keys["parameter"].endswith(x.label)), key=lambda x: len(x.label))
            for node in np.intersect1d(owner.nodes, self.nodes).tolist():
                yield node, keys

    def point_cells(self, cells: list[int]) -> tuple[CellType, dict[str, object]]:
        """Return the cell type, and the keys of a population that give each of these cells its own values."""
        (shared, rows, _) = self.written
        chosen = np.searchsorted(self.cells, cells)
        varying = {name: row[chosen] for name, row in rows.items() if np.ptp(row)}
        return shared, {"area": self.membrane.values["area"][chosen]} | ({"parameters": varying} if varying else {})

    def branched_cell(self, cell: int) -> CellType:
        (shared, rows, _) = self.written
        shape = self.mechanisms.anatomy.tree.cells[cell]
        first = int(np.searchsorted(self.nodes, shape.compartments.start))
        own = {name: row[first : first + len(shape.compartments)] for name, row in rows.items()}
        firsts = {name: float(row[0]) for name, row in own.items()}
        written = shared | {"capacitance": firsts.pop("capacitance"), "parameters": firsts}
        written |= {"resistivity": f"{shape.resistivity!r} ohm cm", "morphology": {"sections": shape.sections}}
        varying = {name: row for name, row in own.items() if np.ptp(row)}
        return written | ({"by_compartment": varying} if varying else {})


def values_of(groups: list[Group]) -> MembraneValues:
    """Return the values of all groups, in rows over all nodes."""
    size = groups[0].mechanisms.anatomy.tree.size
    joined = MembraneValues({}, {})
    for group in groups:
        for whole, own in zip(joined, group.values, strict=True):
            for name, row in own.items():
                if name not in whole:
                    whole[name] = np.full(size, np.nan)
                whole[name][group.nodes] = row
    return joined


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
