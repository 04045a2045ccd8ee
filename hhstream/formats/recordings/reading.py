"""`hhstream.read_recording`: from any of the formats to sweeps in known units."""

import glob
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hhstream.config import units
from hhstream.config.document import from_python
from hhstream.config.loading import validate
from hhstream.config.places import Place
from hhstream.config.recording_schema import PICOAMPERE, ClampMode, CommandChannel, Reading, Steps
from hhstream.config.text import require_file
from hhstream.config.units import Quantity, Unit
from hhstream.errors import InputError, warn
from hhstream.formats.recordings.abf import read_abf
from hhstream.formats.recordings.igor import read_igor
from hhstream.formats.recordings.nwb import read_nwb
from hhstream.formats.recordings.protocols import evident_clamp, find_stimuli
from hhstream.formats.recordings.stored import OTHER, Channel, StoredSweep, kind_of
from hhstream.formats.recordings.sweeps import Recording, Samples, Sweep
from hhstream.formats.recordings.tables import read_table

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_SUFFIXES = (".abf", ".nwb", ".ibw", *_TABLE_SUFFIXES)
# What the largest magnitude of a whole recording can be, in mV and in pA. An oocyte passes tens of uA.
_PLAUSIBLE = {"voltage": (1.0, 500.0), "current": (0.01, 1e9)}
# Times that are really in seconds show as a sweep that is both this finely sampled and this short, in ms.
_FINE_INTERVAL = 1.001e-3
_SHORT_SWEEP = 30.0
_LEAST_COVERAGE = 0.1  # the share of a sweep that a command's file has to span. Beyond its ends, it stays level
HOW_TO_GIVE_A_COMMAND = "Give it as 'command': a file, {channel: N}, or {levels: [...], start: T, stop: T}"


def is_recording(path: str | os.PathLike[str]) -> bool:
    """Whether a path's name is that of a recording, and not of a result."""
    return Path(path).suffix.lower() in _SUFFIXES or any(Path(path).glob("*.ibw"))


def _in_natural_order(paths: list[Path]) -> list[Path]:
    """Sort so that 2 comes before 10."""
    return sorted(paths, key=lambda path: re.sub("[0-9]+", lambda digits: digits[0].zfill(20), str(path)))


def files_named(name: str, place: Place) -> list[Path]:
    """Return the file that a name stands for. Igor waves may be named by their folder, or by a pattern with *."""
    path = place.origin.folder / Path(name).expanduser()
    if path.is_dir():
        paths = list(path.glob("*.ibw"))
    elif "*" in name and not path.exists():
        pattern = "*".join(map(glob.escape, str(path).split("*")))
        paths = [Path(found) for found in glob.glob(pattern)]  # noqa: PTH207  (pathlib takes no absolute pattern)
    else:
        if place.origin.line is not None:
            place.file(name)
        require_file(path)
        return [path]
    if not paths or any(found.suffix.lower() != ".ibw" for found in paths):
        raise InputError(f"{path}: a folder or a pattern has to stand for Igor waves (.ibw), and for nothing else")
    return _in_natural_order(paths)


def _stored_sweeps(paths: list[Path], reading: Reading, place: Place) -> list[StoredSweep]:
    suffix = paths[0].suffix.lower()
    if isinstance(reading.command, CommandChannel) and suffix != ".abf":
        raise (place / "command").error("only an ABF file has a channel to name here")
    if reading.channel is not None and suffix not in (".abf", ".nwb"):
        raise (place / "channel").error("only ABF and NWB files have several channels")
    if reading.time_unit is not None and suffix in (".abf", ".nwb"):
        raise (place / "time_unit").error("is for CSV files and Igor waves. This file's format fixes its unit of time")
    commands = files_named(reading.command, place / "command") if isinstance(reading.command, str) else []
    if commands and commands[0].suffix.lower() not in ((".ibw",) if suffix == ".ibw" else _TABLE_SUFFIXES):
        raise (place / "command").error("expected Igor waves for Igor waves, and a CSV file for any other recording")

    if suffix == ".ibw":
        return read_igor(paths, commands, reading, place)
    if suffix == ".abf":
        sweeps = read_abf(paths[0], reading, place)
    elif suffix == ".nwb":
        sweeps = read_nwb(paths[0], reading, place)
    elif suffix in _TABLE_SUFFIXES:
        sweeps = read_table(paths[0], reading)
    else:
        raise InputError(f"{paths[0]}: the name of a recording ends in one of {', '.join(_SUFFIXES)}")
    if commands:
        _add_commands_from_table(sweeps, commands[0], reading, place / "command")
    return sweeps


