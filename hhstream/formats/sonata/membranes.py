"""The membranes of all a circuit's biophysical cells, as one cell type with every mechanism, and values by region.

Since they all share their equations, each channel is compiled once. Where a region lacks a mechanism, the parameter
has_NAME is 0, and the mechanism costs nothing there.
"""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from hhstream.config.places import Place
from hhstream.errors import suggest
from hhstream.formats.formulas import Description
from hhstream.formats.nmodl.membranes import CellWriter, Inserted, Ion, Membrane
from hhstream.formats.nmodl.standalone import ION_DEFAULTS, IonDefaults
from hhstream.formats.sonata.biophysics import LEAK, Region
from hhstream.formats.sonata.json_files import UNSUPPORTED
from hhstream.formats.sonata.mod_files import ModFiles, Translated
from hhstream.model.symbolic.expression import Expr
from hhstream.model.symbolic.parsing import FARADAY, GAS_CONSTANT, ZERO_CELSIUS

_DEFAULTS = {"cm": 1.0, "Ra": 35.4, "g_pas": 0.001, "e_pas": -70.0}  # NEURON's: uF/cm2, Ohm cm, S/cm2 and mV


@dataclass
class Patch:
    """One region of one model, as NEURON's finitialize leaves it."""

    passive: dict[str, float]  # cm, Ra, g_pas and e_pas
    mechanisms: dict[str, dict[str, float]]  # the parameters and the states of each
    ions: dict[str, dict[str, float]]  # as in {"ca": {"cai": ..., "cao": ..., "eca": ...}}
    following: set[str]  # the ions whose reversal potentials follow their concentrations


