"""A run's state as named arrays, and back.

Arrays cover whole populations, and arrivals count from the present step, so a checkpoint does not
depend on the threads, processes or back end that wrote it.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from hhstream.config.fields import Listed
from hhstream.config.loading import Config, entries_of, load_config
from hhstream.config.places import KeyPath, Place
from hhstream.engine.forest_checkpoint import from_version_2, load_forests, save_forests
from hhstream.engine.stepper import Stepper
from hhstream.errors import InputError, shorten
from hhstream.ir.records import Array
from hhstream.kernels.spikes import NEVER
from hhstream.model.stepping.update import is_remainder
from hhstream.model.synapses.synapse_types import WEIGHT
from hhstream.network.parts import Network, Population
from hhstream.program.learners import STAMP, column_names
from hhstream.program.state import padded_row
from hhstream.results import layout
from hhstream.results.digests import digest_of
from hhstream.results.reader import load, open_hdf5

CHECKPOINT_VERSION = 3
_FREE_TO_CHANGE = {("run", key) for key in ("duration", "threads", "checkpoint_every", "backend")}
_ORDER_MATTERS = {("network", "populations"), ("network", "synapses")}  # it sets the order of sums
_ASSIGNMENTS = ("reset", "on_spike", "on_timer", "on_pre", "on_post")


def file_digests(config: Config, version: int = CHECKPOINT_VERSION) -> list[str]:
    return [digest_of(path, version) for path in config.files().values()]


def _outside_pools(network: Network) -> list[tuple[str, Population]]:
    return [(name, population) for name, population in network.populations.items() if population.pool is None]


def _connection_columns(stepper: Stepper) -> Iterator[tuple[int, str, Array]]:
    """Yield each column of the pathways that learn, with its pathway's number and its own name."""
    for number, table in stepper.state.by_connection.items():
        for column, name in enumerate(column_names(stepper.plan.network.plastic[number])):
            yield number, name, (table.view(np.uint32) if name == STAMP else table)[:, column]


def save(stepper: Stepper, digests: list[str]) -> Iterator[tuple[str, Array | int]]:
    """Yield the checkpoint's arrays, one at a time. Every process runs this through; the leader gets them."""
    stepper.backend.synchronise()
    state = stepper.state
    network = stepper.plan.network
    yield "version", CHECKPOINT_VERSION
    yield "step", state.step
    yield "file_digests", np.array(digests, "S64")

    def joined(first_cell: int, values: Array) -> Array:
        parts = sorted(stepper.team.gather((first_cell, values)), key=lambda part: part[0])
        return np.concatenate([part for _, part in parts]) if parts else values[:0]

    yield from save_forests(stepper)
    for name, population in _outside_pools(network):
        owned = population.owned
        for key in sorted(state.rows[name]):
            yield layout.checkpoint_name("cells", name, key), joined(owned.start, state.rows[name][key][: len(owned)])
        for synapse in population.diagram.receptors:
            ring = state.rings[synapse]
            first = network.receptors(synapse)[name].start
            pairs = ring[:, first : first + len(owned)]
            slots, cells = np.nonzero(np.logical_or(pairs[..., 0], pairs[..., 1]))
            columns = {
                "cells": (cells + owned.start).astype(np.int32),
                "weights": ring[slots, first + cells],
                "steps_ahead": ((slots - state.step) % len(ring)).astype(np.int32),
            }
            for key, values in columns.items():
                yield layout.checkpoint_name("arrivals", name, synapse, key), joined(owned.start, values)
    yield from ((layout.checkpoint_name("by source", *key), values) for key, values in state.by_source.items())
    for number, key, values in _connection_columns(stepper):
        pathway = network.plastic[number]
        first_cell = network.populations[pathway.target].owned.start
        yield layout.connections_name(number, key), joined(first_cell, values[pathway.incoming])


def load_state(stepper: Stepper, saved: Any, *, partial: bool = False, weights: bool = False) -> None:
    """Fill a new stepper's State from named arrays. With `partial`, whatever they lack keeps its start.

    A new network then brings its own weights too, unless those that have learned are kept with `weights`.
    """
    state = stepper.state
    network = stepper.plan.network
    state.step = int(np.asarray(saved["step"]))

    def wanted(*parts: str) -> bool:
        return not partial or layout.checkpoint_name(*parts) in saved

    load_forests(stepper, saved, partial=partial)
    for name, population in _outside_pools(network):
        owned = population.owned
        for key, row in state.rows[name].items():
            if is_remainder(key) and layout.checkpoint_name("cells", name, key) not in saved:
                continue  # version 1 kept none, and which states have one depends on the parameters
            if wanted("cells", name, key):
                of_all_cells = saved[layout.checkpoint_name("cells", name, key)]
                row[:] = padded_row(of_all_cells[owned.start : owned.stop], len(owned), row.dtype)
        for synapse in population.diagram.receptors:
            if wanted("arrivals", name, synapse, "cells"):
                ring = state.rings[synapse]
                shift = network.receptors(synapse)[name].start - owned.start
                cells, ahead, pairs = (
                    saved[layout.checkpoint_name("arrivals", name, synapse, key)][:]
                    for key in ("cells", "steps_ahead", "weights")
                )
                own = (cells >= owned.start) & (cells < owned.stop)
                ring[(ahead[own] + state.step % len(ring)) % len(ring), cells[own] + shift] = pairs[own]
    for pair, values in state.by_source.items():
        if not wanted("by source", *pair):
            continue
        stored = saved[layout.checkpoint_name("by source", *pair)]
        if partial and len(stored) != len(values):
            raise InputError(
                "the delays or the sources of a projection that learns cannot change this much while it runs"
            )
        values[:] = stored
    for number, key, values in _connection_columns(stepper):
        pathway = network.plastic[number]
        own_part = network.populations[pathway.target].owned.start, len(values)
        first = sum(count for start, count in stepper.team.gather_all(own_part) if start < own_part[0])
        if not partial or ((weights or key != WEIGHT) and layout.connections_name(number, key) in saved):
            values[pathway.incoming] = saved[layout.connections_name(number, key)][first : first + len(values)]


