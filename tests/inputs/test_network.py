"""Connection rules, distributions, and values from files."""

import numpy as np
import pytest
from scipy import stats
from support import axons

import hhstream
from hhstream.config.loading import load_config
from hhstream.network.build import build_network
from hhstream.network.connections import rows
from hhstream.network.parts import Share


def build(network, share=None, **run):
    return build_network(load_config({"network": network, "run": {"duration": 1, **run}}), share)


def wired(connect, sources, targets=None, kind="exponential", **projection):
    network = axons(sources)
    if targets is not None:
        network["populations"]["others"] = {"size": targets, "cell": "hodgkin_huxley", "area": 1000}
    network["synapses"] = {"s": {"kind": kind} | ({} if kind == "gap" else {"tau": 1, "reversal": 0})}
    target = "cells" if targets is None else "others"
    network["projections"] = [
        {"source": "cells", "target": target, "synapse": "s", "connect": connect, "weight": 1} | projection
    ]
    return network


def edges(network, share=None):
    """Rows of source, target, weight and delay."""
    built = build(network, share)
    (pathway,) = built.pathways
    sources = np.repeat(np.arange(len(pathway.starts) - 1), np.diff(pathway.starts))
    first = built.populations[network["projections"][0]["target"]].owned.start
    return np.column_stack(np.broadcast_arrays(sources, pathway.targets[:] + first, pathway.weight, pathway.delay))


def matrix(connect, sources, targets=None, **projection):
    counts = np.zeros((sources, targets or sources), int)
    np.add.at(counts, tuple(edges(wired(connect, sources, targets, **projection))[:, :2].astype(int).T), 1)
    return counts


@pytest.mark.parametrize("full", ["all_to_all", {"probability": 1}])
def test_the_ends_of_the_probability_range(full):
    np.testing.assert_array_equal(matrix(full, 4, 4), np.ones((4, 4)))
    np.testing.assert_array_equal(matrix(full, 4), 1 - np.eye(4))
    np.testing.assert_array_equal(matrix(full, 4, autapses=True), np.ones((4, 4)))
    assert not matrix({"probability": 0}, 4, 4).any() and not matrix(full, 1).any()


@pytest.mark.parametrize("p", [0.02, 0.9])
def test_probability_gives_binomial_degrees(p):
    counts = matrix({"probability": p}, 900)
    assert counts.max() == 1 and not np.trace(counts)
    assert stats.binomtest(int(counts.sum()), 900 * 899, p).pvalue > 1e-3
    for degrees in (counts.sum(axis=0), counts.sum(axis=1)):
        assert degrees.var() == pytest.approx(899 * p * (1 - p), rel=0.15)


@pytest.mark.parametrize("degree", [0, 20, 250, 299])
@pytest.mark.parametrize(("rule", "axis"), [("in_degree", 0), ("out_degree", 1)])
def test_fixed_degrees(rule, axis, degree):
    counts = matrix({rule: degree}, 300)
    assert np.all(counts.sum(axis=axis) == degree) and counts.max() <= 1 and not np.trace(counts)
    assert counts.sum(axis=1 - axis).var() == pytest.approx(degree * (1 - degree / 299), rel=0.3)


def test_repeats_are_made_only_on_request():
    assert np.all(matrix({"in_degree": 10}, 3, 5, multapses=True).sum(axis=0) == 10)
    np.testing.assert_array_equal(matrix({"pairs": [[1, 1], [0, 1], [0, 1]]}, 2), [[0, 2], [0, 1]])
    with pytest.raises(hhstream.InputError, match="impossible"):
        build(wired({"in_degree": 1}, 1, multapses=True))


def test_listed_weights_follow_their_connections():
    pairs = {"pairs": [[1, 2], [0, 1], [1, 0]]}
    got = edges(wired(pairs, 2, 3, weight=["10 nS", 2, "3 mS/cm2"], delay=[4, "5000 us", 6]))
    np.testing.assert_array_equal(got, [[0, 1, 2, 5], [1, 0, 3, 6], [1, 2, 1, 4]])
    np.testing.assert_array_equal(
        edges(wired("all_to_all", 2, 2, weight=[1, 2, 3, 4]))[:, :3], [[0, 0, 1], [0, 1, 2], [1, 0, 3], [1, 1, 4]]
    )


