"""hhstream inside other tools: a Brian2 method, a PyNN back end and a NeuroML importer."""
