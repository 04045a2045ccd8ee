"""Filling the Vectors that the script records into."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from hhstream.errors import InputError
from hhstream.plugins.neuron.capture.capturing import Capture
from hhstream.plugins.neuron.capture.sections import Floats
from hhstream.plugins.neuron.internals import structures, vectors
from hhstream.plugins.neuron.serving.built import Sampled, Wanted
from hhstream.plugins.neuron.serving.history import History
from hhstream.plugins.neuron.serving.readings import Reading, Readings
from hhstream.plugins.neuron.serving.simulating import Outcome

_PLAYS = (structures.VecPlayStep, structures.VecPlayContinuous)


@dataclass
class Needs:
    """What has to be kept of a run. A reading is tried on this beforehand, which notes what it asks for."""

    capture: Capture
    states: Wanted = field(default_factory=lambda: defaultdict(set))
    synapses: dict[str, set[int]] = field(default_factory=lambda: defaultdict(set))
    stride: int = 1
    times = middles = np.zeros(1)

    def note(self, reading: Reading, stride: int = 1) -> None:
        self.stride = stride
        reading(self)

    def state(self, name: str, node: int) -> Floats:
        self.states[Sampled(name, self.stride)].add(node)
        return np.ones(1)

    def synapse(self, kind: str, instance: int) -> dict[str, Floats]:
        self.synapses[kind].add(instance)
        (synapses,) = (each for each in self.capture.synapses if each.name == kind)
        return {key: row[[instance]] for key, row in synapses.values.items()}


class RunFrames:
    """Every `stride`-th step of a finished run, from its start on."""

    def __init__(self, outcome: Outcome, histories: dict[str, History], clock: Floats, stride: int = 1) -> None:
        self._outcome = outcome
        self._histories = histories
        self._stride = stride
        self.times = clock[::stride]
        self.middles = np.maximum(self.times - (clock[1] - clock[0]) / 2, clock[0])

    def state(self, name: str, node: int) -> Floats:
        return self._outcome.traces[Sampled(name, self._stride), node]

    def synapse(self, kind: str, instance: int) -> dict[str, Floats]:
        return self._histories[kind].values_at(instance, self.times)


@dataclass
class _Recorder:
    """`steps` has the time of each coming sample, in steps from the start. Without it, every step has a sample."""

    vector: structures.Vector
    reading: Reading
    steps: Floats | None
    size: int  # of the Vector, before the run
    stride: int = 1


class Recording:
    """`clock` has NEURON's time at the start and after each step."""

    def __init__(self, capture: Capture, readings: Readings, clock: Floats, *, is_on_neurons_steps: bool) -> None:
        self._clock = clock
        self._span = capture.span
        self._is_on_neurons_steps = is_on_neurons_steps
        self._due = {event.address: event.time for event in capture.queue}
        self._recorders: list[_Recorder] = []
        self._samples: list[Floats] = []
        for kind, record in vectors.plays_and_records():
            if record is None:
                capture.obstacles.add(f"{kind}: a Graph or the like records the model")
            elif not isinstance(record, _PLAYS):
                try:
                    self._add(kind, record, readings)
                except InputError as error:
                    capture.obstacles.add(f"{record.vector.contents.name}: {error}")

    def _coming_times(self, record: structures.VecRecordDt | structures.VecRecordDiscrete) -> Floats:
        first = self._due.get(record.event)
        horizon = self._span.stop + self._span.dt / 4
        if first is None or first > horizon:
            return np.empty(0)
        if isinstance(record, structures.VecRecordDt):
            return first + record.interval * np.arange(int((horizon - first) / record.interval) + 1)
        times = record.times.contents.values()[record.vector.contents.size :]
        if not len(times) or abs(times[0] - first) > 1e-8 or (np.diff(times) < 0).any():
            raise InputError("it or its times have changed since finitialize, or those do not rise")
        return times[times <= horizon]

    def _add(self, kind: str, record: structures.PlayRecord, readings: Readings) -> None:
        is_the_time = kind == "TvecRecord" or vectors.is_the_time(record.variable)
        if is_the_time and kind == "VecRecordDt":  # NEURON fills this with the times of its own events
            return
        reading = (lambda frames: frames.times) if is_the_time else readings.find(record.variable)
        recorder = _Recorder(record.vector.contents, reading, None, record.vector.contents.size)
        if isinstance(record, structures.VecRecordDt | structures.VecRecordDiscrete):
            steps = np.clip((self._coming_times(record) - self._span.start) / self._span.dt, 0, len(self._clock) - 1)
            nearest = np.ceil(steps - 0.5)
            if self._is_on_neurons_steps or np.allclose(steps, nearest, rtol=0, atol=1e-6):
                steps = nearest
                recorder.stride = int(np.gcd.reduce(nearest.astype(np.int64))) or len(self._clock)
            recorder.steps = steps
        self._recorders.append(recorder)

    def note(self, needs: Needs) -> None:
        for recorder in self._recorders:
            needs.note(recorder.reading, recorder.stride)

    def work_out(self, outcome: Outcome, histories: dict[str, History], *, lacks_first_sample: bool) -> None:
        """With CVode, it is the first step that takes the sample at the start."""
        frames = {x: RunFrames(outcome, histories, self._clock, x) for x in {each.stride for each in self._recorders}}
        for recorder in self._recorders:
            values = recorder.reading(frames[recorder.stride])
            if recorder.steps is not None:
                values = np.interp(recorder.steps / recorder.stride, np.arange(len(values)), values)
            elif recorder.size or not lacks_first_sample:
                values = values[1:]
            self._samples.append(values)

    def fill(self) -> None:
        """NEURON has delivered the run's events by now. That gave a Vector that records at times its right length."""
        for recorder, samples in zip(self._recorders, self._samples, strict=True):
            count = len(samples) if recorder.steps is None else recorder.vector.size - recorder.size
            vectors.replace_from(recorder.vector, recorder.size, samples[:count])
