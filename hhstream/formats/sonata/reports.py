"""The `reports` of a simulation, as our traces."""

from collections.abc import Mapping

import numpy as np

from hhstream.errors import InputError, shorten, suggest, warn
from hhstream.formats.formulas import Description, plain_name
from hhstream.formats.sonata.cells import CellModels
from hhstream.formats.sonata.hdf5_tables import Mask
from hhstream.formats.sonata.json_files import Entries, as_list, as_number
from hhstream.formats.sonata.node_sets import NodeSets
from hhstream.formats.sonata.nodes import Nodes, as_selection
from hhstream.formats.sonata.type_tables import line_of, read_rows
from hhstream.formats.sonata.zones import REGIONS

_MEMBRANE_MODULES = ("membrane_report",)
_FIELD_MODULES = ("extracellular", "ecp")
_OF_BMTKS_FILES = ("file_name", "format", "tmp_dir", "buffer_data", "unit", "units")
_ADVICE = 'To run without it, add "enabled": false'
_FORMULAS = {"i_membrane": "membrane.current / 1000"}  # in mA/cm2, as NEURON has it


def _electrodes(entry: Entries) -> list[list[float]]:
    """Return the um of the chosen channels, in the order of their file."""
    path = entry.file("electrode_positions")
    header, rows = read_rows(path)
    columns = ("channel", "x_pos", "y_pos", "z_pos")
    if missing := [name for name in columns[1:] if name not in header]:
        raise InputError(f"{path}:1: expected a column '{missing[0]}', and spaces between the columns")
    points = {}
    for number, (line, row) in enumerate(rows):
        channel = row[header.index("channel")] if "channel" in header else str(number)
        if channel in points:
            raise line_of(path, line).error(f"the channel {channel} stands above too")
        points[channel] = [as_number(row[header.index(name)], line_of(path, line)) for name in columns[1:]]
    chosen = entry.get("electrode_channels", "all")
    wanted = list(points) if chosen == "all" else list(map(str, as_list(chosen)))
    if unknown := [channel for channel in wanted if channel not in points]:
        raise (entry.place / "electrode_channels").error(f"{path} has no channel {unknown[0]}")
    return [point for channel, point in points.items() if channel in wanted]


class Reports:
    """Collects the traces."""

    def __init__(
        self, populations: Mapping[str, Nodes], node_sets: NodeSets, models: CellModels, duration: float
    ) -> None:
        self.populations = populations
        self.node_sets = node_sets
        self.models = models
        self.duration = duration  # ms
        self.traces: list[Description] = []
        self._intervals: dict[tuple[str, str], object] = {}  # `every`, by population and variable

    def _cells(self, entry: Entries) -> dict[str, Mask]:
        """As in BMTK, only biophysical cells are reported."""
        key = "gids" if entry.has("gids") else "cells"
        entry.accept("cells")
        chosen = {}
        for name, nodes in self.node_sets.resolve(entry.get(key, "all"), entry.place / key).items():
            if (own := nodes & self.populations[name].is_biophysical).any():
                chosen[name] = own
        if not chosen:
            warn(f"{entry.place / key}: no biophysical cell is in this set, so nothing is recorded")
        return chosen

    def _common_keys(self, entry: Entries, name: str, chosen: Mask) -> Description:
        keys: Description = {"population": name}
        if not chosen.all():
            keys["cells"] = as_selection(chosen)
        if entry.has("dt"):
            keys["every"] = entry.positive("dt")
        return keys

    def _places(self, entry: Entries) -> list[str]:
        written = entry.get("sections", "soma")
        if written == "soma":
            return ["soma(0.5)"]
        names = [str(name).lower() for name in as_list(written)]
        for name in names:
            if name not in (*REGIONS, "all"):
                raise (entry.place / "sections").error(f"unknown section '{name}'. {suggest(name, [*REGIONS, 'all'])}")
        return ["all"] if "all" in names or not names else list(dict.fromkeys(REGIONS[name] for name in names))

    def _membrane(self, label: str, entry: Entries, *, has_cells: bool) -> None:
        variables = [str(name) for name in as_list(entry.get("variable_name"))]
        entry.accept("sections")
        for name, chosen in self._cells(entry).items():
            keys = self._common_keys(entry, name, chosen) | {"at": self._places(entry)}
            for variable in variables:
                if has_cells and variable not in ("v", "i_pas", *_FORMULAS):
                    self.models.membranes.expose(variable, entry.place / "variable_name")
                is_first = (name, variable) not in self._intervals
                interval = self._intervals.setdefault((name, variable), keys.get("every"))
                if variable in _FORMULAS or interval != keys.get("every"):  # which cannot join an earlier trace
                    own_name = variable if is_first else f"{variable}_{plain_name(label)}"
                    self.traces.append(keys | {"define": {own_name: _FORMULAS.get(variable, variable)}})
                else:
                    self.traces.append(keys | {"variables": [variable]})

    def _field(self, entry: Entries) -> None:
        electrodes, cells = _electrodes(entry), self._cells(entry)
        entry.accept("variable_name", "sections")
        if entry.get("minimum_distance", "auto") != "auto":
            warn(f"{entry.place / 'minimum_distance'}: each compartment's radius is used in place of this")
        if entry.has("contributions_dir"):
            warn(f"{entry.place / 'contributions_dir'}: only the sum over the cells is recorded")
        if len(cells) > 1:
            warn(f"{entry.place}: each of {', '.join(cells)} gets a trace of its own. The potential is their sum")
        for name, chosen in cells.items():
            nodes = self.populations[name]
            if len(moved := np.flatnonzero(chosen & (nodes.numbers("recenter") == 0))):
                raise nodes.place_of(moved[0], "recenter").error("recenter: 0 is not supported with electrodes")
            if (name, "extracellular") in self._intervals:
                raise entry.place.error(f"'{name}' has an extracellular report above. Put all electrodes in one")
            self._intervals[name, "extracellular"] = None
            self.traces.append(self._common_keys(entry, name, chosen) | {"electrodes": electrodes})

    def add(self, label: str, entry: Entries, *, has_cells: bool) -> None:
        """Without `has_cells`, some cell was refused, and so their variables are not known."""
        if not entry.is_enabled():
            return
        module = entry.text("module", _MEMBRANE_MODULES[0])
        if module in _MEMBRANE_MODULES:
            self._membrane(label, entry, has_cells=has_cells)
        elif module in _FIELD_MODULES:
            self._field(entry)
        else:
            raise (entry.place / "module").error(f"the report {shorten(module)} is not supported. {_ADVICE}")
        if entry.number("start_time", 0.0) > 0 or entry.number("end_time", 1e300) < self.duration:
            warn(f"{entry.place}: the whole run is recorded. Give start and stop when you read the trace")
        entry.accept("dt", "end_time", *_OF_BMTKS_FILES)
        entry.refuse_the_rest()
