"""Sets of nodes, by name or by their attributes."""

from collections.abc import Mapping

import numpy as np

from hhstream.config.places import Place
from hhstream.errors import shorten, suggest
from hhstream.formats.sonata.hdf5_tables import Mask
from hhstream.formats.sonata.json_files import Entries, as_list
from hhstream.formats.sonata.nodes import Nodes

NodeSet = dict[str, Mask]  # by population. One with no node in the set is left out
_POPULATION_KEYS = ("population", "populations")


class NodeSets:
    """The sets of a simulation. Each population is one too, and so is `all`."""

    def __init__(self, config: Entries, populations: Mapping[str, Nodes]) -> None:
        self.populations = populations
        self.named: dict[str, tuple[object, Place]] = {"all": ({}, config.place)}
        self.named |= {name: ({"population": name}, config.place) for name in populations}
        sources = [Entries.of_file(config.file("node_sets_file"))] if config.has("node_sets_file") else []
        for source in (*sources, config.section("node_sets")):
            self.named |= {name: (rules, source.place / name) for name, rules in source.data.items()}
        self._resolved: dict[str, NodeSet] = {}

    def resolve(self, written: object, place: Place, waiting: tuple[str, ...] = ()) -> NodeSet:
        """`written` is a set's name, its rules, a list of names, or a list of node ids."""
        if isinstance(written, str):
            if written not in self.named:
                raise place.error(f"unknown node set '{written}'. {suggest(written, self.named)}")
            if written in waiting or len(waiting) > 40:
                raise place.error(f"the node set '{written}' is made of itself")
            if written not in self._resolved:
                self._resolved[written] = self.resolve(*self.named[written], (*waiting, written))
            return self._resolved[written]
        if isinstance(written, dict):
            return self._by_rules(written, place)
        if not isinstance(written, list):
            raise place.error(f"expected the name of a node set, its rules or node ids, but got {shorten(written)}")
        if not all(isinstance(item, str) for item in written):
            return self._by_rules({"node_id": written}, place)
        union: NodeSet = {}
        for number, name in enumerate(written):
            for population, chosen in self.resolve(name, place / number, waiting).items():
                union[population] = chosen | union.get(population, False)
        return union

    def _populations_of(self, rules: dict[str, object], place: Place) -> list[Nodes]:
        for key in _POPULATION_KEYS:
            if key in rules:
                names = list(map(str, as_list(rules[key])))
                for name in names:
                    if name not in self.populations:
                        raise (place / key).error(f"unknown population '{name}'. {suggest(name, self.populations)}")
                return [self.populations[name] for name in names]
        return list(self.populations.values())

    def _by_rules(self, rules: dict[str, object], place: Place) -> NodeSet:
        candidates = self._populations_of(rules, place)
        chosen = {nodes.name: nodes.exists for nodes in candidates}
        known = [name for nodes in self.populations.values() for name in nodes.attribute_names]
        for key, written in rules.items():
            if key in _POPULATION_KEYS:
                continue
            key = "node_id" if key == "gids" and key not in known else key  # its older name
            if key not in known:
                raise (place / key).error(f"no node has this attribute. {suggest(key, dict.fromkeys(known))}")
            values = tuple(as_list(written))
            if not all(isinstance(value, str | int | float) for value in values):
                raise (place / key).error(f"expected a value or a list of values, but got {shorten(written)}")
            for nodes in candidates:
                chosen[nodes.name] = chosen[nodes.name] & nodes.has_any_of(key, _as_stored(values))
            if key == "node_id":
                ids = {node for nodes in candidates for node in nodes.ids.tolist()}
                if missing := [value for value in values if value not in ids]:
                    raise (place / key).error(f"there is no node with the id {shorten(missing[0])}")
        return {name: mask for name, mask in chosen.items() if mask.any()}


def _as_stored(values: tuple[object, ...]) -> tuple[object, ...]:
    """Add the forms that a file may have: a float in single precision, and a number where the rule has it as text."""
    forms = list(values)
    for value in values:
        if isinstance(value, float) and abs(value) < 1e38:
            forms.append(float(np.float32(value)))
        elif isinstance(value, str) and value.isascii() and value.isdigit() and len(value) < 19:
            forms.append(int(value))
    return tuple(forms)
