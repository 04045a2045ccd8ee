"""A result of a SONATA circuit, seen with a population for each value of one of its nodes' attributes."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from hhstream.config.places import Place
from hhstream.config.sonata_schema import NodeFile
from hhstream.errors import InputError, suggest
from hhstream.formats.sonata.nodes import Nodes
from hhstream.results.result import Guesses, Result
from hhstream.results.stores import Sites, SpikeStore, Stored, TraceStore

_MOST_GROUPS = 1000


class Group(NamedTuple):
    population: str
    cells: NDArray[np.int64]  # the node ids, rising


@dataclass(frozen=True)
class _Columns:
    """Some columns of a trace's data. They are read only when they are sliced, as [frames, columns] or [frame]."""

    whole: TraceStore
    columns: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.whole.data)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.whole.data.dtype

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self.columns)

    def __getitem__(self, index: int | tuple[slice, slice]) -> NDArray[np.floating]:
        if isinstance(index, int):
            return self[index : index + 1, :][0]
        columns = self.columns[index[1]]
        blocks = self.whole.blocks(range(len(self))[index[0]], columns)
        return np.concatenate([np.empty((0, len(columns)), self.dtype), *blocks])


def _spikes_of(store: SpikeStore, cells: NDArray[np.int64]) -> SpikeStore:
    times: list[NDArray[np.float64]] = [np.empty(0)]
    ids: list[NDArray[np.integer]] = [np.arange(0)]
    for block_times, block_ids in store.blocks():
        own = np.isin(block_ids, cells)
        times.append(block_times[own])
        ids.append(np.searchsorted(cells, block_ids[own]))
    return SpikeStore(np.concatenate(times), np.concatenate(ids))


def _trace_of(store: TraceStore, cells: NDArray[np.int64]) -> TraceStore:
    columns = store.columns_of(cells)
    sites = store.sites and Sites(store.sites.section_names, store.sites.sections[columns], store.sites.shares[columns])
    data = cast(Stored, _Columns(store, columns))
    return replace(store, data=data, cells=np.searchsorted(cells, store.cells[columns]), sites=sites)


def _nodes_of(result: Result) -> dict[str, Nodes]:
    """Open the nodes that the run's config names. They have to be where they were."""
    populations = result.config["network"]["populations"] if result.config else {}
    found = {}
    for name, written in populations.items():
        if written.get("nodes"):
            place = Place.of_argument(f"the nodes of '{name}' in {result.path or 'the result'}")
            found[name] = Nodes.named_by(NodeFile.model_validate(written["nodes"]), place)
            if found[name].size != result.populations[name]:
                raise InputError(f"{found[name].path} has changed since this run, so its cells cannot be grouped")
    return found


def _groups(result: Result, attribute: str) -> dict[str, Group]:
    populations = _nodes_of(result)
    if not populations:
        raise InputError(f"cannot group by '{attribute}': only a SONATA circuit's cells have attributes")
    known = dict.fromkeys(name for nodes in populations.values() for name in nodes.attribute_names)
    if attribute not in known:
        raise InputError(f"the nodes have no attribute '{attribute}'. {suggest(attribute, known)}")
    groups = {}
    for name, nodes in populations.items():
        values = nodes.attribute(attribute)
        distinct = dict.fromkeys(values[nodes.is_simulated].tolist())
        if len(distinct) > _MOST_GROUPS:
            raise InputError(f"'{attribute}' has {len(distinct):,} values in '{name}', which are too many groups")
        for value in distinct:
            label = f"{name}: {f'no {attribute}' if value is None else value}"
            groups[label] = Group(name, np.flatnonzero(nodes.is_simulated & (values == value)))
    return groups


def grouped(result: Result, attribute: str | None) -> tuple[Result, dict[str, Group]]:
    """Return a view whose populations are named as in "cortex: PV", and what each is made of.

    It counts each group's cells from 0. With no attribute, it is the result itself.
    """
    if attribute is None:
        return result, {}
    groups = _groups(result, attribute)
    spikes: dict[str, SpikeStore] = {}
    traces: dict[tuple[str, str], TraceStore] = {}
    for label, (population, cells) in groups.items():
        if population in result.recorded_spikes:
            spikes[label] = _spikes_of(result._spike_store(population), cells)
        for owner, variable in result.recorded_traces:
            if owner == population and variable != "extracellular":
                trace = _trace_of(result._trace_store(owner, variable), cells)
                traces |= {(label, variable): trace} if len(trace.cells) else {}
    sizes = {label: len(group.cells) for label, group in groups.items()}
    view = replace(
        result, populations=sizes, config=None, _spikes=spikes, _traces=traces, _close=None, _guesses=Guesses()
    )
    return view, groups
