"""One stretch of simulation, from `setup` or `reset` on.

A script may change anything between runs. The network is then built again, and takes over the state of
the last one, spikes in flight included.
"""

from typing import TYPE_CHECKING

import numpy as np

from hhstream.engine.live import LiveNetwork
from hhstream.ir.records import Array
from hhstream.pynn import translation

if TYPE_CHECKING:
    from hhstream.pynn.populations import Population
    from hhstream.pynn.simulator import State


class Session:
    def __init__(self, script: "State") -> None:
        self.script = script
        self.step = 0
        self.stale = True  # whether the script has changed since the network was built
        self.assigned: list[tuple[str, str, Array]] = []  # population, state and cells that `initialize` has set
        self.live: LiveNetwork | None = None

    def _rebuild(self) -> LiveNetwork:
        """Build the network as the script now has it, and carry the running one's state over."""
        if self.live and not self.step:  # there is nothing to take over
            self.live.close()
            self.live = None
        config, network, ancestors = translation.build(self.script, self.live.network if self.live else None)
        recording = translation.recording(self.script, network)
        self.live = LiveNetwork.taking_over(self.live, network, config.run, recording, ancestors)
        self.live.restart_states(self.assigned)
        self.stale = False
        self.assigned = []
        return self.live

    def run_to(self, step: int) -> None:
        """Simulate up to `step`. The recorders get the data, and the projections their learned weights."""
        live = self._rebuild() if self.stale or not self.live else self.live
        for batch in live.advance(max(step - self.step, 0)):
            self.step = batch.last
            for population in self.script.populations:
                population.recorder.take(batch, live.stepper.plan.recording)
        for number, (projection, rows) in enumerate(self.script.learners):
            projection.take_weights(rows, live.stepper.weights(number))

    def present(self, population: "Population", variable: str) -> Array:
        """Return a variable of every cell at the present step, which no frame holds yet."""
        if not self.live or population.name not in self.live.network.populations:
            return np.full(population.size, np.nan)
        return self.live.read_state(population.name, population.states[variable])

    def close(self) -> None:
        if self.live:
            self.live.close()
        self.stale = True
