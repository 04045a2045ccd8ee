"""A model gives the same result in whatever units it is written. pint rewrites the quantities, and SciPy solves."""

import random
import re

import numpy as np
import pint
import pytest
from scipy.integrate import quad, solve_ivp
from support import CAPACITOR, PASSIVE, axons, capacitors, own_cells, traces

import hhstream
from hhstream.config import units
from hhstream.config.loading import load_config
from hhstream.network.build import plan_network
from hhstream.quadrature import Steps

PINT = pint.UnitRegistry()
PREFIXES = ["p", "n", "u", "m", "", "k", "M"]
AREA = 2500.0  # um2


def in_pint(unit):
    return PINT.Unit(re.sub(r"([a-zA-Z])(-?\d)", r"\1**\2", unit).replace("Ohm", "ohm").replace(" ", "*"))


def random_unit(draw, like):
    """Write a unit of the dimension of `like` from random parts, and fill up with s, V, A and m."""
    time, volt, amp, length, molar, _ = units.parse_unit(like).dimension
    parts = {"S": draw.randint(-1, 1), "Ohm": draw.randint(-1, 1), "F": draw.randint(-1, 1)}
    conductances = parts["S"] - parts["Ohm"] + parts["F"]
    parts |= {"s": time - parts["F"], "V": volt + conductances, "A": amp - conductances, "m": length, "M": molar}
    return " ".join(f"{draw.choice(PREFIXES)}{symbol}{power}" for symbol, power in parts.items() if power)


def rewriter(seed):
    draw = random.Random(seed)

    def rewrite(number, unit):
        other = random_unit(draw, unit)
        return f"{PINT.Quantity(number, in_pint(unit)).to(in_pint(other)).magnitude!r} {other}"

    return rewrite


def planned(network):
    return plan_network(load_config({"network": network, "run": {"duration": 1}}))


def run(network, duration, record=None, **settings):
    return hhstream.run({"network": network, "run": {"duration": duration, **settings}, "record": record})


@pytest.mark.parametrize("whole", [False, True])
def test_formulas_see_any_quantity_of_a_whole_cell_in_one_system(whole):
    draw = random.Random(1)
    current = PINT("pA") if whole else PINT("uA/cm**2") * AREA * PINT("um**2")
    written, expected = {}, {}
    for number in range(150):
        time, volt, amp, molar = (
            draw.randint(-2, 2),
            draw.randint(-2, 2),
            draw.choice([-2, -1, 1, 2]),
            draw.randint(0, 1),
        )
        unit = random_unit(draw, f"s{time} V{volt} A{amp} M{molar}")
        system = PINT("ms") ** time * PINT("mV") ** volt * current**amp * PINT("mM") ** molar
        written[f"p{number}"] = f"3 {unit}"
        expected[f"p{number}"] = (PINT.Quantity(3, in_pint(unit)) / system).to("").magnitude
    cell = CAPACITOR | {"parameters": written} | ({"capacitance": "1 nF"} if whole else {})
    cells = planned(own_cells(cell, initial={"v": 0}, **({} if whole else {"area": AREA}))).populations["cells"]
    for name, value in expected.items():
        assert cells.parameters[name] == pytest.approx(value, rel=1e-12), written[name]
        if whole:  # and `check` shows the unit that they are in
            shown = PINT.Quantity(value, in_pint(cells.parameter_units[name].name))
            assert shown.to(in_pint(written[name][2:])).magnitude == pytest.approx(3)


