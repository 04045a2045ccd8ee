"""From what a config asks to record to traces; see `samples`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hhstream.config import schema, units
from hhstream.config.places import Place
from hhstream.errors import suggest
from hhstream.model.assembly import scope_of
from hhstream.model.diagram import Diagram, parameter
from hhstream.model.symbolic.expression import Expr, lift, names_in, substitute
from hhstream.morphology.branches import Floats
from hhstream.morphology.extracellular import electrode_gains, rotation_matrix
from hhstream.morphology.shape import Indices
from hhstream.network.cells.rosters import reaches_a_point_cell
from hhstream.network.forest.cells import groups_of, require_places
from hhstream.network.forest.population import Branched
from hhstream.network.parts import Network, Population, hidden_name
from hhstream.network.recording.nodes import MEMBRANE_CURRENT, Chunk, NodeReader, variable_symbol
from hhstream.network.recording.samples import Elements, Frames, TraceSpec
from hhstream.network.values import select_cells

EXTRACELLULAR = "extracellular"
_NANOAMPS = 1e-5  # in 1 uA/cm2 × um2


@dataclass(frozen=True)
class Request:
    """One variable that a config asks for."""

    spec: schema.Trace
    variable: str
    stride: int
    place: Place
    cells: Indices  # rising
    columns: dict[str, Indices]  # by part of the population: its cells, or the ids of its nodes. They rise

    @property
    def name(self) -> str:
        return f"{self.variable}.{self.spec.reduce}" if self.spec.reduce else self.variable

    def joined(self, later: "Request") -> "Request":
        """Return one request for the cells of both, which ask for the same variable of one population."""
        what = f"'{self.name}' of '{self.spec.population}' is recorded above"
        if later.stride != self.stride:
            raise later.place.error(f"{what} at another interval. Use one")
        if self.spec.reduce or self.variable in (*self.spec.define, *later.spec.define, EXTRACELLULAR):
            raise later.place.error(f"{what} too. Give this one a name of its own under 'define'")
        columns = {name: np.union1d(own, later.columns[name]) for name, own in self.columns.items()}
        return replace(self, cells=np.union1d(self.cells, later.cells), columns=columns)


def _has_morphology(population: Population) -> bool:
    return population.branched is not None and not population.branched.values.are_points


def _columns(spec: schema.Trace, part: Population, cells: Indices, place: Place) -> Indices:
    """Return what one part of a population gives to a trace: its own numbers of `cells`, or the ids of their nodes."""
    if part.members:
        cells = part.members.own_numbers(cells)
        cells = cells[cells >= 0]
    if part.branched is None or not _has_morphology(part):
        return cells if reaches_a_point_cell(spec.at) and spec.electrodes is None else cells[:0]
    branched = part.branched.cells
    places = (
        branched.find(spec.at, place / "at") if spec.electrodes is None else branched.where(branched.is_compartment)
    )
    return branched.on_cells(places, cells)[0]


def requests_of(spec: schema.Trace, network: Network, stride: int, place: Place) -> list[Request]:
    """Return a request for each variable of one entry of `record.traces`. `stride` is the steps between frames."""
    size = network.size_of(spec.population)
    parts = network.parts_of(spec.population)
    cells = select_cells(spec.cells, size, spec.population, place / "cells")
    cells = np.arange(size) if cells is None else np.sort(cells)
    shaped = [part.branched.cells for part in parts if part.branched and _has_morphology(part)]
    if not shaped and (misplaced := spec.given("at", "electrodes")):
        raise (place / misplaced[0]).error(
            f"this needs cells with a morphology, and those of '{spec.population}' have none"
        )
    has_points = len(shaped) < len(parts)
    require_places([x for x in spec.at or () if not (has_points and reaches_a_point_cell([x]))], shaped, place / "at")
    columns = {part.name: _columns(spec, part, cells, place) for part in parts}
    if len(cells) and parts and not any(map(len, columns.values())):
        key, what = ("at", "this place") if spec.electrodes is None else ("electrodes", "a morphology")
        raise (place / key).error(f"none of the chosen 'cells' has {what}")
    variables = spec.variables if spec.given("variables") or not spec.define else tuple(spec.define)
    names = [EXTRACELLULAR] if spec.electrodes is not None else variables
    return [
        Request(spec=spec, variable=name, stride=stride, place=place, cells=cells, columns=columns) for name in names
    ]


class _Piece(NamedTuple):
    """The columns that one part of a population gives to a trace."""

    sample: TraceSpec
    cells: Indices  # of each column, as the user counts them
    unit: str
    elements: Elements | None = None


def _elements(branched: Branched, ids: Indices) -> Elements:
    """Sections are numbered over all the shapes, so the same name has the same number in every cell."""
    cells = branched.cells
    numbers: dict[str, int] = {}
    sections = []
    for shape in cells.shapes:
        own = [numbers.setdefault(name, len(numbers)) for name in shape.sections]
        sections.append(np.array(own)[shape.section_numbers])
    rows = cells.cells_and_rows(ids)[1]
    shares = np.concatenate([shape.shares for shape in cells.shapes])
    section_ids = None
    if any(shape.section_ids for shape in cells.shapes):
        by_shape = [np.array(x.section_ids or range(len(x.sections)))[x.section_numbers] for x in cells.shapes]
        section_ids = np.concatenate(by_shape)[rows]
    return Elements(list(numbers), np.concatenate(sections)[rows], shares[rows], section_ids)


def _joined_elements(pieces: list[_Piece], order: Indices) -> Elements | None:
    """Beside branched cells, a point cell is the middle of a section called soma."""
    shaped = next((piece.elements for piece in pieces if piece.elements), None)
    if shaped is None:
        return None
    names = list(dict.fromkeys([*shaped.section_names, *("soma" for piece in pieces if not piece.elements)]))
    sections = [x.elements.sections if x.elements else np.full(len(x.cells), names.index("soma")) for x in pieces]
    shares = [x.elements.shares if x.elements else np.full(len(x.cells), 0.5) for x in pieces]
    section_ids = None
    if shaped.section_ids is not None:
        by_piece = [shaped.section_ids if x.elements else np.zeros(len(x.cells), np.int64) for x in pieces]
        section_ids = np.concatenate(by_piece)[order]
    return Elements(names, np.concatenate(sections)[order], np.concatenate(shares)[order], section_ids)


class _TraceBuilder:
    def __init__(self, request: Request, network: Network) -> None:
        self.request = request
        self.network = network
        self.spec = request.spec
        self.parts = network.parts_of(request.spec.population)
        self.sample_count = 0

    def sample(self, population: str, entries: Indices) -> TraceSpec:
        self.sample_count += 1
        name = hidden_name(self.request.name, f"{self.spec.population} {self.sample_count}")
        return TraceSpec(population, name, entries, self.request.stride, "", is_exact=True)

    def meaning(self, population: Population, diagram: Diagram) -> Expr:
        """Return the formula of the recorded variable: one that the diagram has, or one under `define`."""
        name = self.request.variable
        place = self.request.place
        if name not in self.spec.define:
            if name not in diagram.variables:
                known = [*diagram.variables, *self.spec.define]
                raise (place / "variables").error(
                    f"'{self.spec.population}' has no variable '{name}'. {suggest(name, known)}"
                )
            return diagram.variables[name]
        scope = scope_of(diagram, (population.branched or population).wiring.shared)
        scope.declare_own({}, self.spec.define, place)
        expr = scope[name]
        for key, known_parameter in scope.parameters.items():
            with known_parameter.place.blame():
                area = None if np.ndim(population.area) else population.area
                value = known_parameter.default.to(known_parameter.unit, area)
                expr = substitute(expr, {parameter(key).value: lift(value)})
        return expr

    def _everything(self) -> Diagram:
        """Return a diagram that names the variables of any of the population's cells, and knows nothing else."""
        whole = Diagram()
        for part in self.parts:
            for diagram in part.branched.diagrams if part.branched else [part.diagram]:
                whole.variables |= {name: variable_symbol(name) for name in diagram.variables}
                whole.units |= diagram.units
            if part.branched:
                whole.expose(MEMBRANE_CURRENT, variable_symbol(MEMBRANE_CURRENT), units.CURRENT)
        return whole

    def _of_nodes(self, part: Population, formula: Expr, ids: Indices) -> TraceSpec:
        """Return the sample of a formula in variables. Each process works out the columns of its own cells."""
        branched = part.branched
        assert branched is not None
        reader = NodeReader(part.name, branched, self.request.stride, self.request.place)
        owned = ids[branched.forest.owns(branched.first_id + ids)]
        getter = reader.formula(formula, owned)

        def work_out(samples: list[Frames], length: int) -> Frames:
            return np.broadcast_to(getter(Chunk(samples, length)), (length, len(owned)))

        sample = self.sample(part.name, branched.cells.cells_and_rows(ids)[0])
        return replace(sample, ingredients=tuple(reader.ingredients), work_out=work_out)

    def _piece(self, part: Population, formula: Expr, unit: units.Unit | None) -> _Piece | None:
        """Return the columns of those of a part's cells that have the variables in a formula."""
        columns = self.request.columns[part.name]
        needed = names_in(formula, "variable")
        unit_name = part.shown_unit(unit).name if unit else ""
        if (branched := part.branched) is None:
            if not needed <= part.diagram.variables.keys():
                return None
            sample = replace(self.sample(part.name, columns), meaning=partial(self.meaning, part))
            return _Piece(sample, part.numbers_in_whole(columns), unit_name)
        has_them = np.array([needed - {MEMBRANE_CURRENT} <= diagram.variables.keys() for diagram in branched.diagrams])
        if not has_them.any():
            return None
        ids = columns[has_them[branched.cells.types_of(branched.cells.cells_and_rows(columns)[0])]]
        sample = self._of_nodes(part, formula, ids)
        elements = _elements(branched, ids) if _has_morphology(part) else None
        return _Piece(sample, part.numbers_in_whole(sample.cells), unit_name, elements)

    def _gains(self, part: Population, cells: Indices) -> Floats:
        """Return the mV at each electrode for each uA/cm2 out of each compartment of some cells."""
        branched = part.branched
        electrodes = self.spec.electrodes
        assert branched is not None and electrodes is not None
        shifts = np.zeros((len(cells), 3))
        if part.positions:
            shifts[:, : part.positions.points.shape[1]] = part.positions.points[part.numbers_in_whole(cells)]
        gains = [np.empty((len(electrodes), 0))]
        for cell, shift in zip(cells.tolist(), shifts, strict=True):
            shape = branched.cells.shapes[branched.cells.anatomy_of[cell]]
            points = electrodes - shift
            if branched.rotations is not None:  # the electrodes turn the other way
                points = (points - shape.centre) @ rotation_matrix(branched.rotations[cell]) + shape.centre
            gains.append(electrode_gains(shape, points, self.spec.conductivity) * shape.areas * _NANOAMPS)
        return np.concatenate(gains, axis=1)

    def extracellular(self) -> TraceSpec:
        """Return the potential at each electrode, in mV: the sum over compartments of gain × membrane current."""
        place = self.request.place / "electrodes"
        points = self.spec.electrodes
        part = next(filter(_has_morphology, self.parts))
        assert part.branched is not None and points is not None
        if points.ndim != 2 or points.shape[1] != 3:
            raise place.error("expected [x, y, z] in um for each electrode, such as [[0, 50, 0]]")
        currents = self._of_nodes(part, variable_symbol(MEMBRANE_CURRENT), self.request.columns[part.name])
        cells = np.unique(currents.cells)
        for anatomy, _ in groups_of(part.branched.cells.anatomy_of[cells]):
            if not part.branched.cells.shapes[anatomy].is_drawn_to_scale:
                raise place.error("a branched cell has coordinates only if its morphology is a file, or has 'points'")
        gains = self._gains(part, cells)

        def combine(frames: list[Frames]) -> Frames:
            return np.einsum("fc,ec->fe", np.ascontiguousarray(frames[0]), gains)

        return self.trace([currents], combine, np.zeros(len(points), np.int64), "mV")

    def weights(self) -> TraceSpec | None:
        """The columns are in the order of `Result.connections`."""
        learning = [each for each in self.network.projections if each.synapse.learning]
        wanted = self.spec.population, self.request.variable
        numbers = [n for n, each in enumerate(learning) if (each.ends[1], f"{each.synapse.name}.weight") == wanted]
        if not numbers:
            return None
        parts = []
        keys = []
        for number in numbers:
            table = learning[number].table()
            target = learning[number].target
            chosen = np.isin(table.targets, self.request.cells)
            own = target.members.own_numbers(table.targets[chosen]) if target.members else table.targets[chosen]
            parts.append(replace(self.sample(target.name, own), learner=number))
            names = [*self.network.shown_sizes, *self.network.sources]
            source = np.full(len(chosen), names.index(learning[number].ends[0]))
            keys.append(np.stack([table.serials, table.sources, source, table.targets])[:, chosen])
        joined = np.concatenate(keys, axis=1)
        order = np.lexsort(joined)
        unit = self.parts[0].shown_unit(learning[numbers[0]].synapse.weight_unit)
        return self.trace(parts, lambda frames: np.concatenate(frames, axis=1)[:, order], joined[3, order], unit.name)

    def terminal_states(self) -> TraceSpec | None:
        """Return the trace of a state that a kinetic synapse keeps for each source, if the variable is one."""
        synapse = self.request.variable.rpartition(".")[0]
        names = self.network.terminals.get((self.spec.population, synapse), [])
        if not names or self.request.variable not in self.network.populations[names[0]].diagram.variables:
            return None
        if len(names) > 1:
            raise self.request.place.error(
                f"'{synapse}' has states for each of several delays from these cells. Record {synapse}.g of the target"
            )
        terminals = self.network.populations[names[0]]
        cells = self.request.cells
        sample = replace(self.sample(terminals.name, cells), meaning=partial(self.meaning, terminals))
        return self.trace([sample], lambda frames: frames[0], cells, "")

    def trace(
        self,
        parts: list[TraceSpec],
        columns: Callable[[list[Frames]], Frames],
        cells: Indices,
        unit: str,
        elements: Elements | None = None,
    ) -> TraceSpec:
        """Return the trace whose `columns` follow from the frames of some parts, reduced if the config says so."""
        request = self.request
        combine = columns
        if self.spec.reduce:
            if not len(cells):
                raise (request.place / "reduce").error("there is nothing here to sum")
            share = 1 / len(cells) if self.spec.reduce == "mean" else 1.0
            cells = np.zeros(1, np.int64)
            elements = None

            def combine(frames: list[Frames]) -> Frames:
                return share * np.ascontiguousarray(columns(frames), float).sum(axis=1, keepdims=True)

        whole = TraceSpec(self.spec.population, request.name, cells, request.stride, unit, elements=elements)
        return replace(whole, parts=tuple(parts), combine=combine)

    def of_parts(self) -> TraceSpec:
        """A variable is recorded from the cells that have it."""
        everything = self._everything()
        formula = self.meaning(self.parts[0], everything)
        unit = everything.units.get(self.request.variable)
        pieces = [piece for part in self.parts if (piece := self._piece(part, formula, unit))]
        if not pieces:
            raise (self.request.place / "define").error("no cell has all the variables that this names")
        if len(self.request.cells) and not any(len(piece.cells) for piece in pieces):
            raise self.request.place.error(f"none of the cells that this records has '{self.request.variable}'")
        pieces = [piece for piece in pieces if len(piece.cells)] or pieces[:1]
        if len({piece.unit for piece in pieces}) > 1:
            raise self.request.place.error(
                f"these cells have it in {' and '.join(piece.unit for piece in pieces)}. Give the point cells an 'area'"
            )
        cells = np.concatenate([piece.cells for piece in pieces])
        order = np.argsort(cells, kind="stable")

        def columns(frames: list[Frames]) -> Frames:
            return frames[0] if len(frames) == 1 else np.concatenate(frames, axis=1)[:, order]

        samples = [piece.sample for piece in pieces]
        return self.trace(samples, columns, cells[order], pieces[0].unit, _joined_elements(pieces, order))

    def build(self) -> TraceSpec:
        """Return the trace, in the simplest form that the variable and the population allow."""
        request = self.request
        if special := self.terminal_states() or (self.parts and self.weights()):
            return special
        if not self.parts:
            raise (request.place / "population").error(
                f"'{self.spec.population}' only emits spikes, and has no variables"
            )
        if self.spec.electrodes is not None:
            return self.extracellular()
        population = self.parts[0]
        if population.branched or population.members or self.spec.reduce:
            return self.of_parts()
        self.meaning(population, population.diagram)
        unit = population.diagram.units.get(request.variable)
        name = population.shown_unit(unit).name if unit else ""
        return TraceSpec(
            population=population.name,
            variable=request.name,
            cells=request.cells,
            stride=request.stride,
            unit=name,
            meaning=partial(self.meaning, population),
        )


def build_trace(request: Request, network: Network) -> TraceSpec:
    return _TraceBuilder(request, network).build()
