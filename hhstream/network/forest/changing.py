"""New values for the parameters of branched cells that are running."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hhstream.morphology.branches import Floats
from hhstream.morphology.cutting import RESISTIVITY, in_written_order
from hhstream.morphology.shape import Indices, Mask
from hhstream.network.cells.populations import check_time_constants
from hhstream.network.forest.cells import stretches
from hhstream.network.forest.node_values import Given
from hhstream.network.forest.pools import Pool
from hhstream.network.forest.population import Branched
from hhstream.network.forest.starting import pool_parameters
from hhstream.network.values import Numbers

NewValues = Mapping[str, Given | Floats]  # each is for a whole population, or an array with one for each id


class Change(NamedTuple):
    """What new values come to. It has been checked, and nothing has changed yet."""

    values: Mapping[Branched, NewValues]
    pools: list[tuple[Pool, dict[str, Numbers]]]  # their new parameters
    revives_a_channel: bool  # whether a channel that was left out now conducts, so that the forest has to grow again


def _switched_off(branched: Branched, names: set[str]) -> list[Mask]:
    masks = []
    for kind, own in enumerate(branched.cells.types):
        masks += [branched.values.is_zero(kind, name) for name in own.cell.switches() if name in names]
    return masks


def has_parameter(branched: Branched, name: str) -> bool:
    values = branched.values
    kinds = range(len(branched.cells.types))
    return any(values.parameter(kind, name) or name in values.formula_parameters(kind) for kind in kinds)


def _refuse_if_hidden(branched: Branched, name: str, given: Given) -> None:
    values = branched.values
    for kind in range(len(branched.cells.types)):
        if name in values.formula_parameters(kind):
            return
        if values.parameter(kind, name) and not values.is_listed(kind, name):
            covers = values.layers(kind, name)[0].covers
            if covers is None or covers.any():
                return
    raise given.place.error(
        "this would change nothing, because 'regions' or 'by_compartment' set it in every compartment. "
        "Name a parameter in the regions' formulas, and change that"
    )


@contextmanager
def _tried_out(branched: Branched, values: NewValues) -> Iterator[None]:
    """Let a population have new values for a while."""
    held = branched.values
    given = dict(held.given)
    by_node = dict(held.by_node)
    try:
        for name, value in values.items():
            if isinstance(value, Given):
                _refuse_if_hidden(branched, name, value)
            held.change(name, value)
        yield
    finally:
        held.given = given
        held.by_node = by_node


def plan_changes(wanted: Mapping[Branched, NewValues]) -> Change:
    """Try new values for several populations. They are tried together, because those of a forest share its pools."""
    revives_a_channel = False
    affected_in: dict[Pool, set[str]] = defaultdict(set)
    pools = []
    with ExitStack() as trials:
        for branched, values in wanted.items():
            affected = branched.values.affected_by(values)
            was_off = _switched_off(branched, affected)
            trials.enter_context(_tried_out(branched, values))
            is_off = _switched_off(branched, affected)
            revives = any((before & ~now).any() for before, now in zip(was_off, is_off, strict=True))
            revives_a_channel |= revives
            not_yet_in_a_pool = affected if revives else affected & {RESISTIVITY}
            branched.values.at(not_yet_in_a_pool, branched.cells.ids_in(range(branched.cells.size)))  # checks them
            for pool in branched.forest.pools:
                affected_in[pool] |= affected
        for pool, affected in affected_in.items():
            if new := pool_parameters(pool, affected):
                check_time_constants(replace(pool.population, parameters=pool.population.parameters | new))
                pools.append((pool, new))
    return Change(wanted, pools, revives_a_channel)


def plan_change(branched: Branched, values: NewValues) -> Change:
    """Try new values for one population. Make this change before you plan another."""
    return plan_changes({branched: values})


def compartment_ids(branched: Branched) -> Indices:
    """Return every compartment, cell after cell, in the order in which its type writes its sections."""
    cells = branched.cells
    orders = [
        in_written_order(kind.spec, shape) if kind.spec else np.arange(shape.size)
        for kind in cells.types
        for shape in kind.shapes
    ]
    sizes = np.array([shape.size for shape in cells.shapes])
    firsts = np.cumsum(sizes) - sizes
    nodes = np.concatenate(orders)[stretches(firsts[cells.anatomy_of], sizes[cells.anatomy_of])]
    return np.repeat(cells.first_ids[:-1], sizes[cells.anatomy_of]) + nodes


def by_id(branched: Branched, by_compartment: Floats) -> Floats:
    """Turn values in the order of `compartment_ids` into one for each id. An end gets its compartment's."""
    cells = branched.cells
    every = cells.ids_in(range(cells.size))
    values = np.empty(len(every))
    values[compartment_ids(branched)] = by_compartment
    _, rows = cells.cells_and_rows(every)
    return values[np.where(cells.is_compartment[rows], every, every + cells.parents[rows] - rows)]
