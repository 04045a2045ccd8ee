"""Giving the pools of a forest their parameters, their channel noise and their initial states."""

import math
from collections.abc import Collection

import numpy as np

from hhstream.errors import warn
from hhstream.model.cells.channel_noise import is_noise_port
from hhstream.model.diagram import GAP, VOLTAGE
from hhstream.model.mechanisms import CAPACITANCE, parameters_used
from hhstream.model.steady_state import FALLBACK_VOLTAGE
from hhstream.model.symbolic.evaluation import evaluate
from hhstream.model.symbolic.expression import names_in
from hhstream.morphology.branches import Floats
from hhstream.morphology.shape import Indices
from hhstream.network.cells import populations
from hhstream.network.forest.cells import groups_of
from hhstream.network.forest.node_values import joined_numbers
from hhstream.network.forest.pools import Forest, ForestTree, Part, Pool, ScatteredPool
from hhstream.network.forest.population import Branched
from hhstream.network.forest.rest import find_rest
from hhstream.network.inputs.random import white_noise
from hhstream.network.parts import hidden_name, shown_name
from hhstream.network.values import Numbers, as_one_number, part_of


def _for_entries(pool: Pool, entries: Indices, numbers: Numbers) -> Numbers:
    """Spread the values of a pool's instances over all its entries. Padding gets the first, which is harmless."""
    if not np.ndim(numbers := as_one_number(numbers)):
        return numbers
    spread = np.full(pool.population.size, numbers[0] if len(numbers) else 1.0)
    spread[entries] = numbers
    return spread


def pool_parameters(pool: Pool, only: Collection[str] | None = None) -> dict[str, Numbers]:
    """Return the present values of a pool's parameters, or of those of them that are among `only`."""
    population = pool.population
    names = [name for name in population.diagram.parameters if only is None or name in only]
    needs_capacitance = (
        population.wiring.holds_capacitance
        or GAP in population.diagram.receives
        or CAPACITANCE in parameters_used(population.cell)
    )
    wanted = [name for name in names if name != CAPACITANCE or needs_capacitance]
    values: dict[str, Numbers] = dict.fromkeys(names, 1.0)
    entries, ids = pool.instances()
    if not (len(ids) and wanted):
        return values
    parts = [(part.positions, part.branched.values.at(wanted, part.ids)) for part in pool.forest.parts(ids)]
    for name in wanted:
        numbers = joined_numbers([(positions, found[name]) for positions, found in parts], len(ids))
        if isinstance(pool, ScatteredPool) and name in pool.own_parameters:
            own = pool.own_parameters[name]
            numbers = np.where(np.isnan(own), numbers, own)
        values[name] = _for_entries(pool, entries, numbers)
    return values


def values_by_connection(branched: Branched, name: str) -> Floats:
    """Return a synapse's parameter for each of its instances on a population, or none if no connection has its own."""
    for pool in branched.forest.pools:
        if isinstance(pool, ScatteredPool) and name in pool.own_parameters:
            ids = pool.ids - branched.first_id
            is_here = (ids >= 0) & (ids < branched.cells.first_ids[-1])
            own = pool.own_parameters[name][is_here]
            if not np.isnan(own).all():
                return np.where(np.isnan(own), branched.values.at([name], ids[is_here])[name], own)
    return np.empty(0)


def add_channel_noise(pool: Pool, dt: float) -> None:
    """As populations.add_channel_noise, with the keys and numbers of `holders`."""
    filters = pool.population.diagram.filters.values()
    ports = sorted({name for each in filters for name in names_in(each.change, "input") if is_noise_port(name)})
    if not ports:
        return
    entries, ids = pool.instances()
    for population, member, positions, own in pool.forest.parts(ids):
        holders, numbers = member.holders.find(own)
        for holder, inside in groups_of(holders):
            stream = member.stream / (hidden_name(population.name, holder) if holder else population.name)
            for port in ports:
                noise = white_noise.Input(
                    cells=entries[positions[inside]],
                    start=0.0,
                    stop=math.inf,
                    place=population.place,
                    key=(stream / port).key,
                    interval=dt / 2,
                    port=port,
                    mean=0.0,
                    sd=1.0,
                    counters=numbers[inside],
                )
                pool.population.inputs.append(noise)


def _given_state(part: Part, name: str) -> Numbers:
    """Return the value that a population's `initial` gives a state at some nodes."""
    member = part.branched
    diagram = next(diagram for diagram in member.diagrams if name in diagram.filters)
    recipients = member.values.recipients(*member.cells.cells_and_rows(part.ids))
    place = part.population.place / "initial" / name
    return populations.read_state(diagram, name, member.initial[name], recipients, member.stream, place)


