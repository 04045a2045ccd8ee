"""Populations whose spikes are known ahead: listed, read from a file, or Poisson."""

import math
import re
import unicodedata
from functools import lru_cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hhstream.config import schema, units
from hhstream.config.places import Place
from hhstream.config.tables import CsvTable
from hhstream.errors import shorten, suggest, warn
from hhstream.formats.sonata.spikes import is_sonata_spike_file, read_spikes
from hhstream.network.inputs.signal_reading import Course, Setting, read_course
from hhstream.network.inputs.signals import Blend
from hhstream.network.parts import SpikeSource
from hhstream.network.randomness import Stream
from hhstream.network.values import Numbers, select_cells
from hhstream.quadrature import Steps

Spikes = tuple[NDArray[np.float64], NDArray[np.int64]]  # the times in ms, in rising order, and the cells
_SPIKES_IN_A_WINDOW = 20_000  # part of what a seed means, so it can never change
_BIN, _MOST_BINS = 0.025, 400  # ms, and bins in a window, of a rate that varies. They can never change either
MOST_RATE = 1e8  # Hz


def _within(spikes: Spikes, start: float, stop: float) -> Spikes:
    """Return the spikes from `start` up to `stop`, in ms."""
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

    def most_within(self, time: float) -> int:
        """Return the most spikes that any one cell has within `time` ms."""
        times, cells = self._spikes
        # Lay the cells' trains end to end, with gaps that no window can span.
        apart = np.sort(times + cells * (times.max(initial=0) + 2 * time + 1))
        in_window = np.searchsorted(apart, apart + time, side="right") - np.arange(len(apart))
        return int(np.max(in_window, initial=0))


def _most_of_poisson(expected: float) -> int:
    """Return a count that is passed less than once in 1e15 times."""
    return math.ceil(expected + 9 * math.sqrt(expected) + 14)


class PoissonTrains:
    """Poisson spikes in continuous time, drawn in fixed windows so that no step size affects them."""

    def __init__(self, rates: Numbers, size: int, stream: Stream) -> None:
        self._cumulative = np.cumsum(np.broadcast_to(rates, size)) / 1000
        self.density = float(self._cumulative[-1]) if size else 0.0  # spikes per ms, of all cells
        self._stream = stream
        self._window = lru_cache(maxsize=2)(self._draw)

    @property
    def _length(self) -> float:
        """That of a window, in ms."""
        return _SPIKES_IN_A_WINDOW / self.density

    def _draw(self, number: int) -> Spikes:
        """Draw one window: a single train at the sum of all rates, whose spikes go to cells in proportion to theirs."""
        draws = (self._stream / number).open()
        times = number * self._length + draws.arrivals(1 / self.density, self._length)
        return times, np.searchsorted(self._cumulative, draws.uniform(len(times)) * self.density)

    def between(self, start: float, stop: float) -> Spikes:
        windows = range(0)
        if self.density > 1e-200:
            windows = range(max(0, math.floor(start / self._length)), math.floor(stop / self._length) + 1)
        parts = [(np.empty(0), np.arange(0)), *(_within(self._window(number), start, stop) for number in windows)]
        return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])

    def most_within(self, time: float) -> int:
        return _most_of_poisson(time * np.diff(self._cumulative, prepend=0).max(initial=0))


