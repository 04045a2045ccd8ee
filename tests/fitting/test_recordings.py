"""Reading recordings. The binary files are written here, from the layouts that their makers publish."""

import json
import struct
import sys
from datetime import UTC, datetime

import numpy as np
import pytest
from support import command

import hhstream

TIMES = np.arange(1280) * 0.25
LEVELS = [-40.0, 0.0, 40.0]  # pA
IS_ON = (TIMES >= 100) & (TIMES < 200)


def response(level, noise=0.05):
    """A passive cell of 100 MOhm and 10 ms."""
    charge = np.exp(-np.maximum(TIMES - 200, 0) / 10) - np.exp(-np.maximum(TIMES - 100, 0) / 10)
    return -70 + 0.1 * level * charge + np.random.default_rng(0).normal(0, noise, len(TIMES))


def write_csv(path, header="sweep,time (ms),voltage (mV),current (pA)", scales=(1, 1, 1, 1), columns=slice(None)):
    rows = [np.column_stack([0 * TIMES + n, TIMES, response(level), level * IS_ON]) for n, level in enumerate(LEVELS)]
    np.savetxt(path, (np.vstack(rows) * scales)[:, columns], "%.10g", ",", header=header, comments="")
    return path


def assert_is_the_passive_cell(recording, holding=0, atol=1e-6):
    assert len(recording) == len(LEVELS) and recording.current_unit == "pA"
    for sweep, level in zip(recording, LEVELS, strict=True):
        assert sweep.clamp == "current" and sweep.stimulus == pytest.approx((100, 200))
        np.testing.assert_allclose(sweep.times, TIMES, atol=1e-9)
        np.testing.assert_allclose(sweep.voltage, response(level), atol=atol)
        np.testing.assert_allclose(sweep.current, holding + level * IS_ON, atol=1e-4)


def test_a_csv_file_is_converted_to_ms_mv_and_pa(tmp_path):
    path = write_csv(tmp_path / "a.csv", "Sweep,Time (s),Voltage (V),Current (nA)", (1, 1e-3, 1e-3, 1e-3))
    assert_is_the_passive_cell(hhstream.read_recording(path))


def test_the_junction_potential_is_subtracted_and_the_holding_current_added(tmp_path):
    sweep = hhstream.read_recording(write_csv(tmp_path / "a.csv"), junction_potential=14, holding_current="-0.01 nA")[2]
    np.testing.assert_allclose(sweep.voltage, response(40) - 14)
    assert (sweep.current[0], sweep.level) == (-10, 30)


@pytest.mark.parametrize(
    ("scales", "key", "unit"),
    [
        ((1, 1, 1e-3, 1), "voltage_unit", "V"),
        ((1, 1, 20, 1), "voltage_unit", "0.05 mV"),
        ((1, 1e-3, 1, 1), "time_unit", "s"),
    ],
)
def test_implausible_units_name_the_key_that_mends_them(tmp_path, scales, key, unit):
    path = write_csv(tmp_path / "a.csv", "sweep,time,voltage,current (pA)", scales)
    with pytest.raises(hhstream.InputError, match=f"not plausible.*'{key}'"):
        hhstream.read_recording(path)
    assert_is_the_passive_cell(hhstream.read_recording(path, **{key: unit}))


