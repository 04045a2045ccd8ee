"""Finding the steady state of a diagram, for many cells at once.

Most filters follow from others (a gate from the voltage), so the search runs over the few states
that close feedback loops. It is Newton's method, damped at first like a relaxation in time, so that
it heads for the rest that lies downhill of the guess.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hhstream.model.cells.kinetic_schemes import equilibrium
from hhstream.model.diagram import VOLTAGE, Diagram, state
from hhstream.model.stepping.schedule import break_loops
from hhstream.model.symbolic.evaluation import evaluate
from hhstream.model.symbolic.expression import ZERO, Expr, Symbol, total

FALLBACK_VOLTAGE = -65.0
_GUESSES = [(FALLBACK_VOLTAGE, 0.0), (-80.0, 1.0), (-50.0, 0.1), (-100.0, 10.0), (-30.0, 1e-3), (0.0, -1.0)]
# Each start is a voltage, a value for the other states, and a damping: first like a relaxation, then plain Newton.
_STARTS = np.array([(*guess, damping) for damping in (1.0, 1e-9) for guess in _GUESSES])
_MOST_ITERATIONS, _CELLS_AT_ONCE = 200, 2000
_Array = NDArray[np.float64]


@dataclass(frozen=True)
class SteadyState:
    """The unknown states of each cell, which hold only where `solved`."""

    values: dict[str, _Array]
    solved: NDArray[np.bool_]
    stable: NDArray[np.bool_]


class _Search:
    def __init__(self, diagram: Diagram, unknown: list[str], known: Mapping[Symbol, Any], cells: int) -> None:
        self.filters, self.known, self.cells = diagram.filters, known, cells
        self.unknown = sorted(unknown, key=lambda name: (name != VOLTAGE, self.filters[name].guess is None))
        reads = {name: self.filters[name].reads for name in unknown}
        if diagram.has_voltage and VOLTAGE in reads:  # search over v, rather than divide by a conductance
            reads[VOLTAGE].add(VOLTAGE)
        for name in unknown:
            if self.filters[name].kind == "state" and self.filters[name].rate is ZERO:
                reads[name].add(name)
        order, self.core = break_loops(self.unknown, reads)
        self.followers = [name for name in order if name not in self.core]
        self.derivatives = [self.filters[name].derivative - self.excess(name) for name in self.unknown]
        self.is_explicit = {name: self.filters[name].kind in ("voltage", "state") for name in self.core}
        self.targets = {
            name: self.filters[name].derivative if self.is_explicit.get(name) else self.filters[name].resting_value
            for name in self.unknown
            if not self.filters[name].scheme
        }

    def excess(self, name: str) -> Expr:
        """A scheme keeps its sum, whatever that is. Pulling it back to 1 leaves only true instabilities."""
        scheme = self.filters[name].scheme
        return total(map(state, scheme.states)) - 1 if scheme and name == scheme.states[0] else ZERO

    def resting(self, names: list[str], values: dict[Symbol, Any]) -> Iterator[Any]:
        """Yield where each of these states would come to rest, as `values` stands when its turn comes."""
        equilibria: dict[str, _Array] = {}
        for name in names:
            scheme = self.filters[name].scheme
            if scheme and name not in equilibria:
                equilibria |= equilibrium(scheme, values)
            yield equilibria[name] if scheme else evaluate([self.targets[name]], values)[0]

    def values(self, core: _Array) -> dict[Symbol, Any]:
        values = dict(self.known) | {state(name).value: core[..., n] for n, name in enumerate(self.core)}
        for name, value in zip(self.followers, self.resting(self.followers, values), strict=True):
            values[state(name).value] = np.broadcast_to(value, core.shape[:-1])
        return values

    def stacked(self, columns: list[Any]) -> _Array:
        return np.stack(np.broadcast_arrays(np.empty(self.cells), *columns)[1:], axis=-1)

    def pull(self, core: _Array) -> _Array:
        """How far each core state is from its filter's input; or else its derivative."""
        targets = enumerate(zip(self.core, self.resting(self.core, self.values(core)), strict=True))
        return self.stacked([x if self.is_explicit[name] else x - core[..., n] for n, (name, x) in targets])

    def start(self, voltage: _Array, other: _Array) -> _Array:
        """Begin at the guesses, and let each core state that has none follow from those that do."""
        guesses: dict[str, Any] = {name: self.filters[name].guess for name in self.unknown}
        guesses |= {name: voltage for name in guesses if self.filters[name].kind == "voltage"}
        values = dict(self.known) | {state(n).value: other if x is None else x for n, x in guesses.items()}
        settled = {name for name, guess in guesses.items() if guess is not None}
        for _ in guesses:
            for name in self.unknown:
                follows = not self.is_explicit.get(name) and self.filters[name].reads.intersection(guesses) <= settled
                if name not in settled and follows:
                    values[state(name).value] = next(self.resting([name], values))
                    settled.add(name)
        return self.stacked([values[state(name).value] for name in self.core]).astype(float)

    def solve(self, x: _Array, damping: _Array) -> tuple[_Array, NDArray[np.bool_]]:
        pull, done = self.pull(x), np.zeros(self.cells, bool)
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
            trial = {state(name).value: states[..., n] for n, name in enumerate(self.unknown)}
            return self.stacked(evaluate(self.derivatives, values | trial))

        states = self.stacked([values[state(name).value] for name in self.unknown])
        matrix = np.nan_to_num(_jacobian(derivatives, states, derivatives(states)), posinf=0, neginf=0)
        return np.linalg.eigvals(matrix).real.max(axis=1) < 1e-7


