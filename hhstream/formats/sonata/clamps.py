"""BMTK's IClamp inputs, as our currents."""

import math

import h5py
import numpy as np

from hhstream.config.tables import CsvTable
from hhstream.errors import InputError, shorten, suggest, warn
from hhstream.formats.formulas import Description
from hhstream.formats.sonata import hdf5_tables as tables
from hhstream.formats.sonata.hdf5_tables import Floats
from hhstream.formats.sonata.json_files import UNSUPPORTED, Entries, as_list, as_number
from hhstream.formats.sonata.type_tables import line_of, read_rows

_SECTIONS = ("soma", "axon", "dend", "apic")
_MOST_STEPS = 20  # a current with more levels is given as samples, since each step is an input to compile
_LONGEST_RAMP = 0.025  # ms; samples lie at most this far apart,
_MOST_SAMPLES = 4_000_000  # unless that makes more of them than this


def clamp_place(entry: Entries) -> str:
    """Return where the electrode is, as our key `at` names it."""
    index = entry.get("section_index", 0)
    if not isinstance(index, int) or index < 0:
        raise (entry.place / "section_index").error(
            f"expected the index of one section, but got {shorten(index)}. A drawn place is not supported"
        )
    name, share = entry.text("section_name", "soma"), entry.number("section_dist", 0.5)
    if name not in _SECTIONS:
        raise (entry.place / "section_name").error(f"unknown section '{name}'. {suggest(name, _SECTIONS)}")
    if not 0 <= share <= 1:
        raise (entry.place / "section_dist").error(f"must be from 0 to 1, but is {share:g}")
    return f"{name}[{index}]" + {0: ".start", 1: ".end"}.get(share, f"({share!r})")  # type: ignore[call-overload]


def _step(nanoamps: float, start: float, stop: float) -> Description:
    return {"current": f"{float(nanoamps)!r} nA", "start": float(max(start, 0)), "stop": float(max(start, stop, 0))}


def _listed_steps(entry: Entries) -> list[Description]:
    columns = []
    for key in ("amp", "delay", "duration"):
        columns.append([as_number(value, entry.place / key) for value in as_list(entry.get(key))])
    if len({len(column) for column in columns}) > 1:
        raise entry.place.error("amp, delay and duration need as many values each")
    if (shortest := min(columns[2], default=0.0)) < 0:
        raise (entry.place / "duration").error(f"must be 0 or more, but is {shortest:g}")
    return [_step(amp, delay, delay + duration) for amp, delay, duration in zip(*columns, strict=True)]


def _held(nanoamps: Floats, bounds: Floats) -> list[Description] | None:
    """Return the steps of a current that has each value between two `bounds` (ms), unless they are too many."""
    changes = np.flatnonzero(np.diff(nanoamps, prepend=np.nan) != 0)
    if len(changes) > _MOST_STEPS:
        return None
    stops = bounds[[*changes[1:], len(nanoamps)]]
    return [_step(nanoamps[n], bounds[n], stop) for n, stop in zip(changes, stops, strict=True) if nanoamps[n]]


