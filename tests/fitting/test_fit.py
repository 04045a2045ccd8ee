"""Fits to data from SciPy and from theory, whose true parameters are known."""

import csv
import functools
import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import yaml
from support import ROOT, command, hh_derivative, hh_state, solve

import hhstream
from hhstream.config.json_schema import json_schema

pytest.importorskip("cmaes")
pytestmark = pytest.mark.filterwarnings("ignore::hhstream.HHStreamWarning")  # the tests read them from the result
TIMES = np.arange(600) * 0.1
IS_ON = (TIMES >= 10) & (TIMES < 40)


def write_sweeps(path, sweeps, unit="pA"):
    rows = [np.column_stack([0 * TIMES + number, TIMES, *sweep]) for number, sweep in enumerate(sweeps)]
    header = f"sweep,time (ms),voltage (mV),current ({unit})"
    np.savetxt(path, np.vstack(rows), "%.9g", ",", header=header, comments="")
    return str(path)


def charging(level, tau=5.0, holding=0.0):
    """A passive cell of 10 nS that rests at -70 mV."""
    charge = np.exp(-np.maximum(TIMES - 40, 0) / tau) - np.exp(-np.maximum(TIMES - 10, 0) / tau)
    noise = np.random.default_rng(abs(level)).normal(0, 0.02, len(TIMES))
    return -70 + (holding + level * charge) / 10 + noise, holding + level * IS_ON


def passive(folder, sweeps=None, **fit):
    file = write_sweeps(folder / "cell.csv", sweeps or [charging(level) for level in (-100, 50, 80)])
    cell = {"capacitance": "c", "channels": {"leak": {"conductance": "g", "reversal": -70}}}
    ranges = {"g": {"low": "1 nS", "high": "0.1 uS", "log": True}, "c": {"low": "0.01 nF", "high": "200 pF"}}
    return {
        "parameters": {"g": "30 nS", "c": "20 pF"},
        "network": {"cells": {"own": cell}, "populations": {"cell": {"size": 1, "cell": "own"}}},
        "fit": {"recordings": [{"file": file, "sweeps": [0, 1]}], "parameters": ranges, "match": "trace"} | fit,
    }


SHORT = {"evaluations": 300}


def test_a_passive_cell_is_recovered_in_the_units_of_low(tmp_path, backend):
    result = hhstream.fit(passive(tmp_path, budget=SHORT), overrides={"run.backend": backend})
    assert result.parameters == pytest.approx({"g": 10, "c": 0.05}, rel=0.003)
    assert result.loss == pytest.approx(0.02 / 15, rel=0.1)  # the noise over the range
    assert result.held_out_loss == pytest.approx(0.02 / 15, rel=0.1)
    assert result.evaluations <= 300 and result.warnings == []


def test_a_held_out_sweep_is_scored_and_not_fitted(tmp_path):
    sweeps = [charging(-100), charging(50), (charging(80)[0] + 3, charging(80)[1])]
    result = hhstream.fit(passive(tmp_path, sweeps, budget=SHORT))
    assert result.parameters["g"] == pytest.approx(10, rel=0.003)
    assert result.held_out_loss == pytest.approx(3 / 15, rel=0.02)


def test_windows_skips_the_junction_potential_and_a_holding_current_are_applied(tmp_path):
    voltage, current = charging(-100, holding=-40)
    spoilt = ((TIMES >= 20) & (TIMES < 25)) | (TIMES > 50)
    config = passive(tmp_path, [(voltage + 12 + 30 * spoilt, current)], budget=SHORT)
    config["fit"]["recordings"][0] |= {"sweeps": [0], "to": 50, "skip": [[20, 25]], "junction_potential": 12}
    result = hhstream.fit(config)
    assert result.parameters == pytest.approx({"g": 10, "c": 0.05}, rel=0.005)
    assert result.loss < 0.003 and result.held_out_loss is None


def test_features_are_matched_in_their_tolerances(tmp_path):
    match = {"voltage_deflection_vb_ssse": "0.1 mV", "decay_time_constant_after_stim": "2%", "AP_height": None}
    result = hhstream.fit(passive(tmp_path, match=match, budget={"evaluations": 500}))
    assert result.parameters == pytest.approx({"g": 10, "c": 0.05}, rel=0.04)
    first = result.scores[0]
    assert first.wanted == pytest.approx(-10, abs=0.1) and first.error == abs(first.got - first.wanted) / 0.1
    assert "AP_height" not in {score.name for score in result.scores}  # the recording has none
    assert result.loss == pytest.approx(np.mean([score.error for score in result.scores if not score.held_out]))


