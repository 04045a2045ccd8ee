"""What stands in the way of running a NEURON model. All causes are collected, and reported together."""

import io
import re
import sys
from collections.abc import Iterator
from contextlib import redirect_stderr, suppress

from hhstream.config.places import Problems
from hhstream.errors import InputError
from hhstream.formats.nmodl.interpreter import hoc
from hhstream.plugins.neuron.capture import vectors


class Obstacles(Problems):
    def report(self) -> None:
        if self.messages:
            causes = "".join(f"\n  {cause}" for cause in dict.fromkeys(self.messages))
            raise InputError(f"hhstream cannot run this NEURON model. docs/neuron.md lists what is supported.{causes}")


def outside_the_sections() -> Iterator[str]:
    """Yield whatever acts on the model without being a part of any section."""
    h = hoc()
    yield from (f"{name}: this is not supported" for name in sorted(vectors.NOTED.unsupported))
    if h.List("LinearMechanism").count():
        yield "LinearMechanism: this is not supported"
    if (rxd := sys.modules.get("neuron.rxd.species")) and rxd._all_species:
        yield "rxd: reaction and diffusion are not supported"
    for name in ("fstim", "fsyn"):
        exists = False
        with suppress(RuntimeError), redirect_stderr(io.StringIO()):
            getattr(h, f"{name}i")(0)  # which fails if there is none
            exists = True
        if exists:
            yield f"{name}: this is not supported. Use a point process in its place"
    if h.ParallelContext().nhost() > 1:
        yield "ParallelContext: a model that is spread over several processes is not supported"
    for event in vectors.queued_events():
        if event.startswith("HocEvent"):
            yield "CVode.event: code that runs during the simulation is not supported"
        if (played := re.search(r"VecPlay\w+ (Vector\[\d+\])", event)) and played[1] not in vectors.NOTED.plays:
            yield f"{played[1]}: Vector.play has to be called from Python, after enable()"
