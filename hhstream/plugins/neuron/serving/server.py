"""Deciding who does a run, and pausing ours for the script's own code. The choice never depends on a timing."""

import math
from collections.abc import Callable

import numpy as np

from hhstream.errors import HHStreamError, collected_warnings
from hhstream.formats.nmodl.interpreter import hoc
from hhstream.plugins.neuron.capture.obstacles import UnsupportedModelError, require_a_known_solver
from hhstream.plugins.neuron.capture.sections import Floats
from hhstream.plugins.neuron.capture.translations import DEFAULT_STEP
from hhstream.plugins.neuron.internals import events, library
from hhstream.plugins.neuron.internals.procedures import own_name
from hhstream.plugins.neuron.serving.ledger import Ledger, Run
from hhstream.plugins.neuron.serving.settings import Settings
from hhstream.plugins.neuron.serving.simulating import Memory
from hhstream.plugins.neuron.serving.stretch import Stretch

# Changing engines costs as much as hundreds of steps, so a run that comes in many short stretches is left to NEURON.
_SHORT_STRETCH, _MOST_SHORT_STRETCHES = 400, 10  # steps, and how many such from one finitialize to the next
_TOO_OFTEN = f"the run stops for the script more than once in {_SHORT_STRETCH} steps, so NEURON is quicker"
_FEWEST_BEFORE_A_PAUSE = 20  # steps. NEURON takes fewer itself
_LONGEST_STRETCH = 2**22  # steps. A longer run goes in several, which bounds the memory
_AT_A_PAUSE = "CVode.event: NEURON takes the few steps up to the script's code"


def neurons_clock(steps: int) -> Floats:
    """Return NEURON's time now and after each step, with its rounding, as it adds half a step at a time."""
    h = hoc()
    return np.add.accumulate(np.append(h.t, np.full(2 * steps, 0.5 * h.dt)))[::2]


def _reasons_in(error: Exception) -> list[str]:
    if isinstance(error, UnsupportedModelError):
        return error.reasons
    if isinstance(error, HHStreamError):
        return str(error).splitlines()
    return [f"hhstream failed on this model, which is a fault to report ({type(error).__name__}: {error})"]


class Server:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.ledger = Ledger(quiet=settings.quiet)
        self.memory = Memory()
        self._initialisation = -1  # what the next two are about
        self._short_stretches = 0
        self._handed_back_for: list[str] = []

    def hand_back(self, reasons: list[str]) -> None:
        """Note that NEURON is about to take steps, or raise if the user wants none."""
        if self.settings.strict:
            raise UnsupportedModelError(reasons)
        self.ledger.begin_on_neuron(reasons)

    def serve(self, end: float, obstacles: Callable[[], list[str]]) -> bool:
        """Simulate up to `end` ms, or return False for NEURON to do what is left.

        `end` is on NEURON's grid, unless CVode is active. `obstacles` gives those of the loop that asks.
        """
        self.ledger.close()
        if self._initialisation != library.initialisations():
            self._initialisation = library.initialisations()
            self._short_stretches = 0
            self._handed_back_for = []
        # What was handed back stays with NEURON until it starts again, so that a loop of short runs pays only once.
        reasons = self._handed_back_for or self._serve_between_pauses(end, obstacles)
        if reasons:
            self.hand_back(reasons)
            self._handed_back_for = reasons
        return not reasons

    def _grid(self, end: float) -> tuple[Floats, float]:
        """Return the times of our steps up to `end`, and their length."""
        h = hoc()
        if self.settings.dt is None and not h.CVode().active():
            return neurons_clock(max(round((end - h.t) / h.dt), 0)), h.dt
        dt = self.settings.dt or DEFAULT_STEP
        steps = max(math.ceil((end - h.t) / dt - 1e-6), 0)
        is_whole = not steps or math.isclose(steps * dt, end - h.t, rel_tol=1e-9)
        return np.linspace(h.t, end, steps + 1), dt if is_whole else (end - h.t) / steps

    def _pauses(self, end: float) -> list[float]:
        """Return when the script's code is due to run, up to `end`."""
        return [event.time for event in events.queued_events() if event.time <= end and events.has_callback(event)]

    def _is_too_choppy(self, steps: int, pauses: list[float], end: float) -> bool:
        h = hoc()
        self._short_stretches += steps < _SHORT_STRETCH
        crowded = len(pauses) > max(_MOST_SHORT_STRETCHES, (end - h.t) / h.dt / _SHORT_STRETCH)
        return not self.settings.strict and (crowded or self._short_stretches > _MOST_SHORT_STRETCHES)

    def _next_stretch(self, end: float, pauses: list[float], obstacles: list[str]) -> Stretch | None:
        """Simulate up to the step in which the first pause falls, unless that is about to come."""
        h = hoc()
        stop = min(end, h.t + _LONGEST_STRETCH * (DEFAULT_STEP if h.CVode().active() else h.dt))
        if pauses and h.CVode().active():
            obstacles.append("CVode.event: the script's code runs during a run with the variable step")
        elif pauses:
            stop = min(stop, h.t + h.dt * max(math.ceil((pauses[0] - h.t) / h.dt - 1e-6) - 1, 0))
        clock, dt = self._grid(stop)
        if self._is_too_choppy(len(clock) - 1, pauses, end):
            raise UnsupportedModelError([*obstacles, _TOO_OFTEN])
        fewest = _FEWEST_BEFORE_A_PAUSE if pauses and not self.settings.strict else 1
        if len(clock) > fewest:
            return self._simulated(clock, dt, obstacles)
        if obstacles:
            raise UnsupportedModelError(obstacles)
        return None

    def _serve_between_pauses(self, end: float, obstacles: Callable[[], list[str]]) -> list[str]:
        """Return why the run has to be handed back, if it has."""
        h = hoc()
        last_engine = None
        while not h.stoprun and h.t < end - (0 if h.CVode().active() else h.dt / 2):
            start = h.t
            try:
                require_a_known_solver()
                pauses = self._pauses(end)
                stretch = self._next_stretch(end, pauses, obstacles())
            except Exception as error:  # whatever it is, NEURON can still do the run
                return _reasons_in(error)
            if stretch is None and not pauses:  # what is left is only a rounding error
                break
            run = Run(start, start, "hhstream") if stretch else Run(start, start, "neuron", [_AT_A_PAUSE])
            if stretch:
                stretch.write_back()
            del stretch  # the script's code may delete what it has pointers to
            if run.engine != last_engine:
                self.ledger.add(run)
                last_engine = run.engine
            self.ledger.extend_last(h.t)
            if pauses and pauses[0] < h.t + (_FEWEST_BEFORE_A_PAUSE + 1) * h.dt:
                for _ in range(max(math.ceil((pauses[0] - h.t) / h.dt - 1e-6), 1)):
                    getattr(h, own_name("fadvance"))()
                self.ledger.extend_last(h.t)
        return []

    def _simulated(self, clock: Floats, dt: float, obstacles: list[str]) -> Stretch:
        with collected_warnings() as warnings:
            stretch = Stretch(clock, dt, self.settings, obstacles)
            stretch.simulate(self.memory)
        for note in [*warnings, *stretch.notes]:
            self.ledger.tell(note)
        return stretch
