"""A NEURON script, or one mod file, as a description that runs without NEURON."""

import contextlib
import os
import re
import runpy
import sys
from pathlib import Path
from typing import Any

import numpy as np

from hhstream.config.text import open_text, require_file
from hhstream.errors import InputError, warn
from hhstream.formats.nmodl.interpreter import hoc
from hhstream.formats.nmodl.mechanisms import Mechanism, start_of
from hhstream.formats.nmodl.membranes import CellWriter, Inserted, Ion, Membrane
from hhstream.formats.nmodl.synapses import convert_synapse, parts_of
from hhstream.formats.nmodl.syntax import Source
from hhstream.formats.nmodl.translating import table_names, translate
from hhstream.formats.synapses.equations import CLOCK
from hhstream.model.diagram import parameter
from hhstream.model.symbolic.expression import ZERO, substitute, total
from hhstream.plugins.neuron.capture.capturing import Capture
from hhstream.plugins.neuron.serving.hooks import disable, install
from hhstream.plugins.neuron.serving.served_run import fixed_step

# NEURON's defaults: the valence, the concentrations inside and outside in mM, and the reversal potential in mV.
_IONS = {"na": (1, 10.0, 140.0, 50.0), "k": (1, 54.4, 2.5, -77.0), "ca": (2, 5e-5, 2.0, 132.4579341637009)}
_USUAL_WEIGHT = 0.001  # uS, in most synapses
_PLACE = {"v": -65.0, "capacitance": 1.0, "celsius": 6.3, "diam": 20.0, "area": 1000.0}


def _with_includes(path: Path, outer: tuple[Path, ...] = ()) -> str:
    if path.resolve() in outer:
        raise InputError(f"{path}: this includes itself")
    with open_text(path) as file:
        text = file.read().replace("\N{NO-BREAK SPACE}", " ")
    inner = (*outer, path.resolve())
    return re.sub(r'(?m)^[ \t]*INCLUDE\s*"([^"]+)"', lambda name: _with_includes(path.parent / name[1], inner), text)


def _pair_of_cells(mechanism: Mechanism, values: dict[str, float]) -> dict[str, Any]:
    """Return a network in which one classic cell acts on another through this synapse."""
    current = total(mechanism.currents.values())
    for key in mechanism.own_parameters:
        with contextlib.suppress(ArithmeticError):
            if not values[key] and substitute(current, {parameter(key).value: ZERO}) is ZERO:
                warn(f"{mechanism.name}: {key} is 0 until a script sets it. Here it is {_USUAL_WEIGHT}")
                values[key] = _USUAL_WEIGHT
    synapse = convert_synapse(mechanism, values)
    parts = {f"{mechanism.name}_{n}": part for n, part in enumerate(parts_of(synapse, mechanism, _USUAL_WEIGHT))}
    if not parts:
        raise InputError(f"{mechanism.name}: this point process passes no current")
    cell = {"size": 1, "cell": "hodgkin_huxley", "area": f"{_PLACE['area']:g} um2"}
    source = cell if synapse.threshold is None else cell | {"spike": {"threshold": synapse.threshold}}
    projections = [
        {"source": "pre", "target": "post", "synapse": name, "connect": "one_to_one", "weight": part.written_weight}
        for name, part in parts.items()
    ]
    synapses = {name: part.spec for name, part in parts.items()}
    return {"populations": {"pre": source, "post": dict(cell)}, "synapses": synapses, "projections": projections}


def import_mechanism(path: Path, celsius: float | None) -> dict[str, Any]:
    """Return a network of one cell that has this mechanism alone, or of two for a synapse, with NEURON's defaults."""
    mechanism = translate(source := Source(str(path), _with_includes(path)))
    for name in table_names(source.parse()):
        warn(f"{path}: a script fills the FUNCTION_TABLE {name}, so here it is a parameter of 1. Import the script")
    place = _PLACE | ({} if celsius is None else {"celsius": celsius})
    membrane = Membrane({name: np.array([value]) for name, value in place.items()})
    numbers = dict(place)
    for name, given in mechanism.ions.items():
        valence, *levels = _IONS.get(name, (given or 1, 1.0, 1.0, 0.0))
        named = dict(zip((f"{name}i", f"{name}o", f"e{name}"), levels, strict=True))
        follows = any(key in mechanism.concentrations for key in named)
        membrane.ions[name] = Ion(valence, {key: np.array([x]) for key, x in named.items()}, np.array([float(follows)]))
        numbers |= named | {f"i{name}": 0.0}

    try:
        values = {key: start_of(mechanism, key, numbers) for key in mechanism.own_parameters}
        started = [key for key in mechanism.rates if key in mechanism.starts or mechanism.is_synapse]
        started += mechanism.coupled_states - mechanism.concentrations.keys()
        values |= {key: start_of(mechanism, key, numbers) for key in started}
    except (ArithmeticError, RecursionError):
        raise InputError(
            f"{path}: its defaults give no finite starting values. Import a script that sets them"
        ) from None
    values |= {CLOCK: 0.0} | {key: numbers[key] for key in mechanism.concentrations if key not in values}
    if mechanism.is_synapse:
        return {"network": _pair_of_cells(mechanism, numbers | values)}
    membrane.inserted.append(
        Inserted(mechanism, mechanism.name, np.ones(1, bool), {k: np.array([x]) for k, x in values.items()})
    )
    population = {"size": 1, "cell": "cell", "area": f"{place['area']:g} um2"}
    return {"network": {"cells": {"cell": CellWriter(membrane).write()}, "populations": {"cells": population}}}


def import_script(path: Path, celsius: float | None) -> dict[str, Any]:
    """Run a script, and return the config of its first run. If it starts none, it is initialised as stdrun would."""
    require_file(path)
    configs: list[dict[str, Any] | InputError] = []

    def capture(until: float) -> None:
        if not configs:
            try:
                if celsius is not None:
                    hoc().celsius = celsius
                    hoc().stdinit()
                network = Capture(until).write()
                traces = [{"population": name} for name in network["cells"]]
                configs.append(
                    {
                        "network": network,
                        "run": {"duration": until - hoc().t, "dt": fixed_step()},
                        "record": {"traces": traces},
                    }
                )
            except InputError as error:
                configs.append(error)
        hoc().t = until

    script, failure = path.resolve(), None
    with contextlib.chdir(script.parent):  # where NEURON looks for compiled mechanisms, and the script for its files
        install(capture)
        arguments, sys.argv = sys.argv, [os.fspath(script)]
        sys.path.insert(0, os.fspath(script.parent))
        try:
            if script.suffix == ".py":
                runpy.run_path(os.fspath(script), run_name="__main__")
            elif not hoc().load_file(1, script.name):
                failure = "NEURON could not load it"
        except SystemExit:
            pass
        except Exception as error:  # after the first run, the script may well miss the results
            failure = f"{type(error).__name__}: {error}"
        finally:
            sys.argv = arguments
            sys.path.remove(os.fspath(script.parent))
        if not configs and not failure:
            hoc().stdinit()
            capture(hoc().tstop)
        disable()
    if not configs:
        raise InputError(f"{path}: the script stopped before its first run. {failure}")
    if isinstance(configs[0], InputError):
        raise configs[0]
    return configs[0]
