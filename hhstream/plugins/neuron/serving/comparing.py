"""Holding a capture against NEURON itself. NEURON's side runs on a copy of the process, so neither leaves a trace."""

from collections.abc import Iterator
from contextlib import closing
from typing import NamedTuple

import numpy as np

from hhstream.errors import InputError
from hhstream.formats.nmodl.interpreter import hoc
from hhstream.model.diagram import VOLTAGE
from hhstream.plugins.neuron.capture.anatomy import present_anatomy
from hhstream.plugins.neuron.capture.capturing import Capture
from hhstream.plugins.neuron.capture.electrodes import Span
from hhstream.plugins.neuron.capture.obstacles import require_a_known_solver
from hhstream.plugins.neuron.capture.sections import Floats, Indices
from hhstream.plugins.neuron.internals.copying import on_a_copy
from hhstream.plugins.neuron.internals.events import has_callback
from hhstream.plugins.neuron.internals.procedures import own_name
from hhstream.plugins.neuron.serving.settings import Settings
from hhstream.plugins.neuron.serving.simulating import Memory, Simulator
from hhstream.plugins.neuron.serving.writing_back import fixed_steps, membrane_states

_REHEARSED_STEPS = 20
_NEURON_STEPS_IN_ONE = 10  # its method is first order, so it needs shorter ones
# In a rehearsal, a state may be off by a share of the furthest that it moves anywhere, and by a little more. That
# allows for the tables that NEURON interpolates in, and for the errors of both methods just after a stimulus starts.
_SHARE_OF_CHANGE = 0.15
_SHARE_OF_SIZE = 0.03
_LEAST_VOLTAGE = 0.1  # mV
_LEAST_OTHER = 1e-9


class Agreement(NamedTuple):
    """`differs` names the first state that differs, with its mechanism and place, or is None if all agree."""

    differs: str | None
    largest: float  # the largest difference, as a share of the state's size


class _Compared(NamedTuple):
    name: str
    nodes: Indices
    start: Floats
    ours: Floats
    theirs: Floats

    def describe(self, capture: Capture, entry: int) -> str:
        place = capture.tree.name_of(self.nodes[entry])
        return f"{self.name} in {place} is {self.ours[entry]:.6g}, but {self.theirs[entry]:.6g} in NEURON"


def _compared(simulator: Simulator, steps: int, neuron_steps: int) -> Iterator[_Compared]:
    """Yield each state after some steps of both. The voltage comes last, as a mechanism that differs moves it too."""
    capture = simulator.capture
    finals = simulator.states_after(steps)
    states = membrane_states(capture, finals)
    compartments = capture.anatomy.compartments.nodes

    def on_neuron() -> list[Floats]:
        step = getattr(hoc(), own_name("fadvance"))
        with fixed_steps(capture.span.dt * steps / neuron_steps):
            for _ in range(neuron_steps):
                step()
        return [capture.anatomy.nodes.read(VOLTAGE), *(live.read(key) for live, key, _ in states)]

    voltages, *theirs = on_a_copy(on_neuron, "its first steps")
    for (live, key, ours), values in zip(states, theirs, strict=True):
        yield _Compared(f"{key}_{live.name}", live.instances.nodes, live.value(key), ours, values)
    rows = capture.mechanisms.voltages, finals[VOLTAGE], voltages
    yield _Compared(VOLTAGE, compartments, *(row[compartments] for row in rows))


def rehearse(simulator: Simulator, most_steps: int) -> None:
    """The last guard before a model's first run. Raises InputError if the two simulators part ways at once."""
    steps = min(_REHEARSED_STEPS, most_steps)
    for each in _compared(simulator, steps, steps * _NEURON_STEPS_IN_ONE):
        least = _LEAST_VOLTAGE if each.name == VOLTAGE else _SHARE_OF_SIZE * np.abs(each.theirs).max() + _LEAST_OTHER
        errors = np.abs(each.ours - each.theirs)
        if not errors.max() <= _SHARE_OF_CHANGE * np.abs(each.theirs - each.start).max() + least:
            text = each.describe(simulator.capture, int(errors.argmax()))
            raise InputError(f"a rehearsal of {steps} steps failed: {text}")


def check(duration: float = 2.0, *, tolerance: float = 0.01, dt: float = 0.001) -> Agreement:
    """Run the initialised model on NEURON and on hhstream, and compare every state. The model is left as it was.

    Args:
        duration: in ms. Keep it short of the first spike, whose timing would show in every state.
        tolerance: the share of a state's size by which the two may differ.
        dt: the step of both, in ms. It has to be small enough for NEURON's own error to stay below the tolerance.

    Example:
        h.finitialize(-65)
        print(hhstream.plugins.neuron.check())
    """
    require_a_known_solver()
    steps = max(round(duration / dt), 1)
    now = hoc().t
    capture = Capture(present_anatomy(), Span(now, now + steps * dt, dt))
    if any(event.time <= capture.span.stop + dt and has_callback(event) for event in capture.queue):
        capture.obstacles.add("CVode.event: the script's code would run during the check")
    capture.connect()
    worst: list[tuple[float, str]] = []
    with closing(Simulator(capture, Settings(refine=False), {}, Memory())) as simulator:
        compared = list(_compared(simulator, steps, steps))
    for each in compared:
        shares = np.abs(each.ours - each.theirs) / (np.maximum(np.abs(each.theirs), np.abs(each.start)) + 1e-12)
        worst.append((float(shares.max()), each.describe(capture, int(shares.argmax()))))
    of_mechanisms = max(worst[:-1], default=worst[-1])
    share, text = of_mechanisms if of_mechanisms[0] > tolerance else worst[-1]
    return Agreement(text if share > tolerance else None, max(worst)[0])
