"""What the user has asked for in `enable`."""

from dataclasses import dataclass

from hhstream.config import schema
from hhstream.config.document import from_python
from hhstream.config.loading import validate
from hhstream.errors import InputError

DEFAULT_TOLERANCE = 0.05  # mV; docs/neuron.md says why


@dataclass(frozen=True)
class Settings:
    dt: float | None = None
    precision: str = "float64"
    refine: bool | float = True
    threads: int | str = "auto"
    backend: str = "cpu"
    strict: bool = False
    quiet: bool = False

    def check(self) -> None:
        """A slip must show now, and not later as a reason to hand a run back."""
        if self.dt is not None and not (isinstance(self.dt, int | float) and self.dt > 0):
            raise InputError(f"dt has to be a number of ms above 0, but is {self.dt!r}")
        validate(schema.Run, from_python(self.run_keys(may_refine=True) | {"duration": 1}, "enable"))

    def run_keys(self, *, may_refine: bool) -> dict[str, object]:
        tolerance = DEFAULT_TOLERANCE if self.refine is True else self.refine
        refine = {"tolerance": tolerance} if tolerance and may_refine else False
        return {"precision": self.precision, "refine": refine, "threads": self.threads, "backend": self.backend}
