"""Tables as pandas, NumPy, R and people write them, and numbers with the units of other libraries."""

import numpy as np
import pytest
from support import axons, capacitors, own_cells, traces

import hhstream
from hhstream import resources
from hhstream.analysis.sweep import parse_variation
from hhstream.config.loading import load_config
from hhstream.config.tables import CsvTable
from hhstream.network.build import build_network


def run(network, duration=1, record=None):
    return hhstream.run({"network": network, "run": {"duration": duration}, "record": record})


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "data.csv").write_text(text)
        return tmp_path / "data.csv"

    return save


@pytest.mark.parametrize(
    "text",
    [
        ",time,current\n0,0,5\n1,10,5\n",
        "Unnamed: 0,time,current\n0,0,5\n1,10,5\n",
        "index,time,current\n0,0,5\n1,10,5\n",
        '"","time","current"\n"1",0,5\n"2",10,5\n',
        '"time" "current"\n"1" 0 5\n"2" 10 5\n',
        '"time","current"\n"1",0,5\n"2",10,5\n',
        "# time,current\n0,5\n10,5\n",
        "# made by a script\n# time (s) current\n0.0e+00 5.0e+00\n1.0e-02 5.0e+00\n",
        "time,current\ns,nA/cm2\n0,5000\n0.01,5000\n",
        "time,current\n(ms),(uA/cm2)\n0,5\n10,5\n",
        "time in s,current nA/cm2\n0,5000\n0.01,5000\n",
        "time,current,remarks\n0,5,\n10,5,the end\n",
        "time,phase,current\n0,baseline,5\n10,drug,5\n",
    ],
)
def test_samples_give_both_cells_their_one_column_of_values(text, saved):
    result = run(capacitors(2, [{"current": {"samples": saved(text)}}]), 10, traces("input.current"))
    np.testing.assert_allclose(result.trace("cells", "input.current").values, 5)


@pytest.mark.parametrize(
    "text",
    [
        "# source,target,weight,delay\n0,1,0.25,2\n",
        "source,target,weight,delay\nid,id,uS/cm2,s\n0,1,250,0.002\n",
        "source,target,weight uS/cm2,delay ms,notes\n0,1,250,2,strong\n",
    ],
)
def test_edges(text, saved):
    network = axons(2) | {"synapses": {"s": {"kind": "exponential", "tau": 2, "reversal": 0}}}
    network["projections"] = [{"source": "cells", "target": "cells", "synapse": "s", "connect": {"file": saved(text)}}]
    (pathway,) = build_network(load_config({"network": network, "run": {"duration": 1}})).pathways
    assert (list(pathway.targets[:]), list(pathway.weight), list(pathway.delay)) == ([1], [0.25], [2])


@pytest.mark.parametrize(
    ("separator", "fault", "message"),
    [(",", "1,nan", "finite"), (",", "1,2,3", "3 fields"), (";", "1;2.5", "decimal mark"), (",", "1", "nothing")],
)
def test_a_fault_deep_in_a_long_file_names_its_line(separator, fault, message, saved):
    rows = ["1,2.25" if separator == "," else "1;2,25"] * 400_000
    whole = CsvTable(saved(f"a{separator}b\n" + "\n".join(rows))).read([0, 1])
    assert np.all(whole.values == [1, 2.25]) and np.array_equal(whole.lines, np.arange(2, 400_002))
    rows[1000], rows[390_000] = "", fault
    with pytest.raises(hhstream.InputError, match=f":390002: .*{message}"):
        CsvTable(saved(f"a{separator}b\n" + "\n".join(rows))).read([0, 1])


def test_a_last_letter_that_may_be_a_subscript(saved):
    path = saved("tau_s,g_A\n5,0.5\n7,0.6\n")
    cell = {"parameters": {"tau_s": "1 ms", "tau": "1 ms"}, "channels": {"A": {"conductance": 1, "reversal": -65}}}

    def read(key, column, **more):
        network = own_cells(cell, 2, parameters={key: {"file": path, "column": column, **more}})
        return run(network, record=traces(key)).trace("cells", key).values[0].tolist()

    assert read("tau_s", "tau_s") == read("tau", "tau_s", unit="ms") == [5, 7]
    assert read("A.conductance", "g_A") == [0.5, 0.6]
    assert read("tau", "tau") == read("tau", "tau_s", unit="s") == [5000, 7000]
    with pytest.warns(hhstream.HHStreamWarning, match="'tau_s' .* is read in s"):
        read("tau", "tau_s")


def test_exported_spikes_come_back_by_population(tmp_path):
    trains = {"exc": [[1], [2]], "=inh": [[5], [6], [7]]}
    hhstream.export(run({"populations": {k: {"spike_times": x} for k, x in trains.items()}}, 10), tmp_path / "s.csv")
    file = {"file": tmp_path / "s.csv"}
    back = run({"populations": {"exc": {"spike_times": file}, "b": {"spike_times": file | {"population": "=inh"}}}}, 10)
    assert [list(map(list, back.spikes(name).trains())) for name in ("exc", "b")] == list(trains.values())
    with pytest.raises(hhstream.InputError, match="Say which 'population'"):
        run({"populations": {"other": {"spike_times": file}}})


