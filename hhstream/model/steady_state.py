"""Finding the steady state of a diagram, for many cells at once.

Most filters follow from others (a gate from the voltage), so the search runs over the few states that close feedback
loops: the core. It is Newton's method, damped at first like a relaxation in time, so that it heads for the rest that
lies downhill of the guess. With p the pull on the core states x, and J its Jacobian, a step solves

    (damping - J) Δx = p

A cell's result depends on its own values alone, bit for bit. Arrays have their cells along the last axis.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhstream.model.cells.kinetic_schemes import equilibrium
from hhstream.model.diagram import VOLTAGE, Diagram, Filter, Scheme, state
from hhstream.model.stepping.schedule import break_loops
from hhstream.model.symbolic.evaluation import evaluate
from hhstream.model.symbolic.expression import ZERO, Expr, Symbol, symbol, total
from hhstream.model.symbolic.tape import Floats, Tape

Flags = NDArray[np.bool_]
Indices = NDArray[np.intp]
Known = Mapping[Symbol, Floats | float]

FALLBACK_VOLTAGE = -65.0  # mV
# Where a search starts: a voltage, and a value for any other core state that has no guess. The first mostly serves.
_GUESSES = np.array([(FALLBACK_VOLTAGE, 0.0), (-80.0, 1.0), (-50.0, 0.1), (-100.0, 10.0), (-30.0, 1e-3), (0.0, -1.0)])
_RELAXING = 1.0  # per ms: the damping that a search starts with
_LEAST_DAMPING = 1e-9  # which is plain Newton
_MOST_ITERATIONS = 200
_MOST_FOR_A_BETTER_REST = 40  # iterations, for a cell that has an unstable one already
_SEARCHES_AT_ONCE = 4096  # which keeps the arrays in the CPU's cache
_SAME_REST = 1e-4  # a search that comes this near a known rest, relative to each state's size, has found it again


@dataclass(frozen=True)
class SteadyState:
    """The unknown states of each cell, which hold only where `solved`."""

    values: dict[str, Floats]
    solved: Flags
    stable: Flags


def _of_cells(value: Floats | float, cells: Indices | Flags) -> Floats:
    """Pick some cells' values, unless all have the same."""
    array = np.asarray(value)
    return array[cells] if array.ndim else array


def _stacked(rows: list[Floats], shape: tuple[int, ...]) -> Floats:
    result = np.empty((len(rows), *shape))
    for number, row in enumerate(rows):
        result[number] = row
    return result


def _scheme_at_rest(scheme: Scheme, symbols: list[Symbol], *values: Floats) -> Floats:
    """Return a scheme's states at equilibrium, along a first axis."""
    return np.array(list(equilibrium(scheme, dict(zip(symbols, values, strict=True))).values()))


class _Function(NamedTuple):
    """Some slots of a tape, as a function of its inputs."""

    tape: Tape
    outputs: list[int]

    def at(self, x: Floats, constants: list[Floats]) -> Floats:
        return _stacked(self.tape.run(constants, x, self.outputs), x.shape[1:])

    def with_jacobian(self, x: Floats, constants: list[Floats]) -> tuple[Floats, Floats]:
        """Return the values [outputs, cells] and their slopes [outputs, inputs, cells], by forward differences."""
        nudged = x + 1e-7 * np.where(np.abs(x) > 1e-12, np.abs(x), 1e-3)
        points = np.repeat(x[:, None], len(x) + 1, axis=1)  # [inputs, 1 + the input that moves, cells]
        for number, row in enumerate(nudged):
            points[number, 1 + number] = row
        values = self.at(points, constants)
        return values[:, 0], (values[:, 1:] - values[:, :1]) / (nudged - x)


