"""NEURON's mod files as equations, and those as our cell and synapse types."""
