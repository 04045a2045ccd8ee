"""Running a script's simulation on our engine in NEURON's place."""
