"""The translator of mod files. Each right value is worked out from the C code that NEURON makes of the file."""

import importlib.util
import math
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import hhstream
from hhstream.errors import InputError
from hhstream.formats.nmodl import syntax, translating
from hhstream.formats.nmodl.membranes import CellWriter, Inserted, Membrane
from hhstream.formats.nmodl.standalone import import_mechanism
from hhstream.formats.nmodl.synapses import convert_synapse, parts_of
from hhstream.formats.nmodl.syntax import Source
from hhstream.formats.nmodl.translating import translate
from hhstream.model.symbolic.evaluation import evaluate

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not importlib.util.find_spec("neuron"), reason="needs NEURON")]


def channel(breakpoint_, rest="", interface=""):
    return (
        f"NEURON {{ SUFFIX probe NONSPECIFIC_CURRENT i {interface} }}\nPARAMETER {{ k = 3 }}\n"
        f"ASSIGNED {{ v i a b dt celsius }}\nBREAKPOINT {{ {breakpoint_} }}\n{rest}\n"
    )


def translated(text, **fixed):
    return translate(Source("probe.mod", text), fixed=fixed.get)


def value(formula, **known):
    known = {"k": 3} | known
    return float(evaluate([formula], {each: known[each.name] for each in formula.symbols})[0])


def imported(text, folder, celsius=None):
    (folder / "probe.mod").write_text(text)
    return import_mechanism(folder / "probe.mod", celsius)["network"]


SQUARE = "FUNCTION f(x) {{ TABLE FROM -10 TO 10 WITH {}\n f = x*x }}"
GATE = "STATE { x } DERIVATIVE move { x' = 1 - x } "


@pytest.mark.parametrize(
    ("statements", "rest", "voltage", "right"),
    [
        ("a = 0 if (v > 0) { a = 1 } i = (a == 1) + 2*(a != 1)", "", 5, 1),
        ("i = floor(v/10) == -4", "", -35, 1),
        ("i = (v + 40.3)/7 == 0", "", -40.3, 1),
        ("i = 0 == v < 5", "", 7, 1),
        ("if (v > 0) { LOCAL k  k = 5  a = k } else { a = 0 } i = a + k", "", 1, 8),
        ("LOCAL j  j = 7  FROM j = 0 TO 2 { a = j } i = a + j", "", 0, 9),
        ("i = 0  FROM j = 1 TO 7/2*2 { i = i + j/2 }", "", 0, 10.5),
        ("i = 0  FROM j = 1 TO k { i = i + v }", "", 2, 6),
        ("i = 1  WHILE (i < 5*k) { i = 2*i }", "", 0, 16),
        ("a = 1  b = v > 0 && f()  i = a", "FUNCTION f() { a = 2  f = 1 }", -1, 1),
        ("p()  i = a", "PROCEDURE p() { a = 1  if (1) { VERBATIM return 0; /* done */ ENDVERBATIM }  a = 2 }", 0, 1),
        ("a = 1/0  i = fmod(v, 4)", "", -7, -3),
        ("i = f(v)", SQUARE.format(1000), 3.21, 3.21**2),
        ("i = f(v)", SQUARE.format(1000), 30, 100),
        ("i = f(v)", SQUARE.format(4), 6, 40),
        ("i = f(v)", SQUARE.format(4), -30, 100),
        ("i = f(v)", "FUNCTION f(x) { TABLE FROM 0 TO 4 WITH 4  f = 1 + sin(6.283185307*x) }", 1.25, 1),
    ],
)
def test_statements_mean_what_they_do_in_c(statements, rest, voltage, right):
    assert value(translated(channel(statements, rest)).currents["i"], v=voltage) == pytest.approx(right)


