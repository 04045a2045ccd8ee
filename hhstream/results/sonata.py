"""SONATA's groups of spikes and of traces, as stores."""

import math

import h5py
import numpy as np
from numpy.typing import NDArray

from hhstream.config import units
from hhstream.results import layout
from hhstream.results.stores import BLOCK_VALUES, Sites, SpikeStore, TraceStore


def attribute_text(value: object) -> str:
    """Return an HDF5 attribute as text, whether its writer stored bytes or a string."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _ms_per_unit(dataset: h5py.Dataset) -> float:
    """Return the factor that takes a dataset's times to ms. Those without a unit are taken to be in ms."""
    name = attribute_text(dataset.attrs.get("units", "ms"))
    return 1.0 if name in ("", "None", "unknown") else units.convert(1.0, units.parse_unit(name), units.MS)


def spike_store(group: h5py.Group, *, trusted: bool) -> SpikeStore:
    """`trusted` spikes are known to be in order of time."""
    times = group["timestamps"]
    if not times.size:
        return SpikeStore(np.empty(0), np.arange(0))
    cells = group["node_ids" if "node_ids" in group else "gids"]
    if times.ndim != 1 or times.shape != cells.shape:
        raise ValueError(f"the times and cells of {group.name} differ in length")
    blocks = (times[at : at + BLOCK_VALUES + 1] for at in range(0, len(times), BLOCK_VALUES))
    if trusted or all(np.all(block[1:] >= block[:-1]) for block in blocks):
        return SpikeStore(times, cells, _ms_per_unit(times))
    order = np.argsort(times[:], kind="stable")  # some tools write by cell, and then all must be read
    return SpikeStore(times[:][order], cells[:][order], _ms_per_unit(times))


def trace_store(data: h5py.Dataset, mapping: h5py.Group) -> TraceStore:
    """Read a report: `data` [frames, columns], and the `mapping` that gives its cells and times."""
    cells = mapping["node_ids" if "node_ids" in mapping else "gids"][:].astype(np.int64)
    if data.shape[1] != len(cells):  # several compartments for each cell
        pointers = mapping["index_pointers" if "index_pointers" in mapping else "index_pointer"][:]
        firsts = pointers[: len(cells)].astype(np.int64)
        columns_per_cell = np.diff(np.append(firsts, data.shape[1]))
        cells = np.repeat(cells, columns_per_cell)
    start, _, every = mapping["time"][:3] * _ms_per_unit(mapping["time"])
    if not every > 0:
        raise ValueError(f"the time step of {data.name} is {every}")
    sites = None
    if "section_names" in mapping:
        names, ids, shares = (
            list(mapping["section_names"].asstr()),
            mapping["element_ids"][:],
            mapping["element_pos"][:],
        )
        has_own_ids = "section_name_indices" in mapping
        sites = (
            Sites(names, mapping["section_name_indices"][:], shares, ids) if has_own_ids else Sites(names, ids, shares)
        )
    unit = attribute_text(data.attrs.get("units", ""))
    return TraceStore(data=data, cells=cells, start=float(start), every=float(every), unit=unit, sites=sites)


def stop_time(start: float, frames: int, every: float) -> float:
    """Return the end of the last frame, rounded so that int((stop - start) / every) is the number of frames."""
    stop = start + frames * every
    while int((stop - start) / every) < frames:
        stop = math.nextafter(stop, math.inf)
    return stop


def describe_report(
    group: h5py.Group, cells: NDArray[np.int64], sites: Sites | None, start: float, every: float
) -> None:
    """Add the mapping to a group that has its data. A cell's columns lie side by side."""
    mapping = group.create_group("mapping")
    (nodes, firsts) = np.unique(cells, return_index=True)
    mapping["node_ids"] = nodes.astype(np.uint64)
    mapping["node_ids"].attrs["sorted"] = np.uint8(1)
    mapping["index_pointers"] = np.append(firsts, len(cells)).astype(np.uint64)
    mapping["index_pointer"] = mapping["index_pointers"]  # BMTK's spelling
    within_cell = np.arange(len(cells)) - firsts[np.searchsorted(nodes, cells)]
    element_ids = sites.sections if sites else within_cell
    if sites and sites.section_ids is not None:
        mapping["section_name_indices"] = sites.sections.astype(np.uint32)
        element_ids = sites.section_ids
    mapping["element_ids"] = element_ids.astype(np.uint32)
    mapping["element_pos"] = (sites.shares if sites else np.zeros(len(cells))).astype(np.float32)
    if sites:
        mapping["section_names"] = sites.section_names
    mapping["time"] = np.array([start, stop_time(start, len(group["data"]), every), every])
    mapping["time"].attrs["units"] = "ms"


def describe_spikes(group: h5py.Group) -> None:
    """Mark a group's spikes as sorted by time, with the enum that SONATA asks for."""
    group.attrs.create("sorting", layout.SORTING["by_time"], dtype=h5py.enum_dtype(layout.SORTING, basetype="u1"))