def adapting_network(q, whole):
    """Compound units in a cell, its start, its reset, a synapse, a learning rule and a signal."""
    cell = {
        "capacitance": q(100, "pF"),
        "parameters": {"r": q(200, "MOhm"), "k": q(0.02, "nS/mV"), "a": q(0.1, "nS/ms"), "tau": q(20, "ms")},
        "channels": {"pump": {"current": q(-15, "pA")}},
        "states": {
            "v": {"derivative": "(-(v + 65)/r + k*(v + 65)**2 - w) / capacitance", "initial": q(-65, "mV")},
            "w": {"derivative": "a*(v + 65) - w/tau", "initial": q(10, "pA")},
        },
    }
    synapse = {
        "kind": "kinetic",
        "current_based": True,
        "parameters": {"decay": q(0.25, "ms-1"), "slope": q(2, "pA/ms"), "time": q(5, "ms")},
        "states": {"x": {"derivative": "-decay*x"}},
        "on_spike": {"x": "x + 1"},
        "open": "x",
        "learning": {"on_pre": {"weight": "weight + slope*time"}},
    }
    spike = {"threshold": q(-50, "mV"), "reset": {"v": q(-60, "mV"), "w": q(40, "pA")}}
    network = own_cells(cell, 1, [{"current": {"expression": "ramp*t + g*swing*sin(rate*t)"}}], spike=spike)
    network["populations"]["cells"] |= {} if whole else {"area": q(AREA, "um2")}
    network["populations"]["source"] = {"spike_times": [[q(2, "ms"), q(9, "ms")]]}
    projection = {"source": "source", "target": "cells", "synapse": "s", "connect": "all_to_all", "weight": q(50, "pA")}
    named = {"ramp": q(12, "pA/ms"), "g": q(3, "nS"), "swing": q(10, "mV"), "rate": q(0.5, "ms-1")}
    return network | {"parameters": named, "synapses": {"s": synapse}, "projections": [projection]}


def adapting_solution():
    """The spike times in 30 ms, solved in pA, nS and pF."""

    def derivative(t, y):
        synaptic = sum(weight * np.exp(-0.25 * (t - at)) for at, weight in [(2, 50), (9, 60)] if t > at)
        inward = 15 + 12 * t + 30 * np.sin(0.5 * t) + synaptic
        return [(-5 * (y[0] + 65) + 0.02 * (y[0] + 65) ** 2 - y[1] + inward) / 100, 0.1 * (y[0] + 65) - y[1] / 20]

    def crossing(t, y):
        return y[0] + 50

    crossing.terminal = True
    times, start = [0.0], [-65, 10]
    while (part := solve_ivp(derivative, (times[-1], 30), start, events=crossing, rtol=1e-10, atol=1e-10)).status:
        times.append(part.t[-1])
        start = [-60, 40]
    return times[1:]


@pytest.mark.parametrize("whole", [False, True])
def test_a_model_gives_the_same_spikes_in_random_units(whole):
    expected = adapting_solution()
    assert len(expected) >= 2
    spikes = [run(adapting_network(rewriter(seed), whole), 30).spikes("cells").times for seed in range(6)]
    np.testing.assert_allclose(spikes[0], expected, atol=2e-3)
    np.testing.assert_allclose(spikes, [spikes[0]] * len(spikes), atol=1e-6)


def test_advance_converts_compound_units():
    cell = {"capacitance": "50 pF", "parameters": {"r": "1 GOhm", "i": "1 pA"}}
    cell["states"] = {"v": {"derivative": "r*i", "initial": 0}}
    q = rewriter(2)
    config = {"network": own_cells(cell, spike={"threshold": 1e9}), "run": {"duration": 1}, "record": traces()}
    with hhstream.Simulation(config) as simulation:
        simulation.advance(1, parameters={"cells": {"r": q(100, "MOhm"), "i": 20 * PINT.pA}})
        simulation.advance(1, inputs={"cells": {"r": q(300, "MOhm")}})
        simulation.advance(1, inputs={"cells": {"r": np.array([0.4, 0.6]) * PINT.Gohm}})
        assert simulation.advance(1).trace("cells").values[0, 0] == pytest.approx(2 + 6 + 10)


def test_a_region_takes_compound_units_for_each_compartment():
    sections = {"soma": {"length": 10, "diameter": 10}, "dend": {"parent": "soma", "length": 100, "diameter": 2}}
    cell = PASSIVE | {"resistivity": 100, "morphology": {"sections": sections}, "parameters": {"r": "1 GOhm"}}
    cell |= {"regions": {"dend": {"r": ["2 GOhm"], "leak.conductance": "2 nS / area"}}}
    result = run(own_cells(cell), 0.1, traces("r", "leak.conductance", at="all"))
    areas = np.pi * np.array([100, 200]) * PINT("um**2")
    resistances = (np.array([1, 2]) * PINT.Gohm * areas).to("kohm*cm**2").magnitude
    np.testing.assert_allclose(result.trace("cells", "r").values[0], resistances)
    assert result.trace("cells", "leak.conductance").values[0, 1] == pytest.approx(1 / np.pi)


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ({"parameters": {"r": "100 MOhm"}}, "needs an area"),
        ({"capacitance": "1 pF", "parameters": {"k": "1 mS/cm2/mV"}}, "has its capacitance as a whole"),
        ({"capacitance": "1 pF", "channels": {"x": {"current": "1 uA/cm2"}}}, "has its capacitance as a whole"),
        ({"states": {"v": {"derivative": "0", "initial": "1 nA"}}}, "expected a voltage"),
    ],
)
def test_what_cannot_be_converted_is_refused(cell, message):
    with pytest.raises(hhstream.InputError, match=message):
        planned(own_cells(PASSIVE | cell))


