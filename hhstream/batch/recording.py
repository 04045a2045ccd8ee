"""What a stack records: all that one member's run would, for each member in turn."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from hhstream.batch.members import Indices, cells_of
from hhstream.config.loading import Config
from hhstream.network.parts import Network
from hhstream.network.recording.samples import Frames
from hhstream.network.recording.selection import Recording, plan_recording
from hhstream.network.values import select_cells


def _for_each_member(combine: Callable[[list[Frames]], Frames], count: int, parts: list[Frames]) -> Frames:
    """Work out a trace such as a mean. It takes a frame at a time, so each member's frame can be a row of its own."""
    frames = len(parts[0])
    rows = combine([part.reshape(frames * count, part.shape[1] // count) for part in parts])
    return rows.reshape(frames, count * rows.shape[1])


def _for_all_members(config: Config, stack: Network, members: Indices) -> Config:
    """Return the config with each trace's cells in every member."""
    traces = []
    for spec in config.record.traces:
        size = stack.size_of(spec.population) // len(members)
        cells = select_cells(spec.cells, size, spec.population, config.place)
        stacked = None if cells is None else cells_of(members, size, cells)  # None too where `cells` lists them all
        traces.append(spec.model_copy(update={"cells": stacked}))
    return replace(config, record=config.record.model_copy(update={"traces": traces}))


def stack_recording(config: Config, single: Recording, stack: Network, members: Indices) -> Recording:
    """Return the recording of a stack. Each trace has one member's columns, and then the next one's.

    The samples are those of the whole stack. What is worked out from them is worked out as for the `single` member.
    """
    whole = plan_recording(_for_all_members(config, stack, members), stack)
    traces = []
    for own, trace in zip(single.traces, whole.traces, strict=True):
        columns = [len(members) * len(part.cells) for part in own.parts]
        if columns != [len(part.cells) for part in trace.parts]:
            raise (config.place / "record" / "traces").error(
                f"the members differ in their synapses, so a batch cannot record '{own.variable}' of each"
            )
        if own.combine:
            combine = partial(_for_each_member, own.combine, len(members))
            trace = replace(trace, cells=np.tile(own.cells, len(members)), combine=combine)
        traces.append(trace)
    return replace(whole, traces=tuple(traces))
