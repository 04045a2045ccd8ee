"""The inputs and source spikes of each chunk, worked out on the host for any back end."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from hhstream.ir.records import Array
from hhstream.kernels.feeding import Term
from hhstream.kernels.tasks import GROUP, padded
from hhstream.model.diagram import CLAMP_PORTS, INJECTED
from hhstream.model.symbolic.expression import Symbol
from hhstream.network.inputs.signals import Blend
from hhstream.network.parts import Drive, Input, SpikeSource
from hhstream.network.values import Numbers, part_of
from hhstream.program.events import Events
from hhstream.program.plan import CellPlan
from hhstream.program.state import aligned
from hhstream.quadrature import Floats, Steps, in_steps


class Feeding(NamedTuple):
    """One input of one population over a chunk: a level for all cells at each step, plus terms."""

    level: Floats
    terms: list[Term]


class Reach:
    """The owned cells that an input acts on, and the aligned range that spans them."""

    def __init__(self, source: Input, owned: range) -> None:
        self.entries: slice | NDArray[np.int64] = slice(
            owned.start, owned.stop
        )  # their places in the input's own arrays
        self.cells: slice | NDArray[np.int64] = slice(0, len(owned))  # their places in the range
        self.first = 0
        self.width = padded(len(owned))
        if source.cells is not None:
            self.entries = np.flatnonzero((source.cells >= owned.start) & (source.cells < owned.stop))
            cells = source.cells[self.entries] - owned.start
            self.first = int(cells.min()) // GROUP * GROUP if len(cells) else 0
            self.cells = cells - self.first
            self.width = padded(int(cells.max(initial=-1)) + 1 - self.first)

    def rows(self, values: Floats, dtype: DTypeLike) -> Array:
        """Spread values [rows, 1 or the input's cells] over the range, with zeros for other cells."""
        rows = aligned(len(values) * self.width, dtype).reshape(len(values), self.width)
        with np.errstate(over="ignore"):
            rows[:, self.cells] = values if values.shape[1] == 1 else values[:, self.entries]
        return rows

    def row(self, numbers: Numbers, dtype: DTypeLike) -> Array:
        """Spread one number, or one for each of the input's cells, over the range, as [1, width]."""
        return self.rows(np.reshape(numbers, (1, -1)), dtype)


class Feeder:
    """Makes the feeds of one population."""

    def __init__(self, cell: CellPlan, dt: float, real: np.dtype, wide: np.dtype) -> None:
        self.cell = cell
        self.dt = dt
        self.real = real
        self.wide = wide
        self._amplitudes: dict[int, tuple[Drive, Reach, Array]] = {}
        self._last_scaled: tuple[Drive, Floats, Array] | None = None

    def _prepared(self, drive: Drive) -> tuple[Reach, Array]:
        """Return the cells that a drive reaches, and its amplitude for each of them."""
        if id(drive) not in self._amplitudes:
            reach = Reach(drive, self.cell.population.owned)
            self._amplitudes[id(drive)] = drive, reach, reach.row(drive.scale, self.real)
        return self._amplitudes[id(drive)][1:]

    def _scaled(self, drive: Drive, samples: Floats) -> Array:
        """Return a drive's samples as the kernel reads them. The taps of one chunk share them."""
        last = self._last_scaled
        if last is None or last[0] is not drive or last[1] is not samples:
            scaled = samples if np.all(drive.scale == 1) else samples * drive.scale
            last = self._last_scaled = drive, samples, self._prepared(drive)[0].rows(scaled, self.real)
        return last[2]

    def term(self, first_cell: int, rows: Array, first: Array, weights: Floats) -> Term:
        """Return the term that adds, at step s, the sum over k of weights[s, k] × rows[first[s] + k]."""
        return Term(
            first_cell=first_cell,
            width=rows.shape[1],
            depth=weights.shape[1],
            rows=rows,
            first=first,
            weights=np.ascontiguousarray(weights, self.wide),
        )

    def feed(self, port: Symbol, first: int, count: int) -> Feeding:
        """Return what one input of the cells is over `count` steps from the step `first`.

        A parameter is its own value where no drive replaces it; a current is a plain sum.
        """
        population = self.cell.population
        steps = Steps(first, count, self.dt, port.tap)
        level = np.zeros(count)
        terms: list[Term] = []
        taken: list[Term] = []  # the parameter's own value, and its removal from the cells that a drive reaches
        replaces = port.name not in (INJECTED, *CLAMP_PORTS)
        share_left: float | Floats = float(
            port.tap != "slope"
        )  # of each step, in which no drive replaces the parameter
        base = population.parameters.get(port.name, 0.0)

        def series(first_cell: int, row: Array, weights: Floats) -> Term:
            return self.term(first_cell, row, np.zeros(count, np.int64), weights[:, None])

        for drive in population.inputs:
            if not isinstance(drive, Drive) or drive.port != port.name:
                continue
            low, high = steps.span(drive.start, drive.stop)
            if low >= high:
                continue
            moments = drive.signal.moments(steps, low, high)
            if replaces and port.tap == "slope":
                # A line through a step with an edge in it could overshoot to a value that is not allowed.
                inside = Steps(first, count, self.dt, "whole").coverage(low, high) == 1
                (moments.weights if isinstance(moments, Blend) else moments)[~inside] = 0
            elif replaces and drive.cells is None:
                share_left = share_left - steps.coverage(low, high)
            elif replaces:
                reach = self._prepared(drive)[0]
                own_values = reach.row(part_of(base, drive.cells), self.real)
                taken.append(series(reach.first, own_values, -steps.coverage(low, high)))
            if isinstance(moments, Blend):
                reach = self._prepared(drive)[0]
                terms.append(self.term(reach.first, self._scaled(drive, moments.rows), moments.first, moments.weights))
            elif drive.cells is None and not np.ndim(drive.scale):
                level += drive.scale * moments
            else:
                reach, row = self._prepared(drive)
                terms.append(series(reach.first, row, moments))
        if np.ndim(base):
            everywhere = Reach(Input(None, 0, 0, population.place), population.owned)
            taken.insert(0, series(0, everywhere.row(base, self.real), np.full(count, share_left)))
        else:
            level += base * share_left
        if len(self._amplitudes) > len(population.inputs):  # live inputs come and go
            self._amplitudes = {id(x): self._amplitudes[id(x)] for x in population.inputs if id(x) in self._amplitudes}
        return Feeding(level, taken + terms)


def source_events(source: SpikeSource, first: int, count: int, dt: float) -> Events:
    """Return the spikes that are filed under these steps, one step ahead of their time."""
    times, cells = source.trains.between((first + 0.5) * dt, (first + count + 1.5) * dt)
    when = in_steps(times, dt)
    steps = np.maximum(np.ceil(when).astype(np.int64) - 2, -1)
    keep = (steps >= first) & (steps < first + count)
    return Events((steps[keep] - first).astype(np.int32), (when - steps)[keep], cells[keep].astype(np.int32))
