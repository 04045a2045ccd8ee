"""What a run of a batch gives."""

import operator
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import overload

import numpy as np
from numpy.typing import NDArray

from hhstream.batch.checkpoints import Checkpoint
from hhstream.batch.members import Floats, Indices
from hhstream.errors import InputError, suggest
from hhstream.quadrature import just_before, time_of
from hhstream.resources import memory_limit
from hhstream.results.result import Result
from hhstream.results.stores import Sites, SpikeStore, TraceStore
from hhstream.results.stretch import Description

TraceKey = tuple[str, str]  # population and variable
_SHARE_OF_MEMORY = 0.4  # that the traces may take. Larger ones go to a temporary file
_ALWAYS_FITS = 1e8  # bytes; for less it is not worth asking how much memory there is


@dataclass
class Harvest:
    """What the members of a run have recorded. A run in parts fills it a part at a time.

    Attributes:
        traces: [frames, members, columns].
        spikes: by population, pieces of (times in ms, members, cells). Within a member they are in order of time.
        good_steps: how many steps each member took before it failed, or all of them.
        errors: by member, why it failed.
        notes: by warning, the members that it holds for.
        weights: by member and then by pathway, the weights that have learned.
        checkpoints: by member, its state at the end, if that is wanted and can be told apart from the others'.
    """

    traces: dict[TraceKey, NDArray[np.floating]]
    spikes: dict[str, list[tuple[Floats, Indices, Indices]]]
    good_steps: Indices
    errors: dict[int, str] = field(default_factory=dict)
    notes: dict[str, list[int]] = field(default_factory=dict)
    weights: dict[int, dict[int, NDArray[np.float32]]] = field(default_factory=dict)
    checkpoints: dict[int, Checkpoint] = field(default_factory=dict)
    step_seconds: float = 0.0

    @classmethod
    def empty(cls, description: Description, steps: int, count: int) -> "Harvest":
        recording = description.recording
        dtype = np.dtype(recording.precision)
        shapes = {
            (trace.population, trace.variable): (len(trace.frames(0, steps)), count, len(trace.cells))
            for trace in recording.traces
        }
        size = dtype.itemsize * sum(map(np.prod, shapes.values()))
        fits = size < _ALWAYS_FITS or size < _SHARE_OF_MEMORY * memory_limit()
        traces: dict[TraceKey, NDArray[np.floating]] = {}
        for key, shape in shapes.items():
            if fits or not all(shape):
                traces[key] = np.empty(shape, dtype)
            else:
                with tempfile.TemporaryFile(prefix="hhstream-batch-") as file:  # the mapping outlives it
                    traces[key] = np.memmap(file, dtype, "w+", shape=shape)
        return cls(traces, {name: [] for name in recording.spikes}, np.full(count, steps))

    def part(self, members: Indices) -> "Harvest":
        """Return a harvest with the traces and steps of these members alone, for another process to `add`."""
        traces = {key: values[:, members] for key, values in self.traces.items()}
        return replace(self, traces=traces, good_steps=self.good_steps[members])

    def add(self, part: "Harvest", members: Indices) -> None:
        """Take in what another process has recorded of these members."""
        for key, values in part.traces.items():
            self.traces[key][:, members] = values
        for name, pieces in part.spikes.items():
            self.spikes[name] += pieces
        for message, concerned in part.notes.items():
            self.notes.setdefault(message, []).extend(concerned)
        self.good_steps[members] = part.good_steps
        self.errors |= part.errors
        self.weights |= part.weights
        self.checkpoints |= part.checkpoints

    def refuse(self, errors: dict[int, str]) -> None:
        """Note members that could not even start."""
        self.errors |= errors
        self.good_steps[list(errors)] = 0


@dataclass(frozen=True)
class _SortedSpikes:
    """Spikes by member, and then by time. Those of member m are from starts[m] up to starts[m + 1]."""

    times: Floats
    cells: Indices
    starts: Indices


