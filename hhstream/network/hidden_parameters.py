"""Warning of a named parameter that another name hides, so that setting it would not do what it seems to."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from hhstream.config import schema, units
from hhstream.config.arithmetic import words_in
from hhstream.config.extending import built_in_document, built_in_names
from hhstream.config.loading import Config
from hhstream.config.places import KeyPath
from hhstream.config.units import Quantity, parse_quantity
from hhstream.errors import warn

# The keys whose text is a name or a choice, and so never uses a parameter.
_NOT_VALUES = {"cell", "source", "target", "synapse", "population", "parameter", "kind", "file", "unit", "variables"}
_NOT_VALUES |= {"at", "source_at", "from", "to", "system", "parent", "region", "column", "spikes"}


class _Hider(NamedTuple):
    """A name that means something else in the formulas under `reach`."""

    name: str
    owner: str  # for the message
    reach: tuple[KeyPath, ...]


def _texts(data: object, path: KeyPath = ()) -> Iterator[tuple[KeyPath, set[str]]]:
    """Yield the words of every text that may use a parameter."""
    if isinstance(data, str):
        yield path, words_in(data)
    elif isinstance(data, dict):
        holds_names = path[-1:] in (("parameters",), ("define",), ("initial",), ("reset",))
        for key, value in data.items():
            if holds_names or key not in _NOT_VALUES:
                yield from _texts(value, (*path, key))
    elif isinstance(data, list):
        for index, value in enumerate(data):
            if isinstance(value, str | dict | list):
                yield from _texts(value, (*path, index))


def _is_same(first: Quantity, second: Quantity) -> bool:
    """Whether formulas would see the same number."""
    seen = [each.to(units.working_unit(each.unit), area=1.0) for each in (first, second)]
    return bool(abs(seen[0] - seen[1]) <= 1e-12 * abs(seen[0]))


class _Search:
    def __init__(self, config: Config) -> None:
        self.network = config.network
        self.traces = config.record.traces
        self.place = config.place / "network" / "parameters"
        self.texts = list(_texts(config.document.data))

    def cell_types(self) -> Iterator[tuple[str, schema.Population, str]]:
        """Yield each population's name and settings, with each type of cell that it names."""
        for label, population in self.network.populations.items():
            written: object = population.cell
            if isinstance(written, str | list):
                names = [written] if isinstance(written, str) else written
            else:  # a file may name any of the network's own
                names = [] if written is None else list(self.network.cells)
            for name in dict.fromkeys(names):
                yield label, population, name

    def is_used_under(self, name: str, path: KeyPath) -> bool:
        return any(name in words and at[: len(path)] == path for at, words in self.texts)

    def own_parameters(self, cell: str) -> Mapping[str, Quantity]:
        if cell in self.network.cells:
            return self.network.cells[cell].parameters
        written = built_in_document(cell).data.get("parameters", {}) if cell in built_in_names() else {}
        return {name: parse_quantity(value) for name, value in written.items()}

    def differing(self, own: Mapping[str, Quantity], path: KeyPath) -> list[str]:
        """Return the parameters under `path` that have a named one's name, but neither its value nor one made of it."""
        named = self.network.parameters
        alike = [name for name in own if name in named and not _is_same(own[name], named[name])]
        return [name for name in alike if not self.is_used_under(name, (*path, "parameters", name))]

    def hidden_by_parameters(self) -> dict[str, str]:
        """Return what to say of each name that a cell's or a synapse's own parameter has too."""
        notes: dict[str, str] = {}
        for label, population, cell_name in self.cell_types():
            for name in self.differing(self.own_parameters(cell_name), ("network", "cells", cell_name)):
                if name not in population.parameters:
                    notes.setdefault(
                        name,
                        f"does not reach the population '{label}', whose cell '{cell_name}' has a parameter of "
                        f"this name. To pass it on, give the population 'parameters: {{{name}: {name}}}'",
                    )
        for label, synapse in self.network.synapses.items():
            for name in self.differing(synapse.parameters, ("network", "synapses", label)):
                notes.setdefault(
                    name,
                    f"does not reach the synapse '{label}', which has a parameter of this name. "
                    "To use this one, take the synapse's own out",
                )
        return notes

    def hiders(self) -> Iterator[_Hider]:
        """Yield every name that has a meaning of its own somewhere."""
        for label, _, cell_name in self.cell_types():
            names = [*self.own_parameters(cell_name), "v", "capacitance"]
            if cell := self.network.cells.get(cell_name):
                names += [*cell.define, *cell.filters, *cell.states]
            reach: list[KeyPath] = [("network", "populations", label, "spike", "reset")]
            for key in ("define", "channels", "filters", "states", "regions"):
                reach.append(("network", "cells", cell_name, key))
            for index, trace in enumerate(self.traces):
                if trace.population == label:
                    names += trace.define
                    reach.append(("record", "traces", index, "define"))
            for name in names:
                yield _Hider(name, f"the cells of '{label}'", tuple(reach))
        for label, synapse in self.network.synapses.items():
            names = [*synapse.parameters, *synapse.define, *synapse.states, "v"]
            names += ["weight", *synapse.learning.traces] if synapse.learning else []
            names += ["timer"] if synapse.on_timer else []
            keys: list[KeyPath] = [(key,) for key in ("define", "states", "on_spike", "on_timer", "open", "block")]
            keys += [("opening",), ("closing",), ("learning", "on_pre"), ("learning", "on_post")]
            for name in names:
                yield _Hider(name, f"the synapse '{label}'", tuple(("network", "synapses", label, *x) for x in keys))
        if signals := tuple(path for path, _ in self.texts if path[-1] == "expression"):
            yield _Hider("t", "an expression of time", signals)

    def unused_and_hidden(self) -> dict[str, str]:
        """Return what to say of each named parameter that is used nowhere, as its name means something else."""
        notes = {}
        hiders = [hider for hider in self.hiders() if hider.name in self.network.parameters]
        for name in {hider.name for hider in hiders}:
            own = [hider for hider in hiders if hider.name == name]
            hidden = [path for hider in own for path in hider.reach]
            uses = [at for at, words in self.texts if name in words]
            if all(any(at[: len(path)] == path for path in hidden) for at in uses):
                notes[name] = (
                    f"has no effect, because this name has another meaning in {own[0].owner}. Use it in a value"
                )
        return notes


def warn_of_hidden_parameters(config: Config) -> None:
    """In a formula, a cell's or a synapse's own name comes before a named parameter."""
    if not config.network.parameters:
        return
    search = _Search(config)
    notes = search.unused_and_hidden() | search.hidden_by_parameters()
    for name in sorted(notes):
        warn(f"{search.place / name}: {notes[name]}, or rename one of the two")
