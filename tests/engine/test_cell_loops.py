"""A kernel has three loops, and the size of the population and its voltages pick one. They must not differ."""

import numpy as np
import pytest
import yaml
from support import REFERENCE, axons, traces

import hhstream


def first_cell(config, size, **overrides):
    (name,) = config["network"]["populations"]
    result = hhstream.run(config, overrides={f"populations.{name}.size": size, **overrides})
    variables = [variable for trace in config["record"]["traces"] for variable in trace["variables"]]
    values = np.stack([result.trace(name, variable).values for variable in variables])
    np.testing.assert_array_equal(values, np.broadcast_to(values[..., :1], values.shape))
    return values[..., 0]


@pytest.mark.parametrize(
    ("case", "method", "precision"),
    [
        *((case, "modified_tustin", "float64") for case in ("tapered_drive", "horizontal_cell", "bleaching")),
        *(("calcium_adaptation", "modified_tustin", precision) for precision in ("float64", "float32")),
        *(("tapered_drive", method, "float64") for method in ("rk4", "trapezoidal", "exponential_euler")),
    ],
)
def test_a_cell_gives_the_same_bits_among_any_number_of_others(case, method, precision):
    config = yaml.safe_load((REFERENCE / f"{case}.yaml").read_text())
    config["record"]["precision"] = "float64"
    for trace in config["record"]["traces"]:
        trace.pop("cells", None)
    settings = {"run.method": method, "run.precision": precision}
    alone = first_cell(config, 1, **settings)
    assert np.ptp(alone[0]) > 0
    for size in (5, 64, 81, 97, 113, 300):  # around the fewest that fill each pipeline
        np.testing.assert_array_equal(first_cell(config, size, **settings), alone)


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("cell", ["hodgkin_huxley", "traub_miles"])
def test_a_neighbour_at_an_extreme_voltage_changes_no_bit(cell, precision):
    """One cell beyond the range of the short step sends all of them through the whole one."""

    def voltages(last_current):
        network = axons(200, [{"current": [*np.linspace(0, 20, 199), last_current]}], cell=cell)
        run = {"duration": 30, "dt": 0.05, "precision": precision}
        return hhstream.run({"network": network, "run": run, "record": traces()}).trace("cells").values

    usual = voltages(0.0)
    beside = voltages(-300.0)
    assert beside[:, -1].min() < -900 and usual.max() > 20
    np.testing.assert_array_equal(beside[:, :-1], usual[:, :-1])
