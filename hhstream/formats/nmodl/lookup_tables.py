"""TABLE, with which NEURON looks up a routine's results in place of computing them.

Outside FROM and TO it gives the values at those ends, and published models depend on that. Inside, it joins its points
by straight lines. Those are usually as good as the formula itself, which is then used as the cheaper of the two.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hhstream.formats.nmodl.assumptions import NEURONS_DEFAULTS
from hhstream.formats.substituting import Substitution
from hhstream.model.symbolic.evaluation import evaluate
from hhstream.model.symbolic.expression import Expr, Symbol, call
from hhstream.model.symbolic.singularities import remove_singularities

_TOLERANCE = 0.01  # by how much of its size a formula may differ from the lines, and still stand in for them
_LEAST_SIZE = 0.1  # near 0 a formula counts as having this share of its largest size
_PROBES = np.array([[0.19], [0.5], [0.87]])  # where in each interval we look. Evenly spaced ones could miss a wave
_FINE = 200  # intervals


@dataclass(frozen=True)
class LookupTable:
    """TABLE ... FROM low TO high WITH intervals, of formulas in the symbol `argument`."""

    argument: Expr
    low: Expr
    high: Expr
    intervals: int

    def look_up(self, formulas: dict[str, Expr], at: Expr, defaults: Mapping[str, Expr]) -> dict[str, Expr]:
        """Return what the table gives for each formula. Whether it is coarse is judged at the file's `defaults`."""
        # A 0/0 can be found only while the argument is a plain symbol.
        formulas = {key: remove_singularities(formula) for key, formula in formulas.items()}
        inside = call("min", call("max", at, self.low), self.high)
        width = (self.high - self.low) / self.intervals
        position = (inside - self.low) / width
        index = call("min", call("floor", position), self.intervals - 1)
        exactly = self._at(inside)
        on_the_left = self._at(self.low + index * width)
        on_the_right = self._at(self.low + (index + 1) * width)
        results = {}
        for key, formula in formulas.items():
            if self._is_coarse(formula, defaults):
                left = on_the_left(formula)
                results[key] = left + (position - index) * (on_the_right(formula) - left)
            else:
                results[key] = exactly(formula)
        return results

    def _at(self, place: Expr) -> Substitution:
        return Substitution({self.argument.value: place}.get)

    def _is_coarse(self, formula: Expr, defaults: Mapping[str, Expr]) -> bool:
        """Whether the straight lines miss the formula between any two points."""

        def default(wanted: Symbol) -> float:
            if wanted.name in defaults and wanted.name not in NEURONS_DEFAULTS:
                return float(defaults[wanted.name].value)
            return NEURONS_DEFAULTS.get(wanted.name, 1.0)

        values = {each: default(each) for each in formula.symbols | self.low.symbols | self.high.symbols}
        low, high = evaluate([self.low, self.high], values)
        points = np.linspace(low, high, self.intervals + 1)

        def curve(places: NDArray[np.float64]) -> NDArray[np.float64]:
            (heights,) = evaluate([formula], {**values, self.argument.value: places})
            return np.broadcast_to(np.where(np.isfinite(heights), heights, np.nan), places.shape)

        corners = curve(points)
        exact = curve(points[:-1] + _PROBES * np.diff(points))  # [probes, intervals]
        misses = np.abs(corners[:-1] + _PROBES * np.diff(corners) - exact)
        sizes = np.abs(exact) + _LEAST_SIZE * np.nanmax(np.abs(exact), initial=0)
        is_missed = (misses > _TOLERANCE * sizes).any(axis=0)
        # Some files make a fine table jump to 0 at its very ends, to say what holds outside it.
        return bool((is_missed[1:-1] if self.intervals >= _FINE else is_missed).any())