def _clamp_to_supply(sweep: StoredSweep) -> ClampMode:
    """Return the kind of the command, for a sweep that is given one."""
    return sweep.clamp or ("voltage" if sweep.voltage is None else "current")


def _check_coverage(sweep: StoredSweep, times: Samples, path: Path, place: Place) -> None:
    """Refuse a command whose times miss most of its sweep, as they do in another unit or on another clock."""
    first, last = sweep.times[0], sweep.times[-1]
    if min(times[-1], last) - max(times[0], first) < _LEAST_COVERAGE * (last - first):
        raise place.error(
            f"{path.name} lasts from {times[0]:g} to {times[-1]:g} ms, but sweep {sweep.number} from {first:g} to "
            f"{last:g} ms. Give its times' unit in the header, as in 'time (s)', or add a row for the sweep's end"
        )


def _add_commands_from_table(sweeps: list[StoredSweep], path: Path, reading: Reading, place: Place) -> None:
    """The table has one sweep for all, or one for each."""
    given = read_table(path, Reading.model_construct(file=reading.file))
    if len(given) not in (1, len(sweeps)):
        raise place.error(f"{path.name} has {len(given)} sweeps, but the recording has {len(sweeps)}")
    for position, sweep in enumerate(sweeps):
        sweep.clamp = _clamp_to_supply(sweep)
        source = given[position % len(given)]
        command = getattr(source, sweep.clamp)
        if command is None:
            raise place.error(f"{path.name} needs a column '{sweep.clamp}', since this is a {sweep.clamp} clamp")
        _check_coverage(sweep, source.times, path, place)
        setattr(sweep, sweep.clamp, Channel(np.interp(sweep.times, source.times, command.samples), command.unit))


def _add_steps(sweeps: list[StoredSweep], steps: Steps, place: Place) -> None:
    if len(steps.levels) != len(sweeps):
        raise (place / "levels").error(f"expected a level for each of {len(sweeps)} sweeps, not {len(steps.levels)}")
    for sweep, level in zip(sweeps, steps.levels, strict=True):
        sweep.clamp = _clamp_to_supply(sweep)
        unit = next((each.unit for each in steps.levels if each.unit), None)
        if unit is None or kind_of(unit.name) != sweep.clamp:
            example = "50 pA" if sweep.clamp == "current" else "-20 mV"
            raise (place / "levels").error(f"this is a {sweep.clamp} clamp, so expected levels such as {example}")
        if sweep.clamp == "voltage" and not steps.given("baseline"):
            raise place.error("a voltage clamp needs its holding voltage, such as 'baseline: -70 mV'")
        is_on = (sweep.times > steps.start - 1e-6) & (sweep.times < steps.stop - 1e-6)
        if not is_on.any():
            raise place.error(
                f"the step, from {steps.start:g} to {steps.stop:g} ms, holds no sample of sweep {sweep.number}, "
                f"which lasts from {sweep.times[0]:g} to {sweep.times[-1]:g} ms"
            )
        with place.blame():
            setattr(sweep, sweep.clamp, Channel(np.where(is_on, level.to(unit), steps.baseline.to(unit)), unit.name))


def _settle_clamp(sweeps: list[StoredSweep], path: Path) -> None:
    """Work out the clamp where the file does not say. A lone channel is the response."""
    voltages = [sweep.voltage.samples for sweep in sweeps if sweep.voltage]
    currents = [sweep.current.samples for sweep in sweeps if sweep.current]
    evident: ClampMode | None = "current" if voltages else "voltage"
    if voltages and currents and sweeps[0].clamp is None:
        evident = evident_clamp(voltages, currents)
    for sweep in sweeps:
        sweep.clamp = sweep.clamp or evident
        if sweep.clamp and getattr(sweep, OTHER[sweep.clamp]) is None:
            raise InputError(f"{path}: a {sweep.clamp} clamp records a {OTHER[sweep.clamp]}, but there is none here")


