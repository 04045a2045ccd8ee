"""From a config's inputs to drives, clamps and random inputs on each population."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhstream.config import schema, units
from hhstream.config.fields import AnyValue
from hhstream.config.places import Place
from hhstream.model.diagram import CLAMP_ON, CLAMP_RESISTANCE, CLAMP_VOLTAGE, INJECTED
from hhstream.morphology.shape import Indices
from hhstream.network.cells.rosters import reaches_a_point_cell
from hhstream.network.copies import StreamOfCopies
from hhstream.network.forest.cells import groups_of
from hhstream.network.forest.pools import ABSENT, Pool
from hhstream.network.forest.population import Branched
from hhstream.network.inputs.random import random_input_class
from hhstream.network.inputs.signal_reading import Setting, read_course
from hhstream.network.inputs.signals import Signal
from hhstream.network.parts import Drive, Input, Population, shown_name
from hhstream.network.randomness import Stream
from hhstream.network.values import Numbers, Recipients, Values, as_one_number, select_cells

_KILOHM_CM2 = 1e-5  # in a MOhm um2


class _InputBuilder:
    """Reads one input, for the entries `cells` of `target`."""

    def __init__(
        self,
        spec: schema.Input,
        target: Population,
        cells: NDArray[np.int64] | None,
        setting: Setting,
        place: Place,
        dt: float,
    ) -> None:
        self.spec = spec
        self.target = target
        self.cells = cells
        self.setting = setting
        self.place = place
        self.dt = dt
        self.port = spec.parameter or INJECTED
        self.unit = target.diagram.parameters[spec.parameter].unit if spec.parameter else units.CURRENT
        self.common = {"cells": cells, "start": spec.start, "stop": setting.window[1], "place": place}
        self.common["key"] = setting.stream.key

    def numbers(self, value: AnyValue, unit: units.Unit, place: Place, sign: str = "any") -> Numbers:
        return Values(value, unit, place, sign).for_each(self.setting.recipients, self.setting.stream / place.path[-1])

    def drive(self, port: str, written: schema.AnySignal, unit: units.Unit, place: Place) -> Drive:
        known = self.target.diagram.parameters.get(port)
        setting = self.setting
        stream = setting.stream / place.path[-1]
        read = stream.course_for if isinstance(stream, StreamOfCopies) else read_course
        course = read(written, unit, known.sign if known else "any", place, setting._replace(stream=stream))
        return Drive(
            cells=self.cells,
            start=course.start,
            stop=course.stop,
            place=self.place,
            port=port,
            signal=course.signal,
            scale=course.scale,
        )

    def clamp(self, spec: schema.Clamp, place: Place) -> list[Input]:
        command = self.drive(CLAMP_VOLTAGE, spec.voltage, units.MV, place / "voltage")
        resistance = self.numbers(spec.resistance, units.MEGAOHM, place / "resistance", "non-negative")
        area = self.setting.recipients.area
        if area is None and np.any(resistance):
            raise (place / "resistance").error(
                "is for a whole cell, so the population needs an area, such as 'area: 1000 um2'"
            )
        resistance = resistance * area * _KILOHM_CM2 if np.any(resistance) else 0.0
        steady = replace(command, signal=Signal())
        return [
            replace(steady, port=CLAMP_ON, scale=1.0),
            command,
            replace(steady, port=CLAMP_RESISTANCE, scale=resistance),
        ]

    def build(self) -> list[Input]:
        spec = self.spec
        place = self.place
        if spec.is_random:
            return [random_input_class(spec.kind).read(getattr(spec, spec.kind), self, place / spec.kind)]
        if spec.clamp is not None:
            return self.clamp(spec.clamp, place / "clamp")
        key = "current" if spec.current is not None else "value"
        return [self.drive(self.port, getattr(spec, key), self.unit, place / key)]


class _Target(NamedTuple):
    """Some of what an input reaches, with the pools that step it. `numbers` count it for its noise."""

    recipients: Recipients
    holders: list[tuple[Population, NDArray[np.int64] | None]]  # each with its entries; ABSENT where it has none
    numbers: NDArray[np.int64] | None = None


def chosen_cells(spec: schema.Input, target: Population, place: Place) -> tuple[Indices, Indices, int]:
    """Return the cells of a Population that an input picks, their positions among all that it picks, and its count."""
    size = target.members.whole_size if target.members else target.size
    picked = select_cells(spec.cells, size, shown_name(target.name), place / "cells")
    picked = np.arange(size) if picked is None else picked
    own = target.members.own_numbers(picked) if target.members else picked
    return own[own >= 0], np.flatnonzero(own >= 0), len(picked)


def _point_targets(spec: schema.Input, target: Population, place: Place) -> Iterator[_Target]:
    if target.members is None:
        cells = select_cells(spec.cells, target.size, target.name, place / "cells")
        yield _Target(target.recipients() if cells is None else target.recipients().part(cells), [(target, cells)])
    elif reaches_a_point_cell(spec.at):
        own, positions, count = chosen_cells(spec, target, place)
        recipients = replace(target.recipients().part(own), count=count, cells=positions)
        yield _Target(recipients, [(target, own)])


def _pools_for(spec: schema.Input, branched: Branched) -> list[Pool]:
    """Return the pools whose instances an input may act on."""
    pools = branched.forest.pools
    if spec.poisson:
        return [pool for pool in pools if spec.poisson.synapse in pool.population.diagram.receptors]
    port = CLAMP_ON if spec.clamp else spec.parameter or INJECTED
    return [pool for pool in pools if port in pool.population.wiring.driven]


def _branched_targets(spec: schema.Input, target: Population, branched: Branched, place: Place) -> Iterator[_Target]:
    """A value in nA is shared out by area over each of the places that `at` lists."""
    cells = branched.cells
    values = branched.values
    own, positions, count = chosen_cells(spec, target, place)
    if values.are_points and not reaches_a_point_cell(spec.at):
        return
    for at in [None] if values.are_points else spec.at or [None]:
        places = cells.find(at and [at], place / "at")
        ids, picks = cells.on_cells(places, own)
        of_ids, rows = cells.cells_and_rows(ids)
        recipients = replace(values.recipients(of_ids, rows), count=count, cells=positions[picks])
        if not values.are_points:
            anatomies = np.repeat(np.arange(len(cells.shapes)), np.diff(places.starts))
            totals = np.bincount(anatomies, cells.areas[places.rows], len(cells.shapes))
            recipients = replace(recipients, area=as_one_number(totals[cells.anatomy_of[of_ids]]))
        holders, numbers = branched.holders.find(ids) if spec.is_random else (np.zeros_like(ids), ids)
        for _, inside in groups_of(holders):
            pools = [
                (pool.population, pool.entries_at(branched.first_id + ids[inside]))
                for pool in _pools_for(spec, branched)
            ]
            yield _Target(recipients.part(inside), list(pools), numbers[inside])


def targets_of(spec: schema.Input, target: Population, place: Place) -> Iterator[_Target]:
    """Yield what an input reaches in one Population of cells."""
    if target.branched:
        return _branched_targets(spec, target, target.branched, place)
    return _point_targets(spec, target, place)


def add_input(spec: schema.Input, target: Population, stream: Stream, place: Place, dt: float) -> None:
    """Attach an input to one Population of cells, or to the pools of their forest."""
    window = (spec.start, math.inf if spec.stop is None else spec.stop)
    shared = (target.branched or target).wiring.shared
    own_stream = stream / target.name if target.members else stream
    for number, (recipients, holders, numbers) in enumerate(targets_of(spec, target, place)):
        for holder, cells in holders:
            builder = _InputBuilder(
                spec=spec,
                target=holder,
                cells=cells,
                setting=Setting(recipients, window, stream, shared),
                place=place,
                dt=dt,
            )
            # The compartments of a cell share its drawn values, but each has its own noise.
            builder.common["key"] = (own_stream / number if number else own_stream).key
            builder.common["counters"] = numbers
            built = builder.build()
            if cells is None or (cells != ABSENT).any():
                holder.inputs += built


def refuse_overlap(first: Input, second: Input) -> None:
    """Two values cannot replace one parameter of one cell at the same time, and two clamps cannot hold it."""
    if not (isinstance(first, Drive) and isinstance(second, Drive) and first.port == second.port != INJECTED):
        return
    together = min(first.stop, second.stop) - max(first.start, second.start) > 1e-9
    if together and (
        first.cells is None or second.cells is None or np.isin(first.cells, second.cells[second.cells != ABSENT]).any()
    ):
        action = "clamps a cell" if first.port == CLAMP_ON else f"sets '{first.port}'"
        raise second.place.error(
            f"this {action} while the input at {first.place} does too. Keep them apart with start, stop or cells"
        )


def refuse_overlaps(inputs: list[Input]) -> None:
    drives = [each for each in inputs if isinstance(each, Drive) and each.port != INJECTED]
    for pair in itertools.combinations(drives, 2):
        refuse_overlap(*pair)
