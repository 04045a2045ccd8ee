"""exp, log, atan and erf as straight-line code, since a CPU's library calls do not vectorise. A GPU uses its own.

`exp` is within 2 ulp of the true value in both precisions, `log` within 3, and the others within 8.
"""

import math
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import numpy as np

from hhstream.ir.language import bits_as, fma, function, where
from hhstream.ir.values import Value, as_value, target


class _Format(NamedTuple):
    bits: type[np.unsignedinteger]  # of the same width
    mantissa: int
    bias: int
    exp_degree: int
    log_terms: int
    atan_terms: int
    erf_terms: int
    erf_levels: int  # of its continued fraction


_FORMATS = {  # by their bytes
    4: _Format(np.uint32, 23, 127, exp_degree=6, log_terms=5, atan_terms=9, erf_terms=14, erf_levels=8),
    8: _Format(np.uint64, 52, 1023, exp_degree=11, log_terms=11, atan_terms=20, erf_terms=24, erf_levels=40),
}
# ln 2 in two parts. The first has so few digits that its product with an exponent is exact.
_LN2_HIGH, _LN2_LOW = 0.693145751953125, 1.4286068203094173e-06


def polynomial(x: Value, coefficients: list[float]) -> Value:
    """Return c[0] + c[1] x + c[2] x² + ..., by Horner's rule."""
    result = as_value(coefficients[-1], x.dtype)
    for coefficient in reversed(coefficients[:-1]):
        result = fma(result, x, coefficient)
    return result


@cache
def _exp_coefficients(degree: int) -> list[float]:
    """Economise the Taylor series of (exp(r) - 1)/r on |r| <= ln(2)/2 with Chebyshev polynomials."""
    radius, terms = Fraction(347, 1000), degree + 5
    series = [radius**n / math.factorial(n + 1) for n in range(terms)]
    chebyshev = [[1], [0, 1]]
    while len(chebyshev) < terms:
        chebyshev.append([2 * a - b for a, b in zip([0, *chebyshev[-1]], [*chebyshev[-2], 0, 0], strict=True)])
    for n in range(terms - 1, degree - 1, -1):
        share = series[n] / chebyshev[n][n]
        series = [a - share * b for a, b in zip(series[:n], chebyshev[n], strict=False)]
    return [1.0] + [float(term / radius**n) for n, term in enumerate(series)]


def small_exp(x: Value) -> Value:
    """exp(x), for |x| up to ln(2)/2."""
    return polynomial(x, _exp_coefficients(_FORMATS[x.dtype.itemsize].exp_degree))


def _reduce(x: Value) -> tuple[Value, Value, _Format]:
    """Write exp(x) as p × 2**k. Returns p, and an integer whose low bits hold k."""
    form = _FORMATS[x.dtype.itemsize]
    shifter = 1.5 * 2.0**form.mantissa  # adding it rounds to a whole number, left in the low bits
    shifted = fma(x, 1 / math.log(2), shifter)
    k = shifted - shifter
    return small_exp(fma(k, -_LN2_LOW, fma(k, -_LN2_HIGH, x))), bits_as(shifted, form.bits), form


def bounded_exp(x: Value) -> Value:
    """exp(x), for an x whose exponential is a normal number."""
    if target().is_gpu:
        return function("exp", x)
    p, k, form = _reduce(x)
    return bits_as(bits_as(p, form.bits) + (k << form.mantissa), x.dtype)


def exp(x: Value) -> Value:
    """exp(x) for any x: it overflows to inf, underflows to 0 and passes NaN on."""
    if target().is_gpu:
        return function("exp", x)
    limit = 1.3 * _FORMATS[x.dtype.itemsize].bias
    x = where(x > limit, limit, x)
    p, k, form = _reduce(where(x < -limit, -limit, x))
    # 2**k as two factors, since k may lie outside the range of one.
    biased = (k + 2 * form.bias) & 0xFFF
    half = biased >> 1
    return p * bits_as(half << form.mantissa, x.dtype) * bits_as((biased - half) << form.mantissa, x.dtype)


def positive_log(x: Value) -> Value:
    """log(x), for a positive normal x."""
    form = _FORMATS[x.dtype.itemsize]
    whole = 2.0**form.mantissa
    root_half, one, whole_bits = np.array([math.sqrt(0.5), 1.0, whole], x.dtype).view(form.bits).tolist()
    moved = bits_as(x, form.bits) + (one - root_half)
    m = bits_as((moved & (2**form.mantissa - 1)) + root_half, x.dtype)  # x = m × 2**k, with m near 1
    k = bits_as((moved >> form.mantissa) | whole_bits, x.dtype) - (whole + form.bias)
    s = (m - 1.0) / (m + 1.0)
    series = polynomial(s * s, [2 / (2 * n + 1) for n in range(form.log_terms)])
    return fma(k, _LN2_HIGH, fma(s, series, k * _LN2_LOW))


def log(x: Value) -> Value:
    """log(x) for any x."""
    if target().is_gpu:
        return function("log", x)
    special = where(x == 0.0, -math.inf, where(x > 0.0, x, math.nan))
    return where((x > 0.0) & (x < math.inf), positive_log(x), special)


def atan(x: Value) -> Value:
    """atan(x) for any x. Taking off an eighth or a quarter of a turn leaves a tangent under 0.42, for the series."""
    if target().is_gpu:
        return function("atan", x)
    size = abs(x)
    is_large = size > math.tan(3 * math.pi / 8)
    is_middling = size > math.tan(math.pi / 8)
    top = where(is_large, -1.0, where(is_middling, size - 1.0, size))
    bottom = where(is_large, size, where(is_middling, size + 1.0, 1.0))
    rest = top / bottom
    terms = _FORMATS[x.dtype.itemsize].atan_terms
    small = rest * polynomial(rest * rest, [(-1) ** n / (2 * n + 1) for n in range(terms)])
    angle = where(is_large, small + math.pi / 2, where(is_middling, small + math.pi / 4, small))
    return where(x < 0.0, -angle, angle)


def erf(x: Value) -> Value:
    """erf(x) for any x: by its series up to 1.5, and beyond that by Laplace's continued fraction for 1 - erf(x)."""
    if target().is_gpu:
        return function("erf", x)
    form = _FORMATS[x.dtype.itemsize]
    size = where(abs(x) > 6.0, 6.0, abs(x))  # from where it rounds to 1
    square = size * size
    series = [2 / math.sqrt(math.pi) * (-1) ** n / (math.factorial(n) * (2 * n + 1)) for n in range(form.erf_terms)]
    near = size * polynomial(square, series)
    fraction = square + (2 * form.erf_levels + 0.5)
    for n in range(form.erf_levels, 0, -1):
        fraction = square + (2 * n - 1.5) - n * (n - 0.5) / fraction
    far = 1.0 - size * bounded_exp(-square) / (fraction * math.sqrt(math.pi))
    value = where(size > 1.5, far, near)
    return where(x < 0.0, -value, value)


def rough_root(top: Value, bottom: Value) -> Value:
    """sqrt(top / bottom) to within 7%, for operands that are not negative. It is finite even if one is 0.

    The bits of a float, read as an integer, are nearly its logarithm.
    """
    bits = _FORMATS[top.dtype.itemsize].bits
    one = int(np.ones(1, top.dtype).view(bits)[0])
    return bits_as((bits_as(top, bits) >> 1) + one - (bits_as(bottom, bits) >> 1), top.dtype)
