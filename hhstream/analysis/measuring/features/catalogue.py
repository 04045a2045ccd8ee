"""The features: their names and units, and how each follows from the compiled pass.

A feature that eFEL gives for each spike is here the mean over the spikes, as BluePyOpt takes it.
An undefined feature is NaN.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from hhstream.analysis.measuring.features.scanning import BLOCK, INTERVAL, Found, Scan, Stretch
from hhstream.backends.cpu.native import host_call
from hhstream.config.recording_schema import Span
from hhstream.errors import shorten, suggest

Floats = NDArray[np.float64]
THRESHOLD = -20.0  # mV
_DECAY_WINDOW = (1.0, 10.0)  # ms after the stimulus


class Feature(NamedTuple):
    """A fit's default tolerance for a feature is the larger of `tolerance`, in `unit`, and `share` of its value."""

    unit: str
    tolerance: float
    share: float = 0.0


FEATURES = {
    "Spikecount": Feature("", 0.5, 0.05),
    "spike_count_stimint": Feature("", 0.5, 0.05),
    "mean_frequency": Feature("Hz", 1.0, 0.1),
    "time_to_first_spike": Feature("ms", 1.0, 0.15),
    "time_to_second_spike": Feature("ms", 1.0, 0.15),
    "time_to_last_spike": Feature("ms", 1.0, 0.15),
    "doublet_ISI": Feature("ms", 1.0, 0.15),
    "inv_first_ISI": Feature("Hz", 1.0, 0.15),
    "inv_last_ISI": Feature("Hz", 1.0, 0.1),
    "ISI_CV": Feature("", 0.05, 0.2),
    "adaptation_index2": Feature("", 0.02, 0.2),
    "AP_height": Feature("mV", 3.0),
    "AP_amplitude": Feature("mV", 3.0),
    "AP_amplitude_from_voltagebase": Feature("mV", 3.0),
    "AP_begin_voltage": Feature("mV", 2.0),
    "AP_width": Feature("ms", 0.1, 0.15),
    "spike_half_width": Feature("ms", 0.1, 0.15),
    "AHP_depth": Feature("mV", 2.0),
    "AHP_depth_abs": Feature("mV", 2.0),
    "AHP_depth_abs_slow": Feature("mV", 2.0),
    "AHP_slow_time": Feature("", 0.05),
    "min_voltage_between_spikes": Feature("mV", 2.0),
    "voltage_base": Feature("mV", 1.0),
    "steady_state_voltage_stimend": Feature("mV", 1.0),
    "voltage_deflection_vb_ssse": Feature("mV", 1.0),
    "minimum_voltage": Feature("mV", 1.0),
    "maximum_voltage": Feature("mV", 3.0),
    "sag_amplitude": Feature("mV", 0.5, 0.1),
    "sag_ratio1": Feature("", 0.05),
    "decay_time_constant_after_stim": Feature("ms", 1.0, 0.2),
}
_OTHER_SPELLINGS = {"spike_count": "Spikecount", "Spikecount_stimint": "spike_count_stimint"}  # eFEL has both


def feature_name(written: object, others: Iterable[str] = ()) -> str:
    """Return a feature's name in `FEATURES`, or one of `others`. Raises ValueError."""
    name = _OTHER_SPELLINGS.get(str(written), str(written))
    known = [*FEATURES, *others]
    if name not in known:
        raise ValueError(f"there is no feature {shorten(written)}. {suggest(written, known)}")
    return name


def _mean(total: Floats, count: Floats | int) -> Floats:
    return np.where(count > 0, total / count, np.nan)


