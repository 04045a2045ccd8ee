"""The rest of a branched cell, at which each compartment's membrane current equals its axial inflow."""

from typing import TYPE_CHECKING

import numpy as np

from hhstream.errors import warn
from hhstream.model.diagram import VOLTAGE
from hhstream.model.steady_state import FALLBACK_VOLTAGE
from hhstream.morphology.branches import Floats
from hhstream.morphology.shape import Shape
from hhstream.network.cells.populations import outward_current, set_initial_state
from hhstream.network.parts import Cable
from hhstream.network.values import Numbers

if TYPE_CHECKING:
    from scipy.sparse import csr_array

PER_AREA = 100.0  # mS/cm2 in 1 nS/um2
_MOST_ITERATIONS, _LONGEST_MOVE, _NUDGE = 60, 5.0, 1e-4  # the last two in mV


def axial_matrix(shape: Shape) -> "csr_array":
    """Return the matrix that takes the compartments' voltages to their axial inflows, in uA/cm2."""
    from scipy import sparse

    parents, conductances = shape.tree
    count, size = len(parents), shape.size
    joined = sparse.csr_array((conductances, (np.arange(count), parents)), shape=(count, count))
    flows = (joined + joined.T - sparse.diags_array((joined + joined.T).sum(axis=1))).tocsr()
    # A fork is at the weighted mean of its neighbours, none of which is a fork.
    through_forks = (
        flows[:size, size:] @ sparse.diags_array(1 / flows.diagonal()[size:]) @ flows[size:, :size]
        if count > size
        else 0
    )
    return (sparse.diags_array(PER_AREA / shape.areas) @ (flows[:size, :size] - through_forks)).tocsr()


def _resting_voltages(cable: Cable, states: list[dict[str, Numbers]]) -> list[Numbers] | None:
    """Return each holder's voltages, by Newton's method, or None if that fails.

    No cell's result depends on another's.
    """
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    owned, axial = cable.holders[0].owned, axial_matrix(cable.shape)
    places = [cable.cells_and_compartments(x, np.arange(x.owned.start, x.owned.stop)) for x in cable.holders]
    places = [(cells - owned.start, compartments) for cells, compartments in places]

    def currents(voltages: Floats) -> Floats:
        result = np.empty_like(voltages)
        for holder, given, place in zip(cable.holders, states, places, strict=True):
            result[place] = outward_current(holder, given | {VOLTAGE: voltages[place]})
        return result

    voltages, moving = np.full((len(owned), cable.shape.size), FALLBACK_VOLTAGE), set(range(len(owned)))
    for _ in range(_MOST_ITERATIONS):
        outward = currents(voltages)
        slopes = (currents(voltages + _NUDGE) - outward) / _NUDGE
        if not np.isfinite(slopes).all():
            return None
        solved: dict[bytes, Floats] = {}  # cells that are alike take one solve
        for cell in list(moving):
            if (key := voltages[cell].tobytes() + outward[cell].tobytes()) not in solved:
                matrix = sparse.diags_array(slopes[cell] + 1e-9) - axial
                solved[key] = spsolve(matrix.tocsc(), axial @ (voltages[cell] - voltages[cell, 0]) - outward[cell])
            longest = np.abs(solved[key]).max()
            voltages[cell] += solved[key] / max(1, longest / _LONGEST_MOVE)
            if longest < 1e-7:
                moving.remove(cell)
        if not moving:
            is_downhill = np.all(slopes @ cable.shape.areas >= 0)
            return [voltages[place] for place in places] if is_downhill else None
    return None


def set_cable_at_rest(cable: Cable, states: list[dict[str, Numbers]], cell: str | None) -> None:
    """Set the initial state of each holder. `states` are those that each was given."""
    if VOLTAGE not in states[0] and cable.holders[0].owned:
        voltages = _resting_voltages(cable, states)
        if voltages is None:
            warn(
                f"cells of '{cable.holders[0].name}' have no stable rest, and start at {FALLBACK_VOLTAGE:g} mV. "
                "Set 'initial: {v: ...}' to choose another start"
            )
        for number, given in enumerate(states):
            given[VOLTAGE] = voltages[number] if voltages else FALLBACK_VOLTAGE
    for holder, given in zip(cable.holders, states, strict=True):
        set_initial_state(holder, given, cell)
