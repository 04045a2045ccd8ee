"""What a stack records: all that one member's run would, for each member in turn."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from hhstream.batch.members import Indices, cells_of
from hhstream.config.places import Place
from hhstream.network.parts import Network
from hhstream.network.recording.samples import Frames, TraceSpec
from hhstream.network.recording.selection import Recording


def _for_each_member(combine: Callable[[list[Frames]], Frames], count: int, parts: list[Frames]) -> Frames:
    """Work out a trace such as a mean. It takes a frame at a time, so each member's frame can be a row of its own."""
    frames = len(parts[0])
    rows = combine([part.reshape(frames * count, part.shape[1] // count) for part in parts])
    return rows.reshape(frames, count * rows.shape[1])


def stack_recording(recording: Recording, single: Network, stack: Network, members: Indices, place: Place) -> Recording:
    """Return the recording of a stack. Each trace has one member's columns, and then the next one's."""
    count = len(members)

    def stacked(trace: TraceSpec) -> TraceSpec:
        size = single.sizes[trace.population]
        is_alike = stack.sizes.get(trace.population) == count * size
        if trace.learner is not None:
            is_alike = len(stack.plastic[trace.learner].incoming) == count * len(single.plastic[trace.learner].incoming)
        if not is_alike:
            variable = trace.variable.partition("\n")[0]
            raise place.error(f"the members differ in their synapses, so a batch cannot record '{variable}' of each")
        whole = replace(trace, cells=cells_of(members, size, trace.cells))
        if trace.combine is None:
            return whole
        parts = tuple(map(stacked, trace.parts))
        return replace(whole, parts=parts, combine=partial(_for_each_member, trace.combine, count))

    return replace(recording, traces=tuple(map(stacked, recording.traces)))
