"""The kernels' own exp, log and random numbers, through the same path as a model's formulas."""

from dataclasses import dataclass

import numpy as np
import pytest
from support import own_cells, traces

import hhstream
from hhstream.backends.cpu.native import host_call
from hhstream.ir.records import Record
from hhstream.ir.tracing import kernel
from hhstream.ir.values import ramp
from hhstream.kernels import elementary
from hhstream.kernels.randomness import philox


@dataclass
class Apply(Record):
    function: str
    x: np.ndarray
    y: np.ndarray

    @kernel
    def run(self, count, unused):
        for first in range(0, count, 64):
            self.y[ramp(first, 64)] = getattr(elementary, self.function)(self.x[ramp(first, 64)])


@dataclass
class Philox(Record):
    words: np.ndarray

    def run(self, counter, key):
        for place, word in enumerate(philox(counter, counter, key)):
            self.words[place] = word


def apply(function, x):
    host_call(record := Apply(function, x, np.empty_like(x))).run(len(x))
    return record.y


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize(("function", "most_ulp"), [("exp", 2), ("bounded_exp", 2), ("log", 3)])
def test_error_bounds(function, most_ulp, precision):
    reach = 700 if precision == "float64" else 85
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.uniform(-reach, reach, 2**17), rng.uniform(-1, 1, 2**17)])
    x = (np.exp(x) if function == "log" else x).astype(precision)
    got = apply(function, x)
    exact = (np.log if function == "log" else np.exp)(x.astype(np.longdouble))
    assert np.max(np.abs(got - exact) / np.spacing(np.abs(exact).astype(precision))) <= most_ulp


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("function", ["exp", "log"])
def test_special_values(function, precision):
    x = np.resize(np.array([0, 1, -1e4, 1e4, np.inf, -np.inf, np.nan], precision), 64)
    got = apply(function, x)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(got, getattr(np, function)(x), rtol=1e-6)


def test_philox_gives_its_published_answer():
    """The known-answer vector of Random123 for Philox4x32-7, with counter and key zero."""
    host_call(record := Philox(np.empty(4, np.uint32))).run(0, 0)
    assert record.words.tolist() == [0x5F6FB709, 0x0D893F64, 0x4F121F81, 0x4F730A48]


FORMULAS = {
    "tanh(x) + cosh(x/3) + exprel(x)": lambda x: np.tanh(x) + np.cosh(x / 3) + np.expm1(x) / x,
    "x**n + abs(x)**0.7 + abs(x)**x + 2**x": lambda x: x**3 + abs(x) ** 0.7 + abs(x) ** x + 2**x,
    "where(x > 1, sqrt(x), min(x, -1)) + max(sin(x), cos(x)) + 3*(x < 0) + log(x*x)": lambda x: (
        np.where(x > 1, abs(x) ** 0.5, np.minimum(x, -1))
        + np.maximum(np.sin(x), np.cos(x))
        + 3 * (x < 0)
        + np.log(x * x)
    ),
}


@pytest.mark.parametrize(("precision", "tolerance"), [("float64", 1e-12), ("float32", 2e-5)])
def test_every_function_in_a_kernel(precision, tolerance, simulate):
    """With tau = dt/2, one step takes a filter to its input."""
    x = np.concatenate([np.linspace(-6, 6, 100), [1e-9, -1e-4]]).astype(precision).astype(float)
    filters = {"x": {"tau": 1e30, "input": 0}} | {
        f"y{n}": {"tau": 0.5, "input": text} for n, text in enumerate(FORMULAS)
    }
    network = own_cells(
        {"parameters": {"n": 3}, "filters": filters}, len(x), initial=dict.fromkeys(filters, 0) | {"x": x}
    )
    result = simulate(network, 3, traces(*filters), dt=1, precision=precision)
    for n, formula in enumerate(FORMULAS.values()):
        np.testing.assert_allclose(result.trace("cells", f"y{n}").values[2], formula(x), rtol=tolerance, atol=tolerance)


