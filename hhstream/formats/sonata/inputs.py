"""The `inputs` of a simulation: spikes for virtual nodes, replayed spikes, and current clamps."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hhstream.errors import warn
from hhstream.formats.formulas import Description, plain_name, unused_name
from hhstream.formats.sonata.clamps import clamp_currents, clamp_place
from hhstream.formats.sonata.hdf5_tables import Mask
from hhstream.formats.sonata.json_files import UNSUPPORTED, Entries
from hhstream.formats.sonata.node_sets import NodeSet, NodeSets
from hhstream.formats.sonata.nodes import Nodes, as_selection
from hhstream.formats.sonata.projections import Projections, edge_tables
from hhstream.formats.sonata.spikes import spike_populations

_SPIKE_MODULES = ("sonata", "h5", "hdf5", "csv")
_REFUSED = {
    "xstim": "extracellular stimulation",
    "comsol": "extracellular stimulation",
    "SEClamp": "a voltage clamp",
    "function": "a function in Python that makes spikes",
    "ecephys_probe": "spikes from Neuropixels sessions",
    "syn_activity": "spontaneous synaptic activity",
    "nwb": "spikes from NWB files",
}


class Inputs:
    """Collects our populations of spike sources, our inputs, and the projections of replays."""

    def __init__(self, populations: Mapping[str, Nodes], node_sets: NodeSets, projections: Projections) -> None:
        self.populations = populations
        self.node_sets = node_sets
        self.projections = projections
        self.sources: dict[str, Description] = {}
        self.sources_of: dict[str, list[str]] = defaultdict(list)  # those that speak for a population's virtual nodes
        self.currents: list[Description] = []
        self.replays: list[Description] = []
        self._has_spikes = {name: np.zeros(nodes.size, bool) for name, nodes in populations.items()}

    def _node_set(self, entry: Entries, key: str, default: str | None = None) -> NodeSet:
        chosen = self.node_sets.resolve(entry.get(key, default), entry.place / key)
        if not chosen:
            warn(f"{entry.place / key}: no node is in this set, so the input does nothing")
        return chosen

    def _add_source(self, nodes: Nodes, chosen: Mask, spikes: Description, label: str | None) -> str:
        """Return the name of a new population that plays a file. With no `label`, it is that of the nodes."""
        name = nodes.name
        if label is not None:
            name = unused_name(f"{name}_{plain_name(label)}", {*self.populations, *self.sources})
        cells = {} if chosen.all() else {"cells": as_selection(chosen)}
        self.sources[name] = {"size": nodes.size, "spike_times": spikes | cells}
        return name

    def _spikes(self, label: str, entry: Entries) -> None:
        spikes = {"file": str(entry.file("input_file"))}
        if entry.has("population"):
            spikes["population"] = entry.text("population")
        entry.accept("trial")  # which only an NWB file has
        for name, chosen in self._node_set(entry, "node_set").items():
            nodes = self.populations[name]
            if (chosen & ~nodes.is_virtual).any():
                raise (entry.place / "node_set").error(f"spikes are for virtual nodes, but some of '{name}' are not")
            if (chosen & self._has_spikes[name]).any():
                raise (entry.place / "node_set").error(f"an earlier input has spikes for these nodes of '{name}' too")
            self._has_spikes[name] |= chosen
            if "population" not in spikes:
                self._note_borrowed_spikes(entry, "input_file", name)
            keeps_name = name not in self.sources and not nodes.is_simulated.any()
            own = spikes if keeps_name else {"population": self._name_in(spikes["file"], name)} | spikes
            self.sources_of[name].append(self._add_source(nodes, chosen, own, None if keeps_name else label))

    def _replay(self, label: str, entry: Entries) -> None:
        """Recorded spikes of some nodes reach the cells through edges that the input names."""
        file = str(entry.file("spikes_file"))
        sources = self._node_set(entry, "source_node_set", "all")
        targets = self._node_set(entry, "target_node_set", "all")
        if entry.has("node_set"):
            warn(f"{entry.place / 'node_set'}: as in BMTK, a replay uses only source_node_set and target_node_set")
        edges = entry.section("edges")
        for table in edge_tables(edges):
            if table.source in sources and table.target in targets:
                self._note_borrowed_spikes(entry, "spikes_file", table.source)
                spikes = {"file": file, "population": self._name_in(file, table.source)}
                source = self._add_source(self.populations[table.source], sources[table.source], spikes, label)
                reached = None if targets[table.target].all() else as_selection(targets[table.target])
                self.replays += self.projections.of(table, [source], reached)
        edges.refuse_the_rest()

    def _note_borrowed_spikes(self, entry: Entries, key: str, population: str) -> None:
        """Say so if the file under `key` has only the spikes of another of the circuit's populations."""
        recorded = self._name_in(str(entry.file(key)), population)
        if recorded != population and recorded in self.populations:
            warn(f"{entry.place / key}: this has only spikes of '{recorded}'. As in BMTK, '{population}' plays them")

    @staticmethod
    def _name_in(file: str, population: str) -> str:
        """Return what a file calls a population. If it has just one, that serves."""
        names = spike_populations(Path(file))
        return names[0] if len(names) == 1 else population

    def _clamp(self, entry: Entries) -> None:
        currents, at = clamp_currents(entry), clamp_place(entry)
        node_set = self._node_set(entry, "node_set")
        if node_set and all(self.populations[name].is_virtual[chosen].all() for name, chosen in node_set.items()):
            warn(f"{entry.place / 'node_set'}: all nodes of this set are virtual, so the clamp does nothing")
        for name, chosen in node_set.items():
            nodes = self.populations[name]
            reached = chosen & nodes.is_simulated
            if (reached & ~nodes.is_biophysical).any():
                raise (entry.place / "node_set").error(f"this has point neurons of '{name}', which take no current")
            if reached.any():
                cells = {} if reached.all() else {"cells": as_selection(reached)}
                self.currents += [{"target": name, **cells, "at": at, **current} for current in currents]

    def add(self, label: str, entry: Entries) -> None:
        if not entry.is_enabled():
            return
        module, kind = entry.text("module"), entry.text("input_type")
        if module == "IClamp":
            self._clamp(entry)
        elif module == "replay":
            self._replay(label, entry)
        elif module in _SPIKE_MODULES and kind == "spikes":
            self._spikes(label, entry)
        else:
            what = _REFUSED.get(module, f"an input of the type '{kind}'")
            raise (entry.place / "module").error(f"'{module}', {what}, is not supported. {UNSUPPORTED}")
        entry.refuse_the_rest()
