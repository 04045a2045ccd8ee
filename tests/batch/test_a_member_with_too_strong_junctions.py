"""Gap junctions that no step can solve are the fault of their member alone."""

from contextlib import closing

import pytest
from batch_support import STEP, assert_alike, model, recurrent

import hhstream
from hhstream.batch.sweeps import SweepBatch
from hhstream.config.loading import load_config

WEIGHT = "projections.0.weight"
COUPLED = model(synapses={"ampa": {"kind": "gap"}}, projections=recurrent(delay=0), inputs=[STEP | {"cells": [0]}])


def test_the_error_names_the_member():
    with pytest.raises(hhstream.InputError, match=r"member 1 \(projections.0.weight = 1e\+12\): the gap junctions"):
        hhstream.Batch(COUPLED, [WEIGHT]).run([0.1, 1e12, 0.2])


@pytest.mark.slow
@pytest.mark.parametrize("weights", [[1e12, 0.1], [0.1, 1e12]])
def test_the_other_candidates_of_a_fit_go_on(weights):
    with closing(SweepBatch(load_config(COUPLED), [WEIGHT])) as batch:
        members = batch.run(weights).members
    assert members.failed.tolist() == [weight > 1 for weight in weights]
    assert_alike(members[weights.index(0.1)], hhstream.run(COUPLED))
