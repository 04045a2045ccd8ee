"""tan, the inverse trigonometric functions and erf, in kernels and in derivatives."""

import numpy as np
import pytest
from scipy.special import erf

from hhstream.model.symbolic.differentiating import slope_in
from hhstream.model.symbolic.evaluation import evaluate
from hhstream.model.symbolic.expression import symbol
from hhstream.model.symbolic.parsing import parse_expression

FORMULAS = {
    "atan(x)": np.arctan,
    "erf(x)": erf,
    "tan(x/(1 + abs(x)))": lambda x: np.tan(x / (1 + abs(x))),
    "asin(x/(2 + 2*abs(x)))": lambda x: np.arcsin(x / (2 + 2 * abs(x))),
    "acos(x/(2 + 2*abs(x)))": lambda x: np.arccos(x / (2 + 2 * abs(x))),
    "atan2(x, 1 - x*x)": lambda x: np.arctan2(x, 1 - x * x),
}


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_a_kernel_computes_them_to_its_precision(simulate, precision):
    points = np.concatenate([np.linspace(-7, 7, 561), [1e-12, -1e-5, 300, -1e6]]).astype(precision).astype(float)
    names = [f"y{n}" for n in range(len(FORMULAS))]
    states = {name: {"derivative": text, "initial": 0} for name, text in zip(names, FORMULAS, strict=True)}
    cell = {"parameters": {"start": 0}, "states": {"x": {"derivative": 0, "initial": "start"}, **states}}
    population = {"size": len(points), "cell": "probe", "parameters": {"start": points.tolist()}}
    record = {"precision": precision, "traces": [{"population": "probes", "variables": names}]}
    network = {"cells": {"probe": cell}, "populations": {"probes": population}}
    result = simulate(network, 2, record, dt=1, precision=precision)
    for name, function in zip(names, FORMULAS.values(), strict=True):
        after_one_step = result.trace("probes", name).values[1]
        np.testing.assert_allclose(after_one_step, function(points), rtol=8 * np.finfo(precision).eps)


@pytest.mark.parametrize("text", FORMULAS)
def test_their_slopes_are_those_of_finite_differences(text):
    x, points, function = symbol("state", "x"), np.linspace(-3.05, 3.05, 40), FORMULAS[text]
    (slopes,) = evaluate([slope_in(parse_expression(text, ["x"], lambda _: x), x)], {x.value: points})
    np.testing.assert_allclose(slopes, (function(points + 1e-6) - function(points - 1e-6)) / 2e-6, atol=1e-8)


def test_a_cell_can_still_define_its_own(simulate):
    cell = {"functions": {"atan(x)": "3*x"}, "states": {"y": {"derivative": "atan(2)", "initial": 0}}}
    network = {"cells": {"own": cell}, "populations": {"cells": {"size": 1, "cell": "own"}}}
    result = simulate(network, 2, {"traces": [{"population": "cells", "variables": "y"}]}, dt=1)
    assert result.trace("cells", "y").values[1, 0] == pytest.approx(6)
