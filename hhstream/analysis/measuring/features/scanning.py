"""The compiled pass over voltage traces, which finds the spikes and measures their shapes.

As in eFEL with its default settings, a trace is first resampled every 0.1 ms. The pass works in samples of that grid,
and leaves sums and counts. `catalogue.py` turns those into features.
"""

from dataclasses import dataclass, replace
from enum import IntEnum, auto

from hhstream.ir.language import address_of, function, pointer, where, wide
from hhstream.ir.records import Array, Record
from hhstream.ir.tracing import kernel
from hhstream.ir.values import Integer, Operand

INTERVAL = 0.1  # ms between the samples of the grid
BLOCK = 16  # traces that are resampled together. In a batch they lie side by side, and share a line of the cache
_ONSET_SLOPE = 10.0  # mV/ms, which a spike's rise exceeds from its onset on
_ONSET_SAMPLES = 3  # for at least this long
_SLOW_TROUGH_DELAY = 5.0  # ms after a peak
_RISES_THAT_END_A_TROUGH = 2


class Found(IntEnum):
    """The columns of the pass's output. Times are in ms and voltages in mV."""

    SPIKES = 0
    FIRST_PEAK = auto()
    SECOND_PEAK = auto()
    LAST_BUT_ONE_PEAK = auto()
    LAST_PEAK = auto()
    PEAK_SUM = auto()
    SPIKES_IN_STIMULUS = auto()
    LAST_PEAK_IN_STIMULUS = auto()
    ADAPTATION_SUM = auto()
    INTERVAL_SQUARES = auto()  # the squared deviations from their mean of all intervals but the first
    VALLEY_SUM = auto()  # of the lowest voltages between spikes
    SLOW_TROUGH_SUM = auto()
    SLOW_TROUGH_PHASE_SUM = auto()
    TROUGHS = auto()
    TROUGH_SUM = auto()
    WIDTH_SUM = auto()
    HALF_WIDTHS = auto()
    HALF_WIDTH_SUM = auto()
    ONSETS = auto()
    ONSET_SUM = auto()
    AMPLITUDES = auto()
    AMPLITUDE_SUM = auto()
    BASE_SUM = auto()
    STEADY_SUM = auto()
    LOWEST = auto()
    HIGHEST = auto()
    DECAY_MOMENT = auto()  # the sum of (time - mean time) × log |v - v at the stimulus's start|


@dataclass
class Stretch(Record):
    """The samples of the grid from `first` up to `stop`."""

    first: int
    stop: int


