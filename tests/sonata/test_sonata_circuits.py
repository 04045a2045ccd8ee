"""SONATA circuits: their connections, inputs and poses, and the commands that take them."""

import json
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from sonata_files import INTEGRATOR, Circuit, clamp, edge, mixed_circuit, node, report, write_table
from support import assert_identical, command, contents

import hhstream
from hhstream.config.loading import load_config
from hhstream.formats.sonata import clamps, connections, edges
from hhstream.network.build import build_network, plan_network
from hhstream.network.parts import Share


def drawn(circuit, source="drive"):
    """Return the connections from a population, without simulating."""
    (projection,) = [x for x in plan_network(load_config(circuit.write())).projections if x.ends[0] == source]
    return projection.table()


def integrators(folder, size):
    circuit = Circuit(folder)
    circuit.simulation["run"]["dt"] = 0.005
    circuit.node_types = {1: INTEGRATOR}
    circuit.nodes = [node(number, 1) for number in range(size)]
    circuit.files |= {"excite.json": {"sign": 1}, "inhibit.json": {"sign": -1}}
    circuit.edge_types = {
        1: {"dynamics_params": "excite.json", "delay": 1.0},
        2: {"dynamics_params": "inhibit.json", "delay": 1.0},
    }
    return circuit


def exact_integrator(events, tau=12.0, refractory=3.0):
    """Return the spikes of an IntFire1 that gets these (time, weight)."""
    level, last, spikes = 0.0, 0.0, []
    for time, weight in sorted(events):
        if not spikes or time > spikes[-1] + refractory:
            level, last = level * np.exp((last - time) / tau) + weight, time
            if level > 1:
                level = 0.0
                spikes.append(time)
    return spikes


def test_an_intfire1_fires_within_a_step_or_two_of_the_exact_time(tmp_path):
    circuit = integrators(tmp_path, 2)
    circuit.spikes = {0: [2.01, 4.33, 5.5, 9.02, 11.57, 20.11, 23.3, 25.04, 40.0], 1: [21.0]}
    circuit.nodes[1] |= {"dynamics_params/tau": 0.002}
    circuit.edges["drive"] = [
        edge(0, 0, 1, syn_weight=0.3, nsyns=2),
        edge(1, 0, 2, syn_weight=0.15, nsyns=3),
        edge(0, 1, 1, syn_weight=0.72),
    ]
    trains = hhstream.run(circuit.write()).spikes("cells").trains()
    first = exact_integrator([(time + 1, 0.6) for time in circuit.spikes[0]] + [(22.0, -0.45)])
    second = exact_integrator([(time + 1, 0.72) for time in circuit.spikes[0]], tau=2.0)
    assert len(first) == 3 and len(second) == 2
    assert trains[0] == pytest.approx(first, abs=0.05)
    assert trains[1] == pytest.approx(second, abs=0.05)


def test_results_keep_node_ids_that_have_gaps(tmp_path):
    circuit = integrators(tmp_path, 0)
    circuit.nodes = [node(7, 1), node(2, 1)]
    circuit.edges["drive"] = [edge(2, 7, 1, syn_weight=2.0)]
    with pytest.warns(hhstream.HHStreamWarning, match="6 of the ids 0 to 7"):
        result = hhstream.run(circuit.write())
    assert result.spikes("cells").cells.tolist() == [7]
    assert hhstream.analyze(result, by="model_type").populations["cells: point_neuron"]["rate_hz"] == 10


def test_spikes_come_from_text_for_a_node_set_and_by_replay(tmp_path):
    circuit = integrators(tmp_path, 3)
    circuit.edges = {"drive": [edge(number, number, 1, syn_weight=2.0) for number in range(3)]}
    (tmp_path / "in.csv").write_text("timestamps population node_ids\n5.0 other 0\n9.0 other 1\n13.0 other 2\n")
    circuit.simulation["node_sets"] = {"ends": ["first", "last"], "first": {"tuning_angle": 0}}
    circuit.simulation["node_sets"]["last"] = {"population": "drive", "node_id": [2]}
    circuit.simulation["inputs"]["drive"] |= {"module": "csv", "input_file": "in.csv", "node_set": "ends"}
    circuit.simulation["inputs"]["again"] = {
        "input_type": "replay_spikes",
        "module": "replay",
        "spikes_file": "in.h5",
        "target_node_set": [1],
        "edges": {"edges_file": "circuit/edges.h5", "edge_types_file": "circuit/edges.csv"},
    }
    trains = hhstream.run(circuit.write()).spikes("cells").trains()
    for train, expected in zip(trains, [[6.0], [7.2, 23.7], [14.0]], strict=True):
        assert train == pytest.approx(expected, abs=0.05)


