from pathlib import Path

import numpy as np
import pytest

import hhstream
from hhstream.config.loading import load_config
from hhstream.config.overrides import parse_setting

CONFIG = """\
network:
  cells:
    own:
      parameters: {slow: 5 ms}
      define: {twice: "2*y"}
      filters:
        y: {tau: slow, input: "1 - twice"}
  populations:
    on:
      size: 4
      cell: hodgkin_huxley
      parameters: {leak.reversal: -54 mV}
    filter: {size: 1, cell: own}
    cue: {spike_times: [[1 ms, 2 ms]]}
  synapses:
    ampa: {kind: exponential, tau: 5 ms, reversal: 0 mV}
  projections:
    - source: on
      target: on
      synapse: ampa
      connect: {in_degree: 2}
      weight: 0.1 mS/cm2
      delay: 1 ms
  inputs:
    - {target: on, cells: 0:2, current: [10 µA/cm², 12]}
run:
  duration: 3 ms
  dt: 1e-2
record:
  traces:
    - {population: on, variables: [v, k.n], every: 0.3 ms}
"""


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(text, encoding="utf-8"):
        Path("c.yaml").write_bytes(text.encode(encoding))
        return "c.yaml"

    return write


def test_numbers_are_numbers_and_names_are_names(write):
    config = load_config(write(CONFIG.replace("size: 4", "size: 1e4")))
    assert config.run.dt == 0.01 and config.network.populations["on"].size == 10_000
    assert config.network.inputs[0].cells == slice(0, 2)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_encodings_and_line_endings(encoding, ending, write):
    expected = load_config(write(CONFIG)).resolved()
    assert load_config(write(CONFIG.replace("\n", ending), encoding)).resolved() == expected


@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        ("duration:", "durration:", 27, "run.durration: unknown key. Did you mean 'duration'"),
        ("{in_degree", "{indegree", 21, r"projections\[0\].connect.indegree: unknown key. Did you mean 'in_degree'"),
        ("-54 mV", "{normal: {mean: 1, std: 2}}", 12, "normal.std: unknown key. Did you mean 'sd'"),
        ("-54 mV", "{gaussian: {mean: 1, sd: 2}}", 12, "unknown key. Choose from: normal"),
        ("leak.reversal", "leak.reverse", 12, "Did you mean 'leak.reversal'"),
        ("cell: hodgkin_huxley", "cell: hodgkin_huxly", 11, "Did you mean 'hodgkin_huxley'"),
        ("target: on\n", "target: one\n", 19, "Did you mean 'on'"),
        ("target: on\n", "target: cue\n", 19, "only emits spikes"),
        ("target: on\n", "target: filter\n", 19, "no voltage"),
        ("kind: exponential", "kind: exponental", 16, "Did you mean 'exponential'"),
        ("tau: 5 ms, rev", "rise: 5 ms, rev", 16, "takes no 'rise'"),
        ("  dt: 1e-2", "  dt: 1\n  dt: 2", 29, "'dt' is already on line 28"),
        ("dt: 1e-2", "dt: 1 mV", 28, "expected a time .* but mV is the unit of a voltage"),
        ("dt: 1e-2", "dt: 0", 28, "must be at least"),
        ("dt: 1e-2", "dt: .nan", 28, "finite number"),
        ("dt: 1e-2", "dt: 0,01", 28, "Use a point"),
        ("dt: 1e-2", "dt: !!python/object:os.system x", 28, "tags"),
        ("  dt: 1e-2", "\tdt: 1e-2", 28, "spaces, not tabs"),
        ("size: 4", "size: -4", 10, "whole number"),
        ("size: 4", "size: 4.5", 10, "whole number"),
        ("size: 4", "size: 2e9", 10, "needs about .* of memory"),
        ("delay: 1 ms", "delay: -1 ms", 23, "cannot be negative"),
        ("delay: 1 ms", "delay: {normal: {mean: 0, sd: 1}}", 23, "Add a 'min'"),
        ("delay: 1 ms", "delay: 1e12 ms", 16, "longest delay.* of memory"),
        ("delay: 1 ms", "delay: [1, 2]", 23, "2 values for 8 connections"),
        ("tau: 5 ms, rev", "tau: -5 ms, rev", 16, "more than 0"),
        ("0.1 mS/cm2", "6 nS", 22, "nS is for a whole cell, so the population needs an area"),
        ("0.1 mS/cm2", "6 mV", 22, "expected a conductance"),
        ("in_degree: 2", "in_degree: 4", 21, "4 is impossible: each cell has only 3"),
        ("{in_degree: 2}", "{probability: 1.5}", 21, "at most 1"),
        ("{in_degree: 2}", "{pairs: [[0, 4]]}", 21, "4 is not a cell of 'on'"),
        ("{in_degree: 2}", "{file: edges.csv}", 21, "no such file"),
        ("cells: 0:2", "cells: [0, 4]", 25, "4 is not a cell"),
        ("cells: 0:2", "cells: 0:3", 25, "2 values for 3 cells"),
        ("cells: 0:2", "start: 2, stop: 1", 25, "before the start"),
        ("[[1 ms, 2 ms]]", "[1 ms, 2 ms]", 14, "one list of times for each cell"),
        ("every: 0.3 ms", "every: 0.305 ms", 31, "not a whole number of steps.*0.3 ms or 0.31 ms"),
        ("[v, k.n]", "[v, k.m]", 31, "Did you mean 'k.n'"),
        ('"2*y"', '"2*twice"', 5, "algebraic loop: twice -> twice"),
        ('"2*y"', '"2*z"', 5, "unknown name 'z'"),
        ("twice:", "slow:", 5, "the name 'slow' is taken"),
        ("tau: slow", "tau: 0", 7, "tau must be positive"),
        ("slow: 5 ms", "slow: -5 ms", 7, "time constant of 'y' must be positive, but is -5 ms"),
        ('"1 - twice"', '"1 + y"', 13, "no steady state of y for the cell 'own'"),
        ('"1 - twice"', '"exp(y)"', 13, "no steady state"),
    ],
)
def test_an_error_names_its_line_and_the_fix(old, new, line, message, write):
    assert old in CONFIG
    with pytest.raises(hhstream.InputError, match=rf"^c\.yaml:{line}: .*{message}"):
        hhstream.run(write(CONFIG.replace(old, new)))


