"""The reversal potential that a single imported mod file sees. The right values are NEURON 9's, at 30 degrees."""

import pytest

import hhstream
from hhstream.formats.nmodl.standalone import import_mechanism

pytest.importorskip("neuron")
pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("reads", "reversal"), [("ek", -77), ("ek, ko", -80.4621), ("ek, ki", -80.4621)])
def test_reading_a_concentration_makes_the_reversal_nernsts(tmp_path, reads, reversal):
    (tmp_path / "probe.mod").write_text(
        f"NEURON {{ SUFFIX probe USEION k READ {reads} WRITE ik }} ASSIGNED {{ v ik {reads.replace(',', '')} }}\n"
        "STATE { first } INITIAL { first = ek } DERIVATIVE move { first' = 0.001*(ek - first) }\n"
        "BREAKPOINT { SOLVE move METHOD cnexp  ik = 0.001*(v - ek) }\n"
    )
    config = import_mechanism(tmp_path / "probe.mod", 30)
    record = {"traces": [{"population": "cells", "variables": ["v", "first_probe"]}]}
    result = hhstream.run(config | {"run": {"duration": 20}, "record": record})
    assert result.trace("cells", "first_probe").values[0, 0] == pytest.approx(reversal, abs=1e-3)
    assert result.trace("cells", "v").values[-1, 0] == pytest.approx(reversal, abs=1e-3)