def test_a_translation_follows_the_globals_that_shape_it():
    tabled = channel("i = f(v)", SQUARE.format(4))
    assert value(translated(tabled, usetable=0).currents["i"], v=30) == 900
    looping = channel("i = 1  FROM j = 1 TO k { i = i*v }")
    assert value(translated(looping, k=5).currents["i"], v=2) == 32
    assert translated(looping, k=5) is translated(looping, k=5) and translated(looping).assumed == {"k": 3}
    warmed = channel("SOLVE p", "STATE { x } PROCEDURE p() { x = x*exp(-dt/8)*2^(celsius - 20) }")
    assert value(translated(warmed, celsius=20).rates["x"], x=1) == -1 / 8
    with pytest.raises(InputError, match="no differential equation"):
        translated(warmed, celsius=21)


@pytest.mark.parametrize(
    ("text", "right"),
    [
        (channel("x = x + dt  i = x*v", "STATE { x }"), 2),
        (channel("CONDUCTANCE a  x = x + dt  a = x  i = a*v", "STATE { x }"), 1),
        ("NEURON { SUFFIX probe } STATE { x } BREAKPOINT { x = x + dt }", 1),
        (channel("SOLVE move METHOD cnexp  x = x + dt", GATE), 2.75),
        (channel("if (v > 0) { } else { SOLVE move METHOD cnexp }", GATE), 0.75),
        (channel("SOLVE p  a = v", "STATE { x } PROCEDURE p() { x = x + dt*a }"), 10),
        (channel("SOLVE p  i = x", "ASSIGNED { x } PROCEDURE p() { x = x - dt*x }", "RANGE x"), -0.25),
    ],
)
def test_a_state_moves_as_often_as_neuron_runs_its_block(text, right):
    assert value(translated(text).rates["x"], x=0.25, v=10) == right


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (channel("a = a + 1  i = a > 100"), "probe.mod:3: a is no STATE, and yet builds up"),
        (channel("SOLVE p  i = a", "PROCEDURE p() { a = (v - b)/dt  b = v }"), "b keeps the last step's value"),
        (channel("SOLVE p  i = a", "PROCEDURE p() { a = v > 0 && !b  b = v > 0 }"), "b keeps the last step's value"),
        (channel("SOLVE p  b = v", "STATE { x } PROCEDURE p() { x = x + v - b }"), "no differential equation"),
        (channel("SOLVE move STEADYSTATE derivimplicit", GATE), "SOLVE move is not supported here"),
        (
            channel("SOLVE d METHOD euler", "STATE { x } DERIVATIVE d { if (v > 0) { x' = 1 } else { x' = 2 } }"),
            "euler",
        ),
        (channel("LOCAL c[9]  i = c[k]", interface="RANGE k"), "depends on k, which is not GLOBAL"),
        (channel("FROM j = 0 TO v { i = j }"), "must not change during the run"),
        (channel("LOCAL c[2]  c[2] = 1"), r"c\[2\] lies outside its array"),
        (channel("p(v)  i = b", "PROCEDURE p(v) { TABLE a FROM 0 TO 1 WITH 9  a = v  b = v }"), "b is missing from"),
        (channel("i = f(1)", "FUNCTION f(x) { TABLE FROM 0 TO 1 WITH 9  f = x*v }"), "keeps the v of the moment"),
        (channel("i = f()", "FUNCTION f() { f = 1  VERBATIM return 0; ENDVERBATIM }"), "C code"),
        (channel("i = a", "INITIAL { a = 1  VERBATIM a *= 2; ENDVERBATIM }"), "a has to be RANGE"),
        (channel("i = a", "INITIAL { p() } PROCEDURE p() { VERBATIM net_send(1); ENDVERBATIM }"), "C code"),
        (channel("i = normrand(0, 1)"), "supported only in a solved PROCEDURE"),
        (channel("SOLVE p  i = a", "PROCEDURE p() { a = scop_random() }"), "Only normal deviates"),
        (channel("SOLVE p  i = a*a", "PROCEDURE p() { a = normrand(0, 1) }"), "scaled and added"),
    ],
)
def test_what_we_would_not_reproduce_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        translated(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (channel("SOLVE p  i = a", "PROCEDURE p() { a = v }", "GLOBAL a"), "do not each get their own a"),
        (channel("i = f(v)", "FUNCTION f(x) { TABLE FROM 0 TO 1 WITH 9  f = k*x }", "RANGE k"), "one TABLE for all"),
    ],
)
def test_instances_that_neuron_mixes_up_are_refused(text, message):
    def write(places):
        membrane = Membrane({"v": np.zeros(places), "capacitance": np.ones(places)})
        inserted = Inserted(translated(text), "probe", np.ones(places, bool), {"k": np.arange(places) + 1.0})
        membrane.inserted.append(inserted)
        return CellWriter(membrane).write()

    assert "probe" in write(1)["channels"]
    with pytest.raises(InputError, match=message):
        write(2)


