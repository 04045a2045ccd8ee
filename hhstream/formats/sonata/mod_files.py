"""The mechanisms that a circuit can name: those of its own mod files, and NEURON's `hh`."""

import re
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from hhstream.config.places import Place
from hhstream.errors import suggest
from hhstream.formats.nmodl.mechanisms import Mechanism
from hhstream.formats.nmodl.standalone import starting_values, with_includes
from hhstream.formats.nmodl.syntax import Source
from hhstream.formats.nmodl.translating import translate

_COMMENTS = re.compile(r"\bCOMMENT\b.*?\bENDCOMMENT\b|(?:[:?]|^\s*TITLE\b)[^\n]*", re.DOTALL | re.MULTILINE)
_NAME = re.compile(r"\b(?:SUFFIX|POINT_PROCESS)\s+(\w+)")
_USE_OF_AN_ION = re.compile(r"\bUSEION\s+\w+((?:\s+(?:READ|WRITE)\s+\w+(?:\s*,\s*\w+)*)+)")

# Hodgkin and Huxley's (1952) channels, under NEURON's names.
_HODGKIN_HUXLEY = """
NEURON {
    SUFFIX hh
    USEION na READ ena WRITE ina
    USEION k READ ek WRITE ik
    NONSPECIFIC_CURRENT il
    RANGE gnabar, gkbar, gl, el, gna, gk
}
PARAMETER { gnabar = 0.12  gkbar = 0.036  gl = 0.0003  el = -54.3 }
ASSIGNED { v celsius ena ek ina ik il gna gk minf hinf ninf mtau htau ntau }
STATE { m h n }
INITIAL { at_voltage(v)  m = minf  h = hinf  n = ninf }
BREAKPOINT {
    SOLVE gates METHOD cnexp
    gna = gnabar * m^3 * h
    gk = gkbar * n^4
    ina = gna * (v - ena)
    ik = gk * (v - ek)
    il = gl * (v - el)
}
DERIVATIVE gates { at_voltage(v)  m' = (minf - m) / mtau  h' = (hinf - h) / htau  n' = (ninf - n) / ntau }
FUNCTION ramp(x) { if (fabs(x) < 1e-6) { ramp = 1 + x / 2 } else { ramp = x / (1 - exp(-x)) } }
PROCEDURE at_voltage(u) {
    LOCAL speed, opening, closing
    speed = 3^((celsius - 6.3) / 10)
    opening = ramp((u + 40) / 10)
    closing = 4 * exp(-(u + 65) / 18)
    minf = opening / (opening + closing)
    mtau = 1 / (speed * (opening + closing))
    opening = 0.07 * exp(-(u + 65) / 20)
    closing = 1 / (1 + exp(-(u + 35) / 10))
    hinf = opening / (opening + closing)
    htau = 1 / (speed * (opening + closing))
    opening = 0.1 * ramp((u + 55) / 10)
    closing = 0.125 * exp(-(u + 65) / 80)
    ninf = opening / (opening + closing)
    ntau = 1 / (speed * (opening + closing))
}
"""


class Translated(NamedTuple):
    mechanism: Mechanism
    source: Source
    ion_variables: frozenset[str]  # that it declares to read or to write

    def after_initial(self, known: dict[str, float]) -> dict[str, float]:
        """Return its parameters and states after INITIAL. `known` has what was set, the ions and the conditions."""
        values = starting_values(self.source, self.mechanism, known)
        return values | {key: known[key] for key in (values.keys() & known.keys()) - self.mechanism.starts.keys()}


class ModFiles:
    """Only the files whose mechanisms are used get translated. `fixed` has the celsius and the dt of the run."""

    def __init__(self, folder: Path | None, fixed: Mapping[str, float]) -> None:
        self.folder = folder
        self.fixed = fixed
        self._translated: dict[str, Translated] = {}

    @cached_property
    def _sources(self) -> dict[str, Source]:
        sources = {"hh": Source("NEURON's hh", _HODGKIN_HUXLEY)}
        paths = [*self.folder.glob("*.mod"), *self.folder.glob("modfiles/*.mod")] if self.folder else []
        for path in paths:
            text = with_includes(path)
            if name := _NAME.search(_COMMENTS.sub("", text)):
                sources[name[1]] = Source(str(path), text)
        return sources

    def get(self, name: str, named_at: Place) -> Translated:
        if name not in self._translated:
            if name not in self._sources:
                where = f"in {self.folder}" if self.folder else "is known, as 'components' has no 'mechanisms_dir'"
                raise named_at.error(f"no mod file for '{name}' {where}. {suggest(name, self._sources)}")
            source = self._sources[name]
            declared = " ".join(_USE_OF_AN_ION.findall(_COMMENTS.sub("", source.text)))
            variables = frozenset(re.findall(r"\w+", declared))
            self._translated[name] = Translated(translate(source, fixed=self.fixed.get), source, variables)
        return self._translated[name]
