"""Branched cells, against the closed forms of cable theory."""

import tracemalloc

import numpy as np
import pytest
from support import PASSIVE, REFERENCE, order, own_cells, traces

import hhstream
from hhstream.config.loading import load_config
from hhstream.network.cells.shapes import shape_of

LAMBDA = 1e4 * np.sqrt(1e4 * 2e-4 / 400)  # um, for 10 kOhm cm2, 100 Ohm cm and a diameter of 2 um
INPUT_RESISTANCE = 100 * LAMBDA * 1e-4 / (np.pi * 1e-8) / 1e6  # MOhm, of such a cable with no end


def run(network, duration, record=None, **settings):
    return hhstream.run({"network": network, "run": {"duration": duration, **settings}, "record": record})


def cell(sections, base=PASSIVE, **more):
    return base | {"resistivity": 100, "morphology": {"sections": sections}, **more}


def rod(count, length=LAMBDA, diameter=2, **more):
    return {"length": length, "diameter": diameter, "compartments": count, **more}


def charging(x, t):
    """A sealed cable of one length constant under 0.1 nA at x = 0, above rest (Rall 1969). x and t are in λ and τ."""
    n = np.arange(1, 400)[:, None]
    modes = np.exp(-t) + 2 * np.sum(
        np.cos(n * np.pi * x) * np.exp(-(1 + (n * np.pi) ** 2) * t) / (1 + (n * np.pi) ** 2), axis=0
    )
    return 0.1 * INPUT_RESISTANCE * (np.cosh(1 - x) / np.sinh(1) - modes)


def test_a_passive_cable_is_second_order_in_space(simulate):
    counts, errors = [10, 20, 40], []
    for count in counts:
        network = own_cells(cell({"rod": rod(count)}), 1, [{"current": "0.1 nA", "at": "rod(0)"}])
        v = simulate(network, 4.002, traces(at="rod", every=4), dt=0.002).trace("cells").values[1]
        errors.append(np.abs(v + 65 - charging((np.arange(count) + 0.5) / count, 0.4)).max())
    assert order(counts, errors) == pytest.approx(-2, abs=0.1) and errors[-1] < 5e-3


def test_a_passive_cable_is_second_order_in_time():
    network, steps = own_cells(cell({"rod": rod(1001)}), 1, [{"current": "0.1 nA", "at": "rod(0)"}]), [0.4, 0.2, 0.1]
    errors = [
        run(network, 4 + dt, traces(at="rod(0.5)"), dt=dt).trace("cells").values[-1, 0] + 65 - charging(0.5, 0.4)[0]
        for dt in steps
    ]
    assert order(steps, np.abs(errors)) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize(("size", "precision"), [(1, "float64"), (11, "float64"), (11, "float32")])
def test_a_tree_that_obeys_the_three_halves_rule_is_one_cylinder(simulate, size, precision):
    sections = {"trunk": rod(40, LAMBDA / 2)}
    for name, share in [("thick", 0.7), ("thin", 0.3)]:
        diameter = 2 * share ** (2 / 3)
        sections[name] = rod(40, LAMBDA / 2 * np.sqrt(diameter / 2), diameter, parent="trunk")
    scales = np.arange(1, size + 1) / size
    network = own_cells(cell(sections), size, [{"current": [f"{0.1 * x} nA" for x in scales], "at": "trunk(0)"}])
    v = simulate(network, 4.01, traces(at="all", every=4), dt=0.01, precision=precision).trace("cells").values[1]
    x = (np.append(np.arange(80), np.arange(40, 80)) + 0.5) / 80
    np.testing.assert_allclose(v.reshape(size, -1) + 65, np.outer(scales, charging(x, 0.4)), atol=2e-3)


@pytest.mark.parametrize(
    "stimulus",
    [
        {"current": "0.05 nA"},
        {"clamp": {"voltage": -30}},
        {"current": {"pulses": {"amplitude": "50 pA", "width": 9, "period": 10}}},
    ],
)
@pytest.mark.parametrize("start", [1, 1.03])
def test_a_jump_in_a_thin_compartment_does_not_ring(stimulus, start):
    network = own_cells(cell({"rod": rod(101, 200, 0.5)}), 1, [stimulus | {"at": "rod(0.5)", "start": start}])
    v = run(network, 4, traces(at=["rod(0.5)", "rod(0.51)"]), dt=0.1).trace("cells", start=1.3).values
    assert np.abs(np.diff(v, 3, axis=0))[8:].max() < 0.002 * np.ptp(np.append(v, -65))


