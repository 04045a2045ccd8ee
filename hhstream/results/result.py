"""The one interface to a run's output, whether it is in memory or in a file."""

import html
import math
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, SupportsIndex

import numpy as np
from numpy.typing import NDArray

from hhstream.config import units
from hhstream.config.document import from_python
from hhstream.config.loading import load_config, validate_selection
from hhstream.config.places import Place
from hhstream.errors import InputError, collected_warnings, needs, suggest
from hhstream.network.build import plan_network
from hhstream.network.forest.old_pathways import old_pathways
from hhstream.network.parts import Network
from hhstream.network.values import select_cells
from hhstream.results.connections import Connections, connections_of
from hhstream.results.digests import digest_of
from hhstream.results.saving import Stores, save_stores
from hhstream.results.stores import SpikeStore, Stored, TraceStore
from hhstream.results.stretch import SpikeArrays

if TYPE_CHECKING:
    import neo
    import pandas

TimeLike = float | str | None  # ms, or text with a unit
CellsLike = int | str | slice | Iterable[int] | None


def time_in_ms(time: TimeLike, name: str, default: float = math.nan) -> float:
    """Convert the argument `name` to ms. None gives `default`, and is an error if there is none."""
    if time is None and not math.isnan(default):
        return default
    if isinstance(time, float) and math.isfinite(time):  # closed loops come here at every step
        return float(time)
    with Place.of_argument(name).blame():
        return units.parse_quantity(from_python(time, name).data).to(units.MS)


@dataclass(frozen=True, repr=False)
class Spikes:
    """Spikes in order of time: `times` in ms, and the `cells` that fired them, of `size` in all."""

    times: NDArray[np.float64]
    cells: NDArray[np.int64]
    size: int

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        return f"<Spikes: {len(self):,} from {self.size:,} cells>"

    def trains(self) -> list[NDArray[np.float64]]:
        """Return the spike times of each cell."""
        order = np.argsort(self.cells, kind="stable")
        starts = np.searchsorted(self.cells[order], np.arange(1, self.size))
        return np.split(self.times[order], starts)[: self.size]

    def to_pandas(self) -> "pandas.DataFrame":
        """Return a DataFrame with the columns time_ms and cell."""
        return needs("pandas", "pandas").DataFrame({"time_ms": self.times, "cell": self.cells})


@dataclass(frozen=True, repr=False)
class Trace:
    """`values` [frames, cells] of one variable, at `times` in ms."""

    times: NDArray[np.float64]
    values: NDArray[np.floating]
    cells: NDArray[np.int64]
    unit: str
    places: NDArray[np.str_] | None = None  # of branched cells: the compartment of each column, such as "dend(0.3)"

    def __repr__(self) -> str:
        return f"<Trace: {len(self.times):,} frames of {len(self.cells):,} cells{self.unit and ', in '}{self.unit}>"

    def to_pandas(self) -> "pandas.DataFrame":
        """Return a DataFrame with a row for each time and a column for each cell."""
        pandas = needs("pandas", "pandas")
        return pandas.DataFrame(
            self.values, pandas.Index(self.times, name="time_ms"), pandas.Index(self.cells, name="cell")
        )


@dataclass(frozen=True)
class Guesses:
    """What another tool's file does not record, so that it was inferred from the spikes."""

    duration: bool = False
    sizes: tuple[str, ...] = ()  # the names of those populations


