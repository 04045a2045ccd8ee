"""Igor's binary waves, through igor2. A wave is one channel of one sweep, so a recording is several files."""

import logging
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hhstream.config import units
from hhstream.config.places import Place
from hhstream.config.recording_schema import ClampMode, Reading
from hhstream.errors import InputError, needs
from hhstream.formats.recordings.stored import OTHER, Channel, StoredSweep, kind_of, read_by_library
from hhstream.formats.recordings.sweeps import Samples


class Wave(NamedTuple):
    """`number` is the one that ends the file's name, if there is one."""

    path: Path
    number: int | None
    times: Samples
    channel: Channel


def _text(letters: object) -> str:
    return np.asarray(letters).tobytes().partition(b"\0")[0].decode("latin-1").strip()


def read_waves(path: Path, reading: Reading) -> list[Wave]:
    """Read a file. A wave with two dimensions has a sweep in each column."""
    binarywave = needs("igor2.binarywave", "igor")
    logging.getLogger("igor2").setLevel(logging.CRITICAL)  # it logs the bytes of a file that it cannot read
    with read_by_library(path, "an Igor binary wave"):
        wave = binarywave.load(str(path))["wave"]
        header = wave["wave_header"]
        columns = np.asarray(wave["wData"], float).reshape(len(wave["wData"]), -1).T
        unit = _text(wave.get("data_units") or header["dataUnits"])
        if "sfA" in header:  # version 5
            interval, start, time_unit = header["sfA"][0], header["sfB"][0], _text(header["dimUnits"][0])
        else:
            interval, start, time_unit = header["hsA"], header["hsB"], _text(header["xUnits"])
        # Rigs that name no unit of time mean seconds.
        stored_unit = reading.time_unit or units.Quantity(1.0, units.parse_unit(time_unit or "s"))
        times = (start + np.arange(columns.shape[1]) * interval) * stored_unit.to(units.MS)
    digits = re.search("[0-9]{1,9}$", path.stem)
    number = int(digits[0]) if digits and len(columns) == 1 else None
    return [Wave(path, number, times, Channel(column, unit)) for column in columns]


def _kind(wave: Wave, reading: Reading) -> ClampMode:
    """A unit that is given for one kind alone says what a wave is whose own unit says nothing."""
    given: list[ClampMode] = [kind for kind in OTHER if getattr(reading, f"{kind}_unit")]
    kind = kind_of(wave.channel.unit) or (given[0] if len(given) == 1 else None)
    if kind is None:
        raise InputError(
            f"{wave.path}: the wave's unit is '{wave.channel.unit}', so it could be a voltage or a current. "
            "Name only the responses as the file, the commands as 'command', and give 'voltage_unit' or 'current_unit'"
        )
    return kind


def read_igor(paths: list[Path], commands: list[Path], reading: Reading, place: Place) -> list[StoredSweep]:
    """Pair the voltages with the currents, in the order of the files' names. `commands` are known to be those."""
    waves: dict[ClampMode, list[Wave]] = {"voltage": [], "current": []}
    clamp = reading.clamp
    responses = [wave for path in paths for wave in read_waves(path, reading)]
    if commands:
        clamp = clamp or OTHER[_kind(responses[0], reading)]
        waves[OTHER[clamp]] = responses
        waves[clamp] = [wave for path in commands for wave in read_waves(path, reading)]
    else:
        for wave in responses:
            waves[_kind(wave, reading)].append(wave)

    voltages, currents = waves["voltage"], waves["current"]
    if voltages and currents and len(voltages) != len(currents):
        raise (place / "file").error(
            f"there are {len(voltages)} waves of voltage and {len(currents)} of current. A sweep needs one of each"
        )
    leading = voltages or currents
    numbers = [wave.number for wave in leading]
    has_own_numbers = None not in numbers and len(set(numbers)) == len(numbers)
    sweeps = []
    for position, wave in enumerate(leading):
        sweep = StoredSweep((wave.number or 0) if has_own_numbers else position, wave.times, clamp=clamp)
        sweep.why_no_command = "a wave holds only one channel"
        sweep.voltage = voltages[position].channel if voltages else None
        sweep.current = currents[position].channel if currents else None
        if voltages and currents:
            _check_pair(wave, currents[position], numbered=has_own_numbers and len(leading) > 1)
        sweeps.append(sweep)
    return sorted(sweeps, key=lambda sweep: sweep.number)


def _check_pair(voltage: Wave, current: Wave, *, numbered: bool) -> None:
    same_times = len(voltage.times) == len(current.times) and np.allclose(voltage.times, current.times)
    if not same_times or (numbered and current.number not in (None, voltage.number)):
        raise InputError(
            f"{voltage.path} and {current.path.name} would be one sweep, but differ in their "
            f"{'numbers' if same_times else 'times'}. Narrow the pattern to the waves that belong together"
        )
