"""`hhstream.features`: the features of every sweep of a recording, or of every recorded cell of a result."""

import math
import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hhstream.analysis.measuring.features.catalogue import FEATURES, THRESHOLD, Extractor, Floats, feature_name
from hhstream.analysis.measuring.statistics import ResultLike, opened
from hhstream.analysis.tables import TextTable, plain, write_csv
from hhstream.config import units
from hhstream.config.document import from_python
from hhstream.config.loading import load_config
from hhstream.config.places import Place
from hhstream.config.recording_schema import Span, read_span
from hhstream.config.schema import Network
from hhstream.errors import InputError, needs, suggest, warn
from hhstream.formats.recordings.reading import is_recording, read_recording
from hhstream.formats.recordings.sweeps import Recording, Sweep
from hhstream.results.result import Result, TimeLike, time_in_ms

if TYPE_CHECKING:
    import pandas

Row = dict[str, float | int | str | None]
_COUNTS = ("Spikecount", "spike_count_stimint")
_TRACES_IN_A_BLOCK = 8  # of the printed table
_MOST_PRINTED = 64
_VALUES_AT_ONCE = 2**24  # of a result's traces


@dataclass(frozen=True, repr=False)
class FeatureTable:
    """`rows` has a dict for each trace: what it is, its stimulus, and each feature, or None where that is undefined.

    `table["AP_height"]` is one column as an array, with NaN for None.
    """

    rows: list[Row]
    names: list[str]

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, name: str) -> Floats:
        with Place.of_argument("features").blame():
            column = feature_name(name, self.rows[0])
        if column not in self.rows[0]:
            raise InputError(f"'{name}' was not measured. {suggest(name, self.names)}")
        return np.array([np.nan if row[column] is None else row[column] for row in self.rows])

    def to_dict(self) -> dict[str, list[Row]]:
        return {"sweeps" if "sweep" in self.rows[0] else "cells": self.rows}

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write one row for each trace."""
        write_csv(Path(path), list(self.rows[0]), [list(row.values()) for row in self.rows])

    def to_pandas(self) -> "pandas.DataFrame":
        """Return a DataFrame with one row for each trace."""
        return needs("pandas", "pandas").DataFrame({column: self[column] for column in self.rows[0]})

    def _blocks(self) -> list[TextTable]:
        """Turn the table on its side, since there are more features than fit into a line."""
        title, *others = self.rows[0]
        blocks = []
        for first in range(0, min(len(self.rows), _MOST_PRINTED), _TRACES_IN_A_BLOCK):
            shown = self.rows[first : first + _TRACES_IN_A_BLOCK]
            lines = []
            for name in others:
                unit = FEATURES[name].unit if name in FEATURES else ""
                lines.append([f"{name} ({unit})" if unit else name, *(row[name] for row in shown)])
            blocks.append(TextTable([title, *(str(row[title]) for row in shown)], lines))
        return blocks

    def __repr__(self) -> str:
        texts = [block.as_text() for block in self._blocks()]
        if len(self.rows) > _MOST_PRINTED:
            texts.append(f"... and {len(self.rows) - _MOST_PRINTED:,} more, which the CSV and the JSON have")
        return "\n\n".join(texts)

    def _repr_html_(self) -> str:
        return "".join(block.as_html() for block in self._blocks())


def within(times: Floats, window: Span) -> slice:
    """Return the samples from a window's start up to and with its stop."""
    first, stop = np.searchsorted(times, [window[0] - 1e-9, window[1] + 1e-9])
    return slice(int(first), int(stop))


def _extractor(times: Floats, stimulus: Span, threshold: float) -> Extractor:
    if len(times) < 3:
        raise InputError("features need at least three samples, but fewer lie between the start and the stop")
    if stimulus[0] >= times[-1] or stimulus[1] <= times[0]:
        raise InputError(
            f"the stimulus, from {stimulus[0]:g} to {stimulus[1]:g} ms, lies outside the trace, "
            f"which lasts from {times[0]:g} to {times[-1]:g} ms"
        )
    return Extractor(times, stimulus, threshold)


def measure_sweep(sweep: Sweep, stimulus: Span, window: Span, threshold: float) -> dict[str, float]:
    """Return the features of a sweep's voltage within a window of time."""
    kept = within(sweep.times, window)
    measured = _extractor(sweep.times[kept], stimulus, threshold).measure(sweep.response[None, kept])
    return {name: float(values[0]) for name, values in measured.items()}


def _row(identity: Row, stimulus: Span, values: dict[str, float], names: list[str]) -> Row:
    row = identity | {"stimulus_start_ms": stimulus[0], "stimulus_stop_ms": stimulus[1]}
    for name in names:
        row[name] = int(values[name]) if name in _COUNTS else values[name]
    return plain(row)


def _whole(times: Floats, what: object) -> Span:
    warn(f"no stimulus was found in {what}, so the whole trace counts as one. Give it with --stimulus START:STOP")
    return float(times[0]), float(times[-1])


