"""Which runs of a sweep can go side by side, as the members of a batch."""

import math
from collections import defaultdict
from contextlib import suppress
from typing import NamedTuple

from hhstream.analysis.sweep_runs import Run
from hhstream.batch.variation import Variation
from hhstream.config.loading import Config
from hhstream.config.units import parse_quantity
from hhstream.errors import InputError

# A larger network fills the vectors alone, and its runs keep their checkpoints.
_MOST_CELLS = 1000
# A batch's results wait in memory until it ends, and an interrupted sweep loses them.
_MOST_MEMBERS = 256
_MOST_TRACE_BYTES = 500e6


class Job(NamedTuple):
    """What one worker does at a time: one run, or a batch of runs that differ only in `names`."""

    runs: list[Run]
    names: list[str]


def _can_vary(config: Config, name: str) -> bool:
    try:
        return not Variation(config, [name]).apart_names
    except InputError:
        return False


def _likeness(run: Run, names: list[str]) -> tuple[tuple[str, bool, str], ...]:
    """Return what the runs of a batch share: for each path, whether it varies, and then its unit or else its value."""
    parts = []
    for name, value in run.values.items():
        part = (name, False, repr(value))
        if name in names:
            with suppress(ValueError):
                unit = parse_quantity(value).unit
                part = (name, True, unit.name if unit else "")
        parts.append(part)
    return tuple(parts)


def _most_members(config: Config) -> int:
    """Return how many runs of this config one batch may hold."""
    sizes = {name: population.size or 1 for name, population in config.network.populations.items()}
    if sum(sizes.values()) > _MOST_CELLS or config.run.checkpoint_every:
        return 1
    values = 1.0
    for trace in config.record.traces:
        frames = config.run.duration / (trace.every or config.run.dt)
        values += frames * sizes.get(trace.population, 1) * (len(trace.variables) + len(trace.define))
    return max(1, min(_MOST_MEMBERS, int(_MOST_TRACE_BYTES / (8 * values))))


def plan_jobs(runs: list[Run], workers: int) -> list[Job]:
    """Put valid runs into batches wherever their values allow it, with enough batches to keep the workers busy."""
    if not runs or runs[0].config is None:
        return []
    variable = [name for name in runs[0].values if _can_vary(runs[0].config, name)]
    groups = defaultdict(list)
    for run in runs:
        groups[_likeness(run, variable)].append(run)
    jobs = []
    for likeness, group in groups.items():
        assert group[0].config
        names = [name for name, varies, _ in likeness if varies]
        for_workers = min(math.ceil(workers / len(groups)), len(group) // 2)
        batches = max(math.ceil(len(group) / _most_members(group[0].config)), for_workers)
        size = math.ceil(len(group) / batches)
        jobs += [Job(group[first : first + size], names) for first in range(0, len(group), size)]
    return jobs
