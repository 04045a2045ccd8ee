"""SONATA's groups of spikes and of traces, as stores."""

import h5py
import numpy as np

from hhstream.config import units
from hhstream.results.stores import BLOCK_VALUES, SpikeStore, TraceStore


def attribute_text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _ms_per_unit(dataset: h5py.Dataset) -> float:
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
    cells = mapping["node_ids" if "node_ids" in mapping else "gids"][:].astype(np.int64)
    if data.shape[1] != len(cells):  # several compartments for each cell
        pointers = mapping["index_pointers" if "index_pointers" in mapping else "index_pointer"][:]
        cells = np.repeat(cells, np.diff(np.append(pointers[: len(cells)].astype(np.int64), data.shape[1])))
    start, _, every = mapping["time"][:3] * _ms_per_unit(mapping["time"])
    if not every > 0:
        raise ValueError(f"the time step of {data.name} is {every}")
    return TraceStore(data, cells, float(start), float(every), attribute_text(data.attrs.get("units", "")))