def test_a_candidate_that_lacks_a_feature_gets_the_penalty(tmp_path):
    voltage, current = charging(50)
    spiking = [(voltage + 90 * np.exp(-((TIMES - 20) ** 2)), current)] * 2
    result = hhstream.fit(
        passive(tmp_path, spiking, match=["AP_height"], penalty=7, budget={"evaluations": 16}),
        overrides={"fit.parameters.g.low": "5 nS"},
    )
    assert result.loss == 7 and result.to_dict()["scores"][0]["got"] is None
    assert any("lacks AP_height" in warning for warning in result.warnings)


def test_a_bound_is_named(tmp_path):
    result = hhstream.fit(passive(tmp_path, budget=SHORT), overrides={"fit.parameters.g.high": "8 nS"})
    assert result.to_dict()["at_bound"] == ["g"] and result.parameters["g"] == pytest.approx(8, rel=1e-3)


def test_parameters_of_which_only_the_sum_matters_are_named(tmp_path):
    config = passive(tmp_path, budget=SHORT)
    config["parameters"] |= {"g": "first + second", "first": "1 nS", "second": "1 nS"}
    config["fit"]["parameters"] |= dict.fromkeys(["first", "second"], config["fit"]["parameters"].pop("g"))
    result = hhstream.fit(config)
    assert result.to_dict()["undetermined"] == ["first", "second"]
    assert result.parameters["first"] + result.parameters["second"] == pytest.approx(10, rel=0.003)


def test_a_fit_that_leans_on_the_error_of_its_step_is_told_so(tmp_path):
    """Backward Euler's decay is exactly exponential, with tau = dt / log(1 + dt g / c), so a wrong c fits well."""
    config = passive(tmp_path, budget=SHORT) | {"run": {"dt": 1, "method": "backward_euler"}}
    result = hhstream.fit(config)
    assert result.parameters["c"] == pytest.approx(0.01 / np.expm1(1 / 5), rel=0.01)
    assert any("leaned on the error of its step" in warning for warning in result.warnings)


def test_one_seed_gives_one_answer_on_any_number_of_threads(tmp_path):
    def course(**overrides):
        result = hhstream.fit(passive(tmp_path, budget={"evaluations": 100}, match="features"), overrides=overrides)
        return result.parameters, result.loss

    assert course(**{"run.threads": 1}) == course(**{"run.threads": 2}) != course(**{"fit.seed": 1})


