"""hhstream inside other tools: a Brian2 method, an engine for NEURON's scripts, and the NeuroML importer."""
