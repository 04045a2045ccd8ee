"""The logs that hold a chunk's spikes, and the tasks that deliver them."""

from collections import defaultdict
from typing import Any

import numpy as np

from hhstream.engine.cpu import jobs
from hhstream.engine.cpu.inboxes import Inboxes
from hhstream.engine.cpu.jobs import Job, address
from hhstream.engine.cpu.tiles import Tile
from hhstream.engine.events import Events
from hhstream.engine.plan import DELAY_SLACK, Plan
from hhstream.engine.state import State, aligned
from hhstream.network.parts import Pathway, extent


class Log:
    """The spikes of a range of one population's cells, with their efficacy at each plastic synapse."""

    def __init__(self, plan: Plan, state: State, population: str, capacity: int, longest_chunk: int) -> None:
        precision = plan.run.precision
        self.ends = aligned(longest_chunk + 1, np.int64)
        self.job = jobs.SpikeLog(precision, ends=self.ends)
        self.plasticity: dict[str, Job] = {}
        for pathway in plan.network.pathways:
            if pathway.source == population and (rule := pathway.synapse.spec.short_term):
                self.plasticity[pathway.synapse.name] = jobs.Plasticity(
                    precision,
                    log=self.job.address,
                    state=state.plasticity[population, pathway.synapse.name],
                    use=rule.use,
                    depression=rule.depression / plan.dt,
                    facilitation=rule.facilitation / plan.dt,
                )
        self.references: list[tuple[Any, str]] = []  # the entries of Deliver jobs that point at efficacies
        self._allocate(capacity)

    def _allocate(self, capacity: int) -> None:
        self.events = Events(np.empty(capacity, np.int64), np.empty(capacity), np.empty(capacity, np.int32))
        self.job.set(**self.events._asdict())
        for job in self.plasticity.values():
            job.set(efficacies=np.empty(capacity))
        for entry, synapse in self.references:
            self.point(entry, synapse)

    def point(self, entry: Any, synapse: str) -> None:
        plastic = self.plasticity.get(synapse)
        entry[:] = self.job.address, address(plastic.get("efficacies")) if plastic else 0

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


def _row_positions(pathway: Pathway, receptor: int, receptors: int) -> Any:
    """For each source cell, find its first connection to `receptor` or beyond."""
    if receptor == 0 or receptor >= receptors:
        return pathway.starts[1:] if receptor else pathway.starts[:-1]
    low, high = pathway.starts[:-1].copy(), pathway.starts[1:].copy()
    while (searching := low < high).any():
        middle = (low + high) >> 1
        below = pathway.targets[np.minimum(middle, len(pathway.targets) - 1)] < receptor
        low, high = np.where(searching & below, middle + 1, low), np.where(searching & ~below, middle, high)
    return low


def delivery_tasks(
    plan: Plan, state: State, tiles: list[Tile], logs: dict[str, list[Log]], inboxes: dict[str, Inboxes]
) -> dict[int, list[Job]]:
    """Return, by thread, the tasks that deliver spikes to the cells of that thread."""
    tasks: dict[int, list[Job]] = defaultdict(list)
    for pathway in plan.network.pathways:
        synapse = pathway.synapse.name
        layout, ring = plan.network.receptors(synapse), state.rings[synapse]
        firsts: dict[int, int] = {}  # each thread's first receptor
        for tile in tiles:
            if tile.population in layout:
                firsts.setdefault(tile.thread, layout[tile.population].start + tile.first)
        bounds = [_row_positions(pathway, first, extent(layout)) for first in [*firsts.values(), extent(layout)]]
        table = np.zeros((len(logs[pathway.source]), 2), np.int64)
        for log, entry in zip(logs[pathway.source], table, strict=True):
            log.references.append((entry, synapse))
            log.point(entry, synapse)
        fields = {"weights": pathway.weight, "weight": 1.0} if np.ndim(pathway.weight) else {"weight": pathway.weight}
        fields |= {"delays": pathway.delay} if np.ndim(pathway.delay) else {"delay": plan.delay_in_steps(pathway)}
        fields |= {"steps_per_ms": 1 / plan.dt, "slack": DELAY_SLACK, "soonest": plan.epoch}
        fields |= {"ring": ring, "slots": ring.shape[0], "receptors": ring.shape[1], "targets": pathway.targets.bytes}
        form = jobs.RowFormat(pathway.targets.width, "weights" in fields, "delays" in fields)
        kind = jobs.Post if synapse in inboxes else jobs.Deliver
        fields |= inboxes[synapse].post_fields() if synapse in inboxes else {}
        for thread, starts, stops in zip(firsts, bounds, bounds[1:], strict=False):
            if not np.array_equal(starts, stops):
                rows = {"row_starts": starts, "row_stops": stops, "logs": table, "log_count": len(table)}
                tasks[thread].append(kind(plan.run.precision, form, **rows, **fields))
    return tasks
