"""Recordings as CSV, with the columns time, voltage, current and optionally sweep."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hhstream.config import units
from hhstream.config.recording_schema import Reading
from hhstream.config.tables import CsvTable
from hhstream.errors import InputError, shorten
from hhstream.formats.recordings.stored import Channel, StoredSweep, kind_of
from hhstream.formats.recordings.sweeps import Samples

_NAMES = {
    "time": ("time", "t", "times"),
    "voltage": ("voltage", "v", "vm", "potential", "membrane potential"),
    "current": ("current", "i", "im"),
    "sweep": ("sweep", "sweeps", "sweep number", "episode"),
}


def _unit_name(table: CsvTable, column: int, kind: str, reading: Reading) -> str:
    """Return the unit in a column's header. One that the user replaces need not be readable."""
    unit = None if getattr(reading, f"{kind}_unit") else table.unit(column)
    if unit is not None and kind_of(unit.name) != kind:
        raise table.error(
            None,
            f"column '{table.headers[column]}': {unit.name} is not a unit of {kind}. "
            f"Correct it, or give the right one as '{kind}_unit'",
        )
    return unit.name if unit else ""


def _ms_per_unit(table: CsvTable, column: int, reading: Reading) -> float:
    stored = reading.time_unit or units.Quantity(1.0, table.unit(column, time=True))
    try:
        return stored.to(units.MS)
    except ValueError as error:
        raise table.error(None, f"column '{table.headers[column]}': {error}") from None


def _is_repeated(times: Samples, voltages: Samples) -> NDArray[np.bool_]:
    """Mark the rows whose time and voltage the next row repeats, as a variable-step solver does at each event."""
    is_same_voltage = np.isclose(voltages[:-1], voltages[1:], rtol=1e-4, atol=0)
    return np.append((np.diff(times) == 0) & is_same_voltage, False)


def read_table(path: Path, reading: Reading) -> list[StoredSweep]:
    """Read a file. Its rows may come sweep by sweep, or time by time."""
    try:
        table = CsvTable(path)
    except InputError as error:
        if not str(error).endswith("names the columns"):
            raise
        raise InputError(f"{error}, such as 'time (ms), voltage (mV), current (pA)'") from None
    found = {kind: table.find(*names) for kind, names in _NAMES.items()}
    columns = {kind: column for kind, column in found.items() if column is not None}
    if len(columns) < len(_NAMES):
        table.refuse_near_misses(*_NAMES, *(table.names[column] for column in columns.values()))
    table.require(*_NAMES["time"])
    if not columns.keys() & {"voltage", "current"}:
        raise table.error(
            None,
            f"no column 'voltage' or 'current'. The header has {shorten(table.headers, 120)}. "
            "If each sweep has a column, put them below one another, and add a column 'sweep'",
        )
    unit_names = {kind: _unit_name(table, columns[kind], kind, reading) for kind in columns.keys() - {"time", "sweep"}}

    block = table.read(list(columns.values()))
    if not len(block.lines):
        raise table.error(None, "there are no rows below the header")
    values = dict(zip(columns, block.values.T, strict=True))
    times = values["time"] * _ms_per_unit(table, columns["time"], reading)
    numbers = values.get("sweep", np.zeros(len(times)))
    if len(wrong := np.flatnonzero((numbers != np.floor(numbers)) | (numbers < 0))):
        raise table.error(int(block.lines[wrong[0]]), f"a sweep's number must be whole, but is {numbers[wrong[0]]:g}")

    sweeps = []
    order = np.argsort(numbers, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
        if "voltage" in values:
            rows = rows[~_is_repeated(times[rows], values["voltage"][rows])]
        if len(back := np.flatnonzero(np.diff(times[rows]) <= 0)):
            before, row = rows[back[0]], rows[back[0] + 1]
            hint = "Sort the rows by time" if "sweep" in columns else "If a new sweep begins here, add a column 'sweep'"
            if times[before] == times[row]:
                hint = "If the times were rounded, export them with more digits"
                hint += "" if "sweep" in columns else ". If these rows are of different sweeps, add a column 'sweep'"
            message = f"the time goes from {times[before]:g} to {times[row]:g} ms, but must rise. {hint}"
            raise table.error(int(block.lines[row]), message)
        sweep = StoredSweep(int(numbers[rows[0]]), times[rows], clamp=reading.clamp)
        for kind, unit in unit_names.items():
            setattr(sweep, kind, Channel(values[kind][rows], unit))
        sweep.why_no_command = f"there is no column '{'current' if sweep.current is None else 'voltage'}'"
        sweeps.append(sweep)
    return sweeps
