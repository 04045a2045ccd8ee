"""From a population of edges to our projections: one for each synapse type, which names its edge types."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hhstream.config.places import Problems
from hhstream.errors import InputError, suggest, warn
from hhstream.formats.formulas import Description
from hhstream.formats.sonata import hdf5_tables as tables
from hhstream.formats.sonata.connections import BY_TUNING, DYNAMICS, PLAIN_WEIGHTS
from hhstream.formats.sonata.edges import SECTION, EdgeTable, open_edges
from hhstream.formats.sonata.json_files import UNSUPPORTED, Entries
from hhstream.formats.sonata.nodes import Nodes
from hhstream.formats.sonata.synapses import Receptor, SynapseModels
from hhstream.formats.sonata.type_tables import TypeRow
from hhstream.formats.sonata.zones import zone_of

_COMPARTMENTS, _POINTS = "compartments", "points"
_ONLY_BY_TYPE = ("model_template", "dynamics_params", "weight_function", "target_sections", "distance_range")
_ONE_SYNAPSE = "as in BMTK, an edge that names its section is one synapse, so this is not used"


class _Bundle(NamedTuple):
    """What the edge types of one projection share."""

    receptor: Receptor
    onto: str
    is_tuned: bool


def edge_tables(entry: Entries) -> list[EdgeTable]:
    """Return the populations in the files that an entry of a config names."""
    path, types = entry.file("edges_file"), entry.file("edge_types_file")
    return [open_edges(path, types, name) for name in tables.population_names(path, "edges")]


class Projections:
    def __init__(self, populations: Mapping[str, Nodes], synapses: SynapseModels) -> None:
        self.populations = populations
        self.synapses = synapses

    def _nodes(self, table: EdgeTable, name: str) -> Nodes:
        if name not in self.populations:
            raise InputError(
                f"{table.path}: /edges/{table.name} joins the nodes '{name}', which the circuit lacks. "
                + suggest(name, self.populations)
            )
        return self.populations[name]

    def _kinds_of_target(self, table: EdgeTable) -> list[tuple[TypeRow, str]]:
        """Return each edge type that is in use, with each kind of cell that it reaches."""
        nodes = self._nodes(table, table.target)
        is_simulated = nodes.is_simulated
        reached = np.zeros((len(table.types.rows), 2), bool)
        for rows, targets, types in table.scan(nodes.size):
            if len(wrong := np.flatnonzero(~is_simulated[targets])):
                message = f"its target, {targets[wrong[0]]} of '{nodes.name}', is virtual or does not exist"
                raise table.error(int(rows[wrong[0]]), message)
            reached[types, nodes.is_biophysical[targets].astype(int)] = True
        return [(table.types.rows[row], (_POINTS, _COMPARTMENTS)[kind]) for row, kind in np.argwhere(reached)]

    def _check_groups(self, table: EdgeTable) -> None:
        for number, columns in table.group_columns.items():
            where = f"{table.path}: /edges/{table.name}/{number}"
            if "is_gap_junction" in columns:
                raise InputError(f"{where}/is_gap_junction: gap junctions are not supported. {UNSUPPORTED}")
            if own := [name for name in _ONLY_BY_TYPE if name in columns]:
                raise InputError(f"{where}: give {' and '.join(own)} for each edge type, and not for each edge")
            for name in columns:
                if name.startswith("dynamics_params/") and name.partition("/")[2] not in DYNAMICS:
                    raise InputError(f"{where}/{name}: a single edge can have only its own {', '.join(DYNAMICS)}")
            if {*SECTION} & {*columns} and "nsyns" in columns:
                warn(f"{where}/nsyns: {_ONE_SYNAPSE}")
            for name in DYNAMICS:
                if name in columns:
                    warn(f"{where}/{name}: as in BMTK, this is not used. An edge's own is dynamics_params/{name}")

    @staticmethod
    def _note_unused_columns(table: EdgeTable, edge_type: TypeRow) -> None:
        """Columns are free to hold labels, so only those that look as if they set something get a note."""
        groups = table.group_columns.values()
        all_name_sections = bool(groups) and all({*SECTION} & {*columns} for columns in groups)
        names_section = all_name_sections or any(edge_type.text(name) for name in SECTION)
        if names_section and edge_type.text("nsyns") and edge_type.number("nsyns") != 1:
            warn(f"{edge_type.place}: nsyns: {_ONE_SYNAPSE}")
        for name in DYNAMICS:
            if edge_type.text(name):
                warn(f"{edge_type.place}: {name}: as in BMTK, this is not used. Put it in the synapse's JSON file")

    def _is_tuned(self, table: EdgeTable, edge_type: TypeRow) -> bool:
        function = edge_type.text("weight_function")
        if function not in (None, BY_TUNING, *PLAIN_WEIGHTS):
            raise edge_type.place.error(
                f"weight_function: '{function}' is written in Python, which is not supported. "
                "Put the weights that it gives under syn_weight"
            )
        for name in (table.source, table.target):
            if function == BY_TUNING and "tuning_angle" not in self.populations[name].attribute_names:
                raise edge_type.place.error(f"weight_function: {function} needs a tuning_angle, which '{name}' lacks")
        return function == BY_TUNING

    def _receptors(self, table: EdgeTable, edge_type: TypeRow, onto: str) -> list[Receptor]:
        if (edge_type.text("is_gap_junction") or "0").lower() not in ("0", "0.0", "false"):
            raise edge_type.place.error(f"is_gap_junction: gap junctions are not supported. {UNSUPPORTED}")
        if onto == _POINTS:
            receptors = self.synapses.onto_points(edge_type)
            if receptors[0].scale != 1 and not (table.in_groups("nsyns") or "nsyns" in edge_type.attributes):
                warn(
                    f"{edge_type.place}: as in BMTK, the 'sign' in {edge_type.text('dynamics_params')} counts only "
                    "for edges that have nsyns. These have none, so they act with their syn_weight as it stands"
                )
            return receptors
        zone_of(edge_type)
        receptors = self.synapses.onto_compartments(edge_type)
        if self._has_own_dynamics(table) and not all(receptor.dynamics for receptor in receptors):
            raise edge_type.place.error("only edges through Exp2Syn or ExpSyn can have dynamics_params of their own")
        return receptors

    @staticmethod
    def _has_own_dynamics(table: EdgeTable) -> bool:
        return table.in_groups(*(f"dynamics_params/{name}" for name in DYNAMICS))

    def _bundles(self, table: EdgeTable) -> dict[_Bundle, list[int]]:
        """Return the ids of the edge types of each projection."""
        self._nodes(table, table.source)
        problems = Problems()
        with problems.collect():
            self._check_groups(table)
        bundles: dict[_Bundle, list[int]] = defaultdict(list)
        for edge_type, onto in self._kinds_of_target(table):
            is_tuned = False
            with problems.collect():
                self._note_unused_columns(table, edge_type)
            with problems.collect():
                is_tuned = self._is_tuned(table, edge_type)
            with problems.collect():
                for receptor in self._receptors(table, edge_type, onto):
                    bundles[_Bundle(receptor, onto, is_tuned)].append(int(edge_type.attributes["edge_type_id"]))
        problems.report()
        return bundles

    def of(self, table: EdgeTable, sources: list[str], targets: str | list[int] | None = None) -> list[Description]:
        """Return the projections from each of our populations `sources`. `targets` picks the cells that they reach."""
        projections = []
        for bundle, type_ids in self._bundles(table).items():
            edges: Description = {
                "file": str(table.path),
                "types": str(table.types.path),
                "population": table.name,
                "type_ids": type_ids,
                "onto": bundle.onto,
            }
            if bundle.receptor.scale != 1:
                edges["sign" if bundle.onto == _POINTS else "scale"] = bundle.receptor.scale
            if bundle.receptor.dynamics and self._has_own_dynamics(table):
                edges["dynamics_params"] = dict(bundle.receptor.dynamics)
            if bundle.is_tuned:
                edges["tuning"] = [self.populations[name].as_keys() for name in (table.source, table.target)]
            if targets is not None:
                edges["targets"] = targets
            for source in sources:
                ends = {"source": source, "target": table.target, "synapse": bundle.receptor.name}
                projections.append(ends | {"connect": {"edges": edges}})
        return projections