class BatchResult(Sequence[Result]):
    """The results of all members. `result[2]` is that of one, as `hhstream.run` gives it.

    Attributes:
        failed: a bool for each member. The result of one that failed ends there, and is marked incomplete.
        errors: by the number of a member that failed, what went wrong.
        warnings: by the text of a warning, the numbers of the members that it holds for.
    """

    def __init__(
        self, harvest: Harvest, description: Description, config_of: Callable[[int], dict[str, object]]
    ) -> None:
        self._harvest = harvest
        self._description = description
        self._config_of = config_of
        self._specs = {(trace.population, trace.variable): trace for trace in description.recording.traces}
        self._sorted: dict[str, _SortedSpikes] = {}
        self.errors: dict[int, str] = dict(sorted(harvest.errors.items()))
        self.warnings: dict[str, list[int]] = {text: sorted(set(members)) for text, members in harvest.notes.items()}
        self.failed: NDArray[np.bool_] = np.zeros(len(self), bool)
        self.failed[list(self.errors)] = True
        for member in self.errors:
            for key, values in harvest.traces.items():
                values[self._good_frames(key, member) :, member] = np.nan

    def __len__(self) -> int:
        return len(self._harvest.good_steps)

    def __iter__(self) -> Iterator[Result]:
        return (self[member] for member in range(len(self)))

    @overload
    def __getitem__(self, index: int) -> Result: ...

    @overload
    def __getitem__(self, index: slice | list[int] | NDArray[np.integer | np.bool_]) -> list[Result]: ...

    def __getitem__(self, index: int | slice | list[int] | NDArray[np.integer | np.bool_]) -> Result | list[Result]:
        if isinstance(index, slice | list | np.ndarray):
            chosen = np.arange(len(self))[index]
            return [self._member(member) for member in chosen.tolist()] if chosen.ndim else self._member(int(chosen))
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"there is no member {index}. They are numbered from 0 to {len(self) - 1}")
        return self._member(operator.index(index) % len(self))

    def _good_frames(self, key: TraceKey, member: int) -> int:
        return len(self._specs[key].frames(0, int(self._harvest.good_steps[member])))

    def _member(self, member: int) -> Result:
        description, harvest = self._description, self._harvest
        spikes = {}
        for name in harvest.spikes:
            everyone = self._spikes(name)
            own = slice(everyone.starts[member], everyone.starts[member + 1])
            spikes[name] = SpikeStore(everyone.times[own], everyone.cells[own])
        traces = {
            key: TraceStore(
                data=harvest.traces[key][: self._good_frames(key, member), member],
                cells=trace.cells,
                start=0.0,
                every=trace.stride * description.dt,
                unit=trace.unit,
                sites=Sites.of(trace.elements),
            )
            for key, trace in self._specs.items()
        }
        stop = time_of(int(harvest.good_steps[member]), description.dt)
        result = Result(description.sizes, 0.0, stop, self._config_of(member), not self.failed[member], spikes, traces)
        result._learned = harvest.weights.get(member, {})
        return result

    def _check(self, population: str) -> None:
        sizes = self._description.sizes
        if population not in sizes:
            raise InputError(f"this result has no population '{population}'. {suggest(population, sizes)}")

    def _spikes(self, population: str) -> _SortedSpikes:
        self._check(population)
        if population not in self._harvest.spikes:
            raise InputError(f"the spikes of '{population}' were not recorded. See record.spikes in the config")
        if population not in self._sorted:
            none = (np.empty(0), np.empty(0, np.int64), np.empty(0, np.int64))
            times, members, cells = map(np.concatenate, zip(none, *self._harvest.spikes[population], strict=True))
            order = np.argsort(members, kind="stable")
            if self.errors:
                ends = np.where(self.failed, just_before(self._harvest.good_steps, self._description.dt), np.inf)  # type: ignore[arg-type]
                order = order[times[order] < ends[members[order]]]
            starts = np.searchsorted(members[order], np.arange(len(self) + 1))
            self._sorted[population] = _SortedSpikes(times[order], cells[order], starts)
            self._harvest.spikes[population].clear()
        return self._sorted[population]

    def _key(self, population: str, variable: str) -> TraceKey:
        self._check(population)
        if (population, variable) not in self._specs:
            recorded = ", ".join(name for owner, name in self._specs if owner == population) or "nothing"
            raise InputError(f"'{variable}' of '{population}' was not recorded ({recorded} was). See record.traces")
        return population, variable

    def values(self, population: str, variable: str = "v") -> NDArray[np.floating]:
        """Return a recorded variable as [members, frames, cells]. A member that failed has NaN from then on.

        Args:
            population: its name.
            variable: as it is named under `record.traces`.

        Example:
            peaks = hhstream.Batch("configs/hodgkin_huxley.yaml", ["run.seed"]).run([0, 1]).values("axon").max(axis=1)
        """
        values = self._harvest.traces[self._key(population, variable)].transpose(1, 0, 2)
        values.flags.writeable = False  # it is the members' own memory
        return values

    def times(self, population: str, variable: str = "v") -> Floats:
        """Return the time of each frame of `values`, in ms.

        Args:
            population: its name.
            variable: as it is named under `record.traces`.

        Example:
            times = hhstream.Batch("configs/hodgkin_huxley.yaml", ["run.seed"]).run([0, 1]).times("axon")
        """
        key = self._key(population, variable)
        return np.arange(len(self._harvest.traces[key])) * (self._specs[key].stride * self._description.dt)

    def spike_counts(self, population: str) -> Indices:
        """Return how often each cell fired, as [members, cells].

        Args:
            population: its name.

        Example:
            counts = hhstream.Batch("configs/hodgkin_huxley.yaml", ["run.seed"]).run([0, 1]).spike_counts("axon")
        """
        spikes, size = self._spikes(population), self._description.sizes[population]
        members = np.repeat(np.arange(len(self)), np.diff(spikes.starts))
        return np.bincount(members * size + spikes.cells, minlength=len(self) * size).reshape(len(self), size)

    def __repr__(self) -> str:
        failed = f", of which {len(self.errors):,} failed" if self.errors else ""
        return f"<hhstream.BatchResult: {len(self):,} members{failed}>"