def test_a_range_parameter_may_end_a_short_loop(tmp_path):
    text = channel("LOCAL c[5]  i = 1  FROM j = 0 TO k/2 - 1 { c[j] = v  i = i*c[j] }", interface="RANGE k")
    current = translated(text).currents["i"]
    assert [value(current, v=2, k=k) for k in (0, 3, 6, 7.9, 10)] == [1, 2, 8, 8, 32]
    assert "probe" in imported(text.replace("k = 3", "k = 11"), tmp_path)["cells"]["cell"]["channels"]
    with pytest.raises(InputError, match="with this k, a loop goes beyond 4"):
        imported(text.replace("k = 3", "k = 12"), tmp_path)


def test_c_code_in_initial_needs_a_running_neuron(tmp_path):
    text = channel("SOLVE move METHOD cnexp  i = a*x", GATE + "INITIAL { a = 2*k  VERBATIM x = 0.75; ENDVERBATIM }")
    assert value(translated(text).currents["i"], x=0.5) == 3
    with pytest.raises(InputError, match=r"probe\.mod:5: C code .* Only NEURON knows the x"):
        imported(text, tmp_path)


def test_states_start_where_initial_leaves_them(tmp_path):
    def states(rest):
        return imported(channel("SOLVE move METHOD derivimplicit", rest), tmp_path)["cells"]["cell"]["states"]

    assert states(GATE)["x_probe"]["initial"] == "0"
    assert states(GATE + "PARAMETER { x0 = 0.3 }")["x_probe"]["initial"] == "0.3"
    solving = "INITIAL { x = 0.5  SOLVE move STEADYSTATE derivimplicit }"
    assert "initial" not in states(GATE + solving)["x_probe"]
    with pytest.raises(InputError, match="only NEURON knows the x that INITIAL solves for"):
        states("STATE { x y } DERIVATIVE move { x' = y - x  y' = x - y } " + solving)


def test_an_ions_variable_is_not_the_mechanisms_own_even_if_it_is_range():
    mechanism = translated(channel("i = cai", "ASSIGNED { cai }", "USEION ca READ cai RANGE cai, k"))
    assert mechanism.per_place == {"k"} and "cai" not in mechanism.variables


@pytest.mark.parametrize("current", ["", "NONSPECIFIC_CURRENT i"])
def test_a_peak_and_its_time_are_recognised(current):
    mechanism = translated(
        f"NEURON {{ SUFFIX peak {current} RANGE top, when, low }} ASSIGNED {{ v i top when low }}\n"
        "BREAKPOINT { if (v > top) { top = v  when = t }  if (2*v < low) { low = 2*v } }"
    )
    top, low = mechanism.extremes["top"], mechanism.extremes["low"]
    assert top.is_maximum and value(top.companions["when"], t=4) == 4 and not mechanism.unfollowed
    assert not low.is_maximum and value(low.of, v=3) == 6


