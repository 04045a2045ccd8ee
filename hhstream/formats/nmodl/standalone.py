"""One mod file, with no script round it, as a config. NEURON's defaults stand in for what a script would set."""

import contextlib
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hhstream.config.text import open_text
from hhstream.errors import InputError, warn
from hhstream.formats.formulas import Description
from hhstream.formats.nmodl.mechanisms import Mechanism
from hhstream.formats.nmodl.membranes import CellWriter, Inserted, Ion, Membrane
from hhstream.formats.nmodl.refusals import UntranslatableError
from hhstream.formats.nmodl.synapses import convert_synapse, parts_of
from hhstream.formats.nmodl.syntax import Source
from hhstream.formats.nmodl.translating import translate
from hhstream.formats.substituting import Substitution
from hhstream.formats.synapses.equations import CLOCK
from hhstream.model.diagram import parameter
from hhstream.model.symbolic.expression import ZERO, total
from hhstream.model.symbolic.parsing import FARADAY, GAS_CONSTANT, ZERO_CELSIUS


class IonDefaults(NamedTuple):
    valence: float
    inside: float = 1.0  # mM
    outside: float = 1.0  # mM
    reversal: float = 0.0  # mV

    def nernst(self, celsius: float) -> float:
        """Return  RT/(zF) log(outside/inside),  in mV."""
        thermal = 1e3 * GAS_CONSTANT * (celsius + ZERO_CELSIUS) / FARADAY
        return thermal / self.valence * math.log(self.outside / self.inside)


ION_DEFAULTS = {
    "na": IonDefaults(1, inside=10.0, outside=140.0, reversal=50.0),
    "k": IonDefaults(1, inside=54.4, outside=2.5, reversal=-77.0),
    "ca": IonDefaults(2, inside=5e-5, outside=2.0, reversal=132.4579341637009),
}
_USUAL_WEIGHT = 0.001  # uS, in most synapses
_PLACE = {"v": -65.0, "capacitance": 1.0, "celsius": 6.3, "diam": 20.0, "area": 1000.0}  # mV, uF/cm2, degC, um, um2


def with_includes(path: Path, outer: tuple[Path, ...] = ()) -> str:
    """Return a file's text, with those of its INCLUDEs in their places. `outer` has the files that include it."""
    if path.resolve() in outer:
        raise InputError(f"{path}: this includes itself")
    with open_text(path) as file:
        text = file.read().replace("\N{NO-BREAK SPACE}", " ")
    inner = (*outer, path.resolve())
    return re.sub(r'(?m)^[ \t]*INCLUDE\s*"([^"]+)"', lambda name: with_includes(path.parent / name[1], inner), text)


def _default_membrane(mechanism: Mechanism, place: dict[str, float]) -> Membrane:
    """Return one place with the ions that a mechanism uses, but without the mechanism.

    As in NEURON, a reversal potential is Nernst's as soon as a concentration of its ion is read or written.
    """
    membrane = Membrane({name: np.array([value]) for name, value in place.items()})
    for name, valence in mechanism.ions.items():
        ion = ION_DEFAULTS.get(name, IonDefaults(valence or 1))
        levels = {f"{name}i": ion.inside, f"{name}o": ion.outside, f"e{name}": ion.reversal}
        used = mechanism.ion_reads | mechanism.concentrations.keys()
        follows = not used.isdisjoint([f"{name}i", f"{name}o"])
        if follows and f"e{name}" not in mechanism.concentrations:
            levels[f"e{name}"] = ion.nernst(place["celsius"])
        values = {key: np.array([level]) for key, level in levels.items()}
        membrane.ions[name] = Ion(ion.valence, values, follows=np.array([float(follows)]))
    return membrane


def starting_values(source: Source, mechanism: Mechanism, known: dict[str, float]) -> dict[str, float]:
    """Return the parameters and states after INITIAL. A state that it solves for is left out, and so starts at rest."""
    states = [key for key in mechanism.rates if key in mechanism.starts or mechanism.is_synapse]
    states += sorted(mechanism.coupled_states & mechanism.solved_at_start)
    for scheme in mechanism.schemes:
        if mechanism.starts.keys() >= set(scheme):
            states += scheme
    try:
        if solved := mechanism.solved_at_start.intersection(states):  # a buffer or a synapse can have many rests
            raise UntranslatableError(f"only NEURON knows the {min(solved)} that INITIAL solves for", "SOLVE")
        values = {key: mechanism.start_of(key, known) for key in [*mechanism.own_parameters, *states]}
    except UntranslatableError as problem:
        advice = UntranslatableError(f"{problem}. Import a script that uses this file", problem.word)
        raise source.error(advice) from None
    except ArithmeticError:
        reason = "its defaults give no finite starting values. Import a script that sets them"
        raise InputError(f"{source.file}: {reason}") from None
    of_ions = {key: known[key] for key in mechanism.concentrations if key not in mechanism.solved_at_start}
    return of_ions | values | {CLOCK: 0.0}


def _pair_of_cells(mechanism: Mechanism, values: dict[str, float]) -> Description:
    """Return a network in which one classic cell acts on another through this synapse."""
    current = total(mechanism.currents.values())
    for key in mechanism.own_parameters:
        with contextlib.suppress(ArithmeticError):
            if not values[key] and Substitution({parameter(key).value: ZERO}.get)(current) is ZERO:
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


def _one_cell(mechanism: Mechanism, membrane: Membrane, values: dict[str, float]) -> Description:
    """Return a network of one cell that has this mechanism alone."""
    rows = {key: np.array([value]) for key, value in values.items()}
    membrane.inserted.append(Inserted(mechanism, mechanism.name, present=np.ones(1, bool), values=rows))
    writer = CellWriter(membrane)
    population = {"size": 1, "cell": "cell", "area": f"{_PLACE['area']:g} um2"}
    network: Description = {"cells": {"cell": writer.write()}, "populations": {"cells": population}}
    if writer.inputs:
        warn(f"{mechanism.name}: its random numbers come from hhstream's own stream, and so differ from NEURON's")
        network["inputs"] = [{"target": "cells", **each} for each in writer.inputs]
    return network


def import_mechanism(path: Path, celsius: float | None) -> Description:
    """Return a config with one cell that has this mechanism, or with two that it connects if it is a synapse."""
    place = _PLACE if celsius is None else _PLACE | {"celsius": celsius}
    source = Source(str(path), with_includes(path))
    mechanism = translate(source, fixed=place.get)
    for name in source.function_tables:
        warn(f"{path}: a script fills the FUNCTION_TABLE {name}, so here it is a parameter of 1. Import the script")
    if mechanism.extremes and not mechanism.equations:
        raise InputError(f"{path}: this only keeps track of {', '.join(mechanism.extremes)}. Record a trace instead")
    membrane = _default_membrane(mechanism, place)
    known = dict(place)
    for name, ion in membrane.ions.items():
        known |= {key: float(row[0]) for key, row in ion.values.items()} | {f"i{name}": 0.0}
    values = starting_values(source, mechanism, known)
    if mechanism.is_synapse:
        return {"network": _pair_of_cells(mechanism, known | values)}
    return {"network": _one_cell(mechanism, membrane, values)}
