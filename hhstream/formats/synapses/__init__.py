"""Other simulators' synapses as ours, for every importer."""
