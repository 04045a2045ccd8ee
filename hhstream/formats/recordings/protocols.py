"""What the shape of a command tells: when its stimulus is on, and whether it is a command at all."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hhstream.config.recording_schema import ClampMode, Span
from hhstream.formats.recordings.sweeps import Samples, Sweep

_SMOOTHING = 21  # samples, for a command that was recorded with its noise
_NOISE_MARGIN = 5  # standard deviations
_FLAT_RUN = 50  # equal samples in a row, which noise never gives


def _runs(mask: NDArray[np.bool_]) -> NDArray[np.int64]:
    """Return the start and the stop of each stretch of true values, as [stretches, 2]."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def _flat_share(samples: Samples) -> float:
    """Return the share of the samples that lie in long stretches of equal ones."""
    lengths = np.diff(_runs(np.diff(samples) == 0), axis=1)
    return float(lengths[lengths >= _FLAT_RUN].sum() / len(samples))


def _without_noise(command: Samples) -> tuple[Samples, float]:
    """Return a command with its noise filtered out and its edges kept, and the least change that is not noise."""
    opening = command[: max(len(command) // 100, min(len(command), 3))]
    if np.ptp(opening) == 0 or _flat_share(command) > 0:
        return command, 1e-9 * float(np.abs(command).max())
    from scipy.ndimage import median_filter

    return median_filter(command, _SMOOTHING, mode="mirror"), _NOISE_MARGIN * float(opening.std())


def _stimuli_of_like_sweeps(commands: list[Samples]) -> list[NDArray[np.int64] | None]:
    """Return the first and the last-but-one sample of each stimulus, for commands of one length."""
    departures = []
    margins = []
    for command in commands:
        smooth, margin = _without_noise(command)
        departures.append(smooth - smooth[0])
        margins.append(margin)
    # What differs between sweeps is the stimulus. What they share, such as a test pulse, is not.
    differing = _runs(np.ptp(departures, axis=0) > max(margins))

    stimuli: list[NDArray[np.int64] | None] = []
    for departure, margin in zip(departures, margins, strict=True):
        own = _runs(np.abs(departure) > margin)
        if len(differing):
            start, stop = differing[0]
            overlapping = own[(own[:, 0] < stop) & (own[:, 1] > start)]
            stimuli.append(overlapping[0] if len(overlapping) else differing[0])
        else:
            stimuli.append(own[np.diff(own, axis=1).argmax()] if len(own) else None)
    return stimuli


def find_stimuli(sweeps: Sequence[Sweep]) -> list[Span | None]:
    """Return when each sweep's stimulus starts and stops.

    It is the first departure from the holding level that differs between the sweeps. If none does, it is the longest.
    """
    alike: dict[object, dict[int, Samples]] = defaultdict(dict)
    for position, sweep in enumerate(sweeps):
        if sweep.command is not None:
            alike[sweep.clamp, len(sweep.times)][position] = sweep.command
    spans: list[Span | None] = [None] * len(sweeps)
    for commands in alike.values():
        for position, samples in zip(commands, _stimuli_of_like_sweeps(list(commands.values())), strict=True):
            if samples is not None:
                start, stop = sweeps[position].times.take(samples, mode="clip").round(9)
                spans[position] = (float(start), float(stop)) if stop > start else None
    return spans


def _is_noisy_step(samples: Samples) -> bool:
    """Whether a signal is one level, or one step and back, but for its noise."""
    smooth, margin = _without_noise(samples)
    away = np.abs(smooth - smooth[0]) > margin
    if len(_runs(away)) > 1:
        return False
    return not away.any() or bool(np.mean(np.abs(smooth[away] - np.median(smooth[away])) > margin) < 0.002)


def evident_clamp(voltages: list[Samples], currents: list[Samples]) -> ClampMode | None:
    """Tell the command from the response, where only one of the two can be a command. Otherwise return None."""
    flat_voltage = np.mean([_flat_share(samples) for samples in voltages])
    flat_current = np.mean([_flat_share(samples) for samples in currents])
    # A command that was computed has level stretches. A measured response has none, and a simulated one fewer.
    if (flat_current > 0.95 and flat_voltage < 0.8) or (flat_current > 0.1 and flat_voltage == 0):
        return "current"
    if (flat_voltage > 0.95 and flat_current < 0.8) or (flat_voltage > 0.1 and flat_current == 0):
        return "voltage"
    voltage_steps = all(map(_is_noisy_step, voltages))
    current_steps = all(map(_is_noisy_step, currents))
    if voltage_steps == current_steps:
        return None
    return "current" if current_steps else "voltage"
