"""Finding the steady state of a diagram, for many cells at once.

Most filters follow from others (a gate from the voltage), so the search runs over the few states
that close feedback loops. It is Newton's method, damped at first like a relaxation in time, so that
it heads for the rest that lies downhill of the guess.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hhstream.model.diagram import VOLTAGE, Diagram, state
from hhstream.model.evaluation import evaluate
from hhstream.model.expression import Symbol
from hhstream.model.schedule import break_loops

FALLBACK_VOLTAGE = -65.0
_STARTS = [(FALLBACK_VOLTAGE, 0.0), (-80.0, 1.0), (-50.0, 0.1), (-100.0, 10.0), (-30.0, 1e-3), (0.0, -1.0)]
_MOST_ITERATIONS = 200
_Array = NDArray[np.float64]


@dataclass(frozen=True)
class SteadyState:
    """The unknown states of each cell, which hold only where `found`."""

    values: dict[str, _Array]
    found: NDArray[np.bool_]
    stable: NDArray[np.bool_]


class _Search:
    def __init__(self, diagram: Diagram, unknown: list[str], known: Mapping[Symbol, Any], cells: int) -> None:
        self.filters, self.known, self.cells = diagram.filters, known, cells
        self.unknown = sorted(unknown, key=lambda name: (name != VOLTAGE, self.filters[name].guess is None))
        reads = {name: self.filters[name].reads for name in unknown}
        if diagram.has_voltage and VOLTAGE in reads:  # search over v, rather than divide by a conductance
            reads[VOLTAGE].add(VOLTAGE)
        order, self.core = break_loops(self.unknown, reads)
        self.followers = [(name, self.filters[name].input) for name in order if name not in self.core]
        self.derivatives = [self.filters[name].derivative for name in self.unknown]
        self.pulls = [
            found.derivative if found.kind == "voltage" else found.input - state(found.name)
            for found in (self.filters[name] for name in self.core)
        ]

    def values(self, core: _Array) -> dict[Symbol, Any]:
        values = dict(self.known) | {state(name).value: core[:, n] for n, name in enumerate(self.core)}
        for name, target in self.followers:
            values[state(name).value] = np.broadcast_to(evaluate([target], values)[0], self.cells)
        return values

    def stacked(self, columns: list[Any]) -> _Array:
        return np.stack([np.broadcast_to(column, self.cells) for column in columns], axis=1)

    def pull(self, core: _Array) -> _Array:
        """How far each core state is from its filter's input."""
        return self.stacked(evaluate(self.pulls, self.values(core)))

    def start(self, voltage: float, other: float) -> _Array:
        """Begin at the guesses, and let each core state that has none follow from those that do."""
        guesses = {name: self.filters[name].guess for name in self.unknown}
        guesses |= {name: voltage for name in guesses if self.filters[name].kind == "voltage"}
        values = dict(self.known) | {state(n).value: other if x is None else x for n, x in guesses.items()}
        settled = {name for name, guess in guesses.items() if guess is not None}
        for _ in guesses:
            for name in self.unknown:
                if name not in settled and self.filters[name].reads.intersection(guesses) <= settled:
                    values[state(name).value] = evaluate([self.filters[name].input], values)[0]
                    settled.add(name)
        return self.stacked([values[state(name).value] for name in self.core]).astype(float)

    def solve(self, x: _Array, *, relax: bool) -> tuple[_Array, NDArray[np.bool_]]:
        pull, done = self.pull(x), np.zeros(self.cells, bool)
        damping: _Array = np.full(self.cells, 1.0 if relax else 1e-9)
        for _ in range(_MOST_ITERATIONS):
            matrix = damping[:, None, None] * np.eye(x.shape[1]) - _jacobian(self.pull, x, pull)
            solvable: Any = np.isfinite(matrix).all(axis=(1, 2)) & np.isfinite(pull).all(axis=1)
            solvable[solvable] = np.linalg.det(matrix[solvable]) != 0
            step = np.zeros_like(x)
            step[solvable] = np.linalg.solve(matrix[solvable], pull[solvable, :, None])[:, :, 0]
            arrived = (np.abs(step) * (1 + damping[:, None]) <= 1e-11 * np.abs(x) + 1e-30).all(axis=1) & solvable
            for n, name in enumerate(self.core):
                if self.filters[name].kind == "voltage":
                    step /= np.maximum(1, np.abs(step[:, n]) / (5 + 0.1 * np.abs(x[:, n] + 65)))[:, None]
            trial = self.pull(x + step)
            # A step that makes things worse is taken only if it is as cautious as a relaxation in time.
            better = (np.square(trial).sum(axis=1) <= np.square(pull).sum(axis=1)) | (damping >= 2) | arrived
            accept = solvable & np.isfinite(trial).all(axis=1) & better & ~done
            x, pull = np.where(accept[:, None], x + step, x), np.where(accept[:, None], trial, pull)
            damping = np.where(accept, np.maximum(damping / 3, 1e-9), np.minimum(np.maximum(damping * 8, 0.1), 1e12))
            done |= arrived | (pull == 0).all(axis=1)
            if (done | ~np.isfinite(pull).all(axis=1)).all():
                break
        return x, done & (np.abs(x) < 1e15).all(axis=1)

    def is_stable(self, values: dict[Symbol, Any]) -> NDArray[np.bool_]:
        def derivatives(states: _Array) -> _Array:
            trial = {state(name).value: states[:, n] for n, name in enumerate(self.unknown)}
            return self.stacked(evaluate(self.derivatives, values | trial))

        states = self.stacked([values[state(name).value] for name in self.unknown])
        matrix = np.nan_to_num(_jacobian(derivatives, states, derivatives(states)), posinf=0, neginf=0)
        return np.linalg.eigvals(matrix).real.max(axis=1) < 1e-7


def _jacobian(function: Any, x: _Array, at_x: _Array) -> _Array:
    """Return d function / dx as [cells, outputs, inputs], by forward differences."""
    columns = []
    for n in range(x.shape[1]):
        moved = x.copy()
        moved[:, n] += 1e-7 * np.where(np.abs(x[:, n]) > 1e-12, np.abs(x[:, n]), 1e-3)
        columns.append((function(moved) - at_x) / (moved[:, n] - x[:, n])[:, None])
    return np.stack(columns, axis=2)


def find_steady_state(diagram: Diagram, unknown: list[str], known: Mapping[Symbol, Any]) -> SteadyState:
    """Solve for the `unknown` states, given every other symbol as a number or a 1-D array.

    A stable steady state is preferred; an unstable one is returned only where no stable one turns up.
    """
    cells = max((np.size(value) for value in known.values()), default=1)
    result = SteadyState({name: np.zeros(cells) for name in unknown}, np.zeros(cells, bool), np.zeros(cells, bool))
    with np.errstate(all="ignore"):
        for relax, start in [(relax, start) for relax in (True, False) for start in _STARTS]:
            left = np.flatnonzero(~result.stable)
            if not len(left):
                break
            search = _Search(diagram, unknown, {k: x[left] if np.ndim(x) else x for k, x in known.items()}, len(left))
            nothing_to_solve = np.empty((len(left), 0)), np.ones(len(left), bool)
            core, found = search.solve(search.start(*start), relax=relax) if search.core else nothing_to_solve
            values = search.values(core)
            for name in unknown:
                found &= np.isfinite(values[state(name).value])
            stable = found & search.is_stable(values) if search.core else found
            keep = stable | (found & ~result.found[left])
            for name in unknown:
                result.values[name][left[keep]] = values[state(name).value][keep]
            result.found[left] |= found
            result.stable[left] = stable
            if not search.core:
                break
    return result
