"""Axon's ABF files, through pyABF. Most hold only the response, so the command is rebuilt from the protocol."""

import struct
import sys
import warnings
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from hhstream.config.places import Place
from hhstream.config.recording_schema import ClampMode, CommandChannel, Reading
from hhstream.errors import InputError, needs, warn
from hhstream.formats.recordings.stored import OTHER, Channel, StoredSweep, kind_of, read_by_library
from hhstream.formats.recordings.sweeps import Samples

_EPISODIC = 5  # the only mode of acquisition in which a protocol's waveform is played
_FROM_EPOCHS = 1
_FROM_A_FILE = 2
_FIRST_WITH_PROTOCOL = 1.59  # older versions keep theirs where pyABF does not read it
_ABF1_HOLDING_LEVELS = 1394  # the offset in the header of four float32


class _NoCommand(Exception):
    """The protocol does not give the command. The message says why."""


def _import_pyabf() -> ModuleType:
    """Importing it changes how NumPy prints and where Python finds modules, so both are put back."""
    search_path = list(sys.path)
    with np.printoptions():
        pyabf = needs("pyabf", "abf")
    sys.path[:] = search_path
    return pyabf


class _AbfFile:
    """An open file. Its inputs are the recorded channels, and its outputs play the protocol."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.pyabf = _import_pyabf()
        self.abf = self.pyabf.ABF(path, cacheStimulusFiles=False)
        self.is_version_1 = self.abf.abfVersion["major"] == 1
        self.outputs: Any = self.abf._headerV1 if self.is_version_1 else self.abf._dacSection
        self.input_units = [unit.strip("\0 ") for unit in self.abf.adcUnits]
        self.output_units = [unit.strip("\0 ") for unit in self.abf.dacUnits][: len(self.outputs.nWaveformEnable)]
        if self.is_version_1 and self.outputs.fFileVersionNumber < _FIRST_WITH_PROTOCOL:
            self.output_units = []
        if self.is_version_1:  # there pyABF takes the levels of the first epochs for the holding levels
            with path.open("rb") as file:
                file.seek(_ABF1_HOLDING_LEVELS)
                self.abf.holdingCommand = list(struct.unpack("<4f", file.read(16)))

    @property
    def interval(self) -> float:
        """The time between samples in ms. pyABF's own is rounded to a whole number of Hz."""
        if self.is_version_1:
            return self.abf._headerV1.fADCSampleInterval * self.abf.channelCount / 1000
        return self.abf._protocolSection.fADCSequenceInterval / 1000

    def describe_inputs(self) -> str:
        names = [name.strip("\0 ") for name in self.abf.adcNames]
        return ", ".join(f"{n} ({names[n]}, in {unit})" for n, unit in enumerate(self.input_units))

    def recorded(self, channel: int) -> list[Samples]:
        """Return a channel's samples, sweep by sweep."""
        samples = self.abf.data[channel].astype(float)
        lengths = [] if self.is_version_1 else self.abf._synchArraySection.lLength
        if self.abf.sweepCount > 1 and len(set(lengths)) > 1:
            return np.split(samples, np.cumsum(lengths)[:-1] // self.abf.channelCount)
        return list(samples[: self.abf.sweepCount * self.abf.sweepPointCount].reshape(self.abf.sweepCount, -1))

    def plays(self, output: int) -> bool:
        enabled = self.outputs.nWaveformEnable[output] == 1
        source = self.outputs.nWaveformSource[output]
        return self.abf.nOperationMode == _EPISODIC and enabled and source in (_FROM_EPOCHS, _FROM_A_FILE)

    def cells_before(self, channel: int) -> int:
        """Count the earlier channels of a channel's kind. Plain volts and amperes are seldom a cell's."""
        kind = kind_of(self.input_units[channel])
        return sum(kind_of(unit) == kind and unit not in ("V", "A") for unit in self.input_units[:channel])

    def choose_output(self, reading: Reading) -> int | None:
        """Prefer a further cell's own output, then one that plays a waveform, and then the channel's own number."""
        wanted = [reading.clamp] if reading.clamp else ["current", "voltage"]
        if reading.channel is not None and not (reading.clamp or reading.voltage_unit or reading.current_unit):
            response = kind_of(self.input_units[reading.channel])
            wanted = [OTHER[response]] if response else wanted
        outputs = [n for n, unit in enumerate(self.output_units) if kind_of(unit) in wanted]
        if reading.channel is not None:
            cell = self.cells_before(reading.channel)
            if cell < len(outputs) and (cell > 0 or reading.channel == outputs[0] == 0):
                return outputs[cell]  # each cell of a pair has an output of its own, even if that is idle
        return min(outputs, key=lambda n: (not self.plays(n), n != reading.channel), default=None)

    def inputs_of(self, kind: ClampMode, near: int | None) -> list[int]:
        """Return the channels of a kind, the likeliest first. Plain volts and amperes are seldom the cell's."""
        channels = [n for n, unit in enumerate(self.input_units) if kind_of(unit) == kind]
        return sorted(channels, key=lambda n: (self.input_units[n] in ("V", "A"), n != near))

    def waveforms(self, output: int) -> list[Samples]:
        """Rebuild what an output played in each sweep."""
        if not self.is_version_1 and self.abf._protocolSection.nAlternateDACOutputState:
            raise _NoCommand("its protocol alternates between two outputs")
        if any(enabled == 1 for enabled in self.abf.userListEnable):
            raise _NoCommand("its protocol varies by a user list")
        if self.outputs.nWaveformSource[output] == _FROM_A_FILE:
            return self._from_stimulus_file(output)
        try:
            table = self.pyabf.waveform.EpochTable(self.abf, output)
            waveforms = [epochs.getWaveform() for epochs in table.epochWaveformsBySweep]
        except ValueError:
            raise _NoCommand("the epochs of its protocol do not fit into a sweep") from None
        if not np.isfinite(waveforms).all():
            raise _NoCommand("its protocol has an epoch that cannot be rebuilt")
        return waveforms

    def _from_stimulus_file(self, output: int) -> list[Samples]:
        found = None if self.is_version_1 else self.pyabf.stimulus.findStimulusWaveformFile(self.abf, output)
        if found is None:
            raise _NoCommand("its protocol plays a stimulus file, which is not beside it")
        stimulus = self.pyabf.ATF(found) if found.lower().endswith(".atf") else self.pyabf.ABF(found)
        episode = self.outputs.lDACFileEpisodeNum[output]  # counted from 1. Otherwise all are played in turn
        waveforms = []
        for sweep in self.abf.sweepList:
            stimulus.setSweep(episode - 1 if episode > 0 else sweep % stimulus.sweepCount)
            played = stimulus.sweepY[: self.abf.sweepPointCount].astype(float)
            waveform = np.full(self.abf.sweepPointCount, float(self.abf.holdingCommand[output]))
            waveform[: len(played)] = played * self.outputs.fDACFileScale[output] + self.outputs.fDACFileOffset[output]
            waveforms.append(waveform)
        return waveforms


def _choose_clamp(file: _AbfFile, output: int | None, reading: Reading) -> ClampMode:
    if reading.clamp:
        return reading.clamp
    commanded = None if output is None else kind_of(file.output_units[output])
    response = kind_of(file.input_units[reading.channel or 0])
    if commanded and output is not None and (file.plays(output) or not response):
        return commanded
    return OTHER[response or "voltage"]


def _choose_response(file: _AbfFile, kind: ClampMode, output: int | None, reading: Reading) -> int:
    if reading.channel is not None:
        return reading.channel
    if channels := file.inputs_of(kind, output):
        return channels[0]
    if getattr(reading, f"{kind}_unit"):
        return 0
    raise InputError(
        f"{file.path}: the command is a {OTHER[kind]}, so a {kind} was recorded, but the file's channels are "
        f"{file.describe_inputs()}. If a unit is wrong, give the right one as '{kind}_unit', with any factor before it"
    )


def _commands(file: _AbfFile, clamp: ClampMode, output: int | None, response: int) -> list[Channel]:
    """Take the protocol's waveform, or else a recorded copy of the command, or else the holding level."""
    copies = [n for n in file.inputs_of(clamp, response + 1) if n != response]
    copies = [n for n in copies if file.input_units[n] not in ("V", "A")]
    problem = _NoCommand("the file has no protocol that can be read")
    if output is not None and kind_of(file.output_units[output]) != clamp:
        output = None
    if output is not None and file.plays(output):
        try:
            return [Channel(samples, file.output_units[output]) for samples in file.waveforms(output)]
        except _NoCommand as error:
            problem = error
    if len(copies) == 1:
        return [Channel(samples, file.input_units[copies[0]]) for samples in file.recorded(copies[0])]
    if output is None or file.plays(output):
        raise problem
    holding = float(file.abf.holdingCommand[output])
    if clamp == "voltage" and holding == 0:
        raise _NoCommand("its protocol plays nothing, and the holding voltage was set on the amplifier")
    return [Channel(np.full(len(sweep), holding), file.output_units[output]) for sweep in file.recorded(response)]


def read_abf(path: Path, reading: Reading, place: Place) -> list[StoredSweep]:
    """Read one recorded channel, and the command that goes with it."""
    with read_by_library(path, "an ABF file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # what pyABF warns of is reported here, as a missing command
        file = _AbfFile(path)
        copy = reading.command.channel if isinstance(reading.command, CommandChannel) else None
        for key, channel in (("channel", reading.channel), ("command", copy)):
            if channel is not None and channel >= len(file.input_units):
                raise (place / key).error(f"{path.name} has no channel {channel}. It has {file.describe_inputs()}")

        output = file.choose_output(reading)
        clamp = _choose_clamp(file, output, reading)
        response = _choose_response(file, OTHER[clamp], output, reading)
        sweeps = []
        for number, samples in enumerate(file.recorded(response)):
            sweeps.append(StoredSweep(number, np.arange(len(samples)) * file.interval, clamp=clamp))
            setattr(sweeps[-1], OTHER[clamp], Channel(samples, file.input_units[response]))

        try:
            if copy is None:
                commands = _commands(file, clamp, output, response)
            else:
                commands = [Channel(samples, file.input_units[copy]) for samples in file.recorded(copy)]
        except _NoCommand as problem:
            for sweep in sweeps:
                sweep.why_no_command = str(problem)
        else:
            for sweep, command in zip(sweeps, commands, strict=True):
                setattr(sweep, clamp, command)
    outputs = sum(kind_of(unit) == clamp for unit in file.output_units)
    if reading.command is None and reading.channel and 0 < outputs <= file.cells_before(reading.channel):
        warn(
            f"{path}: channel {reading.channel} has no output of its own in the protocol, so the command may be "
            "that of another cell. If so, give the right one as 'command'"
        )
    return sweeps
