"""White noise: one normal deviate for each tick, held until the next.

No fixed clock is fine enough for it, so its tick is the config's own step. A comparison keeps that tick at its
other steps.
"""

import math
from dataclasses import dataclass
from typing import Self

from hhstream.config import schema
from hhstream.config.places import Place
from hhstream.ir.language import fma, real
from hhstream.ir.tracing import kernel
from hhstream.kernels.randomness import RandomTask, Ticks
from hhstream.kernels.spread import Spread
from hhstream.kernels.tasks import Row, Task
from hhstream.model.diagram import INJECTED
from hhstream.network.inputs.random import Needs, RandomInput, Reader, Site, moments_of
from hhstream.network.values import Numbers


@dataclass
class AddWhiteNoise(RandomTask):
    ticks: Ticks
    mean: Spread
    sd: Spread  # of one tick's value
    ports: dict[str, Row]

    @kernel
    def run(self, step: int, offset: int) -> None:
        for part in self.ticks.overlaps(offset):
            moments = moments_of(part)
            for cell, deviate in self.generator.normals(part.tick):
                value = fma(self.sd[cell], real(deviate), self.mean[cell])
                for tap, port in self.ports.items():
                    port[cell] = fma(value, moments[tap], port[cell])


@dataclass(frozen=True)
class Input(RandomInput):
    mean: Numbers
    sd: Numbers  # of the mean over 1 ms

    @staticmethod
    def needs(spec: schema.WhiteNoise) -> Needs:
        return Needs(port=INJECTED)

    @classmethod
    def read(cls, spec: schema.WhiteNoise, reader: Reader, place: Place) -> Self:
        mean = reader.numbers(spec.mean, reader.unit, place / "mean")
        sd = reader.numbers(spec.sd, reader.unit, place / "sd", "non-negative")
        return cls(**reader.common, interval=reader.dt, port=reader.port, mean=mean, sd=sd)

    def task(self, site: Site) -> Task:
        mean, sd = site.spread(self.mean, site.real), site.spread(self.sd / math.sqrt(self.interval), site.real)
        return AddWhiteNoise(site.generator, site.ticks, mean, sd, site.ports())
