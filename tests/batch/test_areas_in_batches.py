"""Members may differ in area, even where one value in nS has to hold for all of a member's cells."""

import pytest
from batch_support import SYNAPSES, check, model, recurrent

BOUNDED = SYNAPSES["ampa"] | {"learning": {"on_pre": {"weight": "min(3 * weight, top)"}}}
SATURATING = {
    "kind": "kinetic",
    "states": {"s": {"derivative": "-s / 3"}},
    "on_spike": {"s": "s + top * (1 - s)"},
    "open": "s",
    "reversal": 0,
}
TOP = {"parameters": {"top": "4 nS"}}
USES = {
    "in a rule": {"synapses": {"ampa": BOUNDED | TOP}, "projections": recurrent()},
    "named in a rule": {"synapses": {"ampa": BOUNDED}, "projections": recurrent(), **TOP},
    "in a kinetic synapse": {"synapses": {"ampa": SATURATING | TOP}, "projections": recurrent()},
    "in a trace": {"traces": [{"population": "cells", "define": {"scaled": "top * v"}}], **TOP},
}


@pytest.mark.slow
@pytest.mark.parametrize("use", USES)
def test_a_value_for_the_whole_cell_follows_each_members_area(use):
    config = model(cells={"area": "2000 um2"}, **USES[use])
    check(config, {"populations.cells.area": [1000, 1000, 4000], "inputs.0.current": [10, 20, 10]})
