"""NEURON itself, which is imported only when it is needed."""

import importlib
from types import ModuleType
from typing import Any

from hhstream.errors import needs


def hoc() -> Any:
    """Return NEURON's `h`, whose attributes come into being as a script runs."""
    return needs("neuron", "neuron").h


def nmodl_parser() -> ModuleType:
    hoc()  # which says how to install NEURON, if it is missing
    return importlib.import_module("neuron.nmodl.dsl")