def test_drawn_places_are_in_proportion_to_the_length_within_the_range(tmp_path):
    circuit = Circuit(tmp_path)
    circuit.files["shape.swc"] = "1 1 0 0 0 10 -1\n2 3 0 -10 0 1 1\n3 3 0 -100 0 1 2\n4 4 0 10 0 1 1\n5 4 0 100 0 1 4\n"
    circuit.edge_types[1] |= {"target_sections": "['somatic', 'basal']", "distance_range": "[5.0, 37.0]"}
    circuit.edges["drive"] = [edge(0, 0, 1, syn_weight=0.001, nsyns=20_000)]
    places, counts = np.unique(drawn(circuit).places, return_counts=True)
    # From the soma's start: the soma spans 0 to 20 um, and the dendrite's five compartments 10 to 28, 28 to 46, ...
    assert places.tolist() == ["dend[0](0.1)", "dend[0](0.3)", "soma[0](0.5)"]
    assert counts / 20_000 == pytest.approx(np.array([18, 9, 15]) / 42, abs=0.012)


def test_weights_fall_with_the_difference_in_tuning(tmp_path):
    circuit = Circuit(tmp_path)
    circuit.nodes = [node(0, 1, tuning_angle=350.0)]
    circuit.edge_types[1] |= {"weight_function": "gaussianLL", "weight_sigma": 50.0, "syn_weight": 0.01}
    circuit.edges["drive"] = [edge(source, 0, 1, 0, 0.5) for source in range(3)]  # tuned to 0, 70 and 140 degrees
    table = drawn(circuit)
    microsiemens = table.weights * table.areas * 1e-5
    assert microsiemens == pytest.approx(0.01 * np.exp(-np.square(np.array([10, 80, 30]) / 50)))


@pytest.mark.parametrize("is_sorted", [True, False])
def test_edges_are_read_in_blocks_and_each_rank_reads_its_own(tmp_path, monkeypatch, is_sorted):
    circuit = Circuit(tmp_path)
    circuit.nodes = [node(number, 1) for number in range(40)]
    generator = np.random.default_rng(1)
    targets = generator.integers(40, size=300)
    targets = np.sort(targets) if is_sorted else targets
    circuit.edges["drive"] = [edge(n % 3, t, 1, 1, 0.5, syn_weight=0.01, delay=1.0 + n) for n, t in enumerate(targets)]
    monkeypatch.setattr(connections, "_EDGES_IN_A_BLOCK", 20)
    monkeypatch.setattr(edges, "WINDOW", 64)
    table = drawn(circuit)
    rows = table.delays.astype(int) - 1
    assert sorted(rows) == list(range(300))
    assert np.array_equal(table.targets, targets[rows]) and np.array_equal(table.sources, rows % 3)

    read, read_block = [], connections.EdgeReader.block
    monkeypatch.setattr(connections.EdgeReader, "block", lambda self, own: read.extend(own) or read_block(self, own))
    owned = build_network(load_config(circuit.write()), Share(rank=1, ranks=2)).populations["cells"].owned
    assert set(owned) <= set(read) and len(read) <= len(owned) + 4 < 40


def test_angles_and_quaternions_turn_cells_as_the_specification_says(tmp_path):
    circuit = Circuit(tmp_path)
    angles = np.array([[0.3, -2.0, 4.0], [0.5, np.pi / 2, 0.0], [0.0, -np.pi / 2, 1.0]])
    keys = [f"rotation_angle_{axis}axis" for axis in "xyz"]
    circuit.nodes = [node(number, 1, **dict(zip(keys, own, strict=True))) for number, own in enumerate(angles)]
    circuit.nodes.append(node(3, 1, orientation=[0.5, 0.1, -0.7, 0.5], positions=[1.0, 2.0, 3.0]))
    network = plan_network(load_config(circuit.write()))
    ours = Rotation.from_euler("xyz", network.populations["cells"].branched.rotations).as_matrix()
    assert ours[:3] == pytest.approx(Rotation.from_euler("zyx", angles[:, ::-1]).as_matrix(), abs=1e-7)
    assert ours[3] == pytest.approx(Rotation.from_quat([0.1, -0.7, 0.5, 0.5]).as_matrix())
    assert network.positions["cells"].points.tolist() == [[0, 0, 0]] * 3 + [[1, 2, 3]]


def test_a_node_takes_an_attribute_from_its_group_before_its_type(tmp_path):
    circuit = Circuit(tmp_path)
    circuit.files["ball.swc"] = "1 1 0 0 0 10 -1\n"
    circuit.nodes = [node(0, 1), node(1, 1, morphology=1), node(2, 1, dL=1000.0)]
    config = circuit.write()
    with h5py.File(tmp_path / "circuit" / "cells.h5", "a") as file:
        file["nodes/cells/1/@library/morphology"] = ["shape", "ball"]
    rows = [{"population": name, "node_type_id": 1, **circuit.node_types[1]} for name in ("other", "cells")]
    write_table(tmp_path / "circuit" / "cells.csv", [rows[0] | {"morphology": "absent"}, rows[1]])
    cells = plan_network(load_config(config)).populations["cells"].branched.cells
    # The apical dendrite is 174 um long, and the basal ones are 48, 71 and 34 um.
    assert [cells.shapes[anatomy].size for anatomy in cells.anatomy_of] == [1 + 9 + 3 + 3 + 1 + 2, 3, 7]


