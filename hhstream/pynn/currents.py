"""PyNN's current sources, as our drives. Amplitudes are in nA; see `translation`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyNN.parameters import ParameterSpace
from pyNN.standardmodels import electrodes

from hhstream.config.places import Place
from hhstream.model.diagram import INJECTED
from hhstream.model.symbolic.expression import call
from hhstream.network.inputs.signals import TIME, Formula, Held, Signal
from hhstream.network.parts import Drive
from hhstream.network.randomness import Stream
from hhstream.pynn import simulator
from hhstream.pynn.models import unchanged
from hhstream.quadrature import Steps

_PLACE = Place.of_argument("current source")
_NOISE_BLOCK = 4096


@dataclass
class _HeldNoise(Signal):
    """A new normal deviate every `interval` ms from `start`."""

    mean: float
    sd: float
    start: float
    interval: float
    stream: Stream

    def moments(self, steps: Steps, low: float, high: float) -> Any:
        first, last = (
            max(math.floor((edge * steps.dt - self.start) / self.interval) + side, 0)
            for edge, side in [(low, -1), (high, 2)]
        )
        blocks = range(first // _NOISE_BLOCK, last // _NOISE_BLOCK + 1)
        draws = np.concatenate([(self.stream / block).open().normal(_NOISE_BLOCK) for block in blocks])
        samples = self.mean + self.sd * draws[first % _NOISE_BLOCK :][: last - first, None]
        return Held(samples, self.start + self.interval * np.arange(first, last + 1)).moments(steps, low, high)


class _Source:
    """One waveform, which every cell that it is injected into gets."""

    _values: dict[str, Any]
    parameter_space: Any
    translate: Any

    def __init__(self, **parameters: Any) -> None:
        vars(self).update(_values={}, _ids=np.empty(0, np.int64), _history=[])
        super().__init__(**parameters)
        self.parameter_space.shape = (1,)
        self.set_native_parameters(self.translate(self.parameter_space))
        simulator.state.currents.append(self)

    def set_native_parameters(self, parameters: ParameterSpace) -> None:
        parameters.evaluate(simplify=True)
        values = {name: value[0] if isinstance(value, np.ndarray) else value for name, value in parameters.items()}
        if "times" in values and not np.all(np.diff(values["times"].value, prepend=-1e-300) > 0):
            raise ValueError("the times of a StepCurrentSource must rise, from 0 or later")
        self._values.update(values)
        simulator.state.session.stale = True

    def get_native_parameters(self) -> ParameterSpace:
        return ParameterSpace(dict(self._values), shape=(1,))

    def get_parameters(self) -> dict[str, Any]:
        return dict(self._values)

    def inject_into(self, cells: Any) -> None:
        if not all(cell.celltype.injectable for cell in cells):
            raise TypeError("Can't inject current into a spike source.")
        self._ids: Any = np.append(self._ids, [int(cell) for cell in cells]).astype(np.int64)
        simulator.state.session.stale = True

    def cells_in(self, population: Any) -> Any:
        return self._ids[(self._ids >= population.first_id) & (self._ids <= population.last_id)] - population.first_id

    def waveform(self, stream: Stream) -> tuple[Signal, float, float, float]:
        """Return the signal, its scale, and when it starts and stops."""
        raise NotImplementedError

    def prepare(self, stream: Stream) -> None:
        """Fix the waveform from the present step on."""
        step = simulator.state.session.step
        self._history: list[Any] = [entry for entry in self._history if entry[0] < step] + [
            (step, self.waveform(stream))
        ]

    def drives(self, population: Any) -> list[Drive]:
        signal, scale, start, stop = self._history[-1][1]
        cells, repeats = np.unique(self.cells_in(population), return_counts=True)
        return [Drive(cells, start, stop, _PLACE, INJECTED, signal, scale * repeats)] if len(cells) else []

    def record(self) -> None:
        """The current is known at every time, so there is nothing to prepare."""

    def _get_data(self) -> tuple[Any, Any]:
        """Return each step's time, and the mean current over that step."""
        dt, count = simulator.state.dt, simulator.state.session.step + 1
        current = np.zeros(count)
        for first, (signal, scale, start, stop) in self._history:
            steps = Steps(first, count - first, dt, "whole")
            low, high = steps.span(start, stop)
            current[first:] = scale * signal.moments(steps, low, high) if low < high else 0
        return np.arange(count) * dt, current


class DCSource(_Source, electrodes.DCSource):
    translations = unchanged(electrodes.DCSource)

    def waveform(self, stream: Stream) -> tuple[Signal, float, float, float]:
        return Signal(), self.amplitude, self.start, self.stop


class ACSource(_Source, electrodes.ACSource):
    translations = unchanged(electrodes.ACSource)

    def waveform(self, stream: Stream) -> tuple[Signal, float, float, float]:
        angle = (TIME - self.start) * (2 * math.pi * self.frequency / 1000) + math.radians(self.phase)
        return Formula(call("sin", angle) * self.amplitude + self.offset, _PLACE), 1.0, self.start, self.stop


class StepCurrentSource(_Source, electrodes.StepCurrentSource):
    translations = unchanged(electrodes.StepCurrentSource)

    def waveform(self, stream: Stream) -> tuple[Signal, float, float, float]:
        times, amplitudes = (np.asarray(values.value, float) for values in (self.times, self.amplitudes))
        if len(times) != len(amplitudes):
            raise ValueError("a StepCurrentSource needs one amplitude for each time")
        if not len(times):
            return Signal(), 0.0, 0.0, 0.0
        return Held(amplitudes[:, None], np.append(times, math.inf)), 1.0, times[0], math.inf


class NoisyCurrentSource(_Source, electrodes.NoisyCurrentSource):
    translations = unchanged(electrodes.NoisyCurrentSource)

    def waveform(self, stream: Stream) -> tuple[Signal, float, float, float]:
        if not self.dt > 0:
            raise ValueError("the dt of a NoisyCurrentSource must be positive")
        return _HeldNoise(self.mean, self.stdev, self.start, self.dt, stream), 1.0, self.start, self.stop