@dataclass
class Scan(Record):
    """It is run with the first trace and the one at which to stop."""

    source: Array  # sample k of trace n is at n × between_traces + k × between_samples
    between_traces: int
    between_samples: int
    before: Array  # for each sample of the grid, the source's sample before it
    shares: Array  # and how far it lies towards the next
    times: Array  # of the grid
    length: int
    threshold: float
    stimulus_start: float
    stimulus_stop: float
    stimulus: Stretch
    base: Stretch
    steady: Stretch
    decay: Stretch
    voltage: Array  # scratch: [BLOCK, length], on the grid. While a trace is measured, this is its row
    rises: Array  # scratch: each spike's first sample above the threshold
    peaks: Array  # scratch: that of its peak
    troughs: Array  # scratch: that of the trough after it
    found: Array  # out: [traces, Found], all 0 at first. While a trace is measured, this is its row

    @kernel
    def run(self, first: int, stop: int) -> None:
        for block in range(first, stop, BLOCK):
            count = min(stop - block, BLOCK)
            self.resample(block, count)
            for trace in range(count):
                voltage = pointer(address_of(self.voltage, trace * self.length), float)
                row = pointer(address_of(self.found, (block + trace) * len(Found)), float)
                replace(self, voltage=voltage, found=row).measure()  # type: ignore[arg-type]

    @kernel
    def resample(self, first: Integer, count: Integer) -> None:
        for sample in range(self.length):
            start = first * self.between_traces + self.before[sample] * self.between_samples
            share = self.shares[sample]
            for trace in range(count):
                place = start + trace * self.between_traces
                earlier = wide(self.source[place])
                later = wide(self.source[place + self.between_samples])
                self.voltage[trace * self.length + sample] = earlier + (later - earlier) * share

    @kernel
    def measure(self) -> None:
        self.measure_levels()
        spikes = self.find_peaks()
        if spikes > 0:
            self.measure_timing(spikes)
            self.measure_valleys(spikes)
            troughs = self.find_troughs(spikes)
            self.measure_widths(troughs)
            self.measure_onsets(spikes, troughs)

    @kernel
    def total(self, stretch: Stretch) -> Operand:
        total = 0.0
        for sample in range(stretch.first, stretch.stop):
            total += self.voltage[sample]
        return total

    @kernel
    def lowest_sample(self, first: Integer, stop: Integer) -> Integer:
        lowest = first
        lowest_voltage = self.voltage[first]
        for sample in range(first + 1, stop):
            is_lower = self.voltage[sample] < lowest_voltage
            lowest = sample if is_lower else lowest
            lowest_voltage = min(lowest_voltage, self.voltage[sample])
        return lowest

    @kernel
    def first_beyond(self, level: float, first: Integer, stop: Integer, sign: float) -> Integer:
        """Return the first sample above a level, or with a sign of -1 below it. If there is none, return `stop`."""
        found = stop
        for sample in range(first, stop):
            if self.voltage[sample] > level if sign > 0 else self.voltage[sample] < level:
                found = sample
                break
        return found

    @kernel
    def measure_levels(self) -> None:
        """Measure what needs no spikes."""
        voltage = self.voltage
        self.found[Found.BASE_SUM] = self.total(self.base)
        self.found[Found.STEADY_SUM] = self.total(self.steady)
        at_start = voltage[min(self.stimulus.first, self.length - 1)]
        lowest = at_start
        highest = at_start
        for sample in range(self.stimulus.first, min(self.stimulus.stop, self.length - 1)):
            lowest = min(lowest, voltage[sample])
            highest = max(highest, voltage[sample])
        self.found[Found.LOWEST] = lowest
        self.found[Found.HIGHEST] = highest
        middle = wide(self.decay.first + self.decay.stop - 1) / 2
        for sample in range(self.decay.first, self.decay.stop):
            distance = function("log", abs(voltage[sample] - at_start))
            self.found[Found.DECAY_MOMENT] += (wide(sample) - middle) * INTERVAL * distance

    @kernel
    def find_peaks(self) -> Integer:
        """A spike lasts from a rise through the threshold to the next fall through it. Return how many there are."""
        voltage = self.voltage
        spikes = 0
        sample = self.first_beyond(self.threshold, 0, self.length, -1.0)
        while sample < self.length:
            peak = self.first_beyond(self.threshold, sample, self.length, 1.0)
            rise = peak
            sample = self.first_beyond(self.threshold, rise, self.length, -1.0)
            if sample < self.length:
                for later in range(rise + 1, sample):
                    peak = later if voltage[later] > voltage[peak] else peak
                self.rises[spikes] = rise
                self.peaks[spikes] = peak
                spikes += 1
        self.found[Found.SPIKES] = wide(spikes)
        return spikes

    def peak_time(self, spike: Integer) -> Operand:
        return self.times[self.peaks[spike]]

    def interval_before(self, spike: Integer) -> Operand:
        return self.peak_time(spike) - self.peak_time(spike - 1)

    def is_in_stimulus(self, spike: Integer) -> Operand:
        return (self.peak_time(spike) >= self.stimulus_start) & (self.peak_time(spike) <= self.stimulus_stop)

    @kernel
    def measure_timing(self, spikes: Integer) -> None:
        row = self.found
        row[Found.FIRST_PEAK] = self.peak_time(0)
        row[Found.SECOND_PEAK] = self.peak_time(min(1, spikes - 1))
        row[Found.LAST_BUT_ONE_PEAK] = self.peak_time(max(spikes - 2, 0))
        row[Found.LAST_PEAK] = self.peak_time(spikes - 1)
        for spike in range(spikes):
            row[Found.PEAK_SUM] += self.voltage[self.peaks[spike]]
            if self.is_in_stimulus(spike):
                row[Found.SPIKES_IN_STIMULUS] += 1.0
                row[Found.LAST_PEAK_IN_STIMULUS] = self.peak_time(spike)
                if row[Found.SPIKES_IN_STIMULUS] >= 4:  # the first interval is left out
                    later = self.interval_before(spike)
                    earlier = self.interval_before(spike - 1)
                    row[Found.ADAPTATION_SUM] += (later - earlier) / (later + earlier)
        for spike in range(2, spikes):
            mean = (row[Found.LAST_PEAK] - row[Found.SECOND_PEAK]) / wide(spikes - 2)
            deviation = self.interval_before(spike) - mean
            row[Found.INTERVAL_SQUARES] += deviation * deviation

    @kernel
    def measure_valleys(self, spikes: Integer) -> None:
        """Find the lowest voltage between each two spikes, and but for the first two, the lowest after a delay."""
        for spike in range(1, spikes):
            earlier = self.peaks[spike - 1]
            later = self.peaks[spike]
            delayed = earlier
            while delayed < later and self.times[delayed] < self.times[earlier] + _SLOW_TROUGH_DELAY:
                delayed += 1
            slow = self.lowest_sample(delayed, later)
            fast = self.lowest_sample(earlier, delayed)
            self.found[Found.VALLEY_SUM] += min(self.voltage[fast], self.voltage[slow])
            if spike >= 2:
                self.found[Found.SLOW_TROUGH_SUM] += self.voltage[slow]
                self.found[Found.SLOW_TROUGH_PHASE_SUM] += wide(slow - earlier) / wide(later - earlier)

    @kernel
    def find_troughs(self, spikes: Integer) -> Integer:
        """A trough is the first low point after a peak that the next two samples do not undercut.

        A trace may end while its last spike is still falling, and that one then has none. Return how many there are.
        """
        troughs = 0
        for spike in range(spikes):
            stop = self.peaks[min(spike + 1, spikes - 1)] if spike + 1 < spikes else self.length
            trough = self.peaks[spike]
            for sample in range(self.peaks[spike] + 1, stop):
                if self.voltage[sample] < self.voltage[trough]:
                    trough = sample
                elif sample - trough >= _RISES_THAT_END_A_TROUGH:
                    break
            if trough < self.length - 1:
                self.troughs[troughs] = trough
                troughs += 1
                self.found[Found.TROUGH_SUM] += self.voltage[trough]
        self.found[Found.TROUGHS] = wide(troughs)
        return troughs

    def crossing(self, level: float, sample: Integer) -> Operand:
        """Return when the line through a sample and the one before it is at a level, in samples."""
        rise = self.voltage[sample] - self.voltage[sample - 1]
        return wide(sample) + where(rise != 0, (level - self.voltage[sample]) / rise, 0.0)

    @kernel
    def measure_widths(self, troughs: Integer) -> None:
        """Measure each spike at the threshold, in whole samples, and half way from its peak to its trough."""
        for spike in range(troughs):
            peak = self.peaks[spike]
            trough = self.troughs[spike]
            previous = self.troughs[max(spike - 1, 0)]
            rise = self.rises[spike]
            if (
                spike > 0 and self.voltage[previous] > self.threshold
            ):  # a notch in the last spike was taken for its trough
                rise = previous
            fall = self.first_beyond(self.threshold, rise, trough, -1.0)
            self.found[Found.WIDTH_SUM] += wide(fall - rise) * INTERVAL

            half = (self.voltage[peak] + self.voltage[trough]) / 2
            if peak > self.stimulus.first:
                rise = self.first_beyond(half, max(previous if spike > 0 else 1, self.stimulus.first), peak, 1.0)
                fall = self.first_beyond(half, peak + 1, trough, -1.0)
                self.found[Found.HALF_WIDTHS] += 1.0
                self.found[Found.HALF_WIDTH_SUM] += (self.crossing(half, fall) - self.crossing(half, rise)) * INTERVAL

    def slope(self, sample: Integer) -> Operand:
        """Return the central difference at a sample, in mV/ms."""
        return (self.voltage[sample + 1] - self.voltage[sample - 1]) / (2 * INTERVAL)

    @kernel
    def onset_before(self, peak: Integer, earliest: Integer) -> Integer:
        """Return the last sample before a peak with which a steep stretch begins, or -1 if there is none."""
        onset = -1
        steep_samples = 0
        last = min(peak + _ONSET_SAMPLES - 1, self.length - 2)
        for back in range(last - max(earliest, 1) + 1):
            sample = last - back
            if self.slope(sample) > _ONSET_SLOPE:
                steep_samples += 1
            elif steep_samples >= _ONSET_SAMPLES and sample < peak:
                onset = sample + 1
                break
            else:
                steep_samples = 0
        return onset

    @kernel
    def measure_onsets(self, spikes: Integer, troughs: Integer) -> None:
        """Find where each spike from the stimulus's start on takes off."""
        earliest = max(self.stimulus.first - 2, 0)
        for spike in range(spikes):
            peak = self.peaks[spike]
            if peak > self.stimulus.first:
                onset = self.onset_before(peak, earliest)
                if onset >= 0:
                    self.found[Found.ONSETS] += 1.0
                    self.found[Found.ONSET_SUM] += self.voltage[onset]
                    if self.is_in_stimulus(spike):
                        self.found[Found.AMPLITUDES] += 1.0
                        self.found[Found.AMPLITUDE_SUM] += self.voltage[peak] - self.voltage[onset]
            if spike < troughs:
                earliest = max(earliest, self.troughs[spike])
