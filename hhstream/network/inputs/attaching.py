"""From a config's inputs to drives, clamps and random inputs on each population."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hhstream.config import schema, units
from hhstream.config.fields import AnyValue
from hhstream.config.places import Place
from hhstream.model.diagram import CLAMP_ON, CLAMP_RESISTANCE, CLAMP_VOLTAGE, INJECTED
from hhstream.network.copies import StreamOfCopies
from hhstream.network.inputs.random import random_input_class
from hhstream.network.inputs.signal_reading import Setting, read_course
from hhstream.network.inputs.signals import Signal
from hhstream.network.parts import Drive, Input, Population
from hhstream.network.randomness import Stream
from hhstream.network.values import Numbers, Recipients, Values, select_cells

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
        self.spec, self.target, self.cells, self.setting, self.place, self.dt = spec, target, cells, setting, place, dt
        self.port = spec.parameter or INJECTED
        self.unit = target.diagram.parameters[spec.parameter].unit if spec.parameter else units.CURRENT
        self.common = {"cells": cells, "start": spec.start, "stop": setting.window[1], "place": place}
        self.common["key"] = setting.stream.key

    def numbers(self, value: AnyValue, unit: units.Unit, place: Place, sign: str = "any") -> Numbers:
        return Values(value, unit, place, sign).for_each(self.setting.recipients, self.setting.stream / place.path[-1])

    def drive(self, port: str, written: schema.AnySignal, unit: units.Unit, place: Place) -> Drive:
        known, setting = self.target.diagram.parameters.get(port), self.setting
        stream = setting.stream / place.path[-1]
        read = stream.course_for if isinstance(stream, StreamOfCopies) else read_course
        course = read(written, unit, known.sign if known else "any", place, setting._replace(stream=stream))
        return Drive(self.cells, course.start, course.stop, self.place, port, course.signal, course.scale)

    def clamp(self, spec: schema.Clamp, place: Place) -> list[Input]:
        command = self.drive(CLAMP_VOLTAGE, spec.voltage, units.MV, place / "voltage")
        resistance, area = (
            self.numbers(spec.resistance, units.MEGAOHM, place / "resistance", "non-negative"),
            self.setting.recipients.area,
        )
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
        spec, place = self.spec, self.place
        if spec.is_random:
            return [random_input_class(spec.kind).read(getattr(spec, spec.kind), self, place / spec.kind)]
        if spec.clamp is not None:
            return self.clamp(spec.clamp, place / "clamp")
        key = "current" if spec.current is not None else "value"
        return [self.drive(self.port, getattr(spec, key), self.unit, place / key)]


def _targets(
    spec: schema.Input, target: Population, place: Place
) -> Iterator[tuple[Population, NDArray[np.int64] | None, Recipients]]:
    """Yield each population that an input reaches, with its entries there. nA are shared out over a region by area."""
    cells, cable = select_cells(spec.cells, target.size, target.name, place / "cells"), target.cable
    if cable is None:
        yield target, cells, target.recipients() if cells is None else target.recipients().part(cells)
        return
    cells = np.arange(target.size) if cells is None else cells
    for at in spec.at or [None]:
        compartments = cable.shape.locate_all(at and [at], place / "at")
        for holder, own in cable.by_holder(compartments):
            entries = cable.entries(cells[:, None], own).ravel()
            coordinates = holder.recipients().part(entries).coordinates
            area, numbers = float(cable.shape.areas[compartments].sum()), np.repeat(np.arange(len(cells)), len(own))
            yield holder, entries, Recipients(len(cells), area, coordinates, numbers)


def add_input(spec: schema.Input, target: Population, stream: Stream, place: Place, dt: float) -> None:
    window = (spec.start, math.inf if spec.stop is None else spec.stop)
    for number, (holder, cells, recipients) in enumerate(_targets(spec, target, place)):
        builder = _InputBuilder(
            spec, holder, cells, Setting(recipients, window, stream, holder.wiring.shared), place, dt
        )
        if number:  # the compartments of a cell share its drawn values, but each has its own noise
            builder.common["key"] = (stream / number).key
        holder.inputs += builder.build()


def refuse_overlap(first: Input, second: Input) -> None:
    """Two values cannot replace one parameter of one cell at the same time, and two clamps cannot hold it."""
    if not (isinstance(first, Drive) and isinstance(second, Drive) and first.port == second.port != INJECTED):
        return
    together = min(first.stop, second.stop) - max(first.start, second.start) > 1e-9
    if together and (first.cells is None or second.cells is None or np.isin(first.cells, second.cells).any()):
        action = "clamps a cell" if first.port == CLAMP_ON else f"sets '{first.port}'"
        raise second.place.error(
            f"this {action} while the input at {first.place} does too. Keep them apart with start, stop or cells"
        )


def refuse_overlaps(inputs: list[Input]) -> None:
    drives = [each for each in inputs if isinstance(each, Drive) and each.port != INJECTED]
    for pair in itertools.combinations(drives, 2):
        refuse_overlap(*pair)