RATES = {
    "1/(1 + exp(-(x + 50)/0.5))": lambda x: 1 / (1 + np.exp(-(x + 50) / 0.5)),
    "1e17*exp(x/25 - 40)/(1 + 1e17*exp(x/25 - 40))": lambda x: 1 / (1 + 1e-17 * np.exp(40 - x / 25)),
    "1/cosh((x - 12)/34.8) * (1 + tanh(x/18))/2": lambda x: (1 + np.tanh(x / 18)) / 2 / np.cosh((x - 12) / 34.8),
    "exp(x/10)**3/(exp(x/10)**3 + exp(-x/5) + exp(-exp(x/90)))": lambda x: (
        1 / (1 + np.exp(-x / 2) + np.exp(-np.exp(x / 90) - 0.3 * x))
    ),
}


@pytest.mark.parametrize(("precision", "tolerance"), [("float64", 1e-12), ("float32", 2e-5)])
def test_sharing_and_merging_leave_rates_unchanged(precision, tolerance, simulate):
    x = np.arange(-120, 80, 0.75)
    gates = {f"g{n}": {"steady": text, "tau": 0.5} for n, text in enumerate(RATES)}
    cell = {
        "channels": {"c": {"conductance": 0, "reversal": 0, "gates": gates}},
        "filters": {"x": {"tau": 1e30, "input": 0}},
    }
    network = own_cells(cell, len(x), initial={"x": x, "v": 0} | {f"c.{name}": 0 for name in gates})
    result = simulate(network, 4, traces(*(f"c.{name}" for name in gates)), dt=1, precision=precision)
    for name, formula in zip(gates, RATES.values(), strict=True):
        np.testing.assert_allclose(result.trace("cells", f"c.{name}").values[3], formula(x), rtol=0, atol=tolerance)


@pytest.mark.parametrize(("precision", "anywhere", "beyond_1_mv"), [("float64", 2e-8, 1e-12), ("float32", 1e-4, 5e-5)])
def test_the_error_of_shared_rates_is_bounded_even_beside_a_0_over_0(precision, anywhere, beyond_1_mv):
    """These are the exponentials of the Traub-Miles cell, all powers of one. Each gate goes to its rate in a step."""
    rates = {
        "0.001/exprel(-(x + 50)/4)": lambda x: 0.001 * (-(x + 50) / 4) / np.expm1(-(x + 50) / 4),
        "0.001/exprel((x + 23)/5)": lambda x: 0.001 * ((x + 23) / 5) / np.expm1((x + 23) / 5),
        "0.001*exp(-(x + 46)/18)": lambda x: 0.001 * np.exp(-(x + 46) / 18),
        "0.001*exp(-(x + 53)/40)": lambda x: 0.001 * np.exp(-(x + 53) / 40),
    }
    near = np.geomspace(4e-6 if precision == "float32" else 1e-13, 2, 4000)
    x = np.concatenate([np.arange(-150.01, 80, 0.05), *(zero + side * near for zero in (-50, -23) for side in (-1, 1))])
    x = x.astype(precision).astype(float)
    gates = {f"g{n}": {"steady": text, "tau": 0.5} for n, text in enumerate(rates)}
    cell = {
        "channels": {"c": {"conductance": 0, "reversal": 0, "gates": gates}},
        "filters": {"x": {"tau": 1e300 if precision == "float64" else 1e30, "input": 0}},
    }
    names = [f"c.{name}" for name in gates]
    network = own_cells(cell, len(x), initial={"x": x, "v": 0} | dict.fromkeys(names, 0))
    run = {"duration": 4, "dt": 1, "precision": precision}
    result = hhstream.run({"network": network, "run": run, "record": traces(*names)})
    for name, rate in zip(names, rates.values(), strict=True):
        error = abs(result.trace("cells", name).values[3] / rate(x) - 1)
        assert error.max() < anywhere and error[(abs(x + 50) > 1) & (abs(x + 23) > 1)].max() < beyond_1_mv
