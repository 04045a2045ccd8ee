"""Populations whose spikes are known ahead: listed, read from a file, or Poisson."""

import math
import re
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from hhstream.config import schema, units
from hhstream.config.places import Place
from hhstream.config.tables import Table
from hhstream.errors import suggest
from hhstream.network.parts import SpikeSource
from hhstream.network.randomness import Stream
from hhstream.network.values import Numbers, Values

Spikes = tuple[NDArray[np.float64], NDArray[np.int64]]
_SPIKES_IN_A_WINDOW = 20_000  # part of what a seed means, so it can never change
MOST_RATE = 1e8  # Hz


def _within(spikes: Spikes, start: float, stop: float) -> Spikes:
    first, last = np.searchsorted(spikes[0], [start, stop])
    return spikes[0][first:last], spikes[1][first:last]


class GivenTrains:
    """Spikes at given times."""

    def __init__(self, times: NDArray[np.float64], cells: NDArray[np.integer]) -> None:
        order = np.lexsort((cells, times))
        self._spikes = times[order], cells[order].astype(np.int64)
        self.density = 0.0  # they are in memory already

    def between(self, start: float, stop: float) -> Spikes:
        return _within(self._spikes, start, stop)


class PoissonTrains:
    """Poisson spikes in continuous time, drawn in fixed windows so that no step size affects them."""

    def __init__(self, rates: Numbers, size: int, stream: Stream) -> None:
        self._cumulative = np.cumsum(np.broadcast_to(rates, size)) / 1000
        self.density = float(self._cumulative[-1]) if size else 0.0
        self._stream = stream
        self._window = lru_cache(maxsize=2)(self._draw)

    @property
    def _length(self) -> float:
        return _SPIKES_IN_A_WINDOW / self.density

    def _draw(self, number: int) -> Spikes:
        draws = (self._stream / number).open()
        times = number * self._length + draws.arrivals(1 / self.density, self._length)
        return times, np.searchsorted(self._cumulative, draws.uniform(len(times)) * self.density)

    def between(self, start: float, stop: float) -> Spikes:
        windows = range(0)
        if self.density > 1e-200:
            windows = range(max(0, math.floor(start / self._length)), math.floor(stop / self._length) + 1)
        parts = [(np.empty(0), np.arange(0)), *(_within(self._window(number), start, stop) for number in windows)]
        return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])


def check_rates(rates: Numbers, place: Place) -> Numbers:
    """Return Poisson rates in Hz, unless they are too high to draw."""
    if np.any(rates > MOST_RATE):
        raise place.error(f"a rate can be at most {MOST_RATE:g} Hz")
    return rates


def _rows_of_population(table: Table, labels: NDArray[np.object_], wanted: str, place: Place) -> NDArray[np.bool_]:
    """Cells are numbered within their population, so the rows of several must never be read as one."""
    # Our own export puts a quote before a name that a spreadsheet would run as a formula.
    names = {label: re.sub(r"^'(?=\s*[-=+@])", "", label.strip()) for label in set(labels)}
    if wanted not in names.values():
        raise place.error(
            f"{table.path} has no spikes of a population '{wanted}'. Say which 'population' to read. "
            + suggest(wanted, sorted(names.values()))
        )
    return np.isin(labels, [label for label, name in names.items() if name == wanted])


def _from_file(name: str, spec: schema.Population, place: Place) -> SpikeSource:
    table = Table((place / "spike_times" / "file").file(spec.spike_times.file))
    time = table.require("time", "times", "t", "spike_time", "timestamp", "timestamps")
    cell = table.find("cell", "cells", "neuron", "id", "index", "node_id", "node_ids", "cell_id", "neuron_id")
    label, wanted = table.find("population", "pop", "node_population"), spec.spike_times.population
    if cell is None and set(range(len(table.headers))) - {time, label, *table.index_columns()}:
        table.require("cell")
    if wanted is not None and label is None:
        table.require("population")
    lines, values, labels = table.read([time] if cell is None else [time, cell], label)
    if wanted is not None or len(set(labels)) > 1:
        own = _rows_of_population(table, labels, wanted or name, place / "spike_times")
        lines, values = lines[own], values[own]
    try:
        times = units.convert(values[:, 0], table.unit(time, time=True), units.MS)
    except ValueError as error:
        raise table.error(None, str(error)) from None
    if (times < 0).any():
        raise table.error(int(lines[times < 0][0]), "a spike time cannot be negative")
    limit = 2**27 if spec.size is None else spec.size
    cells = table.indices(lines, np.zeros(len(lines)) if cell is None else values[:, 1], limit, name)
    return SpikeSource(
        name, int(cells.max(initial=0)) + 1 if spec.size is None else spec.size, GivenTrains(times, cells)
    )


def build_source(name: str, spec: schema.Population, stream: Stream, place: Place) -> SpikeSource:
    if spec.poisson is not None:
        assert spec.size is not None
        values = Values(spec.poisson, units.HZ, place / "poisson", "non-negative")
        rates = check_rates(values.for_cells(spec.size, stream / "rate"), values.place)
        return SpikeSource(name, spec.size, PoissonTrains(rates, spec.size, stream / "spikes"))
    if isinstance(spec.spike_times, schema.SpikeFile):
        return _from_file(name, spec, place)
    trains = spec.spike_times
    if spec.size not in (None, len(trains)):
        raise (place / "spike_times").error(f"has {len(trains)} lists for {spec.size} cells. Give one for each")
    cells = np.repeat(np.arange(len(trains)), [len(train) for train in trains])
    return SpikeSource(name, len(trains), GivenTrains(np.concatenate([np.empty(0), *trains]), cells))
