"""NEURON itself, which is imported only when it is needed."""

import importlib
from typing import Any

from hhstream.errors import needs


def hoc() -> Any:
    return needs("neuron", "neuron").h


def nmodl_parser() -> Any:
    hoc()
    return importlib.import_module("neuron.nmodl.dsl")
