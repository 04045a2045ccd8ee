"""The SONATA spike and report files of other tools.

SONATA records neither the size of a population nor the duration of a run. What the user does not
give is guessed from the data, and marked as a guess.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from hhstream.errors import InputError, suggest, warn
from hhstream.results.result import Guesses, Result
from hhstream.results.sonata import attribute_text, spike_store, trace_store
from hhstream.results.stores import SpikeStore, TraceStore

Sizes = int | Mapping[str, int] | None
_UNNAMED = "default"  # early SONATA has no level for the population


def _groups(parent: h5py.Group | None, holding: str) -> dict[str, h5py.Group]:
    """Return the groups that have a dataset of this name. Tools leave empty ones for what they did not record."""
    children = parent.items() if isinstance(parent, h5py.Group) else ()
    return {name: child for name, child in children if isinstance(child, h5py.Group) and holding in child}


def _spikes(file: h5py.File) -> dict[str, SpikeStore]:
    groups = _groups(file.get("spikes"), "timestamps")
    if "spikes/timestamps" in file:
        groups = {_UNNAMED: file["spikes"]}
    return {name: spike_store(group, trusted=False) for name, group in groups.items()}


def _traces(file: h5py.File) -> dict[tuple[str, str], TraceStore]:
    """Return a file's reports by population and variable, in any of SONATA's layouts."""
    reports = _groups(file.get("report"), "data")
    traces = {}
    if "mapping" in file:  # the oldest layout has /data, or /v/data and its like, beside one /mapping
        for variable, group in _groups(file, "data").items():
            traces[_UNNAMED, variable] = trace_store(group["data"], file["mapping"])
        if "data" in file:
            reports[_UNNAMED] = file
    for name, group in reports.items():
        if group["data"].size:
            variable = attribute_text(group["data"].attrs.get("variable", "v"))
            traces[name, variable] = trace_store(group["data"], group["mapping"])
    return traces


def _given_sizes(sizes: Sizes, names: list[str], path: Path) -> dict[str, int]:
    """Check the user's `sizes` against the file's populations, and return them by name."""
    if sizes is None:
        return {}
    if not isinstance(sizes, Mapping):
        if len(names) > 1:
            raise InputError(f"{path} has the populations {', '.join(names)}. Say which one has {sizes} cells")
        sizes = {names[0]: sizes}
    for name, size in sizes.items():
        if name not in names:
            raise InputError(f"{path} has no population '{name}'. {suggest(name, names)}")
        if not isinstance(size, int | np.integer) or size < 0:
            raise InputError(f"the size of '{name}' must be a whole number, but is {size!r}")
    return {name: int(size) for name, size in sizes.items()}


def _what_else(file: h5py.File) -> str:
    """Say what an HDF5 file is that holds no result."""
    if "nwb_version" in file.attrs:
        return "an NWB file"
    return f"an HDF5 file that holds {', '.join(list(file)[:6]) or 'nothing'}"


def foreign_result(file: h5py.File, path: Path, sizes: Sizes) -> Result:
    """Read another tool's file. The run spans all its data, and a population reaches to its highest id."""
    spikes = _spikes(file)
    traces = _traces(file)
    names = list(dict.fromkeys([*spikes, *(name for name, _ in traces)]))
    if not names:
        raise InputError(f"{path}: this is not a result: it is {_what_else(file)}, with no SONATA /spikes or /report")
    given = _given_sizes(sizes, names, path)
    populations = {}
    starts = [store.start for store in traces.values()]
    stops = [store.start + len(store.data) * store.every for store in traces.values()]
    end_of_reports = max(stops, default=-np.inf)
    if spikes:
        starts.append(0.0)
    for name in names:
        own_traces = [key for key in traces if key[0] == name]
        ids = np.unique(np.concatenate([np.arange(0), *(traces[key].cells for key in own_traces)]))
        for times, cells in spikes[name].blocks() if name in spikes else ():
            ids = np.union1d(ids, cells)
            starts.append(times[0])
            stops.append(times[-1])
        reach = int(ids.max(initial=-1)) + 1
        size = given.get(name, reach)
        populations[name] = size
        if size < len(ids):
            raise InputError(f"{path}: '{name}' cannot have {size} cells, since {len(ids)} appear in the file")
        if size < reach:
            warn(
                f"{path}: the ids of '{name}' reach {reach - 1}, so its {size} cells are numbered from 0 in their order"
            )
            if name in spikes:
                spikes[name] = replace(spikes[name], ids=ids)
            for key in own_traces:
                traces[key] = replace(traces[key], cells=np.searchsorted(ids, traces[key].cells))
    start = float(min(starts))
    stop = float(max(stops, default=0.0))
    guesses = Guesses(duration=stop > end_of_reports, sizes=tuple(name for name in spikes if name not in given))
    return Result(
        populations=populations,
        start=start,
        stop=stop,
        config=None,
        complete=True,
        _spikes=spikes,
        _traces=traces,
        path=path,
        _guesses=guesses,
    )
