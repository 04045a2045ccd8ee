"""Kinetic schemes: their states as filters, their equilibrium, and one step of the whole block.

A step solves (1 - A + A²/2) p' = p, where A is the matrix of rates times the step. That is second order, and
damps stiff transitions without ringing. The polynomial has the complex roots 1 ± i, so

    p' - p = Re[(1 - a A)⁻¹ A p],   a = (1 + i)/2,

which takes one elimination with the scheme's own sparsity. The columns are diagonally dominant: no pivoting is needed.

A system of any equations takes the same step, with its Jacobian in the place of the rates. That is Rosenbrock's (1963)
one-stage method with a complex coefficient. It keeps every sum that the equations keep.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hhstream.config.places import Place
from hhstream.model.diagram import OWN, Filter, Scheme, state
from hhstream.model.stepping.update import Update
from hhstream.model.symbolic.differentiating import slope_in
from hhstream.model.symbolic.evaluation import evaluate
from hhstream.model.symbolic.expression import ONE, ZERO, Expr, Symbol, call, hold, total

MOST_STATES = 64


def _flows(scheme: Scheme) -> list[tuple[str, str, Expr]]:
    """Return each one-way flow: from, to and its rate."""
    flows = []
    for step in scheme.transitions:
        flows.append((step.origin, step.to, step.forward))
        flows.append((step.to, step.origin, step.backward))
    return [(origin, to, rate) for origin, to, rate in flows if rate is not ZERO]


def filters_of(scheme: Scheme, place: Place) -> list[Filter]:
    """Return a filter for each state p, with  dp/dt = what arrives + noise - p × the rates that leave it."""
    flows = _flows(scheme)
    filters = []
    for name in scheme.states:
        leaving = total(rate for origin, _, rate in flows if origin == name)
        arriving = total(rate * state(origin) for origin, to, rate in flows if to == name)
        noise = total(step.noise * ((step.to == name) - (step.origin == name)) for step in scheme.transitions)
        change = arriving + noise - leaving * OWN
        filters.append(Filter(name, "scheme", change, rate=leaving, place=place, scheme=scheme))
    return filters


def traps(scheme: Scheme) -> list[list[str]]:
    """Return the groups of states that cannot be left. The equilibrium is unique if there is just one."""
    reach = {name: {name} for name in scheme.states}
    flows = _flows(scheme)
    for _ in scheme.states:  # no path has more steps than there are states
        for origin, to, _rate in flows:
            reach[origin] |= reach[to]
    groups = []
    for name in scheme.states:
        always_returns = all(name in reach[other] for other in reach[name])
        if always_returns and sorted(reach[name]) not in groups:
            groups.append(sorted(reach[name]))
    return groups


def equilibrium(scheme: Scheme, values: Mapping[Symbol, ArrayLike]) -> dict[str, NDArray[np.float64]]:
    """Return the states at which the flows balance, given all that the rates depend on. NaN if that is not unique."""
    flows, size = _flows(scheme), len(scheme.states)
    rates = np.broadcast_arrays(*evaluate([rate for _, _, rate in flows], values))
    matrix = np.zeros((*rates[0].shape, size, size))
    for (origin, to, _), rate in zip(flows, rates, strict=True):
        matrix[..., scheme.states.index(to), scheme.states.index(origin)] += rate
        matrix[..., scheme.states.index(origin), scheme.states.index(origin)] -= rate
    matrix /= np.maximum(np.abs(matrix).max(axis=-1, keepdims=True), 1e-300)
    matrix[..., 0, :] = 1  # the balances are one too many, so the first gives way to the sum
    solvable = np.array(np.isfinite(matrix).all(axis=(-2, -1)))
    solvable &= np.linalg.slogdet(np.where(solvable[..., None, None], matrix, 0))[0] != 0
    shares = np.linalg.inv(np.where(solvable[..., None, None], matrix, np.eye(size)))[..., 0]
    shares = np.where(solvable[..., None], np.maximum(shares, 0), np.nan)
    return {name: shares[..., number] for number, name in enumerate(scheme.states)}


class _Complex(NamedTuple):
    """A complex number whose two parts are expressions, since kernels have only real ones."""

    real: Expr
    imaginary: Expr

    def times(self, other: "_Complex") -> "_Complex":
        (a, b), (c, d) = self, other
        return _Complex(a * c - b * d, a * d + b * c)

    def minus(self, other: "_Complex") -> "_Complex":
        return _Complex(hold(self.real - other.real), hold(self.imaginary - other.imaginary))

    def held(self) -> "_Complex":
        return _Complex(hold(self.real), hold(self.imaginary))

    def inverse(self) -> "_Complex":
        scale = hold(1 / hold(self.real * self.real + self.imaginary * self.imaginary))
        return _Complex(self.real * scale, -self.imaginary * scale).held()


_NOTHING = _Complex(ZERO, ZERO)


def _solve(rows: dict[str, dict[str, _Complex]], right: dict[str, _Complex]) -> dict[str, _Complex]:
    """Solve a sparse linear system, given by row and column, and use up both arguments.

    The state with the fewest neighbours is eliminated first, which adds the fewest new entries.
    """
    eliminated = []
    while rows:
        pivot = min(rows, key=lambda name: len(rows[name]) * sum(name in row for row in rows.values()))
        own = rows.pop(pivot)
        inverse = own.pop(pivot).inverse()
        own = {name: entry.times(inverse).held() for name, entry in own.items()}
        right[pivot] = right[pivot].times(inverse).held()
        for name, row in rows.items():
            if factor := row.pop(pivot, None):
                row |= {column: row.get(column, _NOTHING).minus(factor.times(x)) for column, x in own.items()}
                right[name] = right[name].minus(factor.times(right[pivot]))
        eliminated.append((pivot, own))
    for pivot, own in reversed(eliminated):
        for column, entry in own.items():
            right[pivot] = right[pivot].minus(entry.times(right[column]))
    return right


def _changes(entries: dict[str, dict[str, Expr]], gains: dict[str, Expr]) -> dict[str, Expr]:
    """Return Re[(1 - a A)⁻¹ gains], given the entries of -A/2 by row and column."""
    rows: dict[str, dict[str, _Complex]] = {name: {} for name in entries}
    for name, row in entries.items():
        for column, entry in row.items():
            identity = ONE if column == name else ZERO
            rows[name][column] = _Complex(hold(entry) + identity, hold(entry)).held()
    solution = _solve(rows, {name: _Complex(hold(gain), ZERO) for name, gain in gains.items()})
    return {name: value.real for name, value in solution.items()}


def step_system(members: list[Filter], step: Expr, bind: Callable[[Expr], Expr], update: Update) -> None:
    """Add a system's step to `update`. `bind` gives all but its own states at the middle of the step."""
    entries: dict[str, dict[str, Expr]] = {row.name: {} for row in members}  # of -A/2
    for row in members:
        for column in members:
            slope = slope_in(row.derivative, state(column.name))
            if slope is not ZERO or column is row:
                entries[row.name][column.name] = -step / 2 * bind(slope)
    changes = _changes(entries, {each.name: step * hold(bind(each.derivative)) for each in members})
    for each in members:
        update.move(each, changes[each.name], hold(state(each.name) + changes[each.name]))


