"""A batch records the chosen cells of every member, and its result gives the chosen members."""

import numpy as np
import pytest
from batch_support import check, model

import hhstream


@pytest.mark.parametrize("cells", [[0, 1, 2], "0:3", [True, True, True]])
def test_a_trace_may_list_all_cells(cells):
    traces = [{"population": "cells", "cells": cells}, {"population": "cells", "cells": cells, "reduce": "mean"}]
    check(model(traces=traces), {"inputs.0.current": [5, 20]})


def test_members_are_chosen_by_a_mask_or_by_their_numbers():
    result = hhstream.Batch(model(), ["inputs.0.current"]).run([0, 10, 20])

    def currents(members):
        return [member.config["network"]["inputs"][0]["current"] for member in members]

    assert currents(result[np.array([True, False, True])]) == [0, 20]
    assert currents(result[[-1, 1]]) == [20, 10]
    assert currents(result[1:]) == [10, 20]
