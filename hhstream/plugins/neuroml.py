"""Importing NeuroML 2 models and LEMS simulations. What cannot be carried over is refused, never dropped."""

import os
from pathlib import Path
from typing import Any

from hhstream.errors import InputError
from hhstream.formats.neuroml.files import read_model
from hhstream.formats.neuroml.networks import NetworkWriter
from hhstream.formats.neuroml.simulations import translate_model
from hhstream.plugins.trial_build import check_imported

__all__ = ["import_network", "import_simulation"]


def import_model(path: Path, temperature: float | None) -> dict[str, Any]:
    """Return the checked config of a simulation, or for a model alone one that has only its `network`."""
    return check_imported(dict(translate_model(path, temperature)), path)


def import_network(path: str | os.PathLike[str], *, temperature: float | None = None) -> dict[str, Any]:
    """Return the network of a NeuroML 2 file, checked and ready for a config's `network` key.

    Args:
        path: a file with a network, or with cells, each of which then gets a population of one.
        temperature: in degrees Celsius. It replaces the network's own.

    Example:
        result = hhstream.run({"network": import_network("model.nml"), "run": {"duration": "100 ms"}})
    """
    network = NetworkWriter(Path(path), read_model(Path(path)), temperature).write()
    check_imported({"network": network}, Path(path))
    return dict(network)


def import_simulation(path: str | os.PathLike[str], *, temperature: float | None = None) -> dict[str, Any]:
    """Return the config of a LEMS simulation, checked and ready to run.

    Args:
        path: the LEMS file.
        temperature: in degrees Celsius. It replaces the network's own.

    Example:
        result = hhstream.run(import_simulation("LEMS_cell.xml"))
    """
    config = import_model(Path(path), temperature)
    if "run" not in config:
        raise InputError(f"{path}: this holds no <Simulation>. Use import_network for a model alone")
    return config