@pytest.mark.slow
def test_a_fit_resumes_from_a_journal_that_was_cut_short_and_writes_its_files(tmp_path):
    config, folder = passive(tmp_path, budget=SHORT), tmp_path / "out"
    whole = hhstream.fit(config, output=folder)
    journal = (folder / "journal.jsonl").read_bytes()
    kept = journal[: len(journal) // 2]
    (folder / "journal.jsonl").write_bytes(kept)
    resumed = hhstream.fit(config, output=folder)
    assert (resumed.parameters, resumed.evaluations) == (whole.parameters, whole.evaluations)
    # The lines hold wall times, so these were kept and not computed again.
    assert (folder / "journal.jsonl").read_bytes().startswith(kept.rpartition(b"\n")[0])
    with pytest.raises(hhstream.InputError, match="holds a fit of another config"):
        hhstream.fit(config, overrides={"fit.seed": 5}, output=folder)

    replayed = hhstream.run(folder / "fitted.yaml").trace("cell")
    np.testing.assert_allclose(replayed.values[:600, 0], charging(-100)[0], atol=0.1)
    with (folder / "solutions.csv").open() as file:
        assert float(next(csv.DictReader(file))["g (nS)"]) == whole.parameters["g"]
    assert (folder / "fit.png").stat().st_size > 10_000


def clamped_channel(folder, **population):
    """One gate, with the steady state 1/(1 + exp((-20 - v)/8)) and 4 ms, on 20 nS that reverse at -90 mV."""

    def sweep(level):
        low, high = (1 / (1 + np.exp((-20 - v) / 8)) for v in (-80, level))
        opened = np.exp(-np.maximum(TIMES - 40, 0) / 4) - np.exp(-np.maximum(TIMES - 10, 0) / 4)
        voltage = np.where(IS_ON, level, -80)
        noise = np.random.default_rng(0).normal(0, 0.002, len(TIMES))
        return voltage, 0.02 * (low + (high - low) * opened) * (voltage + 90) + noise

    gate = {"steady": "1 / (1 + exp((half - v)/8))", "tau": "tau"}
    cell = {"channels": {"k": {"conductance": "5 nS", "reversal": -90, "gates": {"n": gate}}}}
    ranges = {"half": {"low": -60, "high": 20}, "tau": {"low": "0.5 ms", "high": "50 ms", "log": True}}
    ranges["cells.own.channels.k.conductance"] = {"low": "1 nS", "high": "100 nS", "log": True}
    return {
        "parameters": {"half": "0 mV", "tau": "1 ms"},
        "network": {"cells": {"own": cell}, "populations": {"cell": {"size": 1, "cell": "own", **population}}},
        "fit": {"recordings": write_sweeps(folder / "k.csv", map(sweep, (-30, -10, 20)), "nA"), "parameters": ranges},
    }


@pytest.mark.slow
def test_a_channel_is_recovered_from_a_voltage_clamp(tmp_path):
    result = hhstream.fit(clamped_channel(tmp_path, area="700 um2"))
    assert list(result.parameters.values()) == pytest.approx([-20, 4, 20], rel=0.003)
    assert result.converged and result.warnings == []
    assert hhstream.run(result.config).trace("cell", "clamp.current").values.shape[1] == 3


def two_compartments(clamp):
    """A soma of 10 pF and 1 nS, joined by 5 nS to a dendrite of 30 pF and 3 nS. Returns its voltage and current."""
    if clamp == "current":
        matrix = np.array([[-6 / 10, 5 / 10], [5 / 30, -8 / 30]])
        solution = solve(lambda t, v: matrix @ v + [50 / 10 * (10 <= t < 40), 0], [0, 0], 60, breaks=[10, 40])
        return solution(TIMES)[0] - 70, 50 * IS_ON
    tau = 30 / 8
    dendrite = 20 * 5 / 8 * (np.exp(-np.maximum(TIMES - 40, 0) / tau) - np.exp(-np.maximum(TIMES - 10, 0) / tau))
    return 20 * IS_ON - 70, 20 * IS_ON * 6 - 5 * dendrite


@pytest.mark.slow
@pytest.mark.parametrize("clamp", ["current", "voltage"])
def test_a_branched_cell_is_recovered_under_either_clamp(tmp_path, clamp):
    compartments = {"soma": {"area": 1000}, "dend": {"area": 3000, "parent": "soma", "coupling": "5 nS"}}
    cell = {
        "channels": {"leak": {"conductance": 0.1, "reversal": -70}},
        "morphology": {"compartments": compartments},
        "regions": {"dend": {"leak.conductance": "g", "capacitance": "c"}},
    }
    recording = {"file": write_sweeps(tmp_path / "cell.csv", [two_compartments(clamp)]), "at": "soma", "clamp": clamp}
    ranges = {"g": {"low": 0.01, "high": 1, "log": True}, "c": {"low": 0.5, "high": 3}}
    config = {
        "parameters": {"g": 0.5, "c": 2},
        "network": {"cells": {"own": cell}, "populations": {"cell": {"size": 1, "cell": "own"}}},
        "fit": {"recordings": [recording], "match": "trace", "parameters": ranges, "budget": {"evaluations": 150}},
    }
    assert hhstream.fit(config).parameters == pytest.approx({"g": 0.1, "c": 1}, rel=0.01)


@functools.cache
def classic_sweep(level):
    solution = solve(lambda t, y: hh_derivative(y, level * (10 <= t < 40)), hh_state(), 60, breaks=[10, 40])
    return solution(TIMES)[0] + np.random.default_rng(abs(level)).normal(0, 1, len(TIMES)), level * IS_ON


def classic(**fit):
    ranges = {"na": (30, 400), "k": (10, 120), "leak": (0.05, 2)}
    parameters = {
        f"populations.axon.parameters.{name}.conductance": {"low": low, "high": high, "log": True}
        for name, (low, high) in ranges.items()
    }
    network = {"populations": {"axon": {"size": 1, "cell": "hodgkin_huxley"}}}
    return {"network": network, "fit": {"parameters": parameters, **fit}}


@pytest.mark.slow
def test_the_classic_cells_conductances_are_recovered_from_noisy_traces(tmp_path):
    file = write_sweeps(tmp_path / "axon.csv", map(classic_sweep, (-3, 4, 12)), "uA/cm2")
    result = hhstream.fit(classic(recordings=[file], match="trace"))
    assert list(result.parameters.values()) == pytest.approx([120, 36, 0.3], rel=0.03)


@pytest.mark.slow
def test_a_network_is_fitted_to_a_measure_and_a_feature():
    """A leaky integrator with 10 ms fires every 10 log(I / (I - 20)) ms for a drive of I mV."""
    cell = {"channels": {"leak": {"conductance": 0.1, "reversal": -70}}}
    config = {
        "parameters": {"drive": 3, "bias": 0.5},
        "network": {
            "cells": {"leaky": cell},
            "populations": {
                "firing": {"size": 3, "cell": "leaky", "spike": {"threshold": -50, "reset": {"v": -70}}},
                "quiet": {"size": 2, "cell": "leaky"},
            },
            "inputs": [
                {"target": "firing", "current": "drive"},
                {"target": "quiet", "current": "bias", "start": 50, "cells": [1]},
            ],
        },
        "run": {"duration": 1000, "dt": 0.1},
        "fit": {
            "parameters": {"drive": {"low": 2, "high": 8}, "bias": {"low": 0, "high": 2}},
            "budget": {"evaluations": 400},
            "targets": [
                {"population": "firing", "rate_hz": {"mean": "0.1 kHz", "sd": 1}},
                {"population": "quiet", "cell": 1, "voltage_deflection_vb_ssse": {"mean": 12, "sd": 0.1}},
            ],
        },
    }
    assert hhstream.fit(config).parameters == pytest.approx({"drive": 2 / (1 - np.exp(-1)), "bias": 1.2}, rel=0.01)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"fit.parameters.g.high": "0.5 nS"}, r"g.high: must be more than 'low'"),
        ({"fit.parameters.g.high": 100}, "units of one kind"),
        ({"fit.parameters.g": {"low": 0, "high": "1 nS", "log": True}}, "more than 0"),
        ({"fit.parameters.g": {"low": 1, "high": 10}}, "the config has this in nS"),
        ({"fit.parameters.gg": {"low": 1, "high": 10}}, "no parameter 'gg'. Did you mean 'g'"),
        ({"cells.own.capacitance": "1 pF"}, "does not use 'c'"),
        ({"fit.recordings.0.sweeps": [0, 7]}, "there is no sweep 7. The file has 0 to 2"),
        ({"fit.recordings.0.from": 100}, "leave almost nothing of sweep 0"),
        ({"fit.recordings.0.sweep": [0]}, "Did you mean 'sweeps'"),
        ({"fit.match": ["AP_hieght"]}, "Did you mean 'AP_height'"),
        ({"fit.match": ["AP_height"]}, "none of the features"),
        ({"fit.match": {"voltage_base": "2 ms"}}, "expected a voltage"),
        ({"fit.budget.time": 60}, "needs a unit"),
        ({"fit.recordings": []}, "either 'recordings' or 'targets'"),
    ],
)
def test_a_mistake_is_named(tmp_path, overrides, message):
    with pytest.raises(hhstream.InputError, match=message):
        hhstream.fit(passive(tmp_path), overrides=overrides)


