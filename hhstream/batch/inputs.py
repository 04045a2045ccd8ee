"""The inputs of a stack. Each member gets the signals, values and noise of its own run."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from hhstream.batch.kernels import MemberGenerator
from hhstream.batch.layout import Layout
from hhstream.batch.members import Floats, Indices, cells_of, split_by
from hhstream.batch.streams import Members, MemberStream
from hhstream.batch.variation import Effect, value_at
from hhstream.config import schema
from hhstream.config.arithmetic import with_parameters
from hhstream.config.document import Document
from hhstream.config.loading import Model, validate
from hhstream.config.places import Place
from hhstream.ir.records import Array
from hhstream.kernels.tasks import Task
from hhstream.network.inputs.attaching import add_input
from hhstream.network.inputs.random import RandomInput, Site, noise, poisson, tick_within
from hhstream.network.parts import Input, Population, shown_name
from hhstream.network.randomness import Stream
from hhstream.network.values import select_cells


@dataclass(frozen=True)
class MemberNoise(RandomInput):
    """A random input whose cells each draw with their member's key, and by their number within that member."""

    inner: RandomInput
    keys: Array
    numbers: Indices

    def task(self, site: Site) -> Task:
        shared = site.generator
        site.generator = MemberGenerator(
            **vars(shared), keys=site.spread(self.keys, np.uint64), numbers=site.spread(self.numbers, np.uint32)
        )
        return self.inner.task(site)

    def weights_into(self, synapse: str) -> Array | float:
        return self.inner.weights_into(synapse)


def with_own_noise(source: Input, holder: Population, members: Members, layout: Layout, serial: int = 0) -> Input:
    """Return an input as its members need it. `serial` tells apart inputs that stand for the same one of the config."""
    if not isinstance(source, RandomInput):
        return source
    entries = np.arange(holder.size) if source.cells is None else source.cells
    member_of = np.maximum(layout.members_of(holder, entries), 0)
    numbers = entries - member_of * (holder.size // len(members)) if source.counters is None else source.counters
    keys = np.zeros(len(members), np.int64)
    for group in members.table.groups(members.seed_names, np.unique(member_of)):
        keys[group] = Stream((members.seed(group[0]), *members.purposes[source.key][1:])).key
    return MemberNoise(
        cells=source.cells,
        start=source.start,
        stop=source.stop,
        place=source.place,
        key=source.key ^ serial,  # here it only names the input's state
        interval=source.interval,
        port=source.port,
        inner=source,
        keys=keys[member_of].view(np.uint64),
        numbers=numbers,
    )


def section_of(member: int, members: Members, model: type[Model], place: Place) -> Model:
    """Read one input or population of the config again, with a member's own values."""
    section = Document(value_at(members.template.document.data, place.path), {(): place.origin})
    with with_parameters(members.parameters_of(member)):
        return validate(model, section)


def _own_ticks(source: Input, count: int) -> Floats | None:
    """Return the tick that each of `count` members' own runs gives a random input, unless all have the same.

    It follows from a member's fastest cell.
    """
    if isinstance(source, noise.Input) and np.ndim(source.tau):
        longest = source.tau.reshape(count, -1).min(axis=1, initial=np.inf) / noise._TICKS_PER_TAU
    elif isinstance(source, poisson.Input) and np.ndim(source.rate):
        longest = poisson._MOST_EVENTS_PER_TICK / source.rate.reshape(count, -1).max(axis=1, initial=1e-9)
    else:
        return None
    if tick_within(longest.min()) == tick_within(longest.max()):
        return None
    return np.array([tick_within(time) for time in longest.tolist()])


@dataclass
class StackedInput:
    """One input of the config, into one Population. `sweep` is the only one in which it acts, if there is such."""

    spec: schema.Input
    target: Population
    stream: MemberStream
    place: Place
    sweep: int | None
    layout: Layout
    built: list[tuple[str, Input]] | None = None  # with the name of the Population or the pool that holds each

    @property
    def varies(self) -> bool:
        variation = self.stream.members.variation
        return bool(variation.sites_under(self.place.path) or variation.sites_under((self.target.place / "area").path))

    def _attached(self, spec: schema.Input, stream: MemberStream) -> list[tuple[Population, Input]]:
        """Attach an input in the ordinary way, and take it off again."""
        target = self.target
        holders = [pool.population for pool in target.branched.forest.pools] if target.branched else [target]
        lengths = [len(holder.inputs) for holder in holders]
        try:
            add_input(spec, target, stream, self.place, stream.members.template.run.dt)
            return [(holder, x) for holder, first in zip(holders, lengths, strict=True) for x in holder.inputs[first:]]
        finally:
            for holder, length in zip(holders, lengths, strict=True):
                del holder.inputs[length:]

    def _build_for(self, spec: schema.Input, stream: MemberStream) -> list[tuple[Population, Input]]:
        count, name = len(stream.members), shown_name(self.target.name)
        size = self.layout.network.size_of(name) // count
        cells = select_cells(spec.cells, size, name, self.place / "cells")
        if cells is not None or len(stream.chosen) < count:
            cells = cells_of(stream.chosen, size, np.arange(size) if cells is None else cells)
        built = self._attached(spec.model_copy(update={"cells": cells}), stream)
        all_ticks = [_own_ticks(source, len(stream.chosen)) for _, source in built]
        groups = split_by([ticks for ticks in all_ticks if ticks is not None], stream.chosen)
        if len(groups) == 1:
            return built
        return [each for group in groups for each in self._build_for(spec, replace(stream, chosen=group))]

    def build(self) -> None:
        """Members that differ in the input's timing get an input for each timing. Others share one."""
        members = self.stream.members
        timing = members.variation.names_under(self.place.path, Effect.TIMING)
        built = []
        for group in members.table.groups(timing, members_of_sweep(members, self.sweep)):
            spec, stream = self.spec, replace(self.stream, chosen=group)
            if timing:
                spec = section_of(group[0], members, schema.Input, self.place)
                stream = replace(stream, own_parameters=members.parameters_of(group[0]))
            built += self._build_for(spec, stream)
        self.built = [
            (holder.name, with_own_noise(source, holder, members, self.layout, serial))
            for serial, (holder, source) in enumerate(built)
        ]


def members_of_sweep(members: Members, sweep: int | None) -> Indices:
    return members.all if sweep is None else cast(Indices, np.flatnonzero(members.table.sweeps == sweep))
