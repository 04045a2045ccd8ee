"""From a config's inputs to drives, noise and Poisson trains on each population."""

import itertools
import math
from typing import Any

import numpy as np

from hhstream.config import schema, units
from hhstream.config.fields import AnyValue
from hhstream.config.places import Place
from hhstream.config.tables import Table
from hhstream.model.diagram import INJECTED
from hhstream.model.parsing import parse_expression
from hhstream.model.singularities import remove_singularities
from hhstream.network.arrays import HDF5_SUFFIXES, open_array, spool_table
from hhstream.network.parts import Drive, Input, Population
from hhstream.network.random_inputs import random_input_class
from hhstream.network.randomness import Stream
from hhstream.network.signals import TIME, Formula, Sampled, Signal
from hhstream.network.values import Numbers, Values, part_of, select_cells


def _sampled(spec: schema.Samples, place: Place) -> tuple[Sampled, units.Unit | None]:
    path = (place / "samples").file(spec.samples)
    if path.suffix.lower() in (".npy", *HDF5_SUFFIXES):
        if spec.every is None:
            raise place.error(f"{path.name} has no time column, so say how far apart its samples are with 'every'")
        return Sampled.evenly(open_array(path, spec.dataset, place), spec.every), spec.unit
    if misplaced := spec.given("every", "dataset"):
        raise (place / misplaced[0]).error("is for .npy and HDF5 files. A CSV file has a time column instead")
    table = Table(path)
    time = table.require("time", "t", "times")
    others = [index for index in table.value_columns() if index != time]
    column_units = {table.unit(index, spec.unit) for index in others}
    if len(column_units) != 1:
        raise table.error(None, "expected the time, and one or more columns of values that share one unit")
    time_unit, rows = table.unit(time, time=True), spool_table(table, [time, *others])

    def times(start: int, stop: int) -> Any:
        return units.convert(rows.rows(start, stop)[:, 0], time_unit, units.MS)

    with place.blame():
        return Sampled(rows.length, len(others), times, lambda *span: rows.rows(*span)[:, 1:]), column_units.pop()


class _InputBuilder:
    def __init__(self, spec: schema.Input, target: Population, stream: Stream, place: Place) -> None:
        self.spec, self.target, self.stream, self.place = spec, target, stream, place
        self.cells = select_cells(spec.cells, target.size, target.name, place / "cells")
        self.count = target.size if self.cells is None else len(self.cells)
        self.area = target.area if self.cells is None else part_of(target.area, self.cells)
        self.window = (spec.start, math.inf if spec.stop is None else spec.stop)
        self.common = {"cells": self.cells, "start": spec.start, "stop": self.window[1], "place": place}
        self.common["key"] = stream.key

    def numbers(self, value: AnyValue, unit: units.Unit, place: Place, sign: str = "any") -> Numbers:
        return Values(value, unit, place, sign).for_cells(self.count, self.stream / place.path[-1], self.area)

    def drive(self, port: str, written: schema.AnySignal, unit: units.Unit, place: Place) -> Drive:
        (start, stop), signal = self.window, Signal()
        if isinstance(written, schema.TimeExpression):
            with (place / "expression").blame():
                expr = parse_expression(written.expression, ["t"], lambda _: TIME)
            signal, given = Formula(remove_singularities(expr), place / "expression"), written.unit
        elif isinstance(written, schema.Samples):
            signal, given = _sampled(written, place)
            start, stop = max(start, signal.start), min(stop, signal.stop)
            if signal.columns not in (1, self.count):
                raise place.error(
                    f"{written.samples} has {signal.columns} columns of values for {self.count} cells. "
                    "Give one column for all, or one for each, with time on the first axis"
                )
        else:
            known = self.target.diagram.parameters.get(port)
            scale = self.numbers(written, unit, place, known.sign if known else "any")
            return Drive(self.cells, start, stop, self.place, port, signal, scale)
        with (place / "unit").blame():
            scale = units.convert(1.0, given, unit if unit.name else units.working_unit(given), self.area)
        return Drive(self.cells, start, stop, self.place, port, signal, scale)

    def build(self) -> Input:
        spec, place = self.spec, self.place
        if spec.is_random:
            return random_input_class(spec.kind).read(getattr(spec, spec.kind), self, place / spec.kind)
        if spec.current is not None:
            return self.drive(INJECTED, spec.current, units.CURRENT, place / "current")
        assert spec.parameter is not None and spec.value is not None
        return self.drive(
            spec.parameter, spec.value, self.target.diagram.parameters[spec.parameter].unit, place / "value"
        )


def build_input(spec: schema.Input, target: Population, stream: Stream, place: Place) -> Input:
    return _InputBuilder(spec, target, stream, place).build()


def refuse_overlap(first: Input, second: Input) -> None:
    """Two values cannot replace one parameter of one cell at the same time."""
    if not (isinstance(first, Drive) and isinstance(second, Drive) and first.port == second.port != INJECTED):
        return
    together = min(first.stop, second.stop) - max(first.start, second.start) > 1e-9
    if together and (first.cells is None or second.cells is None or np.isin(first.cells, second.cells).any()):
        raise second.place.error(
            f"this sets '{first.port}' while the input at {first.place} does too. "
            "Keep them apart with start, stop or cells"
        )


def refuse_overlaps(inputs: list[Input]) -> None:
    drives = [each for each in inputs if isinstance(each, Drive) and each.port != INJECTED]
    for pair in itertools.combinations(drives, 2):
        refuse_overlap(*pair)
