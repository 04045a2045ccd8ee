"""Opening our own results, and the SONATA spike and report files of other tools."""

import os
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from urllib.parse import unquote

import h5py

from hhstream.config.hdf5 import open_for_reading, replaceable_handle
from hhstream.config.text import require_file
from hhstream.errors import InputError, collected_warnings
from hhstream.results import layout
from hhstream.results.foreign import Sizes, foreign_result
from hhstream.results.result import Result
from hhstream.results.saving import stored_config
from hhstream.results.sonata import spike_store, trace_store

_SIGNATURES = {
    b"\x93NUMPY": "a numpy array",
    b"\x89PNG": "a PNG image",
    b"%PDF": "a PDF document",
    b"PK": "a zip archive",
    b"\x1f\x8b": "a gzip archive",
    b"\x89HDF": "a damaged or cut-off HDF5 file",
}


def _what_it_is(path: Path) -> str:
    """Say what a file is that HDF5 cannot open, from its first bytes."""
    with path.open("rb") as file:
        head = file.read(4096)
    for signature, kind in _SIGNATURES.items():
        if head.startswith(signature):
            return kind
    if path.suffix.lower() in (".yaml", ".yml"):
        return "a YAML file. To get a result from a config, use `hhstream run`"
    if not head:
        return "empty"
    return "a binary file of another kind" if b"\0" in head else "a text file"


def open_hdf5(path: Path) -> h5py.File:
    """Open a file for reading, or raise an InputError that says what it is instead."""
    require_file(path)
    try:
        return open_for_reading(path)
    except BlockingIOError:
        raise InputError(f"{path}: another program has this file open for writing. Close it there first") from None
    except OSError:
        raise InputError(f"{path}: this is not a result: it is {_what_it_is(path)}") from None


def _own_result(file: h5py.File, path: Path) -> Result:
    """Read a file that hhstream wrote. Its spikes, traces and weights stay on disk."""
    root = file[layout.ROOT]
    if root.attrs["format_version"] > layout.FORMAT_VERSION:
        raise InputError(f"{path}: written by the newer hhstream {root.attrs['package_version']}. Upgrade to read it")
    for part in root["parts"].asstr() if "parts" in root else ():
        if not (path.parent / part).is_file():
            raise InputError(
                f"{path}: this unfinished result keeps its data in {part}, which is missing. Move them together"
            )
    sizes = dict(zip(root["population_names"].asstr()[:], root["population_sizes"][:].tolist(), strict=True))
    spikes = {unquote(name): spike_store(group, trusted=True) for name, group in file.get("spikes", {}).items()}
    reports = {layout.split_report_name(name): group for name, group in file.get("report", {}).items()}
    traces = {key: trace_store(group["data"], group["mapping"]) for key, group in reports.items()}
    # HDF5 lists groups by name, so put them back in the config's order.
    spikes = {name: spikes[name] for name in sizes if name in spikes}
    traces = {key: traces[key] for name in sizes for key in traces if key[0] == name}
    result = Result(
        populations=sizes,
        start=float(root.attrs.get("start_ms", 0)),
        stop=float(root.attrs["duration_ms"]),
        config=stored_config(file, path),
        complete=bool(root.attrs["complete"]),
        _spikes=spikes,
        _traces=traces,
        path=path,
    )
    state = file.get(layout.CHECKPOINT, root)  # a result that was saved from memory has weights, but no checkpoint
    if "connections" in state:
        result._learned = {int(number): group["weight"] for number, group in state["connections"].items()}
    if "file_digests" in state:
        result._data_files = int(state["version"][()]), [digest.decode() for digest in state["file_digests"]]
    return result


def _open_replaceably(path: Path, stack: ExitStack) -> h5py.File:
    """A later run may replace the file while a notebook still reads it, on Windows too."""
    file = stack.enter_context(open_hdf5(path))
    # HDF5 cannot follow an unfinished result's links from a handle, so that one is opened by name.
    if layout.ROOT in file and "parts" not in file[layout.ROOT] and (handle := replaceable_handle(path)):
        file.close()
        file = stack.enter_context(h5py.File(stack.enter_context(handle), "r"))
    return file


def _load_again(path: Path, sizes: Sizes, identity: tuple[float, str]) -> Result:
    """Open the file of a pickled result, which has to hold the same run still."""
    with collected_warnings():
        result = load(path, sizes=sizes)
    if (result.stop, repr(result.config)) != identity:
        result.close()
        raise InputError(f"{path} has been replaced since this result was pickled. Open it with hhstream.load")
    return result


def load(path: str | os.PathLike[str], *, sizes: Sizes = None) -> Result:
    """Open a result file. Close it with `close()`, or use it in a `with` block.

    Args:
        path: an hhstream result, or another tool's SONATA spike or report file.
        sizes: for another tool's file, which does not record them, the number of cells in each population.
            A file with one population takes a plain number.

    Example:
        with hhstream.load("spikes.h5", sizes={"cortex": 1000}) as result:
            spikes = result.spikes("cortex")
    """
    path = Path(path)
    with ExitStack() as stack:
        try:
            file = _open_replaceably(path, stack)
            if layout.ROOT in file and sizes is not None:
                raise InputError(f"{path} records the size of each population, so it takes no other")
            result = _own_result(file, path) if layout.ROOT in file else foreign_result(file, path, sizes)
        except (InputError, Warning):
            raise
        except Exception as error:
            raise InputError(f"{path}: this HDF5 file is damaged, or not in the SONATA layout ({error})") from None
        result._close = stack.pop_all().close
    result._reopen = partial(_load_again, path.resolve(), sizes, (result.stop, repr(result.config)))
    return result
