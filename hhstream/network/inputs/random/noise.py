"""Ornstein-Uhlenbeck noise: exact at each tick of its own clock, and held until the next."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hhstream.config import schema, units
from hhstream.config.places import Place
from hhstream.ir.language import fma, real
from hhstream.ir.tracing import kernel
from hhstream.kernels.randomness import TICK, RandomTask, Ticks
from hhstream.kernels.spread import Spread
from hhstream.kernels.tasks import GROUP, Row, Task
from hhstream.model.diagram import INJECTED
from hhstream.network.inputs.random import Needs, RandomInput, Reader, Site, moments_of, tick_within
from hhstream.network.values import Numbers

_TICKS_PER_TAU = 4  # at least; part of what a seed means, so it can never change
_SHORTEST_TAU = 1e-4  # ms


@dataclass
class AddNoise(RandomTask):
    ticks: Ticks
    process: Row  # with unit variance
    leak: Spread  # what a tick adds to it, as a share of its value
    kick: Spread  # and times a normal deviate
    mean: Spread
    sd: Spread
    least: Spread | None
    ports: dict[str, Row]

    @kernel
    def run(self, step: int, offset: int) -> None:
        """Move the process on at each tick in this step, and add  max(mean + sd × process, least)  to the input."""
        generator, process = self.generator, self.process
        for part in self.ticks.overlaps(offset):
            starts = part.left == self.ticks.start  # then the process begins in its stationary state
            if starts or part.left & (TICK - 1) == 0:
                for cell, deviate in generator.normals(part.tick):
                    moved = process[cell] + fma(self.kick[cell], deviate, self.leak[cell] * process[cell])
                    process[cell] = deviate if starts else moved
            moments = moments_of(part)
            for cell in generator.cells.vectors(GROUP, generator.first, generator.stop):
                value = fma(self.sd[cell], real(process[cell]), self.mean[cell])
                if self.least is not None:
                    value = max(value, self.least[cell])
                for tap, port in self.ports.items():
                    port[cell] = fma(value, moments[tap], port[cell])


@dataclass(frozen=True)
class Input(RandomInput):
    mean: Numbers
    sd: Numbers
    tau: Numbers
    least: Numbers | None

    @staticmethod
    def needs(spec: schema.Noise) -> Needs:
        return Needs(port=INJECTED)

    @classmethod
    def read(cls, spec: schema.Noise, reader: Reader, place: Place) -> Self:
        mean = reader.numbers(spec.mean, reader.unit, place / "mean")
        sd = reader.numbers(spec.sd, reader.unit, place / "sd", "non-negative")
        tau = reader.numbers(spec.tau, units.MS, place / "tau", "positive")
        shortest = float(np.min(tau, initial=np.inf))
        if shortest < _SHORTEST_TAU:
            raise (place / "tau").error(f"must be at least {_SHORTEST_TAU:g} ms")
        least = None if spec.min is None else reader.numbers(spec.min, reader.unit, place / "min")
        interval = tick_within(shortest / _TICKS_PER_TAU)
        return cls(**reader.common, interval=interval, port=reader.port, mean=mean, sd=sd, tau=tau, least=least)

    def task(self, site: Site) -> Task:
        """A tick takes the process from x to  x exp(-z) + sqrt(1 - exp(-2z)) × a normal deviate,  with z = tick/tau."""
        z = self.interval / self.tau
        leak = site.spread(np.expm1(-z), np.float32)
        kick = site.spread(np.sqrt(-np.expm1(-2 * z)), np.float32)
        mean = site.spread(self.mean, site.real)
        sd = site.spread(self.sd, site.real)
        least = None if self.least is None else site.spread(self.least, site.real)
        return AddNoise(
            generator=site.generator,
            ticks=site.ticks,
            process=site.state(np.float32),
            leak=leak,
            kick=kick,
            mean=mean,
            sd=sd,
            least=least,
            ports=site.ports(),
        )
