"""Running a capture on our engine. Nothing in NEURON changes here."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from hhstream.plugins.neuron.capture.capturing import Capture
from hhstream.plugins.neuron.capture.layout import Layout
from hhstream.plugins.neuron.capture.sections import Floats, Indices
from hhstream.plugins.neuron.capture.wiring import Wiring
from hhstream.plugins.neuron.serving.built import Built, Sampled, Wanted
from hhstream.plugins.neuron.serving.keeping import Kept
from hhstream.plugins.neuron.serving.settings import Settings

States = dict[str, Floats]  # by our name, for all nodes; NaN where the engine does not have it


@dataclass
class Outcome:
    finals: States
    traces: dict[tuple[Sampled, int], Floats]  # with the node
    trains: list[Floats]  # all of the capture's, in NEURON's time
    too_coarse: str | None  # what showed that the step is


@dataclass
class Memory:
    """What one run leaves for the next."""

    runs: int = 0  # so far; each draws other random numbers
    rehearsed: set[object] = field(default_factory=set)  # the outlines of the models that passed
    kept: Kept | None = None


class Simulator:
    def __init__(self, capture: Capture, settings: Settings, wanted: Wanted, memory: Memory) -> None:
        self.capture = capture
        self.wiring = Wiring(Layout(capture), keeps_idle_electrodes=True)
        self._memory = memory
        span = capture.span
        run = settings.run_keys(may_refine=all(each.resistance is None for each in capture.electrodes))
        run |= {"duration": span.stop - span.start + span.dt, "dt": span.dt, "seed": memory.runs}
        memory.runs += 1

        self._kept, memory.kept = memory.kept, None  # it goes back there only after a sound run
        if self._kept and self._kept.restart(self.wiring, run, wanted):
            self._built = self._kept.built
        else:
            self._kept = None  # which frees its memory first
            self._built = Built(self.wiring, run, wanted)
            if Kept.is_possible(self.wiring, run):
                self._kept = Kept(self._built, self.wiring, run, wanted)
        self._frames = defaultdict[tuple[str, str], list[Floats]](list)
        self._spikes = defaultdict[str, list[tuple[Floats, Indices]]](list)
        self._last_read: tuple[int, States] = 0, {}

    def close(self) -> None:
        if self._memory.kept is None:
            self._built.stepper.close()

    def _advance(self, steps: int) -> None:
        for batch in self._built.stepper.advance(steps):
            for key, frames in batch.frames.items():
                self._frames[key].append(frames)
            for name, spikes in batch.spikes.items():
                self._spikes[name].append(spikes)

    def states_after(self, steps: int) -> States:
        """Go on until this many steps from the start. A state of the half grid needs one step more to be known."""
        if self._last_read[0] == steps:
            return self._last_read[1]
        built = self._built
        sides = defaultdict[int, list[Floats]](list)
        self._advance(steps - built.stepper.state.step)
        before = list(built.rows(after=False))
        self._advance(1)
        for number, row in [*before, *built.rows(after=True)]:
            sides[number].append(row)
        states: States = {site.sampled.state: np.full(self.capture.tree.size, np.nan) for site in built.sites}
        for number, site in enumerate(built.sites):
            states[site.sampled.state][site.nodes] = sum(sides[number]) / len(sides[number])
        self._last_read = steps, states
        return states

    def _trains(self, duration: float) -> Iterator[Floats]:
        by_sender = {}
        for name, parts in self._spikes.items():
            times, cells = map(np.concatenate, zip(*parts, strict=True))
            order = np.argsort(cells, kind="stable")
            by_sender[name] = times[order], cells[order]
        for name, cell in self.wiring.layout.detected:
            times, cells = by_sender[name]
            own = times[slice(*np.searchsorted(cells, [cell, cell + 1]))]
            yield np.minimum(self.capture.span.start + own[own <= duration], self.capture.span.stop)

    def finish(self, steps: int) -> Outcome:
        finals = self.states_after(steps)
        traces: dict[tuple[Sampled, int], Floats] = {}
        for site in self._built.traced:
            columns = np.concatenate(self._frames.pop((site.trace.population, site.trace.variable))).T
            traces |= {(site.sampled, node): column for node, column in zip(site.nodes.tolist(), columns, strict=True)}
        trains = [*self._trains(steps * self.capture.span.dt), *self.capture.spikes.given]
        too_coarse = self._built.stepper.too_coarse
        self._memory.kept = None if too_coarse else self._kept
        return Outcome(finals, traces, trains, too_coarse)
