"""Writing a result as NWB or CSV, or its config as YAML."""

import csv
import datetime
import io
import os
import re
import uuid
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, TextIO

import h5py
import numpy as np
from numpy.typing import NDArray

from hhstream.analysis.measuring.statistics import ResultLike, opened
from hhstream.analysis.tables import csv_text, replacing, write_csv
from hhstream.config.document import dump_yaml
from hhstream.errors import InputError, needs
from hhstream.results.connections import kinds_of
from hhstream.results.result import Result
from hhstream.results.stores import TraceStore
from hhstream.version import __version__

if TYPE_CHECKING:
    from pynwb import TimeSeries
    from pynwb.misc import Units

_SYNTHETIC_CONSTRUCT = "http://purl.obolibrary.org/obo/NCBITaxon_32630"  # NCBI's taxon for what is made, not born


def file_safe(name: str) -> str:
    """Percent-encode all but plain characters, so that any name is a distinct, harmless file name."""
    return re.sub(r"[^\w.=+-]", lambda match: "".join(f"%{byte:02X}" for byte in match[0].encode()), name)


def _dotted(*names: str) -> str:
    """Join names with dots into one that is safe for a file. Their own dots are encoded."""
    return ".".join(file_safe(name).replace(".", "%2E") for name in names)


def _trace_name(population: str, variable: str) -> str:
    """Name a trace's file or NWB series. The variable keeps its dots, as in exc.na.m."""
    return f"{_dotted(population)}.{file_safe(variable)}"


def _csv_line(*fields: str) -> str:
    line = io.StringIO()
    csv.writer(line, lineterminator="").writerow(map(csv_text, fields))
    return line.getvalue()


def _csv_paths(result: Result, path: Path) -> dict[tuple[str, str] | None, Path]:
    """The spikes go to `path`, and each trace beside it. A lone trace goes to `path` itself."""
    if not result.recorded_spikes and len(result.recorded_traces) == 1:
        return {result.recorded_traces[0]: path}
    paths: dict[tuple[str, str] | None, Path] = {None: path}
    for population, variable in result.recorded_traces:
        paths[population, variable] = path.with_name(f"{path.stem}.{_trace_name(population, variable)}.csv")
    return paths


def _write_spikes(result: Result, file: TextIO) -> None:
    file.write("population,cell,time (ms)\n")
    for name in result.recorded_spikes:
        quoted = _csv_line(name)
        for times, cells in result._spike_store(name).blocks():
            file.writelines(
                f"{quoted},{cell},{time!r}\n" for cell, time in zip(cells.tolist(), times.tolist(), strict=True)
            )


def _write_trace(store: TraceStore, file: TextIO) -> None:
    """Write a row for each frame, with enough digits to give back every value exactly."""
    unit = f" ({store.unit})" if store.unit else ""
    done = 0
    names = [f"cell {cell}" for cell in store.cells]
    if len(store.first_columns) < len(names):
        places = store.sites.names() if store.sites else [f"column {column}" for column in range(len(names))]
        names = [f"{name} at {place}" for name, place in zip(names, places, strict=True)]
    file.write(_csv_line("time (ms)", *(name + unit for name in names)) + "\n")
    digits = ["%.12g"] + ["%.9g" if store.data.dtype.itemsize == 4 else "%.17g"] * len(store.cells)
    for block in store.blocks(store.frames()):
        times = store.times(range(done, done + len(block)))
        np.savetxt(file, np.column_stack([times, block]), fmt=digits, delimiter=",")
        done += len(block)


def _write_csv(result: Result, trace: tuple[str, str] | None, path: Path) -> None:
    """Write the trace of this population and variable, or with None the spikes."""
    with path.open("w", encoding="utf-8", newline="") as file:
        if trace:
            _write_trace(result._trace_store(*trace), file)
        else:
            _write_spikes(result, file)


def _nwb_series(store: TraceStore, name: str) -> "TimeSeries":
    """Wrap a trace, which is then copied a block at a time. NWB wants seconds and volts."""
    pynwb = needs("pynwb", "nwb")
    hdmf = needs("hdmf.data_utils", "nwb")

    class Blocks(hdmf.GenericDataChunkIterator):  # type: ignore[name-defined]
        def _get_data(self, selection: tuple[slice, ...]) -> NDArray[np.floating]:
            return store.data[selection]

        def _get_maxshape(self) -> tuple[int, ...]:
            return store.data.shape

        def _get_dtype(self) -> np.dtype:
            return store.data.dtype

    scale = {"unit": "volts", "conversion": 1e-3} if store.unit == "mV" else {"unit": store.unit or "n.a."}
    return pynwb.TimeSeries(
        name=name,
        data=Blocks(buffer_gb=0.05, chunk_mb=2) if store.data.size else store.data[:],
        starting_time=store.start / 1000,
        rate=1000 / store.every,
        description=f"One column for each cell; the table analysis/{name} lists them.",
        **scale,
    )


def _nwb_subject(pynwb: ModuleType) -> object:
    """NWB asks for a subject, with an age and a species. A model has neither, so both say that they are open."""
    return pynwb.file.Subject(
        subject_id="model", description="A simulated network.", sex="U", age="P0D/", species=_SYNTHETIC_CONSTRUCT
    )


