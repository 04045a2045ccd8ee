import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import FIXTURES, command

import hhstream

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not importlib.util.find_spec("neuron"), reason="needs NEURON")]
SCRIPTS = Path(__file__).with_name("neuron_scripts.py")


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    if not (shutil.which("g++") and shutil.which("make")):
        pytest.skip("NEURON needs a C++ compiler for mod files")
    folder = tmp_path_factory.mktemp("mechanisms")
    for source in (FIXTURES / "mod", SCRIPTS.with_name("neuron_mod")):
        shutil.copytree(source, folder, dirs_exist_ok=True)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(
        ["nrnivmodl", "-incflags", "-O0"], cwd=folder, check=True, capture_output=True, env=os.environ | {"PATH": path}
    )
    return folder


@pytest.mark.parametrize(
    "script", ["branched_cell", "network", "own_synapses", "buffers_and_tables", "a_difference_is_named"]
)
def test_a_script_gives_what_neuron_gives(script, compiled):
    done = subprocess.run([sys.executable, SCRIPTS, script], cwd=compiled, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize(
    "script",
    [
        "a_run_can_be_continued",
        "anything_can_be_recorded",
        "a_run_pauses_for_the_script",
        "changes_between_runs_are_seen",
        "generated_networks",
        "the_rest_is_handed_back",
        "no_step_goes_unnoticed",
        "a_rehearsal_catches_a_wrong_translation",
    ],
)
def test_a_run_is_served_or_handed_back(script, compiled):
    scripts = SCRIPTS.with_name("neuron_serving_scripts.py")
    done = subprocess.run([sys.executable, scripts, script], cwd=compiled, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_an_imported_script_runs_without_neuron(tmp_path):
    (tmp_path / "cable.hoc").write_text(
        "create cable\ncable { L = 500  diam = 2  nseg = 51  Ra = 100  insert pas  g_pas = 1e-3  e_pas = -65 }\n"
        "objref electrode\ncable electrode = new IClamp(0.5)\nelectrode.dur = 1e9\nelectrode.amp = "
        "0.1\ntstop = 20\nrun()\n"
    )
    done = command("import", "cable.hoc", cwd=tmp_path)
    assert done.returncode == 0 and "runs it" in done.stderr, done.stderr
    voltage = hhstream.run(tmp_path / "cable.yaml").trace("cells_0", "v").values[-1, 0]
    space = np.sqrt(2e-4 / (4 * 100 * 1e-3))  # cm. Each half of the cable is sealed at its end
    resistance = 4 * 100 / (np.pi * 2e-4**2) * space / np.tanh(250e-4 / space) / 2
    assert voltage + 65 == pytest.approx(0.1e-6 * resistance, rel=1e-3)


def test_section_lists_are_imported_as_regions_with_named_values(tmp_path):
    (tmp_path / "lists.py").write_text(
        "from neuron import h\n"
        "soma, near, far = (h.Section(name=name) for name in ('soma', 'near', 'far'))\n"
        "near.connect(soma)\n"
        "far.connect(near)\n"
        "somatic, basal = h.SectionList([soma]), h.SectionList([near, far])\n"
        "for section, leak, reversal in [(soma, 1e-3, -70), (near, 2e-3, -40), (far, 2e-3, -40)]:\n"
        "    section.insert('pas')\n"
        "    section.L, section.diam, section.Ra, section.g_pas, section.e_pas = 20, 20, 1, leak, reversal\n"
        "h.tstop = 20\n"
        "h.run()\n"
    )
    done = command("import", "lists.py", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    for overrides, rest in [({}, (-70 - 4 * 40) / 5), ({"network.parameters.g_pas_basal": 5e-4}, (-70 - 40) / 2)]:
        voltage = hhstream.run(tmp_path / "lists.yaml", overrides=overrides).trace("cells_0", "v").values[-1, 0]
        assert voltage == pytest.approx(rest, abs=0.01)  # the mean of the reversals, weighted by the conductances


def test_a_mod_file_is_imported_or_refused_by_line(tmp_path):
    assert command("import", FIXTURES / "mod" / "stepped.mod", "--temperature", "30", cwd=tmp_path).returncode == 0
    config = {"network": tmp_path / "stepped.yaml", "run": {"duration": 5, "dt": 0.01}}
    clamp = {"network.inputs": [{"target": "cells", "clamp": {"voltage": 20}}]}
    record = {"record": {"traces": [{"population": "cells", "variables": "n_stepped"}]}}
    trace = hhstream.run(config | record, overrides=clamp).trace("cells", "n_stepped")
    start, steady = (1 / (1 + np.exp((-35 - v) / 8)) for v in (-65, 20))
    np.testing.assert_allclose(
        trace.values[:, 0], steady + (start - steady) * np.exp(-2 * trace.times / 3.5), atol=0.004
    )
    done = command("import", FIXTURES / "mod" / "opaque.mod", cwd=tmp_path)
    assert done.returncode == 2 and "opaque.mod:5: C code" in done.stderr


def test_a_synapse_is_imported_with_two_cells_or_refused_with_the_reason(tmp_path):
    assert command("import", FIXTURES / "mod" / "pulsed.mod", cwd=tmp_path).returncode == 0
    config = {"network": tmp_path / "pulsed.yaml", "run": {"duration": 8, "dt": 0.01}}
    config["record"] = {"traces": [{"population": "post", "variables": "Pulsed_0.g"}]}
    result = hhstream.run(config, overrides={"network.inputs": [{"target": "pre", "current": 20}]})
    peak = 0.1 * 1.2 / 1.5 * (1 - np.exp(-1.5 * 0.8))  # 1 nS on 1000 um2 is 0.1 mS/cm2
    assert result.trace("post", "Pulsed_0.g").values.max() == pytest.approx(peak, rel=0.01)
    overlapping = (FIXTURES / "mod" / "pulsed.mod").read_text().replace("flag == count", "flag > 0")
    (tmp_path / "overlapping.mod").write_text(overlapping)
    assert "several events to itself" in command("import", "overlapping.mod", cwd=tmp_path).stderr


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("stepped", "USEION k READ ek", "USEION na READ ena", "slip.mod:2: the ion na has no ik"),
        ("watcher", "    i = strength", "    transmitter = 0\n    i = strength", "follow its POINTER between them"),
    ],
)
def test_a_slip_that_parses_is_refused(name, old, new, message, tmp_path):
    (tmp_path / "slip.mod").write_text((FIXTURES / "mod" / f"{name}.mod").read_text().replace(old, new))
    done = command("import", tmp_path / "slip.mod", "-o", tmp_path / "slip.yaml")
    assert done.returncode == 2 and message in done.stderr


def test_a_state_stays_between_its_bounds(tmp_path):
    (tmp_path / "tank.mod").write_text(
        "NEURON { SUFFIX tank } PARAMETER { top = 2 } STATE { x } INITIAL { x = 1 }\n"
        "BREAKPOINT { SOLVE fill METHOD cnexp\n if (x < 0) { x = 0 }\n if (x > top) { x = top } }\n"
        "DERIVATIVE fill { if (t < 3) { x' = 1 } else { x' = -1 } }\n"
    )
    assert command("import", "tank.mod", cwd=tmp_path).returncode == 0
    record = {"traces": [{"population": "cells", "variables": "x_tank", "every": 1}]}
    result = hhstream.run({"network": tmp_path / "tank.yaml", "run": {"duration": 7, "dt": 0.005}, "record": record})
    np.testing.assert_allclose(result.trace("cells", "x_tank").values[:, 0], [1, 2, 2, 2, 1, 0, 0], atol=0.011)


def test_a_mod_file_in_utf_16_with_a_slip_is_refused_by_line(tmp_path):
    (tmp_path / "slip.mod").write_text("NEURON { SUFFIX slip }\nBREAKPOINT { x = = 1 }\n", "utf-16")
    done = command("import", "slip.mod", cwd=tmp_path)
    assert done.returncode == 2 and "slip.mod:2: " in done.stderr and "syntax error" in done.stderr