class _Equations:
    """What holds at rest, for some unknown states of a diagram.

    `pull` says how far each core state is from its filter's input. For a voltage, or a state that was written as a
    derivative, it is that derivative. `states` gives all the unknown states from the core.
    """

    def __init__(self, diagram: Diagram, unknown: list[str]) -> None:
        self.filters = dict(diagram.filters)
        self.unknown = sorted(unknown, key=lambda name: (name != VOLTAGE, self.filters[name].guess is None))
        reads = {name: self.filters[name].reads for name in unknown}
        for name in unknown:  # search over these, rather than divide by a rate that may be 0
            each = self.filters[name]
            if (name == VOLTAGE and diagram.has_voltage) or (each.kind == "state" and each.rate is ZERO):
                reads[name].add(name)
        order, self.core = break_loops(self.unknown, reads)
        self.voltages = [number for number, name in enumerate(self.core) if self.filters[name].kind == "voltage"]

        followers = [name for name in order if name not in self.core]
        tape = Tape([state(name).value for name in self.core], derived=[state(name).value for name in followers])
        self._equilibria: dict[str, int] = {}  # the slot of each scheme's states
        for name in followers:
            tape.define(state(name).value, self._resting_slot(self.filters[name], tape))
        pulls = []
        for number, name in enumerate(self.core):
            if self.is_explicit(name):
                pulls.append(tape.slot_of(self.filters[name].derivative))
            else:
                pulls.append(tape.apply(np.subtract, self._resting_slot(self.filters[name], tape), number))
        self.pull = _Function(tape, pulls)
        self.states = _Function(tape, [tape.symbols[state(name).value] for name in self.unknown])

    def is_explicit(self, name: str) -> bool:
        return name in self.core and self.filters[name].kind in ("voltage", "state")

    def _resting_slot(self, each: Filter, tape: Tape) -> int:
        """Add to the tape where a state would come to rest, if those that it reads stayed as they are."""
        if not each.scheme:
            return tape.slot_of(each.resting_value)
        if each.scheme.name not in self._equilibria:
            rates = [rate for step in each.scheme.transitions for rate in (step.forward, step.backward)]
            symbols = sorted({read for rate in rates for read in rate.symbols})
            operands = [tape.slot_of(symbol(*read)) for read in symbols]
            self._equilibria[each.scheme.name] = tape.apply(partial(_scheme_at_rest, each.scheme, symbols), *operands)
        return tape.apply(itemgetter(each.scheme.states.index(each.name)), self._equilibria[each.scheme.name])

    def _excess(self, name: str) -> Expr:
        """A scheme keeps its sum, whatever that is. Pulling it back to 1 leaves only true instabilities."""
        scheme = self.filters[name].scheme
        return total(map(state, scheme.states)) - 1 if scheme and name == scheme.states[0] else ZERO

    @cached_property
    def derivatives(self) -> _Function:
        """dy/dt of all the unknown states, as a function of them all."""
        tape = Tape([state(name).value for name in self.unknown])
        slots = [tape.slot_of(self.filters[name].derivative - self._excess(name)) for name in self.unknown]
        return _Function(tape, slots)

    def start(self, known: Known, voltage: Floats, other: Floats) -> Floats:
        """Return the core at the guesses. Each core state that has none follows from those that do."""
        values = dict(known)
        settled = set()
        for name in self.unknown:
            guess = voltage if self.filters[name].kind == "voltage" else self.filters[name].guess
            values[state(name).value] = other if guess is None else guess
            if guess is not None:
                settled.add(name)
        for _ in self.unknown:
            if settled.issuperset(self.core):
                break
            for name in self.unknown:
                each = self.filters[name]
                if name not in settled and not self.is_explicit(name) and each.reads & set(self.unknown) <= settled:
                    if each.scheme:
                        values[state(name).value] = equilibrium(each.scheme, values)[name]
                    else:
                        values[state(name).value] = evaluate([each.resting_value], values)[0]
                    settled.add(name)
        return _stacked([np.asarray(values[state(name).value]) for name in self.core], voltage.shape)

    def is_stable(self, states: Floats, known: Known) -> Flags:
        """Whether every small disturbance of these states [unknown, cells] dies away, or at least does not grow."""
        _, jacobian = self.derivatives.with_jacobian(states, self.derivatives.tape.constants(known))
        matrices = np.nan_to_num(jacobian, posinf=0, neginf=0).transpose(2, 0, 1)
        return np.linalg.eigvals(matrices).real.max(axis=1) < 1e-7


def _dot(a: Floats, b: Floats) -> Floats:
    """Sum a × b over the first axis, in an order that does not depend on the number of cells, as NumPy's would."""
    return sum((x * y for x, y in zip(a[1:], b[1:], strict=True)), a[0] * b[0])


