"""Where in a config a batch's names land, and what it takes to vary each such place.

A name that is a path gets a parameter of its own, which is put at that path. From then on only parameters vary, and
a *site* is any text in the config that uses one, directly or through other parameters and functions.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path

import numpy as np

from hhstream.batch.members import SEED, Column, MemberTable
from hhstream.config import units
from hhstream.config.arithmetic import words_in
from hhstream.config.cell_schema import Cell, Synapse
from hhstream.config.document import Document, copied
from hhstream.config.extending import extend_cells
from hhstream.config.loading import Config, load_config
from hhstream.config.overrides import apply_setting
from hhstream.config.places import KeyPath, Origin, Place
from hhstream.errors import InputError, collected_warnings, shorten, suggest

PARAMETERS = ("network", "parameters")
_SECTIONS = ("network", "run", "record", "populations", "cells", "synapses", "projections", "inputs", "functions")
# Under these keys the user chooses the names. Elsewhere, the keys after them hold a name or a choice, not a value.
_OWN_NAMES = {"parameters", "define", "initial", "reset", "on_spike", "on_timer", "on_pre", "on_post", "traces"}
_NOT_VALUES = {"cell", "source", "target", "synapse", "parameter", "population", "variables", "spikes", "file"}
_NOT_VALUES |= {"column", "unit", "at", "source_at", "kind", "samples", "dataset", "method", "from", "to", "system"}
_NOT_VALUES |= {
    "direction",
    "scatter",
    "reduce",
    "parent",
    "region",
    "extends",
    "cells",
    "morphologies",
    "detector",
    "places",
}
_TIMING_KEYS = {"start", "stop", "expression", "width", "period", "count", "every"}
_WORDS_FOR_A_WRONG_NAME = ("unknown key", "no parameter", "has a parameter", "not a state", "has a state", "takes no")
_RATE_KEYS = {"alpha", "beta", "forward", "backward", "opening", "closing"}


class Effect(Enum):
    """What it takes to give members different values at a site."""

    VALUE = auto()  # a number for each cell or connection
    TIMING = auto()  # a signal or a spike train for each distinct value
    APART = auto()  # a kernel holds one such number, so members that differ in it run one after another
    STRUCTURE = auto()  # it cannot be done


@dataclass(frozen=True)
class Site:
    """A text in the config, and the batch's names that it depends on."""

    path: KeyPath
    text: str
    names: frozenset[str]
    effect: Effect


def _key_of(path: KeyPath) -> str | None:
    """Return the schema's key that a value stands under, or None if the user chose that key."""
    keys = [key for key in path if isinstance(key, str)]
    is_own = len(keys) > 1 and keys[-2] in _OWN_NAMES and path[0] != "record"
    return None if is_own else keys[-1]


def _effect_in_a_cell(inner: KeyPath, cell: Cell | None) -> Effect:
    is_cut_by_its_values = cell and cell.morphology and cell.morphology.d_lambda
    match inner:
        case () | ("morphology" | "by_compartment", *_) | ("channels", _, "gates", _, "power" | "instant"):
            return Effect.STRUCTURE
        case ("resistivity" | "capacitance",) | ("regions", _, "resistivity" | "capacitance") if is_cut_by_its_values:
            return Effect.STRUCTURE
        case ("filters" | "states", _, "min" | "guess"):
            return Effect.APART
    return Effect.VALUE


def _effect_in_a_synapse(inner: KeyPath, synapse: Synapse | None) -> Effect:
    match inner:
        case () | ("current_based",):
            return Effect.STRUCTURE
        case ("short_term" | "learning", *_):
            return Effect.APART
        case ("parameters" | "define", *_) if synapse and synapse.learning:
            return Effect.APART
    return Effect.VALUE


def _is_of_whole_cell(quantity: units.Quantity) -> bool:
    return quantity.unit is not None and quantity.unit.dimension.is_of_whole_cell


