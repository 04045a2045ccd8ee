"""Finding filters that are really the states of one kinetic scheme.

What flows out of one such state flows into another, so the equations keep their sum. Filters are stepped
one at a time, which does not keep it.
"""

from collections.abc import Mapping

import numpy as np

from hhstream.model.diagram import Diagram, state
from hhstream.model.symbolic.evaluation import evaluate
from hhstream.model.symbolic.expression import Symbol


def conserved_states(diagram: Diagram, values: Mapping[Symbol, float]) -> list[str]:
    """Return the states that are part of a conserved sum. `values` has every symbol that is not a state.

    At states drawn at random, the derivatives of such a sum's members are linearly dependent.
    """
    own = {name: each for name, each in diagram.filters.items() if each.kind in ("gate", "filter", "state")}
    names = [name for name, each in own.items() if each.reads & own.keys() and not each.system]
    if len(names) < 2:
        return []
    rng, count = np.random.default_rng(0), 2 * len(names) + 8
    drawn = {
        state(name).value: rng.uniform(-80, 20, count) if each.kind == "voltage" else rng.uniform(0.1, 0.9, count)
        for name, each in diagram.filters.items()
    }
    columns = evaluate([own[name].derivative for name in names], {**values, **drawn})
    derivatives = np.column_stack([np.broadcast_to(column, count) for column in columns])
    with np.errstate(all="ignore"):
        derivatives /= np.abs(derivatives).max(axis=1, keepdims=True)
        derivatives /= np.abs(derivatives).max(axis=0)
    if not np.isfinite(derivatives).all():
        return []
    _, sizes, directions = np.linalg.svd(derivatives)
    members = np.abs(directions[sizes < 1e-12 * sizes[0]]).sum(axis=0) > 1e-9
    return [name for name, member in zip(names, members, strict=True) if member]