def mean_of_input(network):
    """Return the mean over 0 to 7 ms of the only input, for each cell."""
    (drive,) = planned(network).populations["cells"].inputs[:1]
    return drive.scale * drive.signal.moments(Steps(0, 700, 0.01, "whole"), 0, 700).mean()


def mean(function):
    return quad(function, 0, 7, limit=500, points=[2, 5])[0] / 7


@pytest.mark.parametrize("area", [AREA, [1000.0, 4000.0]])
@pytest.mark.parametrize(
    ("signal", "in_pa"),
    [
        ({"expression": "max(ramp*t - amplitude, 0)"}, lambda t: max(20 * t - 40, 0)),
        ({"expression": "ramp*t + 0.5", "unit": "nA"}, lambda t: 20 * t + 500),
        ({"expression": "swing/r * (t > late)", "unit": "uA"}, lambda t: 100 * (t > 5)),
    ],
)
def test_the_parameters_of_a_signal_follow_its_unit(signal, in_pa, area):
    for seed in range(3):
        q = rewriter(seed)
        named = {"ramp": q(20, "pA/ms"), "amplitude": q(40, "pA"), "swing": q(10, "mV"), "r": q(100, "MOhm")}
        network = capacitors(2, [{"current": signal}], area=area) | {"parameters": named | {"late": q(5, "ms")}}
        np.testing.assert_allclose(mean_of_input(network), 100 * mean(in_pa) / np.array(area), rtol=1e-6)


def test_a_signal_that_joins_whole_and_bare_numbers_needs_one_area():
    def network(area, amplitude):
        inputs = [{"current": {"expression": "amplitude + 1"}}]
        return capacitors(2, inputs, area=area) | {"parameters": {"amplitude": amplitude}}

    assert mean_of_input(network(1000, "0.1 nA")) == mean_of_input(network(1000, "100 pA")) == pytest.approx(11)
    with pytest.raises(hhstream.InputError, match="areas differ"):
        planned(network([1000, 2000], "0.1 nA"))


@pytest.mark.parametrize("f", ["50 Hz", "0.05 kHz", "50 /s", "1 / (20 ms)"])
@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("sin(2*pi*f*t)", lambda t: np.sin(np.pi * t / 10)),
        ("1e-3 * exp(-f*(t - 2))", lambda t: 1e-3 * np.exp(-(t - 2) / 20)),
        ("mod(t, 0.25/f) < 2", lambda t: t % 5 < 2),
    ],
)
def test_a_frequency_meets_time_in_ms_in_a_signal(f, text, function):
    network = capacitors(1, [{"current": {"expression": text}}]) | {"parameters": {"f": f}}
    assert mean_of_input(network) == pytest.approx(mean(function), rel=1e-6)


@pytest.mark.parametrize("text", ["sin(2*pi*f*t/1000)", "sin(0.00628318531*f*t)", "sin(2*pi*f*t/second)"])
def test_a_signal_that_converts_by_itself_is_left_alone(text):
    network = capacitors(1, [{"current": {"expression": text}}]) | {"parameters": {"f": "50 Hz", "second": 1000}}
    assert mean_of_input(network) == pytest.approx(mean(lambda t: np.sin(np.pi * t / 10)), rel=1e-6)


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("r * (1 + sin(2*pi*f*t))", lambda t: 20 * (1 + np.sin(np.pi * t / 10))),
        ("r + slope*t", lambda t: 20 + 2 * t),
        ("r * t/10", lambda t: 2 * t),
        ("r * (1 + f*t)", lambda t: 20 + t),
    ],
)
@pytest.mark.parametrize("named", [("20 Hz", "50 Hz", "2 Hz/ms"), ("20 /s", "0.05 /ms", "2000 /s2")])
def test_a_rate_stays_in_hz_beside_a_frequency(text, function, named):
    cell = PASSIVE | {"parameters": {"rate": "1 Hz"}}
    network = own_cells(cell, 1, [{"parameter": "rate", "value": {"expression": text}}])
    network["parameters"] = dict(zip(("r", "f", "slope"), named, strict=True))
    assert mean_of_input(network) == pytest.approx(mean(function), rel=1e-6)