@pytest.mark.parametrize(
    "faults", [{"size: 4": "size: x", "1e-2": "1 V", "kind": "knd"}, {"0:2": "0:9", "0.1 mS/cm2": "1 nS"}]
)
def test_several_errors_are_reported_together(faults, write):
    text = CONFIG
    for old, new in faults.items():
        text = text.replace(old, new)
    with pytest.raises(hhstream.InputError) as caught:
        hhstream.run(write(text))
    assert len(str(caught.value).splitlines()) == len(faults)


def test_errors_in_a_network_file_name_that_file(write):
    Path("nets").mkdir()
    Path("nets/n.yaml").write_text("populations:\n  a: {size: 1, cel: traub_miles}\n")
    with pytest.raises(hhstream.InputError, match=r"n\.yaml:2: .*Did you mean 'cell'"):
        load_config(write("network: nets/n.yaml\nrun: {duration: 1}"))
    with pytest.raises(hhstream.InputError, match="this is a network, not a config"):
        load_config("nets/n.yaml")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "a0: &a0 [1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60)),
            "more than 2,000,000 values",
        ),
        ("a: &a [*a]", "refers to no finished"),
        ("a: " + "[" * 100_000, "nested more than 40|nesting depth"),
        ("#" * 20_000_001, "longer than"),
        ("\0\1\2\3" * 9, "not a text file|not valid YAML"),
        ("", "a config is a mapping"),
    ],
    ids=["aliases", "recursion", "nesting", "size", "binary", "empty"],
)
def test_limits(text, message, write):
    with pytest.raises(hhstream.InputError, match=message):
        load_config(write(text))


def test_set_reaches_any_depth_and_keys_with_dots(write):
    settings = [
        "run.dt=0.05",
        "network.populations.on.parameters.leak.reversal=-60 mV",
        "populations.on.initial.k.n.uniform={low: 0.1, high: 0.2}",
        "network.populations.on.spike.refractory=2",
        "network.projections.0.connect.in_degree=1",
        "inputs[0].current=[1, 2]",
    ]
    config = load_config(write(CONFIG), [parse_setting(text) for text in settings])
    population = config.network.populations["on"]
    assert config.run.dt == 0.05 and population.parameters["leak.reversal"].number == -60
    assert population.initial["k.n"].high.number == 0.2 and population.spike.refractory.number == 2
    assert config.network.projections[0].connect.in_degree == 1
    np.testing.assert_array_equal(config.network.inputs[0].current.numbers, [1, 2])


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("run.dtt=1", "--set run.dtt=1: run.dtt: unknown key. Did you mean 'dt'"),
        ("run.dt", "expected PATH=VALUE"),
        ("run.dt.x=1", "single value"),
        ("network.projections.1.weight=1", "list of 1"),
        ("network.populations.onn.size=1", "Did you mean 'on'"),
    ],
)
def test_a_bad_setting_is_blamed_on_the_option(setting, message, write):
    with pytest.raises(hhstream.InputError, match=message):
        load_config(write(CONFIG), [parse_setting(setting)])


def test_a_dict_is_left_as_it_was():
    config = {"network": {"populations": {"a": {"size": np.int64(2), "cell": "traub_miles"}}}, "run": {"duration": 1}}
    assert load_config(config, {"run.dt": 0.5}).run.dt == 0.5
    assert config["run"] == {"duration": 1}
