"""The tasks that deliver spikes. Each thread takes all of them to its own cells."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np

from hhstream.engine.cpu import jobs
from hhstream.engine.cpu.inboxes import Inboxes
from hhstream.engine.cpu.spikes import Log
from hhstream.engine.cpu.tasks import Task
from hhstream.engine.cpu.tiles import Tile
from hhstream.engine.plan import DELAY_SLACK, Plan
from hhstream.engine.state import State
from hhstream.network.parts import Pathway, extent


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


def _row_format(pathway: Pathway) -> jobs.RowFormat:
    return jobs.RowFormat(pathway.targets.width, bool(np.ndim(pathway.weight)), bool(np.ndim(pathway.delay)))


def _routes(plan: Plan, pathway: Pathway, tiles: list[Tile]) -> Iterator[tuple[int, jobs.Route]]:
    """Yield each thread that a pathway reaches, with its part of it."""
    layout = plan.network.receptors(pathway.synapse.name)
    firsts: dict[int, int] = {}  # each thread's first receptor
    for tile in tiles:
        if tile.population in layout:
            firsts.setdefault(tile.thread, layout[tile.population].start + tile.first)
    bounds = [_row_positions(pathway, first, extent(layout)) for first in [*firsts.values(), extent(layout)]]
    fields = {"weights": pathway.weight, "weight": 1.0} if np.ndim(pathway.weight) else {"weight": pathway.weight}
    fields |= {"delays": pathway.delay} if np.ndim(pathway.delay) else {"delay": plan.delay_in_steps(pathway)}
    for thread, starts, stops in zip(firsts, bounds, bounds[1:], strict=False):
        if not np.array_equal(starts, stops):
            rows = {"row_starts": starts, "row_stops": stops, "targets": pathway.targets.bytes}
            yield thread, jobs.Route(plan.run.precision, **rows, **fields)


def delivery_tasks(
    plan: Plan, state: State, tiles: list[Tile], logs: dict[str, list[Log]], inboxes: dict[str, Inboxes]
) -> dict[int, list[Task]]:
    """Return the tasks of each thread. Pathways into one ring stay in order, and share a task while they are alike."""
    tasks: dict[int, list[Task]] = defaultdict(list)
    for synapse, ring in state.rings.items():
        fields: dict[str, Any] = {"steps_per_ms": 1 / plan.dt, "slack": DELAY_SLACK, "soonest": plan.epoch}
        fields |= {"ring": ring, "slots": ring.shape[0], "receptors": ring.shape[1]}
        kind, more = (jobs.Post, inboxes[synapse].post_fields()) if synapse in inboxes else (jobs.Deliver, {})
        for form, pathways in groupby((p for p in plan.network.pathways if p.synapse.name == synapse), _row_format):
            senders: dict[int, list[tuple[Log, jobs.Route, str]]] = defaultdict(list)
            for pathway in pathways:
                for thread, route in _routes(plan, pathway, tiles):
                    senders[thread] += [(log, route, pathway.resources) for log in logs[pathway.source]]
            for thread, found in senders.items():
                table = np.array([(0, 0, 0, route.address) for _, route, _ in found], np.int64)
                for (log, _, resources), entry in zip(found, table, strict=True):
                    log.keep_current(entry[:3], resources)
                job = kind(plan.run.precision, form, senders=table, sender_count=len(table), **fields, **more)
                tasks[thread].append(Task(job.function, job.address, (job, found)))
    return tasks
