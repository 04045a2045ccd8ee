"""A NEURON script as a description that runs without NEURON."""

import contextlib
import os
import runpy
import sys
from collections.abc import Callable
from pathlib import Path

from hhstream.config.text import require_file
from hhstream.errors import InputError, warn
from hhstream.formats.nmodl.interpreter import hoc
from hhstream.plugins.neuron.capture.anatomy import Anatomy
from hhstream.plugins.neuron.capture.capturing import Capture
from hhstream.plugins.neuron.capture.electrodes import Span
from hhstream.plugins.neuron.capture.layout import Keys, Layout
from hhstream.plugins.neuron.capture.obstacles import require_a_known_solver
from hhstream.plugins.neuron.capture.regions import add_regions
from hhstream.plugins.neuron.capture.translations import DEFAULT_STEP
from hhstream.plugins.neuron.capture.wiring import Wiring
from hhstream.plugins.neuron.internals.events import has_callback
from hhstream.plugins.neuron.internals.library import unknown_layout
from hhstream.plugins.neuron.serving.hooks import disable, install
from hhstream.plugins.neuron.serving.ledger import Ledger


def _config_of(capture: Capture, script_variables: dict[str, object]) -> Keys:
    for reason in dict.fromkeys(capture.obstacles.of_serving):
        warn(f"{reason}. The config leaves this out")
    if any(event.time <= capture.span.stop and has_callback(event) for event in capture.queue):
        capture.obstacles.add("CVode.event: the script's code runs during the simulation")
    capture.connect()
    layout = Layout(capture)
    network = Wiring(layout).network()
    add_regions(network, layout, script_variables)
    start, stop, dt = capture.span
    traces = [{"population": population.name} for population in layout.populations]
    return {"network": network, "run": {"duration": stop - start, "dt": dt}, "record": {"traces": traces}}


class _Importer:
    """Stands in for the server. It captures the first run, and passes over all of them."""

    def __init__(self, celsius: float | None) -> None:
        self.celsius = celsius
        self.ledger = Ledger(quiet=True)
        self.first: Keys | InputError | None = None

    def hand_back(self, reasons: list[str]) -> None:
        self.ledger.begin_on_neuron(reasons)

    def serve(self, end: float, obstacles: Callable[[], list[str]]) -> bool:
        h = hoc()
        if self.first is None:
            try:
                require_a_known_solver()
                if self.celsius is not None:
                    h.celsius = self.celsius
                    h.stdinit()
                span = Span(h.t, round(end, 9), DEFAULT_STEP if h.CVode().active() else h.dt)
                capture = Capture(Anatomy(keeps_names=True), span)
                capture.obstacles.of_serving += obstacles()
                self.first = _config_of(capture, vars(sys.modules["__main__"]))
            except InputError as error:
                self.first = error
        h.t = end
        return True


def _run_script(script: Path) -> str | None:
    """Returns how it failed, if it did."""
    arguments = sys.argv
    sys.argv = [os.fspath(script)]
    sys.path.insert(0, os.fspath(script.parent))
    try:
        if script.suffix == ".py":
            runpy.run_path(os.fspath(script), run_name="__main__")
        elif not hoc().load_file(1, script.name):
            return "NEURON could not load it"
    except SystemExit:
        pass
    except Exception as error:  # after the first run, the script may well miss the results
        return f"{type(error).__name__}: {error}"
    finally:
        sys.argv = arguments
        sys.path.remove(os.fspath(script.parent))
    return None


def import_script(path: Path, celsius: float | None) -> Keys:
    """Run a script, and return the config of its first run. If it starts none, it is initialised as stdrun would."""
    require_file(path)
    script = path.resolve()
    importer = _Importer(celsius)
    with contextlib.chdir(script.parent):  # where NEURON looks for compiled mechanisms, and the script for its files
        if unknown := unknown_layout():
            raise InputError(unknown)
        install(importer)
        failure = _run_script(script)
        if importer.first is None and not failure:
            hoc().stdinit()
            importer.serve(hoc().tstop, list)
        disable()
    if importer.first is None:
        raise InputError(f"{path}: the script stopped before its first run. {failure}")
    if isinstance(importer.first, InputError):
        raise importer.first
    return importer.first
