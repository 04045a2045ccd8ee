"""Finding cells that live above their spike threshold, as those whose rest is written as 0 mV do."""

import numpy as np

from hhstream.engine.plan import Plan
from hhstream.engine.state import LAST_SPIKE, State
from hhstream.model.diagram import THRESHOLD, VOLTAGE

SHORTEST_STAY = 10.0  # ms; longer than a spike takes
_SHARE_OF_THE_RUN = 0.8


def count_cells_above_threshold(plan: Plan, state: State) -> dict[str, int]:
    """Count the owned cells that have been above the threshold for most of the run, by population.

    A cell that is above it has been so since its last spike. Passive cells, and those whose spikes
    nothing uses, are left out.
    """
    used = {*plan.recording.spikes, *(pathway.source for pathway in plan.network.pathways)}
    long_stay, counts = max(SHORTEST_STAY / plan.dt, _SHARE_OF_THE_RUN * state.step), {}
    for name, cell in plan.cells.items():
        population = cell.population
        if name in used and population.cell.is_excitable:
            voltage, last_spike = (state.rows[name][key][: len(population.owned)] for key in (VOLTAGE, LAST_SPIKE))
            above = voltage >= cell.own(population.parameters[THRESHOLD])
            counts[name] = int(np.sum(above & (state.step - last_spike >= long_stay)))
    return counts