def _damped_step(pull: Floats, jacobian: Floats, damping: Floats) -> tuple[Floats, Floats]:
    """Solve (damping - J) step = pull for each cell. Where that cannot be done, the step is not finite.

    Also returns the matrix's determinant. Where that is negative, the step runs against the flow, towards a saddle.
    """
    matrix = np.eye(len(pull))[:, :, None] * damping - jacobian
    usable = np.isfinite(matrix).all(axis=(0, 1))
    if len(pull) == 1:
        determinant = matrix[0, 0]
        step = pull / determinant
    elif len(pull) == 2:
        (a, b), (c, d) = matrix
        determinant = a * d - b * c
        step = np.array([d * pull[0] - b * pull[1], a * pull[1] - c * pull[0]]) / determinant
    else:
        by_cell = np.where(usable, matrix, 0).transpose(2, 0, 1)
        determinant = np.linalg.det(by_cell)
        usable = determinant != 0
        step = np.zeros_like(pull)
        step[:, usable] = np.linalg.solve(by_cell[usable], pull.T[usable, :, None])[:, :, 0].T
    return np.where(usable, step, np.nan), determinant


def _is_near(x: Floats, rest: Floats) -> Flags:
    return (np.abs(x - rest) <= _SAME_REST * np.abs(rest)).all(axis=0)


def _solve(
    equations: _Equations, constants: list[Floats], x: Floats, first_damping: float, found_before: Floats
) -> tuple[Floats, Flags]:
    """Search from each column of x [core, searches]. Return where the searches end, and whether that is at rest.

    `found_before` has a rest for each search, or NaN. A search that nears it ends there. Searches that have ended
    drop out of the arrays.
    """
    ends = x.copy()
    at_rest = np.zeros(x.shape[1], bool)
    searches: Indices = np.arange(x.shape[1])
    damping: Floats = np.full(len(searches), first_damping)
    pull, jacobian = equations.pull.with_jacobian(x, constants)
    for iteration in range(_MOST_ITERATIONS):
        step, determinant = _damped_step(pull, jacobian, damping)
        arrived = (np.abs(step) * (1 + damping) <= 1e-11 * np.abs(x) + 1e-30).all(axis=0)
        for number in equations.voltages:  # a voltage moves by 5 mV at most, or by more far from the usual range
            step /= np.maximum(1, np.abs(step[number]) / (5 + 0.1 * np.abs(x[number] + 65)))
        new_pull, new_jacobian = equations.pull.with_jacobian(x + step, constants)

        # A step that makes things worse is taken only if it is as cautious as a relaxation in time.
        useful = (_dot(new_pull, new_pull) <= _dot(pull, pull)) | (damping >= 2)
        if first_damping == _RELAXING:  # or if it follows the flow, past a place where the pull nearly vanishes
            useful |= (_dot(step, pull) > 0) & (_dot(step, new_pull) > 0)
            useful &= determinant > 0
        accepted = np.isfinite(step + new_pull).all(axis=0) & (useful | arrived)
        x = np.where(accepted, x + step, x)
        pull = np.where(accepted, new_pull, pull)
        jacobian = np.where(accepted, new_jacobian, jacobian)
        damping = np.where(accepted, np.maximum(damping / 3, _LEAST_DAMPING), np.clip(damping * 8, 0.1, 1e12))

        again = _is_near(x, found_before)
        arrived |= again | (pull == 0).all(axis=0)
        ended = arrived | ~np.isfinite(pull).all(axis=0)
        if iteration >= _MOST_FOR_A_BETTER_REST:
            ended |= np.isfinite(found_before[0])
        if ended.any():
            ends[:, searches[ended]] = np.where(again, found_before, x)[:, ended]
            at_rest[searches[arrived]] = True
            left = np.flatnonzero(~ended)
            if not len(left):
                break
            searches, damping = searches[left], damping[left]
            x, pull, jacobian, found_before = (each.take(left, axis=-1) for each in (x, pull, jacobian, found_before))
            constants = [_of_cells(constant, left) for constant in constants]
    return ends, at_rest & (np.abs(ends) < 1e15).all(axis=0)


