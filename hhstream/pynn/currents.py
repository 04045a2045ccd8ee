"""PyNN's current sources, as our drives. Amplitudes are in nA; see `translation`."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pyNN.parameters import ParameterSpace
from pyNN.standardmodels import electrodes

from hhstream.config.places import Place
from hhstream.model.diagram import INJECTED
from hhstream.model.symbolic.expression import call
from hhstream.network.inputs.signals import TIME, Blend, Formula, Held, Signal
from hhstream.network.parts import Drive
from hhstream.network.randomness import Stream
from hhstream.pynn import simulator
from hhstream.pynn.models import unchanged
from hhstream.quadrature import Floats, Steps

if TYPE_CHECKING:
    from hhstream.pynn.populations import ID, Population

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

    def moments(self, steps: Steps, low: float, high: float) -> Floats | Blend:
        # The numbers of the deviates that cover these steps, with one to spare on each side.
        first = max(math.floor((low * steps.dt - self.start) / self.interval) - 1, 0)
        last = max(math.floor((high * steps.dt - self.start) / self.interval) + 2, 0)
        blocks = range(first // _NOISE_BLOCK, last // _NOISE_BLOCK + 1)
        draws = np.concatenate([(self.stream / block).open().normal(_NOISE_BLOCK) for block in blocks])
        samples = self.mean + self.sd * draws[first % _NOISE_BLOCK :][: last - first, None]
        return Held(samples, self.start + self.interval * np.arange(first, last + 1)).moments(steps, low, high)


class _Waveform(NamedTuple):
    """The current is scale × signal, from `start` up to `stop` ms."""

    signal: Signal
    scale: float
    start: float
    stop: float


class _Source:
    """One waveform, which every cell that it is injected into gets."""

    _values: dict[str, Any]
    _ids: NDArray[np.int64]  # of the cells that it is injected into, once for each injection
    _history: list[tuple[int, _Waveform]]  # each waveform that it has had, with the step from which
    parameter_space: ParameterSpace
    translate: Callable[[ParameterSpace], ParameterSpace]

    def __init__(self, **parameters: Any) -> None:
        # PyNN's __setattr__ needs the parameter space, which does not exist yet.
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

    def inject_into(self, cells: Iterable["ID"]) -> None:
        if not all(cell.celltype.injectable for cell in cells):
            raise TypeError("Can't inject current into a spike source.")
        self._ids = np.append(self._ids, [int(cell) for cell in cells]).astype(np.int64)
        simulator.state.session.stale = True

    def cells_in(self, population: "Population") -> NDArray[np.int64]:
        """Return the indices in a population of the cells that get this current."""
        inside = (self._ids >= population.first_id) & (self._ids <= population.last_id)
        return self._ids[inside] - population.first_id

    def waveform(self, stream: Stream) -> _Waveform:
        """Return the current that the present parameters describe. Noise is drawn from `stream`."""
        raise NotImplementedError

    def prepare(self, stream: Stream) -> None:
        """Fix the waveform from the present step on."""
        step = simulator.state.session.step
        earlier = [(first, waveform) for first, waveform in self._history if first < step]
        self._history = [*earlier, (step, self.waveform(stream))]

    def drives(self, population: "Population") -> list[Drive]:
        """Return the drive for a population, if it gets one. A cell that was injected twice gets twice the current."""
        _, waveform = self._history[-1]
        cells, repeats = np.unique(self.cells_in(population), return_counts=True)
        if not len(cells):
            return []
        return [
            Drive(
                cells,
                waveform.start,
                waveform.stop,
                _PLACE,
                port=INJECTED,
                signal=waveform.signal,
                scale=waveform.scale * repeats,
            )
        ]

    def record(self) -> None:
        """The current is known at every time, so there is nothing to prepare."""

    def _get_data(self) -> tuple[Floats, Floats]:
        """Return each step's time, and the mean current over that step."""
        dt = simulator.state.dt
        count = simulator.state.session.step + 1
        current = np.zeros(count)
        for first, (signal, scale, start, stop) in self._history:
            steps = Steps(first, count - first, dt, "whole")
            low, high = steps.span(start, stop)
            moments = signal.moments(steps, low, high) if low < high else 0.0
            assert not isinstance(moments, Blend)  # only a signal with a column for each cell gives one
            current[first:] = scale * moments
        return np.arange(count) * dt, current


class DCSource(_Source, electrodes.DCSource):
    translations = unchanged(electrodes.DCSource)

    def waveform(self, stream: Stream) -> _Waveform:
        return _Waveform(Signal(), scale=self.amplitude, start=self.start, stop=self.stop)


class ACSource(_Source, electrodes.ACSource):
    translations = unchanged(electrodes.ACSource)

    def waveform(self, stream: Stream) -> _Waveform:
        angle = (TIME - self.start) * (2 * math.pi * self.frequency / 1000) + math.radians(self.phase)
        signal = Formula(call("sin", angle) * self.amplitude + self.offset, _PLACE)
        return _Waveform(signal, scale=1.0, start=self.start, stop=self.stop)


class StepCurrentSource(_Source, electrodes.StepCurrentSource):
    translations = unchanged(electrodes.StepCurrentSource)

    def waveform(self, stream: Stream) -> _Waveform:
        times, amplitudes = (np.asarray(values.value, float) for values in (self.times, self.amplitudes))
        if len(times) != len(amplitudes):
            raise ValueError("a StepCurrentSource needs one amplitude for each time")
        if not len(times):
            return _Waveform(Signal(), scale=0.0, start=0.0, stop=0.0)
        signal = Held(amplitudes[:, None], np.append(times, math.inf))
        return _Waveform(signal, scale=1.0, start=times[0], stop=math.inf)


class NoisyCurrentSource(_Source, electrodes.NoisyCurrentSource):
    translations = unchanged(electrodes.NoisyCurrentSource)

    def waveform(self, stream: Stream) -> _Waveform:
        if not self.dt > 0:
            raise ValueError("the dt of a NoisyCurrentSource must be positive")
        signal = _HeldNoise(mean=self.mean, sd=self.stdev, start=self.start, interval=self.dt, stream=stream)
        return _Waveform(signal, scale=1.0, start=self.start, stop=self.stop)
