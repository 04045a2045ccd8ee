"""The schedule, the steady state, and what the optimiser makes of a cell."""

import re
from collections import Counter

import numpy as np
import pytest
from scipy.optimize import brentq
from support import REFERENCE, ROOT, axons, hh_derivative, hh_state, own_cells, traces

import hhstream
from hhstream.backends.cpu import native
from hhstream.backends.cpu.binding import Binder
from hhstream.backends.cpu.tiles import cut_tiles
from hhstream.backends.kernel_text import kernel_sources
from hhstream.codegen.fusing import fuse_multiply_adds
from hhstream.config.loading import load_config
from hhstream.network.build import build_network
from hhstream.network.recording.selection import plan_recording
from hhstream.program.plan import Plan
from hhstream.program.program import Program
from hhstream.program.state import initial_state
from hhstream.program.team import Team


def planned(config, **overrides):
    if "populations" in getattr(config, "keys", list)():
        config = {"network": config, "run": {"duration": 1}}
    config = load_config(config, overrides)
    network = build_network(config)
    return Plan(network, config.run, plan_recording(config, network), Team())


def compiled(config, **overrides):
    return next(iter(planned(config, **overrides).cells.values()))


def source(config, **overrides):
    return next(iter(kernel_sources(planned(config, **overrides)).values()))


def predicted(case):
    population = compiled(REFERENCE / f"{case}.yaml").population
    filters, schedule = population.diagram.filters, population.schedule
    return {other for name in filters for other in filters[name].reads if schedule.read(name, other) == "predicted"}


def test_schedules_predict_only_what_they_must():
    assert predicted("tapered_drive") == predicted("horizontal_cell") == predicted("phototransduction") == set()
    assert predicted("graded_pair") == {"v"}  # for the instant gate
    assert predicted("bleaching") == {"r", "b"}  # each reads itself
    assert len(predicted("calcium_adaptation")) <= 1


@pytest.mark.parametrize(("precision", "exponentials", "divisions"), [("float64", 1, 2), ("float32", 1, 4)])
@pytest.mark.parametrize("cell", ["hodgkin_huxley", "traub_miles"])
def test_rates_share_exponentials_and_divisions(cell, precision, exponentials, divisions):
    program = compiled(axons(cell=cell), **{"run.precision": precision}).program
    operations = Counter(statement.op for statement in program.kernels[0].statements)
    assert (operations["bounded_exp"], operations["exp"], operations["div"]) == (exponentials, 0, divisions)


def test_a_textbook_copy_costs_no_more_than_the_built_in_cell():
    channels = load_config(REFERENCE / "calcium_adaptation.yaml").document.data["network"]["cells"]["adapting"][
        "channels"
    ]
    copy = own_cells({"channels": {name: channels[name] for name in ("na", "k", "leak")}})
    assert compiled(copy).program.cost <= 1.02 * compiled(axons()).program.cost


def test_values_sizes_step_and_seed_stay_out_of_the_source():
    changes = {"run.dt": 0.05, "run.seed": 4, "populations.exc.size": 123, "synapses.ampa.tau": 3}
    changes |= {"populations.exc.parameters.vt": -60, "populations.exc.spike.threshold": 0}
    assert source(ROOT / "configs/cobahh.yaml", **changes) == source(ROOT / "configs/cobahh.yaml")


@pytest.mark.parametrize(("precision", "suffix"), [("float64", "pd"), ("float32", "ps")])
def test_the_kernel_uses_packed_instructions_of_its_own_precision_only(precision, suffix):
    if "+sse2" not in native.host()[1]:
        pytest.skip("reads x86 assembly")
    plan = planned(ROOT / "configs/cobahh.yaml", **{"run.precision": precision})
    program, tiles = Program(plan, initial_state(plan), 1), cut_tiles(plan, 1)
    step = Binder(program, tiles, {}, np.zeros(32, int)).task(*program.cells["exc"].compute("last"), tiles[0])
    arithmetic = re.findall(
        r"\tv?(?:add|sub|mul|div|fn?m(?:add|sub)\d+)([ps][sd])\t", native.assembly(step.packed.form, plan.target)
    )
    others = [found for found in arithmetic if found != suffix]
    assert len(arithmetic) > 100 and others in ([], ["s" + suffix[1]])  # one constant is scaled ahead of a loop


def test_users_names_never_reach_the_source():
    name = 'x"); import os #'
    network = axons(1, [{"poisson": {"rate": 1, "synapse": name, "weight": 1}}])
    network["synapses"] = {name: {"kind": "exponential", "tau": 1, "reversal": 0}}
    text = source(network)
    assert "store(" in text and "import" not in text and '"' not in text


def test_a_limit_that_is_moved_past_a_sum_still_holds():
    starts = np.linspace(-3, 3, 7)
    filters = {"x": {"tau": 1, "input": "x"}, "y": {"tau": 1, "input": "sin(min(x*x, 2.5) - 1)"}}
    network = own_cells({"filters": filters}, 7, initial={"x": starts, "y": 0})
    fused = fuse_multiply_adds(compiled(network).program.kernels[0]).statements
    assert any(op == "min" and xs[1] == 1.5 and fused[xs[0]].op == "fma" for op, xs, _ in fused)
    result = hhstream.run({"network": network, "run": {"duration": 40}, "record": traces("y")})
    np.testing.assert_allclose(
        result.trace("cells", "y").values[-1], np.sin(np.minimum(starts**2, 2.5) - 1), atol=1e-12
    )


def first_values(network, *variables):
    result = hhstream.run({"network": network, "run": {"duration": 0.025}, "record": traces(*variables)})
    return np.array([result.trace("cells", name).values[0] for name in variables])


def test_cells_start_at_rest_or_at_the_steady_state_given_what_is_named():
    names = ("v", "na.m", "na.h", "k.n")
    np.testing.assert_allclose(first_values(axons(), *names)[:, 0], hh_state(), rtol=1e-9)
    np.testing.assert_allclose(first_values(axons(initial={"v": -70}), *names)[:, 0], hh_state(-70), rtol=1e-12)
    v = brentq(lambda v: hh_derivative([*hh_state(v)[:3], 0.5], 0)[0], -80, -60)
    np.testing.assert_allclose(
        first_values(axons(initial={"k.n": 0.5}), *names)[:, 0], [*hh_state(v)[:3], 0.5], rtol=1e-9
    )


def test_only_cells_with_no_stable_rest_start_at_minus_65():
    network = axons(2, parameters={"leak.reversal": [-60, 0]})  # the second is worth 16 uA/cm2, and fires
    rest = brentq(lambda v: hh_derivative(hh_state(v), 0.3 * -5.6)[0], -80, -60)
    with pytest.warns(hhstream.HHStreamWarning, match="1 of the cells of 'cells' have no stable rest"):
        np.testing.assert_allclose(
            first_values(network, "v", "k.n"), [[rest, -65], [hh_state(rest)[3], hh_state(-65)[3]]]
        )


def test_a_guess_picks_among_steady_states():
    for guess in (2, -0.5):
        cell = {"filters": {"y": {"tau": 1, "input": "tanh(2*y)", "guess": guess}}}
        expected = np.sign(guess) * brentq(lambda y: np.tanh(2 * y) - y, 0.5, 2)
        assert first_values(own_cells(cell), "y") == pytest.approx(expected)


def test_the_horizontal_cell_rests_where_its_author_says():
    calcium = hhstream.run(ROOT / "configs/horizontal_cell.yaml").trace("retina", "calcium").values[:39, 0]
    np.testing.assert_allclose(calcium, 14.12579, atol=6e-6)