def test_the_schema_for_editors_takes_a_fit_without_a_run():
    jsonschema = pytest.importorskip("jsonschema")
    validator = jsonschema.Draft202012Validator(json_schema())
    configs = [yaml.safe_load(path.read_text()) for path in (ROOT / "benchmarks" / "fits").glob("*.yaml")]
    assert configs and all(map(validator.is_valid, configs))
    assert not validator.is_valid(configs[0] | {"fit": {"parameter": {}}})
    assert not validator.is_valid({"network": configs[0]["network"]})


def written(folder, config):
    (folder / "fit.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    return config


@pytest.mark.slow
def test_the_command_goes_on_after_a_kill_and_obeys_a_budget_of_time(tmp_path):
    config = written(tmp_path, passive(tmp_path, match="features", budget={"evaluations": 200}, candidates=8))
    assert "no sweep 7" in command("check", "fit.yaml", "--set", "fit.recordings.0.sweeps=[7]", cwd=tmp_path).stderr
    journal = tmp_path / "fit_fit" / "journal.jsonl"
    with subprocess.Popen([sys.executable, "-m", "hhstream", "fit", "fit.yaml", "-q"], cwd=tmp_path) as process:
        while process.poll() is None and not (journal.exists() and journal.read_bytes().count(b"\n") > 5):
            time.sleep(0.01)
        process.kill()
    assert process.returncode != 0
    summary = json.loads(command("fit", "fit.yaml", "--json", cwd=tmp_path).stdout)
    assert summary["parameters"] == hhstream.fit(config).parameters
    assert command("run", summary["config"], cwd=tmp_path).returncode == 0
    assert hhstream.fit(config, overrides={"fit.budget.time": "1 ms"}).evaluations == 8  # one generation is always run


@pytest.mark.slow
def test_mpi_ranks_give_the_answer_of_one_process(tmp_path):
    pytest.importorskip("mpi4py")
    if not (launcher := shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")):
        pytest.skip("no MPI launcher")
    config = written(tmp_path, passive(tmp_path, budget={"evaluations": 150}))
    done = command("fit", "fit.yaml", "--json", cwd=tmp_path, launcher=[launcher, "-n", "2"])
    assert json.loads(done.stdout)["parameters"] == hhstream.fit(config).parameters
