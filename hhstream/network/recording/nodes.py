"""Working out the variables of branched cells from what the pools of their forest hold."""

from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hhstream.config.places import Place
from hhstream.errors import InputError, suggest
from hhstream.model.assembly import Wiring, assemble
from hhstream.model.diagram import CLAMP_ON, CLAMP_PORTS, CLAMP_RESISTANCE, GAP, INJECTED, VOLTAGE, parameter, state
from hhstream.model.stepping.methods import LAST_GAP_CURRENT
from hhstream.model.symbolic.evaluation import evaluate
from hhstream.model.symbolic.expression import ZERO, Expr, Symbol, call, names_in, node, substitute, symbol
from hhstream.morphology.shape import Indices, Mask
from hhstream.network.forest.cells import distinct_patterns, groups_of, starts_of, stretches
from hhstream.network.forest.pools import ABSENT, Pool, ScatteredPool
from hhstream.network.forest.population import Branched
from hhstream.network.parts import shown_name
from hhstream.network.recording.samples import Frames, TraceSpec
from hhstream.network.values import Numbers, part_of

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MEMBRANE_CURRENT, CLAMP_CURRENT, INPUT_CURRENT = "membrane.current", "clamp.current", "input.current"
_IDEAL_CLAMP = symbol("input", CLAMP_ON) * call("le", symbol("input", CLAMP_RESISTANCE), 0)  # 1 while one is on


class Chunk(NamedTuple):
    """The frames of each of a reader's ingredients over some steps."""

    samples: list[Frames]
    length: int


Getter = Callable[[Chunk], Numbers]  # gives what broadcasts to [frames, the nodes that it was made for]


def variable_symbol(name: str) -> Expr:
    """Stands for a variable in a trace's own formula."""
    return symbol("variable", name)


def _evaluated(formula: Expr, getters: Mapping[Symbol, Getter]) -> Getter:
    if formula.op == "symbol":
        return getters[formula.value]
    return lambda chunk: evaluate([formula], {key: get(chunk) for key, get in getters.items()})[0]


def _side_by_side(parts: list[tuple[Indices, Getter]], count: int, elsewhere: Getter = lambda _: 0.0) -> Getter:
    if len(parts) == 1 and len(parts[0][0]) == count:
        return parts[0][1]

    def get(chunk: Chunk) -> Frames:
        values = np.empty((chunk.length, count))
        values[:] = elsewhere(chunk)
        for columns, part in parts:
            values[:, columns] = part(chunk)
        return values

    return get if parts else elsewhere