class _Search:
    """The best rest so far of each cell: its first stable one, or else its first."""

    def __init__(self, equations: _Equations, known: Known, cells: int) -> None:
        self.equations = equations
        self.known = known
        self.constants = equations.pull.tape.constants(known)
        self.core = np.full((len(equations.core), cells), np.nan)
        self.states = np.zeros((len(equations.unknown), cells))
        self.solved = np.zeros(cells, bool)
        self.stable = np.zeros(cells, bool)
        self.has_several = np.zeros(cells, bool)  # rests

    def _known_of(self, cells: Indices) -> Known:
        return {read: _of_cells(value, cells) for read, value in self.known.items()}

    def consider(self, cells: Indices, core: Floats) -> None:
        """Keep these rests [core, cells] where they are better than those so far."""
        states = self.equations.states.at(core, [_of_cells(constant, cells) for constant in self.constants])
        finite = np.flatnonzero(np.isfinite(states).all(axis=0))
        cells, core, states = cells[finite], core.take(finite, axis=1), states.take(finite, axis=1)
        stable = self.equations.is_stable(states, self._known_of(cells)) if len(core) else np.ones(len(cells), bool)
        better = stable | ~self.solved[cells]
        self.core[:, cells[better]] = core[:, better]
        self.states[:, cells[better]] = states[:, better]
        self.has_several[cells] = self.solved[cells]
        self.solved[cells] = True
        self.stable[cells] = stable

    def try_from(self, guesses: Floats, damping: float, wanted: Flags) -> None:
        """Search for the wanted cells, from several guesses at once."""
        all_cells = np.flatnonzero(wanted)
        at_once = _SEARCHES_AT_ONCE // len(guesses)
        for first in range(0, len(all_cells), at_once):
            cells = all_cells[first : first + at_once]
            owners = np.tile(cells, len(guesses))
            voltage, other = (np.repeat(column, len(cells)) for column in guesses.T)
            start = self.equations.start(self._known_of(owners), voltage, other)
            constants = [_of_cells(constant, owners) for constant in self.constants]
            ends, at_rest = _solve(self.equations, constants, start, damping, self.core.take(owners, axis=1))
            seen = [self.core[:, cells]]
            for core, found in zip(np.hsplit(ends, len(guesses)), np.hsplit(at_rest, len(guesses)), strict=True):
                is_new = found & ~self.stable[cells]
                for earlier in seen:
                    is_new &= ~_is_near(core, earlier)
                if is_new.any():
                    self.consider(cells[is_new], core.compress(is_new, axis=1))
                    seen.append(np.where(is_new, core, np.nan))


_EQUATIONS: dict[object, _Equations] = {}  # of the last few diagrams, since a fit asks again and again
_MOST_KEPT = 16


def _equations_for(diagram: Diagram, unknown: list[str]) -> _Equations:
    key = diagram.signature, tuple(each.guess for each in diagram.filters.values()), tuple(unknown)
    equations = _EQUATIONS.get(key) or _Equations(diagram, unknown)
    if len(_EQUATIONS) >= _MOST_KEPT:
        _EQUATIONS.clear()
    _EQUATIONS[key] = equations
    return equations


def find_steady_state(diagram: Diagram, unknown: list[str], known: Known) -> SteadyState:
    """Solve for the `unknown` states, given every other symbol as a number or a 1-D array.

    A stable steady state is preferred; an unstable one is returned only where no stable one turns up.
    """
    cells = max((np.size(value) for value in known.values()), default=1)
    equations = _equations_for(diagram, unknown)
    with np.errstate(all="ignore"):
        search = _Search(equations, known, cells)
        if equations.core:
            search.try_from(_GUESSES[:1], _RELAXING, ~search.solved)
            search.try_from(_GUESSES[1:2], _RELAXING, ~search.solved)  # the first fails on the logarithm of a pool
            search.try_from(_GUESSES[1:], _RELAXING, ~search.stable)
            # Where relaxing ends at one rest from every side, there is no other for plain Newton to find.
            search.try_from(_GUESSES, _LEAST_DAMPING, ~search.solved | (search.has_several & ~search.stable))
        else:
            search.consider(np.arange(cells), search.core)
    values = dict(zip(equations.unknown, search.states, strict=True))
    return SteadyState({name: values[name] for name in unknown}, search.solved, search.stable)
