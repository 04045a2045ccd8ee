"""The patch-clamp series of NWB 2 files, through PyNWB."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from hhstream.config.places import Place
from hhstream.config.recording_schema import ClampMode, Reading
from hhstream.errors import InputError, needs
from hhstream.formats.recordings.stored import OTHER, Channel, StoredSweep, read_by_library
from hhstream.formats.recordings.sweeps import Samples

_CLAMP_OF_RESPONSE: dict[str, ClampMode] = {
    "CurrentClampSeries": "current",
    "IZeroClampSeries": "current",
    "VoltageClampSeries": "voltage",
}
_STIMULUS_TYPES = {"current": "CurrentClampStimulusSeries", "voltage": "VoltageClampStimulusSeries"}
_UNITS = {"current": "A", "voltage": "V"}  # the standard fixes them, once a series' conversion is applied


def _values(series: Any) -> Samples:
    """Some rigs fill the end of a sweep that was cut short with NaN. That is left out."""
    values = np.asarray(series.data[:], float).reshape(-1) * series.conversion + series.offset
    finite = np.flatnonzero(np.isfinite(values))
    return values[: finite[-1] + 1 if len(finite) else 0]


def _times(series: Any, count: int) -> Samples:
    """Return the times of the first `count` samples, in ms from the first."""
    if series.timestamps is None:
        return np.arange(count) * (1000 / series.rate)
    stamps = np.asarray(series.timestamps[:count], float)
    return (stamps - stamps[:1]) * 1000


def _number(series: Any) -> int | None:
    """Return a series' sweep number, or else the first number in its name."""
    if series.sweep_number is not None:
        return int(series.sweep_number)
    digits = re.search("[0-9]{1,9}", series.name)
    return int(digits[0]) if digits else None


def _listed_stimuli(file: Any) -> dict[str, Any]:
    """Return the stimulus of each response, by its object id, as the file's table of recordings pairs them."""
    table = file.intracellular_recordings
    pairs = {}
    for row in range(len(table) if table is not None else 0):
        stimulus = table.category_tables["stimuli"]["stimulus"][row].timeseries
        response = table.category_tables["responses"]["response"][row].timeseries
        if stimulus is not None and response is not None:
            pairs[response.object_id] = stimulus
    return pairs


def _matching_stimulus(response: Any, stimuli: list[Any]) -> Any | None:
    """Return the one stimulus of the same clamp, electrode and sweep number."""
    wanted = (_STIMULUS_TYPES[_CLAMP_OF_RESPONSE[response.neurodata_type]], response.electrode.name, _number(response))
    matches = [each for each in stimuli if (each.neurodata_type, each.electrode.name, _number(each)) == wanted]
    return matches[0] if len(matches) == 1 else None


def _sweep(number: int, response: Any, stimulus: Any | None) -> StoredSweep:
    clamp = _CLAMP_OF_RESPONSE[response.neurodata_type]
    values = _values(response)
    sweep = StoredSweep(number, _times(response, len(values)), clamp=clamp)
    sweep.why_no_command = f"no stimulus goes with the series '{response.name}'"
    setattr(sweep, OTHER[clamp], Channel(values, _UNITS[OTHER[clamp]]))
    if response.neurodata_type == "IZeroClampSeries":
        sweep.current = Channel(np.zeros(len(values)), "A")
    elif stimulus is not None and len(played := _values(stimulus)):
        command = np.interp(sweep.times, _times(stimulus, len(played)), played)
        bias = getattr(response, "bias_current", None)
        if bias is not None and np.isfinite(bias) and played[0] == 0:  # otherwise the stimulus has it already
            command += float(bias)
        setattr(sweep, clamp, Channel(command, _UNITS[clamp]))
    return sweep


def read_nwb(path: Path, reading: Reading, place: Place) -> list[StoredSweep]:
    """Read the sweeps of one electrode. `channel` counts the electrodes in the order of their names."""
    pynwb = needs("pynwb", "nwb")
    with read_by_library(path, "an NWB 2 file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the versions of the file's schemas
        with pynwb.NWBHDF5IO(str(path), "r", load_namespaces=True) as opened:
            file = opened.read()
            responses = [each for each in file.acquisition.values() if each.neurodata_type in _CLAMP_OF_RESPONSE]
            stimuli = [each for each in file.stimulus.values() if each.neurodata_type in _STIMULUS_TYPES.values()]
            electrodes = sorted({each.electrode.name for each in responses})
            if not responses:
                raise InputError(f"{path}: this file has no CurrentClampSeries and no VoltageClampSeries")
            if (reading.channel or 0) >= len(electrodes):
                listed = ", ".join(f"{n} ({name})" for n, name in enumerate(electrodes))
                raise (place / "channel").error(f"{path.name} has no electrode {reading.channel}. It has {listed}")

            responses = [each for each in responses if each.electrode.name == electrodes[reading.channel or 0]]
            responses.sort(key=lambda each: (_number(each) or 0, each.starting_time or 0, each.name))
            numbers = [_number(each) for each in responses]
            has_own_numbers = None not in numbers and len(set(numbers)) == len(numbers)
            listed_stimuli = _listed_stimuli(file)
            sweeps = []
            for position, response in enumerate(responses):
                stimulus = listed_stimuli.get(response.object_id)
                if stimulus is None:
                    stimulus = _matching_stimulus(response, stimuli)
                number = (numbers[position] or 0) if has_own_numbers else position
                sweeps.append(_sweep(number, response, stimulus))
    chosen = [sweep for sweep in sweeps if reading.clamp in (None, sweep.clamp)]
    if not chosen:
        raise (place / "clamp").error(f"all sweeps of {path.name} are of a {sweeps[0].clamp} clamp")
    return chosen