def test_a_signal_that_uses_a_frequency_both_ways_is_reported():
    network = capacitors(1, [{"current": {"expression": "f * sin(f*t)"}}]) | {"parameters": {"f": "50 Hz"}}
    with pytest.warns(hhstream.HHStreamWarning, match="sees 'f' in a unit such as Hz"):
        planned(network)


def test_a_rate_that_is_made_of_times_is_right_or_reported():
    def network(default, **signal):
        cells = own_cells(PASSIVE | {"parameters": {"p": default}}, 1, [{"parameter": "p", "value": signal}])
        return cells | {"parameters": {"period": "100 ms", "first": "10 ms", "r": "20 Hz", "f": "5 Hz"}}

    assert mean_of_input(network("1 Hz", expression="1000/period")) == pytest.approx(10)
    assert mean_of_input(network("1 Hz", expression="1/period", unit="kHz")) == pytest.approx(10)
    assert mean_of_input(network("1 ms", expression="first*(1 + t/period)", unit="s")) == pytest.approx(10.35)
    for text in ("1/period", "r*f*t"):
        with pytest.warns(hhstream.HHStreamWarning, match="a unit such as Hz"):
            planned(network("1 Hz", expression=text))


def test_a_learning_rule_may_assign_a_quantity():
    network = adapting_network(lambda number, unit: f"{number} {unit}", whole=False)
    network["synapses"]["s"]["learning"] = {"on_pre": {"weight": "0.25 nA"}}
    with hhstream.Simulation({"network": network, "run": {"duration": 3}}) as simulation:
        simulation.advance(3)
        expected = (PINT("0.25 nA") / (AREA * PINT("um**2"))).to("uA/cm**2").magnitude
        assert simulation.connections("source", "cells").weights[0] == pytest.approx(expected)


def test_a_synapse_that_does_not_add_up_converts_for_each_target():
    synapse = {"kind": "kinetic", "reversal": 0, "states": {"x": {"derivative": "-x"}}, "open": "x"}
    network = own_cells(PASSIVE, area=AREA) | {"synapses": {"s": synapse | {"on_spike": {"x": "0.002 uS"}}}}
    network["populations"]["whole"] = {"size": 1, "cell": "own", "parameters": {"capacitance": "9 pF"}}
    network["populations"]["source"] = {"spike_times": [[0.5]]}
    network["projections"] = [
        {"source": "source", "target": ["cells", "whole"], "synapse": "s", "connect": "all_to_all", "weight": 1}
    ]
    record = {"traces": [{"population": name, "variables": ["s.g"], "every": 0.5} for name in ("cells", "whole")]}
    result = run(network, 2, record)
    at_the_end = [result.trace(name, "s.g").values[-1, 0] for name in ("cells", "whole")]
    np.testing.assert_allclose(at_the_end, np.exp(-1) * np.array([100 * 2 / AREA, 2]), rtol=0.02)


