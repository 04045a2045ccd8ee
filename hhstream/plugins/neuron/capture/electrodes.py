"""NEURON's stock electrodes, and the Vectors that are played into them, as our inputs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hhstream.errors import InputError
from hhstream.plugins.neuron.capture.anatomy import Anatomy
from hhstream.plugins.neuron.capture.obstacles import Obstacles
from hhstream.plugins.neuron.capture.sections import Floats
from hhstream.plugins.neuron.internals.events import Event
from hhstream.plugins.neuron.internals.structures import VecPlayContinuous, VecPlayStep
from hhstream.plugins.neuron.internals.vectors import plays_and_records

_AMPLITUDES = {"IClamp": ("amp",), "SEClamp": ("amp1", "amp2", "amp3")}
_MOST_PIECES = 20  # of a waveform, each of which is an input. One with more is sampled
_NEVER = 1e12  # ms
Signal = str | dict[str, object]  # as a config has it


@dataclass(frozen=True)
class Waveform:
    """From each of `times` (ms) up to the next, a straight line from the value with the slope (per ms) given there."""

    times: Floats
    values: Floats
    slopes: Floats

    @classmethod
    def held(cls, first: float, times: Floats, values: Floats) -> "Waveform":
        return cls(np.append(-_NEVER, times), np.append(first, values), np.zeros(len(times) + 1))

    @classmethod
    def constant(cls, value: float) -> "Waveform":
        return cls.held(value, np.empty(0), np.empty(0))

    @classmethod
    def joined(cls, times: Floats, values: Floats) -> "Waveform":
        """As in NEURON, the last slope goes on for ever, and a jump at the very end gives the mean of its sides."""
        lengths = np.diff(times)
        slopes = np.divide(np.diff(values), lengths, out=np.zeros(len(lengths)), where=lengths > 0)
        last = values[-2:].mean() if len(lengths) and not lengths[-1] else values[-1]
        last_slope = slopes[-1] if len(slopes) else 0.0
        return cls(np.r_[-_NEVER, times], np.r_[values[0], values[:-1], last], np.r_[0.0, slopes, last_slope])

    def at(self, times: Floats) -> Floats:
        piece = np.searchsorted(self.times, times, side="right") - 1
        return self.values[piece] + self.slopes[piece] * (times - self.times[piece])


class Span(NamedTuple):
    """The stretch that is simulated, in ms. In our network, time starts again at 0."""

    start: float
    stop: float
    dt: float

    @property
    def horizon(self) -> float:
        """How far the inputs have to reach, as the last samples need a step more."""
        return self.stop + 2 * self.dt


class Level(NamedTuple):
    """What an electrode gives from `start` up to `stop` ms."""

    start: float
    stop: float
    waveform: Waveform

    def _edges(self, span: Span) -> Floats:
        """Return the times that bound its pieces in a stretch, or none if it does not act there."""
        start = max(self.start, span.start)
        stop = min(self.stop, _NEVER)
        if start >= min(stop, span.horizon):
            return np.empty(0)
        times = self.waveform.times
        return np.r_[start, times[(times > start) & (times < min(stop, span.horizon))], stop]

    def largest_sampled_jump(self, span: Span) -> float:
        """Return its largest jump that the engine is not told of, since it gets the waveform as samples."""
        edges = self._edges(span)
        if len(edges) <= _MOST_PIECES:
            return 0.0
        inner = edges[1:-1]
        return float(np.abs(self.waveform.at(inner) - self.waveform.at(np.nextafter(inner, -np.inf))).max())

    def signals(self, span: Span, unit: str) -> Iterator[tuple[Signal, dict[str, float]]]:
        """Yield it as signals, each with the keys that say from when to when it acts."""
        waveform = self.waveform
        edges = self._edges(span)
        if len(edges) > _MOST_PIECES:
            times = np.arange(span.start, span.horizon + span.dt, span.dt / 2)
            samples = (waveform.at(times - span.dt / 4) + waveform.at(times + span.dt / 4)) / 2
            window = {"start": float(edges[0]) - span.start, "stop": min(float(edges[-1]), span.horizon) - span.start}
            yield {"samples": samples, "every": span.dt / 2, "unit": unit}, window
            return
        for begin, end in zip(edges.tolist(), edges[1:].tolist(), strict=False):
            value = float(waveform.at(np.array(begin)))
            slope = float(waveform.slopes[np.searchsorted(waveform.times, begin, side="right") - 1])
            window = {"start": begin - span.start, "stop": end - span.start}
            if end > begin and slope:
                yield {"expression": f"{value!r} + {slope!r} * (t - {window['start']!r})", "unit": unit}, window
            elif end > begin:
                yield f"{value!r} {unit}", window


@dataclass(frozen=True)
class Electrode:
    """An IClamp, whose levels are in nA; or an SEClamp, whose levels are in mV and which has a resistance in MOhm."""

    node: int
    levels: tuple[Level, ...]
    resistance: float | None = None

    def _keys(self, signal: Signal) -> dict[str, object]:
        if self.resistance is None:
            return {"current": signal}
        return {"clamp": {"voltage": signal, "resistance": f"{self.resistance!r} MOhm"}}

    def inputs(self, span: Span) -> Iterator[dict[str, object]]:
        """Yield the keys of its inputs, but for those that say where it is."""
        for level in self.levels:
            for signal, window in level.signals(span, "nA" if self.resistance is None else "mV"):
                yield self._keys(signal) | window

    def idle_input(self) -> dict[str, object]:
        return self._keys("0") | {"start": _NEVER, "stop": _NEVER}

    def current(self, times: Floats, voltages: Floats) -> Floats:
        """Return what it injects at these times, in nA. Only a voltage clamp looks at `voltages`."""
        current = np.zeros(len(times))
        for level in self.levels:
            is_on = (level.start <= times) & (times < level.stop)
            value = level.waveform.at(times)
            current += is_on * (value if self.resistance is None else (value - voltages) / self.resistance)
        return current


def _coming_steps(play: VecPlayStep, due: float, present: float) -> Waveform:
    values = play.vector.contents.values()[play.next_index :]
    if play.times:
        times = play.times.contents.values()[play.next_index :][: len(values)]
    else:
        times = due + play.interval * np.arange(len(values))
    return Waveform.held(present, times, values[: len(times)])


def _line(play: VecPlayContinuous, is_queued: bool) -> Waveform:
    name = play.vector.contents.name
    values = play.vector.contents.values()
    times = play.times.contents.values()
    if play.jumps or not 0 < len(times) <= len(values):
        raise InputError(f"{name}: to be played with interpolation, it needs a value for each time, and no indices")
    if not is_queued and play.next_index < len(times) - 1:
        raise InputError(f"{name}: it began to play after finitialize")
    return Waveform.joined(times, values[: len(times)])


class Electrodes:
    """`by_kind` has them in the order of their instances."""

    def __init__(self, anatomy: Anatomy, queue: list[Event], now: float, obstacles: Obstacles) -> None:
        self._points = anatomy.points
        self._played: dict[tuple[str, int, str], Waveform] = {}  # by kind, instance and amplitude
        due = {event.address: event.time for event in queue}
        for _, play in plays_and_records():
            if isinstance(play, VecPlayStep | VecPlayContinuous):
                with obstacles.collect():
                    self._add_play(play, due.get(play.event))
        self.by_kind = {"IClamp": self._current_clamps(), "SEClamp": self._voltage_clamps()}
        if clamps := self._points.get("VClamp"):
            ends = np.sum([clamps.read(f"dur[{level}]") for level in range(3)], axis=0)
            if (ends > now).any():
                obstacles.add("VClamp: only one that is off is supported. Use an SEClamp in its place")

    def __iter__(self) -> Iterator[Electrode]:
        for electrodes in self.by_kind.values():
            yield from electrodes

    def _add_play(self, play: VecPlayStep | VecPlayContinuous, due: float | None) -> None:
        name = play.vector.contents.name
        if isinstance(play, VecPlayStep) and due is None:  # it is over
            return
        for kind, keys in _AMPLITUDES.items():
            points = self._points.get(kind)
            if points and not play.statement and (found := points.find(play.variable, keys)):
                number, key = found
                if isinstance(play, VecPlayStep):
                    waveform = _coming_steps(play, due or 0.0, points.read(key)[number])
                else:
                    waveform = _line(play, due is not None)
                if (np.diff(waveform.times) < 0).any() or (kind, number, key) in self._played:
                    raise InputError(f"{name}: its times have to rise, and no other Vector may play into its variable")
                self._played[kind, number, key] = waveform
                return
        raise InputError(f"{name}: it is played into something other than an IClamp's or SEClamp's amplitude")

    def _waveforms(self, kind: str, key: str) -> list[Waveform]:
        values = self._points[kind].read(key).tolist()
        return [self._played.get((kind, number, key)) or Waveform.constant(x) for number, x in enumerate(values)]

    def _current_clamps(self) -> list[Electrode]:
        if not (points := self._points.get("IClamp")):
            return []
        starts = points.read("delay")
        levels = map(Level, starts.tolist(), (starts + points.read("dur")).tolist(), self._waveforms("IClamp", "amp"))
        return [Electrode(node, (level,)) for node, level in zip(points.nodes.tolist(), levels, strict=True)]

    def _voltage_clamps(self) -> list[Electrode]:
        if not (points := self._points.get("SEClamp")):
            return []
        ends = np.cumsum([points.read(f"dur{level}") for level in (1, 2, 3)], axis=0).T.tolist()
        commands = zip(*(self._waveforms("SEClamp", key) for key in _AMPLITUDES["SEClamp"]), strict=True)
        clamps = []
        for node, stops, waveforms, rs in zip(points.nodes.tolist(), ends, commands, points.read("rs"), strict=True):
            clamps.append(Electrode(node, tuple(map(Level, [-math.inf, *stops], stops, waveforms)), float(rs)))
        return clamps
