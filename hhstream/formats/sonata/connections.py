"""From edges to the connections that BMTK would make of them, a block of targets at a time."""

from functools import cached_property
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from hhstream.config.places import Place
from hhstream.config.sonata_schema import EdgeFile
from hhstream.formats.sonata import hdf5_tables as tables
from hhstream.formats.sonata.edges import POSITION, SECTION, EdgeRows, open_edges
from hhstream.formats.sonata.hdf5_tables import Floats, Indices, Mask
from hhstream.formats.sonata.nodes import Nodes
from hhstream.formats.sonata.zones import Zone, zone_of

PLAIN_WEIGHTS = ("wmax", "default_weight_fnc", "set_syn_weight")  # BMTK's functions that just give syn_weight
BY_TUNING = "gaussianLL"
DYNAMICS = ("tau1", "tau2", "erev", "tau", "e")  # what an edge can have under dynamics_params
LONGEST_RISE = 0.9999  # of the decay; Exp2Syn shortens a longer one to this
# An IntFire1 jumps by the weight. We give it that charge as a current that is over far within any step.
JUMP_TIME = 1e-4  # ms
# Draws are keyed by block, so these two are part of what a seed means.
_EDGES_IN_A_BLOCK = 1 << 18
_MOST_BLOCKS_UNSORTED = 16  # since each then takes a pass over the file
_MOST_NSYNS = 1_000_000


class Connections(NamedTuple):
    """A block, in the order of its targets.

    The columns are weight, delay (ms) and any parameters of the synapse. Onto compartments there are also row (of
    the file), section and position, which are NaN where the place is to be drawn, and zone (in `EdgeReader.zones`).
    """

    sources: Indices
    targets: Indices
    columns: dict[str, Floats]