@pytest.mark.parametrize("megaohms", [0, 50])
def test_a_clamp_supplies_the_current_of_the_whole_cable(megaohms):
    network = own_cells(
        cell({"rod": rod(200)}), 1, [{"clamp": {"voltage": -45, "resistance": megaohms}, "at": "rod(0)"}]
    )
    density = (
        run(network, 150, traces("clamp.current", at="rod(0)"), dt=0.1).trace("cells", "clamp.current").values[-1, 0]
    )
    resistance = INPUT_RESISTANCE * np.cosh(1 - 1 / 400) / np.sinh(1) + megaohms
    assert density * 2 * np.pi * LAMBDA / 200 * 1e-5 == pytest.approx(20 / resistance, rel=1e-3)


def test_a_cell_starts_at_the_rest_of_the_whole():
    sections = {"soma": rod(1, 20, 20), "dend": rod(9, parent="soma")}
    branched = cell(
        sections,
        {"extends": "hodgkin_huxley"},
        regions={"dend": {"leak.reversal": "-70 - distance/50", "na.conductance": 0}},
    )
    v = run(own_cells(branched, 7), 20, traces(at="all")).trace("cells").values
    assert np.ptp(v[0]) > 3 and np.abs(v - v[0]).max() < 1e-6


def test_channels_exist_only_where_a_region_has_them():
    branched = cell(
        {"soma": rod(1, 20, 20), "dend": rod(9, parent="soma")},
        {"extends": "hodgkin_huxley"},
        regions={"dend": {"na.conductance": 0}},
    )
    assert run(own_cells(branched), 1, traces("k.n", at="all")).trace("cells", "k.n").values.shape[1] == 10
    with pytest.raises(hhstream.InputError, match=r"no variable 'na.m' in all these compartments"):
        run(own_cells(branched), 1, traces("na.m", at="dend(0.5)"))


@pytest.mark.parametrize(("scatter", "share"), [("length", 0.5), ("area", 0.8)])
def test_synapses_are_scattered_over_a_region(scatter, share):
    sections = {
        "soma": rod(1, 20, 20),
        "thick": rod(3, 100, 4, parent="soma", region="tree"),
        "thin": rod(7, 100, 1, parent="soma", region="tree"),
    }
    network = own_cells(cell(sections), 9) | {
        "synapses": {"kick": {"kind": "exponential", "tau": 0.5, "current_based": True}}
    }
    network["cells"]["own"] = network["cells"]["own"] | {"channels": {"leak": {"conductance": 0, "reversal": 0}}}
    network["populations"]["cells"]["initial"] = {"v": -65}
    network["populations"]["source"] = {"spike_times": [[1]] * 400}
    network["projections"] = [
        {
            "source": "source",
            "target": "cells",
            "synapse": "kick",
            "connect": "all_to_all",
            "weight": "1 pA",
            "at": "tree",
            "scatter": scatter,
        }
    ]
    result = run(network, 30, traces())
    assert np.char.startswith(result.connections("source", "cells").places, "thick").mean() == pytest.approx(
        share, abs=0.03
    )
    np.testing.assert_allclose(result.trace("cells").values[-1] + 65, 400 * 0.5 / (np.pi * 900 * 0.01), rtol=1e-4)


def test_gap_junctions_at_a_place_and_instant_gates_are_second_order():
    sections = {"soma": rod(1, 20, 20), "dend": rod(5, 100, 1.5, parent="soma")}
    network = own_cells(cell(sections, {"extends": "wang_buzsaki"}), 2, [{"current": ["60 pA", "0 pA"], "start": 0.51}])
    network |= {"synapses": {"gap": {"kind": "gap"}}}
    network["projections"] = [
        {
            "source": "cells",
            "target": "cells",
            "synapse": "gap",
            "connect": {"pairs": [[0, 1]]},
            "weight": "3 nS",
            "at": "dend(1)",
            "source_at": "dend(1)",
        }
    ]
    # The same two cells as one reduced model, in which the junction is a coupling like any other.
    half_soma, half_dendrite = 100 * 10 / (np.pi * 100) / 1e5, 100 * 10 / (np.pi * 0.75**2) / 1e5  # GOhm
    areas = [400 * np.pi, *[30 * np.pi] * 10, 400 * np.pi]
    couplings = [1 / (half_soma + half_dendrite), *[0.5 / half_dendrite] * 4]
    lumps = {"0": {"area": areas[0]}}
    lumps |= {
        str(n): {"area": areas[n], "parent": str(n - 1), "coupling": g}
        for n, g in enumerate([*couplings, 3, *couplings[::-1]], start=1)
    }
    chain = {"extends": "wang_buzsaki", "morphology": {"compartments": lumps}}
    exact = (
        run(
            own_cells(chain, 1, [{"current": "60 pA", "start": 0.51}]), 12, traces(at=["0", "11"], every=0.1), dt=0.0002
        )
        .trace("cells")
        .values
    )
    steps = [0.01, 0.005, 0.0025]
    errors = [np.abs(run(network, 12, traces(every=0.1), dt=dt).trace("cells").values - exact).mean() for dt in steps]
    assert exact.max() > 0 and order(steps, errors) > 1.8