def step_scheme(
    scheme: Scheme, filters: Mapping[str, Filter], step: Expr, bind: Callable[[Expr], Expr], update: Update
) -> None:
    """Add a scheme's step to `update`. `bind` gives a rate at the middle of the step."""
    entries = {name: {name: ZERO} for name in scheme.states}  # of -A/2
    gains = dict.fromkeys(scheme.states, ZERO)  # A p
    for transition in scheme.transitions:
        origin, to = transition.origin, transition.to
        forward, backward = (hold(step / 2 * bind(rate)) for rate in (transition.forward, transition.backward))
        flux = hold(forward * state(origin) - backward * state(to) + step / 2 * bind(transition.noise))
        for source, target, rate, sign in [(origin, to, forward, 1), (to, origin, backward, -1)]:
            gains[target] += 2 * sign * flux
            if rate is not ZERO:
                entries[source][source] += rate
                entries[target][source] = entries[target].get(source, ZERO) - rate
    for name, change in _changes(entries, gains).items():
        update.move(filters[name], change, hold(state(name) + change))
    # No second-order step keeps every chain of stiff states from dipping below 0, so what is left of that is cut off.
    # Noisy states are left free: cutting them off would bias their mean.
    shares = {
        name: update.stores[name] if scheme.is_noisy else call("max", update.stores[name], 0) for name in scheme.states
    }
    scale = hold(1 / hold(total(shares.values())))
    update.stores |= {name: hold(share * scale) for name, share in shares.items()}