def test_a_synapse_may_divide_by_0_where_a_condition_rules_that_out():
    mechanism = translated(
        "NEURON { POINT_PROCESS S NONSPECIFIC_CURRENT i RANGE tau } PARAMETER { tau } ASSIGNED { v i } STATE { g }\n"
        "BREAKPOINT { SOLVE d METHOD cnexp  i = g*v } DERIVATIVE d { g' = -g }\n"
        "NET_RECEIVE(w) { if (tau > 0 && 1/tau < 9) { g = g + w/tau } else { g = g + 4*w } }"
    )
    (part,) = parts_of(convert_synapse(mechanism, {"tau": 0, "g": 0}), mechanism)
    assert part.spec["on_spike"] == {"g": "g + 4"}


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_guards_give_the_right_rate_at_the_very_point_that_they_guard(tmp_path, precision):
    text = channel(
        "SOLVE move METHOD cnexp",
        "PARAMETER { off = 0 } STATE { x y } DERIVATIVE move { x' = f(v)  if (off) { y' = v/off } else { y' = 2 } }\n"
        "FUNCTION f(v) { TABLE FROM -100 TO 100 WITH 200  if (v == -40) { v = v + 1e-6 }\n"
        "f = (v + 40)/(1 - exp(-(v + 40)/10)) }",
    )
    network = imported(text, tmp_path)
    network["populations"]["cells"]["size"] = 3
    network["inputs"] = [{"target": "cells", "clamp": {"voltage": [-40, -40.00001, 160]}}]
    record = {"traces": [{"population": "cells", "variables": ["x_probe", "y_probe"], "every": 1}]}
    result = hhstream.run({"network": network, "run": {"duration": 3, "precision": precision}, "record": record})
    np.testing.assert_allclose(np.diff(result.trace("cells", "x_probe").values, axis=0)[1], [10, 10, 140], rtol=1e-4)
    np.testing.assert_allclose(result.trace("cells", "y_probe").values[2], 4, rtol=1e-4)


def test_a_noisy_step_is_an_ornstein_uhlenbeck_process_at_any_step_of_ours(tmp_path):
    text = channel(
        "SOLVE p  i = 1e-9*g",
        "ASSIGNED { g } INITIAL { a = exp(-dt/k)  b = 2*sqrt(1 - a*a) }\nPROCEDURE p() { g = a*g + normrand(0, b) }",
        "RANGE g",
    )
    with pytest.warns(hhstream.HHStreamWarning, match="own stream"):
        network = imported(text, tmp_path)
    network["populations"]["cells"]["size"] = 8000
    record = {"traces": [{"population": "cells", "variables": "g_probe", "every": 3}]}
    for dt in (0.025, 0.1):
        result = hhstream.run({"network": network, "run": {"duration": 24, "dt": dt}, "record": record})
        earlier, later = result.trace("cells", "g_probe").values[-2:]
        assert later.std() == pytest.approx(2, rel=0.04)
        assert np.corrcoef(earlier, later)[0, 1] == pytest.approx(math.exp(-1), abs=0.04)


def test_translations_and_refusals_come_back_from_the_disk(tmp_path, monkeypatch):
    monkeypatch.setenv("HHSTREAM_CACHE", str(tmp_path))
    good, bad = channel("i = exp(v/71)*f(v)", SQUARE.format(4)), channel("i = nowhere(v)")

    def translate_anew():
        translating._outcome.cache_clear()
        with pytest.raises(InputError, match=r"probe\.mod:4: the function nowhere"):
            translated(bad)
        return translated(good)

    first = translate_anew()
    monkeypatch.setattr(syntax, "_parse", None)
    second = translate_anew()
    assert second is not first and second == first and value(second.currents["i"], v=0) == 0


@pytest.mark.skipif(not shutil.which("g++"), reason="NEURON needs a C++ compiler for mod files")
def test_random_files_run_as_they_do_on_neuron(tmp_path):
    script = Path(__file__).with_name("compare_mod_files.py")
    words = [sys.executable, script, "0", "20", tmp_path]
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.returncode == 0 and "20 of 20 files agree" in done.stdout, done.stdout + done.stderr
