"""exp, log and random numbers as straight-line vector code, since library calls do not vectorise.

Each function takes and returns `lanes.Vector`s, and runs while a kernel is being compiled.
`exp` is within 2 ulp of the true value in both precisions, and `log` within 3.
"""

import math
from fractions import Fraction
from functools import cache
from typing import Any, NamedTuple

from numba import types


class _Format(NamedTuple):
    bits: Any  # the unsigned type of the same width
    mantissa: int
    bias: int
    exp_degree: int
    log_terms: int


_FORMATS = {32: _Format(types.uint32, 23, 127, 6, 5), 64: _Format(types.uint64, 52, 1023, 11, 11)}
# ln 2 in two parts. The first has so few digits that its product with an exponent is exact.
_LN2_HIGH, _LN2_LOW = 0.693145751953125, 1.4286068203094173e-06


def _polynomial(x: Any, coefficients: list[float]) -> Any:
    result = x.like(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        result = result.fma(x, coefficient)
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


def small_exp(x: Any) -> Any:
    """exp(x), for |x| up to ln(2)/2."""
    return _polynomial(x, _exp_coefficients(_FORMATS[x.type.dtype.bitwidth].exp_degree))


def _reduce(x: Any) -> tuple[Any, Any, _Format]:
    """Write exp(x) as p × 2**k. Returns p, and an integer whose low bits hold k."""
    form = _FORMATS[x.type.dtype.bitwidth]
    shifter = 1.5 * 2.0**form.mantissa  # adding it rounds to a whole number, left in the low bits
    shifted = x.fma(1 / math.log(2), shifter)
    k = shifted - shifter
    return small_exp(k.fma(-_LN2_LOW, k.fma(-_LN2_HIGH, x))), shifted, form


def bounded_exp(x: Any) -> Any:
    """exp(x), for an x whose exponential is a normal number."""
    p, shifted, form = _reduce(x)
    return (p.bits_as(form.bits) + (shifted.bits_as(form.bits) << form.mantissa)).bits_as(x.type.dtype)


def exp(x: Any) -> Any:
    """exp(x) for any x: it overflows to inf, underflows to 0 and passes NaN on."""
    limit = 1.3 * _FORMATS[x.type.dtype.bitwidth].bias
    x = (x > limit).choose(limit, x)
    p, shifted, form = _reduce((x < -limit).choose(-limit, x))
    # 2**k as two factors, since k may lie outside the range of one.
    biased = (shifted.bits_as(form.bits) + 2 * form.bias) & 0xFFF
    half = biased >> 1
    return p * (half << form.mantissa).bits_as(x.type.dtype) * ((biased - half) << form.mantissa).bits_as(x.type.dtype)


def positive_log(x: Any) -> Any:
    """log(x), for a positive normal x."""
    form, real = _FORMATS[x.type.dtype.bitwidth], x.type.dtype
    root_half = x.like(math.sqrt(0.5)).bits_as(form.bits)
    moved = x.bits_as(form.bits) + (x.like(1.0).bits_as(form.bits) - root_half)
    m = ((moved & (2**form.mantissa - 1)) + root_half).bits_as(real)  # x = m × 2**k, with m near 1
    whole = 2.0**form.mantissa
    k = ((moved >> form.mantissa) | x.like(whole).bits_as(form.bits)).bits_as(real) - (whole + form.bias)
    s = (m - 1.0) / (m + 1.0)
    series = _polynomial(s * s, [2 / (2 * n + 1) for n in range(form.log_terms)])
    return k.fma(_LN2_HIGH, s.fma(series, k * _LN2_LOW))


def log(x: Any) -> Any:
    """log(x) for any x."""
    special = (x == 0.0).choose(-math.inf, (x > 0.0).choose(x, math.nan))
    return ((x > 0.0) & (x < math.inf)).choose(positive_log(x), special)


def philox(counter: list[Any], key: list[Any]) -> list[Any]:
    """Philox4x32-7: four random words from four counter and two key words.

    Seven rounds is the fewest that pass the BigCrush tests (Salmon et al. 2011).

    Each word lies in the low half of a 64-bit lane, where the multiplications need it. The high
    halves of the results are rubbish.
    """
    (a, b, c, d), (k0, k1) = counter, key
    for _ in range(7):
        first, second = (a & 0xFFFFFFFF) * 0xD2511F53, (c & 0xFFFFFFFF) * 0xCD9E8D57
        a, b, c, d = (second >> 32) ^ b ^ k0, second, (first >> 32) ^ d ^ k1, first
        k0, k1 = k0 + 0x9E3779B9, k1 + 0xBB67AE85
    return [a, b, c, d]


def squared_radius(radial: Any) -> Any:
    """The float32 sum of the squares of two normal deviates, from a uint32 vector. Their tails end at 6.7 sd."""
    return positive_log((radial >> 1).to(types.float32).fma(2.0**-31, 2.0**-32)) * -2.0


def box_muller(radius_squared: Any, angular: Any) -> tuple[Any, Any]:
    """Two independent float32 normal deviates, from a `squared_radius` and a uint32 vector."""
    radius = radius_squared.llvm_function("sqrt")
    half = angular.to(types.float32) * (math.pi * 2.0**-32)  # half the angle, within ±π/2
    square = half * half
    sine = half * _polynomial(square, [(-1) ** n / math.factorial(2 * n + 1) for n in range(6)])
    cosine = _polynomial(square, [(-1) ** n / math.factorial(2 * n) for n in range(7)])
    twice = (radius + radius) * sine
    return (-twice).fma(sine, radius), twice * cosine