def _step_and_fraction(times: Array) -> tuple[Array, Array]:
    """Split times, in steps, into whole steps and what is left."""
    steps = np.floor(np.maximum(times, NEVER))
    return steps.astype(np.int64), np.maximum(times - steps, 0)


def _arrays_in(group: h5py.Group) -> dict[str, Array]:
    saved: dict[str, Array] = {}
    group.visititems(lambda name, item: saved.update({name: item[()]}) if isinstance(item, h5py.Dataset) else None)
    return saved


def _from_version_1(group: h5py.Group) -> dict[str, Array]:
    """Version 1 held a spike's time as one float, and short-term state as [cells, 3] with no active resources."""
    saved = _arrays_in(group)
    for name, values in list(saved.items()):
        if name.startswith("cells/") and name.endswith("/last spike"):
            saved[f"{name} step"], saved[f"{name} fraction"] = _step_and_fraction(values)
        elif name.startswith("plasticity/"):
            columns = [*values.T[:2], np.zeros(len(values)), *_step_and_fraction(values[:, 2])]
            for part, column in zip(("use", "left", "active", "step", "fraction"), columns, strict=True):
                saved[f"by source/{name.removeprefix('plasticity/')} {part}"] = column
    return saved


def restore(stepper: Stepper, path: Path) -> None:
    """Put a new stepper in the state that a result's checkpoint holds."""
    with open_hdf5(path) as file:
        try:
            saved = file[layout.CHECKPOINT]
            version = saved["version"][()]
            network = stepper.plan.network
            if version == 1:
                saved = _from_version_1(saved)
            elif version == 2 and network.forests:
                saved = from_version_2(_arrays_in(saved), network)
            load_state(stepper, saved)
        except (KeyError, ValueError, OSError, TypeError, IndexError) as error:
            raise InputError(f"{path}: its checkpoint is damaged ({error}). Start again with --force") from None
    stepper.backend.reload()


def _same(old: object, new: object) -> bool:
    if isinstance(old, Listed) and isinstance(new, Listed):
        return np.array_equal(old.numbers, new.numbers) and (
            old.units == new.units or len({*old.units, *new.units}) == 1
        )
    if isinstance(old, np.ndarray) or isinstance(new, np.ndarray):
        return np.array_equal(np.asarray(old), np.asarray(new))
    return old == new


def _differences(old: object, new: object, path: KeyPath) -> Iterator[KeyPath]:
    """Yield the keys at which two validated settings differ."""
    before = dict(entries_of(old))
    after = dict(entries_of(new))
    if type(old) is not type(new) or not (before or after):
        if not _same(old, new):
            yield path
    elif before.keys() != after.keys():
        yield from [(*path, key) for key in before.keys() ^ after.keys()]
    elif (path in _ORDER_MATTERS or path[-1] in _ASSIGNMENTS) and list(before) != list(after):
        yield path
    else:
        for key in after:
            yield from _differences(before[key], after[key], (*path, key))


def _written(config: Config, path: KeyPath) -> str:
    """Return the value of a key as the user wrote it, for a message."""
    value = config.document.data
    try:
        for key in path:
            value = value[key]
    except (KeyError, IndexError, TypeError):
        return "not set"
    return shorten(value)


class Reached(NamedTuple):
    """How far an earlier run has got."""

    step: int
    has_checkpoint: bool


def reached_by(path: Path, config: Config, digests: list[str]) -> Reached | None:
    """Return how far a result goes, or None if it ended in a fault. Refuses a changed config."""
    with load(path) as result:
        if result.config is None:
            raise InputError(f"{path} was not written by hhstream, so it cannot be resumed. Replace it with --force")
        old = load_config(result.config)
        is_complete = result.complete
        reached = Reached(round(result.stop / old.run.dt), has_checkpoint=False)
        # A result that was saved from memory does not know its data files.
        version, old_digests = result._data_files or (CHECKPOINT_VERSION, digests)
    with open_hdf5(path) as file:
        if layout.CHECKPOINT in file:
            if version > CHECKPOINT_VERSION:
                raise InputError(f"{path}: its checkpoint was written by a newer hhstream. Upgrade to resume it")
            reached = Reached(int(file[layout.CHECKPOINT]["step"][()]), has_checkpoint=True)
        elif not is_complete:
            return None
    if version == 1:
        digests = file_digests(config, version=1)
    files = config.files()
    advice = "Undo the change, or start again with --force"
    for section in ("network", "run", "record"):
        for changed in _differences(getattr(old, section), getattr(config, section), (section,)):
            if changed not in _FREE_TO_CHANGE and changed not in files:
                change = f"this was {_written(old, changed)}, and is now {_written(config, changed)}"
                raise Place(config.document.origins, changed).error(f"cannot resume {path}: {change}. {advice}")
    for (key, file), before, after in zip(files.items(), [*old_digests, *[""] * len(files)], digests, strict=False):
        if before != after:
            raise Place(config.document.origins, key).error(f"cannot resume {path}: {file} has changed since. {advice}")
    return reached
