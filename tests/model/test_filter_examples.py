"""The examples that the filters' docstrings show."""

import inspect
import textwrap

import pytest

from hhstream import filters


@pytest.mark.parametrize("function", [filters.coefficients, filters.implicit_delay, filters.lowpass])
def test_the_example_runs(function):
    _, example = inspect.getdoc(function).split("Example:\n")
    assert f"{function.__name__}(" in example
    exec(textwrap.dedent(example), {function.__name__: function})