def _needs_one_area(population: str, config: Config) -> bool:
    """Whether a learning rule, a kinetic synapse or a trace converts one value, such as 8 nS, for all these cells."""
    network = config.network
    incoming = {each.synapse for each in network.projections if population in each.target}
    incoming |= {each.poisson.synapse for each in network.inputs if each.poisson and population in each.target}
    paths: list[KeyPath] = []
    for name, synapse in network.synapses.items():
        if name in incoming and (synapse.learning or synapse.kind == "kinetic"):
            if any(map(_is_of_whole_cell, synapse.parameters.values())):
                return True
            paths.append(("network", "synapses", name))
    for number, trace in enumerate(config.record.traces):
        if trace.population == population:
            paths.append(("record", "traces", number, "define"))
    words: set[str] = set()
    for path in paths:
        for _, text in _texts(value_at(config.document.data, path)):
            words |= _names_used(text)
    return any(_is_of_whole_cell(network.parameters[word]) for word in words & network.parameters.keys())


def _effect_in_a_population(inner: KeyPath) -> Effect:
    match inner:
        case ("area", *_) | ("parameters" | "initial" | "spike", _, *_) | ("detectors", _, _, *_):
            return Effect.VALUE
        case ("poisson" | "spike_times", *_):
            return Effect.TIMING
        case ("rotations", _, *_):
            return Effect.APART
    return Effect.STRUCTURE


def _effect_at(path: KeyPath, config: Config) -> Effect:
    """Anything that is not listed here counts as structure."""
    network = config.network
    if _key_of(path) in _NOT_VALUES:
        return Effect.STRUCTURE
    match path:
        case ("network", "parameters" | "functions", *_):
            return Effect.VALUE
        case ("network", "cells", str(name), *_):
            return _effect_in_a_cell(path[3:], network.cells.get(name))
        case ("network", "synapses", str(name), *_):
            return _effect_in_a_synapse(path[3:], network.synapses.get(name))
        case ("network", "populations", str(name), "area", *_) if _needs_one_area(name, config):
            return Effect.APART
        case ("network", "populations", *_):
            return _effect_in_a_population(path[3:])
        case ("network", "projections", _, "weight" | "delay", *_) | ("network", "projections", _, "parameters", _, *_):
            return Effect.VALUE
        case ("network", "inputs", _, _, *_):
            return Effect.TIMING if path[-1] in _TIMING_KEYS and "linspace" not in path else Effect.VALUE
        case ("record", "traces", _, "define" | "conductivity", *_) | ("run", "refine", "tolerance"):
            return Effect.APART
    return Effect.STRUCTURE


def _texts(data: object, path: KeyPath = ()) -> Iterator[tuple[KeyPath, str]]:
    if isinstance(data, str):
        yield path, data
    elif isinstance(data, dict | list):
        for key, item in data.items() if isinstance(data, dict) else enumerate(data):
            yield from _texts(item, (*path, key))


def _names_used(text: str) -> set[str]:
    """Return the words of a text, unless it is a plain quantity, in which `s` or `h` would be a unit."""
    if "*" not in text:
        with suppress(ValueError):
            units.parse_quantity(text)
            return set()
    return words_in(text)


def value_at(data: object, path: KeyPath) -> object:
    """Return what stands at a path of a document's data, or None."""
    for key in path:
        try:
            data = data[key]  # type: ignore[index]
        except (KeyError, IndexError, TypeError):
            return None
    return data


def _copy_of(document: Document) -> Document:
    return Document(copied(document.data), dict(document.origins))


def _checked_names(names: Sequence[str]) -> list[str]:
    listed = [names] if isinstance(names, str) else list(names) if hasattr(names, "__iter__") else []
    if not listed or not all(isinstance(name, str) and name.strip() for name in listed):
        raise InputError(f"expected a list of the parameters or paths to vary, but got {shorten(names)}")
    return listed


