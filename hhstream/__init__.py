"""hhstream simulates networks of Hodgkin-Huxley neurons.

The names in `__all__`, and `hhstream.filters`, are the public interface. They load on first use, which
keeps the command line quick to start.
"""

import importlib
from typing import TYPE_CHECKING, Any

from hhstream.errors import HHStreamError, HHStreamWarning, InputError, SimulationError
from hhstream.version import __version__

if TYPE_CHECKING:
    from hhstream.analysis.comparing.compare import compare
    from hhstream.analysis.drawing.plotting import plot
    from hhstream.analysis.export import export
    from hhstream.analysis.measuring.features.table import features
    from hhstream.analysis.measuring.statistics import analyze
    from hhstream.batch.batch import Batch
    from hhstream.batch.result import BatchResult
    from hhstream.engine.runner import run
    from hhstream.engine.simulation import Simulation
    from hhstream.fitting.fitting import fit
    from hhstream.fitting.outcome import FitResult
    from hhstream.formats.recordings.reading import read_recording
    from hhstream.results.reader import load
    from hhstream.results.result import Result

_HOMES = {
    "run": "engine.runner",
    "Simulation": "engine.simulation",
    "Batch": "batch.batch",
    "BatchResult": "batch.result",
    "load": "results.reader",
    "Result": "results.result",
    "analyze": "analysis.measuring.statistics",
    "compare": "analysis.comparing.compare",
    "export": "analysis.export",
    "read_recording": "formats.recordings.reading",
    "features": "analysis.measuring.features.table",
    "fit": "fitting.fitting",
    "FitResult": "fitting.outcome",
    "plot": "analysis.drawing.plotting",
}

__all__ = [
    "Batch",
    "BatchResult",
    "FitResult",
    "HHStreamError",
    "HHStreamWarning",
    "InputError",
    "Result",
    "Simulation",
    "SimulationError",
    "__version__",
    "analyze",
    "compare",
    "export",
    "features",
    "fit",
    "load",
    "plot",
    "read_recording",
    "run",
]


def __getattr__(name: str) -> Any:
    if name == "filters":
        return importlib.import_module("hhstream.filters")
    if name not in _HOMES:
        raise AttributeError(f"module 'hhstream' has no attribute {name!r}")
    return getattr(importlib.import_module(f"hhstream.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "filters"]