class EdgeReader:
    """Reads what a projection's key `edges` names. `sizes` are those of its source and its target."""

    def __init__(self, spec: EdgeFile, sizes: tuple[int, int], is_wanted_target: Mask, place: Place) -> None:
        self.spec = spec
        self.sizes = sizes
        self.is_wanted_target = is_wanted_target
        self.place = place
        path = (place / "file").file(spec.file)
        name = tables.choose_population(path, "edges", spec.population)
        self.table = open_edges(path, (place / "types").file(spec.types), name)
        types = self.table.types
        wanted = types.ids if spec.type_ids is None else np.array(spec.type_ids, np.int64)
        if len(unknown := wanted[types.find(wanted) < 0]):
            raise (place / "type_ids").error(f"{types.path} has no edge type {unknown[0]}")
        self.is_wanted_type = np.isin(types.ids, wanted)
        self.census = self.table.census(sizes[1])
        self.zones: list[Zone] = []
        self._zone_of_type = np.full(len(types.rows), np.nan)
        for number in np.flatnonzero(self.is_wanted_type):
            row = types.rows[number]
            function = row.text("weight_function")
            if function not in ((BY_TUNING,) if spec.tuning else (None, *PLAIN_WEIGHTS)):
                raise row.place.error(f"weight_function: {function} is not supported here. {BY_TUNING} needs 'tuning'")
            if spec.onto == "compartments" and (zone := zone_of(row)):
                self.zones += [] if zone in self.zones else [zone]
                self._zone_of_type[number] = self.zones.index(zone)

    @property
    def edge_count(self) -> int:
        return int(self.census.by_type[self.is_wanted_type].sum())

    @property
    def shared_delay(self) -> float | None:
        """In ms, if the table of types gives all these edges the same."""
        rows = self.table.types.rows
        delays = {rows[number].number("delay") for number in np.flatnonzero(self.is_wanted_type)}
        is_shared = len(delays) == 1 and min(delays) >= 0 and not self.table.in_groups("delay")
        return min(delays) if is_shared else None

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """Ours, of the synapse's parameters that each connection has for itself."""
        if not self.spec.dynamics_params:
            return ()
        return ("rise", "decay", "reversal") if "tau2" in self.spec.dynamics_params else ("tau", "reversal")

    def stretches(self) -> list[range]:
        """Return the targets of each block. They depend on the file alone."""
        per_block = _EDGES_IN_A_BLOCK
        if not self.census.is_sorted:
            per_block = max(per_block, self.table.count // _MOST_BLOCKS_UNSORTED + 1)
        edges_before = np.cumsum(self.census.by_target) - self.census.by_target
        firsts = np.flatnonzero(np.diff(edges_before // per_block, prepend=-1)).tolist()
        return [range(first, stop) for first, stop in pairwise([*firsts, self.sizes[1]])]

    @cached_property
    def _tuning_angles(self) -> list[Floats]:
        """In degrees, of the sources and of the targets."""
        angles = []
        for side, spec in enumerate(self.spec.tuning or ()):
            angles.append(Nodes.named_by(spec, self.place / "tuning" / side).numbers("tuning_angle"))
            if len(angles[-1]) != self.sizes[side]:
                raise (self.place / "tuning" / side).error(f"has {len(angles[-1])} nodes for {self.sizes[side]} cells")
        return angles

    def _weights(self, edges: EdgeRows, sources: Indices, targets: Indices) -> Floats:
        """With `tuning`, a weight falls by exp(-(d / weight_sigma)^2) for a difference d in preferred orientation."""
        weights = edges.numbers("syn_weight") * self.spec.scale
        edges.refuse(~np.isfinite(weights), "this edge has no finite syn_weight, in its group or in its type")
        if self.spec.tuning:
            difference = np.abs(self._tuning_angles[0][sources] - self._tuning_angles[1][targets]) % 180
            with np.errstate(all="ignore"):
                weights *= np.exp(-np.square(np.minimum(difference, 180 - difference) / edges.numbers("weight_sigma")))
            edges.refuse(np.isnan(weights), f"{BY_TUNING} needs a weight_sigma, and a tuning_angle at both ends")
        return weights

    def _parameters(self, edges: EdgeRows) -> dict[str, Floats]:
        def own(key: Literal["tau1", "tau2", "erev"], *synonyms: str) -> Floats:
            values = edges.numbers(*(f"dynamics_params/{name}" for name in (key, *synonyms)))
            return np.where(np.isnan(values), self.spec.dynamics_params[key], values)

        if not self.parameter_names:
            return {}
        times = {"tau": own("tau1", "tau")}
        if "decay" in self.parameter_names:
            decay = own("tau2")
            times = {"rise": np.minimum(own("tau1"), LONGEST_RISE * decay), "decay": decay}
        for values in times.values():
            edges.refuse(values <= 0, "a time constant under its dynamics_params is not above 0")
        return times | {"reversal": own("erev", "e")}

    def _places(self, edges: EdgeRows, sections: Floats) -> dict[str, Floats]:
        positions, zones = edges.numbers(*POSITION), self._zone_of_type[edges.types]
        is_listed = ~np.isnan(sections)
        edges.refuse(is_listed & ~((positions >= 0) & (positions <= 1)), f"it needs an {POSITION[1]} from 0 to 1")
        return {"row": edges.rows.astype(float), "section": sections, "position": positions, "zone": zones}

    def block(self, nodes: range) -> Connections:
        """Return the connections onto some targets. `nsyns` counts only for an edge that does not name its section."""
        rows, targets, types = self.table.rows_onto(nodes, self.sizes[1], self.is_wanted_type)
        wanted = self.is_wanted_target[targets]
        targets = targets[wanted]
        with tables.opened(self.table.path) as file:
            edges = EdgeRows(self.table, file, rows[wanted], types[wanted])
            sources = edges.sources(self.sizes[0])
            columns = {"weight": self._weights(edges, sources, targets), "delay": edges.numbers("delay")}
            edges.refuse(~(columns["delay"] >= 0), "this edge needs a delay of 0 or more, in its group or in its type")
            sections = edges.numbers(*SECTION)
            nsyns = np.where(np.isnan(sections), edges.numbers("nsyns"), np.nan)
            is_odd = (nsyns < 0) | (nsyns > _MOST_NSYNS) | (nsyns > np.floor(nsyns))
            edges.refuse(is_odd, f"its nsyns is not a whole number from 0 to {_MOST_NSYNS:,}")
            if self.spec.onto == "points":
                columns["weight"] *= np.where(np.isnan(nsyns), 1.0, self.spec.sign * nsyns) / JUMP_TIME
                return Connections(sources, targets, columns)
            columns |= self._parameters(edges) | self._places(edges, sections)
        each = np.repeat(np.arange(len(sources)), np.nan_to_num(nsyns, nan=1).astype(np.int64))
        return Connections(sources[each], targets[each], {name: values[each] for name, values in columns.items()})