class Variation:
    """A config, and the names in it that differ from member to member.

    Attributes:
        parameters: for each name but the seed, the config's parameter that carries its value.
        paths: for each name, where in the config it is set.
    """

    def __init__(self, config: Config, names: Sequence[str]) -> None:
        self.config = config
        self.names = _checked_names(names)
        self.parameters: dict[str, str] = {}
        self.paths: dict[str, KeyPath] = {}
        self._document = _copy_of(config.written)
        for name in self.names:
            self._add(name)
        extended = _copy_of(self._document)
        extend_cells(extended)
        self.sites = self._find_sites(extended)
        self._refuse_structure(extended)
        self._sites_under: dict[KeyPath, list[Site]] = {}

    def check_paths(self, build: Callable[[Config], object]) -> None:
        """Refuse a misspelt path now, rather than at the first run. The values here are only stand-ins."""
        new = [name for name in self.parameters if self.written_value(name) is None]
        if not new:
            return
        try:
            with collected_warnings():
                build(load_config(self.config, dict.fromkeys(new, 1)))
        except InputError as error:
            if any(words in str(error) for words in _WORDS_FOR_A_WRONG_NAME):
                raise

    def _add(self, name: str) -> None:
        known = self.config.network.parameters
        short = re.sub(r"^(network\.)?parameters\.", "", name)
        if name == SEED:
            path: KeyPath = ("run", "seed")
        elif short in known:
            self.parameters[name] = short
            path = (*PARAMETERS, short)
        elif short != name or re.split(r"[.\[]", name)[0] not in _SECTIONS:
            raise InputError(
                f"the config has no parameter '{short}'. {suggest(short, known)} "
                "A name is one of the config's parameters, or a path such as synapses.gaba.decay"
            )
        else:
            path = self._add_path(name)
        for other, taken in self.paths.items():
            if taken[: len(path)] == path[: len(taken)]:
                raise InputError(f"'{name}' and '{other}' set the same value. Keep one of the two")
        self.paths[name] = path

    def _add_path(self, name: str) -> KeyPath:
        """Put a new parameter at a dotted path, and return that path."""
        parameter = f"varied_{len(self.parameters)}"
        while any(parameter in text for _, text in _texts(self._document.data)) or parameter in self._all_parameters():
            parameter += "_"
        origin = Origin(f"the batch's name '{name}'", Path())
        apply_setting(self._document, name, Document(parameter, {(): origin}))
        path = next(path for path, text in _texts(self._document.data) if text == parameter)
        if isinstance(self._document.data["network"], dict):
            self._all_parameters()[parameter] = 1
        self.parameters[name] = parameter
        return path

    def _all_parameters(self) -> dict[str, object]:
        network = self._document.data["network"]
        if not isinstance(network, dict):
            raise InputError("a batch cannot vary 'network': its members share one structure")
        if network.get("parameters") is None:
            network["parameters"] = {}
        return network["parameters"]

    def _find_sites(self, document: Document) -> list[Site]:
        depends = {parameter: frozenset([name]) for name, parameter in self.parameters.items()}
        set_here = {(*PARAMETERS, parameter): parameter for parameter in depends}
        texts = {path: text for path, text in _texts(document.data) if path not in set_here}
        used = {path: _names_used(text) for path, text in texts.items()}

        def names_behind(path: KeyPath) -> frozenset[str]:
            return frozenset().union(*(depends[word] for word in used[path] & depends.keys()))

        definitions = [path for path in texts if path[:2] in (PARAMETERS, ("network", "functions"))]
        for _ in definitions:  # no chain of definitions is longer than their number
            before = dict(depends)
            for path in definitions:
                defined = str(path[2]).partition("(")[0].strip()
                if behind := names_behind(path):
                    depends[defined] = behind | depends.get(defined, frozenset())
            if depends == before:
                break

        sites = [Site(path, word, depends[word], Effect.VALUE) for path, word in set_here.items()]
        for path, text in texts.items():
            is_a_namesake = _key_of(path) in _NOT_VALUES and path not in self.paths.values()
            if (names := names_behind(path)) and not is_a_namesake:
                sites.append(Site(path, text, names, _effect_at(path, self.config)))
        return sites

    def _refuse_structure(self, document: Document) -> None:
        for site in self.sites:
            if site.effect is Effect.STRUCTURE:
                name = min(site.names)
                where = (
                    "it"
                    if site.path == self.paths[name]
                    else f"it is used at {Place(document.origins, site.path)}, which"
                )
                raise InputError(
                    f"a batch cannot vary '{name}': {where} is part of the structure or the settings that all members "
                    "share. Make a batch for each value, or use `hhstream sweep`"
                )

    def sites_under(self, path: KeyPath) -> list[Site]:
        """Return the sites under a path that can differ within one stack. At all others, its template is right."""
        if path not in self._sites_under:
            under = [site for site in self.sites if site.path[: len(path)] == path]
            self._sites_under[path] = [site for site in under if site.effect is not Effect.APART]
        return self._sites_under[path]

    def names_under(self, path: KeyPath = (), effect: Effect | None = None) -> list[str]:
        """Return the names that act anywhere under a path, or those that have this effect there."""
        sites = [site for site in self.sites if site.path[: len(path)] == path and effect in (None, site.effect)]
        acting = {name for site in sites for name in site.names}
        return [name for name in self.names if name in acting]

    @property
    def apart_names(self) -> list[str]:
        """The names in which the members of one stack have to agree."""
        names = self.names_under(effect=Effect.APART)
        for trace in self.config.record.traces:
            cells = self.config.network.populations.get(trace.population)
            lie_at_random = cells and (cells.rotations or (cells.positions and cells.positions.random))
            if SEED in self.names and trace.electrodes is not None and lie_at_random:
                return [*names, SEED]
        return names

    def written_value(self, name: str) -> object:
        """Return what the config itself has for a name, or None."""
        return value_at(self.config.document.data, self.paths[name])

    def column_for_formulas(self, name: str, column: Column) -> Column:
        """A rate written in Hz is converted where it stands, but a formula would take a parameter in Hz as it is."""
        if column.unit and column.unit.dimension == units.HZ.dimension and _key_of(self.paths[name]) in _RATE_KEYS:
            rates = column.unit.convert(np.asarray(column.numbers, float), units.PER_MS)
            return Column(np.asarray(rates, float), units.PER_MS)
        return column

    def template(self, table: MemberTable, member: int) -> Config:
        """Return the config of one member, with the parameters that stand in for paths."""
        overrides: dict[str, object] = {}
        for name, column in table.columns.items():
            path = SEED if name == SEED else f"parameters.{self.parameters[name]}"
            overrides[path] = self.column_for_formulas(name, column).written(member)
        return load_config(self._document, overrides)

    def separate(self, values: Mapping[str, object]) -> Config:
        """Return the config of a run of its own with these values."""
        overrides = {}
        for name, value in values.items():
            is_named = self.paths[name][:2] == PARAMETERS
            overrides[f"parameters.{self.parameters[name]}" if is_named else name] = value
        return load_config(self.config, overrides)

    def resolved(self, template: dict[str, object], values: Mapping[str, object]) -> dict[str, object]:
        """Return what `separate(values).resolved()` does, from that of a template, without validating anything."""
        data = copied(template)
        parameters = data["network"].get("parameters", {})
        for name, value in values.items():
            if name == SEED:
                data["run"]["seed"] = value
            elif self.paths[name][:2] == PARAMETERS:
                parameters[self.parameters[name]] = value
            else:
                del parameters[self.parameters[name]]
                for site in self.sites:
                    if site.text == self.parameters[name] and value_at(data, site.path) == site.text:
                        value_at(data, site.path[:-1])[site.path[-1]] = value  # type: ignore[index]
        if not parameters:
            data["network"].pop("parameters", None)
        return data
