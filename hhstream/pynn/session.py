"""One stretch of simulation, from `setup` or `reset` on.

A script may change anything between runs. The network is then built again, and takes over the state of
the last one, spikes in flight included.
"""

from typing import Any

import numpy as np

from hhstream.engine import checkpoint
from hhstream.engine.stepper import Stepper
from hhstream.pynn import translation


class Session:
    def __init__(self, script: Any) -> None:
        self.script = script
        self.step = 0
        self.stale = True  # whether the script has changed since the stepper was built
        self.assigned: list[tuple[Any, str, Any]] = []  # population, variable and cells that `initialize` has set
        self.stepper: Stepper | None = None

    def _rebuild(self) -> Stepper:
        old = self.stepper if self.step else None
        saved = dict(checkpoint.save(old, [])) if old else {"step": self.step}
        self.close()
        config, network, ancestors = translation.build(self.script, old.plan.network if old else None)
        for (source, name), ancestor in ancestors.items():
            if (key := f"plasticity/{source}/{ancestor}") in saved:
                saved[f"plasticity/{source}/{name}"] = saved[key]
        recording = translation.recording(self.script, network)
        stepper = Stepper(network, config.run, recording, least_slots=old.plan.slots if old else None)
        fresh = {(found.name, key): stepper.state.rows[found.name][key].copy() for found, key, _ in self.assigned}
        checkpoint.load_state(stepper, saved, partial=True)
        for population, key, cells in self.assigned:
            stepper.state.rows[population.name][key][cells] = fresh[population.name, key][cells]
        stepper.backend.reload()
        self.stepper, self.stale, self.assigned = stepper, False, []
        return stepper

    def run_to(self, step: int) -> None:
        stepper = self._rebuild() if self.stale or not self.stepper else self.stepper
        for batch in stepper.advance(max(step - self.step, 0)):
            self.step = batch.last
            for population in self.script.populations:
                population.recorder.take(batch, stepper.plan.recording)
        stepper.backend.synchronise()

    def present(self, population: Any, variable: str) -> Any:
        """Return a variable of every cell at the present step, which no frame holds yet."""
        rows = self.stepper.state.rows.get(population.name, {}) if self.stepper else {}
        key = translation.STATES[variable]
        return rows[key][: population.size] if key in rows else np.full(population.size, np.nan)

    def close(self) -> None:
        if self.stepper:
            self.stepper.close()
        self.stale = True
