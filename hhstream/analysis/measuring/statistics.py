"""`hhstream.analyze`: the measures of every population in a result."""

import itertools
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hhstream.analysis.measuring.bursts import BURST_MEASURES, burst_statistics
from hhstream.analysis.measuring.spike_statistics import mean_of_defined, spike_statistics
from hhstream.analysis.measuring.voltage_statistics import voltage_statistics
from hhstream.analysis.measuring.windows import window_of
from hhstream.analysis.tables import TextTable, plain, write_csv
from hhstream.config import units
from hhstream.config.fields import Listed
from hhstream.config.loading import load_config
from hhstream.errors import InputError
from hhstream.results.grouping import Group, grouped
from hhstream.results.reader import load
from hhstream.results.result import Result, TimeLike, time_in_ms

ResultLike = Result | str | os.PathLike[str]
MEASURES = {
    "size": "cells",
    "spikes": "spikes",
    "rate_hz": "rate (Hz)",
    "rate_sd_hz": "rate sd over cells (Hz)",
    "silent_fraction": "silent fraction",
    "cv_isi": "ISI CV",
    "fano_factor": "Fano factor",
    "correlation": "pairwise correlation",
    "peak_frequency_hz": "spectral peak (Hz)",
    "synchrony": "voltage synchrony",
    "spike_peak_mv": "spike peak (mV)",
    "spike_width_ms": "spike width (ms)",
    **BURST_MEASURES,
}
_CELL_MEASURES = ("spikes", "rate_hz", "cv_isi", "fano_factor", *BURST_MEASURES)
_MOST_BINS = 20_000_000


@contextmanager
def opened(result: ResultLike) -> Iterator[Result]:
    """Use a result as it is, or open a path and close it afterwards."""
    if isinstance(result, Result):
        yield result
    else:
        with load(result) as loaded:
            yield loaded


def _threshold(result: Result, population: str) -> float:
    """Return the voltage (mV) at which a population spikes: the one number that its config gives, or else -20."""
    with suppress(KeyError, TypeError, ValueError):
        threshold = load_config(result.config or {}).network.populations[population].spike.threshold
        if isinstance(threshold, units.Quantity):
            return threshold.to(units.MV)
        if (
            isinstance(threshold, Listed)
            and result.config
            and "nodes" in result.config["network"]["populations"][population]
        ):
            return float(threshold.numbers.min())  # a circuit's biophysical cells; the others are IntFire1
    return -20.0


@dataclass(frozen=True, repr=False)
class Analysis:
    """`populations[name][measure]` is a number, or None where it is undefined.

    `cells[name][measure]` is an array with a value for each cell, NaN where it is undefined.
    """

    start: float
    stop: float
    populations: dict[str, dict[str, float | None]]
    cells: dict[str, dict[str, np.ndarray]]
    groups: dict[str, Group] = field(default_factory=dict)  # with `by`: the population and the node ids of each

    def to_dict(self) -> dict[str, Any]:
        return {"start_ms": self.start, "stop_ms": self.stop, "populations": self.populations}

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write one row for each cell. It has the burst measures only if some cell bursts."""
        keys = [key for key in _CELL_MEASURES if self._has_bursts or key not in BURST_MEASURES]
        rows = []
        for name, each in self.cells.items():
            columns = [each[key].tolist() for key in keys]
            ids = self.groups[name].cells.tolist() if self.groups else itertools.count()
            rows.append(zip(itertools.repeat(name), ids, *columns))
        write_csv(Path(path), ["population", "cell", *keys], itertools.chain.from_iterable(rows))

    @property
    def _has_bursts(self) -> bool:
        return any(measures["burst_period_ms"] for measures in self.populations.values())

    def __repr__(self) -> str:
        return self._table().as_text()

    def _repr_html_(self) -> str:
        return self._table().as_html()

    def _table(self) -> TextTable:
        """Give each population a column, or a row if there are many."""
        title = f"{self.start:g} to {self.stop:g} ms"
        shown = {key: label for key, label in MEASURES.items() if self._has_bursts or key not in BURST_MEASURES}
        if len(self.populations) > 6:
            rows = [[name, *(measures[key] for key in shown)] for name, measures in self.populations.items()]
            return TextTable([title, *shown.values()], rows)
        rows = [[label, *(measures[key] for measures in self.populations.values())] for key, label in shown.items()]
        return TextTable([title, *self.populations], rows)


def analyze(
    result: ResultLike,
    *,
    start: TimeLike = None,
    stop: TimeLike = None,
    fano_window: float | str = 100.0,
    correlation_bin: float | str = 5.0,
    burst_gap: TimeLike = None,
    by: str | None = None,
) -> Analysis:
    """Measure each population of a result, such as its rate, the regularity of its spikes and its rhythm.

    Args:
        result: a result, or the path of its file.
        start: where the measured window begins. This and the other times are in ms, or have a unit.
        stop: where it ends.
        fano_window: the length of the stretches in which spikes are counted for the Fano factor.
        correlation_bin: the bin of the correlation between cells.
        burst_gap: the silence that ends a burst. By default it is found from each population's intervals.
        by: an attribute of a SONATA circuit's nodes. Each of its values is then measured as a population.

    Example:
        print(hhstream.analyze("cobahh.h5", start="100 ms"))
    """
    widths = {
        "fano_window": time_in_ms(fano_window, "fano_window"),
        "correlation_bin": time_in_ms(correlation_bin, "correlation_bin"),
    }
    gap = None if burst_gap is None else time_in_ms(burst_gap, "burst_gap")
    if gap is not None and gap <= 0:
        raise InputError(f"burst_gap: must be positive, but is {gap:g} ms")
    with opened(result) as whole:
        source, groups = grouped(whole, by)
        window = window_of(source, start, stop)
        populations = {}
        cells = {}
        for name, width in widths.items():
            if width <= window.length / _MOST_BINS:
                raise InputError(f"{name}: must be more than {window.length / _MOST_BINS:g} ms for this result")
        for name, size in source.populations.items():
            measures = dict.fromkeys(MEASURES, math.nan) | {"size": size}
            if name in source.recorded_spikes:
                spiking, cells[name] = spike_statistics(source._spike_store(name), size, window, **widths)
                cells[name] |= burst_statistics(source._spike_store(name), size, window, gap)
                measures |= spiking | {key: mean_of_defined(cells[name][key]) for key in BURST_MEASURES}
            if (name, "v") in source.recorded_traces:
                threshold = _threshold(whole, groups[name].population if groups else name)
                with np.errstate(all="ignore"):
                    measures |= voltage_statistics(source._trace_store(name, "v"), window, threshold)
            populations[name] = plain(measures)
    return Analysis(window.start, window.stop, populations, cells, groups)
