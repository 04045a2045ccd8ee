"""Poisson drive, in continuous time. One random word decides how many spikes a cell gets in a tick, and when."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hhstream.config import schema, units
from hhstream.config.places import Place
from hhstream.ir.language import any_lane, fma, like, real
from hhstream.ir.records import Array
from hhstream.ir.tracing import kernel
from hhstream.ir.values import Integer, Value, cast, target
from hhstream.kernels.randomness import TICK, TICK_BITS, Overlap, RandomTask, Ticks, as_float
from hhstream.kernels.spread import Spread
from hhstream.kernels.tasks import GROUP, Arrivals, Task
from hhstream.network.cells.spike_sources import check_rates
from hhstream.network.inputs.random import Needs, RandomInput, Reader, Site, tick_within
from hhstream.network.values import Numbers

# Both are part of what a seed means, so they can never change.
_MOST_EVENTS_PER_TICK = 2  # on average
_SCRAMBLE = 0xADB4A92D  # multiplying by it gives the next spike's place in a tick


@dataclass
class AddPoisson(RandomTask):
    ticks: Ticks
    odds: Spread  # row k is 2**32 × P(more than k spikes in a tick). The last is zero
    usual_rows: int  # always taking so many keeps a CPU's branches predictable
    weight: Spread
    arrivals: Arrivals

    @kernel
    def spikes(self, cell: Integer, word: Integer, part: Overlap, whole_tick: bool) -> tuple[Value, Value]:
        """Return how many spikes fall in this part of the tick, and the sum of their places in it."""
        skip, span = cast(part.left & (TICK - 1), np.uint32), cast(part.right - part.left, np.uint32)
        # As floats, the spikes are counted up with one masked instruction.
        place, count, lateness = word | 1, like(word, 0.0, np.float32), like(word, 0, np.uint32)
        done, limit = 0, self.usual_rows
        while True:
            for row in range(done, limit):
                place *= _SCRAMBLE
                when, inside = place >> (32 - TICK_BITS), word < self.odds.at(row, cell)
                if not whole_tick:
                    when -= skip
                    inside &= when < span
                count, lateness = count + 1 if inside else count, lateness + when if inside else lateness
            if not any_lane(word < self.odds.at(limit, cell)):
                break
            done, limit = limit, limit + 1
        return count, lateness

    @kernel
    def run(self, step: int, offset: int) -> None:
        """Add the spikes of this step to the arrivals. Each is shared between the step's start and end by its time."""
        slot = self.arrivals.at(offset)
        for part in self.ticks.overlaps(offset):
            to_go, per_part = real(part.of_the_step(part.end - part.left)), real(part.of_the_step(1))
            for cell, word in self.generator.words(part.tick):
                count, lateness = like(word, 0.0, np.float32), like(word, 0, np.uint32)
                if part.right - part.left == TICK:
                    count, lateness = self.spikes(cell, word, part, True)
                else:
                    count, lateness = self.spikes(cell, word, part, False)
                early = fma(as_float(lateness, target().real), -per_part, real(count) * to_go)
                slot.add(cell, self.weight[cell] * early, self.weight[cell] * (real(count) - early))


def _odds(expected: Array) -> Array:
    """Return [k, cells]: 2**32 × P(more than k spikes in a tick), given the `expected` number n for each cell.

    P(k spikes) = exp(-n) n**k / k!.  The rows go on until one rounds to zero for all cells.
    """
    chance = np.exp(-expected)
    rows = [-np.expm1(-expected)]
    while rows[-1].max() >= 2.0**-33:
        chance = chance * expected / len(rows)
        rows.append(np.maximum(rows[-1] - chance, 0))
    return np.round(np.array(rows) * 2.0**32)


@dataclass(frozen=True)
class Input(RandomInput):
    synapse: str
    rate: Numbers  # 1/ms
    weight: Numbers

    @staticmethod
    def needs(spec: schema.PoissonDrive) -> Needs:
        return Needs(synapse=spec.synapse)

    @classmethod
    def read(cls, spec: schema.PoissonDrive, reader: Reader, place: Place) -> Self:
        synapse = next(each for each in reader.target.wiring.incoming if each.name == spec.synapse)
        assert not isinstance(spec.rate, schema.VARYING)  # such a drive is built as spike sources
        rate = check_rates(reader.numbers(spec.rate, units.HZ, place / "rate", "non-negative"), place / "rate") / 1000
        sign = "any" if synapse.spec.current_based else "conductance"
        weight = reader.numbers(spec.weight, synapse.weight_unit, place / "weight", sign)
        interval = tick_within(_MOST_EVENTS_PER_TICK / float(np.max(rate, initial=1e-9)))
        return cls(**reader.common, interval=interval, port=None, synapse=spec.synapse, rate=rate, weight=weight)

    def task(self, site: Site) -> Task:
        odds = _odds(np.atleast_1d(self.rate * self.interval))
        usual_rows = int(np.sum(odds.mean(axis=1) * GROUP > 0.3 * 2**32))
        return AddPoisson(
            generator=site.generator,
            ticks=site.ticks,
            odds=site.spread(odds, np.uint32),
            usual_rows=usual_rows,
            weight=site.spread(self.weight, site.real),
            arrivals=Arrivals(self.synapse),
        )

    def weights_into(self, synapse: str) -> Array | float:
        return self.weight if synapse == self.synapse else 0.0