@pytest.mark.parametrize("connect", [{"probability": 0.05}, {"in_degree": 7}, {"out_degree": 7}])
def test_processes_that_each_build_a_share_build_the_same_network(connect):
    network = wired(connect, 700, weight={"uniform": {"low": 0, "high": 1}})
    parts = np.concatenate([edges(network, Share(rank, 3)) for rank in range(3)])
    np.testing.assert_array_equal(parts[np.lexsort(parts.T[1::-1])], edges(network))


@pytest.mark.parametrize(
    ("connect", "low", "high"),
    [({"probability": 0.5}, 2300, 2650), ({"probability": 1}, 4950, 4950), ({"in_degree": 99}, 4950, 4950)],
)
def test_gap_rules_consider_each_pair_once(connect, low, high):
    (coupling,) = build(wired(connect, 100, kind="gap")).couplings
    weights = np.zeros((100, 100))
    np.add.at(weights, (np.repeat(np.arange(100), np.diff(coupling.starts)), coupling.sources), coupling.weights)
    assert np.array_equal(weights, weights.T) and weights.max() == 1 and low <= weights.sum() / 2 <= high


def test_all_to_all_coupling_stores_no_connections():
    (coupling,) = build(wired("all_to_all", 200_000, kind="gap")).couplings
    assert len(coupling.sources) == 0 and np.all(coupling.total == 199_999)


@pytest.mark.parametrize(
    ("written", "distribution"),
    [
        ({"normal": {"mean": "-0.06 V", "sd": 5}}, stats.norm(-60, 5)),
        ({"normal": {"mean": 0, "sd": 2, "min": -1, "max": 5}}, stats.truncnorm(-0.5, 2.5, scale=2)),
        ({"normal": {"mean": 0, "sd": 1, "min": 9}}, stats.truncnorm(9, np.inf)),
        ({"lognormal": {"mean": 3, "sd": 4}}, stats.lognorm(np.sqrt(np.log(25 / 9)), scale=9 / 5)),
        ({"uniform": {"low": -3, "high": 5}}, stats.uniform(-3, 8)),
    ],
)
def test_distributions(written, distribution):
    population = build(axons(20_000, parameters={"leak.reversal": written}, initial={"v": -65})).populations["cells"]
    assert stats.kstest(population.parameters["leak.reversal"], distribution.cdf).pvalue > 1e-3
    assert np.ndim(population.parameters["na.conductance"]) == 0


EDGES = [[0, 1, 0.15, 1.25], [1, 0, 0.025, 2]]


