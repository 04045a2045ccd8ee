"""The keys of an input: a current, a clamp, noise, Poisson drive or a driven parameter."""

from typing import Self

from pydantic import model_validator

from hhstream.config.fields import Name, Names, Section, Selection, Time, Value, fault_at
from hhstream.config.morphology_schema import Ats
from hhstream.config.signal_schema import Signal
from hhstream.config.units import Quantity


class Noise(Section):
    """An Ornstein-Uhlenbeck process, independent for each cell. Values below `min` are raised to it."""

    mean: Value = Quantity(0.0)
    sd: Value
    tau: Value
    min: Value | None = None


class WhiteNoise(Section):
    """White noise, independent for each cell. `sd` is that of its mean over 1 ms."""

    mean: Value = Quantity(0.0)
    sd: Value


class PoissonDrive(Section):
    """An independent Poisson train into each cell."""

    rate: Signal
    synapse: Name
    weight: Value


class Clamp(Section):
    """A voltage clamp. It is ideal, unless it has a series `resistance`."""

    voltage: Signal
    resistance: Value = Quantity(0.0)


_ANY_INPUTS_KEYS = ("target", "cells", "at", "start", "stop", "value")


class Input(Section):
    """A current, clamp, noise, Poisson drive or driven parameter, from `start` up to `stop`.

    Noise is a current, unless a `parameter` is named for it to be added to.
    """

    target: Names
    cells: Selection = None
    start: Time = 0.0
    stop: Time | None = None
    current: Signal | None = None
    at: Ats = None
    clamp: Clamp | None = None
    noise: Noise | None = None
    white_noise: WhiteNoise | None = None
    poisson: PoissonDrive | None = None
    parameter: Name | None = None
    value: Signal | None = None

    @property
    def kind(self) -> str:
        """The key that says what the input is."""
        kinds = [key for key in Input.model_fields if key not in _ANY_INPUTS_KEYS]
        if self.given("noise", "white_noise"):
            kinds.remove("parameter")
        return self.exactly_one(*kinds)

    @property
    def is_random(self) -> bool:
        """Whether kernels draw it; see network/inputs/random."""
        return self.kind not in ("current", "parameter", "clamp")

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        kind = self.kind
        required = ("target", kind, "value") if kind == "parameter" else ("target", kind)
        optional = ("cells", "at", "start", "stop")
        self.only(f"a {kind} input", required, (*optional, "parameter") if "noise" in kind else optional)
        if self.stop is not None and self.stop < self.start:
            raise fault_at("stop", f"{self.stop:g} ms is before the start, {self.start:g} ms")
        return self
