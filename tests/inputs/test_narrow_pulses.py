"""An input enters as its mean over each step, however briefly it acts."""

import math

import numpy as np
import pytest
from support import capacitors, traces

import hhstream
from hhstream.config.places import Place
from hhstream.model.symbolic.bounds import Bounds, bounds_of
from hhstream.model.symbolic.evaluation import evaluate
from hhstream.model.symbolic.expression import walk
from hhstream.model.symbolic.parsing import BUILT_IN_FUNCTIONS, parse_expression
from hhstream.network.inputs.signals import TIME, Formula
from hhstream.quadrature import Steps

# Each shape, in x = (t - centre) / width, and its integral over x.
SHAPES = [
    ("exp(-X**2/2)", math.sqrt(2 * math.pi)),
    ("1 / exp(X*X)", math.sqrt(math.pi)),
    ("1 / cosh(min(abs(X), 300))**2", 2),
    ("1 / (1 + X**2)**4", 5 * math.pi / 16),
    ("tanh(X + 1) - tanh(X - 1)", 4),
    ("1/(1 + exp(-X - 1)) - 1/(1 + exp(1 - X))", 2),
    ("where(X > 0, X * exp(-abs(X)), 0)", 1),
    ("exp(-abs(X))", 2),
    ("max(0, 1 - abs(X))", 1),
    ("sqrt(max(0, 1 - X**2))", math.pi / 2),
    ("abs(X) < 1", 2),
    ("cos(X)**2 * (X**2 < pi**2/4)", math.pi / 2),
]


def signal(text):
    return Formula(parse_expression(text, ["t"], lambda _: TIME), Place.of_argument("signal"))


def means(formula, first, count, dt, tap="whole"):
    steps = Steps(first, count, dt, tap)
    return formula.moments(steps, *steps.span(0, np.inf))


@pytest.mark.parametrize(("shape", "integral"), SHAPES)
def test_a_pulse_of_any_width_delivers_its_charge(shape, integral):
    draw = np.random.default_rng(0)
    for width in (0.3, 0.1, 0.03, 1e-3, 1e-4):
        formula = signal(shape.replace("X", f"((t - {draw.uniform(9, 11)}) / {width})"))
        for tap in ("whole", "half"):
            assert 0.5 * means(formula, 0, 40, 0.5, tap).sum() == pytest.approx(integral * width, rel=1e-3), width


@pytest.mark.parametrize(
    ("text", "mean"),
    [
        ("exp(-(mod(t, 2) - 0.7)**2 / 0.0001)", math.sqrt(math.pi) * 0.01 / 2),
        ("sin(pi*t/2 + 0.3)**1000", math.comb(1000, 500) / 2**1000),
        ("exp(500*(cos(pi*t - 1) - 1))", (1 + 1 / 4000) / math.sqrt(1000 * math.pi)),
        ("sin(20*pi*t)**2", 0.5),
    ],
)
def test_a_train_of_pulses_is_the_same_in_any_chunks(text, mean):
    whole = means(signal(text), 0, 40, 0.5)
    assert whole.mean() == pytest.approx(mean, rel=1e-3)
    chunks = [means(signal(text), first, count, 0.5) for first, count in [(0, 1), (1, 12), (13, 27)]]
    np.testing.assert_array_equal(np.concatenate(chunks), whole)


def test_more_detail_than_can_be_followed_is_reported():
    with pytest.warns(hhstream.HHStreamWarning, match="changes too often within one step"):
        means(signal("sin(1e6*t)"), 0, 4, 0.5)


@pytest.mark.parametrize("settings", [{}, {"refine": True}, {"method": "rk4"}])
def test_a_capacitor_takes_the_charge_of_a_narrow_pulse(settings):
    network = capacitors(1, [{"current": {"expression": "20/(0.02*sqrt(2*pi)) * exp(-(t - 2.2)**2 / (2*0.02**2))"}}])
    result = hhstream.run({"network": network, "run": {"duration": 5, "dt": 0.5, **settings}, "record": traces()})
    assert result.trace("cells").values[-1, 0] == pytest.approx(20, rel=1e-3)


@pytest.mark.parametrize(
    "text",
    [
        *(f"{name}(t)" for name, function in BUILT_IN_FUNCTIONS.items() if function.arguments == 1),
        *("1/t", "t**-2", "t**3 - t", "abs(t)**1.5", "abs(t)**t", "where(t < 1, t, -t)", "max(t, 1 - t) * mod(t, 2)"),
    ],
)
def test_bounds_hold_every_value(text):
    draw, formula = np.random.default_rng(1), signal(text).expr
    low = draw.uniform(-4, 4, 200)
    high = low + draw.exponential(0.7, 200)
    bounds = bounds_of(walk([formula]), {TIME.value: Bounds(low, high)})[formula]
    (values,) = evaluate([formula], {TIME.value: np.linspace(low, high, 30)})
    assert not np.any((values < bounds.low - 1e-9) | (values > bounds.high + 1e-9))
    assert np.isfinite(bounds.width).mean() > 0.05
