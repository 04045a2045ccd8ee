import math

import mpmath
import numpy as np
import pytest

from hhstream.model.symbolic.evaluation import evaluate
from hhstream.model.symbolic.expression import symbol
from hhstream.model.symbolic.parsing import parse_expression
from hhstream.model.symbolic.singularities import remove_singularities

PARAMETERS = {"a": 0.1, "b": 4.0, "half": -40.0, "k": 10.0, "lambda": 2.0, "na.m": 3.0, "τ": 5.0}


def value(text, v):
    names = {"v": symbol("state", "v")} | {name: symbol("parameter", name) for name in PARAMETERS}
    expr = remove_singularities(parse_expression(text, names, names.__getitem__))
    return evaluate([expr], {found.value: PARAMETERS.get(name, v) for name, found in names.items()})[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-v**2 + 2^3^2 / 1e2", -9 + 5.12),
        ("lambda * na.m − τ", 1),
        ("v² + .5", 9.5),
        ("where(1 < v <= 3, min(v, 7, 2), max(v, 9)) + (v != 3) + (v > 2)", 3),
        (
            "cosh(v) - tanh(v) * sqrt(abs(-v)) + log(v) * cos(pi) + exprel(0*v)",
            math.cosh(3) - math.tanh(3) * 3**0.5 - math.log(3) + 1,
        ),
        ("(-v)**lambda * 2**v / v**1.5", 72 / 3**1.5),
    ],
)
def test_values(text, expected):
    assert value(text, 3.0) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    "text",
    [
        "0.1*(v + 40)/(1 - exp(-(v + 40)/10))",
        "-0.1*(v + 40)/(exp(-0.1*(v + 40)) - 1)",
        "(2.5 - 0.1*(v + 65))/(exp(2.5 - 0.1*(v + 65)) - 1)",
        "(0.1*v + 4)/(1 - exp(-0.1*v - 4))",
        "(v + 40)/(10 - 10*exp(-4)*exp(-v/10))",
        "0.1*(v + 40)*exp((v + 40)/10)/(exp((v + 40)/10) - 1)",
        "0.1*(v + 40)*(1 - 1/exp((v + 40)/10))**-1",
        "0.1*v/(1 - exp(-(v + 40)/10)) + 4/(1 - exp(-(v + 40)/10))",
        "0.1*(v + 40)*exp((v + 40)/20)/(exp((v + 40)/20) - exp(-(v + 40)/20))",
        "(v + 40)/20*(1 + 1/tanh((v + 40)/20))",
        "1/((1 - exp(-(v + 40)/10))/(0.1*(v + 40)))",
        "0.1*(v + 40)/(1 - 2.718281828459045**(-(v + 40)/10))",
        "a*(v - half)/(1 - exp((half - v)/k))",
        "(v - half)/(k - k*exp(-v/k + half/k))",
        "(a*v + b)/(1 - exp(-(v - half)/k))",
        "(v + 40)/k/(1 - exp(-(v - half)*a))",
        "1/exprel(-(v + 40)/10)",
    ],
)
def test_every_spelling_of_a_rate_is_accurate_around_its_zero_over_zero_point(text):
    voltages = np.array([-40, np.nextafter(-40, 0), np.nextafter(-40, -50), -40 + 1e-9, -40 - 1e-5, -90, 30])
    with mpmath.workdps(50):
        exact = [float(x / -mpmath.expm1(-x)) if x else 1.0 for x in ((mpmath.mpf(v) + 40) / 10 for v in voltages)]
    np.testing.assert_allclose(value(text, voltages), exact, rtol=1e-12)


@pytest.mark.parametrize("text", ["(v + 41)/(1 - exp(-(v + 40)/10))", "(v + b)/(1 - exp(-(v + 40)/10))"])
def test_a_true_pole_is_left_alone(text):
    offset = 41 if "41" in text else 4
    assert value(text, -39.0) == pytest.approx((offset - 39) / (1 - math.exp(-0.1)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "not allowed"),
        ("v.__class__", "unknown name"),
        ("(v).real", "not allowed"),
        ("[v][0]", "not allowed"),
        ("eval(v)", "unknown function"),
        ("v if v else 1", "cannot read"),
        ("v // 2", "not allowed"),
        ("exp(v, x=1)", "not allowed"),
        ("exp(*v)", "not allowed"),
        ("1j", "cannot read"),
        ("", "cannot read"),
        ("2 v", "every product with"),
        ("k(v + 1)", "not a function"),
        ("exp(v, 2)", "takes 1"),
        ("haf", "Did you mean 'half'"),
        ("9**9**9", "too large"),
        ("v/0", "infinite"),
        ("log(-1)", "undefined"),
        ("((v**64)**64)**64", "too large"),
        ("(" * 500 + "v" + ")" * 500, "cannot read"),
        ("-" * 3000 + "v", "cannot read|nested"),
        ("v+" * 3000 + "v", "at most 4000"),
    ],
    ids=lambda text: text[:20],
)
def test_an_expression_can_only_compute(text, message):
    with pytest.raises(ValueError, match=message):
        value(text, 1.0)
