"""From a config's expressions, samples and pulses to signals."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from hhstream.config import schema, units
from hhstream.config.places import Place
from hhstream.config.tables import CsvTable
from hhstream.formats.arrays import HDF5_SUFFIXES, RowReader, open_array, spool_table
from hhstream.model.scope import Scope, Shared
from hhstream.model.symbolic.expression import Expr
from hhstream.network.inputs.signal_units import is_in_hertz, with_values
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


def _from_array(spec: schema.Samples, path: Path | None, place: Place) -> Sampled:
    """Read evenly spaced samples, from the file at `path` or else from the array in the config."""
    if spec.every is None:
        name = path.name if path else "an array"
        raise place.error(f"{name} has no time column, so say how far apart its samples are with 'every'")
    if path:
        return Sampled.evenly(open_array(path, spec.dataset, place), spec.every)
    array = spec.samples
    assert isinstance(array, np.ndarray)
    if not array.size:
        raise (place / "samples").error("there are no samples here")
    return Sampled.evenly(RowReader(str(place), array.shape, lambda start, stop: array[start:stop]), spec.every)


def _columns(table: CsvTable, spec: schema.Samples) -> tuple[int, list[int], units.Unit | None]:
    """Return a table's column of times, its columns of values, and the unit of those."""
    time = table.require("time", "t", "times")
    others = [index for index in table.value_columns() if index != time]
    column_units = {table.unit(index, spec.unit) for index in others}
    if len(column_units) != 1:
        raise table.error(None, "expected the time, and one or more columns of values that share one unit")
    return time, others, column_units.pop()


def _sampled(spec: schema.Samples, place: Place) -> tuple[Sampled, units.Unit | None]:
    """Return the samples, which are read as the run goes, and their unit."""
    path = (place / "samples").file(spec.samples) if isinstance(spec.samples, str) else None
    if path is None or path.suffix.lower() in (".npy", *HDF5_SUFFIXES):
        return _from_array(spec, path, place), spec.unit
    if misplaced := spec.given("every", "dataset"):
        raise (place / misplaced[0]).error("is for .npy and HDF5 files. A CSV file has a time column instead")
    table = CsvTable(path)
    time, others, unit = _columns(table, spec)
    time_unit = table.unit(time, time=True)
    rows = spool_table(table, [time, *others])

    def times(start: int, stop: int) -> Floats:
        return units.convert(rows.rows(start, stop)[:, 0], time_unit, units.MS)

    with place.blame():
        return Sampled(rows.length, len(others), times, lambda *span: rows.rows(*span)[:, 1:]), unit


def _read_formula(spec: schema.TimeExpression, place: Place, shared: Shared) -> tuple[Expr, Scope]:
    """Return an expression of time, and the scope that knows its parameters."""
    scope = Scope(shared)
    scope.declare("t", place, TIME)
    return scope.parse(spec.expression, place / "expression"), scope


def _formula(spec: schema.TimeExpression, wanted: units.Unit, place: Place, setting: Setting) -> Course:
    """Read an expression of time, for something that the cells see in the unit `wanted`."""
    at, area = place / "expression", setting.recipients.area
    expr, scope = _read_formula(spec, place, setting.shared)
    if not wanted.name:  # a parameter with no unit of its own takes the usual one for what is given
        wanted = units.working_unit(spec.unit)
    with (place / "unit").blame():
        units.convert(1.0, spec.unit, wanted, area)
    parameters = {name: known.default for name, known in scope.parameters.items()}
    try:
        with at.blame():
            expr, scale = with_values(
                expr, parameters, own=spec.unit or wanted, wanted=wanted, area=area, texts=scope.parsed, place=at
            )
    except ArithmeticError:
        raise at.error("is not finite with these parameters") from None
    return Course(*setting.window, Formula(expr, at), scale)


def _pulses(spec: schema.Pulses, unit: units.Unit, sign: str, place: Place, setting: Setting) -> Course:
    if spec.period < _SHORTEST_PERIOD:
        raise (place / "period").error(f"must be at least {_SHORTEST_PERIOD:g} ms")
    start, stop = setting.window
    if spec.count is not None:
        stop = min(stop, start + spec.count * spec.period)
    amplitude = Values(spec.amplitude, unit, place / "amplitude", sign).for_each(setting.recipients, setting.stream)
    return Course(start, stop, Pulses(start, spec.width, spec.period), amplitude)


def _samples(spec: schema.Samples, unit: units.Unit, place: Place, setting: Setting) -> Course:
    recipients = setting.recipients
    signal, given = _sampled(spec, place)
    if signal.columns not in (1, recipients.count):
        name = spec.samples if isinstance(spec.samples, str) else "the array"
        raise place.error(
            f"{name} has {signal.columns} columns of values for {recipients.count} cells. "
            "Give one column for all, or one for each, with time on the first axis"
        )
    is_one_to_one = recipients.cells is None or np.array_equal(recipients.cells, np.arange(signal.columns))
    if signal.columns > 1 and not is_one_to_one:
        raise place.error("samples with a column for each cell act on one compartment. Name one place under 'at'")
    with (place / "unit").blame():
        scale = units.convert(1.0, given, unit if unit.name else units.working_unit(given), recipients.area)
    start, stop = setting.window
    return Course(max(start, signal.start), min(stop, signal.stop), signal, scale)


def unit_of_signal(
    written: schema.Pulses | schema.TimeExpression | schema.Samples, place: Place, shared: Shared
) -> units.Unit:
    """Return the unit in which cells see a signal that drives a parameter with no unit of its own."""
    if isinstance(written, schema.Pulses):
        return Values(written.amplitude, units.PLAIN, place / "pulses" / "amplitude").unit
    if written.unit:
        return units.working_unit(written.unit)
    if isinstance(written, schema.TimeExpression):
        formula, scope = _read_formula(written, place, shared)
        known_units = {name: known.unit for name, known in scope.parameters.items()}
        return units.HZ if is_in_hertz(formula, known_units) else units.PLAIN
    path = (place / "samples").file(written.samples) if isinstance(written.samples, str) else None
    if path is None or path.suffix.lower() in (".npy", *HDF5_SUFFIXES):
        return units.PLAIN
    return units.working_unit(_columns(CsvTable(path), written)[2])


def read_course(written: schema.AnySignal, unit: units.Unit, sign: str, place: Place, setting: Setting) -> Course:
    """Read a value that may change in time, and that the cells see in `unit`. `sign` is as for `Values`."""
    if isinstance(written, schema.Pulses):
        return _pulses(written, unit, sign, place / "pulses", setting)
    if isinstance(written, schema.TimeExpression):
        return _formula(written, unit, place, setting)
    if isinstance(written, schema.Samples):
        return _samples(written, unit, place, setting)
    constant = Values(written, unit, place, sign).for_each(setting.recipients, setting.stream)
    return Course(*setting.window, Signal(), constant)