def _stored_unit(sweep: StoredSweep, kind: ClampMode, reading: Reading, path: Path) -> Quantity:
    """Return what the number 1 in a sweep's voltage or current stands for."""
    label = getattr(sweep, kind).unit
    has_own_unit = sweep.clamp == kind and label and isinstance(reading.command, Steps | str)
    if (given := getattr(reading, f"{kind}_unit")) and not has_own_unit:
        return given
    if not label and path.suffix.lower() != ".ibw":
        return Quantity(1.0)
    if kind_of(label) != kind:
        raise InputError(f"{path}: the {kind} is labelled '{label}'. Give its true unit as '{kind}_unit'")
    return Quantity(1.0, units.parse_unit(label))


def _converted(
    sweeps: list[StoredSweep], kind: ClampMode, reading: Reading, path: Path
) -> tuple[list[Samples | None], Unit | None]:
    """Return each sweep's voltage in mV or its current in pA or uA/cm2, with that unit. A bare current has none."""
    target = units.MV if kind == "voltage" else None
    converted: list[Samples | None] = []
    largest = 0.0
    for sweep in sweeps:
        if (channel := getattr(sweep, kind)) is None:
            converted.append(None)
            continue
        stored = _stored_unit(sweep, kind, reading, path)
        if kind == "current" and stored.unit:
            target = PICOAMPERE if stored.unit.dimension == PICOAMPERE.dimension else units.CURRENT
        samples = channel.samples * stored.number
        samples = units.convert(samples, stored.unit, target) if target else samples
        if len(wrong := np.flatnonzero(~np.isfinite(samples))):
            raise InputError(f"{path}: sweep {sweep.number} has no {kind} at {sweep.times[wrong[0]]:g} ms")
        largest = max(largest, float(np.abs(samples).max()))
        converted.append(samples)

    least, most = _PLAUSIBLE[kind]
    if target in (units.MV, PICOAMPERE) and largest and not least <= largest <= most:
        assert target is not None
        message = f"{path}: the {kind} reaches {largest:.3g} {target.name}, which is not plausible for a cell"
        if not getattr(reading, f"{kind}_unit"):
            raise InputError(f"{message}. Give the unit of the file's numbers as '{kind}_unit'")
        warn(message)
    return converted, target


def _check_times(sweeps: list[StoredSweep], reading: Reading, path: Path) -> None:
    for sweep in sweeps:
        if len(sweep.times) < 3:
            raise InputError(f"{path}: sweep {sweep.number} has only {len(sweep.times)} samples")
        length = sweep.times[-1] - sweep.times[0]
        interval = length / (len(sweep.times) - 1)
        if not interval > 0 or (interval < _FINE_INTERVAL and length < _SHORT_SWEEP and not reading.time_unit):
            raise InputError(
                f"{path}: the samples are {interval:.3g} ms apart, which is not plausible. "
                "Give the unit of the file's times as 'time_unit'"
            )


def _note_a_hold_at_zero(sweeps: list[StoredSweep], reading: Reading, path: Path) -> None:
    """A rig's file has only the steps if the holding voltage was set on the amplifier, so they start from 0."""
    if reading.holding_voltage is not None or reading.command or path.suffix.lower() not in (".abf", ".nwb"):
        return
    openings = [sweep.voltage.samples[0] for sweep in sweeps if sweep.clamp == "voltage" and sweep.voltage]
    if openings and not any(openings):
        warn(
            f"{path}: the command starts from 0 mV. If the amplifier added a holding voltage, give it as "
            "'holding_voltage'. If not, give that as 0"
        )


