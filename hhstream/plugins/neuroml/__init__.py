"""Importing NeuroML 2 models and LEMS simulations. What cannot be carried over is refused, never dropped."""

from hhstream.plugins.neuroml.networks import import_network
from hhstream.plugins.neuroml.simulations import import_simulation

__all__ = ["import_network", "import_simulation"]
