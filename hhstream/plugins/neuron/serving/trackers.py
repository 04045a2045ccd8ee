"""Mechanisms that only remember an extreme, such as the highest voltage. They are worked out from traces."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hhstream.plugins.neuron.capture.capturing import Capture
from hhstream.plugins.neuron.capture.mechanisms import LiveMechanism
from hhstream.plugins.neuron.serving.readings import Reading, Readings
from hhstream.plugins.neuron.serving.recording import Needs, RunFrames
from hhstream.plugins.neuron.serving.writing_back import FinalState

_MOST_SAMPLES = 1e8  # of all trackers in one run, at 8 bytes each


class _Tracked(NamedTuple):
    """One extreme in one instance. `readings` has its own first, and then those of its companions."""

    live: LiveMechanism
    instance: int
    sign: int  # 1 for a maximum
    readings: dict[str, Reading]


class Trackers:
    def __init__(self, capture: Capture, readings: Readings, steps: int) -> None:
        self._tracked: list[_Tracked] = []
        parts = [part for part in capture.mechanisms.parts if part.live.mechanism.extremes]
        if parts and sum(len(part.members) for part in parts) * steps > _MOST_SAMPLES:
            capture.obstacles.add(f"{parts[0].live.name}: it looks for extremes in too many places for so long a run")
            return
        for part in parts:
            for key, extreme in part.live.mechanism.extremes.items():
                formulas = {key: extreme.of} | extreme.companions
                for instance, node in zip(part.members.tolist(), part.nodes.tolist(), strict=True):
                    own = {name: readings.of_part(part, node, formula) for name, formula in formulas.items()}
                    self._tracked.append(_Tracked(part.live, instance, 1 if extreme.is_maximum else -1, own))

    def note(self, needs: Needs) -> None:
        for tracked in self._tracked:
            for reading in tracked.readings.values():
                needs.note(reading)

    def final_states(self, frames: RunFrames) -> Iterator[FinalState]:
        finals: dict[tuple[str, str], FinalState] = {}
        for live, instance, sign, readings in self._tracked:
            traces = {key: reading(frames) for key, reading in readings.items()}
            key = next(iter(traces))
            moment = int(np.argmax(sign * traces[key]))
            is_new = sign * traces[key][moment] > sign * live.value(key)[instance]
            for name, trace in traces.items():
                final = finals.setdefault((live.name, name), FinalState(live, name, live.value(name).copy()))
                if is_new:
                    final.values[instance] = trace[moment]
        return iter(finals.values())
