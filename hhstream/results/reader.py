"""Opening our own results, and the SONATA spike and report files of other tools."""

import os
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import h5py
import numpy as np

from hhstream.config import units
from hhstream.config.document import parse_yaml
from hhstream.config.places import Origin
from hhstream.config.text import require_file
from hhstream.errors import InputError
from hhstream.results import layout
from hhstream.results.result import Result
from hhstream.results.stores import BLOCK_VALUES, SpikeStore, TraceStore

_SIGNATURES = {b"\x93NUMPY": "a numpy array", b"\x89PNG": "a PNG image", b"%PDF": "a PDF document"}
_SIGNATURES |= {b"PK": "a zip archive", b"\x1f\x8b": "a gzip archive", b"\x89HDF": "a damaged or cut-off HDF5 file"}


def _what_it_is(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(4096)
    for signature, kind in _SIGNATURES.items():
        if head.startswith(signature):
            return kind
    if path.suffix.lower() in (".yaml", ".yml"):
        return "a YAML file. To get a result from a config, use `hhstream run`"
    return "empty" if not head else "a binary file of another kind" if b"\0" in head else "a text file"


def open_hdf5(path: Path) -> Any:
    require_file(path)
    try:
        return h5py.File(path, "r")
    except BlockingIOError:
        raise InputError(f"{path}: another program has this file open for writing. Close it there first") from None
    except OSError:
        raise InputError(f"{path}: this is not a result: it is {_what_it_is(path)}") from None


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _ms_per_unit(dataset: Any) -> float:
    name = _text(dataset.attrs.get("units", "ms"))
    return 1.0 if name in ("", "None", "unknown") else units.convert(1.0, units.parse_unit(name), units.MS)


def _spike_store(group: Any, *, trusted: bool) -> SpikeStore:
    times, cells = group["timestamps"], group["node_ids" if "node_ids" in group else "gids"]
    if times.ndim != 1 or times.shape != cells.shape:
        raise ValueError(f"the times and cells of {group.name} differ in length")
    blocks = (times[at : at + BLOCK_VALUES + 1] for at in range(0, len(times), BLOCK_VALUES))
    if trusted or all(np.all(block[1:] >= block[:-1]) for block in blocks):
        return SpikeStore(times, cells, _ms_per_unit(times))
    order = np.argsort(times[:], kind="stable")  # some tools write by cell, and then all must be read
    return SpikeStore(times[:][order], cells[:][order], _ms_per_unit(times))


def _trace_store(group: Any) -> TraceStore:
    data, mapping = group["data"], group["mapping"]
    cells = mapping["node_ids" if "node_ids" in mapping else "gids"][:].astype(np.int64)
    if data.shape[1] != len(cells):  # several compartments for each cell
        pointers = mapping["index_pointers" if "index_pointers" in mapping else "index_pointer"][:]
        cells = np.repeat(cells, np.diff(np.append(pointers[: len(cells)].astype(np.int64), data.shape[1])))
    start, _, every = mapping["time"][:3] * _ms_per_unit(mapping["time"])
    if not every > 0:
        raise ValueError(f"the time step of {group.name} is {every}")
    return TraceStore(data, cells, float(start), float(every), _text(data.attrs.get("units", "")))


def _own_result(file: Any, path: Path) -> Result:
    root = file[layout.ROOT]
    if root.attrs["format_version"] > layout.FORMAT_VERSION:
        raise InputError(f"{path}: written by the newer hhstream {root.attrs['package_version']}. Upgrade to read it")
    for part in root["parts"].asstr() if "parts" in root else ():
        if not (path.parent / part).is_file():
            raise InputError(
                f"{path}: this unfinished result keeps its data in {part}, which is missing. Move them together"
            )
    sizes = dict(zip(root["population_names"].asstr()[:], root["population_sizes"][:].tolist(), strict=True))
    spikes = {unquote(name): _spike_store(group, trusted=True) for name, group in file.get("spikes", {}).items()}
    traces = {layout.split_report_name(name): _trace_store(group) for name, group in file.get("report", {}).items()}
    spikes = {name: spikes[name] for name in sizes if name in spikes}
    traces = {key: traces[key] for name in sizes for key in traces if key[0] == name}
    config = parse_yaml(root["config"].asstr()[()], Origin(f"the config in {path}", path.parent)).data
    return Result(
        sizes,
        0.0,
        float(root.attrs["duration_ms"]),
        config,
        bool(root.attrs["complete"]),
        spikes,
        traces,
        path,
        file.close,
    )


def _foreign_result(file: Any, path: Path) -> Result:
    """SONATA records neither sizes nor a duration, so those are the least that hold the data."""
    spike_groups, reports = file.get("spikes", {}), dict(file.get("report", {}))
    if "timestamps" in spike_groups:  # early SONATA has no population level
        spike_groups = {"default": spike_groups}
    if "data" in file and "mapping" in file:
        reports["default"] = file
    if not len(spike_groups) and not reports:
        kind = (
            "an NWB file"
            if "nwb_version" in file.attrs
            else f"an HDF5 file that holds {', '.join(list(file)[:6]) or 'nothing'}"
        )
        raise InputError(f"{path}: this is not a result: it is {kind}, with no SONATA /spikes or /report")
    spikes = {name: _spike_store(group, trusted=False) for name, group in spike_groups.items()}
    traces = {
        (name, _text(group["data"].attrs.get("variable", "v"))): _trace_store(group) for name, group in reports.items()
    }
    sizes: dict[str, int] = dict.fromkeys([*spikes, *reports], 0)
    starts = [store.start for store in traces.values()] + [0.0] * bool(spikes)
    stops = [store.start + len(store.data) * store.every for store in traces.values()]
    for name, store in spikes.items():
        for times, cells in store.blocks():
            sizes[name] = max(sizes[name], int(cells.max()) + 1)
            starts.append(times[0])
            stops.append(times[-1])
    for (name, _), trace in traces.items():
        sizes[name] = max(sizes[name], int(trace.cells.max(initial=-1)) + 1)
    return Result(
        sizes, float(min(starts)), float(max(stops, default=0.0)), None, True, spikes, traces, path, file.close
    )


def load(path: str | os.PathLike[str]) -> Result:
    """Open a result file. Close it with `close()`, or use it in a `with` block."""
    path = Path(path)
    file = open_hdf5(path)
    try:
        return (_own_result if layout.ROOT in file else _foreign_result)(file, path)
    except BaseException as error:
        file.close()
        if isinstance(error, Exception) and not isinstance(error, InputError):
            raise InputError(f"{path}: this HDF5 file is damaged, or not in the SONATA layout ({error})") from None
        raise
