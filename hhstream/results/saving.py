"""The part of a result file that describes the run, and writing a whole result at once."""

import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from hhstream.config.document import dump_yaml, parse_yaml
from hhstream.config.places import Origin
from hhstream.errors import InputError
from hhstream.results import files, layout
from hhstream.results.sonata import describe_report, describe_spikes
from hhstream.results.stores import SpikeStore, Stored, TraceStore
from hhstream.version import __version__


class Stores(NamedTuple):
    spikes: Mapping[str, SpikeStore]
    traces: Mapping[tuple[str, str], TraceStore]
    weights: Mapping[int, Stored]  # by the number of the pathway that learned them


def describe_run(
    file: h5py.File, config: dict[str, Any], sizes: dict[str, int], stop: float, *, complete: bool
) -> None:
    """Write the versions, the config and the populations' sizes of a run that ends at `stop` ms."""

    def without_arrays(data: object) -> object:
        """Move the config's arrays to datasets, and leave the number of each in its place."""
        if isinstance(data, np.ndarray):
            arrays = file.require_group(layout.ARRAYS)
            arrays[str(len(arrays))] = data
            return {layout.STORED_ARRAY: len(arrays) - 1}
        if isinstance(data, dict):
            return {key: without_arrays(value) for key, value in data.items()}
        return list(map(without_arrays, data)) if isinstance(data, list) else data

    root = file.require_group(layout.ROOT)
    root.attrs.update(
        format_version=layout.FORMAT_VERSION, package_version=__version__, complete=complete, duration_ms=stop
    )
    file.attrs.update(magic=np.uint32(layout.SONATA_MAGIC), version=np.array(layout.SONATA_VERSION, np.uint32))
    root["config"] = dump_yaml(without_arrays(config))
    root["population_names"] = list(sizes)
    root["population_sizes"] = np.array(list(sizes.values()), np.uint64)


def stored_config(file: h5py.File, path: Path) -> dict[str, Any]:
    """Read the config that `describe_run` wrote, with its arrays back in place."""

    def with_arrays(data: Any) -> Any:
        if isinstance(data, dict) and layout.STORED_ARRAY in data:
            return file[f"{layout.ARRAYS}/{int(data[layout.STORED_ARRAY])}"][()]
        if isinstance(data, dict):
            return {key: with_arrays(value) for key, value in data.items()}
        return list(map(with_arrays, data)) if isinstance(data, list) else data

    config = parse_yaml(file[layout.ROOT]["config"].asstr()[()], Origin(f"the config in {path}", path.parent)).data
    return with_arrays(config) if layout.ARRAYS in file else config


def _write_stores(file: h5py.File, stores: Stores) -> None:
    for name, spikes in stores.spikes.items():
        group = file.create_group(f"spikes/{layout.escape(name)}")
        group["timestamps"] = spikes.times[:]
        group["node_ids"] = spikes.cells[:].astype(np.uint64)
        group["timestamps"].attrs["units"] = "ms"
        describe_spikes(group)
    for key, trace in stores.traces.items():
        group = file.create_group(f"report/{layout.report_name(*key)}")
        row = 0
        data = group.create_dataset("data", trace.data.shape, trace.data.dtype)
        data.attrs["units"] = trace.unit
        for block in trace.blocks(trace.frames()):
            data[row : row + len(block)] = block
            row += len(block)
        describe_report(group, trace.cells, trace.sites, trace.start, trace.every)
    for number, weights in stores.weights.items():
        file[f"{layout.ROOT}/{layout.connections_name(number, 'weight')}"] = weights[:]


def save_stores(
    path: Path,
    config: dict[str, Any],
    sizes: dict[str, int],
    span: tuple[float, float],
    stores: Stores,
    *,
    complete: bool,
    force: bool,
) -> Path:
    """Write a result that lasts for `span` (ms). The file appears whole, or not at all."""
    if path.exists() and not force:
        raise InputError(f"{path} exists. Replace it with force=True, or choose another name")
    unfinished = path.parent / f"{path.name}.{uuid.uuid4().hex[:12]}.writing"
    try:
        with h5py.File(unfinished, "w", locking=False) as file:
            _write_stores(file, stores)
            describe_run(file, config, sizes, span[1], complete=complete)
            file[layout.ROOT].attrs["start_ms"] = span[0]
        files.flush_to_disk(unfinished)
        files.replace(unfinished, path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {files.cause_of(error)}") from None
    finally:
        unfinished.unlink(missing_ok=True)
    return path
