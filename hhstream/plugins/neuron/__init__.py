"""Running NEURON's models on our engine. What we are not known to reproduce is left to NEURON."""

from hhstream.plugins.neuron.serving.comparing import check
from hhstream.plugins.neuron.serving.hooks import disable, enable, runs

__all__ = ["check", "disable", "enable", "runs"]
