"""Running NEURON's models on our engine. What cannot be carried over is refused, never approximated in silence."""

from hhstream.plugins.neuron.serving.comparing import check
from hhstream.plugins.neuron.serving.hooks import disable, enable

__all__ = ["check", "disable", "enable"]