@dataclass(repr=False, eq=False)
class Result:
    """Spikes and traces from `start` up to `stop` ms. From a file, only what is asked for is read.

    `populations` maps names to sizes. `config` is the resolved config, which repeats the run; it is
    None for another tool's file.
    """

    populations: dict[str, int]
    start: float
    stop: float
    config: dict[str, Any] | None
    complete: bool
    _spikes: dict[str, SpikeStore]
    _traces: dict[tuple[str, str], TraceStore]
    path: Path | None = None
    _close: Callable[[], None] | None = None
    _guesses: Guesses = field(default_factory=Guesses)
    _learned: dict[int, Stored] | None = field(default=None, init=False)  # the last weights, by pathway
    _data_files: tuple[int, list[str]] | None = field(default=None, init=False)  # a checkpoint's version and digests
    _planned: Network | None = field(default=None, init=False)
    _reopen: Callable[[], "Result"] | None = field(default=None, init=False)
    _closed: bool = field(default=False, init=False)

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[object, ...]:
        """A result in a file is pickled as the way to open that file again."""
        self._planned = None
        return (self._reopen, ()) if self._reopen else super().__reduce_ex__(protocol)

    @property
    def recorded_spikes(self) -> list[str]:
        """The populations whose spikes were recorded."""
        return list(self._spikes)

    @property
    def recorded_traces(self) -> list[tuple[str, str]]:
        """The (population, variable) pairs that were recorded."""
        return list(self._traces)

    def _check(self, population: str) -> None:
        """Refuse a closed file, and a population that the result does not have."""
        if self._closed:
            raise InputError(f"{self.path} has been closed. Open it again with hhstream.load")
        if population not in self.populations:
            raise InputError(f"this result has no population '{population}'. {suggest(population, self.populations)}")

    def _spike_store(self, population: str) -> SpikeStore:
        self._check(population)
        if population not in self._spikes:
            raise InputError(f"the spikes of '{population}' were not recorded. See record.spikes in the config")
        return self._spikes[population]

    def _trace_store(self, population: str, variable: str) -> TraceStore:
        self._check(population)
        if (population, variable) not in self._traces:
            recorded = ", ".join(name for owner, name in self._traces if owner == population) or "nothing"
            raise InputError(f"'{variable}' of '{population}' was not recorded ({recorded} was). See record.traces")
        return self._traces[population, variable]

    def _select(self, population: str, cells: CellsLike) -> NDArray[np.int64] | None:
        """Return the indices that a `cells` argument stands for, or None for all."""
        if cells is None:
            return None
        size = self.populations[population]
        place = Place.of_argument("cells")
        if isinstance(cells, slice):
            return np.arange(size)[cells]
        if isinstance(cells, int | np.integer):
            cells = [cells]
        if isinstance(cells, Iterable) and not isinstance(cells, str | np.ndarray):
            cells = list(cells)
        return select_cells(validate_selection(from_python(cells, "cells").data, place), size, population, place)

    def spikes(
        self, population: str, *, start: TimeLike = None, stop: TimeLike = None, cells: CellsLike = None
    ) -> Spikes:
        """Return a population's spikes.

        Args:
            population: its name.
            start: the first time, in ms or with a unit.
            stop: the time up to which to read.
            cells: an index, a list of them, a mask or a slice. All cells by default.

        Example:
            times = result.spikes("exc", start="100 ms", cells=slice(10)).times
        """
        store = self._spike_store(population)
        chosen = self._select(population, cells)
        parts: list[SpikeArrays] = [(np.empty(0), np.empty(0, np.int64))]
        for times, ids in store.blocks(time_in_ms(start, "start", -math.inf), time_in_ms(stop, "stop", math.inf)):
            keep = slice(None) if chosen is None else np.isin(ids, chosen)
            parts.append((times[keep], ids[keep]))
        times, ids = map(np.concatenate, zip(*parts, strict=True))
        return Spikes(times, ids, self.populations[population])

    def trace(
        self,
        population: str,
        variable: str = "v",
        *,
        start: TimeLike = None,
        stop: TimeLike = None,
        cells: CellsLike = None,
    ) -> Trace:
        """Return a recorded variable.

        Args:
            population: its name.
            variable: as it is named under `record.traces`.
            start: the first time, in ms or with a unit.
            stop: the time up to which to read.
            cells: an index, a list of them, a mask or a slice. All recorded cells by default.

        Example:
            gate = result.trace("axon", "na.m", cells=0).values[:, 0]
        """
        store = self._trace_store(population, variable)
        chosen = self._select(population, cells)
        frames = store.frames(time_in_ms(start, "start", -math.inf), time_in_ms(stop, "stop", math.inf))
        columns: NDArray[np.int64] = np.arange(len(store.cells))
        if chosen is not None:
            if len(missing := np.setdiff1d(chosen, store.cells)):
                raise InputError(f"'{variable}' was not recorded from cell {missing[0]} of '{population}'")
            columns = store.columns_of(chosen)
        values = np.empty((len(frames), len(columns)), store.data.dtype)
        row = 0
        for block in store.blocks(frames, None if chosen is None else columns):
            values[row : row + len(block)] = block
            row += len(block)
        return Trace(
            times=store.times(frames),
            values=values,
            cells=store.cells[columns],
            unit=store.unit,
            places=None if store.sites is None else store.sites.names()[columns],
        )

    def _network(self) -> Network:
        """Plan the run's network again."""
        if self.config is None:
            raise InputError(f"{self.path} was not written by hhstream, so it has no network")
        if self._planned is None:
            config = load_config(self.config)
            version, digests = self._data_files or (0, [])
            for path, digest in zip(config.files().values(), digests, strict=False):
                if digest_of(path, version) != digest:
                    raise InputError(f"{path} has changed since this run, so its network cannot be built again")
            with collected_warnings():
                self._planned = plan_network(config)
        return self._planned

    def _learned_weights(self, pathway: int) -> NDArray[np.float32]:
        if self._learned is None:
            raise InputError("this result holds no weights. For a Simulation, use its own `connections`")
        version, _ = self._data_files or (0, [])
        if version not in (1, 2):
            return self._learned[pathway][:]
        old = old_pathways(self._network())[pathway]
        return old.joined([self._learned[number][:] for number in old.numbers])

    def connections(self, source: str, target: str, synapse: str | None = None) -> Connections:
        """Return the connections that were drawn. Weights that learn are as they were at the end.

        Args:
            source: the name of a population.
            target: that of another, or the same.
            synapse: which, if several join the two.

        Example:
            matrix = result.connections("exc", "inh").to_sparse()
        """
        self._check(source)
        return connections_of(self._network(), source, target, synapse, self._learned_weights)

    def positions(self, population: str) -> NDArray[np.floating]:
        """Return where a population's cells are, as [cells, axes] in um.

        Args:
            population: its name.

        Example:
            x, y = result.positions("cortex").T
        """
        self._check(population)
        if (positions := self._network().positions.get(population)) is None:
            raise InputError(f"the cells of '{population}' have no positions. See 'positions' in the config")
        return positions.points

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> Path:
        """Write the result as an HDF5 file, which `hhstream.load` opens. It has no checkpoint to resume from.

        Args:
            path: where to write.
            force: whether to replace an existing file.

        Example:
            hhstream.run("configs/cobahh.yaml").save("cobahh.h5")
        """
        if self.config is None or self._closed:
            raise InputError("only an open result of hhstream's own can be saved")
        stores = Stores(self._spikes, self._traces, self._learned or {})
        return save_stores(
            Path(path),
            config=self.config,
            sizes=self.populations,
            span=(self.start, self.stop),
            stores=stores,
            complete=self.complete,
            force=force,
        )

    def to_neo(self) -> "neo.Block":
        """Return a neo.Block with one segment: a SpikeTrain for each cell, an AnalogSignal for each trace."""
        from hhstream.results import neo

        block, segment = neo.empty_block()
        for name in self._spikes:
            segment.spiketrains.extend(neo.spike_trains(name, self.spikes(name).trains(), self.start, self.stop))
        for (name, variable), store in self._traces.items():
            segment.analogsignals.append(neo.signal(name, variable, store, self.trace(name, variable).values))
        return block

    def close(self) -> None:
        """Close the file. Spikes and traces that were already read stay valid."""
        if self._close:
            self._close()
            self._closed = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _overview(self) -> tuple[str, list[tuple[str, ...]]]:
        """Return a title, and a row of texts for each population: its name, size, spikes and traces."""
        notes = [str(self.path or "in memory"), f"{self.start:g} to {self.stop:g} ms"]
        if not self.complete:
            notes.append("incomplete")
        if self._closed:
            return f"hhstream.Result: {', '.join(notes)}, closed", []
        rows: list[tuple[str, ...]] = []
        for name, size in self.populations.items():
            traces = [
                f"{key[1]} ({len(store.first_columns):,} cells)"
                for key, store in self._traces.items()
                if key[0] == name
            ]
            spikes = f"{len(self._spikes[name]):,} spikes" if name in self._spikes else "no spikes recorded"
            rows.append((name, f"{size:,} cells", spikes, ", ".join(traces) or "no traces"))
        return f"hhstream.Result: {', '.join(notes)}", rows

    def __repr__(self) -> str:
        title, rows = self._overview()
        return "\n".join([f"<{title}>", *(f"  {name}: {'; '.join(rest)}" for name, *rest in rows)])

    def _repr_html_(self) -> str:
        title, rows = self._overview()
        body = "".join("<tr>" + "".join(f"<td>{html.escape(text)}</td>" for text in row) + "</tr>" for row in rows)
        return f"<b>{html.escape(title)}</b><table>{body}</table>"