def _sampled(nanoamps: Floats, every: float) -> Description:
    """We join samples by lines. With the mean of the two levels at each change, the charge comes at the same time."""
    parts = max(1, min(math.ceil(every / _LONGEST_RAMP), _MOST_SAMPLES // len(nanoamps)))
    nanoamps = np.repeat(nanoamps, parts)
    padded = np.concatenate([nanoamps[:1], nanoamps, nanoamps[-1:]])
    return {"current": {"samples": (padded[1:] + padded[:-1]) / 2, "every": float(every / parts), "unit": "nA"}}


def _from_csv(entry: Entries) -> list[Description]:
    path = entry.file("file")
    names = [entry.text("timestamps_column", "timestamps"), entry.text("amplitudes_column", "amps")]
    if entry.text("separator", " ") == " ":
        header, rows = read_rows(path)
        if missing := [name for name in names if name not in header]:
            raise InputError(f"{path}:1: there is no column '{missing[0]}'. {suggest(missing[0], header)}")
        values: Floats = np.empty((len(rows), 2))
        for number, (line, row) in enumerate(rows):
            values[number] = [as_number(row[header.index(name)], line_of(path, line)) for name in names]
    else:
        table = CsvTable(path)
        values = table.read([table.require(name) for name in names]).values
    times, nanoamps = values.T
    intervals = np.diff(times)
    if len(times) < 2 or times[0] < 0 or intervals.min() <= 0:
        raise InputError(f"{path}: expected two or more rows, with times that rise from 0 or later")
    every = intervals.min()
    is_even = np.allclose(intervals, every, rtol=1e-6, atol=0)
    if not is_even:
        warn(f"{path}: each value starts at its timestamp. BMTK would play them all {every:g} ms apart")
    if (steps := _held(nanoamps, np.append(times, times[-1] + every))) is not None:
        return steps
    lead = round(times[0] / every)
    if not is_even or not np.isclose(lead * every, times[0]) or lead > 1e8:
        raise InputError(f"{path}: with more than {_MOST_STEPS} steps, the times have to be multiples of one interval")
    return [_sampled(np.append(np.zeros(lead), nanoamps), every)]


def _from_nwb(entry: Entries) -> list[Description]:
    """Read a sweep's stimulus from a file of the Allen Cell Types Database, which has it in amperes."""
    path, sweep = entry.file("file"), str(entry.get("sweep_id"))
    with tables.opened(path) as file:
        name = f"epochs/{'Sweep_' if sweep.isdigit() else ''}{sweep}/stimulus/timeseries"
        series = file.get(name)
        if not isinstance(series, h5py.Group) or "rate" not in getattr(series.get("starting_time"), "attrs", ()):
            raise (entry.place / "sweep_id").error(f"{path} has no /{name} with a rate")
        every = 1000 / as_number(float(series["starting_time"].attrs["rate"]) or "0 Hz", entry.place / "file")
        nanoamps = tables.column(series, "data")[()].astype(float) * 1e9
    times = np.arange(len(nanoamps)) * every
    if (coarser := entry.number("downsample", 0.0)) > every:
        stride = round(coarser / every)
        nanoamps, times, every = nanoamps[::stride], times[::stride], coarser
    if entry.has("sweep_window"):
        window = [as_number(time, entry.place / "sweep_window") for time in as_list(entry.get("sweep_window"))]
        if len(window) != 2:
            raise (entry.place / "sweep_window").error("expected [start, stop] in ms")
        nanoamps = nanoamps[(times >= window[0]) & (times <= window[1])]
    if not len(nanoamps) or not np.isfinite(nanoamps).all():
        raise entry.place.error(f"this leaves no samples of {path}, or some that are not finite")
    # As in BMTK, the sweep plays from the time 0, and `delay` only keeps the electrode off until then.
    delay = entry.number("delay", 0.0)
    steps = _held(nanoamps, np.maximum(np.arange(len(nanoamps) + 1) * every, delay))
    return [_sampled(nanoamps, every) | {"start": max(delay, 0.0)}] if steps is None else steps


def clamp_currents(entry: Entries) -> list[Description]:
    """Return our inputs for an IClamp, without their targets. They add up."""
    readers = {
        "current_clamp": _listed_steps,
        "csv": _from_csv,
        "file": _from_csv,
        "nwb": _from_nwb,
        "allen": _from_nwb,
    }
    kind = entry.text("input_type")
    if kind not in readers:
        raise (entry.place / "input_type").error(f"an IClamp cannot be of the type '{kind}'. {suggest(kind, readers)}")
    if entry.has("electrode_file"):
        raise (entry.place / "electrode_file").error(f"a file of electrodes is not supported. {UNSUPPORTED}")
    return readers[kind](entry)
