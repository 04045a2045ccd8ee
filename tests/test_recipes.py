"""The recipes in docs/architecture.md work as they are written."""

import json
import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from support import PASSIVE, ROOT, traces

from hhstream.config.places import Place
from hhstream.config.schema import Projection
from hhstream.network.connections.patterns import AtOnce, Sides
from hhstream.network.randomness import Stream

PAGE = (ROOT / "docs" / "architecture.md").read_text("utf-8")


def apply_recipes(root):
    """New lines go after the line that stands before them, or else at the end of the file."""
    diffs = "".join(re.findall(r"^```diff\n(.*?)^```$", PAGE, re.DOTALL | re.MULTILINE))
    for name, before, added in re.findall(r"^--- (.*)\n(?: (.*)\n)?((?:\+.*\n)+)", diffs, re.MULTILINE):
        text, new = (root / name).read_text("utf-8"), re.sub(r"^\+", "", added, flags=re.MULTILINE)
        assert not before or text.count(before) == 1, before
        text = text.replace(before, f"{before}\n{new}") if before else text + new
        (root / name).write_text(text, "utf-8")


@pytest.mark.slow
def test_the_recipes_add_a_rule_and_a_synapse(tmp_path):
    shutil.copytree(ROOT / "hhstream", tmp_path / "hhstream")
    apply_recipes(tmp_path)
    network = {
        "cells": {"own": PASSIVE},
        "populations": {"source": {"spike_times": [[1], [3]]}, "cells": {"size": 6, "cell": "own"}},
        "synapses": {"s": {"kind": "two_decays", "fast": "2 ms", "slow": "20 ms", "slow_share": 0.25, "reversal": 0}},
        "projections": [
            {"source": "source", "target": "cells", "synapse": "s", "connect": {"fan_out": 3}, "weight": 1}
        ],
    }
    config = {"network": network, "run": {"duration": 6}, "record": traces("s.g", every=1)}
    script = f"import hhstream; print(hhstream.run({config!r}).trace('cells', 's.g').values[5].tolist())"
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    since = np.repeat([4, 2], 3)
    np.testing.assert_allclose(
        json.loads(done.stdout), 0.75 * np.exp(-since / 2) + 0.25 * np.exp(-since / 20), rtol=1e-3
    )


class Muddled(AtOnce):
    expected_count = 5

    def connections(self, draws):
        return np.array([0, 0, 1, 0, 2]), np.array([2, 1, 1, 2, 0])


@pytest.mark.parametrize(
    ("keys", "pairs"),
    [
        ({}, [(2, 0), (0, 1), (0, 2)]),
        ({"autapses": True}, [(2, 0), (0, 1), (1, 1), (0, 2)]),
        ({"multapses": True}, [(2, 0), (0, 1), (0, 2), (0, 2)]),
    ],
)
def test_a_rule_may_give_its_connections_in_any_order(keys, pairs):
    spec = Projection(source="a", target="a", synapse="s", connect="all_to_all", **keys)
    sides = Sides(spec, "a", sizes=(3, 3), unordered=False, stream=Stream((0,)), place=Place.of_argument("a"))
    (block,) = Muddled(sides).blocks(range(3))
    assert list(zip(block.sources, block.targets, strict=True)) == pairs