def test_membrane_currents_and_the_extracellular_potential(tmp_path):
    record = traces("membrane.current", at="all", every=0.5)
    record["traces"][0]["population"] = "neurons"
    electrodes = np.array([[30.0, 10, 20], [-50, 200, 5]])
    record["traces"].append({"population": "neurons", "electrodes": electrodes, "cells": [1], "every": 0.5})
    result = hhstream.run(REFERENCE / "traced_cell.yaml", overrides={"run.duration": 8, "record": record})
    config = load_config(REFERENCE / "traced_cell.yaml")
    shape = shape_of(config.network.cells["neuron"], config.place / "network" / "cells" / "neuron")
    nanoamps = result.trace("neurons", "membrane.current", cells=1).values * shape.areas * 1e-5
    np.testing.assert_allclose(nanoamps.sum(axis=1), 0.9 * (np.arange(16) >= 5), atol=1e-8)
    lfpykit = pytest.importorskip("lfpykit")
    geometry = lfpykit.CellGeometry(*np.moveaxis(shape.ends, 2, 0), 2 * shape.radii)
    matrix = lfpykit.LineSourcePotential(geometry, *electrodes.T, sigma=0.3).get_transformation_matrix()
    np.testing.assert_allclose(
        result.trace("neurons", "extracellular").values, nanoamps @ matrix.T, rtol=1e-6, atol=1e-12
    )


def test_libsonata_reads_a_compartment_report(tmp_path):
    libsonata = pytest.importorskip("libsonata")
    changes = {"run.duration": 6, "record.traces.0.at": ["soma", "dend"]}
    with hhstream.run(REFERENCE / "ball_and_stick.yaml", tmp_path / "out.h5", overrides=changes) as result:
        ours = result.trace("neurons", cells=1)
    frames = libsonata.ElementReportReader(str(tmp_path / "out.h5"))["neurons"].get(node_ids=[1])
    np.testing.assert_array_equal(frames.data, ours.values)
    assert np.array(frames.ids).tolist() == [[1, 0]] + [[1, 1]] * 21 and ours.places[11] == "dend(0.5)"


def test_compare_tells_the_errors_of_the_step_and_of_the_compartments():
    def spikes(count):
        changes = {"cells.neuron.morphology.sections.dend.compartments": count, "run.dt": 0.003125, "run.duration": 30}
        return hhstream.run(REFERENCE / "ball_and_stick.yaml", overrides=changes).spikes("neurons").times

    comparison = hhstream.compare(REFERENCE / "ball_and_stick.yaml", dt=[0.05, 0.025], duration=30)
    assert comparison.reference["method"] == "modified_tustin" and comparison.rows[1]["order"] == pytest.approx(
        2, abs=0.2
    )
    assert comparison.reference["compartments"]["error_ms"] == pytest.approx(
        np.abs(spikes(21) - spikes(567)).mean(), rel=0.15
    )
    assert "The size of the compartments adds" in repr(comparison)


def test_a_classic_compartment_takes_at_most_100_bytes():
    def config(size):
        network = own_cells(
            cell({"rod": rod(1000, diameter=[3, 1])}, {"extends": "hodgkin_huxley"}),
            size,
            [{"current": "0.1 nA"}],
            initial={"v": -65},
        )
        return {"network": network, "run": {"duration": 1, "threads": 1}}

    hhstream.run(config(16))
    tracemalloc.start()
    with hhstream.Simulation(config(256)) as simulation:
        simulation.advance(0.1)
        assert tracemalloc.get_traced_memory()[0] / 256_000 <= 100
    tracemalloc.stop()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"run.method": "rk4"}, "rk4 cannot take the axial currents of 'neurons'"),
        ({"populations.neurons.spike.reset.v": -65}, "a reset cannot be combined with a morphology"),
        ({"inputs.0.at": "dnd(0.5)"}, "no section or region 'dnd'. Did you mean 'dend'"),
        ({"inputs.0.at": "dend(1.5)"}, "expected a place such as"),
        ({"cells.neuron.morphology.sections.soma.parent": "dend"}, "the root, has no parent"),
        ({"cells.neuron.regions.dend": {"na.conductanse": 1}}, "has a parameter 'na.conductanse'. Did you mean"),
        ({"populations.neurons.area": 100}, "has its own area"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(hhstream.InputError, match=message):
        hhstream.run(REFERENCE / "ball_and_stick.yaml", overrides=changes)