class NodeReader:
    """Makes getters for nodes of one population, and collects the samples that they need. The nodes are owned."""

    def __init__(self, name: str, branched: Branched, stride: int, place: Place) -> None:
        self.name = shown_name(name)
        self.branched = branched
        self.forest = branched.forest
        self.stride = stride
        self.place = place
        self.ingredients: list[TraceSpec] = []

    def _sample(self, pool: Pool, entries: Indices, wanted: Symbol) -> Getter:
        distinct, columns = np.unique(entries, return_inverse=True)
        number = len(self.ingredients)
        meaning = node("symbol", value=wanted)
        sample = TraceSpec(
            population=pool.population.name,
            variable="",
            cells=distinct,
            stride=self.stride,
            unit="",
            meaning=lambda _: meaning,
            is_exact=True,
        )
        self.ingredients.append(sample)
        if np.array_equal(distinct, entries):
            return lambda chunk: chunk.samples[number]
        return lambda chunk: chunk.samples[number][:, columns]

    def _from_pools(self, pools: list[Pool], wanted: Symbol, ids: Indices, elsewhere: Getter = lambda _: 0.0) -> Getter:
        """Sample a symbol from whichever of these pools has an instance on each node."""
        parts = []
        is_left = np.ones(len(ids), bool)
        for pool in pools:
            entries = pool.entries_at(self.branched.first_id + ids)
            if len(columns := np.flatnonzero(is_left & (entries != ABSENT))):
                parts.append((columns, self._sample(pool, entries[columns], wanted)))
                is_left[columns] = False
        return _side_by_side(parts, len(ids), elsewhere)

    def _parameter(self, name: str, ids: Indices) -> Getter:
        values = self.branched.values
        at_version = lru_cache(maxsize=1)(lambda _: values.at([name], ids)[name])
        return lambda _: at_version(values.version)

    def _symbol(self, wanted: Symbol, ids: Indices) -> Getter:
        """Return the getter of one symbol in the formulas of a whole compartment."""
        pools = self.forest.pools
        if wanted.role == "variable":
            return self.variable(wanted.name, ids)
        if wanted.role == "parameter":
            return self._parameter(wanted.name, ids)
        if wanted.role == "input":
            driven = [pool for pool in pools if wanted.name in pool.population.wiring.driven]
            if wanted.name in (INJECTED, *CLAMP_PORTS):
                return self._from_pools(driven, wanted, ids)
            return self._from_pools(driven, wanted, ids, self._parameter(wanted.name, ids))
        if wanted == Symbol("received", GAP):
            junctions = [pool for pool in pools if GAP in pool.population.diagram.receives]
            return self._from_pools(junctions, state(LAST_GAP_CURRENT).value, ids)
        if wanted.name == VOLTAGE:
            return self._from_pools([self.forest.nodes], wanted, ids)
        return self._from_pools([pool for pool in pools if wanted.name in pool.population.diagram.filters], wanted, ids)

    def formula(self, formula: Expr, ids: Indices) -> Getter:
        return _evaluated(formula, {wanted: self._symbol(wanted, ids) for wanted in sorted(formula.symbols)})

    def _of_synapse(self, pool: ScatteredPool, name: str, ids: Indices) -> Getter:
        """Sum a variable over each node's instances, each of which has its own parameters."""
        firsts = np.searchsorted(pool.ids, self.branched.first_id + ids)
        counts = np.searchsorted(pool.ids, self.branched.first_id + ids, side="right") - firsts
        entries = pool.entries[stretches(firsts, counts)]
        if not len(entries):
            return lambda _: 0.0
        formula = pool.population.diagram.variables[name]
        getters: dict[Symbol, Getter] = {}
        for wanted in sorted(formula.symbols):
            if wanted.role == "parameter":
                getters[wanted] = lambda _, key=wanted.name: part_of(pool.population.parameters[key], entries)  # type: ignore[misc]
            elif wanted.name == VOLTAGE:
                getters[wanted] = self._symbol(wanted, np.repeat(ids, counts))
            else:
                getters[wanted] = self._sample(pool, entries, wanted)
        each = _evaluated(formula, getters)
        columns = np.flatnonzero(counts)
        starts = starts_of(counts[columns])[:-1]

        def summed(chunk: Chunk) -> Frames:
            return np.add.reduceat(np.broadcast_to(each(chunk), (chunk.length, len(entries))), starts, axis=1)

        return _side_by_side([(columns, summed)], len(ids))

    def _synapse_with(self, name: str) -> ScatteredPool | None:
        """Return the pool of the synapse that has a variable, unless that is one of its parameters."""
        ours = {synapse.name for synapse in self.branched.wiring.incoming}
        for pool in self.forest.pools:
            population = pool.population
            is_ours = any(
                synapse.name in ours and name.startswith(f"{synapse.name}.") for synapse in population.wiring.incoming
            )
            if is_ours and name in population.diagram.variables and name not in population.diagram.parameters:
                assert isinstance(pool, ScatteredPool)
                return pool
        return None

    def _rows_with(self, name: str) -> Mask:
        """Return the rows that have a state."""
        branched = self.branched
        if name == VOLTAGE:
            return np.ones(branched.cells.row_count, bool)
        rows = branched.cells.mask(branched.demands.outgoing.get(name.removesuffix(".s"), []))
        for mechanism, where in branched.membranes.items():
            if name in mechanism.states:
                rows |= where
        return rows

    def _missing(self, name: str, known: list[str]) -> InputError:
        return (self.place / "variables").error(
            f"'{self.name}' has no variable '{name}' in all these compartments. {suggest(name, known)}"
        )

    def _left_out(self, name: str) -> InputError:
        return (self.place / "variables").error(
            f"'{self.name}' has no variable '{name}' in all these compartments. A channel is left out where its "
            "conductance is 0, and the end of a section has none. Name only places that have it under 'at'"
        )

    def _of_membranes(self, name: str, formulas: Callable[[int], Expr | None], ids: Indices) -> Getter:
        """`formulas` gives a type's formula for the variable. A channel that is off at a node drops out of it."""
        cells = self.branched.cells
        of_ids, rows = cells.cells_and_rows(ids)
        parts = []
        for kind, own in groups_of(cells.types_of(of_ids)):
            formula = formulas(kind)
            if formula is None:
                raise self._missing(name, list(self.branched.diagrams[kind].variables))
            off = {}
            if names_in(formula, "state") - {VOLTAGE}:
                switches = self.branched.switches(kind, cells.types[kind].cell)
                first_row = cells.rows_of_type(kind).start
                off = {
                    key: switches[key][rows[own] - first_row]
                    for key in names_in(formula, "parameter") & switches.keys()
                }
            for _, alike in groups_of(distinct_patterns([np.ones(len(own), bool), *off.values()])):
                left = substitute(formula, {parameter(key).value: ZERO for key, mask in off.items() if mask[alike[0]]})
                if not all(self._rows_with(key)[rows[own[alike]]].all() for key in names_in(left, "state")):
                    raise self._left_out(name)
                parts.append((own[alike], self.formula(left, ids[own[alike]])))
        return _side_by_side(parts, len(ids))

    def _axial_inflow(self, ids: Indices) -> Getter:
        """Return what flows into some compartments along the cable, and from electrodes on the ends beside them."""
        cells = self.branched.cells
        of_ids = np.unique(cells.cells_and_rows(ids)[0])
        every = stretches(cells.first_ids[of_ids], np.diff(cells.first_ids)[of_ids])
        of_every, rows = cells.cells_and_rows(every)
        is_compartment = cells.is_compartment[rows]
        compartments = every[is_compartment]
        ends = every[self.branched.used[rows] & ~is_compartment]
        roots = np.searchsorted(compartments, cells.first_ids[of_every[is_compartment]])
        voltages = self._symbol(state(VOLTAGE).value, compartments)
        injected = self._symbol(Symbol("input", INJECTED), ends)
        wanted = np.searchsorted(compartments, ids)
        matrices = lru_cache(maxsize=1)(
            lambda _: _axial_matrices(self.branched, np.union1d(compartments, ends), wanted)
        )

        def get(chunk: Chunk) -> Frames:
            axial, from_ends = matrices(self.branched.values.version)
            v = voltages(chunk)
            at_ends = np.broadcast_to(injected(chunk), (chunk.length, len(ends)))
            return (axial @ (v - v[:, roots]).T + from_ends @ at_ends.T).T

        return get

    def _local_clamp_current(self, ids: Indices) -> Getter:
        """An ideal clamp supplies the synapses' currents too, less what other electrodes and gap junctions do."""
        branched = self.branched

        def own(kind: int) -> Expr:
            wiring = Wiring(driven=branched.wiring.driven - {INJECTED})
            return assemble(branched.cells.types[kind].cell, wiring).variables[CLAMP_CURRENT]

        others = -symbol("input", INJECTED) - symbol("received", GAP)
        for synapse in branched.wiring.incoming:
            others += ZERO if synapse.spec.kind == "gap" else variable_symbol(f"{synapse.name}.current")
        clamped = np.flatnonzero(branched.driven[CLAMP_ON][branched.cells.cells_and_rows(ids)[1]])
        membrane = self._of_membranes(CLAMP_CURRENT, own, ids[clamped])
        rest = self.formula(_IDEAL_CLAMP * others, ids[clamped])
        return _side_by_side([(clamped, lambda chunk: membrane(chunk) + rest(chunk))], len(ids))

    def _with_axial_currents(self, name: str, ids: Indices) -> Getter:
        """All that flows into a compartment leaves through its membrane, unless an ideal clamp takes it up."""
        if not self.branched.cells.is_compartment[self.branched.cells.cells_and_rows(ids)[1]].all():
            raise (self.place / "at").error(f"the node at a section's end has no membrane, and so no {name}")
        axial = self._axial_inflow(ids)
        ideal = self.formula(_IDEAL_CLAMP, ids)
        local = self._local_clamp_current(ids) if CLAMP_ON in self.branched.driven else lambda _: 0.0
        if name == CLAMP_CURRENT:
            return lambda chunk: local(chunk) - ideal(chunk) * axial(chunk)
        injected = self._symbol(Symbol("input", INJECTED), ids)
        return lambda chunk: injected(chunk) + local(chunk) + (1 - ideal(chunk)) * axial(chunk)

    def _refuse_if_by_connection(self, name: str, ids: Indices) -> None:
        for pool in self.forest.pools:
            if isinstance(pool, ScatteredPool) and name in pool.own_parameters:
                is_here = np.isin(pool.ids, self.branched.first_id + ids)
                if not np.isnan(pool.own_parameters[name][is_here]).all():
                    raise (self.place / "variables").error(
                        f"each connection has its own '{name}' here. Result.connections gives them"
                    )

    def variable(self, name: str, ids: Indices) -> Getter:
        """Return the getter of a variable that the cells of these nodes have."""
        if not len(ids):
            return lambda _: 0.0
        if name in (MEMBRANE_CURRENT, CLAMP_CURRENT):
            return self._with_axial_currents(name, ids)
        if name == INPUT_CURRENT and not any("input" in kind.cell.channels for kind in self.branched.cells.types):
            return self._symbol(Symbol("input", INJECTED), ids)
        if pool := self._synapse_with(name):
            return self._of_synapse(pool, name, ids)
        self._refuse_if_by_connection(name, ids)
        return self._of_membranes(name, partial(self._formula_of, name), ids)

    def _formula_of(self, name: str, kind: int) -> Expr | None:
        return self.branched.diagrams[kind].variables.get(name)


