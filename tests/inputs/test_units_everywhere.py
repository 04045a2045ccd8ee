"""Units with powers inside arithmetic, and frequencies that reach a name with no unit of its own."""

import pytest

import hhstream
from hhstream.config import units
from hhstream.config.arithmetic import read_quantity, with_parameters
from hhstream.config.loading import load_config
from hhstream.network.build import plan_network


def worked_out(text):
    with with_parameters({"n": units.Quantity(3.0), "h": units.Quantity(2.0), "g1": units.Quantity(4.0)}):
        return read_quantity(text)


@pytest.mark.parametrize(
    ("text", "number", "unit"),
    [
        ("100 um^2 * n", 300, "um2"),
        ("n * 100 µm²", 300, "um2"),
        ("n * 100 um**2", 300, "um2"),
        ("n * 2 ms^-1", 6, "1/ms"),
        ("n * 2 ms⁻¹", 6, "1/ms"),
        ("n * 2 ms**(-1)", 6, "1/ms"),
        ("n * 2 µA/cm²", 6, "uA/cm2"),
        ("n * 2 mV/ms^2", 6, "mV/ms2"),
        ("n * 2 mS cm-2 + 1 mS/cm2", 7, "mS/cm2"),
        ("0.1 kOhm cm * n", 300, "Ohm cm"),
        ("n * (10 um)^2", 300, "um2"),
        ("n * 2 nS/h", 3, "nS"),
        ("n * 2 nS/g1", 1.5, "nS"),
        ("n * 2 ms/2", 3, "ms"),
        ("n * 2 ms - 1", 5, "ms"),
        ("n * 2 ms-1 ms", 5, "ms"),
        ("2 ms * (n > 1 and 1 ms < 2 ms and n < 4)", 2, "ms"),
    ],
)
def test_a_power_belongs_to_the_unit_before_it(text, number, unit):
    assert worked_out(text).to(units.parse_unit(unit)) == pytest.approx(number)


def test_what_may_or_may_not_belong_to_a_unit_is_reported():
    with pytest.raises(ValueError, match="To raise all of 2 um to a power, put it in brackets"):
        worked_out("2 um^n")
    with pytest.warns(hhstream.HHStreamWarning, match="'2 ms-1' is read as a difference"):
        assert worked_out("n * 2 ms-1").to(units.MS) == 5
    with pytest.raises(ValueError, match=r"cannot read the expression '\(n \* 2 ms'"):
        worked_out("(n * 2 ms")


def plan(change="f", *, population=(), inputs=(), cell=(), traces=(), synapse=None, rate="100 Hz"):
    """Plan a cell whose y grows by `change`. Its parameter f and its state r have no unit."""
    own = {
        "parameters": {"f": 0, "span": "10 ms", "own": rate},
        "channels": {"leak": {"conductance": 1, "reversal": -65}},
        "states": {"r": {"derivative": 0, "initial": 0}, "y": {"derivative": change, "initial": 0}},
    }
    network = {
        "cells": {"c": own | dict(cell)},
        "populations": {"p": {"size": 1, "cell": "c", **dict(population)}},
        "inputs": [{"target": "p", "parameter": "f", **each} for each in inputs],
        "synapses": {"e": synapse} if synapse else {},
    }
    record = {"traces": [{"population": "p", **each} for each in traces]}
    config = {"parameters": {"named": rate}, "network": network, "run": {"duration": 1}, "record": record}
    plan_network(load_config(config))


def branched(**regions):
    sections = {"soma": {"length": 20, "diameter": 20}, "tuft": {"parent": "soma", "length": 20, "diameter": 2}}
    return {"morphology": {"sections": sections}, "resistivity": 100, "regions": regions}


def kinetic(change, **keys):
    states = {"r": {"derivative": 0, **keys.pop("r", {})}, "x": {"derivative": change}}
    return {"kind": "kinetic", "states": states, "on_spike": {"x": "x + 1"}, "open": "x", "reversal": 0} | keys


