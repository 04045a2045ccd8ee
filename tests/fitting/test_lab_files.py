"""Recordings and configs as rigs and their users leave them: pairs of cells, other clocks, and files listed twice."""

import struct

import numpy as np
import pytest
import yaml
from support import command

import hhstream

TIMES = np.arange(1280) * 0.25
IS_ON = (TIMES >= 100) & (TIMES < 200)


def write_table(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), "%.10g", ",", header=header, comments="")
    return path


def write_abf(path, input_units, output_unit, steps):
    """ABF 1.83 with one sweep and two outputs, which step from 0 to `steps` between 100 and 200 ms."""
    count = len(input_units)
    header = bytearray(6144)
    fields = [
        ("4sfhihi", 0, b"ABF ", 1.83, 5, count * len(TIMES), 0, 1),
        ("i", 20, 20200102),  # the date
        ("i", 40, len(header) // 512),  # where the data start
        ("hf", 120, count, 250 / count),  # the channels, and us between samples
        ("i", 138, count * len(TIMES)),
        ("ffii", 244, 10, 10, 32768, 32768),
        ("4h", 2296, 1, 1, 1, 1),  # both outputs play their epochs
    ]
    for channel, unit in enumerate(input_units):
        fields += [("h", 378 + 2 * channel, channel), ("h", 410 + 2 * channel, channel)]
        fields += [("8s", 602 + 8 * channel, unit.encode().ljust(8))]
        fields += [("f", offset + 4 * channel, gain) for offset, gain in [(730, 1), (922, 0.1), (1050, 1)]]
    for output, step in enumerate(steps):
        fields += [("8s", 1346 + 8 * output, output_unit.encode().ljust(8)), ("2h", 2308 + 20 * output, 1, 1)]
        fields += [("2f", 2348 + 40 * output, 0, step), ("2i", 2508 + 40 * output, 400 - len(TIMES) // 64, 400)]
    for layout, offset, *values in fields:
        struct.pack_into("<" + layout, header, offset, *values)
    path.write_bytes(header + np.full(count * len(TIMES), -20000, "<i2").tobytes())
    return path


@pytest.mark.parametrize(
    ("units", "channel", "level"), [("mV pA mV pA", 0, 30), ("mV pA mV pA", 2, 80), ("mV mV", 1, 80)]
)
def test_each_cell_of_a_pair_gets_its_own_command(tmp_path, units, channel, level):
    pytest.importorskip("pyabf")
    path = write_abf(tmp_path / "pair.abf", units.split(), "pA", [30, 80])
    np.testing.assert_array_equal(hhstream.read_recording(path, channel=channel)[0].current, level * IS_ON)


def test_a_channel_without_an_output_of_its_own_is_noted(tmp_path):
    pytest.importorskip("pyabf")
    path = write_abf(tmp_path / "three.abf", ["mV"] * 3, "pA", [30, 80])
    with pytest.warns(hhstream.HHStreamWarning, match="channel 2 has no output of its own"):
        hhstream.read_recording(path, channel=2)


def test_a_holding_voltage_from_the_amplifier_is_asked_for_and_added(tmp_path):
    pytest.importorskip("pyabf")
    path = write_abf(tmp_path / "clamp.abf", ["pA"], "mV", [20, 0])
    with pytest.warns(hhstream.HHStreamWarning, match="starts from 0 mV.*'holding_voltage'"):
        hhstream.read_recording(path)
    sweep = hhstream.read_recording(path, holding_voltage="-0.07 V", junction_potential=10)[0]
    np.testing.assert_allclose(sweep.voltage, -80 + 20 * IS_ON)
    with pytest.raises(hhstream.InputError, match="holding_voltage: is for a voltage clamp"):
        hhstream.read_recording(write_abf(path, ["mV"], "pA", [20, 0]), holding_voltage=-70)


def test_a_command_that_misses_the_sweep_is_refused(tmp_path):
    cell = write_table(tmp_path / "cell.csv", "time (ms),voltage (mV)", TIMES, -70 + 5 * IS_ON)
    with pytest.raises(hhstream.InputError, match="from 1000 to 2000 ms, holds no sample of sweep 0"):
        hhstream.read_recording(cell, command={"levels": ["50 pA"], "start": "1 s", "stop": "2 s"})
    played = write_table(tmp_path / "played.csv", "time,current (pA)", TIMES / 1000, 50 * IS_ON)
    with pytest.raises(hhstream.InputError, match=r"played.csv lasts from 0 to 0.31975 ms.*'time \(s\)'"):
        hhstream.read_recording(cell, command=played)
    write_table(played, "time (s),current (pA)", TIMES / 1000, 50 * IS_ON)
    assert hhstream.read_recording(cell, command=played)[0].level == pytest.approx(50)


def test_the_rows_that_a_solver_repeats_at_an_event_count_once(tmp_path):
    header = "time (ms),voltage (mV),current (pA)"
    path = write_table(tmp_path / "a.csv", header, [0, 5, 5, 9, 12], [-70, -70, -70.001, -60, -55], [0, 0, 50, 50, 50])
    sweep = hhstream.read_recording(path, clamp="current")[0]
    assert sweep.times.tolist() == [0, 5, 9, 12] and sweep.current.tolist() == [0, 50, 50, 50]
    write_table(path, header, [0, 5, 5, 9], [-70, -70, -60, -55], [0, 0, 50, 50])
    with pytest.raises(hhstream.InputError, match=r"a.csv:4: .*more digits.*add a column 'sweep'"):
        hhstream.read_recording(path)


def test_a_trace_that_is_aligned_to_its_stimulus_has_a_base(tmp_path):
    voltage = np.where(TIMES < 80, -60, -70) - 5 * (TIMES > 101)
    path = write_table(tmp_path / "a.csv", "time (ms),voltage (mV),current (pA)", TIMES - 100, voltage, -50 * IS_ON)
    table = hhstream.features(hhstream.read_recording(path, clamp="current"))
    assert table["voltage_base"] == pytest.approx([-70]) and table["voltage_deflection_vb_ssse"] == pytest.approx([-5])


def passive_fit(folder, *entries):
    """Three sweeps of a cell of 10 nS and 100 pF, with an entry of `recordings` for each of `entries`."""
    charge = np.exp(-np.maximum(TIMES - 200, 0) / 10) - np.exp(-np.maximum(TIMES - 100, 0) / 10)
    sweeps = [[0 * TIMES + n, TIMES, -70 + level * charge / 10, level * IS_ON] for n, level in enumerate([-50, 30, 60])]
    path = write_table(folder / "cell.csv", "sweep,time (ms),voltage (mV),current (pA)", *np.hstack(sweeps))
    cell = {"capacitance": "100 pF", "channels": {"leak": {"conductance": "g", "reversal": -70}}}
    return {
        "parameters": {"g": "30 nS"},
        "network": {"cells": {"own": cell}, "populations": {"cell": {"size": 1, "cell": "own"}}},
        "run": {"dt": 0.25},
        "fit": {
            "recordings": [{"file": str(path), "clamp": "current"} | entry for entry in entries],
            "parameters": {"g": {"low": "20 nS", "high": "100 nS"}},
            "match": "trace",
            "budget": {"evaluations": 64},
        },
    }


@pytest.mark.filterwarnings("ignore::hhstream.HHStreamWarning")
@pytest.mark.parametrize(
    ("entries", "held_out"),
    [([{"sweeps": [0]}, {"sweeps": [2], "to": 250}], [1, 1]), ([{"to": 150}, {"sweeps": [], "from": 150}], [0, 1, 2])],
)
def test_data_that_one_entry_fits_is_not_held_out_by_another(tmp_path, entries, held_out):
    pytest.importorskip("cmaes")
    result = hhstream.fit(passive_fit(tmp_path, *entries))
    assert [score.sweep for score in result.scores if score.held_out] == held_out
    assert result.at_bound == ["g"] and result.undetermined == []  # the true 10 nS is below the range
    assert result.ranges["g"][0] == pytest.approx(20)


@pytest.mark.slow
def test_check_takes_a_fit_whatever_the_case_of_its_suffix(tmp_path):
    (tmp_path / "FIT.YAML").write_text(yaml.safe_dump(passive_fit(tmp_path, {})))
    assert "leak.conductance" in command("check", tmp_path / "FIT.YAML").stdout


@pytest.mark.parametrize(
    ("header", "message"),
    [("", r"such as 'time \(ms\), voltage"), ("Time (ms),Trace #1 (mV),Trace #2 (mV)", "below one another")],
)
def test_a_table_of_another_layout_is_told_the_right_one(tmp_path, header, message):
    with pytest.raises(hhstream.InputError, match=message):
        hhstream.read_recording(write_table(tmp_path / "a.csv", header, TIMES, -70 + IS_ON, -70 - IS_ON))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"fit.recordings.0.at": "dend(0.5)"}, r"fit.recordings\[0\].at: the cells of 'cell' have no morphology"),
        ({"fit.parameters.g": {"low": "1 mV", "high": "5 mV"}}, r"^with g = 3 mV: .*expected a conductance"),
    ],
)
def test_a_mistake_that_the_first_run_finds_is_told_in_the_fits_own_terms(tmp_path, overrides, message):
    pytest.importorskip("cmaes")
    with pytest.raises(hhstream.InputError, match=message):
        hhstream.fit(passive_fit(tmp_path, {}), overrides=overrides)
