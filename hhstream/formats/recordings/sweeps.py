"""A recording, as users get it."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hhstream.config.recording_schema import ClampMode, Span

Samples = NDArray[np.float64]


@dataclass(frozen=True, repr=False, eq=False)
class Sweep:
    """One stretch of a recording: `voltage` in mV and `current` in the recording's unit, at `times` in ms.

    `clamp` says which of the two was the command, and is None where that is not known. A command that the file lacks
    is None. `stimulus` holds the start and the stop of the stimulus, if there is one. `number` is the file's own.
    """

    number: int
    times: Samples
    voltage: Samples | None
    current: Samples | None
    clamp: ClampMode | None
    stimulus: Span | None = None

    @property
    def command(self) -> Samples | None:
        """What the amplifier imposed. If the clamp is not known, that is taken to be the current."""
        return self.voltage if self.clamp == "voltage" else self.current

    @property
    def response(self) -> Samples:
        """What the cell did."""
        response = self.current if self.clamp == "voltage" else self.voltage
        assert response is not None
        return response

    @property
    def interval(self) -> float:
        """The usual time between two samples, in ms."""
        return float(np.median(np.diff(self.times)))

    @property
    def level(self) -> float:
        """The median of the command during the stimulus, or NaN if either is missing."""
        return self.level_during(self.stimulus) if self.stimulus else np.nan

    def level_during(self, span: Span) -> float:
        """Return the median of the command from a start up to a stop, in ms."""
        during = () if self.command is None else self.command[slice(*np.searchsorted(self.times, span))]
        return float(np.median(during)) if len(during) else np.nan

    def __repr__(self) -> str:
        return f"<Sweep {self.number}: {len(self.times):,} samples, {self.times[0]:g} to {self.times[-1]:g} ms>"


@dataclass(frozen=True, repr=False, eq=False)
class Recording:
    """The sweeps of a file, in the order of their numbers. It can be indexed and looped over, as a list of them.

    `current_unit` is "pA" or "uA/cm2". It is empty for a CSV file that names none, and the numbers are then in the
    bare unit of the cell that they are fitted to.
    """

    path: Path
    sweeps: list[Sweep]
    current_unit: str

    def __len__(self) -> int:
        return len(self.sweeps)

    def __iter__(self) -> Iterator[Sweep]:
        return iter(self.sweeps)

    def __getitem__(self, index: int) -> Sweep:
        return self.sweeps[index]

    def __repr__(self) -> str:
        clamps = " and ".join(sorted({sweep.clamp or "unknown" for sweep in self.sweeps}))
        longest = max(sweep.times[-1] for sweep in self.sweeps)
        return f"<Recording {self.path}: {len(self)} sweeps up to {longest:g} ms, {clamps} clamp>"
