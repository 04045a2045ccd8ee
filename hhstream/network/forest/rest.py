"""The rest of branched cells, at which each compartment's membrane current equals its axial inflow.

It is found by Newton's method on the voltages, with all other states at their steady values. No cell's result depends
on another's.
"""

from collections.abc import Callable, Iterator

import numpy as np

from hhstream.model.steady_state import FALLBACK_VOLTAGE
from hhstream.morphology.branches import Floats
from hhstream.morphology.shape import Indices, Mask
from hhstream.network.forest.cells import groups_of
from hhstream.network.forest.pools import ForestTree

_MOST_ITERATIONS = 60
_LONGEST_MOVE, _NUDGE, _TOLERANCE = 5.0, 1e-4, 1e-7  # mV
_LEAST_SLOPE = 1e-9  # mS/cm2; keeps a membrane with no conductance solvable
_FEWEST_FOR_ARRAYS = 8  # nodes; fewer are quicker one at a time

Turn = tuple[Indices, Indices] | tuple[int, int]  # nodes, and their parents


def _turns(tree: ForestTree) -> Iterator[Turn]:
    """Yield the nodes from the roots outwards, in groups that share no parent. Siblings come in their own order."""
    children = np.flatnonzero(tree.depths > 0)
    by_parent = children[np.argsort(tree.parents[children], kind="stable")]
    parents = tree.parents[by_parent]
    birth_order = np.arange(len(parents)) - np.searchsorted(parents, parents)
    for _, own in groups_of(tree.depths[by_parent] * (birth_order.max(initial=0) + 1) + birth_order):
        if len(own) >= _FEWEST_FOR_ARRAYS:
            yield by_parent[own], parents[own]
        else:
            yield from zip(by_parent[own].tolist(), parents[own].tolist(), strict=True)


def _moves(tree: ForestTree, turns: list[Turn], voltages: Floats, slopes: Floats, outward: Floats) -> Floats:
    """Solve  slope × y = -outward + Σ g (v' + y' - v - y)  for y, by the elimination of kernels.cable."""
    stiffness = slopes + _LEAST_SLOPE * tree.is_compartment
    current = -outward
    drops = voltages[tree.parents] - voltages
    for own, parent in reversed(turns):
        passed_on = tree.from_child[own] / (stiffness[own] + tree.to_parent[own])
        stiffness[parent] += passed_on * stiffness[own]
        current[parent] += passed_on * (current[own] - stiffness[own] * drops[own])
    compliance = 1 / (stiffness + tree.to_parent)
    follows = tree.to_parent * compliance
    moves = (current + tree.to_parent * drops) * compliance
    for own, parent in turns:
        moves[own] += follows[own] * moves[parent]
    return moves


def find_rest(
    tree: ForestTree, cells: Indices, start: Floats, searching: Mask, outward: Callable[[Floats], Floats]
) -> tuple[Floats, Mask]:
    """Return each node's voltage, and for each cell whether it has no stable rest.

    `cells` has the cell of each node, from 0 on. Only the cells that are `searching` leave their `start`.
    `outward` gives the nodes' membrane currents, in uA/cm2, at any voltages.
    """
    first_nodes = np.searchsorted(cells, np.arange(len(searching)))
    turns: list[Turn] | None = None
    voltages = start.copy()
    moving = searching.copy()
    failed = np.zeros(len(searching), bool)
    for _ in range(_MOST_ITERATIONS):
        if not moving.any():
            break
        turns = list(_turns(tree)) if turns is None else turns
        currents = outward(voltages)
        slopes = (outward(voltages + _NUDGE) - currents) / _NUDGE
        with np.errstate(all="ignore"):
            moves = _moves(tree, turns, voltages, slopes, currents)
            longest = np.maximum.reduceat(np.abs(moves), first_nodes)
            failed |= moving & ~np.isfinite(longest)
            moving &= ~failed
            voltages = np.where(
                moving[cells], voltages + moves / np.maximum(1, longest / _LONGEST_MOVE)[cells], voltages
            )
        arrived = moving & (longest < _TOLERANCE)
        failed |= arrived & (np.add.reduceat(slopes * tree.areas, first_nodes) < 0)
        moving &= ~arrived
    failed |= moving
    return np.where(failed[cells], FALLBACK_VOLTAGE, voltages), failed
