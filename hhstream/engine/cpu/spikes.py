"""The logs that hold a chunk's spikes."""

from typing import Any

import numpy as np

from hhstream.engine.cpu import jobs
from hhstream.engine.cpu.calling import Job, address
from hhstream.engine.events import Events
from hhstream.engine.plan import Plan
from hhstream.engine.state import State, aligned


class Log:
    """The spikes of a range of one population's cells, with their efficacy at each plastic synapse."""

    def __init__(self, plan: Plan, state: State, population: str, capacity: int, longest_chunk: int) -> None:
        precision = plan.run.precision
        self.ends = aligned(longest_chunk + 1, np.int64)
        self.job = jobs.SpikeLog(precision, ends=self.ends)
        self.plasticity: dict[str, Job] = {}
        for pathway in plan.network.pathways:
            if pathway.source == population and (rule := pathway.short_term):
                self.plasticity[pathway.resources] = jobs.Plasticity(
                    precision,
                    log=self.job.address,
                    state=state.plasticity[population, pathway.resources],
                    inactivation=rule.inactivation / plan.dt,
                    use=rule.use,
                    depression=rule.depression / plan.dt,
                    facilitation=rule.facilitation / plan.dt,
                )
        self._references: list[tuple[Any, str]] = []
        self._allocate(capacity)

    def _allocate(self, capacity: int) -> None:
        self.events = Events(np.empty(capacity, np.int64), np.empty(capacity), np.empty(capacity, np.int32))
        self.job.set(**self.events._asdict())
        for job in self.plasticity.values():
            job.set(efficacies=np.empty(capacity))
        for entry, synapse in self._references:
            self._point(entry, synapse)

    def keep_current(self, entry: Any, synapse: str) -> None:
        """Keep the addresses of the ends, the log and a synapse's efficacies in an entry of a Deliver job."""
        self._references.append((entry, synapse))
        self._point(entry, synapse)

    def _point(self, entry: Any, synapse: str) -> None:
        plastic = self.plasticity.get(synapse)
        entry[:] = address(self.ends), self.job.address, address(plastic.get("efficacies")) if plastic else 0

    def read(self, offsets: range) -> Events:
        """Return the spikes of some steps of the chunk. They are valid until the next chunk."""
        part = slice(self.ends[offsets.start], self.ends[offsets.stop])
        return Events(self.events.steps[part], self.events.fractions[part], self.events.cells[part])

    def write(self, events: Events, first_step: int, offsets: range) -> None:
        """Hold just these spikes, which were not detected here."""
        if len(events.cells) > len(self.events.cells):
            self._allocate(2 * len(events.cells))
        part = slice(len(events.cells))
        self.events.fractions[part], self.events.cells[part] = events.fractions, events.cells  # all that tasks read
        steps = np.arange(first_step + offsets.start, first_step + offsets.stop + 1)
        self.ends[offsets.start : offsets.stop + 1] = np.searchsorted(events.steps, steps)
