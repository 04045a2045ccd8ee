"""The spikes of PyNN's sources."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from hhstream.network.cells.spike_sources import GivenTrains, PoissonTrains, Spikes
from hhstream.network.parts import Trains
from hhstream.network.randomness import Stream
from hhstream.quadrature import Floats, in_steps

if TYPE_CHECKING:
    from hhstream.pynn.populations import Population

_INTERVALS_AT_ONCE = 64  # part of what a seed means, so it can never change


class _Renewal:
    """Trains whose intervals are independent. `intervals(cell, shares)` inverts their distribution function."""

    def __init__(
        self, intervals: Callable[[int, Floats], Floats], starts: Floats, rates: Floats, stream: Stream
    ) -> None:
        if not np.all(np.isfinite(rates)):  # its intervals would be 0, and never reach the end of the run
            raise ValueError("the rate of a spike source has to be finite")
        self.intervals = intervals
        self.rates = rates
        self.density = float(rates.sum())
        self.draws = [(stream / cell).open() for cell in range(len(starts))]
        self.reached = np.where(rates > 0, starts, np.inf)  # the last spike that each cell has drawn
        self.times: NDArray[np.float64] = np.empty(0)
        self.cells: NDArray[np.int64] = np.arange(0)

    def between(self, start: float, stop: float) -> Spikes:
        """Return the spikes from `start` up to `stop` ms, drawing further intervals for the cells that need them."""
        times = [self.times]
        cells = [self.cells]
        for cell in np.flatnonzero(self.reached < stop):
            while self.reached[cell] < stop:
                shares = self.draws[cell].uniform(_INTERVALS_AT_ONCE)
                times.append(self.reached[cell] + np.cumsum(self.intervals(cell, shares)))
                cells.append(np.full(_INTERVALS_AT_ONCE, cell))
                self.reached[cell] = times[-1][-1]
        if len(times) > 1:
            joined = np.concatenate(times)
            order = np.argsort(joined, kind="stable")
            self.times = joined[order]
            self.cells = np.concatenate(cells)[order]
        part = slice(*np.searchsorted(self.times, [start, stop]))
        return self.times[part], self.cells[part]

    def most_within(self, time: float) -> int:
        return int(4 * time * self.rates.max()) + 30


@dataclass(frozen=True)
class _Wrapped:
    trains: Trains

    @property
    def density(self) -> float:
        return self.trains.density

    def most_within(self, time: float) -> int:
        return self.trains.most_within(time)


@dataclass(frozen=True)
class _Windowed(_Wrapped):
    """Trains that are silent outside each cell's own time window."""

    start: Floats
    stop: Floats

    def between(self, start: float, stop: float) -> Spikes:
        times, cells = self.trains.between(start, stop)
        keep = (times >= self.start[cells]) & (times < self.stop[cells])
        return times[keep], cells[keep]


@dataclass(frozen=True)
class Late(_Wrapped):
    """Trains one step later. The engine delivers a source's spikes a step ahead, so with delays one step
    shorter to match, nothing beyond the present is in flight when a script changes the source."""

    dt: float
    edge: float  # ms; a spike here is new, and must not fall in the step that was already delivered
    delivered: NDArray[np.int64]  # the cells whose spike at `edge` is not new

    def _shifted(self, times: NDArray[np.float64], cells: NDArray[np.int64]) -> NDArray[np.float64]:
        new = (np.abs(times - self.edge) < 1e-7 * self.dt) & ~np.isin(cells, self.delivered)
        return times + self.dt * np.where(new, 1 + 1e-6, 1)

    def between(self, start: float, stop: float) -> Spikes:
        times, cells = self.trains.between(start - self.dt, stop - self.dt)
        times = self._shifted(times, cells)
        order = np.argsort(times, kind="stable")
        return times[order], cells[order]

    def sent(self, first: int, last: int) -> Spikes:
        """Return, at their own times, the spikes that the engine delivers from step `first` up to step `last`."""
        times, cells = self.trains.between((first - 1) * self.dt, (last + 1) * self.dt)
        late = in_steps(self._shifted(times, cells), self.dt)
        keep = (late > first + 1) & (late <= last + 1)
        return times[keep], cells[keep]


def _random_trains(values: dict[str, Floats], stream: Stream) -> Trains:
    """Return gamma, refractory Poisson or plain Poisson trains, as the parameters call for. Rates are in Hz."""
    if "beta" in values:
        from scipy.special import gammaincinv

        alpha = values["alpha"]
        beta = values["beta"] / 1000
        return _Renewal(
            intervals=lambda cell, shares: gammaincinv(alpha[cell], shares) / beta[cell],
            starts=values["start"],
            rates=beta / alpha,
            stream=stream,
        )
    if "tau_refrac" in values:
        rates = values["rate"] / 1000
        dead = values["tau_refrac"]
        if np.any(rates * dead >= 1):
            raise ValueError("a SpikeSourcePoissonRefractory cannot fire faster than once in each tau_refrac")
        return _Renewal(
            intervals=lambda cell, shares: dead[cell] - (1 / rates[cell] - dead[cell]) * np.log(shares),
            starts=values["start"],
            rates=rates,
            stream=stream,
        )
    return PoissonTrains(values["rate"], len(values["rate"]), stream)


def trains_of(population: "Population", stream: Stream) -> Trains:
    """Return the trains of a population of spike sources: its given times, or random ones within its windows."""
    values = population.values
    if "spike_times" not in values:
        trains = _random_trains(values, stream / population.name)
        return _Windowed(trains, start=values["start"], stop=values["start"] + values["duration"])
    times = [np.asarray(train.value, float).ravel() for train in values["spike_times"]]
    cells = np.repeat(np.arange(population.size), [len(train) for train in times])
    return GivenTrains(np.concatenate(times), cells)
