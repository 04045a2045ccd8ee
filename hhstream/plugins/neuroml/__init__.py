"""Importing single-compartment NeuroML 2 models. What cannot be carried over is refused, never dropped."""

from hhstream.plugins.neuroml.networks import import_network

__all__ = ["import_network"]
