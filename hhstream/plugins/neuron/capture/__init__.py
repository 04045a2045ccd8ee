"""Reading the live NEURON model as one of our networks."""