@pytest.mark.parametrize(
    "text",
    [
        "source,target,weight,delay\n0,1,0.15,1.25\n1,0,0.025,2",
        "Source, Target, Weight (nS), Delay [s]\r\n0, 1, 1.5, 0.00125\r\n1, 0, 0.25, 2e-3\r\n",
        "My edges;;;\n\nsource;target;weight_nS;delay / µs\n0;1;1,5;1250\n;;;\n1;0;0,25;2000\n",
        "Edges, version 2\ndelay\tweight\tsource\ttarget\tnote\n1.25\t0.15\t0\t1\ta, b\n2\t.025\t1.0\t0\t\n",
        '# made by a script\n,"source","target","weight","delay"\n0,"0","1","0.15","1.25"\n1,1,0,0.025,2,\n',
        "SOURCE,TARGET,WEIGHT (NS),DELAY (S)\n0,1,1.5,0.00125\n#0,0,1,1\n1,0,0.25,0.002\n",
        "SOURCE,TARGET,WEIGHT (MS/CM2),DELAY (MS)\n0,1,0.15,1.25\n########\n1,0,0.025,2\n",
        "sep=;\nsource;target;weight;delay\n0;1;0.15;1.25\n1;0;0.025;2\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_edge_files_as_people_write_them(text, encoding, tmp_path):
    (tmp_path / "edges.csv").write_bytes(text.encode(encoding))
    np.testing.assert_allclose(edges(wired({"file": tmp_path / "edges.csv"}, 2, 2, weight=None)), EDGES, rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("source,target,weight\n0,1,1\n0,2,1", ":3: 2 is not a cell of 'others'"),
        ("source,target,weight\n0,0.5,1", ":2: 0.5 is not a cell"),
        ("source,target,weight\n0,1,nan", ":2: column 'weight': expected a finite number"),
        ("source,target,weight\n0,1,\n1,1,2", ":2: column 'weight': .* found nothing"),
        ("source,target,weight\n0,1,1,5", ":2: 4 fields, but the header has 3"),
        ("source,target,weight,delay\n0,1,1,-1", ":2: a delay cannot be negative"),
        ("source;target;weight\n0;1;1.234\n1;1;0,5", ":2: cannot tell the decimal mark of '1.234'"),
        ("source;target;weight\n0;1;1.234", ":2: cannot tell the decimal mark"),
        ("source,target,weight,dealy\n0,1,1,1", ":1: unknown column 'dealy'. Did you mean 'delay'"),
        ("source,target,weight (furlong)\n0,1,1", ":1: .*unknown unit"),
        ("pre,post,weight\n0,1,1", ":1: no column 'source'"),
        ("0,1,1\n1,0,1", ":1: expected a header"),
        ("source,target,weight\n#DIV/0!,1,1\n1,0,1", ":2: column 'source': .* found '#DIV/0!'"),
        ("source,target,weight\n1,0,1\n#N/A,1,1", ":3: column 'source': .* found '#N/A'"),
        ("source,target,weight\n1,0,1\n####,1,1", ":3: column 'source': .* found '####'"),
    ],
)
def test_a_bad_edge_file_is_refused_by_line(text, message, tmp_path):
    (tmp_path / "edges.csv").write_text(text)
    with pytest.raises(hhstream.InputError, match=f"edges.csv{message}"):
        build(wired({"file": tmp_path / "edges.csv"}, 2, 2, weight=None))


def test_values_and_spike_trains_from_files(tmp_path):
    (tmp_path / "cells.csv").write_text("name,Rest (V)\na,-0.05\nb,-0.06\n")
    (tmp_path / "one.csv").write_text("area\n100,5\n200,25\n")
    (tmp_path / "spikes.csv").write_text("Time (s),Cell\n0.002,2\n0.001,0\n")
    np.save(tmp_path / "v.npy", [-70, -71])
    leak = {"leak.reversal": {"file": tmp_path / "cells.csv", "column": "rest"}}
    network = axons(
        2, parameters=leak, initial={"v": {"file": tmp_path / "v.npy"}}, area={"file": tmp_path / "one.csv"}
    )
    network["populations"]["cue"] = {"spike_times": {"file": tmp_path / "spikes.csv"}}
    built = build(network)
    cells = built.populations["cells"]
    np.testing.assert_allclose(
        [cells.parameters["leak.reversal"], cells.initial["v"], cells.area], [[-50, -60], [-70, -71], [100.5, 200.25]]
    )
    assert built.sizes["cue"] == 3
    np.testing.assert_array_equal(built.sources["cue"].trains.between(0, 9), [[1, 2], [0, 2]])


@pytest.mark.parametrize("values", [0, 2])
@pytest.mark.parametrize(("limit", "width"), [(2**16, 2), (2**16 + 1, 3), (2**24, 3), (2**24 + 1, 4), (2**31, 4)])
def test_rows_come_out_as_a_stable_sort_would_give_them(values, limit, width, monkeypatch):
    """With batches and ranges this small, it takes the path of a very large network."""
    monkeypatch.setattr(rows, "_LEAST_BATCH", 1)
    monkeypatch.setattr(rows, "_CONNECTIONS_A_RANGE", 1000)
    rng = np.random.default_rng(0)
    sources = np.where(rng.random(9000) < 0.6, 7, rng.integers(60, 300, 9000))  # one long row, and some empty ranges
    columns = [sources, np.sort([*rng.integers(0, limit, 8999), limit - 1]), *rng.random((values, 9000))]
    blocks = ([column[at : at + 70] for column in columns] for at in range(0, 9100, 70))
    starts, targets, tables = rows.sort_into_rows(blocks, (300, limit), 9000, values)
    assert targets.width == width
    order = np.argsort(sources, kind="stable")
    np.testing.assert_array_equal(starts, np.searchsorted(sources[order], np.arange(301)))
    for table, column in zip([targets[:], *tables], columns[1:], strict=True):
        np.testing.assert_array_equal(table, column[order].astype(table.dtype))
