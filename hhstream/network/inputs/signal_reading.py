"""From a config's expressions, samples and pulses to signals."""

import math
from typing import NamedTuple

import numpy as np

from hhstream.config import schema, units
from hhstream.config.places import Place
from hhstream.config.tables import CsvTable
from hhstream.formats.arrays import HDF5_SUFFIXES, RowReader, open_array, spool_table
from hhstream.model.diagram import parameter
from hhstream.model.scope import Scope, Shared
from hhstream.model.symbolic.expression import lift, substitute
from hhstream.network.inputs.signals import TIME, Formula, Pulses, Sampled, Signal
from hhstream.network.randomness import Stream
from hhstream.network.values import Numbers, Recipients, Values
from hhstream.quadrature import Floats

_SHORTEST_PERIOD = 1e-3  # ms


class Course(NamedTuple):
    """scale × signal, from `start` up to `stop` ms."""

    start: float
    stop: float
    signal: Signal
    scale: Numbers


class Setting(NamedTuple):
    """Whom a signal is for, from when to when in ms, and what it may draw on."""

    recipients: Recipients
    window: tuple[float, float]
    stream: Stream
    shared: Shared


def _sampled(spec: schema.Samples, place: Place) -> tuple[Sampled, units.Unit | None]:
    path = (place / "samples").file(spec.samples) if isinstance(spec.samples, str) else None
    if path is None or path.suffix.lower() in (".npy", *HDF5_SUFFIXES):
        if spec.every is None:
            name = path.name if path else "an array"
            raise place.error(f"{name} has no time column, so say how far apart its samples are with 'every'")
        if path is None and not spec.samples.size:
            raise (place / "samples").error("there are no samples here")
        given = spec.samples
        array = (
            open_array(path, spec.dataset, place)
            if path
            else RowReader(str(place), given.shape, lambda a, b: given[a:b])
        )
        return Sampled.evenly(array, spec.every), spec.unit
    if misplaced := spec.given("every", "dataset"):
        raise (place / misplaced[0]).error("is for .npy and HDF5 files. A CSV file has a time column instead")
    table = CsvTable(path)
    time = table.require("time", "t", "times")
    others = [index for index in table.value_columns() if index != time]
    column_units = {table.unit(index, spec.unit) for index in others}
    if len(column_units) != 1:
        raise table.error(None, "expected the time, and one or more columns of values that share one unit")
    time_unit, rows = table.unit(time, time=True), spool_table(table, [time, *others])

    def times(start: int, stop: int) -> Floats:
        return units.convert(rows.rows(start, stop)[:, 0], time_unit, units.MS)

    with place.blame():
        return Sampled(rows.length, len(others), times, lambda *span: rows.rows(*span)[:, 1:]), column_units.pop()


def _formula(
    spec: schema.TimeExpression, wanted: units.Unit, shared: Shared, place: Place
) -> tuple[Formula, units.Unit | None]:
    """A parameter that is of the expression's own kind, such as an amplitude in nA, is put in its unit."""
    scope, unit, values = Scope(shared), spec.unit, {}
    scope.declare("t", place, TIME)
    expr = scope.parse(spec.expression, place / "expression")
    given = {name: known.default for name, known in scope.parameters.items()}
    own_kind = [
        x.unit
        for x in given.values()
        if x.unit and units.can_convert(x.unit, wanted) and x.unit.dimension != wanted.dimension
    ]
    unit = unit or next(iter(own_kind), None)
    for name, quantity in given.items():
        is_own_kind = quantity.unit and (unit or wanted).name and units.can_convert(quantity.unit, wanted)
        with (place / "expression").blame():
            values[parameter(name).value] = lift(
                quantity.to((unit or wanted) if is_own_kind else units.working_unit(quantity.unit))
            )
    try:
        return Formula(substitute(expr, values), place / "expression"), unit
    except ArithmeticError:
        raise (place / "expression").error("is not finite with these parameters") from None


def read_course(written: schema.AnySignal, unit: units.Unit, sign: str, place: Place, setting: Setting) -> Course:
    """Read a value that may change in time."""
    recipients, (start, stop), stream, shared = setting
    if isinstance(written, schema.Pulses):
        if written.period < _SHORTEST_PERIOD:
            raise (place / "pulses" / "period").error(f"must be at least {_SHORTEST_PERIOD:g} ms")
        amplitude = Values(written.amplitude, unit, place / "pulses" / "amplitude", sign)
        last = math.inf if written.count is None else start + written.count * written.period
        return Course(
            start, min(stop, last), Pulses(start, written.width, written.period), amplitude.for_each(recipients, stream)
        )
    signal: Signal
    if isinstance(written, schema.TimeExpression):
        signal, given = _formula(written, unit, shared, place)
    elif isinstance(written, schema.Samples):
        signal, given = _sampled(written, place)
        start, stop = max(start, signal.start), min(stop, signal.stop)
        if signal.columns not in (1, recipients.count):
            raise place.error(
                f"{written.samples if isinstance(written.samples, str) else 'the array'} has {signal.columns} columns "
                f"of values for {recipients.count} cells. Give one column for all, or one for each, "
                f"with time on the first axis"
            )
        if (
            signal.columns > 1
            and recipients.cells is not None
            and not np.array_equal(recipients.cells, np.arange(signal.columns))
        ):
            raise place.error("samples with a column for each cell act on one compartment. Name one place under 'at'")
    else:
        return Course(start, stop, Signal(), Values(written, unit, place, sign).for_each(recipients, stream))
    with (place / "unit").blame():
        scale = units.convert(1.0, given, unit if unit.name else units.working_unit(given), recipients.area)
    return Course(start, stop, signal, scale)