def _axial_matrices(branched: Branched, ids: Indices, wanted: Indices) -> tuple["csr_array", "csr_array"]:
    """Return what takes the compartments' voltages, and the currents into the ends, to inflows in uA/cm2.

    `ids` are all the solved nodes of some cells, and `wanted` picks among their compartments. An end lies at the
    weighted mean of its neighbours, none of which is an end.
    """
    from scipy import sparse

    tree = branched.forest.tree(branched.first_id + ids)
    count = len(ids)
    links = sparse.csr_array((tree.to_parent * tree.areas, (np.arange(count), tree.parents)), shape=(count, count))
    joined = links + links.T
    flows = (joined - sparse.diags_array(joined.sum(axis=1))).tocsr()
    compartments = np.flatnonzero(tree.is_compartment)
    ends = np.flatnonzero(~tree.is_compartment)
    rows = sparse.diags_array(1 / tree.areas[compartments[wanted]]) @ flows[compartments[wanted]]
    if not len(ends):
        return rows.tocsr(), sparse.csr_array((len(wanted), 0))
    shares = rows[:, ends] @ sparse.diags_array(-1 / flows.diagonal()[ends])
    axial = rows[:, compartments] + shares @ flows[ends][:, compartments]
    return axial.tocsr().sorted_indices(), (shares @ sparse.diags_array(tree.areas[ends])).tocsr().sorted_indices()
