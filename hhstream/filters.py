"""Recursive forms of the low-pass filter  tau dy/dt = x - y  (van Hateren 2008, section 2).

Every scheme is  y[n] = -a1 y[n-1] + b0 x[n] + b1 x[n-1]  with unit gain at zero frequency.
The compiler builds its updates from the same `_METHODS` that the functions here use.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hhstream.errors import InputError, suggest

__all__ = ["SCHEMES", "Coefficients", "coefficients", "implicit_delay", "lowpass"]


class _Scheme(NamedTuple):
    delay: float  # in steps; negative is a phase advance
    # (z, functions) -> (b0/z, b1/z), with z = dt/tau. Dividing by z keeps both finite as the rate
    # 1/tau goes to zero. `functions` has exp, exprel and below, for arrays or for expressions.
    weights: Callable[[Any, SimpleNamespace], tuple[Any, Any]]


def _first_order_hold(z: Any, f: SimpleNamespace) -> tuple[Any, Any]:
    """Return (b0/z, b1/z) for an input that is linear between samples.

    b0/z = (1 - exprel(-z)) / z  cancels at small z, where its Taylor series takes over.
    """
    series = 1 / 2 - z * (1 / 6 - z * (1 / 24 - z * (1 / 120 - z * (1 / 720 - z / 5040))))
    present = f.below(z * z, 1e-3, series, (1 - f.exprel(-z)) / z)
    return present, f.exprel(-z) - present


_METHODS = {
    "modified_tustin": _Scheme(-0.5, lambda z, f: (1 / (1 + z / 2), 0)),
    "zoh": _Scheme(-0.5, lambda z, f: (f.exprel(-z), 0)),
    "backward_euler": _Scheme(-0.5, lambda z, f: (1 / (1 + z), 0)),
    "trapezoidal": _Scheme(0.0, lambda z, f: (0.5 / (1 + z / 2),) * 2),
    "foh": _Scheme(0.0, _first_order_hold),
    "centered_step": _Scheme(0.0, lambda z, f: (f.exprel(-z / 2) / 2, f.exp(-z / 2) * f.exprel(-z / 2) / 2)),
    "forward_euler": _Scheme(0.5, lambda z, f: (0, 1)),
    "exponential_euler": _Scheme(0.5, lambda z, f: (0, f.exprel(-z))),
}

SCHEMES: tuple[str, ...] = tuple(_METHODS)


def _exprel(x: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return (exp(x) - 1) / x, which is 1 at x = 0."""
    nonzero = np.where(x == 0, 1.0, x)
    return np.where(x == 0, 1.0, np.expm1(nonzero) / nonzero)


_ON_ARRAYS = SimpleNamespace(
    exp=np.exp, exprel=_exprel, below=lambda x, limit, low, high: np.where(x < limit, low, high)
)


class Coefficients(NamedTuple):
    """The weights in  y[n] = -a1 y[n-1] + b0 x[n] + b1 x[n-1],  signed as in `scipy.signal.lfilter`."""

    a1: NDArray[np.float64]
    b0: NDArray[np.float64]
    b1: NDArray[np.float64]


def _scheme(name: str) -> _Scheme:
    if name not in _METHODS:
        raise InputError(f"unknown filter scheme {name!r}. {suggest(name, SCHEMES)}")
    return _METHODS[name]


def coefficients(scheme: str, tau: ArrayLike, dt: float = 1.0) -> Coefficients:
    """Return a scheme's coefficients, shaped like `tau`.

    Args:
        scheme: one of SCHEMES.
        tau: the time constant, or an array of them.
        dt: the step, in the unit of `tau`.

    Example:
        coefficients("modified_tustin", tau=5.0, dt=0.1)
    """
    taus = np.asarray(tau, dtype=float)
    if not (np.all(taus > 0) and 0 < dt < np.inf):
        raise InputError("tau and dt must be positive")
    z = dt / taus
    with np.errstate(all="ignore"):  # the branch that `below` discards may divide by zero
        b0, b1 = (z * weight for weight in _scheme(scheme).weights(z, _ON_ARRAYS))
    return Coefficients(b0 + b1 - 1, b0, b1)


def implicit_delay(scheme: str, dt: float = 1.0) -> float:
    """Return the time by which a scheme's output lags the exact filter's; negative if it leads.

    Args:
        scheme: one of SCHEMES.
        dt: the step.

    Example:
        implicit_delay("modified_tustin", dt=0.1)
    """
    return _scheme(scheme).delay * dt


def lowpass(
    x: ArrayLike, tau: ArrayLike, dt: float = 1.0, *, scheme: str = "modified_tustin", initial: ArrayLike | None = None
) -> NDArray[np.float64]:
    """Low-pass filter samples. The output keeps the scheme's implicit delay.

    Args:
        x: the samples, with time on the first axis.
        tau: a number, a 1-D array with a value for each sample, or an array with as many axes as `x` that
            broadcasts to it.
        dt: the time between samples, in the unit of `tau`.
        scheme: one of SCHEMES.
        initial: where input and output rest before the first sample. By default that is x[0].

    Example:
        smooth = lowpass([0, 1, 1, 1], tau=2.0, dt=0.5)
    """
    samples = np.asarray(x, dtype=float)
    taus = np.asarray(tau, dtype=float)
    if samples.ndim == 0:
        raise InputError("x must be an array with time on its first axis")
    if taus.ndim == 1:
        taus = taus.reshape(-1, *[1] * (samples.ndim - 1))
    weights = coefficients(scheme, taus, dt)
    try:
        a1, b0, b1 = (np.broadcast_to(weight, samples.shape) for weight in weights)
    except ValueError:
        raise InputError(f"tau has shape {np.shape(tau)}, which does not fit x's {samples.shape}") from None
    if len(samples) == 0:
        return samples.copy()
    rest = np.broadcast_to(samples[0] if initial is None else np.asarray(initial, float), samples[:1].shape)
    output = b0 * samples + b1 * np.concatenate([rest, samples[:-1]])
    if taus.ndim == 0:
        from scipy.signal import lfilter

        return lfilter([1.0], [1.0, weights.a1], output, axis=0, zi=-weights.a1 * rest)[0]
    previous = rest[0]
    for n in range(len(output)):
        output[n] -= a1[n] * previous
        previous = output[n]
    return output