def _jacobian(function: Any, x: _Array, at_x: _Array) -> _Array:
    """Return d function / dx as [cells, outputs, inputs], by forward differences."""
    nudged = x + 1e-7 * np.where(np.abs(x) > 1e-12, np.abs(x), 1e-3)
    moved = np.where(np.eye(x.shape[1], dtype=bool)[:, None], nudged, x)  # [the input that moves, cells, inputs]
    return ((function(moved) - at_x) / (nudged - x).T[:, :, None]).transpose(1, 2, 0)


def _try_starts(
    diagram: Diagram, unknown: list[str], known: Mapping[Symbol, Any], cells: NDArray[np.int64], starts: _Array
) -> SteadyState:
    """Search for these cells from several starts at once. The arrays of the result are [starts, cells]."""
    shape = len(starts), len(cells)
    repeated = {symbol: np.tile(x[cells], len(starts)) if np.ndim(x) else x for symbol, x in known.items()}
    search = _Search(diagram, unknown, repeated, len(starts) * len(cells))
    voltage, other, damping = np.repeat(starts, len(cells), axis=0).T
    core: _Array = np.empty((search.cells, 0))
    solved: NDArray[np.bool_] = np.ones(search.cells, bool)
    if search.core:
        core, solved = search.solve(search.start(voltage, other), damping)
    values = search.values(core)
    for name in unknown:
        solved &= np.isfinite(values[state(name).value])
    stable = solved & search.is_stable(values) if search.core else solved
    states = {name: values[state(name).value].reshape(shape) for name in unknown}
    return SteadyState(states, solved.reshape(shape), stable.reshape(shape))


def find_steady_state(diagram: Diagram, unknown: list[str], known: Mapping[Symbol, Any]) -> SteadyState:
    """Solve for the `unknown` states, given every other symbol as a number or a 1-D array.

    A stable steady state is preferred; an unstable one is returned only where no stable one turns up.
    """
    cells = max((np.size(value) for value in known.values()), default=1)
    result = SteadyState({name: np.zeros(cells) for name in unknown}, np.zeros(cells, bool), np.zeros(cells, bool))
    tried = 0
    while tried < len(_STARTS) and len(left := np.flatnonzero(~result.stable)):
        # The first start nearly always serves. The others go together, since NumPy is slow for few cells.
        starts = _STARTS[tried : tried + (max(1, _CELLS_AT_ONCE // len(left)) if tried else 1)]
        with np.errstate(all="ignore"):
            attempts = _try_starts(diagram, unknown, known, left, starts)
        for number, (solved, stable) in enumerate(zip(attempts.solved, attempts.stable, strict=True)):
            keep = (stable & ~result.stable[left]) | (solved & ~result.solved[left])
            for name in unknown:
                result.values[name][left[keep]] = attempts.values[name][number, keep]
            result.solved[left] |= solved
            result.stable[left] |= stable
        tried += len(starts)
    return result
