"""Cutting the checkpoint of a stack into those that its members' own runs would write.

Whatever one member has `size` of, member m has from m × size on; see `layout`. Only the rows of random inputs have
other names in a stack, since they are named after the key that they draw with.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hhstream.batch.inputs import MemberNoise
from hhstream.batch.stepping import MARKS, StackStepper
from hhstream.config import schema
from hhstream.engine import checkpoint
from hhstream.ir.records import Array
from hhstream.results.layout import checkpoint_name

Checkpoint = dict[str, Array | int]  # by the names that `checkpoint.save` gives
_NOISE_ROW = re.compile(r"noise (?P<key>-?\d+)(?P<grid>.*)")


def _can_be_cut(stepper: StackStepper, spec: schema.Network) -> bool:
    """Otherwise some state is shared by the members, or is in an order that depends on all their connections."""
    network = stepper.plan.network
    if network.plastic or stepper.plan.refines_together:
        return False
    if any(population.diagram.terminal for population in network.populations.values()):
        return False
    return not any(projection.parameters for projection in spec.projections)


def _own_noise_keys(stepper: StackStepper) -> dict[int, dict[str, str]]:
    """Return, by member and by the key in the stack of each input that reaches it, the key in its own run."""
    own: dict[int, dict[str, str]] = defaultdict(dict)
    for holder in stepper.plan.network.populations.values():
        for source in holder.inputs:
            if isinstance(source, MemberNoise):
                members = stepper.layout.members_of(holder, source.cells)
                for member, first in zip(*np.unique(members, return_index=True), strict=True):
                    own[int(member)][str(source.key)] = str(source.keys.view(np.int64)[first])
    return own


class _Table(NamedTuple):
    """Columns that list some of a population's cells or nodes. The column `key` says which."""

    columns: dict[str, Array]
    key: str
    size: int  # of the cells or nodes in one member

    def of_member(self, member: int) -> dict[str, Array]:
        numbers = self.columns[self.key]
        rows = np.flatnonzero(numbers // self.size == member)
        own = {name: values[rows] for name, values in self.columns.items()}
        return own | {self.key: numbers[rows] - member * self.size}


def _tables(stepper: StackStepper, whole: dict[str, Array]) -> dict[str, _Table]:
    """Return the tables of a stack's checkpoint, by name."""
    count = stepper.layout.count
    numbering = {}
    for name, population in stepper.plan.network.populations.items():
        numbering[checkpoint_name("arrivals", name)] = "cells", population.size // count
        if population.branched:
            for kind in ("nodes", "arrivals at nodes"):
                numbering[checkpoint_name(kind, name)] = "ids", int(population.branched.cells.first_ids[-1]) // count
    tables: dict[str, _Table] = {}
    for name, values in whole.items():
        table, _, column = name.rpartition("/")
        if (group := table.rpartition("/")[0]) in numbering:
            tables.setdefault(table, _Table({}, *numbering[group])).columns[column] = values
    return tables


def _own_name(name: str, noise_keys: dict[str, str]) -> str | None:
    """Return what a member's own run calls a row or a table, or None if it has no such thing."""
    group, _, row = name.rpartition("/")
    if row in MARKS:
        return None
    noise = _NOISE_ROW.fullmatch(row)
    if noise is None:
        return name
    if noise["key"] not in noise_keys:
        return None
    return f"{group}/noise {noise_keys[noise['key']]}{noise['grid']}"


def _joined(pieces: list[dict[str, Array]]) -> dict[str, Array]:
    """Join the tables of one input's noise in several pools. Each has nodes of its own."""
    if len(pieces) == 1:
        return pieces[0]
    order = np.argsort(np.concatenate([piece["ids"] for piece in pieces]), kind="stable")
    return {column: np.concatenate([piece[column] for piece in pieces])[order] for column in pieces[0]}


def member_checkpoints(stepper: StackStepper, spec: schema.Network) -> Iterator[Checkpoint]:
    """Yield each member's checkpoint at the present step, without the digests of its files, or yield none at all."""
    if not _can_be_cut(stepper, spec):
        return
    count = stepper.layout.count
    whole = {name: np.array(values) for name, values in checkpoint.save(stepper, [])}
    tables = _tables(stepper, whole)
    rows = {name: values for name, values in whole.items() if name.startswith(("cells/", "by source/"))}
    noise_keys = _own_noise_keys(stepper)
    for member in range(count):
        saved: Checkpoint = {"step": stepper.state.step}
        for name, values in rows.items():
            if own_name := _own_name(name, noise_keys[member]):
                saved[own_name] = values.reshape(count, len(values) // count)[member]
        pieces = defaultdict(list)
        for name, table in tables.items():
            if own_name := _own_name(name, noise_keys[member]):
                pieces[own_name].append(table.of_member(member))
        for name, own in pieces.items():
            saved |= {f"{name}/{column}": values for column, values in _joined(own).items()}
        yield saved
