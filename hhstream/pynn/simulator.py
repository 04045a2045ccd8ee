"""What PyNN's base classes expect of a back end's simulator: its `name`, and the one `state`."""

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pyNN import common

from hhstream.config.loading import load_config
from hhstream.pynn.session import Session

if TYPE_CHECKING:
    from hhstream.pynn.currents import _Source
    from hhstream.pynn.populations import Population
    from hhstream.pynn.projections import Projection

name = "hhstream"


class State(common.control.BaseState):
    """The objects that a script has made, and the session that simulates them."""

    mpi_rank = 0
    num_processes = 1

    def __init__(self) -> None:
        self.start_over(common.control.DEFAULT_TIMESTEP, "auto", {})

    def start_over(self, dt: float, min_delay: float | Literal["auto"], options: dict[str, Any]) -> None:
        """Forget the script's objects. `options` are the further keywords of `setup`."""
        super().__init__()
        self.dt = dt
        self.min_delay = dt if min_delay == "auto" else min_delay
        self.max_delay = options.get("max_delay", "auto")
        self._min_delay_is_given = min_delay != "auto"
        self.run_settings: dict[str, str | float] = {
            key: options[key] for key in ("method", "precision", "backend", "threads") if key in options
        }
        self.run_settings |= {"duration": 0, "dt": dt, "seed": options.get("rng_seed") or 0}
        load_config({"network": {"populations": {}}, "run": self.run_settings})  # a bad option fails here, not later
        self.populations: list[Population] = []
        self.projections: list[Projection] = []
        self.currents: list[_Source] = []
        # For each pathway that learns: its projection, and its rows there.
        self.learners: list[tuple[Projection, NDArray[np.int64]]] = []
        self.next_id = 0
        self.segment_counter = 0
        self.session = Session(self)

    @property
    def t(self) -> float:
        return round(self.session.step * self.dt, 12)

    def next_step_from(self, time: float) -> float:
        """Return the time of the first step that is at or after `time`, and still to come."""
        return max(np.ceil(time / self.dt - 1e-6), self.session.step + 1) * self.dt

    def delay_limits(self) -> tuple[float, float]:
        """Return the least and the most delay, in ms: as given to `setup`, or else as the projections have them."""
        delays = np.concatenate([np.empty(0), *(projection.delays for projection in self.projections)])
        least = self.min_delay if self._min_delay_is_given or not len(delays) else float(delays.min())
        most = float(delays.max(initial=least)) if self.max_delay == "auto" else self.max_delay
        return least, most

    def run_until(self, stop: float) -> None:
        self.running = True
        self.session.run_to(round(stop / self.dt))

    def reset(self) -> None:
        """Go back to time 0 with the same network, and begin a new segment of the recordings."""
        self.session.close()
        self.running = False
        self.session = Session(self)
        self.segment_counter += 1
        for recorder in self.recorders:
            recorder.forget()


state = State()