class VaryingTrains(PoissonTrains):
    """Poisson spikes whose rate follows a signal. It is held at its mean over bins that no step size affects."""

    def __init__(self, course: Course, size: int, stream: Stream, place: Place) -> None:
        super().__init__(course.scale, size, stream)
        self._course = course
        self._place = place
        self._size = size
        self._bins = int(np.clip(2**21 // course.signal.columns, 1, _MOST_BINS))
        self._scale_density = self.density
        first = math.floor(course.start / self._length)
        rates = np.concatenate([self._expected(first + number) for number in range(4)]) / _BIN
        self.density = max(float(rates.sum(axis=1).max()), 1e-3 * size)  # a guess, which only sizes the chunks

    @property
    def _length(self) -> float:
        return self._bins * _BIN

    def _expected(self, number: int) -> NDArray[np.float64]:
        """Return the spikes to expect in a window, as [bins, columns of the signal]."""
        steps = Steps(number * self._bins, self._bins, _BIN, "whole")
        course = self._course
        low, high = steps.span(course.start, course.stop)
        means = course.signal.moments(steps, low, high) if low < high else np.zeros(self._bins)
        if isinstance(means, Blend):
            rows = means.rows[means.first[:, None] + np.arange(means.weights.shape[1])]
            rates = np.einsum("sk,skc->sc", means.weights, rows) * course.scale / 1000
        else:
            rates = means[:, None] * self._scale_density
        if rates.min() < -1e-12:
            time = (steps.first + rates.min(axis=1).argmin()) * _BIN
            raise self._place.error(f"a rate cannot be negative, but is at {time:g} ms. Write max(0, ...) round it")
        check_rates(1000 * rates.sum(axis=1) / max(self._size, 1), self._place)
        return np.maximum(rates, 0) * _BIN

    def _draw(self, number: int) -> Spikes:
        """Draw one window. A process of rate 1, laid over the running sum of the expected spikes, picks the bins."""
        expected = self._expected(number)
        draws = (self._stream / number).open()
        cumulative = np.cumsum(expected)
        entries = np.searchsorted(cumulative, draws.arrivals(1.0, cumulative[-1]))
        bins, cells = np.divmod(entries, expected.shape[1])
        if expected.shape[1] == 1:
            cells = np.searchsorted(self._cumulative, draws.uniform(len(bins)) * self._scale_density)
        times = (number * self._bins + bins + draws.uniform(len(bins))) * _BIN
        order = np.argsort(times, kind="stable")
        return times[order], cells[order]

    def most_within(self, time: float) -> int:
        return _most_of_poisson(time * max(4 * self.density / max(self._size, 1), 1.0))


def poisson_trains(rate: schema.AnySignal, setting: Setting, place: Place) -> PoissonTrains:
    """Return the trains of a rate that is constant, or of one that varies or acts for part of the run."""
    size = setting.recipients.count
    stream = setting.stream
    course = read_course(rate, units.HZ, "non-negative", place, setting._replace(stream=stream / "rate"))
    if isinstance(rate, schema.VARYING) or setting.window != (0, math.inf):
        return VaryingTrains(course, size, stream / "spikes", place)
    return PoissonTrains(check_rates(course.scale, place), size, stream / "spikes")


def check_rates(rates: Numbers, place: Place) -> Numbers:
    """Return Poisson rates in Hz, unless they are too high to draw."""
    if np.any(rates > MOST_RATE):
        raise place.error(f"a rate can be at most {MOST_RATE:g} Hz")
    return rates


def _letters_of(name: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def _rows_of_population(table: CsvTable, labels: NDArray[np.object_], wanted: str, place: Place) -> NDArray[np.bool_]:
    """Cells are numbered within their population, so the rows of several must never be read as one."""
    # Our own export puts a quote before a name that a spreadsheet would run as a formula.
    names = {label: re.sub(r"^'(?=\s*[-=+@])", "", label.strip()) for label in set(labels)}
    if wanted not in names.values():
        raise place.error(
            f"{table.path} has no spikes of a population '{wanted}'. Say which 'population' to read. "
            + suggest(wanted, sorted(names.values()))
        )
    for name in sorted(set(names.values()) - {wanted}):
        if _letters_of(name) == _letters_of(wanted):
            warn(f"{table.path}: the rows of {shorten(name)} are not read as '{wanted}'. Is that a slip?")
    return np.isin(labels, [label for label, name in names.items() if name == wanted])


def _from_table(name: str, file: schema.SpikeFile, path: Path, limit: int, place: Place) -> Spikes:
    """Read spikes from a CSV file, in its own order. Their cells have to be below `limit`."""
    table = CsvTable(path)
    time = table.require("time", "times", "t", "spike_time", "timestamp", "timestamps")
    cell = table.find("cell", "cells", "neuron", "id", "index", "node_id", "node_ids", "cell_id", "neuron_id")
    label = table.find("population", "pop", "node_population")
    wanted = file.population
    if cell is None and set(range(len(table.headers))) - {time, label, *table.index_columns()}:
        table.require("cell")
    if wanted is not None and label is None:
        table.require("population")
    lines, values, labels = table.read([time] if cell is None else [time, cell], label)
    if wanted is not None or len(set(labels)) > 1:
        own = _rows_of_population(table, labels, wanted or name, place / "spike_times")
        lines = lines[own]
        values = values[own]
    try:
        times = units.convert(values[:, 0], table.unit(time, time=True), units.MS)
    except ValueError as error:
        raise table.error(None, str(error)) from None
    if (times < 0).any():
        raise table.error(int(lines[times < 0][0]), "a spike time cannot be negative")
    return times, table.indices(lines, np.zeros(len(lines)) if cell is None else values[:, 1], limit, name)


def _from_file(name: str, file: schema.SpikeFile, size: int | None, place: Place) -> SpikeSource:
    """Read spikes from a CSV or a SONATA file. With no `size`, the highest index in it sets the number of cells."""
    path = (place / "spike_times" / "file").file(file.file)
    limit = 2**27 if size is None or file.cells is not None else size
    if is_sonata_spike_file(path):
        times, cells = read_spikes(path, file.population, name, limit)
    else:
        times, cells = _from_table(name, file, path, limit, place)
    if size is None:
        size = int(cells.max(initial=0)) + 1
    chosen = select_cells(file.cells, size, name, place / "spike_times" / "cells")
    played = cells < size if chosen is None else np.isin(cells, chosen)
    return SpikeSource(name, size, GivenTrains(times[played], cells[played]))


def build_source(name: str, spec: schema.Population, setting: Setting, place: Place) -> SpikeSource:
    if spec.poisson is not None:
        return SpikeSource(name, setting.recipients.count, poisson_trains(spec.poisson, setting, place / "poisson"))
    if isinstance(spec.spike_times, schema.SpikeFile):
        return _from_file(name, spec.spike_times, spec.size, place)
    trains = spec.spike_times
    assert trains is not None
    if spec.size not in (None, len(trains)):
        raise (place / "spike_times").error(f"has {len(trains)} lists for {spec.size} cells. Give one for each")
    cells = np.repeat(np.arange(len(trains)), [len(train) for train in trains])
    return SpikeSource(name, len(trains), GivenTrains(np.concatenate([np.empty(0), *trains]), cells))
