"""Collecting a result in memory."""

from collections.abc import Iterable

import numpy as np

from hhstream.quadrature import time_of
from hhstream.results.result import Result
from hhstream.results.stores import Sites, SpikeStore, TraceStore
from hhstream.results.stretch import Description, SpikeArrays, Stretch


def _joined(parts: list[SpikeArrays]) -> SpikeArrays:
    if len(parts) == 1:
        return parts[0]
    times, cells = zip((np.empty(0), np.empty(0, np.int64)), *parts, strict=True)
    return np.concatenate(times), np.concatenate(cells)


def collect(description: Description, first: int, last: int, batches: Iterable[Stretch]) -> Result:
    """Gather the batches of the steps from `first` up to `last`."""
    recording = description.recording
    dt = description.dt
    spikes: dict[str, list[SpikeArrays]] = {name: [] for name in recording.spikes}
    traces = {}
    for trace in recording.traces:
        frames = trace.frames(first, last)
        every = trace.stride * dt
        data = np.empty((len(frames), len(trace.cells)), recording.precision)
        traces[trace.population, trace.variable] = TraceStore(
            data=data,
            cells=trace.cells,
            start=frames.start * every,
            every=every,
            unit=trace.unit,
            sites=Sites.of(trace.elements),
        )
    filled = dict.fromkeys(traces, 0)
    for batch in batches:
        for name, part in batch.spikes.items():
            spikes[name].append(part)
        for key, values in batch.frames.items():
            traces[key].data[filled[key] : filled[key] + len(values)] = values
            filled[key] += len(values)
    stores = {name: SpikeStore(*_joined(parts)) for name, parts in spikes.items()}
    return Result(
        populations=description.sizes,
        start=time_of(first, dt),
        stop=time_of(last, dt),
        config=description.config,
        complete=True,
        _spikes=stores,
        _traces=traces,
    )


def excerpt(result: Result, cells: int = 16) -> Result:
    """Copy enough of a result to draw: the spikes of each population's first cells, and one cell's traces."""
    spikes = {name: result.spikes(name, cells=slice(cells)) for name in result.recorded_spikes}
    traces = {}
    for key, store in result._traces.items():
        if len(store.cells):
            first = result.trace(*key, cells=[store.cells.min()])
            traces[key] = TraceStore(first.values, first.cells, store.start, store.every, store.unit)
    stores = {name: SpikeStore(part.times, part.cells) for name, part in spikes.items()}
    return Result(
        populations=result.populations,
        start=result.start,
        stop=result.stop,
        config=None,
        complete=result.complete,
        _spikes=stores,
        _traces=traces,
    )