def test_a_population_that_is_nearly_spelt_right_is_not_dropped_in_silence(saved):
    file = {"file": saved("population,cell,time\ncue,0,0.25\nCue.,1,0.5\nother,2,0.75\n")}
    with pytest.warns(hhstream.HHStreamWarning, match=r"the rows of 'Cue\.' are not read as 'cue'"):
        assert run({"populations": {"cue": {"spike_times": file}}}).spikes("cue").times.tolist() == [0.25]


@pytest.mark.parametrize("first", ["cue,0,", "cue,0", "cue,,0.5"])
def test_a_first_row_that_lacks_a_field_is_no_subtitle(first, saved):
    file = {"file": saved(f"population,cell,time\n{first}\ncue,1,0.5\n")}
    with pytest.raises(hhstream.InputError, match=r"data\.csv:2"):
        run({"populations": {"cue": {"spike_times": file}}})


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("w.csv", "0,0.5\n,\n2,0\n,\n"),
        ("w.mtx", "%%MatrixMarket matrix coordinate real general\n2 2 2\n1 2 0.5\n2 1 2\n"),
    ],
)
def test_a_matrix_saved_on_windows(name, text, tmp_path):
    (tmp_path / name).write_text(text, encoding="utf-16", newline="\r\n")
    network = axons(2) | {"synapses": {"s": {"kind": "exponential", "tau": 1, "reversal": 0}}}
    network["projections"] = [
        {"source": "cells", "target": "cells", "synapse": "s", "connect": {"matrix": tmp_path / name}}
    ]
    assert run(network).connections("cells", "cells").to_sparse().toarray().tolist() == [[0, 0.5], [2, 0]]


def test_a_unit_after_the_last_value():
    assert [value.data for value in parse_variation("x=0.1,0.2,0.3 nA")[1]] == ["0.1 nA", "0.2 nA", "0.3 nA"]
    with pytest.warns(hhstream.HHStreamWarning, match="only some of"):
        parse_variation("x=0.1 nA,0.2")
    with pytest.warns(hhstream.HHStreamWarning, match="only the last value has the unit nA"):
        run(axons(3, [{"current": [0.1, 0.2, "0.3 nA"]}], area=1000))


def units_of(library):
    module = pytest.importorskip(library)
    return module.UnitRegistry() if library == "pint" else module


@pytest.mark.parametrize("library", ["brian2", "pint", "quantities"])
def test_the_units_of_other_libraries_are_converted(library):
    u = units_of(library)
    network = capacitors(2, area=10_000 * u.um**2, parameters={"capacitance": 200 * u.pF})
    config = {"network": network, "run": {"duration": 1, "dt": 50 * u.us}, "record": traces("input.current", "v")}
    for current in (1 * u.nA, np.full(4, 1000.0) * u.pA, [1 * u.nA, 1000 * u.pA], np.full((2, 2), 10) * u.uA / u.cm**2):
        chunk = hhstream.Simulation(config).advance(4 * u.ms, inputs={"cells": {"current": current}})
        np.testing.assert_allclose(chunk.trace("cells", "input.current").values, 10)
        np.testing.assert_allclose(chunk.trace("cells").values[40], 10 * 2 / 2)
    with pytest.raises(hhstream.InputError, match="expected a current"):
        hhstream.Simulation(config).advance(4, inputs={"cells": {"current": np.ones(4) * u.mV}})


def test_a_neo_signal_is_never_stretched():
    neo, pq = pytest.importorskip("neo"), pytest.importorskip("quantities")
    signal = neo.AnalogSignal(np.ones((4, 1)), "nA", sampling_rate=1 * pq.kHz)
    config = {"network": capacitors(area=10_000), "run": {"duration": 1}, "record": traces("input.current")}
    chunk = hhstream.Simulation(config).advance(4, inputs={"cells": {"current": signal}})
    np.testing.assert_allclose(chunk.trace("cells", "input.current").values, 10)
    with pytest.raises(hhstream.InputError, match="lasts 4 ms, but the call advances 8 ms"):
        hhstream.Simulation(config).advance(8, inputs={"cells": {"current": signal}})


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/job/step", {"job/memory.max": "1000000", "job/step/memory.max": "max", "job/cpu.max": "100000 100000"}),
        (
            "5:memory:/job/step\n3:cpu,cpuacct:/job\n0::/",
            {
                "memory/job/memory.limit_in_bytes": "1000000",
                "cpu,cpuacct/job/cpu.cfs_quota_us": "100000",
                "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
                "cpu,cpuacct/cpu.cfs_quota_us": "-1",
            },
        ),
    ],
    ids=["version 2", "version 1"],
)
def test_cgroup_limits(groups, files, tmp_path, monkeypatch):
    for name, text in (files | {"own": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(resources, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(resources, "_GROUP_ROOT", tmp_path)
    assert (resources.memory_limit(), resources.usable_cores()) == (1e6, 1)