class Membranes:
    """Collects the regions of all the models, and then writes them."""

    def __init__(self, mod_files: ModFiles, *, celsius: float, v_init: float) -> None:
        self.mod_files = mod_files
        self.conditions = {"v": v_init, "celsius": celsius}
        self.patches: list[Patch] = []
        self._used: dict[str, Translated] = {}
        self._ions: dict[str, IonDefaults] = {}
        self._writer: CellWriter | None = None

    def _channel(self, name: str, place: Place) -> Translated:
        translated = self.mod_files.get(name, place)
        mechanism = translated.mechanism
        obstacles = {
            "is a point process": mechanism.is_point_process,
            "draws random numbers": mechanism.is_random,
            "diffuses along the cell": mechanism.diffuses,
            "depends on diam or area": {"diam", "area"} & (set(mechanism.parameters) - mechanism.per_place),
        }
        if reasons := [reason for reason, holds in obstacles.items() if holds]:
            raise place.error(f"the mechanism '{name}' {' and '.join(reasons)}. {UNSUPPORTED}")
        for ion, valence in mechanism.ions.items():
            self._ions.setdefault(ion, ION_DEFAULTS.get(ion, IonDefaults(valence or 1)))
        self._used[name] = translated
        return translated

    def _default_levels(self, ion: str) -> dict[str, float]:
        defaults = self._ions[ion]
        return {f"{ion}i": defaults.inside, f"{ion}o": defaults.outside, f"e{ion}": defaults.reversal}

    def _update_reversals(self, patch: Patch, ions: Iterable[str]) -> None:
        """Nernst's  RT/(zF) log(outside/inside), in mV."""
        thermal = 1e3 * GAS_CONSTANT * (self.conditions["celsius"] + ZERO_CELSIUS) / FARADAY
        for ion in ions:
            levels = patch.ions[ion]
            if levels[f"{ion}i"] > 0 and levels[f"{ion}o"] > 0:
                levels[f"e{ion}"] = thermal / self._ions[ion].valence * math.log(levels[f"{ion}o"] / levels[f"{ion}i"])

    def _assign(self, patch: Patch, region: Region, channels: dict[str, Translated]) -> None:
        """Put each of a region's values where it belongs."""
        homes = {name: (patch.passive, name) for name in _DEFAULTS if LEAK in region.inserted or "pas" not in name}
        for ion, levels in patch.ions.items():
            homes[f"e{ion}"] = levels, f"e{ion}"
        for name, translated in channels.items():
            homes |= {f"{key}_{name}": (patch.mechanisms[name], key) for key in translated.mechanism.per_place}
        for name, (value, place) in region.values.items():
            if name not in homes:
                raise place.error(f"no mechanism of this section has a RANGE variable '{name}'. {suggest(name, homes)}")
            if name in ("cm", "Ra") and value <= 0:
                raise place.error(f"{name} must be more than 0, but is {value:g}")
            home, key = homes[name]
            home[key] = value
        for ion in region.reversals.keys() & patch.ions.keys():
            patch.ions[ion][f"e{ion}"] = region.reversals[ion]

    def add(self, region: Region) -> int:
        """Return the number of a region's patch.

        As in NEURON, a reversal potential starts at Nernst's value where a mechanism uses the ion's concentrations,
        and follows them where one writes them. Those that write them run their INITIAL blocks first.
        """
        channels = {name: self._channel(name, place) for name, place in region.inserted.items() if name != LEAK}
        patch = Patch(
            passive=_DEFAULTS | ({} if LEAK in region.inserted else {"g_pas": 0.0}),
            mechanisms={name: {} for name in channels},
            ions={ion: self._default_levels(ion) for each in channels.values() for ion in each.mechanism.ions},
            following=set(),
        )
        self._assign(patch, region, channels)
        declared = {name for each in channels.values() for name in each.ion_variables}
        written = {name for each in channels.values() for name in each.mechanism.concentrations}
        from_levels = [ion for ion in patch.ions if {f"{ion}i", f"{ion}o"} & declared and f"e{ion}" not in written]
        patch.following = {ion for ion in from_levels if {f"{ion}i", f"{ion}o"} & written}
        for name in sorted(channels, key=lambda name: not channels[name].mechanism.concentrations):
            self._update_reversals(patch, from_levels)
            mechanism = channels[name].mechanism
            known = self.conditions | patch.mechanisms[name]
            for ion, levels in patch.ions.items():
                known |= levels | {f"i{ion}": 0.0}
            patch.mechanisms[name] = channels[name].after_initial(known)
            for levels in patch.ions.values():
                levels |= {key: patch.mechanisms[name][key] for key in levels.keys() & mechanism.concentrations.keys()}
        self.patches.append(patch)
        return len(self.patches) - 1

    def _membrane(self) -> Membrane:
        def by_patch(tables: list[dict[str, float]]) -> dict[str, np.ndarray]:
            keys = dict.fromkeys(key for table in tables for key in table)
            return {key: np.array([table.get(key, np.nan) for table in tables]) for key in keys}

        patches = self.patches
        membrane = Membrane(by_patch([self.conditions | {"capacitance": x.passive["cm"]} for x in patches]))
        for name, translated in sorted(self._used.items()):
            present = np.array([name in patch.mechanisms for patch in patches])
            if present.any():
                values = by_patch([patch.mechanisms.get(name, {}) for patch in patches])
                membrane.inserted.append(Inserted(translated.mechanism, name, present, values))
        for ion, defaults in self._ions.items():
            follows = np.array([ion in x.following if ion in x.ions else np.nan for x in patches], float)
            levels = by_patch([patch.ions.get(ion, {}) for patch in patches])
            membrane.ions[ion] = Ion(defaults.valence, levels, follows)
        return membrane

    @property
    def writer(self) -> CellWriter:
        """No patch may be added once this has been asked for."""
        self._writer = self._writer or CellWriter(self._membrane())
        return self._writer

    def _variables(self) -> dict[str, tuple[Inserted, Expr] | None]:
        """Return what a report can name, as NEURON does. The variables of ions have no formula here."""
        membrane = self.writer.membrane
        variables: dict[str, tuple[Inserted, Expr] | None] = {}
        for ion, known in membrane.ions.items():
            variables |= dict.fromkeys([*known.values, f"i{ion}"])
        for each in membrane.inserted:
            variables |= {f"{key}_{each.label}": (each, value) for key, value in each.mechanism.variables.items()}
        return variables

    def expose(self, name: str, place: Place) -> None:
        """Make one of NEURON's variables recordable under its own name, and in its own unit."""
        writer, variables = self.writer, self._variables()
        if name not in variables:
            known = ["v", "i_membrane", "i_pas", *variables]
            raise place.error(f"the cells have no variable '{name}'. {suggest(name, known)}")
        owned = variables[name]
        formula = writer.bound(*owned) if owned else writer.ion(name)
        if formula.op != "symbol" or formula.value.name != name:
            writer.shown[name] = formula

    def write(self) -> tuple[Description, list[dict[str, float]]]:
        """Return the cell type that all others extend, and for each patch the parameters in which it differs."""
        cell = self.writer.write()
        values = dict(self.writer.values)
        for ours, theirs in (("resistivity", "Ra"), ("g_pas", "g_pas"), ("e_pas", "e_pas")):
            values[ours] = np.array([patch.passive[theirs] for patch in self.patches])
        usual = {name: Counter(row.tolist()).most_common(1)[0][0] for name, row in values.items()}
        cell["parameters"] = dict(usual)
        for key in ("capacitance", "resistivity"):
            cell[key] = cell["parameters"].pop(key)
        cell["define"] = cell.get("define", {}) | {"i_pas": "g_pas * (v - e_pas)"}
        cell["channels"] = {LEAK: {"conductance": "1000 * g_pas", "reversal": "e_pas"}} | cell.get("channels", {})
        differences = []
        for number in range(len(self.patches)):
            differences.append({key: float(row[number]) for key, row in values.items() if row[number] != usual[key]})
        return cell, differences
