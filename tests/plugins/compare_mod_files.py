"""Run random mod files under a voltage clamp, on NEURON and on our engine, and compare their states and currents.

    python tests/plugins/compare_mod_files.py FIRST_SEED COUNT FOLDER

It prints each file that differs or is refused, and exits with 1 if there is any. The files stay in the folder.
"""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import neuron
import numpy as np
from random_mod_files import IONS, VOLTAGES, random_mod_file

import hhstream
from hhstream.errors import InputError
from hhstream.formats.nmodl.standalone import import_mechanism

TIMES = (0.5, 1.5)  # ms
CELSIUS = 22.0
TOLERANCE = 1e-3  # of 1 + |value|, with currents in uA/cm2
_INCLUDE = re.compile(r"(?m)^#include .*\n")
_OF_NEURON = re.compile(
    r'(?m)^[ \t]*(?:extern (?!"C"|.*_internalthreadargs|double (?:_f_)?f\d)|void _nrn_thread_table_reg).*;\s*\n'
)
_REGISTRATION = re.compile(r"(?s)_nrn_mechanism_register_data_fields\(_mechtype,(.*?)\);")
_PRELUDE = """
Prop* hoc_getdata_range(int);
void register_fields(int type, std::vector<std::pair<const char*, int>> numbers,
                     std::vector<std::pair<const char*, const char*>> others) {
    neuron::mechanism::detail::register_data_fields(type, numbers, others);
}
"""


def _plain_registration(call):
    """List a mechanism's variables without the template, which would take most of the compiler's time."""
    fields = re.findall(r"<([\w*]+)>(\{.*?\})", call[1])
    numbers = [x if "," in x else x.replace("}", ", 1}") for kind, x in fields if kind == "double"]
    others = [x for kind, x in fields if kind != "double"]
    return f"register_fields(_mechtype, {{{', '.join(numbers)}}}, {{{', '.join(others)}}});"


