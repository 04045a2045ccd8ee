"""The state of a forest in a checkpoint.

Each row is kept by population, with the id of each value's node. So it does not depend on how a run has laid out its
groves and pools. Several instances on one node follow one another in their own order.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from hhstream.engine.stepper import Stepper
from hhstream.ir.records import Array
from hhstream.morphology.shape import Indices
from hhstream.network.forest.old_pathways import old_pathways
from hhstream.network.forest.pools import ABSENT, Pool, ScatteredPool
from hhstream.network.parts import Network, Population, hidden_name
from hhstream.results.layout import checkpoint_name, connections_name

Saved = Mapping[str, Array]


class _Instances(NamedTuple):
    """Those of a pool's owned instances that are on one population."""

    population: Population
    entries: Indices  # counted from the first owned
    ids: Indices
    ordinals: Indices  # among the instances on the same node


def _pools(network: Network) -> Iterator[tuple[Pool, list[_Instances]]]:
    for forest in network.forests:
        for pool in [forest.nodes, *forest.pools]:
            entries, ids = pool.instances()
            ordinals = np.arange(len(ids)) - np.searchsorted(ids, ids)
            own = entries - pool.population.owned.start
            yield (
                pool,
                [_Instances(x.population, own[x.positions], x.ids, ordinals[x.positions]) for x in forest.parts(ids)],
            )


def _own_tables(stepper: Stepper) -> dict[str, list[dict[str, Array]]]:
    """Return this process's pieces of each table, by the table's name."""
    state, network = stepper.state, stepper.plan.network
    tables = defaultdict(list)
    for pool, parts in _pools(network):
        name = pool.population.name
        for population, entries, ids, ordinals in parts:
            for key, row in state.rows[name].items():
                if not key.startswith("noise ") or row[entries].any():  # a pool has a row for every input's noise
                    tables[checkpoint_name("nodes", population.name, key)].append({"ids": ids, "values": row[entries]})
            for synapse in pool.population.diagram.receptors:
                ring = state.rings[synapse]
                pairs = ring[:, network.receptors(synapse)[name].start + entries]
                slots, numbers = np.nonzero(pairs.any(axis=2))
                arrivals = {"ids": ids[numbers], "ordinals": ordinals[numbers], "weights": pairs[slots, numbers]}
                arrivals["steps_ahead"] = ((slots - state.step) % len(ring)).astype(np.int32)
                tables[checkpoint_name("arrivals at nodes", population.name, synapse)].append(arrivals)
    return tables


def save_forests(stepper: Stepper) -> Iterator[tuple[str, Array]]:
    """As checkpoint.save."""
    tables = _own_tables(stepper) if stepper.plan.network.forests else {}
    columns = {name: list(pieces[0]) for name, pieces in tables.items()}
    for part in stepper.team.gather_all(columns):
        columns = columns | part
    for name in sorted(columns):
        pieces = [piece for part in stepper.team.gather(tables.get(name, [])) for piece in part]
        pieces = pieces or [dict.fromkeys(columns[name], np.empty(0))]  # only the leader gets any
        order = np.argsort(np.concatenate([piece["ids"] for piece in pieces]), kind="stable")
        for column in columns[name]:
            yield f"{name}/{column}", np.concatenate([piece[column] for piece in pieces])[order]


def _load_row(saved: Saved, table: str, row: Array, instances: _Instances) -> None:
    """An instance that the checkpoint lacks keeps its start, as does an end that nothing had used."""
    ids = saved[f"{table}/ids"][()]
    numbers = np.searchsorted(ids, instances.ids) + instances.ordinals
    found = numbers < len(ids)
    found[found] = ids[numbers[found]] == instances.ids[found]
    row[instances.entries[found]] = saved[f"{table}/values"][()][numbers[found]]