def load_recording(reading: Reading, place: Place) -> Recording:
    """Read the recording that these keys describe. `place` is where they stand."""
    paths = files_named(reading.file, place / "file")
    path = paths[0] if len(paths) == 1 else (place / "file").origin.folder / reading.file
    stored = _stored_sweeps(paths, reading, place)
    _check_times(stored, reading, path)
    if isinstance(reading.command, Steps):
        _add_steps(stored, reading.command, place / "command")
    _settle_clamp(stored, path)
    voltages, _ = _converted(stored, "voltage", reading, paths[0])
    currents, current_unit = _converted(stored, "current", reading, paths[0])
    _note_a_hold_at_zero(stored, reading, path)

    holding = 0.0
    if reading.holding_current is not None:
        if current_unit is None and reading.holding_current.unit and currents[0] is not None:
            raise (place / "holding_current").error("has a unit, but the file's current has none. Give 'current_unit'")
        with (place / "holding_current").blame():
            holding = reading.holding_current.to(current_unit or PICOAMPERE)
    sweeps = []
    for sweep, voltage, current in zip(stored, voltages, currents, strict=True):
        if holding and sweep.clamp == "voltage":
            raise (place / "holding_current").error("is for a current clamp, but this is a voltage clamp")
        if reading.holding_voltage and sweep.clamp != "voltage":
            raise (place / "holding_voltage").error("is for a voltage clamp. If this is one, add 'clamp: voltage'")
        voltage = None if voltage is None else voltage + (reading.holding_voltage or 0) - reading.junction_potential
        current = None if current is None else current + holding
        sweeps.append(Sweep(sweep.number, sweep.times, voltage, current, sweep.clamp))

    if lacking := [each for each, sweep in zip(stored, sweeps, strict=True) if sweep.command is None]:
        warn(f"{path}: the command is missing, because {lacking[0].why_no_command}. {HOW_TO_GIVE_A_COMMAND}")
    stimuli = [reading.stimulus] * len(sweeps) if reading.stimulus else find_stimuli(sweeps)
    sweeps = [replace(sweep, stimulus=stimulus) for sweep, stimulus in zip(sweeps, stimuli, strict=True)]
    is_bare = current_unit is None and any(current is not None for current in currents)
    return Recording(path, sweeps, "" if is_bare else (current_unit or PICOAMPERE).name)


def read_recording(
    path: str | os.PathLike[str],
    *,
    clamp: ClampMode | None = None,
    channel: int | None = None,
    command: str | os.PathLike[str] | Mapping[str, object] | None = None,
    stimulus: str | Sequence[float | str] | None = None,
    junction_potential: float | str | None = None,
    holding_current: float | str | None = None,
    holding_voltage: float | str | None = None,
    time_unit: str | None = None,
    voltage_unit: str | None = None,
    current_unit: str | None = None,
) -> Recording:
    """Read the sweeps of an ABF, NWB, Igor or CSV file. Each has `times` in ms, `voltage` in mV and `current` in pA.

    Args:
        path: the file. Igor waves, which hold one channel of one sweep each, may be a folder or a pattern with *.
        clamp: "current" or "voltage": which of the two was the command, where the file does not say.
        channel: which channel of an ABF file, or which electrode of an NWB file, holds the response.
        command: where the file lacks it: another file, `{"channel": N}`, or `{"levels", "start", "stop", "baseline"}`.
        stimulus: its start and stop. By default they are found from the command.
        junction_potential: is subtracted from the voltage.
        holding_current: is added to the command, if the amplifier gave one that the file does not show.
        holding_voltage: the same for a voltage clamp.
        time_unit: replaces the unit that the file gives, as the next two do.
        voltage_unit: a unit, which may have a factor before it, as in "0.05 mV".
        current_unit: the same for the current. If it is per area, the sweeps' currents are in uA/cm2.

    Example:
        for sweep in hhstream.read_recording("cell.abf", junction_potential="14 mV"):
            print(sweep.level, sweep.voltage.max())
    """
    keys = {
        "file": path,
        "clamp": clamp,
        "channel": channel,
        "command": command,
        "stimulus": stimulus,
        "junction_potential": junction_potential,
        "holding_current": holding_current,
        "holding_voltage": holding_voltage,
        "time_unit": time_unit,
        "voltage_unit": voltage_unit,
        "current_unit": current_unit,
    }
    document = from_python({key: value for key, value in keys.items() if value is not None}, "read_recording")
    return load_recording(validate(Reading, document), document.root)