def compile_mod_files(files, folder):
    """Do as nrnivmodl does, with NEURON's own translator to C++, and return the library.

    nrnivmodl takes over a second for each file, most of it for NEURON's headers. So here they all go into one source,
    each in a namespace, with their includes and their declarations of NEURON's functions at the top.
    """
    home = Path(neuron.__file__).parent / ".data"
    environment = os.environ | {"MODLUNIT": str(home / "share/nrn/lib/nrnunits.lib")}
    head, bodies = {}, []
    for file in files:
        (folder / f"{file.name}.mod").write_text(file.text)
        words = [home / "bin/nocmodl", f"{file.name}.mod"]
        done = subprocess.run(words, cwd=folder, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        code = (folder / f"{file.name}.cpp").read_text()
        head |= dict.fromkeys(_INCLUDE.findall(code) + _OF_NEURON.findall(code))
        code = _OF_NEURON.sub("", _INCLUDE.sub("", code))
        code = _REGISTRATION.sub(_plain_registration, code).replace(", *hoc_getdata_range(int)", "")
        macros = "".join(f"#undef {name}\n" for name in re.findall(r"(?m)^\s*#define (\w+)", code))
        bodies.append(f"namespace {file.name} {{\n{code}\n}}\n{macros}")
    calls = "".join(f"{file.name}::_{file.name}_reg();\n" for file in files)
    (folder / "all.cpp").write_text("".join([*head, _PRELUDE, *bodies, f'extern "C" void modl_reg() {{\n{calls}}}\n']))
    options = ["-O0", "-w", "-std=c++17", "-shared", "-fPIC", "-fvisibility-inlines-hidden", "-DHAVE_CONFIG_H"]
    paths = [f"-I{home}/include", f"-L{home}/lib", f"-Wl,-rpath,{home}/lib"]
    words = ["g++", *options, *paths, "all.cpp", "-lnrniv", "-o", "all.so"]
    done = subprocess.run(words, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[:3000]
    return folder / "all.so"


def on_neuron(files, folder):
    """Return {name: [times, voltages, variables]}, extrapolated from two small steps."""
    h = neuron.h
    h.nrn_load_dll(str(compile_mod_files(files, folder)))
    h.celsius = CELSIUS
    sections = {file.name: [h.Section() for _ in VOLTAGES] for file in files}
    for name, copies in sections.items():
        for section in copies:
            section.insert(name)
            section.cm = 1e30  # which holds the voltage to its last bit

    def read(file, segment):
        states = [getattr(segment, x if x.startswith("ion") else f"{x}_{file.name}") for x in file.states]
        return states + ([1000 * getattr(segment, f"{file.current}_{file.name}")] if file.current else [])

    def run(dt):
        h.dt = dt
        h.finitialize(-65)
        for copies in sections.values():
            for section, voltage in zip(copies, VOLTAGES, strict=True):
                section.v = voltage
        values = {file.name: [] for file in files}
        for time in TIMES:
            while h.t < time - dt / 2:
                h.fadvance()
            for file in files:
                values[file.name].append([read(file, section(0.5)) for section in sections[file.name]])
        return {name: np.array(each) for name, each in values.items()}

    coarse, fine = run(0.005), run(0.0025)
    return {name: 2 * fine[name] - coarse[name] for name in fine}


def imported_cell(file, folder):
    """Import a file as a user would. Its nameless definitions get its suffix, so that cells can be merged."""
    cell = import_mechanism(folder / f"{file.name}.mod", CELSIUS)["network"]["cells"]["cell"]
    return json.loads(re.sub(r"\bshared(_\d+)?\b", rf"\g<0>_{file.name}", json.dumps(cell)))


def on_our_engine(files, cells):
    """Return the same as `on_neuron`. The files share one cell, since each type of cell costs a compile."""
    merged = {}
    for cell in cells:
        for key in cell.keys() - {"capacitance"}:
            merged.setdefault(key, {}).update(cell[key])
    variables = {
        file.name: [f"{x}_{file.name}" for x in file.states] + [f"{file.name}.current"] * bool(file.current)
        for file in files
    }
    for file in files:
        if "s" in file.states:  # the states of a kinetic scheme belong to its channel
            variables[file.name][:3] = [f"{file.name}.scheme1.{x}" for x in file.states]
    network = {
        "cells": {"merged": merged},
        "populations": {"cells": {"size": len(VOLTAGES), "cell": "merged"}},
        "inputs": [{"target": "cells", "clamp": {"voltage": list(VOLTAGES)}}],
    }
    traces = [{"population": "cells", "variables": [x for each in variables.values() for x in each], "every": 0.5}]
    run = {"duration": 2, "dt": 0.0004, "precision": "float64", "threads": 1}
    result = hhstream.run({"network": network, "run": run, "record": {"traces": traces}})
    rows = [round(time / 0.5) for time in TIMES]
    return {
        name: np.stack([result.trace("cells", x).values[rows] for x in each], axis=-1)
        for name, each in variables.items()
    }


def differences(seeds, folder):
    """Return a line for each file that we refuse, or on which the simulators differ."""
    files = [random_mod_file(seed) for seed in seeds]
    folder.mkdir(parents=True, exist_ok=True)
    theirs = on_neuron(files, folder)
    lines = []
    for first in range(0, len(files), IONS):
        cells = {}
        for file in files[first : first + IONS]:
            try:
                cells[file.name] = imported_cell(file, folder)
            except InputError as error:
                lines.append(f"{file.name} is refused: {error}")
        try:
            ours = on_our_engine([file for file in files if file.name in cells], cells.values())
        except Exception as error:
            lines += [f"{name} is in a cell that does not run: {error!r}" for name in cells]
            continue
        for name, values in ours.items():
            errors = np.abs(values - theirs[name]) / (1 + np.abs(theirs[name]))
            if not errors.max() < TOLERANCE:
                _, voltage, variable = np.unravel_index(errors.argmax(), errors.shape)
                lines.append(f"{name} differs by {errors.max():.2g} in variable {variable} at {VOLTAGES[voltage]} mV")
    return lines


if __name__ == "__main__":
    first_seed, count = int(sys.argv[1]), int(sys.argv[2])
    found = differences(range(first_seed, first_seed + count), Path(sys.argv[3]).resolve())
    print(*found, f"{count - len(found)} of {count} files agree", sep="\n")
    sys.exit(bool(found))