def _given_states(pool: Pool) -> dict[str, Numbers]:
    """Return, for a pool's owned entries, the states that do not start at rest."""
    population = pool.population
    states = populations.default_states(population)
    entries, ids = pool.instances()
    parts = list(pool.forest.parts(ids))
    for name in population.diagram.filters.keys() - {VOLTAGE}:
        if not any(name in part.branched.initial for part in parts):
            continue
        numbers = np.array(
            np.broadcast_to(states.get(name, 0.0), len(population.owned))[entries - population.owned.start]
        )
        for part in parts:
            if name in part.branched.initial:
                numbers[part.positions] = _given_state(part, name)
                if isinstance(pool, ScatteredPool):  # the value is for the node, and its first instance takes it
                    numbers[part.positions[1:][np.diff(part.ids) == 0]] = 0
        states[name] = population.own(_for_entries(pool, entries, numbers))
    populations.complete_schemes(population, states)
    return states


def _given_voltages(forest: Forest, tree: ForestTree) -> Floats:
    """Return the voltage at which each node starts, or NaN where its cell starts at rest."""
    voltages = np.full(len(tree.ids), np.nan)
    for part in forest.parts(tree.ids):
        member = part.branched
        if VOLTAGE in member.initial:
            voltages[part.positions] = _given_state(part, VOLTAGE)
        elif any(kind.cell.initial_voltage for kind in member.cells.types):
            for kind, own in groups_of(member.cells.types_of(member.cells.cells_and_rows(part.ids)[0])):
                if formula := member.cells.types[kind].cell.initial_voltage:
                    values = member.values.at([symbol.name for symbol in formula.symbols], part.ids[own])
                    known = {symbol: values[symbol.name] for symbol in formula.symbols}
                    voltages[part.positions[own]] = evaluate([formula], known)[0]
    return voltages


class _Start:
    """One pool on its way to its initial state."""

    def __init__(self, pool: Pool, tree: ForestTree) -> None:
        self.pool = pool
        self.entries, ids = pool.instances()
        self.nodes = np.searchsorted(tree.ids, ids)  # in the tree
        self.states = _given_states(pool)

    def at(self, voltages: Floats) -> dict[str, Numbers]:
        """Return the given states, with the voltage of each owned entry."""
        own = self.pool.population.own(_for_entries(self.pool, self.entries, voltages[self.nodes]))
        return self.states | {VOLTAGE: own}

    def add_current(self, voltages: Floats, outward: Floats) -> None:
        population = self.pool.population
        current = populations.outward_current(population, self.at(voltages))
        outward += np.bincount(
            self.nodes,
            np.broadcast_to(part_of(current, self.entries - population.owned.start), len(self.nodes)),
            len(outward),
        )


def _warn_of_no_rest(forest: Forest, failed: Indices) -> None:
    """`failed` has the first id of each such cell."""
    for population, _, positions, _ in forest.parts(failed):
        cells = "cells" if len(positions) == len(population.owned) else f"{len(positions)} of the cells"
        warn(
            f"{cells} of '{shown_name(population.name)}' have no stable rest, and start at {FALLBACK_VOLTAGE:g} mV. "
            "Set 'initial: {v: ...}' to choose another start"
        )


def set_initial_states(forest: Forest) -> None:
    """Start each cell as its population says, and otherwise at the rest of its whole tree."""
    tree = forest.tree()
    starts = [_Start(pool, tree) for pool in forest.pools]
    for start in starts:
        if len(start.nodes):
            populations.check_time_constants(start.pool.population)
    conducting = [x for x in starts if len(x.nodes) and (x.pool.is_membrane or any(map(np.any, x.states.values())))]

    def outward(voltages: Floats) -> Floats:
        total = np.zeros(len(voltages))
        for start in conducting:
            start.add_current(voltages, total)
        return total

    voltages = _given_voltages(forest, tree)
    owned = forest.groves.owned_cells
    if np.isnan(voltages).any():
        cells = forest.cells_of(tree.ids) - owned.start
        searching = np.isnan(voltages[np.searchsorted(cells, np.arange(len(owned)))])
        voltages, failed = find_rest(tree, cells, np.nan_to_num(voltages, nan=FALLBACK_VOLTAGE), searching, outward)
        _warn_of_no_rest(forest, forest.first_ids[owned.start + np.flatnonzero(failed)])
    for start in starts:
        population = start.pool.population
        populations.set_initial_state(population, start.at(voltages), start.pool.title)
        del population.initial[VOLTAGE]
    forest.nodes.population.initial = {VOLTAGE: _for_entries(forest.nodes, forest.slots_of(tree.ids), voltages)}
    for detector in forest.detectors:
        own = detector.population.own(detector.ids)
        detector.population.initial = {VOLTAGE: voltages[np.searchsorted(tree.ids, own)]}
