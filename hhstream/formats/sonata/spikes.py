"""Files of spikes for virtual nodes: HDF5, or text with spaces between its columns."""

from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from hhstream.config import units
from hhstream.config.text import open_text
from hhstream.errors import InputError, suggest
from hhstream.formats.sonata import hdf5_tables as tables
from hhstream.formats.sonata.hdf5_tables import Floats, Indices
from hhstream.formats.sonata.type_tables import read_rows

_TIMES, _IDS = "timestamps", "node_ids"


class NodeSpikes(NamedTuple):
    times: Floats  # ms
    ids: Indices


def _is_hdf5(path: Path) -> bool:
    return path.suffix.lower() in (".h5", ".hdf5") or h5py.is_hdf5(path)


def is_sonata_spike_file(path: Path) -> bool:
    if _is_hdf5(path):
        return True
    with open_text(path) as file:
        header = file.readline(1000).split()
    if header == ["gid", "spike-times"]:
        raise InputError(
            f"{path}:1: a row of spike-times for each gid is not supported. "
            f"Write a row for each spike, under the columns {_TIMES} and {_IDS}"
        )
    return {_TIMES, _IDS} <= set(header)


def spike_populations(path: Path) -> list[str]:
    """Return the populations that a file names. Older files name none."""
    if _is_hdf5(path):
        return tables.population_names(path, "spikes")
    header, rows = read_rows(path)
    return sorted({row[header.index("population")] for _, row in rows}) if "population" in header else []


def _chosen(names: list[str], wanted: str | None, own_name: str, path: Path) -> str:
    """A file's only population serves whatever it is called, unless another is `wanted`."""
    if wanted is None and len(names) == 1:
        return names[0]
    name = wanted or own_name
    if name not in names:
        raise InputError(f"{path}: this has no spikes of '{name}'. Say which 'population'. {suggest(name, names)}")
    return name


def _first_fault(times: Floats, ids: Floats | Indices, size: int, name: str) -> tuple[int, str] | None:
    """Return the first spike that cannot be, and why."""
    if len(wrong := np.flatnonzero(~(np.isfinite(times) & (times >= 0)))):
        return int(wrong[0]), f"a spike time has to be 0 or more, but is {times[wrong[0]]:g}"
    if len(wrong := np.flatnonzero(~((ids >= 0) & (ids < size) & (ids == np.floor(ids))))):
        return int(wrong[0]), (
            f"{ids[wrong[0]]:.15g} is not a node of '{name}'. Its ids run from 0 to {size - 1}. "
            f"To leave such spikes out, as BMTK does, use --set populations.{name}.spike_times.cells=0:{size}"
        )
    return None


def _from_hdf5(path: Path, wanted: str | None, name: str, size: int) -> NodeSpikes:
    names = tables.population_names(path, "spikes")
    with tables.opened(path) as file:
        group = file["spikes"]
        if names:  # older files have no populations
            group = group[_chosen(names, wanted, name, path)]
        if not len(group):
            return NodeSpikes(np.empty(0), np.arange(0))
        stamps = tables.column(group, _TIMES)
        ids = tables.whole_numbers(tables.column(group, "gids" if "gids" in group else _IDS, len(stamps)))
        times = stamps[()].astype(float)
        unit = tables.as_text(stamps.attrs.get("units", "ms"))
        if unit not in ("", "None", "unknown"):
            try:
                times = units.convert(times, units.parse_unit(unit), units.MS)
            except ValueError as error:
                raise InputError(f"{tables.where(stamps)}: {error}") from None
        if fault := _first_fault(times, ids, size, name):
            raise InputError(f"{tables.where(group, fault[0])}: {fault[1]}")
    return NodeSpikes(times, ids)


def _from_text(path: Path, wanted: str | None, name: str, size: int) -> NodeSpikes:
    header, rows = read_rows(path)
    if "population" in header and rows:
        label = header.index("population")
        population = _chosen(sorted({row[label] for _, row in rows}), wanted, name, path)
        rows = [(line, row) for line, row in rows if row[label] == population]
    time_column, id_column = header.index(_TIMES), header.index(_IDS)
    times, ids = np.empty((2, len(rows)))
    for number, (line, row) in enumerate(rows):
        try:
            times[number] = float(row[time_column])
            ids[number] = float(row[id_column])
        except ValueError:
            raise InputError(f"{path}:{line}: expected numbers under {_TIMES} and {_IDS}") from None
    if fault := _first_fault(times, ids, size, name):
        raise InputError(f"{path}:{rows[fault[0]][0]}: {fault[1]}")
    return NodeSpikes(times, ids.astype(np.int64))


def read_spikes(path: Path, wanted: str | None, name: str, size: int) -> NodeSpikes:
    """Return the spikes for the `size` nodes of the population `name`. `wanted` is what the file calls it."""
    return (_from_hdf5 if _is_hdf5(path) else _from_text)(path, wanted, name, size)
