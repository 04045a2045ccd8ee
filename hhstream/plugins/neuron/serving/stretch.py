"""One stretch of the live NEURON model on our engine. Until its very last part, it can still be handed back."""

from contextlib import closing
from functools import partial

import numpy as np

from hhstream.errors import InputError
from hhstream.formats.nmodl.interpreter import hoc
from hhstream.plugins.neuron.capture.anatomy import present_anatomy
from hhstream.plugins.neuron.capture.capturing import Capture
from hhstream.plugins.neuron.capture.electrodes import Span
from hhstream.plugins.neuron.capture.sections import Floats
from hhstream.plugins.neuron.serving import writing_back
from hhstream.plugins.neuron.serving.comparing import rehearse
from hhstream.plugins.neuron.serving.history import History
from hhstream.plugins.neuron.serving.readings import Readings
from hhstream.plugins.neuron.serving.recording import Needs, Recording, RunFrames
from hhstream.plugins.neuron.serving.ringing import require_no_ringing
from hhstream.plugins.neuron.serving.settings import Settings
from hhstream.plugins.neuron.serving.simulating import Memory, Outcome, Simulator
from hhstream.plugins.neuron.serving.trackers import Trackers
from hhstream.plugins.neuron.serving.writing_back import FinalState

_MOST_SYNAPSE_TYPES = 16  # of one point process; each is compiled on its own


class Stretch:
    """`clock` has NEURON's time at the start and after each step of `dt`. Raises InputError with all obstacles."""

    def __init__(self, clock: Floats, dt: float, settings: Settings, other_obstacles: list[str]) -> None:
        self.clock = clock
        self.settings = settings
        self.steps = len(clock) - 1
        self.is_variable_step = bool(hoc().CVode().active())
        self.capture = capture = Capture(
            present_anatomy(), Span(float(clock[0]), float(clock[-1]), dt), _MOST_SYNAPSE_TYPES
        )
        for synapses in capture.synapses:
            with capture.obstacles.collect():
                synapses.check_write_back()
        self.readings = Readings(capture)
        is_on_neurons_steps = not self.is_variable_step and dt == hoc().dt
        self.recording = Recording(capture, self.readings, clock, is_on_neurons_steps=is_on_neurons_steps)
        self.trackers = Trackers(capture, self.readings, self.steps)
        capture.obstacles.messages[:0] = other_obstacles + capture.obstacles.of_serving
        capture.connect()

        self.notes: list[str] = []  # for the user
        self._outcome: Outcome
        self._histories: dict[str, History] = {}
        self._states: list[FinalState] = []

    def _needs(self) -> Needs:
        needs = Needs(self.capture)
        self.recording.note(needs)
        self.trackers.note(needs)
        for synapses in self.capture.synapses:
            for instance in synapses.releases:
                needs.note(partial(self.readings.voltage, synapses.pointed_at[instance]))
        return needs

    def _add_still_states(self, needs: Needs, outcome: Outcome) -> None:
        """The engine drops a state where its rate is 0, so its trace there is its start."""
        parts = {part.our_name(key): (part, key) for part in self.capture.mechanisms.parts for key in part.states}
        for sampled, nodes in needs.states.items():
            for node in (node for node in nodes if (sampled, node) not in outcome.traces):
                part, key = parts[sampled.state]
                outcome.traces[sampled, node] = np.full(self.steps // sampled.stride + 1, part.by_node(key)[node])

    def _check_releases(self, frames: RunFrames) -> None:
        """Ours release once for each crossing of the threshold, while NEURON's look at the voltage in every step."""
        for synapses in self.capture.synapses:
            for instance in synapses.releases:
                voltages = self.readings.voltage(synapses.pointed_at[instance], frames)
                is_above = voltages > (synapses.converted(instance).threshold or 0.0)
                last_moments = frames.times[is_above & ~np.append(is_above[1:], False)]
                if self._histories[synapses.name].would_release_again(instance, last_moments):
                    raise InputError(f"{synapses.name}: its POINTER stays above the threshold for a second release")

    def simulate(self, memory: Memory) -> None:
        """Work out all that the stretch leaves behind."""
        capture = self.capture
        needs = self._needs()
        detected = {detector.node for detector in capture.spikes.detectors}
        require_no_ringing(capture, watched=detected.union(*needs.states.values()))
        drawing = [part.live.name for part in capture.mechanisms.parts if part.live.mechanism.is_random]
        self.notes += [f"{name} draws its random numbers from our stream, and not from NEURON's" for name in drawing]
        with closing(Simulator(capture, self.settings, needs.states, memory)) as simulator:
            if not drawing and (model := capture.outline()) not in memory.rehearsed:
                rehearse(simulator, self.steps)
                memory.rehearsed.add(model)
            self._outcome = outcome = simulator.finish(self.steps)
        self._add_still_states(needs, outcome)
        if outcome.too_coarse:
            sign = f"a step of {capture.span.dt:g} ms is too coarse for our method: {outcome.too_coarse}"
            if self.settings.dt is None and self.settings.refine:
                raise InputError(sign)
            self.notes.append(sign)

        for synapses in capture.synapses:
            history = History(synapses, outcome.trains, capture.span, needs.synapses[synapses.name])
            self._histories[synapses.name] = history
        for kind, instance, name, node in simulator.wiring.graded:
            for row in self._histories[kind].finals.values():  # it has just one
                row[instance] = outcome.finals[name][node]
        frames = RunFrames(outcome, self._histories, self.clock)
        self._check_releases(frames)
        self.recording.work_out(outcome, self._histories, lacks_first_sample=self.is_variable_step)
        self._states = [
            *writing_back.membrane_states(capture, outcome.finals),
            *writing_back.synapse_states(self._histories),
        ]
        self._states += self.trackers.final_states(frames)
        writing_back.require_finite(self._states)

    def write_back(self) -> None:
        writing_back.write_back(self.capture, self._outcome, self._states, self._histories)
        self.recording.fill()