@pytest.mark.parametrize("kind", ["csv", "nwb", "long"])
def test_a_clamp_holds_each_value_of_its_file(tmp_path, monkeypatch, kind):
    circuit = Circuit(tmp_path)
    nanoamps = np.array([0.0, 0.01, 0.01, -0.02, 0.0])
    every = 10.0
    if kind == "long":
        monkeypatch.setattr(clamps, "_MOST_STEPS", 2)
    if kind == "csv":
        write_table(tmp_path / "steps", [{"timestamps": n * every, "amps": x} for n, x in enumerate(nanoamps)][1:])
        keys = {"input_type": "csv"}
    else:
        with h5py.File(tmp_path / "steps", "w") as file:
            series = file.create_group("epochs/Sweep_4/stimulus/timeseries")
            series["data"], series["starting_time"] = nanoamps * 1e-9, 0.0
            series["starting_time"].attrs["rate"] = 1000 / every
        keys = {"input_type": "allen", "sweep_id": 4}
    circuit.simulation["inputs"] = {"file": clamp("cells", file="steps", **keys)}
    circuit.simulation["reports"] = {"voltage": report("v")}
    from_file = hhstream.run(circuit.write()).trace("cells").values
    delays = (np.arange(len(nanoamps)) * every).tolist()
    circuit.simulation["inputs"] = {
        "list": clamp("cells", amp=list(nanoamps), delay=delays, duration=[every] * len(delays))
    }
    listed = hhstream.run(circuit.write()).trace("cells").values
    assert np.ptp(listed) > 1
    assert from_file == pytest.approx(listed, abs=0.05)


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    config = mixed_circuit(tmp_path_factory.mktemp("mixed")).write()
    with hhstream.run(config, config.with_name("whole.h5")) as result:
        assert all(len(train) for train in result.spikes("cells").trains())
        yield config, result


def test_analyze_and_plot_group_the_cells_by_an_attribute(mixed, tmp_path):
    _, result = mixed
    counts = np.bincount(result.spikes("cells").cells)
    analysis = hhstream.analyze(result, by="kind")
    assert analysis.cells["cells: stubbed"]["spikes"].tolist() == counts[[0, 2]].tolist()
    assert analysis.populations["cells: point"]["rate_hz"] == pytest.approx(counts[[1, 3]].mean() / 0.05)
    assert (
        analysis.populations["cells: stubbed"]["synchrony"]
        == hhstream.analyze(result).populations["cells"]["synchrony"]
    )
    analysis.to_csv(tmp_path / "cells.csv")
    assert [line.split(",")[1] for line in (tmp_path / "cells.csv").read_text().splitlines()[1:]] == list("0213")
    figure = hhstream.plot(result, by="kind", panels="rate,voltage")
    assert {"cells: stubbed", "cells: point"} <= {line.get_label() for line in figure.axes[0].get_children()}
    with pytest.raises(hhstream.InputError, match="Did you mean 'kind'"):
        hhstream.analyze(result, by="kinds")


def test_a_run_resumes_from_its_checkpoint(mixed, tmp_path):
    config, whole = mixed
    hhstream.run(config, tmp_path / "out.h5", overrides={"run.duration": 19}).close()
    with hhstream.run(config, tmp_path / "out.h5", resume=True) as resumed:
        assert_identical(contents(resumed), contents(whole))


@pytest.mark.slow
def test_the_imported_config_names_the_files_and_gives_the_same_result(mixed, tmp_path):
    config, whole = mixed
    assert command("import", config, "-o", tmp_path / "circuit.yaml").returncode == 0
    assert "circuit/edges.h5" in (tmp_path / "circuit.yaml").read_text()
    assert_identical(contents(hhstream.run(tmp_path / "circuit.yaml")), contents(whole))


@pytest.mark.slow
def test_two_ranks_give_the_same_result(mixed, tmp_path):
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent)
    if not launcher:
        pytest.skip("needs MPI")
    config, whole = mixed
    done = command("run", config, "-o", tmp_path / "out.h5", "--json", launcher=[launcher, "-n", "2"])
    assert "2 ranks" in json.loads(done.stdout)["hardware"], done.stderr
    with hhstream.load(tmp_path / "out.h5") as shared:
        assert_identical(contents(shared), contents(whole))


@pytest.mark.slow
def test_check_and_compare_take_a_circuit(mixed):
    config, _ = mixed
    for words in (["check"], ["compare", "--set", "run.duration=20"]):
        done = command(*words, config, cwd=config.parent)
        assert done.returncode == 0 and "cells" in done.stdout, done.stderr