def with_formula(where, formula):
    """A network in which `formula` is a rate per ms, at one of the places where a formula can stand."""
    kinetic = {"kind": "kinetic", "reversal": 0, "on_spike": {"s": "s + 1"}, "open": "s"}
    synapses = {
        "linear": kinetic | {"states": {"s": {"derivative": f"-({formula})*s"}}},
        "terminal": kinetic | {"states": {"s": {"derivative": f"-({formula})*s"}}, "on_spike": {"s": "1"}},
        "graded": {"kind": "graded", "opening": "exp(v/30)", "closing": formula, "reversal": 0},
        "learning": {
            "kind": "exponential",
            "tau": 2,
            "reversal": 0,
            "learning": {"on_pre": {"weight": f"weight - 2*({formula})*tau"}},
        },
    }
    cells = {
        "phase": {"states": {"x": {"derivative": f"2*pi*({formula})", "initial": 0}}},
        "tau": {"filters": {"x": {"tau": f"1/({formula})", "input": "v"}}},
        "current": {"channels": {"x": {"current": f"v * exp(-({formula})*tau)"}}},
        "reset": {"states": {"x": {"derivative": "-x"}}},
    }
    cells["branched"] = cells["tau"] | {
        "resistivity": 100,
        "morphology": {"sections": {"a": {"length": 9, "diameter": 9}}},
    }
    spike = {"reset": {"v": -70, "x": f"({formula})*tau"}} if where == "reset" else {}
    network = own_cells(PASSIVE | cells.get(where, {}), spike=spike, initial={"v": -65})
    network["parameters"] = {"f": "5 Hz", "tau": "20 ms"}
    if where in synapses:
        network["synapses"] = {"s": synapses[where]}
        network["projections"] = [
            {"source": "cells", "target": "cells", "synapse": "s", "connect": "all_to_all", "weight": 1}
        ]
    return network


@pytest.mark.parametrize(
    "where", ["linear", "terminal", "graded", "learning", "phase", "tau", "current", "reset", "branched"]
)
def test_hz_that_meet_ms_are_reported_unless_converted(where):
    with pytest.warns(hhstream.HHStreamWarning, match=r"see '(s\.)?f' in Hz"):
        planned(with_formula(where, "f"))
    planned(with_formula(where, "f/1000"))


@pytest.mark.parametrize("derivative", ["(f - r)/tau", "(f*v/(1 + v**2) - r)/10", "(1 - r*f/(f + 10))/tau"])
def test_a_model_of_rates_in_hz_draws_no_warning(derivative):
    planned(
        own_cells(PASSIVE | {"parameters": {"f": "5 Hz", "tau": "3 ms"}, "states": {"r": {"derivative": derivative}}})
    )


def test_um2_that_meet_cm_are_reported_unless_converted():
    def network(rate):
        named = {"diffusion": "0.2 um2/ms", "section": "3 um2"}
        return own_cells(PASSIVE | {"parameters": named, "states": {"c": {"derivative": f"-c*{rate}"}}})

    with pytest.warns(hhstream.HHStreamWarning, match="see 'section' in um2"):
        planned(network("diffusion/section"))
    planned(network("diffusion/(section*1e-8)"))


OWN_TAU = PASSIVE | {"parameters": {"tau": 2}, "states": {"w": {"derivative": "-w/tau"}}}
BLOCKED = {"kind": "exponential", "tau": 2, "reversal": 0, "parameters": {"mg": 1}, "block": "1/(1 + mg)"}


@pytest.mark.parametrize(
    ("named", "network", "message"),
    [
        ({"temperature": 16.3}, axons(), "does not reach the population 'cells'"),
        ({"tau": 5}, own_cells(OWN_TAU, 1, [{"current": 1, "stop": "tau"}]), "does not reach the population"),
        ({"tau": 2}, own_cells(OWN_TAU), "has no effect"),
        ({"w": 5}, own_cells(OWN_TAU), "has no effect"),
        ({"capacitance": 2}, axons(), "has no effect"),
        ({"mg": 2}, axons() | {"synapses": {"nmda": BLOCKED}}, "does not reach the synapse 'nmda'"),
        ({"t": 5}, axons(1, [{"current": {"expression": "sin(t)"}}]), "in an expression of time"),
    ],
)
def test_a_hidden_parameter_is_reported(named, network, message):
    with pytest.warns(hhstream.HHStreamWarning, match=rf"parameters.{next(iter(named))}: .*{message}"):
        planned(network | {"parameters": named})


def test_a_parameter_that_is_passed_on_is_not_hidden():
    cells = planned(axons(parameters={"temperature": "temperature"}) | {"parameters": {"temperature": 16.3}})
    assert cells.populations["cells"].parameters["temperature"] == 16.3
    planned(own_cells(OWN_TAU | {"parameters": {"tau": "2 * tau"}}) | {"parameters": {"tau": 5}})
    planned(own_cells(OWN_TAU, 1, [{"current": "w"}]) | {"parameters": {"w": 5}})
