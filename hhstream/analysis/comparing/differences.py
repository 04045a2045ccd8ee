"""How one result differs from a reference."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhstream.analysis.comparing.matching import Matching, match, parting_time
from hhstream.analysis.comparing.rows import Errors
from hhstream.analysis.comparing.trials import common_interval
from hhstream.errors import InputError
from hhstream.results.result import Result, Spikes
from hhstream.results.stores import BLOCK_VALUES, TraceStore


@dataclass(frozen=True)
class Difference:
    """The errors of a result's spikes and traces, and the time at which it parts from the reference (NaN if never)."""

    matching: Matching
    rms_voltage: float  # mV
    trace_error: float  # the largest rms error of any trace, in % of that trace's range
    parted: float  # ms

    @property
    def error(self) -> float:
        """The mean timing error; where there are no spikes to time, the trace error."""
        return float(np.abs(self.matching.errors).mean()) if len(self.matching.errors) else self.trace_error


def errors_of(gap: Difference | None, seconds: float) -> Errors:
    """Return the entries of a row for a run that took `seconds`. One that diverged has no `gap`."""
    errors: Errors
    if gap:
        errors = {**gap.matching.summary(), "rms_voltage_mv": gap.rms_voltage, "trace_error_percent": gap.trace_error}
    else:
        errors = Errors(
            matched=None,
            missed=None,
            extra=None,
            mean_error_ms=None,
            p95_error_ms=None,
            max_error_ms=None,
            rms_voltage_mv=None,
            trace_error_percent=None,
        )
    errors["seconds"] = seconds
    errors["order"] = None
    errors["diverged"] = gap is None
    return errors


class _TraceError(NamedTuple):
    squares: float  # the sum of the squared errors
    samples: int
    extent: float  # the reference's range, or NaN if it is flat


def _starts_on_its_grid(store: TraceStore) -> bool:
    frames = store.start / store.every
    return abs(frames - round(frames)) < 1e-6


def _sampled(store: TraceStore, frames: range, columns: NDArray[np.int64], every: float) -> NDArray[np.float64]:
    """Read [frames, columns], keeping one frame in `every` ms."""
    values = np.concatenate(list(store.blocks(frames, columns)))
    return values[:: round(every / store.every)].astype(float)


def _trace_error(reference: TraceStore, test: TraceStore, start: float, stop: float) -> _TraceError:
    """Compare two traces from `start` up to `stop` ms, at the cells and times that both have."""
    cells, reference_columns, test_columns = np.intersect1d(reference.cells, test.cells, return_indices=True)
    if not (len(cells) and _starts_on_its_grid(reference) and _starts_on_its_grid(test)):
        return _TraceError(squares=0.0, samples=0, extent=math.nan)
    every = common_interval([reference.every, test.every])
    first = math.ceil(max(start, reference.start, test.start) / every - 1e-6)
    frames_in_a_block = int(BLOCK_VALUES * min(reference.every, test.every) / every / len(cells))
    span = every * max(1, frames_in_a_block)

    squares = 0.0
    samples = 0
    low = math.inf
    high = -math.inf
    for left in np.arange(first * every, stop, span):
        right = min(left + span, stop)
        reference_frames = reference.frames(left, right)
        test_frames = test.frames(left, right)
        if reference_frames and test_frames:
            ours = _sampled(reference, reference_frames, reference_columns, every)
            theirs = _sampled(test, test_frames, test_columns, every)
            errors = ours[: len(theirs)] - theirs[: len(ours)]
            squares += float(np.vdot(errors, errors))
            samples += errors.size
            low = min(low, ours.min())
            high = max(high, ours.max())
    changes = high - low > 1e-9 * max(abs(high), abs(low))
    return _TraceError(squares, samples, extent=high - low if changes else math.nan)


def difference(reference: Result, test: Result) -> Difference:
    """Compare what both results recorded, over the time that both cover."""
    start = max(reference.start, test.start)
    stop = min(reference.stop, test.stop)
    names = [name for name in reference.recorded_spikes if name in test.recorded_spikes]
    keys = [key for key in reference.recorded_traces if key in test.recorded_traces]
    if not names and not keys:
        raise InputError("the two results have no spikes or traces of the same population to compare")
    pairs = []
    for name in names:
        sizes = [result.populations[name] for result in (reference, test)]
        if sizes[0] != sizes[1] and reference.config is not None and test.config is not None:
            raise InputError(f"'{name}' has {sizes[0]} cells in one result and {sizes[1]} in the other")
        both = [result.spikes(name, start=start, stop=math.nextafter(stop, math.inf)) for result in (reference, test)]
        ours, theirs = (Spikes(spikes.times, spikes.cells, max(sizes)) for spikes in both)
        pairs.append((ours, theirs))

    voltage_squares = 0.0
    voltage_samples = 0
    percentages = []
    for population, variable in keys:
        error = _trace_error(
            reference._trace_store(population, variable), test._trace_store(population, variable), start, stop
        )
        if variable == "v":
            voltage_squares += error.squares
            voltage_samples += error.samples
        if error.samples and error.extent > 0:
            percentages.append(100 * math.sqrt(error.squares / error.samples) / error.extent)
    return Difference(
        matching=Matching.joined([match(ours, theirs, start, stop) for ours, theirs in pairs]),
        rms_voltage=math.sqrt(voltage_squares / voltage_samples) if voltage_samples else math.nan,
        trace_error=max(percentages, default=math.nan),
        parted=parting_time(pairs),
    )
