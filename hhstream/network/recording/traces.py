"""What a trace is made of.

The engine samples variables of the populations that it steps, and the weights of pathways that learn. A trace is one
such sample, or is worked out from several on the host: a report of compartments, a mean, or an electrode's potential.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhstream.config import schema, units
from hhstream.config.places import Place
from hhstream.errors import suggest
from hhstream.model.assembly import scope_of
from hhstream.model.diagram import CLAMP_ON, CLAMP_RESISTANCE, VOLTAGE, Diagram, parameter
from hhstream.model.symbolic.expression import ZERO, Expr, call, lift, substitute, symbol
from hhstream.morphology.extracellular import electrode_gains
from hhstream.morphology.shape import Indices, Shape
from hhstream.network.cells.cable_rest import axial_matrix
from hhstream.network.parts import Cable, Network, Population, hidden_name
from hhstream.network.values import select_cells

Frames = NDArray[np.floating]  # [frames, columns]
MEMBRANE_CURRENT, EXTRACELLULAR, _CLAMP_CURRENT = "membrane.current", "extracellular", "clamp.current"
_NANOAMPS = 1e-5  # in 1 uA/cm2 × um2


class Elements(NamedTuple):
    """The compartment of each column, in a trace of branched cells."""

    shape: Shape
    compartments: Indices


@dataclass(frozen=True, eq=False)
class TraceSpec:
    """One variable, every `stride` steps."""

    population: str
    variable: str
    cells: Indices  # of each column, rising
    stride: int
    unit: str
    meaning: Callable[[Diagram], Expr] | None = None  # unless it is simply the diagram's `variable`
    learner: int | None = None  # for weights, the number of their pathway in Network.plastic
    is_exact: bool = False  # whether it is kept unrounded, as a part of another
    elements: Elements | None = None
    parts: tuple["TraceSpec", ...] = ()
    combine: Callable[[list[Frames]], Frames] | None = None  # from the frames of `parts`

    def frames(self, first_step: int, last_step: int) -> range:
        """Return the frames whose times lie from `first_step` up to `last_step`."""
        return range(-(-first_step // self.stride), -(-last_step // self.stride))


@dataclass(frozen=True)
class Request:
    """One variable that a config asks for."""

    spec: schema.Trace
    variable: str
    stride: int
    place: Place
    columns: Indices  # rising; cell × compartments + compartment for branched cells

    @property
    def name(self) -> str:
        return f"{self.variable}.{self.spec.reduce}" if self.spec.reduce else self.variable

    def joined(self, later: "Request") -> "Request":
        what = f"'{self.name}' of '{self.spec.population}' is recorded above"
        if later.stride != self.stride:
            raise later.place.error(f"{what} at another interval. Use one")
        if self.spec.reduce or self.variable in (*self.spec.define, *later.spec.define, EXTRACELLULAR):
            raise later.place.error(f"{what} too. Give this one a name of its own under 'define'")
        return replace(self, columns=np.union1d(self.columns, later.columns))


def requests_of(spec: schema.Trace, network: Network, stride: int, place: Place) -> list[Request]:
    population, size = network.populations.get(spec.population), network.sizes[spec.population]
    cells = select_cells(spec.cells, size, spec.population, place / "cells")
    columns = np.arange(size) if cells is None else np.sort(cells)
    if population and population.cable:
        shape = population.cable.shape
        compartments = np.arange(shape.size) if spec.electrodes is not None else shape.locate_all(spec.at, place / "at")
        columns = (columns[:, None] * shape.size + compartments).ravel()
    elif misplaced := spec.given("at", "electrodes"):
        raise (place / misplaced[0]).error(
            f"this needs cells with a morphology, and those of '{spec.population}' have none"
        )
    variables = spec.variables if spec.given("variables") or not spec.define else tuple(spec.define)
    return [
        Request(spec, name, stride, place, columns)
        for name in ([EXTRACELLULAR] if spec.electrodes is not None else variables)
    ]


class _Values(NamedTuple):
    """Columns that are worked out from some samples."""

    parts: list[TraceSpec]
    combine: Callable[[list[Frames]], Frames]


def _side_by_side(places: list[Indices], frames: list[Frames]) -> Frames:
    result = np.empty((len(frames[0]) if frames else 0, sum(map(len, places))))
    for columns, part in zip(places, frames, strict=True):
        result[:, columns] = part
    return result


class _TraceBuilder:
    def __init__(self, request: Request, network: Network) -> None:
        self.request, self.network, self.spec = request, network, request.spec
        self.sample_count = 0

    def sample(self, population: str, entries: Indices, **more: object) -> TraceSpec:
        self.sample_count += 1
        name = hidden_name(self.request.name, f"{self.spec.population} {self.sample_count}")
        return TraceSpec(population, name, entries, self.request.stride, "", is_exact=True, **more)  # type: ignore[arg-type]

    def meaning(self, population: Population, diagram: Diagram) -> Expr:
        name, place = self.request.variable, self.request.place
        if name not in self.spec.define:
            if name not in diagram.variables:
                known = [*diagram.variables, *self.spec.define]
                where = " in all these compartments" if population.cable else ""
                raise (place / "variables").error(
                    f"'{self.spec.population}' has no variable '{name}'{where}. {suggest(name, known)}"
                )
            return diagram.variables[name]
        scope = scope_of(diagram, population.wiring.shared)
        scope.declare_own({}, self.spec.define, place)
        expr = scope[name]
        for key, known_parameter in scope.parameters.items():
            with known_parameter.place.blame():
                area = None if np.ndim(population.area) else population.area
                expr = substitute(
                    expr, {parameter(key).value: lift(known_parameter.default.to(known_parameter.unit, area))}
                )
        return expr

    def of_compartments(
        self, cable: Cable, columns: Indices, meaning: Callable[[Population, Diagram], Expr]
    ) -> _Values:
        cells, compartments = np.divmod(columns, cable.shape.size)
        entries, parts, places = cable.entries(cells, compartments), [], []
        for number in np.unique(cable.holder_numbers[compartments]) if len(columns) else [0]:
            holder, own = cable.holders[number], np.flatnonzero(cable.holder_numbers[compartments] == number)
            meaning(holder, holder.diagram)
            places.append(own[np.argsort(entries[own])])
            parts.append(self.sample(holder.name, entries[places[-1]], meaning=partial(meaning, holder)))
        return _Values(parts, partial(_side_by_side, places))

    def with_axial_currents(
        self, cable: Cable, local: Callable[[Population, Diagram], Expr], share: Callable[[Population, Diagram], Expr]
    ) -> _Values:
        """Return local + share × the axial inflow, which follows from the voltages of the whole cell."""
        size, columns = cable.shape.size, self.request.columns
        every = (np.unique(columns // size)[:, None] * size + np.arange(size)).ravel()
        voltages = self.of_compartments(cable, every, lambda _, diagram: diagram.variables[VOLTAGE])
        terms, axial = (
            [voltages, *(self.of_compartments(cable, columns, x) for x in (local, share))],
            axial_matrix(cable.shape),
        )
        places, bounds = np.searchsorted(every, columns), np.cumsum([0, *(len(term.parts) for term in terms)])

        def combine(frames: list[Frames]) -> Frames:
            v, own, shares = (term.combine(frames[bounds[n] : bounds[n + 1]]) for n, term in enumerate(terms))
            by_cell = v.reshape(-1, size)
            return own + shares * (axial @ (by_cell - by_cell[:, :1]).T).T.reshape(v.shape)[:, places]

        return _Values([part for term in terms for part in term.parts], combine)

    def membrane_currents(self, cable: Cable) -> _Values:
        """All that flows into a compartment, along the cable or from an electrode, leaves through its membrane."""
        return self.with_axial_currents(cable, _from_electrodes, lambda _, diagram: 1 - _ideal_clamp(diagram))

    def extracellular(self, population: Population, cable: Cable) -> TraceSpec:
        place, points, size = self.request.place / "electrodes", self.spec.electrodes, cable.shape.size
        if points.ndim != 2 or points.shape[1] != 3:
            raise place.error("expected [x, y, z] in um for each electrode, such as [[0, 50, 0]]")
        if not cable.shape.is_drawn_to_scale:
            raise place.error("a branched cell has coordinates only if its morphology is a file")
        cells = np.unique(self.request.columns // size)
        shifts = np.zeros((len(cells), 3))
        if population.positions:
            shifts[:, : population.positions.points.shape[1]] = population.positions.points[cells]
        gains = [
            electrode_gains(cable.shape, points - shift, self.spec.conductivity) * cable.shape.areas * _NANOAMPS
            for shift in shifts
        ]
        matrix, currents = np.concatenate([np.empty((len(points), 0)), *gains], axis=1), self.membrane_currents(cable)
        values = _Values(currents.parts, lambda frames: np.einsum("fc,ec->fe", currents.combine(frames), matrix))
        return self.trace(values, np.zeros(len(points), np.int64), "mV")

    def weights(self, population: Population) -> TraceSpec | None:
        """The columns are in the order of `Result.connections`."""
        learning = [each for each in self.network.projections if each.synapse.learning]
        wanted = population.name, self.request.variable
        tables = {n: x.table() for n, x in enumerate(learning) if (x.ends[1], f"{x.synapse.name}.weight") == wanted}
        if not tables:
            return None
        cells = np.unique(self.request.columns // (population.cable.shape.size if population.cable else 1))
        parts, keys = [], []
        for number, table in tables.items():
            chosen = np.isin(table.targets, cells)
            parts.append(self.sample(population.name, table.targets[chosen], learner=number))
            source = np.full(len(chosen), list(self.network.sizes).index(learning[number].ends[0]))
            keys.append(np.stack([table.serials, table.sources, source, table.targets])[:, chosen])
        order = np.lexsort(np.concatenate(keys, axis=1))
        values = _Values(parts, lambda frames: np.concatenate(frames, axis=1)[:, order])
        unit = population.shown_unit(learning[next(iter(tables))].synapse.weight_unit)
        return self.trace(values, np.concatenate([part.cells for part in parts])[order], unit.name)

    def terminal_states(self) -> TraceSpec | None:
        synapse = self.request.variable.rpartition(".")[0]
        names = self.network.terminals.get((self.spec.population, synapse), [])
        if (
            not names
            or self.request.variable not in (terminals := self.network.populations[names[0]]).diagram.variables
        ):
            return None
        source = self.network.populations.get(self.spec.population)
        if len(names) > 1:
            raise self.request.place.error(
                f"'{synapse}' has states for each of several delays from these cells. Record {synapse}.g of the target"
            )
        cells = np.unique(self.request.columns // (source.cable.shape.size if source and source.cable else 1))
        return self.trace(
            _Values([self.sample(terminals.name, cells, meaning=partial(self.meaning, terminals))], lambda x: x[0]),
            cells,
            "",
        )

    def trace(self, values: _Values, cells: Indices, unit: str, elements: Elements | None = None) -> TraceSpec:
        request, combine = self.request, values.combine
        if self.spec.reduce:
            if not len(cells):
                raise (request.place / "reduce").error("there is nothing here to sum")
            share = 1 / len(cells) if self.spec.reduce == "mean" else 1.0
            cells, elements = np.zeros(1, np.int64), None

            def combine(frames: list[Frames]) -> Frames:
                return share * np.ascontiguousarray(values.combine(frames), float).sum(axis=1, keepdims=True)

        return TraceSpec(
            self.spec.population,
            request.name,
            cells,
            request.stride,
            unit,
            elements=elements,
            parts=tuple(values.parts),
            combine=combine,
        )

    def of_cable(self, population: Population, cable: Cable) -> TraceSpec:
        name, columns = self.request.variable, self.request.columns
        if self.spec.electrodes is not None:
            return self.extracellular(population, cable)
        if name == MEMBRANE_CURRENT:
            values = self.membrane_currents(cable)
        elif name == _CLAMP_CURRENT:
            values = self.with_axial_currents(cable, self.meaning, lambda _, diagram: -_ideal_clamp(diagram))
        else:
            values = self.of_compartments(cable, columns, self.meaning)
        known = {MEMBRANE_CURRENT: units.CURRENT} | {
            key: x for holder in cable.holders for key, x in holder.diagram.units.items()
        }
        cells, compartments = np.divmod(columns, cable.shape.size)
        return self.trace(values, cells, known[name].name if name in known else "", Elements(cable.shape, compartments))

    def build(self) -> TraceSpec:
        request, population = self.request, self.network.populations.get(self.spec.population)
        if special := self.terminal_states() or (population and self.weights(population)):
            return special
        if population is None:
            raise (request.place / "population").error(
                f"'{self.spec.population}' only emits spikes, and has no variables"
            )
        if population.cable:
            return self.of_cable(population, population.cable)
        self.meaning(population, population.diagram)
        unit, meaning = population.diagram.units.get(request.variable), partial(self.meaning, population)
        name = population.shown_unit(unit).name if unit else ""
        if self.spec.reduce:
            return self.trace(
                _Values([self.sample(population.name, request.columns, meaning=meaning)], lambda x: x[0]),
                request.columns,
                name,
            )
        return TraceSpec(population.name, request.name, request.columns, request.stride, name, meaning)


def _ideal_clamp(diagram: Diagram) -> Expr:
    """1 while an ideal clamp is on, which then takes up the axial inflow too."""
    return symbol("input", CLAMP_ON) * call("le", symbol("input", CLAMP_RESISTANCE), 0) if diagram.clamped else ZERO


def _from_electrodes(_: Population, diagram: Diagram) -> Expr:
    return diagram.variables.get("input.current", ZERO) + diagram.variables.get(_CLAMP_CURRENT, ZERO)


def build_trace(request: Request, network: Network) -> TraceSpec:
    return _TraceBuilder(request, network).build()
