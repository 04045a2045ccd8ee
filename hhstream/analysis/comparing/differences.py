"""How one result differs from a reference."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hhstream.analysis.comparing.matching import Matching, match, parting_time
from hhstream.analysis.comparing.trials import common_interval
from hhstream.errors import InputError
from hhstream.results.result import Result, Spikes
from hhstream.results.stores import BLOCK_VALUES

ERROR_KEYS = (
    "matched",
    "missed",
    "extra",
    "mean_error_ms",
    "p95_error_ms",
    "max_error_ms",
    "rms_voltage_mv",
    "trace_error_percent",
)


@dataclass(frozen=True)
class Difference:
    matching: Matching
    rms_voltage: float  # mV
    trace_error: float  # the largest rms error of any trace, in % of that trace's range
    parted: float  # ms

    def summary(self) -> dict[str, Any]:
        return self.matching.summary() | {"rms_voltage_mv": self.rms_voltage, "trace_error_percent": self.trace_error}

    @property
    def error(self) -> float:
        """The mean timing error; where there are no spikes to time, the trace error."""
        return float(np.abs(self.matching.errors).mean()) if len(self.matching.errors) else self.trace_error


def _trace_error(
    reference: Result, test: Result, key: tuple[str, str], start: float, stop: float
) -> tuple[float, int, float]:
    """Return the sum of squared errors at the cells and times that both have, their number, and the range."""
    stores = [result._trace_store(*key) for result in (reference, test)]
    cells, *columns = np.intersect1d(stores[0].cells, stores[1].cells, return_indices=True)
    every = common_interval([store.every for store in stores])
    first = math.ceil(max(start, *(store.start for store in stores)) / every - 1e-6)
    squares, count, low, high = 0.0, 0, math.inf, -math.inf
    span = every * max(1, int(BLOCK_VALUES * min(store.every for store in stores) / every / max(len(cells), 1)))
    aligned = all(abs((ratio := store.start / store.every) - round(ratio)) < 1e-6 for store in stores)
    if not (len(cells) and aligned):
        return 0.0, 0, math.nan
    for left in np.arange(first * every, stop, span):
        frames = [store.frames(left, min(left + span, stop)) for store in stores]
        if all(frames):
            sides = zip(stores, frames, columns, strict=True)
            ours, theirs = (
                np.concatenate(list(x.blocks(rows, part)))[:: round(every / x.every)].astype(float)
                for x, rows, part in sides
            )
            errors = ours[: len(theirs)] - theirs[: len(ours)]
            squares, count = squares + float(np.vdot(errors, errors)), count + errors.size
            low, high = min(low, ours.min()), max(high, ours.max())
    return squares, count, (high - low if high - low > 1e-9 * max(abs(high), abs(low)) else math.nan)


def difference(reference: Result, test: Result) -> Difference:
    """Compare what both results recorded, over the time that both cover."""
    start, stop = max(reference.start, test.start), min(reference.stop, test.stop)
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
    traces = {key: error for key in keys if (error := _trace_error(reference, test, key, start, stop))[1]}
    voltages = [error for key, error in traces.items() if key[1] == "v"]
    rms = math.sqrt(sum(error[0] for error in voltages) / sum(error[1] for error in voltages)) if voltages else math.nan
    shares = [100 * math.sqrt(squares / count) / extent for squares, count, extent in traces.values() if extent > 0]
    matching = Matching.joined([match(*pair, start, stop) for pair in pairs])
    return Difference(matching, rms, max(shares, default=math.nan), parting_time(pairs))