def _nwb_units(result: Result) -> "Units":
    """Return NWB's table of spike trains, with a row for each cell whose spikes were recorded."""
    pynwb = needs("pynwb", "nwb")
    common = needs("hdmf.common", "nwb")
    trains = []
    populations = []
    indices = []
    for name in result.recorded_spikes:
        size = result.populations[name]
        trains += result.spikes(name).trains()
        populations += [name] * size
        indices.append(np.arange(size))
    times = common.VectorData(name="spike_times", description="In seconds.", data=np.concatenate(trains) / 1000)
    ends = np.cumsum([len(train) for train in trains], dtype=np.uint64)
    columns = [
        times,
        common.VectorIndex(name="spike_times_index", data=ends, target=times),
        common.VectorData(name="population", description="Its population.", data=populations),
        common.VectorData(name="cell", description="Its index there.", data=np.concatenate(indices)),
    ]
    return pynwb.misc.Units(
        name="units",
        id=np.arange(len(trains)),
        columns=columns,
        description="The cells.",
        resolution=float(np.spacing(max(result.stop, 1.0) / 1000)),  # spike times lie on no grid
    )


def _write_nwb(result: Result, path: Path) -> None:
    """Write the spikes as NWB's units, each trace as an acquisition, and the config as the notes."""
    pynwb = needs("pynwb", "nwb")
    common = needs("hdmf.common", "nwb")
    written = datetime.datetime.fromtimestamp(result.path.stat().st_mtime) if result.path else datetime.datetime.now()
    file = pynwb.NWBFile(
        session_description=f"A simulation, exported by hhstream {__version__}",
        identifier=str(uuid.uuid4()),
        session_start_time=written.astimezone(),
        experiment_description="Simulated neurons. No animal was recorded.",
        keywords=["simulation", "Hodgkin-Huxley"],
        notes=result.config and dump_yaml(result.config),
        subject=_nwb_subject(pynwb),
    )
    if any(result.populations[name] for name in result.recorded_spikes):
        file.units = _nwb_units(result)
    for key in result.recorded_traces:
        store = result._trace_store(*key)
        name = _trace_name(*key)
        file.add_acquisition(_nwb_series(store, name))
        cells = common.VectorData(name="cell", description="The cell in each column.", data=store.cells)
        file.add_analysis(
            common.DynamicTable(name=name, description=f"The columns of acquisition/{name}.", columns=[cells])
        )
    with h5py.File(path, "w", locking=False) as hdf5, pynwb.NWBHDF5IO(file=hdf5, mode="w") as writer:
        writer.write(file)


def _refuse_replacing(targets: Iterable[Path], force: bool) -> None:
    if (existing := [target for target in targets if target.exists()]) and not force:
        raise InputError(f"{existing[0]} exists. Replace it with --force, or choose another name")


def _export_connections(result: Result, path: Path, force: bool) -> list[Path]:
    """Each kind of projection gets an edge file, which `connect: {file: ...}` reads back."""
    kinds = kinds_of(result._network())
    if path.suffix.lower() != ".csv" or not kinds:
        raise InputError(f"{path}: connections are written as .csv" if kinds else "this network has no projections")
    targets = [path.with_name(f"{path.stem}.{_dotted(*kind)}.csv") for kind in kinds] if len(kinds) > 1 else [path]
    _refuse_replacing(targets, force)
    for kind, target in zip(kinds, targets, strict=True):
        columns = result.connections(*kind).columns()
        write_csv(target, list(columns), zip(*(column.tolist() for column in columns.values()), strict=True))
    return targets


def export(
    result: ResultLike, path: str | os.PathLike[str], *, force: bool = False, connections: bool = False
) -> list[Path]:
    """Write a result as .nwb or .csv, or its resolved config as .yaml. Returns the files written.

    Args:
        result: a result, or the path of its file.
        path: where to write. Its ending chooses the format. CSV takes a file for the spikes and one for each trace.
        force: whether to replace existing files.
        connections: whether to write the connections instead, as a CSV file for each kind of projection.


    Example:
        hhstream.export("cobahh.h5", "cobahh.nwb")
    """
    path = Path(path)
    kind = path.suffix.lower()
    if kind not in (".nwb", ".csv", ".yaml", ".yml"):
        raise InputError(f"{path}: the name must end in .nwb, .csv or .yaml, which chooses the format")
    with opened(result) as source:
        if connections:
            return _export_connections(source, path, force)
        targets = _csv_paths(source, path) if kind == ".csv" else {None: path}
        _refuse_replacing(targets.values(), force)
        if kind not in (".nwb", ".csv") and source.config is None:
            raise InputError(f"{source.path} was not written by hhstream, so it holds no config")
        for key, target in targets.items():
            with replacing(target) as partial:
                if kind == ".nwb":
                    _write_nwb(source, partial)
                elif kind == ".csv":
                    _write_csv(source, key, partial)
                else:
                    partial.write_text(dump_yaml(source.config), encoding="utf-8", newline="")
    return list(targets.values())