class Extractor:
    """Measures any number of traces that share their times and their stimulus.

    The times rise, and are in ms. Those of the stimulus are counted from the same zero.
    """

    def __init__(self, times: Floats, stimulus: Span, threshold: float = THRESHOLD) -> None:
        self.stimulus = stimulus
        self.threshold = threshold
        # eFEL adds up its grid's times. The rounding decides on which side of a bound a sample falls, so this does too.
        steps = np.full(math.ceil((times[-1] - times[0]) / INTERVAL) + 1, INTERVAL)
        steps[0] = times[0]
        grid = np.cumsum(steps)
        self.grid = grid if grid[-2] < times[-1] else grid[:-1]
        self.before = np.clip(np.searchsorted(times, self.grid) - 1, 0, len(times) - 2)
        self.shares = np.minimum((self.grid - times[self.before]) / np.diff(times)[self.before], 1.0)

        start, stop = stimulus
        self.during = self._stretch(start, stop)
        origin = min(float(times[0]), 0.0)  # a trace that is aligned to its stimulus begins before 0
        self.base = self._stretch(origin + 0.9 * (start - origin), start + 1e-10) if start > origin else Stretch(0, 0)
        self.steady = self._stretch(stop - 0.1 * (stop - start), stop)
        self.decay = self._stretch(stop + _DECAY_WINDOW[0], stop + _DECAY_WINDOW[1])

    def _stretch(self, start: float, stop: float) -> Stretch:
        first, last = np.searchsorted(self.grid, [start, stop])
        return Stretch(int(first), int(last))

    def _scan(self, traces: NDArray[Any]) -> Floats:
        """Run the pass on traces [count, samples] where they lie in memory, and return [Found, count]."""
        if traces.dtype not in (np.float32, np.float64) or min(traces.strides) < 0:
            traces = np.array(traces, float)
        between_traces, between_samples = (stride // traces.itemsize for stride in traces.strides)
        length = len(self.grid)
        scan = Scan(
            source=as_strided(traces, shape=(1,), strides=(traces.itemsize,)),
            between_traces=between_traces,
            between_samples=between_samples,
            before=self.before.astype(np.int64, copy=False),
            shares=self.shares,
            times=self.grid,
            length=length,
            threshold=float(self.threshold),
            stimulus_start=float(self.stimulus[0]),
            stimulus_stop=float(self.stimulus[1]),
            stimulus=self.during,
            base=self.base,
            steady=self.steady,
            decay=self.decay,
            voltage=np.empty(BLOCK * length),
            rises=np.zeros(length // 2 + 1, np.int64),
            peaks=np.zeros(length // 2 + 1, np.int64),
            troughs=np.zeros(length // 2 + 1, np.int64),
            found=np.zeros((len(traces), len(Found))),
        )
        host_call(scan).run(0, len(traces))
        return scan.found.T

    def measure(self, traces: NDArray[Any]) -> dict[str, Floats]:
        """Return each feature of voltages [count, samples] in mV, as [count]."""
        found = self._scan(traces)
        with np.errstate(all="ignore"):
            levels = self._levels(found)
            values = self._timing(found) | self._shapes(found, levels["voltage_base"]) | levels
        table = np.array([values[name] for name in FEATURES])
        table[np.isinf(table)] = np.nan
        return dict(zip(FEATURES, table, strict=True))

    def _timing(self, found: Floats) -> dict[str, Floats]:
        start = self.stimulus[0]
        spikes = found[Found.SPIKES]
        inside = found[Found.SPIKES_IN_STIMULUS]
        first = np.where(spikes >= 1, found[Found.FIRST_PEAK], np.nan)
        second = np.where(spikes >= 2, found[Found.SECOND_PEAK], np.nan)
        last = np.where(spikes >= 1, found[Found.LAST_PEAK], np.nan)
        last_interval = np.where(spikes >= 2, last - found[Found.LAST_BUT_ONE_PEAK], np.nan)
        interval_sd = np.sqrt(_mean(found[Found.INTERVAL_SQUARES], spikes - 3))
        return {
            "Spikecount": spikes,
            "spike_count_stimint": inside,
            "mean_frequency": 1000 / _mean(found[Found.LAST_PEAK_IN_STIMULUS] - start, inside),
            "time_to_first_spike": first - start,
            "time_to_second_spike": second - start,
            "time_to_last_spike": last - start,
            "doublet_ISI": second - first,
            "inv_first_ISI": 1000 / (second - first),
            "inv_last_ISI": 1000 / last_interval,
            "ISI_CV": interval_sd / _mean(last - second, spikes - 2),
            "adaptation_index2": _mean(found[Found.ADAPTATION_SUM], inside - 3),
        }

    def _shapes(self, found: Floats, base: Floats) -> dict[str, Floats]:
        spikes = found[Found.SPIKES]
        height = _mean(found[Found.PEAK_SUM], spikes)
        trough = _mean(found[Found.TROUGH_SUM], found[Found.TROUGHS])
        return {
            "AP_height": height,
            "AP_amplitude": _mean(found[Found.AMPLITUDE_SUM], found[Found.AMPLITUDES]),
            "AP_amplitude_from_voltagebase": height - base,
            "AP_begin_voltage": _mean(found[Found.ONSET_SUM], found[Found.ONSETS]),
            "AP_width": _mean(found[Found.WIDTH_SUM], found[Found.TROUGHS]),
            "spike_half_width": _mean(found[Found.HALF_WIDTH_SUM], found[Found.HALF_WIDTHS]),
            "AHP_depth": trough - base,
            "AHP_depth_abs": trough,
            "AHP_depth_abs_slow": _mean(found[Found.SLOW_TROUGH_SUM], spikes - 2),
            "AHP_slow_time": _mean(found[Found.SLOW_TROUGH_PHASE_SUM], spikes - 2),
            "min_voltage_between_spikes": _mean(found[Found.VALLEY_SUM], spikes - 1),
        }

    def _levels(self, found: Floats) -> dict[str, Floats]:
        base = _mean(found[Found.BASE_SUM], self.base.stop - self.base.first)
        steady = _mean(found[Found.STEADY_SUM], self.steady.stop - self.steady.first)
        sees_stimulus = self.during.stop > self.during.first
        lowest = np.where(sees_stimulus, found[Found.LOWEST], np.nan)
        sag = np.where(steady <= base, steady - lowest, np.nan)
        # The slope of a line through the logarithms is their moment over the squared deviations of the times.
        samples = self.decay.stop - self.decay.first
        squared_deviations = INTERVAL**2 * samples * (samples**2 - 1) / 12
        moment = found[Found.DECAY_MOMENT]
        return {
            "voltage_base": base,
            "steady_state_voltage_stimend": steady,
            "voltage_deflection_vb_ssse": steady - base,
            "minimum_voltage": lowest,
            "maximum_voltage": np.where(sees_stimulus, found[Found.HIGHEST], np.nan),
            "sag_amplitude": sag,
            "sag_ratio1": sag / (base - lowest),
            "decay_time_constant_after_stim": np.where(np.isinf(moment), np.nan, np.abs(squared_deviations / moment)),
        }