def test_a_missing_command_is_noted_and_can_be_given_as_steps_or_as_a_file(tmp_path):
    path = write_csv(tmp_path / "a.csv", "sweep,time,voltage", columns=slice(3))
    with pytest.warns(hhstream.HHStreamWarning, match="no column 'current'.*'command'"):
        assert hhstream.read_recording(path)[0].current is None
    steps = {"levels": [-40, 0, "40 pA"], "start": 100, "stop": "0.2 s"}
    assert_is_the_passive_cell(hhstream.read_recording(path, command=steps))
    commands = write_csv(tmp_path / "b.csv", "sweep,time,current (pA)", columns=[0, 1, 3])
    assert_is_the_passive_cell(hhstream.read_recording(path, command=commands))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,voltage,current\n0,-70,0\n1,-70,0\n2,-70,0\n0,-70,0\n", r"a.csv:5: .*add a column 'sweep'"),
        ("time,voltage (pA),current\n0,-70,0\n", "pA is not a unit of voltage.*'voltage_unit'"),
        ("time,voltage,curent\n0,-70,0\n", "Did you mean 'current'"),
        ("sweep,time,voltage\n0.5,0,-70\n", "a.csv:2: a sweep's number must be whole"),
        ("time,voltage,current\n", "no rows"),
    ],
)
def test_a_bad_csv_file_is_refused_with_its_line(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(hhstream.InputError, match=message):
        hhstream.read_recording(tmp_path / "a.csv")


def test_the_clamp_is_taken_only_where_it_is_evident(tmp_path):
    def clamp(voltage, current):
        rows = np.column_stack([TIMES, voltage, current])
        np.savetxt(tmp_path / "a.csv", rows, delimiter=",", header="time,voltage,current", comments="")
        return hhstream.read_recording(tmp_path / "a.csv")[0].clamp

    noise = np.random.default_rng(1).normal(0, 0.3, len(TIMES))
    assert clamp(-70 + 50 * IS_ON, response(400)) == "voltage"
    assert clamp(response(100), 100 * IS_ON + noise) == "current"
    assert clamp(response(100), 50 * np.sin(TIMES / 10) + noise) is None


def test_a_test_pulse_is_not_taken_for_the_stimulus(tmp_path):
    pulse = -20.0 * ((TIMES >= 5) & (TIMES < 90))
    rows = [np.column_stack([0 * TIMES + n, TIMES, response(x), x * IS_ON + pulse]) for n, x in enumerate(LEVELS)]
    np.savetxt(tmp_path / "a.csv", np.vstack(rows), delimiter=",", header="sweep,time,voltage,current", comments="")
    assert [sweep.stimulus for sweep in hhstream.read_recording(tmp_path / "a.csv")] == [(100, 200)] * 3


def write_abf(path, *, source=1, unit=b"mV", holding=-10):
    """ABF 1.83 with one channel. The first epoch begins after 1/64 of a sweep, and the second is the step."""
    header = bytearray(6144)
    lead_in = len(TIMES) // 64
    fields = [
        ("4sfhihi", 0, b"ABF ", 1.83, 5, len(LEVELS) * len(TIMES), 0, len(LEVELS)),
        ("i", 20, 20200102),  # the date
        ("i", 40, len(header) // 512),  # where the data start
        ("hf", 120, 1, 250),  # the channels, and us between samples
        ("i", 138, len(TIMES)),
        ("ffii", 244, 10, 10, 32768, 32768),
        ("8s", 602, unit.ljust(8)),
        *(("f", offset, gain) for offset, gain in [(730, 1), (922, 0.1), (1050, 1)]),
        ("8s", 1346, b"pA".ljust(8)),
        ("f", 1394, holding),
        ("4h", 2296, 1, 0, source, 0),
        ("2h", 2308, 1, 1),  # two epochs that are steps
        ("2f", 2348, holding, holding + LEVELS[0]),
        ("2f", 2428, 0, LEVELS[1] - LEVELS[0]),
        ("2i", 2508, 400 - lead_in, 400),
    ]
    for layout, offset, *values in fields:
        struct.pack_into("<" + layout, header, offset, *values)
    counts = np.round(np.concatenate([response(level) for level in LEVELS]) * 0.1 * 32768 / 10)
    path.write_bytes(header + counts.astype("<i2").tobytes())
    return path


def test_an_abf_files_command_is_rebuilt_from_its_epochs(tmp_path):
    pytest.importorskip("pyabf")
    assert_is_the_passive_cell(hhstream.read_recording(write_abf(tmp_path / "a.abf")), holding=-10, atol=0.002)


def test_what_an_abf_file_lacks_or_mislabels_is_named(tmp_path):
    pytest.importorskip("pyabf")
    with pytest.warns(hhstream.HHStreamWarning, match="stimulus file.*'command'"):
        assert hhstream.read_recording(write_abf(tmp_path / "a.abf", source=2))[0].current is None
    path = write_abf(tmp_path / "b.abf", unit=b"pA", holding=0)
    with pytest.raises(hhstream.InputError, match="'voltage_unit'"):
        hhstream.read_recording(path)
    assert_is_the_passive_cell(hhstream.read_recording(path, voltage_unit="mV"), atol=0.002)


def write_wave(path, values, unit):
    """Version 5 of Igor's binary wave: 64 bytes about the file, 320 about the wave, and float64 data."""
    header = bytearray(384)
    struct.pack_into("<hhi", header, 0, 5, 0, 320 + 8 * len(values))
    struct.pack_into("<ih", header, 76, len(values), 4)
    struct.pack_into("<4i4d", header, 132, len(values), 0, 0, 0, 0.00025, 1, 1, 1)
    struct.pack_into("<4s4s", header, 212, unit, b"s")
    struct.pack_into("<H", header, 2, -sum(struct.unpack("<192H", header)) % 65536)
    path.write_bytes(header + np.asarray(values, "<f8").tobytes())


def test_igor_waves_are_paired_and_numbered_by_their_names(tmp_path):
    pytest.importorskip("igor2")
    for number, level in zip([9, 10, 11], LEVELS, strict=True):
        write_wave(tmp_path / f"ch3_{number}.ibw", response(level) / 1000, b"V")
        write_wave(tmp_path / f"ch0_{number}.ibw", level * IS_ON, b"pA")
    for recording in (
        hhstream.read_recording(tmp_path),
        hhstream.read_recording(tmp_path / "ch3_*.ibw", command=tmp_path / "ch0_*.ibw"),
    ):
        assert_is_the_passive_cell(recording)
        assert [sweep.number for sweep in recording] == [9, 10, 11]
    (tmp_path / "ch0_9.ibw").rename(tmp_path / "ch0_12.ibw")
    with pytest.raises(hhstream.InputError, match="differ in their numbers"):
        hhstream.read_recording(tmp_path)


@pytest.mark.slow
def test_an_nwb_files_conversion_bias_and_sweep_numbers_are_applied(tmp_path):
    pynwb = pytest.importorskip("pynwb")
    file = pynwb.NWBFile("a passive cell", "a", datetime(2020, 1, 2, tzinfo=UTC))
    electrode = file.create_icephys_electrode(name="e", description="", device=file.create_device(name="d"))
    for number, level in zip([2, 10, 11], LEVELS, strict=True):
        common = {"electrode": electrode, "gain": 1.0, "rate": 4000.0, "sweep_number": np.uint32(number)}
        recorded = np.append(response(level), [np.nan] * 5)
        file.add_acquisition(
            pynwb.icephys.CurrentClampSeries(
                name=f"v{number}", data=recorded, conversion=1e-3, bias_current=-1e-11, **common
            )
        )
        file.add_stimulus(
            pynwb.icephys.CurrentClampStimulusSeries(name=f"i{number}", data=level * IS_ON, conversion=1e-12, **common)
        )
    with pynwb.NWBHDF5IO(tmp_path / "a.nwb", "w") as opened:
        opened.write(file)
    recording = hhstream.read_recording(tmp_path / "a.nwb")
    assert_is_the_passive_cell(recording, holding=-10, atol=1e-4)
    assert [sweep.number for sweep in recording] == [2, 10, 11]


@pytest.mark.parametrize(
    ("name", "module", "extra"), [("a.abf", "pyabf", "abf"), ("a.ibw", "igor2.binarywave", "igor")]
)
def test_a_damaged_file_or_a_missing_library_is_a_plain_error(tmp_path, monkeypatch, name, module, extra):
    (tmp_path / name).write_bytes(b"ABF2" + bytes(100))
    with pytest.raises(hhstream.InputError, match=r"it is damaged|extra"):
        hhstream.read_recording(tmp_path / name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(hhstream.InputError, match=f"'{extra}' extra"):
        hhstream.read_recording(tmp_path / name)


def test_a_recording_is_drawn_as_its_responses_above_its_commands(tmp_path):
    above, below = hhstream.plot(write_csv(tmp_path / "a.csv"), start=50).axes
    np.testing.assert_allclose(above.lines[2].get_ydata(), response(40)[200:])
    assert below.lines[0].get_ydata().min() == -40 and below.get_ylabel() == "current (pA)"


@pytest.mark.slow
def test_the_commands_take_a_recording(tmp_path):
    write_csv(tmp_path / "a.csv")
    done = command("features", "a.csv", "--read", "junction_potential=10mV", "--json", cwd=tmp_path)
    first = json.loads(done.stdout)["sweeps"][0]
    assert first["steady_state_voltage_stimend"] == pytest.approx(-84, abs=0.05) and first["AP_height"] is None
    assert command("plot", "a.csv", cwd=tmp_path).returncode == 0 and (tmp_path / "a.png").exists()