def _of_recording(
    recording: Recording, stimulus: Span | None, window: Span, threshold: float, names: list[str]
) -> list[Row]:
    sweeps = [sweep for sweep in recording if sweep.clamp != "voltage"]
    if not sweeps:
        raise InputError(
            f"{recording.path} is a voltage clamp, and features are those of a free voltage. "
            "If that is wrong, read it with clamp=current"
        )
    level_name = f"current_{recording.current_unit}".rstrip("_")
    rows = []
    for sweep in sweeps:
        span = stimulus or sweep.stimulus or _whole(sweep.times, recording.path)
        identity: Row = {"sweep": sweep.number, level_name: sweep.level_during(span)}
        rows.append(_row(identity, span, measure_sweep(sweep, span, window, threshold), names))
    return rows


def stimulus_of_inputs(network: Network, population: str, cell: int, size: int, duration: float) -> Span | None:
    """Return the span of the first current that is switched on for a cell, or else of one that is on from 0."""
    spans = []
    for each in network.inputs:
        reaches = each.cells is None or cell in np.arange(size)[each.cells]
        if population in each.target and each.current is not None and reaches:
            spans.append((each.start, duration if each.stop is None else min(each.stop, duration)))
    spans = [span for span in spans if span[1] > span[0]]
    return min(spans, key=lambda span: (span[0] == 0, span), default=None)


def _of_result(result: Result, stimulus: Span | None, window: Span, threshold: float, names: list[str]) -> list[Row]:
    populations = [population for population, variable in result.recorded_traces if variable == "v"]
    if not populations:
        raise InputError("this result has no voltage. Record 'v' under record.traces, at least every 0.1 ms")
    network = load_config(result.config).network if result.config and not stimulus else None
    rows = []
    for population in populations:
        store = result._trace_store(population, "v")
        frames = store.frames(window[0], window[1] + store.every / 2)
        times = store.times(frames)
        places = None if store.sites is None else store.sites.names()

        columns_by_span = defaultdict(list)
        for column, cell in enumerate(store.cells.tolist()):
            size = result.populations[population]
            found = stimulus_of_inputs(network, population, cell, size, result.stop) if network else None
            columns_by_span[stimulus or found].append(column)
        by_column = {}
        for known, columns in columns_by_span.items():
            span = known or _whole(store.times(store.frames()), f"the inputs of '{population}'")
            extractor = _extractor(times, span, threshold)
            for part in np.array_split(
                columns, min(math.ceil(len(columns) * len(times) / _VALUES_AT_ONCE), len(columns))
            ):
                measured = extractor.measure(np.concatenate(list(store.blocks(frames, part))).T)
                for position, column in enumerate(part.tolist()):
                    identity: Row = {"population": population, "cell": int(store.cells[column])}
                    identity["at"] = None if places is None else str(places[column])
                    values = {name: float(measured[name][position]) for name in names}
                    by_column[column] = _row(identity, span, values, names)
        rows += [by_column[column] for column in sorted(by_column)]
    if not any(row["at"] for row in rows):
        for row in rows:
            del row["at"]
    return rows


def features(
    source: ResultLike | Recording,
    *,
    stimulus: str | Sequence[float | str] | None = None,
    names: str | Iterable[str] | None = None,
    threshold: float | str = THRESHOLD,
    start: TimeLike = None,
    stop: TimeLike = None,
) -> FeatureTable:
    """Measure features such as Spikecount, AP_height and sag_amplitude, as eFEL defines them.

    Args:
        source: a recording or a result, or the path of its file.
        stimulus: its start and stop, as a pair or as "100:600". By default it is found from the command or the inputs.
        names: the features. The default is all of them.
        threshold: the voltage that a spike crosses, in mV or with a unit.
        start: the first time to look at, in ms or with a unit.
        stop: the last.

    Example:
        counts = hhstream.features("cell.csv", stimulus="100:600")["Spikecount"]
    """
    with Place.of_argument("features").blame():
        wanted = names.split(",") if isinstance(names, str) else FEATURES if names is None else names
        chosen = list(dict.fromkeys(feature_name(str(name).strip()) for name in wanted))
    with Place.of_argument("stimulus").blame():
        span = None if stimulus is None else read_span(from_python(stimulus, "stimulus").data)
    with Place.of_argument("threshold").blame():
        level = units.parse_quantity(from_python(threshold, "threshold").data).to(units.MV)
    window = time_in_ms(start, "start", -math.inf), time_in_ms(stop, "stop", math.inf)

    if isinstance(source, str | os.PathLike) and is_recording(source):
        source = read_recording(source)
    if isinstance(source, Recording):
        return FeatureTable(_of_recording(source, span, window, level, chosen), chosen)
    with opened(source) as result:
        return FeatureTable(_of_result(result, span, window, level, chosen), chosen)