def ways_in(unit, by, folder):
    """Return every way to give 100 of a `unit` to formulas that multiply it `by` a text."""
    rate = f"100 {unit}"
    samples = folder / "rates.csv"
    samples.write_text(f"time (ms),rate ({unit})\n0,100\n1,100\n")
    signals = [rate, {"expression": "100", "unit": unit}, {"expression": "named * (1 + sin(t))"}]
    signals += [{"samples": str(samples)}, {"pulses": {"amplitude": rate, "width": 1, "period": 2}}]
    ways = [{"change": f"f{by}", "inputs": [{"value": signal}]} for signal in signals]
    ways += [
        {"change": f"f{by}", "inputs": [{"noise": {"sd": rate, "tau": 1}}]},
        {"change": f"f{by}", "inputs": [{"white_noise": {"mean": rate, "sd": 0}}]},
        {"change": f"f{by}", "inputs": [{"value": rate}], "cell": branched()},
        {"change": f"f{by}", "cell": branched(tuft={"f": rate})},
        {"change": f"r{by}", "population": {"initial": {"r": rate}}},
        {"change": f"r{by}", "population": {"initial": {"r": rate}}, "cell": branched()},
        {"change": f"r{by}", "population": {"spike": {"reset": {"v": -70, "r": rate}}}},
        {"cell": {"define": {"cycles": f"own * span{by}"}}, "traces": [{"variables": ["cycles"]}]},
        {"traces": [{"define": {"cycles": f"own * span{by}"}}]},
        {"traces": [{"define": {"cycles": f"named * span{by}"}}], "cell": branched()},
        {"synapse": kinetic(f"r{by} - x/5", on_spike={"r": rate})},
        {"synapse": kinetic(f"r{by} - x/5", r={"initial": rate})},
    ]
    return [way | {"rate": rate} for way in ways]


def test_a_frequency_that_meets_ms_is_reported_wherever_it_was_given(tmp_path):
    for way in ways_in("Hz", "", tmp_path):
        with pytest.warns(hhstream.HHStreamWarning, match="in Hz, but"):
            plan(**way)


@pytest.mark.parametrize(("unit", "by"), [("Hz", " / 1000"), ("1/s", "")])
def test_a_frequency_that_is_converted_gets_no_warning(unit, by, tmp_path):
    """Any warning is an error in these tests."""
    for way in ways_in(unit, by, tmp_path):
        plan(**way)


def test_a_define_is_judged_by_itself_only_if_it_is_recorded():
    keys = {"change": "cycles / 1000", "cell": {"define": {"cycles": "own * span"}}}
    plan(**keys)
    with pytest.warns(hhstream.HHStreamWarning, match="variables: expressions see 'own' in Hz"):
        plan(**keys, traces=[{"variables": ["cycles"]}])


def test_one_name_in_both_hz_and_per_second_is_reported():
    with pytest.warns(hhstream.HHStreamWarning, match=r"soma\.f: .* in Hz, but the one at .*tuft\.f per ms"):
        plan("f / 1000", cell=branched(soma={"f": "100 Hz"}, tuft={"f": "100 /s"}))


@pytest.mark.parametrize(
    ("phase", "is_sound"),
    [
        ("f*t + k*t**2/2", True),
        ("f*t/1000 + k*t**2/2", True),
        ("(f*t + k*t**2/2)/1000", False),
        ("f*t/1000 + k*(t/1000)**2/2", False),
    ],
)
def test_a_chirp_that_converts_its_slope_a_second_time_is_reported(phase, is_sound):
    network = {
        "populations": {"p": {"size": 1, "cell": "hodgkin_huxley"}},
        "inputs": [{"target": "p", "current": {"expression": f"sin(2*pi*({phase}))"}}],
    }
    config = load_config({"parameters": {"f": "1 Hz", "k": "2 Hz/s"}, "network": network, "run": {"duration": 1}})
    if is_sound:
        plan_network(config)
    else:
        with pytest.warns(hhstream.HHStreamWarning, match="sees 'k' in ms-2 and not in Hz/s"):
            plan_network(config)


def test_a_unit_of_the_right_kind_for_the_wrong_extent_is_called_that():
    with pytest.raises(ValueError, match=r"a conductance as a whole \(such as nS\), but mS/cm2 is for an area"):
        units.convert(1.0, units.CONDUCTANCE, units.NANOSIEMENS)


def test_a_cell_that_replaces_an_inherited_file_loses_its_least_diameter(tmp_path):
    swc = tmp_path / "cell.swc"
    swc.write_text("1 1 0 0 0 5 -1\n")
    cells = {
        "traced": {
            "extends": "hodgkin_huxley",
            "resistivity": 100,
            "morphology": {"file": str(swc), "min_diameter": 1},
        },
        "drawn": {"extends": "traced", "morphology": {"sections": {"soma": {"length": 20, "diameter": 20}}}},
        "retraced": {"extends": "traced", "morphology": {"file": str(swc)}},
    }
    network = {"cells": cells, "populations": {"p": {"size": 1, "cell": "drawn"}}}
    loaded = load_config({"network": network, "run": {"duration": 1}}).network.cells
    assert loaded["drawn"].morphology.min_diameter is None
    assert loaded["retraced"].morphology.min_diameter == 1