def load_forests(stepper: Stepper, saved: Saved, *, partial: bool) -> None:
    """As checkpoint.load_state."""
    state, network = stepper.state, stepper.plan.network
    for pool, parts in _pools(network):
        name = pool.population.name
        for instances in parts:
            population = instances.population
            for key, row in state.rows[name].items():
                table = checkpoint_name("nodes", population.name, key)
                if f"{table}/ids" in saved or (key in pool.population.diagram.filters and not partial):
                    _load_row(saved, table, row, instances)
            for synapse in pool.population.diagram.receptors:
                table = checkpoint_name("arrivals at nodes", population.name, synapse)
                if f"{table}/ids" in saved:
                    assert isinstance(pool, ScatteredPool) and population.branched
                    ids, ordinals, ahead, weights = (
                        saved[f"{table}/{x}"][()] for x in ("ids", "ordinals", "steps_ahead", "weights")
                    )
                    entries = pool.entries_at(population.branched.first_id + ids, ordinals)
                    own = entries != ABSENT
                    ring = state.rings[synapse]
                    slots = (ahead[own] + state.step % len(ring)) % len(ring)
                    ring[slots, network.receptors(synapse)[name].start + entries[own]] = weights[own]


def _under(saved: Saved, *parts: str) -> list[str]:
    """Return the distinct names one level below a group, as they are stored."""
    prefix = f"{checkpoint_name(*parts)}/"
    return list(dict.fromkeys(name.removeprefix(prefix).partition("/")[0] for name in saved if name.startswith(prefix)))


def _nodes_from_holders(saved: Saved, population: Population) -> dict[str, Array]:
    assert population.branched is not None
    cells = population.branched.cells
    ids, _ = cells.on_cells(cells.where(cells.is_compartment), np.arange(cells.size))
    holders, entries = population.branched.holders.find(ids)
    pieces: dict[str, list[dict[str, Array]]] = defaultdict(list)
    for number in np.unique(holders).tolist():
        holder = hidden_name(population.name, number) if number else population.name
        own_ids, own_entries = ids[holders == number], entries[holders == number]
        for key in _under(saved, "cells", holder):
            values = saved[f"{checkpoint_name('cells', holder)}/{key}"][own_entries]
            pieces[f"{checkpoint_name('nodes', population.name)}/{key}"].append({"ids": own_ids, "values": values})
        id_of_entry = np.full(own_entries.max() + 64, ABSENT)
        id_of_entry[own_entries] = own_ids
        for key in _under(saved, "arrivals", holder):
            old = f"{checkpoint_name('arrivals', holder)}/{key}"
            reached = id_of_entry[saved[f"{old}/cells"]]
            arrivals = {"ids": reached, "ordinals": np.zeros_like(reached)}
            arrivals |= {column: saved[f"{old}/{column}"] for column in ("weights", "steps_ahead")}
            own = {column: values[reached != ABSENT] for column, values in arrivals.items()}
            pieces[f"{checkpoint_name('arrivals at nodes', population.name)}/{key}"].append(own)
    tables: dict[str, Array] = {}
    for name, parts in pieces.items():
        order = np.argsort(np.concatenate([part["ids"] for part in parts]), kind="stable")
        tables |= {f"{name}/{column}": np.concatenate([part[column] for part in parts])[order] for column in parts[0]}
    return tables


def from_version_2(saved: Saved, network: Network) -> dict[str, Array]:
    """Version 2 kept branched cells by holder, and had a pathway that learns for each holder; see `holders`."""
    migrated = dict(saved)
    for forest in network.forests:
        for population in forest.populations:
            migrated |= _nodes_from_holders(saved, population)
    for number, (pathway, old) in enumerate(zip(network.plastic, old_pathways(network), strict=True)):
        prefix = connections_name(old.numbers[0], "")
        for key in [name.removeprefix(prefix) for name in saved if name.startswith(prefix)]:
            parts = [saved[connections_name(each, "") + key] for each in old.numbers]
            migrated[connections_name(number, "") + key] = old.joined(parts)
        histories = [f"{checkpoint_name('by source', pathway.source)}/history {each} " for each in old.numbers]
        longest = max(histories, key=lambda history: (len(saved[f"{history}steps"]), saved[f"{history}end"].max()))
        for name in [name for name in saved if name.startswith(longest)]:
            key = f"history {number} {name.removeprefix(longest)}"
            migrated[checkpoint_name("by source", pathway.source, key)] = saved[name]
    return migrated
